"""What users wrote and stored with an earlier release still gives the same."""

import json
import pickle
import tarfile
from pathlib import Path

import pytest
from released.freeze import answers
from released.program import everything

ARCHIVES = sorted(Path(__file__).parent.glob("*.tar.xz"))
SEARCHED = {"registration": 0.05, "dcm": 0.01, "dcm_comparison": 0.01}  # where rounding moves the end of a search


def names_in(archive):
    with tarfile.open(archive) as opened:
        return [name.removesuffix(".pickle") for name in opened.getnames() if name.endswith(".pickle")]


CASES = [(archive.name.partition(".")[0], name) for archive in ARCHIVES for name in names_in(archive)]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    for archive in ARCHIVES:
        with tarfile.open(archive) as opened:
            opened.extraction_filter = getattr(tarfile, "data_filter", None)
            opened.extractall(folder / archive.name.partition(".")[0])
    return folder


@pytest.fixture(scope="module")
def today():
    return everything()


def assert_holds(new, old, tolerance, where=""):
    """A later release may add results and columns, but not change any."""
    if isinstance(old, dict):
        assert [name for name in new if name in old] == list(old), where
        for name in old:
            assert_holds(new[name], old[name], tolerance, f"{where}/{name}")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for ours, theirs in zip(new, old, strict=True):
            assert_holds(ours, theirs, tolerance, where)
    else:
        assert new == (pytest.approx(old, rel=tolerance, abs=tolerance / 10) if type(old) is float else old), where


def assert_answers(analysis, folder, name):
    frozen = json.loads((folder / "answers.json").read_text())[name]
    assert_holds(answers(analysis), frozen, SEARCHED.get(name, 1e-4))


@pytest.mark.parametrize(("release", "name"), CASES)
def test_the_program_gives_the_same_answers(release, name, stored, today):
    assert_answers(today[name], stored / release, name)


@pytest.mark.parametrize(("release", "name"), CASES)
def test_pickles_open(release, name, stored, today):
    analysis = pickle.loads((stored / release / f"{name}.pickle").read_bytes())
    assert type(analysis) is type(today[name])
    assert_answers(analysis, stored / release, name)
