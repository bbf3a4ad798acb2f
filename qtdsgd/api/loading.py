"""Opening a result folder. This needs no JAX."""

from pathlib import Path
from typing import TYPE_CHECKING

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.results import dataset
from qtdsgd.results.folder import ResultFolder
from qtdsgd.results.summary import summarise
from qtdsgd.settings.axes import parse_axis

if TYPE_CHECKING:
    import xarray


def load(
    folder: str | Path,
    *,
    comm_time: float | None = None,
    bandwidth: float | None = None,
    latency: float | None = None,
    charge: str | None = None,
) -> "xarray.Dataset":
    """A folder's runs, along the dimensions `run` and `record`, with settings as coordinates.

    A timing argument re-times the synchronous runs without training, and changes no file.
    """
    given = {"comm_time": comm_time, "bandwidth": bandwidth, "latency": latency, "charge": charge}
    axes = {name: parse_axis(name, value) for name, value in given.items() if value is not None}
    if any(len(values) > 1 for values in axes.values()) or {"comm_time", "bandwidth"} <= set(axes):
        raise QtdsgdError("load takes one value for each timing, and comm_time or bandwidth.")
    timing = {name: values[0] for name, values in axes.items()}
    return dataset.to_xarray(dataset.tidy(dataset.retimed(ResultFolder(folder).read_all(), timing)))


def report(folder: str | Path, *, target_loss: float | None = None) -> Path:
    """Rebuilds a folder's metrics.csv, tables, figures and page. Returns the page's path."""
    summarise(folder, report=True, target_loss=target_loss)
    return Path(folder).expanduser() / "report.html"
