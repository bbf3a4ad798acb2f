"""Writes a fine-tuned model as transformers saves one, or its adapters as PEFT does."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from qtdsgd.common.aliases import Params
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.paths import local_path
from qtdsgd.problems.language.families import ADAPTERS, Family, name_in_files
from qtdsgd.readers.pretrained.files import FOR_TEXT, library
from qtdsgd.readers.pretrained.model import Pretrained

_IN_PEFT = "base_model.model."


def write(pretrained: Pretrained, params: Params, given: str | Path, *, merged: bool) -> Path:
    folder, module = local_path(given), pretrained.module
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise QtdsgdError(f"{given} exists already. Export to a new or empty folder.")
    if module.lora and not merged:
        names, config = ("adapter_model", "adapter_config"), _adapter_config(pretrained)
        layers = {
            _IN_PEFT + name: {each: layer[each] for each in ADAPTERS if each in layer}
            for name, layer in params.items()
        }
    else:
        # transformers would round the weights to the type that the config names.
        own = {"architectures": [module.ARCHITECTURE], "dtype": "float32", "torch_dtype": "float32"}
        names, config = ("model", "config"), {**pretrained.config, **own}
        layers = {name: _merged(module, {**layer}) for name, layer in params.items()}
    tensors = {
        name_in_files(name, each): np.ascontiguousarray(layer[each])
        for name, layer in layers.items()
        for each in layer
    }
    safetensors = library("safetensors")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        weights = folder / f"{names[0]}.safetensors"
        library("safetensors.numpy").save_file(tensors, weights, {"format": "pt"})
        (folder / f"{names[1]}.json").write_text(json.dumps(config, indent=2))
        for file in (pretrained.tokenizer.folder / name for name in FOR_TEXT):
            if file.exists():
                shutil.copyfile(file, folder / file.name)
    except (OSError, safetensors.SafetensorError) as error:
        raise QtdsgdError(f"{given} can't be written ({error}).") from error
    return folder


def _merged(module: Family, layer: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if module.lora and ADAPTERS[0] in layer:
        a, b = map(layer.pop, ADAPTERS)
        change = np.float32(module.lora.alpha / module.lora.rank) * b @ a
        layer["weight"] = layer["weight"] + (change.T if module.INPUTS_FIRST else change)
    return layer


def _adapter_config(pretrained: Pretrained) -> dict[str, Any]:
    lora = pretrained.module.lora
    assert lora
    return {
        "peft_type": "LORA",
        "task_type": "CAUSAL_LM",
        "base_model_name_or_path": pretrained.files.anywhere,
        "r": lora.rank,
        "lora_alpha": lora.alpha,
        "target_modules": lora.layers,
        "fan_in_fan_out": pretrained.module.INPUTS_FIRST,
        "inference_mode": True,
    }
