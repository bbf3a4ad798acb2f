"""From a user's values to runs. Each part is built once for a grid."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import optax

from qtdsgd import algorithms
from qtdsgd.algorithms.base import Method, uses_graph
from qtdsgd.clock.conditions import Conditions
from qtdsgd.clock.links import Links
from qtdsgd.clock.speeds import Trace
from qtdsgd.clock.transport import Transport
from qtdsgd.common.aliases import Array
from qtdsgd.common.build_cache import Once
from qtdsgd.common.errors import QtdsgdError, warn
from qtdsgd.data.prepare import Samples
from qtdsgd.execution import host_metrics
from qtdsgd.execution.grouping import computation_of
from qtdsgd.network.spectrum import gap_of, spectrum
from qtdsgd.network.weights import Network
from qtdsgd.readers.inputs import Inputs
from qtdsgd.readers.network.availability import Availability
from qtdsgd.readers.network.names import Names
from qtdsgd.readers.network.topology import Topology
from qtdsgd.runs import (
    budgets,
    identity,
    link_costs,
    model_parts,
    network_parts,
    node_data,
    validation,
)
from qtdsgd.runs.method_parts import check_script, traced
from qtdsgd.runs.run import Model, Run
from qtdsgd.runs.sizes import check_graph_fits, fitted
from qtdsgd.settings.config import Config
from qtdsgd.settings.parts import OwnPart, is_own
from qtdsgd.settings.resolve import flags_read, name_of, part_of, resolve
from qtdsgd.step.forecast import Forecast
from qtdsgd.store import retiming
from qtdsgd.tracing import cycles, jaxprs
from qtdsgd.tracing.traced_rule import Context, Parts, Script

_CONTENTS = (Network, Trace, Topology, Availability)


class Assembly:
    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._once = inputs, Once()
        self._warned: set[tuple[str, float]] = set()

    def run(self, given: Mapping[str, Any]) -> Run:
        config = resolve(given)
        if config.budgets:
            draft = self._built(given, config, is_draft=True)
            if (rounds := self._rounds_paid_for(draft)) is None:
                return dataclasses.replace(self._built(given, config), unsettled=given)
            config = resolve(given, rounds)
        return self._built(given, config)

    def lasting(self, run: Run, rounds: int) -> Run:
        """An unsettled run with this T. It is still the same run."""
        assert run.unsettled
        built = self._built(run.unsettled, resolve(run.unsettled, rounds), is_draft=True)
        return dataclasses.replace(built, digests=run.digests)

    def _rounds_paid_for(self, draft: Run) -> int | None:
        """None where the costs depend on the models."""
        forecast, conditions = None, draft.conditions
        if not draft.script.asynchronous:
            computation, counts = computation_of(draft, 1), budgets.counts_needed(draft)
            run_kind = repr((computation.signature, computation.model_signature))
            forecast = self._once(
                ("forecast", draft.script, run_kind, *counts),
                lambda: Forecast(computation, counts, draft.numbers),
            )
            if forecast.needs_training:
                return None
        drawn = draft.draws_id, conditions.speeds, conditions.links
        key = "rounds", draft.script, *drawn, jaxprs.digest(draft.fields)
        return self._once(key, lambda: budgets.rounds_paid_for(draft, forecast))

    def _built(self, given: Mapping[str, Any], config: Config, *, is_draft: bool = False) -> Run:
        samples, data_digest = self._inputs.samples(config)
        read, names = self._inputs.network(given, samples)
        parts = part_of("algorithm", config), part_of("compressor", config)
        config = link_costs.settled(config, given, read, parts[0])
        # A method without a graph still takes its n from the user's.
        config = fitted(config, given, samples, read)
        own = {name: part for name, part in read.items() if name not in config.ignored}
        model = self._once(
            ("model", config.model, config.augment, repr(model_parts.model_task(config, samples))),
            lambda: model_parts.build_model(config, samples),
        )
        config = model_parts.without_unused(config, model, samples)
        check_graph_fits(config, samples, model.parameters, self._inputs.budget)
        links, transport = self._links(config, own, names, parts[0], model)
        script = self._script(parts, config, model, max(1, links.most_neighbours))
        check_script(script, config)
        fields = script.fields(parts)
        conditions = self._conditions(config, own, samples, model, script, fields, links, transport)
        validation.check_conditions(script, conditions)

        own_parts = {
            role: each
            for role, each in given.items()
            if isinstance(each, OwnPart) and role not in config.ignored
        }
        own |= {name: getattr(config, name) for name in ("model", "optimizer")}
        own = {name: part for name, part in own.items() if not isinstance(part, str)}
        own |= {"augment": model.problem.augment} if config.augment not in (None, True) else {}
        settings = config.used() | {name: _label(getattr(config, name), own[name]) for name in own}
        settings |= {role: each.label for role, each in own_parts.items()}
        settings["dataset"] = samples.data.name
        settings = {name: value for name, value in settings.items() if name not in config.derived}
        if config.metrics:
            settings["metrics"] = ",".join(config.metrics)
        if config.test_dataset:
            settings["test_dataset"] = os.path.basename(config.test_dataset)
        digests = {"dataset": data_digest}
        run = Run(
            config,
            settings,
            digests,
            [*own_parts.values()],
            script,
            fields,
            name_of(config.optimizer) or self._optimizer_id(config.optimizer, model),
            samples,
            model,
            conditions,
            names.names if names else (),
        )
        if not is_draft:
            digests |= self._digests(run, own, own_parts)
            for name in flags_read(config, script.method) & {"epsilon", "gamma"}:
                self._warn_if_unstable(name, config.of_parts[name], conditions)
            if transport and (source := link_costs.source_of_figures(own)):
                context = transport, links, conditions.reach, link_costs.common_figures_set(config)
                self._once.call(link_costs.warn_of_common_figures, source, *context)
            _warn_if_idle(run)
            host_metrics.check(run)
        return run

    def spectral_gap(self, links: Links) -> float | None:
        """None where one round's W says little of how the nodes mix."""
        network = links.network
        is_matching = links.changing and not network.directed and network.degrees.max() == 1
        if not len(network.edges) or links.repeats or is_matching:
            return None
        return self._once.call(gap_of, network)

    def _script(self, parts: Parts, config: Config, model: Model, slots: int) -> Script:
        reads = tuple(name for name in algorithms.SETTINGS if name in parts[0].reads)
        context = Context(model.params, config.nodes, config.local_steps, reads, slots)
        known: list[Script] = self._once(("scripts", model, *map(type, parts), *context[1:3]), list)
        for script in known:
            if script.fits(parts) and (script.context.slots == slots or not script.uses_slots):
                return script
        is_users = is_own("algorithm", config.algorithm) or is_own("compressor", config.compressor)
        known.append(traced(parts, context, is_users=is_users))
        return known[-1]

    def _links(
        self, config: Config, own: dict[str, Any], names: Names | None, method: Method, model: Model
    ) -> tuple[Links, Transport | None]:
        files = [*map(own.get, ("topology", "weights", "link_costs", "availability"))]
        costs = names, model.parameters, _comm_time(config, model)
        transport = self._once(
            (
                "transport",
                *files,
                *costs,
                config.nodes,
                config.latency,
                config.uplink,
                config.server,
            ),
            lambda: link_costs.build_transport(config, own, *costs),
        )
        key = [getattr(config, name) for name in network_parts.LINK_SETTINGS]
        is_routed = method.links in ("tree", "server")
        key += [method.links, method.mixing_matrix, transport if is_routed else None]
        links = self._once(
            ("links", *files, *key),
            lambda: network_parts.build_links(config, own, method, transport),
        )
        return links, transport

    def _conditions(
        self,
        config: Config,
        own: dict[str, Any],
        samples: Samples,
        model: Model,
        script: Script,
        fields: list[Array],
        links: Links,
        transport: Transport | None,
    ) -> Conditions:
        speed_key = (getattr(config, name) for name in network_parts.SPEED_SETTINGS)
        speeds = self._once(
            ("pace", own.get("speeds"), *speed_key), lambda: network_parts.build_speeds(config, own)
        )
        deadline, cycle = None, None
        if config.batching == "deadline":
            deadline = config.deadline or config.batch_size / speeds.mean
        if script.asynchronous:
            settings = {name: config.of_parts[name] for name in script.context.settings}
            cycle = self._once(
                ("cycle", script, *fields, *settings.values()),
                lambda: cycles.cost(script, fields, settings),
            )
        uneven = config.degree_cost > 0 or not script.traits.even_messages
        by_round = transport or config.overlap or (uneven and config.barrier == "neighbours")
        return Conditions(
            config,
            speeds,
            links,
            model.parameters,
            _comm_time(config, model),
            deadline,
            "graph" if uses_graph(script.method) else script.method.links,
            script.traits.sends_differences,
            script.sends_while_absent,
            retimable=not (script.asynchronous or by_round),
            cycle=cycle,
            node_sizes=self._once(
                ("sizes", samples, *(getattr(config, name) for name in node_data.DEALING_SETTINGS)),
                lambda: node_data.node_sizes(config, samples),
            ),
            statistics=model.statistics if config.send_statistics else 0,
            transport=transport,
        )

    def _optimizer_id(self, optimizer: Any, model: Model) -> str:
        if not isinstance(optimizer, optax.GradientTransformation):
            raise QtdsgdError(
                f"optimizer={optimizer!r} is not an Optax optimizer, as optax.sgd(1)."
            )
        key = "optimizer", optimizer, model
        return self._once(key, lambda: identity.of_optimizer(optimizer, model.params))

    def _digests(
        self, run: Run, own: dict[str, Any], own_parts: dict[str, OwnPart]
    ) -> dict[str, str]:
        config, digests, exact, once = run.config, {}, [], self._once.call
        for name, part in own.items():
            if isinstance(part, _CONTENTS):
                digests[name] = once(identity.of_content, part)
                if isinstance(part, Topology) and part.figures:
                    digests["link_figures"] = digests[name]
            elif name == "model":
                digests[name] = str(run.model.digest)
            elif name == "augment":
                digests[name] = once(identity.of_augmentation, run.model.problem, run.samples)
            elif name == "optimizer":
                digests[name] = once(identity.of_optimizer, part)
                exact.append(run.optimizer_id)
            else:
                digests[name] = once(identity.of_speeds, part, config.nodes)
                rounds = run.clock().speeds_used()
                digests["speed_draws"] = once(
                    identity.of_speeds, part, config.nodes, config.seed, rounds
                )
        if (transport := run.conditions.transport) and transport.server_site is not None:
            # A graph's digest holds no names, so a name alone doesn't say where the server is.
            digests["server"] = str(transport.server_site)
        if config.metrics:
            key = "metrics", config.metrics, run.model, run.samples
            digests["metrics"] = self._once(key, lambda: host_metrics.digest(run))
        for role, each in own_parts.items():
            digests[role] = once(identity.of_rule_or_compressor, role, each.unswept)
        if own_parts:
            exact.append(jaxprs.digest(once(identity.of_script, run.script), run.fields))
        return digests | ({"computation": jaxprs.digest(exact)} if exact else {})

    def _warn_if_unstable(self, name: str, step: float, conditions: Conditions) -> None:
        network = conditions.links.in_round(0).planned
        # No eigenvalue of W is below −1, so steps below 1 are always stable.
        if step < 1 or not len(network.edges) or (name, step) in self._warned:
            return
        if (
            self.spectral_gap(conditions.links)
            and network.is_symmetric
            and not conditions.config.overlap
        ):
            limit = spectrum(network).unstable_from
            reason = f"2/(1 − λ_min(W)) = {limit:.3g}, so the mixing is"
        else:
            limit = 1 / network.shares_sent.max()
            reason = f"1/(1 − min w_ii) = {limit:.3g}, so the mixing may be"
        if step >= limit * (1 - 1e-9):
            self._warned.add((name, step))
            warn(
                f"--{name} is {step:.3g}, past {reason} unstable. Lower it"
                f"{', or raise --steps' * (name == 'epsilon')}.",
            )


def _comm_time(config: Config, model: Model) -> float:
    timing = {name: getattr(config, name) for name in {"comm_time", "bandwidth"} - config.ignored}
    return retiming.comm_time(timing, model.parameters)


def _warn_if_idle(run: Run) -> None:
    """Such a run would give a result that looks like any other."""
    config, conditions = run.config, run.conditions
    if conditions.deadline and conditions.deadline * conditions.speeds.mean < 1 - 1e-9:
        if not conditions.batch_sizes(np.array(conditions.speeds.fastest(config.steps))).any():
            warn(
                f"No node of {run.settings['algorithm']} finishes a gradient within "
                f"T_d = {conditions.deadline:.3g} s, so it can't learn. Raise --deadline."
            )
    if run.model.statistics and config.batch_size == 1 and "batch_size" not in config.ignored:
        warn("With --batch_size=1, any batch statistics come from one sample. Use a larger batch.")
    moments = {"warmup": config.warmup or 0, "decay_at": min(config.milestones, default=0)}
    for name, moment in moments.items():
        if moment > config.steps and not config.budgets:
            warn(f"--{name}={getattr(config, name)} lies past the run's {config.steps} rounds.")


def _label(value: Any, part: Any) -> str:
    if isinstance(value, str):
        return os.path.basename(value)
    if isinstance(part, optax.GradientTransformation):
        return "optax"
    if isinstance(part, _CONTENTS):
        name = getattr(value, "name", "")
        return name if name and isinstance(name, str) else "custom"
    name = getattr(part, "name", getattr(part, "__name__", None))
    return name if isinstance(name, str) else type(part).__name__
