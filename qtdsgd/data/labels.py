"""Labels of any kind as class numbers, and groups of classes."""

import re
import warnings
from typing import Any

import numpy as np

from qtdsgd.common.errors import QtdsgdError, QtdsgdWarning
from qtdsgd.files.table import plain

Groups = list[list[str]]


def parse_groups(classes: str) -> Groups:
    groups = [[plain(member) for member in group.split("+")] for group in classes.split("/")]
    if len(groups) < 2 or not all(all(group) for group in groups):
        raise QtdsgdError(
            f"--classes={classes} must name at least two groups, as 0/1 or 0-4+7/8+9."
        )
    return groups


def group_of(groups: Groups, label: Any) -> int | None:
    found = [at for at, group in enumerate(groups) if any(_names(m, label) for m in group)]
    if len(found) > 1:
        raise QtdsgdError(f"--classes puts the class {label} in two groups. Keep it in one.")
    return found[0] if found else None


def _names(member: str, label: Any) -> bool:
    if isinstance(label, str):
        return member == plain(label)
    if span := re.fullmatch(r"(\d+)-(\d+)", member):
        return bool(int(span[1]) <= label <= int(span[2]))
    return member == f"{label:g}"


def merge_spellings(labels: np.ndarray) -> np.ndarray:
    """Typed text, with each label spelt its commonest way, since stray case would split a class."""
    spellings, inverse, counts = np.unique(labels, return_inverse=True, return_counts=True)
    usual: dict[str, str] = {}
    for spelling in spellings[np.argsort(-counts, kind="stable")].tolist():
        usual.setdefault(plain(spelling), spelling)
    names = [usual[plain(spelling)] for spelling in spellings]
    doubts = [
        f"The labels {name!r} and {spelling!r} count as one class. Rename one if they are two."
        for name, spelling in zip(names, spellings.tolist(), strict=True)
        if name != spelling
    ] + [
        f"The labels {name!r} and '{name}.' count as two classes. Spell them alike if they are one."
        for name in usual
        if f"{name}." in usual
    ]
    if doubts:
        warnings.warn(doubts[0], QtdsgdWarning, stacklevel=1)
    return np.array(names)[inverse]


def class_labels(name: str, labels: np.ndarray) -> np.ndarray:
    """One label a sample, from labels or from one-hot rows."""
    if labels.ndim == 2:
        if not (np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all()):
            raise QtdsgdError(
                f"{name} has several targets a sample. Use --model=least_squares or --loss=squared."
            )
        return np.asarray(labels.argmax(axis=1))
    if labels.dtype.kind == "f" and (fractional := labels[labels != np.round(labels)]).size:
        raise QtdsgdError(
            f"{name} has labels such as {fractional[0]:g}, which are not classes. For regression, "
            "use --model=least_squares or --loss=squared."
        )
    return labels.astype(str) if labels.dtype.kind == "S" else labels
