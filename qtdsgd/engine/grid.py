"""Carries out a grid in a result folder: only what is missing, and nothing finished is lost."""

import collections
import contextlib
import functools
import importlib.metadata
import sys
import threading
import time
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from qtdsgd.data.sources import Folders
from qtdsgd.engine import checkpoints, devices
from qtdsgd.engine.assembly import Assembly
from qtdsgd.engine.chunk import Chunk
from qtdsgd.engine.grouping import Group, group_runs
from qtdsgd.engine.interrupts import deferred_interrupts
from qtdsgd.engine.run import Run
from qtdsgd.errors import QtdsgdError
from qtdsgd.options import Options
from qtdsgd.resolve import warn_of_unheeded
from qtdsgd.results import pricing
from qtdsgd.results.folder import ResultFolder
from qtdsgd.results.stored import StoredRun, short_hash

# A loss this many times its start has diverged, even while it is finite.
_BLOW_UP = 1e4
_STORED_EDGES = 50_000


class Grid:
    def __init__(self, values: Iterable[Mapping[str, Any]], options: Options) -> None:
        self.options = options
        self.assembly = Assembly(Folders(options.data_dir, options.raw_dir))
        # Runs that differ only in timing share one training.
        trainings: dict[str, dict[str, Run]] = collections.defaultdict(dict)
        named: set[str] = set()
        heeded: set[str] = set()
        for given in values:
            run = self.assembly.run(given)
            named |= set(given)
            heeded |= set(given) - run.config.ignored
            trainings[run.training_id].setdefault(run.run_id, run)
        warn_of_unheeded(named - heeded)
        index, count = options.share
        mine = list(trainings.items())[index::count]
        self.trainings = {identity: list(runs.values()) for identity, runs in mine}

    @property
    def runs(self) -> list[Run]:
        return [run for runs in self.trainings.values() for run in runs]

    def groups(self, training_ids: Iterable[str]) -> list[Group]:
        runs = [self.trainings[identity][0] for identity in training_ids]
        return group_runs(runs, self.assembly, self.options)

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
            if not stored or lacks_nodes or not _has_models(folder, identity, "mean"):
                missing.append(identity)
            elif mend:
                checkpoints.remove(folder.checkpoints(identity))
                for run in runs:
                    if run.run_id not in stored:
                        folder.save(pricing.priced(next(iter(stored.values())), run.settings))
        return missing

    def execute(self, folder: ResultFolder) -> None:
        digest = short_hash([run.run_id for run in self.runs], 16)
        if devices.on_any_host(devices.on_leader(lambda: digest) != digest):
            raise QtdsgdError("The hosts were given different runs or data. Give each the same.")

        with contextlib.ExitStack() as stack:

            def open_folder() -> dict[str, int]:
                stack.enter_context(folder.claimed("shard-{}-of-{}".format(*self.options.share)))
                missing = self.untrained(folder, mend=True)
                saved = (checkpoints.latest(folder.checkpoints(each)) for each in missing)
                return {each: at.step if at else 0 for each, at in zip(missing, saved, strict=True)}

            starts = devices.on_leader(open_folder)
            groups = self.groups(starts)
            steps = sum(run.config.steps for group in groups for run in group.runs)
            hidden = not (steps and self.options.progress and devices.is_leader())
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
            interrupted = stack.enter_context(deferred_interrupts())
            for group in groups:
                for start, runs in group.chunks(starts):
                    bar.set_description(runs[0].settings["algorithm"], refresh=False)
                    self._train(Chunk(group, runs, start), folder, bar, interrupted)

    def _train(
        self, chunk: Chunk, folder: ResultFolder, bar: Any, interrupted: threading.Event
    ) -> None:
        config = chunk.runs[0].config
        places = [folder.checkpoints(run.training_id) for run in chunk.runs]
        if chunk.step:
            leads = devices.is_leader()
            chunk.restore([_required(place) for place in places] if leads else None)
        else:
            chunk.record()
        last_saved = time.monotonic()
        while chunk.step < config.steps:
            before = chunk.step
            next_record = min(config.steps, (before // config.eval_every + 1) * config.eval_every)
            chunk.advance(next_record)
            if chunk.step == next_record:
                chunk.record()
            bar.update((chunk.step - before) * len(chunk.runs))
            if chunk.step == config.steps:
                self._finish(chunk, folder)
            stopping = devices.on_any_host(interrupted.is_set())
            due = time.monotonic() - last_saved >= self.options.checkpoint_seconds
            if chunk.step < config.steps and devices.on_any_host(stopping or due):
                devices.on_leader(functools.partial(_save_all, places, chunk.checkpoints()))
                last_saved = time.monotonic()
            if stopping:
                raise KeyboardInterrupt

    def _finish(self, chunk: Chunk, folder: ResultFolder) -> None:
        models = {"mean": chunk.mean_models()}
        if self.options.keep_nodes:
            models["nodes"] = chunk.node_models()

        def store() -> None:
            for at, (run, ledger) in enumerate(zip(chunk.runs, chunk.ledgers, strict=True)):
                for which, tree in models.items():
                    tensors = {name: array[at] for name, array in named_tensors(tree).items()}
                    folder.save_models(run.training_id, which, tensors)
                trained = self._stored(run, ledger.arrays())
                for timed in self.trainings[run.training_id]:
                    folder.save(pricing.priced(trained, timed.settings))
                checkpoints.remove(folder.checkpoints(run.training_id))

        devices.on_leader(store)

    def _stored(self, run: Run, arrays: dict[str, np.ndarray]) -> StoredRun:
        network, losses = run.links.network, arrays["train_loss"]
        finite = np.isfinite([losses, arrays["consensus_error"]]).all()
        diverged = not finite or losses.max() > _BLOW_UP * max(abs(losses[0]), 1)
        facts = {
            "parameters": run.model.parameters,
            "training_samples": run.config.nodes * run.samples_per_node,
            "retimable": run.retimable,
            "deadline_seconds": run.deadline,
            "links": len(network.edges),
            "spectral_gap": self.assembly.spectrum(network).gap if len(network.edges) else None,
        }
        edges = network.edges[:: len(network.edges) // _STORED_EDGES + 1]
        return StoredRun(
            run.training_id,
            run.run_id,
            "diverged" if diverged else "ok",
            run.settings,
            run.digests,
            facts,
            _versions(),
            arrays | {"edges": edges},
        )


def named_tensors(tree: Any) -> dict[str, Any]:
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    names = (jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves)
    return {f"params.{name}": leaf for name, (_, leaf) in zip(names, leaves, strict=True)}


def _has_models(folder: ResultFolder, training_id: str, which: str) -> bool:
    try:
        with zipfile.ZipFile(folder.models(training_id, which)) as archive:
            return archive.testzip() is None
    except (OSError, zipfile.BadZipFile):
        return False


def _required(place: Any) -> checkpoints.Checkpoint:
    if (checkpoint := checkpoints.latest(place)) is None:
        raise QtdsgdError(f"The checkpoint in {place} has gone. Run the same command again.")
    return checkpoint


def _save_all(places: list[Any], saved: list[checkpoints.Checkpoint]) -> None:
    for place, checkpoint in zip(places, saved, strict=True):
        checkpoints.save(place, checkpoint)


@functools.cache
def _versions() -> dict[str, str]:
    found = {"device": jax.devices()[0].device_kind}
    for package in ("qtdsgd", "jax", "jaxlib", "flax", "optax", "numpy", "scipy", "networkx"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[package] = importlib.metadata.version(package)
    return found
