"""What an update rule is."""

from typing import Any, ClassVar, Literal, TypeAlias

from qtdsgd.algorithms.turns import Arrival, Event, Round, Work
from qtdsgd.common.aliases import ALONG_THE_GRAPH
from qtdsgd.common.part import Part
from qtdsgd.common.setting import RunSettings
from qtdsgd.common.stack import Stack

# A `Stack`, or a named tuple whose field `x` is one.
State: TypeAlias = Any
Links = Literal["graph", "tree", "pairs", "all", "server", "none"]
MixingMatrix = Literal["symmetric", "doubly_stochastic", "column_stochastic"]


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
            it, one neighbour in each round's random "pairs", "all" nodes, a "server", or "none".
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


class AsyncServer(AsyncAlgorithm):
    """A server that takes each node's upload as it arrives, and sends that node its newest model.

    Write `work` for a node and `receive` for the server. Their arrays have no node axis, and `init`
    makes the server's state. Fields are hyperparameters, as in `Algorithm`.

    Attributes:
        buffer_size: How many uploads make one of the server's steps, in which staleness is counted.

    Example:
        >>> class Damped(qtdsgd.AsyncServer):
        ...     def work(self, x, memory, node):
        ...         return node.send(node.gradient(x)), memory
        ...
        ...     def receive(self, x, upload, arrival):
        ...         return x - arrival.alpha / (1 + arrival.staleness) * upload
        >>> len(qtdsgd.plan(algorithm=Damped, seed=0))
        1
    """

    links = "server"

    def init_memory(self, x: Stack) -> State:
        """Makes what a node keeps from one piece of work to the next. The default is nothing.

        Args:
            x: The initial model.

        Returns:
            Any tree of arrays, or None.
        """
        return None

    def work(self, x: Stack, memory: State, node: Work) -> tuple[Stack, State]:
        """One node's work, from fetching a model to its upload.

        Args:
            x: The model that it has fetched.
            memory: What `init_memory` or its last work returned.
            node: Its gradients and its link to the server.

        Returns:
            What `node.send` returned, and the node's new memory.
        """
        raise NotImplementedError(f"{self.name} needs a method work(self, x, memory, node).")

    def receive(self, state: State, upload: Stack, arrival: Arrival) -> State:
        """The server's update when an upload arrives.

        Args:
            state: What `init` or the last `receive` returned.
            upload: What the node's `work` returned.
            arrival: Its staleness and its sender.

        Returns:
            The server's new state, in the same form.
        """
        raise NotImplementedError(
            f"{self.name} needs a method receive(self, state, upload, arrival)."
        )

    def staleness_limit(self, nodes: int) -> int | None:
        """Says when the server stops a node's work, and sends it the newest model to start from.

        Args:
            nodes: n.

        Returns:
            The staleness at which it does. With the default, None, it never does.
        """
        return None


def uses_graph(method: Method) -> bool:
    return method.links in ALONG_THE_GRAPH


def splits_equally(method: Method) -> bool:
    return method.mixing_matrix == "column_stochastic"
