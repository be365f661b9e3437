"""Cards, explorers and the upload page in real JupyterLab, Notebook and Voilà, driven by headless Chromium.

Set FMRIMETA_SCREENSHOTS to a folder to keep a picture of every card and explorer, and FMRIMETA_THEME to Dark for that
theme.
"""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import nbformat
import pytest
from examples import EXAMPLES, build

from fmrimeta_nb.mirror import view_of

playwright = pytest.importorskip("playwright.sync_api")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
pytestmark = [pytest.mark.browser, pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")]

PATIENCE_MS = 120_000
SHOTS = os.environ.get("FMRIMETA_SCREENSHOTS")
THEME = os.environ.get("FMRIMETA_THEME", "Light")
SETTINGS = {
    "apputils-extension/themes": {"theme": f"JupyterLab {THEME}"},
    "apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
    "notebook-extension/tracker": {"windowingMode": "none"},
}
MAIN = [sys.executable, "-c", "from fmrimeta_nb.cli import main; main()"]
SERVER = ["--no-browser", "--allow-root", "--ip=127.0.0.1", "--expose-app-in-browser", "--LabApp.news_url="]
ERRORS = "[data-mime-type*='jupyter.error'], [data-mime-type*='stderr']"
IDLE = "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status === 'idle'"

# For each explorer, a control that must change the picture: its label, and an option or, for a slider, None.
MOVES = {
    "ale": ("σ (mm)", None), "kda": ("radius", None), "contrast": ("z (mm)", None), "conjunction": ("x (mm)", None),
    "clustering": ("model", "VVV: any ellipsoids"), "network": ("step", None), "glm": ("response", "gamma"),
    "parcellation": ("similarity", "spearman"), "timing": ("method", "fir"),
    "motion": ("FD (mm)", None), "registration": ("show", "before"), "bayes": ("effect size", None),
    "bayes_regions": ("effect size", None), "bayes_contrast": ("z (mm)", None), "images": ("x (mm)", None),
    "clusters": ("correction", "voxel"), "comparison": ("threshold", None), "regions": ("radius", None),
    "vbm": ("FWHM (mm)", None), "gp": ("ℓ", None), "gp_contrast": ("x (mm)", None), "connectivity": ("kind", "partial"),
    "seed": ("radius", None), "components": ("component", None), "triplets": ("triplet no.", None),
    "ppi": ("target", "$\\x{$"), "ppi_image": ("x (mm)", None), "paths": ("model", "with <script> -> d"),
    "difference": ("delay (s)", None), "dcm": ("Photic → V1", None),
}  # fmt: skip


@contextmanager
def serving(home, *command):
    """A server on loopback. Gives its address, with a place for a path."""
    for name, settings in SETTINGS.items():
        path = home / "settings" / "@jupyterlab" / f"{name}.jupyterlab-settings"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(settings))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port, token = probe.getsockname()[1], secrets.token_hex(16)
    folders = ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTERLAB_WORKSPACES_DIR", "IPYTHONDIR"]
    env = os.environ | {name: str(home / name) for name in folders} | {"PYTHONPATH": str(Path(__file__).parent)}
    env |= {"JUPYTER_TOKEN": token, "JUPYTERLAB_SETTINGS_DIR": str(home / "settings")}
    with (
        (home / "log").open("w") as log,
        subprocess.Popen([*command, f"--port={port}"], env=env, stdout=log, stderr=log) as server,
    ):
        try:
            for _ in range(900):
                with socket.socket() as probe:
                    if server.poll() is not None or probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.1)
            assert server.poll() is None, (home / "log").read_text()
            yield f"http://127.0.0.1:{port}/{{}}?token={token}"
        finally:
            server.terminate()


@pytest.fixture(scope="module")
def browser():
    flags = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    playwright.expect.set_options(timeout=PATIENCE_MS)
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM, args=flags)


def new_page(browser):
    page = browser.new_page(viewport={"width": 800, "height": 1400})
    page.set_default_timeout(PATIENCE_MS)
    return page


@pytest.fixture(scope="module")
def lab(browser, tmp_path_factory):
    """A function that runs code in a notebook of one cell, and gives its output."""
    home = tmp_path_factory.mktemp("lab")
    (home / "tutorials").mkdir()
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(
        nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell()], metadata=kernel), home / "tutorials" / "one.ipynb"
    )
    with serving(home, *MAIN, "lab", home / "tutorials", *SERVER, "--LabApp.extension_manager=readonly") as address:
        page, errors = new_page(browser), []
        page.goto(address.format("lab/tree/one.ipynb"))
        page.wait_for_function(IDLE)
        page.evaluate("jupyterapp.shell.collapseLeft()")
        page.on("pageerror", lambda error: errors.append(error))

        def run(code):
            page.evaluate(
                "code => jupyterapp.shell.currentWidget.content.widgets[0].model.sharedModel.setSource(code)",
                f"from examples import *\n{code}",
            )
            page.evaluate("async () => { await jupyterapp.commands.execute('notebook:run-all-cells') }")
            assert page.locator(ERRORS).all_inner_texts() == []
            return page.locator(".jp-OutputArea").first

        yield run
        assert errors == []
        page.close()


def test_every_kind_of_explorer_has_a_move():
    covered = {type(build(name)) for name in MOVES}
    assert [
        name for name in EXAMPLES if not isinstance(build(name), tuple(covered)) and view_of(build(name)).controls()
    ] == []


@pytest.mark.parametrize("name", EXAMPLES if SHOTS else MOVES)
def test_the_card_fits_and_a_control_changes_the_picture(lab, name):
    output = lab(f"analysis = build({name!r})\ndisplay(analysis)" + "\nanalysis.explore()" * (name in MOVES))
    card = output.locator(".fmnb").first
    assert card.evaluate("card => card.scrollWidth <= card.clientWidth + 1")
    card_width = card.bounding_box()["width"]
    if name in MOVES:
        picture, (label, option) = output.locator(".widget-image"), MOVES[name]
        picture.wait_for()
        output.page.wait_for_timeout(300)
        assert output.locator(".widget-vbox pre").inner_text() == EXAMPLES[name][0]  # merely showing changes nothing
        before, source = picture.screenshot(), picture.get_attribute("src")
        control = output.locator(".widget-dropdown" if option else ".widget-slider", has_text=label).first
        if option:
            control.locator("select").select_option(label=option)
        else:
            control.locator(".noUi-base").click(
                position={"x": control.locator(".noUi-base").bounding_box()["width"] * 0.8, "y": 2}
            )
        playwright.expect(picture).not_to_have_attribute("src", source)
        playwright.expect(output.get_by_role("status")).not_to_contain_text("Preview")
        assert "does not show these settings" not in output.get_by_role("status").inner_text()
        assert picture.screenshot() != before
        assert output.locator(".widget-vbox pre").bounding_box()["width"] == pytest.approx(card_width, abs=30)
        assert output.page.locator(ERRORS).count() == 0
    if SHOTS:
        output.screenshot(path=Path(SHOTS) / f"{THEME}-{name}.png")


def test_fifty_key_presses_end_on_the_last_value(lab):
    output = lab("fm.AleMetaAnalysis(fm.datasets.load_pain(), sigma=4, correction='none', alpha=0.001).explore()")
    output.locator(".widget-slider", has_text="σ (mm)").locator(".noUi-handle").focus()
    for key in ["ArrowRight"] * 30 + ["ArrowLeft"] * 20:
        output.page.keyboard.press(key)
    output.page.wait_for_timeout(1500)
    playwright.expect(output.locator("pre")).to_contain_text("sigma=6.5,")
    assert output.locator("img").count() == 1


def test_playing_the_replicator(lab):
    output = lab("build('matrix').explore()")
    output.locator(".widget-play button").first.click()
    playwright.expect(output.get_by_role("status")).not_to_contain_text("Step 0.")


@pytest.mark.parametrize("front_end", ["notebook", "voila"])
def test_the_upload_page(browser, front_end, tmp_path, pain):
    pytest.importorskip(front_end)
    folder = Path(__file__).parents[1] / "notebooks" / "app"
    shutil.copy(folder / "ale.ipynb", tmp_path)
    commands = {
        "notebook": [sys.executable, "-m", "notebook", f"--notebook-dir={tmp_path}", *SERVER],
        "voila": [*MAIN, "app", "--no-browser", "--Voila.ip=127.0.0.1"],
    }
    with serving(tmp_path, *commands[front_end]) as address:
        page = new_page(browser)
        page.goto(address.format("notebooks/ale.ipynb" if front_end == "notebook" else ""))
        if front_end == "notebook":
            page.wait_for_function(IDLE)
            page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells')")
        page.locator(".widget-textarea textarea").fill("<b>not</b> coordinates")
        page.get_by_role("button", name="Read the text").click()
        playwright.expect(page.get_by_role("status").filter(has_text="pasted.txt")).to_be_visible()

        pain.to_sleuth(tmp_path / "pain.txt")
        with page.expect_file_chooser() as chooser:
            page.locator(".widget-upload").click()
        chooser.value.set_files(tmp_path / "pain.txt")
        playwright.expect(page.locator(".widget-vbox pre")).to_contain_text("fm.read_foci('pain.txt')")
        page.get_by_role("button", name="Make the report").click()
        with page.expect_download() as download:
            page.get_by_text("Download the report").click()
        assert "Insula_R" in Path(download.value.path()).read_text(encoding="utf-8")
        if SHOTS:
            page.screenshot(path=Path(SHOTS) / f"upload-{front_end}.png")
        page.close()
