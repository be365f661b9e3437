"""Volumes, turned so that they can be drawn."""

from typing import NamedTuple

import numpy as np
from nibabel import orientations
from nibabel.affines import apply_affine, voxel_sizes

from .content import Bounds, Layer

BOUNDS: Bounds = ((-78, 78), (-112, 78), (-72, 86))
"""The part of MNI space that is shown, in mm."""


class Upright(NamedTuple):
    """A volume whose axes run to the right, the front and the top, and its two faces along each, in mm."""

    data: np.ndarray
    faces: np.ndarray

    def extent(self, across: int, up: int) -> tuple[float, ...]:
        """As ``imshow`` takes it."""
        return (*self.faces[across], *self.faces[up])

    def cut(self, axis: int, at: float) -> np.ndarray:
        """The slice at a coordinate, with the rows running up; zeros beyond the volume."""
        (low, high), length = self.faces[axis], self.data.shape[axis]
        index = round((at - low) / (high - low) * length - 0.5)
        return np.moveaxis(self.data, axis, 0)[min(max(index, 0), length - 1)].T * (0 <= index < length)

    def projection(self, axis: int) -> np.ndarray:
        """The value of the largest size along an axis, with the rows running up."""
        most, least = self.data.max(axis), self.data.min(axis)
        return np.where(most >= -least, most, least).T


def faces(layer: Layer) -> np.ndarray:
    """The box round a volume: 3 × 2, in mm."""
    corners = apply_affine(layer.affine, np.array(list(np.ndindex(2, 2, 2))) * layer.data.shape - 0.5)
    return np.column_stack([corners.min(axis=0), corners.max(axis=0)])


def tight_box(inside: np.ndarray) -> tuple[slice, ...]:
    """The smallest block that holds all true voxels, or one voxel if there are none."""
    flat = np.asarray(inside.any(axis=2))
    spans = (np.flatnonzero(used) for used in (flat.any(axis=1), flat.any(axis=0), inside.any(axis=(0, 1))))
    return tuple(slice(int(span[0]), int(span[-1]) + 1) if len(span) else slice(0, 1) for span in spans)


def upright(layer: Layer) -> Upright:
    """A tilted grid is resampled to the nearest voxel, finely enough to lose none."""
    box, zooms = faces(layer), voxel_sizes(layer.affine)
    if np.allclose(np.abs(layer.affine[:3, :3]).max(axis=0), zooms, rtol=1e-6):
        return Upright(orientations.apply_orientation(layer.data, orientations.io_orientation(layer.affine)), box)

    from scipy.ndimage import affine_transform  # noqa: PLC0415

    shape = np.minimum(np.ceil(np.ptp(box, axis=1) / zooms.min() * 2), 320).astype(int)
    grid = np.diag([*np.ptp(box, axis=1) / shape, 1])
    grid[:3, 3] = box[:, 0] + grid.diagonal()[:3] / 2
    to_voxels = np.linalg.inv(layer.affine) @ grid
    return Upright(affine_transform(layer.data, to_voxels, output_shape=shape, order=0, mode="grid-constant"), box)


def sample(layer: Layer, xyz: np.ndarray) -> np.ndarray:
    """The value of the voxel that holds each point (… × 3); zero outside the volume."""
    voxels = np.rint(apply_affine(np.linalg.inv(layer.affine), xyz)).astype(np.intp)
    within = ((voxels >= 0) & (voxels < layer.data.shape)).all(axis=-1)
    return layer.data[tuple(np.moveaxis(voxels * within[..., None], -1, 0))] * within
