"""Checks a traced rule against the run's other settings."""

import warnings

from qtdsgd.common.errors import QtdsgdError, QtdsgdWarning
from qtdsgd.settings.config import Config
from qtdsgd.settings.resolve import name_of
from qtdsgd.tracing.calls import calls_in
from qtdsgd.tracing.script import Script


def check_script(script: Script, config: Config) -> None:
    name, calls = name_of(config.algorithm) or script.method.name, calls_in(script.step)
    needs_all = script.method.links == "all" or any(call.kind == "all_reduce" for call in calls)
    if needs_all and (config.link_failure or config.node_dropout):
        raise QtdsgdError(
            f"--algorithm={name} needs every node and every link of its ring each round. Drop "
            "--link_failure and --node_dropout, or use dsgd with --topology=complete."
        )
    if script.traits.sends_differences and config.redraw:
        raise QtdsgdError(
            f"--algorithm={name} relies on a copy that its neighbours hold from earlier messages, "
            "and new neighbours hold none. Drop --redraw, or use --link_failure."
        )
    if script.asynchronous and config.charge == "nominal":
        raise QtdsgdError(
            f"--algorithm={name} is asynchronous, so the charge would change its order of events, "
            "and no true cost could stand beside it. Use --charge=exact."
        )
    if config.compressor not in (None, "none") and not any(call.by_default for call in calls):
        warnings.warn(
            f"{name} sends nothing through the run's compressor, which therefore changes nothing. "
            "Compress with send(x), or give the rule compressor = None.",
            QtdsgdWarning,
            stacklevel=1,
        )
