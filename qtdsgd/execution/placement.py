"""How many runs go on the devices at once, and over how many devices each is split."""

import collections
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jax.sharding import Mesh

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.limits import LARGEST_CHUNK
from qtdsgd.execution import memory
from qtdsgd.execution.devices import Machine
from qtdsgd.runs.run import Run
from qtdsgd.settings.options import Options
from qtdsgd.step.computation import Loop
from qtdsgd.step.split import NodeSplit

# Numbers in the stacked models, from which a run gains by using idle devices.
_WORTH_SPLITTING = 400_000
# Multiply-adds in one node's batch, from which even that node alone keeps a device busy.
_GRADIENT_WORTH_A_DEVICE = 1e8


@dataclasses.dataclass(frozen=True)
class Group:
    """Runs that share a compilation, and how they lie on a machine.

    It holds the finished ones too. Rounding depends on a chunk's shape, so resuming must keep that.
    """

    loop: Loop
    runs: list[Run]
    machine: Machine
    # Each number of devices that a run may be split over, from the least.
    splits: list[int]
    run_devices: int
    runs_per_device: int
    # An estimate, until `fitted` has asked the compiler.
    bytes_per_device: int

    @property
    def size(self) -> int:
        return self.run_devices * self.runs_per_device

    @property
    def mesh(self) -> Mesh:
        return self.machine.mesh(self.run_devices, self.loop.plan.split.devices)

    def chunks(self, starts: Mapping[str, int] | None = None) -> Iterator[tuple[int, list[Run]]]:
        """Yields the runs that go in step, with their round in `starts`, or else all from 0."""
        left = [run for run in self.runs if starts is None or run.training_id in starts]
        for (start, *_), runs in _in_step(left, starts or {}).items():
            for first in range(0, len(runs), self.size):
                yield start, runs[first : first + self.size]


def _in_step(runs: Sequence[Run], starts: Mapping[str, int]) -> dict[tuple[Any, ...], list[Run]]:
    together = collections.defaultdict(list)
    for run in runs:
        config = run.config
        # A budget's T differs a little by seed, and a run idles along once it has ended. One that
        # keeps past models may not, since it has only as many as its own rounds need.
        idles = config.budgets and config.async_timing == "blocking"
        end = config.steps.bit_length() if idles else config.steps
        together[starts.get(run.training_id, 0), bool(idles), end, config.eval_every].append(run)
    return together


def _most_in_step(runs: Sequence[Run]) -> int:
    return max(map(len, _in_step(runs, {}).values()))


def estimated(loop: Loop, runs: list[Run], machine: Machine, options: Options) -> Group:
    """The placement that an estimate of memory allows. It compiles nothing."""
    count, nodes, run = len(machine.devices), loop.plan.split.nodes, runs[0]
    splits = [each for each in range(1, count + 1) if count % each == 0]
    if options.node_devices:
        if options.node_devices not in splits:
            raise QtdsgdError(f"--node_devices={options.node_devices} must divide {count} devices.")
        splits = [options.node_devices]
    if not run.rule.splittable:
        if 1 not in splits:
            raise QtdsgdError(
                f"{run.settings['algorithm']} uses a node's row index or the number of rows, "
                "so its nodes can't be split over devices. Drop --node_devices. For n, use "
                "round.nodes."
            )
        splits = [1]

    needs = memory.estimate(loop, run, machine.platform)
    fitting = [each for each in splits if needs.per_device(1, each) <= machine.device_memory]
    if not fitting:
        raise _too_large(run, f"about {_gib(needs.per_device(1, splits[-1]))}", splits[-1], machine)
    node_devices = fitting[0]
    is_deep = loop.plan.capacity * run.model.multiply_adds >= _GRADIENT_WORTH_A_DEVICE
    if (is_deep or nodes * run.model.size.trained >= _WORTH_SPLITTING) and loop.all_at_once:
        in_step, least = _most_in_step(runs), 1 if is_deep else 8
        spare = [each for each in fitting if each * in_step <= count and least * each <= nodes]
        node_devices = max(spare, default=node_devices)

    room = needs.most_runs(node_devices, machine) if options.vectorize else 1
    group = _spread(Group(loop, runs, machine, splits, 0, 0, 0), node_devices, room)
    planned = needs.per_device(group.runs_per_device, node_devices)
    return dataclasses.replace(group, bytes_per_device=planned)


def _spread(group: Group, node_devices: int, room: int) -> Group:
    """Places the group in chunks of even size, with at most `room` runs on a device."""
    in_step, run_devices = _most_in_step(group.runs), len(group.machine.devices) // node_devices
    if group.machine.hosts == 1:
        run_devices = min(run_devices, in_step)
    chunks = -(-in_step // (min(max(room, 1), LARGEST_CHUNK) * run_devices))
    split = NodeSplit(group.loop.computation.nodes, node_devices)
    loop = dataclasses.replace(group.loop, plan=dataclasses.replace(group.loop.plan, split=split))
    each = -(-in_step // (chunks * run_devices))
    return dataclasses.replace(group, loop=loop, run_devices=run_devices, runs_per_device=each)


def fitted(group: Group) -> Group:
    """Compiles the group, and shrinks its chunks until the compiler's own figure is in budget."""
    budget = group.machine.device_memory
    while True:
        try:
            _, needed = memory.compiled(group.loop, group.runs[0], group.mesh, group.size)
        except Exception as error:
            if not memory.ran_out(error):
                raise
            group = smaller(group)
            continue
        if needed is None:
            return group
        if needed <= budget:
            return dataclasses.replace(group, bytes_per_device=needed)
        group = smaller(group, needed)


def smaller(group: Group, needed: int | None = None) -> Group:
    """Puts fewer runs on a device, or else splits wider. Without `needed`, memory ran out."""
    node_devices = group.loop.plan.split.devices
    if group.runs_per_device > 1:
        share = group.machine.device_memory / needed if needed else 1 / 2
        return _spread(group, node_devices, int(share * group.runs_per_device))
    if wider := [each for each in group.splits if each > node_devices]:
        return _spread(group, wider[0], 1)
    if needed:
        raise _too_large(group.runs[0], _gib(needed), node_devices, group.machine)
    raise QtdsgdError(
        f"Memory ran out with one run of {group.runs[0].settings['algorithm']} on {node_devices} "
        "device(s). Finished runs and checkpoints are safe. Stop other programs that use the "
        "memory, or use fewer nodes, a smaller model or more devices."
    )


def _too_large(run: Run, needed: str, devices: int, machine: Machine) -> QtdsgdError:
    or_split = " or --node_devices" if devices < len(machine.devices) else ""
    return QtdsgdError(
        f"One run of {run.settings['algorithm']} needs {needed} on each of {devices} device(s), "
        f"and the budget is {_gib(machine.device_memory)}. Use fewer nodes or a smaller model, or "
        f"raise --memory_gb{or_split}."
    )


def _gib(count: int) -> str:
    return f"{count / 2**30:,.3g} GiB"
