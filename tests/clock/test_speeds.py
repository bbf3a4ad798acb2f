import numpy as np
import pytest
from scipy import stats

from qtdsgd.clock.speeds import Law, Speeds, Trace, deadline_batches

pytestmark = pytest.mark.quick


def speeds_of(kind="uniform", spread=0.8, **slow):
    return Speeds(Law(kind, 50, spread), 50, 0, **slow)


def test_the_papers_law_has_the_known_moments():
    speeds = speeds_of().between(0, 20_000)
    assert np.mean(1 / speeds) == pytest.approx(0.027465, rel=2e-3)
    assert np.mean(1 / speeds.min(axis=1)) == pytest.approx(0.087727, rel=3e-3)


@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        ("shifted_exponential", stats.expon(1, 0.6)),
        ("pareto", stats.pareto(1 / 0.6)),
        ("lognormal", stats.lognorm(0.6)),
    ],
)
def test_a_gradients_time_follows_its_law_at_the_mean_speed(kind, shape):
    speeds = speeds_of(kind, 0.6).between(0, 2000).ravel()
    assert speeds.mean() == pytest.approx(50, rel=0.01)
    unit = shape.expect(lambda time: 1 / time) / 50
    assert stats.kstest(1 / speeds / unit, shape.cdf).pvalue > 1e-3


def test_slow_nodes_are_always_slow_and_count_in_the_mean():
    speeds = speeds_of(spread=0, slow_fraction=0.1, slow_factor=5)
    drawn = speeds.between(0, 100)
    assert (drawn == drawn[0]).all() and sorted(drawn[0]) == [10] * 5 + [50] * 45
    assert speeds.mean == pytest.approx(46)


def test_a_draw_does_not_depend_on_where_a_scan_starts():
    np.testing.assert_array_equal(speeds_of().between(60, 130), speeds_of().between(0, 200)[60:130])


def test_a_trace_is_replayed_from_the_top():
    drawn = Speeds(Trace(np.array([[1.0, 2], [3, 4], [5, 6]])), 2, 0).between(63, 67)
    assert drawn.tolist() == [[1, 2], [3, 4], [5, 6], [1, 2]]


def test_an_exact_product_does_not_fall_one_short():
    sizes = [deadline_batches(np.array(50.0), b / 50, 200) for b in range(1, 300)]
    assert sizes == [min(b, 200) for b in range(1, 300)]
