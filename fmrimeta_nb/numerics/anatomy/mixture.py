"""Tissue classes from brightness and place: a mixture of normal distributions with a prior for each voxel.

This is the model of Ashburner and Friston (2005), with the bias field and the warp held fixed.
"""

from typing import NamedTuple

import numpy as np

_MOST_STEPS = 50
_SAMPLE = 60_000  # voxels, which are plenty for so few parameters
_BINS = 40


class Classes(NamedTuple):
    """Each class's probability in each voxel, and the tissues' mean brightness."""

    chances: np.ndarray
    means: np.ndarray


def classify(values: np.ndarray, priors: np.ndarray) -> Classes:
    """`priors` is classes × voxels. The last class is all that is no brain, so its brightness may have any shape."""
    low, high = np.percentile(values, [0.1, 99.9])
    scaled = np.clip((values - low) / ((high - low) or 1), 0, 1).astype(np.float32)
    step = 1 + len(values) // _SAMPLE
    some, expected = scaled[::step], priors[:, ::step]
    chances, weights, before = expected**2, np.ones((len(priors), 1), np.float32), np.array(np.inf)
    for _ in range(_MOST_STEPS):
        model = _fit(some, chances)
        weighted = expected * weights / (expected * weights).sum(axis=0)
        chances = _posterior(some, weighted, *model)
        weights *= ((chances.sum(axis=1) + 1) / (weighted.sum(axis=1) + 1))[:, None]  # more CSF with age, say
        if np.abs(model[0] - before).max() < 2e-4:
            break
        before = model[0]
    return Classes(_posterior(scaled, priors * weights, *model), low + model[0][:, 0] * (high - low))


def _bins(values: np.ndarray) -> np.ndarray:
    return np.minimum((values * _BINS).astype(np.intp), _BINS - 1)


def _fit(values: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    shares = chances[:-1] / (chances[:-1].sum(axis=1, keepdims=True) + 1e-20)
    means = (shares * values).sum(axis=1, keepdims=True)
    variances = (shares * (values - means) ** 2).sum(axis=1, keepdims=True) + 1e-4
    counts = np.bincount(_bins(values), chances[-1], _BINS) + 1
    return means, variances, (counts * _BINS / counts.sum()).astype(np.float32)


def _posterior(
    values: np.ndarray, priors: np.ndarray, means: np.ndarray, variances: np.ndarray, rest: np.ndarray
) -> np.ndarray:
    normal = np.exp(-((values - means) ** 2) / (2 * variances)) / np.sqrt(2 * np.pi * variances)
    joint = np.vstack([normal, rest[_bins(values)]]) * priors + 1e-30
    return joint / joint.sum(axis=0)
