"""Finds a pretrained model's files, in a folder or on Hugging Face."""

import dataclasses
import importlib
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.paths import local_path

_HUB_NAME = re.compile(r"(\w[\w.-]*/)?\w[\w.-]*")
_INDEX, _WHOLE = "model.safetensors.index.json", "model.safetensors"
# An export takes these along.
FOR_TEXT = (
    *("tokenizer.json", "tokenizer_config.json", "special_tokens_map.json"),
    *("generation_config.json", "chat_template.jinja"),
)


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise QtdsgdError(
            f"--pretrained needs {name} ({error}). Install the extra qtdsgd[pretrained]: in a "
            'clone, pip install ".[pretrained]".'
        ) from error


class _NoBar(tqdm):
    """The hub's library would draw bars even for files that it has."""

    def __init__(self, *arguments: Any, name: str = "", **options: Any) -> None:
        super().__init__(*arguments, **options | {"disable": True})


@dataclasses.dataclass(frozen=True)
class ModelFiles:
    # As in --pretrained.
    name: str

    @property
    def is_local(self) -> bool:
        return local_path(self.name, "--pretrained").exists() or not _HUB_NAME.fullmatch(self.name)

    @property
    def anywhere(self) -> str:
        """What names it from any working folder."""
        return str(local_path(self.name).absolute()) if self.is_local else self.name

    def folder_with(self, names: Sequence[str]) -> Path:
        """Gives the model's folder, after downloading any of these files that it has."""
        if not self.is_local:
            return self._downloaded(names)
        if not (folder := local_path(self.name)).is_dir():
            cause = "is a file" if folder.exists() else "doesn't exist"
            raise self.problem(f"{cause}. Name the model's folder, or OWNER/NAME on Hugging Face.")
        return folder

    def _downloaded(self, names: Sequence[str]) -> Path:
        hub = library("huggingface_hub")
        try:
            weights = (each for each in names if each.endswith(".safetensors"))
            is_long = any(hub.try_to_load_from_cache(self.name, a) is None for a in weights)
            bar = None if is_long else _NoBar
            return Path(hub.snapshot_download(self.name, allow_patterns=[*names], tqdm_class=bar))
        except Exception as error:  # Its HTTP library, and so its errors, differ by version.
            cause = f"{type(error).__name__}: {str(error).strip().splitlines()[0]}"
            raise self.problem(
                f"is no folder here, and can't be downloaded from Hugging Face ({cause}). Check "
                "the name and the network. A gated model needs `hf auth login`. Without a network, "
                "copy the model's folder here, and name that."
            ) from error

    def json_of(self, file: Path) -> dict[str, Any]:
        try:
            return {**json.loads(file.read_bytes())}
        except (OSError, ValueError, TypeError) as error:
            raise self.unreadable(file, error) from error

    def config(self) -> dict[str, Any]:
        folder = self.folder_with(["config.json", "adapter_config.json"])
        if (folder / "adapter_config.json").exists():
            raise self.problem(
                "is an adapter, and no whole model. Name its base, or export it with merged=True."
            )
        if not (folder / "config.json").exists():
            raise self.problem(
                "has no config.json. Name a folder that save_pretrained has written."
            )
        return self.json_of(folder / "config.json")

    def weights(self) -> list[Path]:
        folder = self.folder_with([_WHOLE, _INDEX])
        if (folder / _WHOLE).exists():
            return [folder / _WHOLE]
        if not (folder / _INDEX).exists():
            raise self.problem(
                f"has no {_WHOLE}. Other formats aren't read, since a pickle such as "
                "pytorch_model.bin can run code. Save the model again with transformers."
                + ("" if self.is_local else " If it has one, check the network.")
            )
        parts = self.json_of(folder / _INDEX).get("weight_map", {}).values()
        names = sorted({Path(each).name for each in parts})
        folder = self.folder_with([each for each in names if each.endswith(".safetensors")])
        return [folder / each for each in names]

    def problem(self, text: str) -> QtdsgdError:
        return QtdsgdError(f"--pretrained={self.name} {text}")

    def unreadable(self, file: Path, error: Exception) -> QtdsgdError:
        return self.problem(
            f"has a missing, damaged or cut-off {file.name} ({error}). Copy or download it again. "
            "A git clone needs `git lfs pull`."
        )
