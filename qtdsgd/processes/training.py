"""Trains one run on all processes, with records and checkpoints while the clock stands still."""

import dataclasses
import functools
import time
from typing import Any

import jax
import numpy as np

from qtdsgd.clock.live_log import LiveLog
from qtdsgd.execution.devices import Machine
from qtdsgd.execution.host_metrics import measure
from qtdsgd.execution.listeners import Listeners
from qtdsgd.execution.stored_runs import as_stored, tensors_to_save
from qtdsgd.problems.shards import Shards
from qtdsgd.processes.events import EventNode
from qtdsgd.processes.means import exact_mean
from qtdsgd.processes.node import Node
from qtdsgd.processes.rounds import RoundNode
from qtdsgd.processes.wire import Wire
from qtdsgd.runs import own_metrics
from qtdsgd.runs.run import Run
from qtdsgd.settings.options import Options
from qtdsgd.step.evaluation import Scorer, Variables, evaluate
from qtdsgd.step.forecast import Forecast
from qtdsgd.step.meter import Meter
from qtdsgd.store import checkpoints, live_logs, retiming
from qtdsgd.store.folder import ResultFolder

_LOG = "log."
# The runs of a grid share its compilations.
_evaluate = jax.jit(evaluate, static_argnums=0)


def node_for(run: Run, shards: Shards, wire: Wire) -> Node:
    """Builds this process's node, with all its steps compiled."""
    node = (EventNode if run.rule.asynchronous else RoundNode)(run, shards, wire)
    node.prepare()
    return node


class Training:
    """Process 0 alone keeps the ledger and the log, and reads and writes the folder."""

    def __init__(self, run: Run, node: Node, folder: ResultFolder, options: Options) -> None:
        self._run, self._node, self._folder, self._options = run, node, folder, options
        self._wire, self._clock, self._logs = node.wire, run.clock(), list[dict[str, Any]]()
        self._evaluate = functools.partial(_evaluate, Scorer.of(node.loop))
        self._test = jax.device_put(run.test_set())
        self._step, self._seconds, self._bits, self._lags = 0, 0.0, 0.0, np.zeros(node.wire.size)
        if not (self._wire.rank or run.rule.asynchronous):
            self._forecast = Forecast(run.computation(1), Meter._fields, run.hyperparameters)

    def train(self, machine: Machine, listeners: Listeners | None, bar: Any) -> None:
        config, wire = self._run.config, self._wire
        self._resume()
        mean, saved_at = self._record(is_new=not self._step), time.monotonic()
        bar.update(self._step)
        while self._step < config.steps:
            rounds = min(config.eval_every, config.steps - self._step)
            self._advance(self._step + rounds)
            mean = self._record()
            bar.update(rounds)
            if listeners:
                listeners.hear(self._run, self._clock.ledger)
            is_due = time.monotonic() - saved_at >= self._options.checkpoint_seconds
            if self._step < config.steps and wire.total(int(is_due)):
                self._save()
                saved_at = time.monotonic()
        self._store(mean, machine)

    def _advance(self, stop: int) -> None:
        """Trains up to the next record. A node that gets there late begins as late after it.

        So a record doesn't act as a barrier, at which fast nodes would wait for slow ones.
        """
        node, wire, start = self._node, self._wire, self._step
        wire.bits = 0
        wire.barrier()
        began = time.perf_counter()
        own = node.advance(start, stop, began + self._lags[wire.rank])
        seconds = wire.everyones(node.idle_since - began)
        self._seconds += seconds.max() - self._lags.max()
        self._step, self._lags = stop, seconds - seconds.min()
        self._bits += float(wire.total(float(wire.bits)))
        clipped, node.clipped = self._wire.total(float(node.clipped)), 0
        if parts := self._wire.gathered(own):
            log = LiveLog.of_nodes(parts, start)
            spent: Any = np.zeros(1)
            self._logs.append(log.arrays())
            if not self._run.rule.asynchronous:
                spent = self._forecast.spent(self._run.hyperparameters, start, stop)
                spent = spent._replace(clipped=0 * spent.clipped)
            self._clock.account(self._clock.draw(start, stop, log), spent)
            self._clock.ledger.add(clipped=clipped)

    def _record(self, *, is_new: bool = True) -> Variables:
        """Takes the metrics, each process on its own samples. Gives the whole mean model."""
        node, config = self._node, self._run.config
        scores_nodes = bool(config.node_metrics or self._step == config.steps)
        held = node.hyper.decay, node.hyper.constants, node.shards, self._test
        metrics, mean = jax.device_get(
            self._evaluate(node.variables(), *held, np.bool_(scores_nodes))
        )
        mean = self._whole(mean)
        logs = (
            self._wire.gathered({"own": node.state.private.logged}) if self._run.rule.logs else ()
        )
        if is_new and not self._wire.rank:
            found = dict(zip(metrics.names, metrics.values, strict=True))
            found = {a: found[a] for a in found if scores_nodes or not a.startswith("node_")}
            logged = np.stack([each["own"] for each in logs]) if logs else None
            found |= own_metrics.noted(self._run, self._step, logged)
            found |= measure(self._run, *mean) | {
                "wall_time": self._seconds,
                "wire_bits": self._bits,
            }
            self._clock.ledger.record(self._step, found)
        return mean

    def _whole(self, model: Variables) -> Variables:
        frozen, trainable = self._node.hyper.constants.frozen, self._run.model.problem.trainable
        return model._replace(params=trainable.whole(model.params, jax.device_get(frozen)))

    def _log(self) -> dict[str, Any]:
        self._logs = [
            {name: np.concatenate([a[name] for a in self._logs]) for name in self._logs[0]}
        ]
        return self._logs[0]

    def _save(self) -> None:
        leaves = jax.tree.leaves(self._node.state)
        if parts := self._wire.gathered({str(at): leaf for at, leaf in enumerate(leaves)}):
            named = {f"{rank}.{at}": own[at] for rank, own in enumerate(parts) for at in own}
            named |= {_LOG + name: array for name, array in self._log().items()}
            saved = checkpoints.Checkpoint(
                self._step, [*named.values()], self._clock.ledger.as_json(), [*named]
            )
            checkpoints.save(self._folder.checkpoints(self._run.training_id), saved)

    def _resume(self) -> None:
        wire, named = self._wire, {}
        saved = (
            None
            if wire.rank
            else checkpoints.latest(self._folder.checkpoints(self._run.training_id))
        )
        self._step = int(wire.total(saved.step if saved else 0))
        if saved:
            named = dict(zip(saved.names or (), saved.arrays, strict=True))
            self._clock.restore(saved.ledger)
            self._seconds, self._bits = (
                saved.ledger["records"][a][-1] for a in ("wall_time", "wire_bits")
            )
            self._logs = [_under(_LOG, named)]
        if self._step:
            own, (old, tree) = (
                wire.scattered(lambda rank: _under(f"{rank}.", named)),
                jax.tree.flatten(self._node.state),
            )
            # NumPy reads a type that is not its own, such as bfloat16, as plain bytes.
            leaves = [own[str(at)].view(np.asarray(leaf).dtype) for at, leaf in enumerate(old)]
            self._node.state = jax.tree.unflatten(tree, leaves)

    def _store(self, mean: Variables, machine: Machine) -> None:
        run, folder, wire, own = self._run, self._folder, self._wire, self._node.variables()
        averaging = 0.0
        if run.conditions.averaging[1]:
            apart = run.model.problem.statistics_of(own.state)
            apart += [] if run.conditions.rule.agrees else jax.tree.leaves(own.params)
            wire.barrier()
            began = time.perf_counter()
            exact_mean(wire, apart, np.ones(wire.size))
            averaging = wire.everyones(time.perf_counter() - began).max()
        one = self._whole(jax.tree.map(lambda each: np.asarray(each)[0], own))
        nodes = wire.gathered(tensors_to_save(run, one) if self._options.keep_nodes else {})
        if wire.rank:
            return
        folder.save_models(run.training_id, "mean", tensors_to_save(run, mean))
        if self._options.keep_nodes:
            stacked = {name: np.stack([each[name] for each in nodes]) for name in nodes[0]}
            folder.save_models(run.training_id, "nodes", stacked)
        live_logs.save(
            live_logs.file_of(folder.path, run.settings, run.digests), LiveLog(**self._log())
        )
        stored = as_stored(run, self._clock.ledger.arrays(), machine)
        stored = dataclasses.replace(
            stored, facts=stored.facts | {"averaging_wall_time": averaging}
        )
        folder.save(retiming.priced(stored, run.settings, run.conditions))
        folder.remove_checkpoint(run.training_id)


def _under(prefix: str, named: dict[str, Any]) -> dict[str, Any]:
    return {name.removeprefix(prefix): a for name, a in named.items() if name.startswith(prefix)}
