"""Settings that the tests, the notebooks and the docstring examples share."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

pytest_plugins = ["notebook_checks"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    if os.environ.get("FMRIMETA_DATA"):
        os.environ["FMRIMETA_DATA"] = str(Path(os.environ["FMRIMETA_DATA"]).resolve())  # kernels run in other folders
    if getattr(config.option, "numprocesses", None):  # the workers fill the cores, so BLAS's threads would only spin
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        os.environ.setdefault("OMP_NUM_THREADS", "1")
    if config.pluginmanager.hasplugin("nbval"):
        config.option.nbval_current_env = not config.option.nbval_kernel_name
        config.option.nbval_sanitize_with = str(Path(__file__).parent / "tests" / "nbval.cfg")


def pytest_collection_modifyitems(items):
    folder = os.environ.get("FMRIMETA_DATA")
    if not (folder and Path(folder).is_dir()):
        for item in items:
            if item.get_closest_marker("realdata") or "real_data" in item.path.parts:
                item.add_marker(pytest.mark.skip(reason="FMRIMETA_DATA does not name a folder of public data"))
