"""Random streams on the host, one for each purpose, so that methods see the same draws."""

import enum
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

# Seeding this many streams at once costs as much as seeding them one by one.
_FEW_STREAMS = 12


class Purpose(enum.IntEnum):
    """What a stream is drawn for. The values are part of every result: never renumber them."""

    INITIAL_MODEL = 0
    BATCHES = 1
    COMPRESSION = 2
    GRAPH = 3
    SHARDS = 4
    SPEEDS = 5
    SLOW_NODES = 6
    FAILURES = 7
    HOLDOUT = 9
    RULE = 10
    PARTICIPANTS = 11
    PARTNERS = 12
    PAIRS = 13
    ATTACKS = 14
    TIES = 15


def stream(seed: int, purpose: Purpose, index: int = 0) -> np.random.Generator:
    return np.random.default_rng([seed, int(purpose), index])


def streams(seed: int, purpose: Purpose, indices: Sequence[int]) -> Iterator[np.random.Generator]:
    """The `stream` of each index. Seeding one takes far longer than drawing a round's failures."""
    if len(indices) <= _FEW_STREAMS:
        return (stream(seed, purpose, index) for index in indices)
    words = np.zeros((4, len(indices)), np.uint32)
    words[0], words[1], words[2] = seed, purpose, indices
    return (np.random.Generator(np.random.PCG64(_Seeded(each))) for each in _seed_states(words))  # type: ignore[arg-type]


class _Seeded(np.random.bit_generator.ISeedSequence):
    def __init__(self, state: np.ndarray) -> None:
        self._state = state

    def generate_state(self, n_words: int, dtype: Any = None) -> np.ndarray:
        return self._state


def _seed_states(words: np.ndarray) -> np.ndarray:
    """What NumPy's `SeedSequence` gives PCG64 for each column. NumPy promises to keep that hash."""

    def hashed(rows: np.ndarray, first: int, start: int, factor: int) -> np.ndarray:
        """The k-th word to be hashed meets the k-th and the next of start·factorᵏ."""
        powers = [start * factor**k % 2**32 for k in range(first, first + len(rows) + 1)]
        constants = np.array(powers, np.uint32)[:, None]
        return folded((rows ^ constants[:-1]) * constants[1:])

    def folded(rows: np.ndarray) -> np.ndarray:
        return rows ^ (rows >> 16)

    inward = 0x43B0D7E5, 0x931E8875
    pool = hashed(words, 0, *inward)
    for source in range(4):
        others = np.arange(4) != source
        spread = hashed(pool[[source] * 3], 4 + 3 * source, *inward)
        pool[others] = folded(0xCA01F9DD * pool[others] - 0x4973F715 * spread)
    halves = hashed(np.tile(pool, (2, 1)), 0, 0x8B51F9DD, 0x58F38DED).astype(np.uint64)
    return np.ascontiguousarray((halves[::2] | halves[1::2] << 32).T)
