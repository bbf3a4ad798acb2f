"""Trains groups of runs chunk by chunk, with checkpoints, within the devices' memory."""

import contextlib
import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

from qtdsgd.clock.ledger import can_go_on
from qtdsgd.common.errors import OneHostError, QtdsgdError, warn
from qtdsgd.execution import hosts, memory, placement, states
from qtdsgd.execution.chunk import Chunk, Listener
from qtdsgd.execution.placement import Group
from qtdsgd.runs.run import Run
from qtdsgd.store import checkpoints
from qtdsgd.store.folder import ResultFolder


def _latest(folder: ResultFolder, run: Run, last: int) -> checkpoints.Checkpoint | None:
    checkpoint = checkpoints.latest(folder.checkpoints(run.training_id))
    saved = checkpoint or states.furthest(folder, run, last)
    return saved if saved and can_go_on(saved.ledger, run.conditions.timing) else None


def saved_rounds(folder: ResultFolder, runs: Iterable[Run]) -> dict[str, int]:
    """The round that each training goes on from."""
    saved = ((run.training_id, _latest(folder, run, run.config.steps)) for run in runs)
    return {each: checkpoint.step if checkpoint else 0 for each, checkpoint in saved}


def save(chunk: Chunk, folder: ResultFolder) -> None:
    for at, run in enumerate(chunk.runs):
        if chunk.step < run.config.steps:
            place = folder.checkpoints(run.training_id)
            hosts.on_leader(functools.partial(checkpoints.save, place, chunk.checkpoint(at)))


def resume(chunk: Chunk, folder: ResultFolder) -> None:
    def read(at: int) -> checkpoints.Checkpoint:
        place = folder.checkpoints(chunk.runs[at].training_id)
        checkpoint = _latest(folder, chunk.runs[at], chunk.step)
        if checkpoint is None or checkpoint.step != chunk.step:
            raise QtdsgdError(f"The checkpoint in {place} has changed. Run the same command again.")
        return checkpoint

    chunk.restore(read)


@dataclasses.dataclass
class Trainer:
    folder: ResultFolder
    checkpoint_seconds: float
    # The round that each unfinished training starts from.
    starts: dict[str, int]
    # Takes the numbers of the chunk's runs that have just ended.
    store: Callable[[Chunk, list[int]], None]
    listen: Listener | None
    bar: Any
    interrupted: threading.Event

    def train(self, group: Group) -> None:
        self.bar.set_description(group.runs[0].settings["algorithm"], refresh=False)
        while True:
            group = placement.fitted(group)
            if self._has_room(group):
                return
            left = [run for run in group.runs if run.training_id in self.starts]
            smaller = placement.smaller(dataclasses.replace(group, runs=left))
            warn(
                f"Memory ran out with {group.size} run(s) at once, so {smaller.size} go on at a "
                "time, from their last checkpoints. A lower --memory_gb avoids the wait."
            )
            group, saved = smaller, saved_rounds(self.folder, left)
            self.bar.update(sum(step - self.starts[each] for each, step in saved.items()))
            self.starts |= saved

    def _has_room(self, group: Group) -> bool:
        """Trains the group's chunks, unless memory runs out first."""
        for start, runs in group.chunks(self.starts):
            shown = self.bar.n
            try:
                with contextlib.closing(Chunk(group, runs, start)) as chunk:
                    self._train(chunk)
            except Exception as error:
                if not memory.ran_out(error):
                    raise
                if hosts.several():
                    raise OneHostError(
                        "Memory ran out on this host, and the others can't be told. Finished runs "
                        "and checkpoints are safe. Run the same command with "
                        f"--memory_gb={group.bytes_per_device / 2**31:.2g}."
                    ) from error
                self.bar.update(shown - self.bar.n)
                return False
            for run in runs:
                del self.starts[run.training_id]
        return True

    def _train(self, chunk: Chunk) -> None:
        ends, stride = [run.config.steps for run in chunk.runs], chunk.runs[0].config.eval_every

        def record_and_store(among: list[int]) -> None:
            ended = [at for at in among if ends[at] == chunk.step]
            if due := ended if chunk.step % stride else among:
                chunk.record(due, self.listen)
            if ended:
                self.store(chunk, ended)

        if chunk.step:
            resume(chunk, self.folder)
        # A checkpoint has its round's record, and a finished run's state doesn't.
        recorded = (ledger.records.get("step", [])[-1:] == [chunk.step] for ledger in chunk.ledgers)
        record_and_store([at for at, has in enumerate(recorded) if not has])
        last_saved = time.monotonic()
        while going := [at for at, end in enumerate(ends) if end > chunk.step]:
            before = chunk.step
            chunk.advance(min((before // stride + 1) * stride, *(ends[at] for at in going)))
            self.bar.update((chunk.step - before) * len(going))
            record_and_store(going)
            stopping = hosts.on_any(self.interrupted.is_set())
            due = time.monotonic() - last_saved >= self.checkpoint_seconds
            if chunk.step < max(ends) and hosts.on_any(stopping or due):
                save(chunk, self.folder)
                last_saved = time.monotonic()
            if stopping:
                raise KeyboardInterrupt
