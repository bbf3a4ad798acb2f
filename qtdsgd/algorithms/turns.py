"""What an update rule is handed in a step."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Literal, Protocol

import jax

from qtdsgd.common.stack import Stack

if TYPE_CHECKING:
    from qtdsgd.compressors.base import Compressor


class Turn(Protocol):
    """What a node can do in any kind of rule."""

    @property
    def index(self) -> jax.Array:
        """The steps done before this one, local steps included. In an event, this node's."""

    @property
    def alpha(self) -> jax.Array:
        """The gradient step size, after its schedule."""

    @property
    def key(self) -> jax.Array:
        """A JAX key for this step. In a round, all nodes get the same one."""

    @property
    def nodes(self) -> int:
        """n, the number of nodes."""

    @property
    def attackers(self) -> int:
        """F, how many nodes attack. A rule isn't told which."""

    def setting(self, name: str) -> jax.Array:
        """Reads a built-in rule's setting.

        Args:
            name: Such as `epsilon` or `gamma`, if the rule lists it in `reads`.

        Returns:
            The run's value.
        """

    def gradient(self, x: Stack, *, same_batch: bool = False) -> Stack:
        """Computes on a fresh batch, and is charged that batch's time.

        Args:
            x: The models at which to take the gradient.
            same_batch: Takes the samples of this step's last gradient again, at the same charge.

        Returns:
            Each node's direction after `--optimizer`. Under plain SGD, that is its mean gradient.
        """

    def send(
        self,
        x: Stack,
        compressor: "Compressor | Literal['none'] | None" = None,
        *,
        contractive: bool = False,
    ) -> Stack:
        """Sends one message from each node to its neighbours, and is charged its bits and time.

        With a server, a value that comes from `all_reduce` alone is sent as the download.

        Args:
            x: What to send. Its tensors need not have the model's shapes.
            compressor: In place of the run's. "none" sends exact values, at `--exact_bits` each.
            contractive: Divides an unbiased message of relative variance ω by 1 + ω.

        Returns:
            `x` as the neighbours receive it.
        """

    def log(self, name: str, value: jax.Array | float) -> None:
        """Records a number as a metric: the mean of the honest nodes' latest values.

        Args:
            name: The metric's, in tables, figures and `--target`.
            value: One number, or one for each node. A node that gives NaN is left out.
        """


class Round(Turn, Protocol):
    """What a synchronous rule is handed: all nodes' gradients and links. Every call is charged.

    Calls may stand inside `lax.cond`, `lax.switch`, `lax.scan` and `lax.fori_loop`.

    Example:
        >>> def step(self, x, round):
        ...     return x + round.gossip(round.send(x)) - round.alpha * round.gradient(x)
    """

    @property
    def number(self) -> jax.Array:
        """The rounds done before this one."""

    @property
    def local_steps(self) -> int:
        """K, the steps in a round."""

    @property
    def batch_sizes(self) -> jax.Array:
        """A column with the samples in each of a node's batches in this round."""

    @property
    def steps_taken(self) -> jax.Array:
        """A column with the steps that each node finishes in this round: K, or fewer if late."""

    def gossip(self, known: Stack, factors: jax.Array | None = None) -> Stack:
        """Mixes values that the neighbours have been sent. It costs nothing more.

        Args:
            known: What `send` returned, or a copy that is built from such messages.
            factors: Multiply the weights, by node and slot, as `weights` lists them.

        Returns:
            Σ_j w_ij·(known_j − known_i) for each node i, which is (W − I)·known.
        """

    def pull(self, x: Stack, heard: Stack) -> Stack:
        """Like `gossip`, but a node's own term is its exact value.

        Args:
            x: Each node's own values.
            heard: What its neighbours have been sent.

        Returns:
            Σ_{j≠i} w_ij·heard_j − (1 − w_ii)·x_i for each node i.
        """

    @property
    def weights(self) -> jax.Array:
        """w_ij by node and slot, where a slot is one of its neighbours. 0 if nothing arrives."""

    def inbox(self, known: Stack) -> Stack:
        """Shows each neighbour's message apart. It costs nothing more.

        Args:
            known: What `send` returned, or a copy that is built from such messages.

        Returns:
            Tensors with a second axis over the slots. They are 0 where `weights` is.
        """

    def distances(self, known: Stack) -> jax.Array:
        """Measures how far each neighbour's message is, far sooner than from `inbox`.

        Args:
            known: What `send` returned, or a copy that is built from such messages.

        Returns:
            ‖known_j − known_i‖ over all tensors, by node and slot. It is 0 where `weights` is.
        """

    def exchange(self, by_slot: Stack) -> Stack:
        """Sends a different message on each link, and is charged as `send` is for one of them.

        Args:
            by_slot: Tensors with a second axis over the slots. Each goes through the compressor.

        Returns:
            What each slot's neighbour has sent to this node, or 0 where `weights` is.
        """

    def all_reduce(
        self,
        x: Stack,
        *,
        count_absent: bool = False,
        combine: Callable[[Stack, jax.Array], Stack] | None = None,
    ) -> Stack:
        """Averages over the nodes that take part, and is charged as `--collective` travels.

        With a server, it is charged as a download. Unequal nodes count by their weights.

        Args:
            x: What to average. If it is just what the run's quantizer returned from `send`, the
                mean is rounded once more. A server can average only what `send` has brought it.
            count_absent: A server divides by n, as if the other nodes had sent zeros.
            combine: In place of the mean. It gets all nodes' messages and their n weights, which
                sum to 1 and are 0 for an absent node. It returns tensors without the node axis.

        Returns:
            The mean, in every row.
        """

    def in_background(self) -> AbstractContextManager[None]:
        """Lets the messages of a `with` block travel while the nodes go on computing.

        Returns:
            The block's context. Keep what the block receives in the state, and pass it to `wait`.
        """

    def wait(self, received: Stack) -> Stack:
        """Stalls each node until all that it has started in the background has arrived.

        Args:
            received: What calls in the background returned, in this step or an earlier one.

        Returns:
            The same values, which the rule may now use.
        """


class Event(Turn, Protocol):
    """What an asynchronous rule is handed when a node's cycle ends. Stacks have no node axis.

    Example:
        >>> def step(self, x, event):
        ...     return event.send(event.average(x) - event.alpha * event.gradient(x))
    """

    def gossip(self, known: Stack) -> Stack:
        """Mixes values that the neighbours have been sent. It costs nothing more.

        Args:
            known: What `send` returned, or a copy that is built from such messages.

        Returns:
            Σ_j w_ij·(known_j − known_i) for each node i, which is (W − I)·known.
        """

    def average(self, known: Stack) -> Stack:
        """Mixes a field of the state with the newest value of it that each neighbour has sent.

        Args:
            known: The field, as `step` was given it.

        Returns:
            Σ_j w_ij·known_j, the node's own included.
        """


class Work(Turn, Protocol):
    """What a node of an `AsyncServer` is handed for one piece of work. Stacks have no node axis.

    Example:
        >>> def work(self, x, memory, node):
        ...     return node.send(node.gradient(x)), memory
    """

    @property
    def local_steps(self) -> int:
        """K, the gradients that `--local_steps` asks for."""


class Arrival(Protocol):
    """What an `AsyncServer` is told of an upload. It also has `key`, `nodes` and `log`.

    Example:
        >>> def receive(self, x, gradient, arrival):
        ...     return x - arrival.alpha / (1 + arrival.staleness) * gradient
    """

    @property
    def alpha(self) -> jax.Array:
        """The gradient step size, after its schedule."""

    @property
    def staleness(self) -> jax.Array:
        """The server's steps since the sender fetched its model. A step is a full buffer."""

    @property
    def sender(self) -> jax.Array:
        """The number of the node that sent it."""

    @property
    def index(self) -> jax.Array:
        """The uploads that arrived before it."""

    @property
    def fills_buffer(self) -> jax.Array:
        """Whether it is the last of `buffer_size` uploads."""
