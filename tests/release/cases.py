"""The runs that are pinned to the release 5183e95. They use the public API alone."""

import numpy as np

import qtdsgd

METHODS = ["quantimed", "dsgd", "q_dsgd", "async_dsgd", "choco", "gradient_tracking"]
METHODS += ["exact_diffusion", "motef", "ad_psgd", "all_reduce", "local_only"]
COMPRESSORS = ["scaled", "fixed", "decimal", "qsgd", "top_k", "random_k", "sign", "none"]
PRESETS = ["digits", "mnist", "cifar10", "cifar10_deep", "imagenet"]
PRESETS += ["authors_mnist", "authors_cifar10_deep"]
METRICS = ["step", "sim_time", "bits_sent", "true_bits_sent", "gradients", "train_loss"]
METRICS += ["test_loss", "consensus_error", "grad_norm_sq"]


def scrambled(*shape):
    """Bytes from plain arithmetic, so that no library's generator can change the data."""
    count = np.arange(np.prod(shape), dtype=np.uint64)
    return ((count * count * np.uint64(2654435761)) >> np.uint64(13)).astype("u1").reshape(shape)


def table():
    y = np.arange(120) % 3
    x = (scrambled(120, 5) / 128 - 1 + np.eye(5)[y]).astype(np.float32)
    return qtdsgd.Data(x[:90], y[:90], x[90:], y[90:], "table")


SMALL = {"dataset": table(), "nodes": 6, "batch_size": 4, "hidden": 4, "edge_probability": 0.6}
SMALL |= {"alpha": 0.2, "epsilon": 0.7, "steps": 6, "eval_every": 2, "seed": 0, "progress": False}

# Each of these also has a checkpoint.
RESUMED = {name: {"algorithm": name} for name in METHODS} | {
    "adam": {"algorithm": "choco", "optimizer": "adam", "alpha": 0.02, "barrier": "neighbours"},
    "background": {"algorithm": "async_dsgd", "async_timing": "background", "comm_time": 0.2},
}
RUNS = (
    RESUMED
    | {
        f"compressor={name}": {
            "algorithm": "choco" if name in ("top_k", "sign") else "quantimed",
            "compressor": name,
            "fraction": 0.5,
        }
        for name in COMPRESSORS
    }
    | {
        "failures": {"algorithm": "dsgd", "link_failure": 0.3, "node_dropout": 0.2},
        "redraw": {"algorithm": "dsgd", "redraw": True, "weights": "metropolis"},
        "local steps": {"algorithm": "quantimed", "local_steps": 3, "schedule": "cosine"},
        "skew": {"algorithm": "quantimed", "partition": "dirichlet", "speeds": "lognormal"},
        "failing events": {"algorithm": "async_dsgd", "link_failure": 0.3, "redraw": True},
    }
)
SHORT_PRESET = {"nodes": 6, "samples_per_node": 40, "edge_probability": 0.6, "epsilon": 0.5}
SHORT_PRESET |= {"steps": 4, "eval_every": 2, "seed": 0, "progress": False}


def write_published_files(folder):
    """Stand-ins in the publishers' formats, large enough for the presets' own sizes."""
    for split, count in (("train", 10_000), ("t10k", 100)):
        labels = (np.arange(count) % 10).astype("u1")
        for name, array in (("images-idx3", scrambled(count, 28, 28)), ("labels-idx1", labels)):
            header = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
            (folder / f"{split}-{name}-ubyte").write_bytes(header + array.tobytes())
    records = scrambled(2000, 3073)
    records[:, 0] = np.arange(2000) % 2
    for name in [*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"]:
        (folder / f"{name}.bin").write_bytes(records.tobytes())
    return folder


def preset(name, raw_dir):
    if name == "imagenet":
        images = qtdsgd.Data(scrambled(10_000, 32, 32), np.arange(10_000) % 2, name="images")
        return {"preset": name, "dataset": images}
    return {"preset": name} | ({} if name == "digits" else {"raw_dir": raw_dir})


def outcome(results):
    """Each run's id, with its records."""
    return {
        run_id: {name: rows[name].tolist() for name in METRICS if name in rows}
        for run_id, rows in results.metrics().groupby("run_id")
    }
