"""Shared fixtures, and the rule for when live R tests skip."""

import functools
import os
from pathlib import Path

import pandas as pd
import pytest

from pyrqpd.solver.backends import Spent

ROOT = Path(__file__).resolve().parents[1]
# Nothing can be written under this path, so no test or process of one leaves work in the user's cache.
os.environ["PYRQPD_CACHE_DIR"] = str(Path(__file__, "cache"))


@functools.cache
def why_r_is_missing(package):
    from rcompat.session import RUnavailableError, require

    try:
        require(package)
    except RUnavailableError as error:
        return str(error)
    return None


def pytest_runtest_setup(item):
    for package in ("quantreg", "rqpd"):
        if item.get_closest_marker(package) and (reason := why_r_is_missing(package)):
            pytest.skip(reason)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """With PYRQPD_REQUIRE_R set, a live quantreg test that skips, for any reason, fails."""
    report = yield
    if report.skipped and item.get_closest_marker("quantreg") and os.environ.get("PYRQPD_REQUIRE_R"):
        report.outcome = "failed"
        report.longrepr = f"a live quantreg test was skipped: {report.longrepr}"
    return report


@pytest.fixture
def toy():
    return pd.read_csv(ROOT / "tests" / "parity" / "toy.csv")


@pytest.fixture(scope="session")
def read_data():
    """Read toy.csv, or one of rqpd's data sets, which are other people's and live outside the project."""

    def read(name):
        for folder in (ROOT / "tests" / "parity", ROOT.parent / "shared" / "data"):
            if (folder / name).exists():
                return pd.read_csv(folder / name)
        pytest.skip(f"{name} ships with R's rqpd and is not in ../shared/data")

    return read


@pytest.fixture(autouse=True)
def no_earlier_work(monkeypatch):
    """`backend="auto"` counts the work of earlier calls, which must not reach from one test to another."""
    monkeypatch.setattr("pyrqpd.solver.backends.spent", Spent())
