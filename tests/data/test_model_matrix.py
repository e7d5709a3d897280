"""Names, order and values against R's `model.matrix`, live."""

import random

import numpy as np
import pandas as pd
import pytest

from pyrqpd import model_cre
from rcompat.session import function
from tests.cautions import allows

model_matrices = function("""function(formulas, data, contrasts = NULL, keep = NULL) {
  data$day <- as.Date(data$day)
  bs <- splines::bs
  lapply(formulas, function(text) {
    frame <- suppressWarnings(do.call(model.frame,
      list(as.formula(text), data, subset = keep, drop.unused.levels = TRUE)))
    X <- model.matrix(terms(frame), frame, contrasts)
    list(names = as.character(colnames(X)), X = X, y = as.numeric(model.response(frame)))
  })
}""")

TERMS = [
    *["I(k^2)", "I(k**2)", "I(-k^2)", "I(2^-k)", "I(2^k^.5)", "I((t-63)^2)", "I(x/z*w)", "I(x-z-w)"],
    *["I(-k%%3)", "I(x%%-.3)", "I(-k%/%2)", "I(k*7%%4)", "I(flag+flag)", "I(x*flag)", "I(pi*x)"],
    *["log(firm.size)", "log(firm.size,10)", "log(base=3,firm.size)", "log1p(k)", "log2(t)", "log10(t)"],
    *["exp(x)", "expm1(x)", "sqrt(abs(x))", "floor(x)", "ceiling(x)", "trunc(x)", "sign(x)", "asinh(x)"],
    *["sin(x)+cos(x)+tan(x)+tanh(x)+atan(x)", "round(t/2)", "round(x,2)", "round(x*1000,-2)"],
    *["round(id/20+.1,1)", "round(id*.005+2.6,2)", "pmin(x,z,0)", "pmax(gaps,0)", "pmax(gaps,x,na.rm=T)"],
    *["I(x-mean(x))", "I(x/sd(x))", "I(x-mean(gaps,na.rm=TRUE))", "I(x>median(x))", "I(x/var(z)/sum(k))"],
    *["I((x-min(x))/max(x))", "I(x>quantile(x,.9))", "is.na(gaps)", "I(gaps>0)", "I(gaps>0&x>0)"],
    *["I(gaps>0|x>0)", "I(!gaps>0)", "(x>0)", "I(!flag&k!=3|t<=2)", "I(g=='a')", 'I(g!="a")', "I(g<'b')"],
    *["I(o>='mid')", "I('mid'<o)", "I(h=='p')", "I(t=='2')", "I(factor(t)==2)", "I(flag==TRUE)"],
    *["I(g%in%c('a','c'))", "I(t%in%2:4)", "I(t%in%seq(1,5,by=2))", "I(!gaps%in%c(NA,1))", "I(h%in%'p')"],
    *["ifelse(x>0,x,0)", "ifelse(gaps>0,1,-1)", "ifelse(x>0,log(x),NA)", "ifelse(flag,'yes','no')"],
    *["ifelse(flag,x>0,FALSE)", "ifelse(x>0,g,'z')", "ifelse(x>0,'p',ifelse(z>0,'q',NA_character_))"],
    *["as.numeric(flag)", "as.numeric(o)", "as.numeric(h)", "as.numeric(factor(h))", "as.integer(3*x)"],
    *["as.numeric(as.character(factor(k)))", "as.character(t*5)", "as.logical(k-3)", "as.factor(k)"],
    *["factor(t/3)", "factor(t*1e5)", "factor(flag)", "factor(o)", "factor(o,ordered=FALSE)", "ordered(t)"],
    *["factor(g,levels=c('c','a'))", "factor(t,5:1,c('e','d','c','b','b'))", "factor(round(gaps))"],
    *["ordered(g,c('c','a','b'))", "as.ordered(g)", "droplevels(h)", "relevel(factor(g),ref='b')"],
    *["relevel(factor(k),3)", "relevel(as.factor(t),ref='4')", "interaction(g,flag,h)", "factor(k*.1*3/.3)"],
    *["cut(x,3)", "cut(x,c(-Inf,0,1.23456,Inf))", "cut(t,c(1,3,5))", "cut(t,c(1,3,5),right=FALSE)"],
    *["cut(t,c(1,3,5),include.lowest=TRUE)", "cut(t,c(1,3,5),include.lowest=T,right=F)", "cut(t+2000,3)"],
    *["cut(x,2,labels=c('lo','hi'))", "cut(x,4,labels=FALSE)", "cut(x,3,dig.lab=5,ordered_result=TRUE)"],
    *["cut(x,quantile(x,0:4/4),include.lowest=TRUE)", "poly(x,1)", "poly(x,4)", "poly(t+2000,deg=3)"],
    *["poly(x,2,raw=TRUE)", "stats::poly(x,2):g", "scale(x)", "scale(gaps)", "scale(x,center=FALSE)"],
    *["scale(x,scale=FALSE)", "scale(x,1,2)", "I(scale(x)^2)", "bs(x,df=5)", "splines::bs(gaps)"],
    *["bs(x,knots=c(0,1),degree=1)", "day", "factor(day)", "I(day>'2020-01-03')", "x+gaps-gaps"],
    *["c(o)", "pmax(flag)", "pmax(flag,x>0)", "I(day>ifelse(x>0,'2020-01-03',NA))"],
    *["as.numeric(day-as.Date('2020-01-01'))", "`a b`*`g h`", "log(`a b`^2)", "lambda+größe+class+`if`"],
]


def check(design, formulas, data, contrasts=None, subset=None):
    keep = None if subset is None else subset.to_numpy()
    for formula, expected in zip(formulas, model_matrices(formulas, data, contrasts, keep), strict=True):
        made = design(f"{formula} | id", data, contrasts=contrasts, subset=subset)
        assert list(made.columns) == expected["names"], formula
        for ours, theirs in ((made.X, expected["X"]), (made.y, expected["y"])):
            np.testing.assert_allclose(made.in_data_order(ours), theirs, 1e-11, 1e-12, err_msg=formula)


@pytest.mark.quantreg
def test_functions_and_operators(design, frame):
    odd = {
        "a b": frame.x,
        "g h": frame.g,
        "lambda": frame.z,
        "größe": frame.w,
        "class": frame.g,
        "if": frame.k,
    }
    check(design, [f"y ~ {term}" for term in TERMS], frame.assign(**odd))


@pytest.mark.quantreg
def test_responses(design, frame):
    check(design, ["log(firm.size) ~ x", "y - z ~ x", "scale(y) ~ x", "flag ~ x", "gaps ~ x + x:gaps"], frame)


def random_terms(rng, depth):
    if depth == 0:
        return rng.choice(["x", "z", "g", "h", "flag", "o", "poly(w, 2)"])
    a, b = (random_terms(rng, rng.randrange(depth)) for _ in range(2))
    return rng.choice(
        [f"{a} + {b}"] * 3
        + [f"{a}:{b}", f"{a} * {b}", f"{a}/{b}", f"{a} %in% {b}", f"({a}):({b})", f"({a}) * ({b})"]
        + [f"({a})/({b})", f"({a}) %in% ({b})", f"({a} + {b})^2", f"({a} + {b})^3"]
    )


@pytest.mark.quantreg
@allows("self-interaction")
def test_generated_formulas(design, frame):
    rng = random.Random(2)
    endings = ["", "", " - 1", " + 0", " - 1 + 1", " - x", " - g - 1", " - g:h", " - (h - 1)"]
    formulas = [
        f"y ~ {rng.choice(['', '', '0 + ', '-1 + '])}{random_terms(rng, 4)}{rng.choice(endings)}"
        for _ in range(300)
    ]
    check(design, formulas, pd.concat([frame] * 3))


@pytest.mark.parametrize(
    "choice",
    ["contr.sum", "contr.helmert", "contr.poly", "contr.SAS", "contr.treatment"],
)
@pytest.mark.quantreg
def test_named_contrasts(design, frame, choice):
    formulas = ["y ~ g * o + flag + factor(t)", "y ~ g + x:o + flag:factor(t) + factor(t) - 1"]
    check(design, formulas, frame, dict.fromkeys(["g", "o", "flag", "factor(t)"], choice))


@pytest.mark.parametrize("matrix", [[[1, 0], [2, 1], [-3, 4.5]], [[1], [0], [-1]]])
@pytest.mark.quantreg
def test_contrast_matrices(design, frame, matrix):
    check(design, ["y ~ g * x"], frame, {"g": np.array(matrix, float)})


@pytest.mark.quantreg
def test_transforms_see_all_rows_and_levels_only_those_kept(design, frame):
    formulas = ["y ~ scale(x) + poly(z, 2) + gaps + cut(w, 3) + factor(k) + o"]
    check(design, formulas, frame, subset=(frame.k != 3) & (frame.o != "mid"))


@pytest.mark.quantreg
def test_dot_leaves_out_what_the_response_names(columns, frame):
    data = frame[["firm.size", "x", "g", "day"]]
    (expected,) = model_matrices(["log(firm.size) ~ .^2 - x:day"], data)
    made = columns("log(firm.size) ~ .^2 - x:day | id", data.assign(id=frame.id))
    assert list(made.columns) == expected["names"]
    np.testing.assert_allclose(made, expected["X"])


@pytest.mark.rqpd
@pytest.mark.parametrize("method", ["m", "ad"])
def test_model_cre_is_rqpds(toy, method):
    expected = function("""function(data, method) {
      X <- rqpd::model.cre(~ x + log(firm.size) + x:z, data, data$id, NULL, method)
      list(names = colnames(X), X = as.matrix(X))
    }""")(toy, method)
    made = model_cre("~ x + log(firm.size) + x:z", toy, toy.id, method=method)
    assert list(made.columns) == expected["names"]
    np.testing.assert_allclose(made, expected["X"], atol=1e-14)
