"""The least-squares first stage of a model with instruments, and their strength: Method (3.3)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyrqpd.estimators import identification
from pyrqpd.estimators.base import Model
from pyrqpd.solver.absorption import Absorber, least_squares
from pyrqpd.solver.problem import Floats

#: A variance below this share of the one that independent rows would give is rounding.
_SINGULAR = 1e-8
#: The units' scores sum to zero, so a clustered variance needs the instruments to vary in two of them.
_FEWEST_UNITS = 1.9


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The regression of d on the instruments, net of the other columns and any effects."""

    #: The instruments' coefficients times this are those of orthonormal instruments.
    metric: Floats
    #: The coefficients of d on those orthonormal instruments.
    slopes: Floats
    #: The instruments' F statistic, clustered by unit. NaN where too few units hold their variation.
    clustered_f: float
    #: The same for independent rows of one variance.
    classical_f: float
    #: The number of equal units that would hold the instruments' variation, Method (6.1).
    effective_units: float
    #: Each row's leverage in the instruments.
    leverage: Floats


def first_stage(trial: Model, d: Floats, n_instruments: int) -> FirstStage:
    """`trial` is the model whose last columns are the instruments."""
    design, m = trial.design, n_instruments
    weights = np.ones(len(d)) if design.weights is None else design.weights / design.mean_weight
    X, rest = design.X[:, :-m].T, np.vstack([d, design.X[:, -m:].T])
    degrees_of_freedom = len(d) - len(design.columns)
    if trial.has_effects:
        absorber, absorbed = Absorber(design.starts, (), weights), identification.absorbed_columns(trial)
        X, rest = absorber.residuals(np.delete(X, list(absorbed), axis=0)), absorber.residuals(rest)
        degrees_of_freedom -= len(design.sizes) - len(absorbed)
    on_others = least_squares(X, weights)
    rest = np.array([column - on_others(column) @ X for column in rest])
    d, Z = rest[0], rest[1:]
    metric = np.linalg.cholesky(Z * weights @ Z.T)
    Z = np.linalg.solve(metric, Z)
    slopes = Z @ (d * weights)
    residuals = d - slopes @ Z

    leverage = (Z**2).sum(axis=0) * weights
    shares = np.add.reduceat(leverage, design.starts[:-1]) / m
    effective_units = float(1 / (shares @ shares))
    # The floor keeps F finite where the instruments give d exactly.
    row_variance = max(weights @ residuals**2 / max(degrees_of_freedom, 1), 1e-24 * (slopes @ slopes), 1e-300)
    classical_f = float(slopes @ slopes / (m * row_variance))
    scores = np.add.reduceat(Z * residuals * weights, design.starts[:-1], axis=1)
    covariance = scores @ scores.T + 1e-24 * (slopes @ slopes) * np.eye(m)
    clustered_f = np.nan
    if effective_units > _FEWEST_UNITS and np.linalg.eigvalsh(covariance)[0] > _SINGULAR * row_variance:
        clustered_f = slopes @ np.linalg.solve(covariance, slopes) / m
    return FirstStage(metric, slopes, float(clustered_f), classical_f, effective_units, leverage)
