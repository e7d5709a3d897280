"""The front door: from a formula and a frame to a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyrqpd import options
from pyrqpd.cautions import recording, warn
from pyrqpd.data import Recipe, caller_scope, prepare
from pyrqpd.data.parts import has_instruments
from pyrqpd.estimators import ESTIMATORS, absorbed, checks, cross_validation
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.estimate import fit_model
from pyrqpd.estimators.instrumented import WITH_INSTRUMENTS
from pyrqpd.inference.diagnostics import collection
from pyrqpd.options import Panel
from pyrqpd.results.fit import Fit
from pyrqpd.results.lambda_selection import LambdaSelection
from pyrqpd.solver import backends
from pyrqpd.solver.footprint import check_fit
from pyrqpd.solver.problem import Limits
from pyrqpd.system.streams import Rng, as_generator

_DEFAULT_PANEL = options.panel()
#: Each value of `iv_grid` is a fit, so a longer one is taken for a mistake.
_MOST_TRIALS = 10_000


@options.spelled
def rqpd(
    formula: str,
    panel: Panel = _DEFAULT_PANEL,
    data: Any = None,
    na_action: str = "omit",
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    control: Limits | Mapping[str, Any] | None = None,
    *,
    weights: Any = None,
    time: Any = None,
    backend: str = "auto",
    rng: Rng = None,
    iv_grid: ArrayLike | None = None,
) -> Fit:
    """Fit a quantile regression for panel data. With the check function rho, the default model minimises ::

        sum_k tauw[k] sum_it rho_taus[k](y[it] - x[it] @ beta[k] - alpha[i]) + lambda_ / 2 * sum_i |alpha[i]|

    Parameters
    ----------
    formula
        In R's syntax: ``"y ~ x | id"``, or ``"y ~ x | id | z"`` for ``method="cre"``. A second factor, as
        in ``"y ~ x | id + year"``, adds unpenalized dummies. In ``"y ~ x | id | d ~ z"``, z instruments d.
        ``"pooled"`` and ``"mm"`` need no id, as in ``"y ~ x"`` or ``"y ~ x | d ~ z"``; the rows are then
        independent. As in R, a formula is code.
    panel
        The model's options, from `panel`.
    data
        A pandas, polars or Arrow frame, or a dict of arrays. Other names come from the caller.
    na_action
        "omit" drops rows with missing values, and "fail" refuses them.
    subset
        The rows to use: a mask, or a query string.
    contrasts
        By factor, the name of one of R's contrasts or a matrix.
    control
        The solver's limits, from `sfn_control` or as a dict.
    weights
        Observation weights, by name or as a vector. They multiply the rows' losses, not the penalty.
    time
        The period, by name or as a vector. Lags, ``cre="ad"`` and dependent weights follow it.
    backend
        "numpy", "numba", or "r" for quantreg. "auto" takes Numba where that repays its start-up.
    rng
        Seeds the folds of ``lambda_="cv"``; None gives the same folds in every call. Nothing else in a
        fit is random.
    iv_grid
        The values to try for the coefficient of d. By default a search finds them. Replicates are
        always searched, so that the grid's edges and steps do not narrow their spread.

    Examples
    --------
    >>> from pyrqpd import panel, simulate_panel
    >>> data = simulate_panel(100, 10, rng=1)
    >>> fit = rqpd("y ~ x | id", panel(lambda_=0.5), data=data)
    >>> fit.params.loc["x"].round(1).tolist()
    [1.0, 1.0, 1.0]
    """
    generator = None if rng is None else as_generator(rng)
    reading = dict(na_action=na_action, subset=subset, contrasts=contrasts, weights=weights, time=time)
    scope, selection = caller_scope(), None
    with recording() as recorded:
        searched, recipe = _build(formula, panel, data, control, backend, scope, reading)
        model = searched
        if panel.lambda_ == "cv":
            selection = LambdaSelection(*cross_validation.choose_lambda(searched, rng=generator))
            chosen = replace(searched, panel=replace(searched.panel, lambda_=selection.lambda_))
            model = chosen if selection.lambda_ else cross_validation.unpenalized(searched)
        model = _instrumented(model, iv_grid)
        estimate = replace(fit_model(model), recorded=tuple(recorded))
        if selection is not None and model.design.endogenous is None:
            estimate = cross_validation.with_rivals(estimate, searched, selection.path)
        warn(*collection.of_fit(estimate))  # those that are recorded already are not repeated
    return Fit(_call(recipe.formula, panel, model), estimate, recipe, selection)


@options.spelled
def select_lambda(
    formula: str,
    panel: Panel = _DEFAULT_PANEL,
    data: Any = None,
    *,
    folds: int = 5,
    grid: ArrayLike | None = None,
    rng: Rng = None,
    na_action: str = "omit",
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    control: Limits | Mapping[str, Any] | None = None,
    weights: Any = None,
    time: Any = None,
    backend: str = "auto",
) -> LambdaSelection:
    """Choose lambda by the check loss on rows held out within units.

    The arguments are those of `rqpd`, whose ``lambda_="cv"`` calls this; the panel's own lambda is ignored.

    Parameters
    ----------
    folds
        Each unit's rows are dealt round this many folds, so that a held-out row has a trained effect.
    grid
        The lambdas to try. The default is 0 and 24 values up to where all effects are zero, which a
        large panel searches from coarse to fine.
    rng
        Seeds the folds. None gives the same folds in every call.

    Examples
    --------
    >>> from pyrqpd import panel, simulate_panel
    >>> found = select_lambda("y ~ x | id", panel(taus=0.5), simulate_panel(50, 5, rng=1), rng=1)
    >>> found.upper_bound, len(found.path)
    (5.0, 25)
    """
    ESTIMATORS[options.check_panel(panel).method].traits.require("select_lambda")
    reading = dict(na_action=na_action, subset=subset, contrasts=contrasts, weights=weights, time=time)
    model, _ = _build(formula, replace(panel, lambda_="cv"), data, control, backend, caller_scope(), reading)
    return LambdaSelection(*cross_validation.choose_lambda(model, folds, grid, rng))


def _build(
    formula: str,
    panel: Panel,
    data: Any,
    control: Limits | Mapping[str, Any] | None,
    backend: str,
    scope: Mapping[str, object],
    reading: dict[str, Any],
) -> tuple[Model, Recipe]:
    options.check_panel(panel)
    limits = options.as_control(control)
    backends.check(backend)
    estimator = ESTIMATORS[panel.method]
    if panel.lambda_ not in (0, _DEFAULT_PANEL.lambda_):
        estimator.traits.require("lambda")
    alone = replace(panel, joint=False) if has_instruments(formula) else panel
    reading = reading | estimator.reading(alone) | {"allow_no_id": "no id" in estimator.traits.supports}
    design, recipe = prepare(formula, data, scope=scope, **reading)
    if design.endogenous is not None:
        estimator.traits.require("instruments")
        panel = alone
    numeric = replace(panel, lambda_=design.mean_weight) if panel.lambda_ == "cv" else panel
    model = estimator.of(design, numeric, limits, backend)
    check_fit(model.problems, backend, limits)
    model = absorbed.without_absorbed(model)
    checks.check(model)
    return model, recipe.without(model.design.absorbed)


def _instrumented(model: Model, grid: ArrayLike | None) -> Model:
    """The model with its instruments, if it has any. Its lambda was chosen without them."""
    if model.design.endogenous is None:
        if grid is not None:
            raise ValueError("iv_grid needs a formula with instruments, as in y ~ x | id | d ~ z.")
        return model
    values = None if grid is None else np.unique(options.check_numbers("iv_grid", grid))
    if values is not None and not 3 <= len(values) <= _MOST_TRIALS:
        raise ValueError(f"iv_grid needs 3 to {_MOST_TRIALS:,} different values; got {len(values):,}.")
    model = WITH_INSTRUMENTS[model.panel.method](
        model.design, model.panel, model.control, model.backend, values
    )
    checks.check(model)
    return model


def _call(formula: str, panel: Panel, model: Model) -> str:
    """The call, with the options that are not at their defaults. Remarks go here to keep the rest R's."""
    usual = vars(_DEFAULT_PANEL) | {"tauw": options.panel(taus=panel.taus).tauw}
    given = {
        name: value for name, value in vars(panel).items() if value != usual[name] and name != "is_rounded"
    }
    listed = ", ".join(
        f"{name}={list(value) if isinstance(value, tuple) else value!r}" for name, value in given.items()
    )
    remarks = [f"lambda_={model.panel.lambda_:.4g}"] if panel.lambda_ == "cv" else []
    if lone := model.design.n_singletons:
        remarks.append(f"{_counted(lone, 'singleton')} dropped")
    if dropped := model.design.n_dropped - lone:
        cause = "missing values" if model.design.weights is None else "missing values or zero weights"
        remarks.append(f"{_counted(dropped, 'row')} dropped for {cause}")
    remarks += [f"{name} is ordered and has polynomial contrasts" for name in model.design.polynomial]
    return f"rqpd({formula!r}, panel({listed}))" + (f"  # {'; '.join(remarks)}" if remarks else "")


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
