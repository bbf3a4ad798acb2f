"""The `qtdsgd` program. JAX is imported only once the flags have passed their checks."""

import atexit
import contextlib
import functools
import gc
import io
import math
import os
import re
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from absl import flags as absl_flags

import qtdsgd
from qtdsgd.cli import flagfiles, flags
from qtdsgd.common.errors import OneHostError, QtdsgdError, QtdsgdWarning, unknown_name
from qtdsgd.common.paths import local_path
from qtdsgd.settings import axes
from qtdsgd.settings.config import SETTINGS
from qtdsgd.settings.options import Options

_HELP = {"-h", "-?", "-help", "--help", "--helpfull", "--helpshort"}
_COMMANDS = ("run", "tune", "leaderboard", "report", "check")
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if argv is None else argv)
    if argv is None:
        _collect_garbage_seldom()
    with errors_as_messages():
        if not arguments or _HELP & set(arguments) or arguments == ["help"]:
            is_brief = arguments[:1] == ["leaderboard"]
            print(flags.leaderboard_help() if is_brief else flags.help_text(_own_parts(arguments)))
        else:
            _dispatch(arguments)


@contextlib.contextmanager
def errors_as_messages() -> Iterator[None]:
    """Prints warnings and errors in one line each, and exits after an error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Not every terminal has × and λ.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    except OneHostError as error:
        _leave_the_other_hosts(f"error: {error}")
    except QtdsgdError as error:
        sys.exit(f"error: {error}")
    except BrokenPipeError:  # As under `| head`. Python would fail again as it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        sys.exit(_INTERRUPTED)
    except Exception:
        if _joined():
            _leave_the_other_hosts(traceback.format_exc())
        raise


def _collect_garbage_seldom() -> None:
    """Imports and tracing make a million lasting objects, which Python would keep searching."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _joined() -> bool:
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def _leave_the_other_hosts(message: str) -> None:
    """A tidy exit would wait for them, while they wait for this one. A lost host stops them."""
    print(message, file=sys.stderr, flush=True)
    os._exit(1)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    kind = "warning" if category is QtdsgdWarning else category.__name__
    _say_once(f"{kind}: {message}")


@functools.cache
def _say_once(line: str) -> None:
    print(line, file=sys.stderr)


def _own_parts(arguments: list[str]) -> list[tuple[str, str]]:
    """Each MODULE:NAME that is given as an algorithm or a compressor, in a --config too."""
    lists = re.findall(r"\b(algorithm|compressor)[= ]([^\s'\"]+)", " ".join(arguments))
    named = ((role, text) for role, listed in lists for text in listed.split(",") if ":" in text)
    return sorted(set(named))


def _parsed(arguments: list[str]) -> tuple[absl_flags.FlagValues, list[str], list[str], bool]:
    """The flags, the other words, the flags of users' own fields, and whether users' code loads."""
    values = flags.define(for_leaderboard=arguments[0] == "leaderboard")
    places: dict[str, str] = {}
    arguments = list(flagfiles.expand(arguments, values, places))
    own_parts = _own_parts(arguments)
    # Any other flag may be a field of the user's own part, which `run` checks.
    own_names: list[str] = []
    for at, argument in enumerate(arguments):
        name, equals, _ = argument.lstrip("-").partition("=")
        known = {*values, ""}.difference(own_names)
        if argument.startswith("--") and not {name, name.removeprefix("no")} & known:
            if not own_parts:
                error = unknown_name("flag", f"--{name}", (f"--{each}" for each in values))
                raise QtdsgdError(f"{places.get(name, '')}{error}")
            if not equals:
                name, value = name.removeprefix("no"), not name.startswith("no")
                arguments[at] = f"--{name}={value}"
            if name not in own_names:
                absl_flags.DEFINE_string(name, None, "A field of your own.", flag_values=values)
                own_names.append(name)
    try:
        words = values(["qtdsgd", *arguments])[1:]
    except absl_flags.UnrecognizedFlagError as error:
        raise unknown_name(
            "flag", f"--{error.flagname}", (f"--{name}" for name in values)
        ) from None
    except absl_flags.Error as error:
        raise QtdsgdError(f"{error}. See qtdsgd --help.") from None
    if values.target_loss is not None and not math.isfinite(values.target_loss):
        raise QtdsgdError(f"--target_loss={values.target_loss} is not a finite number.")
    return values, words, own_names, bool(own_parts)


def keywords_of_run(arguments: list[str]) -> dict[str, Any]:
    """What `qtdsgd run` with these flags would pass to `qtdsgd.run`. It sets JAX up for them."""
    values, words, own_names, loads_code = _parsed(["run", *arguments])
    if words[1:]:
        raise QtdsgdError(f"It takes only flags, not {words[1]!r}. Write lists without spaces.")
    return _keywords_of_run(values, own_names, loads_code=loads_code)


def _keywords_of_run(
    values: absl_flags.FlagValues, own_names: list[str], *, loads_code: bool
) -> dict[str, Any]:
    tuning = [entry.name for entry in flags.TUNING if values[entry.name].present]
    if tuning and not loads_code:
        raise QtdsgdError(f"--{tuning[0]} belongs to tune. Write qtdsgd tune.")
    return _keywords(values, own_names + tuning, loads_code=loads_code)


def _dispatch(arguments: list[str]) -> None:
    values, words, own_names, loads_code = _parsed(arguments)
    match words:
        case ["run"]:
            _run(values, _keywords_of_run(values, own_names, loads_code=loads_code))
        case ["tune"]:
            _tune(values, _keywords(values, own_names, loads_code=loads_code))
        case ["leaderboard"]:
            _leaderboard(values, own_names)
        case ["report", folder]:
            _report(folder, values)
        case ["check"]:
            _check(values)
        case ["check", extra, *_]:
            raise QtdsgdError(f"check takes only flags for devices and hosts, not {extra!r}.")
        case ["leaderboard", extra, *_]:
            raise QtdsgdError(
                f"leaderboard takes only flags, not {extra!r}. Name your method as "
                "--algorithm=FILE.py:NAME."
            )
        case ["run" | "tune" as command, extra, *_]:
            raise QtdsgdError(
                f"{command} takes only flags, not {extra!r}. Name a file as --dataset=FILE, and "
                "write lists without spaces."
            )
        case ["report", *_]:
            raise QtdsgdError("report takes one result folder: qtdsgd report DIR.")
        case _:
            raise unknown_name("command", " ".join(words), _COMMANDS)


def _set_up(values: absl_flags.FlagValues) -> None:
    qtdsgd.setup(**{entry.name: values[entry.name].value for entry in flags.DEVICES})


def _refuse_other_flags(command: str, values: absl_flags.FlagValues, own: list[str]) -> None:
    for name in values:
        if values[name].present and name not in own:
            listed = ", ".join(f"--{each}" for each in own)
            raise QtdsgdError(f"{command} takes {listed} only. --{name} belongs to run.")


def _check(values: absl_flags.FlagValues) -> None:
    _refuse_other_flags("check", values, [entry.name for entry in flags.DEVICES])
    _set_up(values)
    try:
        qtdsgd.check()
    except KeyboardInterrupt:
        print("Stopped before the check had finished.", file=sys.stderr)
        sys.exit(_INTERRUPTED)


def _keywords(
    values: absl_flags.FlagValues, own_names: list[str], *, loads_code: bool
) -> dict[str, Any]:
    """Those that `run` and `tune` share, checked as far as they can be before JAX starts."""
    given = (name for name in (*SETTINGS, *own_names) if values[name].present)
    settings = {name: values[name].value for name in given}
    options: dict[str, Any] = {entry.name: values[entry.name].value for entry in flags.OPTIONS}
    configs = [flags.parse_config(text) for text in values.config or ()]
    # A user's module may compute as it is imported, so JAX is set up first.
    if not (loads_code or "metrics" in settings or any("metrics" in each for each in configs)):
        axes.expand(settings, configs)
    Options(**options)
    if not values.out:
        raise QtdsgdError("--out is empty. Name a folder.")
    local_path(values.out, "--out")

    _set_up(values)
    target = {"target": values.target, "target_loss": values.target_loss}
    return {"configs": configs, "out": values.out, **settings, **options, **target}


def _run(values: absl_flags.FlagValues, keywords: dict[str, Any]) -> None:
    if values.dry_run:
        _print_plan(qtdsgd.plan(**keywords))
    else:
        _print_results(qtdsgd.run(report=values.report, **keywords), [], has_page=values.report)


def _tune(values: absl_flags.FlagValues, keywords: dict[str, Any]) -> None:
    if values.dry_run:
        from qtdsgd.api.tuning import searches

        print(searches(values.tune, keywords.pop("configs"), keywords.pop("out"), keywords))
    else:
        effort: dict[str, Any] = {entry.name: values[entry.name].value for entry in flags.TUNING}
        results = qtdsgd.tune(report=values.report, **effort, **keywords)
        _print_results(results, ["best.csv"], has_page=values.report)


def _leaderboard(values: absl_flags.FlagValues, own_names: list[str]) -> None:
    entries = (*flags.COMMAND, *flags.TUNING, *flags.OPTIONS, *flags.LEADERBOARD)
    names = (*SETTINGS, *own_names, *(entry.name for entry in entries))
    present = (name for name in names if name in values and values[name].present)
    given: dict[str, Any] = {name: values[name].value for name in present}
    if given.get("algorithm") or given.get("retrain") or given.get("full"):
        given.setdefault("out", "qtdsgd_leaderboard")
    _set_up(values)
    print(qtdsgd.leaderboard(**given))
    if "out" in given:
        print(f"\nWrote leaderboard.csv, profile.png and heat_map.png in {given['out']}")


def _print_results(results: "qtdsgd.Results", files: list[str], *, has_page: bool) -> None:
    from qtdsgd.reports.summary import has_outdated_page
    from qtdsgd.store.folder import ResultFolder

    print("Done. Host 0 has the results." if _joined() and not len(results) else results)
    if not len(results):
        return
    files = [*files, "metrics.csv", *["report.html"] * has_page]
    print("\nWrote", " and ".join(str(results.folder / file) for file in files))
    if others := len(ResultFolder(results.folder).run_ids()) - len(results):
        print(f"That covers the folder's {others} other run(s) too. A new --out keeps them apart.")
    if has_outdated_page(results.folder):
        print(f"Its report is outdated now. To renew it: qtdsgd report {results.folder}")


def _print_plan(plan: Any) -> None:
    shown = plan.round({"memory_gb": 3}).astype(object).fillna("")
    print(shown.to_string(index=False, max_rows=40))
    count = plan["action"].value_counts()
    print(
        f"\n{len(plan)} runs: {count.get('train', 0)} to train, {count.get('re-time', 0)} to "
        f"re-time, {count.get('stored', 0)} stored."
    )
    if "train" in count:
        print(
            f"{plan['compilation'].nunique()} compilation(s). At most about "
            f"{plan['memory_gb'].max():.3f} GiB of memory on each device, beyond JAX's own."
        )


def _report(folder: str, values: absl_flags.FlagValues) -> None:
    from qtdsgd.compare import comparison
    from qtdsgd.reports import summary, tables

    _refuse_other_flags("report", values, ["target", "target_loss"])
    target = summary.target_for(folder, values.target, values.target_loss)
    runs = summary.summarise(folder, report=True, target=target)
    print(tables.summary(comparison.compare(runs, target)))
    print(f"\nWrote {folder.rstrip('/')}/report.html")
