"""Carries out a grid in a result folder: only what is missing, and nothing finished is lost."""

import collections
import contextlib
import dataclasses
import functools
import operator
import socket
import sys
import traceback
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.paths import local_path
from qtdsgd.execution import budget_search, hosts, placement, states, training
from qtdsgd.execution.chunk import Chunk
from qtdsgd.execution.devices import Machine, this_machine
from qtdsgd.execution.grouping import group_runs
from qtdsgd.execution.interrupts import deferred_interrupts
from qtdsgd.execution.listeners import Callback, Listeners
from qtdsgd.execution.placement import Group
from qtdsgd.execution.stored_runs import as_stored, tensors_to_save
from qtdsgd.readers.data.sources import Folders
from qtdsgd.readers.inputs import Inputs
from qtdsgd.runs import budgets
from qtdsgd.runs.assembly import RunBuilder
from qtdsgd.runs.run import Run
from qtdsgd.settings.options import OPTIONS, Options
from qtdsgd.step.evaluation import Variables
from qtdsgd.store import retiming
from qtdsgd.store.dataset import varying
from qtdsgd.store.folder import ResultFolder
from qtdsgd.store.ids import short_hash
from qtdsgd.store.run_files import is_recorded

# A trial's first records are close, and a GPU's calls always take all their rounds.
_STRIDE_OF_TRIALS = 8


class Grid:
    def __init__(
        self,
        values: Iterable[Mapping[str, Any]],
        options: Options,
        machine: Machine | None = None,
        builder: RunBuilder | None = None,
    ) -> None:
        """Builds the runs. An earlier grid's `builder` has the data read, and the rules traced."""
        self.machine = machine or this_machine(memory_gb=options.memory_gb)
        self.backend = self.machine.backend(options)
        options = dataclasses.replace(options, vectorize=self.backend.vectorize)
        self.options = options
        self._fitted: dict[tuple[Any, ...], Group] = {}
        budget = self.machine.device_memory * len(self.machine.devices)
        folders = Folders(options.data_dir, options.raw_dir)
        self.builder = builder or RunBuilder(Inputs(folders, budget, _tell))
        # The given settings and options that no run uses, and the settings of users' parts.
        self.unheeded: set[str] = set()
        self.own_settings: set[str] = set()
        self.trainings = hosts.on_each(lambda: self._trainings(values))
        steering = [name for name, option in OPTIONS.items() if "every host" in option.affects]
        hosts.require_alike(
            {f"--{name}": getattr(options, name) for name in steering}
            | {"their runs' settings or data": short_hash([run.run_id for run in self.runs], 16)}
        )

    def _trainings(self, values: Iterable[Mapping[str, Any]]) -> dict[str, list[Run]]:
        """Builds this shard's runs. Those that differ only in timing share one training."""
        trainings: dict[str, dict[str, Run]] = collections.defaultdict(dict)
        named: set[str] = set()
        heeded: set[str] = set()
        for given in values:
            run = self.builder.run(given)
            named |= set(given)
            heeded |= set(given) - run.config.ignored
            heeded |= {name for part in run.own_parts for name in part.heeds}
            trainings[run.training_id].setdefault(run.run_id, run)
        runs = (run for each in trainings.values() for run in each.values())
        self.own_settings = {
            name for run in runs for part in run.own_parts for name in part.settings
        }
        self.unheeded = named - heeded | self._unheeded_options(trainings)
        index, count = self.options.share
        mine = list(trainings.items())[index::count]
        return {identity: _sharing([*runs.values()]) for identity, runs in mine}

    def _unheeded_options(self, trainings: Mapping[str, Mapping[str, Run]]) -> set[str]:
        models = (run.model for each in trainings.values() for run in each.values())
        heeded = {
            "convolutions": self.backend.plan == "gpu" and any(m.has_convolutions for m in models),
            "deterministic": self.backend.deterministic or self.backend.platform == "gpu",
        }
        given = (name for name in heeded if getattr(self.options, name) is not None)
        return {name for name in given if not heeded[name]}

    @property
    def runs(self) -> list[Run]:
        return [run for runs in self.trainings.values() for run in runs]

    @property
    def axes(self) -> list[str]:
        """The settings that tell its runs apart."""
        found = varying([run.settings for run in self.runs])
        return list(dict.fromkeys(["algorithm", "seed", *found]))

    def groups(self, training_ids: Collection[str]) -> list[Group]:
        """The groups that hold these trainings, each placed as it is in the whole grid."""
        runs = [each[0] for each in self.trainings.values()] if training_ids else []
        return self.placed(runs, training_ids)

    def placed(
        self, runs: Sequence[Run], wanted: Collection[str] = (), stride: int | None = None
    ) -> list[Group]:
        """Groups and places runs. Given the ids of `wanted` trainings, it keeps only their groups.

        `stride` is for a caller that doesn't stop by `eval_every`.
        """
        return [
            placement.estimated(loop, members, self.machine, self.options)
            for loop, members in group_runs(runs, self.backend, stride)
            if not wanted or any(run.training_id in wanted for run in members)
        ]

    def trial_chunks(self, runs: Sequence[Run]) -> Iterator[Chunk]:
        """Yields chunks at round 0, for runs that soon stop. Each is closed before the next."""
        for loop, members in group_runs(runs, self.backend, _STRIDE_OF_TRIALS, brief=True):
            if (alike := (loop, id(members[0].samples), len(members))) not in self._fitted:
                group = placement.estimated(loop, members, self.machine, self.options)
                self._fitted[alike] = placement.fitted(group)
            group = dataclasses.replace(self._fitted[alike], runs=members)
            for _, own in group.chunks():
                with contextlib.closing(Chunk(group, own)) as chunk:
                    yield chunk

    def untrained(self, folder: ResultFolder, *, mend: bool) -> list[str]:
        """The trainings that the folder lacks. With `mend`, it re-times those that it has."""
        on_disk = collections.defaultdict(list)
        for run_id in folder.run_ids():
            on_disk[run_id.partition("-")[0]].append(run_id)
        missing = []
        for identity, runs in self.trainings.items():
            found = [folder.read(run_id, set_aside=mend) for run_id in on_disk[identity]]
            stored = {run.run_id: run for run in found if run}
            lacks_nodes = self.options.keep_nodes and not _has_models(folder, identity, "nodes")
            others = [run for run in runs if run.run_id not in stored]
            source = retiming.source_for(stored.values(), [run.conditions for run in others])
            if not source or lacks_nodes or not _has_models(folder, identity, "mean"):
                missing.append(identity)
            elif mend:
                folder.remove_checkpoint(identity)
                for run in others:
                    folder.save(retiming.priced(source, run.settings, run.conditions))
        return missing

    def execute(self, folder: ResultFolder, callback: Callback | None = None) -> None:
        if any(run.config.live for run in self.runs):
            raise QtdsgdError("--live marks the runs of qtdsgd live. Use that command.")
        if hosts.several():
            writer = hosts.on_leader(lambda: f"{socket.gethostname()}:{folder.path.absolute()}")
            print(
                f"This is host {jax.process_index()} of {jax.process_count()}. Host 0 alone reads "
                f"and writes the results, in {writer}.",
                file=sys.stderr,
            )

        with contextlib.ExitStack() as stack:

            def open_folder() -> list[str]:
                stack.enter_context(folder.claimed("shard-{}-of-{}".format(*self.options.share)))
                return self.untrained(folder, mend=True)

            untrained = [*map(self._with_known_length, hosts.on_leader(open_folder))]
            starts = hosts.on_leader(lambda: training.saved_rounds(folder, untrained))
            listeners = self.listeners(folder, callback, starts)
            stack.callback(listeners.close)
            groups = self.groups(starts)
            steps = sum(self.trainings[identity][0].config.steps for identity in starts)
            hidden = not (steps and self.options.progress and hosts.is_leader())
            # A job's log gets a line now and then, rather than ten a second.
            watched = sys.stderr.isatty() or "ipykernel" in sys.modules
            bar = tqdm(
                total=steps,
                initial=sum(starts.values()),
                unit="round",
                disable=hidden,
                mininterval=0.1 if watched else 30,
                maxinterval=30,
            )
            stack.enter_context(bar)
            stopping, hear = stack.enter_context(deferred_interrupts()), listeners.hear
            extendable = self.options.extendable
            if extendable is None:
                extendable = states.are_small(runs[0] for runs in self.trainings.values())
            store = functools.partial(self._store, folder, extendable)
            seconds = self.options.checkpoint_seconds
            trainer = training.Trainer(folder, seconds, starts, store, hear, bar, stopping)
            try:
                for group in groups:
                    trainer.train(group)
            except KeyboardInterrupt as stop:
                # A second Ctrl-C can come while a chunk is half built, and can't be closed.
                traceback.clear_frames(stop.__traceback__)
                raise

    def _with_known_length(self, training_id: str) -> Run:
        runs = self.trainings[training_id]
        if runs[0].awaiting_length:
            rounds = self.with_known_length(runs[0]).config.steps
            runs[:] = [self.builder.lasting(run, rounds) for run in runs]
        return runs[0]

    def with_known_length(self, run: Run) -> Run:
        """Gives the run with its budget's T, which trial runs find if nothing else tells."""

        def place(trial: Run) -> Group:
            return placement.fitted(*self.placed([trial], stride=1))

        if not run.awaiting_length:
            return run
        return self.builder.lasting(run, budget_search.rounds_by_trial(run, self.builder, place))

    def listeners(
        self, folder: ResultFolder, callback: Callback | None, untrained: Collection[str]
    ) -> Listeners:
        logs = local_path(self.options.tensorboard) if self.options.tensorboard else None
        if not hosts.is_leader():
            callback = logs = None
        listeners = Listeners(self.trainings, self.axes, callback, logs)
        for identity, runs in self.trainings.items():
            for run in runs if logs and identity not in untrained else ():
                if stored := folder.read(run.run_id):
                    listeners.log(run, {k: a for k, a in stored.arrays.items() if is_recorded(k)})
        return listeners

    def _store(self, folder: ResultFolder, extendable: bool, chunk: Chunk, done: list[int]) -> None:
        def store(run: Run, arrays: dict[str, np.ndarray], models: dict[str, Any]) -> None:
            for whose, tree in models.items():
                folder.save_models(run.training_id, whose, tensors_to_save(run, tree))
            trained = as_stored(run, arrays, self.machine)
            for timed in self.trainings[run.training_id]:
                folder.save(retiming.priced(trained, timed.settings, timed.conditions))
            folder.remove_checkpoint(run.training_id)

        means = chunk.mean_models()
        for at in done:
            run, ledger = chunk.runs[at], chunk.ledgers[at]
            if run.config.budgets:
                budgets.warn_if_overspent(run, ledger)
            if extendable and not run.config.paced_by_steps:
                hosts.on_leader(functools.partial(states.save, folder, run, chunk.checkpoint(at)))
            models = {"mean": jax.tree.map(operator.itemgetter(at), means)}
            if self.options.keep_nodes:
                models["nodes"] = Variables(chunk.node_models(at), chunk.node_states(at))
            hosts.on_leader(functools.partial(store, run, ledger.arrays(), models))


def _sharing(runs: list[Run]) -> list[Run]:
    """Puts first, to be trained for them all, a run that an early checkpoint doesn't hold for."""
    return sorted(runs, key=lambda run: not run.conditions.timing)


def _tell(line: str) -> None:
    if hosts.is_leader():
        print(f"Read {line}", file=sys.stderr)


def _has_models(folder: ResultFolder, training_id: str, which: str) -> bool:
    try:
        with zipfile.ZipFile(folder.models(training_id, which)) as archive:
            return archive.testzip() is None
    except (OSError, zipfile.BadZipFile):
        return False
