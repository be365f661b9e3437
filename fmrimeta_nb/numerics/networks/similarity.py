"""How alike the series of voxels are, and whether a region's pattern of likeness is the same everywhere in it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import eigsh

from ..engine.jit import jit, vectorised

NEIGHBOURHOOD = np.array([[0, 0, 0], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1]])
_SIZE = len(NEIGHBOURHOOD)
FEWEST_SCANS = 2 * _SIZE + 2
"""With fewer, any two neighbourhoods share a direction, and every canonical correlation is one."""


def neighbourhoods(data: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """The centred series of each voxel and its six neighbours (voxels × scans × 7); zeros where there is none."""
    places = voxels[:, None] + NEIGHBOURHOOD
    within = ((places >= 0) & (places < data.shape[:3])).all(axis=2)
    series = data[tuple(np.moveaxis(np.where(within[..., None], places, 0), 2, 0))].astype(float)
    usable = within & (series.max(axis=2) > series.min(axis=2))
    return np.where(usable[..., None], series - series.mean(axis=2, keepdims=True), 0).transpose(0, 2, 1)


def canonical_correlations(sets: np.ndarray) -> np.ndarray:
    """The first canonical correlation of every pair of `sets` (sets × scans × 7, centred)."""
    n, n_scans, size = sets.shape
    left, singular, _ = np.linalg.svd(sets / np.maximum(np.linalg.norm(sets, axis=1, keepdims=True), 1e-300), False)
    bases = (left * (singular > 1e-6 * singular[:, :1])[:, None]).transpose(0, 2, 1).reshape(-1, n_scans)
    result, rows = np.zeros((n, n)), 32
    for start in range(0, n, rows):
        blocks = bases[start * size : (start + rows) * size] @ bases[start * size :].T
        result[start : start + rows, start:] = np.minimum(_largest_singular_values(blocks), 1)
    return np.triu(result, 1) + np.triu(result, 1).T + np.eye(n)


@jit
def _largest_singular_values(blocks: np.ndarray) -> np.ndarray:
    """Of each 7 × 7 block B. Squaring BBᵀ again and again leaves only its leading direction, far sooner than LAPACK."""
    result = np.zeros((blocks.shape[0] // _SIZE, blocks.shape[1] // _SIZE))
    gram, power, square = np.empty((_SIZE, _SIZE)), np.empty((_SIZE, _SIZE)), np.empty((_SIZE, _SIZE))
    for a in range(result.shape[0]):
        for b in range(result.shape[1]):
            for i in range(_SIZE):
                for j in range(_SIZE):
                    power[i, j] = blocks[a * _SIZE + i, b * _SIZE + j]
            scale = _square(power, gram)
            _square(gram, square)
            for _ in range(20):
                _square(square, power)
                if _square(power, square) > 1 - 1e-11:  # with a trace of one, only a single direction gives this
                    break
            result[a, b] = np.sqrt(scale * _inner(gram, square))
    return result


@vectorised
def _square(matrix: np.ndarray, out: np.ndarray) -> float:
    """Set `out` to M Mᵀ scaled to a trace of one, and give the trace that it had."""
    trace = _inner(matrix, matrix)
    scale = 1 / max(trace, 1e-300)
    for i in range(_SIZE):
        for j in range(i + 1):
            total = 0.0
            for k in range(_SIZE):
                total += matrix[i, k] * matrix[j, k]
            out[i, j] = out[j, i] = total * scale
    return trace


@vectorised
def _inner(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(_SIZE):
        for j in range(_SIZE):
            total += a[i, j] * b[i, j]
    return total


def correlations(series: np.ndarray) -> np.ndarray:
    """Pearson's r of the columns."""
    unit = _unit(series)
    return unit.T @ unit


def principal_coordinates(similarity: np.ndarray) -> np.ndarray:
    """Classical multidimensional scaling into two dimensions, with squared distances of 2 (1 − similarity)."""
    inner = similarity.copy()
    np.fill_diagonal(inner, 1)
    inner -= inner.mean(axis=0)
    values, vectors = np.linalg.eigh(inner - inner.mean(axis=1, keepdims=True))
    places = vectors[:, :-3:-1] * np.sqrt(np.maximum(values[:-3:-1], 0))
    return places * np.where(places[0] < 0, -1, 1)


class UniformRegion(NamedTuple):
    """A region without subregions: the correlation of two voxels depends only on how far apart they are."""

    lags: np.ndarray  # voxels × voxels: a number for each kind of displacement
    mixing: np.ndarray  # voxels × components, which gives independent series that correlation
    spectrum: np.ndarray  # the amplitude at each frequency
    n_scans: int


def fit_uniform_region(series: np.ndarray, voxels: np.ndarray) -> UniformRegion:
    """The uniform region nearest to `series` (scans × voxels). A common signal correlates at all distances."""
    lags = np.zeros((len(voxels), len(voxels)), np.int64)
    for axis in voxels.T:
        lags = lags * (np.ptp(axis) + 1) + np.abs(axis[:, None] - axis)
    lags = np.unique(lags, return_inverse=True)[1].reshape(lags.shape)
    values, vectors = np.linalg.eigh(_by_lag(correlations(series), lags))
    power = (np.abs(np.fft.rfft(_without_common_signal(series), axis=0)) ** 2).mean(axis=1)
    return UniformRegion(lags, vectors[:, values > 0] * np.sqrt(values[values > 0]), np.sqrt(power), len(series))


def patchiness(series: np.ndarray, lags: np.ndarray) -> float:
    """The strongest pattern in the correlations that neither distance nor a common signal explains.

    It is the largest eigenvalue of what is left, per voxel: groups that are more alike than their distances suggest
    raise it.
    """
    unit = _without_common_signal(series)
    rest = unit.T @ unit
    rest -= _by_lag(rest, lags)
    if len(rest) <= 200:
        return float(np.linalg.eigvalsh(rest)[-1] / len(rest))
    return float(eigsh(rest, 1, which="LA", v0=np.cos(np.arange(len(rest))), tol=1e-8)[0][0] / len(rest))


def draw_patchiness(rng: np.random.Generator, count: int, region: UniformRegion) -> np.ndarray:
    """The `patchiness` of `count` surrogates with the region's spatial correlation and temporal spectrum."""
    result = np.empty(count)
    for i in range(count):
        white = np.fft.rfft(rng.standard_normal((region.n_scans, region.mixing.shape[1])), axis=0)
        series = np.fft.irfft(white * region.spectrum[:, None], region.n_scans, axis=0)
        result[i] = patchiness(series @ region.mixing.T, region.lags)
    return result


def _unit(series: np.ndarray) -> np.ndarray:
    centred = series - series.mean(axis=0)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-12)


def _without_common_signal(series: np.ndarray) -> np.ndarray:
    """Each voxel without its own share of the region's mean series."""
    unit = _unit(series)
    common = _unit(unit.mean(axis=1, keepdims=True))
    return _unit(unit - common @ (common.T @ unit))


def _by_lag(matrix: np.ndarray, lags: np.ndarray) -> np.ndarray:
    return (np.bincount(lags.ravel(), matrix.ravel()) / np.bincount(lags.ravel()))[lags]
