import numpy as np
import pytest

from fmrimeta_nb.numerics.decomposition import gram_matrix, leading_rows


@pytest.mark.parametrize(("rows", "voxels"), [(60, 200), (1600, 200), (1600, 5)])
def test_leading_rows_equal_the_singular_vectors(rows, voxels):
    data = np.random.default_rng(0).standard_normal((rows, voxels), np.float32)
    left, singular, _ = np.linalg.svd(data.astype(float), full_matrices=False)
    values, vectors = leading_rows(gram_matrix([data[:25], data[25:]]), 12)
    rank = min(voxels, 12)
    np.testing.assert_allclose(values, np.pad(singular**2, (0, 12))[:12], atol=1e-7)
    np.testing.assert_allclose(np.abs(vectors[:, :rank].T @ left[:, :rank]), np.eye(rank), atol=1e-6)
