"""A CPU's step: between the rule's mixings, each node does all its work at once, in place.

The stacked models don't fit in a core's cache, so passes over them cost as much as the products.
Node by node, the gradients and the messages made from them never exist as stacks.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from qtdsgd.common.aliases import Tree
from qtdsgd.common.stack import as_matrix, row_of
from qtdsgd.compressors.quantizers import ScaledQuantizer
from qtdsgd.step.call_handler import Answers, Books, Reply
from qtdsgd.step.meter import Meter
from qtdsgd.step.mixing import DenseMixing
from qtdsgd.step.paths.cpu import coded
from qtdsgd.step.paths.cpu.loops import in_blocks, rewrite_rows
from qtdsgd.step.paths.cpu.stages import calls_of, pulls_by_node, read_by, stages
from qtdsgd.tracing import replay
from qtdsgd.tracing.calls import MIXES, Call, calls_in
from qtdsgd.tracing.jaxprs import Equation, Program
from qtdsgd.tracing.replay import Known, Replay, Tensors
from qtdsgd.tracing.traced_rule import Script

# From a node's row number and its own model to Σ_{j≠i} w_ij·(heard_j − x_i).
Pull = Callable[[jax.Array, Tensors], Tensors]


def sends_codes(script: Script) -> bool:
    """Whether it only pulls toward its models, as the run's scaled quantizer decodes them."""
    if [call.kind for call in script.calls if call.kind != "gradient"] != ["send", "pull"]:
        return False
    program, count = script.step, len(script.models)
    x = [program.jaxpr.invars[at] for at in script.models]
    ((call, send),) = calls_of("send", program.jaxpr.eqns).items()
    pulls = pulls_by_node(program, stages(program, silent=False))
    return (
        (call.compressor, call.by_default, call.contractive) == (ScaledQuantizer, True, False)
        and [*send.invars[:count]] == x
        and [[*pull.invars] for pull in pulls] == [[*x, *send.outvars]]
    )


def take_step(answers: Answers, program: Program, state: Tensors, books: Books) -> Reply:
    return _Step(answers, program, state).take(books)


class _Step:
    def __init__(self, answers: Answers, program: Program, state: Tensors) -> None:
        self.answers, self.program, self.split = answers, program, answers.nodes.plan.split
        self.leaves, self.results = program.jaxpr.invars[: len(state)], [*program.jaxpr.outvars]
        self.known = replay.at_start(program, state, answers.script.kernels, answers.given)
        cut = stages(program, silent=answers.silent)
        pulls = pulls_by_node(program, cut) if isinstance(answers.mixing, DenseMixing) else []
        self.before = [each for each in cut.before if each not in pulls]
        self.own, self.after = pulls + cut.own, cut.after
        # Numbered in the rule's order, which the stages don't keep.
        messages = [] if answers.silent else filter(answers.is_message, calls_in(program))
        self.keys = {c: answers.message_keys(at, len(c.kernels)) for at, c in enumerate(messages)}
        self.batches: dict[Call, Any] = {}
        self.pulls: dict[Call, Pull] = {}

    def take(self, books: Books) -> Reply:
        answers, known = self.answers, self.known
        books = Replay(self._for_all).through(self.before, known, books)
        for call in calls_of("gradient", self.own):
            self.batches[call], books = answers.draw_batches(call, books)
        if not answers.silent:
            self.pulls = {c: self._pull(c, each) for c, each in calls_of("pull", self.own).items()}

        # Where no mixing follows, a node's row of the new state takes the place of the old one.
        homes = self._homes() if self.after else {leaf: leaf for leaf in self.leaves}
        meters = jnp.zeros((self.split.local, 2 * len(Meter._fields)), jnp.int32)
        held = [known[home] for home in homes.values()], books.private, meters
        held, private, meters = rewrite_rows(partial(self._turn, homes), held, self.split.local)
        books = books._replace(private=private, meter=books.meter.plus_rows(meters))
        if not self.after:
            return jax.tree.leaves(held), books
        known |= zip(homes, held, strict=True)
        books = Replay(self._for_all).through(self.after, known, books)
        return self._new_state(known, answers.sizes), books

    def _turn(self, homes: dict[Any, Any], node: jax.Array, row: Tree) -> Tree:
        held, private, _ = row
        own = dict(zip(homes.values(), held, strict=True))
        for atom in [*read_by(self.own), *self.results]:
            if atom in self.known and atom not in own:
                own[atom] = row_of(self.known[atom], node) if atom.aval.shape else self.known[atom]
        books = Books(jax.tree.map(lambda _: jnp.int32(0), Meter.zero(0)), private)
        books = Replay(partial(self._for_one, node)).through(self.own, own, books)
        sizes = row_of(self.answers.sizes, node)
        new = [own[atom] for atom in homes] if self.after else self._new_state(own, sizes)
        held = jax.tree.unflatten(jax.tree.structure(held), jax.tree.leaves(new))
        return held, books.private, jnp.stack(jax.tree.leaves(books.meter))

    def _for_all(self, call: Call, x: Tensors, others: Tensors, books: Books) -> Reply:
        if call in self.keys:
            return self.answers.sent(call, x, others, books, self.keys[call])
        if call.kind in MIXES:
            mix = in_blocks(partial(getattr(self.answers.mixing, call.kind), split=self.split))
            return self.split.in_packs(mix, *filter(None, [x, others])), books
        return self.answers(call, x, others, books)

    def _for_one(
        self, node: jax.Array, call: Call, x: Tensors, others: Tensors, books: Books
    ) -> Reply:
        answers = self.answers
        if call in self.batches:
            task = answers.numbers, x, answers.shards, row_of(self.batches[call], node)
            direction, private = answers.nodes.direction_of_one(*task, books.private)
            return direction, books._replace(private=private)
        if call in self.keys:
            return answers.sent(call, x, others, books, row_of(self.keys[call], node))
        if call in self.pulls:
            return self.pulls[call](node, x), books
        return answers(call, x, others, books)

    def _new_state(self, known: Known, sizes: jax.Array) -> Tensors:
        kernels = self.answers.script.kernels
        old, new = (replay.stored(atoms, known, kernels) for atoms in (self.leaves, self.results))
        return self.answers.settled(self.program, old, new, sizes)

    def _homes(self) -> dict[Any, Any]:
        """For each result that outlives a node's turn, the variable whose stack it overwrites.

        That is a leaf of the state that nothing reads later. Or else it gets a stack of its own.
        """
        known, later = self.known, {*self.results, *read_by(self.after)}
        outliving = [atom for each in self.own for atom in each.outvars if atom in later]

        def traced() -> Any:
            trial = dict(known)
            # Every reply has the form of its call's own tensors.
            Replay(lambda call, x, others, books: (x, books)).through(self.own, trial, None)
            return [trial[atom] for atom in outliving + self.leaves]

        forms = dict(zip(outliving + self.leaves, jax.eval_shape(traced), strict=True))
        homes: dict[Any, Any] = {}
        for atom in sorted(outliving, key=lambda atom: atom not in self.results):
            own_place = [self.leaves[self.results.index(atom)]] if atom in self.results else []
            alike = [leaf for leaf in own_place + self.leaves if forms[leaf] == forms[atom]]
            free = (leaf for leaf in alike if leaf not in later and leaf not in homes.values())
            homes[atom] = next(free, atom)
            # Only its form matters, until the turns have filled it.
            known[atom] = known[alike[0]] if alike else jax.tree.map(jnp.zeros_like, forms[atom])
        return homes

    def _pull(self, call: Call, pull: Equation) -> Pull:
        mixing, split, count = self.answers.mixing, self.split, len(call.kernels)
        assert isinstance(mixing, DenseMixing)
        if self.answers.nodes.plan.mixes_codes:
            ((message, send),) = calls_of("send", self.before).items()
            x = replay.stored(send.invars[:count], self.known, call.kernels)
            encode = jax.vmap(ScaledQuantizer(*(self.known[a] for a in send.invars[count:])).encode)
            messages = [*map(encode, self.keys[message], map(as_matrix, x))]
            summed = coded.deliver(mixing, messages, split).weighted_sum
        else:
            heard = replay.stored(pull.invars[count:], self.known, call.kernels)
            product = in_blocks(partial(mixing.weighted_sum, split=split))
            summed = partial(row_of, split.in_packs(product, heard))
        totals = mixing.totals
        return lambda node, own: [
            others.reshape(tensor.shape) - row_of(totals, node) * tensor
            for others, tensor in zip(summed(node), own, strict=True)
        ]
