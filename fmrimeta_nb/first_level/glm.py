"""The general linear model of one subject's runs."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..display.content import Choice, Control, LogSlider, Plot
from ..errors import InputError, counted, listed, quoted
from ..inputs import options
from ..inputs.models.contrasts import freeze_contrast
from ..inputs.scans.runs import (
    each,
    mean_image,
    settle_timing,
    signal_mask,
    snapshot_confounds,
    snapshot_events,
    snapshot_regions,
    snapshot_runs,
)
from ..inputs.volumes.masks import Mask
from ..maps import pictures
from ..maps.table import cluster_table, correction_methods, criterion, outcome
from ..maps.thresholded import ThresholdedMap
from ..numerics.inference import random_fields
from ..numerics.inference.scores import z_from_f, z_from_t
from ..numerics.inference.thresholds import Clusters, NormalNull, find_clusters, group_voxels
from ..numerics.signals import filters
from ..progress import track
from ..stages import Parameter, stage
from .design import HRFS, contrast_by_run, fit_run, make_design

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image

CORRECTIONS = ("none", "bonferroni", "fdr", "rft")
NOISES = ("ar1_smoothed", "ols", "ar1", "ar2", "ar3")


class _Fit(NamedTuple):
    """One run as nilearn fitted it, without the series."""

    labels: np.ndarray
    results: dict[Any, Any]
    betas: np.ndarray
    neighbours: np.ndarray  # the correlation of neighbouring residuals along each axis


class Glm(ThresholdedMap):
    """Which voxels follow the task? A linear model of each voxel's series, fitted by nilearn.

    Parameters
    ----------
    bold, events
        A 4D image and its BIDS events, or lists of them, one for each run. Runs are combined as fixed effects.
    contrast
        An expression such as ``"faces - houses"``, a mapping of names to weights, or weights for the design's columns.
        A list of these is an F contrast. A t contrast is tested in the positive direction.
    tr
        Seconds between scans. Without it the header is used, if that is plausible and fits the events.
    hrf
        ``"glover"`` or ``"spm"`` (double Gammas) or ``"gamma"``, each optionally followed by ``" + derivative"`` or
        ``" + derivative + dispersion"``; or ``"fir"``, with which a contrast of conditions is an F test over delays.
    fir_length
        The seconds that ``"fir"`` covers.
    noise
        ``"ar1_smoothed"`` corrects the bias of each voxel's autocorrelation and averages it over 15 mm, which keeps
        error rates. ``"ols"``, ``"ar1"``, ``"ar2"`` and ``"ar3"`` are nilearn's own, and give p values that are too
        small.
    confounds
        Scans × nuisance regressors, or a list of them, one for each run.
    modulators
        Columns of the events. Each adds the centred regressor ``CONDITION_x_COLUMN`` where it varies.
    high_pass
        The period in seconds beyond which drifts are modelled; None for none.
    mask
        By default the voxels that vary and are brighter than the background.
    space
        ``"MNI"`` names the peaks and draws on the template. By default that is done if the header says MNI.
    correction, alpha
        ``"none"``, ``"bonferroni"``, ``"fdr"`` or ``"rft"`` (random field theory), and the error rate.

    Notes
    -----
    ``maps`` holds ``effect`` (in percent of the voxel's mean), ``variance`` and ``t``, or for an F contrast ``f``; then
    ``z``, ``p``, ``thresholded`` (z) and ``labels``. The kinds of ``plot`` are ``"map"`` and ``"fit"``, which take a
    point ``at=``, and ``"design"``; the last two take ``run=``, from 0.
    """

    bold = Parameter[Any]()
    events = Parameter[Any]()
    contrast = Parameter[Any]()
    tr = Parameter[float | None]()
    hrf = Parameter[str]()
    fir_length = Parameter[float]()
    noise = Parameter[str]()
    confounds = Parameter[Any]()
    modulators = Parameter[tuple[str, ...]]()
    high_pass = Parameter[float | None]()
    mask = Parameter[Any]()
    space = Parameter[str | None]()
    correction = Parameter[str]()
    alpha = Parameter[float]()

    _title = "General linear model"
    _map_name = _label = "z"

    def __init__(
        self,
        bold: Any,
        events: Any,
        *,
        contrast: Any,
        tr: float | None = None,
        hrf: str = "glover",
        fir_length: float = 16,
        noise: str = "ar1_smoothed",
        confounds: Any = None,
        modulators: str | Sequence[str] = (),
        high_pass: float | None = 100,
        mask: Any = None,
        space: str | None = None,
        correction: str = "rft",
        alpha: float = 0.05,
    ) -> None:
        runs = snapshot_runs(bold)
        self._set(
            bold=runs,
            events=snapshot_events(events, len(each(runs))),
            contrast=freeze_contrast(contrast),
            tr=None if tr is None else options.tr(tr),
            hrf=options.choice("hrf", hrf, HRFS),
            fir_length=options.positive("fir_length", fir_length, "seconds", most=120),
            noise=options.choice("noise", noise, NOISES),
            confounds=snapshot_confounds(confounds, len(each(runs))),
            modulators=options.names("modulators", modulators),
            high_pass=None if high_pass is None else options.positive("high_pass", high_pass, "seconds"),
            mask=None if mask is None else snapshot_regions(mask, "mask", each(runs)[0]),
            space=options.space(space),
            correction=options.choice("correction", correction, CORRECTIONS),
            alpha=options.probability("alpha", alpha),
        )
        _ = self._weights, self._mask

    @property
    def design(self) -> pd.DataFrame:
        """Scans × regressors, indexed by time, or by run (from 0) and time. NaN marks what a run lacks."""
        designs = self._designs[0]
        return designs[0].copy() if len(designs) == 1 else pd.concat(dict(enumerate(designs)), names=["run"])

    @property
    def threshold(self) -> float:
        """The z that a voxel must reach."""
        return self._clusters.threshold

    @property
    def smoothness(self) -> tuple[float, ...]:
        """The FWHM of the residuals in mm along the image's three axes; NaN where the mask is one voxel thick."""
        return tuple((self._fwhm * self._mask.grid.zooms).tolist())

    def roi(self, near: Any = None, *, within: float = 12) -> "Nifti1Image":
        """The connected surviving voxels nearest to a point (x, y, z in mm), or else round the highest peak.

        The cluster must come `within` this many mm of the point.
        """
        clusters = self._clusters
        if not len(clusters.members):
            raise InputError(f"There is no region to take. {self._headline()} Loosen the threshold with .replace().")
        point = self._shown().peak() if near is None else np.array(options.point("near", near))
        distances = np.linalg.norm(self._mask.to_mm(clusters.members) - point, axis=1)
        if distances.min() > options.positive("within", within):
            raise InputError(
                f"The nearest surviving voxel is {distances.min():.0f} mm from {near}. See .table, or raise within."
            )
        members = clusters.members[clusters.labels == clusters.labels[distances.argmin()]]
        return self._mask.image(np.ones(len(members), np.uint8), at=members)

    # The model.

    @stage
    def _timing(self) -> tuple[float, list[str]]:
        return settle_timing(self.tr, each(self.bold), each(self.events))

    @stage
    def _designs(self) -> tuple[list[pd.DataFrame], list[str]]:
        tr, runs, notes = self._timing[0], each(self.bold), list[str]()
        period = options.cutoff_period(self.high_pass, tr)
        model: dict[str, Any] = {"hrf": self.hrf, "fir_length": self.fir_length, "modulators": self.modulators}
        designs = []
        for i, (run, events) in enumerate(zip(runs, each(self.events), strict=True)):
            confounds = None if self.confounds is None else each(self.confounds)[i]
            designs.append(
                make_design(events, run.shape[3], tr, confounds=confounds, high_pass=period, notes=notes, **model)
            )
            if (filtered := run.extra.get("high_pass")) and (period is None or filtered < period):
                notes.append(
                    f"The data were filtered at {filtered:g} s. Pass high_pass={filtered:g}, so that the model is too."
                )
        return designs, list(dict.fromkeys(notes))

    @stage
    def _weights(self) -> dict[int, np.ndarray]:
        return contrast_by_run(self.contrast, self._designs[0], fir=self.hrf == "fir")

    @stage
    def _mask(self) -> Mask:
        return signal_mask(each(self.bold), self.mask, "mask", self.space)

    @stage
    def _in_percent(self) -> bool:
        return all(filters.has_baseline(run.dataobj[self._mask.inside].T) for run in each(self.bold))

    def _series(self, run: int, places: Any = slice(None)) -> np.ndarray:
        voxels = np.unravel_index(self._mask.voxels[places], self._mask.grid.shape)
        series = each(self.bold)[run].dataobj[voxels].T.astype(float)
        return filters.in_percent(series) if self._in_percent else series

    @stage
    def _fits(self) -> list[_Fit]:
        from nilearn.glm.regression import SimpleRegressionResults

        fits = []
        with track("Runs", len(self._designs[0])) as report:
            for i, design in enumerate(self._designs[0]):
                residuals, betas = self._series(i), np.empty((design.shape[1], self._mask.size))
                labels, results = fit_run(residuals, design.to_numpy(), self.noise, self._mask)
                for label, result in results.items():
                    betas[:, labels == label], residuals[:, labels == label] = result.theta, result.whitened_residuals
                slim = {label: SimpleRegressionResults(result) for label, result in results.items()}
                fits.append(
                    _Fit(labels, slim, betas, random_fields.neighbour_correlations(residuals, self._mask.index))
                )
                report(i + 1)
        return fits

    @stage
    def _estimate(self) -> Any:
        """nilearn's contrast, averaged over the runs."""
        from nilearn.glm import compute_contrast

        parts = [
            compute_contrast(self._fits[i].labels, self._fits[i].results, rows if len(rows) > 1 else rows[0])
            for i, rows in self._weights.items()
        ]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that F is approximate over runs, which the notes say
            return sum(parts[1:], parts[0]) * (1 / len(parts))

    @property
    def _rows(self) -> int | None:
        """The rows of an F contrast; None for a t contrast."""
        count = len(next(iter(self._weights.values())))
        return count if count > 1 else None

    @stage
    def _raw(self) -> np.ndarray:
        """t or F."""
        return np.ravel(self._estimate.stat())

    @stage
    def _statistic(self) -> np.ndarray:
        df = self._estimate.dof
        return z_from_f(self._raw, self._rows, df) if self._rows else z_from_t(self._raw, np.array(df))

    # The test.

    @stage
    def _fwhm(self) -> np.ndarray:
        return random_fields.fwhm_from_correlation(np.mean([fit.neighbours for fit in self._fits], axis=0))

    @stage
    def _clusters(self) -> Clusters:
        z, mask = self._statistic, self._mask
        if self.correction != "rft":
            test: dict[str, Any] = {"correction": self.correction, "alpha": self.alpha, "cluster_p": np.nan}
            return find_clusters(z, mask.voxels, mask.grid.shape, NormalNull(), **test)
        field = self._rows, self._estimate.dof, random_fields.resel_counts(mask.inside, self._fwhm), mask.size
        least = random_fields.critical_value(self.alpha, *field)
        found = group_voxels(z, np.flatnonzero(self._raw >= least), mask.voxels, mask.grid.shape)
        threshold = z_from_f(least, self._rows, field[1]) if self._rows else z_from_t(least, np.array(field[1]))
        return found._replace(
            threshold=float(threshold[0]), p=random_fields.family_wise_p(self._raw[found.peaks], *field)
        )

    @stage
    def _background(self) -> "Nifti1Image | None":
        return None if self._mask.space == "mni" else mean_image(each(self.bold)[0])

    @stage
    def _table(self) -> pd.DataFrame:
        return cluster_table(self._clusters, self._statistic, self._mask, named=self._mask.space == "mni")

    # What to show.

    def _z(self) -> np.ndarray:
        return self._statistic

    def _maps(self) -> dict[str, Callable[[], "Nifti1Image"]]:
        own = {"f" if self._rows else "t": lambda: self._mask.image(self._raw)}
        if not self._rows:
            own["effect"] = lambda: self._mask.image(np.ravel(self._estimate.effect))
            own["variance"] = lambda: self._mask.image(np.ravel(self._estimate.variance))
        return own | super()._maps()

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        return {f"design_{i}": design for i, design in enumerate(self._designs[0])}

    def _headline(self) -> str:
        test = f"{criterion(self.correction, self.alpha)} (z ≥ {self.threshold:.2f})"
        kind = f"{'F' if self._rows else 't'} contrast {quoted(self.contrast)}"
        return f"{kind}, {counted(len(self._weights), 'run')}. {outcome(self._table, test, 'z', self._statistic.max())}"

    def _notes(self) -> list[str]:
        notes = [*self._mask.notes, *self._timing[1], *self._designs[1]]
        if lacking := [i + 1 for i in range(len(self._designs[0])) if i not in self._weights]:
            notes.append(f"Run {listed(lacking)} lacks a regressor of the contrast, and was left out of it.")
        if not self._in_percent:
            notes.append("The data have no positive baseline, so effects are in their own units, not in percent.")
        if self._rows and len(self._weights) > 1:
            notes.append("Over several runs the F test is approximate: it assumes that their designs are alike.")
        if self.noise == "ols":
            notes.append("Ordinary least squares ignores autocorrelation, so p values tend to be too small.")
        elif self.noise != "ar1_smoothed":
            notes.append(
                "Each voxel's own estimate of autocorrelation makes p too small. noise='ar1_smoothed' is safer."
            )
        if self.correction == "none":
            notes.append("The threshold is uncorrected, so some clusters are expected by chance.")
        return list(dict.fromkeys(notes))

    def _methods(self) -> list[str]:
        response = (
            f"a finite impulse response of {self.fir_length:g} s" if self.hrf == "fir" else f"the {self.hrf} response"
        )
        terms = [f"parametric modulators ({listed(self.modulators)})"] * bool(self.modulators)
        terms += ["confounds"] * (self.confounds is not None)
        terms += [f"cosines for drifts slower than {self.high_pass:g} s"] if self.high_pass else []
        noise = "ordinary least squares" if self.noise == "ols" else f"an AR({self.noise[2]}) noise model"
        noise += " with bias correction and 15 mm smoothing (Worsley et al., 2002)" * (self.noise == "ar1_smoothed")
        widths = " × ".join(f"{width:.1f}" for width in self.smoothness)
        return [
            f"A general linear model (Friston et al., 1994) was fitted with nilearn to {self._mask.size:,} voxels of "
            f"{counted(len(self._designs[0]), 'run')} (TR {self._timing[0]:g} s), using {noise}.",
            f"It held {listed([f'the conditions with {response}', *terms, 'a constant'])}.",
            f"The {'F' if self._rows else 'one-sided t'} contrast was {quoted(self.contrast, 200)}"
            f"{', with the runs as fixed effects' * (len(self._weights) > 1)}.",
            *[f"The residuals' smoothness was {widths} mm FWHM."] * (self.correction == "rft"),
            *correction_methods(self.correction, self.alpha, named=self._mask.space == "mni"),
        ]

    def _plots(self) -> dict[str, Plot]:
        return {
            "map": Plot(lambda at=None: pictures.slices(self._shown(), at), "The surviving z values, cut at the peak"),
            "design": Plot(self._plot_design, "The design matrix of the first run"),
            "fit": Plot(self._plot_fit, "The peak voxel's series and its fit"),
        }

    def _plot_design(self, run: int = 0) -> "Figure":
        from ..display.series import design_chart

        return design_chart(self._designs[0][options.whole("run", run, 0, len(self._designs[0]) - 1)])

    def _plot_fit(self, at: Any = None, run: int = 0) -> "Figure":
        from ..display.figures import new_figure
        from ..display.series import draw_fit

        place = self._mask.voxel_at("at", self._shown().peak() if at is None else at)
        design = self._designs[0][options.whole("run", run, 0, len(self._fits) - 1)]
        figure = new_figure(2.1, layout=None)
        title = f"{pictures.place_name(self._mask, place)}: z = {self._statistic[place]:.1f}"
        data, fit = self._series(run, [place])[:, 0], design.to_numpy() @ self._fits[run].betas[:, place]
        unit = "% signal" if self._in_percent else "signal"
        draw_fit(figure.add_axes((0.08, 0.22, 0.9, 0.65)), design.index.to_numpy(), data, fit, unit, title)
        return figure

    def _controls(self) -> list[Control]:
        return [
            Choice("hrf", "response", self.hrf, HRFS),
            Choice("noise", "noise", self.noise, NOISES),
            Choice("correction", "correction", self.correction, CORRECTIONS),
            LogSlider("alpha", "α", self.alpha, 1e-6, 0.2),
            *super()._controls(),
        ]

    def _beside(self, png: bytes, view: Mapping[str, Any]) -> bytes:
        return pictures.with_chart(png, self._mask, view, self._plot_fit, 2.1)
