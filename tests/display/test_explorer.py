import base64
import io
import json
import re
import threading

import numpy as np
import pandas as pd
import pytest
from examples import BLOB, build, contents, left_blob
from PIL import Image

import fmrimeta_nb as fm
from fmrimeta_nb.numerics.regression import gaussian_process


def parts(explorer):
    """The map with what explains the cursor, the status line and the table."""
    return [contents(explorer.children[1]), *(child.value for child in explorer.children[2:])]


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


@pytest.mark.parametrize("axes", ["RAS", "LAS", "SLP"])
def test_left_is_on_the_left_in_the_still_picture(axes):
    png = base64.b64decode(left_blob(axes).explore()._repr_mimebundle_()["image/png"])
    pixels = np.asarray(Image.open(io.BytesIO(png)).convert("RGB"), int)[:290, 274:715]
    columns = np.flatnonzero((pixels[..., 0] - pixels[..., 2] > 60).any(axis=0))
    coronal, axial = columns[columns < 221].mean(), columns[columns >= 221].mean()
    assert (coronal, axial) == (pytest.approx(38 * 1.4, abs=4), pytest.approx(223 + 38 * 1.4, abs=4))


def test_the_cursor_and_its_controls_follow_each_other():
    explorer = left_blob().explore()
    assert explorer.cursor == BLOB
    explorer.cursor = np.array([10, -20.5, 30])
    move(explorer, z=34)
    assert (explorer.cursor, explorer.controls["x"].value) == ((10, -20.5, 34), 10)
    move(explorer, correction="none")
    assert explorer.cursor == (10, -20.5, 34)
    for wrong, words in [
        ((1, 2), "x, y and z"),
        ("insula", "x, y and z"),
        ((0, 200, 0), "y must be"),
        ([np.nan] * 3, "x"),
    ]:
        with pytest.raises(fm.InputError, match=words):
            explorer.cursor = wrong
    with pytest.raises(fm.InputError, match="no map"):
        build("matrix").explore().cursor = (0, 0, 0)


@pytest.mark.parametrize("name", ["glm", "timing", "bayes", "images", "parcellation", "gp", "ppi_image"])
def test_the_chart_follows_the_cursor(name):
    explorer = build(name).explore()
    first, start = parts(explorer)[0][1], np.array(explorer.cursor)
    image = explorer.result.maps[next(iter(explorer.result.maps))]
    explorer.cursor = start + image.affine[:3, 0]
    explorer.wait(120)
    assert first[:4] == b"\x89PNG" and parts(explorer)[0][1] != first
    explorer.cursor = start
    explorer.wait(120)
    assert parts(explorer)[0][1] == first


def test_ale_names_the_experiments_behind_a_place(ball):
    table = pd.DataFrame({"experiment": list("aabc"), "x": [-4, 24, 8, -36], "y": [0, 0, 0, 12], "z": 0})
    explorer = fm.AleMetaAnalysis(fm.Foci(table, space="MNI"), mask=ball, sigma=5, correction="fdr").explore()
    explorer.cursor = (0, 0, 0)
    explorer.wait(120)
    rows = re.findall(r'<tr data-at="(.*?)".*?<td>(.*?)</td><td.*?>(.*?)<', parts(explorer)[0][1])
    near, far = np.exp(-(np.array([4, 8]) ** 2) / 50)
    assert [row[:2] for row in rows] == [("-4 0 0", "a"), ("8 0 0", "b")]
    assert float(rows[0][2]) == pytest.approx(near / (near + far), abs=0.01)


def test_a_sigma_move_sends_under_a_megabyte(pain, monkeypatch):
    explorer, sizes = fm.AleMetaAnalysis(pain, correction="none", alpha=0.001).explore(), []

    def count(widget, message, buffers=None):
        sizes.append(len(json.dumps(message)) + sum(map(len, buffers or [])))

    monkeypatch.setattr("ipywidgets.Widget._send", count)
    monkeypatch.setattr("ipywidgets.Widget._should_send_property", lambda widget, name, value: True)
    move(explorer, sigma=12)
    assert 1e4 < sum(sizes) < 1e6


def test_a_preview_of_a_gaussian_process_does_not_compute_the_sd_twice(ball, monkeypatch):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(-20, 20, (400, 3)), columns=list("xyz"))
    foci = fm.Foci(table.assign(experiment=np.arange(400) // 10, zstat=rng.normal(0, 4, 400)), space="MNI")
    explorer = fm.GpMetaAnalysis(foci, length_scale=8, sigma_n=1, mask=ball).explore()
    calls, original = [], gaussian_process.grid_variance
    monkeypatch.setattr(gaussian_process, "grid_variance", lambda *given: calls.append(1) or original(*given))
    move(explorer, length_scale=12)
    assert (explorer.result.length_scale, len(calls)) == (12, 1)
