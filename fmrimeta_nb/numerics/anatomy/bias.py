"""The smooth shading that a scanner's coils lay over an image, by SimpleITK's N4."""

import numpy as np

from ..signals import alignment
from ..signals.alignment import Volume
from . import itk

_ITERATIONS = [30, 30, 30]  # with one spline across the image, then two, then four: some 50 mm each in a head


def bias_field(volume: Volume, inside: np.ndarray, spacing: float) -> np.ndarray:
    """The factor to divide by, judged by voxels `inside` that are some `spacing` mm apart. Its median there is one."""
    steps = np.maximum(np.rint(spacing / volume.zooms), 2).astype(int)
    some = tuple(slice(None, None, step) for step in steps)
    data, used = volume.data[some].astype(np.float32), inside[some] & (volume.data[some] > 0)
    if used.sum() < 100 or min(data.shape) < 2:
        return np.ones(volume.data.shape, np.float32)
    image, mask = (itk.as_image(values, volume.zooms * steps) for values in (data, used.astype(np.uint8)))
    n4 = itk.tool("N4BiasFieldCorrectionImageFilter", MaximumNumberOfIterations=_ITERATIONS)
    n4.Execute(image, mask)
    logarithm = itk.as_array(n4.GetLogBiasFieldAsImage(image))
    logarithm = np.clip(logarithm, logarithm[used].min(), logarithm[used].max()) - np.median(logarithm[used])
    coarse = Volume(np.exp(logarithm), np.diag([*steps, 1.0]))
    return alignment.resample(coarse, np.eye(4), np.eye(4), volume.data.shape, order=1, fill=None)
