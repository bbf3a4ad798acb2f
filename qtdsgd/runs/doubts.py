"""Warns of a run that is valid, but can hardly do what it is meant to."""

import numpy as np

from qtdsgd.clock.conditions import Conditions
from qtdsgd.common.errors import warn
from qtdsgd.network.spectrum import gap_of, spectrum
from qtdsgd.runs.run import Run

_TELLING_ROUNDS = 20


def warn_if_idle(run: Run) -> None:
    """Warns of a deadline, a batch or a schedule that can't do what it is meant to."""
    config, conditions = run.config, run.conditions
    is_real = (config.live and not config.throttle) or config.replay
    if (
        conditions.deadline
        and not (is_real or conditions.policy)
        and conditions.time_for_samples * conditions.speeds.mean < 1 - 1e-9
    ):
        if not conditions.batch_sizes(np.array(conditions.speeds.fastest(config.steps))).any():
            warn(
                f"No node of {run.settings['algorithm']} finishes a gradient within "
                f"T_d = {conditions.deadline:.3g} s, so it can't learn. Raise --deadline."
            )
    if (seconds := conditions.round_deadline) and not conditions.policy:
        fastest = np.full(config.nodes, conditions.speeds.fastest(config.steps))
        if not conditions.steps_within(seconds, fastest).any():
            warn(
                f"No node of {run.settings['algorithm']} finishes a step within the round's "
                f"{seconds:.3g} s, so it can't learn. Raise --deadline."
            )
    if run.rule.has_async_server:
        _warn_of_an_idle_server(run)
    if run.model.statistics and config.batch_size == 1 and "batch_size" not in config.ignored:
        warn("With --batch_size=1, any batch statistics come from one sample. Use a larger batch.")
    moments = {"warmup": config.warmup or 0, "decay_at": min(config.milestones, default=0)}
    for name, moment in moments.items():
        if moment > config.steps and not config.budgets:
            warn(f"--{name}={getattr(config, name)} lies past the run's {config.steps} rounds.")


def _warn_of_an_idle_server(run: Run) -> None:
    config, cycle, name = run.config, run.conditions.cycle, run.settings["algorithm"]
    assert cycle
    if cycle.buffer_size > (uploads := config.steps * config.nodes):
        warn(f"{name}'s {uploads:,} uploads never fill its buffer of {cycle.buffer_size:,}.")
    if cycle.staleness_limit and config.steps >= _TELLING_ROUNDS:
        heard = np.unique(run.clock().draw(0, _TELLING_ROUNDS).uploads.node)
        if len(heard) < config.nodes:
            warn(
                f"In {name}'s first {_TELLING_ROUNDS} rounds, only {len(heard)} of {config.nodes} "
                f"nodes get an upload in. Its staleness limit of {cycle.staleness_limit} stops "
                "slow ones, whose samples then don't count."
            )


def warn_if_full_mixing_diverges(conditions: Conditions) -> None:
    links = conditions.links
    if conditions.config.full_mixing and links.has_one_spectrum and gap_of(links.network):
        if (smallest := spectrum(links.network).smallest) <= -1 / 3 + 1e-9:
            warn(
                f"With --full_mixing, W's eigenvalues must be above -1/3, and one is "
                f"{smallest:.3g}, so D² may diverge. Raise --kappa_offset."
            )


def instability(name: str, step: float, conditions: Conditions) -> str | None:
    """Words the warning for a consensus step size, such as ε, at which gossip may diverge."""
    network = conditions.links.in_round(0).planned
    # No eigenvalue of W is below −1, so steps below 1 are always stable.
    if step < 1 or not len(network.edges):
        return None
    is_plain = conditions.links.has_one_spectrum and not conditions.config.overlap
    if is_plain and network.is_symmetric and gap_of(network):
        limit = 2 / (1 - spectrum(network).smallest)
        reason = f"2/(1 − λ_min(W)) = {limit:.3g}, so the mixing is"
    else:
        limit = 1 / network.shares_sent.max()
        reason = f"1/(1 − min w_ii) = {limit:.3g}, so the mixing may be"
    if step < limit * (1 - 1e-9):
        return None
    mend = "Lower it, or raise --steps" if name == "epsilon" else "Lower it"
    return f"--{name} is {step:.3g}, past {reason} unstable. {mend}."
