"""What a synchronous algorithm is handed: all nodes' gradients and links, each call metered."""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from qtdsgd.common import keys
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.stack import Stack, as_matrix
from qtdsgd.compressors.base import Compressor, Message, Uncompressed, contracted
from qtdsgd.network.mixing import Mixing
from qtdsgd.problems.batches import draw_batches
from qtdsgd.problems.gradients import Shards
from qtdsgd.step.structure import Numbers, Structure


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

    def draw_batches(self) -> jax.Array:
        structure, split = self.structure, self.structure.split
        sub_step = self.index % structure.local_steps
        key = keys.derive(self.batch_key, sub_step + structure.local_steps * self.meter.batches)
        self.meter = self.meter.plus(batches=1)
        return batch_rows(structure, keys.derive_each(key, split.ids()), jnp.arange(split.local))

    def gradient(self, x: Stack) -> Stack:
        gradients = self.structure.gradients.of_all(
            x.tensors, self.shards, self.draw_batches(), self.sizes, self.numbers.decay
        )
        update = jax.vmap(self.structure.direction(self.numbers).update)
        directions, self.optimizer = update(gradients, self.optimizer, x.tensors)
        return Stack(directions)

    def tensor_keys(self, message: int, tensor: int) -> jax.Array:
        """Each node's key for one tensor of one of this round's messages."""
        key = keys.derive(keys.derive(self.message_key, message), tensor)
        return keys.derive_each(key, self.structure.split.ids())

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
        received = []
        for number, tensor in enumerate(tensors):
            node_keys = self.tensor_keys(self.meter.messages, number)
            sent = jax.vmap(compress)(node_keys, as_matrix(tensor))
            received.append(sent.values.astype(tensor.dtype).reshape(tensor.shape))
            high, low = sent.bits >> 16, sent.bits & 0xFFFF
            self.meter = self.meter.plus(high_bits=high, low_bits=low, clipped=sent.clipped)
        self.meter = self.meter.plus(messages=1)
        return cast(Stack, jax.tree.unflatten(tree, received))

    def pull(self, x: Stack, heard: Stack) -> Stack:
        if self.silent:
            return x.zeros_like()
        split = self.structure.split
        pull = functools.partial(self.links(heard).pull, split=split)
        return cast(Stack, split.in_packs(pull, x, heard))

    def gossip(self, known: Stack) -> Stack:
        if self.silent:
            return known.zeros_like()
        split = self.structure.split
        gossip = functools.partial(self.links(known).gossip, split=split)
        return cast(Stack, split.in_packs(gossip, known))

    def all_reduce(self, x: Stack) -> Stack:
        if self.silent:
            return x
        if self.numbers.method.links != "all":
            raise QtdsgdError(f'{self.numbers.method.name} all-reduces, so it needs links = "all".')
        self.meter = self.meter.plus(reductions=1)
        return x.map(lambda a: jnp.broadcast_to(self.structure.split.mean(a), a.shape))

    def links(self, heard: Stack) -> Mixing:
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
