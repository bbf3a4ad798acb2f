"""The built-in metrics, and the other names that tables use beside the settings."""

from typing import Literal, NamedTuple


class Metric(NamedTuple):
    # What figures call it.
    label: str
    # An "error" falls by orders of magnitude, so it is interpolated on a log axis.
    kind: Literal["count", "cost", "loss", "accuracy", "error"]
    # The setting under which it is taken at every record, if it needs one.
    recorded_by: str = ""
    # Otherwise it is taken on the mean of their models.
    is_of_nodes: bool = False


METRICS = {
    "step": Metric("rounds", "count"),
    "sim_time": Metric("simulated time (s)", "cost"),
    "bits_sent": Metric("bits sent", "count"),
    "train_loss": Metric("training loss", "loss"),
    "test_accuracy": Metric("test accuracy", "accuracy"),
    "consensus_error": Metric("consensus error", "error", is_of_nodes=True),
    "grad_norm_sq": Metric("squared gradient norm", "error"),
    "test_loss": Metric("test loss", "loss"),
    "worst_node_loss": Metric("worst node's loss", "loss", "worst_node", True),
    "true_sim_time": Metric("time at true bits (s)", "cost"),
    "true_bits_sent": Metric("true bits sent", "count"),
    "gradients": Metric("gradients computed", "count"),
    "clipped_share": Metric("share clipped", "cost"),
    "node_train_loss": Metric("nodes' training loss", "loss", "node_metrics", True),
    "node_test_accuracy": Metric("nodes' test accuracy", "accuracy", "node_metrics", True),
    "wall_time": Metric("wall time (s)", "cost"),
    "wire_bits": Metric("bits on the wire", "count"),
    "optimality_gap": Metric("optimality gap", "error", "optimality_gap"),
}
COUNTS, LOSSES, ACCURACIES, LOGARITHMIC = (
    [name for name in METRICS if METRICS[name].kind == kind]
    for kind in ("count", "loss", "accuracy", "error")
)
RECORDED_BY = {name: each.recorded_by for name, each in METRICS.items() if each.recorded_by}
OTHER_COLUMNS = (
    *("run", "run_id", "record", "status", "settings", "digests", "versions", "outdated"),
    *(
        "parameters",
        "frozen_parameters",
        "training_samples",
        "retimable",
        "deadline_seconds",
        "links",
        "link",
    ),
    *("spectral_gap", "numerics", "ranges", "left_out", "seeds", "reached", "diverged"),
    *("baseline", "speedup", "time_to_target", "bits_to_target"),
    *("averaging_time", "averaging_bits", "averaging_wall_time"),
    *("action", "compilation", "chunk_size"),
)
