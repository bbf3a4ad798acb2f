"""What `run` returns."""

import functools
import html
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError, listing
from qtdsgd.compare.comparison import Comparison, Yardstick, compare
from qtdsgd.compare.scenarios import by_algorithm
from qtdsgd.execution import hosts
from qtdsgd.execution.stored_runs import named_tensors
from qtdsgd.reports import tables
from qtdsgd.reports.summary import summarise
from qtdsgd.runs.run import Run
from qtdsgd.runs.trained_model import TrainedModel
from qtdsgd.settings.config import affecting, is_off, settings_where
from qtdsgd.settings.values import parse_columns
from qtdsgd.step.evaluation import Variables
from qtdsgd.store import dataset
from qtdsgd.store.folder import ResultFolder
from qtdsgd.store.run_files import StoredRun

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# Gives a run with a stored one's data and model.
Build = Callable[[StoredRun], Run]


class Results:
    """The runs of one call to `run`, or of a folder. It prints and displays as a table.

    Attributes:
        folder: Where they are stored.
        dataset: These runs, in the form that `qtdsgd.load` gives.

    Example:
        >>> results.table()["algorithm"].tolist()
        ['quantimed']
        >>> results.model(alpha=1, bits=8).predict(np.zeros((3, 8, 8))).shape
        (3,)
    """

    def __init__(
        self, folder: ResultFolder, stored: Sequence[StoredRun], by: Yardstick, build: Build
    ) -> None:
        self._folder, self._stored, self._by, self._build = folder, list(stored), by, build
        self.folder = folder.path

    @classmethod
    def _of_runs(
        cls, folder: ResultFolder, runs: Sequence[Run], by: Yardstick, *, report: bool
    ) -> Self:
        """Sums up the folder, and keeps the results of these runs. Host 0 alone does either."""
        by_id = {run.run_id: run for run in runs if hosts.is_leader()}
        stored = summarise(folder.path, report=report, by=by) if by_id else []
        own = [run for run in stored if run.run_id in by_id]
        return cls(folder, own, by, lambda run: by_id[run.run_id])

    @functools.cached_property
    def dataset(self) -> "xarray.Dataset":
        return dataset.to_xarray(self._held())

    def metrics(self) -> pd.DataFrame:
        """Returns a row for each record of each run, as in metrics.csv."""
        return dataset.metrics_frame(self._held()).infer_objects()

    def table(self, *, every_setting: bool = False) -> pd.DataFrame:
        """Compares the methods.

        Args:
            every_setting: Gives each setting of a method a row, and not only the best one.

        Returns:
            A row for each scenario and method, with its time to the target and its speed-up.
        """
        return tables.numbers(self._comparisons, every_setting=every_setting)

    def plot(
        self,
        scenario: int = 0,
        *,
        y: str | None = None,
        x: str = "time",
        logx: bool = False,
        logy: bool | None = None,
        width: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draws each method's best setting, with a band that spans its seeds.

        Args:
            scenario: Which scenario, from 0, in the order of `table`.
            y: Any metric, your own too. The default is the target's.
            x: "time", "bits", "rounds" or "gradients".
            logx: Whether x is logarithmic.
            logy: Whether y is. The default is yes for a loss or an error that spans a wide range.
            width: The figure's, in inches. The default is 6.75, and a paper's column has 3.25.
            ax: Your own Matplotlib Axes to draw on.

        Returns:
            A Matplotlib figure.
        """
        from qtdsgd.reports.curves import one_metric

        if not 0 <= scenario < len(self._comparisons):
            raise QtdsgdError(f"scenario must be from 0 to {len(self._comparisons) - 1}.")
        comparison = self._comparisons[scenario]
        metric = y or comparison.target.metric
        return one_metric(comparison, metric, x, logx=logx, logy=logy, width=width, axes=ax)

    def heat_map(self, algorithm: str | None = None) -> "Figure":
        """Draws the final loss and the time to target over the two longest axes of a grid.

        Args:
            algorithm: Whose grid. The default is the first method that has two axes.

        Returns:
            A Matplotlib figure.
        """
        from qtdsgd.reports.heat_maps import heat_map

        for name, runs in by_algorithm(self._held()).items():
            if algorithm in (None, name) and (figure := heat_map(runs, self._comparisons)):
                return figure
        raise QtdsgdError("A heat map needs a grid over two settings besides the seed.")

    def model(self, node: int | str | None = None, **which: Any) -> TrainedModel:
        """Gives one run's final model.

        Args:
            node: Whose model, by number or by its name in the data, in a run with
                `keep_nodes=True`. The default is the nodes' mean.
            **which: Picks the run by its settings or `run_id`, as in `algorithm="dsgd", seed=0`.

        Returns:
            A model with `params`, `state`, `outputs(x)` and `predict(x)`. A language model also has
            `generate(prompt)`, and a pretrained one `export(folder)`.
        """
        for name in which.keys() & settings_where(lambda setting: setting.form == "columns"):
            which[name] = parse_columns(name, which[name] or [])
        # A setting that is off isn't stored.
        unset = dict.fromkeys(affecting("reading"))
        unset |= {name: value for name, value in which.items() if is_off(name, value)}
        matching = {
            run.training_id: run
            for run in self._held()
            if which.items() <= {**unset, **run.settings, "run_id": run.run_id}.items()
        }
        if len(matching) != 1:
            axes = ", ".join(dataset.varying([run.settings for run in self._stored]))
            raise QtdsgdError(
                f"{len(matching)} runs match {which}. Pick one by: "
                f"{axes or 'nothing, as there is one run'}."
            )
        (stored,) = matching.values()
        file = self._folder.models(stored.training_id, "mean" if node is None else "nodes")
        if not file.exists():
            mend = "The nodes' models were not kept. Run again with keep_nodes=True."
            raise QtdsgdError(f"{file} is missing. Run again." if node is None else mend)
        run = self._build(stored)
        names = list(run.samples.data.node_names or ())
        node = names.index(node) if isinstance(node, str) and node in names else node
        if node is not None and node not in range(run.config.nodes):
            named = f", or one of {listing(names)}" if names else ""
            raise QtdsgdError(f"node must be from 0 to {run.config.nodes - 1}{named}.")
        state = jax.eval_shape(run.model.problem.initial_state, jax.random.key(0))
        shapes = Variables(run.model.params, state)
        with np.load(file) as saved:
            leaves = [
                saved[name][... if node is None else node]
                if name in saved
                else run.model.weights[at]
                for at, name in enumerate(named_tensors(shapes))
            ]
        params, state = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
        return TrainedModel(params, state, run.samples, run.model)

    def _held(self) -> list[StoredRun]:
        if not self._stored:
            raise QtdsgdError(
                "This process holds no results: its shard is empty, or host 0 has them."
            )
        return self._stored

    @functools.cached_property
    def _comparisons(self) -> list[Comparison]:
        return compare(self._held(), *self._by)

    def __len__(self) -> int:
        return len(self._stored)

    def __repr__(self) -> str:
        return tables.summary(self._comparisons) if self._stored else "No runs here."

    def _repr_html_(self) -> str:
        if len(self._comparisons) > 1:
            return str(tables.overview(self._comparisons).to_html(index=False))
        (comparison,) = self._comparisons
        notes = html.escape(" ".join([tables.caption(comparison), *comparison.notes]))
        return f"{tables.words(comparison).to_html(index=False)}<p>{notes}</p>"
