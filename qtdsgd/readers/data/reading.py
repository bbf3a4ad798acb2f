"""The settings that decide how a dataset is read."""

import csv
import dataclasses
import math
from pathlib import Path

from qtdsgd.common import limits
from qtdsgd.common.paths import looks_like_path

SHAKESPEARE = "tiny_shakespeare"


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
    # The bytes that the devices may hold, if the run takes all of the data.
    budget: float = dataclasses.field(default=math.inf, compare=False)

    def check_size(self, path: Path | str, rows: int, columns: int) -> None:
        """Before the values are read. Equal shards may leave up to half of the rows unused."""
        features = columns - len(listed(self.drop_columns))
        limits.check_budget(path, rows // 2 * features, self.budget)


def may_be_text(dataset: object) -> bool:
    if not isinstance(dataset, str):
        return False
    is_other = {*Path(dataset.lower()).suffixes[-2:]} & {".csv", ".tsv", ".npz", ".parquet", ".pq"}
    return dataset.lower() == SHAKESPEARE or (looks_like_path(dataset) and not is_other)


def listed(columns: str | None) -> list[str]:
    return next(
        csv.reader([(columns or "").replace("\n", ",").replace("\r", "")], skipinitialspace=True)
    )
