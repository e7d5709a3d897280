"""Newton steps on the objective with the effects minimised out, which end close to its optimum."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from pyrqpd.solver.near import cost
from pyrqpd.solver.near.backend import Backend, Profiler
from pyrqpd.solver.near.band import Band, Size
from pyrqpd.solver.problem import Floats, Problem

#: More steps allow a narrower band, but gain little once the objective's kinks show.
_MOST_STEPS = 6
#: A step that moves the residuals by less than this share of the kernel's width is the last.
_CLOSE = 0.04
#: If the last step would still move them by this many widths, the band cannot hold the optimum.
_STUCK = 1.0
#: A secant changes the step length by at least and at most these factors.
_LEAST_CHANGE, _MOST_CHANGE = 0.3, 2.0
#: This share of the Hessian's mean diagonal is added to it, for directions that the band does not see.
_RIDGE = 1e-6


def approach(
    backend: Backend, problem: Problem, profiler: Profiler, beta: Floats, size: Size, *, is_first: bool
) -> tuple[Floats, Floats, np.ndarray]:
    """Better slopes than `beta`, each member's inverse Hessian, and who is stuck.

    Many ties make a kink so sharp that the steps stay far longer than the band is wide.
    """
    size = cost.kernel_size(problem, size)
    start, band = profiler.with_band(beta, size)
    inverse = _inverses(backend.normal_matrices(problem, band, size, _kernel_weights(band, size)))
    # The Newton decrement of a step that moves the residuals by the band's width.
    across = np.vecdot(band.mass, band.width) / 2
    close = _CLOSE**2 * across if is_first else 0  # where a band has failed, the estimate is not trusted
    score, length = start.score, np.ones((len(beta), 1, 1))
    for step in range(1, _MOST_STEPS + 1):
        direction = times(inverse, score)
        decrement = dot(score, direction)
        goes_on = decrement > close
        if step == _MOST_STEPS or not goes_on.any():
            break
        trial = profiler(beta + length * direction)
        secant = decrement / np.maximum(decrement - dot(trial.score, direction), np.finfo(float).tiny)
        length[goes_on, 0, 0] *= np.clip(secant[goes_on], _LEAST_CHANGE, _MOST_CHANGE)
        # Near the optimum a step may rise over a kink, so only one that ends above the start is undone.
        is_taken = (goes_on & (trial.objective < start.objective))[:, None, None]
        beta, score = np.where(is_taken, trial.beta, beta), np.where(is_taken, trial.score, score)
    is_stuck = ~(decrement < _STUCK**2 * across)
    return np.where(is_stuck[:, None, None], beta, beta + length * direction), inverse, is_stuck


def times(matrices: Floats, slopes: Floats) -> Floats:
    """Each member's matrix times its array of tau by column."""
    return (matrices @ slopes.reshape(len(slopes), -1, 1)).reshape(slopes.shape)


def dot(left: Floats, right: Floats) -> Floats:
    """Each member's inner product."""
    return np.vecdot(left.reshape(len(left), -1), right.reshape(len(right), -1))


def _kernel_weights(band: Band, size: Size) -> Floats:
    """The entries' weights times a uniform kernel, enlarged for the one entry that a unit's effect takes."""
    # A pivot may be the only one of its tau, or among the penalties, and so have no width of its own.
    width = np.where(band.width > 0, band.width, band.width.max(axis=1, keepdims=True))
    unit = band.unit + (size.units + 1) * np.arange(len(width))[:, None]
    count = np.bincount(unit.ravel())[unit]
    return band.mass / (2 * width) * (count / np.maximum(count - 1, 1))


def _inverses(matrices: Floats) -> Floats:
    diagonals = np.einsum("bii->bi", matrices)
    diagonals += _RIDGE * diagonals.mean(axis=1, keepdims=True)
    for matrix in matrices:
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        matrix[...] = np.nan if failed else lapack.dtrtri(factor, lower=True, overwrite_c=True)[0].T
    return matrices @ matrices.swapaxes(1, 2)
