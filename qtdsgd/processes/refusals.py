"""Names what a live run can't do, before any process starts."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.compressors.base import Compressor
from qtdsgd.processes.packing import Codec, from_bytes, to_bytes
from qtdsgd.runs.run import Run
from qtdsgd.settings.config import is_off, name_of
from qtdsgd.settings.options import Options
from qtdsgd.step.forecast import Forecast
from qtdsgd.step.meter import Meter
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.calls import call_of, calls_in

_FAILURES = "a live run has the failures of its own network, and makes up none"
_SETTINGS = {
    **dict.fromkeys(["link_failure", "node_dropout", "availability", "participation"], _FAILURES),
    "overlap": "a live round waits for its own messages",
    "redraw": "a process must know ahead how many neighbours it can have",
    "time_budget": "a run's length is set before it starts. Use --steps",
    "optimality_gap": "no process holds all the data",
    "wait_for": "a live round can't break off a slow node's gradient",
    "byzantine": "most attacks need the honest nodes' messages, which no process has",
    "deadline_policy": "a policy's deadlines are found ahead, from simulated times",
    "replay": "that is for qtdsgd run",
}
_OPTIONS = (
    "node_devices",
    "vectorize",
    "device_plan",
    "convolutions",
    "deterministic",
    "extendable",
)


def check_options(options: Options) -> None:
    given = [name for name in _OPTIONS if getattr(options, name)]
    for name in given + ["shard"] * (options.share[1] > 1):
        raise QtdsgdError(f"--{name} is for simulated runs. A live process has one node. Drop it.")


def check_settings(settings: Mapping[str, Any]) -> None:
    for name, reason in _SETTINGS.items():
        value = settings.get(name)
        is_unset = isinstance(value, int | float | None) and (not value or is_off(name, value))
        if not is_unset:
            raise QtdsgdError(f"qtdsgd live can't take --{name}: {reason}.")


def check(run: Run) -> None:
    if why := _against_the_run(run) or _against_the_rule(run):
        raise QtdsgdError(f"qtdsgd live can't run {run.settings['algorithm']} {why}")
    _check_compressors(run)


def _against_the_run(run: Run) -> str | None:
    config, conditions = run.config, run.conditions
    if config.exact_bits != 32:
        return "with --exact_bits=16, since it sends exact numbers as float32. Drop the flag."
    if run.settings.get("collective") in ("ring", "auto"):
        return f"with --collective={config.collective}. Its all-reduce is two_phase or all_gather."
    if config.nodes < 2:
        return "on one node. Raise --nodes."
    if run.samples.is_sparse:
        return "on data that is kept sparse. Use a subset, or fewer features."
    if conditions.deadline and (run.model.problem.needs_keys or config.epochs):
        return (
            "to a deadline with batch statistics, dropout, augmentation, --random_offsets or "
            "--epochs: it adds up pieces of a batch until the time is up. Use --batching=fixed."
        )
    if conditions.round_deadline:
        return "with --batching=round_deadline. Use --batching=deadline, which is a real one."
    if run.rule.has_async_server:
        return "since no process acts as an asynchronous server."
    if not run.rule.asynchronous:
        return None
    if config.async_timing == "blocking" and not run.rule.is_pairwise:
        return "with --async_timing=blocking, which no real node can do. The default is confirmed."
    if conditions.links.changing:
        return "on a graph that changes, since its nodes share no round."
    if conditions.rule.statistics:
        return "while it sends a model's statistics. Add --nosend_statistics."
    if run.rule.is_pairwise and config.sends_in_background:
        return f"with --async_timing={config.async_timing}: a node waits for its own swap."
    return None


def _against_the_rule(run: Run) -> str | None:
    if run.rule.in_background:
        return "since it sends in the background, and a live round waits for its own messages."
    if run.rule.is_lossy and _largest_compressed(run) > limits.LARGEST_PART:
        return f"with a compressor on over {limits.LARGEST_PART:,} numbers at once. Use --lora."
    if run.rule.remembering:
        return "with a compressor that has a memory, as low_rank has with --warm_start."
    if any(call.kind == "work" for call in calls_in(*run.rule.steps)):
        return "since it reads round.batch_sizes or round.steps_taken, which are simulated."
    if not run.rule.splittable:
        return (
            "since a node's step depends on its row among all nodes, as with a constant or a "
            "random number for each row. A process has only its own. For each node's own noise "
            "in a message, use a compressor, whose key differs by node."
        )
    if run.rule.asynchronous or (
        name_of(run.config.algorithm) and run.conditions.rule.even_messages
    ):
        return None
    if run.conditions.deadline and any(call.same_batch for call in run.rule.calls):
        return "to a deadline, since it takes the same batch twice. Use --batching=fixed."
    if Forecast(run.computation(1), Meter._fields, run.hyperparameters).needs_training:
        return "since what it sends depends on its models. A receiver must know a message's length."
    return None


def _largest_compressed(run: Run) -> int:
    share = run.model.size.trained // run.config.nodes if run.conditions.rounds_twice else 0
    return int(max(share, *(each.size for each in jax.tree.leaves(run.rule.context.params))))


def _check_compressors(run: Run) -> None:
    """Tries each of the user's on made-up numbers."""
    calls = ((call_of(each), each) for each in jaxprs.equations(run.rule.step))
    for call, equation in ((call, each) for call, each in calls if call and call.codecs):
        if call.compressor.pack is Compressor.pack:  # type: ignore[attr-defined]
            raise QtdsgdError(
                f"qtdsgd live must know the bytes that {call.compressor.__name__} sends. Give it "
                "the methods pack and unpack, or use a compressor that has them."
            )
        if call.by_default and not name_of(run.config.compressor):
            axes = (not run.rule.asynchronous) + (call.kind == "exchange")
            for shape in {atom.aval.shape[axes:] for atom in equation.outvars}:
                codec = Codec(run.config.compressor, shape)
                _check_packing(codec, in_shares=run.conditions.rounds_twice)


def _check_packing(codec: Codec, *, in_shares: bool) -> None:
    key, name, layouts = jax.random.key(0), codec.compressor.name, codec.layouts()
    tensor = jax.random.normal(key, codec.shape)

    @jax.jit
    def both_ways() -> Any:
        message = codec.compressor.compress(key, codec.seen(tensor))
        data = to_bytes(codec.encoded(key, tensor), layouts)
        return message.values, message.bits, codec.seen(codec.decoded(from_bytes(data, layouts)))

    if any(
        not 0 < a.bits <= 32 or (a.bits < 32 and jnp.issubdtype(a.dtype, jnp.floating))
        for a in layouts
    ):
        raise QtdsgdError(f"{name}.pack must give whole numbers at 1 to 32 bits, or float32 at 32.")
    values, bits, unpacked = both_ways()
    if not np.allclose(values, unpacked, rtol=1e-5, atol=1e-6):
        raise QtdsgdError(f"{name}.unpack doesn't give the values that its compress does.")
    if (packed := sum(np.prod(a.shape, dtype=int) * a.bits for a in layouts)) != bits:
        raise QtdsgdError(f"{name} packs {packed:,} bits for a tensor, and is charged {bits:,}.")
    if in_shares and (codec.compressor.shaped or layouts[0].shape != (tensor.size,)):
        raise QtdsgdError(
            f"{name} quantizes, so an all-reduce cuts the first array of its pack into shares. "
            "That must be a vector with a code for each number. Or use --collective=all_gather."
        )
