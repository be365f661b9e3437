import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from fmrimeta_nb.numerics.inference.arrangements import arrange
from fmrimeta_nb.numerics.inference.tfce import make_lattice, tfce


def by_thresholds(volume, weights, steps, powers):
    total, du = np.zeros(volume.shape), volume.max() / steps
    for u in (np.arange(steps) + 0.5) * du:
        labels = ndimage.label(volume >= u)[0]
        total += (labels > 0) * np.bincount(labels.ravel(), weights.ravel())[labels] ** powers[0] * u ** powers[1] * du
    return total


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from([(0.5, 2), (1, 1.5)]), st.booleans())
def test_equals_the_sum_over_small_steps(seed, powers, ties):
    rng = np.random.default_rng(seed)
    volume, inside = ndimage.gaussian_filter(rng.normal(size=(7, 6, 5)), 0.8) * 8, rng.random((7, 6, 5)) < 0.9
    volume, weights = (volume.round() if ties else volume) * inside, rng.uniform(0.1, 2, inside.shape)
    slow = by_thresholds(volume, weights, 2000, powers)[inside]
    np.testing.assert_allclose(
        tfce(volume[inside], make_lattice(inside), weights[inside], powers), slow, atol=3e-3 * slow.max()
    )


def test_equals_the_tfce_package():
    peer = pytest.importorskip("tfce")
    volume = (ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(30, 31, 32)), 2) * 20).astype("f4")
    lattice, values = make_lattice(np.ones(volume.shape, bool)), volume.ravel().astype(float)
    ours = tfce(values, lattice) - tfce(-values, lattice)
    np.testing.assert_allclose(ours, peer.tfce(volume, connectivity=6).ravel(), rtol=1e-4, atol=1e-6)


@given(st.lists(st.integers(0, 2), min_size=3, max_size=6).filter(lambda groups: len(set(groups)) > 1))
def test_enumeration_visits_each_order_once(groups):
    arrangements = arrange(np.column_stack([np.ones(len(groups)), groups - np.mean(groups)]), 1000, 0)
    orders = [tuple(arrangements.take(i)[:, 1]) for i in range(arrangements.n_null + 1)]
    assert len(set(orders)) == len(orders) == arrangements.possible
    assert len({tuple(sorted(order)) for order in orders}) == 1
