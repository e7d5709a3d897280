"""Newton steps on the objective with the effects minimised out, which end close to its optimum."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from pyrqpd.solver.near.backend import Backend, Profiler
from pyrqpd.solver.near.band import Size
from pyrqpd.solver.problem import Floats, Problem

#: More steps allow a narrower band, but gain little once the objective's kinks show.
_MOST_STEPS = 6
#: A step that moves the residuals by less than this share of the kernel's width is the last.
_CLOSE = 0.04
#: The kernel estimate of the Hessian takes a band this many times as wide as the one to be solved.
KERNEL_WIDTH = 2
#: The first step's length. In short units the kernel estimate is about half the Hessian.
_FIRST_LENGTH = 0.6
#: A secant changes the step length by at least and at most these factors.
_LEAST_CHANGE, _MOST_CHANGE = 0.3, 2.0
#: This share of the Hessian's mean diagonal is added to it, for directions that the band does not see.
_RIDGE = 1e-6


def approach(
    backend: Backend, problem: Problem, profiler: Profiler, beta: Floats, size: Size
) -> tuple[Floats, Floats]:
    """Better slopes than `beta`, and each member's inverse Hessian, which is NaN if ties leave it none."""
    size = Size.of(problem, KERNEL_WIDTH * size.quota)
    start, band = profiler.with_band(beta, size)
    # A pivot may be the only one of its tau, or among the penalties, and so have no width of its own.
    width = np.where(band.width > 0, band.width, band.width.max(axis=1, keepdims=True))
    inverse = _inverses(backend.normal_matrices(problem, band, size, band.mass / (2 * width)))
    if np.isnan(inverse).all():
        return beta * np.nan, inverse
    score, length = start.score, np.full((len(beta), 1, 1), _FIRST_LENGTH)
    # The Newton decrement of a step that moves the residuals by the band's width.
    across = np.vecdot(band.mass, band.width) / 2
    for _ in range(_MOST_STEPS - 1):
        direction = times(inverse, score)
        slope = dot(score, direction)
        goes_on = slope > _CLOSE**2 * across
        if not goes_on.any():
            break
        trial = profiler(beta + length * direction)
        secant = slope / np.maximum(slope - dot(trial.score, direction), np.finfo(float).tiny)
        length[goes_on, 0, 0] *= np.clip(secant[goes_on], _LEAST_CHANGE, _MOST_CHANGE)
        # Near the optimum a step may rise over a kink, so only one that ends above the start is undone.
        is_taken = (goes_on & (trial.objective < start.objective))[:, None, None]
        beta, score = np.where(is_taken, trial.beta, beta), np.where(is_taken, trial.score, score)
    return beta + length * times(inverse, score), inverse


def times(matrices: Floats, slopes: Floats) -> Floats:
    """Each member's matrix times its array of tau by column."""
    return (matrices @ slopes.reshape(len(slopes), -1, 1)).reshape(slopes.shape)


def dot(left: Floats, right: Floats) -> Floats:
    """Each member's inner product."""
    return np.vecdot(left.reshape(len(left), -1), right.reshape(len(right), -1))


def _inverses(matrices: Floats) -> Floats:
    diagonals = np.einsum("bii->bi", matrices)
    diagonals += _RIDGE * diagonals.mean(axis=1, keepdims=True)
    for matrix in matrices:
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        matrix[...] = np.nan if failed else lapack.dtrtri(factor, lower=True, overwrite_c=True)[0].T
    return matrices @ matrices.swapaxes(1, 2)
