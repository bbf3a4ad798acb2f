"""Every method as a plain loop over nodes in float64, written from its published equations.

It takes the library's random draws, and nothing else of it.
"""

import functools
import heapq

import jax
import numpy as np

from qtdsgd.common import keys
from qtdsgd.common.streams import Purpose, stream
from qtdsgd.problems.batches import draw_batches

_step_keys = jax.jit(keys.step_keys, static_argnums=1)
_derive = jax.jit(keys.derive)
_uniform = jax.jit(keys.uniform, static_argnums=1)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _order(key, samples, replacement):
    return draw_batches(key[None], samples, samples, replacement)[0]


def flatten(params):
    """One vector for each of a stack's rows, with kernels as (outputs, inputs)."""
    tensors = []
    for layer in sorted(params):
        tensors += [params[layer]["bias"], np.swapaxes(params[layer]["kernel"], -1, -2)]
    return np.concatenate([np.reshape(t, (len(t), -1)) for t in tensors], axis=1).astype(float)


class World:
    """A ReLU network with one hidden layer and a softmax loss, on one run's draws."""

    def __init__(self, run, x):
        self.run, self.config, self.n = run, run.config, run.config.nodes
        self.x = [row.copy() for row in x]
        rows = np.array(run.shard_rows())
        self.features, self.labels = run.samples.data.x[rows], run.samples.data.y[rows]
        self.m, self.p = rows.shape[1], x.shape[1]
        self.d, self.h, self.c = self.features.shape[2], int(run.config.hidden), run.samples.outputs
        self.cuts = np.cumsum([self.h, self.h * self.d, self.c])
        self.speeds = run.conditions.speeds.between(0, 2000)
        self.links = functools.cache(run.conditions.links.in_round)
        self.time, self.bits, self.round = 0.0, 0, 0
        self.moments = [[0, 0, 0] for _ in range(self.n)]

    def loss_and_gradient(self, x, features, labels):
        b1, w1, b2, w2 = np.split(x, self.cuts)
        w1, w2 = w1.reshape(self.h, self.d), w2.reshape(self.c, self.h)
        hidden = np.maximum(features @ w1.T + b1, 0)
        odds = np.exp(hidden @ w2.T + b2)
        chances = odds / odds.sum(axis=1, keepdims=True)
        loss = -np.log(chances[np.arange(len(labels)), labels]).mean()
        top = (chances - np.eye(self.c)[labels]) / len(labels)
        low = top @ w2 * (hidden > 0)
        l2 = self.config.l2
        parts = [low.sum(0), low.T @ features + l2 * w1, top.sum(0), top.T @ hidden + l2 * w2]
        loss += l2 / 2 * ((w1**2).sum() + (w2**2).sum())
        return loss, np.concatenate([part.ravel() for part in parts])

    def key(self, purpose, round, *path):
        key = _step_keys(self.config.seed, purpose, np.array([round]))[0]
        for index in path:
            key = _derive(key, index)
        return key

    def matrix(self, planned=False):
        links = self.links(self.round)
        network = links.planned if planned else links.live
        w = np.eye(self.n)
        for ends, weight in zip(network.edges, network.weights, strict=True):
            for sender, receiver in [ends] if network.directed else [ends, ends[::-1]]:
                w[receiver, sender] = weight
                w[sender, sender] -= weight
        return w

    def arcs(self, planned=False):
        links = self.links(self.round)
        network = links.planned if planned else links.live
        forward = [tuple(ends) for ends in network.edges.tolist()]
        return forward + [ends[::-1] for ends in forward if not network.directed]

    def neighbours(self, i, planned=False):
        return [j for j, weight in enumerate(self.matrix(planned)[i]) if j != i and weight > 0]

    def gradient(self, i, x, cycle=None, sub_step=0):
        config, cycle = self.config, self.round if cycle is None else cycle
        size = config.batch_size
        if config.batching == "deadline":
            size = min(int(self.speeds[cycle, i] * config.batch_size / 50), self.m)
        g = np.zeros(self.p)
        if size and self.links(self.round).present[i]:
            key = self.key(Purpose.BATCHES, cycle, sub_step, i)
            batch = np.asarray(_order(key, self.m, config.replacement))[:size]
            g = self.loss_and_gradient(x, self.features[i, batch], self.labels[i, batch])[1]
        if config.optimizer == "sgd" or not self.links(self.round).present[i]:
            return g
        first, second, count = self.moments[i]
        if config.optimizer in ("momentum", "nesterov"):
            first = self.moments[i][0] = 0.9 * first + g
            return first if config.optimizer == "momentum" else g + 0.9 * first
        first, second, count = 0.9 * first + 0.1 * g, 0.999 * second + 0.001 * g**2, count + 1
        self.moments[i] = first, second, count
        return first / (1 - 0.9**count) / (np.sqrt(second / (1 - 0.999**count)) + 1e-8)

    @property
    def alpha(self):
        share = self.round / self.config.steps
        factors = {"constant": 1, "linear": 1 - share, "cosine": (1 + np.cos(np.pi * share)) / 2}
        return self.config.alpha * factors[self.config.schedule]

    def quantized(self, i, x, message=0, contractive=False):
        parts = []
        for number, tensor in enumerate(np.split(x, self.cuts)):
            # Node None is the server, whose download is the rule's fourth call.
            path = (2**31 - 4, 1, number) if i is None else (message, number, i)
            key = self.key(Purpose.COMPRESSION, self.round, *path)
            spacing = np.ptp(tensor) / (2**self.config.bits - 1)
            position = (tensor - tensor.min()) / (spacing or 1)
            share = position % 1
            up = np.asarray(_uniform(key, tensor.shape)) < share
            value = tensor.min() + spacing * (np.floor(position) + up)
            if contractive and tensor.any():
                value /= 1 + spacing**2 * (share * (1 - share)).sum() / (tensor**2).sum()
            parts.append(value)
        return np.concatenate(parts)

    def charge(self, messages, quantized=False, reliable=False, senders=True):
        config = self.config
        bits = messages * (config.bits * self.p + 4 * 64 if quantized else 16 * self.p)
        self.bits += bits * np.sum(
            senders * np.array([len(self.neighbours(i, reliable)) for i in range(self.n)])
        )
        self.time += self.computing() + config.comm_time * bits / (16 * self.p)

    def computing(self, nodes=None):
        config = self.config
        if config.batching == "deadline":
            return config.local_steps * config.batch_size / 50
        nodes = self.links(self.round).present if nodes is None else nodes
        return config.local_steps * max(
            config.batch_size / self.speeds[self.round][nodes], default=0
        )

    def up_to_date(self):
        """Who took part in the last round that anybody did."""
        earlier = [
            self.links(at).present for at in range(self.round) if self.links(at).present.any()
        ]
        return earlier[-1] if earlier else np.ones(self.n, bool)

    def mix(self, rows):
        w = self.matrix()
        return [sum(w[i, j] * rows[j] for j in range(self.n)) for i in range(self.n)]

    def unless_absent(self, new, old):
        present = self.links(self.round).present
        return [new[i] if present[i] else old[i] for i in range(self.n)]

    def rounds(self):
        while True:
            yield range(self.n)
            self.round += 1

    def local_steps(self, step):
        for sub_step in range(self.config.local_steps - 1):
            self.x = [x - step * self.gradient(i, x, None, sub_step) for i, x in enumerate(self.x)]
        return self.config.local_steps - 1


def quantimed(world):
    epsilon = world.config.epsilon
    for nodes in world.rounds():
        last = world.local_steps(world.alpha * epsilon)
        w, x = world.matrix(), world.x
        q = [world.quantized(i, x[i]) for i in nodes]
        world.x = [
            (1 - epsilon + epsilon * w[i, i]) * x[i]
            + epsilon * sum(w[i, j] * q[j] for j in nodes if j != i)
            - world.alpha * epsilon * world.gradient(i, x[i], None, last)
            for i in nodes
        ]
        world.charge(1, quantized=True)
        yield


def dsgd(world):
    for nodes in world.rounds():
        last = world.local_steps(world.alpha)
        mixed = world.mix(world.x)
        world.x = [
            mixed[i] - world.alpha * world.gradient(i, world.x[i], None, last) for i in nodes
        ]
        world.charge(1)
        yield


def choco(world):
    h = list(world.x)
    for nodes in world.rounds():
        last = world.local_steps(world.alpha)
        x = [world.x[i] - world.alpha * world.gradient(i, world.x[i], None, last) for i in nodes]
        h = [h[i] + world.quantized(i, x[i] - h[i], contractive=True) for i in nodes]
        mixed = world.mix(h)
        world.x = [x[i] + world.config.gamma * (mixed[i] - h[i]) for i in nodes]
        world.charge(1, quantized=True, reliable=True)
        yield


def gradient_tracking(world):
    y = last = [0 * x for x in world.x]
    for nodes in world.rounds():
        for sub_step in range(world.config.local_steps):
            mix = world.mix if sub_step == world.config.local_steps - 1 else list
            g = [world.gradient(i, world.x[i], None, sub_step) for i in nodes]
            y = world.unless_absent(np.array(mix(y)) + g - last, y)
            world.x = world.unless_absent(mix(world.x) - world.alpha * np.array(y), world.x)
            last = world.unless_absent(g, last)
        world.charge(2)
        yield


def exact_diffusion(world):
    psi = world.x
    for nodes in world.rounds():
        new = [world.x[i] - world.alpha * world.gradient(i, world.x[i]) for i in nodes]
        phi = [new[i] + world.x[i] - psi[i] for i in nodes]
        mixed = world.mix(phi) if world.config.full_mixing else (np.array(phi) + world.mix(phi)) / 2
        world.x = world.unless_absent(mixed, world.x)
        psi = world.unless_absent(new, psi)
        world.charge(1)
        yield


def motef(world):
    gamma, last = world.config.gamma, world.config.local_steps - 1
    h = np.array(world.x)
    u = m = v = 0 * h
    for nodes in world.rounds():
        for sub_step in range(last + 1):
            lam = world.config.tracking_momentum if world.round or sub_step else 1
            pace = gamma * (sub_step == last)
            g = np.array([world.gradient(i, world.x[i], None, sub_step) for i in nodes])
            new_m = (1 - lam) * np.array(m) + lam * g
            new_v = v + pace * (world.mix(u) - u) + new_m - m
            x = world.x + pace * (world.mix(h) - h) - world.alpha * new_v
            if sub_step == last:
                sent_u = [world.quantized(i, new_v[i] - u[i], 0, contractive=True) for i in nodes]
                sent_h = [world.quantized(i, x[i] - h[i], 1, contractive=True) for i in nodes]
                u, h = (
                    np.array(world.unless_absent(a + b, a)) for a, b in ((u, sent_u), (h, sent_h))
                )
            m, v = world.unless_absent(new_m, m), world.unless_absent(new_v, v)
            world.x = world.unless_absent(x, world.x)
        world.charge(2, quantized=True, reliable=True, senders=world.links(world.round).present)
        yield


def _gradients(world, x, sub_step):
    return np.array([world.gradient(i, x[i], None, sub_step) for i in range(world.n)])


def _after_local_steps(world, drift=0):
    """Φ, when each step goes along the gradient and a node's own fixed `drift`."""
    phi = np.array(world.x)
    for sub_step in range(world.config.local_steps):
        phi = phi - world.alpha * _gradients(world, phi, sub_step) - drift
    return np.array(world.unless_absent(phi, world.x))


def extra(world):
    """In the paper's form with two past rounds. An absent node takes up where it left off."""
    x = np.array(world.x)
    past, last_g = 0 * x, 0 * x
    for _ in world.rounds():
        x, g = np.array(world.x), _gradients(world, world.x, 0)
        new = x + world.mix(x) - past - world.alpha * (g - last_g)
        started = np.array([row.any() for row in past])[:, None]
        world.x = world.unless_absent(np.where(started, new, new - x), x)
        past = np.array(world.unless_absent((x + world.mix(x)) / 2, past))
        last_g = np.array(world.unless_absent(g, last_g))
        world.charge(1)
        yield


def qg_momentum(world):
    m, beta, steps = 0 * np.array(world.x), world.config.global_momentum, world.config.local_steps
    for _ in world.rounds():
        x = np.array(world.mix(_after_local_steps(world, world.alpha * beta * m)))
        new_m = beta * m + (1 - beta) * (world.x - x) / (steps * world.alpha)
        world.x, m = x, np.array(world.unless_absent(new_m, m))
        world.charge(1)
        yield


def deep_squeeze(world):
    e = 0 * np.array(world.x)
    for nodes in world.rounds():
        phi = _after_local_steps(world)
        sent = np.array([world.quantized(i, phi[i] + e[i], contractive=True) for i in nodes])
        e = np.array(world.unless_absent(phi + e - sent, e))
        world.x = phi + world.config.gamma * (world.mix(sent) - sent)
        world.charge(1, quantized=True)
        yield


def k_gt(world):
    c = 0 * np.array(world.x)
    for _ in world.rounds():
        phi = _after_local_steps(world, world.alpha * c)
        d = (world.x - phi) / (world.config.local_steps * world.alpha)
        world.x, c = world.mix(phi), c + world.mix(d) - d
        world.charge(2)
        yield


def led(world):
    y = 0 * np.array(world.x)
    for _ in world.rounds():
        phi = _after_local_steps(world, y / world.config.local_steps)
        world.x = (phi + world.mix(phi)) / 2
        y = y + phi - world.x
        world.charge(1)
        yield


def _all_reduce(world, share, numbers_to_catch_up, gathers=False):
    """Charges a round on a switch, whose interfaces take T_c for a model. Gives who took part."""
    present = world.links(world.round).present
    before = world.up_to_date()
    count, returning = present.sum(), (present & ~before).sum()
    if not count:  # It lasts as long as a round of all nodes.
        each = (world.n - 1) * share * (1 if gathers else 2 / world.n)
        world.time += world.computing(~present) + world.config.comm_time * each / (16 * world.p)
        return []
    catching_up = 16 * numbers_to_catch_up * returning if count > 1 else 0
    each = (count - 1) * share * (1 if gathers else 2 / count)
    world.bits += round(count * each) + catching_up
    world.time += world.computing() + world.config.comm_time * (each + catching_up) / (16 * world.p)
    return np.flatnonzero(present)


def _rounded_in_shares(world, mean):
    """Each node rounds one n-th of the mean, on a grid of its own."""
    length = -(-world.p // world.n)
    shares = np.append(mean, [mean[-1]] * (-world.p % world.n)).reshape(world.n, length)
    rounded = []
    for i, share in enumerate(shares):
        key = world.key(Purpose.COMPRESSION, world.round, 2**31 - 3, 1, i)
        spacing = np.ptp(share) / (2**world.config.bits - 1)
        position = (share - share.min()) / (spacing or 1)
        up = np.asarray(_uniform(key, share.shape)) < position % 1
        rounded.append(share.min() + spacing * (np.floor(position) + up))
    return np.concatenate(rounded)[: world.p], world.n * (world.config.bits * length + 64)


def diloco(world):
    config, m, late = world.config, 0, 0
    for nodes in world.rounds():
        changes, bits = world.x - _after_local_steps(world), 16 * world.p
        if not (present := world.links(world.round).present).any():
            _all_reduce(world, bits, 0)
            yield
            continue
        if config.compressor == "scaled":
            changes = np.array([world.quantized(i, changes[i]) for i in nodes])
            delta, bits = _rounded_in_shares(world, changes[present].mean(axis=0))
        else:
            delta = changes[present].mean(axis=0)
        before = world.time
        _all_reduce(world, bits, 2 * world.p)
        if config.overlap:
            delta, late = late, delta
            world.time = max(world.time - world.computing(), before + world.computing())
        m = 0.9 * m + delta
        world.x = np.array(world.x) - config.outer_rate * (delta + 0.9 * m)
        yield


def push_sum(world):
    u, w = np.array(world.x), np.ones((world.n, 1))
    for nodes in world.rounds():
        for sub_step in range(world.config.local_steps):
            u = u - world.alpha * _gradients(world, u / w, sub_step)
        share = [1 / (1 + sum(sender == i for sender, _ in world.arcs(True))) for i in nodes]
        p = np.eye(world.n)
        for sender, receiver in world.arcs():
            p[receiver, sender] = share[sender]
            p[sender, sender] -= share[sender]
        u, w = p @ u, p @ w
        world.x = u / w
        world.bits += 16 * (world.p + 1) * len(world.arcs())
        world.time += world.computing() + world.config.comm_time * (world.p + 1) / world.p
        yield


def relay_sgd(world):
    start, tree = world.x[0], world.arcs(planned=True)
    assert len(tree) == 2 * (world.n - 1)
    m, c = dict.fromkeys(tree, 0), dict.fromkeys(tree, 0)

    def arriving(values, i, apart=None):
        return sum(values[k, j] for k, j in tree if j == i and k != apart)

    for nodes in world.rounds():
        y = _after_local_steps(world)
        m = m | {(i, j): y[i] + arriving(m, i, j) for i, j in world.arcs()}
        c = c | {(i, j): 1 + arriving(c, i, j) for i, j in world.arcs()}
        sums = [y[i] + arriving(m, i) + (world.n - 1 - arriving(c, i)) * start for i in nodes]
        world.x = world.unless_absent(np.array(sums) / world.n, world.x)
        world.bits += 16 * (world.p + 1) * len(world.arcs())
        world.time += world.computing() + world.config.comm_time * (world.p + 1) / world.p
        yield


def federated(world, controls=False, server_step=lambda update: update):
    """The server has one model, and only the nodes that take part do anything."""
    config, x, c, own_c = world.config, world.x[0], 0, np.zeros((world.n, world.p))
    lossy = config.compressor == "scaled"
    for _ in world.rounds():
        sampled, changes, c_changes = np.flatnonzero(world.links(world.round).present), [], []
        for i in sampled:
            phi = x
            for sub_step in range(config.local_steps):
                phi = phi - world.alpha * (world.gradient(i, phi, None, sub_step) - own_c[i] + c)
            changes.append(world.quantized(i, phi - x) if lossy else phi - x)
            change = controls * ((x - phi) / (config.local_steps * world.alpha) - c)
            c_changes.append(world.quantized(i, change, 1, contractive=True) if lossy else change)
            own_c[i] += c_changes[-1]
        up = config.bits * world.p + 4 * 64 if lossy else 16 * world.p
        down = np.full(world.n, 16 * world.p)
        if len(sampled):
            update = np.mean(changes, axis=0)
            if config.compress_download:
                update = world.quantized(None, update)
                down[world.up_to_date()] = up
            x, c = x + server_step(update), c + np.sum(c_changes, axis=0) / world.n
        world.x = [x] * world.n
        # The server is at node 0 of a switch. A round that nobody joins takes a full one's time.
        timed = sampled if len(sampled) else np.arange(world.n)
        bits = (1 + controls) * (up + down[timed[timed > 0]]).sum()
        world.bits += bits if len(sampled) else 0
        world.time += world.computing(timed) + config.comm_time * bits / (16 * world.p)
        yield


def scaffold(world):
    return federated(world, controls=True)


def all_reduce(world):
    late = 0
    for _ in world.rounds():
        before, phi = world.time, _after_local_steps(world)
        present = _all_reduce(world, 16 * world.p, world.p)
        change = (phi - world.x)[present].mean(axis=0) if len(present) else 0
        if world.config.overlap:
            change, late = late, change
            world.time = max(world.time - world.computing(), before + world.computing())
        world.x = np.array(world.x) + change
        yield


def local_only(world):
    clocks = np.zeros(world.n)
    for nodes in world.rounds():
        world.x = [world.x[i] - world.alpha * world.gradient(i, world.x[i]) for i in nodes]
        speeds = 50 if world.config.batching == "deadline" else world.speeds[world.round]
        clocks += world.config.batch_size / speeds * world.links(world.round).present
        world.time = clocks.max()
        yield


def asynchronous(world):
    """An event simulator: a heap of finished cycles and of arriving models."""
    config, arrival, finish = world.config, 0, 1
    background = config.async_timing == "background"
    blocked = 0 if background else config.comm_time

    def cycle_end(now, i, cycle):
        return now + (config.batch_size / world.speeds[cycle, i] + blocked), finish, i, cycle, None

    heap = sorted(cycle_end(0, i, 0) for i in range(world.n))
    public, busy_until = list(world.x), np.zeros(world.n)
    for nodes in world.rounds():
        for _ in nodes:
            now, kind, i, cycle, model = heapq.heappop(heap)
            while kind == arrival:
                public[i] = model
                now, kind, i, cycle, model = heapq.heappop(heap)
            x, w, near = world.x, world.matrix(), world.neighbours(i)
            step = world.alpha * world.gradient(i, x[i], cycle)
            x[i] = w[i, i] * x[i] + sum(w[i, j] * public[j] for j in near) - step
            if busy_until[i] <= now + 1e-9:
                busy_until[i] = now + background * config.comm_time
                world.bits += 16 * world.p * len(near)
                heapq.heappush(heap, (busy_until[i], arrival, i, cycle, x[i]))
            heapq.heappush(heap, cycle_end(now, i, cycle + 1))
            world.time = now
        yield


def ad_psgd(world):
    """A swap holds its link for T_c, after the gradient or beside it."""
    config, rng = world.config, stream(world.config.seed, Purpose.PARTNERS)
    started, partner, free_from, heap = list(world.x), {}, {}, []

    def swap_ends(now, i):
        near = world.neighbours(i)
        partner[i] = near[int(rng.random() * len(near))] if near else i
        link = frozenset({i, partner[i]})
        free_from[link] = max(now, free_from.get(link, 0)) + config.comm_time
        return free_from[link]

    def start(now, i, cycle):
        computed = now + config.batch_size / world.speeds[cycle, i]
        if config.async_timing == "blocking":
            heapq.heappush(heap, (computed, i, "computed", cycle))
        else:
            heapq.heappush(heap, (max(computed, swap_ends(now, i)), i, "swapped", cycle))

    for i in range(world.n):
        start(0, i, 0)
    for nodes in world.rounds():
        for _ in nodes:
            now, i, stage, cycle = heapq.heappop(heap)
            while stage == "computed":
                now, i, stage, cycle = heapq.heappushpop(
                    heap, (swap_ends(now, i), i, "swapped", cycle)
                )
            x, j = world.x, partner[i]
            step = world.alpha * world.gradient(i, started[i], cycle)
            if j != i and world.links(world.round).present[[i, j]].all():
                x[i] = x[j] = (x[i] + x[j]) / 2
                world.bits += 2 * 16 * world.p
            x[i] = started[i] = x[i] - step
            start(now, i, cycle + 1)
            world.time = now
        yield
