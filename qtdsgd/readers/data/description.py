"""One line on what was understood from each file of data."""

from pathlib import Path

import numpy as np

from qtdsgd.common.errors import listing
from qtdsgd.data.columns import Encoder
from qtdsgd.data.dataset import Source
from qtdsgd.data.prepare import Samples


def described(source: Source, samples: Samples, test_path: str | None) -> list[str]:
    data = samples.data
    tested = 0 if data.y_test is None else len(data.y_test)
    rows = f"{len(data.y):,} rows"
    if tested and not test_path:
        rows = f"{len(data.y):,} training and {tested:,} test rows"
    rows += f" {source.layout}" if source.layout else ""
    features = " × ".join(f"{size:,}" for size in samples.sample_shape) + " features"
    features += " kept sparse" if samples.is_sparse else ""
    encoding = _encoding(samples.encoder) if samples.encoder else ""
    if source.vocabulary:
        rows = rows.replace("rows", "windows")
        features = f"{data.x.shape[1]:,} {source.vocabulary.unit} each"
    if data.node_names and data.node_sizes:
        held = (f"{n} ({size:,})" for n, size in zip(data.node_names, data.node_sizes, strict=True))
        encoding += f". {len(data.node_names):,} nodes: {listing(held)}"
    lines = [f"{data.name}: {rows}, {features}, {_labels(samples, data.y)}{encoding}."]
    if test_path:
        labels = _labels(samples, data.y_test if tested else data.y[:0])
        lines.append(f"{Path(test_path).name}: {tested:,} test rows, {features}, {labels}.")
    return lines


def _labels(samples: Samples, y: np.ndarray) -> str:
    if samples.class_names is None:
        return f"{samples.outputs} target(s)"
    names = samples.class_names[np.unique(y)]
    if y.ndim == 2:
        return f"{len(names):,} different tokens"
    shown = names.astype(int) if names.dtype.kind == "f" else names
    return f"{len(names):,} classes ({listing(shown, 10)})"


def _encoding(encoder: Encoder) -> str:
    columns = encoder.columns
    gaps = np.isnan(encoder.training_rows).sum(axis=0)
    with_gaps = np.compress(gaps, columns.features).tolist()
    remarks = {
        "Left out": sorted(columns.names.keys() - {*columns.features, columns.label}),
        "One-hot encoded": [*columns.categories],
        f"{gaps.sum():,} gap(s) filled with the training rows' median": with_gaps,
    }
    told = (f". {what}: {columns.titles(each)}" for what, each in remarks.items() if each)
    return f" in {columns.titles([columns.label])}{''.join(told)}"
