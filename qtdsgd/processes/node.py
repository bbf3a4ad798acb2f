"""What a process holds of a run, whether its rule has rounds or events."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import io_callback

from qtdsgd.clock.speeds import BLOCK
from qtdsgd.problems.shards import Shards
from qtdsgd.processes.learner import Learner
from qtdsgd.processes.packing import Codec, Packer
from qtdsgd.processes.stages import Trial, Value
from qtdsgd.processes.wire import Wire
from qtdsgd.runs.run import Run
from qtdsgd.step.computation import Constants, Nodes, Private, StepPlan
from qtdsgd.step.evaluation import Variables
from qtdsgd.step.events import Events
from qtdsgd.step.rounds import Rounds
from qtdsgd.step.split import NodeSplit
from qtdsgd.tracing.calls import Call


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProcessSplit(NodeSplit):
    """One node for each process. Records add up over MPI, as they do over devices."""

    wire: Wire

    @property
    def device(self) -> int:
        return self.wire.rank

    def total(self, value: jax.Array) -> jax.Array:
        form = jax.ShapeDtypeStruct(value.shape, value.dtype)
        summed: jax.Array = io_callback(self.wire.total, form, value, ordered=True)
        return summed


def own_shards(run: Run, rank: int) -> Shards:
    """Copies one node's samples, so that the others' can be freed."""
    nodes = run.config.nodes
    shards = run.shards(NodeSplit(nodes, nodes))
    return jax.tree.map(lambda a: np.split(a, nodes)[rank].copy(), shards)  # type: ignore[no-any-return]


def _uses_its_last_input(jaxpr: Any) -> bool:
    used = (atom for each in jaxpr.eqns for atom in each.invars)
    return any(atom is jaxpr.invars[-1] for atom in (*used, *jaxpr.outvars))


class Node(abc.ABC):
    # A tree of arrays, which is all that a checkpoint needs.
    state: Any
    # When it finished its own part of the last `advance`.
    idle_since: float

    def __init__(self, run: Run, shards: Shards, wire: Wire) -> None:
        self.run, self.wire, self.trial = run, wire, Trial()
        nodes, kind = run.config.nodes, Events if run.rule.asynchronous else Rounds
        split = ProcessSplit(nodes, nodes, wire=wire)
        capacity = 1 if run.conditions.deadline else run.conditions.largest_batch()
        self.loop: Nodes = kind(run.computation(1), StepPlan(split, capacity))
        hyper, self.shards = run.hyperparameters, jax.device_put(shards)
        weights = jax.device_put(run.model.weights)
        own = jax.jit(self.loop.constants)(hyper.replace(constants=Constants(weights=weights)))
        self.hyper = hyper.replace(constants=own.with_weights(run.model.problem, weights))
        self.learner = Learner(run, self.loop, self.hyper, self.shards)
        # The step's inputs that never change.
        self.fixed = [*map(Value, jax.device_put(jax.tree.leaves([hyper.fields, hyper.settings])))]
        self._rules_key = jax.jit(lambda index, node: self.loop.given(hyper, 0, index, node).key)
        sub_steps = np.arange(int(hyper.pacing.ticks_a_round or 1))

        def of_round(round: jax.Array) -> jax.Array:
            return jax.vmap(lambda at: self.loop.given(hyper, round, 0, 0, at).alpha)(sub_steps)

        alphas = jax.jit(jax.vmap(of_round))
        self._alphas = functools.lru_cache(2)(
            lambda block: np.asarray(alphas(np.arange(BLOCK, dtype=np.int32) + block * BLOCK))
        )
        steps = filter(None, (run.rule.step, run.rule.local_step))
        self._draws = any(_uses_its_last_input(step.jaxpr) for step in steps)
        self._idle_key = jax.random.key(0)
        self._packers: dict[Any, Packer] = {}
        self.clipped = 0

    def inputs(self, round: int, index: int, node: int = 0) -> list[Value]:
        """Gives a step's `Given`. An asynchronous rule's key depends on the node too."""
        key = self._rules_key(index, node) if self._draws else self._idle_key
        of_round = self._alphas(round // BLOCK)[round % BLOCK]
        alpha = of_round[index % len(of_round)]
        return [*self.fixed, Value(np.int32(index)), Value(alpha), Value(key)]

    def packer(self, call: Call, operands: Sequence[Value], keys: Any, axes: int) -> Packer:
        """Gives the call's packer. Its tensors have this many `axes` before their own."""
        fields = [np.asarray(each.own).item() for each in operands[call.tensors :]]
        if (known := (call, *fields)) not in self._packers:
            shapes = [np.shape(each.own)[axes:] for each in operands[: call.tensors]]
            self._packers[known] = Packer(Codec.each_of(call, fields, shapes), keys)
        return self._packers[known]

    def with_logged(self, private: Private, call: Call, value: Value) -> Private:
        logged = np.array(private.logged)
        logged[self.run.rule.logs.index(call.name)] = np.asarray(value.own).item()
        return private._replace(logged=logged)  # type: ignore[arg-type]

    def prepare(self) -> None:
        """Compiles all steps by taking some, and then goes back."""
        state, self.trial.is_on = self.state, True
        self.rehearse()
        self.state, self.trial.is_on, self.clipped, self.wire.bits = state, False, 0, 0

    @abc.abstractmethod
    def rehearse(self) -> None: ...

    @abc.abstractmethod
    def advance(self, start: int, stop: int, not_before: float = 0) -> dict[str, np.ndarray]:
        """Trains for these rounds, and gives this node's part of their `LiveLog`."""

    @abc.abstractmethod
    def variables(self) -> Variables:
        """Gives the node's model, with a first axis of one node."""
