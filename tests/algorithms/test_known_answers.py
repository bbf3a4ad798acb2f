"""Whole runs against closed forms, another solver, and the authors' own figures."""

import numpy as np
import pytest
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LogisticRegression

import qtdsgd
from tests.helpers import blobs, grid_of, tiny
from tests.network.test_graphs import matrix_of


def test_a_round_takes_the_known_time():
    """The grid's nominal charge leaves the scales out."""
    methods = ["quantimed", "q_dsgd", "dsgd"]
    paper = {"nodes": 50, "samples_per_node": 20, "batch_size": 20, "bits": 3, "charge": "nominal"}
    length = {"steps": 2000, "eval_every": 2000}
    results = tiny(dataset=blobs(1000, 2), model="logistic", algorithm=methods, **paper, **length)
    seconds = results.table().set_index("algorithm")["sim_time"] / 2000
    assert seconds["quantimed"] == pytest.approx(0.9625)
    assert [seconds["q_dsgd"], seconds["dsgd"]] == pytest.approx([2.3170, 4.7545], abs=0.015)


def test_without_its_three_changes_quantimed_is_dsgd():
    plain = {"epsilon": 1, "compressor": "none", "batching": "fixed"}
    runs = tiny(algorithm=["quantimed", "dsgd"], **plain).dataset
    for metric in ("train_loss", "consensus_error", "sim_time", "bits_sent"):
        np.testing.assert_allclose(*runs[metric], rtol=1e-5, atol=1e-12)


CURVATURES, CENTRES = np.array([0.5, 1, 1.5, 2, 1, 0.7]), np.array([-3.0, 1, 0, 4, 2, -1])
QUADRATICS = {
    "dataset": qtdsgd.Data.by_node(np.stack([CURVATURES, CENTRES], 1)[:, None], np.eye(6, 1)),
    "model": qtdsgd.Objective(
        lambda w, x, y: (x[:, 0] * (w - x[:, 1]) ** 2).mean() / 2, np.zeros(1)
    ),
    "samples_per_node": 1,
    "batch_size": 1,
    "batching": "fixed",
    "steps": 1500,
    "eval_every": 1500,
    "alpha": 0.1,
}


def node_values(results, **which):
    return np.concatenate([results.model(node, **which).params for node in range(6)])


def test_on_quadratics_dsgd_and_quantimed_stop_at_the_penalised_point():
    results = tiny(
        **QUADRATICS,
        algorithm=["dsgd", "quantimed"],
        compressor="none",
        epsilon=[0.3, 1],
        keep_nodes=True,
    )
    w = matrix_of(grid_of().runs[0].conditions.links.network)
    point = np.linalg.solve(np.eye(6) - w + 0.1 * np.diag(CURVATURES), 0.1 * CURVATURES * CENTRES)
    for which in ({"algorithm": "dsgd"}, {"epsilon": 0.3}, {"epsilon": 1}):
        np.testing.assert_allclose(node_values(results, **which), point, atol=1e-5)


@pytest.mark.parametrize("algorithm", ["gradient_tracking", "exact_diffusion", "motef"])
def test_on_quadratics_the_corrected_methods_reach_the_optimum_while_nodes_drop_out(algorithm):
    task = QUADRATICS | {"alpha": 0.03, "node_dropout": 0.1}
    results = tiny(**task, algorithm=algorithm, keep_nodes=True)
    np.testing.assert_allclose(node_values(results), np.average(CENTRES, weights=CURVATURES), 2e-5)


@pytest.mark.slow
def test_on_sorted_labels_they_reach_another_solvers_optimum_and_dsgd_stops_short(optimized):
    data, l2 = blobs(), 0.1
    solver = LogisticRegression(C=1 / (l2 * 120), tol=1e-10, max_iter=1000)
    solver.fit(data.x.astype(float), data.y)
    methods = ["dsgd", "gradient_tracking", "exact_diffusion", "motef"]
    task = {"model": "logistic", "l2": l2, "partition": "sorted", "topology": "ring"}
    full_batches = {"samples_per_node": 20, "batch_size": 20, "steps": 4000, "eval_every": 4000}
    results = tiny(algorithm=methods, alpha=0.06, **task, **full_batches)
    kernels = {name: results.model(algorithm=name).params["Dense_0"]["kernel"] for name in methods}
    errors = {name: np.abs(kernel.T - solver.coef_).max() for name, kernel in kernels.items()}
    assert errors.pop("dsgd") > 5e-3
    # Its correction adds up float32's rounding, by about 1e-7 a round.
    assert errors.pop("exact_diffusion") < 1e-3
    assert max(errors.values()) < 1e-4, errors


@pytest.mark.parametrize(
    ("algorithm", "local_steps", "loss", "consensus_error"),
    [
        ("dsgd", 1, 0.2453118, 1.553473e-3),
        ("extra", 1, 0.2451359, 1.743798e-6),
        ("k_gt", 5, 0.2439050, 1.470795e-4),
        ("led", 5, 0.2438933, 3.106616e-6),
        ("fedavg", 5, 0.2439351, 0),
        ("scaffold", 5, 0.2438933, 0),
    ],
)
@pytest.mark.filterwarnings("ignore:No run here uses --topology")
@pytest.mark.slow
def test_fifty_rounds_on_diabetes_give_the_known_figures(
    algorithm, local_steps, loss, consensus_error
):
    """They are from other people's code. LED's are from its equations, with ½(I + W)."""
    table = np.column_stack(load_diabetes(return_X_y=True, scaled=False))[:440]
    by_node = ((table - table.mean(axis=0)) / table.std(axis=0)).reshape(10, 44, -1)
    task = {"dataset": qtdsgd.Data.by_node(by_node[..., :-1], by_node[..., -1]), "seed": 0}
    task |= {"model": "least_squares", "init": "zeros", "topology": "ring", "batch_size": 44}
    results = qtdsgd.run(**task, algorithm=algorithm, local_steps=local_steps, alpha=0.05, steps=50)
    last = results.metrics().iloc[-1]
    assert last["train_loss"] == pytest.approx(loss, abs=1e-6)
    assert last["consensus_error"] == pytest.approx(consensus_error, rel=5e-4, abs=1e-12)


@pytest.mark.slow
def test_each_rank_of_a_sweep_is_charged_as_counted_by_hand():
    runs = tiny(algorithm="choco", compressor="low_rank", rank=[1, 2], topology="ring").dataset
    # Kernels of 5 × 4 and 4 × 3, and 7 biases. At rank 2, the second kernel is smaller whole.
    numbers = np.array([9 + 7 + 7, 18 + 12 + 7])
    assert runs["bits_sent"][:, -1].values.tolist() == (6 * 12 * 16 * numbers).tolist()


def test_without_gradients_the_mean_model_is_a_random_walk():
    start = np.random.default_rng(0).uniform(-1, 1, 20_000)
    still = qtdsgd.Objective(lambda w, x, y: 0 * w.sum(), start)
    grid = {"compressor": "fixed", "bits": 16, "eta": 0.01}
    results = tiny(model=still, epsilon=0.2, steps=20, eval_every=20, **grid)
    others = 1 - np.diag(matrix_of(grid_of().runs[0].conditions.links.network))
    expected = 20 * 0.2**2 * (0.01**2 / 6) * (others**2).sum() / 6**2
    assert np.mean((results.model().params - start) ** 2) == pytest.approx(expected, rel=0.04)


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_the_authors_protocol_gives_the_authors_losses(real_data):
    results = qtdsgd.run(
        preset="authors_mnist",
        raw_dir=real_data / "mnist",
        normalize="unit",
        algorithm=["quantimed", "dsgd"],
        steps=100,
        seed=range(4),
    )
    losses = results.table().set_index("algorithm")["train_loss"]
    assert losses["quantimed"] == pytest.approx(np.mean([2.65, 2.66, 2.69]), rel=0.03)
    assert losses["dsgd"] == pytest.approx(2.41, rel=0.03)


@pytest.mark.slow
def test_four_scaled_bits_match_eight_and_a_clipping_grid_does_not(real_data, optimized):
    results = qtdsgd.run(
        configs=[{"bits": [4, 8]}, {"bits": 4, "compressor": "fixed", "eta": 0.02}],
        preset="mnist",
        raw_dir=real_data / "mnist",
        algorithm="quantimed",
        steps=300,
    )
    last = results.metrics().query("step == 300").set_index(["compressor", "bits"])
    losses = last["train_loss"]
    assert losses["scaled", 4] == pytest.approx(losses["scaled", 8], rel=0.02)
    assert losses["scaled", 4] == pytest.approx(0.340, rel=0.06)
    assert losses["fixed", 4] == pytest.approx(0.504, rel=0.1)
    assert last["clipped_share"]["fixed", 4] > 0 == last["clipped_share"]["scaled", 4]
