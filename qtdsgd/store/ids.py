"""The ids under which runs are stored. Stored runs are found by these, so they never change."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from qtdsgd.settings.config import affecting, timing_alone


def short_hash(value: Any, length: int) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:length]


def training_id(
    version: int, settings: Mapping[str, Any], digests: Mapping[str, str], retimable: bool
) -> str:
    # A pretrained model is known by the digest of its content.
    apart = {"preset", "pretrained", *(timing_alone(settings) if retimable else ())}
    return short_hash([version, {k: v for k, v in settings.items() if k not in apart}, digests], 16)


def run_id(training_id: str, settings: Mapping[str, Any]) -> str:
    timing = {name: settings[name] for name in affecting("only the time") if name in settings}
    return f"{training_id}-{short_hash(timing, 10)}"
