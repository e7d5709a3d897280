"""Every caution has a code that users can read, test for, silence and look up."""

import ast
import pickle
import re
import warnings

import numpy as np
import pytest

from pyrqpd import ConvergenceWarning, DataWarning, panel, rqpd, sfn_control
from tests.cautions import allows, expects
from tests.conftest import ROOT
from tests.panels import frame


def codes_in_the_source():
    for path in (ROOT / "pyrqpd").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            is_made = isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("Caution", "_Cause")
            if is_made and isinstance(node.args[0], ast.Constant):
                yield node.args[0].value


def test_the_manual_lists_exactly_the_codes_and_some_test_names_each():
    page = (ROOT / "docs" / "diagnostics.md").read_text(encoding="utf-8")
    listed, codes = re.findall(r"^\| `([a-z-]+)` \|", page, re.MULTILINE), set(codes_in_the_source())
    assert sorted(listed) == sorted(codes)
    tests = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    assert [code for code in codes if f'"{code}"' not in tests] == []


def test_no_warning_bypasses_the_one_route():
    routes = [
        path.name for path in (ROOT / "pyrqpd").rglob("*.py") if "warnings.warn(" in path.read_text("utf-8")
    ]
    assert routes == ["cautions.py"]


def test_each_is_warned_of_once_listed_and_kept_in_a_pickle():
    data = frame([20] * 6, np.random.default_rng(1)).assign(id=lambda d: d.id.mask(d.index == 0))
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        fit = rqpd("y ~ x | id", panel(lambda_=0), data)
        summary = fit.summary(R=10, rng=1)
    codes = ["missing-id", "no-intercepts", "few-clusters"]
    assert [one.message.code for one in heard] == codes and heard[0].category is DataWarning
    assert {one.filename for one in heard} == {__file__}
    assert fit.diagnostics.code.tolist() == codes[:2] and fit.diagnostics.terms[0] == ("id",)
    assert summary.diagnostics.code.tolist() == [*codes, "check-skipped"]
    assert summary.diagnostics.message[:3].tolist() == [str(one.message) for one in heard]
    assert all(row.message.endswith(f" [{row.code}]") for row in summary.diagnostics.itertuples())
    assert pickle.loads(pickle.dumps(summary)).diagnostics.equals(summary.diagnostics)


def test_a_sound_fit_has_an_empty_table():
    found = rqpd("y ~ x | id", data=frame([5] * 30, np.random.default_rng(1))).diagnostics
    assert found.empty and found.columns.tolist() == ["code", "terms", "message"]


def test_more_iterations_mend_a_solver_that_stopped_early():
    data = frame([5] * 30, np.random.default_rng(1))
    with expects("not-converged") as heard:
        fit = rqpd("y ~ x | id", data=data, control=sfn_control(maxiter=2))
    assert isinstance(heard["not-converged"], ConvergenceWarning) and not fit.converged
    assert rqpd("y ~ x | id", data=data, control=sfn_control(maxiter=50)).converged


def test_quantiles_under_one_over_t_are_one_fit():
    data = frame([4] * 100, np.random.default_rng(1))
    with expects("extreme-quantiles"):
        fit = rqpd("y ~ x | id", panel(taus=[0.05, 0.1, 0.2], lambda_=0, joint=False), data)
    assert np.ptp(fit.params.loc["x"]) < 1e-5
    assert np.ptp(rqpd("y ~ x | id", panel(taus=[0.2, 0.4], lambda_=0, joint=False), data).params) > 1e-3


def test_two_periods_give_every_quantile_the_medians_slopes():
    data = frame([2] * 101, np.random.default_rng(1))
    with expects("extreme-quantiles"):
        fit = rqpd("y ~ x | id", panel(taus=[0.25, 0.75], lambda_=0, joint=False), data)
    median = rqpd("y ~ x | id", panel(taus=0.5, lambda_=0), data)
    np.testing.assert_allclose(fit.params.loc["x"], median.params.iat[0, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("code", "options"),
    [
        ("short-unit-intervals", panel(taus=0.8, lambda_=0.1)),
        ("shrunk-unit-intervals", panel(taus=0.5, lambda_=4)),
    ],
)
def test_intervals_for_a_units_own_quantile_hold_near_the_median_under_a_small_lambda(code, options):
    data = frame([21] * 20, np.random.default_rng(1))
    with expects(code):
        rqpd("y ~ x | id", options, data).summary(bsmethod="wild", R=5, rng=1).predict()
    rqpd("y ~ x | id", panel(taus=0.5, lambda_=0.1), data).summary(bsmethod="wild", R=5, rng=1).predict()


@allows("few-clusters", "few-effective-clusters", "pinned", "thin-tail")
def test_a_fit_without_degrees_of_freedom_has_no_p_values():
    data = frame([3] * 4, np.random.default_rng(1))
    many, one = (
        rqpd("y ~ x | id", panel(taus=taus), data).summary(R=9, rng=1) for taus in (np.arange(1, 8) / 8, 0.5)
    )
    assert "no-degrees-of-freedom" in set(many.diagnostics.code) and many.pvalues.isna().all(axis=None)
    assert "no-degrees-of-freedom" not in set(one.diagnostics.code)
