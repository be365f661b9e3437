"""SDM folders, Neurosynth's tables and JSON studysets; and the public files."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fmrimeta_nb as fm


def test_sdm(write):
    write("study\tn1\tn2\tage\nAli\t11\t\t30\nBO\t10\t12\t40\nCy\t8\t\t50\nDi\t9\t\t20\n", "s/sdm_table.txt")
    write("1,2,3,-2.228\n4,5,6,p\n", "s/Ali.spm_mni.txt")
    write("40,20,30,5\n", "s/Bo.other_tal.txt")
    write("", "s/Cy.no_peaks.txt")
    path = write("9.9,12.4,27.08,3\n", "s/Di.spm_brett.txt")
    foci = fm.read_foci(path.parent)
    expected = [
        [1, 2, 3, 11, -1.96, 30],
        [4, 5, 6, 11, np.nan, 30],
        [43.99, 25.14, 26.77, 22, stats.norm.isf(stats.t.sf(5, 20)), 40],
        [10, 11.37, 30.07, 9, stats.norm.isf(stats.t.sf(3, 8)), 20],
    ]
    np.testing.assert_allclose(foci.table[["x", "y", "z", "n", "zstat", "age"]], expected, atol=0.01)
    assert "'Cy' has no foci" in " ".join(foci.notes)
    assert fm.read_foci(path).table["n"].tolist() == [9]
    write("1,2\n", "s/Bo.other_tal.txt")
    with pytest.raises(fm.InputError, match=r"Bo\.other_tal\.txt, line 1"):
        fm.read_foci(path.parent)


def test_neurosynth(write):
    write(gzip.compress(b"id\tspace\ttitle\n7\tTAL\tStroop\n8\tUNKNOWN\tPain\n9\tMNI\tNone\n"), "n/v_metadata.tsv.gz")
    path = write(gzip.compress(b"id\tpeak_id\tx\ty\tz\n8\t1\t-1\t2\t3\n7\t2\t40\t20\t30\n"), "n/v_coordinates.tsv.gz")
    for source in (path, path.parent):
        foci = fm.read_foci(source)
        np.testing.assert_allclose(foci.table["x"], [-1, 43.99], atol=0.005)
        assert foci.table["title"].tolist() == ["Pain", "Stroop"]
        assert "unknown for 1 focus of 1 experiment" in " ".join(foci.notes)
        assert "line 4" in foci.notes[0]


NIMARE = {
    "s": {
        "contrasts": {
            "a": {
                "coords": {"space": "TAL", "x": [40], "y": [20], "z": [30], "t_stat": [2.228]},
                "metadata": {"sample_sizes": [11]},
            },
            "b": {"images": {}},
        }
    }
}
POINT = {"coordinates": [40, 20, 30], "space": "TAL", "values": [{"kind": "t_stat", "value": 2.228}]}
ANALYSES = [{"name": "a", "points": [POINT], "metadata": {"sample_size": 11}}, {"name": "b", "points": []}]


@pytest.mark.parametrize(
    "root", [NIMARE, {"id": "set", "studies": [{"id": "s", "analyses": ANALYSES, "metadata": {"sample_sizes": [50]}}]}]
)
def test_json(write, root):
    foci = fm.read_foci(write(json.dumps(root)))
    np.testing.assert_allclose(foci.table[["x", "y", "z", "n", "zstat"]], [[43.99, 25.14, 26.77, 11, 1.96]], atol=0.005)
    assert foci.table["experiment"].tolist() == ["s: a"]
    assert "'s: b'" in foci.notes[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{", "not valid JSON"),
        ('{"a": 1}', "neither"),
        ("{}", "no foci"),
        (json.dumps(NIMARE).replace("[20]", "[]"), "length"),
    ],
)
def test_bad_json(write, text, words):
    with pytest.raises(fm.InputError, match=words):
        fm.read_foci(write(text))


@pytest.mark.realdata
def test_public_files(data):
    expected = pd.read_csv(data("foci_files/expected.tsv"), sep="\t")
    found = [fm.read_foci(data(f"foci_files/{name}")) for name in expected["file"]]
    assert [[foci.n_experiments, len(foci)] for foci in found] == expected[["experiments", "foci"]].to_numpy().tolist()
    assert all(foci.table["n"].notna().mean() > 0.95 for foci in found)


@pytest.mark.realdata
def test_public_sdm_folder(data):
    foci = fm.read_foci(data("sdm"))
    assert (foci.n_experiments, len(foci)) == (8, 74)
    assert foci.table["zstat"].notna().all()


@pytest.mark.realdata
def test_public_neurosynth(data):
    foci = fm.read_foci(data("neurosynth"))
    assert (foci.n_experiments, len(foci)) == (14_371, 507_891)
    assert "of 1,832 experiments" in " ".join(foci.notes)
    stroop = foci.search("Stroop", columns="title")
    assert (stroop.n_experiments, len(stroop)) == (58, 1682)
