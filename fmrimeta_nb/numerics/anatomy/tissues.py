"""From a T1 image to grey matter, white matter and CSF."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..signals import alignment
from ..signals.alignment import Volume
from .bias import bias_field
from .mixture import Classes, classify
from .pose import find_brain
from .warping import FINEST, Warp, find_warp

_FLOOR = 0.02  # the least prior of a tissue within the skull, so that brightness can overrule the template
_BRIDGE = 3  # mm. Whatever hangs on the brain by a bridge of less than twice this is cut off.


class Atlas(NamedTuple):
    """A T1 template without skull, and its shares of grey and white matter, on one grid."""

    t1: Volume
    grey: np.ndarray
    white: np.ndarray
    inside: np.ndarray  # the share of each voxel that lies within the skull

    def coarser(self, size: float) -> "Atlas":
        """In voxels of about `size` mm."""
        grey, white, inside = (
            Volume(own, self.t1.affine).coarser(size) for own in (self.grey, self.white, self.inside)
        )
        return Atlas(self.t1.coarser(size), grey.data, white.data, inside.data)

    def priors(self, sigma: float) -> list[Volume]:
        """Grey, white and CSF, blurred by as many mm as they may lie off."""
        csf = np.clip(self.inside - self.grey - self.white, 0, 1)
        return [Volume(share, self.t1.affine).smoothed(sigma) for share in (self.grey, self.white, csf)]


class Checks(NamedTuple):
    """What tells a good segmentation from a failed one."""

    grey_level: float  # mean brightness
    white_level: float
    csf_level: float
    agreement: float  # the correlation of the image with the warped template, away from the brain's outline
    unseen: float  # the share of the template's brain that lies beyond the field of view
    least_stretch: float  # of the affine transform
    most_stretch: float


class Tissues(NamedTuple):
    """A segmented head. The arrays are on its grid."""

    shares: np.ndarray  # grey, white and CSF × x, y, z
    bias: np.ndarray
    brain: Volume  # without bias and skull
    matrix: np.ndarray  # from the template to the head
    checks: Checks

    def millilitres(self) -> np.ndarray:
        """Of each tissue."""
        return self.shares.sum(axis=(1, 2, 3), dtype=float) * abs(np.linalg.det(self.brain.affine)) / 1000


def segment(head: Volume, atlas: Atlas) -> Tissues:
    """Two rounds: the template's affine fit serves to take off the skull, and then its warp gives the priors."""
    size = max(FINEST, float(head.zooms.min()))
    atlas, coarse = atlas.coarser(size), head.coarser(size)
    template = atlas.t1
    coarse = Volume(coarse.data / bias_field(coarse, coarse.foreground(), 10), coarse.affine)
    matrix = find_brain(template, coarse)
    back = np.linalg.inv(matrix)

    priors = [alignment.resample(p, back, coarse.affine, coarse.data.shape, order=1) for p in atlas.priors(3)]
    stripped = Volume(coarse.data * (_classes(coarse, np.array(priors)).chances.sum(axis=0) > 0.5), coarse.affine)
    matrix = alignment.refine(template, stripped, matrix)
    warp = find_warp(template, stripped, matrix, 2 * size)

    expected = np.array([warp.push(prior, head.affine, head.data.shape) for prior in atlas.priors(size)])
    bias = bias_field(head, expected[0] + expected[1] > 0.5, 5)
    even = Volume(head.data / bias, head.affine)
    shares, means = _classes(even, expected)
    brain = Volume(even.data * (shares.sum(axis=0) > 0.5), head.affine)
    checks = Checks(float(means[0]), float(means[1]), float(means[2]), *_fit_of(even, atlas, warp))
    return Tissues(shares, bias, brain, matrix, checks)


def correlation(a: np.ndarray, b: np.ndarray) -> float:
    """Zero if either is empty or constant."""
    return float(np.corrcoef(a, b)[0, 1]) if len(a) and np.ptp(a) and np.ptp(b) else 0.0


def _classes(volume: Volume, expected: np.ndarray) -> Classes:
    """The three tissues as volumes. A voxel of exactly zero was stripped, or never measured."""
    total, shares = expected.sum(axis=0), np.zeros(expected.shape, np.float32)
    near = (total > 0.01) & (volume.data != 0)
    if near.sum() < 100:
        return Classes(shares, np.zeros(3))
    own, inside = expected[:, near], np.minimum(total[near], 1)
    priors = np.vstack([own * (1 - 3 * _FLOOR) + inside * _FLOOR, 1 - inside])
    chances, means = classify(volume.data[near], priors)
    shares[:, near] = chances[:3]
    _trim(shares, volume.zooms)
    return Classes(shares, means)


def _trim(shares: np.ndarray, zooms: np.ndarray) -> None:
    """Take away dura and scalp, which may be as bright as the brain but are hardly joined to it."""
    solid = shares[0] + shares[1] > 0.5
    if not solid.any():
        return
    box = ndimage.find_objects(ndimage.binary_dilation(shares.any(axis=0)).view(np.uint8))[0]
    within, solid = shares[(slice(None), *box)], solid[box]
    labels, count = ndimage.label(ndimage.distance_transform_edt(solid, zooms) > _BRIDGE)
    if count:
        sizes = np.bincount(labels.ravel())[1:]
        core = np.isin(labels, 1 + np.flatnonzero(sizes > sizes.max() / 50))  # the cerebellum may stand apart
        within[:2] *= ndimage.distance_transform_edt(~core, zooms) <= 2 * _BRIDGE + zooms.min()


def _fit_of(even: Volume, atlas: Atlas, warp: Warp) -> tuple[float, float, float, float]:
    """By brightness alone. The tissue maps would agree with the template anyway, since it is their prior."""
    brain, template = atlas.grey + atlas.white > 0.5, atlas.t1
    values = warp.pull(even.band_limited(template.zooms.min()), template.affine, brain.shape, fill=np.nan)
    deep = (ndimage.distance_transform_edt(atlas.inside > 0.5, template.zooms) > 2 * _BRIDGE) & ~np.isnan(values)
    stretches = np.linalg.svd(warp.matrix[:3, :3])[1]
    agreement = correlation(values[deep], template.data[deep])
    return agreement, float(np.isnan(values[brain]).mean()), float(stretches.min()), float(stretches.max())
