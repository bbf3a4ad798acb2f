"""One node's gradients, on its own samples and by the wall clock."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.clock.speeds import BLOCK
from qtdsgd.common import keys
from qtdsgd.common.streams import Purpose
from qtdsgd.problems.batches import draw_batches
from qtdsgd.problems.gradients import Batch
from qtdsgd.problems.shards import Shards
from qtdsgd.processes.wire import pause_until
from qtdsgd.runs.run import Run
from qtdsgd.step.computation import Hyperparameters, Nodes, Private
from qtdsgd.tracing.replay import Tensors

# A deadline's batch is computed in pieces of these sizes, and drawn ahead to one of those.
_PIECES = (2, 8, 32, 128, 512)
_FIRST_DRAW, _GROWTH = 64, 8
_TIMINGS, _BLOCKS_KEPT = 7, 1024


class Learner:
    def __init__(self, run: Run, loop: Nodes, hyper: Hyperparameters, shards: Shards) -> None:
        self._run, self._loop, self._hyper, self._shards = run, loop, hyper, shards
        self._node = int(loop.plan.split.device)
        self._most = int(run.conditions.node_sizes[self._node])
        self._fixed = int(run.conditions.batch_sizes(np.ones(run.config.nodes))[self._node])
        self._speeds = functools.lru_cache(2)(run.conditions.speeds.block)
        self._whole, self._finished = jax.jit(self._of_a_batch), jax.jit(self._of_a_sum)
        self._piece, self._drawn = jax.jit(self._added), jax.jit(self._rows, static_argnums=1)
        of_a_block = jax.jit(
            jax.vmap(lambda place, shards: self._batch(place, shards).rows, (0, None))
        )

        @functools.lru_cache(_BLOCKS_KEPT)
        def ahead(block: int, batch: int) -> np.ndarray:
            rounds = np.arange(block * BLOCK, (block + 1) * BLOCK)
            places = np.column_stack([rounds, 0 * rounds + batch]).astype(np.int32)
            return np.asarray(of_a_block(places, shards))

        # Draws the rows of many rounds' batches at once.
        self._ahead = ahead
        self._seconds: dict[int, float] = {}

    def direction(
        self, x: Tensors, private: Private, position: tuple[int, int, int]
    ) -> tuple[Tensors, Private, int]:
        """Gives a direction, the node's new `Private` and the batch's size.

        `position` is the round or cycle, the batch's number in that, and the optimizer's step.
        """
        conditions, began = self._run.conditions, time.perf_counter()
        place = np.array(position, np.int32)
        held, most, seconds = (self._shards, self._hyper.constants.frozen), self._most, 0.0
        if self._run.config.throttle:
            speeds = self._speeds(position[0] // BLOCK)[position[0] % BLOCK]
            sizes = conditions.batch_sizes(speeds)
            simulated = conditions.costs.computing(1, sizes, speeds, conditions.deadline)
            most, seconds = int(sizes[self._node]), simulated[self._node]
        if conditions.deadline is None:
            rows = self._ahead(position[0] // BLOCK, position[1])[position[0] % BLOCK]
            found, size = self._whole(x, private, place, rows, *held), self._fixed
        else:
            total, size = self._until(began + conditions.deadline, most, x, place)
            found = self._finished(x, private, total, np.int32(size), self._shards)
        if seconds:
            pause_until(began + seconds)
        return found[0], found[1], size

    def _until(self, deadline: float, most: int, x: Tensors, place: Any) -> tuple[Any, int]:
        """Adds up the samples' gradients that are ready in time."""
        total, size, rows = None, 0, np.zeros(0, np.int32)
        held = self._shards, self._hyper.constants.frozen
        while size < most:
            left = deadline - time.perf_counter()
            if not (fitting := [each for each in self._seconds if self._seconds[each] < left]):
                break
            # A piece that takes all the time left is lost if it is at all late.
            fitting = [each for each in fitting if 2 * self._seconds[each] < left] or fitting
            width = next((each for each in fitting if each >= most - size), fitting[-1])
            count = min(width, most - size)
            if size + count > len(rows):
                rows = np.asarray(
                    self._drawn(place, min(a for a in self._draws if a >= size + count))
                )
            piece = np.resize(rows[size : size + count], width)
            more = jax.block_until_ready(self._piece(total, x, piece, np.int32(count), *held))
            if time.perf_counter() > deadline:
                break
            total, size = more, size + count
        return total, size

    @functools.cached_property
    def _draws(self) -> list[int]:
        sizes = (_FIRST_DRAW * _GROWTH**power for power in range(10))
        return [*(each for each in sizes if each < self._most), self._most]

    def prepare(self, x: Tensors, private: Private) -> None:
        """Compiles all that a deadline may need, and finds how long each piece takes."""
        if self._run.conditions.deadline is None:
            return
        held, total = (self._shards, self._hyper.constants.frozen), None
        for count in self._draws:
            self._drawn(np.zeros(3, np.int32), count)
        for width in (each for each in _PIECES if each < 4 * self._most):
            times, total = [], None
            for _ in range(_TIMINGS):
                began, rows = time.perf_counter(), np.zeros(width, np.int32)
                total = jax.block_until_ready(self._piece(total, x, rows, np.int32(1), *held))
                times.append(time.perf_counter() - began)
            self._seconds[width] = float(np.median(times))
            # A wider piece could never be used, and may not fit in memory.
            if min(times) > self._run.conditions.deadline:
                break
        for each in (None, total):
            self._finished(x, private, each, np.int32(0), self._shards)

    def _key(self, place: jax.Array) -> jax.Array:
        (key,) = keys.step_keys(self._hyper.seed, Purpose.BATCHES, place[:1])
        return keys.derive(keys.derive(key, place[1]), self._node)

    def _rows(self, place: jax.Array, count: int) -> Any:
        held, replacement = self._shards.node_rows, self._loop.computation.replacement
        samples = self._most if held is None else jnp.full(1, self._most)
        return draw_batches(self._key(place)[None], samples, count, replacement)[0]

    def _in_rules_form(self, function: Any, x: Tensors) -> Any:
        """Calls a function of one model. A synchronous rule's tensors have an axis of one node."""
        if not self._loop.all_at_once:
            return function(x)
        direction, private = function([each[0] for each in x])
        return [each[None] for each in direction], private

    def _with(self, frozen: Any) -> Hyperparameters:
        return self._hyper.replace(constants=self._hyper.constants._replace(frozen=frozen))

    def _batch(self, place: jax.Array, shards: Shards) -> Batch:
        first = jnp.zeros(1, int)
        batches = self._loop.batches(self._key(place)[None], first, first + self._fixed, shards)
        batch: Batch = jax.tree.map(lambda each: each[0], batches)
        return batch

    def _of_a_batch(
        self, x: Tensors, private: Private, place: jax.Array, rows: Any, shards: Shards, frozen: Any
    ) -> Any:
        loop, batch = self._loop, self._batch(place, shards)._replace(rows=rows)
        batch = batch if loop.all_at_once else batch._replace(step=place[2])
        of_one = functools.partial(loop.direction_of_one, self._with(frozen))
        return self._in_rules_form(lambda own: of_one(own, shards, batch, private), x)

    def _added(
        self, total: Any, x: Tensors, rows: jax.Array, count: jax.Array, shards: Shards, frozen: Any
    ) -> Any:
        decay = self._hyper.decay
        # The decay for each batch counts in its first piece alone.
        decay = decay if total is None else decay.replace(per_batch=None)
        params, gradients = self._loop.as_params([each[0] for each in x]), self._loop.gradients
        mean, _ = gradients.holding(frozen).of_one(params, None, Batch(rows, count), shards, decay)
        own = jax.tree.map(lambda each: count * each, mean)
        return own if total is None else jax.tree.map(jnp.add, total, own)

    def _of_a_sum(
        self, x: Tensors, private: Private, total: Any, size: jax.Array, shards: Shards
    ) -> Any:
        def of_one(own: Tensors) -> tuple[Tensors, Private]:
            params, held = self._loop.as_params(own), shards.node_rows
            summed = jax.tree.map(jnp.zeros_like, params) if total is None else total
            mean = jax.tree.map(lambda each: each / jnp.maximum(size, 1), summed)
            batch = Batch(size, size, pace=held and held.paces[0])
            direction, state = self._loop.direction(
                self._hyper, mean, params, batch, private.optimizer
            )
            return direction, private._replace(optimizer=state)

        return self._in_rules_form(of_one, x)
