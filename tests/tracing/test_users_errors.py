"""An error in a user's rule names the cause in their terms, and their line."""

import jax.numpy as jnp
import pytest

import qtdsgd
from tests.helpers import grid_of


def misspelt(self, x, round):
    return x - round.gradients(x)


def root_of_a_stack(self, x, round):
    return jnp.sqrt(round.gradient(x))


def divides_by_zero(self, x, round):
    return x * (1 // 0)


def branches_in_python(self, x, round):
    return x if round.index > 3 else -x


def adds_another_tree(self, x, round):
    return x + qtdsgd.Stack([1.0])


def mixes_for_free(self, x, round):
    return round.gossip(round.gradient(x))


def logs_a_model(self, x, round):
    return round.log("size", x)


def combines_the_unsent(self, x, round):
    return round.all_reduce(round.gradient(x), combine=lambda a, w: a.map(lambda t: t[0]))


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (misspelt, "round.gradients doesn't exist. Did you mean round.gradient?"),
        (root_of_a_stack, "write x.map(function)"),
        (divides_by_zero, "Mine failed. ZeroDivisionError"),
        (branches_in_python, "jax.lax.cond"),
        (adds_another_tree, "can't be combined with the tensors 0"),
        (mixes_for_free, "never sends"),
        (logs_a_model, "one number, or one for each node"),
        (combines_the_unsent, "haven't been sent"),
    ],
)
def test_it_names_the_line(step, words):
    links = "all" if step is combines_the_unsent else "graph"
    with pytest.raises(qtdsgd.QtdsgdError) as caught:
        grid_of(algorithm=type("Mine", (qtdsgd.Algorithm,), {"step": step, "links": links}))
    text = str(caught.value)
    assert words in text and f"{__file__}:{step.__code__.co_firstlineno + 1}: return" in text
    assert not any(own in text for own in ("Recorder", "Offered", "qtdsgd.common"))


def uses_the_mean(self, x, round):
    with round.in_background():
        pull = round.gossip(round.send(x))
    return x + pull


def mixes_the_message(self, x, round):
    with round.in_background():
        sent = round.send(x)
    return x + round.gossip(sent)


def mixes_its_old_name(self, x, round):
    with round.in_background():
        round.send(x)
    return x + round.gossip(x)


def computes_at_it(self, x, round):
    with round.in_background():
        pull = round.gossip(round.send(x))
    return x - round.gradient(x + pull)


@pytest.mark.parametrize(
    "step", [uses_the_mean, mixes_the_message, mixes_its_old_name, computes_at_it]
)
def test_nothing_from_the_background_is_used_before_the_wait(step):
    with pytest.raises(qtdsgd.QtdsgdError, match=r"through round\.wait first"):
        grid_of(algorithm=type("Eager", (qtdsgd.Algorithm,), {"step": step}))


@pytest.mark.parametrize(
    ("work", "words"),
    [
        (lambda self, x, memory, node: node.send(node.gradient(x)), "two values"),
        (lambda self, x, memory, node: (node.send(x) + node.gradient(x), memory), "what node.send"),
        (lambda self, x, memory, node: (x * node.staleness, memory), "node.staleness doesn't"),
    ],
)
def test_a_server_gets_only_what_was_sent(work, words):
    methods = {"work": work, "receive": lambda self, x, upload, arrival: x - upload}
    with pytest.raises(qtdsgd.QtdsgdError, match=words):
        grid_of(algorithm=type("Mine", (qtdsgd.AsyncServer,), methods))
