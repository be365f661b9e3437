"""The linear model of one run: its design, its contrast and its fit, all by way of nilearn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listed, quoted
from ..inputs.models.contrasts import contrast_weights
from ..inputs.scans.events import event_heights
from ..inputs.scans.runs import confound_values
from ..inputs.text.numbers import parse_column
from ..inputs.volumes.masks import Mask
from ..numerics.signals.autocorrelation import smoothed_ar1
from ..numerics.signals.filters import drifts
from ..numerics.signals.gamma_fit import gamma_curve

_SUFFIXES = {
    "": [""],
    " + derivative": ["", "_derivative"],
    " + derivative + dispersion": ["", "_derivative", "_dispersion"],
}
HRFS = (*(name + more for name in ("glover", "spm", "gamma") for more in _SUFFIXES), "fir")


def make_design(
    events: pd.DataFrame,
    n_scans: int,
    tr: float,
    *,
    hrf: str,
    fir_length: float,
    modulators: Sequence[str],
    confounds: pd.DataFrame | None,
    high_pass: float | None,
    notes: list[str],
) -> pd.DataFrame:
    """Scans × regressors: the conditions with their modulators, the confounds, the drifts and a constant."""
    from nilearn.glm.first_level import compute_regressor  # noqa: PLC0415

    times, delays = np.arange(n_scans) * tr, list(range(int(np.ceil(fir_length / tr - 1e-9))))
    base, plus, more = hrf.partition(" + ")
    suffixes = [f"_delay_{delay}" for delay in delays] if hrf == "fir" else _SUFFIXES[plus + more]
    model: Any = [_gamma, _gamma_derivative, _gamma_dispersion][: len(suffixes)] if base == "gamma" else hrf
    names, columns = [], []
    for name, trials, amplitudes in _regressors(events, modulators, notes):
        summed = pd.Series(amplitudes).groupby([trials["onset"].to_numpy(), trials["duration"].to_numpy()]).sum()
        timing = np.array([*zip(*summed.index, strict=True), summed])
        columns.append(
            compute_regressor(timing, model, times, fir_delays=delays, min_onset=min(-24, timing[0].min()))[0]
        )
        names += [name + suffix for suffix in suffixes]
    if confounds is not None:
        columns.append(confound_values(confounds, n_scans, notes))
        names += list(confounds.columns)
    slow = drifts(n_scans, tr, high_pass)
    names += [*(f"drift_{i + 1}" for i in range(slow.shape[1])), "constant"]
    design = pd.DataFrame(np.column_stack([*columns, slow, np.ones(n_scans)]), pd.Index(times, name="time_s"), names)
    if design.columns.has_duplicates:
        raise InputError(
            f"Two regressors are called {quoted(design.columns[design.columns.duplicated()][0])}. Rename one."
        )
    check_rank(design)
    return design


def contrast_by_run(contrast: Any, designs: Sequence[pd.DataFrame], *, fir: bool) -> dict[int, np.ndarray]:
    """The contrast's rows over the columns of each design that has all that it names.

    With `fir`, the name of a condition stands for one row at each delay.
    """
    names = list(dict.fromkeys(name for design in designs for name in design))
    stems = [name.removesuffix("_delay_0") for name in names if name.endswith("_delay_0")] if fir else []
    rows = contrast_weights(contrast, [*names, *stems])
    weights, by_stem = pd.DataFrame(rows[:, : len(names)], columns=names), rows[:, len(names) :]
    if by_stem.any():
        if weights.any(axis=None):
            raise InputError("With hrf='fir', a contrast names either whole conditions or single delays, not both.")
        delays = range(sum(name.startswith(f"{stems[0]}_delay_") for name in names))
        parts = [pd.DataFrame(by_stem, columns=[f"{stem}_delay_{delay}" for stem in stems]) for delay in delays]
        weights = pd.concat(parts).reindex(columns=names).fillna(0)
    needed = weights.columns[weights.any()]
    found = {
        i: weights[design.columns].to_numpy() for i, design in enumerate(designs) if needed.isin(design.columns).all()
    }
    if not found:
        raise InputError(f"No run has all of {listed(map(quoted, needed))}, so the contrast cannot be estimated.")
    return found


def fit_run(series: np.ndarray, design: np.ndarray, noise: str, mask: Mask) -> tuple[np.ndarray, dict[Any, Any]]:
    """nilearn's fit: a label for each voxel's noise model, and the results by label."""
    from nilearn.glm import ARModel  # noqa: PLC0415
    from nilearn.glm.first_level import run_glm  # noqa: PLC0415

    if noise != "ar1_smoothed":
        return run_glm(series, design, noise, random_state=0)
    labels = smoothed_ar1(series, design, mask.inside, mask.grid.zooms)
    return labels, {rho: ARModel(design, float(rho)).fit(series[:, labels == rho]) for rho in np.unique(labels)}


def check_rank(design: pd.DataFrame) -> None:
    """Refuse a design whose regressors cannot be told apart, and name them."""
    if design.shape[1] > len(design) - 4:
        raise InputError(
            f"The design has {design.shape[1]} regressors for {len(design)} scans, which leaves too few to estimate "
            "the noise. Use fewer conditions, confounds or response terms."
        )
    values = design.to_numpy()
    _, singular, directions = np.linalg.svd(values / np.maximum(np.linalg.norm(values, axis=0), 1e-300), False)
    if singular[-1] < 1e-7 * singular[0]:
        involved = design.columns[np.abs(directions[-1]) > 1e-3]
        problem = "is zero throughout" if len(involved) == 1 else "cannot be told apart"
        raise InputError(
            f"The design is rank-deficient: {listed(map(quoted, involved), 8)} {problem}. Remove or merge one."
        )


def _regressors(events: pd.DataFrame, modulators: Sequence[str], notes: list[str]) -> list[tuple[str, Any, np.ndarray]]:
    """Each regressor's name, trials and amplitudes."""
    found = []
    for condition, trials in events.groupby("trial_type"):
        found.append((condition, trials, event_heights(trials)))
        for modulator in modulators:
            if modulator not in trials:
                raise InputError(
                    f"modulators names {quoted(modulator)}, but the events have {listed(trials.columns, 12)}."
                )
            values = parse_column(trials[modulator])
            if len(np.unique(values[np.isfinite(values)])) < 2:
                notes.append(
                    f"{quoted(modulator)} does not vary within {quoted(condition)}, so it modulates nothing there."
                )
                continue
            if np.isnan(values).any():
                notes.append(f"Where {quoted(modulator)} is missing in {quoted(condition)}, its mean was used.")
            found.append((f"{condition}_x_{modulator}", trials, np.nan_to_num(values - np.nanmean(values))))
    return found


def _gamma(tr: float, oversampling: int, delay: float = 0, shape: float = 6) -> np.ndarray:
    """The first term of Glover's response, which peaks at 5.4 s, with unit area."""
    curve = gamma_curve(np.arange(0, 32, tr / oversampling) - delay, 1, shape, 5.4, 0)
    return curve / curve.sum()


def _gamma_derivative(tr: float, oversampling: int) -> np.ndarray:
    return (_gamma(tr, oversampling) - _gamma(tr, oversampling, delay=0.1)) / 0.1


def _gamma_dispersion(tr: float, oversampling: int) -> np.ndarray:
    return (_gamma(tr, oversampling) - _gamma(tr, oversampling, shape=6 / 1.01)) / 0.01
