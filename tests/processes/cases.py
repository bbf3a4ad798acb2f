"""Runs for four real processes, and parts of a user's own for them."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

import qtdsgd
from tests.helpers import blobs

COMMON = {
    "dataset": blobs(400),
    "nodes": 4,
    "samples_per_node": 60,
    "batch_size": 4,
    "model": "logistic",
    "topology": "ring",
    "alpha": 0.25,
    "steps": 6,
    "eval_every": 3,
    "seed": 0,
    "exact_bits": 32,
    "collective": "two_phase",
}


class Alternating(qtdsgd.Algorithm):
    """Gossips in even rounds only, and takes two gradients in a scan."""

    def step(self, x, round):
        x, _ = jax.lax.scan(lambda x, _: (x - round.alpha * round.gradient(x), None), x, length=2)
        return jax.lax.cond(
            round.index % 2 == 0, lambda: x + round.gossip(round.send(x)), lambda: x
        )


class Ternary(qtdsgd.Compressor):
    def compress(self, key, tensor):
        return qtdsgd.Message(self.unpack(self._arrays(tensor), tensor.shape), 2 * tensor.size + 32)

    def _arrays(self, tensor):
        scale = jnp.abs(tensor).max() + 1e-9
        return jnp.int32(jnp.round(tensor / scale)) + 1, scale

    def pack(self, key, tensor):
        return [*zip(self._arrays(tensor), (2, 32), strict=True)]

    def unpack(self, arrays, shape):
        return (arrays[0] - 1) * arrays[1]


class Normalized(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        x = nn.BatchNorm(use_running_average=not train, momentum=0.5)(nn.Dense(4)(x))
        return nn.Dense(3)(nn.Dropout(0.2, deterministic=not train)(jnp.tanh(x)))


_UNEQUAL = {"size_spread": 0.7, "partition": "sorted"}
_DEADLINE = {"batching": "deadline", "deadline": 0.004, "mean_speed": 2000, "batch_size": None}
FIXED = {
    "gossip": {"algorithm": "dsgd", "topology": "star", "optimizer": "adam", "alpha": 0.03125},
    "quantized gossip": {"algorithm": "q_dsgd", "bits": 3, "epsilon": 0.5},
    "copies": {"algorithm": "choco", "compressor": "top_k", "fraction": 0.3, "local_steps": 2},
    "two messages": {"algorithm": "motef", "compressor": "low_rank", "rank": 1, **_UNEQUAL},
    "by link": {"algorithm": "relay_sgd", "topology": "path"},
    "directed": {"algorithm": "push_sum", "topology": "one_peer_exponential"},
    "all-reduce": {"algorithm": "all_reduce", **_UNEQUAL},
    "shares": {"algorithm": "diloco", "compressor": "qsgd", "bits": 6, "local_steps": 2},
    "gathered": {"algorithm": "diloco", "compressor": "top_k", "local_steps": 2},
    "server": {"algorithm": "fedavg", "compressor": "sign", "compress_download": True},
    "server's state": {"algorithm": "scaffold", "local_steps": 2, **_UNEQUAL},
    "combined": {"algorithm": "sparseloco", "kept_of_a_tile": 1024, **_UNEQUAL},
    "factors": {"algorithm": "powersgd", "rank": 1},
    "pairs": {"algorithm": "noloco"},
    "distances": {"algorithm": "clipped_gossip", "clip_radius": 0.02, "topology": "star"},
    "own parts": {"algorithm": Alternating, "compressor": Ternary()},
    "statistics": {"algorithm": "dsgd", "model": Normalized(), "trainable": "Dense_*", **_UNEQUAL},
}
TIMED = {
    "deadline": {"algorithm": "quantimed", "epsilon": 0.5, "throttle": True, **_DEADLINE},
    "confirmed": {"algorithm": "async_dsgd"},
    "background": {"algorithm": "async_dsgd", "async_timing": "background", **_UNEQUAL},
    "pairwise": {"algorithm": "ad_psgd", **_UNEQUAL},
}


def settings_of(case):
    """Each case has a step size of its own, by which its run is found."""
    own = COMMON | (FIXED | TIMED)[case]
    own["alpha"] += [*FIXED, *TIMED].index(case) / 1024
    return {name: value for name, value in own.items() if value is not None}


def node_models(results, **which):
    models = (results.model(node, **which) for node in range(COMMON["nodes"]))
    leaves = (jax.tree.leaves((model.params, model.state)) for model in models)
    return np.stack([np.concatenate([*map(np.ravel, each)]) for each in leaves])
