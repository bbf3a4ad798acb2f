"""A synchronous run on the device: what an algorithm is handed, and the loop over rounds."""

import dataclasses
import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd import keys
from qtdsgd.algorithms.base import Algorithm
from qtdsgd.compressors.base import Compressor, Message, Uncompressed, contracted
from qtdsgd.engine.structure import Numbers, Structure
from qtdsgd.errors import QtdsgdError
from qtdsgd.network.mixing import Mixing
from qtdsgd.problems.batches import draw_batches
from qtdsgd.problems.gradients import Shards
from qtdsgd.stack import Stack
from qtdsgd.streams import Purpose


class State(NamedTuple):
    algorithm: Any
    optimizer: Any


class Inputs(NamedTuple):
    """The host's draws for one segment. The first axis is the node, and the second the round."""

    sizes: Any
    mixing: Any


class Meter(NamedTuple):
    """What each node did in a round. Bits come in two halves, since their sum may pass int32."""

    high_bits: Any = 0
    low_bits: Any = 0
    clipped: Any = 0
    messages: Any = 0
    batches: Any = 0
    reductions: Any = 0

    def plus(self, **counts: Any) -> "Meter":
        return self._replace(**{name: getattr(self, name) + add for name, add in counts.items()})


def batch_rows(structure: Structure, node_keys: jax.Array, local_nodes: jax.Array) -> jax.Array:
    """Each node's batch, as rows of this device's shards."""
    if structure.full_batch:
        numbers = jnp.arange(structure.samples)[None]
    else:
        numbers = draw_batches(
            node_keys, structure.samples, structure.capacity, structure.replacement
        )
    return local_nodes[:, None] * structure.samples + numbers


@dataclasses.dataclass
class MeteredRound:
    """Implements `Round`. It changes only while it is traced, so the compiled step is pure."""

    structure: Structure
    numbers: Numbers
    shards: Shards
    mixing: Mixing | None
    sizes: jax.Array
    index: jax.Array
    batch_key: jax.Array
    message_key: jax.Array
    optimizer: Any
    silent: bool
    meter: Meter = Meter()
    # The tensors that went into a compressor, and those that were mixed as the neighbours' own.
    compressed: list[jax.Array] = dataclasses.field(default_factory=list)
    mixed: list[jax.Array] = dataclasses.field(default_factory=list)

    @property
    def alpha(self) -> jax.Array:
        return self.structure.alpha(self.numbers, self.index // self.structure.local_steps)

    def setting(self, name: str) -> jax.Array:
        if name not in self.numbers.settings:
            raise QtdsgdError(
                f"{self.numbers.method.name} reads the setting {name!r}. Declare that with "
                f"reads = ({name!r},). It may be epsilon, gamma or tracking_momentum."
            )
        return jnp.asarray(self.numbers.settings[name])

    def gradient(self, x: Stack) -> Stack:
        structure, split = self.structure, self.structure.split
        sub_step = self.index % structure.local_steps
        key = keys.derive(self.batch_key, sub_step + structure.local_steps * self.meter.batches)
        rows = batch_rows(structure, keys.derive_each(key, split.ids()), jnp.arange(split.local))
        gradients = structure.gradients.of_all(
            x.tensors, self.shards, rows, self.sizes, self.numbers.decay
        )
        update = jax.vmap(structure.direction(self.numbers).update)
        directions, self.optimizer = update(gradients, self.optimizer, x.tensors)
        self.meter = self.meter.plus(batches=1)
        return Stack(directions)

    def send(
        self, x: Stack, compressor: Compressor | None = None, *, contractive: bool = False
    ) -> Stack:
        if self.silent:
            return x.zeros_like()
        chosen = self.numbers.compressor if compressor is None else compressor

        def compress(key: jax.Array, tensor: jax.Array) -> Message:
            message = chosen.compress(key, tensor)
            if not isinstance(message, Message) or message.values.shape != tensor.shape:
                raise QtdsgdError(
                    f"{chosen.name}.compress must return qtdsgd.Message(values, bits), with "
                    "values in the shape of its tensor."
                )
            message = contracted(message, tensor) if contractive else message
            bits = message.bits if isinstance(message.bits, int) else jnp.ceil(message.bits)
            return Message(message.values, jnp.int32(bits), clipped=jnp.int32(message.clipped))

        tensors, tree = jax.tree.flatten(x)
        if not isinstance(chosen, Uncompressed):
            self.compressed += tensors
        message_key = keys.derive(self.message_key, self.meter.messages)
        received = []
        for number, tensor in enumerate(tensors):
            node_keys = keys.derive_each(
                keys.derive(message_key, number), self.structure.split.ids()
            )
            sent = jax.vmap(compress)(node_keys, _rows(tensor))
            received.append(sent.values.astype(tensor.dtype).reshape(tensor.shape))
            high, low = sent.bits >> 16, sent.bits & 0xFFFF
            self.meter = self.meter.plus(high_bits=high, low_bits=low, clipped=sent.clipped)
        self.meter = self.meter.plus(messages=1)
        return cast(Stack, jax.tree.unflatten(tree, received))

    def pull(self, x: Stack, heard: Stack) -> Stack:
        if self.silent:
            return x.zeros_like()
        mixing, split = self._links(heard), self.structure.split
        return x.map(lambda a, b: mixing.pull(_rows(a), _rows(b), split).reshape(a.shape), heard)

    def gossip(self, known: Stack) -> Stack:
        if self.silent:
            return known.zeros_like()
        mixing, split = self._links(known), self.structure.split
        return known.map(lambda a: mixing.gossip(_rows(a), split).reshape(a.shape))

    def all_reduce(self, x: Stack) -> Stack:
        if self.silent:
            return x
        if self.numbers.method.links != "all":
            raise QtdsgdError(f'{self.numbers.method.name} all-reduces, so it needs links = "all".')
        self.meter = self.meter.plus(reductions=1)
        return x.map(lambda a: jnp.broadcast_to(self.structure.split.mean(a), a.shape))

    def _links(self, heard: Stack) -> Mixing:
        if self.mixing is None:
            raise QtdsgdError(f'{self.numbers.method.name} gossips, so it needs links = "graph".')
        self.mixed += jax.tree.leaves(heard)
        return self.mixing

    def check_nothing_was_free(self) -> None:
        name = self.numbers.method.name
        if self.mixed and not self.meter.messages:
            raise QtdsgdError(
                f"{name} mixes models that it never sends, so its links would be free. Pass them "
                "through round.send first."
            )
        if any(mixed is exact for mixed in self.mixed for exact in self.compressed):
            raise QtdsgdError(
                f"{name} pays for compressed models but mixes the exact ones. Mix what round.send "
                "returns."
            )


def _rows(tensor: jax.Array) -> jax.Array:
    return tensor.reshape(len(tensor), math.prod(tensor.shape[1:]))


def models(state: State) -> Stack:
    x = state.algorithm if isinstance(state.algorithm, Stack) else getattr(state.algorithm, "x", 0)
    if not isinstance(x, Stack):
        raise QtdsgdError("An algorithm's state must be a Stack, or have its models in a field x.")
    return x


def init(structure: Structure, numbers: Numbers, x: Stack) -> State:
    optimizer = jax.vmap(structure.direction(numbers).init)(x.tensors)
    state = State(cast(Algorithm, numbers.method).init(x), optimizer)
    models(state)
    for path, leaf in jax.tree_util.tree_leaves_with_path(state.algorithm):
        if jnp.shape(leaf)[:1] != (structure.split.local,):
            raise QtdsgdError(
                f"{numbers.method.name}'s state{jax.tree_util.keystr(path)} has the shape "
                f"{jnp.shape(leaf)}. Every array needs the node as its first axis. For a step "
                "count, use round.index."
            )
    return state


def advance(
    structure: Structure,
    state: State,
    numbers: Numbers,
    shards: Shards,
    inputs: Inputs,
    start: jax.Array,
    count: jax.Array,
) -> tuple[State, jax.Array]:
    """Runs `count` rounds. The count is traced, so any T and any stride share one compilation."""
    algorithm, local_steps = cast(Algorithm, numbers.method), structure.local_steps
    rounds = start + jnp.arange(structure.segment)
    batch_keys = keys.step_keys(numbers.seed, Purpose.BATCHES, rounds)
    message_keys = keys.step_keys(numbers.seed, Purpose.COMPRESSION, rounds)

    def step(state: State, at: jax.Array, sub_step: Any, silent: bool) -> tuple[State, jax.Array]:
        mixing = inputs.mixing
        if structure.links_vary:
            mixing = jax.tree.map(lambda each_round: each_round[:, at], mixing)
        round = MeteredRound(
            structure,
            numbers,
            shards,
            mixing,
            inputs.sizes[:, at],
            (start + at) * local_steps + sub_step,
            batch_keys[at],
            message_keys[at],
            state.optimizer,
            silent,
        )
        stepped = algorithm.step(state.algorithm, round)
        if len({jax.tree.structure(each) for each in (stepped, state.algorithm)}) > 1:
            raise QtdsgdError(
                f"{algorithm.name}.step must return the new state, in the form that init gives it. "
                f"It returned a {type(stepped).__name__}."
            )
        round.check_nothing_was_free()
        state = State(stepped, round.optimizer)
        counts = [jnp.broadcast_to(jnp.int32(n), inputs.sizes.shape[:1]) for n in round.meter]
        return state, jnp.stack(counts, axis=1)

    def one_round(at: jax.Array, carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        state, meters = carry
        silent_counts = 0
        if local_steps > 1:
            state, each = lax.scan(
                lambda state, sub_step: step(state, at, sub_step, True),
                state,
                jnp.arange(local_steps - 1),
            )
            silent_counts = each.sum(axis=0)  # type: ignore[assignment]
        state, counts = step(state, at, local_steps - 1, False)
        return state, lax.dynamic_update_index_in_dim(meters, counts + silent_counts, at, axis=1)

    meters = jnp.zeros((*inputs.sizes.shape, len(Meter._fields)), jnp.int32)
    return cast(tuple[State, jax.Array], lax.fori_loop(0, count, one_round, (state, meters)))
