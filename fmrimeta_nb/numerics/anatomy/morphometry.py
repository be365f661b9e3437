"""One subject's part in voxel-based morphometry, as a single array that can be cached."""

import numpy as np

from ..signals.alignment import Volume
from .tissues import Atlas, Tissues, correlation
from .warping import FINEST, Warp, find_warp

_CUTS = (-24, -18, 8)  # mm in the template: through the hippocampus, and through the ventricles and the thalamus


def slices_of(values: np.ndarray, affine: np.ndarray) -> list[np.ndarray]:
    """The three slices that are shown of each subject, from a volume on an upright grid."""
    voxel = np.rint(np.linalg.solve(affine, [*_CUTS, 1])).astype(int)
    return [values.take(voxel[axis], axis) for axis in range(3)]


def warp_grey(head: Volume, tissues: Tissues, atlas: Atlas, affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A record of the modulated ``grey`` matter on a grid in the template, and of what it takes to judge it.

    ``x``, ``y`` and ``z`` are slices of the warped head and of its grey matter, in bytes. ``folded`` is the share of
    the brain that the warp has turned inside out.
    """
    size = max(FINEST, float(head.zooms.min()))
    coarse, grey = atlas.coarser(size), Volume(tissues.shares[0], head.affine)
    warp, inside = find_warp(coarse.t1, tissues.brain, tissues.matrix, size), coarse.inside > 0.5
    even = Volume(head.data / tissues.bias / (1.25 * tissues.checks.white_level), head.affine)
    warped = warp.pull(grey.band_limited(size), coarse.t1.affine, inside.shape)
    fields = {
        "grey": np.maximum(warp.modulated(grey, affine, shape), 0),
        "millilitres": tissues.millilitres(),
        "checks": np.array(tissues.checks),
        "agreement": np.array(correlation(warped[inside], coarse.grey[inside])),
        "folded": (warp.jacobian(coarse.t1.affine, inside.shape)[inside] <= 0).mean(),
        **{name: np.array([_slice(warp, own, atlas.t1, i) for own in (even, grey)]) for i, name in enumerate("xyz")},
    }
    return np.array(tuple(fields.values()), [(name, own.dtype, own.shape) for name, own in fields.items()])


def _slice(warp: Warp, volume: Volume, template: Volume, axis: int) -> np.ndarray:
    """One of the `slices_of` the warped volume, in bytes."""
    affine, shape = template.affine.copy(), list(template.data.shape)
    affine[axis, 3], shape[axis] = _CUTS[axis], 1
    return np.clip(warp.pull(volume, affine, tuple(shape)).squeeze(axis) * 255, 0, 255).astype(np.uint8)
