"""From a user's values to runs. Each file is read, and each part built, once for a grid."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import jax
import optax

from qtdsgd.algorithms.base import Method
from qtdsgd.common.errors import QtdsgdError, QtdsgdWarning
from qtdsgd.compressors.base import Compressor
from qtdsgd.data.prepare import Samples, prepare
from qtdsgd.data.sources import Folders, load_source
from qtdsgd.network.spectrum import Spectrum, spectrum
from qtdsgd.network.weights import Network
from qtdsgd.problems.adapters import Objective
from qtdsgd.runs import model_parts, network_parts
from qtdsgd.runs.fingerprint import fingerprint
from qtdsgd.runs.method_parts import build_compressor
from qtdsgd.runs.run import Run
from qtdsgd.runs.sizes import fitted
from qtdsgd.settings.config import SETTINGS, Config
from qtdsgd.settings.resolve import method_of, name_of, resolve
from qtdsgd.timing.speeds import Trace

_Part = TypeVar("_Part")
_READERS: dict[str, Callable[[Any], Any]] = {
    "topology": network_parts.users_graph,
    "weights": network_parts.users_weights,
    "speeds": network_parts.users_speeds,
    "algorithm": method_of,
}


class Assembly:
    def __init__(self, folders: Folders) -> None:
        self._folders = folders
        self._built: dict[Hashable, tuple[Any, Any]] = {}
        self._warned: set[tuple[str, float]] = set()

    def _once(self, key: tuple[Any, ...], build: Callable[[], _Part]) -> _Part:
        plain = tuple(v if isinstance(v, str | int | float | None) else ("id", id(v)) for v in key)
        if plain not in self._built:
            # The key is kept, so that no other object can take over an id.
            self._built[plain] = key, build()
        part: _Part = self._built[plain][1]
        return part

    def run(self, given: Mapping[str, Any]) -> Run:
        config = resolve(given)
        own, digests = {}, {}
        for name, value in config.used().items():
            if SETTINGS[name].takes_object and name != "dataset":
                if not network_parts.is_built_in(name, value):
                    own[name], digests[name] = self._own_part(name, value)
        samples, digests["dataset"] = self._samples(config)
        # A method without a graph still takes its n from the user's.
        networks = {
            name: self._own_part(name, given[name])[0]
            for name in ("topology", "weights")
            if name in given and not network_parts.is_built_in(name, given[name])
        }
        config = fitted(config, given, samples, networks | own)

        signature = model_parts.model_signature(config, samples, digests.get("model"))
        model = self._once(
            ("model", repr(signature)), lambda: model_parts.build_model(config, samples, signature)
        )
        method = method_of(config.algorithm)
        has_graph = method.links == "graph"
        link_key = (getattr(config, name) for name in network_parts.LINK_SETTINGS)
        links = self._once(
            ("links", has_graph, *link_key),
            lambda: network_parts.build_links(config, own, has_graph),
        )
        self._warn_if_unstable(config, links.network)

        settings = config.used() | {name: _label(getattr(config, name), own[name]) for name in own}
        settings["dataset"] = samples.data.name
        speeds = network_parts.build_speeds(config, own)
        return Run(config, settings, digests, method, samples, model, links, speeds)

    def spectrum(self, network: Network) -> Spectrum:
        return self._once(("spectrum", network), lambda: spectrum(network))

    def code_of(self, run: Run) -> str:
        """A digest of the users' parts that a compilation holds, without their traced numbers."""
        config = run.config

        def digest() -> str:
            parts = [run.method, build_compressor(config)]
            return fingerprint([jax.tree.map(lambda leaf: 0, parts), config.optimizer])

        if not {"algorithm", "compressor", "optimizer"} & set(run.digests):
            return str(config.optimizer)
        return self._once(("code", config.algorithm, config.compressor, config.optimizer), digest)

    def _own_part(self, name: str, value: Any) -> tuple[Any, str]:
        def build() -> tuple[Any, str]:
            part = _READERS[name](value) if name in _READERS else value
            if name == "compressor" and not isinstance(part, Compressor):
                raise QtdsgdError(f"compressor={part!r} is not an instance of qtdsgd.Compressor.")
            if name == "optimizer" and not isinstance(part, optax.GradientTransformation):
                raise QtdsgdError(f"optimizer={part!r} is not an Optax optimizer, as optax.sgd(1).")
            content = (part.nodes, part.edges, part.weights) if isinstance(part, Network) else part
            return part, fingerprint(content)

        return self._once((name, value), build)

    def _samples(self, config: Config) -> tuple[Samples, str]:
        reading = config.label, config.classes, config.image_size
        source = self._once(
            ("source", config.dataset, *reading),
            lambda: load_source(config.dataset, self._folders, *reading),
        )
        y = source.data.y
        fractional = y.dtype.kind == "f" and isinstance(config.model, Objective)
        options = {
            "squared_loss": model_parts.loss_kind(config) == "squared" or fractional,
            "classes": config.classes,
            "holdout": config.holdout,
            "grey": config.grey,
            "normalize": config.normalize,
            "keep_integers": name_of(config.model) is None,
        }
        samples = self._once(
            ("samples", source, *options.values()),
            lambda: prepare(source, **options),  # type: ignore[arg-type]
        )
        return samples, source.digest

    def _warn_if_unstable(self, config: Config, network: Network) -> None:
        for name, mend in (("epsilon", "Lower it, or raise --steps."), ("gamma", "Lower it.")):
            step = config.used().get(name, 0)
            # No eigenvalue of W is below −1, so steps below 1 are always stable.
            if step < 1 or not len(network.edges) or (name, step) in self._warned:
                continue
            if step >= (limit := self.spectrum(network).unstable_from) * (1 - 1e-9):
                self._warned.add((name, step))
                warnings.warn(
                    f"--{name} is {step:.3g}, past 2/(1 − λ_min(W)) = {limit:.3g}, so the mixing "
                    f"is unstable. {mend}",
                    QtdsgdWarning,
                    stacklevel=1,
                )


def _label(value: Any, part: Any) -> str:
    if isinstance(value, str):
        return os.path.basename(value)
    if isinstance(part, optax.GradientTransformation):
        return "optax"
    if isinstance(part, Network | Trace):
        return str(getattr(value, "name", "") or "custom")
    name = getattr(part, "name", None)
    name = name if isinstance(name, str) else type(part).__name__
    fields = dataclasses.fields(part) if isinstance(part, Method | Compressor) else ()
    changed = [
        f"{field.name}={own}"
        for field in fields
        if isinstance(own := getattr(part, field.name), int | float | str) and own != field.default
    ]
    return f"{name}({', '.join(changed)})" if changed else name
