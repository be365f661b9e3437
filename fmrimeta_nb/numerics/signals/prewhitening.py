"""A linear model of series with autoregressive noise. It gives what nilearn's ``run_glm`` gives.

With one lag, the whitened fit follows from a few sums of the plain one, so the series are read only once.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

_CHUNK = 1024


class RunFit(NamedTuple):
    """Each series has the noise model that its label numbers."""

    betas: np.ndarray  # columns × series, of the series less their means
    dispersion: np.ndarray
    labels: np.ndarray
    lags: np.ndarray  # labels × the coefficients of the autoregression
    covariances: np.ndarray  # labels × columns × columns, for a dispersion of one
    df: int
    means: np.ndarray
    spreads: np.ndarray  # the series' standard deviations

    def in_units(self, design: np.ndarray, *, percent: bool) -> "RunFit":
        """The fit of the series as they were, or as percent change from their means."""
        if percent:
            scale = 100 / self.means
            return self._replace(betas=self.betas * scale, dispersion=self.dispersion * scale**2)
        constant = np.linalg.lstsq(design, np.ones(len(design)), rcond=None)[0]
        return self._replace(betas=self.betas + np.outer(np.where(np.abs(constant) > 1e-9, constant, 0), self.means))

    def whitened(self, residuals: np.ndarray) -> np.ndarray:
        """Scans × series. The first scans are kept as they are."""
        white = residuals.copy()
        for lag, coefficients in enumerate(self.lags[self.labels].T, 1):
            white[lag:] -= coefficients * residuals[:-lag]
        return white


class Estimate(NamedTuple):
    """One contrast in each series. That of an F contrast has a whitened row of effects for each of its own."""

    effect: np.ndarray
    variance: np.ndarray
    df: float

    def statistic(self) -> np.ndarray:
        """t or F."""
        variance = np.maximum(self.variance, 1e-50)
        return self.effect / np.sqrt(variance) if self.effect.ndim == 1 else (self.effect**2).mean(axis=0) / variance


def fit_ar1(series: np.ndarray, design: np.ndarray, coefficient: Callable[[np.ndarray], np.ndarray]) -> RunFit:
    """`coefficient` takes the residuals' plain autocorrelations to few distinct values. `design` must hold the mean."""
    (n, p), size = design.shape, series.shape[1]
    basis, triangle = np.linalg.qr(design)
    beside = np.pad(basis[1:], ((0, 1), (0, 0))) + np.pad(basis[:-1], ((1, 0), (0, 0)))
    both, products, sums = np.vstack([basis.T, beside.T]), np.empty((2 * p, size)), np.empty((4, size))
    for start in range(0, size, _CHUNK):
        at = slice(start, start + _CHUNK)
        y = series[:, at].astype(float)
        sums[0, at] = y.mean(axis=0)
        y -= sums[0, at]
        products[:, at] = both @ y
        sums[1:, at] = np.einsum("tv,tv->v", y, y), np.einsum("tv,tv->v", y[1:], y[:-1]), y[-1]
    (means, total, lagged, last), plain, near = sums, products[:p], basis.T @ beside
    pull = products[p:] - near @ plain  # of the residuals on their neighbours in time
    squares = np.maximum(total - np.einsum("pv,pv->v", plain, plain), 1e-15 * total)
    lagged = lagged - np.einsum("pv,pv->v", plain, pull + products[p:]) / 2
    last = last - basis[-1] @ plain

    rho = coefficient(np.clip(lagged / np.maximum(squares, 1e-300), -0.999, 0.999))
    lags, labels = np.unique(rho, return_inverse=True)
    kept = np.eye(p) - np.outer(basis[-1], basis[-1])
    inverses = np.linalg.inv(np.eye(p) - lags[:, None, None] * near + lags[:, None, None] ** 2 * kept)
    squares = squares * (1 + rho**2) - 2 * rho * lagged - (rho * last) ** 2
    for label, (lag, inverse) in enumerate(zip(lags, inverses, strict=True)):
        own = np.flatnonzero(labels == label)
        push = -lag * pull[:, own] - lag**2 * np.outer(basis[-1], last[own])
        plain[:, own] += (step := inverse @ push)
        squares[own] -= np.einsum("pv,pv->v", step, push)
    back = np.linalg.inv(triangle)
    covariances, dispersion = back @ inverses @ back.T, np.maximum(squares, 0) / (n - p)
    return RunFit(back @ plain, dispersion, labels, lags[:, None], covariances, n - p, means, np.sqrt(total / n))


def estimate(fits: Sequence[RunFit], weights: Sequence[np.ndarray]) -> Estimate:
    """Rows of weights for each run's columns, with the runs as fixed effects."""
    parts = []
    for fit, rows in zip(fits, weights, strict=True):
        effects, covariances = rows @ fit.betas, rows @ fit.covariances @ rows.T
        if len(rows) == 1:
            parts.append((effects[0], covariances[fit.labels, 0, 0] * fit.dispersion))
            continue
        values, vectors = np.linalg.eigh(covariances)
        for label, root in enumerate(vectors / np.sqrt(values)[:, None] @ vectors.transpose(0, 2, 1)):
            effects[:, fit.labels == label] = root @ effects[:, fit.labels == label]
        parts.append((effects, fit.dispersion))
    effect, variance = (np.mean(own, axis=0) for own in zip(*parts, strict=True))
    return Estimate(effect, variance / len(parts), sum(fit.df for fit in fits))
