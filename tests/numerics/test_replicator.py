import numpy as np
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fmrimeta_nb.numerics.networks.replicator import extract, replicate

MATRICES = st.integers(2, 9).flatmap(lambda n: arrays(float, (n, n), elements=st.integers(0, 3) | st.floats(0.01, 9)))


@given(MATRICES, st.booleans(), st.integers(1, 40))
def test_stays_on_the_simplex_and_never_loses_fitness(half, diagonal, patience):
    weights = np.triu(half, not diagonal) + np.triu(half, 1).T
    assume(weights.any())
    runs = list(extract(weights, patience))
    for run in runs:
        x, w = run.trajectory, weights[np.ix_(run.nodes, run.nodes)]
        assert (x >= 0).all()
        np.testing.assert_allclose(x.sum(axis=1), 1)
        np.testing.assert_allclose(x[0], 1 / len(w))
        assert (np.diff(np.einsum("ti,ij,tj->t", x, w, x)) >= -1e-12).all()
    members = np.concatenate([run.members for run in runs])
    assert len(set(members)) == len(members)


def test_figure_3_2_of_neumann():
    weights = np.eye(6)
    for a, b in ["13", "14", "15", "16", "23", "24", "25", "26", "34"]:
        weights[int(a) - 1, int(b) - 1] = weights[int(b) - 1, int(a) - 1] = 1
    assert replicate(weights, 1500).trajectory[-1].round(3).tolist() == [0.001, 0.001, 0.499, 0.499, 0, 0]
    np.testing.assert_allclose(
        np.abs(np.linalg.eigh(weights)[1][:, -1]), [0.468, 0.468, 0.437, 0.437, 0.298, 0.298], atol=0.001
    )
