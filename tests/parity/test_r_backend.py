"""backend="r": quantreg solves everything, and the results are those of our own solver."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pyrqpd import Fit, Pairs, Weighted, Wild, panel, rqpd, select_lambda
from pyrqpd.solver import numpy_kernel, r_kernel
from tests.cautions import allows

live = pytest.mark.quantreg
UNIQUE = {"taus": [0.31, 0.67], "tauw": [2, 5], "lambda_": 0.43}


@pytest.fixture
def only_r(monkeypatch):
    """Call it to put our own kernels out of order. It returns the list of R's solves from then on."""

    def begin():
        solves, solve = [], r_kernel.rq_fit_sfn

        def counted(*args, **kwargs):
            solves.append(solve(*args, **kwargs))
            return solves[-1]

        monkeypatch.setattr(r_kernel, "rq_fit_sfn", counted)
        monkeypatch.delattr(numpy_kernel, "solve")
        monkeypatch.setitem(sys.modules, "pyrqpd.solver.numba_kernel", None)
        return solves

    return begin


@live
@pytest.mark.parametrize(
    ("formula", "options", "weights", "problems"),
    [
        ("y ~ x + g | id", UNIQUE, None, 1),
        ("y ~ x | id + t", UNIQUE, "firm.size", 1),
        ("y ~ x | id", UNIQUE | {"joint": False}, None, 2),
        ("y ~ x | id", UNIQUE | {"lambda_": 0, "tau_intercepts": True}, None, 1),
        ("y ~ x | id | x", {"method": "cre", "taus": [0.31, 0.67]}, None, 2),
    ],
)
def test_fit(toy, only_r, formula, options, weights, problems):
    ours = rqpd(formula, panel(**options), toy, weights=weights, backend="numpy")
    solves = only_r()
    theirs = rqpd(formula, panel(**options), toy, weights=weights, backend="r")
    assert type(theirs) is Fit and theirs.converged and len(solves) == problems
    assert theirs.it == ours.it == max(solve.it for solve in solves)
    assert theirs.coef.index.equals(ours.coef.index)
    assert_allclose(theirs.coef, ours.coef, rtol=0, atol=1e-6)


@live
@pytest.mark.parametrize(
    "scheme",
    [
        "wxy",
        "wild",
        "pairs",
        Weighted(cluster="region"),
        Pairs(cluster="region"),
        Wild(weights="continuous", threshold=True, dependence=True),
    ],
)
def test_every_scheme(toy, only_r, scheme):
    def draws(backend):
        fit = rqpd(
            "y ~ x + z | id", panel(**UNIQUE), toy.assign(region=toy.id // 2), time="t", backend=backend
        )
        return fit.summary(R=8, bsmethod=scheme, rng=3, n_jobs=1).draws

    ours, solves = draws("numpy"), only_r()
    assert_allclose(draws("r"), ours, rtol=0, atol=1e-5)
    assert len(solves) >= 1 + 8


@live
def test_cross_validation(toy, only_r):
    options, grid = panel(taus=0.31), [0.13, 0.43, 1.7]
    ours = select_lambda("y ~ x | id", options, toy, folds=3, grid=grid, rng=1, backend="numpy")
    solves = only_r()
    theirs = select_lambda("y ~ x | id", options, toy, folds=3, grid=grid, rng=1, backend="r")
    assert len(solves) >= 3 * len(grid) and theirs.lambda_ == ours.lambda_
    assert_allclose(theirs.path, ours.path, rtol=0, atol=1e-6)


@live
def test_lambda_cv(toy, only_r):
    options, data = panel(taus=0.31, lambda_="cv"), toy.query("id <= 12")
    ours = rqpd("y ~ x | id", options, data, rng=1, backend="numpy")
    solves = only_r()
    theirs = rqpd("y ~ x | id", options, data, rng=1, backend="r")
    assert len(solves) > 5 * 24 and theirs.panel.lambda_ == ours.panel.lambda_
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-7)


@live
@pytest.mark.parametrize("lambda_", [0, 0.1, 1])
@pytest.mark.parametrize("tied", [False, True])
@allows("pinned", "ties")
def test_flat_optima(toy, lambda_, tied):
    data = toy.query("t < 5").round({"y": 0, "x": 0} if tied else {})
    ours, theirs = (
        rqpd("y ~ x | id", panel(taus=0.5, lambda_=lambda_), data, backend=b) for b in ("numpy", "r")
    )
    assert theirs.converged and theirs.objective == pytest.approx(ours.objective, rel=1e-7)
    assert theirs.summary(R=10, rng=1, n_jobs=1).converged


@live
@pytest.mark.parametrize(("y_scale", "x_scale"), [(1e-8, 1), (1e12, 1), (1, 1e-8), (1, 1e8), (1e-8, 1e8)])
def test_tiny_and_huge_scales(toy, y_scale, x_scale):
    usual = rqpd("y ~ x | id", panel(**UNIQUE), toy, backend="numpy")
    scaled = rqpd(
        "y ~ x | id", panel(**UNIQUE), toy.assign(y=toy.y * y_scale, x=toy.x * x_scale), backend="r"
    )
    assert scaled.converged and scaled.objective == pytest.approx(usual.objective * y_scale, rel=1e-7, abs=0)
    assert_allclose(scaled.params * np.array([[1], [x_scale]]) / y_scale, usual.params, rtol=0, atol=1e-5)


def test_r_starts_only_when_asked_and_its_absence_is_explained():
    script = """
import sys, pyrqpd
data = pyrqpd.simulate_panel(20, 5, rng=1)
fit = pyrqpd.rqpd("y ~ x | id", data=data)
fit.summary(R=5, rng=pyrqpd.rcompat.RRandom(1))
assert not [name for name in sys.modules if "rpy2" in name]
sys.modules["rpy2"] = None
for call in (lambda: pyrqpd.compare_with_r(fit), lambda: pyrqpd.rqpd("y ~ x | id", data=data, backend="r")):
    try:
        call()
    except ImportError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    first, second = done.stdout.splitlines()
    assert first == second and "pip install" in first
