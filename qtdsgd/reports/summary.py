"""The files that sum up a whole result folder."""

from pathlib import Path

from qtdsgd.common.atomic import write_file
from qtdsgd.compare.comparison import Yardstick, check_baseline
from qtdsgd.compare.targets import parse_target
from qtdsgd.compare.winners import entry_of
from qtdsgd.reports import tables
from qtdsgd.store import dataset, naming
from qtdsgd.store.folder import ResultFolder
from qtdsgd.store.run_files import StoredRun

_BANNER = (
    b'<p style="background: #b00020; color: #fff; padding: 1em"><b>Outdated.</b> The folder\'s '
    b"runs have changed since this page, tables/ and figures/ were written. To renew them, run "
    b"<code>qtdsgd report</code> on the folder.</p>"
)


def summarise(path: str | Path, *, report: bool, by: Yardstick | None = None) -> list[StoredRun]:
    """Rewrites metrics.csv, and the report if asked. Returns the folder's runs."""
    folder = ResultFolder(path)
    if not folder.run_ids():
        return folder.read_all()
    # Read under the lock, so that the last shard to finish sums up all of them.
    with folder.locked("summary"):
        runs = naming.tidy(folder.read_all())
        metrics = tables.to_csv(dataset.metrics_frame(runs)).encode()
        page, file = folder.path / "report.html", folder.path / "metrics.csv"
        # Marked first, in case the new report is never finished.
        if page.is_file() and metrics != _content(file) and not has_outdated_page(folder.path):
            write_file(page, _content(page).replace(b"<body>", b"<body>\n" + _BANNER, 1))
        write_file(file, metrics)
        if report:
            from qtdsgd.reports.page import write_report

            write_report(folder.path, runs, by or Yardstick())
    return runs


def yardstick_for(path: str | Path, target: str | None, baseline: str | None) -> Yardstick:
    """Gives the target and the baseline that are named, or else those of the last command."""
    folder = ResultFolder(path)
    aim = parse_target(folder.remembered("target") if target is None else target)
    if baseline is not None:
        check_baseline(baseline, map(entry_of, naming.tidy(folder.read_all())))
    return Yardstick(aim, baseline or folder.remembered("baseline"))


def has_outdated_page(folder: Path) -> bool:
    return _BANNER in _content(folder / "report.html")


def _content(file: Path) -> bytes:
    return file.read_bytes() if file.is_file() else b""
