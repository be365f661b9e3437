import itertools

import numpy as np
import pytest
from scipy import stats

import fmrimeta_nb as fm

SHARED, LEFT, RIGHT = [0, -20, 0], [-20, 10, 0], [20, 10, 0]


def simulated(ball, centres, n, seed):
    return fm.simulate.planted_foci(
        centres, n_experiments=n, n_noise=3 * n, hit_rate=0.9, spread=3, mask=ball, random_state=seed
    ).foci


def distance(row, centre):
    return np.linalg.norm(row[["x", "y", "z"]].to_numpy(float) - centre)


@pytest.fixture(params=[fm.AleMetaAnalysis, fm.KdaMetaAnalysis])
def sides(request, ball):
    sets = simulated(ball, [SHARED, LEFT], 30, 1), simulated(ball, [SHARED, RIGHT], 18, 2)
    return [request.param(foci, mask=ball, n_perm=500) for foci in sets]


def test_contrast_finds_what_differs_in_both_directions(sides):
    contrast = sides[0].contrast(sides[1])
    assert contrast.n_perm == 500
    table = contrast.table.drop_duplicates("direction").set_index("direction")
    assert distance(table.loc["first > second"], LEFT) <= 7
    assert distance(table.loc["second > first"], RIGHT) <= 7
    assert min(distance(row, SHARED) for _, row in contrast.table.iterrows()) > 15
    maps = {name: image.get_fdata() for name, image in contrast.maps.items()}
    np.testing.assert_array_equal(maps["labels"] > 0, maps["p_fwe"] <= 0.05)
    assert (maps["z"] * maps["difference"] >= 0).all()
    np.testing.assert_allclose(
        sides[1].contrast(sides[0].foci).maps["difference"].get_fdata(), -maps["difference"], atol=1e-12
    )


def test_p_values_equal_enumeration_of_ale_differences(ball):
    foci = simulated(ball, [LEFT], 7, 3)
    names = foci.table["experiment"].unique().tolist()

    def ale(chosen):
        return fm.AleMetaAnalysis(foci.query(f"experiment in {list(chosen)}"), mask=ball, sigma=8)

    splits = [(a, set(names) - set(a)) for a in itertools.combinations(names, 3)]
    first, second = (np.array([ale(split[i]).maps["ale"].get_fdata() for split in splits]) for i in (0, 1))
    differences, means = first - second, np.log1p(-second) / 4 - np.log1p(-first) / 3
    contrast = ale(splits[0][0]).contrast(ale(splits[0][1]), n_perm=20_000)
    np.testing.assert_allclose(contrast.maps["difference"].get_fdata(), means[0], atol=1e-12)

    one_sided = (np.sign(means[0]) * (differences - differences[0]) >= -1e-14).mean(axis=0)
    np.testing.assert_allclose(contrast.maps["p"].get_fdata(), np.minimum(2 * one_sided, 1), atol=0.03)
    family_wise = (np.abs(means).max(axis=(1, 2, 3), keepdims=True) >= np.abs(means[0]) - 1e-14).mean(axis=0)
    np.testing.assert_allclose(contrast.maps["p_fwe"].get_fdata(), family_wise, atol=0.015)


def test_false_positive_rate_with_unequal_sets_and_a_shared_signal(ball):
    """A quick version of benchmarks/error_rates.py."""
    rejected = 0
    for seed in range(300):
        first = fm.AleMetaAnalysis(
            simulated(ball, [SHARED], 14, seed), mask=ball, n_perm=99, random_state=seed, n_jobs=1
        )
        rejected += len(first.contrast(simulated(ball, [SHARED], 6, 1000 + seed)).table) > 0
    low, high = stats.binom.interval(0.99, 300, 0.05)
    assert low <= rejected <= high


def test_conjunction_is_the_minimum_of_what_survives(sides):
    both = sides[0].conjunction(sides[1])
    a, b = (side.maps["thresholded"].get_fdata() for side in sides)
    np.testing.assert_array_equal(both.maps["thresholded"].get_fdata(), np.minimum(a, b))
    assert len(both.table) == 1
    assert distance(both.table.loc[0], SHARED) <= 7
    assert both.table.loc[0, "p"] == 1 / 501


@pytest.mark.filterwarnings("ignore:The sets are not")
def test_a_set_against_itself(small):
    contrast = small.contrast(small)
    assert contrast.table.empty
    assert "not independent" in " ".join(contrast.notes)
    assert contrast.explore().code == "fm.AleMetaAnalysis(foci, mask=mask, n_perm=200).contrast(second)"


def test_unlike_analyses_are_refused(small):
    for other, params, words in [
        (small.replace(sigma=5), {}, "sigma is None in the first"),
        (small.replace(mask=None), {}, "one mask"),
        (fm.KdaMetaAnalysis(small.foci), {}, "must be a.* AleMetaAnalysis"),
        (small, {"correction": "cluster"}, "'voxel'"),
        (small, {"correction": "none", "alpha": 0.005}, "two directions"),
        (small, {"sigma": 4}, "argument of .contrast"),
    ]:
        with pytest.raises(fm.InputError, match=words):
            small.contrast(other, **params)
