"""Path models by maximum likelihood: Σ = (I − B)⁻¹ Ψ (I − B)⁻ᵀ, in one group or several."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Structure(NamedTuple):
    """The free cells, as rows of (row, column). The parameters are the paths and then the cells of Ψ."""

    size: int
    paths: np.ndarray  # of B: (to, from)
    cells: np.ndarray  # of Ψ: each variance first, in order

    @property
    def df(self) -> int:
        """The covariances less the parameters."""
        return self.size * (self.size + 1) // 2 - len(self.paths) - len(self.cells)

    def weights(self, theta: np.ndarray) -> np.ndarray:
        """B."""
        b = np.zeros((self.size, self.size))
        b[tuple(self.paths.T)] = theta[: len(self.paths)]
        return b

    def implied(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ, and its derivative by each parameter."""
        psi, total = np.zeros((self.size, self.size)), np.linalg.inv(np.eye(self.size) - self.weights(theta))
        psi[tuple(self.cells.T)] = psi[tuple(self.cells.T[::-1])] = theta[len(self.paths) :]
        sigma = total @ psi @ total.T
        halves = [np.outer(total[:, i], sigma[j]) for i, j in self.paths]
        halves += [np.outer(total[:, i], total[:, j]) / (1 + (i == j)) for i, j in self.cells]
        return sigma, np.array([half + half.T for half in halves])

    def unidentified(self) -> np.ndarray:
        """The parameters that can change together without changing Σ, judged at an arbitrary point."""
        theta = np.random.default_rng(0).uniform(0.3, 0.9, len(self.paths) + len(self.cells)) / np.sqrt(self.size)
        theta[len(self.paths) :][: self.size] += 1
        _, sizes, directions = np.linalg.svd(self.implied(theta)[1].reshape(len(theta), -1).T)
        return np.flatnonzero((np.abs(directions[(sizes > 1e-9 * sizes[0]).sum() :]) > 1e-6).any(axis=0))


class PathFit(NamedTuple):
    """The best of several starts."""

    theta: np.ndarray  # groups × parameters
    se: np.ndarray
    chi2: float
    converged: bool


def fit_paths(
    structure: Structure, covariances: Sequence[np.ndarray], counts: Sequence[float], equal: int | None = None
) -> PathFit:
    """Fit each group's covariance of `counts` observations; the groups share the path numbered `equal`.

    The variables should have variances near one.
    """
    n_paths, each = len(structure.paths), len(structure.paths) + len(structure.cells)
    index = np.arange(len(counts) * each).reshape(len(counts), each)
    if equal is not None:
        index[:, equal] = equal
    index = np.unique(index, return_inverse=True)[1].reshape(index.shape)

    def evaluate(theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """χ², half its gradient, and the information."""
        chi2, gradient, information = 0.0, np.zeros(len(theta)), np.zeros((len(theta),) * 2)
        for own, sample, count in zip(index, covariances, counts, strict=True):
            try:
                sigma, slopes = structure.implied(theta[own])
                whiten = np.linalg.inv(np.linalg.cholesky(sigma))
            except np.linalg.LinAlgError:
                return np.inf, gradient, information
            left, slopes = whiten @ sample @ whiten.T, (whiten @ slopes @ whiten.T).reshape(each, -1)
            chi2 += count * (left.trace() - np.linalg.slogdet(left)[1] - len(left))
            gradient[own] += count / 2 * slopes @ (np.eye(len(left)) - left).ravel()
            information[np.ix_(own, own)] += count / 2 * slopes @ slopes.T
        return chi2, gradient, information

    fits, rng = [], np.random.default_rng(0)
    for attempt in range(6):
        theta = np.zeros(index.max() + 1)
        theta[index[:, :n_paths]] = rng.uniform(-0.5, 0.5, n_paths) if attempt else 0.1
        theta[index[:, n_paths : n_paths + structure.size]] = 1
        (chi2, gradient, information), damping = evaluate(theta), 1.0
        for _ in range(500):  # Fisher scoring, damped as by Levenberg and Marquardt
            if np.abs(gradient).max() < 1e-8 * sum(counts) or damping > 1e10:
                break
            step = np.linalg.solve(information + damping * sum(counts) * np.eye(len(theta)), gradient)
            trial = evaluate(theta - step)
            if trial[0] <= chi2 + 1e-12 * sum(counts):
                theta, (chi2, gradient, information), damping = theta - step, trial, max(damping / 5, 1e-12)
            else:
                damping *= 5
        converged = np.abs(gradient).max() < 1e-6 * sum(counts) and np.linalg.cond(information) < 1e12
        se = np.sqrt(np.linalg.inv(information).diagonal()) if converged else np.full(len(theta), np.nan)
        fits.append(PathFit(theta[index], se[index], max(float(chi2), 0), bool(converged)))
    lowest = min(fit.chi2 for fit in fits)
    tied = [fit for fit in fits if fit.chi2 <= lowest + 1e-6]
    return min(tied, key=lambda fit: (not fit.converged, loop_gain(structure, fit) >= 1))


def loop_gain(structure: Structure, fit: PathFit) -> float:
    """The largest eigenvalue of B in size. From one up, activity would grow on each round of a loop."""
    return max(float(np.abs(np.linalg.eigvals(structure.weights(theta))).max()) for theta in fit.theta)
