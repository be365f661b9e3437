"""Three-way interactions among regions."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from ..display.content import Choice, Control, Frame, LogSlider, Plot, Slider
from ..errors import InputError, counted, listed, quoted
from ..inputs import options
from ..maps.table import criterion
from ..numerics.engine.chunks import run_chunks
from ..numerics.inference.scores import z_from_whole_t
from ..numerics.inference.thresholds import PLAIN_CORRECTIONS, adjust_p
from ..numerics.networks import coupling, log_linear
from ..stages import Parameter, stage
from .series_analysis import SeriesAnalysis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .correspondence import TripletCorrespondence

NULLS = ("surrogate", "published")
MAX_NODES = 250


class TripletAnalysis(SeriesAnalysis):
    """Does one region change the coupling of two others? A log-linear test of every triplet.

    A region is *on* in the scans above its percentile. Three regions give a 2 × 2 × 2 table, and the test is whether
    their pairs suffice to explain it. It is symmetric: it cannot say which of the three is the modulator.

    Parameters
    ----------
    series, confounds
        As for `Connectivity`, with 3 to 250 regions.
    percentile
        Of each region in each run.
    null
        ``"surrogate"`` compares with series that have the same covariances and autocorrelations, and no more.
        ``"published"`` is a t test of the subjects' z against zero (for one run, χ²). That finds interactions among
        series that are merely correlated.
    n_surrogates
        For each run.
    sparsity
        If given, only triplets with an edge in the graphical lasso at this penalty are tested.
    correction, alpha
        ``"none"``, ``"bonferroni"`` or ``"fdr"``. The test is two-sided.

    Notes
    -----
    ``triplets`` has all that were tested and ``table`` those that survive, with the columns ``a``, ``b``, ``c``, ``z``,
    ``p``, ``p_corrected``, ``odds_ratio_off`` and ``odds_ratio_on`` (of a and b, while c is off and on) and
    ``log_odds_ratio`` (of the second over the first). Odds come from all runs' counts together, plus a half in each
    cell. The kinds of ``plot`` are ``"z"`` and ``"triplet"``, which takes three ``regions=``.
    """

    percentile = Parameter[float]()
    null = Parameter[str]()
    n_surrogates = Parameter[int]()
    sparsity = Parameter[float | None]()
    correction = Parameter[str]()
    alpha = Parameter[float]()
    random_state = Parameter[int]()
    n_jobs = Parameter[int](affects_results=False)

    _title = "Triplets"

    def __init__(
        self,
        series: Any,
        *,
        percentile: float = 90,
        null: str = "surrogate",
        n_surrogates: int = 100,
        sparsity: float | None = None,
        confounds: Any = None,
        correction: str = "fdr",
        alpha: float = 0.05,
        random_state: int = 0,
        n_jobs: int = -1,
    ) -> None:
        self._set_series(
            series,
            confounds,
            (3, MAX_NODES),
            percentile=options.positive("percentile", percentile, "percent", least=1, most=99),
            null=options.choice("null", null, NULLS),
            n_surrogates=options.whole("n_surrogates", n_surrogates, least=10),
            sparsity=None if sparsity is None else options.positive("sparsity", sparsity, "correlation", most=1),
            correction=options.choice("correction", correction, PLAIN_CORRECTIONS),
            alpha=options.probability("alpha", alpha),
            random_state=options.seed(random_state),
            n_jobs=options.job_count(n_jobs),
        )

    @property
    def triplets(self) -> pd.DataFrame:
        """As `table`, for all triplets."""
        return self._rows(np.arange(len(self._nodes)))

    def correspondence(self, other: Any, **params: Any) -> "TripletCorrespondence":
        """Whether the same triplets interact in other data of these regions. See `TripletCorrespondence`."""
        from .correspondence import TripletCorrespondence

        return self._derive("correspondence", TripletCorrespondence, {"first": self}, {"second": other, **params})

    # The test.

    @stage
    def _lasso(self) -> tuple[np.ndarray, list[str]]:
        return (
            (np.ones((len(self._regions),) * 2), []) if self.sparsity is None else self._sparse_precision(self.sparsity)
        )

    @stage
    def _nodes(self) -> np.ndarray:
        nodes, linked = log_linear.all_triplets(len(self._regions)), self._lasso[0] != 0
        a, b, c = nodes.T
        nodes = nodes[linked[a, b] | linked[a, c] | linked[b, c]]
        if not len(nodes):
            raise InputError(
                f"At sparsity={self.sparsity:g} no two regions are linked, so no triplet is left. Lower it."
            )
        return nodes

    @stage
    def _events(self) -> list[log_linear.Events]:
        return [log_linear.pack(log_linear.binarise(run, self.percentile)) for run in self._runs]

    @stage
    def _z(self) -> np.ndarray:
        return self._scores(self._runs, self.percentile, self._nodes)

    def _scores(self, runs: list[np.ndarray], percentile: float, nodes: np.ndarray) -> np.ndarray:
        """z for these runs and triplets, under this analysis's null."""
        count = len(runs)
        work: dict[str, Any] = {"total": count, "chunk": 1 + 20_000 // len(nodes), "n_jobs": self.n_jobs, "add": True}
        total, squares = run_chunks(log_linear.root_sums, (runs, percentile, nodes), name="Runs", **work)
        if self.null == "published":
            if count == 1:
                return total
            centre, variance, df = 0, np.maximum(squares - total**2 / count, 0) * count / (count - 1), count - 1
        else:
            data = runs, percentile, nodes, self.n_surrogates, self.random_state
            centre, variance = run_chunks(
                log_linear.surrogate_moments,
                data,
                name="Surrogates of runs",
                **dict[str, Any](work, chunk=1, keep=True),
            )
            variance, df = variance * (1 + 1 / self.n_surrogates), count * (self.n_surrogates - 1)
        t = (total - centre) / np.sqrt(np.where(variance > 1e-12, variance, np.inf))
        return z_from_whole_t(t, np.full(len(t), df))

    @stage
    def _p(self) -> np.ndarray:
        return 2 * special.ndtr(-np.abs(self._z))

    @stage
    def _corrected_p(self) -> np.ndarray:
        return adjust_p(self._p, self.correction)

    def _cells(self, nodes: np.ndarray) -> np.ndarray:
        """Triplets × a × b × c, over all runs."""
        return sum((log_linear.count_cells(*events, nodes) for events in self._events), np.zeros((1, 8), int)).reshape(
            -1, 2, 2, 2
        )

    def _rows(self, places: np.ndarray) -> pd.DataFrame:
        nodes = self._nodes[places]
        cells = self._cells(nodes) + 0.5
        off, on = (cells[:, 1, 1] * cells[:, 0, 0] / (cells[:, 1, 0] * cells[:, 0, 1])).T
        names = {name: self._regions[column] for name, column in zip("abc", nodes.T, strict=True)}
        tests = {"z": self._z[places], "p": self._p[places], "p_corrected": self._corrected_p[places]}
        return pd.DataFrame(
            names | tests | {"log_odds_ratio": np.log(on / off), "odds_ratio_off": off, "odds_ratio_on": on}
        )

    @stage
    def _ranking(self) -> np.ndarray:
        return np.argsort(-np.abs(self._z), kind="stable")

    @stage
    def _table(self) -> pd.DataFrame:
        return self._rows(self._ranking[self._corrected_p[self._ranking] <= self.alpha])

    # What to show.

    def _main_table(self) -> pd.DataFrame:
        return self._table

    def _headline(self) -> str:
        test = f"{criterion(self.correction, self.alpha)} under the {self.null} null"
        found = f"{len(self._table):,} of {counted(len(self._nodes), 'triplet')} pass {test}"
        return f"{self._extent}. {found}; the largest |z| is {np.abs(self._z).max():.2f}."

    def _notes(self) -> list[str]:
        notes, count = [*self._cleaned.notes, *self._lasso[1]], len(self._regions)
        if self.null == "published":
            notes.append("The published null is not calibrated: correlation alone makes it reject far too often.")
        if self.sparsity is not None:
            notes.append(
                f"Left out: {counted(math.comb(count, 3) - len(self._nodes), 'triplet')} without a sparse edge."
            )
        on = [log_linear.binarise(run, self.percentile).sum(axis=0) for run in self._runs]
        if (
            tied := np.any(
                [
                    counts < 0.8 * len(run) * (1 - self.percentile / 100) - 1
                    for counts, run in zip(on, self._runs, strict=True)
                ],
                axis=0,
            )
        ).any():
            notes.append(
                f"Equal values leave {listed(map(quoted, self._regions[tied]))} on less often than the percentile says."
            )
        if min(np.sum(on, axis=0).max(), sum(map(len, self._runs)) - np.sum(on, axis=0).max()) < 100:
            notes.append(
                "With under 100 events a region the tables are nearly empty: power is low, and small p is rough."
            )
        return notes

    def _methods(self) -> list[str]:
        if self.null == "surrogate":
            test = (
                f"Its sum over runs was compared with its mean and variance in {self.n_surrogates} surrogates of each "
                f"run (Prichard & Theiler, 1994; random seed {self.random_state})"
            )
        else:
            test = "It was tested by a t test over runs" if len(self._runs) > 1 else "It was taken as a z score"
        chosen = "" if self.sparsity is None else f" with an edge in the graphical lasso at {self.sparsity:g}"
        return [
            f"The series of {self._extent} were binarised at percentile {self.percentile:g}.",
            *self._confound_methods(),
            f"For each of {counted(len(self._nodes), 'triplet')}{chosen}, the signed root of the deviance measured the "
            "three-way term of a log-linear model (Salimi-Khorshidi, 2011).",
            f"{test}, at two-sided {criterion(self.correction, self.alpha)}.",
        ]

    def _plots(self) -> dict[str, Plot]:
        return {
            "triplet": Plot(self._plot_triplet, "The strongest triplet's counts, and how its coupling changes"),
            "z": Plot(self._plot_z, "The z of all triplets, beside what chance gives"),
        }

    def _plot_triplet(self, regions: Any = None) -> "Figure":
        from ..display.networks import triplet_chart

        nodes = self._nodes[self._ranking[0]].tolist() if regions is None else self._places_of("regions", regions, 3)
        cells, tested = self._cells(np.array([nodes], np.int16))[0], (self._nodes == sorted(nodes)).all(axis=1)
        pairs = np.vstack([run[:, nodes[:2]] for run in self._runs])
        fifths = np.concatenate(
            [(stats.rankdata(run[:, nodes[2]], "ordinal") - 1) * 5 // len(run) for run in self._runs]
        )
        r = np.array([coupling.standardised(pairs[fifths == i]).prod(axis=1).mean() for i in range(5)])
        curve = {"percentile": np.arange(10, 100, 20), "r": r, "error": (1 - r**2) / np.sqrt(len(pairs) / 5)}
        title = f"z = {self._z[tested][0]:.2f}" if tested.any() else "Not tested"
        return triplet_chart(list(self._regions[nodes]), cells, curve, title)

    def _plot_z(self) -> "Figure":
        from ..display.networks import panels_chart

        top = max(4.0, float(np.abs(self._z).max()))
        shares, edges = np.histogram(self._z, np.linspace(-top, top, 22 if len(self._z) < 2000 else 80), density=True)
        middles = pd.Index((edges[1:] + edges[:-1]) / 2, name="z")
        return panels_chart(
            [(pd.DataFrame({"triplets": shares, "chance": stats.norm.pdf(middles)}, middles), "Density")]
        )

    def _controls(self) -> list[Control]:
        return [
            Slider("percentile", "percentile", self.percentile, 50.0, 95.0, 5.0),
            Choice("null", "null", self.null, NULLS),
            Choice("correction", "correction", self.correction, PLAIN_CORRECTIONS),
            LogSlider("alpha", "α", self.alpha, 1e-6, 0.2),
            Slider("triplet", "triplet no.", 1, 1, min(len(self._nodes), 100), 1, view=True),
            Choice("third", "split by", "c", list("abc"), view=True),
        ]

    def _frame(self, view: Mapping[str, Any]) -> Frame:
        from ..display.figures import stacked_png

        names = list(self._regions[self._nodes[self._ranking[min(view["triplet"], len(self._nodes)) - 1]]])
        names.append(names.pop("abc".index(view["third"])))
        return Frame(stacked_png(self._plot_triplet(names)), self._headline(), self._table)
