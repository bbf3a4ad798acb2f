"""One of each part that a user may write. As a program, it prints their fingerprints."""

from collections.abc import Callable

import flax.linen as nn
import jax.numpy as jnp
import optax
from flax import nnx

import qtdsgd
from qtdsgd.runs.fingerprint import fingerprint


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


class Rule(qtdsgd.Algorithm):
    def step(self, x, round):
        return x + round.gossip(round.send(x)) - round.alpha * round.gradient(x)


class Halved(qtdsgd.Compressor):
    share: float = 0.5

    def compress(self, key, tensor):
        return qtdsgd.Message(self.share * tensor, tensor.size)


if __name__ == "__main__":
    parts = {
        "compact": Compact(),
        "other activation": Compact(nn.tanh),
        "set up": SetUp(Compact()),
        "sequential": nn.Sequential([nn.Dense(4), nn.relu, Compact()]),
        "transformed": nn.remat(Compact)(),
        "nnx": Stateful(),
        "objective": qtdsgd.Objective(lambda w, x, y: jnp.mean((x @ w - y) ** 2), jnp.zeros(5)),
        "optimizer": optax.chain(optax.clip(1), optax.adamw(optax.cosine_decay_schedule(1, 9))),
        "algorithm": Rule(),
        "compressor": Halved(),
    }
    for name, part in parts.items():
        print(f"{name}: {fingerprint(part)}")
