"""The benchmark's rival: 4-bit QuanTimed in PyTorch, with all runs and nodes in each product."""

import numpy as np
import torch

from experiments.replaying_torch import DEVICE, Round

_LEVELS, _EDGE_PROBABILITY, _SPREAD = 15, 0.4, 0.8


class StackedRuns:
    """Each layer has a kernel and a bias, whose first axis is run after run, node after node."""

    def __init__(
        self,
        pixels: np.ndarray,
        labels: np.ndarray,
        layers: list[tuple[int, int]],
        nodes: int,
        runs: int,
    ) -> None:
        self.nodes, self.runs, self.samples = nodes, runs, len(labels) // nodes
        with DEVICE:
            self.inputs = torch.as_tensor(pixels, device=DEVICE) / 255
            self.targets = torch.eye(layers[-1][1])[torch.as_tensor(labels)]
            self.first_rows = (self.samples * torch.arange(nodes)).repeat(runs)[:, None]
            self.kernels = [
                0.03 * torch.randn(shape).repeat(runs * nodes, 1, 1) for shape in layers
            ]
            self.biases = [torch.zeros(runs * nodes, 1, outputs) for _, outputs in layers]
            links = torch.tril(torch.rand(runs, nodes, nodes) < _EDGE_PROBABILITY, -1).float()
        links = links + links.mT
        self.others = links / (links.sum(2, keepdim=True).amax(1, keepdim=True) + 1)

    def gradients(self, rows: torch.Tensor, shares: torch.Tensor) -> list[torch.Tensor]:
        """Derived by hand, in the order of `kernels + biases`. `shares` weighs each sample."""
        signals = [self.inputs[rows]]
        for kernel, bias in zip(self.kernels[:-1], self.biases, strict=False):
            signals.append(torch.baddbmm(bias, signals[-1], kernel).relu_())
        scores = torch.baddbmm(self.biases[-1], signals[-1], self.kernels[-1])
        errors = [scores.softmax(-1).sub_(self.targets[rows]).mul_(shares[..., None])]
        for kernel, signal in zip(self.kernels[:0:-1], signals[:0:-1], strict=True):
            errors.insert(0, torch.bmm(errors[0], kernel.mT).mul_(signal > 0))
        by_kernel = [torch.bmm(each.mT, error) for each, error in zip(signals, errors, strict=True)]
        return by_kernel + [error.sum(1, keepdim=True) for error in errors]

    def round(self, batch: int, alpha: float, epsilon: float) -> Round:
        """It changes the models in place, and never waits for the device."""
        count, width = self.runs * self.nodes, min(int(batch * (1 + _SPREAD)), self.samples)
        kept = 1 - epsilon * self.others.sum(2, keepdim=True)
        places = torch.arange(width, device=DEVICE)

        def one_round() -> None:
            speeds = 1 - _SPREAD + 2 * _SPREAD * torch.rand(count, 1, device=DEVICE)
            sizes = (batch * speeds).floor_()
            shares = (places < sizes) / sizes.clamp(1, width)
            chances = torch.rand(count, self.samples, device=DEVICE)
            gradients = self.gradients(self.first_rows + chances.topk(width).indices, shares)
            for tensor, gradient in zip(self.kernels + self.biases, gradients, strict=True):
                x = tensor.view(self.runs, self.nodes, -1)
                heard = _rounded_at_random(x)
                x.mul_(kept).baddbmm_(self.others, heard, alpha=epsilon)
                tensor.sub_(gradient, alpha=alpha * epsilon)

        return one_round


def _rounded_at_random(x: torch.Tensor) -> torch.Tensor:
    least = x.amin(-1, keepdim=True)
    gap = (x.amax(-1, keepdim=True) - least).clamp_(min=1e-12) / _LEVELS
    codes = torch.rand_like(x).addcdiv_(x - least, gap).floor_()
    return codes.mul_(gap).add_(least)
