"""Lays a user's values over the preset, and settles which settings a run ignores."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from qtdsgd import algorithms, compressors
from qtdsgd.algorithms.base import Algorithm, AsyncAlgorithm, Method, splits_equally, uses_graph
from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError, unknown_name, warn
from qtdsgd.common.setting import settings_of
from qtdsgd.compressors.base import Compressor
from qtdsgd.network.graphs import RANDOM_KINDS
from qtdsgd.readers.data.reading import SHAKESPEARE, may_be_text
from qtdsgd.settings.config import BUDGETS, DEFAULTS, RUN_SETTINGS, SETTINGS, STEP_RULES, Config
from qtdsgd.settings.parts import OwnPart, built_in
from qtdsgd.settings.presets import PRESETS

# T, until the budget's own is known.
_ROUNDS_OF_A_DRAFT = 64
_LEAST_RECORDS = 25
_UNSET_WHEN_OFF = (
    *("warmup", "node_metrics", "optimality_gap", "metrics"),
    *("augment", "size_spread", "send_statistics", "overlap", "directed"),
)
_CONTEXT = 64
_GRAPH_SETTINGS = "topology edge_probability degree rewire redraw weights kappa_offset barrier"


def part_of(role: str, config: Config) -> Any:
    """The run's rule or compressor, with its fields set."""
    value = getattr(config, role) or "none"
    if not isinstance(value, str):
        return value
    kind = built_in(role, value)
    return kind(**{name: getattr(config, name) for name in settings_of(kind)})


def flags_read(config: Config, method: Method) -> set[str]:
    """The built-in parts' settings that this run reads. A user's field of one's name is apart."""
    for name in method.reads:
        if name not in algorithms.SETTINGS:
            error = unknown_name(f"name in {method.name}.reads:", name, algorithms.SETTINGS)
            warn(f"{error} Declare it as a field.")
    names = {*(settings_of(method) if name_of(config.algorithm) else method.reads)}
    names &= algorithms.SETTINGS.keys()
    if method.compressor and name_of(config.compressor):
        names |= settings_of(built_in("compressor", config.compressor)).keys()
    return names


def name_of(value: Any) -> str | None:
    """A built-in part's name. A user's object has none, and may not compare with text."""
    return value if isinstance(value, str) else None


def is_off(name: str, value: Any) -> bool:
    """These came after format 1, and are unset when off, so that such a run keeps its identity."""
    if name == "precision":
        return value in (None, "float32")
    if name == "participation":
        return value in (None, 1)
    return name in _UNSET_WHEN_OFF and not value


def resolve(given: Mapping[str, Any], rounds: int = _ROUNDS_OF_A_DRAFT) -> Config:
    """The run that checked values describe, with every ignored setting back at its default.

    `rounds` is T for a run with a budget.
    """
    own = {role: value for role, value in given.items() if isinstance(value, OwnPart)}
    values = _inherited(given) | {name: each for name, each in given.items() if each is not None}
    values |= {role: each.part for role, each in own.items()}
    values |= {name: None for name, value in values.items() if is_off(name, value)}
    derived = _settled_by_budget(given, rounds)
    values |= derived
    if "bandwidth" in given and "comm_time" in given:
        raise QtdsgdError(
            "--bandwidth and --comm_time both set the links' speed. Give one of them."
        )
    method = part_of("algorithm", Config(algorithm=values.get("algorithm", DEFAULTS["algorithm"])))
    _check_traits(method)
    values = {"batching": method.batching, "compressor": method.compressor, **values}
    config = Config(**{name: values[name] for name in values.keys() & RUN_SETTINGS})

    read = {name: values.get(name, DEFAULTS[name]) for name in flags_read(config, method)}
    ignored = _ignored_settings(config, method, read)
    changes = {name: DEFAULTS[name] for name in ignored}
    if config.alpha is None:
        changes["alpha"] = config.alpha_scale / config.steps**config.alpha_power
    if read.get("epsilon", 0) is None:
        read["epsilon"] = config.epsilon_scale / config.steps**config.epsilon_power
    used = [each for role, each in own.items() if role not in ignored]
    changes["of_parts"] = read | {name: v for each in used for name, v in each.values.items()}
    ignored |= given.keys() - {*RUN_SETTINGS, *read, *(n for each in used for n in each.heeds)}
    if derived:
        rules = (name for name in ("alpha", "epsilon") if f"{name}_power" not in ignored)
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


def _settled_by_budget(given: Mapping[str, Any], rounds: int) -> dict[str, int]:
    budgets = [name for name in BUDGETS if given.get(name)]
    if not budgets:
        return {}
    if "steps" in given:
        raise QtdsgdError(f"--{budgets[0]} and --steps both say when a run ends. Give one of them.")
    # A power of two, so that seeds mostly record the same rounds, and so does a longer budget.
    stride = 1 << max((rounds // _LEAST_RECORDS).bit_length() - 1, 0)
    return {"steps": rounds} | ({} if "eval_every" in given else {"eval_every": stride})


def _inherited(given: Mapping[str, Any]) -> dict[str, Any]:
    """What the preset has to say about this run."""
    preset = PRESETS[given.get("preset", DEFAULTS["preset"])]
    algorithm = name_of(given.get("algorithm", DEFAULTS["algorithm"])) or ""
    inherited = {**preset.settings, **preset.by_algorithm.get(algorithm, {})}

    def changed(name: str) -> bool:
        return name in given and name_of(given[name]) != inherited.get(name, DEFAULTS[name])

    if changed("dataset"):
        inherited.pop("classes", None)
        inherited.pop("image_size", None)
    node_sizes = getattr(given.get("dataset"), "node_sizes", None)
    if given.get("node_column") or (node_sizes is not None and len({*node_sizes}) > 1):
        inherited.pop("samples_per_node", None)
    dataset = name_of(given.get("dataset", inherited.get("dataset", DEFAULTS["dataset"])))
    reads_text = dataset == SHAKESPEARE or name_of(given.get("model")) == "transformer"
    if not may_be_text(dataset):
        inherited.pop("context", None)
    elif reads_text:
        inherited.setdefault("context", _CONTEXT)
    untuned = [name for name in preset.tuned_for if changed(name)]
    if untuned:
        inherited.pop("alpha_scale", None)
        inherited.pop("gamma", None)
    if name_of(given.get("optimizer", "sgd")) is None:
        # The user's optimizer carries its own learning rate.
        inherited |= {"alpha_scale": 1.0, "alpha_power": 0.0}
    elif untuned and not {"alpha", "alpha_scale"} & set(given):
        warn(
            f"No step size is tuned for this {untuned[0]}, so alpha is {DEFAULTS['alpha_scale']}. "
            "For a fair comparison, use qtdsgd tune, or try several: --alpha=log:0.01:1:5."
        )
    return inherited


def _ignored_settings(config: Config, method: Method, read: Mapping[str, Any]) -> set[str]:
    synchronous = isinstance(method, Algorithm)
    pairwise = isinstance(method, AsyncAlgorithm) and method.pairwise
    deadline = synchronous and config.batching == "deadline"
    model, topology = name_of(config.model), name_of(config.topology)
    named_weights = name_of(config.weights) in SETTINGS["weights"].choices
    speed_law = name_of(config.speeds) in SETTINGS["speeds"].choices
    has_graph, has_server = uses_graph(method), method.links == "server"
    has_own_weights = pairwise or splits_equally(method) or method.links == "tree"
    conditions = {
        "batching local_steps barrier": synchronous,
        "deadline": deadline,
        "batch_size": not (deadline and config.deadline is not None),
        "async_timing": not synchronous and not pairwise,
        "degree_cost": (has_graph or has_server) and not pairwise,
        "weights": not (named_weights and has_own_weights),
        "compressor": method.compressor is not None,
        "charge": "bits" in read,
        "alpha_scale alpha_power": config.alpha is None and config.alpha_power > 0,
        "epsilon_scale epsilon_power": read.get("epsilon", 0) is None and config.epsilon_power > 0,
        "momentum": name_of(config.optimizer) in ("momentum", "nesterov", "adam"),
        "decay_at decay_factor": config.schedule == "step",
        "concentration": config.partition.startswith("dirichlet"),
        "size_spread": config.partition != "dirichlet_unequal",
        "hidden": model in ("mlp", "cnn"),
        "activation": model in ("mlp", "cnn", "resnet20"),
        "loss": model in ("mlp", "cnn", "resnet20") or (model is None and callable(config.model)),
        "init init_range": model not in (None, "resnet20", "transformer"),
        "norm": model == "resnet20",
        "layers width heads": model == "transformer",
        "send_statistics": method.links != "none",
        "graph_seed": has_graph and (topology in RANDOM_KINDS or config.redraw),
        "init_range": config.init == "uniform",
        _GRAPH_SETTINGS: has_graph,
        "participation server": has_server,
        "redraw": topology != "random_matching",
        "comm_time bandwidth latency link_failure overlap uplink link_costs": method.links
        != "none",
        "outage": config.node_dropout > 0 or (config.link_failure > 0 and method.links != "none"),
        "comm_time": config.bandwidth is None,
        "topology edge_probability degree rewire": named_weights,
        "edge_probability": topology == "erdos_renyi",
        "degree": topology in ("random_regular", "small_world"),
        "rewire": topology == "small_world",
        "kappa_offset": name_of(config.weights) == "laplacian" and not has_own_weights,
        "mean_speed spread": speed_law,
        "slow_factor": config.slow_fraction > 0,
    }
    return {name for names, used in conditions.items() if not used for name in names.split()}


def warn_of_unheeded(names: set[str], own: set[str]) -> None:
    """For settings that the user gave and every run ignores. `own` are those of users' parts."""
    # A rule of power 0 is stored as the step size that it gives.
    flags = [f"--{name}" for name in sorted(names) if name not in STEP_RULES]
    if flags:
        hint = " Compressed DSGD is --algorithm=q_dsgd, or choco." * ("compressor" in names)
        hint += " Your own object keeps the values that it was given." * bool(names & own)
        for name in sorted(name for name in own if name.partition(".")[2] in names):
            hint += f" Your own field is --{name}."
        warn(f"No run here uses {' or '.join(flags)}, so it has no effect.{hint}")


def _check_traits(method: Method) -> None:
    allowed: dict[str, tuple[Any, ...]] = {
        "links": ("graph",),
        "batching": (None, "fixed"),
        "mixing_matrix": ("symmetric",),
    }
    if isinstance(method, Algorithm):
        allowed = {
            "links": ("graph", "tree", "all", "server", "none"),
            "batching": (None, "fixed", "deadline"),
            "mixing_matrix": ("symmetric", "doubly_stochastic", "column_stochastic"),
        }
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
    if config.send_statistics and isinstance(method, AsyncAlgorithm):
        raise QtdsgdError(
            f"--send_statistics is for synchronous methods, and not for "
            f"{name_of(config.algorithm) or method.name}. Give it in a --config of the others."
        )
    share = max(config.link_failure, config.node_dropout)
    if config.outage and config.outage * (1 - share) < 1 - 1e-9:
        raise QtdsgdError(
            f"--outage={config.outage:g} is shorter than the outages that come by chance when a "
            f"share of {share:g} is down. It must be at least 1/(1 − {share:g})."
        )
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
    if name_of(config.compressor) in ("top_k", "sign", "low_rank") and "epsilon" in read:
        warn(
            f"--compressor={config.compressor} is biased, and quantimed and q_dsgd assume an "
            "unbiased one. choco and motef correct for the bias."
        )
