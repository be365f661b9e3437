"""Weighted regression of estimates with known variances, in many voxels at once: fixed effects and REML.

Each voxel has its own weights and its own missing rows, so each is orthogonalised by itself. Voxels go through in
blocks as wide as a vector.

The restricted likelihood can have several maxima when the variances differ widely. So its slope is scanned from
τ² = 0 to a point beyond which it must fall, every maximum found is refined, and the highest wins.
"""

from typing import NamedTuple

import numpy as np

from ..engine.chunks import run_chunks
from ..engine.jit import helper, jit
from ..engine.simd import ROW, full, get, put

GROWTH = 1.6  # of τ² plus the least variance, from one step of the scan to the next
MOST_MAXIMA = 4

# Rows of the sums that one evaluation leaves for each voxel.
_EFFECT, _Q, _SLOPE, _TRACE, _RANK, _TOTAL, _SQUARES, _INVERSES = range(8)  # the last: one for each column


class Fit(NamedTuple):
    """The coefficient of the design's last column in each voxel; NaN where the rows with data cannot give it."""

    effect: np.ndarray
    se: np.ndarray
    tau2: np.ndarray
    i2: np.ndarray  # the share of the variance that sampling error does not explain
    q: np.ndarray  # the weighted residual sum of squares at τ² = 0
    df: np.ndarray


def fit(y: np.ndarray, v: np.ndarray, design: np.ndarray, *, reml: bool, n_jobs: int | None = None) -> Fit:
    """Fit rows × voxels of estimates `y` with variances `v`. A variance that is not above zero marks a missing row.

    Without `n_jobs` the work stays on this thread and reports no progress.

    >>> y, v = np.array([[0.0], [2.0], [4.0], [99.0]]), np.array([[1.0], [1.0], [1.0], [0.0]])
    >>> fit(y, v, np.ones((4, 1)), reml=True).tau2.round(9)
    array([3.])
    """
    scale = np.abs(design).max(axis=0)
    data = y, v, np.ascontiguousarray(design / scale), reml
    chunk = ROW * max(1, 32_000 // (len(y) * design.shape[1]))
    if n_jobs is None:
        out = np.concatenate([_fit_chunk(range(i, i + chunk), *data) for i in range(0, y.shape[1], chunk)])
    else:
        out = run_chunks(_fit_chunk, data, total=y.shape[1], chunk=chunk, n_jobs=n_jobs, name="Voxels")
    out[:, :2] /= scale[-1]
    return Fit(*np.ascontiguousarray(out.T))


def residuals(y: np.ndarray, v: np.ndarray, design: np.ndarray) -> np.ndarray:
    """What is left of `y` after the unweighted fit of `design` to each voxel's rows with data."""
    result = np.zeros_like(y)
    patterns, which = np.unique(np.packbits(v > 0, axis=0), axis=1, return_inverse=True)
    groups = np.split(np.argsort(which.ravel(), kind="stable"), np.cumsum(np.bincount(which.ravel()))[:-1])
    for rows, voxels in zip(np.unpackbits(patterns, axis=0, count=len(y)).T > 0, groups, strict=True):
        part = y[np.ix_(rows, voxels)]
        result[np.ix_(rows, voxels)] = part - design[rows] @ (np.linalg.pinv(design[rows], 1e-10) @ part)
    return result


def _fit_chunk(voxels: range, y: np.ndarray, v: np.ndarray, design: np.ndarray, reml: bool) -> np.ndarray:
    y, v = (np.array(values[:, voxels.start : voxels.stop], float, order="C") for values in (y, v))
    out, (k, p) = np.empty((y.shape[1], len(Fit._fields))), design.shape
    room = aligned_rows(4, k), aligned_rows(p + 1, k), aligned_rows(_INVERSES + p), aligned_rows(7 + 4 * MOST_MAXIMA)
    _fit(y, v, design, reml, *room, out)
    return out


def aligned_rows(*shape: int) -> np.ndarray:
    """Empty rows that start on cache lines, since vectors across two lines are slow."""
    size = int(np.prod(shape)) * ROW
    memory = np.empty(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][:size].reshape(*shape, ROW)


@jit
def _fit(
    y: np.ndarray,
    v: np.ndarray,
    design: np.ndarray,
    reml: bool,
    block: np.ndarray,
    basis: np.ndarray,
    sums: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    tau2, df = work[0], work[1]
    for start in range(0, y.shape[1], ROW):
        count = min(ROW, y.shape[1] - start)
        for b in range(ROW):
            tau2[b] = df[b] = 0
        for i in range(len(y)):
            for b in range(ROW):
                at = start + min(b, count - 1)
                has = v[i, at] > 0
                block[0, i, b], block[1, i, b], block[2, i, b] = y[i, at] if has else 0, v[i, at] if has else 1, has
                df[b] += has
        _evaluate(block, design, tau2, basis, sums)
        for b in range(ROW):
            df[b] -= sums[_RANK, b]
        for b in range(count):
            q = sums[_Q, b] if df[b] > 0 else np.nan
            out[start + b, 3] = df[b] / sums[_TRACE, b] if reml else (0 if q <= df[b] else 1 - df[b] / q)
            out[start + b, 4], out[start + b, 5] = q, df[b]
        if reml:
            _maximise(block, design, basis, sums, work)
            _evaluate(block, design, tau2, basis, sums)
        for b in range(count):
            row = out[start + b]
            row[0], row[1], row[2] = sums[_EFFECT, b], np.sqrt(sums[-1, b]), tau2[b]
            if reml:
                row[3] = tau2[b] / (tau2[b] + row[3])
            if sums[-1, b] == 0 or (reml and df[b] < 1):
                row[0] = row[1] = row[2] = row[3] = np.nan


@helper
def _maximise(block: np.ndarray, design: np.ndarray, basis: np.ndarray, sums: np.ndarray, work: np.ndarray) -> None:
    """Leave the REML estimates in ``work[0]``. `sums` must hold the evaluation at zero."""
    tau2, df, least, before, found, best, height = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    for b in range(ROW):
        least[b], before[b], found[b], height[b] = np.inf, sums[_SLOPE, b], 0, -np.inf
        for i in range(block.shape[1]):
            least[b] = min(least[b], block[1, i, b] if block[2, i, b] else np.inf)
        if not before[b] < 0 or df[b] < 1:
            work[7, b] = work[8, b] = 0
            found[b] = 1

    # Each maximum gets four rows of `work`: the τ² below and above it, and the slope's measure at each.
    for _ in range(400):
        scanning = False
        for b in range(ROW):
            best[b] = tau2[b]
            # y′PPy ≤ Q max(w) and tr(P) ≥ Σw − rank × max(w), and Q only falls as Σw / max(w) rises.
            if df[b] >= 1 and sums[_Q, b] >= sums[_TOTAL, b] * (tau2[b] + least[b]) - sums[_RANK, b]:
                tau2[b], scanning = (tau2[b] + least[b]) * GROWTH - least[b], True
        if not scanning:
            break
        _evaluate(block, design, tau2, basis, sums)
        for b in range(ROW):
            if before[b] < 0 <= sums[_SLOPE, b] and found[b] < MOST_MAXIMA:
                row = 7 + 4 * int(found[b])
                work[row, b], work[row + 1, b] = best[b], tau2[b]
                work[row + 2, b], work[row + 3, b] = before[b], sums[_SLOPE, b]
                found[b] += 1
            before[b] = sums[_SLOPE, b]

    for maximum in range(MOST_MAXIMA):
        wanted = False
        for b in range(ROW):
            wanted |= found[b] > maximum
            if found[b] <= maximum:
                work[7 + 4 * maximum, b] = work[8 + 4 * maximum, b] = 0
        if not wanted:
            break
        _refine(block, design, basis, sums, tau2, least, work[7 + 4 * maximum : 11 + 4 * maximum])
        for b in range(ROW):
            if found[b] > maximum:
                likelihood = _log_likelihood(block, sums, b) if found[b] > 1 else 0.0
                if likelihood > height[b]:
                    best[b], height[b] = tau2[b], likelihood
    for b in range(ROW):
        tau2[b] = best[b]


@helper
def _refine(
    block: np.ndarray,
    design: np.ndarray,
    basis: np.ndarray,
    sums: np.ndarray,
    tau2: np.ndarray,
    least: np.ndarray,
    bracket: np.ndarray,
) -> None:
    """Close each bracket on its root by Anderson and Björck's false position, and leave the evaluation there."""
    old, new, at_old, at_new = bracket[0], bracket[1], bracket[2], bracket[3]
    for _ in range(60):
        for b in range(ROW):
            tau2[b] = new[b]
            if old[b] != new[b]:
                tau2[b] -= at_new[b] * (new[b] - old[b]) / (at_new[b] - at_old[b])
        _evaluate(block, design, tau2, basis, sums)
        settled = True
        for b in range(ROW):
            slope = sums[_SLOPE, b]
            if old[b] == new[b] or abs(slope) < 1e-10 or abs(tau2[b] - new[b]) < 1e-11 * (tau2[b] + least[b]):
                old[b] = new[b] = tau2[b]
                continue
            if (slope < 0) != (at_new[b] < 0):
                old[b], at_old[b] = new[b], at_new[b]
            else:
                shrink = 1 - slope / at_new[b]
                at_old[b] *= shrink if shrink > 0 else 0.5
            new[b], at_new[b], settled = tau2[b], slope, False
        if settled:
            break


@helper
def _log_likelihood(block: np.ndarray, sums: np.ndarray, b: int) -> float:
    """Twice the restricted log likelihood at the last evaluation, but for a constant."""
    total = -sums[_Q, b]
    for i in range(block.shape[1]):
        total += np.log(block[3, i, b]) if block[2, i, b] else 0.0
    for j in range(_INVERSES, len(sums)):
        total += np.log(sums[j, b]) if sums[j, b] > 0 else 0.0
    return total


@helper
def _evaluate(block: np.ndarray, design: np.ndarray, tau2: np.ndarray, basis: np.ndarray, sums: np.ndarray) -> None:
    """Weighted Gram–Schmidt of the design and then the data, at one τ² for each voxel.

    `block` holds the data, the variances, who has data, and room for the weights. The measure of the slope,
    tr(P) / y′PPy − 1, is negative where the likelihood rises, and is linear in τ² when the variances are equal.
    """
    (k, p), zero = design.shape, full(0)
    total, weights, trace, rank = zero, block[3], sums[_TRACE], sums[_RANK]
    for i in range(k):
        w = get(block[2, i]) / (get(block[1, i]) + get(tau2))
        put(weights[i], w)
        total += w
        for j in range(p):
            put(basis[j, i], full(design[i, j]))
    put(sums[_TOTAL], total)
    put(trace, total)
    put(rank, zero)

    for j in range(p + 1):
        norm = squares = zero
        for i in range(k):
            u = get(basis[j, i])
            weighted = get(weights[i]) * u
            norm += weighted * u
            squares += weighted * weighted
        put(sums[_Q], norm)
        put(sums[_SQUARES], squares)
        if j == p:
            break
        inverse = sums[_INVERSES + j]
        for b in range(ROW):
            inverse[b] = 1 / sums[_Q, b] if sums[_Q, b] > 1e-20 * sums[_TOTAL, b] else 0.0
            rank[b] += inverse[b] > 0
        put(trace, get(trace) - squares * get(inverse))
        for later in range(j + 1, p + 1):
            source, slope = block[0] if later == p and j == 0 else basis[later], zero
            for i in range(k):
                slope += get(weights[i]) * get(basis[j, i]) * get(source[i])
            slope = slope * get(inverse)
            put(sums[_EFFECT], slope)
            for i in range(k):
                put(basis[later, i], get(source[i]) - slope * get(basis[j, i]))
    put(sums[_SLOPE], get(trace) / (get(sums[_SQUARES]) + full(1e-300)) - full(1))
