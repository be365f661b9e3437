"""Threshold-free cluster enhancement: ∫ extent(u)^E · u^H du from zero to each voxel's height, without steps.

Voxels join from the highest down. Between two changes a cluster's extent is constant, so the integral over that stretch
is exact. Each joining voxel becomes the parent of the stretches that it ends, and a voxel's score is the sum along its
line of ancestors.
"""

from typing import NamedTuple

import numpy as np

from ..engine.jit import jit
from .clusters import find_root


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
    places = _falling(np.asarray(values, np.float32).view(np.int32))
    extents = np.ones(len(places)) if weights is None else weights[places].astype(float)
    return _enhance(np.asarray(values, float), places, lattice.sites, extents, lattice.box, *map(float, powers))


@jit
def _falling(bits: np.ndarray) -> np.ndarray:
    """The places of the positive floats, from the highest down. They sort like their bits, so a radix sort serves."""
    keys, count = np.empty(len(bits) + 1, np.uint64), 0
    for i in range(len(bits)):
        keys[count] = np.int64(0x7FFFFFFF - np.int64(bits[i])) << 32 | i
        count += bits[i] > 0
    keys, spare, digits = keys[:count], np.empty(count, np.uint64), np.uint64(2047)
    for shift in (np.uint64(32), np.uint64(43), np.uint64(54)):
        starts = np.zeros(2049, np.uint32)
        for key in keys:
            starts[(key >> shift & digits) + np.uint64(1)] += 1
        for digit in range(2048):
            starts[digit + 1] += starts[digit]
        for key in keys:
            spare[starts[key >> shift & digits]] = key
            starts[key >> shift & digits] += 1
        keys, spare = spare, keys
    return keys.astype(np.uint32)


@jit
def _enhance(
    values: np.ndarray,
    places: np.ndarray,
    sites: np.ndarray,
    extents: np.ndarray,
    box: tuple[int, int, int],
    e: float,
    h: float,
) -> np.ndarray:
    """`extents` follows the falling `places`, and is used up."""
    n, (nx, ny, nz) = len(places), box
    at, areas = sites[places], np.zeros(n + 1)  # ∫ u^H du up to each voxel
    for i in range(n):
        value = values[places[i]]
        areas[i] = (value * value * value if h == 2 else value ** (h + 1)) / (h + 1)

    joined = np.full(nx * ny * nz, -1, np.int32)  # some member of the voxel's cluster
    leader, latest, parent = np.empty(n, np.int32), np.empty(n, np.int32), np.full(n, n, np.int32)
    near = np.empty(7, np.int32)
    for i in range(n):
        count, last = 0, -1
        for step in (1, -1, nz, -nz, ny * nz, -ny * nz):  # without branches, which could not be predicted
            other = near[np.uintp(count)] = joined[np.uintp(at[i] + step)]
            new = (other >= 0) & (other != last)
            count, last = count + new, other if new else last
        own = leader[i] = i
        for j in range(count):
            other = find_root(leader, near[j])
            if other != own:
                parent[latest[other]] = i
                extents[i] += extents[latest[other]]
                leader[max(own, other)] = min(own, other)  # the older cluster is usually the larger
                own = min(own, other)
        joined[np.uintp(at[i])], latest[own] = own, i

    scores, out = np.zeros(n + 1), np.zeros(len(values))
    for i in range(n - 1, -1, -1):
        above = np.uintp(parent[i])
        scores[i] = scores[above] + (areas[i] - areas[above]) * (np.sqrt(extents[i]) if e == 0.5 else extents[i] ** e)
        out[places[i]] = scores[i]
    return out
