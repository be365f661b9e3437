"""The efficiency of designs, and the model of regions whose standard error it predicts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

import fmrimeta_nb as fm


def blocks(length):
    onsets = np.arange(0, 400, length)
    return pd.DataFrame({"onset": onsets, "duration": length, "trial_type": np.resize(["a", "b", "c"], len(onsets))})


EVENTS = blocks(16).query("trial_type != 'c'")
MODEL = {"contrast": "a - b", "tr": 2}
COVARIANCE = linalg.toeplitz(0.3 ** np.arange(200))
NOISE = np.linalg.cholesky(COVARIANCE) @ np.random.default_rng(0).standard_normal((200, 2000))


def test_regions_equal_statsmodels():
    fit = fm.RegionGlm(NOISE[:, :3], EVENTS, noise="ols", **MODEL)
    for series, row in zip(NOISE.T, fit.table.itertuples(), strict=False):
        test = sm.OLS(series, fit.design).fit().t_test("a - b")
        assert (row.effect, row.se, row.p) == pytest.approx((test.effect[0], test.sd[0, 0], float(test.pvalue)))


def test_the_predicted_standard_error_is_that_of_the_fits():
    fit = fm.RegionGlm(NOISE, EVENTS, **MODEL)
    planned = fm.DesignEfficiency(EVENTS, n_scans=200, autocorrelation=0.3, **MODEL).table.iloc[0]
    exact = sm.GLS(NOISE[:, 0], fit.design, COVARIANCE).fit().normalized_cov_params.loc[["a", "b"], ["a", "b"]]
    assert planned["efficiency"] == pytest.approx(1 / ([1, -1] @ exact.to_numpy() @ [1, -1]))
    assert fit.table["effect"].std() == pytest.approx(planned["se"], rel=0.05)
    assert stats.binomtest(int((fit.table["p"] < 0.05).sum()), 2000, 0.05).pvalue > 0.01


def test_blocks_can_be_too_short_and_too_long():
    schedules = [blocks(length).query("trial_type != 'c'") for length in (2, 16, 80)]
    table = fm.DesignEfficiency(schedules, n_scans=200, **MODEL).table
    assert table["efficiency"].idxmax() == 1
    assert table["kept"][2] < 0.3 < 0.9 < table["kept"][1]


def test_a_list_of_region_models_goes_to_a_group():
    series = [pd.DataFrame(NOISE[:, i : i + 2], columns=["x", "y"]) for i in (0, 2, 4)]
    fits = [fm.RegionGlm(table, EVENTS, **MODEL) for table in (series[0], series[1][["y", "x"]], series[2])]
    x = pd.concat([fit.table for fit in fits]).query("region == 'x'")
    group = fm.BayesGroup(fits[:2]).update(fits[2]).table.set_index("region")
    assert group.loc["x", "mean"] == pytest.approx(np.average(x["effect"], weights=x["se"] ** -2))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"n_scans": 100}, "begin after its end"),
        ({"names": ["a", "b"]}, "1 different name"),
        ({"autocorrelation": 1}, "at most 0.95"),
        ({"high_pass": 0.01}, "pass 100"),
        ({"contrast": "a - d"}, "'d'"),
    ],
)
def test_bad_plans_are_named(arguments, cause):
    with pytest.raises(fm.InputError, match=cause):
        fm.DesignEfficiency(EVENTS, **MODEL | {"n_scans": 200} | arguments)


def test_slips_with_regions_and_schedules_are_named():
    series, run = NOISE[:, :3], fm.simulate.planted_latencies(n_scans=60)
    fit, glm = fm.RegionGlm(series, EVENTS, **MODEL), fm.Glm(run.bold, run.events, contrast="task")
    cases = {
        "Transpose it": lambda: fit.replace(series=series.T),
        "no noise in 'region_1'": lambda: fit.replace(confounds=series[:, :1]),
        "No region is in all": lambda: fm.BayesGroup([fit, fit.replace(series=pd.DataFrame(series, columns=[*"xyz"]))]),
        "give a list and names=": lambda: fm.DesignEfficiency({"a": EVENTS, "b": EVENTS}, n_scans=200, **MODEL),
    }
    for cause, build in cases.items():
        with pytest.raises(fm.InputError, match=cause):
            build()
    for first, contrast in ((fit, "b - a"), (glm, "-task")):
        with pytest.warns(fm.InputWarning, match="contrasts differ"):
            assert "contrasts differ" in " ".join(fm.BayesGroup([first, first.replace(contrast=contrast)]).notes)
