"""Calls a Linen or NNX module in training or in evaluation, with padding kept from BatchNorm."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.common.aliases import ModelState, Params
from qtdsgd.common.errors import QtdsgdError, warn

Initializer = Callable[[jax.Array], tuple[Params, ModelState]]
# From (params, state, key, x, mask) to the outputs and the new state. Without a mask, it evaluates.
Forward = Callable[[Params, ModelState, Any, jax.Array, Any], tuple[jax.Array, ModelState]]

# The usual names of a module's switch, with its value in training.
_SWITCHES = dict.fromkeys(["train", "training", "is_train", "is_training"], True)
_SWITCHES |= dict.fromkeys(["deterministic", "use_running_average"], False)
# The switch that turns each of these layers off, and its rate if it has one.
_LINEN_LAYERS: dict[type, tuple[str, str]] = {
    nn.BatchNorm: ("use_running_average", ""),
    nn.Dropout: ("deterministic", "rate"),
    nn.MultiHeadDotProductAttention: ("deterministic", "dropout_rate"),
}


def _switched(is_training: bool) -> dict[str, bool]:
    return {name: value == is_training for name, value in _SWITCHES.items()}


def _keywords(module: Any, x: jax.Array, mask: Any, **more: Any) -> dict[str, Any]:
    """Gives the switches and the mask that the module's own call names, after its input."""
    offered = _switched(mask is not None) | more
    offered["sample_mask"] = np.ones(len(x), bool) if mask is None else mask
    parameters = list(inspect.signature(type(module).__call__).parameters.items())[2:]
    for name, parameter in parameters:
        is_named = parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if is_named and name not in offered and parameter.default is parameter.empty:
            raise QtdsgdError(
                f"{type(module).__name__}'s call needs an argument {name}. Give it a default, or "
                f"one of the names that are set for you: {', '.join(offered)}."
            )
    return {name: offered[name] for name, _ in parameters if name in offered}


def _masked(x: jax.Array, mask: jax.Array, own_mask: Any) -> Any:
    """Spreads the samples' mask over `x`, into whose first axis others may be folded."""
    if len(x) % len(mask):
        return own_mask
    rows = jnp.repeat(mask, len(x) // len(mask)).reshape(-1, *[1] * (x.ndim - 1))
    return rows if own_mask is None else rows & own_mask


def of_linen(module: nn.Module, example: jax.ShapeDtypeStruct) -> tuple[Initializer, Forward]:
    def in_mode(is_training: bool) -> nn.Module:
        """Sets the module's switches. A field that the user has switched off stays off."""
        changes: dict[str, Any] = {}
        for name in _SWITCHES.keys() & module.__dataclass_fields__:
            value, default = getattr(module, name), module.__dataclass_fields__[name].default
            if isinstance(value, bool | None) and value in (None, default, _SWITCHES[name]):
                changes[name] = _switched(is_training)[name]
        return module.clone(**changes) if changes else module

    def variables(key: jax.Array) -> tuple[Params, ModelState]:
        x = jnp.zeros(example.shape, example.dtype)
        with nn.intercept_methods(functools.partial(_linen_layer, None)):
            found = dict(in_mode(False).init(key, x, **_keywords(module, x, None)))
        return found.pop("params", None), found or None

    def forward(params: Params, state: ModelState, key: Any, x: jax.Array, mask: Any) -> Any:
        changing = list(state) if state and mask is not None else False
        with nn.intercept_methods(functools.partial(_linen_layer, mask)):
            result = in_mode(mask is not None).apply(
                {"params": params, **(state or {})},
                x,
                # A stream of any other name falls back on that of "params".
                rngs=None if key is None else {"params": key, "dropout": key},
                mutable=changing,
                **_keywords(module, x, mask),
            )
        return (result[0], dict(result[1])) if changing else (result, state)

    return variables, forward


def _linen_layer(mask: Any, call: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
    layer = context.module
    kind = next((each for each in _LINEN_LAYERS if isinstance(layer, each)), None)
    if not kind or context.method_name != "__call__":
        return call(*args, **kwargs)
    (switch, rate), bound = _LINEN_LAYERS[kind], inspect.signature(call).bind(*args, **kwargs)
    if switch not in bound.signature.parameters:  # A subclass with a call of its own.
        return call(*args, **kwargs)
    own = getattr(layer, switch)
    is_off = bound.arguments.get(switch) if own is None else own
    if mask is not None and is_off is True and (not rate or getattr(layer, rate)):
        _warn_that_it_is_off(kind, switch)
    bound.arguments[switch] = mask is None or (False if is_off is None else is_off)
    if kind is nn.BatchNorm and mask is not None and "mask" in bound.signature.parameters:
        x, own_mask = bound.args[0], bound.arguments.get("mask")
        bound.arguments["mask"] = _masked(x, mask, own_mask)
    # Flax refuses a switch that is set both on the layer and in its call.
    object.__setattr__(layer, switch, None)
    try:
        return call(*bound.args, **bound.kwargs)
    finally:
        object.__setattr__(layer, switch, own)


def _warn_that_it_is_off(
    kind: type, switch: str, mend: str = "let it follow an argument called train"
) -> None:
    warn(
        f"Your model's {kind.__name__} has {switch}=True even in training. To switch it on there, "
        f"{mend}."
    )


def of_nnx(
    given: Any, example: jax.ShapeDtypeStruct, *, fine_tunes: bool
) -> tuple[Initializer, Forward]:
    """Adapts an NNX module, or a function that builds one from `nnx.Rngs`."""
    from flax import nnx

    def parts(module: Any) -> Any:
        return nnx.split(module, nnx.Param, nnx.RngState, nnx.Intermediate, ...)

    def built(key: jax.Array) -> Any:
        try:
            module = given if isinstance(given, nnx.Module) else given(rngs=nnx.Rngs(key))
        except TypeError:
            module = None
        if not isinstance(module, nnx.Module):
            raise QtdsgdError(
                f"model={given!r} is not a Flax module. Pass an instance of one, a function from "
                "rngs to an NNX module, or a loss function wrapped in qtdsgd.Objective."
            )
        return module

    structure, _, streams, sown, _ = parts(built(jax.random.key(0)))

    def variables(key: jax.Array) -> tuple[Params, ModelState]:
        _, params, _, _, state = parts(built(key))
        return params, state if jax.tree.leaves(state) else None

    def forward(params: Params, state: ModelState, key: Any, x: jax.Array, mask: Any) -> Any:
        # A module may only change variables that were made in the same trace, so these are copies.
        held = jax.tree.map(lambda leaf: leaf, [sown, state] if state else [sown])
        module = nnx.merge(structure, params, _reseeded(streams, key), *held)
        switches = _switched(mask is not None)
        layers = [each for _, each in nnx.iter_graph(module) if isinstance(each, nnx.Module)]
        norms = [each for each in layers if isinstance(each, nnx.BatchNorm)]
        # If all are off, that may be left from the module's eval().
        keeps_off = fine_tunes or not all(each.use_running_average for each in norms)
        for layer in layers:
            if keeps_off and isinstance(layer, nnx.BatchNorm) and layer.use_running_average:
                _warn_that_it_is_off(
                    nnx.BatchNorm, "use_running_average", "call the model's train()"
                )
            else:
                _set_mode(layer, switches, mask)
        keywords = _keywords(module, x, mask, rngs=None)
        outputs = module(x, **keywords | ({"rngs": nnx.Rngs(key)} if "rngs" in keywords else {}))
        if not state or mask is None:
            return outputs, state
        new = jax.tree.leaves(parts(module)[-1])
        return outputs, jax.tree.unflatten(jax.tree.structure(state), new)

    return variables, forward


def _reseeded(streams: Any, key: jax.Array) -> Any:
    """The module's own generators, each with a key that comes from this one."""
    leaves, tree = jax.tree.flatten(streams)

    def reseeded(at: int, leaf: jax.Array) -> jax.Array:
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.split(jax.random.fold_in(key, at), leaf.shape)
        return jnp.zeros_like(leaf)

    return jax.tree.unflatten(tree, [reseeded(*each) for each in enumerate(leaves)])


def _set_mode(layer: Any, switches: dict[str, bool], mask: Any) -> None:
    """Switches a layer to training or evaluation. NNX has no interceptors, so it subclasses."""
    from flax import nnx

    if isinstance(layer, nnx.Dropout) and layer.deterministic and layer.rngs is None:
        if layer.rate:
            _warn_that_it_is_off(nnx.Dropout, "deterministic", "give it rngs")
        return
    for name, value in switches.items():
        if isinstance(vars(layer).get(name, ""), bool | None):
            setattr(layer, name, value)
    kind: Any = type(layer)
    if kind not in (nnx.BatchNorm, nnx.Dropout):
        return

    def call(self: Any, x: jax.Array, *args: Any, **kwargs: Any) -> Any:
        if mask is None:  # Its own switch is off by now, and the call's would override that.
            kwargs = {name: v for name, v in kwargs.items() if name not in switches}
            return kind.__call__(self, x, **kwargs)
        switch = "deterministic" if kind is nnx.Dropout else "use_running_average"
        if (args[0] if args else kwargs.get(switch)) is True and getattr(self, "rate", True):
            _warn_that_it_is_off(kind, switch)
        if kind is nnx.BatchNorm:
            kwargs["mask"] = _masked(x, mask, kwargs.get("mask"))
        return kind.__call__(self, x, *args, **kwargs)

    object.__setattr__(layer, "__class__", type(kind)(kind.__name__, (kind,), {"__call__": call}))
