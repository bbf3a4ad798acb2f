"""Statistics and choices, on made-up runs whose answers are known."""

import json
import math

import numpy as np
import pytest
from scipy import stats

import qtdsgd
from qtdsgd.compare.comparison import compare as compare_to
from qtdsgd.compare.scenarios import axes_of
from qtdsgd.compare.targets import parse_target
from qtdsgd.reports import latex, tables
from qtdsgd.store.run_files import StoredRun

pytestmark = pytest.mark.quick


def compare(runs, loss=None, target=None):
    return compare_to(runs, parse_target(target or (loss and f"train_loss:{loss}")))


def made_up(algorithm, seed=0, seconds=10.0, floor=0.0, status="ok", **settings):
    """Its loss falls in a straight line from 1 to `floor`."""
    share = np.linspace(0, 1, 11)
    arrays = dict.fromkeys(
        ["sim_time", "true_sim_time", "bits_sent", "true_bits_sent"], seconds * share
    )
    arrays["step"] = 100 * share
    arrays["train_loss"] = 1 - (1 - floor) * share
    return StoredRun(
        "", "", status, {"algorithm": algorithm, "seed": seed, **settings}, {}, {}, {}, arrays
    )


def test_time_to_a_loss_is_the_first_crossing():
    assert qtdsgd.time_to_loss([0, 10, 20, 30], [4, 2, 3, 0], 2.5) == 7.5
    assert math.isnan(qtdsgd.time_to_loss([0, 10], [4, math.nan], 2.5))


def test_the_interval_agrees_with_scipys_paired_bootstrap():
    baseline, times = np.random.default_rng(0).lognormal(size=(2, 200))
    expected = stats.bootstrap(
        (baseline / times,), stats.gmean, method="percentile", random_state=1
    ).confidence_interval
    assert qtdsgd.speedup(baseline, times) == pytest.approx(
        (stats.gmean(baseline / times), *expected), rel=0.03
    )


@pytest.mark.parametrize("seeds", [2, 3, 6])
def test_the_interval_holds_the_truth_about_95_times_in_100(seeds):
    trials = np.random.default_rng(0).lognormal(0, 0.1, (600, 2, seeds))
    gains = [qtdsgd.speedup(*trial) for trial in trials]
    assert np.mean([gain.low < 1 < gain.high for gain in gains]) == pytest.approx(0.95, abs=0.035)


def test_a_picked_setting_reaches_the_target_on_the_scored_seeds():
    runs = [made_up("dsgd", seed, alpha=0.1, floor=0.1) for seed in range(4)]
    runs += [made_up("dsgd", seed, 5, alpha=0.2, floor=0.2 * (seed > 0)) for seed in range(4)]
    row = tables.numbers(compare(runs)).iloc[0]
    assert (row["alpha"], row["reached"], row["target_value"]) == (0.2, 3, pytest.approx(0.2, 1e-3))


def test_one_seed_gets_no_interval():
    (comparison,) = compare([made_up("dsgd", seconds=30), made_up("choco")])
    assert tables.words(comparison)["speed-up"].tolist() == ["baseline", "3.00×"]


def test_misses_are_counted_and_leave_no_speed_up():
    runs = [made_up("dsgd", seed) for seed in range(3)]
    runs += [
        made_up("choco", 0, 1),
        made_up("choco", 1, floor=0.9),
        made_up("choco", 2, status="diverged"),
    ]
    row = tables.words(*compare(runs, 0.5)).iloc[1]
    assert row["time to target"] == "diverged 1/3, not reached 1/3" and row["speed-up"] == "–"


def test_a_method_that_barely_learns_does_not_set_the_target():
    runs = [
        made_up("dsgd", floor=0.1),
        made_up("choco", floor=0.15),
        made_up("local_only", floor=0.8),
    ]
    assert compare(runs)[0].target.value == pytest.approx(0.15, rel=1e-3)


def test_a_setting_is_picked_on_some_seeds_and_scored_on_the_others():
    seconds = {0.1: [9] * 6, 0.2: [1, 1, 20, 20, 20, 20], 0.4: [9] * 6}
    runs = [
        made_up("dsgd", seed, each[seed], alpha=a)
        for a, each in seconds.items()
        for seed in range(6)
    ]
    (comparison,) = compare(runs, 0.5)
    row = tables.numbers([comparison]).iloc[0]
    assert (row["alpha"], row["seeds"], row["time_to_target"]) == (0.2, 4, pytest.approx(10))
    assert comparison.notes == ["Settings are picked on seeds 0, 1, and scored on 2..5."]


def test_a_best_setting_on_the_edge_is_warned_of():
    (comparison,) = compare([made_up("dsgd", seconds=1 / a, alpha=a) for a in (0.1, 0.2, 0.4)])
    assert "best alpha, 0.4, is on the grid's edge. Try larger" in " ".join(comparison.notes)


def test_a_setting_that_follows_from_the_nodes_is_no_axis():
    runs = [
        made_up("dsgd", nodes=n, samples_per_node=100 // n, alpha=a)
        for n in (5, 10)
        for a in (1, 2)
    ]
    assert axes_of(runs) == ["alpha", "nodes"]


def test_a_target_within_the_first_records_is_warned_of():
    early, late = (compare([made_up("dsgd", eval_every=10)], loss)[0] for loss in (0.95, 0.5))
    assert "Lower --eval_every" in early.notes[0] and not late.notes


def test_a_miss_for_lack_of_simulated_time_is_pointed_out():
    runs = [made_up("dsgd"), made_up("choco", seconds=1, floor=0.6), made_up("motef", floor=0.6)]
    assert [note.split()[:3] for note in compare(runs, 0.5)[0].notes] == [["choco", "ran", "out"]]


def test_methods_are_compared_within_a_scenario_only():
    runs = [made_up("dsgd", seconds=s, topology=t) for s, t in ((40, "ring"), (20, "star"))]
    table = tables.numbers(compare([*runs, made_up("all_reduce")]))
    gains = table[table["algorithm"] == "all_reduce"].set_index("topology")["speedup"]
    assert gains.to_dict() == pytest.approx({"ring": 4, "star": 2})


def test_every_setting_that_differs_is_shown():
    runs = [
        made_up("dsgd", batch_size=20, alpha=0.1, batching="deadline", local_steps=1),
        made_up("quantimed", batch_size=2, alpha=0.1, batching="deadline", local_steps=4, bits=4),
        made_up("choco", batch_size=2, alpha=0.1, batching="fixed", local_steps=1, bits=4),
    ]
    assert tables.words(*compare(runs))["setting"].tolist() == [
        "batch_size=20, batching=deadline",
        "batch_size=2, local_steps=4, bits=4",
        "batch_size=2, bits=4",
    ]


def test_a_batch_size_that_changes_with_the_graph_splits_nothing_further():
    sizes = {("dsgd", "ring"): 2, ("dsgd", "star"): 4, ("choco", "ring"): 8, ("choco", "star"): 2}
    runs = [made_up(name, topology=graph, batch_size=b) for (name, graph), b in sizes.items()]
    assert [len(each.best) for each in compare(runs)] == [2, 2]


@pytest.mark.parametrize("more", ["dsgd", "choco"])
def test_more_seeds_for_one_method_leave_its_speed_up(more):
    runs = [
        made_up(name, seed, seconds / alpha, alpha=alpha)
        for name, seconds in (("dsgd", 30), ("choco", 10))
        for alpha in (1, 2)
        for seed in range(3)
    ]
    runs += [made_up(more, seed, 1, alpha=2) for seed in range(3, 6)]
    (comparison,) = compare(runs, 0.5)
    assert tables.numbers([comparison])["speedup"].tolist() == pytest.approx([1, 3])
    assert "choco's speed-up uses the seeds that it shares with dsgd: 0, 1, 2." in comparison.notes


def test_a_run_without_gradients_reaches_nothing():
    idle = made_up("quantimed", floor=1)
    idle.arrays["gradients"] = np.zeros(11)
    (comparison,) = compare([idle])
    assert comparison.best["quantimed"].reached == 0 and "no gradient" in comparison.notes[0]
    assert "untrained model meets" in compare([made_up("dsgd")], 2)[0].notes[0]


def test_the_terminal_shows_the_held_out_figure_beside_the_one_on_all_seeds():
    runs = [made_up("dsgd", seed, 12) for seed in range(4)]
    runs += [made_up("choco", s, a * (3 if s else 1), alpha=a) for s in range(4) for a in (1, 2)]
    everything, held_out = tables.summary(compare(runs)).split("as in tables/best.tex")
    assert f"{(12 * 4**3) ** 0.25:.2f}×" in everything and "4.00×" in held_out
    assert r"4.00$\times$" in latex.tabular(compare(runs))


@pytest.mark.parametrize(
    ("metric", "values", "value", "seconds"),
    [
        ("test_accuracy", np.float32(np.arange(11) / 10), "90%", 9),
        ("test_accuracy", np.float32(np.minimum(np.arange(11), 9) / 10), 0.9, 9),
        ("grad_norm_sq", 0.01 ** np.arange(11), 1e-3, 1.5),
        ("consensus_error", [0, 0.1, 4, *[1] * 8], 2, 2.5),
    ],
)
def test_the_time_to_any_metric(metric, values, value, seconds):
    run = made_up("dsgd")
    run.arrays[metric] = np.array(values, float)
    table = tables.numbers(compare([run], target=f"{metric}:{value}"))
    assert table["time_to_target"].item() == pytest.approx(seconds, rel=1e-5)
    assert table["target_metric"].item() == metric


def test_a_rising_metrics_common_target_is_the_contenders_lowest():
    runs = [made_up(name) for name in ("dsgd", "choco", "local_only")]
    for run, top in zip(runs, (0.9, 0.875, 0.3), strict=True):
        run.arrays["test_accuracy"] = np.linspace(0.1, top, 11)
    assert compare(runs, target="test_accuracy")[0].target.value == pytest.approx(0.875)


def test_a_latex_row_has_published_names_symbols_units_and_the_spread():
    runs = [made_up("dsgd", seed, 3e4, alpha=1e-5, batch_size=2) for seed in (0, 1)]
    runs += [made_up("choco", seed, 1e4, alpha=0.5, batch_size=4) for seed in (0, 1)]
    for run in runs:
        run.arrays["test_accuracy"] = np.full(11, 0.9 + 0.02 * run.settings["seed"])
    text = latex.tabular(compare(runs, 0.1))
    assert "DSGD & $8.33$" in text and r"$b = 2$, $\alpha = 1 \times 10^{-5}$" in text
    assert "CHOCO-SGD & $2.78$" in text and r"$91.0 \pm 1.4$ & $2.50$ & $9.00$" in text
    assert "target (h) & target (kbit)" in text


def test_a_run_that_falls_back_from_its_target_is_pointed_out():
    run = made_up("dsgd")
    run.arrays["train_loss"] = np.array([1, 0.9, 0.4, *[0.8] * 8])
    assert "doesn't hold it" in compare([run], 0.5)[0].notes[0]


def test_no_target_is_reached_before_the_first_round_ends():
    run = made_up("dsgd")
    run.arrays["step"] = np.arange(11)
    (comparison,) = compare([run], 0.99)
    assert comparison.best["dsgd"].costs("sim_time") == 1 and "first 5" in comparison.notes[0]


def guessing(algorithm, last, accuracy, seconds=10.0):
    """A run on ten classes, whose loss starts far above chance."""
    run = made_up(algorithm, seconds=seconds)
    run.facts["chance"] = json.dumps({"loss": math.log(10), "accuracy": 0.1})
    run.arrays["train_loss"] = np.append(44, np.linspace(2.31, last, 10))
    run.arrays["test_accuracy"] = np.linspace(0.1, accuracy, 11)
    return run


@pytest.mark.parametrize("target", [None, "train_loss:2.5", "test_accuracy:0.11"])
def test_runs_at_chance_are_not_ranked(target):
    runs = [guessing("dsgd", 2.3, 0.11), guessing("choco", 2.29, 0.12, seconds=5)]
    (found,) = compare(runs, target=target)
    assert found.baseline is None and not any(score.reached for score in found.best.values())
    assert "learned nothing" in found.notes[0] and "an accuracy of 10.0%" in found.notes[0]


def test_a_poor_start_makes_no_contender_and_a_target_below_chance_is_fair():
    runs = [guessing("dsgd", 1.0, 0.6), guessing("choco", 2.0, 0.2)]
    assert compare(runs)[0].target.value == pytest.approx(1.0)
    assert compare([guessing("dsgd", 2.29, 0.1)], 2.295)[0].best["dsgd"].reached == 1
