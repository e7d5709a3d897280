import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pyrqpd import panel, rqpd, rqpd_fit_cre, select_lambda, simulate_panel
from pyrqpd.data.design import Design
from pyrqpd.estimators import ESTIMATORS
from pyrqpd.estimators.estimate import fit_model
from pyrqpd.inference.corrections import Plain
from pyrqpd.replicates.plan import Plan, Work, check_memory, make_plan
from pyrqpd.solver import footprint
from pyrqpd.solver.near import cost, thinning
from pyrqpd.solver.problem import Limits
from pyrqpd.system import blas, memory


def evenly(count):
    return np.arange(1, count + 1) / (count + 1)


def peak(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("units", "periods", "slopes", "n_taus", "backend", "is_long"),
    [
        (2000, 10, 2, 3, "numpy", False),
        (60_000, 4, 3, 1, "numpy", False),
        (3000, 3, 4, 29, "numpy", False),
        (50, 10, 2, 49, "numpy", False),
        (1000, 3, 15, 5, "numpy", False),
        (20, 10, 24, 20, "numpy", False),
        (500, 300, 2, 1, "numpy", True),
        (1000, 110, 10, 1, "numpy", True),
        (500, 400, 2, 3, "numpy", True),
        (2000, 10, 2, 3, "numba", False),
        (9000, 2, 5, 1, "numba", False),
    ],
)
@blas.on_one_thread
def test_estimates_are_near_the_measured_peaks(units, periods, slopes, n_taus, backend, is_long, monkeypatch):
    # The check for bias has a memory check of its own.
    monkeypatch.setattr("pyrqpd.inference.diagnostics.bias.BiasCheck.cautions", lambda self: iter(()))
    pytest.importorskip(backend)
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(units * periods, slopes))).add_prefix("x")
    formula = f"y ~ {' + '.join(data)} | id"
    data = data.assign(y=rng.normal(size=len(data)), id=np.arange(len(data)) // periods)
    fit = rqpd(formula, panel(taus=evenly(n_taus)), data, backend=backend)
    model = replace(fit._estimate.model)
    assert thinning.is_long(model.problems[0]) == is_long
    estimate = footprint.of_fit(model.problems, backend, model.control)
    assert 0.65 < estimate / peak(lambda: fit_model(model)) < 1.6

    def bootstrap():
        return fit.summary(R=2, rng=1, n_jobs=1).cov

    work = Work(model, Plain(), 2)
    estimate = work.bytes(Plan(work.batch))
    if not is_long:  # room is kept for the full solve, on which a replicate may fall back
        bootstrap()
        assert estimate / peak(bootstrap) > 0.65
        monkeypatch.setattr(cost, "pays", lambda problem: False)
    assert 0.65 < estimate / peak(bootstrap) < 1.6


def census(limits, **options):
    """The shape alone: the arrays are views of one number."""
    n, units = 9_580_568, pd.RangeIndex(84_266)
    arrays = np.broadcast_to(0.0, n), np.broadcast_to(0.0, (n, 21))
    starts = np.linspace(0, n, len(units) + 1).astype(np.intp)
    design = Design(*arrays, ("x",) * 21, "y", starts, units, units, pd.RangeIndex(n), arrays[0])
    options = panel(**options)
    return ESTIMATORS[options.method](design, options, limits, "numpy")


def test_the_census_shape_is_accepted_with_three_gigabytes_to_spare(monkeypatch):
    monkeypatch.setenv("PYRQPD_MEMORY_GB", "3")
    model = census(Limits(), taus=evenly(5), joint=False)
    footprint.check_fit(model.problems, "numpy", model.control)
    check_memory(Work(model, Plain(), 1000), vectors=2)
    assert make_plan(Work(model, Plain(), 1000), None).shares_memory
    with pytest.raises(MemoryError, match=r"Use sfn_control\(presolve=True\)"):
        footprint.check_fit(model.problems, "numpy", Limits(presolve=False))


def test_fits_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setenv("PYRQPD_MEMORY_GB", "0.1")
    long, many = simulate_panel(2000, 10, rng=1), panel(taus=evenly(99))
    message = r"20,000 rows and 2 columns at 99 quantiles needs about 1\d\d MB .* 100 MB is .*joint=False"
    for call in (rqpd, select_lambda):
        with pytest.raises(MemoryError, match=message):
            call("y ~ x | id", many, long)
    wide = simulate_panel(100, 50, rng=1).assign(period=np.arange(5000) % 250)
    with pytest.raises(MemoryError, match="5,000 rows and 251 columns"):
        rqpd("y ~ x + factor(period) | id", many, wide)
    with pytest.raises(MemoryError, match="design matrix of 20,000 rows and 1,000 columns"):
        rqpd("y ~ factor(cell) | id", data=long.assign(cell=np.arange(len(long)) % 1000))
    with pytest.raises(MemoryError, match="fewer quantiles"):
        rqpd_fit_cre(np.ones(len(long)), long["x"], long["y"], evenly(999))


def test_a_huge_r_is_refused_before_a_checkpoint_is_begun(tmp_path):
    fit = rqpd("y ~ x | id", data=simulate_panel(20, 5, rng=1), backend="numpy")
    with pytest.raises(MemoryError, match=r"R=1,000,000,000,000 .* GB of memory, and .* Lower R"):
        fit.summary(R=10**12, checkpoint=tmp_path / "file")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("files", "room"),
    [
        ({}, math.inf),
        ({"": "0::/", "memory.max": "max", "memory.current": "5"}, math.inf),
        (
            {
                "": "0::/job/step",
                "job/step/memory.max": "max",
                "job/memory.max": "1000",
                "job/memory.current": "700",
                "job/memory.stat": "anon 550\nactive_file 50\ninactive_file 100",
            },
            450,
        ),
        (
            {
                "": "5:cpu:/other\n4:memory:/docker/unseen",
                "memory/memory.limit_in_bytes": "1000",
                "memory/memory.usage_in_bytes": "700",
                "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 100",
            },
            400,
        ),
    ],
)
def test_cgroup_limits(files, room, tmp_path):
    for name, text in files.items():
        file = tmp_path / (f"sys/fs/cgroup/{name}" if name else "proc/self/cgroup")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text + "\n")
    assert memory.cgroup_room(tmp_path) == room


def test_the_tightest_limit_holds_unless_overridden(monkeypatch):
    monkeypatch.delenv("PYRQPD_MEMORY_GB", raising=False)
    monkeypatch.setattr(memory, "cgroup_room", lambda: 1234)
    assert memory.available() == 1234
    monkeypatch.setenv("PYRQPD_MEMORY_GB", "inf")
    assert memory.fits(1e30)
    monkeypatch.setenv("PYRQPD_MEMORY_GB", "8G")
    with pytest.raises(ValueError, match="positive number of gigabytes"):
        memory.available()
