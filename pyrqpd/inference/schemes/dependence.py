"""Serially dependent uniforms: a Gaussian AR(1) copula fitted to the residuals' signs, Method (4.6)."""

from __future__ import annotations

import numpy as np
import scipy  # loads fft and optimize on first use, so that workers start sooner
from scipy import special

from pyrqpd.data.design import Design
from pyrqpd.errors import DataError
from pyrqpd.estimators.base import Model
from pyrqpd.inference.residuals import scores
from pyrqpd.solver.problem import Floats, Ints
from pyrqpd.system import saved

#: Nearer to 1, a unit's weights would be all alike, and its effect would absorb them.
_STRONGEST = 0.95
#: In shorter units, the effect hides too much of the dependence for it to be recovered.
_FEWEST_ROWS = 4


@saved.kind("copula")
class Copula:
    """Latent normal numbers with correlation rho^lag within units.

    With unit effects, each unit's latent mean is then shrunk until it varies as the mean of independent
    numbers would. The effect absorbs a unit's level, so this leaves the slopes' score as it is. Without
    it, a unit's weights often lean to one sign; its resampled effect then lands among the residuals'
    fixed sizes, the signs around that effect lose their dependence, and the errors come out too small.
    """

    def __init__(self, rho: float, design: Design, lag: Ints, *, centred: bool) -> None:
        self.rho, self._firsts, self._sizes = rho, design.starts[:-1], design.sizes
        places = (self._firsts[design.sizes > place] + place for place in range(1, design.sizes.max()))
        #: For each later place in a unit: the rows there, and their correlation with the row before.
        self._steps = [(rows, rho ** lag[rows]) for rows in places]
        before, after = np.ones((2, len(lag)))
        for rows, carried in self._steps:
            before[rows] += carried * before[rows - 1]
        for rows, carried in reversed(self._steps):
            after[rows - 1] += carried * after[rows]
        size = np.repeat(design.sizes, design.sizes)
        with_mean = (before + after - 1) / size
        of_mean = self._unit_means(with_mean)
        self._shrink = (1 - 1 / np.sqrt(size * of_mean)) * centred
        self._spread = np.sqrt(1 - 2 * self._shrink * with_mean + self._shrink**2 * of_mean)

    def couple(self, uniforms: Floats) -> Floats:
        """Make independent uniforms, member by row, dependent. Each stays exactly uniform."""
        z = special.ndtri(np.maximum(uniforms, 1e-300))
        for rows, carried in self._steps:
            z[:, rows] = carried * z[:, rows - 1] + np.sqrt(1 - carried**2) * z[:, rows]
        return special.ndtr((z - self._shrink * self._unit_means(z)) / self._spread)

    def _unit_means(self, values: Floats) -> Floats:
        return np.repeat(np.add.reduceat(values, self._firsts, axis=-1) / self._sizes, self._sizes, axis=-1)


def fit_copula(model: Model, residuals: Floats) -> Copula:
    """Choose rho so that neighbouring weights share a sign as often as neighbouring errors do.

    Removing a unit's level makes its residuals' signs look less alike than the errors' are, by about
    1/T. So the match is to the correlation that the copula's signs would show after that removal.
    """
    design, taus, centred = model.design, model.panel.taus, model.has_effects
    if design.time is None:
        raise ValueError("Wild(dependence=True) needs the order of the periods: refit with rqpd(..., time=).")
    lag = np.r_[0, np.diff(design.time)]
    lag[design.starts[:-1]] = -1
    if (lag == 0).any():
        raise DataError("Wild(dependence=True) needs one row for each unit and period; some periods repeat.")
    later = np.flatnonzero(lag == 1)
    if not len(later) or (centred and len(design.y) < _FEWEST_ROWS * len(design.sizes)):
        raise DataError(
            f"Wild(dependence=True) needs consecutive periods, and units of {_FEWEST_ROWS} rows or more on "
            "average. Use bsmethod='wxy', which allows any dependence within units."
        )
    signs = scores(residuals, taus)
    if centred:
        signs -= np.repeat(
            np.add.reduceat(signs, design.starts[:-1], axis=1) / design.sizes, design.sizes, axis=1
        )
    products = (signs[:, later] * signs[:, later - 1]).sum(axis=1)
    squares = (signs[:, later] ** 2 + signs[:, later - 1] ** 2).sum(axis=1) / 2
    observed = np.mean(products / np.maximum(squares, 1e-300))
    lag_weights = _lag_weights(design, design.time, later) if centred else np.zeros(2)

    def excess(rho: float) -> float:
        correlation = sign_correlation(rho ** np.arange(len(lag_weights)), np.array(taus)[:, None])
        of_mean = correlation @ lag_weights
        return float(np.mean((correlation[:, 1] - of_mean) / (1 - of_mean)) - observed)

    if excess(-_STRONGEST) * excess(_STRONGEST) < 0:
        rho = scipy.optimize.brentq(excess, -_STRONGEST, _STRONGEST, xtol=1e-10)
    else:
        rho = -np.sign(excess(0.0)) * _STRONGEST
    return Copula(float(rho), design, lag, centred=centred)


def sign_correlation(rho: np.ndarray, tau: Floats) -> Floats:
    """The correlation of 1{a < z} and 1{b < z}, for standard normal a and b and their tau-quantile z."""
    return 1 - 2 * special.owens_t(special.ndtri(tau), np.sqrt((1 - rho) / (1 + rho))) / (tau * (1 - tau))


def _lag_weights(design: Design, time: np.ndarray, later: Ints) -> Floats:
    """Weights on the autocorrelations that give a unit mean's variance, averaged over neighbouring pairs."""
    unit = design.unit_of_row
    # Beyond this lag nothing is left of the strongest correlation, so longer gaps can be shortened to it.
    horizon = 200
    steps = np.minimum(np.r_[0, np.diff(time)], horizon)
    steps[design.starts[:-1]] = horizon
    share = np.bincount(unit[later], minlength=len(design.sizes)) / len(later)
    marks = np.zeros(steps.sum() + horizon)
    marks[np.cumsum(steps)] = (np.sqrt(share) / design.sizes)[unit]
    length = scipy.fft.next_fast_len(len(marks), real=True)
    weights = scipy.fft.irfft(np.abs(scipy.fft.rfft(marks, length)) ** 2, length)[:horizon]
    weights[1:] *= 2
    return weights
