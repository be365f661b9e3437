import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from nilearn.image import resample_img
from scipy.spatial.transform import Rotation

import fmrimeta_nb as fm

pytest.importorskip("SimpleITK")


def moved(image, matrix):
    """The head after `matrix`, on the same grid."""
    return resample_img(nib.Nifti1Image(image.get_fdata(dtype="f4"), matrix @ image.affine), image.affine, image.shape)


def head_points(image):
    data = image.get_fdata()
    return apply_affine(image.affine, np.argwhere(data > 0.15 * np.percentile(data, 99.5)))


@pytest.fixture(scope="module")
def head():
    return fm.simulate.planted_motion(8)


def test_simulated_motion_is_found_and_undone(head):
    run = fm.preprocess(head.bold, tr=2, motion=True)
    motion = run.extra["motion"]
    np.testing.assert_allclose(motion.table, fm.Motion(head.motion).table, atol=0.2)
    assert motion.confounds.columns[6:].tolist() == ["scan_4"]
    assert run.get_fdata().var(axis=3).mean() < head.bold.get_fdata().var(axis=3).mean() / 10


def test_registration_to_the_template(head):
    first = head.bold.slicer[..., 0]
    registration = fm.register(first)
    errors = apply_affine(registration.matrix, head_points(first)) - apply_affine(head.matrix, head_points(first))
    assert np.linalg.norm(errors, axis=1).mean() < 1.5
    run = registration.apply(head.bold)
    assert (run.header.get_zooms(), run.header["sform_code"]) == ((4, 4, 4, 2), 4)


def test_images_that_do_not_match_get_a_warning(head):
    first = head.bold.slicer[..., 0]
    far = nib.Nifti1Image(first.get_fdata(), from_matvec(np.eye(3), [900, 0, 0]) @ first.affine)
    with pytest.warns(fm.InputWarning, match="do not overlap"):
        _ = fm.register(far, first, kind="rigid").table
    noise = nib.Nifti1Image(np.random.default_rng(0).random(first.shape), first.affine)
    with pytest.warns(fm.InputWarning, match="probably failed"):
        fm.register(noise, first).apply(first)


@pytest.mark.realdata
def test_known_transforms_of_a_real_scan(data):
    scan, rng = nib.load(data("visual_raw/bold.nii.gz")).slicer[..., 0], np.random.default_rng(0)
    truth, points = rng.uniform(-3, 3, (3, 6)), head_points(scan)
    turns, centre = Rotation.from_euler("xyz", truth[:, 3:], degrees=True).as_matrix(), points.mean(axis=0)
    scans = [
        moved(scan, from_matvec(turn, centre + row[:3] - turn @ centre)) for turn, row in zip(turns, truth, strict=True)
    ]
    found = fm.preprocess([scan, *scans], tr=2, motion=True).extra["motion"].table
    np.testing.assert_allclose(found.iloc[1:, 1:7], truth, atol=0.2)

    matrix = from_matvec(turns[0] @ [[1.06, 0.03, 0], [0, 0.95, 0.02], [0, 0, 1.04]], [4, -6, 3])
    back = fm.register(moved(scan, matrix), scan).matrix @ matrix
    assert np.linalg.norm(apply_affine(back, points) - points, axis=1).max() < 1


def test_a_target_of_ones_own_has_a_card():
    run = fm.simulate.planted_motion(4, voxel_size=6).bold
    assert "to the target" in fm.register(run.slicer[..., 3], run.slicer[..., 0], kind="rigid")._repr_html_()
