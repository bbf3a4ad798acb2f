"""From a user's values to runs. Each part is built once for a grid."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from typing import Any

import optax

from qtdsgd import algorithms
from qtdsgd.algorithms.base import AsyncServer, Method, splits_equally, uses_graph
from qtdsgd.clock import building
from qtdsgd.clock.building import LinkNeeds, NetworkFiles
from qtdsgd.clock.conditions import Conditions, CycleCost
from qtdsgd.clock.costs import CostModel
from qtdsgd.clock.hardware import Hardware
from qtdsgd.clock.links import LinkSchedule
from qtdsgd.clock.policy import PolicyDeadlines
from qtdsgd.common.build_cache import BuildCache
from qtdsgd.common.errors import MethodRefusedError, QtdsgdError, warn
from qtdsgd.common.paths import local_path
from qtdsgd.problems.kernels import has_scales
from qtdsgd.readers.inputs import Inputs
from qtdsgd.readers.network.inputs import CONTENTS
from qtdsgd.readers.network.names import Names
from qtdsgd.readers.network.topology import Topology
from qtdsgd.runs import (
    attackers,
    budgets,
    doubts,
    freezing,
    identity,
    link_costs,
    model_parts,
    own_metrics,
    policies,
    validation,
)
from qtdsgd.runs.method_parts import traced_and_checked
from qtdsgd.runs.node_data import node_sizes
from qtdsgd.runs.run import Model, Run
from qtdsgd.runs.sizes import check_graph_fits, fitted
from qtdsgd.settings.config import DEFAULTS, Config, affecting, is_built_in, name_of
from qtdsgd.settings.numerics import FROZEN, MIXED, SCALES, STATISTICS
from qtdsgd.settings.parts import OwnPart, is_own
from qtdsgd.settings.resolve import flags_read, part_of, resolve, with_default_for_its_nodes
from qtdsgd.step import own_optimizers
from qtdsgd.step.forecast import Forecast, forecast_of
from qtdsgd.step.own_optimizers import OwnOptimizer
from qtdsgd.store import live_logs
from qtdsgd.store.ids import short_hash
from qtdsgd.tracing import cycles, jaxprs
from qtdsgd.tracing.traced_rule import Context, Parts, TracedRule


class RunBuilder:
    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._cache = inputs, BuildCache()
        self._unstable: set[tuple[str, float]] = set()

    def run(self, given: Mapping[str, Any], *, finds_length: bool = True) -> Run:
        """Builds the run that these checked values describe. Its id needs no budget's length."""
        try:
            return self._run(given, finds_length)
        except MethodRefusedError as reason:
            rule = given.get("algorithm", DEFAULTS["algorithm"])
            raise QtdsgdError(f"--algorithm={name_of(rule) or rule.part.name} {reason}") from None

    def _run(self, given: Mapping[str, Any], finds_length: bool) -> Run:
        config = resolve(given)
        if config.budgets:
            rounds = None
            if finds_length:
                rounds = self._rounds_paid_for(self._built(given, config, is_draft=True))
            if rounds is None:
                return dataclasses.replace(self._built(given, config), awaiting_length=given)
            config = resolve(given, rounds)
        return self._built(given, config)

    def lasting(self, run: Run, rounds: int) -> Run:
        """Builds a run that was `awaiting_length` with this T. It keeps its identity."""
        assert run.awaiting_length
        given = run.awaiting_length
        built = self._built(given, resolve(given, rounds), is_draft=True)
        return dataclasses.replace(built, digests=run.digests)

    def _rounds_paid_for(self, draft: Run) -> int | None:
        """Finds the T that a budget pays for, or None where the costs depend on the models."""
        forecast, conditions = None, draft.conditions
        if not draft.rule.asynchronous:
            forecast = _forecast(draft, budgets.counts_needed(draft))
            if forecast.needs_training:
                return None
        drawn = draft.draws_id, conditions.speeds, conditions.links
        key = "rounds", draft.rule, *drawn, jaxprs.digest(draft.fields)
        return self._cache.get(key, lambda: budgets.rounds_paid_for(draft, forecast))

    def _with_policy(self, run: Run) -> Run:
        policy = self._cache.call(policies.policy_of, run.config.deadline_policy)
        if (forecast := _forecast(run, budgets.COSTLY_COUNTS)).needs_training:
            raise MethodRefusedError(
                "sends what its models decide, and --deadline_policy needs each round's time ahead."
            )
        spent = functools.partial(forecast.spent, run.hyperparameters)
        deadlines = PolicyDeadlines(policy, run.conditions, spent)
        run.settings["deadline_policy"] = policies.label(policy)
        run.digests["deadline_policy"] = short_hash(own_metrics.source_of(type(policy)), 16)
        # The source doesn't show all that the policy reads.
        run.digests["deadline_draws"] = jaxprs.digest(deadlines.between(0, run.config.steps))
        return dataclasses.replace(
            run, conditions=dataclasses.replace(run.conditions, policy=deadlines)
        )

    def _built(self, given: Mapping[str, Any], config: Config, *, is_draft: bool = False) -> Run:
        samples, data_digest = self._inputs.samples(config)
        read, names = self._inputs.network(given, samples)
        parts = Parts(part_of("algorithm", config), part_of("compressor", config))
        config = link_costs.without_unused(config, given, read, parts.method)
        # A method without a graph still takes its n from the user's.
        config = with_default_for_its_nodes(fitted(config, given, samples, read), given)
        own = {name: part for name, part in read.items() if name not in config.ignored}
        shape, fine_tunes = config.only("model"), bool(config.trainable)
        pretrained = self._inputs.pretrained(config)
        model = self._cache.get(
            (shape, repr(model_parts.model_task(shape, samples)), pretrained, fine_tunes),
            lambda: model_parts.build_model(shape, samples, pretrained, fine_tunes=fine_tunes),
        )
        model, optimizer, optimizer_id = self._trained(model, config)
        config = model_parts.without_unused(config, model, samples)
        attackers.check(config, samples)
        check_graph_fits(config, samples, model.size.trained, self._inputs.budget)
        files, costs, hardware, links = self._network(config, own, names, parts.method, model)
        rule = self._traced_rule(parts, config, model, max(1, links.most_neighbours))
        config = _with_statistics(config, rule)
        validation.check_rule(rule, config)
        fields = rule.fields(parts)
        statistics = sum(each.size for each in model.statistics)
        messaging = rule.messaging(statistics, are_sent=bool(config.send_statistics))
        conditions = Conditions(
            config,
            self._cache.call(building.build_speeds, config.only("speeds"), own.get("speeds")),
            links,
            costs,
            hardware,
            messaging,
            cycle=self._cycle(rule, parts, config).with_statistics(messaging.statistics)
            if rule.asynchronous
            else None,
            node_sizes=self._cache.call(node_sizes, config.only("dealing"), samples),
            files=files,
        )
        validation.check_conditions(rule, conditions)
        validation.check_schedules(optimizer, conditions)

        own_parts = {role: each for role, each in given.items() if isinstance(each, OwnPart)}
        own_parts = {role: each for role, each in own_parts.items() if role not in config.ignored}
        own |= {name: getattr(config, name) for name in ("model", "optimizer")}
        own = {name: part for name, part in own.items() if not isinstance(part, str)}
        own |= {"augment": model.problem.augment} if config.augment not in (None, True) else {}
        attack = (
            self._cache.call(attackers.attack_of, config.attack) if config.byzantine else (None, "")
        )
        own |= {} if is_built_in("attack", config.attack) else {"attack": attack[0]}
        settings = config.used() | {name: _label(getattr(config, name), own[name]) for name in own}
        settings |= {role: each.label for role, each in own_parts.items()}
        settings["dataset"] = samples.data.name
        settings = {name: value for name, value in settings.items() if name not in config.derived}
        if config.metrics:
            settings["metrics"] = ",".join(config.metrics)
        if config.replay:
            settings["replay"] = os.path.basename(os.path.abspath(config.replay))
        if config.test_dataset:
            settings["test_dataset"] = os.path.basename(config.test_dataset)
        digests = {"dataset": data_digest}
        run = Run(
            config,
            settings,
            digests,
            [*own_parts.values()],
            rule,
            fields,
            optimizer,
            optimizer_id,
            samples,
            model,
            conditions,
            names.names if names else (),
            attack=attack,
        )
        run = self._with_policy(run) if config.deadline_policy else run
        if not is_draft:
            digests |= self._digests(run, own, own_parts)
            self._check_figures(run, link_costs.source_of_figures(own), given)
            self._warn_of_doubts(run)
            own_metrics.check(run)
            run = _with_log(run) if config.replay else run
        return run

    def _traced_rule(self, parts: Parts, config: Config, model: Model, slots: int) -> TracedRule:
        reads = tuple(name for name in algorithms.SETTINGS if name in parts.method.reads)
        params = model.problem.trainable.trained(model.params)
        context = Context(
            params, config.nodes, config.local_steps, reads, slots, config.byzantine or 0
        )
        known: list[TracedRule] = self._cache.get(
            (
                "traced rules",
                model,
                *map(type, parts),
                config.nodes,
                config.local_steps,
                config.byzantine,
            ),
            list,
        )
        for rule in known:
            if rule.fits(parts) and (rule.context.slots == slots or not rule.uses_slots):
                return rule
        is_users = is_own("algorithm", config.algorithm) or is_own("compressor", config.compressor)
        known.append(traced_and_checked(parts, context, is_users=is_users))
        return known[-1]

    def _check_figures(self, run: Run, figures: Topology | None, given: Mapping[str, Any]) -> None:
        if figures:
            conditions, common = run.conditions, link_costs.common_figures_set(given)
            network = bool(conditions.files.table), conditions.hardware, conditions.links
            self._cache.call(link_costs.check_common_figures, figures, *network, common)

    def _warn_of_doubts(self, run: Run) -> None:
        config, conditions = run.config, run.conditions
        for name in flags_read(config, run.rule.method) & {"epsilon", "gamma"}:
            step = config.of_parts[name]
            is_new = (name, step) not in self._unstable
            if is_new and (text := doubts.instability(name, step, conditions)):
                self._unstable.add((name, step))
                warn(text)
        doubts.warn_if_full_mixing_diverges(conditions)
        doubts.warn_if_idle(run)

    def _network(
        self, config: Config, own: dict[str, Any], names: Names | None, method: Method, model: Model
    ) -> tuple[NetworkFiles, CostModel, Hardware, LinkSchedule]:
        cache, used = self._cache, config.used()
        read = {
            name: own[name]
            for name in affecting("network files")
            if name in own.keys() - {"speeds"}
        }
        files = cache.call(link_costs.network_files, read, "topology" in used)
        prices = {name: used[name] for name in affecting("costs") if name in used}
        costs = cache.call(CostModel.of, prices, model.size, files.figures)
        site = link_costs.server_site(config, names)
        drawn, hardware = building.network(config, files, method.links, costs, site, cache)
        needs = LinkNeeds(method.links, splits_equally(method))
        if uses_graph(method):
            validation.check_graphs(config, method, drawn)
        return (
            files,
            costs,
            hardware,
            building.links_for(config, files, drawn, needs, hardware, cache),
        )

    def _cycle(self, rule: TracedRule, parts: Parts, config: Config) -> CycleCost:
        settings = {name: config.of_parts[name] for name in rule.context.settings}
        key = "cycle", rule, *(fields := rule.fields(parts)), *settings.values()
        cycle = self._cache.get(key, lambda: cycles.cost(rule, fields, settings))
        if isinstance(parts.method, AsyncServer):
            return cycles.with_a_server(cycle, parts.method, config.nodes)
        return cycle

    def _trained(self, whole: Model, config: Config) -> tuple[Model, str | OwnOptimizer, str]:
        """Gives the model without what is frozen, and its optimizer with a name or a digest."""
        name, given = name_of(config.optimizer), config.optimizer

        def built() -> tuple[Model, str | OwnOptimizer, str]:
            if not name:
                own_optimizers.check(given, whole.params)
            marks = freezing.trainable_marks(whole, config.trainable, None if name else given)
            model = self._cache.call(freezing.with_frozen, whole, marks)
            if name:
                return model, name, name
            adapted = own_optimizers.adapted(given, whole.params, model.problem.trainable)
            return model, adapted, identity.of_optimizer(given, whole.params)

        return self._cache.get(("optimizer", given, whole, config.trainable), built)

    def _digests(
        self, run: Run, own: dict[str, Any], own_parts: dict[str, OwnPart]
    ) -> dict[str, str]:
        config, digests, exact, cached = run.config, {}, [], self._cache.call
        for name, part in own.items():
            if isinstance(part, CONTENTS):
                digests[name] = cached(identity.of_content, part)
                if isinstance(part, Topology) and part.figures:
                    digests["link_figures"] = digests[name]
            elif name == "model":
                digests[name] = str(run.model.digest)
            elif name == "attack":
                digests[name] = run.attack[1]
            elif name == "augment":
                digests[name] = cached(identity.of_augmentation, run.model.problem, run.samples)
            elif name == "optimizer":
                digests[name] = cached(identity.of_optimizer, part)
                exact.append(run.optimizer_id)
            else:
                digests[name] = cached(identity.of_speeds, part, config.nodes)
                drawn = config.seed, run.clock().speeds_used()
                digests["speed_draws"] = cached(identity.of_speeds, part, config.nodes, *drawn)
        if run.conditions.reach == "graph" and run.conditions.rule.reduces:
            digests[MIXED] = "yes"
        if run.model.size.frozen:
            digests[FROZEN] = jaxprs.digest(run.model.problem.trainable.marks)
        if run.model.pretrained:
            digests["pretrained"] = run.model.pretrained.digest
        if run.model.digest and (config.l2 or config.batch_decay) and has_scales(run.model.params):
            digests[SCALES] = "yes"
        if run.model.statistics:
            digests[STATISTICS] = "yes"
        if isinstance(run.optimizer, OwnOptimizer) and any(run.optimizer.keys):
            exact.append("a key for each node")
        if (site := run.conditions.hardware.chosen_site) is not None:
            # A graph's digest holds no names, so a name alone doesn't say where the server is.
            digests["server"] = str(site)
        if config.metrics:
            key = "metrics", config.metrics, run.model, run.samples
            digests["metrics"] = self._cache.get(key, lambda: own_metrics.digest(run))
        for role, each in own_parts.items():
            digests[role] = cached(identity.of_rule_or_compressor, role, each.unswept)
        if own_parts:
            exact.append(jaxprs.digest(cached(identity.of_traced_rule, run.rule), run.fields))
        return digests | ({"computation": jaxprs.digest(exact)} if exact else {})


def _forecast(run: Run, counts: tuple[str, ...]) -> Forecast:
    return forecast_of(run.computation(1), counts, run.hyperparameters)


def _with_log(run: Run) -> Run:
    assert run.config.replay
    file = live_logs.file_of(local_path(run.config.replay), run.settings, run.digests)
    log = live_logs.read(file, run.settings["algorithm"])
    digests = run.digests | {"replay": jaxprs.digest(log.arrays())}
    return dataclasses.replace(
        run, digests=digests, conditions=dataclasses.replace(run.conditions, log=log)
    )


def _with_statistics(config: Config, rule: TracedRule) -> Config:
    """Sends a model's statistics by default, wherever they can be averaged."""
    if config.send_statistics is not None or "send_statistics" in config.ignored:
        return config
    return dataclasses.replace(
        config, send_statistics=not validation.against_statistics(rule, config)
    )


def _label(value: Any, part: Any) -> str:
    if isinstance(value, str):
        return os.path.basename(value)
    if isinstance(part, optax.GradientTransformation | optax.MultiSteps):
        return "optax"
    if isinstance(part, CONTENTS):
        name = getattr(value, "name", "")
        return name if name and isinstance(name, str) else "custom"
    name = getattr(part, "name", getattr(part, "__name__", None))
    return name if isinstance(name, str) else type(part).__name__
