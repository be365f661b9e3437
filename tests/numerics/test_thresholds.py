import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage, stats

from fmrimeta_nb.numerics.inference.clusters import label_voxels
from fmrimeta_nb.numerics.inference.thresholds import Maxima, VoxelNull, find_clusters

EDGES = np.linspace(-6, 12, 18001)
NULL = VoxelNull(EDGES, stats.norm.logsf(EDGES))


@given(arrays(bool, array_shapes(min_dims=3, max_dims=3, max_side=7), elements=st.booleans(), fill=st.nothing()))
def test_labels_equal_scipy(volume):
    found = label_voxels(np.flatnonzero(volume), *volume.shape[1:])
    np.testing.assert_array_equal(found + 1, ndimage.label(volume)[0][volume])


@pytest.fixture
def volume():
    values = np.random.default_rng(1).normal(size=(12, 13, 14))
    values[2:6, 2:6, 2:6] += 5
    values[8:10, 8:10, 8:10] += 6
    return values


def find(volume, correction, alpha=0.05, maxima=None):
    return find_clusters(
        volume.ravel(), np.arange(volume.size), volume.shape, NULL,
        correction=correction, alpha=alpha, cluster_p=0.001, maxima=maxima,
    )  # fmt: skip


@pytest.mark.parametrize("correction", ["none", "bonferroni", "fdr"])
def test_voxel_corrections_equal_their_definitions(volume, correction):
    p = np.exp(NULL.log_p(volume.ravel()))
    adjusted = {"none": p, "bonferroni": p * p.size, "fdr": stats.false_discovery_control(p)}[correction]
    clusters = find(volume, correction)
    np.testing.assert_array_equal(clusters.members, np.flatnonzero(adjusted <= 0.05))
    np.testing.assert_allclose(clusters.p, adjusted[clusters.peaks])
    assert (np.diff(clusters.sizes) <= 0).all()
    for label, peak in enumerate(clusters.peaks):
        assert volume.flat[peak] == volume.flat[clusters.members[clusters.labels == label]].max()


def test_each_family_wise_correction_uses_its_own_maxima(volume):
    maxima = Maxima(np.full(99, 6.0), np.full(99, 20.0), np.full(99, 10.0))
    by_voxel, by_size, by_mass = (find(volume, c, maxima=maxima) for c in ("voxel", "cluster", "mass"))
    np.testing.assert_array_equal(by_voxel.members, np.flatnonzero(volume > 6))
    assert (len(by_size.sizes), by_size.cluster_threshold, by_size.p[0]) == (1, 21, 0.01)
    assert len(by_mass.sizes) == 2


@pytest.mark.parametrize("correction", ["none", "bonferroni", "fdr"])
def test_nothing_survives(correction):
    clusters = find(np.zeros((3, 3, 3)), correction)
    assert len(clusters.members) == len(clusters.p) == 0
    assert 1.6 < clusters.threshold < 3
