import io
import threading

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import fmrimeta_nb as fm
from fmrimeta_nb.display.slices import Layer, paint_slices


def parts(explorer):
    """The picture, the status line and the table."""
    return [child.value for child in explorer.children[1:]]


def move(explorer, **values):
    for name, value in values.items():
        explorer.controls[name].value = value
    explorer.wait(120)


def test_the_picture_table_and_code_follow_the_controls(pain):
    explorer = fm.AleMetaAnalysis(pain, correction="none", alpha=0.001).explore()
    assert set(explorer.controls) >= {"sigma", "correction", "alpha", "cluster_p", "x", "y", "z"}
    assert explorer.controls["cluster_p"].disabled
    before = parts(explorer)
    move(explorer, sigma=6, alpha=10**-3.3)
    assert all(old != new for old, new in zip(before, parts(explorer), strict=True))
    assert explorer.code == "fm.AleMetaAnalysis(fm.datasets.load_pain(), sigma=6.0, correction='none', alpha=0.0005)"
    pd.testing.assert_frame_equal(eval(explorer.code, {"fm": fm}).table, explorer.result.table)

    before = parts(explorer)
    move(explorer, z=40)
    assert [old == new for old, new in zip(before, parts(explorer), strict=True)] == [False, True, True]
    move(explorer, sigma_automatic=True)
    assert explorer.result.sigma is None
    assert "image/png" in explorer._repr_mimebundle_()


def test_the_newest_change_wins(small):
    explorer = small.replace(fwhm=10).explore()
    for sigma in np.linspace(3, 9, 50):
        explorer.controls["sigma"].value = sigma
    explorer.wait(120)
    assert (explorer.result.sigma, explorer.result.fwhm) == (9, None)
    assert parts(explorer)[1:] == parts(small.replace(sigma=9).explore())[1:]


@pytest.mark.parametrize("method", ["modern", "classic"])
def test_a_preview_comes_before_permutations_only(small, method):
    explorer = small.replace(method=method).explore()
    seen = []
    explorer.children[2].observe(lambda change: seen.append("Preview" in change["new"]), "value")
    move(explorer, sigma=6)
    assert (seen[0], seen[-1]) == (True, False)
    seen.clear()
    move(explorer, alpha=0.01)
    assert seen == [False]


def test_outdated_permutations_are_dropped(small):
    explorer = small.replace(correction="none", n_perm=10**8).explore()
    previewed = threading.Event()
    explorer.children[2].observe(lambda change: "Null maps" in change["new"] and previewed.set(), "value")
    explorer.controls["correction"].value = "cluster"
    assert previewed.wait(120)
    assert explorer.result.correction == "none"
    move(explorer, correction="fdr")
    assert explorer.result.correction == "fdr"


def test_a_browser_snapping_to_a_stop_changes_no_parameter(small):
    explorer = small.replace(sigma=4.3, alpha=0.03).explore()
    explorer.controls["sigma"].set_state({"value": 4.25})
    explorer.controls["alpha"].set_state({"value": 10**-1.5})
    move(explorer, correction="fdr")
    assert (explorer.result.sigma, explorer.result.alpha) == (4.3, 0.03)
    explorer.controls["sigma"].set_state({"value": 4.5})
    explorer.wait(120)
    assert explorer.result.sigma == 4.5


def test_errors_appear_in_the_widget_and_pass(small):
    explorer = small.explore()
    move(explorer, alpha=1e-4)
    assert "too few permutations" in parts(explorer)[1]
    assert explorer.result.alpha == 0.05
    move(explorer, correction="none")
    assert "too few" not in parts(explorer)[1]
    assert explorer.result.alpha == 1e-4


@pytest.mark.parametrize("flip", [1, -1])
def test_left_is_on_the_left(flip):
    affine = np.array([[10.0 * flip, 0, 0, -50 * flip], [0, 10, 0, -50], [0, 0, 10, -50], [0, 0, 0, 1]])
    volume = np.zeros((11, 11, 11))
    volume[5 - 4 * flip, 5, 5] = 1  # at x = −40
    png = paint_slices(Layer(volume * 0, affine), Layer(volume, affine), [0, 0, 0], low=1, high=2, label="")
    pixels = np.asarray(Image.open(io.BytesIO(png)).convert("RGB"), int)[:, :715]
    columns = np.flatnonzero((pixels[..., 0] - pixels[..., 1] > 100).any(axis=0))
    coronal, axial = columns[columns < 495].mean(), columns[columns >= 495].mean()
    assert (coronal, axial) == (pytest.approx(274 + 38 * 1.4, abs=3), pytest.approx(497 + 38 * 1.4, abs=3))
