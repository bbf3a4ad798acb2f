"""What one cycle of an asynchronous rule costs. The order of events is worked out from that."""

import functools
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from qtdsgd.algorithms.base import AsyncServer
from qtdsgd.clock.conditions import CycleCost, check_bits
from qtdsgd.common.aliases import Array
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.common.users_code import blamed
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.calls import Arrived, Call, Given, call_of
from qtdsgd.tracing.jaxprs import Equation, Program
from qtdsgd.tracing.replay import Replay, Tensors, compress
from qtdsgd.tracing.traced_rule import TracedRule


def shared(rule: TracedRule) -> list[int]:
    """The leaves of the state that neighbours read."""
    return sorted({at for call in rule.calls for at in call.leaves})


def _fixed_calls(rule: TracedRule) -> list[tuple[Call, Equation]]:
    """A cycle's gradients and messages, each as often as it is reached."""

    charged = ("gradient", "average" if rule.is_pairwise else "send")

    def reached(program: Program) -> list[tuple[Call, Equation]]:
        found = []
        for equation in program.jaxpr.eqns:
            if (call := call_of(equation)) and call.kind in charged:
                found.append((call, equation))
            inner = [each for body in jaxprs.bodies(equation) for each in reached(body)]
            if inner and equation.primitive.name == "cond":
                raise QtdsgdError(
                    f"{rule.method.name} calls event.{inner[0][0].kind} in only some cycles. The "
                    "order of events is worked out ahead, so every cycle must cost the same. To "
                    f"communicate less, take several gradients in each step.{inner[0][0].line}"
                )
            found += inner * equation.params.get("length", 1)
        return found

    return reached(rule.step)


def cost(rule: TracedRule, fields: Sequence[Array], settings: dict[str, float]) -> CycleCost:
    gradients, leaves = rule.most_gradients, jax.tree.leaves(rule.state)
    sends = [(call, equation) for call, equation in _fixed_calls(rule) if call.kind == "send"]
    if not gradients:
        raise QtdsgdError(f"{rule.method.name} takes no gradient, so a cycle could take no time.")
    if rule.is_pairwise:
        size = sum(leaves[at].size for at in shared(rule))
        return CycleCost(gradients, 1, VALUE_BITS * size, size, size, 0, pairwise=True)
    sizes = [(call, sum(each.aval.size for each in equation.outvars)) for call, equation in sends]
    size, encoded = sum(own for _, own in sizes), sum(own for call, own in sizes if call.codecs)
    exact = size - encoded + sum(call.exact_numbers for call, _ in sends)
    bits = VALUE_BITS * size
    if rule.is_lossy:
        high, low = _bit_counter(rule)(fields, settings).tolist()
        bits = (high << 16) + low
        check_bits(bits)
    return CycleCost(gradients, len(sends), bits, size, exact, encoded, pairwise=False)


def with_a_server(cycle: CycleCost, rule: AsyncServer, nodes: int) -> CycleCost:
    with blamed(rule.name):
        buffer, limit = getattr(rule, "buffer_size", 1), rule.staleness_limit(nodes)
    for name, value in (
        ("buffer_size", buffer),
        ("staleness_limit", 1 if limit is None else limit),
    ):
        if not isinstance(value, numbers.Integral) or value < 1:
            raise QtdsgdError(
                f"{rule.name}'s {name} is {value!r}. It must be a whole number from 1."
            )
    return cycle._replace(buffer_size=buffer, staleness_limit=limit)


@functools.lru_cache(maxsize=32)
def _bit_counter(rule: TracedRule) -> Any:
    """Makes a function that counts a cycle's bits for given fields, in a step on zeros."""

    def counted(fields: Sequence[Array], settings: dict[str, float]) -> jax.Array:
        key = jax.random.key(0, impl="threefry2x32")

        def handle(call: Call, x: Tensors, own: Tensors, total: jax.Array) -> tuple[Tensors, Any]:
            for at, tensor in enumerate(x if call.kind == "send" else ()):
                total += jnp.stack(compress(call, at, own, key, tensor)[1])
            return x, total

        arrival = Arrived(0, 0, 0, False) if rule.has_async_server else None
        zeros = [jnp.zeros(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(rule.state)]
        inputs = [*zeros, *jax.tree.leaves(Given(fields, settings, 0, 0.0, key, arrival))]
        return Replay(handle).run(rule.step, [*map(jnp.asarray, inputs)], jnp.zeros(2, int))[1]

    return jax.jit(counted)
