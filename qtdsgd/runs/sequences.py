"""The texts and tokens that a trained language model takes and gives."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.data.prepare import Samples
from qtdsgd.runs import language_models
from qtdsgd.runs.run import Model

# A text is padded to a multiple of this as it grows, since each length is compiled by itself.
_PADDED_TO = 64


def _longest(samples: Samples, model: Model) -> int:
    return model.pretrained.module.positions if model.pretrained else samples.sample_shape[0]


def as_tokens(given: Any, samples: Samples, model: Model) -> np.ndarray:
    """Checks texts or rows of tokens to predict for."""
    rows, vocabulary = [given] if isinstance(given, str) else given, samples.vocabulary
    longest, count = _longest(samples, model), language_models.tokens_in(samples)
    try:
        rows = [vocabulary.encode(a) if vocabulary and isinstance(a, str) else a for a in rows]
        tokens = np.array([*map(np.asarray, rows)])
    except (TypeError, ValueError):
        tokens = np.zeros(0)
    shortest = 1 if model.takes_any_length else longest
    is_shaped = tokens.ndim == 2 and shortest <= tokens.shape[1] <= longest
    if not (is_shaped and np.isin(tokens, np.arange(count)).all()):
        texts = f", or texts of as many {vocabulary.unit}" if vocabulary else ""
        raise QtdsgdError(
            f"The model takes equally long rows of {'up to ' * (shortest < longest)}{longest:,} "
            f"tokens from 0 to {count - 1:,}{texts}."
        )
    return tokens


def continued(
    scores_of: Callable[[np.ndarray], Any],
    samples: Samples,
    model: Model,
    prompt: str,
    count: int,
    temperature: float,
    seed: int,
) -> str:
    """Adds `count` tokens. Each follows from as many before it as the model takes."""
    if not (vocabulary := samples.vocabulary):
        raise QtdsgdError(f"generate needs a model of text, and {samples.data.name} is no text.")
    if not (isinstance(prompt, str) and (tokens := vocabulary.encode(prompt).tolist())):
        raise QtdsgdError("generate needs a prompt: some text that isn't empty.")
    if not (isinstance(count, numbers.Integral) and count >= 0 and 0 <= temperature < np.inf):
        raise QtdsgdError("generate takes a whole number of tokens, and a temperature from 0.")
    rng, longest, first = np.random.default_rng(seed), _longest(samples, model), len(tokens)
    for _ in range(count):
        seen = tokens[-longest:]
        length = -(-len(seen) // _PADDED_TO) * _PADDED_TO if model.takes_any_length else longest
        padded = np.pad(np.array(seen, np.int32), (0, min(length, longest) - len(seen)))
        scores = np.asarray(scores_of(padded[None]))[0, len(seen) - 1, : len(vocabulary.names)]
        # The largest score plus Gumbel noise is a draw from the softmax.
        tokens.append(int(np.argmax(scores + temperature * rng.gumbel(size=len(scores)))))
    # Decoded by themselves, the new tokens could lose a leading space.
    return prompt + vocabulary.decode(tokens)[len(vocabulary.decode(tokens[:first])) :]
