"""Test statistics as z scores, finite however far out in the tail they are."""

import numpy as np
from scipy import special


def z_from_t(t: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The z with the same sign and tail probability as `t`; NaN where `df` is missing or not positive.

    >>> z_from_t(np.array([2.228, -1e6]), np.array([10, 100])).round(2)
    array([  1.96, -47.95])
    """
    size, df = np.broadcast_arrays(np.abs(t), np.where(df > 0, df, np.nan))
    with np.errstate(divide="ignore"):
        log_p = np.log(special.stdtr(df, -size))
    far = log_p < -600
    if far.any():
        # The tail is an incomplete beta function. After Pfaff's transformation its series falls off as (2k / t²)^k.
        a, log_odds = df[far] / 2, np.log(df[far]) - 2 * np.log(size[far])
        odds = np.exp(log_odds)
        series = 1 - 0.5 * odds / (a + 1) * (1 - 1.5 * odds / (a + 2) * (1 - 2.5 * odds / (a + 3)))
        log_p[far] = a * log_odds - (a - 0.5) * np.log1p(odds) + np.log(series / (2 * a)) - special.betaln(a, 0.5)
    return -np.sign(t) * special.ndtri_exp(log_p) + 0.0


def z_from_f(f: np.ndarray, k: int, df: float) -> np.ndarray:
    """The z with the same upper tail as an F(k, df) value."""
    a, b, x = df / 2, k / 2, df / (df + k * np.maximum(f, 1e-12))
    with np.errstate(divide="ignore", invalid="ignore"):
        log_p = np.log(special.betainc(a, b, x))
        leading = a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b) - np.log1p(-x * (a + b) / (a + 1))
    return -special.ndtri_exp(np.minimum(np.where(log_p < -600, leading, log_p), -1e-16))


def z_from_log_p(log_p: np.ndarray) -> np.ndarray:
    """One-sided z, and zero where p is above one half."""
    return -special.ndtri_exp(np.minimum(log_p, np.log(0.5))) + 0.0
