"""A pretrained model as its files give it. Only JSON and safetensors are read, and no code."""

import dataclasses
import functools
import hashlib
import math
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from qtdsgd.common import limits
from qtdsgd.common.errors import listing
from qtdsgd.problems.language.families import Family, UnsupportedError, name_in_files
from qtdsgd.problems.language.gpt2 import Gpt2
from qtdsgd.problems.language.llama import Llama
from qtdsgd.readers.pretrained.files import ModelFiles, library
from qtdsgd.readers.pretrained.tokenizer import Tokenizer

_FAMILIES: dict[str, type[Family]] = {"gpt2": Gpt2, "llama": Llama}
# Older files hold masks and frequencies, which are no weights.
_BUFFER = re.compile(r"\.(attn\.bias|attn\.masked_bias|inv_freq)$")
_OUTPUT_LAYER = "lm_head.weight"
# A CPU's devices all use an array where it lies, if it starts at a multiple of this many bytes.
_ALIGNMENT = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Pretrained:
    files: ModelFiles
    config: Mapping[str, Any]
    module: Family
    tokenizer: Tokenizer
    # In float32, by their names in the files.
    tensors: Mapping[str, np.ndarray]
    # Of the architecture and the weights.
    digest: str


def read(name: str, budget: float) -> Pretrained:
    """Checks the small files before it downloads the weights. `budget` is in bytes."""
    files = ModelFiles(name)
    config = files.config()
    module, shapes = _architecture(files, config)
    limits.check_model_fits(name, sum(map(math.prod, shapes.values())), budget)
    tokenizer = Tokenizer(files, config, module.tokens)
    tensors = _checked(files, module, shapes, _tensors(files, module))
    sizes = {name: getattr(module, name) for name in module.__dataclass_fields__}
    numbers = [
        (name, each) for name, each in sizes.items() if isinstance(each, int | float | tuple)
    ]
    activation = config.get("activation_function"), config.get("hidden_act")
    hashed = hashlib.sha256(repr([sorted(numbers), activation]).encode())
    for each in sorted(tensors):
        hashed.update(each.encode())
        hashed.update(tensors[each].data)
    return Pretrained(files, config, module, tokenizer, tensors, hashed.hexdigest()[:16])


def _architecture(
    files: ModelFiles, config: Mapping[str, Any]
) -> tuple[Family, dict[str, tuple[int, ...]]]:
    """Builds the module, and finds the shape of each tensor that it needs."""
    if (kind := str(config.get("model_type"))) not in _FAMILIES:
        raise files.problem(
            f"has the architecture {kind}. Only these families are built in: {listing(_FAMILIES)}."
        )
    try:
        if "auto_map" in config:
            raise UnsupportedError("code from its own repository")
        if config.get("quantization_config"):
            raise UnsupportedError("quantized weights")
        module = _FAMILIES[kind].of(config)
        found = jax.eval_shape(
            functools.partial(module.init, jax.random.key(0)), np.zeros((1, 1), int)
        )
    except UnsupportedError as what:
        raise files.problem(f"needs {what}, which qtdsgd doesn't run. Use another model.") from None
    except (KeyError, TypeError, ValueError, AttributeError, ZeroDivisionError) as error:
        cause = f"{type(error).__name__}: {error}"
        raise files.problem(f"has a config.json that gives no model ({cause}).") from error
    layers = found["params"].items()
    return module, {name_in_files(a, name): own[name].shape for a, own in layers for name in own}


def _tensors(files: ModelFiles, module: Family) -> dict[str, np.ndarray]:
    safetensors, found = library("safetensors"), {}
    for file in files.weights():
        try:
            with safetensors.safe_open(file, "numpy") as opened:
                for name in opened.keys():  # noqa: SIM118
                    if not _BUFFER.search(name):
                        is_whole = name.startswith(module.PREFIX) or name == _OUTPUT_LAYER
                        whole_name = name if is_whole else module.PREFIX + name
                        found[whole_name] = _in_float32(opened.get_tensor(name))
        except (safetensors.SafetensorError, OSError, TypeError, AttributeError) as error:
            raise files.unreadable(file, error) from error
    return found


def _in_float32(tensor: np.ndarray) -> np.ndarray:
    if tensor.dtype.kind in "biu":
        raise TypeError(f"it has weights of the type {tensor.dtype}")
    memory = np.empty(tensor.size + _ALIGNMENT, np.float32)
    aligned = memory[-memory.ctypes.data % _ALIGNMENT // 4 :][: tensor.size].reshape(tensor.shape)
    aligned[...] = tensor
    aligned.flags.writeable = False
    return aligned


def _checked(
    files: ModelFiles,
    module: Family,
    shapes: Mapping[str, tuple[int, ...]],
    tensors: dict[str, np.ndarray],
) -> dict[str, np.ndarray]:
    if module.tied and _OUTPUT_LAYER in tensors:
        output = tensors.pop(_OUTPUT_LAYER)
        if not np.array_equal(output, tensors.setdefault(f"{module.EMBEDDING}.weight", output)):
            raise files.problem(
                f"has tied embeddings by its config.json, but {_OUTPUT_LAYER} differs from them. "
                "Set tie_word_embeddings to false there."
            )
    faults = {
        "lack": [name for name in shapes if name not in tensors],
        "also hold": [name for name in tensors if name not in shapes],
        "have other shapes for": [a for a in tensors if tensors[a].shape != shapes.get(a)],
        "have NaN or infinity in": [a for a in tensors if not np.isfinite(tensors[a]).all()],
    }
    for fault, names in faults.items():
        if names:
            raise files.problem(
                f"is not the {module.ARCHITECTURE} that its config.json describes. Its weights "
                f"{fault} {listing(names, 3)}."
            )
    return tensors
