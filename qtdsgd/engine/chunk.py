"""Runs that go in step on the devices, one compiled scan at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from qtdsgd.engine import devices
from qtdsgd.engine.checkpoints import Checkpoint
from qtdsgd.engine.event_clock import EventClock
from qtdsgd.engine.grouping import Group
from qtdsgd.engine.ledger import Ledger
from qtdsgd.engine.method_parts import numbers_of
from qtdsgd.engine.program import BY_NODE, BY_RUN, SHARED, build_program
from qtdsgd.engine.round_clock import RoundClock
from qtdsgd.engine.run import Run
from qtdsgd.problems.layout import flip_kernels

_NARROWER = {"f": np.float32, "i": np.int32}


class Chunk:
    def __init__(self, group: Group, runs: Sequence[Run], start: int = 0) -> None:
        self.structure, self.runs, self.step = group.structure, runs, start
        structure, split = self.structure, self.structure.split
        self._size = group.run_devices * group.runs_per_device
        self._mesh = devices.make_mesh(group.run_devices, split.devices)
        self.program = build_program(structure, self._mesh)
        clock = EventClock if structure.asynchronous else RoundClock
        self._clocks: list[Any] = [clock(run, structure, start) for run in runs]
        self._unsettled: list[tuple[Callable[[int, Any], None], Any]] = []
        self._room = structure.layout.spilled if structure.layout else 0

        self._numbers = self._put([numbers_of(run) for run in runs], BY_RUN)
        self._shards = self._put([run.shards(split.padded) for run in runs], BY_NODE)
        self._mixing = self._put([clock.fixed_mixing for clock in self._clocks], BY_NODE)
        self._test = devices.put(runs[0].test_set(), self._mesh, SHARED)
        self._state = self.program.init(self._numbers)

    def _put(self, trees: list[Any], spec: Any) -> Any:
        """Stacks the runs' arrays. Copies of the last run fill a short chunk."""

        def stacked(*leaves: Any) -> np.ndarray:
            array = np.stack(leaves)
            return array.astype(_NARROWER.get(array.dtype.kind, array.dtype), copy=False)

        filled = trees + trees[-1:] * (self._size - len(trees))
        return devices.put(jax.tree.map(stacked, *filled), self._mesh, spec)

    def draw(self, stop: int) -> tuple[list[Any], tuple[Any, ...]]:
        """Each run's draws for the rounds up to `stop`, and the arguments of `program.advance`."""
        draws = [clock.plan(self.step, stop) for clock in self._clocks]
        if (needed := max(each.room for each in draws)) > self._room:
            self._room = 1 << (needed - 1).bit_length()
        own = zip(self._clocks, draws, strict=True)
        inputs = self._put(
            [clock.inputs(each, self._room) for clock, each in own], self.program.inputs_spec
        )
        if self._mixing is not None:
            inputs = inputs._replace(mixing=self._mixing)
        span = np.int32(self.step), np.int32(stop - self.step)
        return draws, (self._state, self._numbers, self._shards, inputs, *span)

    def advance(self, stop: int) -> None:
        """Starts toward `stop`, by one scan at most, and waits for the scan before it."""
        stop = min(stop, self.step + self.structure.segment)
        draws, arguments = self.draw(stop)
        self._state, meters = self.program.advance(*arguments)
        self.settle()
        self.step = stop

        def account(at: int, meters: np.ndarray) -> None:
            self._clocks[at].account(draws[at], meters[at])

        self._note_later(account, meters)

    def record(self) -> None:
        step = self.step
        metrics, self._mean = self.program.evaluate(
            self._state, self._numbers, self._shards, self._test
        )

        def record(at: int, metrics: dict[str, np.ndarray]) -> None:
            self._clocks[at].ledger.record(step, {name: row[at] for name, row in metrics.items()})

        self._note_later(record, metrics)

    def _note_later(self, note: Callable[[int, Any], None], outputs: Any) -> None:
        """The host keeps its books for one scan while the devices compute the next."""
        self._unsettled.append((note, outputs))
        # Between hosts, a fetch is an exchange too, and exchanges must not overlap.
        if jax.process_count() > 1:
            jax.block_until_ready(self._state)
            self.settle()

    def settle(self) -> None:
        for note, outputs in self._unsettled:
            fetched = devices.fetch(outputs)
            for at in range(len(self.runs)):
                note(at, fetched)
        self._unsettled.clear()

    @property
    def ledgers(self) -> list[Ledger]:
        """Each run's books, up to `step`."""
        self.settle()
        return [clock.ledger for clock in self._clocks]

    def mean_models(self) -> Any:
        """At the last record, in the model's own layout, with a first axis over the runs."""
        return flip_kernels(devices.fetch(self._mean), leading_axes=1)

    def node_models(self) -> Any:
        tensors = devices.fetch(self.program.models(self._state)).tensors
        real = jax.tree.map(lambda array: array[:, : self.structure.split.nodes], tensors)
        return flip_kernels(real, leading_axes=2)

    def checkpoints(self) -> list[Checkpoint]:
        leaves, nodes = jax.tree.leaves(devices.fetch(self._state)), self.structure.split.nodes
        return [
            Checkpoint(self.step, [leaf[at, :nodes] for leaf in leaves], ledger.as_json())
            for at, ledger in enumerate(self.ledgers)
        ]

    def restore(self, saved: Sequence[Checkpoint] | None) -> None:
        """Host 0 passes the checkpoints, and the other hosts pass None."""
        leaves, tree = jax.tree.flatten(self._state)
        arrays = [np.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
        for at, checkpoint in enumerate(saved or ()):
            self.ledgers[at].restore(checkpoint.ledger)
            for array, part in zip(arrays, checkpoint.arrays, strict=True):
                array[at] = np.resize(part, array.shape[1:])
        state = jax.tree.unflatten(tree, devices.from_leader(arrays))
        self._state = devices.put(state, self._mesh, BY_NODE)
