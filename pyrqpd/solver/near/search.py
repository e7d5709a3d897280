"""From a guess to a proven optimum: a pilot, a band around it, that band's optimum, and the proof."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np

from pyrqpd.solver import rules
from pyrqpd.solver.near import cost, pilot
from pyrqpd.solver.near.backend import Backend, Profiler
from pyrqpd.solver.near.band import Size
from pyrqpd.solver.near.entries import Entries, Members
from pyrqpd.solver.problem import Batch, Floats, Limits, Problem, Solution, Solver

#: A band takes 7 to 20 iterations if it can be solved at all.
_MOST_ITERATIONS = 40
#: Two sums over all entries cannot be told apart below this share of their size.
_ROUNDING = 1e-13
#: The duals' infeasibility may move the lower bound by about this share of the objective.
_INFEASIBILITY = 1e-7


def solve(backend: Backend, kernel: Solver, problem: Problem, batch: Batch, limits: Limits) -> Solution:
    """Solve every member from the batch's guess. `kernel` solves in full those that cannot be proven."""
    assert batch.guess is not None
    entries, pins = problem.derived(Entries), _pins(problem, batch)
    guess, free = batch.guess @ np.linalg.inv(entries.transform).T, batch
    if pins is not None:
        free = replace(batch, penalty=batch.penalty * ~pins)
    pieces = math.ceil(len(batch) / max(backend.lanes, backend.piece_size // entries.count))
    step = backend.lanes * math.ceil(len(batch) / pieces / backend.lanes)
    with np.errstate(all="ignore"):  # a breakdown shows as a proof that fails
        np.setbufsize(rules.BUFFER_SIZE)  # errstate restores it
        parts = (Members.of(problem, free[first : first + step]) for first in range(0, len(batch), step))
        solution = Solution.join([_solve_piece(backend, problem, part, guess, limits) for part in parts])
    if pins is not None:
        level = solution.alpha.sum(axis=1, where=pins, keepdims=True)
        solution.alpha[...] -= level
        solution.beta[..., 0] += level
    if len(unproven := np.flatnonzero(~solution.converged)):
        solution[unproven] = kernel(problem, batch[unproven], limits)
    return solution


def _pins(problem: Problem, batch: Batch) -> np.ndarray | None:
    """Member by unit: where one unit alone has a penalty, beside an intercept. None if nowhere.

    That only fixes the effects' common level, which may lie far outside any band. So such a member is solved
    without its penalty, and then shifted until that unit's effect is zero.
    """
    if batch.penalty is None:
        return None
    pins = (batch.penalty > 0) & (np.count_nonzero(batch.penalty, axis=1, keepdims=True) == 1)
    return pins if pins.any() and (problem.X[:, 0] == 1).all() else None


def _solve_piece(
    backend: Backend, problem: Problem, members: Members, guess: Floats, limits: Limits
) -> Solution:
    """Try ever wider bands. Members that none of them proves are returned as not converged."""
    solution, sizes = Solution.empty(problem, members.count), cost.sizes(problem)
    beta, inverse = solution.beta, np.empty((members.count, guess.size, guess.size))
    beta[...] = guess
    # By member: the band that it tries next, and whether the last one brought it closer than a pilot would.
    turn, is_close = np.zeros(members.count, int), np.zeros(members.count, bool)

    @functools.lru_cache(maxsize=1)
    def profiler(*chosen: int) -> Profiler:
        some = members if len(chosen) == members.count else members[np.array(chosen)]
        return backend.profiler(problem, some)

    for number, size in enumerate(sizes):
        if len(far := np.flatnonzero((turn == number) & ~is_close)):
            beta[far], inverse[far], is_stuck = pilot.approach(
                backend, problem, profiler(*far), beta[far], size, is_first=number == 0
            )
            # Only the widest band may hold all the ties.
            turn[far[is_stuck]] = max(number + 1, len(sizes) - 1)
        if len(due := np.flatnonzero(turn == number)):
            solution[due], is_close[due] = _solve_near(
                backend, problem, profiler(*due), beta[due], inverse[due], size, limits
            )
            turn[due] += ~solution.converged[due]
    return replace(solution, beta=beta @ problem.derived(Entries).transform.T)


def _solve_near(
    backend: Backend,
    problem: Problem,
    profiler: Profiler,
    beta: Floats,
    inverse: Floats,
    size: Size,
    limits: Limits,
) -> tuple[Solution, np.ndarray]:
    """Solve the band around `beta`. Also returns who gained by it; the others keep their slopes.

    The band's duals, with the profile's for all other entries, are a point of the whole dual program. If it
    is feasible, its value bounds the objective from below, and slopes that reach that bound are optimal.
    """
    start, band = profiler.with_band(beta, size)
    tolerance = np.maximum(rules.tolerance(limits.small, start.objective), _ROUNDING * start.objective)
    most = min(limits.maxiter + 1, _MOST_ITERATIONS)
    optimum = backend.solve_band(problem, band, size, start.score, tolerance / 2, most)
    end, effects = profiler.with_effects(beta + optimum.step)
    bound = start.objective + np.vecdot(optimum.dual - band.dual, band.residuals)
    infeasibility = pilot.dot(optimum.score, pilot.times(inverse, optimum.score))
    is_feasible = optimum.converged & (infeasibility < _INFEASIBILITY**2 * end.objective)
    is_proven = is_feasible & (end.objective - bound < tolerance)
    has_gained = end.objective < start.objective
    beta = np.where((is_proven | has_gained)[:, None, None], end.beta, beta)
    return Solution(beta, effects, optimum.iterations, is_proven), has_gained
