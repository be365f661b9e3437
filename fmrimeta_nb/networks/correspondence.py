"""Whether the same triplets interact in two sets of data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..display.content import Plot
from ..errors import InputError, listed, quoted
from ..inputs import options
from ..stages import Parameter, stage
from .triplets import TripletAnalysis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_EXPECTED = 5
_HALVES = ("choosing", "reporting")


class TripletCorrespondence(Analysis):
    """How much more often than by chance does a triplet interact in both? Made by ``first.correspondence(second)``.

    A triplet overlaps if its z is beyond the threshold in both, with the same sign. Each set of data is cut in two:
    alternate runs, or the halves of a single run. The settings with the clearest excess of overlap in the first halves
    are chosen, and the result is that of the second halves.

    Parameters
    ----------
    first, second
        Two `TripletAnalysis` of the same regions; `second` may be bare series. Each keeps its own null. Only triplets
        that both would test are counted.
    percentiles, thresholds
        The candidates for binarising, and for z.

    Notes
    -----
    ``table`` has one row: ``percentile``, ``threshold``, ``n_first``, ``n_second``, ``observed``, ``expected`` and
    ``ratio``. ``candidates`` has the same for all settings and both halves.
    """

    first = Parameter[TripletAnalysis]()
    second = Parameter[TripletAnalysis]()
    percentiles = Parameter[tuple[float, ...]]()
    thresholds = Parameter[tuple[float, ...]]()

    _title = "Correspondence of triplets"

    def __init__(
        self,
        first: TripletAnalysis,
        second: Any,
        *,
        percentiles: Sequence[float] = (70, 80, 90),
        thresholds: Sequence[float] = (1.5, 2, 2.5, 3, 3.5),
    ) -> None:
        if not isinstance(first, TripletAnalysis):
            raise InputError(f"first must be a TripletAnalysis, but is a {type(first).__name__}.")
        if not isinstance(second, TripletAnalysis):
            second = first.replace(series=second, confounds=None, sparsity=None)
        if odd := sorted(set(first._regions) ^ set(second._regions)):
            raise InputError(f"Both need the same regions, but only one has {listed(map(quoted, odd))}.")
        if not (np.size(percentiles) and np.size(thresholds)):
            raise InputError("percentiles and thresholds each need at least one candidate.")
        self._set(
            first=first,
            second=second,
            percentiles=tuple(
                options.positive("percentiles", p, "percent", least=1, most=99) for p in np.ravel(percentiles).tolist()
            ),
            thresholds=tuple(options.positive("thresholds", z, "SD") for z in np.ravel(thresholds).tolist()),
        )

    @property
    def candidates(self) -> pd.DataFrame:
        """The counts for every setting, in both halves."""
        return self._candidates.copy()

    @stage
    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The shared triplets, in the numbering of each side."""
        own = self.second._regions.get_indexer(self.first._regions).astype(np.int16)[self.first._nodes]
        linked, (a, b, c) = self.second._lasso[0] != 0, own.T
        shared = linked[a, b] | linked[a, c] | linked[b, c]
        if not shared.any():
            raise InputError("No triplet has a sparse edge in both sets. Lower sparsity.")
        return self.first._nodes[shared], own[shared]

    @stage
    def _candidates(self) -> pd.DataFrame:
        rows = []
        for half, name in enumerate(_HALVES):
            for percentile in self.percentiles:
                a, b = (
                    side._scores(
                        side._runs[half::2] if len(side._runs) > 1 else [np.array_split(side._runs[0], 2)[half]],
                        percentile,
                        nodes,
                    )
                    for side, nodes in zip((self.first, self.second), self._nodes, strict=True)
                )
                for z in self.thresholds:
                    x, y = (np.array([scores >= z, scores <= -z]) for scores in (a, b))
                    rows.append((name, percentile, z, x.sum(), y.sum(), (x & y).sum(), x.sum(axis=1) @ y.mean(axis=1)))
        table = pd.DataFrame(
            rows, columns=["half", "percentile", "threshold", "n_first", "n_second", "observed", "expected"]
        )
        return table.assign(ratio=table["observed"] / table["expected"].where(table["expected"] > 0))

    @stage
    def _table(self) -> pd.DataFrame:
        choosing, reporting = (self._candidates[self._candidates["half"] == name] for name in _HALVES)
        excess = (choosing["observed"] - choosing["expected"]) / np.sqrt(choosing["expected"] + 1)
        return reporting.iloc[[int(excess.argmax())]].drop(columns="half").reset_index(drop=True)

    def _main_table(self) -> pd.DataFrame:
        return self._table

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        return {"candidates": self._candidates}

    def _headline(self) -> str:
        row = self._table.iloc[0]
        ratio = f": {row['ratio']:.2f} times as many" if row["expected"] > 0 else ""
        return (
            f"At percentile {row['percentile']:g} and |z| ≥ {row['threshold']:g}, {row['observed']:,.0f} of "
            f"{len(self._nodes[0]):,} triplets overlap in the held-out halves, where chance gives "
            f"{row['expected']:,.1f}{ratio}."
        )

    def _notes(self) -> list[str]:
        sides = {"First": self.first, "Second": self.second}
        notes = [f"{name} set: {note}" for name, side in sides.items() for note in side._cleaned.notes]
        if "published" in (self.first.null, self.second.null):
            notes.append(
                "Under the published null, two sets with the same correlations overlap without any interaction."
            )
        if self._table["expected"][0] < _LEAST_EXPECTED:
            notes.append("So few triplets are expected to overlap that the ratio is unsteady.")
        return [*notes, "Triplets share regions and are not independent, so the ratio has no p value."]

    def _methods(self) -> list[str]:
        row = self._table.iloc[0]
        return [
            f"The triplets were also tested in {self.second._extent}, under the {self.second.null} null.",
            f"One half of each set chose percentile {row['percentile']:g} and |z| ≥ {row['threshold']:g} from "
            f"{len(self._candidates) // 2} settings, and the other gave the ratio of observed to expected overlap.",
        ]

    def _plots(self) -> dict[str, Plot]:
        return {"ratios": Plot(self._plot_ratios, "Observed over expected overlap for each setting, in both halves")}

    def _plot_ratios(self) -> "Figure":
        from ..display.networks import panels_chart

        halves = ((name, self._candidates[self._candidates["half"] == name]) for name in _HALVES)
        figure = panels_chart(
            [
                (
                    rows.groupby(["threshold", "percentile"])["ratio"]
                    .mean()
                    .unstack()
                    .rename(columns="percentile {:g}".format),
                    f"Observed / expected, {name} half",
                )
                for name, rows in halves
            ]
        )
        for axes in figure.axes:
            if not any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
                axes.set(xticks=[], yticks=[])
                axes.text(0.5, 0.3, "Too few triplets pass to give a ratio", ha="center", transform=axes.transAxes)
        return figure
