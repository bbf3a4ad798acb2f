"""Compiles the cases that it is given as JSON for an H100, and prints a line of JSON for each."""

import functools
import json
import re
import sys
import warnings

import numpy as np

from experiments import compile_for_gpu


@functools.cache
def _data(name):
    """Of the size of the real set."""
    import scipy.sparse

    import qtdsgd

    if name in ("text", "odd text"):
        length = 256 if name == "text" else 7
        tokens = np.arange(3900 * length).reshape(-1, length) % 65
        return qtdsgd.Data(tokens, tokens, tokens[:400], tokens[:400])
    if name == "sparse":
        rows = scipy.sparse.random_array((5000, 3000), density=0.01, format="csr", rng=0)
        return qtdsgd.Data(rows, np.arange(5000) % 2)
    if name.endswith(".jsonl"):
        return name
    shape = (10_000, 28, 28) if name == "mnist" else (50_000, 32, 32, 3)
    images, labels = np.zeros(shape, np.uint8), np.arange(shape[0]) % 10
    return qtdsgd.Data(images, labels, images[:10_000], labels[:10_000])


def _users_model(name):
    import flax.linen as nn
    from flax import nnx

    class Pooled(nn.Module):
        @nn.compact
        def __call__(self, x):
            x = nn.max_pool(nn.relu(nn.Conv(16, (5, 5))(x)), (2, 2), (2, 2))
            return nn.Dense(10)(nn.Conv(32, (3, 3), 2)(x).mean(axis=(1, 2)))

    class Masked(nn.Module):
        @nn.compact
        def __call__(self, tokens):
            attention = nn.MultiHeadDotProductAttention(2)
            return nn.Dense(65)(
                attention(nn.Embed(65, 128)(tokens), mask=nn.make_causal_mask(tokens))
            )

    class OfNnx(nnx.Module):
        def __init__(self, rngs):
            self.embed, self.out = nnx.Embed(65, 128, rngs=rngs), nnx.Linear(128, 65, rngs=rngs)
            self.attention = nnx.MultiHeadAttention(2, 128, decode=False, rngs=rngs)

        def __call__(self, tokens):
            return self.out(self.attention(self.embed(tokens)))

    return {"Pooled": Pooled(), "Masked": Masked(), "OfNnx": OfNnx}.get(name, name)


def main():
    warnings.filterwarnings("ignore", "No run here uses")
    for case in map(json.loads, sys.argv[1:]):
        case |= {"dataset": _data(case["dataset"])} if "dataset" in case else {}
        case |= {"model": _users_model(case["model"])} if "model" in case else {}
        (step,) = compile_for_gpu.steps(case)
        found = {
            name: getattr(step, name) for name in ("runs", "rounds", "memory", "planned_memory")
        }
        found |= vars(step.work) | {"launches": step.launches}
        # A library's call spells it otherwise than an instruction does.
        precisions = re.findall(r"operand_precision\W+(\w+)\W+\1\b", step.hlo.lower())
        found |= {name: name in precisions for name in ("high", "highest")}
        print(json.dumps(found | {"sorts": " sort(" in step.hlo}), flush=True)


if __name__ == "__main__":
    main()
