"""The kernel estimate of the asymptotic covariance (Lamarche and Parker's Theorems 2 and 5)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from pyrqpd.errors import DataError
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.estimate import fitted_values
from pyrqpd.estimators.identification import absorbed_columns, involved
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.inference.residuals import scores, spread
from pyrqpd.options import check_flag, check_number
from pyrqpd.solver.basis import moments
from pyrqpd.solver.problem import Floats
from pyrqpd.system import saved

_PIECE_ROWS = 50_000


@saved.kind("kernel", public=True)
@dataclass(frozen=True)
class Kernel:
    """Standard errors from the sandwich formula, ``se="kernel"``.

    In short units, and under a strong penalty, they come from a form that holds there and always allows
    dependence.

    Parameters
    ----------
    dependence
        Whether to allow any dependence within units, by summing scores over each unit. This needs many
        units. The default is False with unit effects and True for ``method="cre"``.
    bandwidth
        The Gaussian kernel's standard deviation, in units of the response. The default follows Hall and
        Sheather's rule.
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


class Sandwich:
    """inverse(H) V inverse(H) for all quantiles together, with the effects concentrated out.

    The score of quantile k in a row is `a[k] x - b[k] G[k]`. Here a holds the weighted signs, b sums them
    over the quantiles that share k's effects, and G is the unit's density-weighted mean of x.
    Coefficients that only the penalty identifies, such as the intercept, get NaN.
    """

    def __init__(self, model: Model, options: Kernel) -> None:
        self._model, self._bandwidth = model, options.bandwidth
        design, panel = model.design, model.panel
        self.clustered = not model.has_effects if options.dependence is None else options.dependence
        if self.clustered and len(design.sizes) < 2:
            raise DataError("Standard errors that allow dependence within units need at least two units.")
        n_taus, n_columns = len(panel.taus), len(design.columns)
        self._shared = _shared_effects(model)
        self._solved, self._known = np.ones((2, n_taus, n_columns), bool)
        self._origin = np.zeros(n_columns)
        absorbed, means = absorbed_columns(model), model.problems[0].derived(moments).means
        self._solved[:: len(model.problems[0].taus), list(absorbed)] = False
        self._known[:, list(involved(absorbed))] = False
        if len(means) and (design.has_intercept or len(model.problems) == n_taus):
            self._origin[design.has_intercept :] = means.mean(axis=0)[design.has_intercept :]

    def covariance(self, residuals: Floats, frequency: Floats | None = None) -> Floats:
        """For residuals, tau by row, of a sample that holds each unit `frequency` times."""
        design = self._model.design
        frequency = np.ones(len(design.sizes)) if frequency is None else frequency
        times = np.repeat(frequency, design.sizes)
        weights = np.ones(len(times)) if design.weights is None else design.weights
        hessian, G = self._hessian(residuals, weights, times)
        if self.clustered:
            meat = self._clustered_meat(residuals, G, weights, frequency)
        else:
            meat = self._independent_meat(G, weights**2 * times)
        return self._combine(hessian, meat)

    def errors(self, residuals: Floats, frequency: Floats | None = None) -> Floats:
        """The square roots of the covariance's diagonal."""
        return np.sqrt(np.abs(self.covariance(residuals, frequency).diagonal()))

    def _combine(self, hessian: Floats, meat: Floats) -> Floats:
        solved = np.ix_(self._solved.ravel(), self._solved.ravel())
        scale = np.outer(*[np.sqrt(np.abs(hessian[solved].diagonal())) + 1e-150] * 2)
        covariance = np.full((len(hessian),) * 2, np.nan)
        values, vectors = np.linalg.eigh(hessian[solved] / scale)
        if values.min(initial=1) > 1e-13:
            bread = (vectors / values) @ vectors.T / scale
            covariance[solved] = bread @ meat[solved] @ bread
        covariance[~self._known.ravel()] = covariance[:, ~self._known.ravel()] = np.nan
        return covariance

    def _hessian(self, residuals: Floats, weights: Floats, times: Floats) -> tuple[Floats, Floats]:
        """H, and G as unit by tau by column."""
        model, firsts = self._model, self._model.design.starts[:-1]
        blocks, sums, mass = [], [], []
        for block, tau, share in zip(residuals, model.panel.taus, model.tauw, strict=True):
            h = self._bandwidth or _hall_sheather(block[times > 0], tau)
            q = (
                share
                * weights
                * times
                * np.exp(-0.5 * np.minimum(np.abs(block / h), 30) ** 2)
                / (h * np.sqrt(2 * np.pi))
            )
            blocks.append(self._gram(q))
            sums.append(self._unit_sums(q))
            mass.append(np.add.reduceat(q, firsts))
        C, D = np.stack(sums, axis=1), (self._shared @ mass).T[:, :, None]
        G = np.divide(C, D, out=np.zeros_like(C), where=D > 0)
        return linalg.block_diag(*blocks) - self._by_block(self._shared) * (_flat(G).T @ _flat(C)), G

    def _independent_meat(self, G: Floats, squares: Floats) -> Floats:
        taus, shared = np.array(self._model.panel.taus), self._shared
        W = (np.minimum.outer(taus, taus) - np.outer(taus, taus)) * np.outer(
            self._model.tauw, self._model.tauw
        )
        cross = self._by_block(W @ shared) * np.tile(self._unit_sums(squares).T @ _flat(G), (len(taus), 1))
        counts = np.add.reduceat(squares, self._model.design.starts[:-1])
        of_means = self._by_block(shared @ W @ shared) * (_flat(G).T * counts @ _flat(G))
        return np.kron(W, self._gram(squares)) - cross - cross.T + of_means

    def _clustered_meat(self, residuals: Floats, G: Floats, weights: Floats, frequency: Floats) -> Floats:
        a = scores(residuals, self._model.panel.taus) * self._model.tauw[:, None] * weights
        b = self._shared @ np.add.reduceat(a, self._model.design.starts[:-1], axis=1)
        of_unit = _flat(np.stack([self._unit_sums(block) for block in a], axis=1) - b.T[:, :, None] * G)
        return of_unit.T * frequency @ of_unit * len(of_unit) / (len(of_unit) - 1)

    def _by_block(self, matrix: Floats) -> Floats:
        return matrix.repeat(len(self._origin), axis=0).repeat(len(self._origin), axis=1)

    def _gram(self, weights: Floats) -> Floats:
        X, gram = self._model.design.X, np.zeros((len(self._origin),) * 2)
        for first in range(0, len(X), _PIECE_ROWS):
            piece = X[first : first + _PIECE_ROWS] - self._origin
            gram += piece.T * weights[first : first + _PIECE_ROWS] @ piece
        return gram

    def _unit_sums(self, weights: Floats) -> Floats:
        design = self._model.design
        sums = np.empty((len(design.sizes), len(self._origin)))
        for j, origin in enumerate(self._origin):
            sums[:, j] = np.add.reduceat((design.X[:, j] - origin) * weights, design.starts[:-1])
        return sums


def _shared_effects(model: Model) -> Floats:
    """Tau by tau: 1 where two quantiles have the same unit effects."""
    return linalg.block_diag(*(np.full((len(p.taus),) * 2, float(p.n_units > 0)) for p in model.problems))


def _flat(array: Floats) -> Floats:
    return array.reshape(len(array), -1)


def _hall_sheather(residuals: Floats, tau: float) -> float:
    """Half the width of Hall and Sheather's window of quantiles, for normal errors of this spread."""
    z = special.ndtri(tau)
    width = (1.96**2 * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1) / len(residuals)) ** (1 / 3)
    width = min(width, 0.9 * tau, 0.9 * (1 - tau))
    return float(spread(residuals) * (special.ndtri(tau + width) - special.ndtri(tau - width)) / 2) or 1e-150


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
