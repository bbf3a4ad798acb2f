"""Which of a model's tensors train. Rules see only those, and the others are held once."""

import dataclasses
from collections.abc import Sequence

import jax

from qtdsgd.common.aliases import Array, Params


@dataclasses.dataclass(frozen=True)
class Trainable:
    """The default stands for a model that trains all its tensors."""

    # The whole model's parameters as shapes, and for each of them whether it trains.
    shapes: Params = None
    marks: tuple[bool, ...] = ()

    def trained(self, whole: Params) -> Params:
        """Gives the tree with None in place of each frozen tensor."""
        if not self.marks:
            return whole
        pairs = zip(jax.tree.leaves(whole), self.marks, strict=True)
        return self._tree([leaf if trains else None for leaf, trains in pairs])

    def frozen(self, whole: Params) -> list[Array]:
        pairs = zip(jax.tree.leaves(whole), self.marks, strict=False)
        return [leaf for leaf, trains in pairs if not trains]

    def whole(self, trained: Params, frozen: Sequence[Array]) -> Params:
        if not self.marks:
            return trained
        sources = {True: iter(jax.tree.leaves(trained)), False: iter(frozen)}
        return self._tree([next(sources[trains]) for trains in self.marks])

    def completed(self, frozen: Sequence[Array], weights: Sequence[Array]) -> list[Array]:
        """Fills the gaps among the frozen tensors from `weights`, which lists all tensors."""
        loaded = (each for each, trains in zip(weights, self.marks, strict=False) if not trains)
        return [b if a is None else a for a, b in zip(frozen, loaded, strict=False)] or [*frozen]

    def _tree(self, leaves: Sequence[Array]) -> Params:
        return jax.tree.unflatten(jax.tree.structure(self.shapes), leaves)
