"""What papers call the methods, settings and metrics."""

_METHODS = {
    "quantimed": "QuanTimed-DSGD",
    "dsgd": "DSGD",
    "q_dsgd": "Q-DSGD",
    "async_dsgd": "Asynchronous DSGD",
    "choco": "CHOCO-SGD",
    "gradient_tracking": "Gradient Tracking",
    "exact_diffusion": "Exact Diffusion",
    "motef": "MoTEF",
    "ad_psgd": "AD-PSGD",
    "all_reduce": "All-Reduce SGD",
    "local_only": "No communication",
    "extra": "EXTRA",
    "qg_momentum": "QG-DSGDm",
    "deep_squeeze": "DeepSqueeze",
    "k_gt": "K-GT",
    "led": "LED",
    "diloco": "DiLoCo",
    "push_sum": "SGP",
    "relay_sgd": "RelaySGD",
    "fedavg": "FedAvg",
    "scaffold": "SCAFFOLD",
}
# In LaTeX's mathematics, which Matplotlib reads too.
SYMBOLS = {
    "alpha": r"\alpha",
    "epsilon": r"\varepsilon",
    "gamma": r"\gamma",
    "eta": r"\eta",
    "tracking_momentum": r"\lambda",
    "global_momentum": r"\beta",
    "outer_rate": r"\eta_{\mathrm{out}}",
    "outer_momentum": r"\beta_{\mathrm{out}}",
    "rank": "r",
    "bits": "s",
    "batch_size": "b",
    "local_steps": r"\tau",
    "steps": "T",
    "deadline": "T_d",
    "comm_time": "T_c",
    "nodes": "n",
    "samples_per_node": "m",
}
QUANTITIES = {
    "train_loss": "training loss",
    "test_loss": "test loss",
    "test_accuracy": "test accuracy",
    "node_train_loss": "nodes' training loss",
    "node_test_accuracy": "nodes' test accuracy",
    "worst_node_loss": "worst node's loss",
    "optimality_gap": "optimality gap",
    "grad_norm_sq": "squared gradient norm",
    "consensus_error": "consensus error",
    "clipped_share": "share clipped",
    "sim_time": "simulated time (s)",
    "step": "rounds",
    "bits_sent": "bits sent",
    "gradients": "gradients computed",
}


def published_name(algorithm: str) -> str:
    """A user's method keeps its own name."""
    return _METHODS.get(algorithm, algorithm)
