"""Have R fit a model again, and judge the two results."""

from __future__ import annotations

import functools
import warnings
from dataclasses import replace
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from pyrqpd.comparison.report import Comparison, Verdict
from pyrqpd.comparison.request import build_request
from pyrqpd.options import check_choice
from pyrqpd.results.fit import Fit
from pyrqpd.solver.problem import Floats
from pyrqpd.solver.wide.matrix import squares
from rcompat import session
from rcompat.formula.errors import some

_SIDES = ["pyrqpd", "R"]
#: Coefficients agree within this share of their size, or of the response's spread per unit of their column.
_COEFFICIENT_TOLERANCE = 1e-5
#: A converged solver's objective lies within this many duality gaps of the optimum.
_GAPS = 10
#: The rounding error of an objective, as a share of the weighted sum of |y|.
_ROUNDING = 1e-13


def compare_with_r(fit: Fit, *, engine: str = "auto") -> Comparison:
    """Fit the same model in R, and report both results side by side.

    R gets the formula and the raw variables, and builds, stacks and solves the problem itself. It stops by
    its default rule, whatever the fit's `control`. Each side's coefficients are then put into the other's
    objective, which tells a flat optimum from a disagreement. Needs R, quantreg and rpy2.

    Parameters
    ----------
    fit
        The result of `rqpd`. After ``lambda_="cv"``, R is given the lambda that was chosen.
    engine
        "rqpd" for R's rqpd package, or "quantreg" for `model.matrix` and `rq.fit.sfn`. "auto" takes rqpd
        where it is installed and can fit the model rightly.

    Returns
    -------
    Comparison
        Print it, or write ``assert compare_with_r(fit).ok``.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"compare_with_r needs the result of rqpd(); got {type(fit).__name__}.")
    fit._estimate.model.traits.require("compare_with_r")
    request = build_request(fit, check_choice("engine", engine, ("auto", "rqpd", "quantreg")))
    session.require("quantreg", *(["rqpd"] if engine == "rqpd" else []))
    reason = f"engine={engine!r} was asked for"
    if engine == "auto" and session.has_package("rqpd"):
        reason = "it is installed and can fit this model"
    elif engine == "auto":
        request["engine"], reason = "quantreg", "R's rqpd is not installed"
    found = _refit(request, fit.coef.to_numpy())
    if found["obstacle"]:
        request["engine"], reason = "quantreg", found["obstacle"][0]
        if engine == "rqpd":
            raise ValueError(f"engine='rqpd' cannot check this fit: {reason}. Use engine='quantreg'.")
    coefficients, objectives = _coefficients(fit, found), _objectives(fit, found)
    tolerance = _GAPS * float(found["gap"][0]) + _ROUNDING * _weighted_size(fit)
    verdict, note = _judge(fit, found, coefficients, objectives, tolerance)
    return Comparison(
        verdict,
        "quantreg" if request["engine"] == "quantreg" else "rqpd",
        reason,
        coefficients,
        objectives,
        tolerance,
        pd.Series([fit.it, int(found["it"][0])], _SIDES),
        (note, *_remarks(fit, found)),
        fit._estimate.effect_names,
    )


@functools.cache
def _source() -> str:
    files = resources.files("pyrqpd.comparison")
    scripts = [(files / f"{name}.R").read_text(encoding="utf-8") for name in ("design", "engines", "refit")]
    return "\n".join(["local({", *scripts, "refit })"])


def _refit(request: dict[str, Any], candidate: Floats) -> dict[str, Any]:
    """R's warnings concern rows outside the sample, or attempts that were repeated; the result is judged."""
    try:
        with warnings.catch_warnings(action="ignore", category=session.RWarning):
            return session.function(_source())(request, candidate)
    except session.RError as error:
        raise session.RError(
            f"R could not fit this model: {error}. If it rejects a term of the formula, store that term in a "
            "column, fit the model on that column, and compare that fit."
        ) from None


def _coefficients(fit: Fit, found: dict[str, Any]) -> pd.DataFrame:
    design, names = fit._design, pd.Index(found["names"])
    sizes = np.tile(np.sqrt(squares(design.X) / len(design.y)), len(fit.panel.taus))
    spread = np.abs(design.y - np.median(design.y)).mean()
    unit = spread / np.r_[sizes, np.ones(len(fit.coef) - len(sizes))]
    table = pd.DataFrame({"pyrqpd": fit.coef, "unit": unit})
    theirs = pd.Series(found["coef"], names, name="R")
    if names.equals(table.index):
        table["R"] = theirs.to_numpy()
    else:
        table = pd.concat([side[~side.index.duplicated()] for side in (table, theirs)], axis=1, sort=False)
    table["difference"] = table["pyrqpd"] - table["R"]
    bound = _COEFFICIENT_TOLERANCE * np.maximum(table["R"].abs(), table.pop("unit"))
    return table.assign(agrees=table["difference"].abs() <= bound)


def _objectives(fit: Fit, found: dict[str, Any]) -> pd.DataFrame:
    estimate, theirs = fit._estimate, np.nan
    if found["names"] == list(fit.coef.index):
        beta, alpha = np.split(found["coef"], [estimate.beta.size])
        beta, alpha = beta.reshape(estimate.beta.shape), alpha.reshape(estimate.alpha.shape)
        theirs = replace(estimate, beta=beta, alpha=alpha).objective
    values = [[fit.objective, theirs], [found["candidate"][0], found["objective"][0]]]
    return pd.DataFrame(values, pd.Index(_SIDES, name="objective of"), pd.Index(_SIDES, name="estimate of"))


def _weighted_size(fit: Fit) -> float:
    design = fit._design
    weights = 1.0 if design.weights is None else design.weights
    return float((np.abs(design.y) * weights).sum() * fit._estimate.model.tauw.sum())


def _judge(
    fit: Fit, found: dict[str, Any], coefficients: pd.DataFrame, objectives: pd.DataFrame, tolerance: float
) -> tuple[Verdict, str]:
    if not np.array_equal(found["rows"] - 1, fit._recipe.kept):
        return "different", f"The rows differ: pyrqpd used {fit.nobs} and R {len(found['rows'])}."
    if found["names"] != list(fit.coef.index):
        return "different", "The coefficients differ in their names or their order."
    if not fit.converged:
        return "not converged", "pyrqpd did not converge. Raise maxiter in sfn_control()."
    if not found["converged"][0]:
        return "not converged", "R did not converge, so it confirms nothing. Centre or rescale the variables."
    values = objectives.to_numpy()
    if not np.ptp(values, axis=0).max() <= tolerance:
        return "different", "The same coefficients give different objectives, so the two models differ."
    if not np.ptp(values, axis=1).max() <= tolerance:
        worse = _SIDES[values[1].argmax()]
        return "different", f"The estimate of {worse} is not the optimum: the other has a lower objective."
    if coefficients["agrees"].all():
        return "same", f"The coefficients agree, and the objectives to within {tolerance:.1e}."
    return "flat optimum", (
        f"{(~coefficients['agrees']).sum()} of {len(coefficients)} coefficients differ, but both sets "
        f"minimise both objectives to within {tolerance:.1e}: the optimum is flat, or very nearly so."
    )


def _remarks(fit: Fit, found: dict[str, Any]) -> list[str]:
    remarks = []
    if fit.lambda_selection is not None:
        remarks.append(f"R was given the lambda that cross-validation chose, {fit.panel.lambda_:.6g}.")
    if absorbed := fit._design.absorbed:
        remarks.append(f"R was told to drop the columns that the fixed effects absorb: {some(absorbed)}.")
    if found["rescaled"][0]:
        remarks.append("R solved for a rescaled response, since its stopping rule is absolute.")
    if found["reordered"]:
        remarks.append(
            f"R's locale sorts the text in {', '.join(found['reordered'])} in another order, so your own R "
            "session may have other baselines and draws. This comparison used the C locale, as pyrqpd does."
        )
    return remarks
