"""A live run's log in its result folder, where a replay with the same flags finds it."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qtdsgd.clock.live_log import LiveLog
from qtdsgd.common.atomic import replacing
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.store.ids import short_hash

# A run and its replay differ in these.
_APART = ("live", "throttle", "replay")


def file_of(folder: Path, settings: Mapping[str, Any], digests: Mapping[str, str]) -> Path:
    own = (
        {name: each[name] for name in each if name not in _APART} for each in (settings, digests)
    )
    return folder / "logs" / f"{short_hash([*own], 16)}.npz"


def save(file: Path, log: LiveLog) -> None:
    with replacing(file) as stream:
        np.savez(stream, **log.arrays())  # type: ignore[arg-type]


def read(file: Path, algorithm: str) -> LiveLog:
    try:
        with np.load(file) as arrays:
            return LiveLog(**arrays)
    except (OSError, ValueError, zipfile.BadZipFile) as error:
        raise QtdsgdError(
            f"--replay={file.parent.parent} has no whole log of this run of {algorithm}. Name the "
            "--out of a finished live run, and give the flags that it had."
        ) from error
