"""ALE of foci that are scattered uniformly over a mask: the Monte Carlo null.

A scattered focus keeps its offset within a voxel and its kernel, so the reported map is one of the possible draws.

No volume is built, except for TFCE. The brain is swept one plane at a time, so that all the work stays in the CPU's
nearest caches. The plane holds 1 − ALE, and infinity outside the mask. Each kernel row multiplies into it as a few
vectors; only foci that overlap another of their group take the longer way through a plane of maxima. One scan then
resets the plane and lists the few voxels past the threshold, and only those are clustered.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..engine.jit import helper, jit
from ..engine.simd import LANES, any_at_most, lane, load, maximum, minimum, multiply, spread, store, subtract
from ..inference.clusters import largest_cluster
from ..inference.scores import z_from_log_p
from ..inference.tfce import Lattice, tfce
from ..inference.thresholds import VoxelNull
from .gaussians import Gaussians

_ALIGN = 8  # kernel rows start on multiples of this, because stores across cache lines are slow
_CROWD = 24  # with more of a group's foci on one plane, checking pairs for overlap costs more than it saves
_CHUNK_WORK = 4e8  # kernel voxels a chunk: a few hundredths of a second


class Field(NamedTuple):
    """A mask laid out for the sweep: cropped, and padded along its last axis so that no kernel row needs clipping."""

    blank: np.ndarray  # flat float32 planes: 1 in the mask, infinity outside
    sites: np.ndarray  # (mask voxels, 3) their places in the padded grid
    shape: tuple[int, int, int]
    rows: np.ndarray  # (planes, 2) the range of rows that each plane's part of the mask takes up
    values: np.ndarray  # the flat float32 profiles, each followed by enough zeros for any vector
    width: int  # from one profile to the next


def make_field(mask: np.ndarray, kernels: Gaussians) -> Field:
    """Lay out a boolean `mask` with room for these kernels."""
    sites = np.argwhere(mask)
    sites += np.array([0, 0, -kernels.first.min(initial=0)]) - sites.min(axis=0)
    nx, ny, nz = (int(n) for n in sites.max(axis=0) + 1)
    nz = -(-(nz + int((kernels.first + kernels.length).max(initial=0))) // LANES) * LANES
    blank = np.full((nx, ny, nz), np.inf, np.float32)
    blank[tuple(sites.T)] = 1
    values = np.pad(kernels.values.astype(np.float32), ((0, 0), (_ALIGN, LANES)))
    used = (blank == 1).any(axis=2)
    rows = np.column_stack([used.argmax(axis=1), ny - used[:, ::-1].argmax(axis=1)])
    sites = np.ascontiguousarray(sites, np.int32)
    return Field(blank.ravel(), sites, (nx, ny, nz), rows, values.ravel(), values.shape[1])


def chunk_size(kernels: Gaussians, field: Field) -> int:
    """How many draws make one chunk of work."""
    work = kernels.length[kernels.profile].prod(axis=1).sum() + field.blank.size
    return int(np.clip(_CHUNK_WORK // work, 1, 100))


def draw_maxima(rng: np.random.Generator, count: int, kernels: Gaussians, field: Field, threshold: float) -> np.ndarray:
    """For each of `count` draws: the largest ALE, and the largest cluster size and mass at `threshold`."""
    return sweep(kernels, field, _scatter(rng, count, kernels, field), threshold, np.zeros(0, np.int64), 1.0)


def draw_histogram(
    rng: np.random.Generator, count: int, kernels: Gaussians, field: Field, step: float, n_bins: int
) -> np.ndarray:
    """ALE in all mask voxels of `count` draws, counted in bins centred on multiples of `step`. The last bin is open."""
    counts = np.zeros(n_bins, np.int64)
    sweep(kernels, field, _scatter(rng, count, kernels, field), np.inf, counts, step)
    return counts


def draw_maps(rng: np.random.Generator, count: int, kernels: Gaussians, field: Field) -> Iterator[np.ndarray]:
    """ALE in all mask voxels, for each of `count` draws."""
    volume, sites = np.ones(field.blank.size, np.float32), np.ravel_multi_index(tuple(field.sites.T), field.shape)
    for draw in _scatter(rng, count, kernels, field):
        _sweep(kernels, field, draw[None], -np.inf, np.zeros(0, np.int64), 1.0, volume, np.empty((1, 3)))
        yield 1.0 - volume[sites].astype(float)


def draw_tfce(
    rng: np.random.Generator, count: int, kernels: Gaussians, field: Field, null: VoxelNull, lattice: Lattice
) -> np.ndarray:
    """The highest TFCE of each draw's z map."""
    z, tops = z_from_log_p(null.log_tail), []
    for values in draw_maps(rng, count, kernels, field):
        above, scores = np.flatnonzero(values >= null.critical(0.5)), np.zeros(len(values))
        scores[above] = z[np.searchsorted(null.edges, values[above], side="right") - 1]
        tops.append(tfce(scores, lattice).max())
    return np.array(tops)


def _scatter(rng: np.random.Generator, count: int, kernels: Gaussians, field: Field) -> np.ndarray:
    return rng.integers(len(field.sites), size=(count, len(kernels.voxel)))


def sweep(
    kernels: Gaussians, field: Field, draws: np.ndarray, threshold: float, counts: np.ndarray, step: float
) -> np.ndarray:
    """Maxima as in `draw_maxima`, with focus j of draw i on mask voxel ``draws[i, j]``. Fills any `counts`."""
    out = np.empty((len(draws), 3))
    _sweep(kernels, field, draws, 1 - threshold, counts, 1 / step, np.zeros(0, np.float32), out)
    return out


# Columns of the table of kernels that cross the current plane.
_Y_LOW, _Y_HIGH, _Y_AT, _Z_LOW, _Z_HIGH, _Z_AT, _OVERLAPS = range(7)


@jit
def _sweep(
    kernels: Gaussians,
    field: Field,
    draws: np.ndarray,
    limit: float,
    counts: np.ndarray,
    scale: float,
    volume: np.ndarray,
    out: np.ndarray,
) -> None:
    nx, ny, nz = field.shape
    area, n_foci, width = ny * nz, len(kernels.voxel), field.width
    blank, values, profile, spans = field.blank, field.values, kernels.profile, kernels.spans
    first, length = kernels.first, kernels.length
    plane, maxima = np.ones(area + LANES, np.float32), np.zeros(area + LANES, np.float32)
    corner, depth = np.empty((3, n_foci), np.int64), np.empty(n_foci, np.int64)
    group, crossing = np.empty(n_foci, np.int64), np.empty(n_foci + 1, np.int64)
    most = 0
    for g in range(len(kernels.starts) - 1):
        most = max(most, kernels.starts[g + 1] - kernels.starts[g])
        for focus in range(kernels.starts[g], kernels.starts[g + 1]):
            group[focus], depth[focus] = g, length[profile[focus, 0]]
    cuts, heights = np.empty((most, 7), np.int64), np.empty(most, np.float32)
    voxels, excess = np.empty(len(field.sites), np.int64), np.empty(len(field.sites))

    for draw in range(len(draws)):
        for focus in range(n_foci):
            for axis in range(3):
                corner[axis, focus] = field.sites[draws[draw, focus], axis] + first[profile[focus, axis]]
        lowest, found = spread(1.0), 0
        for x in range(nx):
            y_low, y_high = field.rows[x, 0], field.rows[x, 1]
            for i in range(y_low * nz, y_high * nz, LANES):
                store(plane, i, load(blank, x * area + i))
            n_crossing = 0
            for focus in range(n_foci):
                crossing[n_crossing] = focus
                n_crossing += (corner[0, focus] <= x) & (x < corner[0, focus] + depth[focus])

            n_cuts = 0
            for i in range(n_crossing):
                focus = crossing[i]
                py, pz, y0 = profile[focus, 1], profile[focus, 2], corner[1, focus]
                dx, z0, disc = x - corner[0, focus], corner[2, focus], kernels.disc[focus]
                heights[n_cuts] = values[profile[focus, 0] * width + _ALIGN + dx]
                cuts[n_cuts, _Y_LOW] = max(y0 + spans[disc, dx, 0], y_low)
                cuts[n_cuts, _Y_HIGH] = min(y0 + spans[disc, dx, 1], y_high)
                cuts[n_cuts, _Z_LOW], cuts[n_cuts, _Z_HIGH] = z0, z0 + length[pz]
                cuts[n_cuts, _Y_AT], cuts[n_cuts, _Z_AT] = py * width + _ALIGN - y0, pz * width + _ALIGN - z0
                n_cuts += 1
                if i + 1 == n_crossing or group[crossing[i + 1]] != group[focus]:
                    _stamp_group(cuts, heights, n_cuts, values, nz, plane, maxima)
                    n_cuts = 0

            for i in range(y_low * nz, y_high * nz, LANES):
                vector = load(plane, i)
                lowest = minimum(vector, lowest)
                if any_at_most(vector, spread(limit)):
                    for j in range(i, i + LANES):
                        if plane[j] <= limit:
                            voxels[found], excess[found] = x * area + j, limit - plane[j]
                            found += 1
            if len(volume):
                for i in range(y_low * nz, y_high * nz):
                    volume[x * area + i] = plane[i]
            if len(counts):
                for i in range(y_low * nz, y_high * nz):
                    if plane[i] <= 1:
                        counts[min(int((1.0 - plane[i]) * scale + 0.5), len(counts) - 1)] += 1

        out[draw, 0] = 0
        for i in range(LANES):
            out[draw, 0] = max(out[draw, 0], 1.0 - lane(lowest, i))
        out[draw, 1], out[draw, 2] = largest_cluster(voxels[:found], excess[:found], ny, nz)


@helper
def _stamp_group(
    cuts: np.ndarray, heights: np.ndarray, n: int, values: np.ndarray, nz: int, plane: np.ndarray, maxima: np.ndarray
) -> None:
    """Multiply `plane` by one minus the maximum of the first `n` cuts. `maxima` is zero before and after."""
    for a in range(n):
        cuts[a, _OVERLAPS] = n > _CROWD
        for b in range(a if n <= _CROWD else 0):
            meet = (cuts[a, _Y_LOW] < cuts[b, _Y_HIGH]) & (cuts[b, _Y_LOW] < cuts[a, _Y_HIGH])
            meet &= (cuts[a, _Z_LOW] < cuts[b, _Z_HIGH]) & (cuts[b, _Z_LOW] < cuts[a, _Z_HIGH])
            cuts[a, _OVERLAPS] |= meet
            cuts[b, _OVERLAPS] |= meet

    # These are `while` loops so that the compiler does not unroll them: the remainders cost more than the rows.
    one, zero = spread(1.0), spread(0.0)
    for a in range(n):
        for z in range(cuts[a, _Z_LOW] & -_ALIGN, cuts[a, _Z_HIGH], LANES):
            along = multiply(load(values, cuts[a, _Z_AT] + z), spread(heights[a]))
            i, end, at = cuts[a, _Y_LOW] * nz + z, cuts[a, _Y_HIGH] * nz, cuts[a, _Y_AT] + cuts[a, _Y_LOW]
            if cuts[a, _OVERLAPS]:
                while i < end:
                    store(maxima, i, maximum(load(maxima, i), multiply(along, spread(values[np.uintp(at)]))))
                    i, at = i + nz, at + 1
            else:
                while i < end:
                    kernel = multiply(along, spread(values[np.uintp(at)]))
                    store(plane, i, multiply(load(plane, i), subtract(one, kernel)))
                    i, at = i + nz, at + 1
    for a in range(n):
        if cuts[a, _OVERLAPS]:
            for z in range(cuts[a, _Z_LOW] & -_ALIGN, cuts[a, _Z_HIGH], LANES):
                i, end = cuts[a, _Y_LOW] * nz + z, cuts[a, _Y_HIGH] * nz
                while i < end:
                    store(plane, i, multiply(load(plane, i), subtract(one, load(maxima, i))))
                    store(maxima, i, zero)
                    i += nz
