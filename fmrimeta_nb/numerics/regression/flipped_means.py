"""The mixed-effects t of the mean under `ROW` sign flips at once.

It finds the maxima that `weighted` finds, on the same scan of τ². But flips do not change the weights along that scan,
so those are computed once, and so is the stretch over which the likelihood rises whatever the signs.
"""

import numpy as np

from ..engine.jit import helper, jit
from ..engine.simd import ROW, full, get, put
from .weighted import GROWTH, MOST_MAXIMA, aligned_rows

_MOST_STEPS = 4 * ROW
_LOST = 1e-7  # a sum of squares that is this share of its terms has too few digits left

_TAU2, _TOTAL, _TRACE, _SQUARES, _SPREAD, _IS_RISING, _IS_LAST = range(7)  # what the scan holds for each step
_SLOPE, _BEFORE, _FOUND, _BEST, _HEIGHT, _T, _AT, _STEP, _DOUBTFUL, _BRACKETS = range(10)  # and `work` for each flip


def flipped_t(y: np.ndarray, v: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Flips × voxels, from rows × voxels as for `weighted.fit` and at most `ROW` rows of signs.

    It is zero where fewer than two rows have data, and NaN where only `weighted.fit` is precise enough.

    >>> flipped_t(np.array([[0.0], [2.0], [4.0]]), np.ones((3, 1)), np.array([[1, 1, 1], [1, -1, 1]])).round(3)
    array([[1.732],
           [0.378]])
    """
    k, lanes, t = len(y), aligned_rows(len(y)), np.empty((len(signs), y.shape[1]))
    lanes[:] = np.resize(signs, (ROW, k)).T
    steps = _MOST_STEPS // ROW
    room = aligned_rows(k), aligned_rows(steps, k), aligned_rows(steps, 7), aligned_rows(_BRACKETS + 3 * MOST_MAXIMA)
    _fit(y, v, lanes, np.empty((2, k)), GROWTH ** np.arange(_MOST_STEPS).reshape(-1, ROW), *room, t)
    return t


@jit
def _fit(
    y: np.ndarray,
    v: np.ndarray,
    signs: np.ndarray,
    own: np.ndarray,
    growth: np.ndarray,
    flipped: np.ndarray,
    weights: np.ndarray,
    scan: np.ndarray,
    work: np.ndarray,
    t: np.ndarray,
) -> None:
    for voxel in range(y.shape[1]):
        k, least = 0, np.inf
        for i in range(len(y)):
            if v[i, voxel] > 0:
                own[0, k], own[1, k], least = y[i, voxel], v[i, voxel], min(least, v[i, voxel])
                put(flipped[k], get(signs[i]) * full(own[0, k]))
                k += 1
        put(work[_BEST], full(0))
        put(work[_DOUBTFUL], full(0))
        if k > 1:
            first, last = _weigh(own, k, least, growth, weights, scan)
            put(work[_DOUBTFUL], full(last < 0))
            _bracket(flipped, k, weights, scan, first, last, work)
            _choose(flipped, own[1], k, least, work)
        for b in range(len(t)):
            t[b, voxel] = np.nan if work[_DOUBTFUL, b] else work[_BEST, b]


@helper
def _weigh(
    own: np.ndarray, k: int, least: float, growth: np.ndarray, weights: np.ndarray, scan: np.ndarray
) -> tuple[int, int]:
    """Fill the scan, and give the first and last step between which a maximum can lie; −1 if there is no end."""
    first, is_rising = 0, True
    for part in range(len(growth)):
        at, tau2 = scan[part], get(growth[part]) * full(least) - full(least)
        total = squared = sizes = spread = q = full(0)
        for i in range(k):
            w, size = full(1) / (full(own[1, i]) + tau2), full(abs(own[0, i]))
            put(weights[part, i], w)
            weighted = w * size
            total, squared, sizes = total + w, squared + w * w, sizes + w * weighted
            spread, q = spread + weighted * weighted, q + weighted * size
        trace = total - squared / total
        put(at[_TAU2], tau2)
        put(at[_TOTAL], total)
        put(at[_TRACE], trace)
        put(at[_SQUARES], squared)
        put(at[_SPREAD], spread)
        put(at[_IS_RISING], spread * full(1 - _LOST) - sizes * sizes / squared - trace)  # y′PPy is least at like signs
        put(at[_IS_LAST], total * (tau2 + full(least)) - full(1) - q)
        for b in range(ROW):
            is_rising = is_rising and at[_IS_RISING, b] > 0
            first = part * ROW + b if is_rising else first
            if at[_IS_LAST, b] > 0:
                return first, part * ROW + b
    return 0, -1


@helper
def _bracket(
    flipped: np.ndarray, k: int, weights: np.ndarray, scan: np.ndarray, first: int, last: int, work: np.ndarray
) -> None:
    """Each maximum gets three rows of `work`: the τ² below and above it, and a first guess."""
    slope, before, found, tau2 = work[_SLOPE], work[_BEFORE], work[_FOUND], 0.0
    put(found, full(0))
    for step in range(first, last + 1):
        part, lane = step // ROW, step % ROW
        at, plain, squared = scan[part], full(0), full(0)
        for i in range(k):
            w = weights[part, i, lane]
            plain, squared = plain + get(flipped[i]) * full(w), squared + get(flipped[i]) * full(w * w)
        mean = plain * full(1 / at[_TOTAL, lane])
        left = full(at[_SPREAD, lane]) - mean * (squared + squared - mean * full(at[_SQUARES, lane]))
        put(work[_T], left)
        put(slope, full(at[_TRACE, lane]) / left - full(1))
        below, tau2, turns = tau2, at[_TAU2, lane], False
        for b in range(ROW):
            work[_DOUBTFUL, b] += not work[_T, b] > _LOST * at[_SPREAD, lane]
            turns |= (slope[b] >= 0) & ((before[b] < 0) | (step == first))
        for b in range(ROW if turns else 0):
            if slope[b] >= 0 and (step == first or before[b] < 0) and found[b] < MOST_MAXIMA:
                row, share = _BRACKETS + 3 * int(found[b]), 0 if step == first else before[b] / (before[b] - slope[b])
                work[row, b], work[row + 1, b], work[row + 2, b] = below, tau2, below + share * (tau2 - below)
                found[b] += 1
        put(before, get(slope))


@helper
def _choose(flipped: np.ndarray, v: np.ndarray, k: int, least: float, work: np.ndarray) -> None:
    """Leave the t at the highest maximum in ``work[_BEST]``."""
    found = work[_FOUND]
    for maximum in range(MOST_MAXIMA):
        low, high, guess = work[_BRACKETS + 3 * maximum], work[_BRACKETS + 3 * maximum + 1], work[_AT]
        wanted = False
        for b in range(ROW):
            has = found[b] > maximum
            wanted |= has
            guess[b] = work[_BRACKETS + 3 * maximum + 2, b] if has else 0
            low[b], high[b] = low[b] if has else 0, high[b] if has else 0
        if not wanted:
            break
        _refine(flipped, v, k, least, low, high, work)
        for b in range(ROW):
            if found[b] > maximum:
                height = _log_likelihood(flipped, v, k, guess[b], least, b) if found[b] > 1 else 0.0
                if maximum == 0 or height > work[_HEIGHT, b]:
                    work[_BEST, b], work[_HEIGHT, b] = work[_T, b], height


@helper
def _refine(
    flipped: np.ndarray, v: np.ndarray, k: int, least: float, low: np.ndarray, high: np.ndarray, work: np.ndarray
) -> None:
    """Newton's steps on tr(P) / y′PPy − 1 from ``work[_AT]``, kept within the brackets. It leaves t in `work`."""
    tau2, slope, step, two = work[_AT], work[_SLOPE], work[_STEP], full(2)
    for _ in range(60):
        w1 = w2 = w3 = y1 = y2 = y3 = s2 = s3 = full(0)  # sums of powers of the weights: alone, with y, and with y²
        for i in range(k):
            w = full(1) / (full(v[i]) + get(tau2))
            ww, wy = w * w, w * get(flipped[i])
            wwy = w * wy
            w1, w2, w3, y1, y2, y3 = w1 + w, w2 + ww, w3 + ww * w, y1 + wy, y2 + wwy, y3 + ww * wy
            s2, s3 = s2 + wy * wy, s3 + wwy * wy
        inverse = full(1) / w1
        mean, share = y1 * inverse, w2 * inverse
        trace, left, pull = w1 - share, s2 - mean * (two * y2 - mean * w2), y2 - mean * w2
        trace_fall = w2 - two * w3 * inverse + share * share
        left_fall = two * (s3 - mean * (two * y3 - mean * w3) - pull * pull * inverse)
        put(slope, trace - left)
        put(step, (left - trace) * left / (trace * left_fall - trace_fall * left))
        settled = True
        for b in range(ROW):
            low[b], high[b] = tau2[b] if slope[b] < 0 else low[b], high[b] if slope[b] < 0 else tau2[b]
            to = tau2[b] + step[b]
            inside = (low[b] <= to) & (to <= high[b])
            step[b] = step[b] if inside else (low[b] + high[b]) / 2 - tau2[b]
            settled &= abs(step[b]) <= (1e-5 if inside else 1e-11) * (tau2[b] + least)
            tau2[b] += step[b]
        if settled:  # the last step is so short that the sums follow it in a straight line
            put(work[_T], y1 - get(step) * y2)
            put(step, w1 - get(step) * w2)
            for b in range(ROW):
                work[_T, b] /= np.sqrt(step[b])
            return
    put(work[_DOUBTFUL], full(1))


@helper
def _log_likelihood(flipped: np.ndarray, v: np.ndarray, k: int, tau2: float, least: float, b: int) -> float:
    """Twice the restricted log likelihood of one flip, but for a constant."""
    total = plain = squares = logs = 0.0
    product = 1.0
    for i in range(k):
        w = 1 / (v[i] + tau2)
        total, plain, squares = total + w, plain + w * flipped[i, b], squares + w * flipped[i, b] ** 2
        product *= w * least
        if product < 1e-200:
            logs, product = logs + np.log(product), 1.0
    return logs + np.log(product / (total * least)) - squares + plain * plain / total
