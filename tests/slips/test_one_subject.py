"""Events, contrasts, confounds and images of one subject, as they come."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from slips.study import AFFINE, BLOB, SHAPE, at_peak, image, response, run_of, saved, task

import fmrimeta_nb as fm
from fmrimeta_nb.numerics.signals.filters import drifts

BOLD, EVENTS = task()
BY_NAME = dict(iter(EVENTS.groupby("trial_type", sort=False)))


def glm(bold=BOLD, events=EVENTS, **params):
    return fm.Glm(bold, events, **{"contrast": "words - faces", "tr": 2, "hrf": "spm"} | params)


@pytest.fixture(scope="module")
def right():
    assert at_peak(glm()) > 10
    return at_peak(glm())


@pytest.mark.parametrize("instant", [0, "n/a"])
def test_an_instant_has_the_area_of_one_second(instant):
    brief = EVENTS.assign(duration=np.tile([0.0, 1.0], 10))
    fit = glm(run_of(4 * response(brief)), brief.assign(duration=[instant, 1] * 10))
    assert abs(at_peak(fit)) < 2
    assert at_peak(fit.replace(contrast="words"), "effect") == pytest.approx(6, rel=0.1)


CONFOUNDS = pd.DataFrame(np.random.default_rng(0).normal(size=(150, 110))).add_prefix("c")
UNSTEADY = image(BOLD.get_fdata() * np.r_[1.3, 1.1, np.ones(148)])
BLOCKS = pd.DataFrame({"onset": [0, 75, 150, 225], "duration": 75, "trial_type": ["words", "faces"] * 2})
DOUBTED = {
    "count scans, multiply by 2": {"events": EVENTS.assign(onset=EVENTS["onset"] / 2)},
    "count minutes": {"events": EVENTS.assign(onset=EVENTS["onset"] / 60, duration=0.1)},
    "not in milliseconds": {"events": EVENTS.assign(duration=250)},
    "times of ending": {"events": EVENTS.assign(duration=EVENTS["onset"] + 2)},
    "long before": {"events": EVENTS.assign(onset=EVENTS["onset"] - [90, *[0] * 19])},
    "stand twice": {"events": pd.concat([EVENTS, EVENTS[:3]])},
    "'Words' and 'faces'|'Words' and 'words'": {
        "events": EVENTS.assign(trial_type=["Words", *EVENTS["trial_type"][1:]])
    },
    "'words.' and 'words'": {"events": EVENTS.assign(trial_type=["words.", *EVENTS["trial_type"][1:]])},
    "'ｗords' and 'words'": {"events": EVENTS.assign(trial_type=["ｗords", *EVENTS["trial_type"][1:]])},
    "1 event without an onset": {"events": EVENTS.assign(onset=[np.nan, *EVENTS["onset"][1:]])},
    "was taken as an instant.*last longer": {"events": EVENTS.assign(duration=[np.nan, *[8] * 19])},
    "'confound_1' marks 3 scans": {"confounds": 1.0 - np.isin(np.arange(150), [20, 50, 90])},
    "'outliers' marks 2 scans": {"confounds": pd.DataFrame({"outliers": np.isin(np.arange(150), [20, 50]) * 1})},
    "columns 'faces' and 'words'.*'faces - words'": {"contrast": [1, -1]},
    "sum to 1": {"contrast": "2 * words - faces"},
    "110 confounds for 150 scans": {"confounds": CONFOUNDS},
    "follow the task": {
        "confounds": pd.DataFrame({"a": response(EVENTS[::2]) - response(EVENTS[1::2])})
        + CONFOUNDS[["c0"]].to_numpy() / 100
    },
    "high-pass filter removes": {"events": BLOCKS},
    "runs are identical": {"bold": [BOLD, BOLD]},
    "brighter than the rest": {"bold": UNSTEADY},
    "threshold it first": {"mask": image(np.random.default_rng(0).random(SHAPE) ** 4)},
    "did you mean 0.05": {"alpha": 0.95},
}


@pytest.mark.parametrize("words", DOUBTED)
def test_doubted(words):
    with pytest.warns(fm.InputWarning) as caught:
        glm(**DOUBTED[words])
    assert pd.Series([str(w.message) for w in caught]).str.contains(words).any()


@pytest.mark.parametrize(
    ("words", "params"),
    [
        ("milliseconds", {"events": EVENTS.assign(duration=2000)}),
        ("count scans", {"bold": BOLD, "tr": 0.5, "events": EVENTS.assign(onset=EVENTS["onset"] / 2)}),
        ("falls on 'faces_derivative'", {"contrast": [1, -1], "hrf": "spm + derivative"}),
        ("in run 2", {"contrast": [1, -1], "bold": [BOLD, run_of(np.zeros(150), 1)], "events": [EVENTS, EVENTS[::2]]}),
        ("share of the TR", {"slice_time_ref": 1.2}),
        ("seconds, at most 60", {"tr": 2000}),
        ("If you mean 0.01 Hz", {"high_pass": 0.01}),
    ],
)
def test_refused(words, params):
    with pytest.raises(fm.InputError, match=words):
        glm(**params)


@pytest.mark.parametrize("dash", "−–")
def test_a_pasted_dash_is_a_minus(dash, right):
    assert at_peak(glm(contrast=f"words{dash}faces")) == right


def test_confounds_that_mark_one_scan_or_a_stretch_pass(right):
    marks = pd.DataFrame({"motion_outlier00": np.arange(150) == 20, "before_the_break": np.arange(150) < 130}) * 1
    assert at_peak(glm(confounds=marks)) == pytest.approx(right, rel=0.1)


def test_the_card_spells_the_contrast_out():
    with pytest.warns(fm.InputWarning):
        assert "t contrast &#39;words - faces&#39;" in glm(contrast=[-1, 1])._repr_html_()


def test_fmripreps_cosines_replace_our_own():
    cosines = pd.DataFrame(drifts(150, 2, 128).round(8)).rename(columns="cosine{:02}".format)
    assert at_peak(glm(confounds=cosines.assign(motion_outlier00=0))) == pytest.approx(at_peak(glm(high_pass=128)))
    assert at_peak(glm(confounds=cosines.to_numpy())) == pytest.approx(at_peak(glm()))


@pytest.mark.realdata
def test_a_real_table_of_fmriprep(data):
    table = pd.read_csv(next(data("fmriprep").rglob("*confounds*.tsv")), sep="\t")
    events = EVENTS.assign(onset=EVENTS["onset"] * 1.6)
    bold = run_of(4 * response(events[::2], 240))
    assert at_peak(glm(bold, events, confounds=table.filter(regex=r"^(trans|rot)_.$|cosine|non_steady"))) > 10
    with pytest.warns(fm.InputWarning, match="confounds"):
        glm(bold, events, confounds=table.iloc[:, :180])


def test_forms_of_events(right, tmp_path, write):
    cells = {
        "names": list(BY_NAME),
        "onsets": [own["onset"].to_numpy() for own in BY_NAME.values()],
        "durations": [2, 2],
    }
    packed = {key: np.array([*value, None], object)[:-1] for key, value in cells.items()}
    savemat(tmp_path / "onsets.mat", packed)
    fsl = {name: write("".join(f"{t} 2 1\n" for t in own["onset"]), f"{name}.txt") for name, own in BY_NAME.items()}
    afni = {name: write(" ".join(f"{t}:2" for t in own["onset"]), f"{name}.1D") for name, own in BY_NAME.items()}
    stray = EVENTS.assign(text=['"Well', *"x" * 18, 'so"']).to_csv(sep="\t", index=False, quoting=3)
    for events in [
        tmp_path / "onsets.mat",
        cells,
        {name: own[["onset", "duration"]].to_numpy() for name, own in BY_NAME.items()},
        fsl | {"errors": write("", "errors.txt")},
        fsl | {"faces": BY_NAME["faces"]},
        afni,
        EVENTS.rename(columns={"trial_type": "stim_type"}),
        EVENTS.rename(columns={"trial_type": "Bedingung"}),
        EVENTS.assign(value=EVENTS["trial_type"], trial_type="n/a"),
        write(stray, "events.tsv"),
    ]:
        assert at_peak(glm(events=events)) == pytest.approx(right)
    instants = glm(events={name: own["onset"].tolist() for name, own in BY_NAME.items()})
    assert at_peak(instants) == pytest.approx(at_peak(glm(events=EVENTS.assign(duration=0))))
    assert glm(events=EVENTS.rename(columns={"trial_type": "stim_type"}), contrast="event").design.columns[0] == "event"


def test_afnis_times_have_a_line_for_each_run(write):
    files = {"words": write("10 110 210\n60 160 260\n", "words.1D"), "faces": write("50 150 250 *\n*\n", "faces.1D")}
    first, second = glm([BOLD, run_of(np.zeros(150), 1)], files, contrast="words").events
    assert (first["onset"].tolist(), second["onset"].tolist()) == ([10, 50, 110, 150, 210, 250], [60, 160, 260])


def test_files_that_belong_to_other_runs(tmp_path, write):
    runs = saved({1: BOLD, 2: run_of(np.zeros(150), 1)}, tmp_path, "sub-01_run-{}_bold.nii")
    tables = [write(EVENTS.to_csv(sep="\t", index=False), f"sub-01_run-0{i}_events.tsv") for i in (1, 2)]
    assert "sub-01_run-02_events.tsv" in glm(runs, tables)._repr_html_()
    with pytest.warns(fm.InputWarning, match="differ in the run"):
        glm(runs, tables[::-1])


def test_the_slice_time_reference(tmp_path):
    events = pd.DataFrame({"onset": 10 + 26.5 * np.arange(10), "duration": 0.0, "trial_type": "go"})
    start, middle = (run_of(20 * response(events, delay=delay)) for delay in (0, 1))
    (path,) = saved({1: middle}, tmp_path, "sub-{}_desc-preproc_bold.nii.gz")

    def latency(bold, **params):
        return fm.TimingAnalysis(
            bold, events, mask=image(np.pad(np.ones((3, 3, 3)), [(2, 3), (2, 2), (2, 1)])), **params
        ).table["t_fit"][0]

    truth = latency(start, tr=2)
    assert latency(middle, tr=2) == pytest.approx(truth - 1, abs=0.2)
    assert latency(middle, tr=2, slice_time_ref=0.5) == pytest.approx(truth, abs=0.2)
    with pytest.warns(fm.InputWarning, match="no JSON sidecar"):
        latency(path, tr=2)
    sidecar = {"RepetitionTime": 2, "SliceTimingCorrected": True, "StartTime": 1.0}
    path.with_name("sub-1_desc-preproc_bold.json").write_text(json.dumps(sidecar))
    assert latency(path) == latency(middle, tr=2, slice_time_ref=0.5)
    assert latency(fm.preprocess(path, tr=2, fwhm=2)) == pytest.approx(truth, abs=0.2)
    np.testing.assert_allclose(
        fm.Glm(path, events, contrast="go", hrf="spm").design["go"], response(events, delay=1), atol=0.005
    )
    np.testing.assert_allclose(
        fm.Ppi(path, events, seed=(-38, -22, 56)).design["go"], response(events, delay=1), atol=0.005
    )
    with pytest.warns(fm.InputWarning, match="sidecar gives a TR of 2"):
        latency(path, tr=1.9)
    with pytest.warns(fm.InputWarning, match="moved in time already"):
        fm.preprocess(path, tr=2, slice_times="ascending")


def test_the_slice_time_reference_of_a_dcm_is_its_delay():
    run = fm.simulate.planted_dynamics(n_scans=100)
    fits = [fm.Dcm(run.series, run.events, run.model, tr=2, **own) for own in ({"delay": 1}, {"slice_time_ref": 0.5})]
    assert fits[0].free_energy == fits[1].free_energy


def test_scans_are_taken_in_numeric_order(right, tmp_path):
    paths = saved({i + 1: BOLD.slicer[..., i] for i in range(150)}, tmp_path, "vol{}.nii")
    for bold in (tmp_path / "vol*.nii", sorted(map(str, paths))):
        assert at_peak(glm(bold)) == pytest.approx(right)
    with pytest.warns(fm.InputWarning, match="not in the order of their file names"):
        glm(paths[::-1])


@pytest.mark.parametrize("fault", ["no forms", "Analyze", "mirrored"])
def test_without_an_orientation_no_anatomy_is_named(fault, tmp_path):
    bold = (nib.AnalyzeImage if fault == "Analyze" else nib.Nifti1Image)(
        BOLD.get_fdata(), AFFINE if fault == "mirrored" else None
    )
    if fault == "mirrored":
        bold.header.set_qform(np.diag([-1, 1, 1, 1]) @ AFFINE, 1)
    bold.to_filename(path := tmp_path / ("run.img" if fault == "Analyze" else "run.nii"))
    with pytest.warns(fm.InputWarning, match="left and right are unknown"):
        fit = glm(path, space="MNI")
    assert len(fit.table) and "region" not in fit.table
    assert "region" not in fm.ClusterInference([fit.maps["effect"], fit.maps["t"]], space="MNI", alpha=0.5).table


@pytest.mark.parametrize(("unit", "factor"), [("meter", 1e-3), ("micron", 1e3), ("meter", 1)])
def test_units_of_length(unit, factor):
    bold = image(BOLD.dataobj, np.diag([factor, factor, factor, 1]) @ AFFINE)
    bold.header.set_xyzt_units(unit)
    pd.testing.assert_frame_equal(glm(bold).table, glm().table, rtol=1e-4)


def test_talairach_peaks_are_named_at_their_place_in_mni_space():
    place = nib.affines.from_matvec(np.eye(3) * 4, np.array([22, -6, -14]) - 12)  # the amygdala, in Talairach space
    fit = glm(image(BOLD.dataobj, place, "talairach"))
    converted = fm.Foci([[22, -6, -14]], space="Talairach").table.loc[0, ["x", "y", "z"]].to_numpy(float)
    same = glm(image(BOLD.dataobj, nib.affines.from_matvec(np.eye(3) * 4, converted - 12)))
    assert fit.table.loc[0, ["x", "y", "z", "region"]].tolist() == [22, -6, -14, same.table["region"][0]]
    assert fit.maps["z"].header["sform_code"] == 3


def test_slices_are_timed_as_they_are_stored():
    expected = fm.preprocess(BOLD, tr=2, slice_times="ascending").get_fdata()
    flipped = BOLD.as_reoriented([[0, 1], [1, 1], [2, -1]])
    alone = fm.preprocess(flipped, tr=2, slice_times="ascending").get_fdata()
    second = fm.preprocess([BOLD, flipped], tr=2, slice_times="ascending")[1]
    np.testing.assert_allclose(second.get_fdata(), alone[:, :, ::-1], atol=1e-4)
    np.testing.assert_allclose(second.affine, AFFINE)
    sagittal = BOLD.as_reoriented([[2, 1], [1, 1], [0, 1]])
    sagittal.header.set_dim_info(slice=0)
    found = fm.preprocess(sagittal, tr=2, slice_times="ascending").get_fdata()
    np.testing.assert_allclose(found.swapaxes(0, 2), expected, atol=1e-4)


def test_motion_of_each_program(tmp_path):
    still = np.random.default_rng(0).normal(size=(240, 6)).cumsum(axis=0) * np.repeat([0.008, 0.0002], 3)
    expected = fm.Motion(still).table["fd_mm"]
    files = {
        "rp_run.txt": still,
        "run_mcf.par": np.roll(still, 3, axis=1),
        "dfile.r01.1D": np.c_[np.degrees(still[:, [5, 3, 4]]), still[:, [2, 0, 1]]],
    }
    for name, values in files.items():
        np.savetxt(tmp_path / name, values)
        np.testing.assert_allclose(fm.Motion(tmp_path / name).table["fd_mm"], expected)
    named = pd.DataFrame(files["run_mcf.par"], columns=["RotX", "RotY", "RotZ", "X", "Y", "Z"])
    np.testing.assert_allclose(fm.Motion(named).table["fd_mm"], expected)
    with pytest.warns(fm.InputWarning, match="as FSL writes them"):
        np.testing.assert_allclose(fm.Motion(files["run_mcf.par"]).table["fd_mm"], expected)
    with pytest.warns(fm.InputWarning, match="too large"):
        fm.Motion(np.c_[still[:, :3], np.degrees(still[:, 3:])])


def test_timing_pools_runs_of_one_trial():
    events = pd.DataFrame({"onset": [6.0], "duration": 0.0, "trial_type": "go"})
    rng = np.random.default_rng(0)
    runs = [pd.DataFrame({"V1": 10 * response(events, 20, 1.5) + rng.normal(0, 0.05, 20)}) for _ in range(8)]
    timing = fm.TimingAnalysis(runs, events, tr=1.5)
    assert timing.table["t_max"][0] == pytest.approx(5, abs=0.3)
    assert "8 trials in 8 runs" in timing._repr_html_()


def test_timing_doubts_blocks():
    with pytest.warns(fm.InputWarning, match="blocks"):
        fm.TimingAnalysis(BOLD, EVENTS[::2].assign(duration=16), tr=2)


def test_the_rise_never_begins_before_the_minimum():
    maps = fm.TimingAnalysis(BOLD, EVENTS, tr=2).maps
    assert not (maps["t_steep"].get_fdata() < maps["t_min"].get_fdata()).any()
    assert np.isfinite(maps["t_steep"].get_fdata()[BLOB]).all()
