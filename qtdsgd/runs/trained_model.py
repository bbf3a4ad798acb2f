"""A model as users get it: from the results, and in their own metrics."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

from qtdsgd.common.aliases import ModelState, Params
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.data.prepare import Samples
from qtdsgd.readers.data.features import values_to_predict
from qtdsgd.runs import exporting, sequences
from qtdsgd.runs.run import Model

# Sparse rows become dense this many numbers at a time, and a deep model's activations must fit.
_PREDICTED_AT_ONCE, _MOST_ROWS = 2**24, 1024


@dataclasses.dataclass(frozen=True)
class TrainedModel:
    """A model's parameters and state, as for `module.apply({"params": params, **state}, x)`."""

    params: Params
    # None for a model that has none.
    state: ModelState
    _samples: Samples = dataclasses.field(repr=False)
    _model: Model = dataclasses.field(repr=False)

    def outputs(self, x: Any) -> np.ndarray:
        """The model's scores for raw samples, which are prepared as the training data was.

        After training on a table, `x` may be a data frame, whose columns are found by name. A
        language model takes rows of tokens, or texts of equally many tokens.
        """
        return np.concatenate([*self._in_blocks(self._as_stored(x))])

    def predict(self, x: Any) -> np.ndarray:
        """Predicts labels as the data gave them, or the regression's values."""
        return self._predicted(self._as_stored(x))

    def on_test(self) -> tuple[np.ndarray, np.ndarray]:
        """The test set's true labels and the predicted ones, as scikit-learn's scores take them."""
        data, names = self._samples.data, self._samples.class_names
        if data.x_test is None:
            raise QtdsgdError(f"{data.name} has no test set. Give --test_dataset or --holdout.")
        truth = self._predictions(data.y_test) if names is None else names[data.y_test]
        return truth, self._predicted(data.x_test)

    def generate(
        self, prompt: str, tokens: int = 50, *, temperature: float = 0.0, seed: int = 0
    ) -> str:
        """Continues a text by this many tokens, and returns it with them.

        At a `temperature` of 0, each is the likeliest. Above that, they are drawn, from `seed`.
        """
        on_device = dataclasses.replace(self, params=jax.device_put(self.params))
        task = self._samples, self._model, prompt, tokens, temperature, seed
        return sequences.continued(on_device._scores, *task)

    def export(self, folder: str | Path, *, merged: bool = False) -> Path:
        """Writes a pretrained model for transformers, or its adapters for PEFT, to a new folder.

        With `merged`, the adapters are added into the weights, and the whole model is written.
        """
        if not self._model.pretrained:
            raise QtdsgdError("Only a model from --pretrained can be exported. Use its params.")
        return exporting.write(self._model.pretrained, self.params, folder, merged=merged)

    def _as_stored(self, x: Any) -> Any:
        samples = self._samples
        if samples.vocabulary or self._model.takes_any_length:
            return sequences.as_tokens(x, samples, self._model)
        if samples.encoder and not scipy.sparse.issparse(x):
            x = samples.encoder.encoded(values_to_predict(samples.encoder.columns, x), "the input")
        return samples.like_training_rows(x)

    def _scores(self, x: np.ndarray) -> jax.Array:
        if not (outputs := self._model.outputs):
            raise QtdsgdError("The Objective has no predict function. Give it one, or use params.")
        with jax.default_matmul_precision("highest"):  # As in training and its records.
            return outputs(self.params, self.state, jax.numpy.asarray(x))

    def _in_blocks(self, raw: Any) -> Iterator[np.ndarray]:
        samples = self._samples
        shape = raw.shape[1:] if self._model.takes_any_length else samples.sample_shape
        numbers = math.prod(shape) * (samples.outputs if samples.vocabulary else 1)
        rows = max(1, min(_MOST_ROWS, _PREDICTED_AT_ONCE // numbers))
        for at in range(0, raw.shape[0], rows):
            yield np.asarray(
                self._scores(samples.features(raw[at : at + rows]).reshape(-1, *shape))
            )

    def _predicted(self, raw: Any) -> np.ndarray:
        return np.concatenate([*map(self._predictions, self._in_blocks(raw))])

    def _predictions(self, outputs: np.ndarray) -> np.ndarray:
        if (names := self._samples.class_names) is not None:
            return np.asarray(names[outputs.argmax(axis=-1)])
        return outputs[:, 0] if outputs.shape[1:] == (1,) else outputs
