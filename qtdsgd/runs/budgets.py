"""How many rounds a budget of time, bits or epochs pays for."""

import copy
from collections.abc import Callable

import numpy as np

from qtdsgd.clock.conditions import Clock
from qtdsgd.clock.ledger import Ledger
from qtdsgd.common.errors import NoRoundError, QtdsgdError, warn
from qtdsgd.runs.run import Run
from qtdsgd.settings.config import SETTINGS
from qtdsgd.step.forecast import Forecast
from qtdsgd.step.meter import Meter
from qtdsgd.store import retiming

# Ten rounds of 0.1 s fit in 1 s, however the sum rounds.
_FULL = 1 + 1e-9
_NUMBERS_IN_A_BLOCK = 2**18
# After this many rounds, the rate of spending tells whether the budget will ever run out.
_TELLING_ROUNDS = 2000
COSTLY_COUNTS = tuple(name for name in Meter._fields if name != "clipped")
_UNITS = {"time_budget": "seconds", "bits_budget": "bits", "epochs": "epochs"}


def counts_needed(run: Run) -> tuple[str, ...]:
    """The fields of the meter that the run's budgets depend on."""
    if run.config.budgets.keys() == {"epochs"}:
        return ("batches",)
    return COSTLY_COUNTS


def shares_spent(run: Run, ledger: Ledger) -> dict[str, float]:
    config, totals = run.config, ledger.totals
    costs = retiming.costs(totals, run.settings, run.model.size)
    spent = {
        "time_budget": costs["sim_time"],
        "bits_budget": costs["bits_sent"],
        "epochs": totals["gradients"] / run.all_samples,
    }
    return {name: float(spent[name] / limit) for name, limit in config.budgets.items()}


def fits(run: Run, ledger: Ledger, rounds: int) -> bool:
    """Whether the first `rounds` are within every budget. It refuses one that gives no run."""
    shares = shares_spent(run, ledger)
    name = max(shares, key=shares.__getitem__)
    limit, share = run.config.budgets[name], shares[name]
    budget, method = f"--{name}={limit:g}", run.settings["algorithm"]
    if share > _FULL and rounds == 1:
        raise NoRoundError(
            f"{budget} pays for no round of {method}, whose first takes {share * limit:,.4g} "
            f"{_UNITS[name]} with --seed={run.config.seed}. Raise it."
        )
    if rounds >= _TELLING_ROUNDS and share * SETTINGS["steps"].high < rounds:
        raise QtdsgdError(
            f"{budget} would not end {method}, which takes {share * limit:,.4g} {_UNITS[name]} in "
            f"{rounds:,} rounds. Lower it, or add another budget."
        )
    return share <= _FULL


def _refuse_if_stalled(run: Run, spent: dict[int, float], rounds: int, ledger: Ledger) -> None:
    """Refuses a run that has stopped spending. `spent` keeps the shares at earlier rounds."""
    if rounds < _TELLING_ROUNDS or rounds < 2 * max(spent, default=0):
        return
    share = sum(shares_spent(run, ledger).values())
    if share in spent.values():
        raise QtdsgdError(
            f"{run.settings['algorithm']} spends none of --{next(iter(run.config.budgets))} from "
            f"round {max(spent):,} to {rounds:,}, so it may never stop. Add --time_budget."
        )
    spent[rounds] = share


def warn_if_overspent(run: Run, ledger: Ledger) -> None:
    """Warns of a run that went over its budget, as its trial run rounded another way."""
    for name, share in shares_spent(run, ledger).items():
        if share > _FULL:
            warn(
                f"{run.settings['algorithm']} with --seed={run.config.seed} went {share - 1:.2%} "
                f"over --{name}, as its costs depend on its models."
            )


def rounds_paid_for(run: Run, forecast: Forecast | None) -> int:
    """Finds T by running the clock alone. An asynchronous run needs no `forecast`."""
    clock, hyperparameters = run.clock(), run.hyperparameters
    if forecast is None:
        return count_rounds(run, lambda at: _after_event_round(clock, at))
    done, block, growing = 0, 1, True
    spent: dict[int, float] = {}
    while block:
        before, stop = copy.deepcopy(clock.ledger), done + block
        clock.account(clock.draw(done, stop), forecast.spent(hyperparameters, done, stop))
        if fits(run, clock.ledger, stop):
            done = stop
            _refuse_if_stalled(run, spent, done, clock.ledger)
        else:
            clock.ledger, growing = before, False
        # Powers of two, so that halving closes in on the last round.
        if not growing:
            block //= 2
        elif block * run.config.nodes < _NUMBERS_IN_A_BLOCK:
            block *= 2
    return done


def count_rounds(run: Run, play: Callable[[int], Ledger], most: float = np.inf) -> int:
    """Counts the rounds that fit. `play` takes a numbered round, and returns the ledger."""
    done = 0
    spent: dict[int, float] = {}
    while done < most and fits(run, ledger := play(done), done + 1):
        done += 1
        _refuse_if_stalled(run, spent, done, ledger)
    return done


def _after_event_round(clock: Clock, at: int) -> Ledger:
    clock.account(clock.draw(at, at + 1), np.zeros(1))
    return clock.ledger
