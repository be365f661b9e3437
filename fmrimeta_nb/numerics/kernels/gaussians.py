"""Gaussian kernels round foci, each stored as three one-dimensional profiles whose product is the kernel."""

from typing import NamedTuple

import numpy as np

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
CUT = 4.5
"""Kernels end this many σ from the focus: on a circle in the first two axes, and flat along the third."""


class Gaussians(NamedTuple):
    """The kernels of foci that are sorted by group. Foci with the same σ and offset in their voxel share profiles."""

    starts: np.ndarray  # (groups + 1,) the first focus of each group
    voxel: np.ndarray  # (foci, 3) the voxel nearest to each focus
    profile: np.ndarray  # (foci, 3) its row of `values` for each axis
    disc: np.ndarray  # (foci,) its row of `spans`
    spans: np.ndarray  # (discs, width, 2) for each value of the first profile, the range of the second inside the cut
    values: np.ndarray  # (profiles, width) density times voxel length, padded with zeros
    first: np.ndarray  # (profiles,) the place of each profile's first value, from the nearest voxel
    length: np.ndarray  # (profiles,) the number of values before the padding


def sigma_from_sample_size(n: np.ndarray) -> np.ndarray:
    """σ in mm for experiments of `n` subjects (Eickhoff et al. 2009).

    Foci scatter by 5.7 mm between templates and 11.6 mm between subjects, both as mean distances in three dimensions.

    >>> (sigma_from_sample_size(np.array([1, 10])) * FWHM_PER_SIGMA).round(2)
    array([19.07, 10.  ])
    """
    return np.hypot(5.7, 11.6 / np.sqrt(n)) / (2 * np.sqrt(2 / np.pi))


def peak_height(sigma: float, zooms: np.ndarray) -> float:
    """The probability that a focus gives to a voxel centred on it."""
    return float(np.prod(zooms) / (np.sqrt(2 * np.pi) * sigma) ** 3)


def make_gaussians(position: np.ndarray, sigma: np.ndarray, group: np.ndarray, zooms: np.ndarray) -> Gaussians:
    """Kernels for foci at `position` (n × 3, in voxels, not rounded), with one `sigma` (mm) and `group` a focus."""
    order = np.argsort(group, kind="stable")
    position = np.clip(position[order], -1e6, 1e6)
    voxel = np.rint(position)
    width = sigma[order, None] / zooms
    kinds, profile = np.unique(width + 1j * (position - voxel), return_inverse=True)
    sd, offset = kinds.real, kinds.imag

    first = np.ceil(offset - CUT * sd).astype(np.int64)
    length = np.floor(offset + CUT * sd).astype(np.int64) - first + 1
    steps = np.arange(length.max())
    distance = ((first - offset)[:, None] + steps) / sd[:, None]
    values = np.exp(-0.5 * distance**2) / (np.sqrt(2 * np.pi) * sd[:, None]) * (steps < length[:, None])

    profile = np.ascontiguousarray(profile.reshape(-1, 3), dtype=np.int64)
    pairs, disc = np.unique(profile[:, 0] * len(kinds) + profile[:, 1], return_inverse=True)
    px, py = np.divmod(pairs, len(kinds))
    half = np.sqrt(np.maximum(CUT**2 - distance[px] ** 2, 0)) * sd[py, None]
    centre = (offset - first)[py, None]
    spans = np.stack([np.ceil(centre - half), np.floor(centre + half) + 1], axis=-1)
    return Gaussians(
        starts=np.concatenate([[0], np.cumsum(np.bincount(group))]),
        voxel=np.ascontiguousarray(voxel, dtype=np.int64),
        profile=profile,
        disc=disc,
        spans=np.clip(spans, 0, length[py, None, None]).astype(np.int16),
        values=values,
        first=first,
        length=length,
    )


def activation_images(places: np.ndarray, groups: np.ndarray, sigma: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Groups × mask voxels: the sum of Gaussians of height one at each group's `places`. All is in voxels."""
    images = np.empty((groups.max() + 1, int(mask.sum())), np.float32)
    for group, image in enumerate(images):
        x, y, z = (
            np.exp(-np.minimum(((np.arange(n)[:, None] - at) / width) ** 2 / 2, 25))
            for n, at, width in zip(mask.shape, places[groups == group].T, sigma, strict=True)
        )
        image[:] = ((x[:, None] * y) @ z.T)[mask]
    return images
