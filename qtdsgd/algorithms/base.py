"""What an update rule is, and what it is handed."""

from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol

import jax
from flax import struct

from qtdsgd.common.stack import Stack

if TYPE_CHECKING:
    from qtdsgd.compressors.base import Compressor
    from qtdsgd.settings.config import Config


class Round(Protocol):
    """One step's gradients and links. Every call is metered, so nothing goes uncharged."""

    @property
    def index(self) -> jax.Array:
        """The steps done before this one, local steps included."""

    @property
    def alpha(self) -> jax.Array:
        """The gradient step size, after its schedule."""

    def setting(self, name: str) -> jax.Array:
        """`epsilon`, `gamma` or `tracking_momentum`, if the algorithm lists it in `reads`."""

    def gradient(self, x: Stack) -> Stack:
        """Each node's direction at `x` on a fresh batch: under plain SGD, its mean gradient."""

    def send(
        self, x: Stack, compressor: "Compressor | None" = None, *, contractive: bool = False
    ) -> Stack:
        """Sends each row to the node's neighbours, and returns the rows as they receive them.

        The run's compressor is used unless one is given. With `contractive`, an unbiased
        message with relative variance ω is divided by 1 + ω.
        """

    def pull(self, x: Stack, heard: Stack) -> Stack:
        """Σ_{j≠i} w_ij·(heard_j − x_i) for each node i."""

    def gossip(self, known: Stack) -> Stack:
        """(W − I)·known, for rows that the neighbours already hold. Its mean is zero."""

    def all_reduce(self, x: Stack) -> Stack:
        """The mean of all rows at every node, charged as a ring all-reduce."""


class Event(Protocol):
    """One node's turn. Its stacks hold one model, without a node axis."""

    @property
    def alpha(self) -> jax.Array: ...

    @property
    def at_cycle_start(self) -> Stack:
        """The node's model when it began to compute."""

    @property
    def average(self) -> Stack:
        """Σ_j w_ij·x_j over the newest models that it holds, its own included."""

    def gradient(self, x: Stack) -> Stack: ...


class Method(struct.PyTreeNode):
    """A frozen dataclass. Its fields are traced numbers, and its class attributes are structure."""

    batching: ClassVar[str | None] = "fixed"
    # The default for --compressor. None means that the method never compresses.
    compressor: ClassVar[str | None] = "none"
    reads: ClassVar[tuple[str, ...]] = ()
    links: ClassVar[Literal["graph", "all", "none"]] = "graph"
    # Neighbours add up a node's messages, so one that a failed link missed must still be paid for.
    sends_differences: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return type(self).__name__

    def objection(self, config: "Config") -> str | None:
        """Why these settings have no meaning for this method, if they have none."""
        return None


class Algorithm(Method):
    """A synchronous update rule. Every array of its state has the node as its first axis."""

    def init(self, x: Stack) -> Any:
        """The state, from the initial models: a `Stack`, or a named tuple with a field `x`."""
        return x

    def step(self, state: Any, round: Round) -> Any:
        """The state after one step."""
        raise NotImplementedError(f"{self.name} needs a method step(self, state, round).")


class AsyncAlgorithm(Method):
    """A rule by which one node updates whenever its cycle ends."""

    batching = None
    compressor = None
    # The average is with one random neighbour, who takes it as its own model too.
    pairwise: ClassVar[bool] = False

    def update(self, event: Event) -> Stack:
        """The node's new model."""
        raise NotImplementedError
