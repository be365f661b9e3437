import numpy as np
import pytest
from scipy import integrate, special, stats

from fmrimeta_nb.numerics.inference.scores import z_from_t


@pytest.mark.parametrize(("t", "df"), [(3, 10), (12, 5), (60, 5000), (40, 1e6), (1e4, 200), (1e40, 20), (150, 400)])
def test_equals_the_integral_of_the_density(t, df):
    top = stats.t.logpdf(t, df)
    scale = (df + t * t) / ((df + 1) * t)
    area = integrate.quad(lambda u: np.exp(stats.t.logpdf(t + u * scale, df) - top), 0, np.inf)[0]
    expected = -special.ndtri_exp(top + np.log(area * scale))
    np.testing.assert_allclose(z_from_t(np.array([t, -t], float), np.array(df)), [expected, -expected], rtol=1e-7)


def test_stays_finite_and_ordered():
    z = z_from_t(np.geomspace(1e-3, 1e300, 3000), np.array(30))
    assert np.isfinite(z).all()
    assert (np.diff(z) > 0).all()
    assert np.isnan(z_from_t(np.array([2.0, 2.0]), np.array([0, np.nan]))).all()
