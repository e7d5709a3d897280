"""Frisch-Newton compiled by Numba, four members at a time in vector lanes."""

from __future__ import annotations

import numpy as np

from pyrqpd.solver import numpy_kernel, rules
from pyrqpd.solver.basis import basis
from pyrqpd.solver.compiled import steps
from pyrqpd.solver.compiled.arrays import SLOTS, Design, Rows, S, Sums, System, U, design_of, plain, workspace
from pyrqpd.solver.compiled.lanes import WIDTH, cached, compiled, fma, gather, if_greater, load, spread, store
from pyrqpd.solver.layout import is_left_to_numpy
from pyrqpd.solver.problem import Batch, Floats, Ints, Limits, Problem, Solution
from pyrqpd.solver.wide.equations import is_wide

#: The response, the row weights and the penalty.
_Data = tuple[Floats, Floats, Floats]
#: The coefficients, the iterations, and whether they converged.
_Found = tuple[Floats, Ints, np.ndarray]


def solve(problem: Problem, batch: Batch, limits: Limits) -> Solution:
    """Solve every member. Releases the GIL, except where few units or many dummies leave the work to BLAS."""
    if is_left_to_numpy(problem) or is_wide(problem):
        return numpy_kernel.solve(problem, batch, limits)
    design = design_of(problem, penalized=batch.penalty is not None)
    n_units, p, n_taus = len(design.means), problem.X.shape[1], len(problem.taus)
    weights = np.ones((1, len(problem.X))) if batch.weights is None else batch.weights
    penalty = np.zeros((1, n_units)) if batch.penalty is None else batch.penalty
    slopes, members = n_taus * p, len(batch)
    found = np.empty((members, slopes + n_units)), np.zeros(members, np.intp), np.zeros(members, bool)
    data = plain(batch.y), plain(weights), plain(penalty)
    _solve_all(design, data, *workspace(design), float(limits.small), int(limits.maxiter), found)
    beta = found[0][:, :slopes].reshape(members, n_taus, p) @ problem.derived(basis).transform.T
    return Solution(beta, found[0][:, slopes : slopes + problem.n_units], found[1], found[2])


@compiled
def _stack(design: Design, data: _Data, first: int, members: int, offsets: Ints, rows: Rows) -> None:
    """Put members in the lanes, their responses in u and their weights in s. Spare lanes repeat them."""
    (y, weights, penalty), starts, at = data, design.starts, 0
    for lane in range(WIDTH):
        member = first + lane % members
        offsets[0, lane] = member % len(y) * y.shape[1] * y.shape[2]
        offsets[1, lane] = member % len(weights) * weights.shape[1]
        offsets[2, lane] = member % len(penalty) * penalty.shape[1]
    of_y, of_weights, of_penalty = offsets[0], offsets[1], offsets[2]
    for i in range(len(starts) - 1):
        for k in range(len(design.taus)):
            block, tauw = min(k, y.shape[1] - 1) * y.shape[2], design.tauw[k]
            for j in range(starts[i], starts[i + 1]):
                store(rows, at + U, gather(y, of_y, block + j))
                store(rows, at + S, tauw * gather(weights, of_weights, j))
                at += SLOTS
        if design.penalized:
            store(rows, at + U, spread(0.0))
            store(rows, at + S, gather(penalty, of_penalty, i))
            at += SLOTS


@cached
def _solve_all(
    design: Design,
    data: _Data,
    rows: Rows,
    sums: Sums,
    system: System,
    small: float,
    maxiter: int,
    found: _Found,
) -> None:
    coefficients, iterations, converged = found
    current, status, offsets = (
        np.empty(system.step.shape),
        np.empty((2, WIDTH)),
        np.empty((3, WIDTH), np.intp),
    )
    for first in range(0, len(iterations), WIDTH):
        running = members = min(WIDTH, len(iterations) - first)
        _stack(design, data, first, members, offsets, rows)
        exact_fit, infeasibility = steps.start(design, rows, sums, system, small), spread(1.0)
        for a in range(len(current)):
            store(current, a, load(system.step, a))
        gap, _ = steps.move(design, rows, sums, spread(0.0), spread(0.0))
        iteration = 0
        while running:
            iteration += 1
            primal, dual = steps.direction(design, rows, sums, system, gap, iteration == 1)
            gap, objective = steps.move(design, rows, sums, primal, dual)
            for a in range(len(current)):
                store(current, a, fma(dual, load(system.step, a), load(current, a)))
            infeasibility *= 1.0 - primal
            feasible = if_greater(rules.INFEASIBILITY * small, infeasibility, 1.0, 0.0)
            store(
                status,
                0,
                if_greater(steps.tolerance(small, max(objective, exact_fit)), gap, feasible, 0.0),
            )
            store(status, 1, gap)
            for lane in range(members):
                member = first + lane
                stops = status[0, lane] > 0 or not np.isfinite(status[1, lane]) or iteration > maxiter
                if stops and iterations[member] == 0:
                    for a in range(len(current)):
                        coefficients[member, a] = current[a, lane]
                    iterations[member], converged[member] = iteration, status[0, lane] > 0
                    running -= 1
