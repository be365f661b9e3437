"""Filters of fMRI runs in time and in space."""

import numpy as np
from scipy import interpolate, ndimage

from ..kernels.gaussians import FWHM_PER_SIGMA


def drifts(n_scans: int, tr: float, period: float | None) -> np.ndarray:
    """Orthonormal cosines slower than `period` seconds, without the constant (scans × cosines)."""
    count = 0 if period is None else min(int(2 * n_scans * tr / period + 1e-9), n_scans - 1)
    return np.sqrt(2 / n_scans) * np.cos(np.pi / n_scans * np.outer(np.arange(n_scans) + 0.5, np.arange(1, count + 1)))


def shift_matrix(n_scans: int, delay: float) -> np.ndarray:
    """Takes a series that was sampled `delay` scans late to whole scans, by a cubic spline. The start is held level."""
    scans = np.arange(n_scans)
    return interpolate.CubicSpline(scans + delay, np.eye(n_scans))(np.maximum(scans, delay))


def smooth(data: np.ndarray, fwhm: float, zooms: np.ndarray) -> None:
    """Smooth each volume of (x, y, z, scans) in place. NaNs stay, and do not spread."""
    sigma = fwhm / FWHM_PER_SIGMA / zooms
    for volume in np.moveaxis(data, 3, 0):
        known = np.isfinite(volume)
        blurred = ndimage.gaussian_filter(np.where(known, volume, 0), sigma)
        if not known.all():
            blurred = np.where(known, blurred / np.maximum(ndimage.gaussian_filter(known * 1.0, sigma), 1e-30), np.nan)
        volume[...] = blurred


def masked_series(data: np.ndarray, voxels: np.ndarray, fwhm: float | None, zooms: np.ndarray) -> np.ndarray:
    """Scans × some `voxels` (flat indices) of (x, y, z, scans), as after `smooth`.

    Smoothing is three products with small matrices, which is several times as fast as a filter.
    """
    places = np.array(np.unravel_index(voxels, data.shape[:3]))
    if not fwhm and not data.flags.f_contiguous:
        return data[tuple(places)].T
    low, high = (places.min(axis=1), places.max(axis=1) + 1) if fwhm else (np.zeros(3, int), np.array(data.shape[:3]))
    picks = np.ravel_multi_index(tuple(places - low[:, None]), tuple(high - low), order="F")
    kernels = [
        ndimage.gaussian_filter1d(np.eye(n, dtype=np.float32), fwhm / FWHM_PER_SIGMA / zoom, axis=0)[start:stop]
        for n, zoom, start, stop in zip(data.shape, zooms, low, high, strict=False)
        if fwhm
    ]

    def blurred(volume: np.ndarray) -> np.ndarray:
        volume = (kernels[2] @ volume.reshape(len(volume), -1)).reshape(-1, *volume.shape[1:])
        return (kernels[1] @ volume).reshape(-1, volume.shape[2]) @ kernels[0].T

    series = np.empty((data.shape[3], len(voxels)), data.dtype)
    for row, volume in zip(series, data.T, strict=True):
        if fwhm and np.isnan(volume.max()):
            known = ~np.isnan(volume)
            volume = blurred(np.where(known, volume, 0)) / np.maximum(blurred(known.astype(np.float32)), 1e-30)
        elif fwhm:
            volume = blurred(volume)
        row[:] = volume.reshape(-1)[picks]
    return series


def in_percent(series: np.ndarray) -> np.ndarray:
    """Columns as the change from their means, in percent of them."""
    return 100 * (series / series.mean(axis=0) - 1)


def has_baseline(series: np.ndarray) -> bool:
    """Whether the columns are raw intensities, of which percentages make sense."""
    return is_baseline(series.mean(axis=0), series.std(axis=0))


def is_baseline(means: np.ndarray, spreads: np.ndarray) -> bool:
    """As `has_baseline`, from the columns' means and standard deviations."""
    return bool((means >= 1).all() and np.median(means / spreads) > 3)


def deconvolve(series: np.ndarray, response: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The neural signal behind a series, at `steps` times its rate, and the matrix that takes such signals to scans.

    This is ridge regression, with the ratio of noise to signal that makes the series most likely.
    """
    lags = np.arange(len(series))[:, None] * steps - np.arange(len(series) * steps)
    matrix = np.where((lags >= 0) & (lags < len(response)), response[np.clip(lags, 0, len(response) - 1)], 0)
    powers, vectors = np.linalg.eigh(matrix @ matrix.T)
    parts, totals = vectors.T @ series, powers + powers.max() * np.logspace(-4, 2, 61)[:, None]
    best = totals[(len(series) * np.log((parts**2 / totals).sum(axis=1)) + np.log(totals).sum(axis=1)).argmin()]
    return matrix.T @ (vectors @ (parts / best)), matrix
