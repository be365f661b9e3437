"""The local maxima that a paper would list."""

import numpy as np
import scipy


def report_peaks(
    volume: np.ndarray, axes: np.ndarray, *, threshold: float, min_voxels: int, min_distance: float, per_cluster: int
) -> np.ndarray:
    """The voxels (n × 3) of peaks of either sign, strongest first. `axes` takes steps in voxels to mm.

    No two are closer than `min_distance`, whatever their signs and clusters.
    """
    places, clusters = [], []
    for sign in (1, -1):
        labels = scipy.ndimage.label(sign * volume >= threshold)[0]
        large = np.bincount(labels.ravel()) >= min_voxels
        large[0] = False
        found = np.argwhere(large[labels])
        padded, heights = np.pad(sign * volume, 1), sign * volume[tuple(found.T)]
        for step in np.ndindex(3, 3, 3):
            highest = heights >= padded[tuple((found + step).T)]
            found, heights = found[highest], heights[highest]
        places.append(found)
        clusters.append(sign * labels[tuple(found.T)])
    voxels, cluster = np.concatenate(places), np.concatenate(clusters)
    xyz, kept = voxels @ axes.T, list[int]()
    for i in np.argsort(-np.abs(volume[tuple(voxels.T)]), kind="stable"):
        has_room = (cluster[kept] == cluster[i]).sum() < per_cluster
        if has_room and (np.linalg.norm(xyz[kept] - xyz[i], axis=1) >= min_distance - 1e-6).all():
            kept.append(i)
    return voxels[kept]


def local_maxima(voxels: np.ndarray, heights: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Which of the `voxels` (n × 3) have no higher one of their cluster among their 26 neighbours.

    A flat top counts once, by the voxel nearest to its middle. A flat shoulder, which leads on upwards, does not count.
    """
    if not len(voxels):
        return np.zeros(0, int)
    places = voxels - voxels.min(axis=0) + 1
    index = np.full(places.max(axis=0) + 2, -1)
    index[tuple(places.T)] = np.arange(len(places))
    is_lower, level = np.zeros(len(places), bool), []
    for step in np.ndindex(3, 3, 3):
        other = index[tuple((places + step - 1).T)]
        beside = (other >= 0) & (clusters[other] == clusters)
        is_lower |= beside & (heights[other] > heights)
        own = np.flatnonzero(beside & (heights[other] == heights))
        level.append(np.array([own, other[own]]))
    pairs = np.hstack(level)
    if pairs.shape[1] == len(places):  # each voxel is level with itself alone
        return np.flatnonzero(~is_lower)
    links = scipy.sparse.coo_array((np.ones(pairs.shape[1]), pairs), (len(places),) * 2)
    flats = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    middles = np.column_stack([np.bincount(flats, axis) for axis in places.T]) / np.bincount(flats)[:, None]
    tops = np.flatnonzero(np.bincount(flats, is_lower)[flats] == 0)
    tops = tops[np.argsort(((places[tops] - middles[flats[tops]]) ** 2).sum(axis=1), kind="stable")]
    return tops[np.unique(flats[tops], return_index=True)[1]]


def spread_out(xyz: np.ndarray, clusters: np.ndarray, min_distance: float) -> np.ndarray:
    """Whether to keep each point: not if an earlier one of its cluster was kept that is closer than `min_distance`."""
    keep = np.ones(len(xyz), bool)
    for i in range(len(xyz)):
        if keep[i]:
            near = np.linalg.norm(xyz[i + 1 :] - xyz[i], axis=1) < min_distance - 1e-6
            keep[i + 1 :] &= ~(near & (clusters[i + 1 :] == clusters[i]))
    return keep
