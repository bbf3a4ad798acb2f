"""The files that sum up a whole result folder."""

from pathlib import Path

from qtdsgd.files.atomic import write_file
from qtdsgd.results import dataset, naming, tables
from qtdsgd.results.folder import ResultFolder
from qtdsgd.results.stored import StoredRun


def summarise(
    path: str | Path, *, report: bool, target_loss: float | None = None
) -> list[StoredRun]:
    """Rewrites metrics.csv, and the report if asked. Returns the folder's runs."""
    folder = ResultFolder(path)
    if not folder.run_ids():
        return folder.read_all()
    # Read under the lock, so that the last shard to finish sums up all of them.
    with folder.locked("summary"):
        runs = naming.tidy(folder.read_all())
        write_file(folder.path / "metrics.csv", tables.to_csv(dataset.metrics_frame(runs)))
        if report:
            from qtdsgd.results.report import write_report

            write_report(folder.path, runs, target_loss)
    return runs
