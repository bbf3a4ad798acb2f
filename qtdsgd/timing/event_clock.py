"""An asynchronous run on the host: each event's terms going in, and time and bits coming out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qtdsgd.common.streams import Purpose, stream
from qtdsgd.compressors.base import VALUE_BITS
from qtdsgd.results.pricing import CHARGES
from qtdsgd.runs.run import Run
from qtdsgd.step import events
from qtdsgd.step.structure import Structure
from qtdsgd.timing.event_order import Round, Schedule
from qtdsgd.timing.ledger import Ledger


class _Reads(NamedTuple):
    """Every term of a round's averages, sorted by event."""

    event: np.ndarray
    sender: np.ndarray
    version: np.ndarray
    weight: np.ndarray


class _Plan(NamedTuple):
    turns: events.Turns
    terms: events.Terms
    waves: np.ndarray | None
    messages: int


class EventDraws(NamedTuple):
    """A segment's rounds, when they end, and how many blocks of terms to make room for."""

    plans: list[_Plan]
    end: float
    room: int


class EventClock:
    fixed_mixing = None

    def __init__(self, run: Run, structure: Structure) -> None:
        self.run, self.structure, self.ledger = run, structure, Ledger(run)
        self._schedule = Schedule(run)
        shown = len(self.ledger.timeline["computing"])
        computing = run.config.batch_size / run.speeds.between(0, shown)
        sending = np.broadcast_to(self._schedule.sending(run.links.in_round(0)), computing.shape)
        self.ledger.draw(0, computing=computing, own_sending=sending)

    def plan(self, start: int, stop: int) -> EventDraws:
        while self._schedule.rounds_done < start:
            self._schedule.next_round()
        rounds = [self._schedule.next_round() for _ in range(start, stop)]
        if self._schedule.largest_lag >= self.structure.ring:
            raise AssertionError("The ring of past models is too short for this run's lag.")
        plans = [self._plan_round(start + at, each) for at, each in enumerate(rounds)]
        needed = sum(int(plan.turns.blocks.sum()) for plan in plans)
        return EventDraws(plans, rounds[-1].end, needed)

    def _plan_round(self, index: int, round: Round) -> _Plan:
        config, nodes, block = self.run.config, round.nodes, self.structure.block
        heard, partners = self._heard(index, round), nodes.copy()
        if self._schedule.pairwise:
            partners[heard.event] = heard.sender
        own_weights = 1 - np.bincount(heard.event, heard.weight, len(nodes))
        own = _Reads(np.arange(len(nodes)), nodes, round.cycles, own_weights)
        order = np.argsort(np.concatenate([own.event, heard.event]), kind="stable")
        reads = _Reads(*(np.concatenate(parts)[order] for parts in zip(own, heard, strict=True)))
        waves = None
        if self.structure.wave:
            waves, reads = self._take_waves(nodes, reads)

        # A block is filled up with the event's own model, at no weight.
        counts = np.bincount(reads.event, minlength=len(nodes))
        blocks = -(-counts // block)
        if fixed := self.structure.blocks:
            if blocks.max() > fixed:
                raise AssertionError("An event has more terms than the compiled step adds.")
            blocks[:] = fixed
        first_block = np.cumsum(blocks) - blocks
        sender, version = (np.repeat(own, blocks * block) for own in (nodes, round.cycles))
        weight = np.zeros(len(sender))
        places = first_block[reads.event] * block + _ranks(counts)
        sender[places], version[places], weight[places] = reads[1:]

        sizes = config.batch_size * round.links.present[nodes]
        return _Plan(
            events.Turns(nodes, round.cycles, sizes, partners, first_block, blocks),
            events.Terms(sender, version % self.structure.ring, weight),
            waves,
            messages=len(heard.event) * (2 if self._schedule.pairwise else 1),
        )

    def _heard(self, index: int, round: Round) -> _Reads:
        """The neighbours' terms. With no ring of past models, a version is left at 0."""
        nodes, others = round.nodes, round.links.live.others
        first, counts = others.indptr[nodes], np.diff(others.indptr)[nodes]
        if self._schedule.pairwise:
            picks = stream(self.run.config.seed, Purpose.PARTNERS, index).random(len(nodes))
            first, counts = first + (picks * counts).astype(int), np.minimum(counts, 1)
        event = np.repeat(np.arange(len(nodes)), counts)
        links = first[event] + _ranks(counts)
        versions = np.concatenate(round.versions) if round.versions else np.zeros_like(event)
        weights = np.full(len(event), 0.5) if self._schedule.pairwise else others.data[links]
        return _Reads(event, others.indices[links], versions, weights)

    def _take_waves(self, nodes: np.ndarray, reads: _Reads) -> tuple[np.ndarray, _Reads]:
        """The waves' weights, and the reads of models that an event of the same wave has made."""
        size, turns = self.structure.wave, np.arange(len(nodes))
        weights = np.zeros((-(-len(nodes) // size), size, self.structure.split.padded), np.float32)
        first_turn = np.full(weights[:, 0].shape, len(nodes))
        np.minimum.at(first_turn, (turns // size, nodes), turns)
        wave, place = np.divmod(reads.event, size)
        waits = first_turn[wave, reads.sender] < reads.event
        weights[wave, place, reads.sender] = np.where(waits, 0, reads.weight)
        return weights, _Reads(*(part[waits] for part in reads))

    def inputs(self, draws: EventDraws, room: int) -> events.Inputs:
        plans, segment = draws.plans, self.structure.segment
        starts = np.cumsum([0] + [plan.turns.blocks.sum() for plan in plans])
        turns = [
            plan.turns._replace(first_block=plan.turns.first_block + start)
            for plan, start in zip(plans, starts, strict=False)
        ]
        return events.Inputs(
            _joined(np.stack, turns, segment),
            _joined(np.concatenate, [plan.terms for plan in plans], room * self.structure.block),
            _joined(np.stack, [plan.waves for plan in plans], segment),
        )

    def account(self, draws: EventDraws, meters: Any) -> None:
        bits = [plan.messages * VALUE_BITS * self.run.model.parameters for plan in draws.plans]
        self.ledger.add(gradients=[plan.turns.size.sum() for plan in draws.plans])
        for charge in CHARGES:
            self.ledger.add(**{f"{charge}_bits": bits})
            self.ledger.totals[f"{charge}_wait"] = np.array(draws.end)


def _ranks(counts: np.ndarray) -> np.ndarray:
    """0, 1, … up to each count in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _joined(join: Callable[..., np.ndarray], trees: list[Any], length: int) -> Any:
    """Joins the rounds' arrays, and fills the first axis up with zeros."""

    def filled(*parts: np.ndarray) -> np.ndarray:
        array = join(parts)
        whole = np.zeros((length, *array.shape[1:]), array.dtype)
        whole[: len(array)] = array
        return whole

    return jax.tree.map(filled, *trees)
