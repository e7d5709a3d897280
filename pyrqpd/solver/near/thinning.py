"""A guess for a long panel that comes without one: the fit of a sample of its rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyrqpd.solver.basis import dependent_columns, moments
from pyrqpd.solver.near import cost
from pyrqpd.solver.problem import Batch, Floats, Limits, Problem, Solver

#: Smaller problems take R's steps, on all their rows.
MIN_ROWS = 100_000
#: The sample has one row in this many.
_THINNING = 16
#: From this many units in the sample on, whole units are drawn.
_ENOUGH_UNITS = 100
#: The duality gap at which the sample's fit is far closer to its optimum than that is to the panel's.
_LOOSE = 0.01
#: Within this many of sqrt(tau (1 - tau) columns / rows) from each tau, a sample leaves the signs in doubt.
_DOUBT = 6 * np.sqrt(8)
#: A unit counts for this many doubtful rows, and one for each tau, as its effect may lie on a flat stretch.
_ROWS_OF_EFFECT = 3
#: With a larger share of doubtful rows than this, a fit gains too little to give up R's steps.
_MOST_IN_DOUBT = 0.4


def is_long(problem: Problem) -> bool:
    """Whether the panel is so large, and its units so long, that even the fit starts from a guess."""
    (n, p), taus = problem.X.shape, problem.taus
    if n < MIN_ROWS or not cost.pays(problem):
        return False
    by_slopes = 2 * _DOUBT * np.sqrt(taus * (1 - taus) * p / n).sum()
    return bool(by_slopes + problem.n_units * (len(taus) + _ROWS_OF_EFFECT) / n < _MOST_IN_DOUBT)


def guess(solve: Solver, problem: Problem, member: Batch, limits: Limits) -> Floats | None:
    """Slopes near one member's optimum, unless the sample does not identify them."""
    sample, thinned = _thin(problem, member)
    total = sample.derived(moments).total
    if dependent_columns(total, np.linalg.norm(total, axis=0)):
        return None
    return solve(sample, thinned, replace(limits, small=max(limits.small, _LOOSE))).beta[0]


def _thin(problem: Problem, member: Batch) -> tuple[Problem, Batch]:
    """A fixed sample of whole units or, where they are few, of each unit's rows."""
    rng, penalty = np.random.default_rng(0), member.penalty
    starts = np.array([0, len(problem.X)]) if problem.starts is None else problem.starts
    if problem.n_units >= _ENOUGH_UNITS * _THINNING:
        units = rng.random(problem.n_units) < 1 / _THINNING
        chosen, sizes = np.repeat(units, problem.sizes), problem.sizes[units]
        penalty = None if penalty is None else penalty[:, units]
    else:
        chosen = rng.random(len(problem.X)) < 1 / _THINNING
        chosen[starts[:-1]] = True
        sizes = np.add.reduceat(chosen, starts[:-1], dtype=np.intp)
        penalty = None if penalty is None else penalty / _THINNING
    rows = np.flatnonzero(chosen)
    thin_starts = None if problem.starts is None else np.r_[0, np.cumsum(sizes)]
    sample = Problem(problem.X.T[:, rows].T, thin_starts, problem.taus, problem.tauw)
    weights = None if member.weights is None else member.weights[:, rows]
    return sample, Batch(member.y[..., rows], weights, penalty)
