"""What a setting's `used_when` may ask about a run."""

from collections.abc import Collection, Mapping
from typing import Any

from qtdsgd.algorithms.base import Algorithm, Method, splits_equally, uses_graph
from qtdsgd.network.graphs import RANDOM_KINDS
from qtdsgd.settings.config import RUN_SETTINGS, Config, is_built_in, name_of


class Usage:
    """The facts below, and the run's settings as attributes. A user's object appears as None."""

    def __init__(
        self,
        config: Config,
        method: Method,
        part_settings: Mapping[str, Any],
        given: Collection[str],
    ) -> None:
        self._config, self.part_settings = config, part_settings
        self.synchronous = isinstance(method, Algorithm)
        self.pairwise = not self.synchronous and getattr(method, "pairwise", False)
        self.has_deadline = self.synchronous and config.batching == "deadline"
        self.has_any_deadline = self.synchronous and config.batching not in (None, "fixed")
        self.compresses = method.compressor is not None
        self.lacks_epsilon = part_settings.get("epsilon", 0) is None
        self.has_own_module = callable(config.model)

        self.communicates = method.links != "none"
        self.has_only_interfaces = bool(config.node_bandwidth) and "comm_time" not in given
        self.has_server = method.links == "server"
        self.has_graph = uses_graph(method)
        self.has_random_graph = self.topology in RANDOM_KINDS
        # --weights names a rule, rather than a matrix that gives the graph too.
        self.has_weight_rule = self.is_built_in("weights")
        self.has_own_weights = (
            self.pairwise or splits_equally(method) or method.links in ("tree", "pairs")
        )

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._config, name)
        return name_of(value) if RUN_SETTINGS[name].takes_object else value

    def is_built_in(self, name: str) -> bool:
        return is_built_in(name, getattr(self, name))

    def uses(self, name: str) -> bool:
        return bool(RUN_SETTINGS[name].used_when(self))
