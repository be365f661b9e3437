"""Finding and pairing a study's files."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nilearn.interfaces.fmriprep import load_confounds, load_confounds_strategy

import fmrimeta_nb as fm
from fmrimeta_nb.inputs.bids.folders import inherited

BOLD, TASK = "preproc_bold.nii.gz", "faces - houses"


def rename_all(folder, old, new):
    for path in list(folder.rglob(f"*{old}*")):
        path.rename(path.with_name(path.name.replace(old, new)))


@pytest.fixture
def gambles(data, tmp_path):
    """The real files of fMRIPrep 20.1, and a run of noise."""
    folder = shutil.copytree(data("fmriprep"), tmp_path / "gambles", copy_function=shutil.copyfile)
    (mask,) = folder.rglob("*brain_mask.nii.gz")
    mask.parent.chmod(0o755)
    small = nib.load(mask).slicer[::4, ::4, ::4]
    bold = mask.with_name(mask.name.replace("brain_mask", "preproc_bold"))
    nib.Nifti1Image(np.random.default_rng(0).normal(1000, 10, (*small.shape, 240)), small.affine).to_filename(bold)
    return folder, str(bold)


@pytest.mark.realdata
def test_real_derivatives_read_with_the_folder_alone(gambles):
    folder, bold = gambles
    study = fm.read_bids(folder)
    row = study.table.iloc[0]
    assert (len(study.table), row["subject"], row["run"], row["n_scans"], row["tr"], row["problem"]) == (
        1,
        "01",
        1,
        240,
        2,
        "",
    )
    assert row["mean_fd_mm"] == pytest.approx(
        pd.read_csv(study.files["confounds"].iloc[0], sep="\t")["framewise_displacement"].mean()
    )
    assert "run-01" in study.files["events"].iloc[0].name
    glm = study.glm("01", contrast="event_x_parametric gain", modulators="parametric gain", confounds="simple")
    assert set(load_confounds_strategy(bold, "simple")[0]) < set(glm.design)
    for other in (folder / "derivatives", folder / "derivatives" / "fmriprep"):
        assert fm.read_bids(other).files.equals(study.files)


@pytest.mark.realdata
def test_strategies_are_nilearns_and_scrubbing_equals_dropping_the_scans(gambles):
    folder, bold = gambles
    how = {
        "strategy": ["motion", "high_pass", "compcor", "scrub"],
        "motion": "basic",
        "n_compcor": 5,
        "fd_threshold": 0.15,
    }
    theirs, kept = load_confounds(bold, **how)
    assert len(kept) < 239  # more than the unsteady first scan
    glm = fm.Glm(bold, next(folder.rglob("*events.tsv")), contrast="event", confounds=how, noise="ols")
    np.testing.assert_allclose(glm.design[theirs.columns], theirs, atol=1e-9)
    x = glm.design.iloc[kept].loc[:, ["event", *theirs, "constant"]].to_numpy()
    y = nib.load(bold).get_fdata()[8, 9, 6, kept]
    beta, squares = np.linalg.lstsq(x, y, rcond=None)[:2]
    t = beta[0] / np.sqrt(squares[0] / (len(x) - x.shape[1]) * np.linalg.inv(x.T @ x)[0, 0])
    assert glm.maps["t"].dataobj[8, 9, 6] == pytest.approx(t, abs=1e-4)
    assert f"{240 - len(kept)} scans of 240 left out" in " ".join(glm.notes)
    assert "fd_threshold=0.15" in glm.methods()


@pytest.mark.realdata
def test_raw_data_read_with_the_folder_alone(data, tmp_path):
    func = tmp_path / "sub-02" / "func"
    func.mkdir(parents=True)
    (func / "sub-02_task-oneback_bold.nii.gz").symlink_to((data("visual_raw") / "bold.nii.gz").resolve())
    shutil.copyfile(data("visual_raw") / "events.tsv", func / "sub-02_task-oneback_events.tsv")
    (tmp_path / "task-oneback_bold.json").write_text('{"RepetitionTime": 2}')
    study = fm.read_bids(tmp_path)
    assert study.table[["n_scans", "tr", "problem"]].iloc[0].tolist() == [156, 2, ""]
    assert "raw" in study._repr_html_()
    assert study.glm(2, contrast="face - house", fwhm=6).maps["z"].get_fdata().max() > 5


def test_names_before_version_1_2(simulated, folder):
    for path in folder.rglob("*timeseries.tsv"):
        table = pd.read_csv(path, sep="\t")[["trans_x", "csf", "white_matter", "framewise_displacement", "cosine00"]]
        table.set_axis(["X", "CSF", "WhiteMatter", "FramewiseDisplacement", "Cosine00"], axis=1).to_csv(
            path, sep="\t", index=False, na_rep="n/a"
        )
    rename_all(folder, "desc-confounds_timeseries", "bold_confounds")
    rename_all(folder, "space-MNI152NLin2009cAsym_desc-preproc_bold", "bold_space-MNI152NLin2009cAsym_preproc")
    rename_all(folder, "space-MNI152NLin2009cAsym_desc-brain_mask", "bold_space-MNI152NLin2009cAsym_brainmask")
    old, new = fm.read_bids(folder), fm.read_bids(simulated)
    pd.testing.assert_frame_equal(old.table, new.table)
    a, b = (own.glm("01", TASK, confounds=["wm_csf", "high_pass", "trans_x"], slice_time_ref=0.5) for own in (old, new))
    np.testing.assert_allclose(a.maps["t"].dataobj, b.maps["t"].dataobj, atol=1e-6)


def test_timing_and_events_are_inherited(folder, file_of):
    for path in folder.rglob("*preproc_bold.json"):
        path.unlink()
    (folder / "task-localizer_bold.json").write_text('{"RepetitionTime": 2.5}')
    (folder / "task-other_bold.json").write_text('{"RepetitionTime": 9}')
    derived = folder / "derivatives" / "fmriprep"
    (derived / "task-localizer_bold.json").write_text('{"StartTime": 1.0}')
    (derived / "sub-02" / "sub-02_task-localizer_bold.json").write_text('{"StartTime": 0.5}')
    file_of(1, 1, "events.tsv").rename(folder / "task-localizer_events.tsv")
    study = fm.read_bids(folder)
    assert [study.glm(subject, TASK).design.loc[0].index[:2].tolist() for subject in (1, 2)] == [[1, 3.5], [0.5, 3]]
    assert [path.name[:6] for path in study.files["events"][:2]] == ["task-l", "sub-01"]


@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    st.sets(
        st.tuples(st.integers(0, 2), st.sampled_from(["", "task-a_", "task-b_", "task-a_run-01_", "task-a_run-10_"]))
    )
)
def test_inheritance_takes_what_fits_from_the_top_down(tmp_path_factory, files):
    root = tmp_path_factory.mktemp("tree")
    levels = [root, root / "sub-1", root / "sub-1" / "func"]
    levels[2].mkdir(parents=True)
    paths = [levels[level] / f"{'sub-1_' * bool(level)}{name}bold.json" for level, name in sorted(files)]
    for path in paths:
        path.touch()
    expected = [path for path in paths if "task-b" not in path.name and "run-10" not in path.name]
    assert inherited(root, {"sub": "1", "task": "a", "run": "1"}, "bold.json", {}) == expected


def test_slices_that_may_have_been_moved_get_a_warning(folder):
    for path in folder.rglob("*preproc_bold.json"):
        path.write_text('{"RepetitionTime": 2}')
    (folder / "task-localizer_bold.json").write_text('{"SliceTiming": [0, 1]}')
    with pytest.warns(fm.InputWarning, match="slice_time_ref=0.5"):
        fm.read_bids(folder)


def break_link(path):
    path.unlink()
    path.symlink_to(path.with_name("never-downloaded"))


@pytest.mark.parametrize(
    ("ending", "damage", "message"),
    [
        ("events.tsv", lambda path: path.unlink(), "there are no events"),
        (BOLD, break_link, "broken link"),
        ("events.tsv", break_link, "broken link"),
        (BOLD, lambda path: path.unlink(), "there is no preprocessed image"),
        (BOLD, lambda path: path.write_text("version 1"), "cannot be read as an image"),
        ("bold.json", lambda path: path.write_text("{"), "not valid JSON"),
        ("bold.json", lambda path: path.write_text('{"RepetitionTime": "2 s"}'), "no number"),
        ("bold.json", lambda path: path.write_text('{"RepetitionTime": 3}'), "its TR is 3 s"),
        (BOLD, lambda path: shutil.copy(path, path.with_suffix("")), "several files could be meant"),
    ],
)
def test_each_problem_is_named_and_nobody_is_dropped(folder, file_of, ending, damage, message):
    damage(file_of(3, 2, ending))
    with pytest.warns(fm.InputWarning, match=f"sub-03_run-2: .*{message}"):
        study = fm.read_bids(folder)
    assert len(study.table) == 12
    assert study.table.query("problem != ''")[["subject", "run"]].to_numpy().tolist() == [["03", 2]]
    for use in (lambda: study.group(TASK), lambda: study.glm("03", TASK)):
        with pytest.raises(fm.InputError, match=f"sub-03_run-2: .*{message}"):
            use()
    assert "sub-03_run-2" in study._repr_html_()
    assert "Left out, as asked: sub-03_run-2." in study.query("problem == ''").notes


def test_a_subject_with_another_tr_or_without_the_task_is_named(folder, file_of):
    for run in (1, 2):
        file_of(2, run, "bold.json").write_text(json.dumps({"RepetitionTime": 2.2}))
    (folder / "sub-07" / "anat").mkdir(parents=True)
    with pytest.warns(fm.InputWarning) as caught:
        fm.read_bids(folder)
    said = " ".join(str(warning.message) for warning in caught)
    assert "not in sub-02_run-1 (2.2 s)" in said
    assert "no run of the task 'localizer' for sub-07" in said


@pytest.mark.parametrize(
    ("old", "new", "message", "choice"),
    [
        ("MNI152NLin2009cAsym", "T1w", "2 spaces: 'MNI152NLin2009cAsym' and 'T1w'", {"space": "MNI"}),
        ("cAsym", "cAsym_res-2", "'MNI152NLin2009cAsym_res-2'", {"space": "MNI152NLin2009cAsym"}),
        ("localizer", "rest", "2 tasks: 'localizer' and 'rest'", {"task": "localizer"}),
    ],
)
def test_spaces_and_tasks_must_be_chosen(folder, file_of, old, new, message, choice):
    path = file_of(1, 1, BOLD)
    shutil.copy(path, path.with_name(path.name.replace(old, new)))
    with pytest.raises(fm.InputError, match=message):
        fm.read_bids(folder)
    assert len(fm.read_bids(folder, **choice).table) == 12


def test_queries(simulated):
    study, limit = fm.read_bids(simulated), 0.5  # noqa: F841
    assert study.query("mean_fd_mm < @limit").without == ("sub-06_run-2",)
    assert study.query("group == 'patients'").query("participant_id != 'sub-04'").subjects == ["02", "06"]
    assert study.query("run == 1").glm("sub-02", TASK).design.index.nlevels == 1
    assert (len(study.table), study.conditions) == (12, ["faces", "houses"])


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda study: study.query("subject != 3"), "looks for 3, but subject is one of '01'"),
        (lambda study: study.query("subject not in ['01', 'sub-03']"), "looks for 'sub-03'"),
        (lambda study: study.query("group != 'patient'"), "looks for 'patient'"),
        (lambda study: study.query("mean_fd > 1"), "The columns are"),
        (lambda study: study.query("mean_fd_mm > 9"), "what to keep"),
        (lambda study: study.replace(without="sub-3"), "without names 'sub-3'"),
        (lambda study: study.replace(task="faces"), "task='faces' is not there"),
        (lambda study: study.replace(derivatives="sub-01"), "no files of fMRIPrep's"),
        (lambda study: study.replace(derivatives=False), "holds no runs"),
        (lambda study: fm.read_bids(study.folder / "sub-01"), "Did you mean"),
        (lambda study: fm.read_bids(study.folder / "participants.tsv"), "is a file"),
        (lambda study: study.glm(0, TASK), "no subject 0"),
        (lambda study: study.glm("01"), "Say what to test"),
        (lambda study: study.glm("01", TASK, confounds="motoin"), r"names 'motoin'.*trans_x.*strategies"),
        (lambda study: study.glm("01", TASK, confounds="compcor"), "nilearn cannot take these confounds"),
        (lambda study: study.glm("01", TASK, confounds={"strategy": "scrub", "fd": 1}), "key 'fd'"),
        (lambda study: study.series(confounds=pd.DataFrame({"a": [1, 2]})), "For a whole study"),
    ],
)
def test_slips(simulated, use, message):
    with pytest.raises(fm.InputError, match=message):
        use(fm.read_bids(simulated))


def test_participants_as_a_spreadsheet_saves_them(simulated, folder):
    table = pd.read_csv(folder / "participants.tsv", sep="\t")
    table.assign(participant_id=range(1, 7))[::-1].to_csv(
        folder / "participants.tsv", sep=";", index=False, encoding="utf-16"
    )
    pd.testing.assert_frame_equal(fm.read_bids(folder).table, fm.read_bids(simulated).table)
    pd.concat([table, table[:1]]).to_csv(folder / "participants.tsv", sep="\t", index=False)
    with pytest.warns(fm.InputWarning, match="several rows for sub-01"):
        fm.read_bids(folder)
