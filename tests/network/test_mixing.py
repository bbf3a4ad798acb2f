import jax
import numpy as np
import pytest
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as Spec

from qtdsgd.step import mixing
from qtdsgd.step.split import NODE_AXIS, NodeSplit
from tests.network.test_graphs import matrix_of, network_of


@pytest.mark.parametrize(("devices", "held_whole"), [(1, 0), (4, 0), (4, 10**6)])
@pytest.mark.parametrize(
    ("kind", "sparse"), [("ring", True), ("star", True), ("small_world", True), ("complete", False)]
)
def test_the_gossip_product_agrees_with_the_matrix(kind, sparse, devices, held_whole, monkeypatch):
    monkeypatch.setattr(mixing, "HELD_WHOLE", held_whole)
    network, split = network_of(kind, 150, "metropolis"), NodeSplit(150, devices)
    layout = mixing.choose_layout(network)
    assert (layout is not None) == sparse
    x, heard = np.random.default_rng(0).normal(size=(2, split.padded, 3)).astype(np.float32)
    mesh, spec = Mesh(jax.devices()[:devices], (NODE_AXIS,)), Spec(NODE_AXIS)

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    def products(links, x, heard):
        return links.pull(x, heard, split), links.gossip(x, split)

    pulled, gossiped = products(mixing.build_mixing(network, layout, split), x, heard)
    w, x, heard = matrix_of(network), x[:150], heard[:150]
    own = np.diag(w)[:, None]
    np.testing.assert_allclose(pulled[:150], w @ heard + own * (x - heard) - x, atol=1e-5)
    np.testing.assert_allclose(gossiped[:150], w @ x - x, atol=1e-5)
