"""Runs a PyTorch rival's round with as little of Python's time in it as the device allows."""

from collections.abc import Callable

import torch

Round = Callable[[], None]
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
_WARM_UP_ROUNDS = 3


def use_true_float32() -> None:
    """By default, cuDNN multiplies float32 as TensorFloat-32."""
    torch.backends.cuda.matmul.allow_tf32 = torch.backends.cudnn.allow_tf32 = False
    torch.backends.cudnn.benchmark = True


def captured(one_round: Round) -> Round:
    """On a GPU, a CUDA graph of the round, which launches all its kernels in one call."""
    if DEVICE.type != "cuda":
        return one_round
    # Libraries tune and allocate in their first calls, which a capture forbids.
    side = torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        repeated(one_round, _WARM_UP_ROUNDS)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph, stream=side):
        one_round()
    return graph.replay


def repeated(one_round: Round, rounds: int) -> None:
    """Returns once the device has finished."""
    for _ in range(rounds):
        one_round()
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
