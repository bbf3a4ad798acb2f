"""The base of update rules and compressors."""

import inspect
from typing import Any, ClassVar

from flax import struct

from qtdsgd.common.pytrees import make_dataclass
from qtdsgd.common.setting import Declarations


class Part(struct.PyTreeNode, Declarations):
    """A frozen dataclass whose fields are hyperparameters."""

    # Class attributes that describe the part. Annotating one makes no hyperparameter of it.
    _TRAITS: ClassVar[tuple[str, ...]] = ("name",)

    def __init_subclass__(cls, **options: Any) -> None:
        # Flax's own would register the class in a way that confuses it with others.
        super(struct.PyTreeNode, cls).__init_subclass__()
        make_dataclass(cls, **options)

    @property
    def name(self) -> str:
        """What tables and figures call it. The default is the class's name."""
        return type(self).__name__


def defines(part: Part, method: str) -> bool:
    """Whether a subclass has written this step itself, and not just a helper of that name."""
    try:
        inspect.signature(getattr(part, method)).bind("state", "round")
    except (AttributeError, TypeError):
        return False
    return sum(method in vars(owner) for owner in type(part).__mro__) > 1
