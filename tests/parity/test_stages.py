"""Each function of R's rqpd against ours, from recorded values and, where R has rqpd, live."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyrqpd import (
    ConvergenceWarning,
    boot_rqpd,
    model_cre,
    panel,
    rqpd,
    rqpd_fit_cre,
    rqpd_fit_pfe,
    sfn_control,
)
from pyrqpd.solver import backends
from pyrqpd.solver.stacked import stack
from rcompat import RRandom
from tests.cautions import allows
from tests.parity.record import HERE, ITERATES, MODELS, PANELS, REPLICATES, SEED, first_units, observe

each_model = pytest.mark.parametrize("name", MODELS)

pytestmark = allows("few-clusters")


@pytest.fixture(scope="module", params=["recorded", pytest.param("live", marks=pytest.mark.rqpd)])
def r(request):
    return observe() if request.param == "live" else json.loads((HERE / "stages.json").read_text())


def as_panel(arguments):
    return panel(**{key.replace("lambda", "lambda_"): value for key, value in arguments.items()})


def fit_model(name, **arguments):
    return rqpd(MODELS[name]["formula"], as_panel(MODELS[name]["panel"]), first_units(), **arguments)


def after_call(text):
    return text.lstrip("\n").partition("\n\n")[2]


@pytest.mark.parametrize("name", PANELS)
def test_panel(r, name):
    ours, theirs = as_panel(PANELS[name]), r["panels"][name]
    assert [ours.method, ours.cre] == [theirs["method"][0], theirs["cre"][0].replace("crem", "m")]
    assert [ours.lambda_, ours.ztol] == theirs["lambda"] + theirs["ztol"]
    assert_allclose(ours.taus, theirs["taus"], rtol=1e-11)
    assert_allclose(ours.tauw, np.divide(theirs["tauw"], sum(theirs["tauw"])), rtol=1e-11)


def test_control(r):
    assert {"small": [sfn_control().small], "maxiter": [sfn_control().maxiter]} == r["control"]


@pytest.mark.parametrize("method", ["m", "ad"])
def test_model_cre(r, method):
    columns = model_cre("~ x + z", first_units(), "id", method=method)
    assert list(columns) == r["model_cre"][method]["names"]
    assert_allclose(columns, r["model_cre"][method]["values"], rtol=1e-11)


@each_model
def test_design(r, name):
    fit, theirs = fit_model(name), r["models"][name]
    for field, ours in {"X": fit.X, "Z": fit.Z.toarray(), "y": fit.y}.items():
        assert_allclose(ours, theirs[field], rtol=1e-11)
    assert fit.ids.astype(str).tolist() == theirs["ids"]


@each_model
def test_stacked_problem(r, name, monkeypatch):
    stacked, solve = [], backends.solve

    def spy(backend, problem, batch, limits):
        stacked.append(stack(problem, batch))
        return solve(backend, problem, batch, limits)

    monkeypatch.setattr(backends, "solve", spy)
    fit_model(name)
    for ours, theirs in zip(stacked, r["models"][name]["stacked"], strict=True):
        entries = ours.A.toarray().ravel("F")
        assert list(ours.A.shape) == theirs["shape"]
        assert_array_equal(np.flatnonzero(entries) + 1, theirs["at"])
        assert_allclose(entries[entries != 0], theirs["entries"], rtol=1e-11)
        assert_allclose(ours.y, theirs["y"], rtol=1e-11)
        assert_allclose(ours.A.T @ (1 - ours.tau), theirs["rhs"], rtol=1e-11)


@each_model
def test_iterates(r, name):
    for maxiter, theirs in zip(ITERATES, r["models"][name]["iterates"], strict=True):
        with pytest.warns(ConvergenceWarning):
            assert_allclose(fit_model(name, control={"maxiter": maxiter}).coef, theirs, rtol=0, atol=1e-9)


@each_model
def test_fit(r, name):
    fit, theirs = fit_model(name), r["models"][name]
    assert list(fit.coef.index) == theirs["names"]
    assert_allclose(fit.coef[: len(theirs["coef"])], theirs["coef"], rtol=0, atol=1e-7)
    assert_allclose(fit.residuals, theirs["residuals"], rtol=0, atol=1e-7)
    assert (fit.rank, fit.it, fit.ierr) == (theirs["rank"][0], max(theirs["it"]), max(theirs["ierr"]))


@each_model
def test_array_functions_on_the_arrays_of_r(r, name):
    theirs, options = r["models"][name], as_panel(MODELS[name]["panel"])
    arrays = theirs["X"], theirs["Z"], theirs["y"]
    if options.method == "cre":
        fit = rqpd_fit_cre(*arrays, options.taus)
    else:
        fit = rqpd_fit_pfe(*arrays, options.taus, options.tauw, options.lambda_)
    assert_allclose(fit.coefficients, theirs["array_coef"], rtol=0, atol=1e-7)
    assert_allclose(fit.residuals, theirs["residuals"], rtol=0, atol=1e-7)
    assert (fit.it, fit.ierr) == (max(theirs["it"]), max(theirs["ierr"]))
    draws = boot_rqpd(theirs["ids"], *arrays, options, None, REPLICATES, rng=RRandom(SEED))
    assert_allclose(draws, theirs["draws"], rtol=0, atol=1e-6)


@each_model
def test_summary(r, name):
    summary, theirs = fit_model(name).summary(R=REPLICATES, rng=RRandom(SEED)), r["models"][name]
    slopes = len(summary.cov)
    assert_allclose(summary.draws, np.array(theirs["draws"])[:, :slopes], rtol=0, atol=1e-6)
    assert_allclose(summary.cov, theirs["cov"], rtol=0, atol=1e-6)
    assert_allclose(summary.coefficients, theirs["table"], rtol=1e-5, atol=1e-6)
    assert [summary.rdf] == theirs["rdf"]


@each_model
def test_printed_text(r, name):
    fit, theirs = fit_model(name), r["models"][name]
    summary = fit.summary(R=REPLICATES, rng=RRandom(SEED))
    assert after_call(str(fit)) == after_call("\n".join(theirs["print"]))
    assert after_call(str(summary)) == after_call("\n".join(theirs["print_summary"]))
