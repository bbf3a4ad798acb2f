"""Tells a path from an address such as gs://bucket/x, which would become a folder `gs:`."""

import os
import re
from pathlib import Path

from qtdsgd.common.errors import QtdsgdError

# `Path` turns :// into :/. One letter before the colon is a Windows drive.
_ADDRESS = re.compile(r"\s*(?:\w+::)*([A-Za-z][A-Za-z0-9+.-]+):[/\\]+([^/\\]*)")
_MOUNTS = {"gs": "gcsfuse {} FOLDER", "s3": "mount-s3 {} FOLDER"}


def local_path(given: str | os.PathLike[str], flag: str = "") -> Path:
    """Makes a path, and refuses an address. `flag` is named in the error."""
    if address := _ADDRESS.match(os.fspath(given)):
        scheme, bucket = address[1].lower(), address[2]
        mend = "Name a folder or file on this machine; a bucket can be mounted with rclone mount."
        if scheme in _MOUNTS:
            mend = f"Mount the bucket with `{_MOUNTS[scheme].format(bucket)}`, and use FOLDER."
        if (mistaken := Path(given)).exists():
            mend += f" For the local path of that name, write {mistaken.absolute()}."
        named = f"{flag}={given}".removeprefix("=")
        raise QtdsgdError(f"{named} is an address, and qtdsgd needs a local path. {mend}")
    path = Path(given).expanduser()
    return path.absolute() if _ADDRESS.match(str(path)) else path


def existing_file(path: str | Path) -> Path:
    found = local_path(path)
    if found.is_dir():
        raise QtdsgdError(f"{path} is a folder. Name a file in it.")
    if not found.exists():
        raise QtdsgdError(f"{path} doesn't exist. Check the path, which starts from {Path.cwd()}.")
    return found


def looks_like_path(text: str) -> bool:
    return os.path.isfile(text) or bool(re.search(r"^[./~]|://|\.[A-Za-z]\w*$", text))
