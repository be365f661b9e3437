"""The mean response to a kind of trial, and the times of its landmarks. Series are scans × voxels."""

import numpy as np
from scipy import interpolate, ndimage

from .gamma_fit import fit_gamma

POINTS = ("t_min", "t_steep", "t_flat", "t_max", "t_fit")


def trial_average(
    series: np.ndarray, tr: float, onsets: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation over trials at `times` after each onset.

    Values between scans come from a cubic spline. Straight lines would flatten the response and delay its peak.
    """
    total, squares = np.zeros((2, len(times), series.shape[1]))
    coefficients = np.pad(ndimage.spline_filter1d(series, axis=0, mode="mirror"), ((1, 2), (0, 0)), "reflect")
    for onset in onsets:
        before, f = np.divmod((onset + times) / tr, 1)
        taps = np.array([(1 - f) ** 3, 4 - 6 * f**2 + 3 * f**3, 1 + 3 * f * (1 + f - f**2), f**3]) / 6
        first, weights = int(before[0]), np.zeros((len(times), int(before[-1] - before[0]) + 4))
        np.put_along_axis(weights, before.astype(int)[:, None] - first + np.arange(4), taps.T, axis=1)
        values = weights @ coefficients[first : first + weights.shape[1]]
        total += values
        squares += values**2
    mean = total / len(onsets)
    return mean, np.sqrt(np.maximum(squares - total * mean, 0) / max(len(onsets) - 1, 1))


def fir_basis(tr: float, length: float) -> interpolate.CubicSpline:
    """Smooth curves that are one at one knot and zero at the others. Knots lie a scan apart, but at least 1 s."""
    spacing = max(tr, 1.0)
    knots = np.arange(int(np.ceil(length / spacing)) + 1) * spacing
    return interpolate.CubicSpline(knots, np.eye(len(knots))[:, :-1], bc_type="natural", extrapolate=False)


def fir_columns(basis: interpolate.CubicSpline, tr: float, n_scans: int, onsets: np.ndarray) -> np.ndarray:
    """The regressors for the response at each knot, summed over the trials."""
    return np.sum([np.nan_to_num(basis(np.arange(n_scans) * tr - onset)) for onset in onsets], axis=0)


def deconvolve(series: np.ndarray, design: np.ndarray, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The response and its standard error, where the first columns of `design` belong to `curves` (times × knots)."""
    solver = np.linalg.pinv(design)
    betas, reader = solver @ series, curves @ solver[: curves.shape[1]]
    noise = np.sqrt(((series - design @ betas) ** 2).sum(axis=0) / (len(design) - design.shape[1]))
    return curves @ betas[: curves.shape[1]], np.outer(np.linalg.norm(reader, axis=1), noise)


def landmarks(
    response: np.ndarray, spread: np.ndarray, times: np.ndarray, smoothing: float, peak_range: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The `POINTS` of each column (5 × voxels; NaN where there is none), and its Gamma fit (voxels × 5).

    The peak is sought within `peak_range`, and the minimum and the steep rise within the first 5 s before it.
    """
    step, t = times[1] - times[0], times[:, None]
    curve = ndimage.gaussian_filter1d(response, smoothing / step, axis=0, mode="nearest") if smoothing else response
    slope, bend = np.zeros((2, *curve.shape))
    slope[1:-1], bend[1:-1] = curve[2:] - curve[:-2], np.diff(curve, 2, axis=0)

    def best(values: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        allowed = np.broadcast_to(allowed, values.shape)
        return np.where(allowed.any(axis=0), times[np.where(allowed, values, -np.inf).argmax(axis=0)], np.nan)

    t_max = best(curve, (t >= peak_range[0] - 1e-9) & (t <= peak_range[1] + 1e-9))
    early = (t <= 5 + 1e-9) & (t < t_max)
    t_min = best(-curve, early)
    t_steep = best(bend, early & (t >= t_min) & (slope > 0))
    t_flat = best(-bend, (t > t_steep) & (t <= t_max) & (slope > 0))

    weights = 1 / np.maximum(spread, 1e-3 * spread.max(axis=0) + 1e-30) ** 2
    weights = weights / weights.max(axis=0) * ((t >= t_min) & (t <= t_max + 1 + 1e-9))
    fits = fit_gamma(times, np.ascontiguousarray(response.T), np.ascontiguousarray(weights.T))
    found = (fits[:, 0] > 0) & (fits[:, 1] > 0) & (fits[:, 2] > t_min) & (fits[:, 2] <= times[-1])
    return np.array([t_min, t_steep, t_flat, t_max, np.where(found, fits[:, 2], np.nan)]), fits
