"""R's array-level functions, for programs that build their own matrices."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from pyrqpd import options
from pyrqpd.cautions import warn
from pyrqpd.data.design import INTERCEPT, Design
from pyrqpd.errors import DataError
from pyrqpd.estimators import ESTIMATORS, checks
from pyrqpd.estimators.estimate import Estimate, fit_model
from pyrqpd.inference.bootstrap import Run, bootstrap
from pyrqpd.inference.corrections import Plain
from pyrqpd.inference.diagnostics import collection, fits
from pyrqpd.inference.schemes import Scheme, as_scheme
from pyrqpd.options import Panel
from pyrqpd.solver import backends
from pyrqpd.solver.problem import Floats, Ints, Limits
from pyrqpd.system import saved
from pyrqpd.system.streams import Rng

Control = Limits | Mapping[str, Any] | None


@saved.kind("array fit", public=True)
@dataclass(frozen=True, eq=False)
class ArrayFit:
    """What `rqpd_fit_pfe` and `rqpd_fit_cre` return. The fields mean what they do on a `Fit`."""

    coefficients: Floats
    residuals: Floats
    objective: float
    it: int
    ierr: int
    converged: bool


def rqpd_fit_pfe(
    X: Any,
    Z: Any,
    y: ArrayLike,
    taus: ArrayLike,
    tauw: ArrayLike | None,
    lambda_: float,
    control: Control = None,
    *,
    backend: str = "auto",
) -> ArrayFit:
    """Fit penalized fixed effects. `Z` holds the unit indicators; both matrices may be dense or sparse.

    The coefficients are those of `X` at each tau in turn, then one for each column of `Z`.

    Examples
    --------
    >>> Z = np.repeat(np.eye(2), 3, axis=0)
    >>> X = np.array([[0.0], [1], [2], [0], [1], [2]])
    >>> rqpd_fit_pfe(X, Z, [1, 3, 5, 11, 13, 15], 0.5, 1, 0).coefficients.round(6).tolist()
    [2.0, 1.0, 11.0]
    """
    panel = options.panel("pfe", taus, tauw, options.check_number("lambda_", lambda_))
    return _result(_fit(X, Z, y, None, panel, control, backend))


def rqpd_fit_cre(
    X: Any, Z: Any, y: ArrayLike, taus: ArrayLike, control: Control = None, *, backend: str = "auto"
) -> ArrayFit:
    """Fit correlated random effects: at each tau, a quantile regression on `X` and the columns `Z`."""
    return _result(_fit(X, Z, y, None, options.panel("cre", taus), control, backend))


def boot_rqpd(
    ids: ArrayLike,
    X: Any,
    Z: Any,
    y: ArrayLike,
    panel: Panel,
    control: Control = None,
    R: int = 200,
    bsmethod: str | Scheme = "wxy",
    *,
    rng: Rng = None,
    n_jobs: int | None = None,
    backend: str = "auto",
) -> Floats:
    """Bootstrap draws of all coefficients, unit effects included: replicate by coefficient.

    The first six arguments are the fields of a `Fit`, and the others are those of `Fit.summary`. A
    scheme's `cluster` must be a vector. Under the pairs scheme, the effects of units not drawn are NaN.
    """
    options.check_number("The panel's lambda_", options.check_panel(panel).lambda_)
    ESTIMATORS[panel.method].traits.require("boot_rqpd")
    run, scheme = Run(options.check_count("R", R, 2), rng, n_jobs), as_scheme(bsmethod)
    estimate = _fit(X, Z, y, ids, panel, control, backend)
    position = estimate.model.design.position

    def column(values: object) -> np.ndarray:
        if np.shape(values) != position.shape:  # type: ignore[call-overload]
            raise ValueError(
                f"In boot_rqpd, cluster must be a vector with one value for each of the {len(position)} rows."
            )
        return np.asarray(values)[position]

    found = bootstrap(estimate, scheme, column, Plain(with_effects=True), run)
    warn(*collection.of_bootstrap(found))
    return found.replicates.draws


def _result(estimate: Estimate) -> ArrayFit:
    coefficients = np.r_[estimate.beta.ravel(), estimate.alpha.ravel()]
    status = estimate.iterations, estimate.error_code, estimate.converged
    return ArrayFit(coefficients, estimate.stacked_residuals(), estimate.objective, *status)


def _fit(
    X: Any, Z: Any, y: ArrayLike, ids: ArrayLike | None, panel: Panel, control: Control, backend: str
) -> Estimate:
    backends.check(backend)
    response = _matrix(y, "y", None)
    if response.shape[1] != 1 or not len(response):
        raise DataError(f"y must be one vector with at least one value; got shape {response.shape}.")
    n, matrix = len(response), _matrix(X, "X", len(response))
    names = [f"X[:, {j}]" for j in range(matrix.shape[1])]
    unit = np.zeros(n, np.intp) if ids is None else _codes(ids, n)
    if panel.method == "pfe":
        unit, given = _units(Z, n), unit
        if ids is not None and not len(np.unique(unit * n + given)) == unit.max() + 1 == given.max() + 1:
            raise DataError("ids and Z group the rows differently. Z must hold the indicators of ids.")
    else:
        matrix = np.hstack([matrix, _matrix(Z, "Z", n)])
        names += [f"Z[:, {j}]" for j in range(matrix.shape[1] - len(names))]
    if names and (matrix[:, 0] == 1).all():
        names[0] = INTERCEPT
    is_free = panel.method == "pfe" and panel.lambda_ == 0
    if is_free and names[:1] == [INTERCEPT] and not (panel.tau_intercepts and panel.joint):
        raise DataError("With lambda_=0 the effects absorb the intercept. Remove the column of ones from X.")
    order, units = np.argsort(unit, kind="stable"), pd.RangeIndex(unit.max() + 1)
    starts = np.r_[0, np.cumsum(np.bincount(unit))]
    arrays = response[order, 0], np.asfortranarray(matrix[order])
    design = Design(*arrays, tuple(names), "y", starts, units, units, pd.RangeIndex(n), order)
    model = ESTIMATORS[panel.method](design, panel, options.as_control(control), backend)
    checks.check(model)
    estimate = fit_model(model)
    warn(*fits.convergence(estimate))
    return estimate


def _matrix(values: Any, name: str, n_rows: int | None) -> Floats:
    try:
        matrix = np.asarray(values.toarray() if sparse.issparse(values) else values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers ({error}). Use rqpd() for text and factors.") from None
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or n_rows not in (None, len(matrix)):
        raise DataError(f"{name} has shape {matrix.shape}; it needs one row for each value of y.")
    if not np.isfinite(matrix).all():
        raise DataError(f"{name} has missing or infinite values. Drop those rows from all the arguments.")
    return matrix


def _codes(ids: ArrayLike, n_rows: int) -> Ints:
    codes = pd.factorize(pd.Series(ids), sort=True)[0]
    if len(codes) != n_rows or (codes < 0).any():
        raise DataError(f"ids must have one value, not missing, for each of the {n_rows} rows.")
    return codes


def _units(Z: Any, n_rows: int) -> Ints:
    indicators = sparse.csr_array(Z if sparse.issparse(Z) else _matrix(Z, "Z", n_rows), copy=True)
    indicators.sum_duplicates()
    indicators.eliminate_zeros()
    if not np.array_equal(indicators.indptr, np.arange(n_rows + 1)) or (indicators.data != 1).any():
        raise DataError(
            f"Z must hold unit indicators: {n_rows} rows, each with a single 1. Put other columns in X."
        )
    empty = np.flatnonzero(np.bincount(indicators.indices, minlength=indicators.shape[1]) == 0)
    if len(empty):
        raise DataError(f"Columns {empty[:5].tolist()} of Z belong to no row. Remove them.")
    return indicators.indices.astype(np.intp)
