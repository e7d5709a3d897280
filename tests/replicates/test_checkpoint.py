import dataclasses
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pyrqpd import CheckpointError, PyrqpdWarning, Weighted, Wild, panel, rqpd, sfn_control, simulate_panel
from pyrqpd.inference.corrections import Plain
from pyrqpd.replicates import checkpoint, fingerprint, runner
from pyrqpd.replicates.plan import Work
from rcompat.random import RRandom
from tests.replicates.bootstraps import Counting, assert_same, job_of, small_fit

HERE = Path(__file__).parent


@pytest.fixture
def path(tmp_path):
    return tmp_path / "draws.ckpt"


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(Work, "batch", 4)


def counted(bsmethod, count, source, path, **options):
    statistic = Counting(**options)
    found = runner.run(job_of(small_fit(), bsmethod, statistic), count, source, n_jobs=1, checkpoint=path)
    return found, sum(statistic.batches)


def saved_draws(path):
    with np.load(path, allow_pickle=False) as archive:
        return archive["draws"]


@pytest.mark.parametrize("bsmethod", ["wxy", "wild", "pairs"])
@pytest.mark.parametrize("seed", [int, RRandom])
def test_resuming_extending_and_shortening_give_a_fresh_runs_results(bsmethod, seed, path):
    with pytest.raises(KeyboardInterrupt):
        counted(bsmethod, 21, seed(7), path, limit=8)
    for count, work, kept in ((21, 13, 21), (21, 0, 21), (30, 9, 30), (10, 2, 30), (3, 3, 30), (30, 0, 30)):
        resumed, fresh = seed(7), seed(7)
        found, solved = counted(bsmethod, count, resumed, path)
        assert_same(found, counted(bsmethod, count, fresh, None)[0])
        assert (solved, len(saved_draws(path))) == (work, kept)
        if seed is RRandom:
            np.testing.assert_array_equal(resumed.state, fresh.state)
    assert os.listdir(path.parent) == [path.name]


def test_a_few_marks_keep_every_smaller_r_cheap(path):
    counted("wxy", 160, 7, path)
    with np.load(path) as archive:
        assert len(archive["effect_sums"]) == checkpoint.MARKS
        assert np.diff(archive["marks"], prepend=0).max() <= 160 / 4
    assert_same(counted("wxy", 101, 7, path)[0], counted("wxy", 101, 7, None)[0])


KILLED = """
import os, signal, sys
import numpy as np
from pyrqpd.replicates import checkpoint
from pyrqpd.replicates import plan
from tests.replicates.bootstraps import small_fit

plan.Work.batch, checkpoint.PAUSE_SECONDS, checkpoint.PAUSE_RATIO, savez = 4, 0, 0, np.savez

def die_while_saving(file, **arrays):
    if len(arrays["draws"]) > 8:
        file.write(b"half a file")
        file.flush()
        os.kill(os.getpid(), signal.SIGKILL)
    savez(file, **arrays)

np.savez = die_while_saving
small_fit().summary(R=20, bsmethod="wild", checkpoint=sys.argv[1])
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_run_without_a_seed_that_is_killed_while_saving_resumes(path):
    ended = subprocess.run([sys.executable, "-c", KILLED, path], cwd=HERE.parents[1], check=False)
    assert ended.returncode == -signal.SIGKILL
    before, fit = saved_draws(path), small_fit()
    summary = fit.summary(R=20, bsmethod="wild", checkpoint=path)
    assert len(before) == 8
    np.testing.assert_array_equal(summary.draws[:8], before)
    seed = fingerprint.seed_of(checkpoint.begun(path))
    np.testing.assert_array_equal(summary.draws, runner.run(job_of(fit), 20, seed).draws)
    assert summary._bootstrap.source == seed  # studentized intervals draw the same samples again


def toy_summary(data, path, options=None, fitting=None, **arguments):
    fit = rqpd("y ~ x | id", panel(**options or {}), data, **{"backend": "numpy"} | (fitting or {}))
    return fit.summary(**{"R": 6, "rng": 1, "checkpoint": path} | arguments)


@pytest.fixture
def exact():
    """Whole numbers over powers of two, which are the same on every machine."""
    row = np.arange(120)
    x = row * 37 % 101 / 32
    return {"id": row // 5, "x": x, "y": x + row * row * 53 % 127 / 64 + row // 5 % 3}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"rng": 2}, "the seed"),
        ({"rng": RRandom(1)}, "the seed"),
        ({"bsmethod": "pairs"}, "bsmethod"),
        ({"bsmethod": Weighted(cluster=np.arange(120) // 10)}, "bsmethod"),
        ({"options": {"lambda_": 0.5}}, r"lambda_ \(1.0 there, 0.5 here\)"),
        ({"options": {"tauw": [1, 1, 1]}}, "tauw"),
        ({"options": {"joint": False}}, "joint"),
        ({"fitting": {"control": {"small": 1e-7}}}, "small"),
        ({"fitting": {"weights": 1 + np.arange(120) % 2}}, "the observation weights"),
        ({"fitting": {"time": np.arange(120) % 5}}, "the periods"),
    ],
)
def test_other_options_are_refused(change, named, exact, path):
    toy_summary(exact, path)
    before = path.read_bytes()
    with pytest.raises(CheckpointError, match=f"differs in {named}"):
        toy_summary(exact, path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(("column", "named"), [("y", "response"), ("x", "regressors"), ("id", "units")])
def test_one_changed_value_is_refused(column, named, exact, path):
    toy_summary(exact, path)
    exact[column][4] += 1 if column == "id" else 1e-12
    with pytest.raises(CheckpointError, match=f"differs in the {named}\\."):
        toy_summary(exact, path)


def test_other_wild_options_and_another_statistic_are_refused(path):
    fit = small_fit()
    runner.run(job_of(fit), 4, 7, checkpoint=path)
    for bsmethod in (Wild(correction=False), Wild(weights="continuous"), Wild(threshold=0.1)):
        with pytest.raises(CheckpointError, match="differs in bsmethod"):
            runner.run(job_of(fit, bsmethod), 4, 7, checkpoint=path)
    with pytest.raises(CheckpointError, match="differs in the statistic"):
        runner.run(job_of(fit, statistic=Plain(with_effects=True)), 4, 7, checkpoint=path)


def test_the_backend_and_the_workers_may_change(exact, path):
    pytest.importorskip("numba")
    first = toy_summary(exact, path).draws
    more = toy_summary(exact, path, fitting={"backend": "numba"}, R=20, n_jobs=2).draws
    np.testing.assert_array_equal(more[:6], first)
    np.testing.assert_allclose(more, toy_summary(exact, None, R=20).draws, atol=1e-5)


def test_every_option_is_in_the_fingerprint():
    assert {field.name for field in dataclasses.fields(panel())} == {*fingerprint.PANEL, "is_rounded"}
    assert {field.name for field in dataclasses.fields(sfn_control())} == set(fingerprint.CONTROL)


def rewritten(path, header=None, **changes):
    with np.load(path) as archive:
        arrays = dict(archive) | changes
    arrays["header"] = json.dumps(json.loads(arrays["header"].item()) | (header or {}))
    with path.open("wb") as file:
        np.savez(file, **arrays)


def flip_a_draw(path):
    data = bytearray(path.read_bytes())
    data[data.index(saved_draws(path).tobytes())] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("rng", [1, None])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: rewritten(path, {"version": 3}), "format version 3.*Upgrade"),
        (lambda path: rewritten(path, {"format": "other"}), "not a pyrqpd checkpoint"),
        (lambda path: rewritten(path, {"fingerprint": 3}), "not a pyrqpd checkpoint"),
        (lambda path: rewritten(path, converged=np.ones(3, bool)), "do not agree"),
        (lambda path: rewritten(path, draws=np.array([{}])), "allow_pickle"),
        (lambda path: path.write_text("id,y\n1,2\n"), "not a pyrqpd checkpoint"),
        (lambda path: path.write_bytes(b""), "not a pyrqpd checkpoint"),
        (lambda path: path.write_bytes(path.read_bytes()[:-50]), "damaged"),
        (flip_a_draw, "damaged"),
    ],
)
def test_foreign_files_are_refused_and_left_intact(spoil, message, rng, exact, path):
    toy_summary(exact, path)
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(CheckpointError, match=message):
        toy_summary(exact, path, rng=rng)
    assert path.read_bytes() == before


def test_a_bad_path_fails_before_any_work(tmp_path):
    with pytest.raises(CheckpointError, match="Cannot write"):
        counted("wxy", 4, 7, tmp_path / "absent" / "file", limit=0)
    with pytest.raises(CheckpointError, match="not a file"):
        counted("wxy", 4, 7, tmp_path, limit=0)
    with pytest.raises(TypeError, match="must be the path of a file"):
        counted("wxy", 4, 7, True, limit=0)


def test_a_disk_that_fills_up_costs_neither_the_results_nor_the_file(path, monkeypatch):
    counted("wxy", 4, 7, path)
    savez = np.savez

    def full(file, **arrays):
        if len(arrays["draws"]) > 4:
            raise OSError(28, "No space left on device")
        savez(file, **arrays)

    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(PyrqpdWarning, match="No space left.*4 replicates saved") as heard:
        assert_same(counted("wxy", 12, 7, path)[0], counted("wxy", 12, 7, None)[0])
    assert [one.message.code for one in heard] == ["checkpoint-not-saved"]
    assert (len(saved_draws(path)), os.listdir(path.parent)) == (4, [path.name])


@pytest.mark.parametrize("bsmethod", ["wxy", "wild", "pairs"])
def test_version_1_files_still_resume(bsmethod, exact, path):
    """Never remake these files: users hold others like them."""
    shutil.copy(HERE / "checkpoints" / f"version-1-{bsmethod}.npz", path)
    before = saved_draws(path)
    resumed = toy_summary(exact, path, bsmethod=bsmethod, R=10, rng=None).draws
    np.testing.assert_array_equal(resumed[:6], before)
    np.testing.assert_allclose(resumed, toy_summary(exact, None, bsmethod=bsmethod, R=10).draws, atol=1e-4)


def test_other_last_bits_resume_and_one_other_value_does_not(path):
    data, rng = simulate_panel(400, 5, rng=1), np.random.default_rng(1)
    first = toy_summary(data, path, R=4).draws
    rounded = data.assign(**{name: np.nextafter(data[name], rng.choice([-99, 99], 2000)) for name in "xy"})
    assert toy_summary(rounded, path, {"lambda_": np.nextafter(1, 2)}).draws[:4].equals(first)
    for name, words in (("x", "the regressors"), ("y", "the response")):
        swapped = data[name].iloc[[1, 0, *range(2, 2000)]].to_numpy()
        for other in (data[name] + 1e-7 * (data.index == 1234), swapped):
            with pytest.raises(CheckpointError, match=words):
                toy_summary(data.assign(**{name: other}), path)
