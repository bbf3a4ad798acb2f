import warnings

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qtdsgd
from qtdsgd import QtdsgdError, QtdsgdWarning
from qtdsgd.settings.axes import expand
from qtdsgd.settings.config import SETTINGS
from qtdsgd.settings.presets import PRESETS
from qtdsgd.settings.resolve import resolve
from qtdsgd.settings.values import parse_axis
from tests.helpers import TINY, grid_of

pytestmark = pytest.mark.quick
positive = st.floats(1e-6, 1e6)


@given(st.lists(positive, min_size=1, max_size=5), st.sampled_from([",", ", "]))
def test_a_comma_list_gives_its_numbers(values, comma):
    assert parse_axis("alpha", comma.join(map(repr, values))) == values


@given(positive, positive, st.integers(2, 30))
def test_ranges_agree_with_numpy(first, last, count):
    for scale, space in (("lin", np.linspace), ("log", np.geomspace)):
        found = parse_axis("alpha", f"{scale}:{first}:{last}:{count}")
        np.testing.assert_allclose(found, space(first, last, count), rtol=1e-9)


def test_a_ranges_value_is_the_same_run_as_a_typed_one():
    assert parse_axis("alpha", "log:0.01:1:3,lin:0.1:0.5:5") == [
        0.01,
        0.1,
        1,
        0.1,
        0.2,
        0.3,
        0.4,
        0.5,
    ]
    assert parse_axis("seed", "0..2,7") == [0, 1, 2, 7]


@given(
    st.dictionaries(
        st.sampled_from(list(SETTINGS)),
        st.text("0123456789.,:-xelinog", max_size=6) | st.floats() | st.integers() | st.booleans(),
        max_size=3,
    )
)
def test_any_value_is_accepted_within_its_range_or_refused_clearly(settings):
    try:
        with warnings.catch_warnings(action="ignore"):
            config = resolve(next(expand(settings)))
    except QtdsgdError as error:
        assert any(name in str(error) for name in settings)
    else:
        for name, value in config.used().items():
            if SETTINGS[name].kind in (int, float):
                assert SETTINGS[name].low <= value <= SETTINGS[name].high


def test_a_flag_overrides_the_preset_and_the_preset_the_default():
    config = resolve({"preset": "mnist", "steps": 64, "hidden": "7"})
    assert (config.hidden, config.samples_per_node, config.nodes) == ("7", 200, 50)
    assert (config.alpha, config.epsilon) == pytest.approx((0.3 / 2, 15 / 8))
    assert resolve({"preset": "mnist", "alpha": 0.5}).alpha == 0.5


@pytest.mark.parametrize("preset", [*PRESETS][: [*PRESETS].index("nanogpt_small")])
def test_a_released_preset_compares_the_papers_four_methods(preset):
    methods = {resolve(given).algorithm for given in expand({"preset": preset})}
    assert methods == {"quantimed", "dsgd", "q_dsgd", "async_dsgd"}


def test_step_sizes_tuned_on_digits_are_not_passed_off_as_tuned_for_another_task():
    with pytest.warns(QtdsgdWarning, match="No step size is tuned for this model"):
        assert resolve({"model": "least_squares"}).alpha == 0.1
    assert resolve({"model": "mlp"}).alpha > 0.1


def test_runs_that_differ_in_an_ignored_setting_are_one():
    runs = grid_of(algorithm="quantimed,dsgd", bits="2,4,8").runs
    assert [run.settings.get("bits") for run in runs] == [2, 4, 8, None]


def test_ad_psgd_ignores_the_weights():
    assert len(grid_of(algorithm="ad_psgd", weights="laplacian,metropolis").runs) == 1


def test_a_method_without_a_graph_takes_its_nodes_from_the_users_graph():
    runs = grid_of(algorithm="dsgd,all_reduce", topology=nx.path_graph(4), nodes=None).runs
    assert [run.config.nodes for run in runs] == [4, 4]


def test_leaving_many_samples_unused_is_warned_of():
    with pytest.warns(QtdsgdWarning, match="use 100 of blobs's 120"):
        grid_of(nodes=50, samples_per_node=None, batch_size=1)


def test_a_setting_that_no_run_uses_is_warned_of():
    with pytest.warns(QtdsgdWarning, match="No run here uses --compressor.*q_dsgd"):
        grid_of(algorithm="dsgd", compressor="sign", epsilon=None)


def test_configs_are_a_list_and_not_a_product():
    configs = [{"algorithm": "dsgd", "alpha": [1, 2]}, {"algorithm": "choco"}]
    plan = qtdsgd.plan(configs=iter(configs), **TINY)
    assert plan[["algorithm", "alpha"]].values.tolist() == [
        ["dsgd", 1],
        ["dsgd", 2],
        ["choco", 0.2],
    ]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"algorithm": "quantimd"}, "Did you mean 'quantimed'"),
        ({"bitz": 3}, "Did you mean 'bits'"),
        ({"bits": 0}, "--bits=0 is out of range"),
        ({"bits": "2,,4"}, "not a whole number"),
        ({"alpha": "log:0:1:3"}, "not a range"),
        ({"seed": "0..999", "alpha": "lin:0:1:999"}, "past the limit"),
        ({"samples_per_node": 21}, "needs 126 samples"),
        ({"algorithm": "dsgd", "batch_size": 13}, "more than a node's 12"),
        ({"edge_probability": 0}, "disconnected"),
        ({"model": "cnn"}, "needs images"),
        ({"hidden": 9 * 10**8}, "past the limit"),
        ({"spread": 1}, "zero or less"),
        ({"comm_time": 1, "bandwidth": 1}, "both set the links' speed"),
        ({"algorithm": "motef", "optimizer": "adam"}, "its own momentum"),
        ({"algorithm": "gradient_tracking", "optimizer": "adam"}, "linear in the gradients"),
        ({"algorithm": "exact_diffusion", "local_steps": 2}, "no form with local steps"),
        ({"algorithm": "choco", "compressor": "fixed"}, "contractive"),
        ({"algorithm": "choco", "redraw": True}, "new neighbours hold none"),
        ({"algorithm": "all_reduce", "link_failure": 0.1, "overlap": True}, "catch up"),
        ({"shard": "2/2"}, "i from 0"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, settings, message):
    with pytest.raises(QtdsgdError, match=message):
        qtdsgd.run(**TINY | settings, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_an_unstable_epsilon_is_warned_of():
    """An even ring has λ_min = −1/3."""
    with pytest.warns(QtdsgdWarning, match=r"= 1\.5, so the mixing is unstable"):
        grid_of(topology="ring", epsilon=1.5)
    with warnings.catch_warnings(action="error"):
        grid_of(topology="ring", epsilon=1.49, edge_probability=None)
