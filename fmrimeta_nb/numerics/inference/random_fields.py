"""Random field theory: the smoothness of residuals, and the chance that a smooth map exceeds a height anywhere.

The formulas are those of Worsley et al. (1996), in three dimensions.
"""

import itertools

import numpy as np
from scipy import special, stats


def neighbour_correlations(residuals: np.ndarray, index: np.ndarray) -> np.ndarray:
    """The mean correlation of neighbours along each axis (NaN without any). `residuals` is scans × mask voxels."""
    unit = np.ascontiguousarray((residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-300)).T)
    result = np.full(3, np.nan)
    for axis in range(3):
        a, b = np.moveaxis(index, axis, 0)[:-1], np.moveaxis(index, axis, 0)[1:]
        a, b = a[(a >= 0) & (b >= 0)], b[(a >= 0) & (b >= 0)]
        if len(a):
            total = sum(np.vdot(unit[a[i : i + 10_000]], unit[b[i : i + 10_000]]) for i in range(0, len(a), 10_000))
            result[axis] = total / len(a)
    return result


def fwhm_from_correlation(correlation: np.ndarray) -> np.ndarray:
    """The width in voxels of the Gaussian kernel that gives white noise this correlation between neighbours."""
    return np.sqrt(-2 * np.log(2) / np.log(np.clip(correlation, 1e-6, 1 - 1e-9)))


def resel_counts(mask: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """The mask's Euler characteristic, diameter, half surface and volume, in units of `fwhm` (voxels, by axis)."""
    subsets = [axes for size in range(4) for axes in itertools.combinations(range(3), size)]
    cells = {}  # the points, edges, faces and cubes that lie wholly in the mask
    for axes in subsets:
        whole = mask
        for axis in axes:
            whole = np.delete(whole, 0, axis) & np.delete(whole, -1, axis)
        cells[axes] = int(whole.sum())
    counts = np.zeros(4)
    for axes in subsets:
        exposed = sum((-1) ** (len(other) - len(axes)) * cells[other] for other in subsets if set(axes) <= set(other))
        counts[len(axes)] += exposed / np.prod(fwhm[list(axes)]) if exposed else 0
    return counts


def expected_euler(f: np.ndarray, k: int, df: float, resels: np.ndarray) -> np.ndarray:
    """The expected Euler characteristic of an F(k, df) field above `f`. A t field has half that of t² with k = 1."""
    x, rough = k * f / df, 4 * np.log(2) / (2 * np.pi)

    def term(d: int) -> np.ndarray:
        log = special.gammaln((df + k - d) / 2) - special.gammaln(df / 2) - special.gammaln(k / 2)
        log = log + (k - d) / 2 * np.log(x) - (df + k - 2) / 2 * np.log1p(x)
        return rough ** (d / 2) * 2 ** (1 - d / 2) * np.exp(log)

    cubic = (df - 1) * (df - 2) * x**2 - (2 * df * k - df - k - 1) * x + (k - 1) * (k - 2)
    return resels @ np.array([stats.f.sf(f, k, df), term(1), term(2) * ((df - 1) * x - (k - 1)), term(3) * cubic])


def family_wise_p(statistic: np.ndarray, k: int | None, df: float, resels: np.ndarray, n_voxels: int) -> np.ndarray:
    """The smaller of the random-field and Bonferroni p values, for t (`k` is None) or F(k, df) values."""
    f, half = np.maximum(statistic if k else np.maximum(statistic, 0) ** 2, 1e-9), 1 if k else 0.5
    single = stats.f.sf(f, k or 1, df) * half
    euler = expected_euler(f, k or 1, df, resels) * half
    # The approximation holds for high thresholds only: at low ones the characteristic even turns negative.
    return np.where(
        single < 0.02, np.minimum(np.clip(euler, single, 1), single * n_voxels), np.minimum(single * n_voxels, 1)
    )


def critical_value(alpha: float, k: int | None, df: float, resels: np.ndarray, n_voxels: int) -> np.ndarray:
    """The t or F value, in an array of one, above which `family_wise_p` stays below `alpha`."""
    ends = np.array([alpha, alpha / n_voxels * 0.999])
    low, high = stats.f.isf(ends, k, df) if k else stats.t.isf(ends, df)
    values = np.linspace(low, high, 4000)
    too_likely = np.flatnonzero(family_wise_p(values, k, df, resels, n_voxels) > alpha)
    return values[[min(too_likely.max(initial=-1) + 1, len(values) - 1)]]
