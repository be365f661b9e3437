"""From a statistic and its null distribution to the clusters that survive a correction."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ..engine.permutation import critical_value, permutation_p
from .clusters import highest_of_each, label_sides, label_voxels

PLAIN_CORRECTIONS: tuple[str, ...] = ("none", "bonferroni", "fdr")
"""Those that need nothing but p values."""


@dataclass(frozen=True)
class VoxelNull:
    """The null distribution of one voxel's statistic, as a step function."""

    edges: np.ndarray  # ascending; values from edges[i] up to the next edge have the p value of step i
    log_tail: np.ndarray

    @classmethod
    def from_counts(cls, edges: np.ndarray, counts: np.ndarray) -> "VoxelNull":
        """The null of pooled draws, of which ``counts[i]`` fell on step i."""
        reached = np.cumsum(counts[::-1])[::-1]
        return cls(edges, np.log((1 + reached) / (1 + reached[0])))

    def log_p(self, values: np.ndarray) -> np.ndarray:
        """The logarithm of each value's uncorrected p."""
        return self.log_tail[np.maximum(np.searchsorted(self.edges, values, side="right") - 1, 0)]

    def critical(self, p: float) -> float:
        """The smallest value whose p is at most `p`; infinite if there is none."""
        step = int(np.searchsorted(-self.log_tail, -np.log(p), side="left"))
        return float(self.edges[step]) if step < len(self.edges) else np.inf


class NormalNull:
    """The null distribution of a z score."""

    def log_p(self, values: np.ndarray) -> np.ndarray:
        """The logarithm of each value's one-sided p."""
        return scipy.special.log_ndtr(-values)

    def critical(self, p: float) -> float:
        """The z whose p is `p`, but never below zero."""
        return max(float(-scipy.special.ndtri(p)), 1e-12)


class Maxima(NamedTuple):
    """The largest value, cluster size (voxels) and cluster mass in each null map."""

    value: np.ndarray
    size: np.ndarray
    mass: np.ndarray


class Clusters(NamedTuple):
    """Surviving clusters, largest first. Voxels are given by their places among the mask's voxels."""

    threshold: float  # the value that a voxel must reach
    cluster_threshold: float | None  # the size (voxels) or mass that a cluster must reach
    members: np.ndarray  # the surviving voxels
    labels: np.ndarray  # their clusters, from 0
    sizes: np.ndarray
    peaks: np.ndarray
    p: np.ndarray  # corrected: of the cluster for "cluster" and "mass", else of its peak

    def highest(self, values: np.ndarray) -> np.ndarray:
        """The highest in each cluster of `values`, which has one for every voxel of the mask."""
        return highest_of_each(self.labels, values[self.members].astype(float), len(self.sizes))

    def only(self, keep: np.ndarray) -> "Clusters":
        """The clusters for which `keep` is true."""
        kept = keep[self.labels]
        voxels = self.members[kept], (np.cumsum(keep) - 1)[self.labels[kept]]
        return Clusters(
            self.threshold, self.cluster_threshold, *voxels, self.sizes[keep], self.peaks[keep], self.p[keep]
        )


def find_clusters(
    values: np.ndarray,
    voxels: np.ndarray,
    shape: tuple[int, ...],
    null: VoxelNull | NormalNull,
    *,
    correction: str,
    alpha: float,
    cluster_p: float,
    maxima: Maxima | None = None,
) -> Clusters:
    """Threshold `values`, which lie at the ascending flat indices `voxels` of a grid.

    The corrections ``"voxel"``, ``"cluster"`` and ``"mass"`` need `maxima`, drawn at ``null.critical(cluster_p)``.
    """
    if correction == "fdr":
        ranked, adjusted = _false_discoveries(values, null, alpha)
        threshold = null.critical(alpha * max(len(ranked), 1) / len(values))
        threshold = min(threshold, ranked[0]) if len(ranked) else threshold
    elif correction == "voxel":
        assert maxima is not None
        threshold = critical_value(maxima.value, alpha)
    else:
        threshold = null.critical({"none": alpha, "bonferroni": alpha / len(values)}.get(correction, cluster_p))

    members = np.flatnonzero(values >= threshold)
    found = group_voxels(values, members, voxels, shape)
    labels, sizes, heights = found.labels, found.sizes, values[found.peaks]

    cluster_threshold = None
    keep = np.ones(len(sizes), bool)
    if correction in ("cluster", "mass"):
        assert maxima is not None
        by_size = correction == "cluster"
        measure = sizes if by_size else np.bincount(labels, values[members] - threshold)
        draws = maxima.size if by_size else maxima.mass
        p, cluster_threshold = permutation_p(measure, draws), critical_value(draws, alpha)
        cluster_threshold = float(np.ceil(cluster_threshold)) if by_size else cluster_threshold
        keep = p <= alpha
    elif correction == "voxel":
        assert maxima is not None
        p = permutation_p(heights, maxima.value)
    elif correction == "fdr":
        p = adjusted[np.searchsorted(ranked, heights)]
    else:
        p = np.exp(null.log_p(heights)) * (len(values) if correction == "bonferroni" else 1)

    return found._replace(threshold=threshold, cluster_threshold=cluster_threshold, p=p).only(keep)


def portable_limit(null: VoxelNull | NormalNull, maxima: Maxima, correction: str, alpha: float) -> float:
    """The size, the mass or the −log p that a family-wise `correction` demands."""
    return critical_value(
        {"voxel": -null.log_p(maxima.value), "cluster": maxima.size}.get(correction, maxima.mass), alpha
    )


def reaching(
    values: np.ndarray,
    voxels: np.ndarray,
    shape: tuple[int, ...],
    null: VoxelNull | NormalNull,
    *,
    correction: str,
    cluster_p: float,
    limit: float,
) -> np.ndarray:
    """The places of the voxels that survive a `portable_limit`."""
    if correction == "voxel":
        return np.flatnonzero(values >= null.critical(np.exp(-min(limit, 700))))
    threshold = null.critical(cluster_p)
    members = np.flatnonzero(values >= threshold)
    labels = label_voxels(voxels[members], shape[1], shape[2])
    return members[np.bincount(labels, values[members] - threshold if correction == "mass" else None)[labels] >= limit]


def group_voxels(values: np.ndarray, members: np.ndarray, voxels: np.ndarray, shape: tuple[int, ...]) -> Clusters:
    """The clusters among the ascending places `members`, without a test. Positive and negative values never join."""
    labels = label_sides(voxels[members], values[members] < 0, shape)
    sizes, size_of = np.bincount(labels), np.abs(values[members])
    heights = highest_of_each(labels, size_of.astype(float), len(sizes))

    # A flat top, as counts have, is represented by the voxel nearest to its middle.
    tops = np.flatnonzero(size_of == heights[labels])
    places = np.column_stack(np.unravel_index(voxels[members[tops]], shape))
    middles = (
        np.column_stack([np.bincount(labels[tops], axis) for axis in places.T]) / np.bincount(labels[tops])[:, None]
    )
    tops = tops[np.argsort(((places - middles[labels[tops]]) ** 2).sum(axis=1), kind="stable")]
    peaks = members[tops[np.unique(labels[tops], return_index=True)[1]]]

    order = np.lexsort((-heights, -sizes))
    weakest = float(size_of.min(initial=np.inf))
    return Clusters(weakest, None, members, np.argsort(order)[labels], sizes[order], peaks[order], heights * np.nan)


def adjust_p(p: np.ndarray, correction: str) -> np.ndarray:
    """p values after one of the `PLAIN_CORRECTIONS`.

    >>> adjust_p(np.array([0.01, 0.4, 0.02]), "fdr").tolist()
    [0.03, 0.4, 0.03]
    """
    if correction != "fdr":
        return np.minimum(p * len(p), 1) if correction == "bonferroni" else p
    order, adjusted = np.argsort(-p), np.empty(len(p))
    adjusted[order] = np.minimum.accumulate(p[order] * (len(p) / np.arange(len(p), 0, -1)))
    return adjusted


def clusters_by_p(
    values: np.ndarray, p: np.ndarray, alpha: float, voxels: np.ndarray, shape: tuple[int, ...]
) -> Clusters:
    """The clusters of the voxels whose corrected `p` is at most `alpha`, each with its smallest p."""
    found = group_voxels(values, np.flatnonzero(p <= alpha), voxels, shape)
    return found._replace(p=-found.highest(-p))


def _false_discoveries(values: np.ndarray, null: VoxelNull | NormalNull, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The ascending values that pass Benjamini and Hochberg's test, with their adjusted p."""
    ranked = np.sort(values[values >= null.critical(alpha)])
    adjusted = np.minimum.accumulate(np.exp(null.log_p(ranked)) * len(values) / np.arange(len(ranked), 0, -1))
    return ranked[adjusted <= alpha], adjusted[adjusted <= alpha]
