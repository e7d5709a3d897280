"""Pooled and two-step fits against R's `rq` and `lm`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pyrqpd import FormulaError, Kernel, compare_with_r, panel, rqpd
from rcompat import RRandom, session
from tests.cautions import allows, expects
from tests.panels import frame

TAUS = [0.31, 0.62]
RQ = "function(d) unname(c(coef(quantreg::rq(y ~ x + g, c(0.31, 0.62), d, weights = w))))"
CANAY = """function(d) {
  b <- coef(lm(y ~ x + g + factor(id), d, weights = w))[2:4]
  rest <- c(d$y - model.matrix(~ x + g, d)[, -1] %*% b)
  d$y <- d$y - ave(rest * d$w, d$id) / ave(d$w, d$id) + weighted.mean(rest, d$w)
  unname(c(coef(quantreg::rq(y ~ x + g, c(0.31, 0.62), d, weights = w))))
}"""


@pytest.mark.quantreg
@pytest.mark.parametrize(("method", "code"), [("pooled", RQ), ("canay", CANAY)], ids=["pooled", "canay"])
def test_the_fit_and_a_replicate_are_rs(toy, method, code):
    data = toy[["y", "x", "g", "id"]].assign(w=np.random.default_rng(1).uniform(1, 2, len(toy)))
    fit = rqpd("y ~ x + g | id", panel(method, TAUS), data, weights="w")
    assert_allclose(fit.coef[:8], session.function(code)(data), atol=1e-6)
    reweighted = data.assign(w=data.w * RRandom(1).rexp(41)[data.id - 1])
    assert_allclose(
        fit.summary(R=5, rng=RRandom(1)).draws.iloc[0], session.function(code)(reweighted), atol=1e-5
    )


@pytest.mark.quantreg
def test_r_can_check_a_pooled_fit_and_no_two_step_one(toy):
    assert compare_with_r(rqpd("y ~ x + g | id + t", panel("pooled", TAUS), toy)).ok
    with pytest.raises(ValueError, match="method='canay'"):
        compare_with_r(rqpd("y ~ x | id", panel("canay"), toy))


def test_canay_drops_and_counts_the_rows_that_are_alone_in_their_unit():
    rng = np.random.default_rng(1)
    data = frame([40] * 100 + [1] * 1600, rng).assign(x=lambda d: rng.uniform(0, 2, len(d)))
    data = data.assign(y=data.a + data.x + (1 + data.x) * rng.normal(size=len(data)))
    fit = rqpd("y ~ x | id", panel("canay"), data)
    assert fit.n_dropped == 1600 and "1600 singletons dropped" in fit.call
    assert_allclose(fit.params.loc["x"], [0.33, 1, 1.67], atol=0.15)
    assert_allclose(fit.params, rqpd("y ~ x | id", panel("canay"), data, subset="id < 100").params)


def test_pooled_without_an_id_has_the_same_fit_and_the_errors_of_independent_rows(toy):
    bare, by_unit = (rqpd(formula, panel("pooled", TAUS), toy) for formula in ("y ~ x", "y ~ x | id"))
    assert_allclose(bare.params, by_unit.params, atol=1e-7)
    with expects("kernel-dependence"):
        independent = by_unit.summary(Kernel(dependence=False))
    assert_allclose(bare.summary("kernel").bse, independent.bse, rtol=0.15)
    with pytest.raises(FormulaError, match="Name the units"):
        rqpd("y ~ x", panel("canay"), toy)


@allows("negative-scales")
@pytest.mark.parametrize("method", ["canay", "mm"])
@pytest.mark.parametrize("count", [3, 12])
def test_several_wild_responses_do_not_mask_each_other(method, count):
    data = frame([25] * 50, np.random.default_rng(1))
    wild = data.assign(y=data.y.mask(data.index.isin(np.arange(count) * 101), 999))
    with expects("outlier") as heard:
        rqpd("y ~ x | id", panel(method), wild)
    assert "other wild ones" in str(heard["outlier"])
    assert_allclose(rqpd("y ~ x | id", panel(lambda_=0.1), wild).params.loc["x"], 1, atol=0.1)
