"""One of each part that a user may write. As a program, it prints their runs' ids."""

from collections.abc import Callable

import flax.linen as nn
import jax.numpy as jnp
import optax
from flax import nnx

import qtdsgd
from tests.helpers import TINY
from tests.tracing import rules


class Compact(nn.Module):
    activation: Callable = nn.relu
    start: Callable = nn.initializers.he_normal()

    @nn.compact
    def __call__(self, x):
        return nn.Dense(3, kernel_init=self.start, dtype=jnp.float32)(self.activation(x))


class SetUp(nn.Module):
    inner: nn.Module

    def setup(self):
        self.norm = nn.LayerNorm()

    def __call__(self, x):
        return self.inner(self.norm(x))


class Stateful(nnx.Module):
    def __init__(self):
        self.layer = nnx.Linear(5, 3, rngs=nnx.Rngs(0))

    def __call__(self, x):
        return nnx.gelu(self.layer(x))


class Halved(qtdsgd.Compressor):
    share: float = 0.5

    def compress(self, key, tensor):
        return qtdsgd.Message(self.share * tensor, tensor.size)


class Hiccups:
    mean = 50

    def draw(self, rng, rounds, nodes):
        return 10 + 80 * rng.random((len(rounds), nodes))


def hinge(w, x, y):
    return nn.relu(1 - y * (x @ w)).mean()


if __name__ == "__main__":
    models = [Compact(), Compact(nn.tanh), SetUp(Compact()), nn.remat(Compact)(nn.gelu), Stateful()]
    parts = [{"model": model} for model in (*models, qtdsgd.Objective(hinge, jnp.zeros(5)))]
    parts += [
        {"optimizer": optax.chain(optax.clip(1), optax.adamw(optax.cosine_decay_schedule(1, 9)))},
        {"algorithm": rules.rule(rules.differences, rules.twice, compressor="sign")},
        {"algorithm": rules.NowAndThen},
        {"compressor": Halved()},
        {"speeds": Hiccups()},
    ]
    print(*qtdsgd.plan(**TINY, algorithm="quantimed", configs=parts)["run_id"])
