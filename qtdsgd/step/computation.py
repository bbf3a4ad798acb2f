"""What a step computes, the plan for computing it on a device, and the numbers left free."""

import abc
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from qtdsgd.algorithms.attacks import Attack
from qtdsgd.clock.links import LinkSchedule
from qtdsgd.common import keys
from qtdsgd.common.aliases import Array, LoopState, ModelState, OptimizerState, Params, Tree
from qtdsgd.common.stack import Stack, by_row
from qtdsgd.common.streams import Purpose
from qtdsgd.problems.batches import draw_batches
from qtdsgd.problems.gradients import Batch, Decay, Gradients
from qtdsgd.problems.kernels import kernels_of
from qtdsgd.problems.problem import Problem
from qtdsgd.problems.shards import Shards, SparseRows
from qtdsgd.step import optimizers
from qtdsgd.step.mixing import HELD_WHOLE, SparseLayout
from qtdsgd.step.own_optimizers import OwnOptimizer
from qtdsgd.step.split import NodeSplit
from qtdsgd.tracing import products
from qtdsgd.tracing.calls import Call, Given
from qtdsgd.tracing.replay import Tensors
from qtdsgd.tracing.traced_rule import TracedRule

# A node's key gives its batch at the first counters, and the model's draws at this one.
_PAST_ANY_BATCH = 2**31 - 1


class Shared(NamedTuple):
    """What a device holds once for all its runs."""

    sparse: SparseRows | None
    # For each tensor of a pretrained model, its weights, or None if it is drawn.
    weights: Sequence[Array]


class Constants(NamedTuple):
    """What a run holds once for all its nodes. The devices work it out from the model's seed."""

    # One that is among the `Shared` weights is None, until `with_weights`.
    frozen: Sequence[Array] = ()
    # A node that still has these has not trained.
    first_statistics: Sequence[Array] = ()
    weights: Sequence[Array] = ()

    def with_weights(self, problem: Problem, weights: Sequence[Array]) -> "Constants":
        frozen = problem.trainable.completed(self.frozen, weights)
        return self._replace(frozen=frozen, weights=weights)


class Hyperparameters(struct.PyTreeNode):
    """A run's traced values. Runs that differ only in these share a compilation."""

    fields: list[Array]
    settings: dict[str, float]
    decay: Decay
    alpha: float
    coefficients: optimizers.Coefficients
    # s, where the run's compressor may be charged s bits a number.
    nominal_bits: int | None
    pacing: optimizers.Pacing
    seed: int
    model_seed: int
    # Only a computation that `takes_any_steps` reads this.
    local_steps: int
    constants: Constants = struct.field(default_factory=Constants)
    attack_strength: float | None = None
    clip_norm: float | None = None


class Private(NamedTuple):
    """What a node keeps beside the rule's state. Each gradient changes it."""

    optimizer: OptimizerState
    model_state: ModelState
    # Its latest value of each number that the rule logs, NaN at first. None if there are none.
    logged: jax.Array | None = None


class Scoring(NamedTuple):
    """What a record scores."""

    # The honest nodes, which come first, and their samples.
    nodes: int
    all_samples: int
    # Whether the objective is the mean of unequal nodes' means.
    weighs_nodes: bool
    worst_node: bool
    # The most samples that it takes. None stands for all.
    at_once: int
    training: int | None
    test: int | None
    # Of each split, for each node's own model.
    by_node: int | None
    # Whether each node's model is scored on the mean model's samples instead.
    nodes_as_the_mean: bool = False


@dataclasses.dataclass(frozen=True)
class Computation:
    # These don't compare by value, so the signatures hold their digests.
    rule: TracedRule = dataclasses.field(compare=False)
    problem: Problem = dataclasses.field(compare=False)
    optimizer: str | OwnOptimizer = dataclasses.field(compare=False)
    # What attackers make of their messages, if they lie.
    attack: Attack | None = dataclasses.field(compare=False)
    signature: tuple[Any, ...]
    model_signature: tuple[Any, ...]
    nodes: int
    # m, or a bound on it where nodes differ.
    samples: int
    replacement: bool
    schedule: str
    local_steps: int
    scoring: Scoring
    has_convolutions: bool
    # Of the gradients' products.
    precision: str
    # One node's statistics as shapes, if they are sent.
    statistics: tuple[jax.ShapeDtypeStruct, ...]
    # By failures, or as the graph changes.
    links_vary: bool
    graph_changes: bool
    # Whether a node may miss a round, or some of its steps.
    nodes_drop: bool
    overlaps: bool
    # Whether an all-reduce quantizes its finished shares.
    rounds_twice: bool
    # Whether it adds that rounding's error to the next round's shares.
    feeds_shares_back: bool
    # How many of each node's newest models are kept, for neighbours that lag.
    models_kept: int
    # Whether the number of local steps is an input. `local_steps` then only says that it is over 1.
    takes_any_steps: bool = False

    def for_any_steps(self) -> "Computation":
        """Gives one that runs with other numbers of local steps can share, if there is one."""
        if self.local_steps == 1 or self.rule.asynchronous or self.rule.in_background:
            return self
        return dataclasses.replace(self, local_steps=2, takes_any_steps=True)

    def steps_a_round(self, hyper: Hyperparameters) -> int:
        return hyper.local_steps if self.takes_any_steps else self.local_steps


class Backend(NamedTuple):
    """The devices that a step is planned for, and the user's choices about that."""

    # "cpu", "gpu" or "plain". Any plan runs on any platform.
    plan: str
    platform: str
    # Of an NVIDIA GPU, and else 0.
    compute_capability: float
    vectorize: bool
    deterministic: bool
    convolutions: str | None


@dataclasses.dataclass(frozen=True)
class StepPlan:
    """How a group of runs computes. The defaults are the plain form, and `paths` picks others."""

    split: NodeSplit
    # The size that batches are padded to.
    capacity: int
    # The most rounds in one call of the compiled step.
    segment: int = 1
    # None for a dense product.
    sparse: SparseLayout | None = None
    full_batch: bool = False
    # Whether gradients are taken one node after another, rather than all in a vmap.
    node_by_node: bool = False
    # How many asynchronous events share some of their work, and how many terms one adds at a time.
    wave: int = 0
    block: int = 1
    # The first allowance of terms, or of spilled links. A segment that needs more compiles again.
    room: int = 0
    # Whether a GPU may only use kernels that give the same bits each time.
    deterministic: bool = True


class Packed(NamedTuple):
    """A clock's draws: the room that they need, and their arrays for at least that much room."""

    room: int
    inputs: Callable[[int], Any]


class SavedLeaf(NamedTuple):
    name: str
    # Whether its last two axes are swapped for saving. Saved kernels are (outputs, inputs).
    is_swapped: bool = False


class Segment(NamedTuple):
    """All that one call of the compiled step is given, beside the state."""

    hyper: Hyperparameters
    shards: Shards
    # What `fixed_inputs` and `pack` have made.
    fixed: Any
    inputs: Any
    # The number of its first round, and how many it takes. Both are traced.
    start: Array
    count: Array


@dataclasses.dataclass(frozen=True)
class Loop(abc.ABC):
    """One run's compiled side, as `execution` sees it. `Rounds` and `Events` implement it."""

    computation: Computation
    plan: StepPlan
    # Whether all nodes step together, so that a device needs only its own nodes' inputs.
    all_at_once: ClassVar[bool]

    def initial_variables(self, hyper: Hyperparameters) -> tuple[Params, ModelState]:
        key = keys.purpose_key(hyper.model_seed, Purpose.INITIAL_MODEL)
        params, state = self.computation.problem.variables(key)
        leaves, tree = jax.tree.flatten(params)
        pairs = itertools.zip_longest(leaves, hyper.constants.weights)
        return jax.tree.unflatten(tree, [a if b is None else b for a, b in pairs]), state

    def constants(self, hyper: Hyperparameters) -> Constants:
        problem, (params, state) = self.computation.problem, self.initial_variables(hyper)
        loaded = {*map(id, hyper.constants.weights)}
        frozen = [None if id(each) in loaded else each for each in problem.trainable.frozen(params)]
        return Constants(frozen, problem.statistics_of(state))

    @abc.abstractmethod
    def start(self, hyper: Hyperparameters) -> LoopState:
        """The state, whose arrays all have this device's nodes as their first axis."""

    @abc.abstractmethod
    def advance(self, state: LoopState, segment: Segment) -> tuple[Any, Any]:
        """Gives the state after the segment's rounds, and a tuple of meters."""

    @abc.abstractmethod
    def models(self, state: LoopState) -> Stack: ...

    def in_model_layout(self, params: Params) -> Params:
        """Undoes a plan's own layout, for a whole model with any leading axes."""
        return params

    @abc.abstractmethod
    def saved_leaves(self, state: LoopState) -> list[SavedLeaf]:
        """Says how each of the state's arrays is saved."""

    @property
    def rewritten_for_records(self) -> Callable[..., Any] | None:
        """Takes a function that scores a model, and gives a faster one."""
        return None

    def fixed_inputs(self, links: LinkSchedule) -> Any:
        """Makes, on the host, the inputs that are the same in every round."""
        return None

    @abc.abstractmethod
    def pack(self, draws: Any) -> Packed:
        """Makes, on the host, the other inputs from what the clock drew."""

    @abc.abstractmethod
    def spent(self, meters: Any, count: int) -> Any:
        """Turns the meters, on the host, into what the clock accounts for."""

    @abc.abstractmethod
    def input_size(self) -> int:
        """About how many numbers the inputs hold."""

    @abc.abstractmethod
    def scratch(self, parameters: int, numbers_per_sample: int) -> int:
        """About how many numbers a step works on, beside its state, samples and inputs."""

    def scratch_on_each_device(self, parameters: int) -> int:
        """About how many more a device holds, however the nodes are split."""
        # A sparse gossip may gather every node's message.
        return min(self.computation.nodes * parameters, HELD_WHOLE) if self.plan.sparse else 0


class Nodes(Loop):
    """What rounds and events both do for the nodes on one device."""

    @property
    def gradients(self) -> Gradients:
        coarse = functools.partial(products.at_precision, precision=self.computation.precision)
        return Gradients(self.computation.problem, self.plan.node_by_node, coarse)

    def initial_private(
        self, hyper: Hyperparameters, params: Params, state: ModelState, node: Array
    ) -> Private:
        optimizer, own = self.optimizer(hyper).init(params), self.computation.optimizer
        if not isinstance(own, str):
            optimizer = own.for_node(optimizer, hyper.seed, node)
        logs = len(self.computation.rule.logs)
        return Private(optimizer, state, jnp.full(logs, jnp.nan, jnp.float32) if logs else None)

    def with_logged(self, private: Private, call: Call, values: jax.Array) -> Private:
        assert private.logged is not None
        place = private.logged.at[..., self.computation.rule.logs.index(call.name)]
        return private._replace(logged=place.set(values))

    def given(
        self,
        hyper: Hyperparameters,
        round: Array,
        index: Array,
        node: Array = 0,
        sub_step: Array = 0,
    ) -> Given:
        pace = optimizers.pace(self.computation.schedule, hyper.pacing, round, sub_step)
        alpha = hyper.alpha * pace
        key = keys.derive(keys.derive(keys.purpose_key(hyper.seed, Purpose.RULE), index), node)
        return Given(hyper.fields, hyper.settings, index, jnp.asarray(alpha), key)

    def optimizer(self, hyper: Hyperparameters) -> Any:
        return optimizers.directions(self.computation.optimizer, hyper.coefficients)

    def batches(
        self, node_keys: jax.Array, local_nodes: jax.Array, sizes: jax.Array, shards: Shards
    ) -> Batch:
        """Draws a batch for each of these nodes of the device."""
        computation, held, paces = self.computation, shards.node_rows, None
        counts: Array = computation.samples if held is None else held.counts[local_nodes]
        if self.plan.full_batch:
            picks = jnp.arange(self.plan.capacity)[None]
        else:
            picks = draw_batches(node_keys, counts, self.plan.capacity, computation.replacement)
        if held is None:
            rows = local_nodes[:, None] * counts + picks
        else:
            firsts, paces = held.starts[local_nodes] - held.starts[0], held.paces[local_nodes]
            rows = jnp.maximum(firsts[:, None] + jnp.minimum(picks, counts[:, None] - 1), 0)
        if not computation.problem.needs_keys:
            return Batch(rows, sizes, None, paces)
        model_keys = jax.vmap(keys.derive, (0, None))(node_keys, _PAST_ANY_BATCH)
        return Batch(rows, sizes, model_keys, paces)

    def as_params(self, tensors: Tensors) -> Params:
        return jax.tree.unflatten(jax.tree.structure(self.computation.rule.context.params), tensors)

    def direction(
        self, hyper: Hyperparameters, gradient: Params, params: Params, batch: Batch, old: Tree
    ) -> tuple[Tensors, OptimizerState]:
        """One node's direction, and its optimizer's state after `old`. An absent node has none."""
        own = self.computation.optimizer
        if isinstance(own, OwnOptimizer) and batch.step is not None:
            old = own.at_step(old, batch.step)
        gradient = optimizers.clipped(gradient, hyper.clip_norm)
        direction, stepped = self.optimizer(hyper).update(gradient, old, params)
        if batch.pace is not None:  # After the optimizer, since Adam would divide it out.
            direction = jax.tree.map(lambda each: batch.pace * each, direction)
        if isinstance(own, OwnOptimizer):
            old = own.with_clocks_of(old, stepped)
        zeros = jax.tree.map(jnp.zeros_like, direction)
        direction, stepped = self.if_present(batch.size, (direction, stepped), (zeros, old))
        return jax.tree.leaves(direction), stepped

    def direction_of_one(
        self, hyper: Hyperparameters, x: Tensors, shards: Shards, batch: Batch, private: Private
    ) -> tuple[Tensors, Private]:
        params, state = self.as_params(x), private.model_state
        gradients = self.gradients.holding(hyper.constants.frozen)
        gradient, state = gradients.of_one(params, state, batch, shards, hyper.decay)
        direction, optimizer = self.direction(hyper, gradient, params, batch, private.optimizer)
        return direction, private._replace(optimizer=optimizer, model_state=state)

    def paced_statistics(self, before: ModelState, after: ModelState, paces: Array) -> Tensors:
        """Gives the statistics to send: their change counts as much as the node's gradients do."""
        old, new = map(self.computation.problem.statistics_of, (before, after))
        if paces is None:
            return new
        return [a + by_row(paces, a) * (b - a) for a, b in zip(old, new, strict=True)]

    def if_present(self, sizes: jax.Array, new: Tree, old: Tree) -> Tree:
        if not self.computation.nodes_drop:
            return new

        def pick(new: jax.Array, old: jax.Array) -> jax.Array:
            return jnp.where(by_row(sizes >= 0, new), new, old)

        return jax.tree.map(pick, new, old)

    def held_still_if_absent(self, sizes: jax.Array, new: Tensors, old: Tensors) -> Tensors:
        """Keeps absent nodes' old leaves. One that the step sets to the model stays equal to it."""
        rule = self.computation.rule
        models = {id(new[at]): at for at in rule.models}
        copies = rule.traits.copies - {*rule.models} if rule.sends_while_absent else ()
        return [
            leaf if at in copies else self.if_present(sizes, leaf, old[models.get(id(leaf), at)])
            for at, leaf in enumerate(new)
        ]

    def _saved(self, private: Private) -> tuple[list[SavedLeaf], list[SavedLeaf]]:
        """Says how the rule's leaves are saved, and how the nodes' private ones are."""
        rule, optimizer = self.computation.rule, self.computation.optimizer
        # A built-in optimizer's state is saved as the parameters are, and a user's as it is.
        of_optimizer: Iterable[bool] = ()
        if isinstance(optimizer, str):
            init = optimizers.directions(optimizer, optimizers.Coefficients()).init
            of_optimizer = kernels_of(jax.eval_shape(init, rule.context.params))
        return saved_as("rule", rule.state, rule.kernels), [
            *saved_as("optimizer", private.optimizer, of_optimizer),
            *saved_as("model_state", private.model_state),
            *saved_as("logged", private.logged),
        ]


def saved_as(prefix: str, tree: Tree, kernels: Iterable[bool] = ()) -> list[SavedLeaf]:
    """Names a tree's leaves by their paths. `kernels` marks the first of them."""
    names = (prefix + jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree))
    return [*map(SavedLeaf, names, itertools.chain(kernels, itertools.repeat(False)))]
