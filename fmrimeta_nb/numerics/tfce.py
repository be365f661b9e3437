"""Threshold-free cluster enhancement: ∫ extent(u)^E · u^H du from zero to each voxel's height, without steps.

Voxels join from the highest down. Between two changes a cluster's extent is constant, so the integral over that stretch
is exact. Each joining voxel becomes the parent of the stretches that it ends, and a voxel's score is the sum along its
line of ancestors.
"""

from typing import NamedTuple

import numpy as np

from .clusters import find_root
from .jit import jit


class Lattice(NamedTuple):
    """A mask's voxels, with their places in a tight box that has an empty voxel beyond each side."""

    voxels: np.ndarray  # ascending flat indices in the grid
    shape: tuple[int, ...]  # of the grid
    sites: np.ndarray
    box: tuple[int, int, int]


def make_lattice(inside: np.ndarray) -> Lattice:
    """The lattice of a boolean volume."""
    places = np.argwhere(inside)
    places += 1 - places.min(axis=0)
    nx, ny, nz = (places.max(axis=0) + 2).tolist()
    return Lattice(np.flatnonzero(inside), inside.shape, (places @ [ny * nz, nz, 1]).astype(np.int32), (nx, ny, nz))


def tfce(
    values: np.ndarray, lattice: Lattice, weights: np.ndarray | None = None, powers: tuple[float, float] = (0.5, 2.0)
) -> np.ndarray:
    """The scores of the positive values, and zero elsewhere. Extent is the sum of `weights`, or a count of voxels.

    >>> tfce(np.array([3.0, 0.0, 3.0, 3.0]), make_lattice(np.ones((4, 1, 1), bool)), powers=(1, 2))
    array([ 9.,  0., 18., 18.])
    """
    # Positive floats sort like their bits, so one sort of integers carries each voxel's place along with its height.
    keys = _keys(np.asarray(values, np.float32).view(np.int32))
    keys.sort()
    places = keys[::-1] & 0xFFFFFFFF
    areas = values[places] ** (powers[1] + 1) / (powers[1] + 1) if powers[1] != 2 else _cube(values[places]) / 3
    extents = np.ones(len(places)) if weights is None else weights[places].astype(float)
    out = np.zeros(len(values))
    out[places] = _enhance(lattice.sites[places], areas.astype(float), extents, lattice.box, float(powers[0]))
    return out


def _cube(values: np.ndarray) -> np.ndarray:
    return values * values * values


@jit
def _keys(bits: np.ndarray) -> np.ndarray:
    keys, count = np.empty(len(bits) + 1, np.int64), 0
    for i in range(len(bits)):
        keys[count] = np.int64(bits[i]) << 32 | i
        count += bits[i] > 0
    return keys[:count]


@jit
def _enhance(
    sites: np.ndarray, areas: np.ndarray, extents: np.ndarray, box: tuple[int, int, int], power: float
) -> np.ndarray:
    """`areas` is ∫ u^H du up to each voxel, in falling order. `extents` is used up."""
    n, (nx, ny, nz) = len(sites), box
    joined = np.full(nx * ny * nz, -1, np.int32)  # some member of the voxel's cluster
    leader, latest, parent = np.empty(n, np.int32), np.empty(n, np.int32), np.full(n, n, np.int32)
    for i in range(n):
        own = leader[i] = i
        for step in (1, -1, nz, -nz, ny * nz, -ny * nz):
            other = joined[sites[i] + step]
            if other < 0 or other == own:
                continue
            other = find_root(leader, other)
            if other != own:
                parent[latest[other]] = i
                extents[i] += extents[latest[other]]
                leader[max(own, other)] = min(own, other)  # the older cluster is usually the larger
                own = min(own, other)
        joined[sites[i]], latest[own] = own, i

    scores = np.zeros(n + 1)
    for i in range(n - 1, -1, -1):
        stretch = areas[i] - (areas[parent[i]] if parent[i] < n else 0.0)
        scores[i] = scores[parent[i]] + stretch * (np.sqrt(extents[i]) if power == 0.5 else extents[i] ** power)
    return scores[:n]
