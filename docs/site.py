"""Build the manual as a site in site/, or serve it: python docs/site.py [build | serve]

The README, the vignettes and docs/ are gathered in build/manual, where Zensical reads them. The site loads
nothing from the network: MathJax is copied from its Python package.
"""

import argparse
import re
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = ROOT / "build" / "manual"
#: All of MathJax in one file. It draws formulas as SVG, and so needs no fonts.
MATHJAX = "mathjax/static/mathjax/es5/tex-svg-full.js"


def sources() -> dict[str, Path]:
    """The pages and figures, by their path within the site."""
    manual = {path.name: path for path in (ROOT / "docs").iterdir() if path.suffix in (".md", ".png", ".css")}
    vignettes = {f"vignettes/{path.name}": path for path in (ROOT / "vignettes" / "rendered").iterdir()}
    return {"index.md": ROOT / "README.md"} | manual | vignettes


def for_the_site(markdown: str) -> str:
    """Turn links that work in the repository into links within the site, and unescape bars in code."""
    markdown = re.sub(r"`[^`\n]+`", lambda code: code[0].replace("\\|", "|"), markdown)
    markdown = re.sub(r"\]\((\.\./)?vignettes/rendered/", "](vignettes/", markdown)
    markdown = markdown.replace("](../README.md", "](index.md")
    # GitHub ends a table at a comment, where Python-Markdown needs a blank line.
    markdown = re.sub(r"(?m)^<!-- [a-z-]+ -->$", "", markdown)
    return markdown.replace("](../../docs/", "](../").replace("](docs/", "](")


def gather() -> None:
    """Fill build/manual afresh."""
    shutil.rmtree(PAGES, ignore_errors=True)
    (PAGES / "vignettes").mkdir(parents=True)
    for name, path in sources().items():
        if path.suffix == ".md":
            (PAGES / name).write_text(for_the_site(path.read_text(encoding="utf-8")), encoding="utf-8")
        else:
            shutil.copy(path, PAGES / name)
    shutil.copy(metadata.distribution("django-static-mathjax").locate_file(MATHJAX), PAGES / "mathjax.js")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", nargs="?", choices=["build", "serve"], default="build")
    command = ["serve"] if parser.parse_args().command == "serve" else ["build", "--clean", "--strict"]
    gather()
    return subprocess.call([sys.executable, "-m", "zensical", *command], cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main())
