"""An asynchronous rule on one process, which never waits for another node's gradient."""

import collections
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.clock.event_order import skips_messages
from qtdsgd.common import keys
from qtdsgd.common.streams import Purpose, stream
from qtdsgd.problems.shards import Shards
from qtdsgd.processes.links import Links, Mixing
from qtdsgd.processes.node import Node
from qtdsgd.processes.post import NONE_LEFT, Post, Tag
from qtdsgd.processes.stages import Stages, Value, variables
from qtdsgd.processes.wire import Wire, pause_until
from qtdsgd.runs.run import Run
from qtdsgd.step import messages
from qtdsgd.step.computation import Private
from qtdsgd.step.evaluation import Variables
from qtdsgd.tracing import cycles, jaxprs
from qtdsgd.tracing.calls import Call, call_of, calls_in
from qtdsgd.tracing.jaxprs import Equation, Program

# A message begins with its sender's cycles so far, its round, and its place among all events.
_HEADER = np.dtype((np.int32, 3))
_REHEARSED_ROUNDS = 3


class State(NamedTuple):
    leaves: list[Any]
    private: Private
    # For each neighbour, its leaves as far as its messages tell them, and how many cycles old.
    neighbours: list[list[Any]]
    versions: np.ndarray
    cycles: Any
    # That of its last ticket, which sets the step size.
    round: Any


def _late_part(program: Program, shared: Sequence[Any]) -> list[list[Equation]]:
    """Puts off what needs the neighbours, so that it gets their newest models."""
    late, has_late_calls = {*shared}, False
    parts: list[list[Equation]] = [[], []]
    for equation in program.jaxpr.eqns:
        calls = [call] if (call := call_of(equation)) else calls_in(*jaxprs.bodies(equation))
        # The other calls keep their order, since they are numbered.
        is_late = any(each.kind != "gradient" or has_late_calls for each in calls)
        if is_late := is_late or not late.isdisjoint(variables(equation.invars)):
            late |= {*equation.outvars}
            has_late_calls |= any(each.kind == "gradient" for each in calls)
        parts[is_late].append(equation)
    return parts


class _Neighbour:
    """Answers a neighbour's cycle from its message, which gives the leaves that this node reads."""

    def __init__(self, node: "EventNode") -> None:
        self._node, self.data = node, np.zeros(0, np.uint8)

    def waits(self, call: Call) -> bool:
        return call.kind == "send"

    def reads(self, call: Call) -> Sequence[int]:
        return ()

    def delivers(self, call: Call) -> bool:
        return call.kind == "send" and not call.codecs

    def answer(self, call: Call, operands: list[Value], _: Any) -> list[Value]:
        if call.kind != "send":
            return [Value(jnp.zeros_like(each.own)) for each in operands[: call.tensors]]
        if call.codecs:
            packer = self._node.packer_for(call, operands)
            return [*map(Value, packer.unpack(self._taken(packer.bytes)))]
        forms = [jax.typeof(each.own) for each in operands]
        return [
            Value(self._taken(a.size * a.dtype.itemsize).view(a.dtype).reshape(a.shape))
            for a in forms
        ]

    def _taken(self, count: int) -> np.ndarray:
        taken, self.data = self.data[:count], self.data[count:]
        return taken


class EventNode(Node):
    state: State

    def __init__(self, run: Run, shards: Shards, wire: Wire) -> None:
        super().__init__(run, shards, wire)
        self.rule, self._masses = run.rule, run.conditions.node_weights.masses
        graph, self._shared = run.conditions.links.network, cycles.shared(run.rule)
        degree, mass = int(graph.in_degrees[wire.rank]), self._masses[wire.rank]
        self._links = Links.in_graph(graph, wire.rank, degree, mass, pushes=False)
        swapped = [self.rule.step.jaxpr.invars[at] for at in self._shared if self.rule.is_pairwise]
        self._own = Stages(
            self.rule.step, self, self.trial, parts=_late_part(self.rule.step, swapped)
        )
        self._neighbour = _Neighbour(self)
        self._theirs = Stages(self.rule.step, self._neighbour, self.trial)
        self._inbox: collections.deque[tuple[int, np.ndarray]] = collections.deque()
        start = jax.tree.map(lambda a: a[0], jax.jit(self.loop.start)(self.hyper))
        leaves = start.own | {at: ring[0] for at, ring in start.shared.items()}
        first = [leaves[at] for at in range(len(leaves))]
        heard = [] if self.rule.is_pairwise else [first] * degree
        self.state = State(first, start.private, heard, np.zeros(degree, int), 0, 0)

    def variables(self) -> Variables:
        params = self.loop.as_params([self.state.leaves[at] for at in self.rule.models])
        found: Variables = jax.tree.map(
            lambda a: a[None], Variables(params, self.state.private.model_state)
        )
        return found

    def rehearse(self) -> None:
        """Lets each node take turns by itself, since a fast one could take all of a round's."""
        size = self.wire.size
        for node in [*range(size)] * _REHEARSED_ROUNDS:
            self._take_events(range(1), 0, takes_part=node == self.wire.rank)

    def advance(self, start: int, stop: int, not_before: float = 0) -> dict[str, np.ndarray]:
        return self._take_events(range(start * self.wire.size, stop * self.wire.size), not_before)

    def _take_events(
        self, tickets: range, not_before: float, *, takes_part: bool = True
    ) -> dict[str, np.ndarray]:
        self._post = post = Post(self.wire, tickets, self._on_arrival)
        # Past that of every event which this node has seen.
        self._order, self._partner = tickets.start, -1
        events, versions = [], []
        if takes_part and not self.rule.is_pairwise:
            post.ask_for_a_ticket()
        pause_until(not_before)
        self.idle_since = time.perf_counter()
        while takes_part and (event := self._cycle()):
            self.idle_since = time.perf_counter()
            events.append(event)
            versions.append(self.state.versions.copy())
        post.close()
        self._read_inbox()
        table = np.array(events, np.int64).reshape(-1, 6)
        return {
            "events": table,
            "versions": np.array(versions, np.int64).reshape(len(table), len(self.state.versions)),
        }

    def _cycle(self) -> tuple[int, ...] | None:
        """Takes a cycle, unless the tickets have run out. Gives its row of the log."""
        rank, post = self.wire.rank, self._post
        cycle, round = int(self.state.cycles), int(self.state.round)
        self._private, self._place = self.state.private, (cycle, round)
        self._batches = self._batch = 0
        self._parts: list[np.ndarray] = []
        self._messages = 0
        known = self._own.begin([*map(Value, self.state.leaves), *self.inputs(round, cycle, rank)])
        self._own.run_part(0, known, None)
        if self.rule.is_pairwise:
            rng = stream(self.hyper.seed, Purpose.PARTNERS, cycle * self.wire.size + rank)
            partner = int(rng.choice(self._links.senders))
            post.ask_for_a_ticket(partner)
        if (ticket := post.ticket()) == NONE_LEFT:
            return None
        if self.rule.is_pairwise:
            self._order, partners_leaves = ticket, self._swap(partner)
            invars = self.rule.step.jaxpr.invars
            known |= {invars[at]: Value(self.state.leaves[at]) for at in self._shared}
            context = self._pair(partner), [partners_leaves]
        else:
            post.ask_for_a_ticket()
            self._read_inbox()
            context = (
                self._links.mixing,
                [{at: own[at] for at in self._shared} for own in self.state.neighbours],
            )
        self._own.run_part(1, known, (*context, {at: self.state.leaves[at] for at in self._shared}))
        self.state = self.state._replace(
            leaves=[each.own for each in self._own.results(known)],
            private=self._private,
            cycles=cycle + 1,
            round=ticket // self.wire.size,
        )
        self._order += 1
        if self.rule.is_pairwise:
            post.send(0, Tag.RELEASE, [partner])
            return self._order, rank, cycle, round, partner, 2
        order = self._order
        header = np.array([cycle + 1, round, order], np.int32)
        return order, rank, cycle, round, -1, self._publish(header)

    def _publish(self, header: np.ndarray) -> int:
        """Sends the cycle's message, and counts its receivers."""
        post, skips = self._post, skips_messages(self.run.conditions)
        data = _joined([header, *self._parts])
        receivers = [at for at in self._links.receivers if not (skips and post.under_way[at])]
        for receiver in sorted(receivers, key=lambda at: (at - self.wire.rank) % self.wire.size):
            post.send(receiver, Tag.MODEL, data)
        if not self.run.config.sends_in_background:
            post.wait_for_delivery()
        return len(receivers)

    def _read_inbox(self) -> None:
        neighbours, versions = [*self.state.neighbours], self.state.versions.copy()
        arrived = [self._inbox.popleft() for _ in range(len(self._inbox))]
        # Unless messages add up, only each neighbour's newest matters.
        for sender, data in arrived if self.run.conditions.rule.resends else dict(arrived).items():
            version, round, order = data[: _HEADER.itemsize].view(np.int32).tolist()
            slot, self._neighbour.data = self._links.senders.index(sender), data[_HEADER.itemsize :]
            inputs = [*map(Value, neighbours[slot]), *self.inputs(round, version - 1, sender)]
            neighbours[slot] = [each.own for each in self._theirs.run(inputs, None)]
            versions[slot], self._order = version, max(self._order, order)
        self.state = self.state._replace(neighbours=neighbours, versions=versions)

    def _pair(self, partner: int) -> Mixing:
        share = self._masses[partner] / (self._masses[partner] + self._masses[self.wire.rank])
        return Mixing(np.array([share], np.float32), np.float32(0))

    def _swap(self, partner: int) -> dict[int, np.ndarray]:
        """Trades models with a partner. Its thread averages on its side."""
        post, self._partner = self._post, partner
        post.send(partner, Tag.SWAP)
        post.send(partner, Tag.MODEL, _joined([self.state.leaves[at] for at in self._shared]))
        post.wait_until(lambda: self._inbox and not post.under_way[partner])
        self._partner = -1
        return self._apart(self._inbox.popleft()[1])

    def _apart(self, data: np.ndarray) -> dict[int, np.ndarray]:
        own = [self.state.leaves[at] for at in self._shared]
        parts = np.split(data, np.cumsum([each.nbytes for each in own])[:-1])
        each = zip(self._shared, own, parts, strict=True)
        return {at: part.view(leaf.dtype).reshape(leaf.shape) for at, leaf, part in each}

    def _on_arrival(self, sender: int, tag: Tag, data: np.ndarray) -> None:
        if tag == Tag.SWAP:
            self._post.send(
                sender, Tag.MODEL, _joined([self.state.leaves[at] for at in self._shared])
            )
        elif not self.rule.is_pairwise or sender == self._partner:
            self._inbox.append((sender, data))
        else:
            leaves, (share,) = [*self.state.leaves], self._pair(sender).weights
            for at, theirs in self._apart(data).items():
                leaves[at] = (own := np.asarray(leaves[at])) + share * (theirs - own)
            self.state = self.state._replace(leaves=leaves)

    def waits(self, call: Call) -> bool:
        return call.kind != "average"

    def reads(self, call: Call) -> Sequence[int]:
        return ()

    def delivers(self, call: Call) -> bool:
        return False

    def packer_for(self, call: Call, operands: list[Value]) -> Any:
        def own_keys(place: jax.Array) -> list[jax.Array]:
            (key,) = keys.step_keys(self.hyper.seed, Purpose.COMPRESSION, place[:1])
            return messages.node_keys(key, place[1], call.tensors, self.loop.plan.split.ids())

        return self.packer(call, operands, own_keys, axes=0)

    def answer(self, call: Call, operands: list[Value], context: Any) -> list[Value]:
        x, (cycle, round) = [each.own for each in operands[: call.tensors]], self._place
        if call.kind == "average":
            mixing, heard, own = context
            known = (Value(own[at], [each[at] for each in heard]) for at in call.leaves)
            return [Value(each.own + mixing.pull(each.own, each)) for each in known]
        if call.kind == "log":
            self._private = self.with_logged(self._private, call, operands[0])
            return operands
        if call.kind == "gradient":
            self._batch = self._batch if call.same_batch else self._batches
            position = cycle, self._batch, round * self.rule.most_gradients + self._batch
            direction, self._private, _ = self.learner.direction(x, self._private, position)
            self._batches += 1
            return [*map(Value, direction)]
        place, self._messages = np.array((cycle, self._messages), np.int32), self._messages + 1
        if not call.codecs:
            self._parts += x
            return operands
        packer = self.packer_for(call, operands)
        data, clipped = packer.pack([np.asarray(each)[None] for each in x], place)
        self._parts.append(data)
        self.clipped += int(clipped or 0)
        return [*map(Value, packer.unpack(np.asarray(data)[0]))]


def _joined(arrays: Sequence[Any]) -> np.ndarray:
    return np.concatenate([np.asarray(each).reshape(-1).view(np.uint8) for each in arrays])
