"""The mixed-effects t of the mean under many sign flips at once.

It finds the maxima that `weighted` finds, on the same scan of τ². But flips do not change the weights along that scan,
so those are computed once, and so is the stretch over which the likelihood rises whatever the signs.
"""

from typing import Any

import numpy as np

from ..engine.jit import helper, inlined, jit
from ..engine.simd import ROW, below, full, fused, get, if_below, lowest_bit, put, root
from .weighted import GROWTH, MOST_MAXIMA, aligned_rows

AT_ONCE = 2 * ROW
"""So many flips make the work on the weights a small part."""

_MOST_STEPS = 4 * ROW
_LOST = 1e-7  # a sum of squares that is this share of its terms has too few digits left
_ALL = 2**ROW - 1

_TAU2, _TOTAL, _TRACE, _SQUARES, _SPREAD, _IS_RISING, _IS_LAST = range(7)  # what the scan holds for each step
_LEFT, _BEFORE, _FOUND, _BEST, _HEIGHT, _PRODUCT, _T, _Q, _WEIGHTS, _BRACKETS = range(10)  # and `work`, by flip


def flipped_t(y: np.ndarray, v: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Flips × voxels, from rows × voxels as for `weighted.fit`, and flips × rows of signs.

    It is zero where fewer than two rows have data, and NaN where only `weighted.fit` is precise enough.

    >>> flipped_t(np.array([[0.0], [2.0], [4.0]]), np.ones((3, 1)), np.array([[1, 1, 1], [1, -1, 1]])).round(3)
    array([[1.732],
           [0.378]])
    """
    k, sets, steps = len(y), -(-len(signs) // ROW), _MOST_STEPS // ROW
    lanes, t = aligned_rows(sets, k), np.zeros((sets * ROW, y.shape[1]))
    lanes[:] = np.resize(signs, (sets, ROW, k)).transpose(0, 2, 1)
    room = aligned_rows(3, k), aligned_rows(steps, k), aligned_rows(steps, 7), aligned_rows(_BRACKETS + 3 * MOST_MAXIMA)
    _fit(y, v, lanes, np.empty((2, k)), GROWTH ** np.arange(_MOST_STEPS).reshape(-1, ROW), *room, t)
    return t[: len(signs)]


@jit
def _fit(
    y: np.ndarray,
    v: np.ndarray,
    signs: np.ndarray,
    own: np.ndarray,
    growth: np.ndarray,
    terms: np.ndarray,
    weights: np.ndarray,
    scan: np.ndarray,
    work: np.ndarray,
    t: np.ndarray,
) -> None:
    flipped = terms[2]
    for voxel in range(y.shape[1]):
        k, least = 0, np.inf
        for i in range(len(y)):
            if v[i, voxel] > 0:
                own[0, k], own[1, k], least = y[i, voxel], v[i, voxel], min(least, v[i, voxel])
                k += 1
        if k < 2:
            continue
        first, last = _weigh(own, k, least, growth, weights, scan)
        for part in range(len(signs)):
            row = 0
            for i in range(len(y)):
                if v[i, voxel] > 0:
                    put(flipped[row], get(signs[part, i]) * full(own[0, row]))
                    row += 1
            at_zero, doubtful = _bracket(flipped, k, weights, scan, first, last, work)
            doubtful |= _choose(terms, own[1], k, least, at_zero, work)
            for b in range(ROW):
                t[part * ROW + b, voxel] = np.nan if doubtful >> b & 1 else work[_BEST, b]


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
) -> tuple[int, int]:
    """Each maximum above zero gets three rows of `work`: the τ² below and above it, and a first guess.

    It gives, as bits, the flips with a maximum at zero, and those that are not precise enough.
    """
    found, tau2, trace, was_rising, at_zero, doubtful = work[_FOUND], 0.0, 0.0, 0, 0, _ALL * (last < 0)
    put(found, full(0))
    for step in range(first, last + 1):
        part, lane = step // ROW, step % ROW
        at, plain, squared = scan[part], full(0), full(0)
        for i in range(k):
            w, y = weights[part, i, lane], get(flipped[i])
            plain, squared = fused(y, full(w), plain), fused(y, full(w * w), squared)
        mean = plain * full(1 / at[_TOTAL, lane])
        left = full(at[_SPREAD, lane]) - mean * (squared + squared - mean * full(at[_SQUARES, lane]))
        put(work[_LEFT], left)
        rising = below(full(at[_TRACE, lane]), left)
        doubtful |= _ALL & ~below(full(_LOST * at[_SPREAD, lane]), left)
        at_zero, turning = _ALL & ~rising if step == first else at_zero, was_rising & ~rising
        while turning:
            b, turning = lowest_bit(turning), turning & (turning - 1)
            row = _BRACKETS + 3 * min(int(found[b]), MOST_MAXIMA - 1)
            before, now = (
                (trace - work[_BEFORE, b]) * work[_LEFT, b],
                (at[_TRACE, lane] - work[_LEFT, b]) * work[_BEFORE, b],
            )
            work[row, b], work[row + 1, b] = tau2, at[_TAU2, lane]
            work[row + 2, b] = tau2 + before / (before - now) * (at[_TAU2, lane] - tau2)
            found[b] += 1
        put(work[_BEFORE], left)
        tau2, trace, was_rising = at[_TAU2, lane], at[_TRACE, lane], rising
    return at_zero, doubtful | below(full(MOST_MAXIMA - 1), get(found))


@helper
def _choose(terms: np.ndarray, v: np.ndarray, k: int, least: float, at_zero: int, work: np.ndarray) -> int:
    """Leave the t at the highest maximum in ``work[_BEST]``, and give the flips for which that failed."""
    found, zero, known, failed = get(work[_FOUND]), full(0), 0, 0
    for maximum in range(-1, MOST_MAXIMA):
        wanted = at_zero if maximum < 0 else below(full(maximum), found)
        if not wanted:
            continue
        low = high = guess = zero
        if maximum >= 0:
            row, number = _BRACKETS + 3 * maximum, full(maximum)
            low, high = if_below(number, found, get(work[row]), zero), if_below(number, found, get(work[row + 1]), zero)
            guess = if_below(number, found, get(work[row + 2]), zero)
        failed |= wanted & _refine(terms, v, k, least, low, high, guess, work)
        while wanted:
            b, wanted = lowest_bit(wanted), wanted & (wanted - 1)
            product, is_higher = work[_WEIGHTS, b], True
            if known >> b & 1:  # twice the restricted log likelihood is the product's logarithm less Q
                is_higher = np.log(product / work[_PRODUCT, b]) - work[_Q, b] > work[_HEIGHT, b]
                failed |= (
                    not (1e-290 < min(product, work[_PRODUCT, b]) <= max(product, work[_PRODUCT, b]) < 1e290)
                ) << b
            if is_higher:
                work[_BEST, b] = work[_T, b]
                work[_HEIGHT, b], work[_PRODUCT, b] = -work[_Q, b], product
            known |= 1 << b
    return failed | (_ALL & ~known)


@inlined
def _refine(
    terms: np.ndarray, v: np.ndarray, k: int, least: float, low: Any, high: Any, tau2: Any, work: np.ndarray
) -> int:
    """Newton's steps on tr(P) / y′PPy − 1, kept within the brackets. It gives all flips if they do not settle."""
    zero, one, two, unit = full(0), full(1), full(2), full(v[k // 2])
    flipped = terms[2]
    for _ in range(60):
        # Sums of powers of the weights: alone, with y, and with y². More in one loop would not fit the registers.
        w1 = w2 = w3 = y1 = y2 = y3 = s1 = s2 = s3 = zero
        product = one
        for i in range(k):
            w = one / (full(v[i]) + tau2)
            put(terms[0, i], w)
            put(terms[1, i], w * get(flipped[i]))
            product = product * (w * unit)
        for i in range(k):
            w = get(terms[0, i])
            w1, w2, w3 = w1 + w, fused(w, w, w2), fused(w * w, w, w3)
        for i in range(k):
            w, wy = get(terms[0, i]), get(terms[1, i])
            y1, y2, y3 = y1 + wy, fused(w, wy, y2), fused(w * w, wy, y3)
        for i in range(k):
            wy = get(terms[1, i])
            s1, s2, s3 = fused(wy, get(flipped[i]), s1), fused(wy, wy, s2), fused(wy * wy, get(terms[0, i]), s3)
        inverse = one / w1
        mean, share = y1 * inverse, w2 * inverse
        trace, left, pull = w1 - share, s2 - mean * (two * y2 - mean * w2), y2 - mean * w2
        trace_fall = w2 - two * w3 * inverse + share * share
        left_fall = two * (s3 - mean * (two * y3 - mean * w3) - pull * pull * inverse)
        to = tau2 + (left - trace) * left / (trace * left_fall - trace_fall * left)
        low, high = if_below(trace, left, tau2, low), if_below(trace, left, high, tau2)
        outside = if_below(full(-1e-300), (to - low) * (high - to), zero, one)
        step = if_below(zero, outside, (low + high) * full(0.5), to) - tau2
        limit = if_below(zero, outside, full(1e-11), full(1e-4)) * (tau2 + full(least))
        if below(step * step, limit * limit) == _ALL:  # the sums follow so short a step in a line
            put(work[_T], (y1 - step * y2) / root(w1 - step * w2))
            put(work[_Q], s1 - mean * y1 + step * (trace - left) * full(0.5))
            put(work[_WEIGHTS], product * inverse)
            return 0
        tau2 = tau2 + step
    return _ALL
