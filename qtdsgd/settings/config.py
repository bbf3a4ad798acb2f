"""A run's own settings, declared once. Flags, checks and the reference page come from here."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from qtdsgd import algorithms, compressors
from qtdsgd.common.setting import Setting
from qtdsgd.settings.presets import PRESETS

SECTIONS = ("Run", "Method", "Step sizes", "Data", "Model", "Graph", "Time")
_RUN, _METHOD, _STEP, _DATA, _MODEL, _GRAPH, _TIME = SECTIONS
_POSITIVE = {"low": 0, "above_low": True}
_SHARE = {"low": 0, "high": 1}
_SEED = {"low": 0, "high": 2**31 - 1}


def _setting(section: str, kind: type, default: Any, help: str, **rules: Any) -> Any:
    rules.setdefault("role", "method" if section in (_METHOD, _STEP) else "scenario")
    setting = Setting(kind, default, help, section=section, **rules)
    return dataclasses.field(default=default, metadata={"setting": setting})


# fmt: off
@dataclasses.dataclass(frozen=True)
class Config:
    """One run. A default of None is settled by the algorithm, the data or another setting."""

    preset: str = _setting(
        _RUN, str, "digits", "A set of defaults for one task: its data, model, sizes and step "
        "sizes.", choices=tuple(PRESETS), role="bookkeeping")
    seed: int = _setting(
        _RUN, int, 0, "The random seed. It decides the graph, the split of the data, the initial "
        "model, the speeds, the batches and the random rounding.", role="bookkeeping", **_SEED)
    data_seed: int | None = _setting(
        _RUN, int, None, "A separate seed for which node holds which sample.", **_SEED)
    graph_seed: int | None = _setting(
        _RUN, int, None, "A separate seed for the graph.", **_SEED)
    model_seed: int | None = _setting(
        _RUN, int, None, "A separate seed for the initial model.", **_SEED)
    steps: int = _setting(
        _RUN, int, 300, "The number of rounds, T. For an asynchronous method, one update for each "
        "node counts as a round.", low=1, high=10**9, role="method")
    time_budget: float | None = _setting(
        _RUN, float, None, "In place of --steps: train for this many simulated seconds. If you "
        "give several budgets, the first to run out ends the run.", role="method", **_POSITIVE)
    bits_budget: float | None = _setting(
        _RUN, float, None, "In place of --steps: train until this many bits have been sent, over "
        "all links together.", role="method", **_POSITIVE)
    epochs: float | None = _setting(
        _RUN, float, None, "In place of --steps: train for this many passes over all the nodes' "
        "samples.", role="method", **_POSITIVE)
    eval_every: int = _setting(
        _RUN, int, 25, "How many rounds lie between two records of the metrics. The start and the "
        "last round are always recorded. Under a budget, the default gives 25 to 50 records.",
        low=1, role="method")
    eval_samples: int | None = _setting(
        _RUN, int, None, "Measure the training loss and gradient on at most this many samples. The "
        "default is all.", low=1)
    test_samples: int | None = _setting(
        _RUN, int, None, "Measure the test metrics on at most this many samples.", low=1)
    worst_node: bool = _setting(
        _RUN, bool, False, "Also record the highest training loss of any node's own model. Each "
        "record then evaluates every node.", role="method")
    node_metrics: bool | None = _setting(
        _RUN, bool, None, "Record node_train_loss and node_test_accuracy throughout, and not only "
        "at the end. They score each node's own model, and average the scores.", role="method")
    node_samples: int | None = _setting(
        _RUN, int, None, "The most training samples, and test samples, that each node's model is "
        "scored on. The default is all, unless that takes more than about a second.",
        low=1, role="method")
    optimality_gap: bool | None = _setting(
        _RUN, bool, None, "Also record the training loss minus its minimum, for least_squares, or "
        "logistic with --l2.", role="method")
    metrics: Any = _setting(
        _RUN, str, None, "Your own metrics to record, as MODULE:NAME. Each is a function of the "
        "mean model. A comma list records them all in every run.", role="method", takes_object=True)

    algorithm: Any = _setting(
        _METHOD, str, "quantimed", "The update rule, or your own as MODULE:NAME.",
        choices=tuple(algorithms.REGISTRY), takes_object=True)
    batch_size: int = _setting(
        _METHOD, int, 20, "The samples in one node's batch, b. For a deadline method it sets the "
        "deadline: the time that a node of the mean speed needs for b samples.", low=1,
        role="scenario")
    batching: str | None = _setting(
        _METHOD, str, None, "With fixed, a round waits until every node has finished its batch. "
        "With deadline, each node uses the samples that it finishes in time. The default is "
        "deadline for quantimed, and fixed for the others.", choices=("fixed", "deadline"))
    deadline: float | None = _setting(
        _METHOD, float, None, "The deadline T_d for one batch, in seconds. The default is "
        "--batch_size over the mean speed.", **_POSITIVE)
    replacement: bool = _setting(_METHOD, bool, False, "Draw batches with replacement.")
    local_steps: int = _setting(
        _METHOD, int, 1, "The gradient steps in each synchronous round. Nodes communicate only in "
        "the last one.", low=1, high=10_000, search=(1, 64))
    async_timing: str = _setting(
        _METHOD, str, "blocking", "With blocking, an asynchronous node waits until its message is "
        "sent. With background, it computes meanwhile. queued is the same, but a link carries one "
        "message at a time.", choices=("blocking", "background", "queued"))
    overlap: bool | None = _setting(
        _METHOD, bool, None, "Compute while messages travel. A round takes the longer of the two, "
        "and mixes the messages of the round before.")
    participation: float | None = _setting(
        _METHOD, float, None, "The share of the nodes that a server samples each round. The "
        "default is all.", high=1, search=(0.05, 1), **_POSITIVE)
    compressor: Any = _setting(
        _METHOD, str, None, "How each tensor is compressed, or your own as MODULE:NAME. The "
        "default is scaled for quantimed, q_dsgd, choco, motef and deep_squeeze, and none for "
        "diloco, fedavg and scaffold. The other methods send exact values.",
        choices=tuple(compressors.REGISTRY), takes_object=True)
    send_statistics: bool | None = _setting(
        _METHOD, bool, None, "Send a model's state, such as BatchNorm's statistics, with each "
        "round's messages, at 16 bits a number. By default it stays on its node.")
    charge: str = _setting(
        _METHOD, str, "exact", "exact charges every bit of a quantized message. nominal charges "
        "only --bits for each number, as the paper does.", choices=("exact", "nominal"),
        role="scenario")

    alpha: float | None = _setting(
        _STEP, float, None, "The gradient step size, or learning rate. The default comes from "
        "--alpha_scale and --alpha_power.", low=0, search=(0.001, 10))
    alpha_scale: float = _setting(
        _STEP, float, 0.1, "Without --alpha, the step size is alpha_scale / T^alpha_power, for a "
        "run of T rounds.", low=0)
    alpha_power: float = _setting(
        _STEP, float, 0.0, "See --alpha_scale.", low=0, high=2)
    epsilon_scale: float = _setting(
        _STEP, float, 1.0, "Without --epsilon, it is epsilon_scale / T^epsilon_power.", **_POSITIVE)
    epsilon_power: float = _setting(
        _STEP, float, 0.0, "See --epsilon_scale.", low=0, high=2)
    optimizer: Any = _setting(
        _STEP, str, "sgd", "The local optimizer, which each node applies to its own gradients.",
        choices=("sgd", "momentum", "nesterov", "adam"), takes_object=True)
    momentum: float = _setting(
        _STEP, float, 0.9, "The momentum coefficient of the optimizers momentum, nesterov and "
        "adam.", low=0, high=0.9999, search=(0.3, 0.99))
    schedule: str = _setting(
        _STEP, str, "constant", "How alpha changes during a run. linear and cosine decay it to "
        "zero, and step multiplies it by --decay_factor at each point in --decay_at.",
        choices=("constant", "linear", "cosine", "step"))
    decay_at: str = _setting(
        _STEP, str, "0.5x0.75", "When the step schedule lowers alpha: fractions of the run or "
        "numbers of rounds, joined by x.")
    decay_factor: float = _setting(
        _STEP, float, 0.1, "What each drop multiplies alpha by.", high=1, **_POSITIVE)
    warmup: float | None = _setting(
        _STEP, float, None, "Raise alpha linearly at the start: for this fraction of the run if "
        "below 1, and otherwise for this many rounds.", low=0)

    dataset: Any = _setting(
        _DATA, str, "digits", "digits, a TFDS name, or a CSV, TSV, LIBSVM, Parquet, .npz or text "
        "file.", takes_path=True, takes_object=True)
    label: str | None = _setting(_DATA, str, None, "The label column of a table.")
    test_dataset: str | None = _setting(
        _DATA, str, None, "A file with the test split, in the format of --dataset.",
        takes_path=True)
    drop_columns: str | None = _setting(
        _DATA, str, None, "The columns of a table to leave out, by name or number. A comma list "
        "leaves them all out of every run.")
    categorical_columns: str | None = _setting(
        _DATA, str, None, "The columns of a table whose numbers stand for categories, by name or "
        "number. Columns of text are taken as categories anyway.")
    node_column: str | None = _setting(
        _DATA, str, None, "The column of a table that says which node holds each row. It sets "
        "--nodes.")
    context: int | None = _setting(
        _DATA, int, None, "Reads --dataset as text, in windows of this many characters. The "
        "transformer's default is 64.", low=1, high=100_000)
    holdout: float = _setting(
        _DATA, float, 0.0, "The share held out as a test set, for data that has none.",
        low=0, high=0.9)
    classes: str | None = _setting(
        _DATA, str, None, "The classes to keep. / separates the new classes, - gives a span and + "
        "joins, as in 0/1 or 0-4+7/8+9.")
    grey: bool = _setting(_DATA, bool, False, "Turn colour images grey.")
    image_size: int | None = _setting(
        _DATA, int, None, "Resize a prepared TFDS set's images to this side.", low=1, high=1024)
    normalize: str | None = _setting(
        _DATA, str, None, "unit scales to 0...1, and standard to zero mean and unit variance. The "
        "default is unit for images, standard for tables, and none for other arrays.",
        choices=("none", "unit", "standard"))
    augment: Any = _setting(
        _DATA, bool, None, "Crop and flip training images at random, or change each sample by your "
        "own function, as MODULE:NAME.", takes_object=True)
    nodes: int = _setting(
        _DATA, int, 50, "The number of nodes, n.", low=1, high=1_000_000)
    samples_per_node: int | None = _setting(
        _DATA, int, None, "The training samples that each node holds, m, or their mean where nodes "
        "differ. The default is as many as the data allows.", low=1)
    partition: str = _setting(
        _DATA, str, "iid", "How the samples are split among the nodes. sorted splits them by "
        "label. dirichlet draws each node's mix of classes, at equal sizes. dirichlet_unequal "
        "shares out each class among the nodes, so their sizes differ too.",
        choices=("iid", "sorted", "dirichlet", "dirichlet_unequal"))
    concentration: float = _setting(
        _DATA, float, 0.5, "The concentration of the Dirichlet partitions. A smaller one gives "
        "more skewed data.", **_POSITIVE)
    size_spread: float | None = _setting(
        _DATA, float, None, "Gives the nodes log-normal numbers of samples, whose logarithm has "
        "this standard deviation.", low=0, high=10)
    weighting: str | None = _setting(
        _DATA, str, None, "Where nodes differ in size, the objective is the mean over all samples "
        "(the default), or the mean of the nodes' means.", choices=("samples", "nodes"))

    model: Any = _setting(
        _MODEL, str, "mlp", "The model. logistic is softmax regression, and least_squares is "
        "linear regression.",
        choices=("mlp", "logistic", "least_squares", "cnn", "resnet20", "transformer"),
        takes_object=True)
    hidden: str = _setting(
        _MODEL, str, "32", "The widths of an mlp, or the channels of a cnn, as 30x20x20x25.")
    activation: str = _setting(
        _MODEL, str, "relu", "The activation of the hidden layers.",
        choices=("relu", "sigmoid", "tanh"))
    norm: str = _setting(
        _MODEL, str, "batch", "resnet20's normalization.", choices=("batch", "group"))
    layers: int = _setting(
        _MODEL, int, 2, "The transformer's number of blocks.", low=1, high=1000)
    width: int = _setting(_MODEL, int, 128, "The transformer's width.", low=1)
    heads: int = _setting(
        _MODEL, int, 4, "The transformer's number of attention heads. It must divide --width.",
        low=1)
    precision: str | None = _setting(
        _MODEL, str, None, "The precision of a gradient's products and convolutions. The default "
        "is true float32. The others are faster on an accelerator, and keep 10 or 7 bits of each "
        "operand's mantissa. Models and messages stay float32.",
        choices=("float32", "tensorfloat32", "bfloat16"))
    loss: str = _setting(
        _MODEL, str, "softmax", "The loss of a neural network or of your own module. sigmoid sums "
        "binary cross-entropies over the classes.", choices=("softmax", "sigmoid", "squared"))
    init: str = _setting(
        _MODEL, str, "lecun", "How the model is initialised. All nodes start from the same one.",
        choices=("lecun", "uniform", "zeros"))
    init_range: str = _setting(
        _MODEL, str, "0.5", "For --init=uniform, the largest size of a weight: one number, or one "
        "for each layer as in 0.5x1x2.")
    l2: float = _setting(
        _MODEL, float, 0.0, "Adds l2/2 times the squared norm of the weights to the loss. Biases "
        "are left out.", low=0)
    batch_decay: float = _setting(
        _MODEL, float, 0.0, "The weight decay c of the paper's scripts: gradients add c·weights / "
        "batch size, while the recorded loss adds c·|weights|² / (2nm).", low=0)

    topology: Any = _setting(
        _GRAPH, str, "erdos_renyi", "The graph, or the path of an edge list or of a GML, GraphML "
        "or Matrix Market file.",
        takes_path=True, takes_object=True,
        choices=("erdos_renyi", "ring", "torus", "complete", "star", "path", "random_regular",
                 "small_world", "hypercube", "binary_tree", "random_matching", "directed_ring",
                 "exponential", "one_peer_exponential"))
    directed: bool | None = _setting(
        _GRAPH, bool, None, "Each row of an edge list is one direction, from source to target.")
    edge_probability: float = _setting(
        _GRAPH, float, 0.4, "The probability of each link in erdos_renyi.", **_SHARE)
    degree: int = _setting(
        _GRAPH, int, 4, "Each node's number of neighbours in random_regular and small_world.",
        low=1)
    rewire: float = _setting(_GRAPH, float, 0.1, "small_world's rewiring probability.", **_SHARE)
    redraw: bool = _setting(_GRAPH, bool, False, "Draw a new graph of the same kind each round.")
    weights: Any = _setting(
        _GRAPH, str, "laplacian", "The mixing matrix W. laplacian is I - L/kappa, for the graph's "
        "Laplacian L. The path of a matrix gives both W and the graph.",
        choices=("laplacian", "metropolis"), takes_path=True, takes_object=True)
    kappa_offset: float = _setting(
        _GRAPH, float, 1.0, "In the laplacian weights, kappa is the largest degree plus this.",
        **_POSITIVE)
    link_failure: float = _setting(
        _GRAPH, float, 0.0, "The probability that a link is down for a round.", **_SHARE)
    node_dropout: float = _setting(
        _GRAPH, float, 0.0, "The probability that a node misses a round.", **_SHARE)
    outage: float | None = _setting(
        _GRAPH, float, None, "For how many rounds, on average, a failed link or node stays down. "
        "--link_failure and --node_dropout are then the shares that are down.", low=1, high=10_000)
    availability: Any = _setting(
        _GRAPH, str, None, "A table of which nodes are up in each round, as 1 or 0.",
        takes_path=True, takes_object=True)

    speeds: Any = _setting(
        _TIME, str, "uniform", "The distribution of a node's speed V, in sample gradients a "
        "second, or the path of a table of measured speeds. Each round draws new speeds.",
        choices=("uniform", "shifted_exponential", "lognormal", "pareto"), takes_path=True,
        takes_object=True)
    mean_speed: float = _setting(
        _TIME, float, 50.0, "The mean speed E[V] of a node, before --slow_factor applies.",
        **_POSITIVE)
    spread: float = _setting(
        _TIME, float, 0.8, "How much speeds vary, and so how severe stragglers are. 0 makes all "
        "nodes equal. Uniform speeds lie within mean_speed·(1 ± spread).", low=0, high=10)
    slow_fraction: float = _setting(
        _TIME, float, 0.0, "The share of nodes that are always slow.", **_SHARE)
    slow_factor: float = _setting(
        _TIME, float, 5.0, "How many times slower the nodes of --slow_fraction are.", low=1)
    barrier: str = _setting(
        _TIME, str, "global", "Whom a node waits for in a synchronous round: all nodes, or only "
        "its neighbours.", choices=("global", "neighbours"))
    comm_time: float = _setting(
        _TIME, float, 3.0, "The seconds that a link takes to send one uncompressed model, T_c. "
        "That is 16 bits for each parameter.", low=0)
    bandwidth: float | None = _setting(
        _TIME, float, None, "A link's bits a second, in place of --comm_time.", **_POSITIVE)
    latency: float = _setting(_TIME, float, 0.0, "Seconds added to each message.", low=0)
    degree_cost: float = _setting(
        _TIME, float, 0.0, "Sending takes 1 + degree_cost·(degree - 1) times as long. At 1, a "
        "node serves its neighbours one by one.", low=0)
    uplink: float | None = _setting(
        _TIME, float, None, "The bits a second that a node can send on all its links together.",
        **_POSITIVE)
    link_costs: Any = _setting(
        _TIME, str, None, "A table or graph file with the bandwidth and latency between pairs of "
        "nodes, in place of those in --topology. none ignores those, and makes all links alike.",
        choices=("none",), takes_path=True, takes_object=True)
    bandwidth_attribute: str | None = _setting(
        _TIME, str, None, "The column or attribute with each link's bits a second, if it isn't "
        "bandwidth. NAME*FACTOR converts the unit, as in mbps*1e6.")
    latency_attribute: str | None = _setting(
        _TIME, str, None, "The column or attribute with each link's latency in seconds, if it "
        "isn't latency. It takes a factor too, as in distance*5e-6.")
    server: str | None = _setting(
        _TIME, str, None, "The node that hosts the server, where links have their own costs. The "
        "default is the one that makes rounds shortest.", role="method")

    # The values of the settings that the run's rule and compressor declare.
    of_parts: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    ignored: frozenset[str] = frozenset()
    # The settings that a budget decides. They differ by seed, and are no part of a run's identity.
    derived: frozenset[str] = frozenset()
    # fmt: on

    def __getattr__(self, name: str) -> Any:
        if name not in PART_SETTINGS:
            raise AttributeError(f"A run has no setting {name!r}.")
        return self.of_parts.get(name, PART_SETTINGS[name].default)

    def seed_of(self, part: str) -> int:
        own: int | None = getattr(self, f"{part}_seed")
        return self.seed if own is None else own

    @property
    def budgets(self) -> dict[str, float]:
        return {name: limit for name in BUDGETS if (limit := getattr(self, name))}

    @property
    def milestones(self) -> list[float]:
        """When the step schedule drops, as they were given."""
        return [*map(float, self.decay_at.split("x"))] if self.schedule == "step" else []

    @property
    def paced_by_steps(self) -> bool:
        """Whether a step size depends on T, so that a longer run takes another path."""
        has_rule = not {"alpha_power", "epsilon_power"} <= self.ignored
        has_share = any(each < 1 for each in [*self.milestones, self.warmup or 1])
        return has_rule or has_share or self.schedule in ("linear", "cosine")

    def used(self) -> dict[str, Any]:
        """The settings that bear on this run."""
        values = {name: getattr(self, name) for name in RUN_SETTINGS if name not in self.ignored}
        return {
            name: value for name, value in {**values, **self.of_parts}.items() if value is not None
        }


def _in_order() -> dict[str, Setting]:
    """The built-in parts' settings stand beside those of the run that they belong with."""
    followers = {"compressor": compressors.SETTINGS, "alpha_power": algorithms.SETTINGS}
    found = {}
    for name, setting in RUN_SETTINGS.items():
        found[name] = setting
        for follower, own in followers.get(name, {}).items():
            found[follower] = dataclasses.replace(own, section=setting.section)
    return found


RUN_SETTINGS: dict[str, Setting] = {
    field.name: field.metadata["setting"] for field in dataclasses.fields(Config) if field.metadata
}
PART_SETTINGS: dict[str, Setting] = algorithms.SETTINGS | compressors.SETTINGS
SETTINGS = _in_order()
DEFAULTS: dict[str, Any] = {name: setting.default for name, setting in SETTINGS.items()}
BUDGETS = ("time_budget", "bits_budget", "epochs")
LENGTHS = ("steps", *BUDGETS)
STEP_RULES = ("alpha_scale", "alpha_power", "epsilon_scale", "epsilon_power")
# A user's field of such a name is older than the setting or argument, and so keeps the keyword.
LATER_NAMES = frozenset(
    {*BUDGETS, "warmup", "decay_at", "decay_factor"}
    | {"node_metrics", "node_samples", "optimality_gap", "metrics"}
    | {"target", "callback", "tensorboard", "extendable"}
    | {"data_seed", "graph_seed", "model_seed", "eval_samples", "test_samples", "send_statistics"}
    | {"node_column", "context", "augment", "size_spread", "weighting"}
    | {"norm", "layers", "width", "heads", "precision"}
    | {"global_momentum", "outer_rate", "outer_momentum", "rank"}
    | {"overlap", "participation", "directed", "outage", "availability", "uplink", "link_costs"}
    | {"bandwidth_attribute", "latency_attribute", "server"}
    | {"device_plan", "convolutions", "deterministic"}
)
# These change what is recorded, and nothing of a run's path.
RECORDING_SETTINGS = (
    "eval_every", "worst_node", "node_metrics", "node_samples", "optimality_gap", "metrics"
)  # fmt: skip
# These change a synchronous run's clock and nothing of its path.
TIMING_SETTINGS = ("comm_time", "bandwidth", "latency", "charge")
# These decide what is read from a dataset, and so enter its digest.
READING_SETTINGS = (
    "label", "classes", "image_size", "test_dataset", "drop_columns", "categorical_columns",
    "node_column", "context",
)
# A run that leaves one of these unset has another task than one that sets it.
UNSET_MATTERS = (
    *READING_SETTINGS, "data_seed", "model_seed", "eval_samples", "test_samples", "augment",
    "size_spread", "precision", "availability",
)
# The same, among the runs that use the setting that is the key.
UNSET_MATTERS_BESIDE = {
    "topology": ("graph_seed", "directed"),
    "link_costs": ("directed",),
    "latency": ("outage", "uplink", "link_costs", "bandwidth_attribute", "latency_attribute"),
}
