"""Activation likelihood of the reported foci.

A group's *modelled activation* is the maximum of its foci's kernels, and ALE is the union over groups. The code works
with the *evidence* −log(1 − activation), in which that union is a plain sum.

`index` is always a C-ordered grid that holds each mask voxel's place among the mask's voxels, and −1 elsewhere.
"""

from collections.abc import Iterator

import numpy as np

from ..engine.jit import jit
from .gaussians import Gaussians

_BIN = 1e-5


def bin_width(peak: float) -> float:
    """The step of null histograms: GingerALE's 1e-5, unless the tallest kernel would span too few or too many."""
    evidence = -np.log1p(-peak)
    return float(np.clip(_BIN, evidence / 1200, evidence / 300))


def group_evidence(kernels: Gaussians, index: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each group, the mask voxels that it reaches and its evidence there. Each step overwrites the last."""
    inside = index >= 0
    extents = np.stack([inside.argmax(axis=2), index.shape[2] - inside[..., ::-1].argmax(axis=2)], axis=-1)
    extents[~inside.any(axis=2)] = 0
    scratch, touched = np.zeros(index.shape), np.zeros_like(extents)
    places, evidence = np.empty(index.size + 1, np.int64), np.empty(index.size + 1)
    for group in range(len(kernels.starts) - 1):
        count = _model_group(kernels, group, index, extents, scratch, touched, places, evidence)
        values = evidence[:count]
        np.negative(np.log1p(values, out=values), out=values)
        yield places[:count], values


def total_evidence(
    kernels: Gaussians, index: np.ndarray, n_voxels: int, step: float, n_bins: int
) -> tuple[np.ndarray, np.ndarray]:
    """The evidence in each mask voxel, and each group's histogram of evidence (groups × `n_bins`, which may be 0)."""
    total = np.zeros(n_voxels)
    histograms = np.zeros((len(kernels.starts) - 1, n_bins), np.int32)
    for group, (places, evidence) in enumerate(group_evidence(kernels, index)):
        _accumulate(places, evidence, 1 / step, total, histograms[group])
    histograms[:, :1] += n_voxels - histograms.sum(axis=1, keepdims=True, dtype=np.int32)
    return total, histograms


@jit
def _accumulate(places: np.ndarray, evidence: np.ndarray, scale: float, total: np.ndarray, counts: np.ndarray) -> None:
    for i in range(len(places)):
        total[places[i]] += evidence[i]
        if len(counts):
            which = min(int(evidence[i] * scale + 0.5), len(counts) - 1)
            if which:  # the caller fills the first bin
                counts[which] += 1


@jit
def _model_group(
    kernels: Gaussians,
    group: int,
    index: np.ndarray,
    extents: np.ndarray,
    scratch: np.ndarray,
    touched: np.ndarray,
    places: np.ndarray,
    negated: np.ndarray,
) -> int:
    """List one group's modelled activation, negated, and give the length of the list.

    `extents` and `touched` hold a range along z for each (x, y): that of the mask, and that written in `scratch`.
    Before and after, `scratch` is zero and the ranges in `touched` are empty.
    """
    nx, ny, _ = index.shape
    x_low, x_high = nx, 0
    for focus in range(kernels.starts[group], kernels.starts[group + 1]):
        px, py, pz = kernels.profile[focus, 0], kernels.profile[focus, 1], kernels.profile[focus, 2]
        x0 = kernels.voxel[focus, 0] + kernels.first[px]
        y0 = kernels.voxel[focus, 1] + kernels.first[py]
        z0 = kernels.voxel[focus, 2] + kernels.first[pz]
        for x in range(max(x0, 0), min(x0 + kernels.length[px], nx)):
            x_low, x_high = min(x_low, x), max(x_high, x + 1)
            span = kernels.spans[kernels.disc[focus], x - x0]
            for y in range(max(y0 + span[0], 0), min(y0 + span[1], ny)):
                low, high = max(z0, extents[x, y, 0]), min(z0 + kernels.length[pz], extents[x, y, 1])
                if low < high:
                    weight = kernels.values[px, x - x0] * kernels.values[py, y - y0]
                    row, along = scratch[x, y, low:high], kernels.values[pz, low - z0 :]
                    for z in range(len(row)):
                        row[z] = max(row[z], weight * along[z])
                    touched[x, y, 0] = min(touched[x, y, 0], low) if touched[x, y, 1] else low
                    touched[x, y, 1] = max(touched[x, y, 1], high)

    count = 0
    for x in range(x_low, x_high):
        for y in range(ny):
            for z in range(touched[x, y, 0], touched[x, y, 1]):
                places[count], negated[count] = index[x, y, z], -scratch[x, y, z]
                count += (scratch[x, y, z] > 0) & (index[x, y, z] >= 0)
                scratch[x, y, z] = 0
            touched[x, y, 1] = 0
    return count
