"""Where in a head the brain lies, whatever its header says and however much neck there is."""

import itertools

import numpy as np
from scipy import ndimage

from ..signals import alignment
from ..signals.alignment import Volume

_SIZE = 8  # mm: the voxels of the first search
_DEPTH = 100  # mm below the crown, within which a head is mostly brain


def find_brain(template: Volume, head: Volume) -> np.ndarray:
    """The affine matrix from a template without skull to a head, with or without."""
    return alignment.align(template, head, _best_start(template, head), affine=True)[0]


def _best_start(template: Volume, head: Volume) -> np.ndarray:
    """Of some nods and shifts from crown on crown, the one at which the two correlate best."""
    affine, shape = template.box(_SIZE, margin=_SIZE)
    fixed = Volume(alignment.resample(template.smoothed(_SIZE / 2), np.eye(4), affine, shape, order=1), affine)
    near, blurred = ndimage.binary_dilation(fixed.foreground()), head.smoothed(_SIZE / 2)
    centre = _upper_centre(template)
    shift = _upper_centre(head) - centre

    def likeness(matrix: np.ndarray) -> float:
        values = alignment.resample(blurred, matrix, affine, shape, order=1)[near]
        return float(np.corrcoef(values, fixed.data[near])[0, 1]) if np.ptp(values) else -1

    tried = itertools.product((0, -8, 8), (0, -8, -16, 8), np.radians([0, -15, 15, -30, 30]))
    starts = (alignment.rigid_matrix(np.r_[np.add(shift, (0, y, z)), nod, 0, 0], centre) for y, z, nod in tried)
    return max(starts, key=likeness)


def _upper_centre(volume: Volume) -> np.ndarray:
    points = np.argwhere(ndimage.binary_opening(volume.foreground())) @ volume.affine[:3, :3].T + volume.affine[:3, 3]
    if not len(points):
        return volume.centre()
    crown = np.percentile(points[:, 2], 99.8)
    return np.r_[points[points[:, 2] > crown - _DEPTH, :2].mean(axis=0), crown - _DEPTH / 2]
