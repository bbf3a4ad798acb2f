"""From a user's keywords to the values of each run in a grid."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from qtdsgd.common.errors import QtdsgdError, unknown_name
from qtdsgd.settings import parts
from qtdsgd.settings.config import SETTINGS
from qtdsgd.settings.metrics import own_metrics
from qtdsgd.settings.options import OPTIONS
from qtdsgd.settings.presets import PRESETS
from qtdsgd.settings.values import check_count, parse_axis

Axes = dict[str, list[Any]]


def expand(
    common: Mapping[str, Any], configs: Sequence[Mapping[str, Any]] = ()
) -> Iterator[dict[str, Any]]:
    """Every combination of the axes, for each of `configs` laid over `common`."""
    products: list[Axes] = []
    known = [*SETTINGS]
    for config in configs or [{}]:
        given = {name: value for name, value in {**common, **config}.items() if value is not None}
        recorded = {}
        if "metrics" in given:
            recorded["metrics"] = [own_metrics(given.pop("metrics"))]
        by_default = "finetune" if "pretrained" in given else "digits"
        for preset in parse_axis("preset", given.pop("preset", by_default)):
            unless_given = {"algorithm": PRESETS[preset].methods, "seed": PRESETS[preset].seeds}
            for pair in _pairs_of_parts({**unless_given, **given}):
                own = [axis[0] for axis in pair.values() if isinstance(axis[0], parts.OwnPart)]
                heeded = {name for each in own for name in each.heeds}
                known += [name for each in own for name in (*each.settings, *each.heeds)]
                # A keyword that is for another part stays, so that an unused one is noticed.
                axes = {
                    name: parse_axis(name, value) if name in SETTINGS.keys() - heeded else [None]
                    for name, value in {**unless_given, **given}.items()
                }
                products.append({"preset": [preset], **axes, **pair, **recorded})
    for name in (*common, *(name for config in configs for name in config)):
        if name not in known:
            error = unknown_name("setting", name, sorted({*known, *OPTIONS, "target"} - {name}))
            has_own = any(isinstance(axes["algorithm"][0], parts.OwnPart) for axes in products)
            hint = f" A field of your own needs a type, as in `{name}: float = 0.5`."
            raise QtdsgdError(f"{error}{hint}") if has_own else error
    check_count("The grid", sum(math.prod(map(len, axes.values())) for axes in products))
    return (
        dict(zip(axes, values, strict=True))
        for axes in products
        for values in itertools.product(*axes.values())
    )


def _pairs_of_parts(given: Mapping[str, Any]) -> Iterator[Axes]:
    """The axes of rule and compressor. A user's part comes alone, as an axis over its fields."""
    rules = parse_axis("algorithm", given["algorithm"])
    chosen = parse_axis("compressor", given["compressor"]) if "compressor" in given else []
    has_own_compressor = any(parts.is_own("compressor", each) for each in chosen)
    for rule in rules:
        pair: Axes = {"algorithm": [rule]}
        method: Any = None
        if parts.is_own("algorithm", rule):
            method = parts.load("algorithm", rule)
            pair["algorithm"] = parts.at_each_value("algorithm", method, given, rule)
        elif has_own_compressor:
            method = parts.built_in("algorithm", rule)
        default = getattr(method, "compressor", None)
        if not (has_own_compressor or (parts.is_own("compressor", default) and not chosen)):
            yield pair
            continue
        for each in chosen or [default]:
            axis = [each]
            if parts.is_own("compressor", each):
                compressor = parts.load("compressor", each)
                axis = parts.at_each_value("compressor", compressor, given, each, method)
            yield pair | {"compressor": axis}
