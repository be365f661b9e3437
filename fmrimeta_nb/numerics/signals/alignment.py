"""Rigid and affine alignment by SimpleITK. Matrices take points in mm from the fixed to the moving volume."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

_STEPS = 200
_UNIT = 50  # mm. In this unit a shift, a turn and a stretch of the same size move a brain about equally far.


class Volume(NamedTuple):
    """Finite values, and the affine from voxels to mm."""

    data: np.ndarray
    affine: np.ndarray

    @property
    def zooms(self) -> np.ndarray:
        """The sides of a voxel."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def smoothed(self, sigma: float) -> "Volume":
        """By a Gaussian of `sigma` mm."""
        return Volume(
            ndimage.gaussian_filter(self.data.astype(np.float32), sigma / self.zooms, mode="nearest"), self.affine
        )

    def band_limited(self, size: float) -> "Volume":
        """Blurred just enough to be sampled every `size` mm."""
        sigmas = np.sqrt(np.maximum((size / self.zooms) ** 2 - 1, 0) / (8 * np.log(2)))
        return Volume(ndimage.gaussian_filter(self.data.astype(np.float32), sigmas, mode="nearest"), self.affine)

    def coarser(self, size: float) -> "Volume":
        """Every so many voxels, such that they are about `size` mm apart."""
        x, y, z = np.maximum(np.rint(size / self.zooms), 1).astype(int)
        return Volume(self.band_limited(size).data[::x, ::y, ::z], self.affine @ np.diag([x, y, z, 1]))

    def box(self, size: float, *, margin: float, least: int = 1) -> tuple[np.ndarray, tuple[int, ...]]:
        """The affine and the shape of an upright grid of `size` mm round the foreground, however that is stored."""
        points = np.argwhere(self.foreground()) @ self.affine[:3, :3].T + self.affine[:3, 3]
        low, high = points.min(axis=0), points.max(axis=0)
        shape, affine = np.maximum(np.ceil((high - low + 2 * margin) / size), least), np.diag([size, size, size, 1.0])
        affine[:3, 3] = (low + high - size * (shape - 1)) / 2
        return affine, tuple(shape.astype(int).tolist())

    def foreground(self) -> np.ndarray:
        """The voxels that are clearly brighter than the background."""
        low, high = np.percentile(self.data, [2, 99.5])
        return self.data > low + 0.15 * (high - low)

    def centre(self) -> np.ndarray:
        """The middle of the foreground in mm."""
        return self.affine[:3] @ np.r_[np.argwhere(self.foreground()).mean(axis=0), 1]


def rigid_matrix(parameters: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """From three shifts in mm and three turns in radians about x, y and z through `centre`."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", parameters[3:]).as_matrix()
    matrix[:3, 3] = centre + parameters[:3] - matrix[:3, :3] @ centre
    return matrix


def rigid_parameters(matrix: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The inverse of `rigid_matrix`; of an affine matrix, the nearest rigid one's."""
    left, _, right = np.linalg.svd(matrix[:3, :3])
    return np.r_[matrix[:3] @ np.r_[centre, 1] - centre, Rotation.from_matrix(left @ right).as_euler("xyz")]


def resample(
    moving: Volume, matrix: np.ndarray, affine: np.ndarray, shape: tuple[int, ...], *, order: int, fill: Any = 0
) -> np.ndarray:
    """`moving` on a fixed grid. Beyond its edge it is `fill`, or with None its nearest value."""
    voxels = np.linalg.solve(moving.affine, matrix @ affine)
    out = ndimage.affine_transform(
        moving.data, voxels, output_shape=shape, output=np.float32, order=order, mode="nearest"
    )
    if fill is not None:
        within = ndimage.affine_transform(
            np.ones(moving.data.shape, np.uint8), voxels, output_shape=shape, order=0, mode="grid-constant"
        )
        out[within == 0] = fill
    return out


def follow_scans(scans: range, run: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """For some scans of (x, y, z, scans): the `rigid_parameters` since the first, and whether they settled."""
    first = Volume(np.nan_to_num(run[..., 0]), affine)
    sigma, centre = float(first.zooms.min()) * 0.8, first.centre()
    fixed, rows = first.smoothed(sigma), []
    inner = np.pad(
        np.ones(np.subtract(fixed.data.shape, 4), bool), 2
    )  # near the edge, the head moves in and out of view
    region = ndimage.binary_dilation(first.foreground(), iterations=2) & inner
    for scan in scans:
        moving = Volume(np.nan_to_num(run[..., scan]), affine).smoothed(sigma)
        moving.data[...] *= fixed.data[region].mean() / (moving.data[region].mean() or 1)
        matrix, settled = (
            (np.eye(4), True) if scan == 0 else _search(fixed, moving, np.eye(4), centre, region, "motion", 0.5)
        )
        rows.append([*rigid_parameters(matrix, centre), settled])
    return np.array(rows)


def align(fixed: Volume, moving: Volume, start: np.ndarray, *, affine: bool) -> tuple[np.ndarray, bool]:
    """The matrix with the highest mutual information, from coarse to fine, and whether the search settled."""
    free = "affine" if affine else "rigid"
    return _descend(fixed, moving, start, [("rigid", 4), ("rigid", 2), (free, 2), (free, 1)])


def refine(fixed: Volume, moving: Volume, start: np.ndarray) -> np.ndarray:
    """As `align`, from an affine matrix that is nearly right."""
    return _descend(fixed, moving, start, [("affine", 2), ("affine", 1)])[0]


def _descend(
    fixed: Volume, moving: Volume, start: np.ndarray, levels: list[tuple[str, int]]
) -> tuple[np.ndarray, bool]:
    matrix, centre, settled, finest = start, fixed.centre(), True, max(fixed.zooms.min(), moving.zooms.min(), 2)
    for kind, factor in levels:
        size = factor * finest
        steps = np.maximum(np.rint(size / fixed.zooms / 1.5), 1).astype(int)
        coarse = Volume(
            fixed.smoothed(size / 2.5).data[:: steps[0], :: steps[1], :: steps[2]], fixed.affine @ np.diag([*steps, 1])
        )
        region = ndimage.binary_dilation(coarse.foreground(), iterations=3)
        matrix, settled = _search(coarse, moving.smoothed(size / 2.5), matrix, centre, region, kind, size / 2)
    return matrix, settled


def shared_information(a: np.ndarray, b: np.ndarray) -> float:
    """Mutual information over the mean entropy: 0 for unrelated values and 1 for a one-to-one relation."""
    joint = np.histogram2d(a, b, 24)[0] / len(a)
    both, first, second = (-(p[p > 0] * np.log(p[p > 0])).sum() for p in (joint, joint.sum(axis=0), joint.sum(axis=1)))
    return float(2 * (first + second - both) / max(first + second, 1e-12))


def _search(
    fixed: Volume, moving: Volume, start: np.ndarray, centre: np.ndarray, region: np.ndarray, kind: str, stride: float
) -> tuple[np.ndarray, bool]:
    import SimpleITK as sitk  # noqa: PLC0415

    def image(data: np.ndarray, like: Volume) -> Any:
        result = sitk.GetImageFromArray(np.ascontiguousarray(data.T))
        result.SetSpacing((like.zooms / _UNIT).tolist())
        result.SetOrigin((like.affine[:3, 3] / _UNIT).tolist())
        result.SetDirection((like.affine[:3, :3] / like.zooms).ravel().tolist())
        return result

    transform: Any = sitk.AffineTransform(3) if kind == "affine" else sitk.Euler3DTransform()
    transform.SetCenter((centre / _UNIT).tolist())
    transform.SetMatrix(start[:3, :3].ravel().tolist())
    transform.SetTranslation(((start[:3] @ np.r_[centre, 1] - centre) / _UNIT).tolist())
    method = sitk.ImageRegistrationMethod()
    method.SetNumberOfThreads(1)  # so that sums, and hence results, are the same on every machine
    method.SetNumberOfWorkUnits(1)
    method.SetMetricAsMeanSquares() if kind == "motion" else method.SetMetricAsMattesMutualInformation(32)
    method.SetMetricFixedMask(image(region.astype(np.uint8), fixed))
    if (share := (12_000 if kind == "motion" else 40_000) / region.sum()) < 1:
        method.SetMetricSamplingStrategy(method.RANDOM)
        method.SetMetricSamplingPercentage(float(share), 1)
    method.SetInterpolator(sitk.sitkLinear)
    method.MetricUseFixedImageGradientFilterOff()
    method.MetricUseMovingImageGradientFilterOff()
    method.SetOptimizerAsRegularStepGradientDescent(
        stride / _UNIT, (0.004 if kind == "motion" else stride / 100) / _UNIT, _STEPS, 0.5, 1e-12
    )
    method.SetInitialTransform(transform, inPlace=True)
    try:
        method.Execute(image(fixed.data, fixed), image(moving.data, moving))
    except RuntimeError:  # the volumes have drifted apart
        return start, False
    matrix = np.eye(4)
    matrix[:3, :3] = np.reshape(transform.GetMatrix(), (3, 3))
    matrix[:3, 3] = _UNIT * np.array(transform.TransformPoint((0.0, 0.0, 0.0)))
    return matrix, method.GetOptimizerIteration() < _STEPS
