"""Opening a result folder. This needs no JAX."""

from pathlib import Path
from typing import TYPE_CHECKING

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.reports.summary import summarise, yardstick_for
from qtdsgd.settings.config import is_off
from qtdsgd.settings.values import parse_axis
from qtdsgd.store import dataset, naming
from qtdsgd.store.folder import ResultFolder

if TYPE_CHECKING:
    import xarray


def load(
    folder: str | Path,
    *,
    comm_time: float | None = None,
    bandwidth: float | None = None,
    latency: float | None = None,
    charge: str | None = None,
    node_bandwidth: float | None = None,
    step_time: float | None = None,
    encode_speed: float | None = None,
    exact_bits: int | None = None,
    collective: str | None = None,
) -> "xarray.Dataset":
    """Opens results as a Dataset. Timing arguments re-time synchronous runs, and change no file.

    Args:
        folder: The `out` of earlier runs.
        comm_time: A new T_c, in seconds.
        bandwidth: A link's bits a second, in place of T_c.
        latency: Seconds added to each message.
        charge: "exact" or "nominal".
        node_bandwidth: The bits a second of a node's interface. Runs with the default T_c are then
            on a switch, unless you give `comm_time` or `bandwidth` too.
        step_time: The seconds that each gradient step costs beside its samples.
        encode_speed: The numbers that a node compresses, or decodes, in a second.
        exact_bits: 16 or 32, for each uncompressed number.
        collective: "auto", "ring", "two_phase" or "all_gather".

    Returns:
        All its runs, along the dimensions `run` and `record`, with settings as coordinates.

    Example:
        >>> qtdsgd.load(results.folder, comm_time=30)["comm_time"].values.tolist()
        [30.0, 30.0, 30.0, 30.0]
    """
    given = {"comm_time": comm_time, "bandwidth": bandwidth, "latency": latency, "charge": charge}
    given |= {"node_bandwidth": node_bandwidth, "step_time": step_time, "collective": collective}
    given |= {"encode_speed": encode_speed, "exact_bits": exact_bits}
    axes = {name: parse_axis(name, value) for name, value in given.items() if value is not None}
    if any(len(values) > 1 for values in axes.values()) or {"comm_time", "bandwidth"} <= set(axes):
        raise QtdsgdError(
            "load takes one value for each keyword, and not both comm_time and bandwidth."
        )
    timing = {name: None if is_off(name, value) else value for name, (value,) in axes.items()}
    return dataset.to_xarray(naming.tidy(dataset.retimed(ResultFolder(folder).read_all(), timing)))


def report(folder: str | Path, *, target: str | None = None, baseline: str | None = None) -> Path:
    """Rebuilds a folder's metrics.csv, tables, figures and page.

    Args:
        folder: The `out` of earlier runs.
        target: As for `run`. The default is that of the last command on the folder.
        baseline: Likewise.

    Returns:
        The path of report.html.

    Example:
        >>> qtdsgd.report(results.folder).name  # doctest: +SKIP
        'report.html'
    """
    summarise(folder, report=True, by=yardstick_for(folder, target, baseline))
    return Path(folder).expanduser() / "report.html"
