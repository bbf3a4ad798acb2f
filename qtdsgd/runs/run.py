"""One run, with its parts and its identity."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from qtdsgd.algorithms.attacks import Attack
from qtdsgd.clock.conditions import Clock, Conditions
from qtdsgd.clock.costs import ModelSize
from qtdsgd.clock.event_clock import EventClock
from qtdsgd.clock.round_clock import RoundClock
from qtdsgd.clock.server_clock import ServerClock
from qtdsgd.common.aliases import Array, Params
from qtdsgd.data.prepare import Samples
from qtdsgd.problems.gradients import Decay
from qtdsgd.problems.language.families import name_in_files
from qtdsgd.problems.problem import Problem
from qtdsgd.problems.shards import Shards, SparseRows
from qtdsgd.readers.pretrained.model import Pretrained
from qtdsgd.runs import node_data
from qtdsgd.settings.config import RUN_SETTINGS, Config, affecting, name_of
from qtdsgd.settings.numerics import corrections
from qtdsgd.settings.parts import OwnPart
from qtdsgd.step.computation import Computation, Hyperparameters, Scoring, Shared
from qtdsgd.step.optimizers import Coefficients, Pacing
from qtdsgd.step.own_optimizers import OwnOptimizer
from qtdsgd.step.split import NodeSplit
from qtdsgd.store import ids
from qtdsgd.store.ids import short_hash
from qtdsgd.tracing.traced_rule import TracedRule

# Multiply-adds that scoring the nodes' models may take: under a second on two cores.
_NODE_SCORING_WORK, _WORK_OF_ANY_SAMPLE = 1e10, 500
_LEAST_FOR_A_NODE = 128
# A record's block of samples. Sparse ones become dense in it, and may be millions of features wide.
_LARGEST_BLOCK, _NUMBERS_IN_A_BLOCK, _SPARSE_BLOCK = 512, 2**26, 2**21

DEADLINE_USED = "deadline_used"


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    problem: Problem
    # All its parameters as shapes, the frozen ones too.
    params: Params
    # None for a built-in model.
    digest: str | None
    signature: tuple[Any, ...]
    # For each tensor, whether its gradient is always zero, as behind a stop_gradient.
    zero_gradients: tuple[bool, ...]
    # The shapes of the part of its state that can be averaged.
    statistics: tuple[jax.ShapeDtypeStruct, ...]
    activations_per_sample: int
    # In one sample's forward pass, and no fewer than its parameters.
    multiply_adds: int
    has_convolutions: bool
    # Whether its start depends on the seed.
    is_drawn: bool
    # Its module has the run's adapters.
    pretrained: Pretrained | None
    # Whether it also scores sequences of another length than the samples'.
    takes_any_length: bool

    @functools.cached_property
    def outputs(self) -> Callable[..., jax.Array] | None:
        """The problem's, for the host to call. A language model is too deep to run uncompiled."""
        own = self.problem.outputs
        return jax.jit(own) if own and self.takes_any_length else own

    @functools.cached_property
    def weights(self) -> list[np.ndarray | None]:
        """Each tensor as a pretrained model's files give it. An adapter has None."""
        if not self.pretrained:
            return []
        paths = ([each.key for each in path] for path, _ in jax.tree.leaves_with_path(self.params))
        return [self.pretrained.tensors.get(name_in_files(*path)) for path in paths]

    @functools.cached_property
    def stay_as_loaded(self) -> list[bool]:
        """Marks the tensors that are frozen and come from files. No run keeps a copy of them."""
        pairs = zip(self.weights, self.problem.trainable.marks, strict=False)
        return [loaded is not None and not trains for loaded, trains in pairs]

    @functools.cached_property
    def size(self) -> ModelSize:
        trainable = self.problem.trainable
        parts = trainable.trained(self.params), trainable.frozen(self.params)
        return ModelSize(*(sum(each.size for each in jax.tree.leaves(part)) for part in parts))


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    config: Config
    # The used settings as JSON values. A user's file or object stands as its name and digest.
    settings: dict[str, Any]
    digests: dict[str, str]
    own_parts: list[OwnPart]
    rule: TracedRule
    # The values of the rule's traced fields.
    fields: list[Array]
    optimizer: str | OwnOptimizer
    # A built-in optimizer's name, or the digest of the user's.
    optimizer_id: str
    samples: Samples
    model: Model
    conditions: Conditions
    # Empty, unless the data or a graph names them.
    node_names: Sequence[str] = ()
    # The user's values, for as long as only training can tell how many rounds the budget buys.
    awaiting_length: Mapping[str, Any] | None = None
    # What makes the attackers' lies, and its name or digest.
    attack: tuple[Attack | None, str] = (None, "")

    @property
    def honest_sizes(self) -> np.ndarray:
        """How many samples each honest node holds. The metrics know no others."""
        return self.conditions.node_sizes[: self.config.nodes - (self.config.byzantine or 0)]

    def honest_samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Gives their rows of the data, and each one's share of the objective."""
        sizes = self.honest_sizes
        weights = self.conditions.node_weights.weights[: len(sizes)]
        shares = np.repeat(weights / weights.sum() / sizes, sizes)
        return np.concatenate(self.shard_rows()[: len(sizes)]), shares

    @property
    def own_metrics(self) -> list[str]:
        """Names what it records beside the built-in metrics."""
        of_policy = [DEADLINE_USED] if self.config.deadline_policy else []
        return [*(self.config.metrics or ()), *self.rule.logs, *of_policy]

    @property
    def all_samples(self) -> int:
        return int(self.conditions.node_sizes.sum())

    @property
    def most_samples(self) -> int:
        return node_data.most_samples(self.config, self.conditions.node_sizes)

    @property
    def numbers_per_sample(self) -> int:
        """What a sample takes in a gradient: its features, its activations and their slopes."""
        return math.prod(self.samples.sample_shape) + 2 * self.model.activations_per_sample

    @property
    def scoring(self) -> Scoring:
        config, test = self.config, self.samples.data.y_test
        sizes = int(self.honest_sizes.sum()), 0 if test is None else len(test)
        features = math.prod(self.samples.sample_shape) if self.samples.is_sparse else 1
        at_once = min(_NUMBERS_IN_A_BLOCK // self.numbers_per_sample, _SPARSE_BLOCK // features)

        each = self.model.multiply_adds + self.numbers_per_sample + _WORK_OF_ANY_SAMPLE
        affordable = int(_NODE_SCORING_WORK / (config.nodes * each))
        least = min(-(-max(sizes) // config.nodes), _LEAST_FOR_A_NODE)
        most = config.node_samples or max(affordable // 2, affordable - min(sizes), least)
        asked = [*zip((config.eval_samples, config.test_samples), sizes, strict=True)]
        training, tested, by_node = (
            n if n and n < size else None for n, size in [*asked, (most, max(sizes))]
        )
        block = max(1, min(at_once, _LARGEST_BLOCK))
        honest = len(self.honest_sizes), sizes[0], config.weighting == "nodes"
        # Only a few windows are affordable, and other ones would give quite another score.
        as_the_mean = bool(
            self.model.pretrained and config.eval_samples and not config.node_samples
        )
        limits = training, tested, None if as_the_mean else by_node, as_the_mean
        return Scoring(*(*honest, config.worst_node, block, *limits))

    @property
    def retimable(self) -> bool:
        """Whether other links only change its time. Under a budget, they may change its length."""
        return self.conditions.retimable and self.config.budgets.keys() <= {"epochs"}

    @property
    def numerics(self) -> int:
        """The newest correction that concerns it, so that other stored runs stay in use."""
        concerning = corrections(self.settings, self.digests, self.all_samples)
        return max((each.version for each in concerning), default=1)

    @functools.cached_property
    def training_id(self) -> str:
        return ids.training_id(self.numerics, self.settings, self.digests, self.retimable)

    @functools.cached_property
    def path_id(self) -> str:
        """An id for runs that differ only in where they end, unless T paces their steps."""
        ends = {"steps", "eval_every", *self.config.budgets}
        settings = {name: value for name, value in self.settings.items() if name not in ends}
        digests = {name: each for name, each in self.digests.items() if name != "speed_draws"}
        return ids.training_id(self.numerics, settings, digests, self.conditions.retimable)

    @functools.cached_property
    def run_id(self) -> str:
        return ids.run_id(self.training_id, self.settings)

    @functools.cached_property
    def draws_id(self) -> str:
        """An id for runs that have the same shards, speeds, links and events."""
        names = (self.settings.keys() & RUN_SETTINGS) - {*affecting("only the step")}
        digests = {name: each for name, each in self.digests.items() if name != "computation"}
        rule, policy = self.conditions.rule, self.conditions.policy
        clock = self.conditions.cycle, rule.resends, self.config.steps, policy and policy.token
        return short_hash([{name: self.settings[name] for name in names}, digests, clock], 16)

    @property
    def hyperparameters(self) -> Hyperparameters:
        config = self.config
        assert config.alpha is not None

        return Hyperparameters(
            self.fields,
            {name: config.of_parts[name] for name in self.rule.context.settings},
            Decay(config.l2 or None, config.batch_decay or None),
            config.alpha,
            Coefficients(config.momentum, config.beta2, config.weight_decay),
            config.bits if "charge" in self.settings else None,
            _pacing(config),
            config.seed,
            config.seed_of("model"),
            config.local_steps,
            attack_strength=config.attack_strength,
            clip_norm=config.clip_norm,
        )

    def computation(self, models_kept: int) -> Computation:
        """Sums up what its compiled step depends on. Runs with equal ones share a compilation."""
        config, conditions = self.config, self.conditions
        leaves, tree = jax.tree.flatten(self.hyperparameters)
        code = config.weighting is None, bool(conditions.log), self.rule.digest, self.optimizer_id
        return Computation(
            self.rule,
            self.model.problem,
            self.optimizer,
            self.attack[0],
            signature=(
                *code,
                self.attack[1],
                bool(conditions.round_deadline),
                tree,
                *map(np.shape, leaves),
            ),
            model_signature=self.model.signature,
            nodes=config.nodes,
            samples=self.most_samples,
            replacement=config.replacement,
            schedule=config.schedule,
            local_steps=config.local_steps,
            scoring=self.scoring,
            has_convolutions=self.model.has_convolutions,
            precision=config.precision or "float32",
            statistics=self.model.statistics if conditions.rule.statistics else (),
            links_vary=conditions.gossips and conditions.links.vary,
            graph_changes=conditions.gossips and conditions.links.changing is not None,
            nodes_drop=conditions.nodes_drop,
            overlaps=bool(config.overlap),
            rounds_twice=conditions.rounds_twice,
            feeds_shares_back=conditions.rounds_twice
            and bool(name_of(config.algorithm) and config.error_feedback),
            models_kept=models_kept,
        )

    def clock(self) -> Clock:
        if (cycle := self.conditions.cycle) is None:
            return RoundClock(self.conditions)
        return (ServerClock if self.rule.has_async_server else EventClock)(self.conditions, cycle)

    def shard_rows(self) -> list[np.ndarray]:
        return node_data.dealt(self.config, self.samples)

    def shards(self, split: NodeSplit) -> Shards:
        weights = self.conditions.node_weights
        return node_data.training_shards(self.config, self.samples, weights, split)

    def test_set(self) -> Shards | None:
        return node_data.test_shards(self.samples)

    def shared(self) -> Shared:
        samples = self.samples
        sparse = SparseRows.of(*samples.sparse_features()) if samples.is_sparse else None
        return Shared(sparse, self.model.weights)


def _pacing(config: Config) -> Pacing:
    # Steps are counted in floats, since T·K may pass an int32.
    a_round = float(config.local_steps) if config.schedule_by_step else None
    kind, ticks = float if a_round else int, config.steps * (a_round or 1)

    def in_ticks(moment: float) -> float:
        return kind(math.ceil(moment * ticks - 1e-9) if moment < 1 else moment)

    warmup = in_ticks(config.warmup) if config.warmup else None
    drops = [*map(in_ticks, config.milestones)]
    return Pacing(ticks, warmup, drops, config.decay_factor, config.schedule_floor, a_round)
