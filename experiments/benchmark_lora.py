"""A LoRA step on distilgpt2, beside PEFT's."""

import importlib.util
from collections.abc import Callable, Iterator

import numpy as np

from experiments.benchmark_cases import Case, Tokens
from experiments.measuring import Row, apart, timed

_MODEL, _RANK = "distilbert/distilgpt2", 8
_SETTINGS = {"pretrained": _MODEL, "lora": _RANK, "algorithm": "dsgd", "alpha": 1e-3}
_SETTINGS |= dict.fromkeys(["model", "hidden", "epsilon"])
_SETTINGS |= dict.fromkeys(["eval_samples", "node_samples"], 1)


def _peft_seconds(case: Case, repeats: int) -> float:
    """Each node's gradient and AdamW step in turn, on one adapter. Mixing is left out."""
    import peft
    import torch
    import transformers

    base = transformers.AutoModelForCausalLM.from_pretrained(_MODEL, dtype="float32")
    model = peft.get_peft_model(base, peft.LoraConfig(r=_RANK, fan_in_fan_out=True)).eval()
    optimizer = torch.optim.AdamW(each for each in model.parameters() if each.requires_grad)
    tokens = torch.as_tensor(case.arrays(case.batch)[0])

    def step() -> None:
        optimizer.zero_grad()
        model(input_ids=tokens, labels=tokens, use_cache=False).loss.backward()
        optimizer.step()

    step()
    return case.nodes * float(np.median([timed(step) for _ in range(5 * repeats)]))


def lora(alone: Callable[[Case, int], Row], repeats: int) -> Iterator[Row]:
    if not all(map(importlib.util.find_spec, ["peft", "transformers"])):
        print("PEFT is not installed, so LoRA's table is left out.")
        return
    for nodes in (4, 16):
        case = Tokens(64, nodes=nodes, samples=16, batch=4, steps=48 // nodes).but(**_SETTINGS)
        row: Row = {"Nodes": nodes} | alone(case, repeats)
        seconds = apart(_peft_seconds, case, repeats)[0]
        yield row | {"Faster than PEFT (×)": 1e3 * seconds / row["Step (ms)"]}
