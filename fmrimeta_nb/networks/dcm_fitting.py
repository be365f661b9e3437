"""Fitting DCMs: one, or many at once, by way of the disk cache."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

import numpy as np

from ..cache import remembered
from ..numerics.engine.chunks import run_chunks
from ..numerics.networks import laplace
from ..progress import watched_by
from .dcm_model import DcmModel

_NOISE_PRIOR = (6.0, 1 / 128)


def adjusted(series: np.ndarray, nuisance: Sequence[np.ndarray]) -> np.ndarray:
    """… × scans × regions, with each run freed of its own orthonormal basis."""
    runs = np.split(series, np.cumsum([len(basis) for basis in nuisance])[:-1], axis=-2)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.concatenate([run - basis @ (basis.T @ run) for run, basis in zip(runs, nuisance, strict=True)], -2)


class DcmProblem:
    """All that a fit needs, small enough to send to a worker. It keeps its `solution`, as one row of numbers."""

    def __init__(self, system: DcmModel, data: np.ndarray, nuisance: list[np.ndarray], max_iter: int) -> None:
        self.system, self.data, self.nuisance, self.max_iter = system, data, nuisance, max_iter
        self.solution: np.ndarray | None = None

    @property
    def cache_key(self) -> tuple[object, ...]:
        """All that the solution depends on."""
        return self.system, self.data, self.nuisance, self.max_iter, _NOISE_PRIOR

    def solve(self) -> laplace.Inversion:
        """The posterior."""
        if self.solution is None:
            self.solution = remembered((self,), self._invert)
        n = len(self.system.prior[0])
        mean, gradient, covariance, (energy, converged) = np.split(self.solution, [n, 2 * n, -2])
        return laplace.Inversion(mean, covariance.reshape(n, n), float(energy), gradient, bool(converged))

    def _invert(self) -> np.ndarray:
        def model(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            predicted, slopes = self.system.linearise(theta)
            return adjusted(predicted, self.nuisance), adjusted(slopes, self.nuisance)

        free = len(self.data) - sum(basis.shape[1] for basis in self.nuisance)
        fit = laplace.invert(model, self.data, free, self.system.prior, _NOISE_PRIOR, self.max_iter)
        return np.r_[fit.mean, fit.gradient, fit.covariance.ravel(), fit.free_energy, fit.converged]


def solve_all(problems: Sequence[DcmProblem], n_jobs: int) -> None:
    """Give each its solution. They must have the same number of parameters."""
    for problem in problems:  # here, since workers in other processes do not know of the cache
        if problem.solution is None:
            with suppress(LookupError):
                problem.solution = remembered((problem,), _not_stored)
    if left := [problem for problem in problems if problem.solution is None]:
        rows = run_chunks(_solve, (left,), total=len(left), chunk=1, n_jobs=n_jobs, name="Subjects")
        for problem, row in zip(left, rows, strict=True):
            problem.solution = remembered((problem,), row.copy)


def _not_stored() -> NoReturn:
    raise LookupError


def _solve(numbers: range, problems: Sequence[DcmProblem]) -> np.ndarray:
    with watched_by(lambda *_: None):  # the subjects have the bar
        for number in numbers:
            problems[number].solve()
    return np.array([problems[number].solution for number in numbers])
