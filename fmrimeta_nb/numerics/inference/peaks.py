"""The local maxima that a paper would list."""

import numpy as np
from scipy import ndimage


def report_peaks(
    volume: np.ndarray, axes: np.ndarray, *, threshold: float, min_voxels: int, min_distance: float, per_cluster: int
) -> np.ndarray:
    """The voxels (n × 3) of peaks of either sign, strongest first. `axes` takes steps in voxels to mm.

    No two are closer than `min_distance`, whatever their signs and clusters.
    """
    places, clusters = [], []
    for sign in (1, -1):
        labels = ndimage.label(sign * volume >= threshold)[0]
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
