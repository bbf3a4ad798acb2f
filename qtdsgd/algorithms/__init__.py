"""The update rules. Each built-in one is a file of its name, and a line here."""

from qtdsgd.common.catalog import About, declared_in, settings_in

REGISTRY = {
    "quantimed": "quantimed:QuanTimed",
    "dsgd": "dsgd:Dsgd",
    "q_dsgd": "q_dsgd:QDsgd",
    "async_dsgd": "async_dsgd:AsyncDsgd",
    "choco": "choco:Choco",
    "gradient_tracking": "gradient_tracking:GradientTracking",
    "exact_diffusion": "exact_diffusion:ExactDiffusion",
    "motef": "motef:Motef",
    "ad_psgd": "ad_psgd:AdPsgd",
    "all_reduce": "all_reduce:AllReduce",
    "local_only": "local_only:LocalOnly",
    "extra": "extra:Extra",
    "qg_momentum": "qg_momentum:QgMomentum",
    "deep_squeeze": "deep_squeeze:DeepSqueeze",
    "k_gt": "k_gt:KGt",
    "led": "led:Led",
    "diloco": "diloco:Diloco",
    "push_sum": "push_sum:PushSum",
    "relay_sgd": "relay_sgd:RelaySgd",
    "fedavg": "fedavg:FedAvg",
    "scaffold": "scaffold:Scaffold",
    "streaming_diloco": "streaming_diloco:StreamingDiloco",
    "sparseloco": "sparseloco:SparseLoco",
    "noloco": "noloco:NoLoco",
    "powersgd": "powersgd:PowerSgd",
    "fedadam": "fedadam:FedAdam",
    "fedbuff": "fedbuff:FedBuff",
    "ringmaster": "ringmaster:Ringmaster",
    "clipped_gossip": "clipped_gossip:ClippedGossip",
}

_DECLARED = {name: declared_in(__name__, name) for name in REGISTRY}
ABOUT: dict[str, About] = {name: each["about"] for name, each in _DECLARED.items()}
SETTINGS = settings_in(_DECLARED.values())
