import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pyrqpd import (
    ConvergenceWarning,
    DataWarning,
    Fit,
    FormulaError,
    compare_with_r,
    panel,
    rqpd,
)
from pyrqpd.estimators import cross_validation, estimate
from rcompat import session
from tests.cautions import allows

ONE = {"taus": 0.3, "lambda_": 0.7}
MEANS, PERIODS = {"method": "cre", "taus": [0.3, 0.6]}, {"method": "cre", "cre": "ad", "taus": 0.3}
HELMERT = np.array([[-1.0, -1], [1, -1], [0, 2]])

#: Formula, panel, other arguments, and a word from the reason why rqpd cannot fit it.
MODELS = {
    "numeric id": ("y ~ x + z | id", {}, {}, None),
    "nine taus": ("y ~ x + z | name", {"taus": np.arange(1, 10) / 10}, {}, None),
    "alone": ("y ~ x | id", {"joint": False, "lambda_": 0.7, "taus": [0.7, 0.3]}, {}, None),
    "no penalty": ("y ~ x + z | id", {"taus": 0.5, "lambda_": 0}, {}, None),
    "effects only": ("y ~ 1 | id", {"taus": 0.5, "lambda_": 0}, {}, "failed"),
    "intercept only": ("y ~ 1 | id", ONE, {}, None),
    "terms": ("y ~ z + x * g + x:z + flag + factor(t) + I(-k^2) + log(firm.size) | name", ONE, {}, None),
    "bases": (
        "y ~ poly(z, 2) + scale(x) + splines::bs(firm.size, df = 4) | id",
        ONE,
        {"subset": "k != 3"},
        None,
    ),
    "text": ('y ~ relevel(g, "b") + I(name %in% c("u01", "u07")) + cut(x, 3) | id', ONE, {}, None),
    "dot": ("y ~ . - name - gaps - when - weight | id", ONE, {}, None),
    "crossed id": ("y ~ x | interaction(id, t > 2)", ONE, {}, None),
    "logical response": ("I(y > 0) ~ x + z | id", ONE, {}, None),
    "missing": ("y ~ gaps + poly(gaps, 2):z | id", ONE, {}, None),
    "emptied": ("y ~ x + g | name", ONE, {"subset": "id > 4 and g != 'a'"}, None),
    "named contrasts": ("y ~ g + ordered(t) | id", ONE, {"contrasts": {"g": "contr.sum"}}, None),
    "matrix contrasts": ("y ~ x + g | id", ONE, {"contrasts": {"g": HELMERT}}, None),
    "crossed contrasts": ("y ~ x * g | id", ONE, {"contrasts": {"g": HELMERT}}, "not those of model.matrix"),
    "lags": ("diff(y) ~ lag(x) + lag(z, -1) | id", ONE, {"time": "t", "subset": "k != 3"}, None),
    "dates": ("y ~ lag(gaps) + factor(when) | id", ONE, {"time": "when"}, None),
    "one mean": ("y ~ x | name | x", MEANS, {}, None),
    "means": ("y ~ x + g | as.factor(id) | gaps + x:z", MEANS, {}, None),
    "periods": ("y ~ x + z | id | x + z", PERIODS, {"time": "t"}, None),
    "periods by row": ("y ~ x | id | x", PERIODS, {}, None),
    "factor means": ("y ~ x | id | x + g", MEANS, {}, "every level"),
    "factor, no penalty": ("y ~ x + g - 1 | id", {"taus": 0.3, "lambda_": 0}, {}, "every level"),
    "weights": ("y ~ x + z | id", {}, {"weights": "weight"}, "weights"),
    "weighted means": ("y ~ x | id | x + z", MEANS, {"weights": "weight"}, "weights"),
    "second factor": ("y ~ x * z | id + t", ONE, {}, "second factor"),
    "intercepts": ("y ~ x | id", {"lambda_": 0, "tau_intercepts": True}, {}, "intercepts"),
    "tiny regressor": ("y ~ I(x / 1e9) | id", ONE, {}, "rqpd"),
}


@pytest.fixture
def messy(toy):
    """Shuffled, with missing values, dates and weights of which some are zero."""
    toy["gaps"] = toy.x.mask(np.arange(len(toy)) % 17 == 3)
    toy["when"] = pd.to_datetime({"year": 2020, "month": toy.t, "day": 1})
    toy["weight"] = toy["firm.size"].where(np.arange(len(toy)) % 23 > 0, 0)
    return toy.sample(frac=1, random_state=0)


def fit_model(name, data):
    formula, options, arguments, _ = MODELS[name]
    return rqpd(formula, panel(**options), data, **arguments)


def altered(fit, **changes):
    return Fit(fit.call, replace(fit._estimate, **changes), fit._recipe, None)


def refitted(fit, **changes):
    return Fit(fit.call, estimate.fit_model(replace(fit._estimate.model, **changes)), fit._recipe, None)


def assert_confirms(found, fit):
    assert found.ok, found
    assert list(found.coefficients.index) == list(fit.coef.index)
    np.testing.assert_allclose(found.objectives, fit.objective, rtol=1e-7)


@pytest.mark.quantreg
@pytest.mark.parametrize("name", MODELS)
def test_quantreg_confirms(name, messy):
    fit = fit_model(name, messy)
    found = compare_with_r(fit, engine="quantreg")
    assert_confirms(found, fit)
    assert found.engine == "quantreg"


@pytest.mark.rqpd
@pytest.mark.parametrize("name", MODELS)
def test_rqpd_is_used_where_it_is_right(name, messy):
    fit, obstacle = fit_model(name, messy), MODELS[name][-1]
    found = compare_with_r(fit)
    assert_confirms(found, fit)
    assert found.engine == ("quantreg" if obstacle else "rqpd"), found.reason
    assert (obstacle or "installed") in found.reason


@pytest.mark.rqpd
def test_forcing_rqpd_on_a_model_that_it_cannot_fit_is_an_error(messy):
    assert compare_with_r(fit_model("numeric id", messy), engine="rqpd").engine == "rqpd"
    with pytest.raises(ValueError, match=r"no observation weights.*engine='quantreg'"):
        compare_with_r(fit_model("weights", messy), engine="rqpd")


@pytest.mark.quantreg
def test_says_when_rqpd_is_not_installed(toy, monkeypatch):
    monkeypatch.setattr(session, "has_package", lambda name: False)
    found = compare_with_r(rqpd("y ~ x + z | id", panel(**ONE), toy))
    assert (found.verdict, found.engine, found.reason) == ("same", "quantreg", "R's rqpd is not installed")
    assert found.iterations["pyrqpd"] == found.iterations["R"]
    for text in ("same (ok)", "x[0.3]", "1.04654", "41 of 41 agree", "86.59466", "Iterations"):
        assert text in str(found)


@pytest.mark.quantreg
@pytest.mark.parametrize("scale", [1e-12, 1e-3, 1e12])
@pytest.mark.parametrize("engine", ["auto", "quantreg"])
def test_any_scale_is_confirmed_and_errors_are_still_seen(toy, scale, engine):
    fit = rqpd("y ~ x + z | id", panel(**ONE), toy.assign(y=toy.y * scale))
    found = compare_with_r(fit, engine=engine)
    assert found.verdict == "same" and "rescaled" in str(found)
    assert not compare_with_r(altered(fit, beta=fit._estimate.beta * 1.001), engine=engine).ok


@pytest.mark.quantreg
def test_cross_validated_lambda_is_handed_over(toy):
    fit = rqpd("y ~ x | id", panel(lambda_="cv"), toy, rng=1)
    found = compare_with_r(fit)
    assert_confirms(found, fit)
    assert "cross-validation" in str(found)


@pytest.mark.quantreg
def test_cross_validation_that_chose_no_penalty(toy, monkeypatch):
    monkeypatch.setattr(cross_validation, "default_grid", lambda model: np.zeros(1))
    fit = rqpd("y ~ x + g | id", panel(lambda_="cv"), toy, rng=1)
    assert fit.panel.lambda_ == 0
    assert_confirms(compare_with_r(fit), fit)


@pytest.mark.quantreg
def test_vectors_from_the_caller_and_pickled_fits(toy):
    frame, cutoff = toy, 0.2  # noqa: F841
    arguments = {"time": toy.t.to_numpy(), "weights": 1 / toy["firm.size"]}
    fit = rqpd("frame$y ~ lag(frame$x) + I(frame$z > cutoff) | frame$id", panel(**ONE), **arguments)
    assert_confirms(compare_with_r(pickle.loads(pickle.dumps(fit))), fit)


@pytest.mark.quantreg
@pytest.mark.parametrize(
    "recode",
    [
        lambda ids: ids * 100_000,
        lambda ids: ids * 100_000.0,
        lambda ids: ids + 2**60,
        lambda ids: pd.to_datetime(ids, unit="D"),
        lambda ids: pd.Categorical(ids, range(50, 0, -1)),
        lambda ids: ids.map(lambda i: "aBéZ_"[i % 5] + str(i)),
    ],
)
def test_ids_of_any_type(toy, recode):
    fit = rqpd("y ~ x | id", panel(**ONE), toy.assign(id=recode(toy.id)))
    assert_confirms(compare_with_r(fit), fit)


@pytest.mark.quantreg
def test_blank_ids_are_missing_on_both_sides(toy):
    with pytest.warns(DataWarning, match="missing"):
        fit = rqpd("y ~ x | name", panel(**ONE), toy.replace({"u02": " "}))
    assert_confirms(compare_with_r(fit), fit)


@pytest.mark.quantreg
@pytest.mark.parametrize("engine", ["auto", "quantreg"])
def test_names_and_labels_stay_text(toy, engine):
    names = {"x": 'x` + stop("ran") + `x', "z": "größe \\ (kg)", "g": "my group", "w": "log", "k": "p0"}
    data = toy[["y", "id", *names]].replace({"b": '"); stop("ran'}).rename(columns=names)
    fit = rqpd("y ~ . | id", panel(**ONE), data, contrasts={"my group": "contr.SAS"})
    assert_confirms(compare_with_r(fit, engine=engine), fit)


@pytest.mark.quantreg
def test_settings_of_the_r_session_neither_matter_nor_change(toy):
    state = session.function(
        "function() list(search(), Sys.getlocale(), getOption('contrasts'), ls(globalenv()))"
    )
    choose = session.function("function(names) options(contrasts = names)$contrasts")
    fit = rqpd("y ~ x + g | name", panel(**ONE), toy)
    usual = choose(["contr.sum", "contr.sum"])
    try:
        before = state()
        assert compare_with_r(fit).verdict == "same"
        assert state() == before
    finally:
        choose(usual)


@pytest.mark.quantreg
@allows("baseline")
def test_another_collation_is_overridden_and_reported(toy):
    collate = session.function("""function(locale) {
      if (capabilities("ICU")) icuSetCollate(locale = locale)
      sort(c("B", "a"))
    }""")
    fit = rqpd("y ~ x + g | id", panel(**ONE), toy.replace({"b": "B"}))
    try:
        differs = collate("en_US") == ["a", "B"]
        found = compare_with_r(fit)
    finally:
        collate("default")
    assert found.verdict == "same"
    assert ("sorts the text in g" in str(found)) == differs


@pytest.mark.quantreg
def test_a_flat_optimum_is_told_from_a_disagreement(toy):
    fit = rqpd("y ~ x | id", panel(taus=0.5, lambda_=0), toy.query("t < 5"))
    # A unit with four rows has a median anywhere between its middle residuals.
    room = fit.resid[0.5].groupby(fit.ids).apply(lambda e: np.sort(e)[2]).to_numpy()
    assert room.max() > 0.1
    inside = compare_with_r(altered(fit, alpha=fit._estimate.alpha + 0.9 * room))
    assert (inside.verdict, inside.ok) == ("flat optimum", True)
    outside = compare_with_r(altered(fit, alpha=fit._estimate.alpha + 1.01 * room))
    assert (outside.verdict, outside.ok) == ("different", False)


@pytest.mark.quantreg
def test_an_unfinished_fit_is_not_ok(toy):
    with pytest.warns(ConvergenceWarning):
        fit = rqpd("y ~ x | id", data=toy, control={"maxiter": 4})
    found = compare_with_r(fit)
    assert found.verdict == "not converged" and not found.ok and not found
    assert compare_with_r(altered(fit, converged=True)).verdict == "different"
    assert compare_with_r(rqpd("y ~ x | id", data=toy, control={"small": 1})).verdict == "different"


@pytest.mark.quantreg
@pytest.mark.parametrize(
    ("corrupt", "cause"),
    [
        (lambda d: replace(d, X=d.X * [1, 1.001]), "models differ"),
        (lambda d: replace(d, y=d.y + 1e-3), "models differ"),
        (lambda d: replace(d, weights=np.full(len(d.y), 1.001)), "models differ"),
        (lambda d: replace(d, effect_names=d.effect_names[::-1]), "names"),
        (lambda d: replace(d, columns=("(Intercept)", "z")), "names"),
        (lambda d: d.with_columns(np.arange(1)), "names"),
    ],
)
def test_a_wrong_design_is_not_ok(toy, corrupt, cause):
    fit = rqpd("y ~ x | id", data=toy)
    found = compare_with_r(refitted(fit, design=corrupt(fit._design)))
    assert found.verdict == "different" and cause in str(found) and "NOT ok" in str(found)


@pytest.mark.quantreg
@pytest.mark.parametrize("error", [1e-3, np.nan])
def test_wrong_coefficients_are_not_ok(toy, error):
    fit = rqpd("y ~ x | id", data=toy)
    assert not compare_with_r(altered(fit, beta=fit._estimate.beta + error)).ok


@pytest.mark.quantreg
def test_r_finds_the_complete_rows_itself(toy):
    fit = rqpd("y ~ x | id", data=toy.assign(x=toy.x.mask(toy.index == 7)))
    fit._recipe._training.variables._items["x"] = toy.x
    assert "pyrqpd used 204 and R 205" in str(compare_with_r(fit))


def test_a_python_function_is_refused_before_r_starts(toy):
    def double(values):
        return 2 * values

    with pytest.raises(FormulaError, match=r"double is a Python function\. Store its result in a column"):
        compare_with_r(rqpd("y ~ double(x) | id", data=toy))


def test_bad_arguments(toy):
    with pytest.raises(TypeError, match=r"result of rqpd\(\); got DataFrame"):
        compare_with_r(toy)
    with pytest.raises(ValueError, match="'auto', 'rqpd', 'quantreg'"):
        compare_with_r(rqpd("y ~ x | id", data=toy), engine="R")
