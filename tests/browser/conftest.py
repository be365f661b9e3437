"""Set FMRIMETA_SCREENSHOTS to a folder to keep pictures, and FMRIMETA_THEME to Dark for that theme."""

import os
from pathlib import Path

import front_ends
import pytest


@pytest.fixture(scope="module")
def browser():
    if not front_ends.CHROMIUM:
        pytest.skip("Chromium is not installed")
    with front_ends.chromium() as opened:
        yield opened


@pytest.fixture(scope="module")
def lab(browser, tmp_path_factory):
    with front_ends.jupyter_lab(browser, tmp_path_factory.mktemp("lab")) as opened:
        yield opened
        assert opened.errors == []


@pytest.fixture
def shot():
    def take(part, name):
        if folder := os.environ.get("FMRIMETA_SCREENSHOTS"):
            part.screenshot(path=Path(folder) / f"{front_ends.THEME}-{name}.png")

    return take
