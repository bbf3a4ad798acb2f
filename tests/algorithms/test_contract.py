"""What every algorithm must do, driven by one table."""

import re
from typing import NamedTuple

import jax
import networkx as nx
import numpy as np
import pytest

import qtdsgd
from qtdsgd.algorithms import REGISTRY
from qtdsgd.clock.event_order import EventSchedule
from tests.algorithms import recent_methods as recent
from tests.algorithms import reference
from tests.helpers import chunk_of, grid_of


class Contract(NamedTuple):
    reference: object
    keeps_the_mean: bool
    gossips: bool = True
    synchronous: bool = True


TABLE = {
    "quantimed": Contract(reference.quantimed, keeps_the_mean=False),
    "dsgd": Contract(reference.dsgd, keeps_the_mean=True),
    "q_dsgd": Contract(reference.quantimed, keeps_the_mean=False),
    "async_dsgd": Contract(reference.asynchronous, keeps_the_mean=False, synchronous=False),
    "choco": Contract(reference.choco, keeps_the_mean=True),
    "gradient_tracking": Contract(reference.gradient_tracking, keeps_the_mean=True),
    "exact_diffusion": Contract(reference.exact_diffusion, keeps_the_mean=True),
    "motef": Contract(reference.motef, keeps_the_mean=True),
    "ad_psgd": Contract(reference.ad_psgd, keeps_the_mean=True, synchronous=False),
    "all_reduce": Contract(reference.all_reduce, keeps_the_mean=True, gossips=False),
    "local_only": Contract(reference.local_only, keeps_the_mean=True, gossips=False),
    "extra": Contract(reference.extra, keeps_the_mean=True),
    "qg_momentum": Contract(reference.qg_momentum, keeps_the_mean=True),
    "deep_squeeze": Contract(reference.deep_squeeze, keeps_the_mean=True),
    "k_gt": Contract(reference.k_gt, keeps_the_mean=True),
    "led": Contract(reference.led, keeps_the_mean=True),
    "diloco": Contract(reference.diloco, keeps_the_mean=False, gossips=False),
    "push_sum": Contract(reference.push_sum, keeps_the_mean=False),
    "relay_sgd": Contract(reference.relay_sgd, keeps_the_mean=False),
    "fedavg": Contract(reference.federated, keeps_the_mean=False, gossips=False),
    "scaffold": Contract(reference.scaffold, keeps_the_mean=False, gossips=False),
    "streaming_diloco": Contract(recent.streaming_diloco, keeps_the_mean=False, gossips=False),
    "sparseloco": Contract(recent.sparseloco, keeps_the_mean=False, gossips=False),
    "noloco": Contract(recent.noloco, keeps_the_mean=False),
    "powersgd": Contract(recent.powersgd, keeps_the_mean=False, gossips=False),
    "fedadam": Contract(recent.fedadam, keeps_the_mean=False, gossips=False),
    "fedbuff": Contract(recent.fedbuff, False, gossips=False, synchronous=False),
    "ringmaster": Contract(recent.ringmaster, False, gossips=False, synchronous=False),
    "clipped_gossip": Contract(recent.clipped_gossip, keeps_the_mean=True),
}
WITH_LOCAL_STEPS = (
    "qg_momentum",
    "deep_squeeze",
    "k_gt",
    "led",
    "push_sum",
    "relay_sgd",
    "scaffold",
    *("streaming_diloco", "sparseloco", "noloco", "powersgd", "fedbuff", "clipped_gossip"),
)
FAILING = {"link_failure": 0.3, "node_dropout": 0.15}
# A model of 39 numbers takes the default T_c on each interface, so that times have closed forms.
SWITCH = {"node_bandwidth": 16 * 39 / 3}
STREAMING = {"fragments": 3, "local_steps": 7, "delay_steps": 1, "local_share": 0.5, "alpha": 0.05}
BACKGROUND = {"async_timing": "background", "comm_time": 0.3, "steps": 30}


def failing(algorithm):
    """An all-reduce routes round failed links, and the reference doesn't."""
    if algorithm in ("streaming_diloco", "fedbuff", "ringmaster"):
        return {}
    reduces = algorithm in ("all_reduce", "diloco", "sparseloco", "powersgd")
    return {"node_dropout": 0.4} if reduces else FAILING


def models(chunk):
    return reference.flatten(chunk.node_models(0))


def assert_agrees(algorithm, options=None, **settings):
    if not TABLE[algorithm].gossips:
        settings = SWITCH | settings
    chunk = chunk_of(options, algorithm=algorithm, **settings)
    run = chunk.runs[0]
    world = reference.World(run, models(chunk))
    steps = TABLE[algorithm].reference(world)
    for step in range(1, run.config.steps + 1):
        chunk.advance(step)
        next(steps)
        np.testing.assert_allclose(models(chunk), world.x, atol=3e-5, err_msg=f"step {step}")
        ledger = chunk.ledgers[0]
        assert ledger.totals["exact_bits"] == world.bits
        seconds = (
            ledger.totals["exact_wait"]
            + run.conditions.costs.model_seconds * ledger.totals["exact_load"]
        )
        assert seconds == pytest.approx(world.time, rel=1e-12)
    return chunk, world


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", TABLE)
def test_it_passes_the_public_contract_test(algorithm):
    grid_of(algorithm=algorithm).runs[0].rule.check_rows_are_apart()
    found = qtdsgd.check_algorithm(algorithm)
    assert found["passed"].value_counts()[True] >= 6


def test_the_table_covers_the_registry():
    assert list(TABLE) == list(REGISTRY), "Give each method a row, with its loop in reference.py."


ONE_OF_EACH_KIND = ("quantimed", "ad_psgd", "diloco", "relay_sgd", "scaffold")


@pytest.mark.parametrize(
    "algorithm",
    [pytest.param(name, marks=[pytest.mark.quick] * (name in ONE_OF_EACH_KIND)) for name in TABLE],
)
def test_models_bits_and_time_agree_with_a_loop_over_nodes(algorithm):
    assert_agrees(algorithm)


SPLIT = ("async_dsgd", "choco", "motef", "all_reduce", "push_sum", "streaming_diloco")
SPLIT += ("sparseloco", "powersgd", "fedbuff", "clipped_gossip")


@pytest.mark.parametrize("algorithm", [*ONE_OF_EACH_KIND, *SPLIT])
@pytest.mark.slow
def test_they_agree_with_deadlines_and_failures_on_four_devices(algorithm):
    """Six nodes don't divide over four devices. The contract test splits the others over two."""
    local = {"local_steps": 2} if algorithm in WITH_LOCAL_STEPS else {}
    assert_agrees(
        algorithm, {"node_devices": 4}, batching="deadline", **failing(algorithm), **local
    )


@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [
        ("async_dsgd", BACKGROUND),
        ("async_dsgd", BACKGROUND | {"spread": 0, "comm_time": 0.16, "batch_size": 4}),
        ("async_dsgd", {"nodes": 12, "samples_per_node": 8, "topology": "complete"}),
        ("ad_psgd", {"optimizer": "momentum", "schedule": "linear", "comm_time": 0}),
        ("quantimed", {"local_steps": 3, "replacement": True, "l2": 0.1}),
        ("quantimed", {"batch_size": 1, "l2": 0.1, "redraw": True, "weights": "metropolis"}),
        ("dsgd", {"optimizer": "adam", "alpha": 0.01, "schedule": "cosine"}),
        ("choco", {"local_steps": 2, "optimizer": "momentum"}),
        ("all_reduce", {"local_steps": 2, "batch_size": 12}),
        ("dsgd", {"topology": "one_peer_exponential"}),
        (
            "push_sum",
            {
                "topology": nx.DiGraph([(0, 3), (0, 4), *nx.cycle_graph(6, nx.DiGraph).edges]),
                "link_failure": 0.3,
            },
        ),
        ("fedavg", {"participation": 0.3, "node_dropout": 0.8, "local_steps": 2}),
        ("scaffold", {"participation": 0.5, "compressor": "scaled", "bits": 4}),
        ("fedavg", {"participation": 0.7, "compressor": "scaled", "compress_download": True}),
        ("diloco", {"compressor": "scaled", "node_dropout": 0.3}),
        ("diloco", {"overlap": True, "local_steps": 2, "mean_speed": 2}),
        ("all_reduce", {"overlap": True, "local_steps": 2}),
        ("ad_psgd", {"async_timing": "background", "comm_time": 0.1, "node_dropout": 0.2}),
        ("exact_diffusion", {"full_mixing": True, "kappa_offset": 3}),
        ("motef", {"tracking_momentum": 1}),
        ("motef", {"local_steps": 2}),
        ("streaming_diloco", STREAMING | {"mean_speed": 4}),
        ("sparseloco", {"kept_of_a_tile": 1500}),
        ("fedbuff", {"buffer_size": 3, "mean_speed": 0.5, "local_steps": 3}),
        ("ringmaster", {"max_staleness": 4, "mean_speed": 0.3, "steps": 10}),
        ("clipped_gossip", {"clip_radius": 0.02}),
        ("diloco", {"local_steps": 3, "batching": "deadline", "compressor": "scaled", "bits": 4}),
        ("gradient_tracking", {"local_steps": 3, "optimizer": "nesterov", "node_dropout": 0.3}),
        ("async_dsgd", {"optimizer": "adam", "alpha": 0.01, "node_dropout": 0.3}),
    ],
)
@pytest.mark.slow
def test_they_agree_with_other_parts(algorithm, settings):
    assert_agrees(algorithm, **settings)


@pytest.mark.parametrize("devices", [1, 4])
@pytest.mark.slow
def test_waves_of_events_agree_where_a_node_finishes_twice_in_one(devices):
    task = {"nodes": 23, "samples_per_node": 5, "comm_time": 0, "slow_fraction": 0.7} | FAILING
    chunk, _ = assert_agrees("async_dsgd", {"node_devices": devices}, **task)
    assert chunk.loop.plan.wave == 8
    conditions = chunk.runs[0].conditions
    schedule = EventSchedule(conditions, conditions.cycle)
    assert any(len(set(nodes[:8])) < 8 for nodes in schedule.next_rounds(chunk.step).nodes)


def test_events_on_a_sparse_graph_agree_without_waves():
    chunk, _ = assert_agrees("async_dsgd", nodes=12, samples_per_node=8, topology="star")
    assert (chunk.loop.plan.wave, chunk.loop.plan.block) == (0, 2)


def test_background_sending_agrees_on_four_devices():
    assert_agrees("async_dsgd", {"node_devices": 4}, **BACKGROUND)


@pytest.mark.parametrize("algorithm", ["quantimed", "async_dsgd", "ad_psgd"])
@pytest.mark.usefixtures("planned_for_a_tpu")
@pytest.mark.slow
def test_the_plain_plan_agrees_in_a_grid(algorithm):
    chunk, _ = assert_agrees(algorithm, {"vectorize": True}, seed=range(8))
    assert chunk.runs[0].config.seed == 0 and chunk._size == 8


def test_records_agree_with_numpy():
    chunk, world = assert_agrees("dsgd", {"node_devices": 4}, l2=0.05, worst_node=True)
    chunk.record()
    everything = world.features.reshape(-1, world.d), world.labels.ravel()
    mean = np.mean(world.x, axis=0)
    loss, gradient = world.loss_and_gradient(mean, *everything)
    b1, w1, b2, w2 = np.split(mean, world.cuts)
    data = chunk.runs[0].samples.data
    scores = np.maximum(data.x_test @ w1.reshape(4, 5).T + b1, 0) @ w2.reshape(3, 4).T + b2
    expected = {
        "train_loss": loss,
        "grad_norm_sq": gradient @ gradient,
        "consensus_error": np.mean([(x - mean) @ (x - mean) for x in world.x]),
        "worst_node_loss": max(world.loss_and_gradient(x, *everything)[0] for x in world.x),
        "test_accuracy": np.mean(scores.argmax(1) == data.y_test),
    }
    records = chunk.ledgers[0].records
    assert {name: records[name][0] for name in expected} == pytest.approx(expected, rel=1e-4)


def scatter_the_models(chunk):
    """Gives each node a model of its own. Public copies keep the start, which all nodes know."""
    saved = chunk.checkpoint(0)
    rng = np.random.default_rng(0)
    noisy = [rng.normal(size=array.shape).astype(np.float32) for array in saved.arrays[:4]]
    chunk.restore(lambda at: saved._replace(arrays=noisy + saved.arrays[4:]))
    return models(chunk)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [name for name in TABLE if TABLE[name].keeps_the_mean])
def test_the_mean_is_preserved_while_links_fail(algorithm):
    faults = FAILING if TABLE[algorithm].gossips else {}
    if algorithm in (
        "exact_diffusion",
        "extra",
        "led",
    ):  # Their corrections cancel only over all nodes.
        faults = faults | {"node_dropout": 0}
    chunk = chunk_of(algorithm=algorithm, alpha=0, steps=100, **faults)
    before = scatter_the_models(chunk)
    chunk.advance(100)
    np.testing.assert_allclose(models(chunk).mean(0), before.mean(0), atol=1e-5)
    assert (models(chunk).std(0).max() < 0.05) == (algorithm != "local_only")


@pytest.mark.slow
@pytest.mark.parametrize("compressor", ["scaled", "qsgd", "top_k", "random_k", "sign"])
def test_chocos_gossip_reaches_the_exact_mean(compressor):
    chunk = chunk_of(algorithm="choco", compressor=compressor, fraction=0.4, gamma=0.3, alpha=0)
    before = scatter_the_models(chunk)
    while chunk.step < 600:
        chunk.advance(600)
    np.testing.assert_allclose(models(chunk), np.tile(before.mean(0), (6, 1)), atol=1e-5)


@pytest.mark.parametrize("algorithm", ["quantimed", "choco", "all_reduce", "async_dsgd", "ad_psgd"])
@pytest.mark.usefixtures("planned_for_a_tpu")
@pytest.mark.slow
def test_it_lowers_for_accelerators_with_every_product_at_the_highest_precision(algorithm):
    chunk = chunk_of({"vectorize": True, "node_devices": 2}, algorithm=algorithm, seed=range(4))
    exported = jax.export.export(chunk.program.advance, platforms=["tpu", "cuda"])
    arguments = chunk.draw(2)[1]
    module = exported(*arguments).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    if TABLE[algorithm].gossips and TABLE[algorithm].synchronous:
        assert any("x3x3xf32>" in line for line in products)  # A device's block of W.
    assert "callback" not in module
