"""A hook of the wheel's build, which notes the commit that it is built from."""

import runpy
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class StampCommit(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # The package can't be imported yet, since its dependencies aren't installed.
        commit_of = runpy.run_path(f"{self.root}/qtdsgd/common/origin.py")["commit_of"]
        if commit := commit_of(Path(self.root)):
            self._folder = tempfile.TemporaryDirectory()
            (file := Path(self._folder.name, "COMMIT")).write_text(commit)
            build_data["extra_metadata"][str(file)] = "COMMIT"
