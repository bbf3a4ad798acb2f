"""Fixed sizes: of an uncompressed number, and those past which input is refused."""

from pathlib import Path

from qtdsgd.common.errors import QtdsgdError

# The paper defines T_c by this.
VALUE_BITS = 16
# A batch's first draws cost their number squared. Those after them come from a shuffle.
EXACT_DRAWS = 256
# The most runs on a device at once.
LARGEST_CHUNK = 256
MAX_RUNS = 100_000
MAX_UNPACKED_BYTES = 8 * 2**30
MAX_TEXT_BYTES = 2**30
# Sparse data is made dense, which is faster, if it then takes this many numbers at most.
MAX_DENSIFIED = 2**24
MAX_EDGES = 10_000_000
# The most nodes among which every pair's messages are routed.
MAX_ALL_TO_ALL = 2000
MAX_RECORDS = 1_000_000
# Of a table, or tokens of a vocabulary.
MAX_FEATURES = 50_000_000
# A number's place in its tensor is an int32.
MAX_TENSOR_SIZE = 2**31 - 1
# A compressor counts bits in int32, and a sparse message spends up to 42 on a number. So a larger
# tensor is compressed in parts.
LARGEST_PART = 50_000_000


def check_budget(what: Path | str, numbers: float, budget: float) -> None:
    """Refuses what clearly exceeds `budget`, which is in bytes for all devices together."""
    if 4 * numbers > budget:
        raise QtdsgdError(
            f"{what} needs at least {4 * numbers / 2**30:,.3g} GiB, and the budget of all devices "
            f"together is {budget / 2**30:,.3g} GiB. Lower --samples_per_node or --nodes, or raise "
            "--memory_gb."
        )


def check_model_fits(name: str, numbers: int, budget: float) -> None:
    if 4 * numbers > budget:
        raise QtdsgdError(
            f"{name} takes {4 * numbers / 2**30:,.3g} GiB in float32, and the budget of all "
            f"devices together is {budget / 2**30:,.3g} GiB. Use a smaller model, or raise "
            "--memory_gb."
        )


def check_unpacked_size(path: Path | str, size: int, limit: int | None = None) -> None:
    limit = MAX_UNPACKED_BYTES if limit is None else limit
    if size > limit:
        raise QtdsgdError(
            f"{path} would unpack to {size / 2**30:,.1f} GiB, past the limit of "
            f"{limit / 2**30:g} GiB. Use a subset of it, or pass arrays from Python."
        )
