"""The three-way term of 2 × 2 × 2 tables, for every triplet of binary series.

The fit without that term keeps all two-way margins, so it adds δ to the four cells of one parity and takes δ from the
others. δ is the root of one monotone equation. Counts come from bit sets, and since few different tables occur, each
is solved once and then looked up.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic
from scipy import fft, special, stats

from ..engine.jit import helper, jit

_SLOTS = 1 << 16


class Events(NamedTuple):
    """When each node is on."""

    bits: np.ndarray  # nodes × words
    n_scans: int


def all_triplets(n_nodes: int) -> np.ndarray:
    """Rows of a < b < c, in dictionary order."""
    b, c = np.triu_indices(n_nodes, 1)
    parts = [
        np.column_stack([np.full((b > a).sum(), a), b[b > a], c[b > a]]).astype(np.int16) for a in range(n_nodes - 2)
    ]
    return np.concatenate(parts)


def binarise(series: np.ndarray, percentile: float) -> np.ndarray:
    """Scans × nodes: whether a value is above its node's percentile."""
    return series > np.percentile(series, percentile, axis=0)


def pack(on: np.ndarray) -> Events:
    """Scans × nodes as bit sets."""
    padded = np.pad(on.T, ((0, 0), (0, -len(on) % 64)))
    return Events(np.ascontiguousarray(np.packbits(padded, axis=1)).view(np.uint64), len(on))


def root_sums(numbers: range, runs: list[np.ndarray], percentile: float, triplets: np.ndarray) -> np.ndarray:
    """The sums over some runs of each triplet's `signed_root`, and of its square, the deviance."""
    sums = np.zeros((2, len(triplets)))
    for number in numbers:
        _add_roots(*pack(binarise(runs[number], percentile)), triplets, _new_cache(), sums)
    return sums


def surrogate_moments(
    numbers: range, runs: list[np.ndarray], percentile: float, triplets: np.ndarray, count: int, random_state: int
) -> np.ndarray:
    """The sums over some runs of the mean and of the variance of `signed_root` in `count` surrogates of each.

    A surrogate shifts the phase of each frequency by a random angle, the same for all nodes. That keeps every auto- and
    cross-covariance of the normal scores and nothing else.
    """
    out = np.zeros((2, len(triplets)))
    for number in numbers:
        series, rng = runs[number], np.random.default_rng(np.random.SeedSequence(random_state, spawn_key=(number,)))
        n, rank_on = len(series), len(series) - 1 - binarise(series, percentile).sum(axis=0)
        spectrum = fft.rfft(special.ndtri((stats.rankdata(series, axis=0) - 0.5) / n).T)
        sums, cache = np.zeros((2, len(triplets))), _new_cache()
        for _ in range(count):
            turns = np.exp(2j * np.pi * rng.random(spectrum.shape[1]))
            turns[-1] = turns[-1] if n % 2 else np.sign(turns[-1].real)
            values = fft.irfft(spectrum * turns, n)
            on = values > np.sort(values)[np.arange(len(values)), rank_on, None]
            _add_roots(pack(on.T).bits, n, triplets, cache, sums)
        out[0] += sums[0] / count
        out[1] += np.maximum(sums[1] - sums[0] ** 2 / count, 0) / (count - 1)
    return out


@jit
def count_cells(bits: np.ndarray, n: int, triplets: np.ndarray) -> np.ndarray:
    """Triplets × 8 counts; a, b and c being on add 4, 2 and 1 to the cell's number."""
    pairs, out = _pair_counts(bits), np.empty((len(triplets), 8), np.int32)
    for i in range(len(triplets)):
        a, b, c = triplets[i, 0], triplets[i, 1], triplets[i, 2]
        cells = _cells(
            n, pairs[a, a], pairs[b, b], pairs[c, c], pairs[a, b], pairs[a, c], pairs[b, c], _all_on(bits, a, b, c)
        )
        for j in range(8):
            out[i, j] = cells[j]
    return out


@jit
def signed_root(cells: Any) -> float:
    """√deviance of one table in the order of `count_cells`: positive if all are on more often than the pairs explain.

    >>> signed_root((8, 4, 4, 2, 4, 2, 2, 1))
    0.0
    """
    up, down = (cells[7], cells[4], cells[2], cells[1]), (cells[0], cells[3], cells[5], cells[6])
    low, high = -float(min(up)), float(min(down))
    if low == high:  # both parities have an empty cell, so the margins allow no other table
        return 0.0
    delta = 0.0 if low < 0 < high else (low + high) / 2
    for _ in range(100):
        ratio, slope = 1.0, 0.0
        for j in range(4):
            ratio *= (up[j] + delta) / (down[j] - delta)
            slope += 1 / (up[j] + delta) + 1 / (down[j] - delta)
        low, high = (low, delta) if ratio > 1 else (delta, high)
        step = np.log(ratio) / slope
        if abs(step) * slope < 1e-10 or delta - step == delta:
            break
        delta = delta - step if low < delta - step < high else (low + high) / 2
    half = 0.0
    for j in range(4):
        half -= (up[j] * np.log1p(delta / up[j]) if up[j] else 0.0) + (
            down[j] * np.log1p(-delta / down[j]) if down[j] else 0.0
        )
    return np.copysign(np.sqrt(max(2 * half, 0.0)), 0.0 - delta)


@intrinsic
def _ones(typing_context: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, args: builder.ctpop(args[0])


@helper
def _all_on(bits: np.ndarray, a: Any, b: Any, c: Any) -> int:
    count = 0
    for word in range(bits.shape[1]):
        count += _ones(bits[np.uintp(a), word] & bits[np.uintp(b), word] & bits[np.uintp(c), word])
    return count


@helper
def _cells(n: int, a: int, b: int, c: int, ab: int, ac: int, bc: int, abc: int) -> tuple[int, ...]:
    none = n - a - b - c + ab + ac + bc - abc
    return none, c - ac - bc + abc, b - ab - bc + abc, bc - abc, a - ab - ac + abc, ac - abc, ab - abc, abc


@jit
def _pair_counts(bits: np.ndarray) -> np.ndarray:
    pairs = np.empty((len(bits), len(bits)), np.int64)
    for a in range(len(bits)):
        for b in range(a + 1):
            pairs[a, b] = pairs[b, a] = _all_on(bits, a, b, b)
    return pairs


def _new_cache() -> np.ndarray:
    """Rows of a table's key and its root. One cache serves one number of scans and one set of margins."""
    return np.full((_SLOTS, 2), -1.0)


@jit
def _add_roots(bits: np.ndarray, n: int, triplets: np.ndarray, cache: np.ndarray, sums: np.ndarray) -> None:
    pairs = _pair_counts(bits)
    usual = min(np.diag(pairs).max(), 8191)  # ties can give a node fewer events; four counts must fit a double
    for i in range(len(triplets)):
        a, b, c = np.uintp(triplets[i, 0]), np.uintp(triplets[i, 1]), np.uintp(triplets[i, 2])
        ab, ac, bc, abc = pairs[a, b], pairs[a, c], pairs[b, c], _all_on(bits, a, b, c)
        if pairs[a, a] == usual and pairs[b, b] == usual and pairs[c, c] == usual:
            least, most = min(ab, ac, bc), max(ab, ac, bc)
            middle = ab + ac + bc - least - most
            key = ((least << 13 | middle) << 13 | most) << 13 | abc
            slot = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(48)
            if cache[slot, 0] != key:
                cache[slot, 0] = key
                cache[slot, 1] = signed_root(_cells(n, usual, usual, usual, least, middle, most, abc))
            root = cache[slot, 1]
        else:
            root = signed_root(_cells(n, pairs[a, a], pairs[b, b], pairs[c, c], ab, ac, bc, abc))
        sums[0, i] += root
        sums[1, i] += root * root
