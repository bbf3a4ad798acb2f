"""Builds the language model that a config names."""

import numpy as np

from qtdsgd.common.errors import QtdsgdError, unknown_name
from qtdsgd.data.prepare import Samples
from qtdsgd.problems.language.families import Family, Lora
from qtdsgd.problems.language.transformer import Transformer
from qtdsgd.readers.pretrained.model import Pretrained
from qtdsgd.settings.config import Config
from qtdsgd.settings.values import column_names


def tokens_in(samples: Samples) -> int:
    """How many the inputs need."""
    splits = [x for x in (samples.data.x, samples.data.x_test) if x is not None]
    return max(samples.outputs, *(int(x.max()) + 1 for x in splits))


def transformer(config: Config, samples: Samples) -> Transformer:
    data = samples.data
    has_sequences = data.y.ndim == 2 and samples.class_names is not None
    has_tokens = samples.dtype is np.int32 and data.x.shape == data.y.shape
    if not (has_sequences and has_tokens and data.x.min() >= 0):
        raise QtdsgdError(
            "--model=transformer needs text, or sequences of tokens from 0 with a label for "
            f"each. {data.name} has neither. Name a text file in --dataset."
        )
    return Transformer(
        tokens_in(samples),
        samples.outputs,
        context=samples.sample_shape[0],
        layers=config.layers,
        width=config.width,
        heads=config.heads,
        dropout=config.dropout or 0.0,
        tied=bool(config.tie_embeddings),
        biases=config.biases is not False,
        scales_residuals=bool(config.scale_residuals),
    )


def to_fine_tune(config: Config, samples: Samples, pretrained: Pretrained) -> Family:
    module = pretrained.module
    if (length := samples.sample_shape[0]) > module.positions:
        raise pretrained.files.problem(
            f"takes at most {module.positions:,} tokens at once, and a sample has {length:,}. "
            "Lower --context."
        )
    return module.clone(dropout=config.dropout or 0.0, lora=_lora(config, module))


def _lora(config: Config, module: Family) -> Lora | None:
    if not config.lora:
        return None
    known = ["all", *dict.fromkeys(a.partition(".")[2] for a in module.LINEAR), *module.LINEAR]
    layers = column_names(config.lora_layers)
    for name in [each for each in layers if each not in known][:1]:
        raise unknown_name("layer in --lora_layers:", name, known)
    chosen = module.LINEAR if "all" in layers else tuple(layers) or module.ADAPTED
    return Lora(config.lora, config.lora_alpha or config.lora, chosen)
