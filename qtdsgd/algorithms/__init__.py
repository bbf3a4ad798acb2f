"""Update rules. They are imported on first use, so that `--help` needs no JAX."""

import importlib

REGISTRY = {
    "quantimed": "quantimed.QuanTimed",
    "dsgd": "quantimed.Dsgd",
    "q_dsgd": "quantimed.QDsgd",
    "async_dsgd": "async_dsgd.AsyncDsgd",
    "choco": "choco.Choco",
    "gradient_tracking": "gradient_tracking.GradientTracking",
    "exact_diffusion": "exact_diffusion.ExactDiffusion",
    "motef": "motef.Motef",
    "ad_psgd": "ad_psgd.AdPsgd",
    "all_reduce": "all_reduce.AllReduce",
    "local_only": "local_only.LocalOnly",
}


def lookup(name: str) -> type:
    module, class_name = REGISTRY[name].split(".")
    found: type = getattr(importlib.import_module(f"{__name__}.{module}"), class_name)
    return found
