"""A run's settings, each declared once with all its properties. `Setting` explains those."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, cast

from qtdsgd import algorithms, compressors
from qtdsgd.common.setting import Aspect, Declarations, Setting, declare, settings_of
from qtdsgd.settings.presets import PRESETS

_run = functools.partial(declare, section="Run", role="scenario")
_method = functools.partial(declare, section="Method")
_step = functools.partial(declare, section="Step sizes")
_data = functools.partial(declare, section="Data", role="scenario")
_model = functools.partial(declare, section="Model", role="scenario")
_graph = functools.partial(declare, section="Graph", role="scenario")
_time = functools.partial(declare, section="Time", role="scenario")
_attack = functools.partial(declare, section="Attackers", role="scenario")
_live = functools.partial(declare, section="Live runs", role="scenario")
_ADAMS = ("adam", "adamw", "muon")
LANGUAGE_MODELS = ("transformer", "pretrained")
_SHARE = {"low": 0, "high": 1}
_SEED = {"low": 0, "high": 2**31 - 1}


# fmt: off
@dataclasses.dataclass(frozen=True)
class Config(Declarations):
    """The settings of one run. A new one defaults to None, so that other runs keep their ids."""

    preset: str = _run(
        "digits", "A set of defaults for one task: its data, model, sizes and step sizes. With "
        "--pretrained, the default is finetune.",
        choices=tuple(PRESETS), role="bookkeeping")
    seed: int = _run(
        0, "The random seed. It decides the graph, the split of the data, the initial model, the "
        "speeds, the batches and the random rounding.", role="bookkeeping", **_SEED,
        affects=("dealing", "graph", "links", "speeds"))
    data_seed: int | None = _run(
        None, "A separate seed for which node holds which sample.", **_SEED, affects=("dealing",),
        needs="samples to deal")
    graph_seed: int | None = _run(
        None, "A separate seed for the graph.", **_SEED, compared_beside=("topology",),
        affects=("graph", "links"),
        used_when=lambda run: run.has_random_graph or (run.has_graph and run.redraw))
    model_seed: int | None = _run(
        None, "A separate seed for the initial model.", **_SEED, affects=("only the step",),
        needs="a random start")
    steps: int = _run(
        300, "The number of rounds, T. For an asynchronous method, one update for each node "
        "counts as a round.", low=1, high=10**9, role="method", symbol="T", affects=("length",))
    time_budget: float | None = _run(
        None, "In place of --steps: train for this many simulated seconds. If you give several "
        "budgets, the first to run out ends the run.", role="method", above=0, affects=("length",))
    bits_budget: float | None = _run(
        None, "In place of --steps: train until this many bits have been sent, over all links "
        "together.", role="method", above=0, affects=("length",))
    epochs: float | None = _run(
        None, "In place of --steps: train for this many passes over all the nodes' samples.",
        role="method", above=0, affects=("length",))
    eval_every: int = _run(
        25, "How many rounds lie between two records of the metrics. The start and the last round "
        "are always recorded. Under a budget, the default gives 25 to 50 records.", low=1,
        role="method", affects=("recording",))
    eval_samples: int | None = _run(
        None, "Measure the training loss and gradient on at most this many samples. The default "
        "is all.", low=1)
    test_samples: int | None = _run(
        None, "Measure the test metrics on at most this many samples.", low=1, needs="a test set")
    worst_node: bool = _run(
        False, "Also record the highest training loss of any node's own model. Each record then "
        "evaluates every node.", role="method", affects=("recording",))
    node_metrics: bool | None = _run(
        None, "Record node_train_loss and node_test_accuracy throughout, and not only at the end. "
        "They score each node's own model, and average the scores.", role="method", off=(False,),
        affects=("recording",))
    node_samples: int | None = _run(
        None, "The most training samples, and test samples, that each node's model is scored on. "
        "The default is all, unless that takes more than about a second.", low=1, role="method",
        affects=("recording",))
    optimality_gap: bool | None = _run(
        None, "Also record the training loss minus its minimum, for least_squares, or logistic "
        "with --l2.", role="method", off=(False,), affects=("recording",))
    metrics: Any = _run(
        None, "Your own metrics to record, as MODULE:NAME. Each is a function of the mean model. "
        "A comma list records them all in every run.", kind=str, role="method", takes_object=True,
        off=({},), affects=("recording",))

    algorithm: Any = _method(
        "quantimed", "The update rule, or your own as MODULE:NAME.",
        choices=tuple(algorithms.REGISTRY), takes_object=True)
    batch_size: int = _method(
        20, "The samples in one node's batch, b. For a deadline method it sets the deadline: the "
        "time that a node of the mean speed needs for b samples.", low=1, role="scenario",
        method_may_choose=True, searched_by_default=6, recompiles=True, symbol="b",
        used_when=lambda run: not (run.has_deadline and run.deadline))
    batching: str | None = _method(
        None, "With fixed, a round waits until every node has finished its batch. With deadline, "
        "each node uses the samples that it finishes in time. With round_deadline, it takes as "
        "many of its local steps as it finishes in time. The default is deadline for quantimed, "
        "and fixed for the others.", choices=("fixed", "deadline", "round_deadline"),
        worked_out=True,
        used_when=lambda run: run.synchronous)
    deadline: float | None = _method(
        None, "The deadline T_d in seconds: for one batch, or with round_deadline for all of a "
        "round's steps. The default is what a node of the mean speed needs.", above=0,
        recompiles=True, symbol="T_d", used_when=lambda run: run.has_any_deadline)
    deadline_policy: Any = _method(
        None, "Your own qtdsgd.DeadlinePolicy, as MODULE:NAME. It sets each round's deadline, and "
        "starts from --deadline.", kind=str, takes_object=True,
        used_when=lambda run: run.has_any_deadline)
    wait_for: int | None = _method(
        None, "A round ends when this many nodes have finished their fixed batches, and the "
        "others' work is dropped. The default is all.", kind=int, low=1,
        used_when=lambda run: run.synchronous and run.communicates)
    replacement: bool = _method(False, "Draw batches with replacement.", assumed=False)
    local_steps: int = _method(
        1, "The gradient steps in each synchronous round, or in each upload to an asynchronous "
        "server. Most methods communicate only in the last one.",
        low=1, high=10_000, search=(1, 64), assumed=1, searched_by_default=5, recompiles=True,
        symbol=r"\tau", used_when=lambda run: run.synchronous or run.has_server)
    async_timing: str = _method(
        "blocking", "With blocking, an asynchronous node waits until its message is sent. With "
        "background, it computes meanwhile, and a link that is still busy leaves a message out. "
        "With queued, that message waits for the link. confirmed is blocking as real nodes can do "
        "it: a node averages before it sends, and waits for its neighbours' receipts.",
        choices=("blocking", "background", "queued", "confirmed"), assumed="blocking",
        used_when=lambda run: not (run.synchronous or run.has_server))
    overlap: bool | None = _method(
        None, "Compute while messages travel. A round takes the longer of the two, and mixes the "
        "messages of the round before.", off=(False,), used_when=lambda run: run.communicates)
    collective: str | None = _method(
        None, "How an all-reduce travels. The default, auto, takes the faster of ring and "
        "two_phase, in which each node adds up one share. all_gather sends every whole message to "
        "every node.", choices=("auto", "ring", "two_phase", "all_gather"), off=("auto",),
        affects=("costs", "only the time"))
    participation: float | None = _method(
        None, "The share of the nodes that a server samples each round. The default is all.",
        high=1, search=(0.05, 1), above=0, off=(1,), affects=("links",),
        used_when=lambda run: run.has_server)
    compressor: Any = _method(
        None, "How each tensor is compressed, or your own as MODULE:NAME. The default is scaled "
        "for quantimed, q_dsgd, choco, motef and deep_squeeze, tiled_top_k for sparseloco, and "
        "none for both DiLoCos and the methods with a server. The others send exact values.",
        kind=str, choices=tuple(compressors.REGISTRY), takes_object=True, worked_out=True,
        assumed="scaled", used_when=lambda run: run.compresses)
    send_statistics: bool | None = _method(
        None, "Send a model's state, such as BatchNorm's statistics, with each round's messages, "
        "uncompressed. That is the default, except with --overlap, push-sum, exchanges in the "
        "background or an asynchronous server.", worked_out=True,
        assumed=True,
        needs="a model state", used_when=lambda run: run.communicates)
    charge: str = _method(
        "exact", "exact charges every bit of a quantized message. nominal charges only --bits for "
        "each number, as the paper does.", choices=("exact", "nominal"), role="scenario",
        method_may_choose=True, assumed="exact", affects=("only the time",),
        used_when=lambda run: "bits" in run.part_settings)

    alpha: float | None = _step(
        None, "The gradient step size, or learning rate. The default comes from --alpha_scale and "
        "--alpha_power.", low=0, search=(0.001, 10), worked_out=True, searched_by_default=1,
        symbol=r"\alpha", affects=("only the step",))
    alpha_scale: float = _step(
        0.1, "Without --alpha, the step size is alpha_scale / T^alpha_power, for a run of T "
        "rounds.", low=0, rule_for="alpha", affects=("only the step",),
        used_when=lambda run: run.alpha is None and run.alpha_power > 0)
    alpha_power: float = _step(
        0.0, "See --alpha_scale.", low=0, high=2, rule_for="alpha", affects=("only the step",),
        used_when=lambda run: run.alpha is None and run.alpha_power > 0)
    epsilon_scale: float = _step(
        1.0, "Without --epsilon, it is epsilon_scale / T^epsilon_power.", above=0,
        rule_for="epsilon", affects=("only the step",),
        used_when=lambda run: run.lacks_epsilon and run.epsilon_power > 0)
    epsilon_power: float = _step(
        0.0, "See --epsilon_scale.", low=0, high=2, rule_for="epsilon", affects=("only the step",),
        used_when=lambda run: run.lacks_epsilon and run.epsilon_power > 0)
    optimizer: Any = _step(
        "sgd", "The local optimizer, which each node applies to its own gradients.",
        choices=("sgd", "momentum", "nesterov", *_ADAMS), takes_object=True, assumed="sgd")
    momentum: float = _step(
        0.9, "The momentum coefficient of every built-in optimizer but sgd. It is Adam's β₁.",
        low=0, high=0.9999, search=(0.3, 0.99), affects=("only the step",),
        used_when=lambda run: run.optimizer in ("momentum", "nesterov", *_ADAMS))
    beta2: float | None = _step(
        None, "Adam's β₂, in adam, adamw and muon. The default is 0.999.", low=0, high=0.99999,
        off=(0.999,), search=(0.9, 0.999), affects=("only the step",),
        used_when=lambda run: run.optimizer in _ADAMS)
    weight_decay: float = _step(
        0.01, "In adamw and muon, each step shrinks the weights by alpha times this. Biases and "
        "norms' scales are left out.", low=0, search=(0.001, 1), affects=("only the step",),
        used_when=lambda run: run.optimizer in ("adamw", "muon"))
    clip_norm: float | None = _step(
        None, "Scale a node's gradient down to this norm, if it is longer, before the optimizer "
        "gets it. 0 turns that off.", low=0, off=(0,), search=(0.1, 10), affects=("only the step",))
    schedule: str = _step(
        "constant", "How alpha changes during a run. linear and cosine let it decay, and step "
        "multiplies it by --decay_factor at each point in --decay_at.",
        choices=("constant", "linear", "cosine", "step"), assumed="constant")
    schedule_floor: float | None = _step(
        None, "The share of alpha at which the linear and cosine schedules end. The default is 0.",
        **_SHARE, off=(0,), affects=("only the step",),
        used_when=lambda run: run.schedule in ("linear", "cosine"))
    schedule_by_step: bool | None = _step(
        None, "Change alpha with each local step, and not once a round. Whole numbers in --warmup "
        "and --decay_at then count steps.", kind=bool, off=(False,), affects=("only the step",),
        used_when=lambda run: run.uses("local_steps") and run.local_steps > 1
            and (run.schedule != "constant" or run.warmup))
    decay_at: str = _step(
        "0.5x0.75", "When the step schedule lowers alpha: fractions of the run or numbers of "
        "rounds, joined by x.", form="joined", affects=("only the step",),
        used_when=lambda run: run.schedule == "step")
    decay_factor: float = _step(
        0.1, "What each drop multiplies alpha by.", high=1, above=0, affects=("only the step",),
        used_when=lambda run: run.schedule == "step")
    warmup: float | None = _step(
        None, "Raise alpha linearly at the start: for this fraction of the run if below 1, and "
        "otherwise for this many rounds.", low=0, off=(0,), affects=("only the step",))

    dataset: Any = _data(
        "digits", "digits, a TFDS name, or a CSV, TSV, JSON Lines, LIBSVM, Parquet, .npz or text "
        "file. A folder of text files gives each node one of them.", takes_path=True,
        takes_object=True)
    label: str | None = _data(
        None, "The label column of a table.", form="name", affects=("reading",))
    test_dataset: str | None = _data(
        None, "A file with the test split, in the format of --dataset.", takes_path=True,
        affects=("reading",))
    drop_columns: str | None = _data(
        None, "The columns of a table to leave out, by name or number. A comma list leaves them "
        "all out of every run.", form="columns", affects=("reading",))
    categorical_columns: str | None = _data(
        None, "The columns of a table whose numbers stand for categories, by name or number. "
        "Columns of text are taken as categories anyway.", form="columns", affects=("reading",))
    node_column: str | None = _data(
        None, "The column of a table or of JSON Lines that says which node holds each row. It sets "
        "--nodes.", form="name", affects=("reading",))
    text_column: str | None = _data(
        None, "The column of JSON Lines that holds the text for a language model. The default is "
        "text.", form="name", off=("text",), affects=("reading",))
    context: int | None = _data(
        None, "Reads --dataset as text, in windows of this many characters, or of a pretrained "
        "model's tokens. A language model's default is 64.", low=1, high=100_000,
        affects=("reading",))
    random_offsets: bool | None = _data(
        None, "Move each window of a training batch forward by a random part of its length, so "
        "that it may start anywhere in the text.", kind=bool, off=(False,), affects=("model",))
    holdout: float = _data(
        0.0, "The share held out as a test set, for data that has none.", low=0, high=0.9)
    classes: str | None = _data(
        None, "The classes to keep. / separates the new classes, - gives a span and + joins, as "
        "in 0/1 or 0-4+7/8+9.", affects=("reading",))
    grey: bool = _data(False, "Turn colour images grey.")
    image_size: int | None = _data(
        None, "Resize a prepared TFDS set's images to this side.", low=1, high=1024,
        affects=("reading",))
    normalize: str | None = _data(
        None, "unit scales to 0...1, and standard to zero mean and unit variance. sparse is "
        "standard, but only divides a rare feature by its largest size. The default is unit for "
        "images, sparse for tables and LIBSVM files, and none for other arrays.",
        choices=("none", "unit", "standard", "sparse"), worked_out=True)
    augment: Any = _data(
        None, "Crop and flip training images at random, or change each sample by your own "
        "function, as MODULE:NAME.", kind=bool, takes_object=True, off=(False,), affects=("model",))
    nodes: int = _data(
        50, "The number of nodes, n.", low=1, high=1_000_000, symbol="n",
        affects=("dealing", "graph", "links", "speeds"))
    samples_per_node: int | None = _data(
        None, "The training samples that each node holds, m, or their mean where nodes differ. "
        "The default is as many as the data allows.", low=1, worked_out=True, symbol="m",
        affects=("dealing",))
    partition: str = _data(
        "iid", "How the samples are split among the nodes. sorted splits them by label. dirichlet "
        "draws each node's mix of classes, at equal sizes. dirichlet_unequal shares out each "
        "class among the nodes, so their sizes differ too.",
        choices=("iid", "sorted", "dirichlet", "dirichlet_unequal"), affects=("dealing",))
    concentration: float = _data(
        0.5, "The concentration of the Dirichlet partitions. A smaller one gives more skewed data.",
        above=0, affects=("dealing",), used_when=lambda run: run.partition.startswith("dirichlet"))
    size_spread: float | None = _data(
        None, "Gives the nodes log-normal numbers of samples, whose logarithm has this standard "
        "deviation.", low=0, high=10, off=(0,), affects=("dealing",),
        used_when=lambda run: run.partition != "dirichlet_unequal")
    weighting: str | None = _data(
        None, "Where nodes differ in size, the objective is the mean over all samples (the "
        "default), or the mean of the nodes' means.", choices=("samples", "nodes"), worked_out=True,
        affects=("dealing",), needs="unequal nodes")

    model: Any = _model(
        "mlp", "The model. logistic is softmax regression, and least_squares is linear regression.",
        choices=("mlp", "logistic", "least_squares", "cnn", "resnet20", *LANGUAGE_MODELS),
        takes_object=True, affects=("model",))
    pretrained: str | None = _model(
        None, "Start from a GPT-2 or Llama model: its name on Hugging Face, or its folder. It sets "
        "--model=pretrained.", kind=str, takes_path=True, affects=("reading",))
    lora: int | None = _model(
        None, "Freeze the pretrained model, and train and send only adapters of this rank. 0 "
        "trains the whole model.", kind=int, low=0, high=4096, off=(0,), affects=("model",))
    lora_alpha: float | None = _model(
        None, "An adapter's output is multiplied by this over its rank. The default is the rank.",
        above=0, affects=("model",), used_when=lambda run: run.lora)
    lora_layers: str | None = _model(
        None, "The linear layers of each block that get adapters, as a comma list, or all. The "
        "default is c_attn for GPT-2, and q_proj,v_proj for Llama.", form="columns",
        affects=("model",), used_when=lambda run: run.lora)
    hidden: str = _model(
        "32", "The widths of an mlp, or the channels of a cnn, as 30x20x20x25.",
        form="joined integers", affects=("model",),
        used_when=lambda run: run.model in ("mlp", "cnn"))
    activation: str = _model(
        "relu", "The activation of the hidden layers.", choices=("relu", "sigmoid", "tanh"),
        affects=("model",), used_when=lambda run: run.model in ("mlp", "cnn", "resnet20"))
    norm: str = _model(
        "batch", "resnet20's normalization.", choices=("batch", "group"), affects=("model",),
        used_when=lambda run: run.model == "resnet20")
    layers: int = _model(
        2, "The transformer's number of blocks.", low=1, high=1000, affects=("model",),
        used_when=lambda run: run.model == "transformer")
    width: int = _model(
        128, "The transformer's width.", low=1, affects=("model",),
        used_when=lambda run: run.model == "transformer")
    heads: int = _model(
        4, "The transformer's number of attention heads. It must divide --width.", low=1,
        affects=("model",), used_when=lambda run: run.model == "transformer")
    dropout: float | None = _model(
        None, "The share that a language model drops in training: of its embeddings, attention "
        "weights and sublayers' outputs. Llama drops only attention weights.", low=0, high=0.9,
        off=(0,), affects=("model",), used_when=lambda run: run.model in LANGUAGE_MODELS)
    tie_embeddings: bool | None = _model(
        None, "The transformer scores tokens with their embeddings, and has no output layer.",
        kind=bool, off=(False,), affects=("model",),
        used_when=lambda run: run.model == "transformer")
    biases: bool | None = _model(
        None, "Whether the transformer's dense layers and norms have biases, as by default.",
        kind=bool, off=(True,), affects=("model",),
        used_when=lambda run: run.model == "transformer")
    scale_residuals: bool | None = _model(
        None, "Start each sublayer's last matrix smaller by √(2·layers), as GPT-2 does.",
        kind=bool, off=(False,), affects=("model",),
        used_when=lambda run: run.model == "transformer")
    precision: str | None = _model(
        None, "The precision of a gradient's products and convolutions. The default is true "
        "float32. The others are faster on an accelerator, and keep 10 or 7 bits of each "
        "operand's mantissa. Models and messages stay float32.",
        choices=("float32", "tensorfloat32", "bfloat16"), off=("float32",))
    loss: str = _model(
        "softmax", "The loss of a neural network or of your own module. sigmoid sums binary "
        "cross-entropies over the classes.", choices=("softmax", "sigmoid", "squared"),
        affects=("model",),
        used_when=lambda run: run.model in ("mlp", "cnn", "resnet20") or run.has_own_module)
    init: str = _model(
        "lecun", "How the model is initialised. All nodes start from the same one.",
        choices=("lecun", "uniform", "zeros"), affects=("model",),
        used_when=lambda run: run.model not in (None, "resnet20", *LANGUAGE_MODELS))
    init_range: str = _model(
        "0.5", "For --init=uniform, the largest size of a weight: one number, or one for each "
        "layer as in 0.5x1x2.", form="joined", affects=("model",),
        used_when=lambda run: run.uses("init") and run.init == "uniform")
    trainable: str | None = _model(
        None, "The layers or tensors that train, such as Dense_1 or bias. * stands for any text, "
        "and a comma list trains them all. The others are frozen, and never sent.", form="columns")
    l2: float = _model(
        0.0, "Adds l2/2 times the squared norm of the weights to the loss. Biases and norms' "
        "scales are left out.", low=0, affects=("only the step",))
    batch_decay: float = _model(
        0.0, "The weight decay c of the paper's scripts: gradients add c·weights / batch size, "
        "while the recorded loss adds c·|weights|² / (2nm).", low=0, affects=("only the step",))

    topology: Any = _graph(
        "erdos_renyi", "The links that all methods use: a kind of graph, or the path of an edge "
        "list or of a GML, GraphML or Matrix Market file.", takes_path=True, takes_object=True,
        choices=("erdos_renyi", "ring", "torus", "complete", "star", "path", "random_regular",
            "small_world", "hypercube", "binary_tree", "random_matching", "directed_ring",
            "exponential", "one_peer_exponential"),
        affects=("graph", "links", "network files"),
        used_when=lambda run: run.has_weight_rule)
    directed: bool | None = _graph(
        None, "Each row of an edge list is one direction, from source to target.", off=(False,),
        compared_beside=("topology", "link_costs"), affects=("graph reading",),
        needs="a graph read as directed")
    edge_probability: float = _graph(
        0.4, "The probability of each link in erdos_renyi.", **_SHARE, affects=("graph", "links"),
        used_when=lambda run: run.uses("topology") and run.topology == "erdos_renyi")
    degree: int = _graph(
        4, "Each node's number of neighbours in random_regular and small_world.", low=1,
        affects=("graph", "links"),
        used_when=lambda run: run.uses("topology") and run.topology in ("random_regular",
            "small_world"))
    rewire: float = _graph(
        0.1, "small_world's rewiring probability.", **_SHARE, affects=("graph", "links"),
        used_when=lambda run: run.uses("topology") and run.topology == "small_world")
    redraw: bool = _graph(
        False, "Draw a new graph of the same kind each round.", affects=("links",),
        used_when=lambda run: run.has_graph and run.topology != "random_matching")
    weights: Any = _graph(
        "laplacian", "The mixing matrix W. laplacian is I - L/kappa, for the graph's Laplacian L. "
        "The path of a matrix gives both W and the graph.", choices=("laplacian", "metropolis"),
        takes_path=True, takes_object=True, affects=("links", "network files"),
        used_when=lambda run: (run.has_graph and not run.has_own_weights)
            or not run.has_weight_rule)
    kappa_offset: float = _graph(
        1.0, "In the laplacian weights, kappa is the largest degree plus this.", above=0,
        affects=("links",),
        used_when=lambda run: run.uses("weights") and run.weights == "laplacian")
    link_failure: float = _graph(
        0.0, "The probability that a link is down for a round.", **_SHARE, affects=("links",),
        used_when=lambda run: run.communicates)
    node_dropout: float = _graph(
        0.0, "The probability that a node misses a round.", **_SHARE, affects=("links",))
    outage: float | None = _graph(
        None, "For how many rounds, on average, a failed link or node stays down. --link_failure "
        "and --node_dropout are then the shares that are down.", low=1, high=10_000,
        compared_beside=("latency",), affects=("links",),
        used_when=lambda run: run.node_dropout or (run.link_failure and run.communicates))
    availability: Any = _graph(
        None, "A table of which nodes are up in each round, as 1 or 0.", kind=str, takes_path=True,
        takes_object=True, affects=("links", "network files"))

    speeds: Any = _time(
        "uniform", "The distribution of a node's speed V, in sample gradients a second, or the "
        "path of a table of measured speeds. Each round draws new speeds.",
        choices=("uniform", "shifted_exponential", "lognormal", "pareto"), takes_path=True,
        takes_object=True, affects=("speeds", "network files"))
    mean_speed: float = _time(
        50.0, "The mean speed E[V] of a node, before --slow_factor applies.", above=0,
        affects=("speeds",), used_when=lambda run: run.is_built_in("speeds"))
    spread: float = _time(
        0.8, "How much speeds vary, and so how severe stragglers are. 0 makes all nodes equal. "
        "Uniform speeds lie within mean_speed·(1 ± spread).", low=0, high=10, affects=("speeds",),
        used_when=lambda run: run.is_built_in("speeds"))
    slow_fraction: float = _time(
        0.0, "The share of nodes that are always slow.", **_SHARE, affects=("speeds",))
    slow_factor: float = _time(
        5.0, "How many times slower the nodes of --slow_fraction are.", low=1, affects=("speeds",),
        used_when=lambda run: run.slow_fraction > 0)
    step_time: float | None = _time(
        None, "The seconds that each gradient step costs beside its samples. The default is 0.",
        low=0, off=(0,), affects=("costs", "only the time"))
    encode_speed: float | None = _time(
        None, "The numbers that a node compresses, or decodes, in a second. The default is no "
        "limit.", above=0, affects=("costs", "only the time"))
    barrier: str = _time(
        "global", "Whom a node waits for in a synchronous round: all nodes, or only its "
        "neighbours.", choices=("global", "neighbours"),
        used_when=lambda run: run.synchronous and run.has_graph)
    comm_time: float = _time(
        3.0, "The seconds that a link takes to send one uncompressed model, T_c. That is 16 bits "
        "for each parameter.", low=0, symbol="T_c", affects=("costs", "only the time"),
        used_when=lambda run: run.bandwidth is None and not run.has_only_interfaces)
    bandwidth: float | None = _time(
        None, "A link's bits a second, in place of --comm_time.", above=0,
        affects=("costs", "only the time"))
    node_bandwidth: float | None = _time(
        None, "The bits a second that a node's interface sends, and as many that it receives. "
        "Without --bandwidth or --comm_time, the network is then a switch: any pair may talk, and "
        "only the interfaces limit. The default is no limit.", above=0,
        affects=("costs", "only the time"))
    exact_bits: int | None = _time(
        None, "What an uncompressed number is charged: 16, the default, or 32. --comm_time stays "
        "the time of 16 bits for each parameter.", kind=int, choices=("16", "32"), off=(16,),
        affects=("costs", "only the time"))
    latency: float = _time(
        0.0, "Seconds added to each message.", low=0, affects=("costs", "only the time"))
    degree_cost: float = _time(
        0.0, "Sending takes 1 + degree_cost·(degree - 1) times as long. At 1, a node serves its "
        "neighbours one by one.", low=0, affects=("costs",))
    uplink: float | None = _time(
        None, "The bits a second that a node can send on all its links together.", above=0,
        compared_beside=("latency",), affects=("costs",))
    link_costs: Any = _time(
        None, "A table or graph file with the bandwidth and latency between pairs of nodes, in "
        "place of those in --topology. none ignores those, and makes all links alike.", kind=str,
        choices=("none",), takes_path=True, takes_object=True, compared_beside=("latency",),
        affects=("network files",))
    bandwidth_attribute: str | None = _time(
        None, "The column or attribute with each link's bits a second, if it isn't bandwidth. "
        "NAME*FACTOR converts the unit, as in mbps*1e6.", compared_beside=("latency",),
        affects=("graph reading",), needs="link figures")
    latency_attribute: str | None = _time(
        None, "The column or attribute with each link's latency in seconds, if it isn't latency. "
        "It takes a factor too, as in distance*5e-6.", compared_beside=("latency",),
        affects=("graph reading",), needs="link figures")
    server: str | None = _time(
        None, "The node that hosts the server. The default is the one that makes rounds "
        "shortest.", form="node", role="method", used_when=lambda run: run.has_server)

    byzantine: int | None = _attack(
        None, "How many nodes attack. They are the last ones, and the metrics leave them out.",
        kind=int, low=0, off=(0,), symbol="F")
    attack: Any = _attack(
        "sign_flip", "What an attacker sends, or your own function as MODULE:NAME.",
        choices=("sign_flip", "label_flip", "alie", "inner_product", "dissensus"),
        takes_object=True,
        used_when=lambda run: run.byzantine and (run.communicates or run.attack == "label_flip"))
    attack_strength: float | None = _attack(
        None, "The factor ε of inner_product and dissensus, which is 2 by default, or alie's "
        "number of deviations.", low=0, affects=("only the step",),
        used_when=lambda run: run.uses("attack")
            and run.attack in ("alie", "inner_product", "dissensus"))

    live: bool | None = _live(
        None, "Marks a run on real processes. qtdsgd live sets it.", off=(False,))
    throttle: bool | None = _live(
        None, "Slow each live node down to its simulated speed, to make real stragglers.",
        off=(False,), used_when=lambda run: run.live)
    replay: str | None = _live(
        None, "The result folder of a live run with the same flags. The simulation takes its "
        "batch sizes and its order of events, and so gives its models.", form="folder")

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

    @property
    def sends_in_background(self) -> bool:
        return self.async_timing in ("background", "queued")

    def only(self, aspect: Aspect) -> "Config":
        """Gives just the settings that affect this, as a builder's input and as its cache key."""
        return cast(Config, _Subset({name: getattr(self, name) for name in affecting(aspect)}))

    def without(self, has: Mapping[str, object]) -> "Config":
        """Ignores each setting that `needs` something which the run turns out not to have."""
        unused = {name for name, each in RUN_SETTINGS.items() if not has.get(each.needs, True)}
        defaults = {name: DEFAULTS[name] for name in unused}
        return dataclasses.replace(self, **defaults, ignored=self.ignored | unused)

    def seed_of(self, part: str) -> int:
        own: int | None = getattr(self, f"{part}_seed")
        return self.seed if own is None else own

    @property
    def loss_kind(self) -> str:
        return "squared" if name_of(self.model) == "least_squares" else self.loss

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
        has_rule = not self.ignored.issuperset(STEP_RULES)
        has_share = any(each < 1 for each in [*self.milestones, self.warmup or 1])
        return has_rule or has_share or self.schedule in ("linear", "cosine")

    def used(self) -> dict[str, Any]:
        """The settings that bear on this run."""
        values = {name: getattr(self, name) for name in RUN_SETTINGS if name not in self.ignored}
        values |= self.of_parts
        return {name: value for name, value in values.items() if value is not None}


class _Subset(dict[str, Any]):
    """Some of a config's settings. Reading another one fails, since the cache key would lack it."""

    seed_of, loss_kind = Config.seed_of, Config.loss_kind

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"To read {name} here, add this part to the setting's `affects`.")
        return self[name]


def name_of(value: Any) -> str | None:
    """Gives a part's name, or None for a user's object, which may not compare with text."""
    return value if isinstance(value, str) else None


def is_built_in(name: str, value: Any) -> bool:
    return name_of(value) in SETTINGS[name].choices


def is_off(name: str, value: Any) -> bool:
    return name in SETTINGS and SETTINGS[name].is_off(value)


def settings_where(holds: Callable[[Setting], object]) -> tuple[str, ...]:
    return tuple(name for name, setting in SETTINGS.items() if holds(setting))


@functools.cache
def affecting(aspect: Aspect) -> tuple[str, ...]:
    return settings_where(lambda setting: aspect in setting.affects)


def timing_alone(settings: Mapping[str, Any]) -> list[str]:
    """Lists the settings of "only the time", less any that shapes the training of this run."""
    is_compressed = name_of(settings.get("compressor") or "none") != "none"
    shaping = {
        # A deadline then leaves less time for samples, or for steps.
        "step_time": settings.get("deadline") or settings.get("batching") == "round_deadline",
        # Gathered messages are rounded once, and shares twice.
        "collective": settings.get("collective") == "all_gather" and is_compressed,
    }
    return [name for name in affecting("only the time") if not shaping.get(name)]


def _in_order() -> dict[str, Setting]:
    """Lists all settings, with the built-in parts' beside those of the run that they belong to."""
    followers = {"compressor": compressors.SETTINGS, "alpha_power": algorithms.SETTINGS}
    found = {}
    for name, setting in RUN_SETTINGS.items():
        found[name] = setting
        for follower, own in followers.get(name, {}).items():
            found[follower] = dataclasses.replace(own, section=setting.section)
    return found


RUN_SETTINGS = settings_of(Config)
PART_SETTINGS: dict[str, Setting] = algorithms.SETTINGS | compressors.SETTINGS
SETTINGS = _in_order()
DEFAULTS: dict[str, Any] = {name: setting.default for name, setting in SETTINGS.items()}

LENGTHS = affecting("length")
BUDGETS = tuple(name for name in LENGTHS if name != "steps")
STEP_RULES = settings_where(lambda setting: setting.rule_for)
# Leaving one of these unset is a value like any other, and tells runs apart.
UNSET_MATTERS = settings_where(
    lambda each: each.default is None and not (each.worked_out or "recording" in each.affects)
)
