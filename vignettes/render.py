"""Run vignettes and write them to rendered/ as Markdown, with their output and figures.

Usage: python vignettes/render.py [names]
"""

from __future__ import annotations

import argparse
import contextlib
import io
import re
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jupytext
import matplotlib
from matplotlib import pyplot

HERE = Path(__file__).resolve().parent


def vignettes() -> list[str]:
    """The names of the scripts that open with a jupytext header."""
    return sorted(path.stem for path in HERE.glob("*.py") if path.read_bytes().startswith(b"# ---"))


def relinked(markdown: str) -> str:
    """Links as seen from rendered/: to the manual one folder further up, and to other vignettes' pages."""
    return re.sub(r"\]\((\w+)\.py\)", r"](\1.md)", markdown.replace("](../", "](../../"))


def run_cell(source: str, namespace: dict[str, Any]) -> str:
    """What the code prints, warnings included."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*non-interactive")
        warnings.showwarning = lambda message, category, *_, **__: print(f"{category.__name__}: {message}")
        exec(compile(source, namespace["__file__"], "exec"), namespace)
    return without_paths(printed.getvalue()).strip("\n")


def without_paths(text: str) -> str:
    """The text with this installation's folders replaced by placeholders."""
    folders = {Path.cwd(): ".", HERE.parent: ".", Path(sys.prefix): "<python>", Path.home(): "~"}
    for folder in sorted(folders, key=lambda path: -len(str(path))):
        if folder.name:
            text = text.replace(str(folder), folders[folder])
    return re.sub(rf"{re.escape(tempfile.gettempdir())}[/\\][\w.-]+", "<temporary>", text)


def take_figures() -> list[bytes]:
    """The open figures as PNG. They are closed."""
    images = []
    for number in pyplot.get_fignums():
        image = io.BytesIO()
        pyplot.figure(number).savefig(image, format="png", dpi=130, metadata={"Software": None})
        images.append(image.getvalue())
    pyplot.close("all")
    return images


def execute(script: Path) -> tuple[str, dict[str, bytes]]:
    """The page, and its figures by file name."""
    namespace = {"__name__": "__main__", "__file__": str(script)}
    blocks: list[str] = []
    figures: dict[str, bytes] = {}
    for cell in jupytext.read(script).cells:
        if cell.cell_type != "code":
            blocks.append(relinked(cell.source))
            continue
        blocks.append(f"```python\n{cell.source}\n```")
        if printed := run_cell(cell.source, namespace):
            blocks.append(f"```text\n{printed}\n```")
        for image in take_figures():
            name = f"{script.stem}-{len(figures) + 1}.png"
            figures[name] = image
            blocks.append(f"![Figure {len(figures)}]({name})")
    return "\n\n".join(blocks) + "\n", figures


def render(script: Path, folder: Path) -> None:
    """Run a script in an empty directory, and replace its page and figures only if it succeeds."""
    matplotlib.use("agg")
    sys.argv = [str(script)]
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        page, figures = execute(script)
    folder.mkdir(exist_ok=True)
    for stale in folder.glob(f"{script.stem}-[0-9]*.png"):
        stale.unlink()
    for name, image in figures.items():
        (folder / name).write_bytes(image)
    (folder / f"{script.stem}.md").write_text(page, encoding="utf-8")


def main() -> None:
    """Render each vignette in a process of its own, so that none inherits another's state."""
    parser, known = argparse.ArgumentParser(description=__doc__), vignettes()
    parser.add_argument("names", nargs="*", help="the default is all")
    names = [Path(name).stem for name in parser.parse_args().names] or known
    if unknown := sorted(set(names) - set(known)):
        parser.error(f"no vignette is named {', '.join(unknown)}; choose from {', '.join(known)}")
    for name in names:
        with ProcessPoolExecutor(1) as process:
            process.submit(render, HERE / f"{name}.py", HERE / "rendered").result()
        print(f"rendered/{name}.md")


if __name__ == "__main__":
    main()
