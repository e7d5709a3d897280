"""The least-squares estimate that stands beside the quantiles: Method (6.6).

References
----------
Arellano (1987), Oxford Bulletin of Economics and Statistics 49, for the clustered errors.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import linalg

from pyrqpd.estimators.base import Model
from pyrqpd.estimators.identification import absorbed_columns, involved
from pyrqpd.solver.absorption import Absorber, least_squares
from pyrqpd.solver.basis import add_by_unit, centred_pieces, triangle, triangular_factor, unit_means
from pyrqpd.solver.problem import Floats
from pyrqpd.solver.wide.matrix import dense


def mean_effect(model: Model) -> pd.DataFrame:
    """The within estimate, or for CRE least squares on the same columns, with errors clustered by unit.

    The variance has the factor N / (N - 1) for N units. Columns that the effects absorb get NaN.
    """
    if model.design.factors or model.design.endogenous is not None:
        return _by_absorption(model)
    design, starts = model.design, model.geometry.starts
    X, y, n_units = design.X, design.y, len(design.sizes)
    weights = np.ones(len(y)) if design.weights is None else design.weights
    means, absorbed = np.zeros((0, X.shape[1])), absorbed_columns(model) if starts is not None else {}
    if starts is not None:
        means = unit_means(X, starts, weights)
        y = y - np.repeat(unit_means(y[:, None], starts, weights)[:, 0], design.sizes)
    kept = [j for j in range(X.shape[1]) if j not in absorbed]
    table = pd.DataFrame(np.nan, pd.Index(design.columns, name="term"), ["Value", "Std. Error"])
    if not kept:
        return table
    factor = triangle(triangular_factor(X, starts, means, weights)[:, kept]), False
    beta, unit = np.zeros(len(kept)), design.unit_of_row
    for _ in range(3):  # the later passes refine the solution, and give the scores at it
        scores = np.zeros((n_units, len(kept)))
        for rows, piece in centred_pieces(X, starts, means):
            x = dense(piece[:, kept])
            add_by_unit(scores, unit[rows], x * (weights[rows] * (y[rows] - x @ beta))[:, None])
        influence = linalg.cho_solve(factor, scores.T)
        beta += influence.sum(axis=1)
    errors = np.sqrt((influence**2).sum(axis=1) * (n_units / (n_units - 1) if n_units > 1 else np.nan))
    table.iloc[kept] = np.column_stack([beta, errors])
    table.iloc[sorted(involved(absorbed))] = np.nan
    return table


def _by_absorption(model: Model) -> pd.DataFrame:
    """The same with further absorbed factors, and by two-stage least squares where there are instruments."""
    design, absorbed = model.design, absorbed_columns(model) if model.has_effects else {}
    weights = design.row_weights
    kept = [j for j in range(len(design.columns)) if j not in absorbed]
    absorber = Absorber(design.starts, design.factors, weights)

    def within(columns: Floats) -> Floats:
        return absorber.residuals(columns) if model.has_effects else columns

    X, y = within(design.X.T[kept]), within(design.y[None])[0]
    projected = X.copy()
    if design.instruments is not None:
        d = kept.index(design.columns.index(str(design.endogenous)))
        Z = np.vstack([np.delete(X, d, axis=0), within(design.instruments.T)])
        projected[d] = least_squares(Z, weights)(X[d]) @ Z
    loadings, n_units = np.linalg.solve(projected * weights @ X.T, projected * weights), len(design.sizes)
    beta = loadings @ y
    influence = np.add.reduceat(loadings * (y - beta @ X), design.starts[:-1], axis=1)
    table = pd.DataFrame(np.nan, pd.Index(design.columns, name="term"), ["Value", "Std. Error"])
    table.iloc[kept] = np.column_stack(
        [beta, np.sqrt((influence**2).sum(axis=1) * n_units / (n_units - 1 or np.nan))]
    )
    table.iloc[sorted(involved(absorbed))] = np.nan
    return table
