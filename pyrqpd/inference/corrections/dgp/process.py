"""The fitted data-generating process: its panels, and their true coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pyrqpd.estimators.base import Model
from pyrqpd.estimators.samples import Sample
from pyrqpd.estimators.traits import Effects
from pyrqpd.inference.corrections.dgp import error_law, likelihood
from pyrqpd.inference.corrections.dgp.coordinates import Coordinates
from pyrqpd.inference.corrections.dgp.error_law import ErrorLaw, Shape
from pyrqpd.inference.corrections.dgp.likelihood import Likelihood, Parameters
from pyrqpd.solver import backends
from pyrqpd.solver.problem import Batch, Floats, Problem
from pyrqpd.system import saved

#: The streams of the panels that measure the bias, and of those that fit the errors' law.
_MEASURING, _FITTING = 0, 1
#: The quantiles of a chi-squared law are interpolated between these normal scores.
_KNOTS = np.linspace(-4, 4, 33)
#: A unit whose response never moves gets this share of the typical scale, so that its rows do not tie.
_STILL = 1e-3


class Panel(NamedTuple):
    """One simulated panel."""

    y: Floats
    #: Tau by column: what a separate, unpenalized fit of these units would give over very many periods.
    truth: Floats


@saved.kind("process")
@dataclass(frozen=True, eq=False)
class Process:
    """The process on one model's regressors. Its random numbers follow no seed, label or row order."""

    model: Model
    parameters: Parameters
    law: ErrorLaw
    converged: bool

    @cached_property
    def coordinates(self) -> Coordinates:
        """The data as the likelihood sees them."""
        return Coordinates(self.model)

    @cached_property
    def fitted(self) -> Likelihood:
        """The likelihood at its maximum."""
        return Likelihood(self.coordinates, self.parameters)

    @cached_property
    def _inverse_information(self) -> Floats:
        return likelihood.inverse_information(self.coordinates, self.parameters)

    @cached_property
    def _log_chi_squared(self) -> tuple[Floats, np.ndarray]:
        """The log quantiles of chi-squared over its degrees of freedom, and each unit's row among them."""
        df, row = np.unique(self.fitted.df, return_inverse=True)
        total = self.fitted.nu + df[:, None]
        # A unit that shows no scale keeps the typical one, since the prior alone may have no moments.
        return np.log(special.chdtri(total, special.ndtr(_KNOTS)) / total + 1e-300) * (df[:, None] > 0), row

    def draw(self, number: int) -> Panel:
        """Panel `number`."""
        return self._draw(self.fitted, self.law.shape, number)

    def redraw(self, number: int, row_weights: Floats) -> Panel:
        """The same panel, from the process that data with these weights would give: Method (8.6).

        One scoring step from the fit stands for the new fit.
        """
        panel, at = self.coordinates, self.parameters
        step = self._inverse_information @ self.fitted.summed_scores(row_weights - 1)
        moved = at.like(np.clip(at.as_vector() + step, *likelihood.bounds(panel, at)))
        shape = self.law.reweighted(panel.totals(row_weights) / panel.sizes)
        return self._draw(Likelihood(panel, moved), shape, number)

    def typical_quantiles(self) -> Floats:
        """By tau: how far the quantile of a typical row lies from its mean."""
        scales = self.coordinates.by_row(np.sqrt(_variances(self.fitted))) * self.fitted.h
        return self.coordinates.scale * np.median(scales) * self._error_quantiles(self.law.shape)

    def _error_quantiles(self, shape: Shape) -> Floats:
        return shape.quantile(special.ndtri(self.model.panel.taus))

    def _draw(self, fitted: Likelihood, shape: Shape, number: int) -> Panel:
        panel, (z, scores) = self.coordinates, _normals(fitted, _MEASURING, number)
        scales = panel.by_row(self._unit_scales(fitted, shape, scores)) * fitted.h
        slopes = panel.start + panel.scale * fitted.at.location
        effects = _effects(fitted, slopes) if self.model.penalty else panel.levels - panel.means @ slopes
        centre = panel.by_row(effects + panel.means @ slopes) + panel.within @ slopes
        truth = self._truth(slopes, effects, scales, self._error_quantiles(shape))
        return Panel(centre + scales * shape.quantile(z), truth)

    def _unit_scales(self, fitted: Likelihood, shape: Shape, scores: Floats) -> Floats:
        """sigma_i from its posterior, by normal scores, less what errors that are not normal put into it."""
        panel, (table, row) = self.coordinates, self._log_chi_squared
        place = np.interp(scores, _KNOTS, np.arange(len(_KNOTS)))
        below = np.minimum(place.astype(np.intp), len(_KNOTS) - 2)
        log_chi_squared = table[row, below] + (place - below) * (table[row, below + 1] - table[row, below])
        log_sigma = (np.log(_variances(fitted)) - log_chi_squared) / 2
        # The mean and the variance of log sigma under its inverse gamma law.
        mean = (np.log(fitted.m_squared * fitted.nu / 2) - special.digamma(fitted.nu / 2)) / 2
        variance = special.zeta(2, fitted.nu / 2) / 4
        kept = np.sqrt(max(1 - shape.excess_variance / variance, 0))
        adjusted = mean - shape.excess_mean + kept * (log_sigma - mean)
        return panel.scale * np.exp(np.where(panel.varies, adjusted, log_sigma))

    def _truth(self, slopes: Floats, effects: Floats, scales: Floats, q: Floats) -> Floats:
        """Method (8.4). A quantile regression weighs each row by its density, which is one over its scale."""
        model, panel = self.model, self.coordinates
        weights = panel.weights * panel.by_row(np.where(panel.varies, 1, _STILL**2))
        # The moments are least squares, whose limit weighs all rows alike.
        density = weights if "location" in model.traits.supports else weights / scales
        total = panel.totals(density * scales)
        mass, weighted = panel.totals(density), panel.within * density[:, None]
        centres = panel.totals(weighted) / mass[:, None]
        gram = weighted.T @ panel.within - centres.T * mass @ centres
        of_scale = np.linalg.solve(gram, scales @ weighted - total @ centres)
        truth = (slopes + np.outer(q, of_scale)) @ panel.to_columns.T
        if not panel.constants.size:
            return truth
        own_scale = total / mass - (panel.means + centres) @ of_scale
        by_tau = effects + np.outer(q, own_scale)
        return truth + _level(model, panel, by_tau) @ panel.constants.T


def fit_process(model: Model, simulated_rows: int) -> Process:
    """Fit the process to a model's data. The errors' law is matched on at least so many simulated rows."""
    panel = Coordinates(model)
    parameters, converged = likelihood.maximise(panel)
    if model.design.typical_length < 3:
        parameters = _with_scale_from_between(panel, parameters)
    fitted, pairs = Likelihood(panel, parameters), -(-simulated_rows // (2 * len(panel.y)))
    normals = np.column_stack([_normals(fitted, _FITTING, 2 * pair)[0] for pair in range(pairs)])
    law = error_law.match(fitted, np.hstack([normals, -normals]))
    process = Process(model, parameters, law, converged and law.converged)
    vars(process).update(coordinates=panel, fitted=fitted)
    return process


def row_weights(model: Model, sample: Sample) -> Floats:
    """Member by row: a resample's own weights, without the observation weights."""
    found = sample.weights(replace(model.design, weights=None))
    assert found is not None
    return found


def _with_scale_from_between(panel: Coordinates, at: Parameters) -> Parameters:
    """Two rows do not show which is the noisier. For a rough measure, x acts within units as between them."""
    means = panel.means - panel.means.mean(axis=0)
    gram = means.T @ means + 0.05 * len(means) * np.eye(means.shape[1])  # period dummies have equal means
    return replace(at, scale=np.linalg.solve(gram, means.T @ (panel.between @ at.unit_scale)), rho=0.0)


def _normals(fitted: Likelihood, stream: int, number: int) -> tuple[Floats, Floats]:
    """An AR(1) series by row, and an independent normal number by unit.

    Panels 2k and 2k + 1 have opposite series, which makes the estimate equivariant when y is mirrored. The
    data's skewness says which of the two comes first, so that each replicate is equivariant too.
    """
    panel, rng = fitted.panel, np.random.default_rng([2004, stream, number // 2])
    by_row = rng.standard_normal(len(panel.y))[panel.row_order]
    by_unit = rng.standard_normal(len(panel.sizes))[panel.unit_order]
    residuals = panel.least_squares_residuals
    if (number % 2 == 1) != (residuals @ np.abs(residuals) < 0):
        by_row = -by_row
    if not fitted.carry.any():
        return by_row, by_unit
    bands = np.array([np.ones(len(by_row)), np.r_[-fitted.carry[1:], 0]])
    return linalg.lapack.dtbtrs(bands, fitted.innovation * by_row, uplo="L")[0], by_unit


def _variances(fitted: Likelihood) -> Floats:
    """By unit: one over the posterior mean of 1 / sigma^2."""
    panel = fitted.panel
    posterior = (fitted.nu * fitted.m_squared + fitted.S) / (fitted.nu + fitted.df)
    return np.where(panel.varies | (panel.sizes == 1), posterior, _STILL**2)


def _effects(fitted: Likelihood, slopes: Floats) -> Floats:
    """The effects a_i, which matter under a penalty.

    A unit's level is its effect plus noise. Its distance from the regression on the units' means is shrunk
    so that, with fresh noise, it varies as it does in the data.
    """
    panel = fitted.panel
    levels = panel.levels + panel.scale * fitted.level - panel.means @ slopes
    noise = panel.scale**2 * _variances(fitted) / fitted.cc
    weights = panel.unit_weights / (noise + np.median(noise))
    weighted = panel.between.T * weights
    expected = panel.between @ np.linalg.solve(weighted @ panel.between, weighted @ levels)
    signal = max(np.average((levels - expected) ** 2 - noise, weights=weights), 0)
    return expected + (levels - expected) * np.sqrt(signal / (signal + noise))


def _level(model: Model, panel: Coordinates, effects: Floats) -> Floats:
    """Tau by combination: the coefficients of what is constant within units, for effects by tau."""
    X = panel.unit_columns
    if not model.penalty:  # the intercept alone, with effects that have a mean of zero
        level = np.average(effects, axis=1, weights=panel.unit_weights * panel.sizes)
        if model.traits.effects is Effects.QUANTILE:  # only the intercepts' differences exist
            level -= level @ np.array(model.panel.tauw)
        return level[:, None]
    # Any penalty, however small, makes them the median regression of the effects.
    if X.shape[1] == 1 and not np.ptp(X):
        return np.median(effects, axis=1, keepdims=True) / X[0]
    problem = Problem(np.asfortranarray(X), None, np.array([0.5]), np.ones(1))
    return backends.solve(model.backend, problem, Batch(effects[:, None]), model.control).beta[:, 0]
