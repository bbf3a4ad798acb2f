"""Runs that go in step on the devices, one compiled scan at a time."""

import contextlib
import functools
import operator
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from qtdsgd.clock.ledger import Ledger
from qtdsgd.common.aliases import LoopState, ModelState, Params, Tree
from qtdsgd.execution import hosts, transfers
from qtdsgd.execution.draws import Draws
from qtdsgd.execution.host_metrics import measure
from qtdsgd.execution.placement import Group, fitted
from qtdsgd.execution.program import BY_NODE, BY_RUN, build_program
from qtdsgd.problems.kernels import flipped
from qtdsgd.runs import own_metrics
from qtdsgd.runs.run import Run
from qtdsgd.step.evaluation import Metrics, Variables
from qtdsgd.store.checkpoints import Checkpoint

# Hears of a run's ledger after each of its records.
Listener = Callable[[Run, Ledger], None]


class Chunk:
    def __init__(self, group: Group, runs: Sequence[Run], start: int = 0) -> None:
        self.loop, self.runs, self.step = group.loop, runs, start
        self._size, self._mesh = group.size, group.mesh
        self.program = build_program(self.loop, self._mesh)
        self._draws = Draws(self.loop, runs)
        # The run in each of this host's slots. Copies of the last run fill a short chunk.
        slots = transfers.local_slots(self._mesh, self._size)
        self._slots = {slot: min(slot, len(runs) - 1) for slot in slots}
        self._pending: list[tuple[Callable[[Any], None], Any]] = []
        self._inputs = self._mean = None

        self._hyperparameters = self._put(lambda at: runs[at].hyperparameters, BY_RUN)
        self._shared = transfers.put_shared(runs[0].shared(), self._mesh)
        if self.program.constants:
            constants = self.program.constants(self._hyperparameters, self._shared)
            self._hyperparameters = self._hyperparameters.replace(constants=constants)
        self._shards = self._put_drawn(lambda at: runs[at].shards(self.loop.plan.split))
        self._fixed = self._put_drawn(lambda at: self.loop.fixed_inputs(runs[at].conditions.links))
        self._test = transfers.put_shared(runs[0].test_set(), self._mesh)
        # A chunk that begins later gets its state from `restore`.
        self._state: LoopState = (
            None if start else self.program.start(self._hyperparameters, self._shared)
        )

    def _put(self, of_run: Callable[[int], Any], spec: PartitionSpec) -> Tree:
        by_slot = {slot: of_run(at) for slot, at in self._slots.items()}
        return transfers.put_stacked(by_slot, self._size, self._mesh, spec)

    def _put_drawn(self, of_run: Callable[[int], Any], spec: PartitionSpec = BY_NODE) -> Tree:
        once = functools.cache(of_run)
        return self._put(lambda at: once(self._draws.source[at]), spec)

    def close(self) -> None:
        """Frees the devices now: a notebook keeps a traceback, and all that its frames hold."""
        data = [self._shards, self._test, self._shared]
        held = [self._state, self._hyperparameters, data, self._fixed, self._inputs]
        for array in jax.tree.leaves([held, self._mean, [each for _, each in self._pending]]):
            if not array.is_deleted():
                array.delete()

    def draw(self, stop: int) -> tuple[dict[int, Any], tuple[Any, ...]]:
        """The draws for the rounds up to `stop`, and the arguments of `program.advance`."""
        drawn, inputs = self._draws.draw(self.step, stop)
        self._inputs = self._put_drawn(inputs, self.program.inputs_spec)
        span = np.int32(self.step), np.int32(stop - self.step)
        held = self._state, self._hyperparameters, self._shards, self._fixed
        return drawn, (*held, self._inputs, *span, self._shared)

    def advance(self, stop: int) -> None:
        """Starts toward `stop`, by one scan at most, and waits for the scan before it."""
        stop = min(stop, self.step + self.loop.plan.segment)
        drawn, arguments = self.draw(stop)
        self._state, meters = self.program.advance(*arguments)
        rounds, self.step = stop - self.step, stop
        self._note_later(functools.partial(self._draws.account, drawn, rounds), meters)
        self.flush(keep=1)

    def train_to(self, stop: int) -> None:
        while self.step < stop:
            self.advance(stop)

    def record(self, which: Sequence[int] | None = None, listen: Listener | None = None) -> None:
        """Takes the metrics of the runs with these numbers, or of all."""
        step, ledgers = self.step, self._draws.ledgers
        due = {at: self.runs[at] for at in (range(len(self.runs)) if which is None else which)}
        configs = {at: run.config for at, run in due.items()}
        scored = {at for at, each in configs.items() if each.node_metrics or step == each.steps}
        measured = {at for at, each in configs.items() if each.metrics or each.optimality_gap}
        variables, hyper = self.program.variables(self._state), self._hyperparameters
        held = variables, hyper.decay, hyper.constants, self._shards, self._test
        metrics, self._mean = self.program.evaluate(*held, np.bool_(bool(scored)), self._shared)

        def record(fetched: tuple[Metrics, Any, Variables, Any]) -> None:
            metrics, logged, means, frozen = fetched
            means = means and means._replace(params=self._whole(means.params, frozen))
            for at, run in due.items():
                own = dict(zip(metrics.names, metrics.values[at], strict=True))
                if at not in scored:
                    own = {name: own[name] for name in own if not name.startswith("node_")}
                if at in measured:
                    params, state = jax.tree.map(operator.itemgetter(at), means)
                    own |= measure(run, params, state)
                own |= own_metrics.noted(run, step, None if logged is None else logged[at])
                ledgers[at].record(step, own)
                if listen:
                    listen(run, ledgers[at])

        # A copy, since the next scan takes the state's arrays over.
        logged = jax.tree.map(jnp.copy, self._state.private.logged)
        models = (self._mean, self._frozen) if measured else (None, None)
        self._note_later(record, (metrics, logged, *models))

    def _note_later(self, note: Callable[[Any], None], outputs: Any) -> None:
        """Queues the host's work on a scan, which it does while the devices compute the next."""
        self._pending.append((note, outputs))
        # Between hosts, a fetch is an exchange too, and exchanges must not overlap.
        if hosts.several():
            jax.block_until_ready(self._state)
            self.flush()

    def flush(self, keep: int = 0) -> None:
        while len(self._pending) > keep:
            note, outputs = self._pending[0]
            note(transfers.fetch(outputs))
            del self._pending[0]

    @property
    def ledgers(self) -> list[Ledger]:
        """Each run's ledger, up to `step`."""
        self.flush()
        return self._draws.ledgers

    def mean_models(self) -> Variables:
        """Gives those of the last record, with a first axis over the runs."""
        (params, state), frozen = transfers.fetch((self._mean, self._frozen))
        return Variables(self._whole(params, frozen), state)

    @property
    def _frozen(self) -> Any:
        return self._hyperparameters.constants.frozen

    def _whole(self, trained: Params, frozen: Sequence[np.ndarray]) -> Params:
        """Completes models that have a first axis over runs or nodes."""
        trainable, weights = self.loop.computation.problem.trainable, self.runs[0].model.weights
        frozen = trainable.completed(frozen, _for_each(weights, len(jax.tree.leaves(trained)[0])))
        return self.loop.in_model_layout(trainable.whole(trained, frozen))

    def node_models(self, at: int) -> Params:
        """One run's models, with a first axis over its nodes."""
        tensors = self.loop.models(self._state_of(at)).tensors
        frozen = _for_each(transfers.fetch(self._frozen, at), self.loop.plan.split.nodes)
        return self._whole(jax.tree.map(np.asarray, tensors), frozen)

    def node_states(self, at: int) -> ModelState:
        has_any = jax.tree.leaves(self._state.private.model_state)
        return self._state_of(at).private.model_state if has_any else None

    def _state_of(self, at: int) -> LoopState:
        """Fetches one run's state. A whole chunk's may be larger than the host's memory."""
        nodes = self.loop.plan.split.nodes
        return jax.tree.map(lambda array: array[:nodes], transfers.fetch(self._state, at))

    def checkpoint(self, at: int) -> Checkpoint:
        ledger, state = self.ledgers[at].as_json(), self._state_of(at)
        names, swapped = zip(*self.loop.saved_leaves(state), strict=True)
        return Checkpoint(self.step, flipped(jax.tree.leaves(state), swapped), ledger, [*names])

    def restore(self, read: Callable[[int], Checkpoint]) -> None:
        """Takes up each run's checkpoint. Host 0 alone calls `read`, with the run's number."""
        shapes = self.program.start.eval_shape(self._hyperparameters, self._shared)
        (leaves, tree), nodes = jax.tree.flatten(shapes), self.loop.plan.split.nodes
        names, swapped = zip(*self.loop.saved_leaves(shapes), strict=True)

        def load(at: int, arrays: list[np.ndarray]) -> dict[str, Any]:
            checkpoint, as_saved = read(at), dict(zip(names, flipped(arrays, swapped), strict=True))
            saved = checkpoint.matching({name: a[:nodes].shape for name, a in as_saved.items()})
            for array, part in zip(as_saved.values(), saved, strict=True):
                # NumPy reads a type that is not its own, such as bfloat16, as plain bytes.
                part = part.view(array.dtype) if part.dtype.kind == "V" else part
                array[:nodes], array[nodes:] = part, part[-1]  # Ghost nodes need finite values.
            return checkpoint.ledger

        own = {}
        for at, clock in enumerate(self._draws.clocks):
            arrays = [np.empty(leaf.shape[1:], leaf.dtype) for leaf in leaves]
            clock.restore(hosts.on_leader(functools.partial(load, at, arrays)))
            transfers.take_the_leaders(arrays)
            if at in self._slots.values():
                own[at] = jax.tree.unflatten(tree, arrays)
        self._state = self._put(own.__getitem__, BY_NODE)


def _for_each(tensors: Tree, count: int) -> Tree:
    return jax.tree.map(lambda each: np.broadcast_to(each, (count, *each.shape)), tensors)


def fresh_chunks(groups: Iterable[Group]) -> Generator[Chunk, None, None]:
    """Compiles each group, and yields its chunks at round 0. Each is closed before the next."""
    for group in map(fitted, groups):
        for _, runs in group.chunks():
            with contextlib.closing(Chunk(group, runs)) as chunk:
                yield chunk
