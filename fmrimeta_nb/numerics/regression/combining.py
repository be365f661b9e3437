"""The ways of combining studies' images into one z map."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..inference.scores import z_from_chi2, z_from_whole_t
from . import weighted


class Studies(NamedTuple):
    """Studies × voxels of estimates, and of variances that are zero where a study has no data."""

    kind: str  # "fixed", "mixed", "ols" (variances are 1), or "fisher" (estimates are z scores)
    y: np.ndarray
    v: np.ndarray
    two_sided: bool = False  # matters to Fisher's method alone, which has a statistic for each direction

    def fit(self, design: np.ndarray, n_jobs: int | None = None) -> weighted.Fit:
        """The regression, with the standard error that suits `kind`."""
        fit = weighted.fit(self.y, self.v, design, reml=self.kind == "mixed", n_jobs=n_jobs)
        if self.kind != "ols":
            return fit
        se = fit.se * np.sqrt(fit.q / np.maximum(fit.df, 1))
        varies = se > 1e-9 * np.abs(fit.effect)
        return fit._replace(effect=np.where(varies, fit.effect, np.nan), se=np.where(varies, se, np.nan))

    def z(self, fit: weighted.Fit, design: np.ndarray) -> np.ndarray:
        """The test of `fit`; zero where there is none."""
        if self.kind == "fisher":
            up = self._fisher(np.sign(design))
            down = self._fisher(-np.sign(design)) if self.two_sided else None
            return up if down is None else np.where(up >= down, np.maximum(up, 0), -np.maximum(down, 0))
        t = np.nan_to_num(fit.effect / fit.se)
        return t if self.kind == "fixed" else z_from_whole_t(t, np.maximum(fit.df, 1))

    def statistic(self, design: np.ndarray) -> tuple[np.ndarray, None]:
        """The z map under one arrangement."""
        return self.z(self.fit(design), design), None

    def _fisher(self, signs: np.ndarray) -> np.ndarray:
        total = np.zeros(self.y.shape[1])
        for z, v, sign in zip(self.y, self.v, signs[:, 0], strict=True):
            total -= 2 * np.where(v > 0, special.log_ndtr(-sign * z.astype(float)), 0)
        return z_from_chi2(total, 2 * (self.v > 0).sum(axis=0))
