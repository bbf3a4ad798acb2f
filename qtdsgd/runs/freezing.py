"""Finds the tensors that never train: by --trainable, by the optimizer, or by the model itself."""

import dataclasses
import fnmatch
import itertools
from typing import Any

import jax

from qtdsgd.common.aliases import Params
from qtdsgd.common.errors import QtdsgdError, listing
from qtdsgd.problems.trainable import Trainable
from qtdsgd.runs.run import Model
from qtdsgd.settings.values import column_names
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.zeros import zero_results


def trainable_marks(model: Model, patterns: str | None, optimizer: Any) -> tuple[bool, ...]:
    """Says of each tensor whether it trains. `optimizer` is the user's, or None."""
    # A loss without any gradient is a study of the gossip alone.
    still = [each and not all(model.zero_gradients) for each in model.zero_gradients]
    if model.pretrained and model.pretrained.module.lora:
        still = [loaded is not None for loaded in model.weights]
        _check_names_adapters(model, patterns, still)
    if optimizer is not None:
        still = _never_updated(optimizer, model.params, still)
    named = _named(model, patterns) if patterns else [True] * len(still)
    marks = tuple(
        is_named and not is_still for is_named, is_still in zip(named, still, strict=True)
    )
    if not any(marks):
        which = f"the tensors of --trainable={patterns}" if patterns else "the model's tensors"
        raise QtdsgdError(
            f"Nothing would train: the gradients or the optimizer's updates of all {which} are "
            "always zero. Check its learning rate, its masks and any stop_gradient."
        )
    return marks


def with_frozen(model: Model, marks: tuple[bool, ...]) -> Model:
    """Gives the model as rules see it, with only the marked tensors."""
    if all(marks):
        return model
    trainable = Trainable(model.params, marks)
    return dataclasses.replace(
        model,
        problem=dataclasses.replace(model.problem, trainable=trainable),
        signature=(*model.signature, marks),
    )


def _check_names_adapters(model: Model, patterns: str | None, of_the_base: list[bool]) -> None:
    for pattern in column_names(patterns):
        if all(itertools.compress(of_the_base, _named(model, pattern))):
            raise QtdsgdError(
                f"--lora trains adapters alone, and --trainable={pattern} names none. Drop one of "
                "them, or choose among the adapters, as in --trainable=lora_B."
            )
    if patterns and not any(itertools.compress(_named(model, "lora_B"), _named(model, patterns))):
        raise QtdsgdError(
            f"--trainable={patterns} leaves every lora_B at zero, so nothing would be learned."
        )


def _named(model: Model, patterns: str) -> list[bool]:
    paths = [path for path, _ in jax.tree.leaves_with_path(model.params)]
    names = [
        jax.tree_util.keystr(path, simple=True, separator=".").removesuffix(".value")
        for path in paths
    ]

    def matches(name: str, pattern: str) -> bool:
        """Whether the pattern is a run of the name's parts, as in Dense_0 or Dense_*.bias."""
        return fnmatch.fnmatchcase(f".{name}.", f"*.{pattern.replace('/', '.')}.*")

    for pattern in column_names(patterns):
        if not any(matches(name, pattern) for name in names):
            raise QtdsgdError(
                f"--trainable={pattern} names no tensor of the model, which has "
                f"{listing(names, 30)}."
            )
    return [any(matches(name, each) for each in column_names(patterns)) for name in names]


def _never_updated(optimizer: Any, params: Params, zero_gradients: list[bool]) -> list[bool]:
    init, state = jaxprs.trace(optimizer.init, params)
    update, _ = jaxprs.trace(optimizer.update, params, state, params)
    unknown = [False] * len(zero_gradients)
    zeros = zero_results(init, unknown)
    while True:
        results = zero_results(update, [*zero_gradients, *zeros, *unknown])
        lasting = [old and new for old, new in zip(zeros, results[len(unknown) :], strict=True)]
        if lasting == zeros:
            return results[: len(unknown)]
        zeros = lasting
