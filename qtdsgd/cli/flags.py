"""Parses a command line with absl, from the declarations of the settings."""

import re
import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

from absl import flags

from qtdsgd.common.errors import QtdsgdError, unknown_name
from qtdsgd.common.setting import Setting
from qtdsgd.settings.config import SETTINGS
from qtdsgd.settings.options import DEVICES, ENTERING, OPTIONS, TRAINING, TUNING
from qtdsgd.settings.values import parse_single

_OF_RUN = SETTINGS | TRAINING | OPTIONS | DEVICES
COMMANDS: dict[str, dict[str, Setting]] = {
    "run": _OF_RUN,
    "live": _OF_RUN,
    "calibrate": _OF_RUN,
    "tune": _OF_RUN | TUNING,
    "leaderboard": _OF_RUN | TUNING | ENTERING,
    "report": {name: TRAINING[name] for name in ("target", "baseline")},
    "check": DEVICES,
}


class CommandLine(NamedTuple):
    command: str
    # The words after the command that are no flags.
    words: list[str]
    # The flags that were given. A run's settings stay text, since each may be a list or a range.
    given: dict[str, Any]
    # Whether it names a rule or a compressor of the user's, whose fields are flags too.
    has_own_parts: bool
    # For a shell, with the flags of any --flagfile written out.
    text: str


def parse(arguments: Sequence[str]) -> CommandLine:
    arguments = _with_flag_files(arguments)
    if (command := next((word for word in arguments if word in COMMANDS), None)) is None:
        raise unknown_name("command", arguments[0], COMMANDS)
    known, has_own_parts = dict(COMMANDS[command]), bool(own_parts(arguments))
    for at, argument in enumerate(arguments):
        name, has_value, _ = argument.lstrip("-").partition("=")
        if re.match(r"--?[^\W\d]", argument) and not {name, name.removeprefix("no")} & known.keys():
            if not (has_own_parts and "algorithm" in known):
                raise _unknown_flag(name, command)
            # It may be a field of the user's part, which only loading that can tell.
            if not has_value:
                name, value = name.removeprefix("no"), not name.startswith("no")
                arguments[at] = f"--{name}={value}"
            known[name] = Setting(str)
    values = _defined(known)
    try:
        words = values(["qtdsgd", *arguments])[1:]
    except flags.Error as error:
        raise QtdsgdError(f"{error}. See qtdsgd --help.") from None
    if words[:1] != [command]:
        raise unknown_name("command", " ".join(words), COMMANDS)
    if command == "report" and len(words) != 2:
        raise QtdsgdError("report takes one result folder: qtdsgd report DIR.")
    if command != "report" and words[1:]:
        advice = {
            "check": "Its flags are those for devices and hosts.",
            "leaderboard": "Name your method as --algorithm=FILE.py:NAME.",
        }.get(command, "Name a file as --dataset=FILE, and write lists without spaces.")
        raise QtdsgdError(f"{command} takes only flags, not {words[1]!r}. {advice}")
    given = {name: values[name].value for name in known if values[name].present}
    for name in given.keys() - SETTINGS.keys():
        given[name] = parse_single(name, known[name], given[name])
    return CommandLine(command, words[1:], given, has_own_parts, shlex.join(["qtdsgd", *arguments]))


def own_parts(arguments: Sequence[str]) -> list[tuple[str, str]]:
    """Finds each MODULE:NAME that is given as an algorithm or a compressor, in a --config too."""
    lists = re.findall(r"\b(algorithm|compressor)[= ]([^\s'\"]+)", " ".join(arguments))
    named = ((role, text) for role, listed in lists for text in listed.split(",") if ":" in text)
    return sorted(set(named))


def parse_config(text: str) -> dict[str, str]:
    try:
        pairs = [word.removeprefix("--").partition("=") for word in shlex.split(text)]
    except ValueError as error:
        raise QtdsgdError(f"--config={text}: {error}.") from error
    for name, equals, _ in pairs:
        if not equals:
            raise QtdsgdError(f"--config={text}: {name} has no value. Write {name}=VALUE.")
    return {name: value for name, _, value in pairs}


def _defined(settings: dict[str, Setting]) -> flags.FlagValues:
    """Makes a registry of its own, so that no name clashes with another library's."""
    values = flags.FlagValues()
    for name, setting in settings.items():
        kind = flags.MultiFlag if setting.form == "repeated" else flags.Flag
        as_text: Any = flags.ArgumentParser()
        flags.DEFINE_flag(kind(as_text, None, name, None, "", boolean=setting.kind is bool), values)
    return values


def _unknown_flag(name: str, command: str) -> QtdsgdError:
    for other, known in COMMANDS.items():
        if {name, name.removeprefix("no")} & known.keys():
            return QtdsgdError(f"--{name} belongs to {other}, and {command} doesn't take it.")
    return unknown_name("flag", f"--{name}", (f"--{each}" for each in COMMANDS[command]))


def _with_flag_files(arguments: Sequence[str]) -> list[str]:
    try:
        lines = flags.FlagValues().read_flags_from_files([*arguments])
    except flags.Error as error:
        raise QtdsgdError(
            f"--flagfile can't be read: {str(error).removeprefix('ERROR:: ')}."
        ) from None
    except UnicodeDecodeError:
        raise QtdsgdError("--flagfile is not UTF-8 text. Save it as that.") from None
    # absl leaves a byte-order mark and an indented comment in place.
    lines = [line for each in lines if not (line := each.removeprefix("\ufeff")).startswith("#")]
    for line in lines:
        # It would take quotes, a comment or a second flag for a part of the value.
        is_odd = re.search(r"^(?!--?[\w.]+(=|$))|^[^=]*=[\"']|\s#|^(?!--config=).*\s--\w", line)
        if line and is_odd and line not in arguments:
            raise QtdsgdError(
                f"--flagfile has the line {line!r}. Write one --name=value a line, without quotes, "
                "and give a comment its own line."
            )
    return [line for line in lines if line or line in arguments]
