"""Matches names as people mean them, whatever their case and spacing."""

import re
import unicodedata

_WHOLE = re.compile(r"([+-]?\d+)(?:[.,]0{0,2})?")


def plain(name: str) -> str:
    """A name without the case and spacing that people don't mean."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def identifier(cell: str) -> str:
    """What a node or a category is matched by. 7, 07 and 7.0 are one, and 1.1 and 1.10 two."""
    return str(int(whole[1])) if (whole := _WHOLE.fullmatch(cell)) else plain(cell)


def naturally(name: str) -> list[tuple[str, int]]:
    """A key that sorts names as people do, with node2 before node10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", name)]
