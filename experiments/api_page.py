"""Prints docs/api.md, an index of the docstrings of the public names."""

import inspect
from collections.abc import Iterator
from typing import Any

import qtdsgd

GROUPS = {
    "Running": ("run", "plan", "tune", "leaderboard", "live", "calibrate", "setup", "check"),
    "Results": ("Results", "TunedResults", "Leaderboard", "load", "load_results", "report"),
    "Statistics and figures": ("time_to_loss", "speedup", "method_style"),
    "Your own algorithm": (
        *("Algorithm", "Round", "AsyncAlgorithm", "Event", "Stack"),
        *("AsyncServer", "Work", "Arrival", "setting", "check_algorithm"),
    ),
    "Deadlines and attacks": ("DeadlinePolicy", "RoundReport", "Victim"),
    "Your other parts": ("Compressor", "Message", "Data", "Objective", "graph_sequence"),
    "Errors": ("QtdsgdError", "QtdsgdWarning"),
}


def _line(name: str, thing: Any) -> str:
    """Without annotations, which name private aliases and vary between versions of Python."""
    if inspect.isroutine(thing):
        own = inspect.signature(thing).parameters.values()
        bare = (each.replace(annotation=each.empty, default=each.empty) for each in own)
        name += str(inspect.Signature([each for each in bare if each.name != "self"]))
    summary = (inspect.getdoc(thing) or "").partition("\n")[0]
    return f"`{name}` {summary}"


def _members(public: Any) -> dict[str, Any]:
    """Our documented methods and properties, with those of bases that have no entry themselves."""
    bases = public.__mro__ if inspect.isclass(public) else ()
    unlisted = (each for each in bases[::-1] if each is public or each.__name__ not in dir(qtdsgd))
    found: dict[str, Any] = {}
    for name in (name for base in unlisted for name in vars(base) if name[0] != "_"):
        member = getattr(public, name)
        function = member.fget if isinstance(member, property) else member
        is_ours = str(getattr(function, "__module__", "")).startswith("qtdsgd")
        if inspect.isroutine(function) and function.__doc__ and is_ours:
            found[name] = member
    return found


def _entry(name: str) -> Iterator[str]:
    public = getattr(qtdsgd, name)
    yield f"- {_line(name, public)}"
    yield from (f"  - {_line(*each)}" for each in _members(public).items())


def page() -> str:
    blocks = [
        "# API reference",
        "<!-- Generated from the docstrings by `make docs`. -->",
        "These names are the whole public API. Every [flag](flags.md) is also a keyword. "
        "`help(qtdsgd.NAME)` gives each one's arguments, attributes and an example.",
    ]
    for title, names in GROUPS.items():
        blocks += [f"## {title}", "\n".join(line for name in names for line in _entry(name))]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    print(page(), end="")
