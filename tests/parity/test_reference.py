"""The recorded output of rqpd 0.6 (R 4.2.2, quantreg 5.94) on 19 models, in every field."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pyrqpd import panel, rqpd
from rcompat import RRandom, session

CASES = json.loads(Path(__file__).with_name("rqpd-0.6.json").read_text())


def runs():
    """A test marked quantreg must not skip, so those on data from outside the project check R themselves."""
    for case in CASES:
        for backend in ("numpy", "numba", "r"):
            marks = [pytest.mark.quantreg] if backend == "r" and case["data"] == "toy.csv" else []
            yield pytest.param(case, backend, marks=marks, id=f"{case['name']}-{backend}")


def after_call(text):
    return text.lstrip("\n").partition("\n\n")[2]


@pytest.mark.parametrize(("case", "backend"), list(runs()))
def test_every_field(case, backend, read_data):
    data, expected = read_data(case["data"]), case["expected"]
    if backend == "numba":
        pytest.importorskip("numba")
    if backend == "r" and not session.has_package("quantreg"):
        pytest.skip("R with quantreg is not installed")
    data = data.query(case["query"]) if "query" in case else data
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*\[no-intercepts\]$")
        fit = rqpd(case["formula"], panel(**case["panel"]), data, backend=backend)

    counts = {"nobs": fit.nobs, "n_coef": len(fit.coef), "n_residuals": len(fit.residuals), "rank": fit.rank}
    names, values = list(expected["coef"]), np.array(list(expected["coef"].values()))
    assert fit.converged
    assert fit.objective == pytest.approx(expected["objective"], rel=1e-8)
    assert list(fit.coef.index[: len(names) + 3]) == names + expected["first_effect_names"]
    assert (np.abs(fit.coef[names] - values) / np.maximum(1, np.abs(values))).max() <= expected["tolerance"]
    assert counts == {name: expected[name] for name in counts}
    if "print" in expected:
        assert after_call(str(fit)) == after_call(expected["print"])
    if "seed" in case:
        summary = fit.summary(R=case["R"], rng=RRandom(case["seed"]))
        table = summary.coefficients.loc[names]
        assert_allclose(table["Std. Error"], expected["std_error"], rtol=1e-3)
        # R finds p as 2 * (1 - pt(t)), which is good to a few multiples of the machine's epsilon.
        assert_allclose(table["Pr(>|t|)"], expected["p_value"], rtol=1e-3, atol=5e-16)
    if "print_summary" in expected:
        assert after_call(str(summary)) == after_call(expected["print_summary"])


def test_no_case_or_field_is_left_out():
    fields = "nobs n_coef n_residuals rank objective tolerance coef first_effect_names print print_summary"
    assert len(CASES) == 19
    assert {field for case in CASES for field in case["expected"]} == {
        *fields.split(),
        "std_error",
        "p_value",
    }
