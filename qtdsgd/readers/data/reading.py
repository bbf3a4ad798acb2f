"""The settings that decide how a dataset is read."""

import dataclasses
import math
from pathlib import Path

from qtdsgd.common import limits
from qtdsgd.data.vocabulary import Vocabulary
from qtdsgd.settings.values import column_names


@dataclasses.dataclass(frozen=True)
class Reading:
    label: str | None = None
    classes: str | None = None
    image_size: int | None = None
    test_dataset: str | None = None
    # Lists of columns, each written as a line of CSV.
    drop_columns: str | None = None
    categorical_columns: str | None = None
    # Whether numbers in the label column are a regression's targets, rather than classes.
    has_targets: bool = False
    node_column: str | None = None
    # Of text: a window's length, and the share at its end that is the test set.
    context: int | None = None
    holdout: float = 0.0
    text_column: str | None = None
    # A pretrained model's. Without it, text is read as characters.
    vocabulary: Vocabulary | None = None
    # The bytes that the devices may hold, if the run takes all of the data.
    budget: float = math.inf

    def check_size(self, path: Path | str, rows: int, columns: int) -> None:
        """Refuses data past the budget before it is read. Up to half of its rows may go unused."""
        features = columns - len(column_names(self.drop_columns))
        limits.check_budget(path, rows // 2 * features, self.budget)
