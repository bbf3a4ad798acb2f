"""Prints docs/api.md, from the docstrings of the public names."""

import inspect
import re
import textwrap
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
_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Example):\n", re.MULTILINE)


def _call(name: str, function: Any) -> str:
    """Without annotations, which name private aliases and vary between versions of Python."""
    own = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in own if each.name != "self"]
    call = textwrap.fill(f"{name}{inspect.Signature(bare)}", 96, subsequent_indent="    ")
    return f"```text\n{call}\n```"


def _described(thing: Any) -> Iterator[str]:
    summary, *sections = _SECTION.split(inspect.getdoc(thing) or "")
    yield summary.strip()
    for title, indented in zip(sections[::2], sections[1::2], strict=True):
        body = textwrap.dedent(indented).strip()
        if title == "Example":
            yield f"```text\n{body.replace('  # doctest: +SKIP', '')}\n```"
        elif title in ("Args", "Attributes"):
            items = (" ".join(each.split()).partition(": ") for each in re.split(r"\n(?=\S)", body))
            listed = "\n".join(f"- `{name}`: {meaning}" for name, _, meaning in items)
            yield f"Attributes:\n\n{listed}" if title == "Attributes" else listed
        else:
            yield f"**{title}:** {' '.join(body.split())}"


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
    yield f"### {name}"
    if inspect.isfunction(public):
        yield _call(f"qtdsgd.{name}", public)
    yield from _described(public)
    for own_name, member in _members(public).items():
        yield f"#### {name}.{own_name}"
        if not isinstance(member, property):
            yield _call(own_name, member)
        yield from _described(member)


def page() -> str:
    contents = (
        f"- [{title}](#{title.lower().replace(' ', '-')}): `{'`, `'.join(names)}`"
        for title, names in GROUPS.items()
    )
    blocks = [
        "# API reference",
        "<!-- Generated from the docstrings by `make docs`. -->",
        "These names are the whole public API. Every [flag](flags.md) is also a keyword.",
        "\n".join(contents),
    ]
    for title, names in GROUPS.items():
        blocks += [f"## {title}", *(block for name in names for block in _entry(name))]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    print(page(), end="")
