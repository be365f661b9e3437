"""The null of a difference between two sets of experiments: deal the experiments out again at random.

`maps` is a sparse voxels × experiments matrix whose first `n_first` columns are the first set.
"""

from typing import Any

import numpy as np

from ..engine.jit import jit

_TIE = 1e-9  # of a voxel's total


def difference_of_means(maps: Any, n_first: int) -> np.ndarray:
    """In each voxel, the first set's mean minus the second's."""
    return maps @ _contrast(maps.shape[1], n_first)


def draw_counts(rng: np.random.Generator, count: int, maps: Any, n_first: int) -> np.ndarray:
    """How many of `count` draws are at least, and at most, the observed difference (2 × voxels)."""
    return _compare(rng, count, maps, n_first)[0]


def draw_maxima(rng: np.random.Generator, count: int, maps: Any, n_first: int) -> np.ndarray:
    """The largest absolute difference in each of `count` draws."""
    return _compare(rng, count, maps, n_first)[1]


def _contrast(n: int, n_first: int) -> np.ndarray:
    return np.where(np.arange(n) < n_first, 1 / n_first, -1 / (n - n_first))


def _compare(rng: np.random.Generator, count: int, maps: Any, n_first: int) -> tuple[np.ndarray, np.ndarray]:
    contrast = _contrast(maps.shape[1], n_first)
    draws = np.ascontiguousarray(rng.permuted(np.tile(contrast, (count, 1)), axis=1).T)
    return _sweep(maps.indptr, maps.indices, maps.data, contrast, draws)


@jit
def _sweep(
    starts: np.ndarray, experiments: np.ndarray, values: np.ndarray, contrast: np.ndarray, draws: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Voxel by voxel, with all draws side by side in the innermost loops."""
    count = draws.shape[1]
    counts, sums, largest = np.full((2, len(starts) - 1), count), np.empty(count), np.zeros(count)
    for voxel in range(len(starts) - 1):
        if starts[voxel] == starts[voxel + 1]:
            continue
        observed = total = 0.0
        sums[:] = 0
        for entry in range(starts[voxel], starts[voxel + 1]):
            value, row = values[entry], draws[experiments[entry]]
            observed, total = observed + value * contrast[experiments[entry]], total + value
            for i in range(count):
                sums[i] += value * row[i]
        at_least = at_most = 0
        for i in range(count):
            at_least += sums[i] >= observed - _TIE * total
            at_most += sums[i] <= observed + _TIE * total
            largest[i] = max(largest[i], abs(sums[i]))
        counts[0, voxel], counts[1, voxel] = at_least, at_most
    return counts, largest
