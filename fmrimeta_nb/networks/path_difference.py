"""Whether the paths of a model differ between two conditions."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from ..analysis import Analysis
from ..display.content import Control, Plot, Slider
from ..errors import InputError, counted, quoted
from ..inputs import options
from ..inputs.models.diagrams import check_known
from ..inputs.scans.runs import each, settle_timing, snapshot_events
from ..numerics.networks import coupling
from ..numerics.networks.path_models import PathFit, fit_paths
from ..stages import Parameter, stage
from .path_model import PathModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PathDifference(Analysis):
    """Does a path change with the task? Made by ``model.difference(events, conditions, tr=...)``.

    The model is fitted to each condition's scans. For each path, χ² says how much worse it fits if that path alone must
    be the same in both.

    Parameters
    ----------
    paths
        A `PathModel`.
    events, tr
        BIDS events of blocks, or a list of them, one for each run; and the seconds between scans.
    conditions
        Two names. A scan in both counts for the first, so a condition can be set against the rest of one that holds it.
    delay
        The seconds by which the signal follows the events.

    Notes
    -----
    ``table`` has each ``path``'s coefficient in the ``first`` and the ``second`` condition, ``chi2`` (one degree of
    freedom) and the uncorrected ``p``.
    """

    paths = Parameter[PathModel]()
    events = Parameter[Any]()
    conditions = Parameter[tuple[str, ...]]()
    tr = Parameter[float]()
    delay = Parameter[float]()

    _title = "Difference of paths"

    def __init__(
        self, paths: PathModel, events: Any, conditions: Any, *, tr: float | None = None, delay: float = 5
    ) -> None:
        if not isinstance(paths, PathModel):
            raise InputError(f"paths must be a PathModel, but is a {type(paths).__name__}.")
        if len(set(names := options.names("conditions", conditions))) != 2 or len(names) != 2:
            raise InputError(f"conditions must be two different names, but is {quoted(conditions)}.")
        tables = snapshot_events(events, len(paths._runs))
        seconds = settle_timing(None if tr is None else options.tr(tr), each(paths.series), each(tables))[0]
        self._set(paths=paths, events=tables, conditions=names, tr=seconds, delay=options.not_negative("delay", delay))
        _ = self._groups

    @stage
    def _groups(self) -> tuple[list[np.ndarray], list[float], list[int], int]:
        """Each condition's covariance, effective scans and scans; and the scans that are in both."""
        parts: tuple[list[np.ndarray], ...] = [], []
        both = 0
        for name in self.conditions:
            check_known(name, sorted(set(pd.concat(each(self.events))["trial_type"])), "condition", "conditions")
        for run, events in zip(self.paths._data, each(self.events), strict=True):
            since = (np.arange(len(run)) * self.tr - self.delay)[:, None] - events["onset"].to_numpy()
            during = (since >= 0) & (since < events["duration"].to_numpy())
            first, second = (
                during[:, (events["trial_type"] == name).to_numpy()].any(axis=1) for name in self.conditions
            )
            both += int((first & second).sum())
            for part, scans in zip(parts, (first, second & ~first), strict=True):
                part += [(run[scans] - run[scans].mean(axis=0)) / self.paths._covariance[1]] if scans.sum() > 1 else []
        counts, size = [sum(map(len, part)) for part in parts], len(self.paths._nodes)
        if min(counts) < 3 * size:
            name = self.conditions[int(np.argmin(counts))]
            raise InputError(
                f"{quoted(name)} has only {counted(min(counts), 'scan')} of its own, and {3 * size} are "
                "needed. This test is for blocks."
            )
        data, total = [np.vstack(part) for part in parts], sum(map(len, self.paths._data))
        if self.paths.n_effective is None:
            pairs, kept = np.triu_indices(size, 1), 1 - sum(self.paths._cleaned.lost) / total
            effective = [len(x) * kept / coupling.inflation(x, x)[pairs].mean() for x in data]
        else:
            effective = [count * self.paths.n_effective / total for count in counts]
        return [x.T @ x / len(x) for x in data], effective, counts, both

    @stage
    def _fits(self) -> list[PathFit]:
        """With all paths free, and then with each held equal."""
        structure = self.paths._structure
        return [fit_paths(structure, *self._groups[:2], equal) for equal in [None, *range(len(structure.paths))]]

    @stage
    def _table(self) -> pd.DataFrame:
        (free, *held), sd, paths = self._fits, self.paths._covariance[1], self.paths._structure.paths
        first, second = free.theta[:, : len(paths)] * sd[paths[:, 0]] / sd[paths[:, 1]]
        chi2 = np.array([max(fit.chi2 - free.chi2, 0) if fit.converged and free.converged else np.nan for fit in held])
        names = list(map(str, self.paths._arrows[: len(paths)]))
        return pd.DataFrame(
            {"path": names, "first": first, "second": second, "chi2": chi2, "p": stats.chi2.sf(chi2, 1)}
        )

    def _main_table(self) -> pd.DataFrame:
        return self._table

    def _headline(self) -> str:
        sides = " against ".join(
            f"{quoted(name)} ({count} scans)" for name, count in zip(self.conditions, self._groups[2], strict=True)
        )
        warning = next(filter(None, map(self.paths._warning, self._fits)), "")
        found = f"{int((self._table['p'] <= 0.05).sum())} of {counted(len(self._table), 'path')}"
        return f"{sides}. There is a difference at uncorrected p ≤ 0.05 in {found}.{warning}"

    def _notes(self) -> list[str]:
        notes = [*self.paths._cleaned.notes, *(note for table in each(self.events) for note in table.attrs["notes"])]
        both = self._groups[3]
        return notes + [f"{counted(both, 'scan')} in both conditions went to {quoted(self.conditions[0])}."] * bool(
            both
        )

    def _methods(self) -> list[str]:
        first, second = map(quoted, self.conditions)
        return [
            f"The model was fitted again to the scans of {first} and of {second}, delayed by {self.delay:g} s, and "
            "each path was tested by the rise in χ² when it was held equal."
        ]

    def _plots(self) -> dict[str, Plot]:
        return {
            "diagram": Plot(self._plot_diagram, "Each path's first coefficient minus its second; dashed if p > 0.05")
        }

    def _plot_diagram(self) -> "Figure":
        from ..display.diagrams import Link, path_diagram

        rows = zip(self.paths._arrows, self._table.itertuples(), strict=False)
        links = [Link(*arrow[:2], row.first - row.second, row.p <= 0.05) for arrow, row in rows]
        figure = path_diagram(self.paths._nodes, links)
        figure.text(0.01, 0.98, "First minus second condition", va="top", size=10)
        return figure

    def _controls(self) -> list[Control]:
        return [Slider("delay", "delay (s)", self.delay, 0.0, 12.0, 0.5)]
