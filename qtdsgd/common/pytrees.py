"""Trees that are told apart by their classes.

JAX 0.10 finds the structures of two dataclasses equal if they have as many fields. Its cache of
compiled functions then serves one class's code for the other, in about one pair of a hundred.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
from flax import serialization

from qtdsgd.common.aliases import Tree
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.setting import SCALARS


def structure_of(tree: Tree) -> list[tuple[Any, int]]:
    """Each node's class and static values, and its number of children."""

    def nodes(structure: Any) -> Iterator[tuple[Any, int]]:
        children = structure.children()
        yield structure.node_data(), len(children)
        for child in children:
            yield from nodes(child)

    return [*nodes(jax.tree.structure(tree))]


def is_same(a: Any, b: Any) -> bool:
    """Compares plain values by value, and objects by identity, as `==` may overlook code."""
    if type(a) is not type(b):
        return False
    if type(a) in (tuple, list):
        return len(a) == len(b) and all(map(is_same, a, b))
    return a is b or (type(a) in SCALARS and a == b)


def make_dataclass(cls: Any, **options: Any) -> None:
    """Does what `flax.struct.dataclass` does, but has JAX's cache compare the class too."""
    fields = dataclasses.fields(dataclasses.dataclass(cls, **{"frozen": True, **options}))
    for field in fields:
        if not field.init:
            raise QtdsgdError(f"{cls.__name__}.{field.name} has init=False. Make it a property.")

    @functools.cache
    def names(*, traced: bool) -> list[str]:
        """Found on first use, as a class that is sent to another process gets its fields late."""
        own = dataclasses.fields(cls)
        return [each.name for each in own if each.metadata.get("pytree_node", True) == traced]

    def children(node: Any) -> dict[str, Any]:
        return {name: getattr(node, name) for name in names(traced=True)}

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        keyed = [(jax.tree_util.GetAttrKey(name), each) for name, each in children(node).items()]
        return keyed, tuple(getattr(node, name) for name in names(traced=False))

    def unflatten(constants: tuple[Any, ...], values: Any) -> Any:
        fields = names(traced=False) + names(traced=True)
        return cls(**dict(zip(fields, [*constants, *values], strict=True)))

    # Unlike register_dataclass, this makes the class count in a comparison.
    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    serialization.register_serialization_state(
        cls,
        lambda node: serialization.to_state_dict(children(node)),
        lambda node, state: node.replace(**serialization.from_state_dict(children(node), state)),
    )
    cls._flax_dataclass = True  # Flax's decorator then leaves the class as it is.
