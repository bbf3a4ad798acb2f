"""Rules that can't be charged rightly are refused before anything runs, and others are not."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import qtdsgd
from qtdsgd.compressors.base import Uncompressed
from qtdsgd.tracing import traced_rule
from tests.helpers import TINY, grid_of
from tests.tracing import rules
from tests.tracing.rules import Pair, dsgd, rule, sgd

NEXT = np.roll(np.arange(6), 1)
ASYNC = {"base": qtdsgd.AsyncAlgorithm}


def plan(algorithm, **settings):
    return qtdsgd.plan(**TINY | settings, algorithm=algorithm)


def after_sgd(function):
    return rule(lambda x, round: function(sgd(x, round), round))


def rolled(x):
    return x.map(lambda a: jnp.roll(a, 1, axis=0))


def outer_step(state, round):
    inner = sgd(state.x, round)
    momentum = 0.9 * state.other + (state.x - round.all_reduce(inner))
    return Pair(state.x - momentum, momentum)


def copy_as_model(state, round):
    public = state.other + round.send(state.x - state.other)
    return Pair(sgd(public + round.gossip(public), round), public)


def one_message_two_mixes(x, round):
    x = sgd(x, round)
    round.send(x)
    return lax.fori_loop(0, 2, lambda _, x: x + round.gossip(x), x)


def rarely(function):
    return lambda x, round: lax.cond(round.index == 10**6, function, lambda x: x, x)


def async_dsgd(x, event):
    return event.send(event.average(x) - event.gradient(x))


REFUSED = {
    "reads other nodes' rows": [
        after_sgd(lambda x, _: x.map(lambda a: a[NEXT])),
        after_sgd(lambda x, round: rolled(round.send(x))),
        after_sgd(lambda x, round: x + round.gossip(round.send(rolled(x)))),
        after_sgd(lambda x, _: x.map(lambda a: a / jnp.linalg.norm(a))),
        after_sgd(lambda x, _: x.map(lambda a: jnp.tensordot(np.eye(6)[NEXT], a, 1))),
        after_sgd(lambda x, _: x.map(lambda a: a * (a > jnp.median(a, axis=0)))),
        after_sgd(rarely(rolled)),
        after_sgd(lambda x, r: x.map(lambda a: jnp.roll(a, r.nodes // 2, axis=0))),
        after_sgd(lambda x, r: x.map(lambda a: jnp.where(r.index == 999, a.mean(0), a))),
        after_sgd(lambda x, r: x + (r.index == 999) * rolled(x)),
    ],
    "never sends": [after_sgd(lambda x, round: x + round.gossip(x))],
    "changed since it sent them": [rule(one_message_two_mixes)],
    "mixes the exact ones": [
        rule(lambda x, r: r.pull(r.send(x), 2 * sgd(x, r)), compressor="sign"),
    ],
    'Set links = "all"': [
        rule(lambda x, r: dsgd(x, r) + r.all_reduce(r.send(x)), compressor="sign"),
    ],
    'needs links = "all"': [after_sgd(lambda x, round: round.all_reduce(x))],
    'needs links = "graph"': [rule(dsgd, links="none")],
    "links is 'ring'": [rule(dsgd, links="ring")],
    "inside JAX's while": [
        rule(lambda x, r: lax.fori_loop(0, r.index, lambda _, x: sgd(x, r), x)),
    ],
    "under jax.vmap": [rule(lambda x, r: jax.vmap(lambda a: r.gradient(a * x))(jnp.ones(2)))],
    "use jax.lax.cond": [rule(lambda x, r: dsgd(x, r) if r.index % 5 else x)],
    "decides from one node's values": [
        after_sgd(lambda x, r: lax.cond(jax.tree.leaves(x)[0].sum() > 0, r.send, lambda x: x, x)),
    ],
    r"went from float32\[6, 4\] to float32\[4\]": [rule(lambda x, r: x.map(lambda a: a[0]))],
    "assigns to self": [
        type("Mine", (qtdsgd.Algorithm,), {"step": lambda self, x, r: setattr(self, "t", 1)})
    ],
    "not a Stack of models": [rule(lambda x, r: r.gradient(x.tensors))],
    "needs a method step": [type("Mine", (qtdsgd.Algorithm,), {})],
    "never calls its end_round": [rule(dsgd, end_round=lambda self, x, round: x)],
    "Keep what event.send returns": [rule(lambda x, e: e.average(sgd(x, e)), **ASYNC)],
    "its links would be free": [rule(lambda x, e: sgd(e.average(x), e), **ASYNC)],
    "in only some cycles": [
        rule(
            lambda x, e: sgd(lax.cond(e.index > 3, lambda: e.average(x), lambda: x), e),
            pairwise=True,
            **ASYNC,
        ),
        rule(lambda x, e: lax.cond(e.index > 3, lambda: async_dsgd(x, e), lambda: x), **ASYNC),
    ],
    "must be known ahead": [rule(async_dsgd, compressor="decimal", **ASYNC)],
    "Drop event.send": [rule(async_dsgd, pairwise=True, **ASYNC)],
}


@pytest.mark.quick
@pytest.mark.parametrize(
    ("message", "algorithm"), [(text, each) for text, own in REFUSED.items() for each in own]
)
def test_a_rule_is_refused_with_the_right_way(message, algorithm):
    with pytest.raises(qtdsgd.QtdsgdError, match=message):
        plan(algorithm)


@pytest.mark.parametrize(
    ("algorithm", "settings", "message"),
    [
        (rule(outer_step, rules.with_zeros, links="all"), {"local_steps": 2}, "on every step"),
        (
            rule(lambda x, r: x - r.all_reduce(r.gradient(x)), links="all"),
            {"local_steps": 2},
            "end_round",
        ),
        (
            rule(rules.error_feedback, rules.with_zeros, compressor="sign"),
            {"local_steps": 2},
            "what it has sent",
        ),
        (rule(copy_as_model, rules.twice), {"local_steps": 2}, "what it has sent"),
        (rules.NowAndThen, {"local_steps": 2}, "chooses for itself"),
        (rule(dsgd, local_step=lambda _, x, r: dsgd(x, r)), {"local_steps": 2}, "Move that"),
        (rule(rules.differences, rules.twice), {"redraw": True}, "new neighbours hold none"),
        (rules.Diloco, {"overlap": True}, "can_overlap = True"),
        (rules.NowAndThen, {"node_dropout": 0.1}, "both gossips and all-reduces"),
        (rule(async_dsgd, compressor="scaled", **ASYNC), {"charge": "nominal"}, "--charge=exact"),
        (
            after_sgd(lambda x, _: x.map(lambda a: a / len(a) + 0 * a[:, :1])),
            {"node_devices": 2},
            "round.nodes",
        ),
    ],
)
def test_a_rule_is_refused_only_with_the_setting_that_it_cannot_take(algorithm, settings, message):
    assert len(plan(algorithm)) == 1
    with pytest.raises(qtdsgd.QtdsgdError, match=message):
        plan(algorithm, **settings)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("change", "splits"),
    [
        (lambda a, r: a.at[0].multiply(-1), False),
        (
            lambda a, r: lax.dynamic_update_slice(a, jnp.zeros((1, *a.shape[1:])), (0,) * a.ndim),
            False,
        ),
        (lambda a, r: jnp.concatenate([-a[:2], a[2:]]), False),
        (lambda a, r: a + jax.random.normal(r.key, (a.size,)).reshape(a.shape), False),
        (lambda a, r: a + jax.random.normal(r.key, a.shape), False),
        (lambda a, r: a * (jnp.arange(len(a)) % 2).reshape(-1, *[1] * (a.ndim - 1)), False),
        (lambda a, r: a.at[:, 0].set(0) + jax.random.normal(r.key, a.shape[1:]) / r.nodes, True),
        (lambda a, r: jax.vmap(lambda b: jnp.where(b > jnp.median(b), b, b[0]))(a), True),
    ],
)
def test_only_a_rule_that_treats_all_rows_alike_is_split(change, splits):
    mine = rule(lambda x, r: dsgd(x, r).map(lambda a: change(a, r)))
    context = traced_rule.Context({"kernel": jax.ShapeDtypeStruct((6, 4), jnp.float32)}, 6, 1, ())
    assert (
        traced_rule.trace(traced_rule.Parts(mine(), Uncompressed()), context).splittable == splits
    )


def test_a_large_rule_is_tried_on_fewer_rows():
    with pytest.raises(qtdsgd.QtdsgdError, match="reads other nodes' rows"):
        plan(after_sgd(lambda x, _: rolled(x)), nodes=30, samples_per_node=4, hidden=10_000)


def test_a_trait_that_is_a_field_belongs_to_each_instance():
    class Resending(rule(dsgd)):
        sends_differences: bool = False

    runs = grid_of(algorithm=[Resending(), Resending(sends_differences=True)]).runs
    assert [run.conditions.rule.resends for run in runs] == [False, True]


def test_a_vector_that_fits_the_nodes_and_the_classes_is_refused():
    with pytest.raises(qtdsgd.QtdsgdError, match=r"vector\[:, None\]"):
        plan(rule(lambda x, r: dsgd(x, r) * jnp.ones(3)), nodes=3, model="logistic")


@pytest.mark.parametrize("draw", [random.random, np.random.default_rng().random])
def test_random_numbers_that_are_drawn_only_once_are_refused(draw):
    with pytest.raises(qtdsgd.QtdsgdError, match="all rounds would get the same outcome"):
        plan(rule(lambda x, r: dsgd(x, r) * draw()))


def test_a_helper_named_local_step_is_not_taken_for_one():
    assert len(plan(rule(dsgd, local_step=lambda self, x, g, alpha: x), local_steps=2)) == 1


def counted(state, round):
    """A count that all nodes share may be read from any row."""
    return Pair(dsgd(state.x, round) / (1 + state.other[0]), state.other + 1)


def keyed(state, round):
    keys = jax.vmap(jax.random.split)(state.other)
    noise = state.x.map(
        lambda a: jax.vmap(lambda k, b: jax.random.normal(k, b.shape))(keys[:, 0], a)
    )
    return Pair(dsgd(state.x, round) + noise, keys[:, 1])


def heavy_ball(state, round):
    return Pair(round.all_reduce(sgd(state.x, round) + 0.5 * (state.x - state.other)), state.x)


@pytest.mark.parametrize(
    "algorithm",
    [
        after_sgd(lambda x, _: rules.per_node(lambda a: a / jnp.linalg.norm(a))(x)),
        after_sgd(lambda x, _: rules.per_node(lambda a: jnp.sort(a.ravel()).reshape(a.shape))(x)),
        after_sgd(lambda x, _: x.map(lambda a: a.at[jnp.arange(len(a)), 0].set(0))),
        after_sgd(
            lambda x, _: x.map(
                lambda a: lax.map(lambda b: lax.cond(b.sum() > 0, jnp.abs, jnp.sin, b), a)
            )
        ),
        rule(lambda x, r: r.all_reduce(sgd(x, r)).map(lambda a: a[::-1]), links="all"),
        rule(lambda x, r: jax.jit(lambda x: dsgd(x, r))(x)),
        rule(counted, lambda x: Pair(x, jnp.zeros(len(jax.tree.leaves(x)[0]), int))),
        rule(
            keyed,
            lambda x: Pair(x, jax.random.split(jax.random.key(0), len(jax.tree.leaves(x)[0]))),
        ),
        rule(heavy_ball, rules.twice, links="all"),
        rule(rules.differences, rules.twice, compressor="top_k"),
    ],
)
@pytest.mark.slow
def test_a_sound_rule_is_accepted_with_local_steps(algorithm):
    assert len(plan(algorithm, local_steps=2)) == 1


def test_a_compressor_that_the_rule_never_uses_is_warned_of():
    with pytest.warns(qtdsgd.QtdsgdWarning, match="changes nothing"):
        plan(rule(lambda x, r: r.all_reduce(sgd(x, r)), links="all"), compressor="sign")
    with pytest.warns(qtdsgd.QtdsgdWarning, match="never communicates"):
        plan(rule(sgd))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "failure"),
    [
        (lambda x, r: sgd(x, r) + 0 * r.gossip(r.send(x)), "nodes agree"),
        (lambda x, r: sgd(x, r) - r.gossip(r.send(x)), "learns"),
        (
            lambda x, r: sgd(x, r) - r.gossip(r.send(x)) / np.random.default_rng().uniform(1, 2),
            "keeps its identity",
        ),
    ],
)
def test_the_contract_test_fails_a_wrong_rule(step, failure):
    with pytest.raises(qtdsgd.QtdsgdError, match=failure):
        qtdsgd.check_algorithm(rule(step))
