"""Each vignette runs, opens as a notebook, and has a current rendered copy."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

jupytext = pytest.importorskip("jupytext")
nbformat = pytest.importorskip("nbformat")

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "vignettes"
SCRIPTS = sorted(path for path in FOLDER.glob("*.py") if path.name != "render.py")
each_vignette = pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)


def run(*arguments, cwd):
    search = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": search, "MPLBACKEND": "agg", "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=environment, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def without_links(text):
    return re.sub(r"\]\([^)]*\)", "]", text)


@each_vignette
def test_runs_as_a_script(script, tmp_path):
    assert run(script, cwd=tmp_path).strip()


@each_vignette
def test_opens_as_a_notebook(script):
    notebook = jupytext.read(script)
    nbformat.validate(notebook)
    assert script.read_bytes().startswith(b"# ---")
    assert notebook.metadata.jupytext.text_representation.format_name == "percent"
    assert {cell.cell_type for cell in notebook.cells} == {"markdown", "code"}


@each_vignette
def test_rendered_copy_is_current(script):
    page = (FOLDER / "rendered" / f"{script.stem}.md").read_text(encoding="utf-8")
    cells, advice = jupytext.read(script).cells, f"run python vignettes/render.py {script.stem}"
    assert all(without_links(cell.source) in without_links(page) for cell in cells), advice
    prose = "".join(cell.source for cell in cells if cell.cell_type == "markdown")
    n_code = sum(cell.cell_type == "code" for cell in cells)
    assert page.count("```python\n") == n_code + prose.count("```python\n"), advice
    assert all((FOLDER / "rendered" / name).exists() for name in re.findall(r"!\[Figure \d+]\((.+)\)", page))
    assert not re.search(r"(?<![\w.])/(home|Users|tmp)/", page)


def test_render_keeps_output_warnings_and_figures_but_no_paths(tmp_path):
    shutil.copy(FOLDER / "render.py", tmp_path)
    header = (FOLDER / "getting_started.py").read_text(encoding="utf-8").partition("# %%")[0]
    code = "import os, warnings\nfrom matplotlib import pyplot\npyplot.plot([1])\nprint(6 * 7, os.getcwd())"
    (tmp_path / "small.py").write_text(f"{header}# %%\n{code}\nwarnings.warn('mind')\n")
    run("render.py", cwd=tmp_path)
    page = (tmp_path / "rendered" / "small.md").read_text()
    assert page.endswith("```text\n42 .\nUserWarning: mind\n```\n\n![Figure 1](small-1.png)\n")
    assert (tmp_path / "rendered" / "small-1.png").read_bytes().startswith(b"\x89PNG")
