"""The upper tail of a sum of independent whole numbers, each given by its histogram.

An FFT would lose every probability below 1e-16, so the histograms are convolved term by term. Where that would take too
long (many hundreds of histograms) or underflow, the saddlepoint approximation takes over; it is at its best there.
"""

import numpy as np
import scipy

from ..engine.jit import jit

_RAREST = np.log(1e-12)  # the tail is followed at least this far, so that thresholds exist for any usual alpha
_MOST_WORK = 3e10  # multiplications, a few seconds
_TINY = 1e-290


def log_tail_of_sum(counts: np.ndarray, up_to: int) -> np.ndarray:
    """log P(sum ≥ k) for k = 0, 1, … and at least `up_to`. Row i of `counts` is the histogram of term i."""
    tilts = np.geomspace(0.05, 600, 30) / counts.shape[1]
    n_bins = max(up_to, int(np.min((_cumulants(counts, tilts)[0] - _RAREST) / tilts))) + 2
    if np.count_nonzero(counts) * n_bins > _MOST_WORK:
        return saddlepoint_log_tail(counts, n_bins)

    tail = np.minimum(np.cumsum(_convolve(counts / counts.sum(axis=1, keepdims=True), n_bins)[::-1])[::-1], 1)
    # Rounding the terms one by one can leave an observed sum a few bins above the largest possible one.
    largest = int(np.sum(counts.shape[1] - 1 - np.argmax(counts[:, ::-1] > 0, axis=1)))
    tail[largest:] = tail[min(largest, n_bins - 1)]
    log_tail = np.log(np.maximum(tail, _TINY))
    lost = tail < _TINY * 1e10
    if lost.any():
        log_tail[lost] = saddlepoint_log_tail(counts, n_bins)[lost]
    log_tail[0] = 0
    return np.minimum.accumulate(log_tail)


def saddlepoint_log_tail(counts: np.ndarray, n_bins: int) -> np.ndarray:
    """Approximate log P(sum ≥ k) for k below `n_bins`, by Barndorff-Nielsen's r*."""
    sd = np.sqrt(_cumulants(counts, np.zeros(1))[2][0])
    steepest = 600 / counts.shape[1]  # any more would overflow
    rising = np.geomspace(min(0.02 / sd, steepest / 1000), steepest, 500)
    tilts = np.concatenate([-rising[::-4], rising])
    cgf, mean, variance = _cumulants(counts, tilts)
    usable = variance > 1  # the approximation needs a tilted sum that still spreads over some bins
    tilts, cgf, mean, variance = tilts[usable], cgf[usable], mean[usable], variance[usable]
    w = np.sign(tilts) * np.sqrt(2 * (tilts * mean - cgf))
    z = np.maximum.accumulate(w + np.log(tilts * np.sqrt(variance) / w) / w)
    log_tail = scipy.special.log_ndtr(-np.interp(np.arange(n_bins) - 0.5, mean, z))
    log_tail[0] = 0
    return log_tail


def _cumulants(counts: np.ndarray, tilts: np.ndarray) -> np.ndarray:
    """The sum's cumulant generating function and its first two derivatives at each tilt (3 × tilts)."""
    k = np.arange(counts.shape[1], dtype=float)[:, None]
    weights = np.exp(k * tilts)
    total = np.zeros((3, len(tilts)))
    for start in range(0, len(counts), 1000):
        block = counts[start : start + 1000]
        pmf = block / block.sum(axis=1, keepdims=True)
        m0, m1, m2 = (pmf @ (weights * k**power) for power in range(3))
        total += [np.log(m0).sum(axis=0), (m1 / m0).sum(axis=0), (m2 / m0 - (m1 / m0) ** 2).sum(axis=0)]
    return total


@jit
def _convolve(pmf: np.ndarray, n_bins: int) -> np.ndarray:
    """The sum's probabilities; the last bin takes all that lies beyond."""
    block = 1024  # of results at a time, to stay in the fastest cache
    old, new = np.zeros(n_bins + pmf.shape[1]), np.zeros(n_bins + pmf.shape[1])
    old[0], used = 1.0, 1
    for term in pmf:
        new[:] = 0
        for start in range(0, used, block):
            source = old[start : min(start + block, used)]
            for shift in range(len(term)):
                weight = term[shift]
                if weight > 0:
                    target = new[start + shift :]
                    for i in range(len(source)):
                        target[i] += weight * source[i]
        used = min(used + len(term) - 1, n_bins)
        for i in range(n_bins, len(new)):
            new[n_bins - 1] += new[i]
        while used > 1 and new[used - 1] < _TINY:
            used -= 1
        old, new = new, old
    return old[:n_bins]
