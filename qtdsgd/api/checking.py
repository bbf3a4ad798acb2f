"""Testing the machine that this runs on, and a user's own rule."""

from typing import Any

import pandas as pd

from qtdsgd.checks import agreement, contract, footprint
from qtdsgd.checks.trials import Finding
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.execution import hosts
from qtdsgd.execution.devices import Machine, this_machine
from qtdsgd.execution.stored_runs import versions

# Memory goes first, while the process has freed little that it could use again unseen.
PARTS = {
    "memory": ("Memory on each device, at the paper's MNIST size", footprint.memory),
    "methods": ("Small runs against the CPU", agreement.methods),
    "compressors": ("Compressors against the CPU", agreement.compressors),
    "checkpoints": ("Resumed against unbroken runs", agreement.checkpoints),
}
_WORDS = {True: "ok", False: "FAILED", None: "skipped"}


def check() -> pd.DataFrame:
    """Tests this machine's devices against its CPU, and prints each finding as it comes.

    It runs every method briefly, resumes checkpoints, and compares planned with measured memory.
    It needs no data or network. With several hosts, all must call it.

    Returns:
        A row for each finding: `part`, `case`, `passed`, `detail`, and `step_ms`, which is the
        time of one round of one run.

    Raises:
        QtdsgdError: If any finding is a mismatch.

    Example:
        >>> qtdsgd.check()["passed"].all()  # doctest: +SKIP
        True
    """
    machine, cpu = this_machine(), _cpu()
    _say(_heading(machine))
    rows = []
    for part, (title, findings) in PARTS.items():
        _say(f"\n{title}")
        for own in findings(machine, cpu):
            # Each host measures its own memory, and any one's failure counts.
            everyones = (Finding(*each) for each in hosts.every_hosts(own))
            finding = next((each for each in everyones if each.passed is False), own)
            timing = f"{finding.step_ms:9.3f} ms a round" if finding.step_ms else ""
            _say(f"  {_WORDS[finding.passed]:8}{finding.case:27}{finding.detail:34}{timing}")
            rows.append({"part": part, **finding._asdict()})
    if failed := [f"{row['case']} ({row['part']})" for row in rows if row["passed"] is False]:
        raise QtdsgdError(
            f"{len(failed)} of {len(rows)} checks failed: {'; '.join(failed)}. Don't rely on this "
            "machine's results until that is explained. JAX_PLATFORMS=cpu runs on the CPU instead."
        )
    skipped = sum(row["passed"] is None for row in rows)
    passed = f"\n{len(rows) - skipped} checks passed"
    _say(f"{passed}, {skipped} skipped." if skipped else f"{passed}.")
    return pd.DataFrame(rows)


def check_algorithm(algorithm: Any, **settings: Any) -> pd.DataFrame:
    """Tests an update rule against the contract that every built-in rule meets, and prints it.

    On a small convex problem with skewed data, the rule must keep its identity, learn, bring its
    nodes to agree, resume, and give the same numbers in a grid. With local steps, empty batches,
    failures and redrawn graphs, it must learn or be refused by name.

    Args:
        algorithm: A rule's class or instance, or a built-in rule's name.
        **settings: Settings of `run` in place of the test's own, such as `alpha` or `compressor`.

    Returns:
        A row for each finding: `case`, `passed` (None where it doesn't apply) and `detail`.

    Raises:
        QtdsgdError: If the rule can't be charged rightly, or if any finding fails.

    Example:
        >>> found = qtdsgd.check_algorithm("choco", compressor="sign")  # doctest: +SKIP
    """
    rows = []
    for finding in contract.findings(algorithm, settings, this_machine()):
        _say(f"{_WORDS[finding.passed]:8}{finding.case}: {finding.detail}".removesuffix(": "))
        rows.append(finding)
    if failed := [f"{each.case} ({each.detail})" for each in rows if each.passed is False]:
        raise QtdsgdError(
            f"The rule fails {len(failed)} of {len(rows)} tests: {'; '.join(failed)}."
        )
    return pd.DataFrame(rows).drop(columns="step_ms")


def _cpu() -> Machine:
    try:
        return this_machine("cpu")
    except RuntimeError as error:
        raise QtdsgdError(
            f"The check compares with the CPU, which JAX doesn't offer here ({error}). Add cpu to "
            "JAX_PLATFORMS, as in cuda,cpu."
        ) from error


def _heading(machine: Machine) -> str:
    libraries = ", ".join(f"{name} {versions().get(name)}" for name in ("qtdsgd", "jax", "flax"))
    heading = (
        f"{libraries}\n{len(machine.devices)} × {machine.devices[0].device_kind} on "
        f"{machine.hosts} host(s), with a budget of {machine.device_memory / 2**30:.1f} GiB each."
    )
    if machine.platform == "cpu":
        heading += "\nJAX has no accelerator here, so the GPU's plan is tested on the CPU."
    return heading


def _say(text: str) -> None:
    if hosts.is_leader():
        print(text.rstrip(), flush=True)
