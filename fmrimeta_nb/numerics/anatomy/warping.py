"""Nonlinear registration: DIPY's symmetric normalisation (SyN) finds a warp, and SimpleITK applies it."""

from importlib import import_module
from typing import NamedTuple

import numpy as np

from ..signals import alignment
from ..signals.alignment import Volume
from . import itk

FINEST = 2.0  # mm: the voxels of a warp, unless the images' own are larger

_LEVELS = ((4, 40), (2, 30), (1, 15))  # the voxels' side in those of the warp, and the most iterations
_COARSEST = 10  # mm. Larger voxels show nothing that the affine transform has not used.


class Warp(NamedTuple):
    """A point of the fixed space is displaced by `forward`, and then `matrix` takes it to the moving space."""

    matrix: np.ndarray
    forward: np.ndarray  # x, y, z, 3: in voxels of its own grid
    backward: np.ndarray  # its inverse
    affine: np.ndarray  # of that grid

    def pull(
        self, moving: Volume, affine: np.ndarray, shape: tuple[int, ...], *, order: int = 1, fill: float = 0
    ) -> np.ndarray:
        """A volume of the moving space on a grid in the fixed space; `fill` beyond its edge."""
        into, out = np.linalg.solve(self.affine, affine), np.linalg.solve(moving.affine, self.matrix @ self.affine)
        return _resample(moving.data, shape, into, self.forward, out, order, fill)

    def push(self, fixed: Volume, affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """A volume of the fixed space on a grid in the moving space."""
        into, out = np.linalg.solve(self.matrix @ self.affine, affine), np.linalg.solve(fixed.affine, self.affine)
        return _resample(fixed.data, shape, into, self.backward, out, 1, 0)

    def jacobian(self, affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """On a grid in the fixed space, the ml of moving space that one ml stands for. It includes the matrix."""
        found = itk.tool("DisplacementFieldJacobianDeterminantFilter").Execute(itk.as_image(self.forward))
        local = Volume(itk.as_array(found), self.affine).band_limited(_sides(affine))
        scale = np.float32(np.linalg.det(self.matrix[:3, :3]))
        return alignment.resample(local, np.eye(4), affine, shape, order=1, fill=1) * scale

    def modulated(self, moving: Volume, affine: np.ndarray, shape: tuple[int, ...], fill: float = 0) -> np.ndarray:
        """As `pull`, but times the Jacobian, so that each region keeps its amount."""
        blurred = moving.band_limited(_sides(affine))
        return self.pull(blurred, affine, shape, fill=fill) * self.jacobian(affine, shape)


def find_warp(fixed: Volume, moving: Volume, matrix: np.ndarray, size: float) -> Warp:
    """What `matrix` leaves undone, in voxels of `size` mm. Local correlation heeds neither shading nor contrast."""
    radius = 3 if size <= 3 else 2  # of the correlation's window, in voxels
    levels = [(step, count) for step, count in _LEVELS if step == 1 or step * size <= _COARSEST]
    affine, shape = fixed.box(size, margin=(radius + 3) * size, least=(2 * radius + 2) * levels[0][0])
    target, source = (
        alignment.resample(volume.band_limited(size), way, affine, shape, order=1, fill=np.nan)
        for volume, way in ((fixed, np.eye(4)), (moving, matrix))
    )
    unseen = np.isnan(target + source)  # the edge of a field of view is no edge of the brain, so both get it
    for values in (target, source):
        values[unseen] = np.min(values[~unseen], initial=0)
    if not (np.ptp(target) and np.ptp(source)):
        still = np.zeros((*shape, 3), np.float32)
        return Warp(matrix, still, still, affine)
    metric = import_module("dipy.align.metrics").CCMetric(3, radius=radius)
    search = import_module("dipy.align.imwarp").SymmetricDiffeomorphicRegistration(
        metric, level_iters=[count for _, count in levels]
    )
    search.verbosity = 0
    found = search.optimize(target, source)
    return Warp(matrix, np.array(found.get_forward_field()), np.array(found.get_backward_field()), affine)


def _sides(affine: np.ndarray) -> float:
    return float(np.linalg.norm(affine[:3, :3], axis=0).min())


def _resample(
    data: np.ndarray,
    shape: tuple[int, ...],
    into: np.ndarray,
    field: np.ndarray,
    out: np.ndarray,
    order: int,
    fill: float,
) -> np.ndarray:
    """`into` takes the new voxels to those of the field, and `out` takes these to those of `data`."""
    sitk = itk.library()
    first, last = (sitk.AffineTransform(m[:3, :3].ravel().tolist(), m[:3, 3].tolist()) for m in (into, out))
    resampler = itk.tool(
        "ResampleImageFilter",
        Size=[int(n) for n in shape],
        Transform=sitk.CompositeTransform(
            [last, sitk.DisplacementFieldTransform(itk.as_image(field.astype(np.float64))), first]
        ),
        Interpolator=sitk.sitkLinear if order else sitk.sitkNearestNeighbor,
        DefaultPixelValue=float(fill),
    )
    return itk.as_array(resampler.Execute(itk.as_image(data.astype(np.float32))))
