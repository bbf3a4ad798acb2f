"""Trees that are told apart by their classes.

JAX 0.10 finds the structures of two dataclasses equal if they have as many fields. Its cache of
compiled functions then serves one class's code for the other, in about one pair of a hundred.
"""

import dataclasses
from typing import Any

import jax
from flax import serialization

from qtdsgd.common.aliases import Tree
from qtdsgd.common.errors import QtdsgdError


def structure_of(tree: Tree) -> tuple[Any, ...]:
    """For comparing trees that may hold users' dataclasses."""

    def classes(structure: Any) -> tuple[Any, ...]:
        kind, _ = structure.node_data() or (None, None)
        return kind, *map(classes, structure.children())

    structure = jax.tree.structure(tree)
    return structure, classes(structure)


def make_dataclass(cls: Any, **options: Any) -> None:
    """As `flax.struct.dataclass`, with the class among what JAX's cache compares."""
    fields = dataclasses.fields(dataclasses.dataclass(cls, **{"frozen": True, **options}))
    for field in fields:
        if not field.init:
            raise QtdsgdError(f"{cls.__name__}.{field.name} has init=False. Make it a property.")
    traced = [field.name for field in fields if field.metadata.get("pytree_node", True)]
    static = [field.name for field in fields if field.name not in traced]

    def children(node: Any) -> dict[str, Any]:
        return {name: getattr(node, name) for name in traced}

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        keyed = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in traced]
        return keyed, tuple(getattr(node, name) for name in static)

    def unflatten(constants: tuple[Any, ...], values: Any) -> Any:
        return cls(**dict(zip(static + traced, [*constants, *values], strict=True)))

    # Unlike register_dataclass, this makes the class count in a comparison.
    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    serialization.register_serialization_state(
        cls,
        lambda node: serialization.to_state_dict(children(node)),
        lambda node, state: node.replace(**serialization.from_state_dict(children(node), state)),
    )
    cls._flax_dataclass = True  # Flax's decorator then leaves the class as it is.
