import nibabel as nib
import numpy as np
import pytest
from nilearn.image import smooth_img

import fmrimeta_nb as fm

TIMES = np.arange(100) * 2.0


def run(series):
    return nib.Nifti1Image(np.broadcast_to(series, (2, 2, *np.shape(series))).astype("f4"), np.diag([2, 3, 4, 1]))


@pytest.mark.parametrize(
    ("given", "offsets"),
    [
        ("ascending", [0, 0.4, 0.8, 1.2, 1.6]),
        ("descending", [1.6, 1.2, 0.8, 0.4, 0]),
        ("interleaved", [0, 1.2, 0.4, 1.6, 0.8]),
        ([0, 1, 0, 1, 0.5], [0, 1, 0, 1, 0.5]),
    ],
)
def test_slice_timing_recovers_the_signal_at_the_start_of_each_scan(given, offsets):
    result = fm.preprocess(run(np.sin((TIMES + np.array(offsets)[:, None]) / 4)), tr=2, slice_times=given)
    np.testing.assert_allclose(result.get_fdata()[0, 0, :, 1:], np.tile(np.sin(TIMES[1:] / 4), (5, 1)), atol=0.003)
    assert result.header.get_zooms()[3] == 2


def test_high_pass_keeps_the_mean_and_what_is_fast():
    slow, fast = (np.cos(np.pi * k * (TIMES + 1) / 200) for k in (2, 20))
    result = fm.preprocess(run([100 + 5 * slow + fast, np.full(100, 7.0)]), tr=2, high_pass=100).get_fdata()
    np.testing.assert_allclose(result[0, 0, 0], 100 + fast, atol=1e-4)
    assert (result[0, 0, 1] == 7).all()


def test_smoothing_equals_nilearn_and_spreads_no_nan():
    image = nib.Nifti1Image(np.random.default_rng(0).normal(size=(9, 9, 9, 3)).astype("f4"), np.diag([2, 3, 4, 1]))
    before = image.get_fdata().copy()
    np.testing.assert_allclose(
        fm.preprocess(image, tr=2, fwhm=6).get_fdata(), smooth_img(image, 6).get_fdata(), atol=1e-6
    )
    np.testing.assert_array_equal(image.dataobj, before)
    image.dataobj[4, 4, 4] = np.nan
    assert np.isnan(fm.preprocess(image, tr=2, fwhm=6, high_pass=50).get_fdata()).sum() == 3


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"high_pass": 0.01}, "0.01 Hz, pass 100"),
        ({"slice_times": [0, 1]}, "each of the 3 slices"),
        ({"slice_times": [0, 500, 1000]}, "Milliseconds"),
        ({"fwhm": -1}, "fwhm"),
    ],
)
def test_refusals(params, words):
    with pytest.raises(fm.InputError, match=words):
        fm.preprocess(run(np.ones((3, 100))), tr=2, **params)
