"""The ten covariance models of a Gaussian mixture in three dimensions, and their M-steps (Celeux & Govaert, 1995).

A covariance is volume × orientation × shape × orientationᵀ. A model's letters say whether the volume, the shape and the
orientation are Equal in all clusters, Vary, or are the Identity.
"""

import numpy as np

from ..engine.jit import helper

MODELS = ("EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "EEV", "VEV", "VVV")
_EII, _VII, _EEI, _VEI, _EVI, _VVI, _EEE, _EEV, _VEV, _VVV = range(10)


def parameter_count(model: str, clusters: int) -> int:
    """The free parameters of a mixture: weights, means and covariances.

    >>> parameter_count("EII", 2), parameter_count("VVV", 2)
    (8, 19)
    """
    copies = {"I": 0, "E": 1, "V": clusters}
    return 4 * clusters - 1 + sum(size * copies[letter] for size, letter in zip((1, 2, 3), model, strict=True))


@helper
def constrain(model: int, counts: np.ndarray, scatter: np.ndarray, variances: np.ndarray, axes: np.ndarray) -> None:
    """Fill in each cluster's `variances` along its `axes` (columns) from its soft count and its scatter matrix.

    `scatter` is used up. Degenerate clusters give variances that are zero, tiny or NaN.
    """
    clusters, n = len(counts), 0.0
    for k in range(clusters):
        n += counts[k]
    if model == _EEE:
        for i in range(3):
            for j in range(3):
                total = 0.0
                for k in range(clusters):
                    total += scatter[k, i, j]
                for k in range(clusters):
                    scatter[k, i, j] = total * counts[k] / n
    for k in range(clusters):
        _diagonalise(scatter[k], variances[k], axes[k], model >= _EEE)
        if model <= _VII:
            mean = (variances[k, 0] + variances[k, 1] + variances[k, 2]) / 3
            variances[k, 0] = variances[k, 1] = variances[k, 2] = mean

    # `variances` now hold sums of squares along the axes, and only the sharing of volume and shape is left.
    if model in (_EII, _EEI, _EEV):
        for i in range(3):
            total = 0.0
            for k in range(clusters):
                total += variances[k, i]
            for k in range(clusters):
                variances[k, i] = total / n
    elif model in (_VEI, _VEV):
        _share_shape(counts, variances)
    elif model == _EVI:
        volume = 0.0
        for k in range(clusters):
            volume += np.cbrt(variances[k, 0] * variances[k, 1] * variances[k, 2]) / n
        for k in range(clusters):
            scale = volume / np.cbrt(variances[k, 0] * variances[k, 1] * variances[k, 2])
            for i in range(3):
                variances[k, i] *= scale
    else:
        for k in range(clusters):
            for i in range(3):
                variances[k, i] /= counts[k]


@helper
def _share_shape(counts: np.ndarray, squares: np.ndarray) -> None:
    """Alternate between the clusters' volumes and their common shape (a, b, c) until the shape settles."""
    a = b = c = 1.0
    for _ in range(1000):
        x = y = z = 0.0
        for k in range(len(counts)):
            precision = 3 * counts[k] / (squares[k, 0] / a + squares[k, 1] / b + squares[k, 2] / c)
            x, y, z = x + squares[k, 0] * precision, y + squares[k, 1] * precision, z + squares[k, 2] * precision
        size = np.cbrt(x * y * z)
        change = abs(x / size / a - 1) + abs(y / size / b - 1) + abs(z / size / c - 1)
        a, b, c = x / size, y / size, z / size
        if not change > 1e-8:
            break
    for k in range(len(counts)):
        volume = (squares[k, 0] / a + squares[k, 1] / b + squares[k, 2] / c) / (3 * counts[k])
        squares[k, 0], squares[k, 1], squares[k, 2] = volume * a, volume * b, volume * c


@helper
def _diagonalise(matrix: np.ndarray, values: np.ndarray, vectors: np.ndarray, rotate: bool) -> None:
    """Ascending eigenvalues and their vectors by Jacobi's rotations; without `rotate`, just the diagonal."""
    for i in range(3):
        for j in range(3):
            vectors[i, j] = i == j
    for _ in range(20 if rotate else 0):
        off = abs(matrix[0, 1]) + abs(matrix[0, 2]) + abs(matrix[1, 2])
        if not off > 1e-12 * (matrix[0, 0] + matrix[1, 1] + matrix[2, 2]):
            break
        for p, q, r in ((0, 1, 2), (0, 2, 1), (1, 2, 0)):
            if matrix[p, q] == 0:
                continue
            half = (matrix[q, q] - matrix[p, p]) / 2
            t = matrix[p, q] / (half + np.copysign(np.sqrt(half * half + matrix[p, q] ** 2), half))
            c = 1 / np.sqrt(1 + t * t)
            s = t * c
            matrix[p, p] -= t * matrix[p, q]
            matrix[q, q] += t * matrix[p, q]
            matrix[p, q] = matrix[q, p] = 0
            u, v = matrix[r, p], matrix[r, q]
            matrix[r, p] = matrix[p, r] = c * u - s * v
            matrix[r, q] = matrix[q, r] = s * u + c * v
            for i in range(3):
                u, v = vectors[i, p], vectors[i, q]
                vectors[i, p], vectors[i, q] = c * u - s * v, s * u + c * v
    for i in range(3):
        values[i] = matrix[i, i]
    for p, q in ((0, 1), (1, 2), (0, 1)):
        if rotate and values[p] > values[q]:
            values[p], values[q] = values[q], values[p]
            for i in range(3):
                vectors[i, p], vectors[i, q] = vectors[i, q], vectors[i, p]
