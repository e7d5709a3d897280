"""The manual's tables are whole, and its site holds every page and every public name."""

import re
import runpy
import tomllib

import pytest

import pyrqpd
from tests.conftest import ROOT

SITE = runpy.run_path(str(ROOT / "docs" / "site.py"))
PAGES = {name: path for name, path in SITE["sources"]().items() if name.endswith(".md")}


def broken_rows(markdown):
    """The lines at which a table goes wrong, by GitHub's rules: any bar without a backslash ends a cell."""
    prose = re.sub(r"(?ms)^ *```.*?^ *```|^\$\$.*?\$\$$|^<!--.*?-->$", "", markdown)
    found = []
    for block in re.split(r"\n\s*\n", prose):
        lines = block.strip().splitlines()
        bars = [len(re.findall(r"(?<!\\)\|", line)) for line in lines]
        if not any(line.lstrip().startswith("|") for line in lines):
            continue
        if len(lines) < 3 or not re.fullmatch(r"\s*(\| *:?-+:? *)+\|", lines[1]):
            found.append(lines[0])
        for line, count in zip(lines, bars, strict=True):
            if count != bars[0] or not re.fullmatch(r"\s*\|.*\|", line):
                found.append(line)
    return found


@pytest.mark.parametrize("name", PAGES)
def test_tables_are_whole(name):
    assert broken_rows(PAGES[name].read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    "broken",
    [
        "| a | b |\n|---|---|\n| one | a cell that was\nrewrapped |",
        "| a | b |\n|---|---|\n| one | two | | three | four |",
        "| a | b |\n|---|---|\n| `y ~ x | id` | two |",
        "| a | b |\n|---|\n| one | two |",
        "| a | b |\n| one | two |\n| three | four |",
        "Prose just above.\n| a | b |\n|---|---|\n| one | two |",
        "| a | b |\n|---|---|\n| one | two |\n\n| three | four |",
    ],
)
def test_the_check_sees_a_broken_table(broken):
    assert broken_rows(broken)
    assert not broken_rows("| a | b |\n|---|--:|\n| `y ~ x \\| id` | |\n\n```text\n| output\n```")


def test_the_navigation_has_every_page_once():
    navigation = (ROOT / "mkdocs.yml").read_text(encoding="utf-8").partition("\nnav:")[2]
    assert sorted(re.findall(r"[\w/-]+\.md", navigation)) == sorted(PAGES)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"(?m)^::: pyrqpd\.(\w+)$", PAGES["reference.md"].read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(set(pyrqpd.__all__) - {"rcompat"})


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    cited = re.search(r"(?m)^version: (.*)", (ROOT / "CITATION.cff").read_text(encoding="utf-8"))[1]
    assert project["version"] == cited == pyrqpd.__version__
