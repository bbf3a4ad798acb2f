"""The flags of the commands themselves, as against those of the runs that they train."""

import dataclasses
import re
from pathlib import Path

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.setting import Declarations, declare, settings_of
from qtdsgd.settings.values import parse_single

# The default of --out for `leaderboard`.
LEADERBOARD_OUT = "qtdsgd_leaderboard"


# fmt: off
@dataclasses.dataclass(frozen=True)
class Options(Declarations):
    """How a grid is carried out. None of this changes a result."""

    data_dir: str | Path | None = declare(
        None, "The folder in which TFDS keeps its data.", kind=str, form="folder")
    raw_dir: str | Path | None = declare(
        None, "A folder with the publisher's original files, so that nothing is downloaded.",
        kind=str, form="folder")
    shard: str = declare(
        "0/1", "i/k trains only every k-th run of a grid, from number i. Commands with different "
        "shards may share one --out.")
    memory_gb: float | None = declare(
        None, "The memory to use on each device, in GiB. The default is 85% of what JAX holds on "
        "an accelerator, or 70% of the memory that a job on a CPU may use.", above=0)
    node_devices: int | None = declare(
        None, "Split each run's nodes over this many devices. The default splits a run that is "
        "too big for one, or that would leave devices idle.", low=1, affects=("every host",))
    vectorize: bool | None = declare(
        None, "Train many runs at once on each device. The default is yes, except under the CPU's "
        "plan.", affects=("every host",))
    device_plan: str | None = declare(
        None, "The form of the compiled step, which changes results by rounding alone. The "
        "default is gpu on a GPU, cpu on a CPU, and plain on a TPU or with --vectorize on a CPU.",
        choices=("cpu", "gpu", "plain"), affects=("every host",))
    convolutions: str | None = declare(
        None, "How the GPU's plan computes convolutions: as matrix products, or by cuDNN with all "
        "nodes as groups, or node by node. Each needs less memory than the one before. The default "
        "is products in float32, and else grouped.",
        choices=("products", "grouped", "node_by_node"), affects=("every host",))
    deterministic: bool | None = declare(
        None, "Have a GPU give the same numbers each time, which is the default. "
        "--nodeterministic allows faster kernels, and then repeated runs differ by rounding.",
        affects=("every host",))
    checkpoint_seconds: float = declare(
        60.0, "The time between a long run's checkpoints.", low=0, may_be_infinite=True)
    keep_nodes: bool = declare(
        False, "Store every node's final model, beside their mean.", affects=("every host",))
    extendable: bool | None = declare(
        None, "Keep each run's last state, so that more steps or a larger budget go on from "
        "there. The default is yes, unless the grid's states take over 2 GiB.",
        affects=("every host",))
    tensorboard: str | Path | None = declare(
        None, "A folder to write TensorBoard logs to.", kind=str, form="folder")
    progress: bool = declare(True, "Show a progress bar.")
    # fmt: on

    def __post_init__(self) -> None:
        for name, setting in OPTIONS.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, parse_single(name, setting, value))
        parts = re.fullmatch(r"(\d+)/(\d+)", str(self.shard))
        if not parts or int(parts[1]) >= int(parts[2]):
            raise QtdsgdError(f"--shard={self.shard} must be i/k, with i from 0 to k − 1.")

    @property
    def share(self) -> tuple[int, int]:
        index, count = self.shard.split("/")
        return int(index), int(count)



# fmt: off


@dataclasses.dataclass(frozen=True)
class Training(Declarations):
    """What `run` and `tune` do with their runs."""

    out: str = declare(
        "qtdsgd_results", "The result folder. Repeat a command to resume it.", form="folder")
    config: str | None = declare(
        None, "Settings for only some of the runs, as 'algorithm=dsgd alpha=0.1,0.2'. Repeat it "
        "for each group of runs. It overrides the other flags.", form="repeated")
    report: bool = declare(True, "Write figures and report.html. --noreport skips them.")
    target: str | None = declare(
        None, "The metric and the value that methods race to, as test_accuracy:0.9. Without a "
        "value, it is the best that they all reach. The default is train_loss.")
    baseline: str | None = declare(
        None, "The method that speed-ups are measured against. The default is dsgd, or else the "
        "slowest method that reaches the target.")
    dry_run: bool = declare(
        False, "Print the runs, compilations and memory, and train nothing. For tune, print the "
        "ranges.")


@dataclasses.dataclass(frozen=True)
class Tuning(Declarations):
    """How `tune` searches."""

    tune: str | None = declare(
        None, "The settings to search, each as NAME or NAME:LOW:HIGH. The default is alpha, "
        "epsilon, gamma, outer_rate, local_steps, batch_size, bits and your own fields that "
        "declare a search, except those that you give one value.")
    trials: int = declare(
        48, "How many settings each method tries, in each scenario.", low=1, high=100_000)
    tuning_seeds: str | None = declare(
        None, "The seeds that each trial runs on. The default is 1000 and 1001. Winners are "
        "scored on --seed, by default 0 to 2.")
    trials_at_once: int | None = declare(
        None, "How many trials share a compilation and run together. The default is 1, or 3 for "
        "tpe. More fill an accelerator, and fewer learn more from each trial.", low=1, high=100_000)
    sampler: str = declare(
        "surrogate", "How trials are chosen. surrogate models the time near the best trials so "
        "far. pattern moves from the best, one trial at a time. Both may leave a range that isn't "
        "given in --tune. tpe samples the whole of each range.",
        choices=("surrogate", "pattern", "tpe"))
    storage: str | None = declare(
        None, "A file or a database in which commands share their trials, as in trials.log or "
        "postgresql://HOST/NAME. Start the same command in each process, on any host.",
        form="name")


@dataclasses.dataclass(frozen=True)
class Entering(Declarations):
    """What `leaderboard` races."""

    scenarios: str | None = declare(
        None, "The scenarios to race in, from paper, calm, stragglers, slow_links, skewed, harsh, "
        "ring, cloud, dropouts and attackers. The default is all.")
    name: str | None = declare(None, "What the tables call the method that --algorithm enters.")
    cloud_regions: str | None = declare(
        None, "Your copy of cloud_regions.csv. Without it, nothing is trained in the scenario "
        "cloud.")
    retrain: bool = declare(
        False, "Tune and score the built-in methods too, in place of using the times that ship "
        "with qtdsgd. It takes hours on a CPU.")
    full: bool = declare(
        False, "Use the larger size, which is meant for an accelerator. It implies --retrain.")


@dataclasses.dataclass(frozen=True)
class Devices(Declarations):
    """The arguments of `setup`."""

    cpu_devices: int | None = declare(
        None, "How many JAX devices to split the CPU into. The default is one for each core.",
        low=1)
    cache_dir: str | None = declare(
        None, "Where compilations are kept. The default is qtdsgd in the user's cache folder, and "
        "an empty value keeps none.", form="folder")
    cache_gb: float | None = declare(
        None, "Each command first cuts that cache to this many GiB, by deleting what was used "
        "longest ago. The default is 2.", above=0)
    coordinator: str | None = declare(
        None, "To work with other hosts: host 0's ADDRESS:PORT, slurm under srun, or auto on a "
        "pod.")
    hosts: int | None = declare(None, "How many hosts there are.", low=1)
    host_id: int | None = declare(None, "This host's number, from 0.", low=0)
# fmt: on


OPTIONS = settings_of(Options)
TRAINING, TUNING, ENTERING, DEVICES = map(settings_of, (Training, Tuning, Entering, Devices))
