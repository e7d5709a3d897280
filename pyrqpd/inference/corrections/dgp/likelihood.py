"""The restricted likelihood of the data-generating process, Method (8.2), with Q taken as normal.

The unit's level a_i is integrated out under a flat prior (Harville 1974), and its variance under an inverse
gamma law. A noisy unit or a gross outlier therefore gets little weight, and nothing needs to be trimmed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pyrqpd.inference.corrections.dgp.coordinates import Coordinates
from pyrqpd.solver.problem import Floats
from pyrqpd.system import saved

#: Towards 1 the errors have no stationary law, and so the quantiles of a long panel do not exist.
HIGHEST_RHO = 0.85
LOWEST_RHO = -0.85
#: At the low end the units' scales span many orders of magnitude. At the high end they are all but equal.
LOWEST_NU = 0.25
HIGHEST_NU = 200.0
#: The prior standard deviation of each coordinate of g. It is worth about two rows, and decides only
#: what the data leave open, such as persistence against period scales in three periods.
_PRIOR = 0.5
#: The search has converged when no free score exceeds this many of its rough standard deviations.
_CONVERGED = 0.01
_MOST_STEPS = 500
_MOST_STARTS = 3
#: No log of a scale is near this. It keeps the likelihood finite where a line search overshoots.
_FAR = 100.0
#: The step of the numerical derivatives of the score.
_STEP = 1e-5


@saved.kind("process parameters")
@dataclass(frozen=True, eq=False)
class Parameters:
    """In the order of the vector that the optimiser sees."""

    #: b, less the start's, in units of the response's scale.
    location: Floats
    #: g.
    scale: Floats
    #: k: the regression of the log of a unit's typical innovation on its means.
    unit_scale: Floats
    rho: float
    log_nu: float

    def as_vector(self) -> Floats:
        """All of them, end to end."""
        return np.concatenate([self.location, self.scale, self.unit_scale, [self.rho, self.log_nu]])

    def like(self, vector: Floats) -> Parameters:
        """The parameters in another such vector."""
        ends = np.cumsum([len(self.location), len(self.scale), len(self.unit_scale)])
        location, scale, unit_scale, (rho, log_nu) = np.split(vector, ends)
        return Parameters(location, scale, unit_scale, float(rho), float(log_nu))


class Scores(NamedTuple):
    """Derivatives of the log likelihood, before any weights."""

    #: By row: with respect to the indices x'b and x'g.
    location: Floats
    scale: Floats
    #: By unit.
    log_m: Floats
    rho: Floats
    log_nu: Floats


class Likelihood:
    """The likelihood at one value of the parameters, with the quantities of Method (8.2) by name."""

    def __init__(self, panel: Coordinates, at: Parameters) -> None:
        self.panel, self.at, self.nu = panel, at, np.exp(at.log_nu)
        self.df = (panel.sizes - 1.0) * panel.varies
        self.index = panel.within @ at.scale
        self.h = np.exp(np.arcsinh(self.index))  # u + sqrt(1 + u^2), without cancellation
        self.residuals = panel.y - panel.within @ at.location
        #: By row: the correlation with the unit's last error, and the standard deviation of the rest.
        self.carry = _powers(at.rho, panel.gaps) * (panel.gaps > 0)
        self.innovation = np.sqrt(1 - self.carry**2)
        u, self.c = self._whitened(self.residuals / self.h), self._whitened(1 / self.h)
        self.cc = panel.totals(self.c**2)
        #: By unit: the generalised least-squares estimate of its level, and the sum of squares around it.
        self.level = panel.totals(self.c * u) / self.cc
        self.e = u - self.c * panel.by_row(self.level)
        self.S = panel.totals(self.e**2) * panel.varies
        # k describes the innovations, which a short panel shows, so that it hardly moves with rho.
        self.m_squared = np.exp(2 * np.clip(panel.between @ at.unit_scale, -_FAR, _FAR)) / (1 - at.rho**2)

    @property
    def value(self) -> float:
        """The weighted sum over units, with the log of the prior."""
        nu, df, prior_S = self.nu, self.df, self.nu * self.m_squared
        by_unit = (
            -self.panel.totals(np.log(self.h * self.innovation))
            - np.log(self.cc) / 2
            - df / 2 * np.log(prior_S)
            + special.gammaln((nu + df) / 2)
            - special.gammaln(nu / 2)
            - (nu + df) / 2 * np.log1p(self.S / prior_S)
        )
        prior = self.at.scale @ self.at.scale / _PRIOR**2 + self.at.unit_scale @ self._unit_scale_prior
        return float(by_unit @ (self.panel.unit_weights * self.panel.varies) - prior / 2)

    @cached_property
    def scores(self) -> Scores:
        """The level is at its optimum, so its own change adds nothing to them."""
        panel, nu, df, rho, h = self.panel, self.nu, self.df, self.at.rho, self.h
        precision = (nu + df) / (nu * self.m_squared + self.S)  # the posterior mean of 1 / sigma^2
        e, c = self.e * panel.by_row(precision), self.c / panel.by_row(self.cc)
        standard, of_standard = (self.residuals - panel.by_row(self.level)) / h, self._transposed(e)
        of_log_h = of_standard * standard + self._transposed(c) / h - 1
        of_carry = (e * _lagged(standard) + c * _lagged(1 / h)) / self.innovation
        of_carry += self.carry / self.innovation**2 * (1 - e * self.e - c * self.c)
        carry_by_rho = panel.gaps * _powers(rho, np.maximum(panel.gaps - 1, 0))
        of_log_m = precision * self.S - df
        of_nu = (
            special.digamma((nu + df) / 2) - special.digamma(nu / 2) - np.log1p(self.S / nu / self.m_squared)
        )
        return Scores(
            location=of_standard / h,
            scale=of_log_h / np.hypot(1, self.index),
            log_m=of_log_m,
            rho=panel.totals(of_carry * carry_by_rho) + of_log_m * rho / (1 - rho**2),
            log_nu=(nu * of_nu + of_log_m) / 2,
        )

    def summed_scores(self, row_weights: Floats) -> Floats:
        """The scores' sum under these weights, as a vector of the parameters."""
        panel, scores = self.panel, self.scores
        unit_weights = panel.totals(row_weights) / panel.sizes * panel.unit_weights * panel.varies
        row_weights = row_weights * panel.by_row(panel.unit_weights * panel.varies)
        return Parameters(
            (row_weights * scores.location) @ panel.within,
            (row_weights * scores.scale) @ panel.within,
            (unit_weights * scores.log_m) @ panel.between,
            float(unit_weights @ scores.rho),
            float(unit_weights @ scores.log_nu),
        ).as_vector()

    @property
    def gradient(self) -> Floats:
        """Of `value`."""
        at = self.at
        of_prior = Parameters(0 * at.location, at.scale / _PRIOR**2, self._unit_scale_prior, 0, 0)
        return self.summed_scores(np.ones(len(self.h))) - of_prior.as_vector()

    @property
    def _unit_scale_prior(self) -> Floats:
        """The prior's precision times k.

        Each unit's log m is standard normal around the common one, as far as its leverage goes. A unit that
        has a direction of k to itself could otherwise be fitted exactly, with an endless likelihood.
        """
        means = self.panel.between[:, 1:]
        leverage = (means**2).sum(axis=1) / len(means)
        return np.r_[0, (leverage * (means @ self.at.unit_scale[1:])) @ means]

    def _whitened(self, v: Floats) -> Floats:
        """L v: the innovations of an AR(1) series."""
        return (v - self.carry * _lagged(v)) / self.innovation

    def _transposed(self, v: Floats) -> Floats:
        """L'v."""
        found = v / self.innovation
        found[:-1] -= (self.carry * found)[1:]
        return found


def maximise(panel: Coordinates) -> tuple[Parameters, bool]:
    """The parameters, and whether the score vanishes there."""
    p, n = panel.within.shape[1], len(panel.y)
    start = Parameters(np.zeros(p), np.zeros(p), np.zeros(panel.between.shape[1]), 0.0, np.log(4))
    # The optimiser works in units of each parameter's rough standard error.
    precision = 1 / (0.1 + panel.totals(panel.y**2) / np.maximum(panel.sizes - 1, 1))
    units = len(panel.sizes)
    information = Parameters(
        np.full(p, n * precision[panel.varies].mean()),
        np.full(p, 1.5 * n),
        np.full(len(start.unit_scale), 4.0 * units),
        n / 2,
        units / 4,
    )
    step, (lowest, highest) = information.as_vector() ** -0.5, bounds(panel, start)

    def loss(scaled: Floats) -> tuple[float, Floats]:
        likelihood = Likelihood(panel, start.like(scaled * step))
        return -likelihood.value, -likelihood.gradient * step

    best = start
    for _ in range(_MOST_STARTS):  # L-BFGS-B can stall beside a bound, and goes on once its memory is cleared
        found = optimize.minimize(
            loss,
            best.as_vector() / step,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(lowest / step, highest / step),
            options={"ftol": 0, "gtol": _CONVERGED / 1000, "maxiter": _MOST_STEPS, "maxcor": 20},
        )
        best = start.like(np.clip(found.x * step, lowest, highest))
        if (np.abs(found.jac[is_free(panel, best)]) < _CONVERGED).all():
            return best, True
    return best, False


def bounds(panel: Coordinates, like: Parameters) -> tuple[Floats, Floats]:
    """The lowest and the highest vector. Without `time=`, the errors are independent."""
    endless = np.full(len(like.as_vector()) - 2, np.inf)
    low, high = (LOWEST_RHO, HIGHEST_RHO) if panel.gaps.any() else (0, 0)
    return np.r_[-endless, low, np.log(LOWEST_NU)], np.r_[endless, high, np.log(HIGHEST_NU)]


def is_free(panel: Coordinates, at: Parameters) -> np.ndarray:
    """Which entries of the vector lie inside their bounds."""
    lowest, highest = bounds(panel, at)
    return (at.as_vector() > lowest + _STEP) & (at.as_vector() < highest - _STEP)


def inverse_information(panel: Coordinates, at: Parameters) -> Floats:
    """The inverse of the negative Hessian. It is zero for nu and for a parameter at its bound."""
    vector, free = at.as_vector(), is_free(panel, at)
    free[-1] = False  # nu hardly moves the bias, and its likelihood is flat where the scales are alike
    gradient = Likelihood(panel, at).gradient
    moved = [Likelihood(panel, at.like(vector + step)).gradient for step in _STEP * np.eye(len(vector))[free]]
    hessian = (gradient - np.array(moved))[:, free] / _STEP
    inverse = np.zeros((len(vector),) * 2)
    inverse[np.ix_(free, free)] = np.linalg.pinv((hessian + hessian.T) / 2, hermitian=True)
    return inverse


def _lagged(v: Floats) -> Floats:
    return np.concatenate([v[:1], v[:-1]])


def _powers(rho: float, exponents: np.ndarray) -> Floats:
    """Most exponents are 0 or 1, so a table is quicker than a power for each row."""
    longest = 500  # HIGHEST_RHO to this power is zero to 35 digits
    return (rho ** np.arange(min(exponents.max(), longest) + 1)).take(exponents, mode="clip")
