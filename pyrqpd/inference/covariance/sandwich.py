"""The kernel estimate of the asymptotic covariance: Method (5.1) and (5.2).

References
----------
Powell (1991), in Nonparametric and Semiparametric Methods in Econometrics and Statistics. Lamarche and Parker
(2023), Journal of Econometrics 235, Theorems 2 and 5.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from pyrqpd.errors import DataError
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.estimate import Estimate, fitted_values
from pyrqpd.estimators.identification import absorbed_columns, involved
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.inference.covariance import bandwidths
from pyrqpd.inference.residuals import exact_residuals, scores
from pyrqpd.options import check_flag, check_number
from pyrqpd.solver.basis import moments
from pyrqpd.solver.problem import Floats
from pyrqpd.system import saved

_PIECE_ROWS = 50_000
#: A Hessian with a unit diagonal is singular to rounding if an eigenvalue is below this.
_SINGULAR = 1e-13


@saved.kind("kernel", public=True)
@dataclass(frozen=True)
class Kernel:
    """Standard errors from the sandwich formula, ``se="kernel"``.

    In short units, and under a strong penalty, they come from a form that holds there and always allows
    dependence. An error that would rest on fewer than three units or rows is withheld.

    Parameters
    ----------
    dependence
        Whether to allow any dependence within units, by summing scores over each unit. This needs many
        units. The default is False with unit effects, and True without them or with instruments.
    bandwidth
        The Gaussian kernel's standard deviation, in units of the response. The default follows Hall and
        Sheather's rule and each unit's own spread, and discounts the rows that the fit interpolates.
    """

    dependence: bool | None = None
    bandwidth: float | None = None

    def __post_init__(self) -> None:
        if self.dependence is not None:
            check_flag("dependence", self.dependence)
        if self.bandwidth is not None and check_number("bandwidth", self.bandwidth) == 0:
            raise ValueError("bandwidth must be above 0; leave it out for the default.")


def on_dense_columns(model: Model) -> Model:
    """The model as the sandwiches need it."""
    fix = "The kernel formula needs it dense. Use se='boot', with normal intervals."
    return replace(model, design=model.design.dense(fix)) if model.design.is_wide else model


class Curvature(NamedTuple):
    """A part of the Hessian: the sum over a problem's taus and rows of density (x - centre)(x - centre)'."""

    #: The problem's taus among the model's.
    taus: slice
    #: Tau by row.
    density: Floats
    #: Unit by tau by column: how far the unit's effect falls as each coefficient rises.
    centre: Floats


class Slices(NamedTuple):
    """The matrices of a sandwich, over all taus and columns."""

    hessian: Floats
    #: The variance of the objective's gradient.
    meat: Floats
    #: The same with the scores summed over each unit. It is `meat` if the sandwich allows dependence.
    clustered_meat: Floats
    curvatures: list[Curvature]


class Sandwich:
    """inverse(H) V inverse(H) for all quantiles together, with the effects concentrated out.

    The score of quantile k in a row is `a[k] x - b[k] G[k]`. Here a holds the weighted signs, b sums them
    over the quantiles that share k's effects, and G is the unit's density-weighted mean of x.
    Coefficients that only the penalty identifies, such as the intercept, get NaN.
    """

    def __init__(self, model: Model, options: Kernel) -> None:
        self.model, self._bandwidth = model, options.bandwidth
        design, panel = model.design, model.panel
        self.clustered = not model.has_effects if options.dependence is None else options.dependence
        if self.clustered and len(design.sizes) < 2:
            raise DataError("Standard errors that allow dependence within units need at least two units.")
        n_taus, n_columns, together = len(panel.taus), len(design.columns), len(model.problems[0].taus)
        self._shared = _shared_effects(model)
        self._taus_of_problems = [slice(first, first + together) for first in range(0, n_taus, together)]
        #: Tau by column: the coefficients that the Hessian is inverted in, and those that get an error.
        self.solved, self.known = np.ones((2, n_taus, n_columns), bool)
        absorbed, means = absorbed_columns(model), model.problems[0].derived(moments).means
        self.solved[::together, list(absorbed)] = False
        self.known[:, list(involved(absorbed))] = False
        #: Subtracted from the columns for accuracy, where the effects make up for it.
        self.origin = np.zeros(n_columns)
        if len(means) and (design.has_intercept or together == 1):
            self.origin[design.has_intercept :] = means.mean(axis=0)[design.has_intercept :]

    def slices(self, estimate: Estimate) -> Slices:
        """Those of a fit, with the bandwidths of Method (5.3) and (5.5)."""
        design, residuals = self.model.design, exact_residuals(estimate)
        once, scales = np.ones(len(design.sizes)), np.ones(len(design.y))
        if self._bandwidth is None and self.model.has_effects:
            scales = np.repeat(bandwidths.unit_scales(design, residuals.mean(axis=0)), design.sizes)
        density = self._density(residuals / scales, once) / scales
        if self._bandwidth is None:
            density[self._holds_slopes(residuals / scales)] *= bandwidths.INTERPOLATED_WEIGHT
        hessian, G = self._hessian(density)
        clustered = self._clustered_meat(residuals, G, once)
        meat = clustered if self.clustered else self._independent_meat(G, once)
        return Slices(
            hessian, meat, clustered, [Curvature(k, density[k], G[:, k]) for k in self._taus_of_problems]
        )

    def bread(self, hessian: Floats) -> Floats:
        """The inverse of the Hessian, with zeros for the coefficients that are not solved for."""
        solved, bread = np.ix_(self.solved.ravel(), self.solved.ravel()), np.zeros_like(hessian)
        bread[solved] = inverse(hessian[solved])
        return bread

    def covariance(self, bread: Floats, meat: Floats) -> Floats:
        """Method (5.1)."""
        covariance = bread @ meat @ bread.T
        covariance[~self.known.ravel()] = covariance[:, ~self.known.ravel()] = np.nan
        return covariance

    def errors(self, residuals: Floats, frequency: Floats | None = None) -> Floats:
        """The scales that studentize a sample which holds each unit `frequency` times.

        They take one bandwidth for all rows, since the bootstrap makes up for their bias.
        """
        frequency = np.ones(len(self.model.design.sizes)) if frequency is None else frequency
        hessian, G = self._hessian(self._density(residuals, frequency))
        if self.clustered:
            meat = self._clustered_meat(residuals, G, frequency)
        else:
            meat = self._independent_meat(G, frequency)
        return np.sqrt(np.abs(self.covariance(self.bread(hessian), meat).diagonal()))

    @property
    def _weights(self) -> Floats:
        design = self.model.design
        return design.row_weights

    def _density(self, residuals: Floats, frequency: Floats) -> Floats:
        """Tau by row: the kernel at each residual, times the row's weight in the objective."""
        model, density = self.model, np.empty_like(residuals)
        times = np.repeat(frequency, model.design.sizes)
        for k, (block, tau) in enumerate(zip(residuals, model.panel.taus, strict=True)):
            h = self._bandwidth or bandwidths.hall_sheather(block[times > 0], tau)
            density[k] = model.tauw[k] * self._weights * times * bandwidths.gaussian(block, h)
        return density

    def _holds_slopes(self, residuals: Floats) -> NDArray[np.bool_]:
        """Tau by row: the interpolated rows, but for those that only hold their unit's effect."""
        design, pairs = self.model.design, zip(residuals, self.model.panel.taus, strict=True)
        h = np.array([[bandwidths.hall_sheather(block, tau)] for block, tau in pairs])
        is_zero = np.abs(residuals) <= bandwidths.INTERPOLATED_WITHIN * h
        if not self.model.has_effects:
            return is_zero
        zeros_of_effect = self._shared @ np.add.reduceat(is_zero, design.starts[:-1], axis=1, dtype=np.intp)
        return is_zero & np.repeat(zeros_of_effect > 1, design.sizes, axis=1)

    def _hessian(self, density: Floats) -> tuple[Floats, Floats]:
        """H of Method (5.2), and G as unit by tau by column."""
        sums = np.stack([self._unit_sums(block) for block in density], axis=1)
        mass = (self._shared @ np.add.reduceat(density, self.model.design.starts[:-1], axis=1)).T[:, :, None]
        G = np.divide(sums, mass, out=np.zeros_like(sums), where=mass > 0)
        of_effects = self._by_block(self._shared) * (_flat(G).T @ _flat(sums))
        return linalg.block_diag(*map(self._gram, density)) - of_effects, G

    def _independent_meat(self, G: Floats, frequency: Floats) -> Floats:
        """V of Theorem 2, from the covariance min(tau, tau') - tau tau' of the signs."""
        model, shared, taus = self.model, self._shared, np.array(self.model.panel.taus)
        squares = self._weights**2 * np.repeat(frequency, model.design.sizes)
        W = (np.minimum.outer(taus, taus) - np.outer(taus, taus)) * np.outer(model.tauw, model.tauw)
        cross = self._by_block(W @ shared) * np.tile(self._unit_sums(squares).T @ _flat(G), (len(taus), 1))
        counts = np.add.reduceat(squares, model.design.starts[:-1])
        of_means = self._by_block(shared @ W @ shared) * (_flat(G).T * counts @ _flat(G))
        return np.kron(W, self._gram(squares)) - cross - cross.T + of_means

    def _clustered_meat(self, residuals: Floats, G: Floats, frequency: Floats) -> Floats:
        """V of Theorem 5, from each unit's summed scores."""
        a = scores(residuals, self.model.panel.taus) * self.model.tauw[:, None] * self._weights
        b = self._shared @ np.add.reduceat(a, self.model.design.starts[:-1], axis=1)
        of_unit = _flat(np.stack([self._unit_sums(block) for block in a], axis=1) - b.T[:, :, None] * G)
        return of_unit.T * frequency @ of_unit * len(of_unit) / max(len(of_unit) - 1, 1)

    def _by_block(self, matrix: Floats) -> Floats:
        return matrix.repeat(len(self.origin), axis=0).repeat(len(self.origin), axis=1)

    def _gram(self, weights: Floats) -> Floats:
        X, gram = self.model.design.X, np.zeros((len(self.origin),) * 2)
        for first in range(0, len(X), _PIECE_ROWS):
            piece = X[first : first + _PIECE_ROWS] - self.origin
            gram += piece.T * weights[first : first + _PIECE_ROWS] @ piece
        return gram

    def _unit_sums(self, weights: Floats) -> Floats:
        design = self.model.design
        sums = np.empty((len(design.sizes), len(self.origin)))
        for j, origin in enumerate(self.origin):
            sums[:, j] = np.add.reduceat((design.X[:, j] - origin) * weights, design.starts[:-1])
        return sums


def inverse(hessian: Floats) -> Floats:
    """The inverse of a Hessian whose columns may differ greatly in size. NaN if it is singular."""
    sizes = np.sqrt(np.abs(hessian.diagonal())) + bandwidths.TINY
    values, vectors = np.linalg.eigh(hessian / np.outer(sizes, sizes))
    if values.min(initial=1) <= _SINGULAR:
        return np.full_like(hessian, np.nan)
    return (vectors / values) @ vectors.T / np.outer(sizes, sizes)


def _shared_effects(model: Model) -> Floats:
    """Tau by tau: 1 where two quantiles have the same unit effects."""
    return linalg.block_diag(*(np.full((len(p.taus),) * 2, float(p.n_units > 0)) for p in model.problems))


def _flat(array: Floats) -> Floats:
    return array.reshape(len(array), -1)


@dataclass(frozen=True, eq=False)
class KernelErrors:
    """A statistic: the kernel standard errors of each replicate. NaN where the sandwich has none."""

    sandwich: Sandwich
    solves: ClassVar[int] = 2

    def identity(self) -> tuple[object, ...]:
        """Its name."""
        return ("kernel errors",)

    def __call__(self, model: Model, sample: Sample, found: Coefficients) -> tuple[Floats, NDArray[np.bool_]]:
        """Member by coefficient."""
        errors = np.empty((len(found.beta), len(model.names)))
        for i, (beta, alpha) in enumerate(zip(found.beta, found.alpha, strict=True)):
            residuals = sample.y[i % len(sample.y)] - fitted_values(model.design, beta, alpha)
            frequency = None if sample.unit_weights is None else sample.unit_weights[i]
            errors[i] = self.sandwich.errors(residuals, frequency)
        return errors, found.converged


def rescaling(own_errors: Floats, replicate_errors: Floats) -> Floats:
    """What multiplies each replicate's error. It is 1, as in the basic interval, without a sandwich."""
    usable = (own_errors > 0) & (replicate_errors > 0)
    return np.divide(own_errors, replicate_errors, out=np.ones_like(replicate_errors), where=usable)
