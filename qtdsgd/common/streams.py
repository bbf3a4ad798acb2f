"""Random streams on the host, one for each purpose, so that methods see the same draws."""

import enum

import numpy as np


class Purpose(enum.IntEnum):
    """The values are part of every result: never renumber them."""

    INITIAL_MODEL = 0
    BATCHES = 1
    COMPRESSION = 2
    GRAPH = 3
    SHARDS = 4
    SPEEDS = 5
    SLOW_NODES = 6
    FAILURES = 7
    PARTNERS = 8
    HOLDOUT = 9
    RULE = 10
    PARTICIPANTS = 11
    PARTNERS_AHEAD = 12


def stream(seed: int, purpose: Purpose, index: int = 0) -> np.random.Generator:
    # An array seeds the same stream as a list, and sooner. Failures need one for every round.
    return np.random.Generator(np.random.PCG64(np.array([seed, purpose, index], np.uint32)))
