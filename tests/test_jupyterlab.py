"""The tutorials in real JupyterLab, started by ``fmrimeta-nb lab`` and driven by headless Chromium.

Set FMRIMETA_SCREENSHOTS to a folder to keep a picture of every output.
"""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

playwright = pytest.importorskip("playwright.sync_api")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
pytestmark = [pytest.mark.browser, pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")]

PATIENCE_MS = 240_000
SETTINGS = {
    "apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
    "apputils-extension/themes": {"theme": os.environ.get("FMRIMETA_THEME", "JupyterLab Light")},
    "notebook-extension/tracker": {"windowingMode": "none"},
}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """The address of a JupyterLab on loopback, with a place for a notebook's name."""
    home, token = tmp_path_factory.mktemp("lab"), secrets.token_hex(16)
    for name, settings in SETTINGS.items():
        path = home / "settings" / "@jupyterlab" / f"{name}.jupyterlab-settings"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(settings))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    folders = ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTERLAB_WORKSPACES_DIR", "IPYTHONDIR"]
    env = os.environ | {name: str(home / name) for name in folders}
    env |= {"JUPYTER_TOKEN": token, "JUPYTERLAB_SETTINGS_DIR": str(home / "settings")}
    options = ["--no-browser", "--allow-root", "--ip=127.0.0.1", f"--port={port}", "--expose-app-in-browser"]
    options += ["--LabApp.news_url=", "--LabApp.extension_manager=readonly"]
    command = [sys.executable, "-c", "from fmrimeta_nb.cli import main; main()", "lab", home / "tutorials", *options]
    with (home / "log").open("w") as log, subprocess.Popen(command, env=env, stdout=log, stderr=log) as server:
        try:
            for _ in range(600):
                with socket.socket() as probe:
                    if server.poll() is not None or probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.1)
            assert server.poll() is None, (home / "log").read_text()
            yield f"http://127.0.0.1:{port}/lab/tree/{{}}.ipynb?reset&token={token}"
        finally:
            server.terminate()


@pytest.fixture
def run_notebook(lab):
    """A function that opens a tutorial, runs all its cells afresh and gives the page."""
    flags = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    playwright.expect.set_options(timeout=PATIENCE_MS)
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=CHROMIUM, args=flags).new_page()
        page.set_viewport_size({"width": 1250, "height": 1400})
        page.set_default_timeout(PATIENCE_MS)

        def run(name):
            page.goto(lab.format(name))
            page.wait_for_function(
                "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status === 'idle'"
            )
            page.evaluate("jupyterapp.commands.execute('notebook:clear-all-cell-outputs')")
            page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells')")
            page.locator(".widget-image").first.wait_for()
            assert page.locator("[data-mime-type*='jupyter.error'], [data-mime-type*='stderr']").count() == 0
            if folder := os.environ.get("FMRIMETA_SCREENSHOTS"):
                for i, cell in enumerate(page.locator(".jp-Notebook .jp-Cell").all()):
                    cell.screenshot(path=Path(folder) / f"{name}-{i:02}.png")
            return page

        yield run
        page.evaluate("jupyterapp.serviceManager.sessions.shutdownAll()")


def test_moving_sigma_changes_the_picture_and_the_table(run_notebook):
    explorer = run_notebook("05_ale").locator(".widget-vbox").first
    picture, table = explorer.locator(".widget-image"), explorer.locator("table").first
    explorer.page.wait_for_timeout(500)
    assert "sigma" not in explorer.locator("pre").inner_text()  # merely showing a slider changes nothing
    before = picture.screenshot(), table.inner_text()

    slider = explorer.locator(".widget-slider", has_text="σ (mm)")
    slider.locator(".noUi-handle").drag_to(slider.locator(".widget-readout"))
    playwright.expect(explorer.locator("pre")).to_contain_text("sigma=12.0")
    playwright.expect(table).not_to_have_text(before[1], use_inner_text=True)
    assert picture.screenshot() != before[0]
    assert explorer.locator("img").count() == 1

    explorer.locator("select").select_option("fdr")
    playwright.expect(explorer.get_by_role("status")).to_contain_text("FDR")


def test_choosing_a_model_changes_the_clusters(run_notebook):
    explorer = run_notebook("06_clustering_foci").locator(".widget-vbox").first
    before = explorer.locator(".widget-image").screenshot()
    explorer.locator("select").select_option(label="VVV: any ellipsoids")
    playwright.expect(explorer.get_by_role("status")).to_contain_text("model VVV")
    assert explorer.locator(".widget-image").screenshot() != before


@pytest.mark.parametrize(
    ("name", "option", "code"),
    [
        ("01_preprocessing_and_glm", "fdr", "correction='fdr'"),
        ("02_parcellation", "spearman", "similarity='spearman'"),
        ("03_bold_timing", "fir", "method='fir'"),
    ],
)
def test_the_first_level_explorers(run_notebook, name, option, code):
    explorer = run_notebook(name).locator(".widget-vbox").first
    before = explorer.locator(".widget-image").screenshot()
    explorer.locator("select", has=explorer.page.locator(f"option[value='{option}']")).last.select_option(option)
    playwright.expect(explorer.locator("pre")).to_contain_text(code)
    assert explorer.locator(".widget-image").screenshot() != before


def test_playing_the_replicator(run_notebook):
    explorer = run_notebook("07_coactivation_networks").locator(".widget-vbox").first
    playwright.expect(explorer.get_by_role("status")).to_contain_text("Step 0.")
    explorer.locator(".widget-play button").first.click()
    playwright.expect(explorer.get_by_role("status")).to_contain_text("Members: A and B.")
