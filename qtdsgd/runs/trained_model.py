"""A model as users get it: from the results, and in their own metrics."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
import scipy.sparse

from qtdsgd.common.aliases import ModelState, Params
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.data.prepare import Samples
from qtdsgd.problems.problem import Problem
from qtdsgd.readers.data.features import values_to_predict

# Sparse rows become dense this many numbers at a time, and a deep model's activations must fit.
_PREDICTED_AT_ONCE, _MOST_ROWS = 2**24, 1024


@dataclasses.dataclass(frozen=True)
class TrainedModel:
    """A model's parameters and state, as for `module.apply({"params": params, **state}, x)`."""

    params: Params
    # None for a model that has none.
    state: ModelState
    _samples: Samples = dataclasses.field(repr=False)
    _problem: Problem = dataclasses.field(repr=False)

    def outputs(self, x: Any) -> np.ndarray:
        """The model's scores for raw samples, which are prepared as the training data was.

        After training on a table, `x` may be a data frame, whose columns are found by name.
        """
        if (encoder := self._samples.encoder) and not scipy.sparse.issparse(x):
            x = encoder.encoded(values_to_predict(encoder.columns, x), "the input")
        return self._outputs(self._samples.like_training_rows(x))

    def predict(self, x: Any) -> np.ndarray:
        """Predicts labels as the data gave them, or the regression's values."""
        return self._predictions(self.outputs(x))

    def on_test(self) -> tuple[np.ndarray, np.ndarray]:
        """The test set's true labels and the predicted ones, as scikit-learn's scores take them."""
        data, names = self._samples.data, self._samples.class_names
        if data.x_test is None:
            raise QtdsgdError(f"{data.name} has no test set. Give --test_dataset or --holdout.")
        truth = self._predictions(data.y_test) if names is None else names[data.y_test]
        return truth, self._predictions(self._outputs(data.x_test))

    def _outputs(self, raw: Any) -> np.ndarray:
        samples, problem = self._samples, self._problem
        if problem.outputs is None:
            raise QtdsgdError("The Objective has no predict function. Give it one, or use params.")
        rows = max(1, min(_MOST_ROWS, _PREDICTED_AT_ONCE // math.prod(samples.sample_shape)))
        blocks = (samples.features(raw[at : at + rows]) for at in range(0, raw.shape[0], rows))
        shaped = (jax.numpy.asarray(block.reshape(-1, *samples.sample_shape)) for block in blocks)
        with jax.default_matmul_precision("highest"):  # As in training and its records.
            return np.concatenate([problem.outputs(self.params, self.state, x) for x in shaped])

    def _predictions(self, outputs: np.ndarray) -> np.ndarray:
        if (names := self._samples.class_names) is not None:
            return np.asarray(names[outputs.argmax(axis=-1)])
        return outputs[:, 0] if outputs.shape[1:] == (1,) else outputs
