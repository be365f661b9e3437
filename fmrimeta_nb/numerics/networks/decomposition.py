"""Eigenimages and spatial ICA of blocks of rows × voxels that are stacked in time."""

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import linalg
from scipy.linalg import blas
from scipy.sparse.linalg import LinearOperator, eigsh

from ..engine.threads import one_thread


def gram_matrix(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """The products of all rows with each other, in the lower triangle only and without ever stacking all voxels."""
    size = sum(map(len, blocks))
    gram, step = np.zeros((size, size), order="F"), max(4_000_000 // size, 512)
    for start in range(0, blocks[0].shape[1], step):
        part = np.concatenate([block[:, start : start + step] for block in blocks], dtype=float)
        gram = blas.dsyrk(1.0, np.ascontiguousarray(part).T, 1.0, gram, trans=True, lower=True, overwrite_c=True)
    return gram


def leading_rows(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` largest eigenvalues of a `gram_matrix`, falling, and their eigenvectors."""
    size = len(gram)
    if size < max(1500, 20 * count):
        values, vectors = linalg.eigh(gram, subset_by_index=(size - count, size - 1))
    else:  # for a few of many, Lanczos's method is several times as fast, and copies nothing
        product = LinearOperator((size, size), partial(blas.dsymv, 1.0, gram, lower=True), dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        values, vectors = eigsh(product, count, which="LA", v0=start, ncv=3 * count + 20, tol=1e-10)
    return values[::-1], vectors[:, ::-1]


def project(blocks: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Weighted sums of the rows: one map for each column of `weights`."""
    parts = np.split(weights.astype(np.float32), np.cumsum([len(block) for block in blocks])[:-1])
    return sum((part.T @ block for part, block in zip(parts, blocks, strict=True)), np.zeros((1, 1)))


def independent_maps(maps: np.ndarray, random_state: int) -> tuple[np.ndarray, bool]:
    """Mixtures of the maps that are as independent over voxels as FastICA can make them, and whether it converged."""
    from sklearn.decomposition import FastICA  # noqa: PLC0415

    # Eigenimages are nearly white already, so rounding would choose their principal axes, and with them the start.
    # Whitening by the symmetric root has no such choice to make.
    maps = scaled_upright(maps)
    centred = maps - maps.mean(axis=1, keepdims=True)
    values, vectors = linalg.eigh(centred @ centred.T / maps.shape[1])
    whitening = vectors / np.sqrt(np.maximum(values, 1e-12)) @ vectors.T
    # The usual tolerance of 1e-4 can stop on a saddle, where two sources are still mixed.
    ica = FastICA(whiten=False, tol=1e-10, max_iter=400, random_state=random_state % 2**32)
    with warnings.catch_warnings(), one_thread(len(maps) < 50):
        warnings.simplefilter("ignore")
        ica.fit((whitening @ centred).T)
    return ica.components_ @ whitening @ maps, ica.n_iter_ < ica.max_iter


def scaled_upright(maps: np.ndarray) -> np.ndarray:
    """Each map with a root mean square of one and its longer tail upwards."""
    signs = np.where((maps * maps * maps).sum(axis=1, keepdims=True) < 0, -1, 1)
    return maps * signs / np.sqrt((maps**2).mean(axis=1, keepdims=True))


def series_of(block: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """Rows × maps: the regression of each row on all maps together."""
    return np.linalg.solve(maps @ maps.T, maps.astype(np.float32) @ block.T).T
