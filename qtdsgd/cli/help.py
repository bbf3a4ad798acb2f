"""The text of --help, and the reference page of the flags."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping

from qtdsgd.common.setting import Setting, settings_of
from qtdsgd.settings import parts
from qtdsgd.settings.config import SETTINGS
from qtdsgd.settings.options import DEVICES, ENTERING, LEADERBOARD_OUT, OPTIONS, TRAINING, TUNING

ABOUT_AXES = (
    "Give a setting several values to run every combination: a comma list (2,4,8), a span (0..9), "
    "or a range with its count (log:0.01:1:5, lin:0:1:5). A flag overrides the preset, and the "
    "preset overrides the default shown here. The default preset, digits, sets --steps=400, "
    "--batch_size=10 and three seeds, also when you give your own data. Without --algorithm, the "
    "paper's four methods run."
)

_Flags = Mapping[str, Setting]


def help_text(own_parts: Iterable[tuple[str, str]] = ()) -> str:
    """Writes --help. The fields of `own_parts`, as ("algorithm", "MODULE:NAME"), come last."""
    lines = [
        "qtdsgd run [flags]                     Train one run, or a grid of them",
        "qtdsgd tune [flags]                    Tune every method alike, and race the winners",
        "qtdsgd leaderboard [--algorithm=YOURS] Rank your method against the built-in ones",
        "qtdsgd live [flags]                    Train for real, with a process for each node",
        "qtdsgd calibrate [flags]               Measure these machines and links for a model",
        "qtdsgd report DIR [--target=METRIC:V]  Rebuild tables and figures from stored runs",
        "qtdsgd check [device and host flags]   Test this machine's devices against the CPU",
        "",
        textwrap.fill(f"{ABOUT_AXES} --flagfile=FILE reads flags from a file.", 100),
    ]
    for title, flags in (*sections(), *_own_sections(own_parts)):
        lines += ["", f"{title}:", *_help_lines(flags)]
    return "\n".join(lines)


def leaderboard_help() -> str:
    reworded = {
        "algorithm": Setting(str, None, "The method to enter: yours as FILE.py:NAME, or a built-in "
                             "one. Without it, the standings are printed and nothing is trained."),
        "out": Setting(str, LEADERBOARD_OUT, "The folder for your entries' runs, the table and "
                       "the figures. Repeat a command to resume it."),
        "tune": Setting(str, None, "Settings to search besides the usual ones, each as NAME or "
                        "NAME:LOW:HIGH."),
    }  # fmt: skip
    others = (
        "It also takes your method's own fields, the flags that qtdsgd --help lists under Method "
        "and Step sizes, and those for devices. A setting with one value is not searched."
    )
    head = "qtdsgd leaderboard [flags]    Rank your method against the built-in ones"
    return "\n".join([head, "", *_help_lines(reworded | ENTERING), "", textwrap.fill(others, 100)])


def sections() -> Iterator[tuple[str, _Flags]]:
    for section in dict.fromkeys(setting.section for setting in SETTINGS.values()):
        yield section, {name: each for name, each in SETTINGS.items() if each.section == section}
    yield "The command (one value each)", TRAINING | OPTIONS
    yield "For tune", TUNING
    yield "For leaderboard, which also takes --tune", ENTERING
    yield "Devices and hosts (one value each)", DEVICES


def _own_sections(named: Iterable[tuple[str, str]]) -> Iterator[tuple[str, _Flags]]:
    method = None
    for role, text in named:
        part = parts.load(role, text)
        method = part if role == "algorithm" else method
        names = parts.columns(role, part, method)
        yield text, {names[name]: each for name, each in settings_of(part).items()}


def _help_lines(flags: _Flags) -> Iterator[str]:
    for name, setting in flags.items():
        head = f"  --{name}={shown_default(setting)}".removesuffix("=").ljust(27) + " "
        text = meaning(setting) or "–"
        yield textwrap.fill(text, 100, initial_indent=head, subsequent_indent=" " * 28)


def meaning(setting: Setting) -> str:
    """The help, with the allowed values. The help itself explains a lone choice."""
    if len(setting.choices) > 1:
        return f"{setting.help} One of: {', '.join(setting.choices)}.".strip()
    if setting.valid_range:
        return f"{setting.help} {setting.valid_range.capitalize()}.".strip()
    return setting.help


def shown_default(setting: Setting) -> str:
    if isinstance(setting.default, bool):
        return str(setting.default).lower()
    return "" if setting.default is None else str(setting.default)
