"""Paths for messages between nodes that share no link.

A message whose ends share a link takes that link. Any other may be split over several paths, which
are chosen so that the busiest link or interface has as little to do as we can find.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from qtdsgd.clock.costs import Delay, LinkCosts

# Destinations times links: up to the first, a linear program finds the best split. Past the
# second, each destination considers only a part of the links.
_SOLVED_EXACTLY, _CANDIDATES = 5000, 10**7
# Balancing takes this many passes, or as many as go through this many hops.
_PASSES, _HURRIED_PASSES, _HOPS_BALANCED = 80, 6, 5 * 10**6
_WORK_OF_A_LEVEL = 500
# A link that is 1/this less busy than the busiest counts e times less.
_SHARPNESS = 24
# A path with less than this of a node's largest share isn't worth its latency.
_LEAST_SHARE = 0.01
# Lengths are whole numbers up to this, so that equal paths stay equal however they are added up.
_LONGEST = 2**24


class Load(NamedTuple):
    """The links that some messages cross, each with its bits and its longest path's latency."""

    links: LinkCosts
    bits: np.ndarray
    latency: np.ndarray


class Hops(NamedTuple):
    """How nodes pass messages on. A place is a destination's number times n, plus a node."""

    start: np.ndarray
    end: np.ndarray
    link: np.ndarray
    # Of all that leaves `start`.
    share: np.ndarray
    # Slices of these arrays. Each comes before those that it passes messages to.
    levels: list[slice]


@dataclasses.dataclass(frozen=True, eq=False)
class Routes:
    """The paths from every node to each of some destinations."""

    links: LinkCosts
    nodes: int
    destinations: np.ndarray
    # Whether the messages go the other way, from those nodes to all.
    outward: bool = False
    hops: Hops | None = None

    @property
    def _ends(self) -> np.ndarray:
        """Each link's far end, and the one nearer to the destination."""
        return self.links.arcs.T[::-1] if self.outward else self.links.arcs.T

    @functools.cached_property
    def _direct(self) -> tuple[np.ndarray, np.ndarray]:
        """The places that have a link to their destination, and those links."""
        number, (far, near) = np.full(self.nodes, -1), self._ends
        number[self.destinations] = np.arange(len(self.destinations))
        link = np.flatnonzero(number[near] >= 0)
        return number[near[link]] * self.nodes + far[link], link

    def _passed_on(self, by_node: np.ndarray) -> np.ndarray:
        """Repeats each node's value for each destination that it has no link to."""
        found = np.tile(by_node, (len(self.destinations), 1))
        found[np.arange(len(found)), self.destinations] = 0
        found.flat[self._direct[0]] = 0
        return found.ravel()

    def _bits_by_link(self, bits: np.ndarray) -> np.ndarray:
        (place, link), count = self._direct, len(self.links.arcs)
        total = np.bincount(link, bits[place % self.nodes], count)
        if hops := self.hops:
            held, flows = self._passed_on(bits.astype(float)), np.empty(len(hops.link))
            for level in hops.levels:
                flows[level] = held[hops.start[level]] * hops.share[level]
                np.add.at(held, hops.end[level], flows[level])
            total = total + np.bincount(hops.link, flows, count)
        return total

    def _latency_by_link(self, sends: np.ndarray) -> np.ndarray:
        """Gives the latency of the longest path through each link, or −∞ where none goes."""
        (place, link), own = self._direct, self.links.latency
        found = np.full(len(own), -np.inf)
        found[link] = np.where(sends[place % self.nodes], own[link], -np.inf)
        if hops := self.hops:
            before = np.where(self._passed_on(sends), 0.0, -np.inf)
            after, step = np.zeros(len(before)), own[hops.link]
            for level in hops.levels:
                np.maximum.at(before, hops.end[level], before[hops.start[level]] + step[level])
            for level in reversed(hops.levels if own.any() else ()):
                np.maximum.at(after, hops.start[level], after[hops.end[level]] + step[level])
            np.maximum.at(found, hops.link, before[hops.start] + step + after[hops.end])
        return found

    def load(self, bits: np.ndarray, sends: np.ndarray) -> Load:
        """Adds up the traffic when each node that `sends` has its `bits` for each destination."""
        latency = self._latency_by_link(sends)
        used = latency >= 0
        return Load(self.links.only(used), self._bits_by_link(bits * sends)[used], latency[used])

    def choices(self, members: np.ndarray, bits: float, *, hurried: bool = False) -> list["Routes"]:
        """Routes messages of about `bits`: by the shortest paths, and by any that share the load.

        `members` marks the nodes that the links join.
        """
        if not self._passed_on(members).any():
            return [self]
        passes, found = _HURRIED_PASSES if hurried else _PASSES, []
        for lengths in lengths_by_measure(self.links.alone(bits))[: 1 if hurried else None]:
            every = filter(None, self._downhill(lengths))
            found += [self._balanced(hops, members, passes) for hops in every]
        size = len(self.destinations) * len(lengths)
        is_a_tree = len(lengths) == 2 * (members.sum() - 1) and self._goes_both_ways
        if not (hurried or is_a_tree) and size <= _SOLVED_EXACTLY:
            found += self._solved(members, min(each._busiest(members) for each in found))
        return found

    @property
    def _goes_both_ways(self) -> bool:
        far, near = self._ends.astype(np.int64)
        return bool(np.isin(far * self.nodes + near, near * self.nodes + far).all())

    def _busiest(self, members: np.ndarray) -> float:
        return float(np.max(self.links.busy(self._bits_by_link(members))))

    def _downhill(self, lengths: np.ndarray) -> tuple[Hops, Hops | None]:
        """Lists the hops of the shortest paths, and if there are more, all that lead nearer."""
        nodes, (far, near) = self.nodes, self._ends.astype(np.int32)
        towards = scipy.sparse.csr_array((lengths, (near, far)), (nodes, nodes))
        found = csgraph.dijkstra(towards, indices=self.destinations, return_predecessors=True)
        distance, following = (each.ravel() for each in found)

        stride = -(-len(self.destinations) * len(far) // _CANDIDATES)
        order, links = np.random.default_rng(0).permutation(len(far)), []
        for number, own in enumerate(found[0]):
            link = order[number % stride :: stride]
            links.append(link[own[near[link]] < own[far[link]]])
        first = np.repeat(np.arange(len(links)) * nodes, [*map(len, links)])
        link = np.concatenate(links)
        is_shortest = distance[first + near[link]] + lengths[link] == distance[first + far[link]]
        if stride > 1:  # Each node needs one way on, at least.
            served = np.bincount((first + far[link])[is_shortest], minlength=len(distance))
            left = np.flatnonzero((served == 0) & (following >= 0))
            numbered = scipy.sparse.csr_array((np.arange(len(far)), (far, near)), (nodes, nodes))
            more = numbered[left % nodes, following[left]] if len(left) else left
            first, link = np.append(first, left - left % nodes), np.append(link, more)
            is_shortest = np.append(is_shortest, np.ones(len(left), bool))

        def hops(kept: np.ndarray | slice) -> Hops:
            own = link[kept]
            start, end = first[kept] + far[own], first[kept] + near[own]
            return _in_levels(start, end, own, 1 / lengths[own], rank[start])

        rank = _ranks(found[0]).ravel()
        return hops(is_shortest), None if is_shortest.all() else hops(slice(None))

    def _balanced(self, hops: Hops, members: np.ndarray, passes: int) -> "Routes":
        """Shifts each node's shares, pass by pass, away from paths over the busiest links."""
        links, size = self.links, len(self.destinations) * self.nodes
        routes = best = dataclasses.replace(self, hops=hops)
        least = np.inf
        work = len(hops.link) + len(links.arcs) + _WORK_OF_A_LEVEL * len(hops.levels)
        for _ in range(min(passes, _HOPS_BALANCED // work) if hops.share.min() < 1 else 0):
            busy = np.array(links.busy(routes._bits_by_link(members)))
            if busy.max() < least:
                best, least = routes, busy.max()
            if not least:
                break
            per_bit = np.array([links.per_bit, *links.on_interfaces])
            toll = (per_bit * np.exp(_SHARPNESS * (busy / busy.max() - 1))).sum(axis=0)[hops.link]
            onward = np.zeros(size)
            for level in reversed(hops.levels):
                toll[level] += onward[hops.end[level]]
                np.add.at(onward, hops.start[level], hops.share[level] * toll[level])
            gain = (onward[hops.start] / np.maximum(toll, 1e-300)) ** (1 / _SHARPNESS)
            hops = hops._replace(share=_shares(hops.start, hops.share * gain))
            routes = dataclasses.replace(self, hops=hops)
        assert best.hops
        return dataclasses.replace(self, hops=_pruned(best.hops, size))

    def _solved(self, members: np.ndarray, known: float) -> list["Routes"]:
        """Finds the best split by a linear program. `known` is the busiest time of another one."""
        from scipy.optimize import linprog

        if not known:
            return []
        links, nodes, (far, near) = self.links, self.nodes, self._ends
        count, copies = len(far), len(self.destinations)
        first = np.repeat(np.arange(copies) * nodes, count)
        link = np.tile(np.arange(count), copies)
        start, end = first + far[link], first + near[link]

        def matrix(rows: np.ndarray, height: int, values: np.ndarray) -> scipy.sparse.csr_array:
            places = rows.astype(np.int32), np.arange(len(rows), dtype=np.int32)
            return scipy.sparse.csr_array((values, places), (height, len(rows)))

        ones, is_source = np.ones(len(link)), np.ones(copies * nodes, bool)
        is_source[np.arange(copies) * nodes + self.destinations] = False
        leaving = matrix(start, len(is_source), ones) - matrix(end, len(is_source), ones)
        conserved = {"A_eq": leaving[is_source], "b_eq": self._passed_on(1.0 * members)[is_source]}
        shared = zip(links.arcs.T, links.on_interfaces, strict=True)
        work = [matrix(np.arange(count), count, links.per_bit)]
        work += [matrix(ends, nodes, per_bit) for ends, per_bit in shared]
        by_link = scipy.sparse.vstack(work) / known
        by_flow, direct = by_link @ matrix(link, count, ones), by_link @ self._bits_by_link(members)

        # First the least time. Then, within that, the shortest paths, which rules out cycles.
        with_time = scipy.sparse.hstack([by_flow, -np.ones((len(direct), 1))])
        padded = scipy.sparse.hstack([conserved["A_eq"], np.zeros((is_source.sum(), 1))])
        time = linprog(np.append(0 * ones, 1), with_time, -direct, padded, conserved["b_eq"])
        if not time.success or time.fun > 1 - 1e-7:
            return []
        lengths = 1e-3 + links.latency / (links.latency.max() or 1)
        flows = linprog(lengths[link], by_flow, time.fun + 1e-9 - direct, **conserved)
        if not flows.success:
            return []
        used = flows.x > 1e-7
        start, end, depth = start[used], end[used], np.zeros(len(is_source), int)
        for _ in range(nodes):
            np.maximum.at(depth, start, depth[end] + 1)
        hops = _in_levels(start, end, link[used], flows.x[used], depth[start])
        return [dataclasses.replace(self, hops=hops)]


def lengths_by_measure(delay: Delay) -> list[np.ndarray]:
    """Gives links' lengths by a message's whole time, and if those differ, by each of its parts."""
    found: dict[bytes, np.ndarray] = {}
    for seconds in (delay.total, *(part for part in delay if part.any())):
        lengths = np.maximum(np.round(seconds / (seconds.max() or 1) * _LONGEST), 1)
        found.setdefault(lengths.tobytes(), lengths)
    return [*found.values()]


def _ranks(distances: np.ndarray) -> np.ndarray:
    """Numbers each row's distinct values, from the least."""
    order, ranks = distances.argsort(axis=1), np.zeros(distances.shape, np.int32)
    ordered = np.take_along_axis(distances, order, axis=1)
    np.put_along_axis(ranks, order[:, 1:], (ordered[:, 1:] > ordered[:, :-1]).cumsum(1), axis=1)
    return ranks


def _shares(start: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray(weights / np.bincount(start, weights)[start])


def _in_levels(
    start: np.ndarray, end: np.ndarray, link: np.ndarray, weights: np.ndarray, depth: np.ndarray
) -> Hops:
    order = np.argsort(-depth, kind="stable")
    bounds = [0, *(np.flatnonzero(np.diff(depth[order])) + 1).tolist(), len(order)]
    levels = [*itertools.starmap(slice, itertools.pairwise(bounds))]
    return Hops(start[order], end[order], link[order], _shares(start, weights)[order], levels)


def _pruned(hops: Hops, places: int) -> Hops:
    largest = np.zeros(places)
    np.maximum.at(largest, hops.start, hops.share)
    kept = hops.share >= _LEAST_SHARE * largest[hops.start]
    if kept.all():
        return hops
    depth = -np.repeat(np.arange(len(hops.levels)), [at.stop - at.start for at in hops.levels])
    return _in_levels(
        hops.start[kept], hops.end[kept], hops.link[kept], hops.share[kept], depth[kept]
    )
