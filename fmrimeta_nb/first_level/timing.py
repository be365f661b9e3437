"""The timing of the BOLD response."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..display.content import Choice, Control, Frame, Plot, Slider
from ..errors import InputError, counted, listed, quoted
from ..inputs import options
from ..inputs.scans.runs import (
    each,
    holds_images,
    mean_image,
    settle_timing,
    signal_mask,
    snapshot_events,
    snapshot_regions,
    snapshot_runs,
    snapshot_series,
)
from ..inputs.volumes.masks import Mask
from ..maps import pictures
from ..numerics.signals import filters
from ..numerics.signals.gamma_fit import gamma_curve
from ..numerics.signals.responses import POINTS, landmarks
from ..progress import track
from ..stages import Parameter, stage
from . import over_runs
from .trials import Trials, plan_trials

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image

METHODS = ("average", "fir")

_BLOCK = 4000  # voxels at a time


class TimingAnalysis(Analysis):
    """When does the response to a trial begin, and when does it peak?

    Five times are read from the mean response: its minimum ``t_min``, the start ``t_steep`` and the end ``t_flat`` of
    its steep rise, its maximum ``t_max``, and the peak ``t_fit`` of a Gamma curve fitted from the minimum to 1 s after
    the maximum. Every series has such times, so give only voxels that respond.

    Parameters
    ----------
    bold, events, tr
        As for `Glm`; a list holds runs or sessions. `bold` may also be region series (time × region).
    mask
        The voxels to analyse, or regions numbered from 1.
    condition
        The trial type, or several, to time. By default all trials together.
    method
        ``"average"`` averages the trials. ``"fir"`` estimates the response by regression, which separates trials that
        overlap.
    step, smoothing
        The response's grid, and the σ of the Gaussian that smooths it for all times but ``t_fit``, in seconds.
    peak_range
        Where to seek the maximum. The default suits brief trials.
    high_pass
        The period in seconds beyond which drifts are removed; None for none.

    Notes
    -----
    ``table`` times each region's mean series, and ``maps`` each voxel: the mean over runs, and with ``_sd`` the
    standard deviation (NaN for one run). The kinds of ``plot`` are ``"response"``, which takes ``region=`` or ``at=``;
    and for images ``"map"``, which takes ``point=`` and ``at=``.
    """

    bold = Parameter[Any]()
    events = Parameter[Any]()
    tr = Parameter[float | None]()
    mask = Parameter[Any]()
    condition = Parameter[str | tuple[str, ...] | None]()
    method = Parameter[str]()
    step = Parameter[float]()
    smoothing = Parameter[float]()
    peak_range = Parameter[tuple[float, float]]()
    high_pass = Parameter[float | None]()

    _title = "Timing of the response"

    def __init__(
        self,
        bold: Any,
        events: Any,
        *,
        tr: float | None = None,
        mask: Any = None,
        condition: str | Sequence[str] | None = None,
        method: str = "average",
        step: float = 0.2,
        smoothing: float = 0.2,
        peak_range: tuple[float, float] = (3, 8),
        high_pass: float | None = 100,
    ) -> None:
        images = holds_images(bold)
        runs = snapshot_runs(bold) if images else snapshot_series(bold)
        if mask is not None and not images:
            raise InputError("mask applies to images, but bold holds region series. Leave it out.")
        self._set(
            bold=runs,
            events=snapshot_events(events, len(each(runs))),
            tr=None if tr is None else options.tr(tr),
            mask=None if mask is None else snapshot_regions(mask, "mask", each(runs)[0]),
            condition=condition
            if condition is None or isinstance(condition, str)
            else options.names("condition", condition),
            method=options.choice("method", method, METHODS),
            step=options.positive("step", step, "seconds", least=0.02, most=1),
            smoothing=options.not_negative("smoothing", smoothing),
            peak_range=options.interval("peak_range", peak_range, least=1, most=60),
            high_pass=None if high_pass is None else options.positive("high_pass", high_pass, "seconds"),
        )
        _ = self._trials, self._regions

    @property
    def responses(self) -> pd.DataFrame:
        """Each region's response, averaged over the runs: time × region."""
        mean = np.mean([plan.response(self._regions[run].to_numpy())[0] for run, plan in self._trials.items()], axis=0)
        return pd.DataFrame(mean, pd.Index(self._times, name="time_s"), self._regions[0].columns)

    @property
    def by_run(self) -> pd.DataFrame:
        """The five times of each region in each run (numbered from 0)."""
        index = pd.MultiIndex.from_product([list(self._trials), self._regions[0].columns], names=["run", "region"])
        return pd.DataFrame(self._region_points.transpose(0, 2, 1).reshape(-1, 5), index, POINTS).reset_index()

    def stability(self) -> pd.DataFrame:
        """Which time varies least over the runs: the percentage of voxels (or regions) in which each does, and its
        median standard deviation. Ties are shared."""
        self._need_runs("stability")
        return over_runs.stability(self._voxel_points if self._has_images else self._region_points)

    def differences(self, point: str = "t_fit", *, confidence: float = 0.95) -> pd.DataFrame:
        """How many seconds later each region is than each one above it in `table`, with a t interval over runs."""
        self._need_runs("differences")
        times = self._region_points[:, POINTS.index(options.choice("point", point, POINTS))]
        return over_runs.differences(times, self._regions[0].columns, options.probability("confidence", confidence))

    def _need_runs(self, method: str) -> None:
        if len(self._trials) < 2:
            raise InputError(
                f".{method}() compares runs, but there is only one. Give a list of runs, or split a long one."
            )

    # Stages.

    @property
    def _has_images(self) -> bool:
        return not isinstance(each(self.bold)[0], pd.DataFrame)

    @property
    def _conditions(self) -> list[str]:
        return sorted({name for table in each(self.events) for name in table["trial_type"]})

    @property
    def _times(self) -> np.ndarray:
        return (np.arange(int((self.peak_range[1] + 8) / self.step + 1e-9) + 1) * self.step).round(9)

    @stage
    def _timing(self) -> tuple[float, list[str]]:
        return settle_timing(self.tr, each(self.bold), each(self.events))

    @stage
    def _trials(self) -> dict[int, Trials]:
        """By run, for the runs that have enough."""
        tr, names = self._timing[0], self._conditions
        chosen = (
            names if self.condition is None else [options.choice("condition", c, names) for c in each(self.condition)]
        )
        period, plans = options.cutoff_period(self.high_pass, tr), {}
        for i, (run, events) in enumerate(zip(each(self.bold), each(self.events), strict=True)):
            n_scans, rows = run.shape[3] if self._has_images else len(run), events["trial_type"].isin(chosen).to_numpy()
            if plan := plan_trials(events, rows, n_scans, tr, self._times, period, self.method == "fir"):
                plans[i] = plan
        if not plans:
            raise InputError(
                f"No run has two trials of {listed(map(quoted, chosen))} that it follows for {self._times[-1]:g} s."
            )
        return plans

    @stage
    def _mask(self) -> Mask:
        return signal_mask(each(self.bold), self.mask, "mask")

    @stage
    def _in_percent(self) -> bool:
        runs = each(self.bold)
        return all(
            filters.has_baseline(r.dataobj[self._mask.inside].T if self._has_images else r.to_numpy()) for r in runs
        )

    def _scaled(self, series: np.ndarray) -> np.ndarray:
        return filters.in_percent(series.astype(float)) if self._in_percent else series.astype(float)

    def _voxel_series(self, run: int, places: Any) -> np.ndarray:
        return self._scaled(
            each(self.bold)[run].dataobj[np.unravel_index(self._mask.voxels[places], self._mask.grid.shape)].T
        )

    @stage
    def _regions(self) -> list[pd.DataFrame]:
        """Each run's mean series in each region."""
        if not self._has_images:
            return [pd.DataFrame(self._scaled(run.to_numpy()), columns=run.columns) for run in each(self.bold)]
        labels = np.ones(self._mask.size, int) if self.mask is None else self.mask.dataobj[self._mask.inside]
        places = {int(label): np.flatnonzero(labels == label) for label in np.unique(labels)}
        runs = range(len(each(self.bold)))
        return [pd.DataFrame({k: self._voxel_series(run, at).mean(axis=1) for k, at in places.items()}) for run in runs]

    def _landmarks(self, response: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return landmarks(response, error, self._times, self.smoothing, self.peak_range)

    @stage
    def _region_points(self) -> np.ndarray:
        """Runs × times × regions."""
        return np.array(
            [self._landmarks(*p.response(self._regions[run].to_numpy()))[0] for run, p in self._trials.items()]
        )

    @stage
    def _voxel_points(self) -> np.ndarray:
        """Runs × times × voxels."""
        size = self._mask.size
        points = np.empty((len(self._trials), len(POINTS), size))
        with track("Voxels", points[:, 0].size) as report:
            for i, (run, plan) in enumerate(self._trials.items()):
                for start in range(0, size, _BLOCK):
                    block = slice(start, start + _BLOCK)
                    points[i, :, block] = self._landmarks(*plan.response(self._voxel_series(run, block)))[0]
                    report(i * size + min(start + _BLOCK, size))
        return points

    @stage
    def _voxel_summary(self) -> dict[str, np.ndarray]:
        return over_runs.summary(self._voxel_points)

    @stage
    def _table(self) -> pd.DataFrame:
        return pd.DataFrame({"region": self._regions[0].columns, **over_runs.summary(self._region_points)})

    @stage
    def _background(self) -> "Nifti1Image":
        return mean_image(each(self.bold)[0])

    # What to show.

    def _main_table(self) -> pd.DataFrame:
        return self._table

    def _maps(self) -> dict[str, Callable[[], "Nifti1Image"]]:
        def image(name: str) -> Callable[[], "Nifti1Image"]:
            return lambda: self._mask.image(self._voxel_summary[name], fill=np.nan)

        return {name: image(name) for point in POINTS for name in (point, f"{point}_sd")} if self._has_images else {}

    def _main_map(self) -> str:
        return "t_fit"

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        return {"responses": self.responses, "by_run": self.by_run}

    def _headline(self) -> str:
        trials, peaks = sum(len(plan.onsets) for plan in self._trials.values()), self._table["t_fit"].dropna()
        what = "" if self.condition is None else f" of {listed(map(quoted, each(self.condition)))}"
        span = " to ".join(dict.fromkeys(f"{time:.1f}" for time in (peaks.min(), peaks.max())))
        result = f"The fitted response peaks after {span} s." if len(peaks) else "No Gamma curve could be fitted."
        runs, regions = counted(len(self._trials), "run"), counted(len(self._table), "region")
        return f"{trials} trials{what} in {runs}, {regions}. {result}"

    def _notes(self) -> list[str]:
        plans, runs = self._trials.values(), each(self.bold)
        notes = [*(self._mask.notes if self._has_images else runs[0].attrs["notes"]), *self._timing[1]]
        if self._has_images and self.mask is None:
            notes.append("Voxels that do not respond get times too, which mean nothing. Pass the active ones as mask.")
        if self.method == "average" and (overlapping := sum(plan.overlapping for plan in plans)):
            notes.append(
                f"{counted(overlapping, 'trial')} lie within 12 s of another, so their responses overlap and the "
                "average is distorted. FIR separates them: use method='fir'."
            )
        if dropped := sum(plan.dropped for plan in plans):
            notes.append(
                f"Left out: {counted(dropped, 'trial')} whose {self._times[-1]:g} s do not lie within the run."
            )
        if lacking := [i + 1 for i in range(len(runs)) if i not in self._trials]:
            notes.append(f"Run {listed(lacking)} has fewer than two such trials, and was left out.")
        if any(plan.pooled_others for plan in plans):
            notes.append("The other conditions share one response, since the run is too short to give each its own.")
        points = self._voxel_points if self._has_images else self._region_points
        if failed := int(np.isnan(points[:, -1]).sum()):
            notes.append(
                f"{failed:,} of {points[:, -1].size:,} Gamma fits failed. They are NaN, and means leave them out."
            )
        if (np.abs(self._region_points[:, 3, :, None] - self.peak_range) < self.step / 2).any():
            notes.append("In some regions the maximum lies at an end of peak_range, so there may be no peak within it.")
        return list(dict.fromkeys(notes))

    def _methods(self) -> list[str]:
        how = (
            "averaging the trials with cubic interpolation"
            if self.method == "average"
            else "a finite impulse response model"
        )
        drift = f", allowing for drifts slower than {self.high_pass:g} s" if self.high_pass else ""
        return [
            f"Responses to {'all trials' if self.condition is None else listed(map(quoted, each(self.condition)))} "
            f"were estimated in each of {counted(len(self._trials), 'run')} on a grid of {self.step:g} s by "
            f"{how}{drift}.",
            f"After smoothing with σ = {self.smoothing:g} s, the minimum, the extremes of the second derivative and "
            f"the maximum between {self.peak_range[0]:g} and {self.peak_range[1]:g} s were located (Neumann et al., "
            "2003).",
            "A Gamma function with a baseline was fitted by weighted least squares from the minimum to 1 s "
            "after the maximum.",
        ]

    def _shown(self, point: str) -> pictures.Shown:
        values = self._voxel_summary[options.choice("point", point, list(self._voxel_summary))]
        return pictures.Shown(self._mask, np.maximum(values, 1e-6), f"{point} (s)", None, self._background, "range")

    def _plots(self) -> dict[str, Plot]:
        plots = {
            "response": Plot(self._plot_response, "The first region's response, with its five times and the Gamma fit")
        }
        if self._has_images:
            plots["map"] = Plot(
                lambda point="t_fit", at=None: pictures.slices(self._shown(point), at), "The time to peak"
            )
        return plots

    def _plot_response(self, region: Any = None, at: Any = None) -> "Figure":
        """The response over all runs, and the times of that mean response."""
        from ..display.figures import new_figure
        from ..display.series import draw_response

        names = self._regions[0].columns.tolist()
        if at is not None and self._has_images:
            place, title = self._mask.voxel_at("at", at), f"The voxel at ({', '.join(f'{v:g}' for v in at)})"
            series = {run: self._voxel_series(run, [place]) for run in self._trials}
        elif at is None and (region is None or region in names):
            name = names[0] if region is None else region
            series, title = {run: self._regions[run][[name]].to_numpy() for run in self._trials}, f"Region {name}"
        else:
            raise InputError(f"Give region= as one of {listed(map(quoted, names))}, or for images a point as at=.")
        means, errors = np.array([plan.response(series[run]) for run, plan in self._trials.items()]).swapaxes(0, 1)
        response, error = means.mean(axis=0), np.linalg.norm(errors, axis=0) / len(errors)
        points, fits = (part.ravel() for part in self._landmarks(response, error))
        fitted = (self._times >= points[0]) & (self._times <= points[3] + 1 + 1e-9) & np.isfinite(points[4])
        gamma = np.where(fitted, gamma_curve(self._times, *fits[:4]), np.nan)
        curve = pd.DataFrame({"response": response[:, 0], "error": error[:, 0], "gamma": gamma}, self._times)
        figure, unit = new_figure(2.6, layout=None), "% signal" if self._in_percent else "signal"
        draw_response(
            figure.add_axes((0.09, 0.18, 0.7, 0.71)), curve, dict(zip(POINTS, points, strict=True)), unit, title
        )
        return figure

    def _controls(self) -> list[Control]:
        own = [(listed(self.condition), self.condition)] if isinstance(self.condition, tuple) else []
        controls: list[Control] = [
            Choice(
                "condition",
                "condition",
                self.condition,
                [("all trials", None), *own, *((c, c) for c in self._conditions)],
            ),
            Choice("method", "method", self.method, METHODS),
            Slider("smoothing", "smooth (s)", self.smoothing, 0.0, 2.0, 0.1),
        ]
        if not self._has_images:
            return [
                *controls,
                Choice("region", "region", self._table["region"][0], self._table["region"].tolist(), view=True),
            ]
        point = Choice("point", "map", "t_fit", list(self._maps()), view=True)
        return [*controls, point, *pictures.slice_controls(self._shown("t_max"))]

    def _frame(self, view: Mapping[str, Any]) -> Frame:
        from ..display.figures import stacked_png

        if not self._has_images:
            return Frame(stacked_png(self._plot_response(view["region"])), self._headline(), self._table)
        png = pictures.live(self._shown(view["point"]), view)
        png = pictures.with_chart(png, self._mask, view, lambda at: self._plot_response(at=at), 2.6)
        return Frame(png, self._headline(), self._table)
