import numpy as np
import pandas as pd
import pytest

import fmrimeta_nb as fm


@pytest.fixture
def foci():
    columns = {
        "study": ["A", "A", "A", "B"],
        "experiment": ["go (1+1)", "go (1+1)", "stop", "Subjects=3"],
        "n": [12, 12, 10, None],
        "task": ["Stroop", "Stroop", None, "flanker"],
    }
    return fm.Foci(pd.DataFrame(columns | {"x": [-1, 2, 3, 4], "y": 0, "z": 0.125}), space="MNI")


def test_the_users_table_is_neither_changed_nor_shared():
    table = pd.DataFrame({"experiment": "a", "x": [40.0], "y": 20.0, "z": 30.0, "own": 1}, index=[7])
    before = table.copy()
    foci = fm.Foci(table, space="Talairach")
    pd.testing.assert_frame_equal(table, before)
    table.loc[7, ["x", "own"]] = 0
    assert foci.table.loc[0, ["x", "own"]].tolist() == [pytest.approx(43.99, abs=0.005), 1]


def test_an_array_is_one_experiment_and_the_assumed_space_is_noted():
    foci = fm.Foci(np.eye(3) - 1)
    assert (len(foci), foci.n_experiments) == (3, 1)
    assert "taken as MNI" in " ".join(foci.notes)


@pytest.mark.parametrize("table", [pd.DataFrame(), np.ones((3, 2)), {"x": [1], "y": [np.inf], "z": [1]}, "a.txt", 5])
def test_bad_tables(table):
    with pytest.raises(fm.InputError):
        fm.Foci(table, space="MNI")


def test_query(foci):
    least = 11  # noqa: F841
    assert foci.query("n > @least and x > 0").table["x"].tolist() == [2]
    assert not [note for note in foci.query("n > 0").notes if "missing" in note]
    for expression, words in [("n > 99", "None of the 4"), ("age > 1", "columns are"), ("n", "true or false")]:
        with pytest.raises(fm.InputError, match=words):
            foci.query(expression)


def test_search_is_literal(foci):
    assert len(foci.search("(1+1)")) == len(foci.search("STROOP")) == 2
    for text, columns in [("s.op", None), ("stop", "task"), ("nan", None)]:
        with pytest.raises(fm.InputError, match="None of"):
            foci.search(text, columns=columns)


def test_pool(foci):
    pooled = foci.pool()
    assert pooled.table["experiment"].tolist() == ["A", "A", "A", "B"]
    assert pooled.table["pooled_from"].tolist() == foci.table["experiment"].tolist()
    assert "// A\n// Subjects=10\n" in pooled.to_sleuth()
    assert foci.pool(["study", "n"]).n_experiments == 3


def test_to_sleuth(foci, tmp_path):
    foci.to_sleuth(tmp_path / "f.txt")
    again = fm.read_foci(tmp_path / "f.txt")
    pd.testing.assert_frame_equal(again.table[["x", "y", "z", "n"]], foci.table[["x", "y", "z", "n"]])
    assert again.n_experiments == 3
    with pytest.raises(fm.InputError, match="overwrite"):
        foci.to_sleuth(tmp_path / "f.txt")


@pytest.mark.filterwarnings("ignore:Far outside|.*voxel indices")
def test_doubtful_coordinates_are_noted():
    table = pd.DataFrame(
        [("voxels", 45, 90, 50), ("voxels", 20, 60, 30), ("a", -4, 0, 0), ("b", -4, 0, 0), ("b", -400, 0, 0)],
        columns=["experiment", "x", "y", "z"],
    )
    notes = " ".join(fm.Foci(table, space="MNI").notes)
    assert "('voxels') are never negative and look like voxel indices" in notes
    assert "repeated across experiments: 2 foci in 2 experiments ('a' and 'b')" in notes
    assert "Far outside any brain, but kept: 1 focus" in notes
