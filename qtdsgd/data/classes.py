"""Labels as classes, and the groups of classes that --classes names."""

import re
from typing import Any

import numpy as np

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.spelling import plain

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
            "use --model=least_squares or --loss=squared. If a table's labels are codes, name its "
            "label in --categorical_columns."
        )
    return labels.astype(str) if labels.dtype.kind == "S" else labels
