"""One look for each method, in every figure."""

import base64
import io
import textwrap
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from qtdsgd.algorithms import ABOUT
from qtdsgd.common.atomic import write_file
from qtdsgd.common.errors import QtdsgdError

_LOOKS = {name: (each.colour, each.dashes, each.marker) for name, each in ABOUT.items()}
_USERS_COLOURS = ("#AA4499", "#44AA99", "#661100", "#117733", "#6699CC", "#CC6677")
_USERS_MARKERS = ("*", "d", "x", "+", "1")
_USERS_DASHES = ((5, 1, 1, 1, 1, 1), (8, 2), (2, 1), (8, 1, 2, 1))
_DPI = 200
# The widths of a paper's column and of its page, in inches. Figures are drawn at their true size.
ONE_COLUMN, TWO_COLUMNS = 3.25, 6.75
# Publishers ask for TrueType rather than Type 3 fonts.
_TRUETYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
_NO_LAYOUT: Any = {"figure.autolayout": False, "figure.constrained_layout.use": False}


def method_style(algorithm: str, among: Iterable[str] = ()) -> dict[str, Any]:
    """A method's look in the report, for your own figures.

    Args:
        algorithm: The method's name. Your own method gets its look from that.
        among: All methods of the figure. With it, no two of your own get the same look.

    Returns:
        Keywords for Matplotlib's `plot`.

    Example:
        >>> qtdsgd.method_style("dsgd")["linestyle"]
        '--'
    """
    colour, dashes, marker = (_LOOKS | _users_looks({algorithm, *among} - _LOOKS.keys()))[algorithm]
    return {"color": colour, "linestyle": dashes, "marker": marker, "markersize": 4}


def _users_looks(names: set[str]) -> dict[str, Any]:
    """Gives each name the colour and marker that it hashes to, or the next least used."""
    looks: dict[str, Any] = {}

    def least_used(choices: tuple[str, ...], first: int, among: Iterable[Any]) -> str:
        used = [part for look in among for part in look]
        ordered = (choices[(first + shift) % len(choices)] for shift in range(len(choices)))
        return min(ordered, key=used.count)

    for at, name in enumerate(sorted(names)):
        number = zlib.crc32(name.encode())
        colour = least_used(_USERS_COLOURS, number, looks.values())
        same_colour = [look for look in looks.values() if colour in look]
        marker = least_used(_USERS_MARKERS, number // 6, same_colour or looks.values())
        looks[name] = colour, (0, _USERS_DASHES[at % len(_USERS_DASHES)]), marker
    return looks


def literal(text: str, width: int = 90) -> str:
    """Wraps a user's text, so that none of it is read as mathematics or hidden from a legend."""
    wrapped = textwrap.fill(text, width).replace("$", r"\$")
    return f" {wrapped}" if wrapped.startswith("_") else wrapped


class _PaperFigure(Figure):
    def add_subplot(self, *arguments: Any, **options: Any) -> Any:
        axes = super().add_subplot(*arguments, **options)
        axes.tick_params(which="both", labelsize=8)
        for label in (axes.xaxis.label, axes.yaxis.label, axes.xaxis.offsetText):
            label.set_size(8)
        return axes

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(_TRUETYPE):
            super().savefig(*arguments, **options)


def new_figure(width: float, height: float, title: str = "") -> Figure:
    figure = _PaperFigure((width, height), layout="constrained")
    if title:
        figure.suptitle(literal(title, int(13 * width)), fontsize=9)
    return figure


def with_truetype(figure: Figure) -> None:
    """Makes a user's own figure save as ours do."""
    if not isinstance(figure, _PaperFigure) and "savefig" not in vars(figure):
        figure.savefig = matplotlib.rc_context(_TRUETYPE)(figure.savefig)  # type: ignore[method-assign]


def legend_below(figure: Figure, entries: Sequence[Any]) -> None:
    """Puts the legend under the panels, in as many columns as fit."""
    for columns in range(min(len(entries), 5), 0, -1):
        legend = figure.legend(
            handles=entries, loc="outside lower center", ncols=columns, frameon=False, fontsize=7.5
        )
        extent = legend.get_window_extent()
        if columns == 1 or extent.width <= 0.98 * figure.bbox.width:
            figure.set_figheight(figure.get_figheight() + extent.height / figure.dpi)
            return
        legend.remove()


def checked_width(width: Any) -> float:
    if not (isinstance(width, int | float) and 2.5 <= width <= 30):
        raise QtdsgdError(f"width={width!r} must be a number of inches, from 2.5 to 30.")
    return width


def save(figure: Figure, stem: Path) -> str:
    """Writes the PDF and the PNG, and returns the PNG as base64."""
    pdf, png = io.BytesIO(), io.BytesIO()
    # With any engine set, each file would cost a second drawing and a layout of its own.
    figure.set_dpi(_DPI)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    with matplotlib.rc_context(_NO_LAYOUT):
        figure.set_layout_engine(None)
    figure.savefig(png, format="png", dpi=_DPI, pil_kwargs={"compress_level": 4})
    figure.savefig(pdf, format="pdf", dpi=300, metadata={"CreationDate": None})
    write_file(stem.with_suffix(".png"), png.getvalue())
    write_file(stem.with_suffix(".pdf"), pdf.getvalue())
    return base64.b64encode(png.getvalue()).decode()
