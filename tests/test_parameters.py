"""Parameters are declared once, and every tool sees the true signature."""

import pydoc
import subprocess
import sys
from pathlib import Path

import pytest

import fmrimeta_nb as fm


def test_help_shows_the_signature():
    assert "n_perm: int = 1000" in pydoc.plain(pydoc.render_doc(fm.Vbm))


def test_tab_completes_own_and_inherited_arguments():
    jedi = pytest.importorskip("jedi")
    offered = {found.name for found in jedi.Interpreter("fm.AleMetaAnalysis(foci, ", [{"fm": fm}]).complete()}
    assert {"sigma=", "cluster_p="} <= offered


def test_mypy_checks_calls_and_attributes(tmp_path):
    pytest.importorskip("mypy")
    lines = [
        "import fmrimeta_nb as fm",
        "ale = fm.AleMetaAnalysis('foci.txt', sigma=5, n_perm=10)",
        "count: int = ale.foci.n_experiments + ale.contrast(ale).n_perm",
        "fm.AleMetaAnalysis('foci.txt', sigmas=5)",
        "fm.AleMetaAnalysis('foci.txt', 5)",
        "fm.AleMetaAnalysis('foci.txt', alpha='low')",
        "fm.Vbm([])",
        "name: str = ale.alpha",
    ]
    (tmp_path / "user.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "user.py"]
    said = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True).stdout
    assert {int(line.split("user.py:")[1].split(":")[0]) for line in said.splitlines() if ": error" in line} == {
        *range(4, 9)
    }


def test_a_wrong_call_names_the_argument(pain):
    with pytest.raises(TypeError, match=r"Glm\(\).*'contrats'"):
        fm.Glm(None, None, contrats="a")
    with pytest.raises(TypeError, match="too many positional"):
        fm.AleMetaAnalysis(pain, 5)


def test_a_users_subclass_works(planted, ball):
    class Quick(fm.AleMetaAnalysis):
        def __init__(self, foci, **params):
            super().__init__(foci, **{"correction": "fdr"} | params)

    quick = Quick(planted, mask=ball).replace(sigma=6)
    assert (type(quick), quick.correction, quick.sigma) == (Quick, "fdr", 6)
    assert "ALE meta-analysis" in quick._repr_html_()
