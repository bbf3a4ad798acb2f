"""The benchmark's rival on deep models: DSGD on a ring in PyTorch, with a model for each node."""

import copy
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from experiments.replaying_torch import DEVICE, Round

# Each tensor starts at a multiple of this in its node's row, as fast kernels need.
_ALIGNMENT = 64


class _Shortcut(nn.Module):
    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        self.stride, self.margin = after // before, (after - before) // 2
        self.first, self.second = _layer(before, after, self.stride), _layer(after, after)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        change = self.second(self.first(x).relu_())
        if self.margin:
            x = functional.pad(x[:, :, :: self.stride, :: self.stride], [0] * 4 + [self.margin] * 2)
        return torch.relu_(change + x)


def _layer(before: int, after: int, stride: int = 1) -> nn.Module:
    convolution = nn.Conv2d(before, after, 3, stride, padding=1, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(after))


def _resnet20() -> nn.Module:
    layers, before = [_layer(3, 16), nn.ReLU()], 16
    for after in np.repeat([16, 32, 64], 3).tolist():
        layers.append(_Shortcut(before, after))
        before = after
    return nn.Sequential(*layers, nn.AvgPool2d(8), nn.Flatten(), nn.Linear(before, 10))


class _Transformer(nn.Module):
    def __init__(
        self, tokens: int, length: int, layers: int = 2, width: int = 128, heads: int = 4
    ) -> None:
        super().__init__()
        self.tokens, self.places = nn.Embedding(tokens, width), nn.Embedding(length, width)
        block = nn.TransformerEncoderLayer(
            width, heads, 4 * width, 0.0, "gelu", batch_first=True, norm_first=True
        )
        self.blocks = nn.TransformerEncoder(block, layers, nn.LayerNorm(width), False)
        self.scores = nn.Linear(width, tokens)

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        mask = nn.Transformer.generate_square_subsequent_mask(tokens.shape[1], tokens.device)
        x = self.blocks(self.tokens(tokens) + self.places.weight, mask, is_causal=True)
        return self.scores(x).flatten(end_dim=1)


class Ring:
    """All nodes' parameters lie in one matrix, so that one product mixes them.

    Every node takes the same batch, of images or of tokens, so no time goes to drawing one.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, nodes: int, **transformer: int) -> None:
        self.inputs = torch.as_tensor(x, device=DEVICE)
        self.labels = torch.as_tensor(y, device=DEVICE).ravel()
        if x.ndim == 4:
            self.inputs = self.inputs.permute(0, 3, 1, 2) / 255
            model = _resnet20().to(DEVICE, memory_format=torch.channels_last)  # type: ignore[call-overload]
        else:
            model = _Transformer(int(max(x.max(), y.max())) + 1, x.shape[1], **transformer).to(
                DEVICE
            )
        self.models = [copy.deepcopy(model) for _ in range(nodes)]
        sizes = [-(-each.numel() // _ALIGNMENT) * _ALIGNMENT for each in model.parameters()]
        self.x, self.g = (torch.zeros(nodes, sum(sizes), device=DEVICE) for _ in range(2))

        def views(row: torch.Tensor) -> list[torch.Tensor]:
            parts = zip(row.split(sizes), model.parameters(), strict=True)
            return [part.as_strided(like.shape, like.stride()) for part, like in parts]

        self._slopes = [views(row) for row in self.g]
        for each, row in zip(self.models, self.x, strict=True):
            for parameter, view in zip(each.parameters(), views(row), strict=True):
                parameter.data = view.copy_(parameter.data)
        itself = torch.eye(nodes, device=DEVICE)
        self._weights = (itself + itself.roll(1, 1) + itself.roll(-1, 1)) / 3

    def round(self, alpha: float, *, in_bfloat16: bool = False, compiled: bool = False) -> Round:
        """On a GPU, each node has a stream of its own, so that their kernels run side by side."""
        loss: Any = torch.compile(self._loss, dynamic=False) if compiled else self._loss
        streams = [torch.cuda.Stream() if DEVICE.type == "cuda" else None for _ in self.models]

        def one_round() -> None:
            for model, slopes, stream in zip(self.models, self._slopes, streams, strict=True):
                if stream is not None:
                    stream.wait_stream(torch.cuda.current_stream())
                with torch.cuda.stream(stream):
                    with torch.autocast(DEVICE.type, torch.bfloat16, in_bfloat16, False):
                        value = loss(model)
                    torch._foreach_copy_(slopes, torch.autograd.grad(value, [*model.parameters()]))
            for stream in streams:
                if stream is not None:
                    torch.cuda.current_stream().wait_stream(stream)
            self.x.copy_(self.g.addmm_(self._weights, self.x, beta=-alpha))

        return one_round

    def _loss(self, model: nn.Module) -> torch.Tensor:
        return functional.cross_entropy(model(self.inputs), self.labels)
