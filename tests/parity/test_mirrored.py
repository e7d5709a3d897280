"""The conventions of R's rqpd that pyrqpd keeps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from scipy import stats

from pyrqpd import ConvergenceWarning, FormulaError, panel, rqpd, sfn_control

ONE = panel(taus=0.3, lambda_=0.7)


def test_formulas_have_two_parts_for_pfe_and_three_for_cre(toy):
    assert rqpd("y ~ x | id", ONE, toy).effects.shape == (41, 1)
    assert list(rqpd("y ~ x | id | x + z", panel("cre"), toy).params.index) == [
        "(Intercept)",
        "x",
        "m.x",
        "m.z",
    ]
    for formula, method in (("y ~ x | id | z", "pfe"), ("y ~ x | id", "cre")):
        with pytest.raises(FormulaError, match="third part"):
            rqpd(formula, panel(method), toy)


def test_tauw_is_rescaled_and_extreme_taus_move_inside():
    options, edge = panel(taus=[0, 0.5, 1], tauw=[1, 2, 5]), np.finfo(float).eps ** (2 / 3)
    assert (options.taus, options.tauw) == ((edge, 0.5, 1 - edge), (0.125, 0.25, 0.625))


def test_lambda_zero_drops_the_intercept(toy):
    assert list(rqpd("y ~ x | id", panel(taus=0.5, lambda_=0), toy).params.index) == ["x"]


def test_names_run_by_tau_and_end_with_the_effects(toy):
    names = rqpd("y ~ x | as.factor(id)", panel(taus=[1 / 3, 0.5]), toy).coef.index
    third = "[0.333333333333333]"
    assert list(names[:4]) == [f"(Intercept){third}", f"x{third}", "(Intercept)[0.5]", "x[0.5]"]
    assert list(names[4:]) == [f"as.factor(id){i}" for i in range(1, 42)]


def test_terms_are_named_and_ordered_as_by_model_matrix(toy):
    data = toy.assign(
        o=pd.Categorical(toy.k > 3, ordered=True), price=toy["firm.size"], cpi=toy.k + 1, year=toy.z
    )
    fit = rqpd("y~x*g+flag+factor(t>4)+o+log( price / cpi )+I((year-63) ^ 2)|id", ONE, data)
    main = ["(Intercept)", "x", "gb", "gc", "flagTRUE", "factor(t > 4)TRUE", "o.L"]
    assert list(fit.params.index) == [*main, "log(price/cpi)", "I((year - 63)^2)", "x:gb", "x:gc"]


def test_incomplete_rows_are_dropped(toy):
    holed = toy.assign(x=toy.x.mask(toy.index == 3), y=toy.y.mask(toy.index == 9), z=np.nan)
    assert_series_equal(rqpd("y ~ x | id", ONE, holed).coef, rqpd("y ~ x | id", ONE, toy.drop([3, 9])).coef)


def test_without_data_variables_come_from_the_caller(toy):
    y, x, name = toy.y.to_numpy(), toy.x.tolist(), toy["name"]  # noqa: F841
    assert_series_equal(rqpd("y ~ x | name", ONE).coef, rqpd("y ~ x | name", ONE, toy).coef)


def test_rank_degrees_of_freedom_errors_and_p_values(toy):
    fit = rqpd("y ~ x | id", panel(ztol=0.3), toy)
    summary = fit.summary(R=10, rng=1)
    table = summary.coefficients[:6]
    assert 6 < fit.rank == (fit.coef.abs() > 0.3).sum() < 41
    assert summary.rdf == 205 - fit.rank
    assert_allclose(table["Std. Error"], summary.draws.std(ddof=1), rtol=1e-12)
    assert_allclose(table["Pr(>|t|)"], 2 * stats.t.sf(table["t value"].abs(), summary.rdf), rtol=1e-10)


@pytest.mark.parametrize("build", [sfn_control, dict])
def test_control_uses_small_and_maxiter_and_ignores_the_workspace(toy, build):
    ignored = dict.fromkeys(["tmpmax", "nsubmax", "nnzlmax", "cachsz", "tiny", "Large", "warn_mesg"], 1)
    usual = rqpd("y ~ x | id", ONE, toy)
    assert_series_equal(rqpd("y ~ x | id", ONE, toy, control=build(**ignored)).coef, usual.coef)
    assert rqpd("y ~ x | id", ONE, toy, control=build(small=0.1)).it < usual.it
    with pytest.warns(ConvergenceWarning):
        assert rqpd("y ~ x | id", ONE, toy, control=build(maxiter=2)).it == 3
