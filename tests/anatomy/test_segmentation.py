import sys

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec
from nibabel.orientations import axcodes2ornt, ornt_transform

import fmrimeta_nb as fm

pytest.importorskip("dipy")
pytest.importorskip("SimpleITK")


def dice(first, second):
    a, b = first.get_fdata() > 0.5, second.get_fdata() > 0.5
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.fixture(scope="module")
def heads():
    return fm.simulate.planted_heads(1, voxel_size=6)


@pytest.fixture(scope="module")
def found(heads):
    return fm.segment(heads.images[0])


def like(heads, values):
    return nib.Nifti1Image(np.asarray(values, "f4"), heads.images[0].affine)


@pytest.mark.realdata
def test_a_real_head_agrees_with_spm(data):
    t1 = nib.load(data("t1/t1.nii.gz"))
    found = fm.segment(data("t1/t1.nii.gz"))
    for tissue, volume in zip(("grey", "white"), found.table["volume_ml"], strict=False):
        own = found.maps[tissue]
        assert dice(own, nib.load(data(f"t1/spm_{tissue}.nii.gz"))) >= 0.8
        assert volume == pytest.approx(own.get_fdata().sum() * 3 / 1000)
        np.testing.assert_array_equal(own.affine, t1.affine)


def test_storage_and_origin_change_nothing(heads, found):
    turned = heads.images[0].as_reoriented(ornt_transform(axcodes2ornt("RAS"), axcodes2ornt("ILP")))
    far = nib.Nifti1Image(turned.get_fdata(), from_matvec(np.eye(3), [900, -400, 250]) @ turned.affine)
    grey = fm.segment(far).maps["grey"]
    np.testing.assert_array_equal(grey.affine, far.affine)
    np.testing.assert_array_equal(nib.as_closest_canonical(grey).get_fdata(), found.maps["grey"].get_fdata())


def test_a_brain_is_found_with_its_skull_and_without(heads, found):
    brain = heads.grey[0].get_fdata() + heads.white[0].get_fdata() > 0.2
    stripped = fm.segment(like(heads, heads.images[0].get_fdata() * brain))
    for own in (found, stripped):
        assert dice(own.maps["white"], heads.white[0]) >= 0.8
        tissue = own.maps["grey"].get_fdata() + own.maps["white"].get_fdata()
        assert tissue[~brain].sum() < 0.01 * tissue.sum()


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda h: nib.concat_images(h.images), "2 volumes, as a BOLD run"),
        (lambda h: h.images, "use Vbm.from_t1"),
        (lambda h: like(h, h.grey[0].get_fdata() > 0.5), "as a mask"),
        (lambda h: like(h, 0 * h.grey[0].get_fdata()), "as a mask"),
        (lambda h: like(h, np.minimum(2 * h.grey[0].get_fdata(), 1)), "as a tissue map"),
        (lambda h: like(h, h.images[0].get_fdata() - 1000), "negative values"),
        (lambda h: h.images[0].slicer[:, :, 20:24], "whole human head"),
        (lambda h: like(h, 700 * h.grey[0].get_fdata() + 500 * h.white[0].get_fdata()), "T2, FLAIR or BOLD"),
    ],
)
def test_what_is_no_t1_is_refused(heads, slip, cause):
    with pytest.raises(fm.InputError, match=cause):
        _ = fm.segment(slip(heads)).table


def test_a_blurred_map_of_white_matter_gets_a_warning(heads):
    """Its contrast has a T1's order, so it cannot be refused for sure."""
    with pytest.warns(fm.InputWarning, match="as in a map of white matter"):
        _ = fm.segment(like(heads, 255 * heads.white[0].get_fdata())).table


def test_half_a_brain_gets_a_warning_with_its_maps(heads):
    with pytest.warns(fm.InputWarning, match="beyond the image's edge"):
        _ = fm.segment(heads.images[0].slicer[:, :, 17:]).maps["grey"]


def test_a_missing_extra_names_its_install_command(heads, monkeypatch):
    monkeypatch.setitem(sys.modules, "dipy", None)
    for attempt in (
        lambda: fm.segment(heads.images[0]),
        lambda: fm.register(heads.images[0], kind="nonlinear"),
        lambda: fm.Vbm.from_t1(heads.images, design=heads.design),
    ):
        with pytest.raises(ModuleNotFoundError, match=r'pip install "fmrimeta-nb\[anatomy\]"'):
            attempt()
