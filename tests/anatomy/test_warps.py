"""The target is a brain as a known warp, with a Jacobian in closed form, shows it."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from nilearn.datasets import load_mni152_gm_template, load_mni152_template
from scipy import ndimage

import fmrimeta_nb as fm

pytest.importorskip("dipy")
pytest.importorskip("SimpleITK")

SIZE, WAVE, SCALE = 4, 2 * np.pi / 100, 1.06  # mm, a period of 100 mm, and the affine part


def places(image):
    return apply_affine(image.affine, np.moveaxis(np.indices(image.shape), 0, 3))


def true_warp(xyz):
    return SCALE * (xyz + SIZE * np.sin(WAVE * xyz)) + (3, -5, 2)


@pytest.fixture(scope="module")
def warp():
    fine = load_mni152_template(resolution=1)
    brain = nib.Nifti1Image(ndimage.uniform_filter(fine.get_fdata(dtype="f4"), 3), fine.affine)
    moving = brain.slicer[::5, ::5, ::5]
    voxels = apply_affine(np.linalg.inv(brain.affine), true_warp(places(moving)))
    target = ndimage.map_coordinates(brain.get_fdata(), np.moveaxis(voxels, 3, 0), order=1)
    shaded = target * np.exp(places(moving)[..., 1] / 500)
    stored = moving.as_reoriented([[2, -1], [0, 1], [1, 1]])
    return fm.register(
        stored, nib.Nifti1Image(shaded, moving.affine).as_reoriented([[0, -1], [1, 1], [2, 1]]), kind="nonlinear"
    )


def test_a_known_warp_is_recovered(warp):
    xyz, brain = places(warp.target), warp.target.get_fdata() > 0.4
    found = warp.apply(nib.Nifti1Image(places(warp.moving), warp.moving.affine), voxel_size=5).get_fdata()
    by_matrix = apply_affine(np.linalg.inv(warp.matrix), xyz)
    error, before = (np.nanmean(np.linalg.norm(own - true_warp(xyz), axis=3)[brain]) for own in (found, by_matrix))
    assert before > 4
    assert error < 5 / 3  # a third of a voxel
    true = SCALE**3 * np.prod(1 + SIZE * WAVE * np.cos(WAVE * xyz), axis=3)[brain]
    jacobian = warp.maps["jacobian"].get_fdata()[brain]
    assert np.corrcoef(jacobian, true)[0, 1] > 0.8
    assert jacobian.mean() == pytest.approx(true.mean(), rel=0.02)


def test_modulation_keeps_the_volume_of_a_finer_map_and_of_a_part(warp):
    grey = load_mni152_gm_template(resolution=1)
    ball = np.linalg.norm(places(grey) - (3, -5, 2), axis=3) < 30  # where the warp shrinks most
    for values in (grey.get_fdata(), ball):
        image = nib.Nifti1Image(values.astype("f4"), grey.affine)
        kept, plain = (np.nansum(warp.apply(image, modulate=on).get_fdata()) * 5**3 for on in (True, False))
        assert kept == pytest.approx(values.sum(), rel=0.02)
        assert plain < 0.9 * values.sum()
    with pytest.raises(fm.InputError, match="cannot be modulated"):
        warp.apply(grey, labels=True, modulate=True)


def test_labels_stay_whole_and_the_result_is_saved(warp, tmp_path):
    labels = nib.Nifti1Image(np.digitize(warp.moving.get_fdata(), [0.3, 0.7]).astype("u1") * 5, warp.moving.affine)
    assert set(np.unique(warp.apply(labels, labels=True).get_fdata())) == {0, 5, 10}
    saved = fm.load(warp.save(tmp_path / "warp"))
    assert list(saved.maps) == ["registered", "jacobian"]
    assert "Avants" in saved.methods()


def test_a_skull_on_the_template_gets_a_warning():
    head = fm.simulate.planted_heads(1, voxel_size=7).images[0]
    with pytest.warns(fm.InputWarning, match="as a whole head does"):
        fm.register(head, kind="nonlinear")
