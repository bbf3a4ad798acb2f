"""A cycle through all nodes, for an all-reduce's ring."""

import numpy as np


def fastest_cycle(
    nodes: int, arcs: np.ndarray, seconds: np.ndarray, effort: int
) -> np.ndarray | None:
    """Orders the nodes so that the slowest arc between two is as fast as we can find.

    Each search turns back `effort` times at most, which tries every cycle of a small graph.
    """
    limits, best = np.unique(seconds), None
    low, high = 0, len(limits)
    while low < high:
        # The whole graph goes first, since no part of it has a cycle that it lacks.
        middle = high - 1 if best is None else (low + high) // 2
        if (cycle := _any_cycle(nodes, arcs[seconds <= limits[middle]], effort)) is None:
            low = middle + 1
        else:
            best, high = cycle, middle
    return best


def _any_cycle(nodes: int, arcs: np.ndarray, effort: int) -> np.ndarray | None:
    """Searches depth first, and goes to the node with the fewest ways on (Warnsdorff's rule)."""
    ways_on = np.bincount(arcs[:, 0], minlength=nodes)
    if not (ways_on.all() and np.bincount(arcs[:, 1], minlength=nodes).all()):
        return None
    after, before = (_by_node(nodes, *ends) for ends in (arcs.T, arcs.T[::-1]))
    is_free, path = np.ones(nodes, bool), []
    untried = [iter([int(ways_on.argmin())])]
    while untried and effort:
        if (node := next(untried[-1], None)) is not None:
            path.append(node)
            is_free[node], ways_on[before[node]] = False, ways_on[before[node]] - 1
            if len(path) == nodes and path[0] in after[node]:
                return np.array(path)
            # The cycle must still be able to close.
            free = after[node][is_free[after[node]] & is_free[before[path[0]]].any()]
            untried.append(iter(free[ways_on[free].argsort(kind="stable")].tolist()))
        elif untried.pop() and path:
            node, effort = path.pop(), effort - 1
            is_free[node], ways_on[before[node]] = True, ways_on[before[node]] + 1
    return None


def _by_node(nodes: int, ends: np.ndarray, others: np.ndarray) -> list[np.ndarray]:
    counts = np.bincount(ends, minlength=nodes)
    return np.split(others[np.lexsort((others, ends))], counts.cumsum()[:-1])
