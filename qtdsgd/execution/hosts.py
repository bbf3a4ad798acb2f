"""What passes between the hosts of one command. Every host must make the same calls in turn."""

import collections
import functools
import json
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qtdsgd.common.errors import QtdsgdError

# Bytes travel through the devices, so they go in pieces that no memory plan need count.
_BYTES_IN_FLIGHT = 2**23
_SMALLEST_PIECE = 2**8
_Value = TypeVar("_Value")


def several() -> bool:
    return jax.process_count() > 1


def is_leader() -> bool:
    return jax.process_index() == 0


def evenly(devices: Iterable[jax.Device]) -> tuple[jax.Device, ...]:
    """Takes as many devices from each host as the smallest has, host after host."""
    by_host = collections.defaultdict(list)
    for device in devices:
        by_host[device.process_index].append(device)
    fewest = min(map(len, by_host.values()))
    return tuple(device for host in sorted(by_host) for device in by_host[host][:fewest])


@functools.cache
def _exchange() -> tuple[NamedSharding, Callable[[jax.Array], jax.Array]]:
    # JAX's own `multihost_utils` fails where hosts differ in their number of devices.
    devices = np.array(evenly(jax.devices())).reshape(jax.process_count(), -1)
    mesh = Mesh(devices, ("hosts", "own"))
    to_all = jax.jit(lambda rows: rows, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return NamedSharding(mesh, PartitionSpec("hosts")), to_all


def _every_hosts_piece(piece: bytes) -> list[bytes]:
    """Exchanges one piece of each host's. All have one length, a multiple of four."""
    by_host, to_all = _exchange()
    row = np.frombuffer(piece, np.uint32)[None]
    rows = jax.make_array_from_callback((jax.process_count(), row.size), by_host, lambda _: row)
    return [each.tobytes() for each in np.asarray(to_all(rows).addressable_data(0))]


def every_hosts_bytes(own: bytes) -> list[bytes]:
    lengths = [int.from_bytes(each) for each in _every_hosts_piece(len(own).to_bytes(8))]
    # Sizes are powers of two, so that few are compiled.
    wanted = min(2 * max(lengths), _BYTES_IN_FLIGHT // len(lengths))
    size = 1 << (max(wanted, _SMALLEST_PIECE).bit_length() - 1)
    received = [bytearray() for _ in lengths]
    for first in range(0, max(lengths), size):
        pieces = _every_hosts_piece(own[first : first + size].ljust(size))
        for whole, piece, length in zip(received, pieces, lengths, strict=True):
            whole += piece[: length - len(whole)]
    return list(map(bytes, received))


def every_hosts(value: _Value) -> list[_Value]:
    """Each host's JSON value, in the hosts' order."""
    if not several():
        return [value]
    return [json.loads(each) for each in every_hosts_bytes(json.dumps(value).encode())]


def on_any(flag: bool) -> bool:
    return any(map(any, _every_hosts_piece(int(flag).to_bytes(4)))) if several() else flag


def on_each(action: Callable[[], _Value]) -> _Value:
    """Runs `action` on every host. If one fails, all raise, and none is left waiting."""
    try:
        value = action()
    except QtdsgdError as error:
        _raise_any(every_hosts(str(error)), error)
        raise
    _raise_any(every_hosts(""))
    return value


def _raise_any(errors: list[str], own: QtdsgdError | None = None) -> None:
    if any(errors) and not (own and len(set(errors)) == 1):
        host = next(host for host, error in enumerate(errors) if error)
        raise QtdsgdError(f"On host {host}: {errors[host]}") from own


def on_leader(action: Callable[[], _Value]) -> _Value:
    """Runs `action` on host 0 alone. Every host gets its JSON answer, or its error."""
    return cast(_Value, every_hosts(on_each(action if is_leader() else lambda: None))[0])


def require_alike(values: dict[str, Any]) -> None:
    """Refuses hosts that differ in these values, as they would wait for each other for ever."""
    first, *others = every_hosts(values)
    for name in values:
        if any(other.get(name) != first.get(name) for other in others):
            raise QtdsgdError(f"The hosts differ in {name}. Give each the same command and data.")
