"""One look for each method, in every figure."""

import textwrap
import zlib
from collections.abc import Iterable
from typing import Any

from matplotlib.figure import Figure

# Okabe and Ito's colours, then Tol's. Dashes and markers tell the methods apart without colour.
_LOOKS = {
    "quantimed": ("#D55E00", "-", "o"),
    "dsgd": ("#0072B2", "--", "s"),
    "q_dsgd": ("#009E73", "-.", "^"),
    "async_dsgd": ("#CC79A7", ":", "D"),
    "choco": ("#E69F00", "-", "v"),
    "gradient_tracking": ("#56B4E9", "--", "P"),
    "exact_diffusion": ("#332288", "-.", "X"),
    "motef": ("#882255", ":", "<"),
    "ad_psgd": ("#999933", "-", ">"),
    "all_reduce": ("#000000", "--", "p"),
    "local_only": ("#888888", ":", "h"),
    "extra": ("#004488", "-", "8"),
    "qg_momentum": ("#EE3377", "-.", "H"),
    "deep_squeeze": ("#997700", ":", "2"),
    "k_gt": ("#009988", "--", "3"),
    "led": ("#66AA00", "-", "4"),
    "diloco": ("#CC3311", "-.", "|"),
    "push_sum": ("#0077BB", ":", "_"),
    "relay_sgd": ("#AA3377", "--", "$Y$"),
    "fedavg": ("#555555", "-", "$F$"),
    "scaffold": ("#BB5566", "-.", "$S$"),
}
_USERS_COLOURS = ("#AA4499", "#44AA99", "#661100", "#117733", "#6699CC", "#CC6677")
_USERS_MARKERS = ("*", "d", "x", "+", "1")
_USERS_DASHES = ((5, 1, 1, 1, 1, 1), (8, 2), (2, 1), (8, 1, 2, 1))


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
    """Each takes the colour and marker that its name points to, or the next that is least used."""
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
    """Users' text, wrapped, with no part of it read as mathematics or hidden from a legend."""
    wrapped = textwrap.fill(text, width).replace("$", r"\$")
    return f" {wrapped}" if wrapped.startswith("_") else wrapped


def new_figure(width: float, height: float, title: str = "") -> Figure:
    figure = Figure((width, height), layout="constrained")
    if title:
        figure.suptitle(literal(title, int(12 * width)), fontsize=10)
    return figure
