"""Trains groups of runs chunk by chunk, with checkpoints, within the devices' memory."""

import contextlib
import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

from qtdsgd.common.errors import OneHostError, QtdsgdError, warn
from qtdsgd.execution import checkpoints, hosts, memory, placement
from qtdsgd.execution.chunk import Chunk
from qtdsgd.execution.placement import Group
from qtdsgd.results.folder import ResultFolder


def saved_rounds(folder: ResultFolder, training_ids: Iterable[str]) -> dict[str, int]:
    """The round that each training goes on from."""
    saved = ((each, checkpoints.latest(folder.checkpoints(each))) for each in training_ids)
    return {each: checkpoint.step if checkpoint else 0 for each, checkpoint in saved}


def save(chunk: Chunk, folder: ResultFolder) -> None:
    for at, run in enumerate(chunk.runs):
        place = folder.checkpoints(run.training_id)
        hosts.on_leader(functools.partial(checkpoints.save, place, chunk.checkpoint(at)))


def resume(chunk: Chunk, folder: ResultFolder) -> None:
    def read(at: int) -> checkpoints.Checkpoint:
        place = folder.checkpoints(chunk.runs[at].training_id)
        checkpoint = checkpoints.latest(place)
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
    store: Callable[[Chunk], None]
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
            group, saved = smaller, saved_rounds(self.folder, (run.training_id for run in left))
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
        config = chunk.runs[0].config
        if chunk.step:
            resume(chunk, self.folder)
        else:
            chunk.record()
        last_saved = time.monotonic()
        while chunk.step < config.steps:
            before = chunk.step
            next_record = min(config.steps, (before // config.eval_every + 1) * config.eval_every)
            chunk.advance(next_record)
            if chunk.step == next_record:
                chunk.record()
            self.bar.update((chunk.step - before) * len(chunk.runs))
            if chunk.step == config.steps:
                self.store(chunk)
            stopping = hosts.on_any(self.interrupted.is_set())
            due = time.monotonic() - last_saved >= self.checkpoint_seconds
            if chunk.step < config.steps and hosts.on_any(stopping or due):
                save(chunk, self.folder)
                last_saved = time.monotonic()
            if stopping:
                raise KeyboardInterrupt
