"""Moves a chunk's arrays between host and devices. No device gets more than its own part."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qtdsgd.common.aliases import Tree
from qtdsgd.common.stack import row_of
from qtdsgd.execution import hosts

_NARROWER = {"f": np.float32, "i": np.int32}
# One compilation for every row, where indexing has one for each.
_row = jax.jit(row_of)


def narrowed(value: Any) -> np.ndarray:
    """Narrows a host's 64-bit array to the devices' 32 bits."""
    array = np.asarray(value)
    wide = array.dtype.itemsize == 8
    return array.astype(_NARROWER.get(array.dtype.kind, array.dtype)) if wide else array


def local_slots(mesh: Mesh, size: int) -> list[int]:
    """Which of a chunk's `size` places for a run lie on this host's devices."""
    here = [any(d.process_index == jax.process_index() for d in row) for row in mesh.devices]
    return np.flatnonzero(np.repeat(here, size // len(here))).tolist()


def put_shared(tree: Tree, mesh: Mesh) -> Tree:
    sharding = NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(
        lambda array: jax.make_array_from_callback(array.shape, sharding, array.__getitem__),
        jax.tree.map(narrowed, tree),
    )


def put_stacked(by_slot: Mapping[int, Any], size: int, mesh: Mesh, spec: PartitionSpec) -> Tree:
    """Stacks the runs' trees on a new first axis. A host needs only those of its `local_slots`."""
    sharding = NamedSharding(mesh, spec)

    def stacked(*leaves: Any) -> jax.Array:
        arrays = dict(zip(by_slot, map(narrowed, leaves), strict=True))

        def part(index: Any) -> np.ndarray:
            return np.stack([arrays[slot][index[1:]] for slot in range(size)[index[0]]])

        return jax.make_array_from_callback((size, *np.shape(leaves[0])), sharding, part)

    return jax.tree.map(stacked, *by_slot.values())


def fetch(tree: Tree, slot: int | None = None) -> Tree:
    """Brings a whole chunk's arrays to every host, or those of the run in one slot."""
    if slot is None and not hosts.several():
        return jax.device_get(tree)
    leaves, structure = jax.tree.flatten(tree)
    first_axis = 0 if slot is None else 1
    wholes = [np.empty(leaf.shape[first_axis:], leaf.dtype) for leaf in leaves]
    holes: list[list[np.ndarray]] = [[] for _ in range(jax.process_count())]
    for leaf, whole in zip(leaves, wholes, strict=True):
        own = {shard.device: shard.data for shard in leaf.addressable_shards}
        for device, index in _distinct_parts(leaf):
            slots = range(len(leaf))[index[0]]
            if slot is not None and slot not in slots:
                continue
            hole = whole[(*index[first_axis:], ...)]
            holes[device.process_index].append(hole)
            if device in own:
                is_all = slot is None or len(slots) == 1
                hole[...] = own[device] if is_all else _row(own[device], slots.index(slot))
    if hosts.several():
        sent = b"".join(hole.tobytes() for hole in holes[jax.process_index()])
        for theirs, received in zip(holes, hosts.every_hosts_bytes(sent), strict=True):
            _fill(theirs, received)
    return jax.tree.unflatten(structure, wholes)


def take_the_leaders(arrays: list[np.ndarray]) -> None:
    """Overwrites each host's arrays with those of host 0."""
    if hosts.several():
        sent = b"".join(array.tobytes() for array in arrays) if hosts.is_leader() else b""
        _fill(arrays, hosts.every_hosts_bytes(sent)[0])


def _fill(arrays: list[np.ndarray], content: bytes) -> None:
    """Reads arrays that were laid end to end."""
    offset = 0
    for array in arrays:
        array[...] = np.frombuffer(content, array.dtype, array.size, offset).reshape(array.shape)
        offset += array.nbytes


def _distinct_parts(array: Any) -> list[tuple[Any, Any]]:
    """Each part of an array once, with a device that holds it, in one order on every host."""
    parts = sorted(array.sharding.devices_indices_map(array.shape).items(), key=lambda p: p[0].id)
    return list({repr(index): (device, index) for device, index in parts}.values())
