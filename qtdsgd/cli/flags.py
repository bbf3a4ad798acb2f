"""The flags of `qtdsgd`, generated from the config, with their help and reference page."""

import shlex
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from absl import flags

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.setting import Setting, settings_of
from qtdsgd.settings import options, parts
from qtdsgd.settings.config import SECTIONS, SETTINGS


class Entry(NamedTuple):
    name: str
    kind: type
    default: Any
    help: str


# fmt: off
COMMAND = (
    Entry("out", str, "qtdsgd_results", "The result folder. Repeat a command to resume it."),
    Entry("config", list, None, "Settings for only some of the runs, as 'algorithm=dsgd "
          "alpha=0.1,0.2'. Repeat it for each group of runs. It overrides the other flags."),
    Entry("report", bool, True, "Write figures and report.html. --noreport skips them."),
    Entry("target", str, None, "The metric and the value that methods race to, as "
          "test_accuracy:0.9. Without a value, it is the best that they all reach. The default is "
          "train_loss."),
    Entry("target_loss", float, None, "As --target=train_loss:VALUE, for this command alone."),
    Entry("dry_run", bool, False, "Print the runs, compilations and memory, and train nothing. "
          "For tune, print the ranges."),
)
# Kept as text, since for `run` they may be a user's own fields.
TUNING = (
    Entry("tune", str, None, "The settings to search, each as NAME or NAME:LOW:HIGH. The default "
          "is alpha, epsilon, gamma, outer_rate, local_steps, batch_size, bits and your own fields "
          "that declare a search, except those that you give one value."),
    Entry("trials", str, "48", "How many settings each method tries, in each scenario."),
    Entry("tuning_seeds", str, None, "The seeds that each trial runs on. The default is 1000 and "
          "1001. Winners are scored on --seed, by default 0 to 2."),
    Entry("trials_at_once", str, None, "How many trials share a compilation and run together. The "
          "default is 3. More fill an accelerator, and fewer learn more from each trial."),
    Entry("sampler", str, "tpe", "How trials are chosen. tpe samples the whole of each range. "
          "pattern moves from the best setting so far, one trial at a time, and may leave a range "
          "that isn't given in --tune."),
)
# Defined for that command alone, since for `run` they may be a user's own fields.
LEADERBOARD = (
    Entry("scenarios", str, None, "The scenarios to race in, from paper, calm, stragglers, "
          "slow_links, skewed, harsh, ring and cloud. The default is all."),
    Entry("name", str, None, "What the tables call the method that --algorithm enters."),
    Entry("cloud_regions", str, None, "Your copy of cloud_regions.csv. Without it, nothing is "
          "trained in the scenario cloud."),
    Entry("retrain", bool, False, "Tune and score the built-in methods too, in place of using the "
          "times that ship with qtdsgd. It takes hours on a CPU."),
    Entry("full", bool, False, "Use the larger size, which is meant for an accelerator. It "
          "implies --retrain."),
)
OPTIONS = tuple(
    Entry(name, o.kind, o.default, o.help + f" One of: {', '.join(o.choices)}." * bool(o.choices))
    for name, o in options.OPTIONS.items())
DEVICES = (
    Entry("cpu_devices", int, None, "How many JAX devices to split the CPU into. The default is "
          "one for each core."),
    Entry("cache_dir", str, None, "Where compilations are kept. The default is qtdsgd in the "
          "user's cache folder, and an empty value keeps none."),
    Entry("cache_gb", float, None, "Each command first cuts that cache to this many GiB, by "
          "deleting what was used longest ago. The default is 2. Above 0."),
    Entry("coordinator", str, None,
          "To work with other hosts: host 0's ADDRESS:PORT, slurm under srun, or auto on a pod."),
    Entry("hosts", int, None, "How many hosts there are."),
    Entry("host_id", int, None, "This host's number, from 0."),
)
# fmt: on
_DEFINERS: dict[type, Any] = {
    str: flags.DEFINE_string,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    bool: flags.DEFINE_boolean,
    list: flags.DEFINE_multi_string,
}


def define(*, for_leaderboard: bool = False) -> flags.FlagValues:
    """A registry of its own, so that no name clashes with another library's."""
    values = flags.FlagValues()
    for name, setting in SETTINGS.items():
        # Kept as text, since any of them may be a list or a range.
        parser: flags.ArgumentParser[str] = flags.ArgumentParser()
        flag = flags.Flag(parser, None, name, None, setting.help, boolean=setting.kind is bool)
        flags.DEFINE_flag(flag, values)
    for entry in (*COMMAND, *TUNING, *OPTIONS, *DEVICES, *LEADERBOARD * for_leaderboard):
        _DEFINERS[entry.kind](entry.name, entry.default, entry.help, flag_values=values)
    return values


def parse_config(text: str) -> dict[str, str]:
    try:
        pairs = [word.removeprefix("--").partition("=") for word in shlex.split(text)]
    except ValueError as error:
        raise QtdsgdError(f"--config={text}: {error}.") from error
    for name, equals, _ in pairs:
        if not equals:
            raise QtdsgdError(f"--config={text}: {name} has no value. Write {name}=VALUE.")
    return {name: value for name, _, value in pairs}


def _entry(name: str, setting: Setting) -> Entry:
    allowed = f"One of: {', '.join(setting.choices)}" if setting.choices else setting.valid_range
    allowed = "" if len(setting.choices) == 1 else allowed  # Its help explains that one.
    help = f"{setting.help} {allowed[0].upper()}{allowed[1:]}." if allowed else setting.help
    return Entry(name, setting.kind, setting.default, help.strip())


def _sections() -> Iterator[tuple[str, list[Entry]]]:
    for section in SECTIONS:
        yield section, [_entry(*each) for each in SETTINGS.items() if each[1].section == section]
    yield "The command (one value each)", [*COMMAND, *OPTIONS]
    yield "For tune", list(TUNING)
    yield "For leaderboard, which also takes --tune", list(LEADERBOARD)
    yield "Devices and hosts (one value each)", list(DEVICES)


def _default(entry: Entry) -> str:
    if isinstance(entry.default, bool):
        return str(entry.default).lower()
    return "" if entry.default is None else str(entry.default)


_AXES = (
    "Give a setting several values to run every combination: a comma list (2,4,8), a span (0..9), "
    "or a range with its count (log:0.01:1:5, lin:0:1:5). A flag overrides the preset, and the "
    "preset overrides the default shown here. The default preset, digits, sets --steps=400, "
    "--batch_size=10 and three seeds, also when you give your own data. Without --algorithm, the "
    "paper's four methods run."
)


def _own_sections(named: Iterable[tuple[str, str]]) -> Iterator[tuple[str, list[Entry]]]:
    method = None
    for role, text in named:
        part = parts.load(role, text)
        method = part if role == "algorithm" else method
        names = parts.columns(role, part, method)
        yield text, [_entry(names[name], each) for name, each in settings_of(part).items()]


def help_text(own_parts: Iterable[tuple[str, str]] = ()) -> str:
    """`own_parts` are pairs such as ("algorithm", "MODULE:NAME"), whose fields are listed last."""
    lines = [
        "qtdsgd run [flags]                     Train one run, or a grid of them",
        "qtdsgd tune [flags]                    Tune every method alike, and race the winners",
        "qtdsgd leaderboard [--algorithm=YOURS] Rank your method against the built-in ones",
        "qtdsgd report DIR [--target=METRIC:V]  Rebuild tables and figures from stored runs",
        "qtdsgd check [device and host flags]   Test this machine's devices against the CPU",
        "",
        textwrap.fill(f"{_AXES} --flagfile=FILE reads flags from a file.", 100),
    ]
    for title, entries in (*_sections(), *_own_sections(own_parts)):
        lines += ["", f"{title}:", *map(_help_line, entries)]
    return "\n".join(lines)


def leaderboard_help() -> str:
    own = (
        Entry("algorithm", str, None, "The method to enter: yours as FILE.py:NAME, or a built-in "
              "one. Without it, the standings are printed and nothing is trained."),
        Entry("out", str, "qtdsgd_leaderboard", "The folder for your entries' runs, the table and "
              "the figures. Repeat a command to resume it."),
        Entry("tune", str, None, "Settings to search besides the usual ones, each as NAME or "
              "NAME:LOW:HIGH."),
    )  # fmt: skip
    others = (
        "It also takes your method's own fields, the flags that qtdsgd --help lists under Method "
        "and Step sizes, and those for devices. A setting with one value is not searched."
    )
    head = "qtdsgd leaderboard [flags]    Rank your method against the built-in ones"
    return "\n".join(
        [head, "", *map(_help_line, (*own, *LEADERBOARD)), "", textwrap.fill(others, 100)]
    )


def _help_line(entry: Entry) -> str:
    head = f"  --{entry.name}={_default(entry)}".removesuffix("=").ljust(27) + " "
    return textwrap.fill(entry.help or "–", 100, initial_indent=head, subsequent_indent=" " * 28)


def reference_page() -> str:
    lines = [
        "# Flags",
        "",
        "<!-- Generated from the config by `make docs`. -->",
        "",
        textwrap.fill(f"{_AXES} In Python, each is a keyword of `qtdsgd.run`, and those for "
                      "devices and hosts are keywords of `qtdsgd.setup`.", 100),
    ]  # fmt: skip
    for title, entries in _sections():
        lines += ["", f"## {title}", "", "| Flag | Default | Meaning |", "|---|---|---|"]
        for entry in entries:
            meaning = entry.help.replace("|", r"\|")
            lines.append(f"| `--{entry.name}` | {_default(entry)} | {meaning} |")
    return "\n".join(lines) + "\n"
