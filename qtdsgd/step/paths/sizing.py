"""What every plan needs to know of a group of runs: its work, its gossip and its calls' length."""

from typing import NamedTuple

import numpy as np

from qtdsgd.clock.conditions import Conditions
from qtdsgd.step.computation import Computation, StepPlan
from qtdsgd.step.mixing import SparseLayout, choose_layout

# Up to here a dense product is cheap, so a grid's graphs share a compilation whatever their form.
_FEW_NODES = 64
# A call is kept to about this much arithmetic and host input, so that Ctrl-C is heard soon.
# Each call maps its scratch memory anew, which would cost a deep model's shorter calls a tenth.
_SEGMENT_WORK, _SEGMENT_INPUTS = 6e10, 2e6


class Load(NamedTuple):
    """The size of one node's gradient."""

    parameters: int
    numbers_per_sample: int
    multiply_adds: int
    has_convolutions: bool
    capacity: int


def must_be_sparse(run: Conditions) -> bool:
    return run.config.nodes > _FEW_NODES and shared_layout([run]) is not None


def shared_layout(runs: list[Conditions]) -> SparseLayout | None:
    """Sizes that hold every run's graph, if each is faster in sparse form."""
    layouts = [run.gossips and choose_layout(run.links.network) for run in runs]
    return SparseLayout(*np.max(layouts, axis=0).tolist()) if all(layouts) else None  # type: ignore[arg-type]


def most_rounds(
    computation: Computation, load: Load, plan: StepPlan, runs: list[Conditions], work: float = 0
) -> int:
    """How many rounds fit in one call. By default, its `work` in multiply-adds suits a CPU."""
    nodes, layout = computation.nodes, plan.sparse
    inputs = 8 * nodes + 32 * computation.rule.most_marks
    if computation.rule.asynchronous:
        inputs += 6 * max(len(run.links.network.edges) for run in runs) + 48 * nodes
    elif computation.links_vary:
        inputs += 2 * nodes * layout.width + 3 * layout.spilled if layout else nodes**2
    gradients = load.capacity * computation.local_steps * load.multiply_adds
    of_a_round = nodes * (gradients + min(nodes, 64) * load.parameters)
    return max(1, int(min((work or _SEGMENT_WORK) / of_a_round, _SEGMENT_INPUTS / inputs)))


def even_part(total: int, most: int) -> int:
    """The size of the fewest equal parts, of at most `most`, that cover `total`."""
    return -(-total // -(-total // most))


def room_for_terms(rounds: int, nodes: int, usual: float, block: int) -> int:
    """A first allowance for a call's asynchronous terms, of which an event usually has `usual`."""
    return int(rounds * nodes * (1.1 * usual + 1)) + block


def terms_of_an_event(runs: list[Conditions]) -> float:
    """Gives the mean number of models that an event reads, in the run that has the most."""
    gossiping = (run for run in runs if not (run.cycle and run.cycle.pairwise))
    return max([1, *(float(run.links.network.in_degrees.mean()) for run in gossiping)])
