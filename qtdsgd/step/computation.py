"""What a step computes, the plan for computing it on a device, and the numbers left free."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from flax import struct

from qtdsgd.clock.links import Links
from qtdsgd.common import keys
from qtdsgd.common.aliases import Array, LoopState, ModelState, OptimizerState, Params, Tree
from qtdsgd.common.stack import Stack
from qtdsgd.common.streams import Purpose
from qtdsgd.problems.batches import draw_batches
from qtdsgd.problems.gradients import Batch, Decay, Gradients
from qtdsgd.problems.problem import Problem
from qtdsgd.problems.shards import Shards
from qtdsgd.step import optimizers
from qtdsgd.step.mixing import SparseLayout
from qtdsgd.step.split import NodeSplit
from qtdsgd.tracing import products
from qtdsgd.tracing.calls import Given
from qtdsgd.tracing.replay import Tensors
from qtdsgd.tracing.traced_rule import Script

# A node's key gives its batch at the first counters, and the model's draws at this one.
_PAST_ANY_BATCH = 2**31 - 1


class Numbers(struct.PyTreeNode):
    """Runs that differ only in these leaves stack, and share a compilation."""

    fields: list[Array]
    settings: dict[str, float]
    decay: Decay
    alpha: float
    momentum: float
    # s, where the run's compressor may be charged s bits a number.
    nominal_bits: int | None
    pacing: optimizers.Pacing
    seed: int
    model_seed: int


class Private(NamedTuple):
    """What a node keeps beside the rule's state. Each gradient changes it."""

    optimizer: OptimizerState
    model_state: ModelState


class Scoring(NamedTuple):
    """The most samples that a record takes. None stands for all."""

    at_once: int
    training: int | None
    test: int | None
    # Of each split, for each node's own model.
    by_node: int | None


@dataclasses.dataclass(frozen=True)
class Computation:
    # These don't compare by value, so the signatures hold their digests.
    script: Script = dataclasses.field(compare=False)
    problem: Problem = dataclasses.field(compare=False)
    optimizer: str | optax.GradientTransformation = dataclasses.field(compare=False)
    signature: tuple[Any, ...]
    model_signature: tuple[Any, ...]
    nodes: int
    # m, or a bound on it where nodes differ.
    samples: int
    all_samples: int
    # Whether the objective is the mean of unequal nodes' means.
    weighs_nodes: bool
    replacement: bool
    schedule: str
    local_steps: int
    worst_node: bool
    scoring: Scoring
    has_convolutions: bool
    # Of the gradients' products.
    precision: str
    sends_statistics: bool
    # By failures, or as the graph changes.
    links_vary: bool
    graph_changes: bool
    nodes_drop: bool
    overlaps: bool
    # How many of each node's newest models are kept, for neighbours that lag.
    models_kept: int


class Backend(NamedTuple):
    """The devices that a step is planned for, and the user's choices about that."""

    # "cpu", "gpu" or "plain". Any plan runs on any platform.
    plan: str
    platform: str
    # Of an NVIDIA GPU, and else 0.
    compute_capability: float
    vectorize: bool
    deterministic: bool
    convolutions: str


@dataclasses.dataclass(frozen=True)
class Plan:
    """How a group of runs computes. The defaults are the plain form, and `paths` picks others."""

    split: NodeSplit
    # The size that batches are padded to.
    capacity: int
    # The most rounds in one call of the compiled step.
    segment: int = 1
    # None for a dense product.
    sparse: SparseLayout | None = None
    full_batch: bool = False
    # Node by node, a batch is padded only to the narrowest of this many widths.
    widths: int = 1
    node_by_node: bool = False
    nodes_at_once: int = 0
    # Takes the place of `Answers.take_step`.
    take_step: Callable[..., Any] | None = None
    mixes_codes: bool = False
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


class Loop(Protocol):
    """One run's compiled side. `Rounds` and `Events` implement it, and hash by value."""

    @property
    def computation(self) -> Computation: ...

    @property
    def plan(self) -> Plan: ...

    @property
    def all_at_once(self) -> bool:
        """Whether all nodes step together, so that a device needs only its own nodes' inputs."""

    def __hash__(self) -> int: ...

    def start(self, numbers: Numbers) -> LoopState:
        """The state, whose arrays all have this device's nodes as their first axis."""

    def advance(
        self,
        state: LoopState,
        numbers: Numbers,
        shards: Shards,
        fixed: Any,
        inputs: Any,
        start: jax.Array,
        count: jax.Array,
    ) -> tuple[Any, Any]:
        """The state after `count` more rounds, and a tuple of meters. `count` is traced."""

    def models(self, state: LoopState) -> Stack: ...

    def leaf_names(self, state: LoopState) -> list[str]:
        """What a checkpoint calls each of the state's arrays."""

    def fixed_inputs(self, links: Links) -> Any:
        """On the host: the inputs that are the same in every round."""

    def pack(self, draws: Any) -> Packed:
        """On the host: the other inputs, from what the clock drew."""

    def spent(self, meters: Any, count: int) -> Any:
        """On the host: the meters, in the form that the clock accounts for."""

    def input_size(self) -> int:
        """About how many numbers the inputs hold."""

    def scratch(self, parameters: int, numbers_per_sample: int) -> int:
        """About how many numbers a step works on, beside its state, samples and inputs."""


@dataclasses.dataclass(frozen=True)
class Nodes:
    """What rounds and events both do for the nodes on one device."""

    computation: Computation
    plan: Plan

    @property
    def gradients(self) -> Gradients:
        computation, plan = self.computation, self.plan
        plain = Gradients(computation.problem, plan.node_by_node, plan.widths, plan.nodes_at_once)
        if not computation.has_convolutions and computation.precision == "float32":
            return plain
        rewritten = functools.partial(products.rewritten, precision=computation.precision)
        return dataclasses.replace(plain, rewritten=rewritten)

    def initial_params(self, numbers: Numbers) -> Params:
        """In the model's own layout."""
        key = keys.purpose_key(numbers.model_seed, Purpose.INITIAL_MODEL)
        return self.computation.problem.initial(key)

    def initial_private(self, numbers: Numbers, params: Params) -> Private:
        key = keys.purpose_key(numbers.model_seed, Purpose.INITIAL_MODEL)
        state = self.computation.problem.initial_state(key)
        return Private(self.optimizer(numbers).init(params), state)

    def given(self, numbers: Numbers, round: jax.Array, index: jax.Array, node: Array = 0) -> Given:
        alpha = numbers.alpha * optimizers.pace(self.computation.schedule, numbers.pacing, round)
        key = keys.derive(keys.derive(keys.purpose_key(numbers.seed, Purpose.RULE), index), node)
        return Given(numbers.fields, numbers.settings, index, jnp.asarray(alpha), key)

    def optimizer(self, numbers: Numbers) -> optax.GradientTransformation:
        return optimizers.directions(self.computation.optimizer, numbers.momentum)

    def batches(
        self, node_keys: jax.Array, local_nodes: jax.Array, sizes: jax.Array, shards: Shards
    ) -> Batch:
        """For these nodes of the device."""
        computation, held, weights = self.computation, shards.holdings, None
        counts: Array = computation.samples if held is None else held.counts[local_nodes]
        if self.plan.full_batch:
            numbers = jnp.arange(self.plan.capacity)[None]
        else:
            numbers = draw_batches(node_keys, counts, self.plan.capacity, computation.replacement)
        if held is None:
            rows = local_nodes[:, None] * counts + numbers
        else:
            firsts, weights = held.starts[local_nodes] - held.starts[0], held.weights[local_nodes]
            rows = jnp.maximum(firsts[:, None] + jnp.minimum(numbers, counts[:, None] - 1), 0)
        if not computation.problem.needs_keys:
            return Batch(rows, sizes, None, weights)
        return Batch(
            rows, sizes, jax.vmap(keys.derive, (0, None))(node_keys, _PAST_ANY_BATCH), weights
        )

    def as_params(self, tensors: Tensors) -> Params:
        return jax.tree.unflatten(
            jax.tree.structure(self.computation.script.context.params), tensors
        )

    def direction(
        self,
        numbers: Numbers,
        gradient: Params,
        params: Params,
        batch: Batch,
        optimizer: OptimizerState,
    ) -> tuple[Tensors, OptimizerState]:
        """One node's direction, and its optimizer's new state. An absent node has neither."""
        direction, stepped = self.optimizer(numbers).update(gradient, optimizer, params)
        if batch.weight is not None:  # After the optimizer, since Adam would divide it out.
            direction = jax.tree.map(lambda each: batch.weight * each, direction)
        zeros = jax.tree.map(jnp.zeros_like, direction)
        direction, stepped = self.if_present(batch.size, (direction, stepped), (zeros, optimizer))
        return jax.tree.leaves(direction), stepped

    def direction_of_one(
        self, numbers: Numbers, x: Tensors, shards: Shards, batch: Batch, private: Private
    ) -> tuple[Tensors, Private]:
        params, state = self.as_params(x), private.model_state
        gradient, state = self.gradients.of_one(params, state, batch, shards, numbers.decay)
        direction, optimizer = self.direction(numbers, gradient, params, batch, private.optimizer)
        return direction, Private(optimizer, state)

    def if_present(self, sizes: jax.Array, new: Tree, old: Tree) -> Tree:
        if not self.computation.nodes_drop:
            return new

        def pick(new: jax.Array, old: jax.Array) -> jax.Array:
            return jnp.where(jnp.expand_dims(sizes >= 0, range(sizes.ndim, new.ndim)), new, old)

        return jax.tree.map(pick, new, old)

    def held_still_if_absent(self, sizes: jax.Array, new: Tensors, old: Tensors) -> Tensors:
        """A leaf that a step sets to the new model stays equal to the model."""
        script = self.computation.script
        models = {id(new[at]): at for at in script.models}
        copies = script.traits.copies - {*script.models} if script.sends_while_absent else ()
        return [
            leaf if at in copies else self.if_present(sizes, leaf, old[models.get(id(leaf), at)])
            for at, leaf in enumerate(new)
        ]

    def _names(self, private: Private) -> tuple[list[str], list[str]]:
        """Of the rule's leaves, and of the nodes' private ones."""
        trees = {"rule": self.computation.script.state, **private._asdict()}
        rule, optimizer, model_state = (
            [name + jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]
            for name, tree in trees.items()
        )
        return rule, optimizer + model_state
