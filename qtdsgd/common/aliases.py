"""Names for the values whose form depends on a user's parts, so that no static type fits them."""

from collections.abc import Mapping
from typing import Any, TypeAlias

# Any pytree of arrays.
Tree: TypeAlias = Any
# A model's parameters, or anything with their structure, such as a gradient.
Params: TypeAlias = Any
OptimizerState: TypeAlias = Any
# What a model keeps beside its parameters, such as BatchNorm's statistics. It is None for most.
ModelState: TypeAlias = Any
# All that a run keeps on the devices between rounds.
LoopState: TypeAlias = Any
# A NumPy array on the host, a JAX array on a device, or a plain number.
Array: TypeAlias = Any
# A run's metrics by name, each with a value for every record.
Records: TypeAlias = Mapping[str, Any]


# The values of a rule's `links` for which messages go to neighbours.
ALONG_THE_GRAPH = ("graph", "tree", "pairs")
