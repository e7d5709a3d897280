"""A panel in coordinates that follow neither the origin, scale and order of its columns nor its labels."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyrqpd.estimators.base import Model
from pyrqpd.estimators.estimate import Estimate, fit_model
from pyrqpd.estimators.identification import absorbed_columns
from pyrqpd.solver.basis import moments, triangle
from pyrqpd.solver.problem import Floats, Ints

#: A difference below this share of a variable's size is rounding.
_ROUNDING = 1e-9


class Coordinates:
    """The regressors split into variation within and between units, and the response net of a median fit.

    Absorbed factors and the dummies of a wide design move the level alone. They are taken out of the
    response, and have coefficients of zero in the simulated panels.
    """

    def __init__(self, model: Model) -> None:
        median = fit_model(replace(model, panel=replace(model.panel, taus=(0.5,), tauw=(1.0,))))
        n_columns, modelled = len(model.design.columns), model.design.full_columns
        narrow = replace(model, design=model.design.narrow()) if model.design.is_wide else model
        design, summary = narrow.design, narrow.geometry.derived(moments)
        self.sizes, self.firsts, self.time = design.sizes, design.starts[:-1], design.time
        n = len(design.y)
        self._summing = sparse.csr_array((np.ones(n), np.arange(n), design.starts))
        #: By row and by unit, with a mean of one over the rows. They count as sampling weights.
        self.weights = np.ones(n) if design.weights is None else design.weights / design.mean_weight
        self.unit_weights = self.totals(self.weights) / self.sizes

        absorbed = list(absorbed_columns(narrow))
        kept = np.delete(np.arange(len(modelled)), absorbed)
        whitening = np.zeros((len(modelled), len(kept)))
        whitening[kept] = np.linalg.inv(triangle(summary.within[:, kept])) * np.sqrt(n)
        #: Unit by coordinate, and row by coordinate less those. The latter are orthonormal.
        self.means = summary.means @ whitening
        self.within = (design.X - self.by_row(summary.means)) @ whitening
        #: Unit by direction: a constant, and an orthonormal basis of the units' means.
        self.between = _between_basis(summary.means)
        #: Column by coordinate: turns slopes on `within` into the model's coefficients.
        self.to_columns = np.zeros((n_columns, len(kept)))
        self.to_columns[modelled] = whitening
        # Each absorbed column, less what the others explain of it within units, is constant within units.
        from_columns = (summary.within @ whitening).T @ summary.within / n
        constants = (np.eye(len(modelled)) - whitening @ from_columns)[:, absorbed]
        #: Column by combination, and unit by combination: what is constant within units.
        self.constants = np.zeros((n_columns, len(absorbed)))
        self.constants[modelled] = constants
        self.unit_columns = summary.means @ constants

        response = _net_response(median)
        #: The likelihood is taken on what is left by these slopes and levels, in units of `scale`.
        self.start = from_columns @ median.beta[0, modelled]
        self.levels = self.totals(response) / self.sizes
        centred = response - self.by_row(self.levels)
        left = centred - self.within @ self.start
        spreads = np.sqrt(self.totals(left**2) / np.maximum(self.sizes - 1, 1))
        #: By unit. One whose response never moves has a scale of zero, and no likelihood.
        self.varies = np.maximum.reduceat(design.y, self.firsts) > np.minimum.reduceat(design.y, self.firsts)
        self.varies &= spreads > _ROUNDING * np.quantile(spreads, 0.9)
        self.scale = float(np.median(spreads[self.varies])) if self.varies.any() else 1.0
        self.y = left / self.scale

    def totals(self, by_row: Floats) -> Floats:
        """Sums over each unit's rows, on the first axis."""
        return self._summing @ by_row

    def by_row(self, by_unit: np.ndarray) -> np.ndarray:
        """Each unit's value in all its rows, on the first axis."""
        return np.repeat(by_unit, self.sizes, axis=0)

    @cached_property
    def gaps(self) -> Ints:
        """By row: the periods since the unit's last row. It is zero where no error is carried over."""
        gaps = np.zeros(len(self.y), np.intp)
        if self.time is not None:
            gaps[1:] = np.diff(self.time)
            gaps[self.firsts] = 0
        return gaps

    @cached_property
    def least_squares_residuals(self) -> Floats:
        """Within units. They owe nothing to a solver's tolerance."""
        return self.y - self.within @ (self.y @ self.within / len(self.y))

    @cached_property
    def unit_order(self) -> Ints:
        """Each unit's place in an order that labels, a mirrored response and recoded columns leave alone.

        Random numbers are handed out in this order, so that the estimate is equivariant.
        """
        slopes = self.start + self.scale * (self.y @ self.within / len(self.y))
        effects = self.levels - self.means @ slopes
        keys = [
            (self.between**2).sum(axis=1),
            np.abs(effects - effects.mean()),
            self.totals((self.within**2).sum(axis=1)),
            self.totals(self.least_squares_residuals**2),
        ]
        return np.argsort(np.lexsort([*map(_rounded, keys), self.sizes]))

    @cached_property
    def row_order(self) -> Ints:
        """The same for rows: by unit, and then by time if there is one."""
        keys = [np.abs(self.least_squares_residuals), (self.within**2).sum(axis=1)]
        within_unit = [*map(_rounded, keys)] if self.time is None else [self.time]
        return np.argsort(np.lexsort([*within_unit, self.by_row(self.unit_order)]))


def _net_response(median: Estimate) -> Floats:
    design = median.model.design
    if design.is_wide:
        dummies = median.beta[0].copy()
        dummies[design.full_columns] = 0
        return design.y - design.X @ dummies
    pairs = zip(design.factors, median.further_effects, strict=True)
    return design.y - sum(effects[0, codes] for codes, effects in pairs)


def _between_basis(means: Floats) -> Floats:
    centred = means - means.mean(axis=0)
    sizes = np.linalg.norm(centred, axis=0)
    varies = sizes > _ROUNDING * np.linalg.norm(means, axis=0)
    vectors, values, _ = np.linalg.svd(centred[:, varies] / sizes[varies], full_matrices=False)
    return np.column_stack([np.ones(len(means)), vectors[:, values > 100 * _ROUNDING] * np.sqrt(len(means))])


def _rounded(key: Floats) -> Floats:
    """To about seven digits of its own size or of the typical one, so that rounding ranks nothing."""
    typical = float(np.quantile(key, 0.9)) or 1.0
    return np.asarray(np.round(np.arcsinh(key / typical), 7), float)
