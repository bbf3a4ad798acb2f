"""Reads a user's data and network once for a grid, and says what was understood."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

from qtdsgd.common.build_cache import BuildCache
from qtdsgd.data.dataset import Source
from qtdsgd.data.prepare import Samples, prepare
from qtdsgd.problems.adapters import Objective
from qtdsgd.readers.data.description import described
from qtdsgd.readers.data.reading import Reading
from qtdsgd.readers.data.sources import Folders, is_file, load_source
from qtdsgd.readers.network.inputs import NetworkInputs, UsersNetwork
from qtdsgd.readers.network.names import Names
from qtdsgd.readers.pretrained import model as pretrained_model
from qtdsgd.readers.pretrained.model import Pretrained
from qtdsgd.settings.config import Config, affecting, name_of


class Inputs:
    def __init__(self, folders: Folders, budget: int, tell: Callable[[str], None]) -> None:
        """Takes the bytes of all devices as `budget`. `tell` gets a line about each file."""
        self._folders, self.budget, self._tell = folders, budget, functools.cache(tell)
        self._cache, self._networks = BuildCache(), NetworkInputs(self._tell)

    def network(self, given: Mapping[str, Any], samples: Samples) -> UsersNetwork:
        return self._networks.read(given, self._cache.call(_sites, samples))

    def pretrained(self, config: Config) -> Pretrained | None:
        if not config.pretrained:
            return None
        return self._cache.call(pretrained_model.read, config.pretrained, self.budget)

    def samples(self, config: Config) -> tuple[Samples, str]:
        """Reads and prepares a run's data. Returns it with the digest of its source."""
        squared = config.loss_kind == "squared"
        is_objective = isinstance(config.model, Objective)
        may_regress = (squared or is_objective) and not config.classes
        takes_all = not (config.samples_per_node or config.classes or config.grey)
        values = {name: getattr(config, name) for name in affecting("reading")}
        values["holdout"] = config.holdout if config.context else 0.0
        values["has_targets"] = may_regress and is_file(config.dataset)
        del values["pretrained"]
        values["vocabulary"] = (pretrained := self.pretrained(config)) and pretrained.tokenizer
        reading = Reading(**values, budget=self.budget if takes_all else math.inf)
        source = self._cache.get(
            (config.dataset, values), lambda: load_source(config.dataset, self._folders, reading)
        )
        options = {
            "squared_loss": squared or (is_objective and source.data.y.dtype.kind == "f"),
            "classes": config.classes,
            "holdout": config.holdout,
            "grey": config.grey,
            "normalize": config.normalize,
            "keep_integers": name_of(config.model) is None,
        }
        samples = self._cache.get(
            ("samples", source, *options.values()), lambda: self._prepared(source, config, options)
        )
        return samples, source.digest

    def _prepared(self, source: Source, config: Config, options: dict[str, Any]) -> Samples:
        samples = prepare(source, **options)
        if is_file(config.dataset) or (source.has_windows and source.data.node_names):
            for line in described(source, samples, config.test_dataset):
                self._tell(line)
        return samples


def _sites(samples: Samples) -> Names | None:
    data = samples.data
    return Names(data.name, data.node_names) if data.node_names else None
