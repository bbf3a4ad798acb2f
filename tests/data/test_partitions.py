import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qtdsgd.data.partitions import deal
from qtdsgd.settings.config import Config

pytestmark = pytest.mark.quick
LABELS = np.arange(10_000) % 10


def shares(partition, concentration=1):
    rows = deal(
        LABELS,
        Config(nodes=50, samples_per_node=200, partition=partition, concentration=concentration),
        np.random.default_rng(0),
    )
    return np.array([np.bincount(LABELS[own], minlength=10) / 200 for own in rows])


@given(
    st.sampled_from(["sorted", "dirichlet"]),
    st.sampled_from([1e-300, 1e-6, 0.01, 1, 1e6]),
    st.integers(1, 20),
    st.lists(st.integers(1, 90), min_size=2, max_size=6),
)
def test_every_node_is_filled_with_the_same_samples_as_iid(partition, concentration, nodes, counts):
    labels = np.repeat(np.arange(len(counts) + 1), [*counts, 20])
    each = len(labels) // nodes
    rows = np.array(
        deal(
            labels,
            Config(
                nodes=nodes, samples_per_node=each, partition=partition, concentration=concentration
            ),
            np.random.default_rng(0),
        )
    )
    assert rows.shape == (nodes, each) and len(set(rows.ravel())) == rows.size
    assert set(rows.ravel()) == set(
        np.ravel(deal(labels, Config(nodes=nodes, samples_per_node=each), np.random.default_rng(0)))
    )


def test_sorted_gives_each_node_one_class():
    assert (shares("sorted").max(axis=1) == 1).all()


@pytest.mark.parametrize("concentration", [0.01, 0.3, 100])
def test_dirichlet_shares_have_the_laws_second_moment(concentration):
    expected = (concentration + 1) / (10 * concentration + 1)
    assert (shares("dirichlet", concentration) ** 2).sum(1).mean() == pytest.approx(
        expected, rel=0.2
    )
