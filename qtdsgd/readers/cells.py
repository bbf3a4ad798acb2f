"""What one cell means: a name, a number in someone's notation, or a gap."""

import re
from collections.abc import Iterable, Sequence

from qtdsgd.common.spelling import plain

GAPS = ("", "na", "n/a", "nan", "null", "?", "#n/a")
_TRUTH = {"true": "1", "false": "0"}
_NUMBER = re.compile(r"[+\-−]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
# A column of these is meant as numbers, and must not become categories.
_AMOUNT = re.compile(r"[-+−(<>~≈≤≥$€£¥ ]*[.,]?\d[\d.,'\s]*([eE][+-]?\d+)?[%$€£¥ )]*|-?inf(inity)?")
_DECIMAL = re.compile(r"[+\-−]?(?:[\d,'\s]*(\.)|[\d.'\s]*(,))\d*(?:[eE][+-]?\d+)?")
_EITHER = re.compile(r"[+\-−]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[_'\s]\d{3})+(?:\.\d*)?")
_TOTAL = re.compile(r"((grand |(.* )?sub[- ]?)?totals?|sum|overall)( \(.*\))?:?")
_SUMMARY = re.compile(rf"{_TOTAL.pattern}|(mean|average|avg|median|std|count):?")
_EVERYONE = re.compile(r"all([ _][a-z]+s)?|slowest|fastest|best|worst")


def is_gap(cell: str) -> bool:
    return cell.lower() in GAPS


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_amount(cell: str) -> bool:
    return bool(_AMOUNT.fullmatch(cell.lower()))


def is_truth(cell: str) -> bool:
    return cell.lower() in _TRUTH


def is_summary(cell: str) -> bool:
    return bool(_SUMMARY.fullmatch(plain(cell)))


def is_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(plain(cell)))


def is_everyone(name: str) -> bool:
    """Whether a node's name is that of a summary, such as pandas' margin All."""
    return is_summary(name) or bool(_EVERYONE.fullmatch(plain(name)))


def counts_up(cells: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, 2 … or 1, 2, 3 …"""
    return bool(cells) and any(
        all(cell == str(number) for number, cell in enumerate(cells, first)) for first in (0, 1)
    )


def are_numbered(cells: Iterable[str]) -> bool:
    """Whether they count up once they are sorted."""
    return counts_up(sorted(cells, key=lambda cell: (len(cell), cell)))


def doubtful_mark(cell: str) -> str | None:
    """The mark in 1,234 or 1.234, which may part decimals or thousands."""
    return either[1] if (either := _EITHER.fullmatch(cell)) else None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The first mark that a cell proves."""
    proofs = (_DECIMAL.fullmatch(cell) for cell in cells if not doubtful_mark(cell))
    return next((proof[1] or proof[2] for proof in proofs if proof), None)


def in_plain_digits(cell: str, decimal: str) -> str:
    """Rewrites 1.234,5 as 1234.5. What is no number in this notation stays none."""
    thousands = "." if decimal == "," else ","
    text = cell.replace("−", "-").replace(thousands, "_").replace(decimal, ".")
    if _GROUPED.fullmatch(text):
        return re.sub(r"[_'\s]", "", text)
    return _TRUTH.get(text.lower(), text)
