"""Objects that JAX or `==` takes for one, though they compute different things."""

import dataclasses
from typing import NamedTuple

import jax
import pytest
from flax import serialization, struct

import qtdsgd
from qtdsgd.compressors.quantizers import DecimalQuantizer, Qsgd, ScaledQuantizer
from tests.helpers import TINY, tiny

pytestmark = pytest.mark.quick


class Constant(struct.PyTreeNode):
    rate: float = 0.5

    def at(self, index):
        return self.rate


class Decaying(struct.PyTreeNode):
    rate: float = 0.5

    def at(self, index):
        return self.rate**index


class Halved(NamedTuple):
    rate: float = 0.5

    def at(self, index):
        return self.rate / 2


class Squared(NamedTuple):
    rate: float = 0.5

    def at(self, index):
        return self.rate ** (2 * index)


class Static(struct.PyTreeNode):
    inner: object = struct.field(pytree_node=False)

    def at(self, index):
        return self.inner.at(index)


@dataclasses.dataclass(frozen=True)
class Uncompared:
    rate: float = dataclasses.field(compare=False)

    def at(self, index):
        return self.rate


class Scheduled(qtdsgd.Algorithm):
    pace: object = Constant()

    def step(self, x, round):
        x = x - self.pace.at(round.index) * round.gradient(x)
        return x + round.gossip(round.send(x))


class Wrapper(qtdsgd.Compressor):
    inner: qtdsgd.Compressor = Qsgd(4)

    def compress(self, key, tensor):
        return self.inner.compress(key, tensor)


def test_compressors_inside_a_field_are_each_charged_their_own_bits():
    wrappers = [Wrapper(Qsgd(4)), Wrapper(ScaledQuantizer(4))]
    bits = tiny(algorithm="choco", compressor=wrappers).metrics().groupby("run_id")["bits_sent"]
    # 39 numbers in 4 tensors, each with one scale for QSGD and two for the other.
    assert bits.max().max() / bits.max().min() == pytest.approx((156 + 256) / (156 + 128))


@pytest.mark.parametrize(
    "paces",
    [
        (Constant(), Decaying()),
        (Static(Halved()), Static(Squared())),
        (Uncompared(0.5), Uncompared(0.1)),
    ],
    ids=["dataclasses", "named tuples", "uncompared fields"],
)
@pytest.mark.slow
def test_objects_inside_a_field_run_in_a_grid_as_they_do_alone(paces):
    rules = [*map(Scheduled, paces)]
    together, alone = (
        tiny(algorithm=each).metrics().groupby("run_id")["train_loss"].last()
        for each in (rules, rules[1])
    )
    assert together.nunique() == 2
    assert together[alone.index].tolist() == pytest.approx(alone.tolist())


def test_equal_objects_inside_a_field_still_share_a_compilation():
    rules = [Scheduled(Static(Halved())), Scheduled(Static(Halved()))]
    assert qtdsgd.plan(**TINY | {"alpha": [0.1, 0.2]}, algorithm=rules)["compilation"].max() == 1


def test_a_jitted_function_tells_parts_apart():
    def part(number):
        return type("Numbered", (Qsgd,), {"number": number})()

    # JAX's cache mistakes about one pair in a hundred, where their hashes are near.
    number_of = jax.jit(lambda compressor: compressor.number)
    assert [number_of(part(number)) for number in range(100)] == list(range(100))
    assert jax.tree.structure(Qsgd(2)) != jax.tree.structure(DecimalQuantizer(2))
    assert jax.tree.structure(Qsgd(2)) == jax.tree.structure(Qsgd(3))


def test_a_part_is_still_a_flax_dataclass():
    @struct.dataclass
    class Mine(Qsgd):
        style: str = struct.field(pytree_node=False, default="plain")

    part = Mine(3).replace(style="fancy")
    assert jax.tree.map(lambda bits: bits + 1, part) == Mine(4, "fancy")
    assert serialization.from_bytes(Mine(), serialization.to_bytes(part)) == Mine(3)
    assert jax.tree.structure(part) != jax.tree.structure(Mine(3))


def test_a_field_that_could_not_be_rebuilt_is_refused():
    with pytest.raises(qtdsgd.QtdsgdError, match=r"Mine\.levels has init=False"):

        class Mine(Qsgd):
            levels: int = dataclasses.field(init=False, default=3)


def test_a_step_that_returns_another_class_of_state_is_refused():
    class State(struct.PyTreeNode):
        x: qtdsgd.Stack
        last: qtdsgd.Stack

    class Swapped(struct.PyTreeNode):
        last: qtdsgd.Stack
        x: qtdsgd.Stack

    class Mine(qtdsgd.Algorithm):
        def init(self, x):
            return State(x, x.zeros_like())

        def step(self, state, round):
            x = state.x - round.alpha * round.gradient(state.x)
            return Swapped(x=x + round.gossip(round.send(x)), last=state.x)

    with pytest.raises(qtdsgd.QtdsgdError, match="It returned a Swapped"):
        qtdsgd.plan(**TINY, algorithm=Mine())
