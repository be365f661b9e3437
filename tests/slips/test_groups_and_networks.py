"""Designs, lists of images and region series, as they come."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from slips.study import PEAK, SHAPE, at_peak, group, image, response, run_of, saved, task

import fmrimeta_nb as fm

IMAGES, TABLE = group()
VALUES = np.array([own.dataobj[PEAK] for own in IMAGES.values()], float)
RIGHT = stats.ttest_ind(VALUES[:6], VALUES[6:]).statistic
SHUFFLED = TABLE.sample(frac=1, random_state=0)


def t_of(images, design, contrast="patient - control"):
    return at_peak(fm.ClusterInference(images, design=design, contrast=contrast, n_perm=20), "t")


@pytest.mark.parametrize("name", ["{}_con.nii", "study2/{}/con_0001.nii.gz"])
def test_ids_are_matched_with_files_and_folders(name, tmp_path):
    paths = saved(IMAGES, tmp_path, name)
    numbers = SHUFFLED["participant_id"].str[4:]
    for design in [
        SHUFFLED,
        SHUFFLED.set_index("participant_id")["group"],
        SHUFFLED.assign(participant_id=numbers.astype(int)),
        SHUFFLED.assign(participant_id="S" + numbers).rename(columns={"participant_id": "Kennung"}),
    ]:
        assert t_of(paths, design) == pytest.approx(RIGHT, rel=1e-4)
    table = fm.RoiAnalysis(paths, [(-38, -22, 56)], radius=1, design=SHUFFLED, contrast="patient - control").table
    assert table["t"][0] == pytest.approx(RIGHT, rel=1e-4)
    ols = fm.ImageMetaAnalysis(paths, method="ols", design=SHUFFLED, contrast="patient - control")
    assert at_peak(ols, "effect") == pytest.approx(VALUES[:6].mean() - VALUES[6:].mean(), rel=1e-4)


def test_participants_tsv_as_it_is(tmp_path):
    paths, extra = saved(IMAGES, tmp_path), pd.DataFrame({"participant_id": ["sub-13"], "group": ["n/a"]})
    pd.concat([extra, SHUFFLED]).assign(handedness="R", iq="n/a").to_csv(
        tmp_path / "participants.tsv", sep="\t", index=False
    )
    test = fm.ClusterInference(paths, design=tmp_path / "participants.tsv", contrast="patient - control", n_perm=20)
    assert at_peak(test, "t") == at_peak(test.replace(alpha=0.1), "t") == pytest.approx(RIGHT, rel=1e-4)
    assert "'sub-13'" in " ".join(test.notes)
    assert "<td>sub-07_con.nii</td><td>sub-07</td><td>control</td>" in test._repr_html_()
    assert at_peak(test.replace(images=paths[::-1]), "t") == pytest.approx(RIGHT, rel=1e-4)
    with pytest.raises(fm.InputError, match=r"no row for 'sub-12_con\.nii'.*no image for 'sub-21'"):
        t_of(paths, TABLE.replace("sub-12", "sub-21"))
    with pytest.warns(fm.InputWarning, match="'age' has no value for 'sub-01'"):
        assert t_of(paths, TABLE.assign(age=[np.nan, *range(20, 31)])) == pytest.approx(RIGHT, rel=1e-4)


def test_pairs_are_matched_by_id_and_condition(tmp_path):
    design = pd.DataFrame({"subject": [f"sub-{i}" for i in range(1, 7)] * 2, "time": ["post"] * 6 + ["pre"] * 6})
    paths = saved(dict(zip(design["subject"] + "_" + design["time"], IMAGES.values(), strict=True)), tmp_path)
    paired = stats.ttest_rel(VALUES[:6], VALUES[6:]).statistic
    assert t_of(sorted(paths), design, "post - pre") == pytest.approx(paired, rel=1e-4)
    with pytest.warns(fm.InputWarning, match="only 6 subjects"):
        t_of(paths, None, None)


def test_unpadded_numbers_keep_their_order_and_are_doubted(tmp_path):
    saved({int(key[4:]): own for key, own in IMAGES.items()}, tmp_path, "sub-{}.nii")
    assert t_of(tmp_path / "sub-*.nii", TABLE) == pytest.approx(RIGHT, rel=1e-4)
    assert t_of(tmp_path / "sub-*.nii", None, None) > 0
    with pytest.warns(fm.InputWarning, match=r"sub-12\.nii comes before sub-2\.nii"):
        assert t_of(tmp_path / "sub-*.nii", TABLE["group"]) < RIGHT


def test_groups_that_the_file_names_contradict(tmp_path):
    paths = saved(dict(zip(TABLE["group"] + "/" + TABLE["participant_id"], IMAGES.values(), strict=True)), tmp_path)
    with pytest.warns(fm.InputWarning, match="has the row of 'patient'"):
        t_of(sorted(paths), TABLE["group"])


AGES = [23, 31, 45, 28, 52, 37, 41, 26, 33, 48, 29, 55]


@pytest.mark.parametrize(
    ("words", "design", "contrast"),
    [
        ("cannot be checked", TABLE, "patient - control"),
        ("covariate.*Categorical", [1] * 6 + [2] * 6, [1, -1]),
        ("'subject'.*covariate", {"subject": [*range(1, 7)] * 2, "time": TABLE["group"]}, "patient - control"),
        ("'site'.*covariate", {"site": [1, 2, 3] * 4, "group": TABLE["group"]}, "patient - control"),
        ("'patient' and 'control', in this order", TABLE["group"], [1, -1]),
        ("at zero 'age'", {"age": AGES}, "intercept"),
        ("numbers the rows", {"Nr": range(1, 13), "group": TABLE["group"]}, "patient - control"),
        ("value -999", {"age": [-999, *AGES[1:]]}, "age"),
        ("group of one", ["patinet", *TABLE["group"][1:]], "patient - control"),
        ("sum to 1", ["a", "b", "c"] * 4, "a + b - c"),
    ],
)
def test_doubted_designs(words, design, contrast):
    with pytest.warns(fm.InputWarning, match=words):
        t_of(list(IMAGES.values()), design, contrast)


@pytest.mark.parametrize(
    ("design", "contrast", "sign"),
    [
        ({"group": [1] * 6 + [-1] * 6}, "group", 1),
        ({"group": [1] * 6 + [2] * 6}, "group", -1),
        ({"group": pd.Categorical([1] * 6 + [2] * 6)}, "group_1 - group_2", 1),
    ],
)
def test_codes_that_give_the_right_test_pass(design, contrast, sign):
    assert t_of(list(IMAGES.values()), design, contrast) == pytest.approx(sign * RIGHT, rel=1e-4)


def test_zeros_outside_a_subjects_mask_are_missing(tmp_path):
    events, half = task()[1], np.ones(SHAPE)
    half[:4] = 0
    signal = response(events) * 2
    fits = [
        fm.Glm(run_of(signal, i), events, contrast="words", tr=2, mask=image(half) if i % 2 else None) for i in range(6)
    ]
    effects = saved({i: fit.maps["effect"] for i, fit in enumerate(fits)}, tmp_path)
    foreign = [
        image(own.dataobj) for own in (fit.maps["effect"] for fit in fits)
    ]  # as another program would write them
    whole = np.mean([fit.maps["effect"].get_fdata()[4, 3, 3] for fit in fits])
    for images in (effects, foreign):
        test = fm.ClusterInference(images, n_perm=20)
        assert (at_peak(test, "effect"), test.maps["effect"].get_fdata()[4, 3, 3]) == (
            0,
            pytest.approx(whole, rel=1e-4),
        )
        assert "no data" in " ".join(test.notes)
        assert fm.RoiAnalysis(images, [(-36, -22, 56)], radius=3).table["mean"][0] == pytest.approx(whole, rel=1e-4)
    assert at_peak(fm.BayesGroup(fits), "mean") == pytest.approx(at_peak(fits[0], "effect"), rel=0.1)


def test_doubted_images(tmp_path):
    effects, variances = list(IMAGES.values()), {key: image(1 + own.get_fdata() ** 2) for key, own in IMAGES.items()}
    paths = saved(IMAGES, tmp_path)
    atlas = image(
        np.where(np.arange(8)[:, None, None] == 4, 1.5, 1 + (np.arange(8)[:, None, None] > 4)) * np.ones(SHAPE)
    )
    cases = {
        "as a mask does": lambda: fm.ClusterInference([*effects, image(np.ones(SHAPE))]),
        "identical": lambda: fm.ClusterInference([*effects, effects[0]]),
        "thresholded": lambda: fm.ClusterInference(
            [image(np.where(abs(v := own.get_fdata()) > 0.2, v, 0)) for own in effects]
        ),
        "12 images hold 24 volumes": lambda: fm.ClusterInference(
            [image(np.stack([own.dataobj, 3 * own.dataobj], axis=3)) for own in effects]
        ),
        "'study 1' is exactly zero": lambda: fm.ImageMetaAnalysis(
            [image(effects[0].get_fdata().clip(0)), *effects[1:]], list(variances.values())
        ),
        "different orders": lambda: fm.BayesGroup(paths, saved(variances, tmp_path, "{}_var.nii")[::-1]),
        "standard errors": lambda: fm.ImageMetaAnalysis(paths, saved(variances, tmp_path, "{}_se.nii")),
        "t or z maps": lambda: fm.BayesGroup(saved(IMAGES, tmp_path, "{}_tstat1.nii"), list(variances.values())),
        "p maps": lambda: fm.ImageMetaAnalysis([image(stats.norm.sf(own.dataobj)) for own in effects], method="fisher"),
        "nearest neighbour": lambda: fm.RoiAnalysis(effects, atlas),
        "not fractions": lambda: fm.Vbm(
            [image(100 + own.get_fdata()) for own in effects], design=TABLE["group"], contrast="patient - control"
        ),
    }
    for words, build in cases.items():
        with pytest.warns(fm.InputWarning, match=words):
            build()


def test_doubted_series():
    series = fm.datasets.load_rest_regions().series
    for words, given in {
        "rises evenly": series.assign(time=np.arange(len(series)) * 1.89),
        "transpose": series.to_numpy().T,
        "symmetric": series.corr(),
        "identical": [series, series],
    }.items():
        with pytest.warns(fm.InputWarning, match=words):
            fm.Connectivity(given)


def test_a_design_with_only_its_header_is_refused(tmp_path):
    (tmp_path / "design.csv").write_text("participant_id,group\n")
    with pytest.raises(fm.InputError, match="no row below its header"):
        fm.ClusterInference(fm.simulate.planted_subjects(6).effects, design=tmp_path / "design.csv", contrast="a")
