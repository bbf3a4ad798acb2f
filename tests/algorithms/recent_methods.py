"""The loops of `reference`, for the methods that see time or single messages."""

import heapq

import jax
import numpy as np

from tests.algorithms.reference import _after_local_steps, _all_reduce, _gradients, federated


def streaming_diloco(world):
    """On a switch. Every node has a clock, and an all-reduce begins when the last one is there."""
    config, count, steps = world.config, world.config.fragments, world.config.local_steps
    # The middle of each number's row, in the model's own order. A kernel's rows are its inputs.
    middles = []
    for inputs, outputs in ((world.d, world.h), (world.h, world.c)):
        first = len(middles)
        middles += [*first + np.arange(outputs) + 0.5]
        middles += [*np.tile(first + outputs * (1.5 + np.arange(inputs)), outputs)]
    fragment = np.array(middles) * count // world.p
    z, m, x = world.x[0].copy(), np.zeros(world.p), np.array(world.x)
    clocks, free, under_way = np.zeros(world.n), 0, {}
    for _ in world.rounds():
        for step in range(steps):
            x -= world.alpha * _gradients(world, x, step)
            speeds = 50 if config.batching == "deadline" else world.speeds[world.round]
            clocks, done = clocks + config.batch_size / speeds, world.round * steps + step
            for f in range(count):
                own = fragment == f
                if step + 1 == np.ceil((f + 1) * steps / count):
                    seconds = config.comm_time * 2 * (1 - 1 / world.n) * own.mean()
                    free = max(free, clocks.max()) + seconds
                    under_way[done + config.delay_steps, f] = (z - x)[:, own].mean(axis=0)
                    world.bits += 2 * (world.n - 1) * 16 * own.sum()
                if (delta := under_way.pop((done, f), None)) is not None:
                    clocks = np.maximum(clocks, free)
                    m[own] = 0.9 * m[own] + delta
                    z[own] -= config.outer_rate * (delta + 0.9 * m[own])
                    x[:, own] = config.local_share * x[:, own] + (1 - config.local_share) * z[own]
        world.x, world.time = x, clocks.max()
        yield


def two_bits_of_the_largest(tensor, kept):
    order, sent = np.argsort(-abs(tensor))[:kept], 0 * tensor
    sizes = abs(tensor[order])
    for group in (sizes > sizes.mean(), sizes <= sizes.mean()):
        sent[order[group]] = (
            np.sign(tensor[order[group]]) * sizes[group].sum() / max(group.sum(), 1)
        )
    return sent


def sparseloco(world):
    """Each tensor is smaller than a tile."""
    e, sizes = 0 * np.array(world.x), np.diff([0, *world.cuts, world.p])
    kept = np.ceil(sizes * world.config.kept_of_a_tile / 4096).astype(int)
    for _ in world.rounds():
        new = 0.95 * e + world.x - _after_local_steps(world)
        s = np.array(
            [np.hstack([*map(two_bits_of_the_largest, np.split(a, world.cuts), kept)]) for a in new]
        )
        e = np.array(world.unless_absent(new - s, e))
        s = s[_all_reduce(world, 14 * kept.sum() + 4 * 64, world.p, gathers=True)]
        world.x = np.array(world.x) - s.sum(axis=0) / np.maximum((s != 0).sum(axis=0), 1)
        yield


def noloco(world):
    d = 0 * np.array(world.x)
    for nodes in world.rounds():
        phi, partners = _after_local_steps(world), dict(world.arcs())
        assert len(partners) == len(world.arcs())
        means = np.array([(phi[i] + phi[partners.get(i, i)]) / 2 for i in nodes])
        d = np.array(world.unless_absent(0.5 * d + 0.7 * (means - world.x), d))
        world.x = world.unless_absent(world.x + d, world.x)
        world.charge(1)
        yield


def powersgd(world):
    """Only the first kernel is larger than its factors."""
    kernel, rank = slice(*world.cuts[:2]), world.config.rank
    q, e = (
        np.array(jax.random.normal(jax.random.key(1), (world.h, rank)), float),
        0 * np.array(world.x),
    )
    numbers = world.p - world.d * world.h + rank * (world.d + world.h)
    for _ in world.rounds():
        m = e + (world.x - _after_local_steps(world)) / world.alpha
        if len(present := _all_reduce(world, 16 * numbers, world.p + q.size)):
            matrices = m[present, kernel].reshape(-1, world.h, world.d).swapaxes(1, 2)
            p = sum(matrices @ q)
            for k in range(rank):
                p[:, k] -= p[:, :k] @ (p[:, :k].T @ p[:, k])
                p[:, k] /= np.linalg.norm(p[:, k])
            q, update = np.mean(matrices.swapaxes(1, 2) @ p, axis=0), m[present].mean(axis=0)
            update[kernel] = (p @ q.T).T.ravel()
            e[present, kernel] = m[present, kernel] - update[kernel]
            world.x = np.array(world.x) - world.alpha * update
        yield


def fedadam(world):
    m, v = np.zeros((2, world.p))

    def server_step(d):
        m[:], v[:] = 0.9 * m + 0.1 * d, 0.99 * v + 0.01 * d**2
        return 0.01 * m / (np.sqrt(v) + 1e-3)

    return federated(world, server_step=server_step)


def _asynchronous_server(world, buffer, limit, change):
    """On a switch, with the server at node 0, which takes one message at a time each way."""
    config, z, gathered, arrived = world.config, world.x[0], 0, 0
    fetched, cycles, heap, free = dict.fromkeys(range(world.n), (z, 0)), [0] * world.n, [], [0, 0]
    downloaded, worked, uploaded = range(3)

    def sent(now, i, way):
        done = max(now, free[way]) + config.comm_time
        if i:
            free[way], world.bits = done, world.bits + 16 * world.p
        return done

    def work(now, i):
        seconds = config.local_steps * config.batch_size / world.speeds[cycles[i], i]
        heapq.heappush(heap, (now + seconds, worked, i))

    def fetch(now, i):
        fetched[i], cycles[i] = (z, arrived // buffer), cycles[i] + 1
        heap[:] = sorted(
            [*(each for each in heap if each[2] != i), (sent(now, i, 1), downloaded, i)]
        )

    def staleness(i):
        return arrived // buffer - fetched[i][1]

    for i in range(world.n):
        work(0, i)
    for nodes in world.rounds():
        while arrived < (world.round + 1) * world.n:
            world.time, stage, i = heapq.heappop(heap)
            if stage == downloaded:
                (fetch if staleness(i) >= limit else work)(world.time, i)
            elif stage == worked:
                heapq.heappush(heap, (sent(world.time, i, 0), uploaded, i))
            else:
                phi = fetched[i][0]
                for step in range(config.local_steps):
                    phi = phi - world.alpha * world.gradient(i, phi, cycles[i], step)
                gathered, arrived = (
                    gathered + change(fetched[i][0] - phi, staleness(i)),
                    arrived + 1,
                )
                if arrived % buffer == 0:
                    z, gathered = z - gathered / buffer, 0
                fetch(world.time, i)
                busy = sorted(j for _, stage, j in heap if stage != downloaded)
                for j in (j for j in busy if staleness(j) >= limit):
                    fetch(world.time, j)
        world.x = [z for _ in nodes]
        yield


def fedbuff(world):
    return _asynchronous_server(
        world, world.config.buffer_size, np.inf, lambda delta, s: delta / np.sqrt(1 + s)
    )


def ringmaster(world):
    return _asynchronous_server(world, 1, world.config.max_staleness or 12, lambda delta, s: delta)


def clipped_gossip(world):
    m, radius = 0 * np.array(world.x), world.config.clip_radius or np.inf
    for nodes in world.rounds():
        x = np.array(world.x)
        for step in range(world.config.local_steps):
            m = np.array(world.unless_absent(0.9 * m + 0.1 * _gradients(world, x, step), m))
            x = np.array(world.unless_absent(x - world.alpha * m, x))
        w, apart = world.matrix(), np.linalg.norm(x[:, None] - x, axis=2) + np.eye(world.n)
        world.x = [x[i] + (w[i] * np.minimum(1, radius / apart[i])) @ (x - x[i]) for i in nodes]
        world.charge(1)
        yield
