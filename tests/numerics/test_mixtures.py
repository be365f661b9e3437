"""Mixtures against R's mclust, and against their definitions."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import fmrimeta_nb as fm
from fmrimeta_nb.numerics.mixtures.agglomeration import _balanced, partitions
from fmrimeta_nb.numerics.mixtures.covariances import MODELS, parameter_count
from fmrimeta_nb.numerics.mixtures.fitting import fit_models


@pytest.fixture(scope="module")
def mclust(tmp_path_factory):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(mclust)"], capture_output=True).returncode
    ):
        pytest.skip("R's mclust is not installed")
    folder = tmp_path_factory.mktemp("mclust")

    def run(columns, most, *mode):
        np.savetxt(folder / "in.csv", columns, delimiter=",")
        script = Path(__file__).parents[1] / "mclust.R"
        subprocess.run(["Rscript", script, folder / "in.csv", str(most), folder / "out.csv", *mode], check=True)
        return pd.read_csv(folder / "out.csv")

    return run


def xyz(foci):
    return foci.table[["x", "y", "z"]].to_numpy()


@pytest.mark.parametrize("load", [fm.datasets.load_pain, fm.datasets.load_semantic])
def test_each_model_reaches_mclusts_likelihood_from_the_same_start(mclust, load):
    points = xyz(load())
    starts = partitions(points, 15)
    theirs = mclust(np.column_stack([points, starts.T]), 15, "fixed")
    fits = [dict(zip(MODELS, fit_models(points, points, start), strict=True)) for start in starts]
    ours = [fits[row.count - 1][row.model].log_likelihood for row in theirs.itertuples()]
    np.testing.assert_allclose(ours, theirs["log_likelihood"], rtol=1e-4)
    assert [parameter_count(row.model, row.count) for row in theirs.itertuples()] == theirs["parameters"].tolist()


def check_winner(mclust, clustering):
    theirs = mclust(xyz(clustering.foci), 30)
    winner = theirs.loc[theirs["bic"].idxmax()]
    assert clustering.best == (winner["model"], winner["count"])
    assert clustering.bic.max(axis=None) == pytest.approx(winner["bic"], abs=0.1)


@pytest.mark.parametrize("load", [fm.datasets.load_pain, fm.datasets.load_semantic])
def test_our_own_start_finds_mclusts_winner(mclust, load):
    check_winner(mclust, fm.AleMetaAnalysis(load(), sigma=5, correction="none", alpha=0.001).cluster())


@pytest.mark.realdata
@pytest.mark.parametrize(
    "name",
    ["gingerale/foci.txt", "foci_files/Emotion_Cluster_07132016_3_of_5.txt", "foci_files/Soc_Comm_Pure_MNI.txt"],
)
def test_also_with_many_repeated_coordinates(mclust, data, name):
    check_winner(mclust, fm.AleMetaAnalysis(data(name), sigma=5, correction="none", alpha=0.001).cluster())


def test_fits_obey_their_models_and_give_their_likelihood(pain):
    points = xyz(pain)
    for model, fit in zip(MODELS, fit_models(points, points, partitions(points, 4)[3]), strict=True):
        parts = zip(fit.weights, fit.means, fit.covariances, strict=True)
        logs = np.array([np.log(w) + stats.multivariate_normal(m, c).logpdf(points) for w, m, c in parts])
        assert fit.log_likelihood == pytest.approx(logsumexp(logs, axis=0).sum(), rel=1e-9)
        np.testing.assert_allclose(fit.memberships(points), np.exp(logs - logsumexp(logs, axis=0)).T, atol=1e-9)

        volume = np.cbrt(fit.variances.prod(axis=1))
        properties = volume, fit.variances / volume[:, None], np.abs(fit.axes)
        for letter, values, identity in zip(model, properties, (None, 1, np.eye(3)), strict=True):
            assert np.allclose(values, identity if letter == "I" else values[0]) == (letter != "V")


def test_agglomeration_equals_a_search_of_all_pairs():
    points = np.random.default_rng(0).normal(size=(30, 3)) * [30, 10, 20]
    z = _balanced(points)

    def term(rows):
        d = z[rows] - z[rows].mean(axis=0)
        return len(d) * np.log(max(np.linalg.det(d.T @ d / len(d)), 0) + ((d**2).sum() + (z**2).mean()) / len(d))

    groups, found = [[i] for i in range(30)], partitions(points, 30)
    while len(groups) > 1:
        a, b = min(
            ((a, b) for a in groups for b in groups if a < b), key=lambda p: term(p[0] + p[1]) - sum(map(term, p))
        )
        groups = [group for group in groups if group not in (a, b)] + [sorted(a + b)]
        assert sorted(np.flatnonzero(found[len(groups) - 1] == k).tolist() for k in range(len(groups))) == sorted(
            groups
        )
