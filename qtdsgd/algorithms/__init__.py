"""Update rules and their settings. A rule is imported on first use, so `--help` needs no JAX."""

from qtdsgd.common.setting import setting

REGISTRY = {
    "quantimed": "quantimed:QuanTimed",
    "dsgd": "quantimed:Dsgd",
    "q_dsgd": "quantimed:QDsgd",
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
}

EPSILON = setting(
    None,
    "The averaging step size of quantimed and q_dsgd. Without it, see --epsilon_scale.",
    above=0,
    search=(0.05, 2),
)
GAMMA = setting(
    0.5, "The consensus step size of choco, motef and deep_squeeze.", above=0, search=(0.05, 2)
)
TRACKING_MOMENTUM = setting(
    0.5,
    "MoTEF's lambda, the weight of the newest gradient. 1 gives BEER.",
    above=0,
    high=1,
    search=(0.01, 1),
)
GLOBAL_MOMENTUM = setting(
    0.9, "The momentum coefficient of qg_momentum.", low=0, high=0.9999, search=(0.3, 0.99)
)
OUTER_RATE = setting(0.7, "diloco's outer step size.", above=0, search=(0.1, 2))
OUTER_MOMENTUM = setting(
    0.9, "diloco's outer Nesterov momentum.", low=0, high=0.9999, search=(0.3, 0.99)
)
SETTINGS = {"epsilon": EPSILON, "gamma": GAMMA, "tracking_momentum": TRACKING_MOMENTUM}
SETTINGS |= {"global_momentum": GLOBAL_MOMENTUM}
SETTINGS |= {"outer_rate": OUTER_RATE, "outer_momentum": OUTER_MOMENTUM}
