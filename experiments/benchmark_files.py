"""The benchmark's part on users' files: tables beside pandas, and a wide sparse file."""

import contextlib
import io
import statistics
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import qtdsgd
from experiments.measuring import Row, apart, host_peak_bytes, timed

# Rows, columns, and whether a quarter of the columns are text and a twentieth of the cells gaps.
Shape = tuple[int, int, bool]
_TABLES = [(1_000_000, 20, False), (200, 2_000, False), (200_000, 20, True), (200, 2_000, True)]
_RUN: Row = {"nodes": 8, "topology": "ring", "model": "logistic", "alpha": 0.1, "seed": 0}
_RCV1 = 20_000, 47_236


def _write_table(file: Path, shape: Shape) -> None:
    (rows, columns, is_mixed), rng = shape, np.random.default_rng(0)
    cells = {f"x{at}": rng.normal(size=rows).round(5) for at in range(columns)}
    if is_mixed:
        cells |= {name: rng.choice(["red", "green", "dark blue"], rows) for name in [*cells][::4]}
    frame = pd.DataFrame(cells).mask(rng.random((rows, columns)) < 0.05 * is_mixed)
    pd.concat([frame, pd.Series(np.arange(rows) % 3, name="label")], axis=1).to_csv(
        file, index=False
    )


def _plan(file: Path) -> None:
    with contextlib.redirect_stderr(io.StringIO()):
        qtdsgd.plan(dataset=file, algorithm="dsgd", normalize="none", **_RUN)


def _cost(
    read: Callable[[Path], object], file: Path, tiny: Path, repeats: int
) -> tuple[float, int]:
    """Seconds and peak bytes, beyond those for a tiny table."""
    read(tiny)
    before = host_peak_bytes()
    read(file)
    peak = host_peak_bytes() - before
    seconds = [timed(lambda: read(file)) - timed(lambda: read(tiny)) for _ in range(repeats)]
    return statistics.median(seconds), peak


def tables(repeats: int, shapes: list[Shape] = _TABLES) -> Iterator[Row]:
    for rows, columns, is_mixed in shapes:
        with tempfile.TemporaryDirectory() as folder:
            file, tiny = Path(folder, "table.csv"), Path(folder, "tiny.csv")
            apart(_write_table, file, (rows, columns, is_mixed))
            _write_table(tiny, (64, 4, is_mixed))
            ours, theirs = (apart(_cost, f, file, tiny, repeats)[0] for f in (_plan, pd.read_csv))
        yield {
            "Table": f"{rows:,} × {columns:,}{', with text and gaps' * is_mixed}",
            "Time (s)": ours[0],
            "Over pandas (×)": ours[0] / theirs[0],
            "Memory (MB)": ours[1] / 1e6,
            "pandas' memory (MB)": theirs[1] / 1e6,
        }


def _train_sparse(shape: tuple[int, int], steps: int) -> Row:
    (rows, features), rng = shape, np.random.default_rng(0)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        with (file := Path(folder, "sparse")).open("w") as lines:
            for row in range(rows):
                columns = np.union1d(rng.integers(1, features, 13), [features - row % 2])
                print(row % 2, *(f"{at}:{rng.random():.6f}" for at in columns), file=lines)
        qtdsgd.setup()
        seconds = timed(
            lambda: qtdsgd.run(dataset=file, algorithm="quantimed", steps=steps, **_RUN)
        )
        return {
            "LIBSVM file": f"{rows:,} × {features:,}",
            "File (MB)": file.stat().st_size / 1e6,
            "If it were dense (MB)": 4 * rows * features / 1e6,
            "Peak of the process (MB)": host_peak_bytes() / 1e6,
            "Run (s)": seconds,
        }


def sparse(_: int, shape: tuple[int, int] = _RCV1, steps: int = 300) -> Iterator[Row]:
    yield from apart(_train_sparse, shape, steps)
