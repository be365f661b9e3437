import shutil

import pytest

import fmrimeta_nb as fm


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """Six subjects with two runs. It must not be changed."""
    return fm.simulate.bids_study(tmp_path_factory.mktemp("study"), 6, n_scans=50, voxel_size=12, effect=2)


@pytest.fixture
def folder(simulated, tmp_path):
    """A copy, to damage."""
    return shutil.copytree(simulated, tmp_path / "study")


@pytest.fixture
def file_of(folder):
    def find(subject, run, ending):
        (path,) = folder.rglob(f"sub-{subject:02}_task-localizer_run-{run}_*{ending}")
        return path

    return find
