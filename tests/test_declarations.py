"""What each setting and each method declares is true, and is all that the rest goes by."""

import jax
import networkx as nx
import numpy as np
import pytest

import qtdsgd
from qtdsgd import algorithms, compressors
from qtdsgd.clock.traffic import Spent
from qtdsgd.common.setting import settings_of
from qtdsgd.execution.grid import Grid
from qtdsgd.settings.axes import expand
from qtdsgd.settings.config import DEFAULTS, SETTINGS, Config
from qtdsgd.settings.options import Options
from qtdsgd.settings.parts import built_in
from qtdsgd.step.split import NodeSplit
from qtdsgd.tracing import jaxprs
from tests.helpers import ROOT, blobs
from tests.language import tiny_models
from tests.release.cases import scrambled, table
from tests.release.eeb1458.cases import costly_graph

BASE = {"algorithm": "quantimed", "dataset": table(), "nodes": 6, "hidden": 2, "batch_size": 3}
BASE |= {"alpha": 0.2, "epsilon": 0.5, "steps": 4, "eval_every": 2, "seed": 0}
CSV = {"dataset": "table.csv", "nodes": None, "label": "y", "node_column": "site"}
IMAGES = {"dataset": qtdsgd.Data(scrambled(60, 4, 4, 3), np.arange(60) % 2)}
RESNET = IMAGES | {"model": "resnet20"}
TEXT = {"dataset": ROOT / "README.md", "model": "transformer", "context": 4, "layers": 1}
TEXT |= {"width": 4, "heads": 1, "samples_per_node": 5}
PRETRAINED = {"dataset": "rows.jsonl", "pretrained": "gpt2", "context": 4, "samples_per_node": 5}
COSTLY = {"topology": costly_graph()}
FAILING = {"link_failure": 0.4}


class Shrinking(qtdsgd.DeadlinePolicy):
    def update(self, deadline, last):
        return deadline / 2


def changed(setting, value, **context):
    return setting, (context, value)


# For each setting, a run that uses it and another value. Those not listed take `another_value`.
CHANGES = dict(
    [
        changed("preset", "mnist", samples_per_node=5),
        changed("time_budget", 40, steps=None, time_budget=20),
        changed("bits_budget", 9000, steps=None, bits_budget=6000),
        changed("epochs", 1, steps=None, epochs=0.5),
        changed("optimality_gap", True, model="least_squares"),
        changed("metrics", {"one": lambda model: 1}),
        changed("batching", "fixed"),
        changed("deadline", 0.1),
        changed("deadline_policy", Shrinking()),
        changed("wait_for", 3, algorithm="fedavg"),
        changed("attack", "label_flip", byzantine=1),
        changed("attack_strength", 3, byzantine=1, attack="alie"),
        changed("warm_start", True, algorithm="choco", compressor="low_rank"),
        changed("kept_of_a_tile", 2000, algorithm="sparseloco"),
        changed("error_decay", 0.5, algorithm="sparseloco"),
        changed("fragments", 1, algorithm="streaming_diloco"),
        changed("delay_steps", 1, algorithm="streaming_diloco", local_steps=4),
        changed("local_share", 0.5, algorithm="streaming_diloco"),
        changed("adaptivity", 0.5, algorithm="fedadam"),
        changed("buffer_size", 3, algorithm="fedbuff"),
        changed("staleness_power", 1, algorithm="fedbuff"),
        changed("max_staleness", 2, algorithm="ringmaster"),
        changed("clip_radius", 0.5, algorithm="clipped_gossip"),
        changed("local_momentum", 0.5, algorithm="clipped_gossip"),
        changed("async_timing", "queued", algorithm="async_dsgd"),
        changed("participation", 0.5, algorithm="fedavg"),
        changed("compress_download", True, algorithm="fedavg", compressor="scaled"),
        changed("full_mixing", True, algorithm="exact_diffusion"),
        changed("exact_bits", 32),
        changed("collective", "ring", algorithm="all_reduce", topology="complete"),
        changed("compressor", "qsgd"),
        changed("eta", 0.5, compressor="fixed"),
        changed("fraction", 0.5, compressor="random_k"),
        changed("rank", 1, algorithm="choco", compressor="low_rank"),
        changed("send_statistics", False, **RESNET),
        changed("error_feedback", False, algorithm="fedavg", compressor="top_k"),
        changed("trainable", "bias"),
        changed("alpha_scale", 0.3, alpha=None, alpha_power=0.5),
        changed("alpha_power", 0.3, alpha=None, alpha_power=0.5),
        changed("epsilon_scale", 0.3, epsilon=None, epsilon_power=0.5),
        changed("epsilon_power", 0.3, epsilon=None, epsilon_power=0.5),
        changed("gamma", 0.3, algorithm="choco"),
        changed("tracking_momentum", 0.3, algorithm="motef"),
        changed("global_momentum", 0.3, algorithm="qg_momentum"),
        changed("outer_rate", 0.3, algorithm="diloco"),
        changed("outer_momentum", 0.3, algorithm="diloco"),
        changed("momentum", 0.3, optimizer="momentum"),
        changed("beta2", 0.9, optimizer="adam"),
        changed("weight_decay", 0.3, optimizer="adamw"),
        changed("schedule_floor", 0.3, schedule="linear"),
        changed("schedule_by_step", True, schedule="linear", local_steps=2),
        changed("decay_at", "0.3", schedule="step"),
        changed("decay_factor", 0.3, schedule="step"),
        changed("dataset", blobs()),
        changed("label", "z", **CSV),
        changed("test_dataset", "table.csv", **CSV),
        changed("drop_columns", "z", **CSV),
        changed("categorical_columns", "z", **CSV),
        changed("node_column", "z", **CSV),
        changed("holdout", 0.3, **CSV),
        changed("context", 5, **TEXT),
        changed("classes", "0/1"),
        changed("grey", True, **IMAGES),
        changed("image_size", 4, **IMAGES),
        changed("augment", True, **IMAGES),
        changed("normalize", "standard"),
        changed("samples_per_node", 5),
        changed("concentration", 0.05, partition="dirichlet"),
        changed("weighting", "nodes", size_spread=1),
        changed("hidden", 3),
        changed("norm", "group", **RESNET),
        changed("layers", 2, **TEXT),
        changed("width", 8, **TEXT),
        changed("heads", 2, **TEXT),
        changed("random_offsets", True, **TEXT),
        changed("dropout", 0.5, **TEXT),
        changed("tie_embeddings", True, **TEXT),
        changed("biases", False, **TEXT),
        changed("scale_residuals", True, **TEXT),
        changed("text_column", "title", **PRETRAINED),
        changed("pretrained", "llama", **PRETRAINED),
        changed("lora", 2, **PRETRAINED),
        changed("lora_alpha", 5, **PRETRAINED, lora=2),
        changed("lora_layers", "c_fc", **PRETRAINED, lora=2),
        changed("init_range", 0.1, init="uniform"),
        changed("directed", True, algorithm="push_sum", topology="ring.csv"),
        changed("edge_probability", 0.9),
        changed("degree", 2, topology="random_regular"),
        changed("rewire", 0.9, topology="small_world", degree=2),
        changed("outage", 5, **FAILING),
        changed("availability", scrambled(4, 6) % 3 > 0),
        changed("slow_factor", 2, slow_fraction=0.5),
        changed("link_costs", costly_graph(), algorithm="all_reduce"),
        changed("bandwidth_attribute", "bandwidth*2", algorithm="relay_sgd", **COSTLY),
        changed("latency_attribute", "latency*9", algorithm="ad_psgd", **COSTLY),
        changed("throttle", True, live=True),
        changed("server", 3, algorithm="fedavg", **COSTLY, **FAILING),
    ]
)


def another_value(name):
    setting, usual = SETTINGS[name], BASE.get(name, DEFAULTS[name])
    if setting.choices:
        return setting.choices[2 if usual is None else 1]
    if setting.kind is bool:
        return not usual
    return (usual or 2) + 1 if setting.kind is int else (usual or 0.6) / 2


def in_numbers(value):
    return [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(value)]


def host_draws(run):
    """All that the runs of one `draws_id` take from the first of them."""
    conditions, shards = run.conditions, run.shards(NodeSplit(run.config.nodes))
    links = conditions.links.between(0, run.config.steps)
    graphs = [(each.live.arcs, each.live.arc_weights, each.present) for each in links]
    drawn = run.clock().draw(0, run.config.steps)
    # A deadline's seconds are timing. What it does to a run is in the batches' sizes.
    return in_numbers(
        [
            shards,
            graphs,
            drawn._replace(links=None, deadlines=None) if "links" in drawn._fields else drawn,
        ]
    )


def parts(run, with_ledger=True):
    """All that a run was built from."""
    model, clock = run.model, run.clock()
    key, sample = jax.random.key(0), np.zeros((1, *run.samples.sample_shape), run.samples.dtype)
    forward = jax.make_jaxpr(
        lambda key: model.problem.sample_losses(
            *model.problem.variables(key), sample, run.samples.data.y[:1]
        )
    )
    if run.rule.asynchronous:
        spent = np.zeros(1)
    else:
        amounts = dict.fromkeys(Spent._fields, np.ones(run.config.steps, int))
        by_node = np.full((run.config.steps, run.config.nodes), 100)
        spent = Spent(**amounts | dict.fromkeys(["bits", "nominal_bits", "clipped"], by_node))
        spent = spent._replace(marks=np.zeros((run.config.steps, 0), int))
    clock.account(clock.draw(0, run.config.steps), spent)
    built = (
        run.hyperparameters,
        run.test_set(),
        model.weights,
        clock.ledger.totals if with_ledger else None,
    )
    code = run.rule.digest, jaxprs.digest(forward(key)), model.problem.augment is None
    return run.run_id, host_draws(run), in_numbers(built), code


@pytest.fixture
def files(tmp_path, monkeypatch):
    rows = (f"{at / 7},{at % 2},{at % 3},{at % 4}" for at in range(48))
    (tmp_path / "table.csv").write_text("\n".join(["x,y,z,site", *rows]))
    nx.write_edgelist(nx.cycle_graph(6, nx.DiGraph), tmp_path / "ring.csv", data=False)
    tiny_models.write(tmp_path / "gpt2", "gpt2")
    tiny_models.write(tmp_path / "llama", "llama")
    tiny_models.write_rows(tmp_path / "rows.jsonl")
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def builder():
    """It has built all the runs before, so that any of their parts could be taken by mistake."""
    return Grid([], Options()).builder


@pytest.mark.filterwarnings("ignore::qtdsgd.QtdsgdWarning")
@pytest.mark.parametrize("name", [name for name in SETTINGS if name != "replay"])
@pytest.mark.slow
def test_a_run_that_changes_one_setting_takes_nothing_stale_from_the_run_before(
    name, files, builder
):
    context, value = CHANGES.get(name) or ({}, another_value(name))
    first, second = (next(expand(BASE | context | change)) for change in ({}, {name: value}))
    (alone,) = Grid([second], Options()).runs
    before, after = builder.run(first), builder.run(second)

    assert after.settings != before.settings, "Add a run that uses this setting to CHANGES."
    assert parts(after) == parts(alone)
    if after.draws_id == before.draws_id:
        assert host_draws(after) == host_draws(before)
    if after.training_id == before.training_id:
        # Only a ledger that holds for both is reused as it is.
        is_reused = after.conditions.timing == before.conditions.timing
        same = [parts(run, with_ledger=is_reused)[1:] for run in (after, before)]
        assert same[0] == same[1], "It changes more than re-timing can."


def test_a_shared_part_cannot_read_a_setting_that_its_key_lacks():
    assert Config(degree=3).only("links").degree == 3
    with pytest.raises(AttributeError, match=r"spread.*affects"):
        _ = Config().only("links").spread


@pytest.mark.quick
@pytest.mark.parametrize("role", ["algorithm", "compressor"])
def test_the_settings_that_are_read_without_importing_are_the_classes_fields(role):
    package = {"algorithm": algorithms, "compressor": compressors}[role]
    imported = (settings_of(built_in(role, name)) for name in package.REGISTRY)
    shared = {"rank": compressors.SETTINGS["rank"]}
    assert {name: a for own in imported for name, a in own.items()} == package.SETTINGS | shared


def test_methods_differ_in_label_colour_and_marker_and_have_step_sizes_that_exist():
    everyone = algorithms.ABOUT.values()
    for field in ("label", "colour", "marker"):
        assert len({getattr(each, field) for each in everyone}) == len(everyone), field
    assert {name for each in everyone for name in each.step_sizes} <= SETTINGS.keys()
