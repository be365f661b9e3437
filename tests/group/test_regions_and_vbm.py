import nibabel as nib
import numpy as np
import pytest
from scipy import stats

import fmrimeta_nb as fm


@pytest.fixture(scope="module")
def study():
    return fm.simulate.planted_atrophy(8, loss=0.5)


def test_spheres_equal_nilearn_and_the_test_equals_scipy(study):
    from nilearn.maskers import NiftiSpheresMasker

    points = [(-26, -18, -16), (42, -22, 52)]
    ours = fm.RoiAnalysis(study.images, points, radius=5, design=study.design["group"], contrast="controls - patients")
    theirs = NiftiSpheresMasker(points, radius=5, standardize=None).fit_transform(nib.concat_images(study.images))
    np.testing.assert_allclose(ours.values, theirs, 1e-5)
    np.testing.assert_allclose(ours.table["p"], stats.ttest_ind(theirs[:8], theirs[8:]).pvalue, 1e-3)
    np.testing.assert_allclose(ours.replace(summary="volume").values, theirs * ours.table["volume_mm3"].values, 1e-5)


def test_the_atlas_finds_the_hippocampi(study):
    table = fm.RoiAnalysis(study.images, "aal", design=study.design, contrast="controls - patients").table
    assert len(table) == 116
    assert {"Hippocampus_L", "Hippocampus_R"} <= set(table.nlargest(4, "t")["region"])
    assert (
        fm.RoiAnalysis(study.images, "Hippocampus_L").table["mean"][0]
        == table.set_index("region")["mean"]["Hippocampus_L"]
    )


def test_series_and_eigenvariates_follow_the_planted_signal():
    study = fm.simulate.planted_sources(2)
    analysis = fm.RoiAnalysis(study.bold, study.centres, radius=10)
    for series in (analysis.series, analysis.replace(summary="eigenvariate").series):
        assert series[1].corrwith(study.series[1]).min() > 0.9
    assert "p" not in analysis.table
    labels = analysis.maps["labels"]
    np.testing.assert_allclose(fm.RoiAnalysis(study.bold[0], labels).series, analysis.series[0])


@pytest.mark.parametrize(
    ("regions", "cause"),
    [("Hipocampus_L", "Did you mean Hippocampus_L"), ((200, 0, 0), "outside the image"), ([], "x, y and z|must be")],
)
def test_bad_regions(study, regions, cause):
    with pytest.raises(fm.InputError, match=cause):
        fm.RoiAnalysis(study.images, regions)


def test_vbm_equals_its_steps_by_hand(study):
    from nilearn.image import math_img, smooth_img

    warps = [
        nib.Nifti1Image(np.full(image.shape, 1 + i % 3 / 10, "f4"), image.affine)
        for i, image in enumerate(study.images)
    ]
    vbm = fm.Vbm(
        study.images, design=study.design, contrast="controls - patients", jacobians=warps, total_volume=True, n_perm=50
    )
    maps = [math_img("a * b", a=a, b=b) for a, b in zip(study.images, warps, strict=True)]
    design = study.design.assign(total=[image.get_fdata().sum() for image in maps])
    t = vbm.maps["t"].get_fdata()
    by_hand = fm.ClusterInference(smooth_img(maps, 8), design=design, contrast="controls - patients")
    np.testing.assert_allclose(t[t != 0], by_hand.maps["t"].get_fdata()[t != 0], atol=1e-2)
    assert sorted(np.sign(vbm.table["x"][:2])) == [-1, 1]
    with pytest.raises(fm.InputError, match="logarithms"):
        vbm.replace(jacobians=[math_img("np.log(a) - 0.1", a=warp) for warp in warps])


@pytest.mark.realdata
def test_vbm_finds_atrophy_planted_in_real_maps(data):
    images = [nib.load(path) for path in sorted(data("vbm").glob("*.nii.gz"))]
    xyz = nib.affines.apply_affine(images[0].affine, np.moveaxis(np.indices(images[0].shape), 0, 3))
    kept = 1 - 0.3 * (np.linalg.norm(xyz - [-26, -20, -14], axis=3) < 12)
    images[1::2] = [nib.Nifti1Image(image.get_fdata() * kept, image.affine) for image in images[1::2]]
    table = fm.Vbm(images, design=["controls", "patients"] * 10, contrast="controls - patients", n_perm=200).table
    assert np.linalg.norm(table.loc[0, ["x", "y", "z"]].astype(float) - [-26, -20, -14]) < 12
