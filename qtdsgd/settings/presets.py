"""Defaults for each task. A user's setting overrides these, and these override `Config`'s."""

import dataclasses
from collections.abc import Mapping
from typing import Any

PAPER_METHODS = ("quantimed", "dsgd", "q_dsgd", "async_dsgd")


@dataclasses.dataclass(frozen=True)
class Preset:
    settings: Mapping[str, Any]
    # For the paper's experiments, which fix these too.
    by_algorithm: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    seeds: tuple[int, ...] = (0,)
    # If a run changes any of these, the preset's step sizes no longer apply.
    tuned_for: tuple[str, ...] = ()
    # What changes for a method that refuses the preset's optimizer.
    with_sgd: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    # What changes beside the user's own optimizer, which brings its own recipe.
    with_own_optimizer: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    # If set, `tune` searches α within this factor of the preset's, in place of its usual range.
    alpha_reach: float | None = None
    # Those that are run where none is named.
    methods: tuple[str, ...] = PAPER_METHODS
    # What takes its place under --lora.
    with_lora: "Preset | None" = None


def _theorem_2_rule(alpha_scale: float, epsilon_scale: float) -> dict[str, float]:
    powers = {"alpha_power": 1 / 6, "epsilon_power": 1 / 2}
    return {"alpha_scale": alpha_scale, "epsilon_scale": epsilon_scale, **powers}


def _paper(
    alpha: float, quantimed: tuple[float, float], q_dsgd: tuple[float, float], **settings: Any
) -> Preset:
    return Preset(
        {"samples_per_node": 200, "steps": 500, "eval_every": 50, "alpha_scale": alpha} | settings,
        {"quantimed": _theorem_2_rule(*quantimed), "q_dsgd": _theorem_2_rule(*q_dsgd)},
    )


def _as_the_authors_ran(preset: Preset, **settings: Any) -> Preset:
    protocol = {"activation": "sigmoid", "loss": "sigmoid", "init": "uniform", "normalize": "none"}
    drawing = {"replacement": True, "kappa_offset": 2.0}
    decimal_grid = {"compressor": "decimal", "charge": "nominal"}
    return Preset(
        {**preset.settings, **protocol, **drawing, **settings},
        {name: {**rule, **decimal_grid} for name, rule in preset.by_algorithm.items()}
        | {"async_dsgd": {"batch_size": 30}},
    )


def _language(settings: Mapping[str, Any], sgd: float, method: str) -> Preset:
    """The usual recipe for a language model. `sgd` is α for the methods that refuse AdamW."""
    # A record's few training windows are the same for every seed only if the split is.
    data = {"dataset": "tiny_shakespeare", "random_offsets": True, "data_seed": 0}
    training = {"optimizer": "adamw", "clip_norm": 1.0, "topology": "ring", "bits": 8}
    schedule = {"schedule": "cosine", "schedule_floor": 0.1, "schedule_by_step": True}
    return Preset(
        {**data, **training, **schedule, **settings},
        with_sgd={"alpha_scale": sgd},
        with_own_optimizer={"clip_norm": None, "schedule": "constant", "warmup": None},
        alpha_reach=30,
        methods=(method,),
    )


def _nanogpt(steps: int, **sizes: Any) -> Preset:
    """The settings of karpathy/nanoGPT for Tiny Shakespeare, on one node."""
    model = {"tie_embeddings": True, "biases": False, "scale_residuals": True}
    training = {"alpha_scale": 1e-3, "beta2": 0.99, "weight_decay": 0.1, "warmup": 100 / steps}
    run = {"nodes": 1, "replacement": True, "steps": steps, "eval_every": 200, "eval_samples": 240}
    return _language(
        {"model": "transformer", **model, **sizes, **training, **run}, 0.3, "all_reduce"
    )


def _finetune(adamw: float, sgd: float) -> Preset:
    run = {"pretrained": "distilbert/distilgpt2", "nodes": 4, "batch_size": 4, "steps": 50}
    records = {"eval_every": 10, "eval_samples": 16, "test_samples": 32}
    return _language({**run, **records, "alpha_scale": adamw, "warmup": 0.1}, sgd, "dsgd")


# ImageNet's class indices: every dog and cat, against road vehicles.
_ANIMALS_AND_VEHICLES = "151-268+281-285/407+436+468+511+555+569+609+627+654+656+661+675+717+"
_ANIMALS_AND_VEHICLES += "734+751+779+817+864+867+874"
_CIFAR10 = {"dataset": "cifar10", "classes": "0/1", "grey": True}


_IMAGENET = {"dataset": "imagenet2012", "classes": _ANIMALS_AND_VEHICLES, "grey": True}
_IMAGENET |= {"image_size": 32}
_MNIST = _paper(0.2, (0.3, 15), (0.3, 15), dataset="mnist", hidden="50")
_CIFAR10_DEEP = _paper(0.08, (0.8, 9), (0.8, 10), hidden="30x20x20x25", **_CIFAR10)

PRESETS: dict[str, Preset] = {
    # The step sizes, here and in the methods' files, are close to those of experiments.tune_digits.
    "digits": Preset(
        {"batch_size": 10, "steps": 400, "eval_every": 25, "alpha_scale": 0.99},
        seeds=(0, 1, 2),
        tuned_for=("dataset", "model", "optimizer"),
    ),
    "mnist": _MNIST,
    "cifar10": _paper(0.015, (0.08, 14), (0.08, 14), hidden="30", **_CIFAR10),
    "cifar10_deep": _CIFAR10_DEEP,
    "imagenet": _paper(0.02, (0.1, 14), (0.1, 15), hidden="90", **_IMAGENET),
    "authors_mnist": _as_the_authors_ran(_MNIST, bits=3, batch_decay=1.0, steps=700),
    "authors_cifar10_deep": _as_the_authors_ran(
        _CIFAR10_DEEP, bits=5, init_range="0.5x0.5x0.5x1x2", steps=800
    ),
    # Koloskova et al. (ICLR 2020), at a quarter of their batch and step size. T is 300 epochs.
    "cifar10_resnet20": Preset(
        {"dataset": "cifar10", "normalize": "standard", "augment": True, "model": "resnet20"}
        | {"nodes": 16, "topology": "ring", "batch_size": 32, "bits": 8, "l2": 1e-4}
        | {"optimizer": "nesterov", "alpha_scale": 0.4, "warmup": 5 / 300, "schedule": "step"}
        | {"steps": 29_297, "eval_every": 977, "eval_samples": 1000},
    ),
    "shakespeare": Preset(
        {"dataset": "tiny_shakespeare", "context": 64, "model": "transformer"}
        | {"nodes": 8, "topology": "ring", "batch_size": 16, "bits": 8}
        | {"optimizer": "adam", "alpha_scale": 0.005, "warmup": 0.05, "schedule": "cosine"}
        | {"steps": 1000, "eval_every": 100, "eval_samples": 1000},
        with_sgd={"alpha_scale": 0.3},
    ),
    "nanogpt_small": _nanogpt(2000, layers=4, heads=4, width=128, context=64, batch_size=12),
    "nanogpt": _nanogpt(
        5000, layers=6, heads=6, width=384, context=256, batch_size=64, dropout=0.2
    ),
    "finetune": dataclasses.replace(_finetune(1e-4, 0.003), with_lora=_finetune(3e-3, 1.0)),
}
