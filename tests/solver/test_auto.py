"""When `backend="auto"` takes Numba."""

import importlib.util

import pytest

from pyrqpd.solver import backends, forgone, numba_cache
from tests.solver.problems import make

PROBLEM = make("flat", 0, n_units=100)[0]


@pytest.fixture(autouse=True)
def uncompiled_numba(monkeypatch, tmp_path):
    monkeypatch.setenv("PYRQPD_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: True)
    monkeypatch.setattr(backends, "numba_fault", lambda: "")
    monkeypatch.setattr(numba_cache, "is_filled", lambda: False)


def script(*seconds):
    """The backend of each job in a new process."""
    backends.spent = backends.Spent()
    return [backends.choose("auto", PROBLEM, int(one / backends.numpy_seconds(PROBLEM))) for one in seconds]


def test_one_process_takes_numba_where_it_repays(monkeypatch):
    assert script(0.001, 4, 80) == ["numpy", "numpy", "numba"]
    monkeypatch.setattr(numba_cache, "is_filled", lambda: True)
    assert script(0.2, 4) == ["numpy", "numba"]
    assert script(*[0.2] * 10) == ["numpy"] * 7 + ["numba"] * 3


def test_a_script_that_is_run_a_few_times_comes_to_compile():
    assert [script(1, 3)[1] for _ in range(4)] == ["numpy", "numpy", "numpy", "numba"]


def test_scripts_too_short_to_gain_from_numba_leave_no_trace(tmp_path):
    assert all(script(1) == ["numpy"] for _ in range(40))
    assert not list(tmp_path.iterdir())


def test_nothing_is_recorded_without_numba(monkeypatch, tmp_path):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert script(10) == ["numpy"]
    assert not list(tmp_path.iterdir())


def test_a_numba_that_fails_is_not_tried_in_every_run(monkeypatch):
    tried = []
    monkeypatch.setattr(backends, "numba_fault", lambda: tried.append(1) or "absent")
    assert all(script(7) == ["numpy"] for _ in range(6))
    assert len(tried) == 2
    with pytest.raises(ImportError, match="cannot run: absent"):
        backends.check("numba")


def test_a_folder_that_cannot_be_written_to_is_passed_over(tmp_path):
    (tmp_path / "cache").write_text("a file is in the way")
    assert all(script(10) == ["numpy"] for _ in range(5))
    assert script(30) == ["numba"]


def test_a_damaged_record_starts_afresh(tmp_path):
    script(10)
    (record,) = (tmp_path / "cache").iterdir()
    record.write_bytes(b"\xff?")
    assert script(10) == ["numpy"]
    assert forgone.recall() == pytest.approx(10, abs=0.01)
