"""Finds a run's deadline policy, and names it."""

import dataclasses
from typing import Any

from qtdsgd.algorithms.deadlines import DeadlinePolicy
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.users_code import blamed
from qtdsgd.settings import parts


def policy_of(given: Any) -> DeadlinePolicy:
    policy = (
        parts.imported("deadline_policy", given)
        if isinstance(given, str) and ":" in given
        else given
    )
    if isinstance(policy, type) and issubclass(policy, DeadlinePolicy):
        with blamed(policy.__name__):
            policy = policy()
    if not isinstance(policy, DeadlinePolicy):
        raise QtdsgdError(
            f"--deadline_policy={given} is no qtdsgd.DeadlinePolicy. Name yours as MODULE:NAME."
        )
    return policy


def label(policy: DeadlinePolicy) -> str:
    values = ((each, getattr(policy, each.name)) for each in dataclasses.fields(policy))
    changed = [
        f"{each.name}={value}" for each, value in values if repr(value) != repr(each.default)
    ]
    return f"{policy.name}({', '.join(changed)})" if changed else policy.name
