"""R's array-level functions and option builders, on good input and bad."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from pyrqpd import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    Weighted,
    boot_rqpd,
    model_cre,
    panel,
    rqpd,
    rqpd_fit_cre,
    rqpd_fit_pfe,
    sfn_control,
)


@pytest.fixture
def shuffled(toy):
    return toy.sample(frac=1, random_state=0)


@pytest.fixture
def fit(shuffled):
    return rqpd("y ~ x + z | name", panel(taus=[0.31, 0.67], tauw=[2, 5], lambda_=0.43), shuffled)


@pytest.fixture
def arguments(fit):
    return {"X": fit.X, "Z": fit.Z.toarray(), "y": fit.y.to_numpy(), "taus": 0.3, "tauw": 1, "lambda_": 1}


def assert_same_fit(found, fit):
    assert_allclose(found.coefficients, fit.coef, rtol=0, atol=1e-9)
    assert_allclose(found.residuals, fit.residuals, rtol=0, atol=1e-9)
    assert found.objective == pytest.approx(fit.objective, rel=1e-12)
    assert (found.it, found.ierr, found.converged) == (fit.it, 0, True)


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.csr_matrix, sparse.coo_array])
def test_fit_pfe_is_the_formula_fit(fit, form):
    assert_same_fit(rqpd_fit_pfe(form(fit.X), form(fit.Z.toarray()), fit.y, [0.31, 0.67], [2, 5], 0.43), fit)


def test_fit_cre_is_the_formula_fit(shuffled):
    fit = rqpd("y ~ x | id | x + z", panel("cre"), shuffled)
    assert_same_fit(rqpd_fit_cre(fit.X, model_cre("~ x + z", shuffled, "id"), fit.y, fit.panel.taus), fit)


def test_fit_pfe_obeys_control_and_leaves_its_arguments_alone(arguments):
    before = {name: np.copy(value) for name, value in arguments.items()}
    with pytest.warns(ConvergenceWarning):
        found = rqpd_fit_pfe(**arguments, control={"maxiter": 1})
    assert (found.it, found.converged) == (2, False)
    for name, value in arguments.items():
        assert_array_equal(value, before[name])


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("X", lambda X: X[1:], "one row for each value of y"),
        ("X", lambda X: X * np.nan, "X has missing or infinite"),
        ("X", lambda X: np.full(X.shape, "a"), "X must hold numbers"),
        ("X", lambda X: np.c_[X, X[:, 1]], r"'X\[:, 3\]' is a combination of 'X\[:, 1\]'"),
        ("Z", lambda Z: 2 * Z, "unit indicators"),
        ("Z", lambda Z: Z[:, 1:], "unit indicators"),
        ("Z", lambda Z: np.c_[Z, 0 * Z[:, 0]], r"Columns \[41\] of Z belong to no row"),
        ("y", lambda y: np.c_[y, y], "one vector"),
        ("y", lambda y: y[:0], "at least one value"),
        ("y", lambda y: y * np.inf, "y has missing or infinite"),
        ("taus", lambda _: 30, "between 0 and 1"),
        ("tauw", lambda _: [1, 1], "2 weights for 1 taus"),
        ("lambda_", lambda _: "cv", "one finite number"),
        ("lambda_", lambda _: 0, "Remove the column of ones"),
    ],
)
def test_fit_pfe_refuses(arguments, name, change, message):
    with pytest.raises(ValueError, match=message):
        rqpd_fit_pfe(**arguments | {name: change(arguments[name])})


def test_fit_cre_refuses(fit):
    with pytest.raises(DataError, match=r"'Z\[:, 0\]' is a combination"):
        rqpd_fit_cre(fit.X, fit.X[:, 1], fit.y, 0.5)
    with pytest.raises(DataError, match="Z has shape"):
        rqpd_fit_cre(fit.X, fit.X[1:, 1], fit.y, 0.5)


@pytest.mark.parametrize("scheme", ["wxy", "wild", "pairs", "cluster"])
def test_boot_rqpd_gives_the_draws_of_the_summary(fit, shuffled, scheme):
    scheme = Weighted(cluster=shuffled.id.to_numpy() // 2) if scheme == "cluster" else scheme
    draws = boot_rqpd(fit.ids, fit.X, fit.Z, fit.y, fit.panel, fit.control, 6, scheme, rng=2)
    assert draws.shape == (6, len(fit.coef))
    assert np.isnan(draws).any() == (scheme == "pairs")
    assert_allclose(draws[:, :6], fit.summary(R=6, bsmethod=scheme, rng=2).draws, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"ids": np.arange(205) % 41}, DataError, "group the rows differently"),
        ({"ids": [1, 2]}, DataError, "each of the 205 rows"),
        ({"ids": np.full(205, np.nan)}, DataError, "not missing"),
        ({"R": 1}, ValueError, "2 or more"),
        ({"bsmethod": "xy"}, ValueError, "'wxy'"),
        ({"bsmethod": Weighted(cluster="region")}, ValueError, "must be a vector"),
        ({"panel": {}}, TypeError, r"call of panel\(\)"),
        ({"panel": panel(lambda_="cv")}, ValueError, "one finite number"),
        ({"control": 100}, TypeError, r"sfn_control\(\)"),
        ({"backend": "R"}, ValueError, "'numba', 'r'"),
    ],
)
def test_boot_rqpd_refuses(fit, change, error, message):
    with pytest.raises(error, match=message):
        boot_rqpd(**{"ids": fit.ids, "X": fit.X, "Z": fit.Z, "y": fit.y, "panel": fit.panel} | change)


def test_model_cre_in_any_row_order(shuffled):
    means = model_cre("~ x + z", shuffled, shuffled["name"])
    assert means.index.equals(shuffled.index)
    assert_allclose(means, shuffled.groupby("id")[["x", "z"]].transform("mean"), rtol=0, atol=1e-14)
    periods = model_cre("~ x", shuffled, "id", method="ad")
    assert_array_equal(periods["ad5.x"], shuffled.groupby("id").x.transform("last"))


def test_model_cre_refuses(toy):
    with pytest.raises(ValueError, match="'m' or 'ad'"):
        model_cre("~ x", toy, "id", method="mean")
    with pytest.raises(FormulaError, match="only the variables"):
        model_cre("~ x | id", toy, "id")
    with pytest.raises(DataError, match="each of the 205 rows"):
        model_cre("~ x", toy, [1, 2])


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (panel, {"taus": []}, "finite number"),
        (panel, {"taus": "0.5"}, "finite number"),
        (panel, {"taus": [0.5, np.nan]}, "finite number"),
        (panel, {"taus": [0.5, 0.5]}, "distinct"),
        (panel, {"tauw": [1, 0, 1]}, "positive"),
        (panel, {"lambda_": [1, 2]}, "one finite number"),
        (panel, {"lambda_": np.inf}, "one finite number"),
        (panel, {"method": "cre", "lambda_": "cv"}, "no penalty"),
        (panel, {"ztol": -1}, "0 or more"),
        (panel, {"joint": "no"}, "True or False"),
        (sfn_control, {"small": 0}, "above 0"),
        (sfn_control, {"maxiter": 2.5}, "whole number"),
        (sfn_control, {"maxiter": -1}, "0 or more"),
        (sfn_control, {"max_iter": 5}, "'maxiter'"),
    ],
)
def test_options_are_refused(build, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**options)


def test_control_takes_the_spellings_of_r():
    assert sfn_control(**{"maxiter": 1e3, "warn.mesg": False}) == sfn_control(maxiter=1000)
