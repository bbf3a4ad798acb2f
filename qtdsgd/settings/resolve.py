"""Lays a user's values over the preset, and finds which settings a run ignores."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, get_args

from qtdsgd import algorithms, compressors
from qtdsgd.algorithms.base import AsyncAlgorithm, AsyncServer, Links, Method, MixingMatrix
from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError, unknown_name, warn
from qtdsgd.common.setting import settings_of
from qtdsgd.compressors.base import Compressor
from qtdsgd.settings.config import (
    BUDGETS,
    DEFAULTS,
    LANGUAGE_MODELS,
    PART_SETTINGS,
    RUN_SETTINGS,
    SETTINGS,
    STEP_RULES,
    Config,
    is_off,
    name_of,
)
from qtdsgd.settings.parts import OwnPart, built_in
from qtdsgd.settings.presets import PRESETS, Preset
from qtdsgd.settings.usage import Usage
from qtdsgd.settings.values import SHAKESPEARE, is_table, may_be_text

# What real processes do, where the simulator's default is the paper's.
AS_IT_IS_LIVE: dict[str, Any] = {
    "exact_bits": 32,
    "collective": "two_phase",
    "async_timing": "confirmed",
}
# T, until the budget's own is known.
_ROUNDS_OF_A_DRAFT = 64
_LEAST_RECORDS = 25
_CONTEXT = 64
# For a preset that is cut short: the most of it that its warm-up takes, and its fewest records.
_LONGEST_WARMUP, _LEAST_SHORTENED_RECORDS = 0.3, 10


def part_of(role: str, config: Config) -> Any:
    """The run's rule or compressor, with its fields set."""
    value = getattr(config, role) or "none"
    if not isinstance(value, str):
        return value
    kind: Any = built_in(role, value)
    if role == "algorithm" and config.overlap:
        kind = kind._form_with_overlap()
    return kind(**{name: getattr(config, name) for name in settings_of(kind)})


def flags_read(config: Config, method: Method) -> set[str]:
    """The built-in parts' settings that this run reads. A user's field of one's name is apart."""
    for name in method.reads:
        if name not in algorithms.SETTINGS:
            error = unknown_name(f"name in {method.name}.reads:", name, algorithms.SETTINGS)
            warn(f"{error} Declare it as a field.")
    names = {*(settings_of(method) if name_of(config.algorithm) else method.reads)}
    names &= (PART_SETTINGS if name_of(config.algorithm) else algorithms.SETTINGS).keys()
    if method.compressor and name_of(config.compressor):
        names |= settings_of(built_in("compressor", config.compressor)).keys()
    return names


def resolve(given: Mapping[str, Any], rounds: int = _ROUNDS_OF_A_DRAFT) -> Config:
    """The run that checked values describe, with every ignored setting back at its default.

    `rounds` is T for a run with a budget.
    """
    own = {role: value for role, value in given.items() if isinstance(value, OwnPart)}
    as_it_is = AS_IT_IS_LIVE if given.get("live") or given.get("replay") else {}
    values = _inherited(given) | as_it_is
    values |= {name: each for name, each in given.items() if each is not None}
    values |= {role: each.part for role, each in own.items()}
    values |= {name: None for name, value in values.items() if is_off(name, value)}
    derived: dict[str, Any] = _derived_from_budget(given, rounds)
    shortened = _for_a_shorter_run(given, {**values, **derived})
    derived = derived and shortened | derived
    values |= shortened | derived
    if given.get("holdout") == 0 and values.get("context") and not values.get("test_dataset"):
        warn("Text always has a test set, so --holdout=0 stands for the default, a tenth.")
    if "bandwidth" in given and "comm_time" in given:
        raise QtdsgdError(
            "--bandwidth and --comm_time both set the links' speed. Give one of them."
        )
    method = part_of("algorithm", Config(algorithm=values.get("algorithm", DEFAULTS["algorithm"])))
    _check_traits(method)
    values = {"batching": method.batching, "compressor": method.compressor, **values}
    config = Config(**{name: values[name] for name in values.keys() & RUN_SETTINGS})

    read = {name: values.get(name, DEFAULTS[name]) for name in flags_read(config, method)}
    usage = Usage(config, method, read, given)
    ignored = {name for name in RUN_SETTINGS if not usage.uses(name)}
    changes = {name: DEFAULTS[name] for name in ignored}
    if config.alpha is None:
        changes["alpha"] = config.alpha_scale / config.steps**config.alpha_power
    if usage.lacks_epsilon:
        read["epsilon"] = config.epsilon_scale / config.steps**config.epsilon_power
    if "error_feedback" in read and not read["error_feedback"]:
        # An unbiased compressor goes without by default, so switching it off is the same run.
        read["error_feedback"] = (
            read["error_feedback"] is None if _is_biased(config.compressor) else None
        )
    used = [each for role, each in own.items() if role not in ignored]
    changes["of_parts"] = read | {name: v for each in used for name, v in each.values.items()}
    ignored |= given.keys() - {*RUN_SETTINGS, *read, *(n for each in used for n in each.heeds)}
    if derived:
        rules = (SETTINGS[name].rule_for for name in STEP_RULES if name not in ignored)
        changes["derived"] = frozenset({*derived, *rules})
    else:
        changes["eval_every"] = min(config.eval_every, config.steps)
    if config.steps // config.eval_every > limits.MAX_RECORDS:
        raise QtdsgdError(
            f"--steps={config.steps} at --eval_every={config.eval_every} makes over "
            f"{limits.MAX_RECORDS:,} records, the limit. Raise --eval_every."
        )
    config = dataclasses.replace(config, **changes, ignored=frozenset(ignored))
    _check_combination(config, part_of("algorithm", config), read)
    return config


def with_default_for_its_nodes(config: Config, given: Mapping[str, Any]) -> Config:
    """Finishes the default α, once the run's files have settled n."""
    about = algorithms.ABOUT.get(name_of(config.algorithm) or "")
    is_chosen = given.keys() & {"alpha", "alpha_scale"} or not name_of(config.optimizer)
    if is_chosen or not (about and about.steps_for_each_node and config.alpha):
        return config
    return dataclasses.replace(config, alpha=config.alpha / config.nodes)


def _is_biased(compressor: Any) -> bool:
    return _is_biased_by_name(compressor) if name_of(compressor) else bool(compressor._is_biased())


@functools.cache
def _is_biased_by_name(name: str) -> bool:
    return bool(built_in("compressor", name)()._is_biased())


def _derived_from_budget(given: Mapping[str, Any], rounds: int) -> dict[str, int]:
    budgets = [name for name in BUDGETS if given.get(name)]
    if not budgets:
        return {}
    if "steps" in given:
        raise QtdsgdError(f"--{budgets[0]} and --steps both say when a run ends. Give one of them.")
    # A power of two, so that seeds mostly record the same rounds, and so does a longer budget.
    stride = 1 << max((rounds // _LEAST_RECORDS).bit_length() - 1, 0)
    return {"steps": rounds} | ({} if "eval_every" in given else {"eval_every": stride})


def _for_a_shorter_run(given: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Keeps a preset's warm-up from shrinking with the run, and its records from growing few."""
    preset = _preset(given).settings
    if "warmup" not in preset:
        return {}
    steps, found = values["steps"], {}
    ticks = steps * (values.get("local_steps", 1) if values.get("schedule_by_step") else 1)
    if values.get("warmup"):
        found["warmup"] = min(preset["warmup"] * max(preset["steps"] / ticks, 1), _LONGEST_WARMUP)
    found["eval_every"] = min(preset["eval_every"], -(-steps // _LEAST_SHORTENED_RECORDS))
    return {name: value for name, value in found.items() if name not in given}


def _preset(given: Mapping[str, Any]) -> Preset:
    preset = PRESETS[given.get("preset", DEFAULTS["preset"])]
    return (given.get("lora") and preset.with_lora) or preset


def _refuses(algorithm: str, name: str, value: Any) -> bool:
    rule = part_of("algorithm", Config(algorithm=algorithm))
    return bool(rule.objection(Config(**{name: value})))


def _inherited(given: Mapping[str, Any]) -> dict[str, Any]:
    """Gives the preset's values for this run, less those that the user's own make unfit."""
    preset, preset_name = _preset(given), given.get("preset", DEFAULTS["preset"])
    algorithm = name_of(given.get("algorithm", DEFAULTS["algorithm"])) or ""
    inherited = {**preset.settings, **preset.by_algorithm.get(algorithm, {})}
    if about := algorithms.ABOUT.get(algorithm):
        inherited |= about.defaults
        inherited |= about.step_sizes if preset_name == DEFAULTS["preset"] else {}
        for name in inherited.keys() & {"optimizer", "clip_norm", "schedule_by_step"}:
            if _refuses(algorithm, name, inherited[name]):
                del inherited[name]
                inherited |= preset.with_sgd if name == "optimizer" else {}
        for name, factor in about.with_overlap.items() if given.get("overlap") else ():
            inherited[name] = factor * inherited.get(name, DEFAULTS[name])

    def changed(name: str) -> bool:
        return name in given and name_of(given[name]) != inherited.get(name, DEFAULTS[name])

    if changed("dataset"):
        inherited.pop("classes", None)
        inherited.pop("image_size", None)
    node_sizes = getattr(given.get("dataset"), "node_sizes", None)
    if given.get("node_column") or (node_sizes is not None and len({*node_sizes}) > 1):
        inherited.pop("samples_per_node", None)
    dataset = name_of(given.get("dataset", inherited.get("dataset", DEFAULTS["dataset"])))
    if "model" in given and name_of(given["model"]) != "pretrained":
        inherited.pop("pretrained", None)
    if "pretrained" in {**inherited, **given}:
        inherited["model"] = "pretrained"
    model = name_of(given.get("model", inherited.get("model")))
    reads_text = dataset == SHAKESPEARE or model in LANGUAGE_MODELS
    if not may_be_text(dataset):
        inherited.pop("context", None)
        inherited.pop("random_offsets", None)
    elif reads_text:
        inherited.setdefault("context", _CONTEXT)
    untuned = [name for name in preset.tuned_for if changed(name)]
    if untuned:
        inherited.pop("alpha_scale", None)
        inherited.pop("gamma", None)
    if name_of(given.get("optimizer", "sgd")) is None:
        # The user's optimizer carries its own learning rate.
        inherited |= {"alpha_scale": 1.0, "alpha_power": 0.0, **preset.with_own_optimizer}
    elif untuned and not {"alpha", "alpha_scale"} & set(given):
        warn(
            f"No step size is tuned for this {untuned[0]}, so alpha is {DEFAULTS['alpha_scale']}. "
            "For a fair comparison, use qtdsgd tune, or try several: --alpha=log:0.01:1:5."
        )
    return inherited


def warn_of_unheeded(names: set[str], own: set[str]) -> None:
    """Warns of given settings that every run ignores. `own` are those of users' parts."""
    # A rule of power 0 is stored as the step size that it gives.
    flags = [f"--{name}" for name in sorted(names) if name not in STEP_RULES]
    if flags:
        hint = ""
        if "compressor" in names:
            hint += " Compressed DSGD is --algorithm=q_dsgd, or choco."
        if names & own:
            hint += " Your own object keeps the values that it was given."
        for name in sorted(name for name in own if name.partition(".")[2] in names):
            hint += f" Your own field is --{name}."
        warn(f"No run here uses {' or '.join(flags)}, so it has no effect.{hint}")


def _check_traits(method: Method) -> None:
    allowed = {"links": get_args(Links), "mixing_matrix": get_args(MixingMatrix)}
    allowed["batching"] = (None, *SETTINGS["batching"].choices)
    if isinstance(method, AsyncAlgorithm):
        links = "server" if isinstance(method, AsyncServer) else "graph"
        allowed |= {"links": (links,), "mixing_matrix": ("symmetric",)}
        allowed["batching"] = (None, "fixed")
    if not isinstance(method.compressor, Compressor):
        allowed["compressor"] = (None, *compressors.REGISTRY)
    for name, choices in allowed.items():
        if getattr(method, name) not in choices:
            raise QtdsgdError(
                f"{method.name}.{name} is {getattr(method, name)!r}. For this kind of rule it may "
                f"be {' or '.join(map(repr, choices))}."
            )


def _check_combination(config: Config, method: Method, read: Mapping[str, Any]) -> None:
    if reason := method.objection(config):
        raise QtdsgdError(f"--algorithm={name_of(config.algorithm) or method.name} {reason}")
    for name, moments in (("warmup", [config.warmup or 0]), ("decay_at", config.milestones)):
        if any(each > 1 and each % 1 for each in moments):
            raise QtdsgdError(
                f"--{name}={getattr(config, name)} is neither a share of the rounds, below 1, nor "
                "a whole number of rounds."
            )
    share = max(config.link_failure, config.node_dropout)
    if config.outage and config.outage * (1 - share) < 1 - 1e-9:
        raise QtdsgdError(
            f"--outage={config.outage:g} is shorter than the outages that come by chance when a "
            f"share of {share:g} is down. It must be at least 1/(1 − {share:g})."
        )
    if config.deadline and config.deadline <= (config.step_time or 0):
        raise QtdsgdError(
            f"--deadline={config.deadline:g} leaves no time for samples after "
            f"--step_time={config.step_time:g}. Raise it, or leave it to its default."
        )
    if config.wait_for and (config.batching != "fixed" or config.barrier != "global"):
        other = "barrier" if config.batching == "fixed" else "batching"
        raise QtdsgdError(
            f"--wait_for ends a round for all nodes, when enough have finished a fixed batch. That "
            f"has no meaning with --{other}={getattr(config, other)}. Use --batching=fixed and "
            "--barrier=global."
        )
    _check_language_model(config)
    if config.width % config.heads:
        raise QtdsgdError(f"--heads={config.heads} must divide --width={config.width}.")
    if name_of(config.speeds) == "uniform" and config.spread >= 1:
        raise QtdsgdError(
            f"--spread={config.spread} gives uniform speeds of zero or less. Keep it below 1, or "
            "use --speeds=lognormal."
        )
    if name_of(config.compressor) == "qsgd" and config.bits < 2:
        raise QtdsgdError(
            "--compressor=qsgd spends a bit on the sign, so it needs --bits=2 or more."
        )
    if name_of(config.compressor) == "decimal" and config.bits > 6:
        raise QtdsgdError(
            f"--compressor=decimal counts digits, and float32 can't hold --bits={config.bits} of "
            "them. Use at most 6."
        )
    if "epsilon" in read and name_of(config.compressor) and _is_biased(config.compressor):
        warn(
            f"--compressor={config.compressor} is biased, and quantimed and q_dsgd assume an "
            "unbiased one. choco and motef correct for the bias."
        )


def _check_language_model(config: Config) -> None:
    is_pretrained = name_of(config.model) == "pretrained"
    if config.pretrained and not is_pretrained:
        raise QtdsgdError("--pretrained and --model both name the model. Give one of them.")
    if not config.pretrained and (config.lora or is_pretrained):
        flag = "--lora" if config.lora else "--model=pretrained"
        raise QtdsgdError(f"{flag} needs --pretrained, as in --pretrained=distilbert/distilgpt2.")
    if name_of(config.model) in LANGUAGE_MODELS and is_table(config.dataset):
        raise QtdsgdError(
            f"A language model reads no table such as {config.dataset}. Save its texts as JSON "
            'Lines, as pandas does with to_json(path, orient="records", lines=True).'
        )
