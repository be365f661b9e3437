"""SPM's VOI files."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel.affines import apply_affine
from scipy.io import loadmat, savemat

import fmrimeta_nb as fm


def write(path, name="V1", xyz=((0, 0, 0), (2, 0, 0), (2, -2, 4)), scans=20, **changes):
    y = np.random.default_rng(len(name)).normal(size=(scans, len(xyz)))
    confounds = np.column_stack([np.ones(scans), np.arange(scans)])
    fields = {"name": name, "y": y, "u": y.mean(axis=1), "XYZmm": np.transpose(xyz), "X0": confounds, "Sess": 1}
    path.parent.mkdir(exist_ok=True)
    savemat(path, {"xY": fields | changes}, oned_as="column")
    return y


@settings(max_examples=30)
@given(st.lists(st.tuples(*[st.integers(-9, 9)] * 3), min_size=1, max_size=6, unique=True), st.sampled_from([1.5, 3]))
def test_each_voxel_lands_at_its_coordinates(tmp_path_factory, places, size):
    path, xyz = tmp_path_factory.mktemp("voi") / "VOI_V1_1.mat", size * np.array(places) + 0.25
    y, voi = write(path, xyz=xyz), fm.read_voi(path)
    voxels = tuple(apply_affine(np.linalg.inv(voi.bold.affine), xyz).round().astype(int).T)
    np.testing.assert_allclose(voi.bold.get_fdata()[voxels], y.T, atol=1e-6)
    np.testing.assert_allclose(voi.series["V1"], y.mean(axis=1))
    assert voi.confounds.shape == (20, 1)


def test_a_folder_a_pattern_and_a_list_agree(tmp_path):
    write(tmp_path / "VOI_a_1.mat", "a"), write(tmp_path / "VOI_bb_1.mat", "bb")
    for source in (tmp_path, tmp_path / "VOI_*.mat", sorted(tmp_path.iterdir())):
        assert list(fm.read_voi(source).series) == ["a", "bb"]
    assert "'bb' shares" in fm.read_voi(tmp_path).notes[-1]


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ({"name": "b", "Sess": 2}, "one run at a time"),
        ({"name": "b", "scans": 21}, "21 scans"),
        ({}, "one subject's at a time"),
        ({"y": np.ones((3, 20))}, "20 scans × 3 voxels"),
        ({"u": np.full(20, np.nan)}, "finite numbers"),
    ],
)
def test_files_that_do_not_belong_together_are_refused(tmp_path, second, cause):
    write(tmp_path / "VOI_a_1.mat"), write(tmp_path / "VOI_b_1.mat", **second)
    with pytest.raises(fm.InputError, match=cause):
        fm.read_voi(tmp_path)


def test_other_files_and_other_subjects(tmp_path):
    write(tmp_path / "1" / "VOI_a_1.mat", "a"), write(tmp_path / "2" / "VOI_b_1.mat", "b")
    with pytest.warns(fm.InputWarning, match="different folders"):
        fm.read_voi(tmp_path / "*" / "VOI_*.mat")
    savemat(tmp_path / "SPM.mat", {"SPM": 1})
    for source, cause in ((tmp_path, "no VOI file"), (tmp_path / "SPM.mat", "no structure called xY")):
        with pytest.raises(fm.InputError, match=cause):
            fm.read_voi(source)


@pytest.mark.realdata
def test_the_laterality_study(data):
    stored = loadmat(data("laterality") / "GLM" / "sub-37" / "VOI_rdF_1.mat", simplify_cells=True)["xY"]
    study = fm.datasets.fetch_laterality()
    assert (len(study.series), study.participants.index[36]) == (60, "sub-37")
    np.testing.assert_array_equal(study.series[36]["rdF"], stored["u"])
    assert fm.read_voi(study.folders[36]).centres.loc["rdF"].tolist() == pytest.approx(stored["XYZmm"].mean(axis=1))
    task = study.events[36].query("trial_type == 'Task'")
    fits = [
        fm.RegionGlm(study.series[36], task.assign(onset=task["onset"] + shift), contrast="Task", tr=study.tr)
        for shift in (-7.2, 0, 7.2)
    ]
    assert np.argmax([fit.table["t"].mean() for fit in fits]) == 1  # the 32 bins before the run are left out
