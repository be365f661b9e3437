import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, ndtri_exp

from fmrimeta_nb.numerics.kernels.sums import log_tail_of_sum, saddlepoint_log_tail


def test_equals_enumeration():
    counts = np.array([[5, 0, 2, 1], [1, 1, 1, 0], [7, 3, 0, 2]], np.int32)
    sums = np.array([sum(draw) for draw in itertools.product(*(np.repeat(range(4), row) for row in counts))])
    found = np.exp(log_tail_of_sum(counts, 8))
    np.testing.assert_allclose(found[:9], [(sums >= k).mean() for k in range(9)])


@pytest.mark.parametrize(("n", "tolerance"), [(40, 1e-9), (3000, 2e-3)])
def test_binomial_tail_far_below_what_a_float_holds(n, tolerance):
    up_to = int(n * 0.8)
    found = log_tail_of_sum(np.tile(np.array([99, 1], np.int32), (n, 1)), up_to)
    log_pmf = stats.binom.logpmf(np.arange(n + 1), n, 0.01)
    exact = np.array([logsumexp(log_pmf[k:]) for k in range(up_to + 1)])
    np.testing.assert_allclose(found[: up_to + 1], exact, rtol=tolerance, atol=1e-9)
    assert exact[-1] < -100


def test_saddlepoint_agrees_with_convolution_for_many_experiments():
    rng = np.random.default_rng(0)
    radii = 18 * rng.random((300, 20_000)) ** (1 / 3)
    counts = np.array([np.bincount(np.rint(400 * np.exp(-(r**2) / 32)).astype(int), minlength=401) for r in radii])
    counts[:, 0] += 200_000
    exact = log_tail_of_sum(counts.astype(np.int32), 6000)
    z, approximate = (-ndtri_exp(tail[exact < -3]) for tail in (exact, saddlepoint_log_tail(counts, len(exact))))
    assert z.max() > 10
    assert np.abs(z - approximate).max() < 0.01
