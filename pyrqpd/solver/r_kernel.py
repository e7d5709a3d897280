"""quantreg's `rq.fit.sfn` behind the solver interface."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyrqpd.solver import rules
from pyrqpd.solver.problem import Batch, Floats, Limits, Problem, Solution, check_loss
from pyrqpd.solver.stacked import Stacked, stack
from rcompat.sfn import rq_fit_sfn

#: quantreg's code for a pivot that vanished, as happens just short of a flat optimum.
_VANISHED_PIVOT = 17


def solve(problem: Problem, batch: Batch, limits: Limits) -> Solution:
    """Have R solve every member."""
    solution = Solution.empty(problem, len(batch))
    start = float(problem.taus[0]) if problem.starts is None else 0.5
    for i in range(len(batch)):
        b, solution.iterations[i], solution.converged[i] = _solve(
            stack(problem, batch[i : i + 1]), start, limits
        )
        solution.beta[i].flat, solution.alpha[i] = np.split(b, [solution.beta[i].size])
    return solution


def _solve(stacked: Stacked, start: float, limits: Limits) -> tuple[Floats, int, bool]:
    """R's pivot test and tolerance are absolute, so columns are rescaled and the tolerance adapted.

    Scaling a column by a power of two changes no rounding. Rows and columns of zero weight are left out.
    """
    rows = np.flatnonzero(np.diff(stacked.A.indptr))
    A, y, tau = stacked.A[rows], stacked.y[rows], stacked.tau[rows]
    sizes = abs(A).max(axis=0).toarray().ravel()
    used = np.flatnonzero(sizes)
    scale = 2.0 ** -np.round(np.log2(sizes[used]))
    A = A[:, used] @ sparse.diags_array(scale)
    exact_fit = rules.EXACT_FIT * np.abs(y).sum() or 1.0

    def run(small: float) -> tuple[Floats, int, int, float]:
        result = rq_fit_sfn(A, y, start, A.T @ (1 - tau), small=small, maxiter=limits.maxiter)
        objective = max(check_loss(y - A @ result.coefficients, tau).sum(), exact_fit)
        return result.coefficients, result.it, result.ierr, objective

    small = rules.tolerance(limits.small, max(check_loss(y, tau).sum(), exact_fit))
    found, iterations, code, objective = run(small)
    if rules.tolerance(limits.small, objective) < small:
        small = rules.tolerance(limits.small, objective)
        found, iterations, code, objective = run(small)
    # A looser gap is accepted as long as it still bounds the error as tightly as at the smallest scales.
    while code == _VANISHED_PIVOT and 10 * small <= limits.small * objective / rules.ORDINARY_LOW:
        small *= 10
        found, iterations, code, objective = run(small)
    b = np.zeros(len(sizes))
    b[used] = found * scale
    return b, iterations, code == 0 and iterations <= limits.maxiter
