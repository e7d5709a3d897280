"""The features of a panel that a simulated world must match. They need least squares only."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from pyrqpd.estimators.base import Model
from pyrqpd.estimators.identification import absorbed_columns
from pyrqpd.estimators.samples import Sample
from pyrqpd.solver.basis import moments, triangle
from pyrqpd.solver.problem import Floats, Ints

#: The errors' shape is read from the gaps between these quantiles of the standardised residuals.
SHARES = special.ndtr(np.linspace(-2.25, 2.25, 7))
#: Standardised residuals are counted in this many bins, up to this many mean sizes from zero.
_BINS, _REACH = 401, 10.0
#: A fitted scale is at least this share of the mean one when it divides a residual.
_LEAST_SCALE = 0.25
#: A standardised residual that is cut off here says most about skewness.
_BOUND = 1.5


@dataclass(frozen=True, eq=False)
class Features:
    """Each field has the members on its first axis. Scales are shares of the mean absolute residual."""

    #: The within least-squares slopes, in the frame's coordinates.
    location: Floats
    #: Member by two by coordinate: the same for the residuals' sizes, and for their bounded standard values,
    #: which move with the errors' skewness.
    slopes: Floats
    #: The regression of the units' mean absolute residuals on their means.
    unit_scale: Floats
    #: The logs of the gaps, the spread of the units' scales, and the likeness of neighbouring errors.
    law: Floats
    #: By unit: what `unit_scale` leaves.
    unit_rest: Floats
    #: By unit: the mean response.
    unit_mean: Floats


class Frame:
    """The regressors in well-conditioned coordinates, and the weights of the rows."""

    def __init__(self, model: Model) -> None:
        """A wide design's dummies get no coordinates: they move the level alone, and are fitted as zeros."""
        width, modelled = len(model.design.columns), model.design.full_columns
        model = replace(model, design=model.design.narrow()) if model.design.is_wide else model
        design, summary = model.design, model.geometry.derived(moments)
        self.design, self.sizes, absorbed = design, design.sizes, list(absorbed_columns(model))
        kept = np.delete(np.arange(len(design.columns)), absorbed)
        #: Column by coordinate. The coordinates have unit variance within units.
        self.to_columns = np.zeros((len(design.columns), len(kept)))
        self.to_columns[kept] = np.linalg.inv(triangle(summary.within[:, kept])) * np.sqrt(len(design.y))
        self.means = summary.means @ self.to_columns
        self.within = design.X @ self.to_columns - np.repeat(self.means, self.sizes, axis=0)
        self.offsets = self.means - np.average(self.means, axis=0, weights=self.sizes)
        #: A constant, and the coordinates less their overall means.
        self.centred = np.c_[
            np.ones(len(design.y)), self.within + np.repeat(self.offsets, self.sizes, axis=0)
        ]
        #: Column by direction: the combinations of columns that are constant within units.
        self.constants = np.eye(len(design.columns))[:, absorbed]
        self.constants -= (
            self.to_columns
            @ (summary.within @ self.to_columns).T
            @ summary.within[:, absorbed]
            / len(design.y)
        )
        self.to_columns, self.constants = (
            _placed(one, modelled, width) for one in (self.to_columns, self.constants)
        )
        self.between = _basis(summary.means)
        self.weights = (
            np.ones(len(design.y)) if design.weights is None else design.weights / design.mean_weight
        )
        #: By unit: one over its squared scale, once that is known roughly.
        self.precision = np.ones(len(self.sizes))
        #: Whether most units have the three rows that show how the scale moves within them.
        self.shows_scale = model.design.typical_length >= 3

    @cached_property
    def later(self) -> Ints:
        """The rows that follow another by one period, in units long enough to show their dependence."""
        if self.design.time is None or not self.shows_scale:
            return np.zeros(0, np.intp)
        follows = (np.diff(self.design.time) == 1) & (np.diff(self.design.unit_of_row) == 0)
        return np.flatnonzero(follows & self.rows(self.sizes > 2)[1:]) + 1

    def rows(self, by_unit: np.ndarray) -> np.ndarray:
        """Each unit's value in all its rows, on the last axis."""
        return np.repeat(by_unit, self.sizes, axis=-1)

    def unit_means(self, by_row: Floats) -> Floats:
        """On the last axis."""
        return np.add.reduceat(by_row, self.design.starts[:-1], axis=-1) / self.sizes

    def demeaned(self, by_row: Floats) -> Floats:
        """Less the units' means."""
        return by_row - self.rows(self.unit_means(by_row))

    def weights_of(self, sample: Sample | None) -> Floats:
        """Member by row."""
        if sample is None or sample.unit_weights is None:
            return self.weights[None]
        return (
            self.weights
            * self.rows(sample.unit_weights)
            * (1 if sample.row_weights is None else sample.row_weights)
        )

    def features(self, y: Floats, weights: Floats) -> Features:
        """Of responses and weights that are member by row. Either may be shared."""
        sizes, unit_mean = self.sizes, self.unit_means(y)
        weights = weights * self.rows(sizes > 1)
        precise, centred = weights * self.rows(self.precision), y - self.rows(unit_mean)
        location = regress(self.within, centred, precise)
        residuals = centred - combine(location, self.within)
        residuals *= self.rows(np.sqrt(sizes / np.maximum(sizes - 1, 1)))
        absolute, unit_weights = np.abs(residuals), self.unit_means(weights) * (sizes - 1)
        size = self.unit_means(absolute)
        level = np.maximum(average(size, unit_weights), 1e-150)
        unit_scale = regress(self.between, size / level, unit_weights * self.precision)
        base = np.maximum(combine(unit_scale, self.between), _LEAST_SCALE)
        if self.shows_scale:
            scale = regress(self.within, absolute - self.rows(size), precise * self.rows(sizes > 2)) / level
        else:  # all that is left is how the scale moves between units
            scale = regress(self.means - self.means.mean(axis=0), base, unit_weights, ridge=0.05)
        standard = residuals / (
            level * np.maximum(self.rows(base) + combine(scale, self.within), _LEAST_SCALE)
        )
        logs = np.log(size / (level * base) + 0.5)
        spread = average((logs - average(logs, unit_weights)) ** 2, unit_weights)
        law = np.hstack([np.log(level * _gaps(standard, weights)), spread, self._likeness(standard, weights)])
        skew = regress(self.centred, np.clip(standard, -_BOUND, _BOUND), weights * self.rows(sizes > 2))[
            :, 1:
        ]
        return Features(
            location,
            np.stack([scale, skew], axis=1),
            unit_scale,
            law,
            (size / level - base) * (sizes > 1),
            unit_mean,
        )

    def _likeness(self, standard: Floats, weights: Floats) -> Floats:
        if not len(self.later):
            return np.zeros((len(standard), 1))
        bounded = np.clip(standard, -2, 2)
        now, before, weights = bounded[:, self.later], bounded[:, self.later - 1], weights[:, self.later]
        return 2 * average(now * before, weights) / np.maximum(average(now**2 + before**2, weights), 1e-150)


def regress(X: Floats, y: Floats, weights: Floats, ridge: float = 1e-9) -> Floats:
    """Weighted least squares on columns of about unit size, member by member."""
    gram = np.array([X.T * w @ X for w in weights])
    gram += (ridge * weights.sum(axis=1)[:, None, None] + 1e-150) * np.eye(X.shape[1])
    return np.linalg.solve(gram, ((y * weights)[:, None] @ X).swapaxes(1, 2))[..., 0]


def combine(coefficients: Floats, X: Floats) -> Floats:
    """Member by row. Each member has a product of its own, so that its bits do not depend on the others."""
    return coefficients * X.T if X.shape[1] == 1 else (coefficients[:, None] @ X.T)[:, 0]


def average(values: Floats, weights: Floats) -> Floats:
    """Member by one."""
    return (np.vecdot(values, weights) / np.maximum(weights.sum(axis=1), 1e-150))[:, None]


def _placed(rows: Floats, at: Ints, count: int) -> Floats:
    whole = np.zeros((count, rows.shape[1]))
    whole[at] = rows
    return whole


def _basis(means: Floats) -> Floats:
    """A constant, and orthogonal columns of unit variance that span the units' means."""
    centred = means - means.mean(axis=0)
    sizes = np.linalg.norm(centred, axis=0)
    varies = sizes > 1e-10 * np.linalg.norm(means, axis=0)
    vectors, values, _ = np.linalg.svd(centred[:, varies] / sizes[varies], full_matrices=False)
    return np.column_stack([np.ones(len(means)), vectors[:, values > 1e-7] * np.sqrt(len(means))])


def _gaps(standard: Floats, weights: Floats) -> Floats:
    """Between the weighted quantiles at `SHARES`. Ties do not close them wholly."""
    edges, found = np.linspace(-_REACH, _REACH, _BINS + 1), np.empty((len(standard), len(SHARES)))
    bins = np.clip((standard + _REACH) * (_BINS / (2 * _REACH)), 0, _BINS - 1).astype(np.intp)
    for row, w, out in zip(bins, np.broadcast_to(weights, bins.shape), found, strict=True):
        below = np.r_[0, np.bincount(row, w, _BINS).cumsum()]
        out[:] = np.interp(SHARES * below[-1], below, edges)
    return np.diff(found) + 0.1
