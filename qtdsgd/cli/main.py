"""The `qtdsgd` program. JAX is imported only once the flags have passed their checks."""

import atexit
import contextlib
import functools
import gc
import io
import os
import sys
import traceback
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import qtdsgd
from qtdsgd.cli import flags
from qtdsgd.cli.flags import CommandLine
from qtdsgd.cli.help import help_text, leaderboard_help
from qtdsgd.common import origin
from qtdsgd.common.errors import OneHostError, QtdsgdError, QtdsgdWarning
from qtdsgd.settings import axes, options
from qtdsgd.settings.config import SETTINGS
from qtdsgd.settings.options import DEVICES, OPTIONS, TRAINING, TUNING, Options, Training

_HELP = {"-h", "-?", "-help", "--help", "--helpfull", "--helpshort"}
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if argv is None else argv)
    if argv is None:
        # Imports and tracing make a million lasting objects, which Python would keep searching.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    with errors_as_messages():
        if not arguments or _HELP & set(arguments) or arguments == ["help"]:
            is_brief = arguments[:1] == ["leaderboard"]
            print(leaderboard_help() if is_brief else help_text(flags.own_parts(arguments)))
        else:
            line = flags.parse(arguments)
            commands = {"run": _run, "tune": _tune, "leaderboard": _leaderboard}
            commands |= {"live": _live, "calibrate": _calibrate}
            with origin.typed_as(line.text):
                (commands | {"report": _report, "check": _check})[line.command](line)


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


def _joined() -> bool:
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def _leave_the_other_hosts(message: str) -> None:
    """Exits at once. A tidy exit would wait for the other hosts, while they wait for this one."""
    print(message, file=sys.stderr, flush=True)
    os._exit(1)


_say_once = functools.cache(lambda line: print(line, file=sys.stderr))


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    _say_once(f"{'warning' if category is QtdsgdWarning else category.__name__}: {message}")


def _among(line: CommandLine, names: Collection[str]) -> dict[str, Any]:
    return {name: value for name, value in line.given.items() if name in names}


def keywords_of(line: CommandLine) -> dict[str, Any]:
    """Gives the keywords of `run` or `tune`. It checks what it can, and then sets JAX up."""
    training = Training(**_among(line, TRAINING))
    configs = [flags.parse_config(text) for text in line.given.get("config", ())]
    # A user's module may compute as it is imported, so JAX is set up first.
    if not (line.has_own_parts or any("metrics" in each for each in (line.given, *configs))):
        axes.expand(_among(line, SETTINGS), configs)
    Options(**_among(line, OPTIONS))
    if not training.out:
        raise QtdsgdError("--out is empty. Name a folder.")
    qtdsgd.setup(**_among(line, DEVICES))
    others = _among(line, line.given.keys() - {*TRAINING, *DEVICES} | {"baseline"})
    return {"configs": configs, "out": training.out, "target": training.target, **others}


def _run(line: CommandLine) -> None:
    keywords, report = keywords_of(line), line.given.get("report", Training.report)
    if line.given.get("dry_run"):
        _print_plan(qtdsgd.plan(**keywords))
    else:
        _print_results(qtdsgd.run(report=report, **keywords), [], has_page=report)


def _tune(line: CommandLine) -> None:
    keywords, report = keywords_of(line), line.given.get("report", Training.report)
    if line.given.get("dry_run"):
        from qtdsgd.api.tuning import searches

        configs, out = keywords.pop("configs"), keywords.pop("out")
        settings = {name: value for name, value in keywords.items() if name not in TUNING}
        print(searches(line.given.get("tune"), configs, out, settings))
    else:
        _print_results(qtdsgd.tune(report=report, **keywords), ["best.csv"], has_page=report)


def _keywords_for_processes(line: CommandLine) -> dict[str, Any]:
    for name in _among(line, ("dry_run", "cpu_devices", "coordinator", "hosts", "host_id")):
        raise QtdsgdError(f"{line.command} doesn't take --{name}. MPI gives it its processes.")
    return keywords_of(line._replace(given=line.given | {"cpu_devices": 1}))


def _live(line: CommandLine) -> None:
    report = line.given.get("report", Training.report)
    if len(results := qtdsgd.live(report=report, **_keywords_for_processes(line))):
        _print_results(results, [], has_page=report)


def _calibrate(line: CommandLine) -> None:
    from qtdsgd.processes import launching

    keywords = _keywords_for_processes(line)
    if keywords.pop("configs") or keywords.pop("target") or "baseline" in keywords:
        raise QtdsgdError(
            "calibrate measures one model, and takes no --config, --target or --baseline."
        )
    found = qtdsgd.calibrate(**keywords)
    if not (launching.given_processes() and launching.joined().rank):
        print(*(f"--{name}={value}" for name, value in found.items()), sep="\n")
        print(f"\nWrote {keywords['out']}/cluster.flags. Give it to qtdsgd run as --flagfile.")


def _leaderboard(line: CommandLine) -> None:
    given = _among(line, line.given.keys() - DEVICES.keys())
    if given.get("algorithm") or given.get("retrain") or given.get("full"):
        given.setdefault("out", options.LEADERBOARD_OUT)
    qtdsgd.setup(**_among(line, DEVICES))
    print(qtdsgd.leaderboard(**given))
    if "out" in given:
        print(
            f"\nWrote leaderboard.csv, as_published.csv, their LaTeX and figures in {given['out']}"
        )


def _check(line: CommandLine) -> None:
    qtdsgd.setup(**line.given)
    try:
        qtdsgd.check()
    except KeyboardInterrupt:
        print("Stopped before the check had finished.", file=sys.stderr)
        sys.exit(_INTERRUPTED)


def _print_results(results: "qtdsgd.Results", files: list[str], *, has_page: bool) -> None:
    from qtdsgd.reports.summary import has_outdated_page
    from qtdsgd.store.folder import ResultFolder

    print("Done. Host 0 has the results." if _joined() and not len(results) else results)
    if not len(results):
        return
    files = [*files, "metrics.csv", "report.html"] if has_page else [*files, "metrics.csv"]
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


def _report(line: CommandLine) -> None:
    from qtdsgd.compare import comparison
    from qtdsgd.reports import summary, tables

    (folder,) = line.words
    by = summary.yardstick_for(folder, line.given.get("target"), line.given.get("baseline"))
    runs = summary.summarise(folder, report=True, by=by)
    print(tables.summary(comparison.compare(runs, *by)))
    print(f"\nWrote {folder.rstrip('/')}/report.html")
