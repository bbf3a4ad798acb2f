"""What an update rule is, and what it is handed."""

from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol, TypeAlias

import jax

from qtdsgd.common.part import Part
from qtdsgd.common.setting import RunSettings
from qtdsgd.common.stack import Stack

if TYPE_CHECKING:
    from qtdsgd.compressors.base import Compressor

# A `Stack`, or a named tuple whose field `x` is one.
State: TypeAlias = Any
Links = Literal["graph", "tree", "all", "server", "none"]
MixingMatrix = Literal["symmetric", "doubly_stochastic", "column_stochastic"]


class Turn(Protocol):
    """What a synchronous round and an asynchronous event both offer."""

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

    def gossip(self, known: Stack) -> Stack:
        """Mixes values that the neighbours have been sent. It costs nothing more.

        Args:
            known: What `send` returned, or a copy that is built from such messages.

        Returns:
            Σ_j w_ij·(known_j − known_i) for each node i, which is (W − I)·known.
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

    def exchange(self, by_slot: Stack) -> Stack:
        """Sends a different message on each link, and is charged as `send` is for one of them.

        Args:
            by_slot: Tensors with a second axis over the slots. Each goes through the compressor.

        Returns:
            What each slot's neighbour has sent to this node, or 0 where `weights` is.
        """

    def all_reduce(self, x: Stack, *, count_absent: bool = False) -> Stack:
        """Averages over the nodes that take part, and is charged as `--collective` travels.

        With a server, it is charged as a download. Unequal nodes count by their weights.

        Args:
            x: What to average. If it is just what the run's quantizer returned from `send`, the
                mean is rounded once more. A server can average only what `send` has brought it.
            count_absent: A server divides by n, as if the other nodes had sent zeros.

        Returns:
            The mean, in every row.
        """


class Event(Turn, Protocol):
    """What an asynchronous rule is handed when a node's cycle ends. Stacks have no node axis.

    Example:
        >>> def step(self, x, event):
        ...     return event.send(event.average(x) - event.alpha * event.gradient(x))
    """

    def average(self, known: Stack) -> Stack:
        """Mixes a field of the state with the newest value of it that each neighbour has sent.

        Args:
            known: The field, as `step` was given it.

        Returns:
            Σ_j w_ij·known_j, the node's own included.
        """


class Method(Part):
    """What synchronous and asynchronous rules share."""

    _TRAITS = (
        *("name", "batching", "compressor", "links", "sends_differences", "pairwise"),
        *("mixing_matrix", "can_overlap"),
    )

    batching: ClassVar[str | None] = "fixed"
    compressor: ClassVar[str | None] = "none"
    reads: ClassVar[tuple[str, ...]] = ()
    links: ClassVar[Links] = "graph"
    mixing_matrix: ClassVar[MixingMatrix] = "symmetric"
    can_overlap: ClassVar[bool | None] = None
    sends_differences: ClassVar[bool] = False

    def init(self, x: Stack) -> State:
        """Makes the state. The default is the models alone.

        Args:
            x: The initial models, which are equal and known to all nodes.

        Returns:
            A `Stack`, or a named tuple with the models in a field `x`.
        """
        return x

    @classmethod
    def _form_with_overlap(cls) -> "type[Method]":
        """Gives the class that a built-in rule runs as under `--overlap`."""
        return cls

    def objection(self, config: RunSettings) -> str | None:
        """Refuses settings that have no meaning for this rule.

        Args:
            config: The run's settings, as in `config.local_steps`.

        Returns:
            The reason, which the error puts after the rule's name, or None to accept them.
        """
        return None


class Algorithm(Method):
    """A synchronous update rule. Write `step`, or `local_step` and `end_round`.

    Annotated fields are hyperparameters, and a list of values makes one a grid axis. Every array
    of the state has the node as its first axis.

    Attributes:
        batching: The default of `--batching`.
        compressor: The default of `--compressor`, or None for a rule that never compresses.
        links: Whom its messages reach: the neighbours in the "graph" or in a spanning "tree" of
            it, "all" nodes, a "server", or "none".
        mixing_matrix: What it needs of W. "doubly_stochastic" also takes balanced directed graphs.
            With "column_stochastic", on any graph, a node splits equally among itself and those
            that it sends to.
        can_overlap: Whether it has a meaning with `--overlap`. By default it has, if its state is
            only its models and the neighbours' copies. `all_reduce` then gives the mean of the
            round before, and zeros at first, so a rule that averages must set this itself.
        reads: The settings that `round.setting` gives.
        sends_differences: Charges messages on failed links too. Tracing finds this by itself for
            a rule whose neighbours add up its messages.

    Example:
        >>> class Lazy(qtdsgd.Algorithm):
        ...     pace: float = 0.5
        ...
        ...     def step(self, x, round):
        ...         x = x - round.alpha * round.gradient(x)
        ...         return x + self.pace * round.gossip(round.send(x))
        >>> qtdsgd.plan(algorithm=Lazy(pace=[0.2, 0.6]), seed=0)["pace"].tolist()
        [0.2, 0.6]
    """

    def init_slots(self, x: Stack, slots: int) -> State:
        """In place of `init`, for a state that keeps something for each of a node's links.

        Args:
            x: The initial models.
            slots: The most neighbours that any node has.

        Returns:
            The state, as `init` returns it.
        """
        return self.init(x)

    def step(self, state: State, round: Round) -> State:
        """A round's last step. The default is `local_step`, and then `end_round`.

        Without a `local_step`, the round's earlier steps run this too, with the links switched off.

        Args:
            state: What `init` or the step before returned.
            round: Gradients and links.

        Returns:
            The new state, in the same form.
        """
        return self.end_round(self.local_step(state, round), round)

    def local_step(self, state: State, round: Round) -> State:
        """A step without communication. `--local_steps` says how many a round has.

        Args:
            state: What `init` or the step before returned.
            round: Gradients.

        Returns:
            The new state, in the same form.
        """
        raise NotImplementedError(f"{self.name} needs a method local_step(self, state, round).")

    def end_round(self, state: State, round: Round) -> State:
        """What follows a round's local steps, such as averaging and an outer optimizer.

        Args:
            state: What the last local step returned.
            round: Gradients and links.

        Returns:
            The new state, in the same form.
        """
        return state


class AsyncAlgorithm(Method):
    """A rule by which one node updates whenever its cycle ends, without waiting for others.

    It is written for one node, so its arrays have no node axis. A cycle lasts as long as the
    gradients and messages of its `step` take. Fields are hyperparameters, as in `Algorithm`.

    Attributes:
        compressor: The default of `--compressor`, or None for a rule that never compresses.
        pairwise: `event.average` swaps exact values with one random neighbour, who keeps the mean
            as its own. Both directions are charged, and the rule calls no `send`.

    Example:
        >>> class Quantized(qtdsgd.AsyncAlgorithm):
        ...     compressor = "scaled"
        ...
        ...     def step(self, x, event):
        ...         return event.send(event.average(x) - event.alpha * event.gradient(x))
        >>> qtdsgd.plan(algorithm=Quantized, bits=[4, 8], seed=0)["bits"].tolist()
        [4, 8]
    """

    batching = None
    pairwise: ClassVar[bool] = False

    def step(self, state: State, event: Event) -> State:
        """One node's update.

        Args:
            state: The node's own state.
            event: Its gradient, and what has reached it from its neighbours.

        Returns:
            Its new state, in the same form.
        """
        raise NotImplementedError(f"{self.name} needs a method step(self, state, event).")


def uses_graph(method: Method) -> bool:
    return method.links in ("graph", "tree")


def splits_equally(method: Method) -> bool:
    return method.mixing_matrix == "column_stochastic"
