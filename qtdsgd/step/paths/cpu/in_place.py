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
from qtdsgd.common.stack import row_of
from qtdsgd.compressors.quantizers import ScaledQuantizer
from qtdsgd.step import messages
from qtdsgd.step.call_handler import CallHandler, Reply, StepCarry
from qtdsgd.step.meter import Meter
from qtdsgd.step.mixing import DenseMixing
from qtdsgd.step.paths.cpu import coded
from qtdsgd.step.paths.cpu.loops import in_blocks, rewrite_rows
from qtdsgd.step.paths.cpu.stages import calls_of, pulls_by_node, read_by, stages
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.calls import MIXES, Call, calls_in
from qtdsgd.tracing.jaxprs import Equation, Known, Program
from qtdsgd.tracing.replay import Replay, Tensors
from qtdsgd.tracing.traced_rule import TracedRule

# From a node's row number and its own model to Σ_{j≠i} w_ij·(heard_j − x_i).
Pull = Callable[[jax.Array, Tensors], Tensors]


def sends_codes(rule: TracedRule) -> bool:
    """Whether it only pulls toward its models, as the run's scaled quantizer decodes them."""
    if [call.kind for call in rule.calls if call.kind != "gradient"] != ["send", "pull"]:
        return False
    program, count = rule.step, len(rule.models)
    x = [program.jaxpr.invars[at] for at in rule.models]
    ((call, send),) = calls_of("send", program.jaxpr.eqns).items()
    pulls = pulls_by_node(program, stages(program, silent=False))
    return (
        (call.compressor, call.by_default, call.contractive) == (ScaledQuantizer, True, False)
        and [*send.invars[:count]] == x
        and [[*pull.invars] for pull in pulls] == [[*x, *send.outvars]]
    )


class InPlaceStep:
    """One step. With `mixes_codes`, neighbours are summed from their quantizer's codes."""

    def __init__(
        self, handler: CallHandler, program: Program, state: Tensors, mixes_codes: bool
    ) -> None:
        self.mixes_codes = mixes_codes
        # Those of the step's one message, once it is sent.
        self.codes: list[Any] = []
        self.handler, self.program, self.split = handler, program, handler.nodes.plan.split
        self.leaves, self.results = program.jaxpr.invars[: len(state)], [*program.jaxpr.outvars]
        self.known = jaxprs.bound(program, [*state, *jax.tree.leaves(handler.given)])
        cut = stages(program, silent=handler.silent)
        pulls = pulls_by_node(program, cut) if isinstance(handler.mixing, DenseMixing) else []
        self.before = [each for each in cut.before if each not in pulls]
        self.own, self.after = pulls + cut.own, cut.after
        # Numbered in the rule's order, which the stages don't keep.
        sends = [] if handler.silent else filter(handler.rule.is_message, calls_in(program))
        self.keys = {c: handler.message_keys(at, c.tensors) for at, c in enumerate(sends)}
        self.batches: dict[Call, Any] = {}
        self.pulls: dict[Call, Pull] = {}

    def take(self, carry: StepCarry) -> Reply:
        handler, known = self.handler, self.known
        carry = Replay(self._for_all).through(self.before, known, carry)
        for call in calls_of("gradient", self.own):
            self.batches[call], carry = handler.draw_batches(call, carry)
        if not handler.silent:
            self.pulls = {c: self._pull(c, each) for c, each in calls_of("pull", self.own).items()}

        # Where no mixing follows, a node's row of the new state takes the place of the old one.
        homes = self._homes() if self.after else {leaf: leaf for leaf in self.leaves}
        meters = jnp.zeros((self.split.local, 2 * len(Meter._fields)), jnp.int32)
        held = [known[home] for home in homes.values()], carry.private, meters
        held, private, meters = rewrite_rows(partial(self._turn, homes), held, self.split.local)
        carry = carry._replace(private=private, meter=carry.meter.plus_rows(meters))
        if not self.after:
            return held, carry
        known |= zip(homes, held, strict=True)
        carry = Replay(self._for_all).through(self.after, known, carry)
        return self._new_state(known, handler.sizes), carry

    def _turn(self, homes: dict[Any, Any], node: jax.Array, row: Tree) -> Tree:
        held, private, _ = row
        own = dict(zip(homes.values(), held, strict=True))
        for atom in [*read_by(self.own), *self.results]:
            if atom in self.known and atom not in own:
                own[atom] = row_of(self.known[atom], node) if atom.aval.shape else self.known[atom]
        carry = StepCarry(jax.tree.map(lambda _: jnp.int32(0), Meter.zero(0)), private)
        carry = Replay(partial(self._for_one, node)).through(self.own, own, carry)
        sizes = row_of(self.handler.sizes, node)
        new = [own[atom] for atom in homes] if self.after else self._new_state(own, sizes)
        return new, carry.private, jnp.stack(jax.tree.leaves(carry.meter))

    def _for_all(self, call: Call, x: Tensors, others: Tensors, carry: StepCarry) -> Reply:
        if call in self.keys:
            encode = partial(_encoded, others) if self.mixes_codes else None
            message = messages.transmit(call, x, others, self.keys[call], encode)
            self.codes = [each.codes for each in message]
            return self.handler.metered(call, message, carry)
        if call.kind in MIXES:
            mix = in_blocks(partial(getattr(self.handler.mixing, call.kind), split=self.split))
            return self.split.in_packs(mix, *filter(None, [x, others])), carry
        return self.handler(call, x, others, carry)

    def _for_one(
        self, node: jax.Array, call: Call, x: Tensors, others: Tensors, carry: StepCarry
    ) -> Reply:
        handler = self.handler
        if call in self.batches:
            task = (
                handler.segment.hyper,
                x,
                handler.segment.shards,
                row_of(self.batches[call], node),
            )
            direction, private = handler.nodes.direction_of_one(*task, carry.private)
            return direction, carry._replace(private=private)
        if call in self.keys:
            message = messages.transmit(call, x, others, row_of(self.keys[call], node))
            return handler.metered(call, message, carry)
        if call in self.pulls:
            return self.pulls[call](node, x), carry
        return handler(call, x, others, carry)

    def _new_state(self, known: Known, sizes: jax.Array) -> Tensors:
        old, new = (jaxprs.read(atoms, known) for atoms in (self.leaves, self.results))
        return self.handler.committed(self.program, old, new, sizes)

    def _homes(self) -> dict[Any, Any]:
        """Finds, for each result that outlives a node's turn, the stack that it overwrites.

        That is a leaf of the state that nothing reads later. Or else it gets a stack of its own.
        """
        known, later = self.known, {*self.results, *read_by(self.after)}
        outliving = [atom for each in self.own for atom in each.outvars if atom in later]

        def traced() -> Any:
            trial = dict(known)
            # Every reply has the form of its call's own tensors.
            Replay(lambda call, x, others, carry: (x, carry)).through(self.own, trial, None)
            return [trial[atom] for atom in outliving + self.leaves]

        forms = dict(zip(outliving + self.leaves, jax.eval_shape(traced), strict=True))
        homes: dict[Any, Any] = {}
        for atom in sorted(outliving, key=lambda atom: atom not in self.results):
            own_place = [self.leaves[self.results.index(atom)]] if atom in self.results else []
            alike = [leaf for leaf in own_place + self.leaves if forms[leaf] == forms[atom]]
            free = (leaf for leaf in alike if leaf not in later and leaf not in homes.values())
            homes[atom] = next(free, atom)
            # Only its form matters, until the turns have filled it.
            known[atom] = known[alike[0]] if alike else jnp.zeros_like(forms[atom])
        return homes

    def _pull(self, call: Call, pull: Equation) -> Pull:
        mixing, split, count = self.handler.mixing, self.split, call.tensors
        assert isinstance(mixing, DenseMixing)
        if self.mixes_codes:
            summed = coded.deliver(mixing, self.codes, split).weighted_sum
        else:
            heard = jaxprs.read(pull.invars[count:], self.known)
            product = in_blocks(partial(mixing.weighted_sum, split=split))
            summed = partial(row_of, split.in_packs(product, heard))
        totals = mixing.totals
        return lambda node, own: [
            others.reshape(tensor.shape) - row_of(totals, node) * tensor
            for others, tensor in zip(summed(node), own, strict=True)
        ]


def _encoded(fields: Any, key: jax.Array, tensor: jax.Array) -> Any:
    return ScaledQuantizer(*fields).levels(key, tensor.ravel())
