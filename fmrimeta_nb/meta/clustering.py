"""Model-based clustering of foci."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..display.content import Choice, Control, Frame, Plot, Slider
from ..errors import InputError, counted, listed
from ..foci import Foci, as_foci
from ..inputs import options
from ..inputs.volumes.anatomy import outlines, region_names
from ..numerics.mixtures.covariances import MODELS, parameter_count
from ..numerics.mixtures.fitting import START_POINTS, TOLERANCE, Mixture, search
from ..stages import Parameter, stage
from .kernel_analysis import KernelAnalysis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..display.marks import Mark
    from .coactivation import CoactivationNetwork

_MOST_CLUSTERS = 500
_WORDS = {
    "EII": "equal spheres",
    "VII": "spheres of any size",
    "EEI": "equal upright ellipsoids",
    "VEI": "upright ellipsoids of one shape",
    "EVI": "upright ellipsoids of one volume",
    "VVI": "any upright ellipsoids",
    "EEE": "equal, parallel ellipsoids",
    "EEV": "equal ellipsoids, turned freely",
    "VEV": "ellipsoids of one shape",
    "VVV": "any ellipsoids",
}


class FociClustering(Analysis):
    """Into how many groups do the foci fall, and of what shape? Gaussian mixtures, compared by BIC.

    Usually made by ``ale.cluster()``, which first drops the isolated foci that would distort a mixture.

    Parameters
    ----------
    foci
        `Foci`, or an n × 3 array in MNI mm.
    max_clusters
        Every count up to this is fitted with each of the ten models.
    n_clusters, model
        Fix the count, the model, or both; BIC chooses the rest. A model's three letters say whether the clusters'
        volume, shape and orientation are Equal, Vary or are the Identity: ``"EII"``, ``"VII"``, ``"EEI"``, ``"VEI"``,
        ``"EVI"``, ``"VVI"``, ``"EEE"``, ``"EEV"``, ``"VEV"``, ``"VVV"``.
    random_state
        Above 2,000 foci, it picks those from which the starting partitions are made.
    n_jobs
        The number of threads, which changes no result.

    Notes
    -----
    ``table`` has one row a cluster, largest first: its centre, its foci and experiments, and its standard deviations
    along its longest and shortest axes. The kinds of ``plot`` are ``"glass"``, ``"bic"`` and, after ``.cluster()``,
    ``"regions"``.
    """

    foci = Parameter[Foci]()
    max_clusters = Parameter[int]()
    n_clusters = Parameter[int | None]()
    model = Parameter[str | None]()
    random_state = Parameter[int]()
    n_jobs = Parameter[int](affects_results=False)

    _title = "Clusters of foci"

    def __init__(
        self,
        foci: Foci | np.ndarray | str | Path,
        *,
        max_clusters: int = 30,
        n_clusters: int | None = None,
        model: str | None = None,
        random_state: int = 0,
        n_jobs: int = -1,
    ) -> None:
        self._set(
            foci=as_foci(foci),
            max_clusters=options.whole("max_clusters", max_clusters, most=_MOST_CLUSTERS),
            n_clusters=None if n_clusters is None else options.whole("n_clusters", n_clusters),
            model=None if model is None else options.choice("model", model, MODELS),
            random_state=options.seed(random_state),
            n_jobs=options.job_count(n_jobs),
        )
        places = self._distinct_places
        if places < 2:
            raise InputError("All foci lie at one place, so there is no spread to model. Give foci at two or more.")
        if self.n_clusters is not None and self.n_clusters >= places:
            raise InputError(
                f"n_clusters={self.n_clusters} is too many for foci at {places:,} distinct places. "
                f"Ask for {places - 1:,} or fewer."
            )
        if self.n_clusters is not None and self.n_clusters > self.max_clusters:
            raise InputError(f"n_clusters={self.n_clusters} is above max_clusters={self.max_clusters}. Raise that too.")

    @property
    def bic(self) -> pd.DataFrame:
        """2 log L − parameters × log n, for each count (rows) and model. Larger is better; NaN is a singular fit."""
        return self._bic.copy()

    @property
    def best(self) -> tuple[str, int]:
        """The model and the count with the highest BIC, among those that `model` and `n_clusters` allow.

        Fits with more parameters than there are distinct foci are passed over, with a note.
        """
        return self._best

    @property
    def labels(self) -> np.ndarray:
        """The likeliest cluster of each focus, numbered from 1 as in `table`."""
        return self._memberships.argmax(axis=1) + 1

    @property
    def probabilities(self) -> pd.DataFrame:
        """The probability of each cluster for each focus: foci × clusters."""
        return pd.DataFrame(self._memberships, columns=pd.RangeIndex(1, self._best[1] + 1, name="cluster"), copy=True)

    def network(self, **params: Any) -> "CoactivationNetwork":
        """Find the clusters that experiments report together. See `CoactivationNetwork` for `params`."""
        from .coactivation import network_of

        return network_of(self, self.foci, self.labels - 1, self._table, params)

    @stage
    def _distinct_places(self) -> int:
        return len(np.unique(self.foci._xyz, axis=0))

    @stage
    def _fits(self) -> dict[tuple[str, int], Mixture]:
        most = min(self.max_clusters, self._distinct_places - 1)
        return search(self.foci._xyz, most, random_state=self.random_state, n_jobs=self.n_jobs)

    @stage
    def _bic(self) -> pd.DataFrame:
        counts = pd.RangeIndex(1, len(self._fits) // len(MODELS) + 1, name="n_clusters")
        return pd.DataFrame({model: [self._fits[model, count].bic for count in counts] for model in MODELS}, counts)

    @stage
    def _allowed(self) -> pd.Series:
        """The BIC of the fits that `n_clusters` and `model` leave, by count and model."""
        rows = self._bic if self.n_clusters is None else self._bic.loc[[self.n_clusters]]
        return rows[list(MODELS) if self.model is None else [self.model]].stack().dropna()

    def _supported(self, values: pd.Series) -> pd.Series:
        """Without the fits that have more parameters than there are foci, unless no others are left.

        In such fits two or three foci make a cluster, whose variance vanishes while its likelihood soars.
        """
        few = [count == 1 or parameter_count(model, count) <= self._distinct_places for count, model in values.index]
        return values[few] if any(few) else values

    @stage
    def _ranking(self) -> pd.Series:
        """The BIC of the fits that can win, best first. Of equal fits, the simplest is kept."""
        values = self._supported(self._allowed)
        if values.empty:
            fixed = listed(f"{name}={v!r}" for name, v in (("model", self.model), ("n_clusters", self.n_clusters)) if v)
            raise InputError(
                f"Every fit{' with ' + fixed if fixed else ''} is singular: some cluster's foci coincide, or lie on a "
                "line or in a plane. Choose fewer clusters or a simpler model such as 'EII'; .bic shows what fits."
            )
        return values[~values.round(6).duplicated()].sort_values(ascending=False, kind="stable")

    @stage
    def _best(self) -> tuple[str, int]:
        count, model = self._ranking.index[0]
        return str(model), int(count)

    @stage
    def _mixture(self) -> Mixture:
        """The chosen fit, with the clusters in the order of the table."""
        fit = self._fits[self._best]
        sizes = np.bincount(fit.memberships(self.foci._xyz).argmax(axis=1), minlength=len(fit.weights))
        order = np.lexsort((*fit.means.round(3).T[::-1], -sizes))
        return Mixture(fit.log_likelihood, fit.bic, *(part[order] for part in fit[2:]))

    @stage
    def _memberships(self) -> np.ndarray:
        return self._mixture.memberships(self.foci._xyz)

    @stage
    def _table(self) -> pd.DataFrame:
        fit, labels, count = self._mixture, self.labels - 1, self._best[1]
        return pd.DataFrame(
            {
                "cluster": np.arange(1, count + 1),
                **dict(zip("xyz", fit.means.T, strict=True)),
                "n_foci": np.bincount(labels, minlength=count),
                "n_experiments": self.foci._reporting(labels, count).sum(axis=0),
                "sd_long_mm": np.sqrt(fit.variances.max(axis=1)),
                "sd_short_mm": np.sqrt(fit.variances.min(axis=1)),
                "region": region_names(fit.means),
            }
        )

    def _main_table(self) -> pd.DataFrame:
        return self._table

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        foci = self.foci._table.assign(mixture_cluster=self.labels)
        return {"bic": self._bic, "foci": foci, "probabilities": self.probabilities}

    def _lead(self) -> str:
        """The winner's lead, in the words of Kass and Raftery."""
        if len(self._ranking) < 2:
            gap = self._supported(self._bic.stack().dropna()).max() - self._ranking.iloc[0]
            return f"Its BIC is {gap:,.1f} below the best." if gap > 1e-6 else "No fit has a higher BIC."
        (count, model), lead = self._ranking.index[1], self._ranking.iloc[0] - self._ranking.iloc[1]
        strength = ("weak", "positive", "strong", "very strong")[int(np.searchsorted([2, 6, 10], lead))]
        return f"Its BIC leads {model} with {count} by {lead:,.1f}: {strength} evidence."

    def _headline(self) -> str:
        model, count = self._best
        return f"{self.foci._counts}. {counted(count, 'cluster')}, model {model} ({_WORDS[model]}). {self._lead()}"

    def _notes(self) -> list[str]:
        notes, table = self.foci.notes, self._table
        if len(self._bic) < self.max_clusters:
            notes.append(
                f"The foci lie at {self._distinct_places:,} distinct places, so at most {len(self._bic)} clusters "
                "were fitted."
            )
        if self._allowed.max() > self._ranking.iloc[0] + 1e-3:
            count, model = self._allowed.idxmax()
            notes.append(
                f"{model} with {count} clusters has a higher BIC, but more parameters "
                f"({parameter_count(model, count)}) than there are distinct foci ({self._distinct_places}), "
                "so it was passed over."
            )
        if len(self.foci) > START_POINTS:
            notes.append(f"The starting partitions were made from {START_POINTS:,} foci drawn at random.")
        if singular := int(self._bic.isna().sum(axis=None)):
            notes.append(f"{singular} of the {self._bic.size} fits are singular, and were left out of the choice.")
        if self.n_clusters is None and 1 < self._best[1] == self.max_clusters:
            notes.append("The best count is the largest that was tried. Raise max_clusters.")
        if (table["n_foci"] < 4).mean() > 0.5:
            notes.append("Most clusters hold fewer than four foci. BIC is unreliable for so few: lower max_clusters.")
        if len(thin := table["cluster"][table["sd_short_mm"] < 0.5]):
            notes.append(
                f"Thinner than 0.5 mm: cluster {listed(thin)}. That comes of repeats or a grid, not of anatomy."
            )
        if len(lone := table["cluster"][table["n_experiments"] == 1]) and self.foci.n_experiments > 1:
            notes.append(f"One experiment alone supplies cluster {listed(lone)}.")
        return notes

    def _methods(self) -> list[str]:
        model, count = self._best
        source = " inside the surviving regions" if self._origin else ""
        choice = "chosen by the Bayesian information criterion"
        if self.model and self.n_clusters:
            choice = "chosen beforehand"
        elif self.model or self.n_clusters:
            choice += f", given the {'model' if self.model else 'count'}"
        return [
            f"Gaussian mixtures with 1 to {len(self._bic)} components and ten covariance models were fitted to the "
            f"{len(self.foci):,} foci{source} (Neumann et al., 2008).",
            "Expectation maximisation started from model-based hierarchical agglomeration and stopped at a relative "
            f"change of {TOLERANCE:g} (Fraley & Raftery, 2002).",
            f"The solution, {counted(count, 'cluster')} of model {model} ({_WORDS[model]}), was {choice}.",
        ]

    def _plots(self) -> dict[str, Plot]:
        plots = {
            "glass": Plot(self._plot_glass, "The foci by cluster, with ellipsoids at two standard deviations"),
            "bic": Plot(self._plot_bic, "The BIC of each model and count, with a ring round the chosen fit"),
        }
        if self._origin:
            plots["regions"] = Plot(self._plot_regions, "The surviving regions, and the clusters that split them")
        return plots

    def _marks(self) -> list["Mark"]:
        from ..display.marks import Ellipsoids, Points

        return [Points(self.foci._xyz, self.labels - 1), Ellipsoids(self._mixture.means, self._mixture.covariances)]

    def _plot_glass(self) -> "Figure":
        from ..display.brain import glass_brain

        return glass_brain(marks=self._marks())

    def _plot_bic(self) -> "Figure":
        from ..display.figures import new_figure

        figure = new_figure(3.4)
        self._draw_bic(figure.subplots(), f"{self._best[0]} with {self._best[1]}. {self._lead()}")
        return figure

    def _draw_bic(self, axes: Any, title: str) -> None:
        from ..display.charts import draw_curves

        draw_curves(axes, self._bic, self._best[::-1], across="clusters", up="BIC", title=title)

    def _plot_regions(self) -> "Figure":
        from ..display.brain import glass_brain
        from ..display.figures import stacked
        from ..display.marks import Points

        assert self._origin is not None
        source = self._origin.analysis
        assert isinstance(source, KernelAnalysis)
        regions, labels = source.maps["thresholded"], source._focus_clusters
        by_region = Points(self.foci._xyz, labels[labels >= 0])
        return stacked(
            glass_brain(regions, grey=True, marks=[by_region], title=counted(len(source._table), "surviving region")),
            glass_brain(regions, grey=True, marks=self._marks(), title=counted(self._best[1], "cluster")),
        )

    def _controls(self) -> list[Control]:
        models = [("the best by BIC", None), *((f"{model}: {words}", model) for model, words in _WORDS.items())]
        return [
            Slider(
                "n_clusters", "clusters", self._best[1], 1, len(self._bic), 1, "count by BIC", self.n_clusters is None
            ),
            Choice("model", "model", self.model, models),
        ]

    def _frame(self, view: Mapping[str, Any]) -> Frame:
        from ..display.figures import stacked_png
        from ..display.marks import quick_projections

        figure = quick_projections(outlines(), self._marks(), below=1.9)
        self._draw_bic(figure.add_axes((0.1, 0.1, 0.78, 0.31)), "")
        return Frame(stacked_png(figure), self._headline(), self._table)
