"""Test statistics as z scores, finite however far out in the tail they are."""

from functools import lru_cache

import numpy as np
import scipy

from ..engine.jit import jit

_STEP = 0.01
_NEAR = 600  # steps of t itself, within which no logarithm is needed


def z_from_t(t: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The z with the same sign and tail probability as `t`; NaN where `df` is missing or not positive.

    >>> z_from_t(np.array([2.228, -1e6]), np.array([10, 100])).round(2)
    array([  1.96, -47.95])
    """
    size, df = np.broadcast_arrays(np.abs(t), np.where(df > 0, df, np.nan))
    with np.errstate(divide="ignore"):
        log_p = np.log(scipy.special.stdtr(df, -size))
    far = log_p < -600
    if far.any():
        # The tail is an incomplete beta function. After Pfaff's transformation its series falls off as (2k / t²)^k.
        a, log_odds = df[far] / 2, np.log(df[far]) - 2 * np.log(size[far])
        odds = np.exp(log_odds)
        series = 1 - 0.5 * odds / (a + 1) * (1 - 1.5 * odds / (a + 2) * (1 - 2.5 * odds / (a + 3)))
        log_p[far] = a * log_odds - (a - 0.5) * np.log1p(odds) + np.log(series / (2 * a)) - scipy.special.betaln(a, 0.5)
    return -np.sign(t) * scipy.special.ndtri_exp(log_p) + 0.0


def z_from_f(f: np.ndarray, k: int, df: float | np.ndarray) -> np.ndarray:
    """The z with the same upper tail as an F(k, df) value."""
    a, b, x = df / 2, k / 2, df / (df + k * np.maximum(f, 1e-12))
    with np.errstate(divide="ignore", invalid="ignore"):
        log_p = np.log(scipy.special.betainc(a, b, x))
        leading = (
            a * np.log(x) + b * np.log1p(-x) - np.log(a) - scipy.special.betaln(a, b) - np.log1p(-x * (a + b) / (a + 1))
        )
    return -scipy.special.ndtri_exp(np.minimum(np.where(log_p < -600, leading, log_p), -1e-16))


def z_from_log_p(log_p: np.ndarray) -> np.ndarray:
    """One-sided z, and zero where p is above one half."""
    return -scipy.special.ndtri_exp(np.minimum(log_p, np.log(0.5))) + 0.0


def z_from_chi2(x: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The z with the same upper tail as a χ² value, and at least −37."""
    a, x = df / 2, np.maximum(x / 2, 1e-300)
    with np.errstate(divide="ignore"):
        log_p = np.log(scipy.special.gammaincc(a, x))
    z, low, far = np.empty(len(x)), log_p > np.log(0.5), log_p < -600
    series = term = np.ones(far.sum())
    for j in range(1, 200 * bool(far.any())):
        term = term * np.maximum(a[far] - j, 0) / x[far]
        series = series + term
    log_p[far] = (a[far] - 1) * np.log(x[far]) - x[far] - scipy.special.gammaln(a[far]) + np.log(series)
    z[~low], z[low] = (
        -scipy.special.ndtri_exp(log_p[~low]),
        scipy.special.ndtri(np.maximum(scipy.special.gammainc(a[low], x[low]), 1e-300)),
    )
    return z


def z_from_whole_t(t: np.ndarray, df: np.ndarray) -> np.ndarray:
    """`z_from_t` for finite `t` and whole `df` from 1, to about 1e-8 and ten times as fast."""
    df = np.asarray(df, np.intp)
    used = np.bincount(df) > 0
    tables = np.array([_z_table(int(value)) for value in np.flatnonzero(used)])
    return _interpolate(np.asarray(t, float), df, tables, np.cumsum(used) - 1)


@lru_cache(maxsize=1000)
def _z_table(df: int) -> np.ndarray:
    """z over even steps from one below zero: of t, and of √log(1 + t²/df), in which it is nearly linear."""
    steps = np.arange(-1, _NEAR + 2) * _STEP
    return z_from_t(np.array([steps, np.sign(steps) * np.sqrt(df * np.expm1(steps**2))]), np.array(df))


@jit
def _interpolate(t: np.ndarray, df: np.ndarray, tables: np.ndarray, rows: np.ndarray) -> np.ndarray:
    z, last = np.empty(len(t)), tables.shape[2] - 4
    for i in range(len(t)):
        place, row, kind = abs(t[i]) * (1 / _STEP), rows[df[i]], 0
        if not place < last:
            place, kind = np.sqrt(np.log1p(t[i] * t[i] / df[i])) / _STEP, 1
        j = int(min(place, last))
        u, a, b = place - j, tables[row, kind, j], tables[row, kind, j + 1]
        c, d = tables[row, kind, j + 2], tables[row, kind, j + 3]
        bend = u * (u - 1) * ((2 - u) * (a - 2 * b + c) + (1 + u) * (b - 2 * c + d)) * (1 / 6) if u <= 1 else 0.0
        z[i] = np.copysign(b + u * (c - b) + bend, t[i])
    return z
