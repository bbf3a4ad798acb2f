"""The benchmark's PyTorch baseline does the work that it claims."""

import numpy as np
import pytest

import qtdsgd
from tests.helpers import grid_of

torch = pytest.importorskip("torch", reason="PyTorch is not installed")


def stacked(layers):
    from experiments.stacked_torch import StackedRuns

    torch.manual_seed(0)
    labels = np.arange(120) % 3
    pixels = 150 * np.eye(6)[labels] + np.random.default_rng(0).integers(100, size=(120, 6))
    return StackedRuns(pixels.astype(np.uint8), labels, layers, nodes=6, runs=2)


def losses(runs, rows):
    signal = runs.inputs[rows]
    for layer, (kernel, bias) in enumerate(zip(runs.kernels, runs.biases, strict=True)):
        signal = (signal.relu() if layer else signal) @ kernel + bias
    return -(signal.log_softmax(-1) * runs.targets[rows]).sum(-1)


@pytest.mark.parametrize("layers", [[(6, 3)], [(6, 5), (5, 3)]])
def test_its_gradients_are_autograds_and_it_learns(layers):
    runs = stacked(layers)
    rows = runs.first_rows + torch.arange(20, device=runs.inputs.device)
    before = losses(runs, rows).mean()
    one_round = runs.round(batch=8, alpha=0.5, epsilon=0.5)
    for _ in range(300):
        one_round()
    assert losses(runs, rows).mean() < before / 4

    shares = torch.rand(rows.shape, device=rows.device)
    by_hand = runs.gradients(rows, shares)
    tensors = [tensor.requires_grad_() for tensor in runs.kernels + runs.biases]
    expected = torch.autograd.grad((losses(runs, rows) * shares).sum(), tensors)
    torch.testing.assert_close(by_hand, list(expected), atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("shape", [(2, 32, 32, 3), (2, 8)], ids=["images", "tokens"])
def test_a_deep_round_is_dsgd_on_a_ring(shape):
    from experiments.deep_torch import Ring

    rng = np.random.default_rng(0)
    x, y = rng.integers(10, size=shape), rng.integers(10, size=shape[: 1 + (len(shape) == 2)])
    ring = Ring(x, y, nodes=4)
    ring.x += 0.01 * torch.randn_like(ring.x)
    tensors = [[*model.parameters()] for model in ring.models]
    expected = []
    for node, model in enumerate(ring.models):
        loss = torch.nn.functional.cross_entropy(model(ring.inputs), ring.labels)
        near = zip(*(tensors[at % 4] for at in (node - 1, node, node + 1)), strict=True)
        slopes = torch.autograd.grad(loss, tensors[node])
        expected.append([sum(each) / 3 - 0.1 * g for each, g in zip(near, slopes, strict=True)])
    ring.round(0.1)()
    torch.testing.assert_close(tensors, expected)


def test_the_deep_rivals_have_as_many_parameters_as_our_models():
    from experiments import deep_torch

    tokens = np.arange(72 * 64).reshape(72, 64) % 65
    (run,) = grid_of(dataset=qtdsgd.Data(tokens, tokens), model="transformer").runs
    rivals = deep_torch._resnet20(), deep_torch._Transformer(65, 64)
    counts = [sum(tensor.numel() for tensor in each.parameters()) for each in rivals]
    assert counts == [269_722, run.model.size.trained]
