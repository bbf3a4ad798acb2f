"""Rules as users write them, rightly and wrongly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

import qtdsgd


def rule(step, init=None, **attributes):
    """A rule from `step(state, round)`."""
    methods = {"step": lambda self, state, round: step(state, round)}
    methods |= {"init": lambda self, x: init(x)} if init else {}
    base = attributes.pop("base", qtdsgd.Algorithm)
    return type("Mine", (base,), methods | attributes)


def sgd(x, round):
    return x - round.alpha * round.gradient(x)


def dsgd(x, round):
    return sgd(x, round) + round.gossip(round.send(x))


class Pair(NamedTuple):
    x: qtdsgd.Stack
    other: qtdsgd.Stack


def twice(x):
    return Pair(x, x)


def with_zeros(x):
    return Pair(x, x.zeros_like())


def differences(state, round):
    x = sgd(state.x, round)
    public = state.other + round.send(x - state.other)
    return Pair(x + 0.5 * round.gossip(public), public)


def error_feedback(state, round):
    x = sgd(state.x, round)
    heard = round.send(x + state.other)
    return Pair(x + 0.5 * round.gossip(heard), x + state.other - heard)


class Outer(NamedTuple):
    x: qtdsgd.Stack
    anchor: qtdsgd.Stack
    momentum: qtdsgd.Stack


class Diloco(qtdsgd.Algorithm):
    rate: float = qtdsgd.setting(0.7, "The outer step size.", above=0, high=2)
    links, compressor = "all", None

    def init(self, x):
        return Outer(x, x, x.zeros_like())

    def local_step(self, state, round):
        return state._replace(x=sgd(state.x, round))

    def end_round(self, state, round):
        change = state.anchor - round.all_reduce(state.x)
        momentum = 0.9 * state.momentum + change
        x = state.anchor - self.rate * (change + 0.9 * momentum)
        return Outer(x, x, momentum)


class Repeated(qtdsgd.Algorithm):
    steps: int = 5
    pace: float = 1.0

    def step(self, x, round):
        for _ in range(self.steps):
            x = sgd(x, round)
        return x + self.pace * round.gossip(round.send(x))


class Looped(Repeated):
    def step(self, x, round):
        x = lax.fori_loop(0, self.steps, lambda _, x: sgd(x, round), x)
        return x + self.pace * round.gossip(round.send(x))


class NowAndThen(qtdsgd.Algorithm):
    """Gossips, except that every so often it all-reduces."""

    period: int = 5
    compressor = None

    def step(self, x, round):
        due = (round.number + 1) % self.period == 0
        return lax.cond(
            due, round.all_reduce, lambda x: x + round.gossip(round.send(x)), sgd(x, round)
        )


class KeepColumns(qtdsgd.Compressor):
    """Needs the model's own layout, and a whole number that shapes its program."""

    columns: int = 1
    shaped = True

    def compress(self, key, tensor):
        kept = tensor[..., : self.columns]
        return qtdsgd.Message(
            jnp.zeros_like(tensor).at[..., : self.columns].set(kept), 16 * kept.size
        )


def per_node(function):
    return lambda stack: stack.map(jax.vmap(function))
