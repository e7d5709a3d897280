"""Frisch-Newton in NumPy, for a batch at once. docs/solver.md derives the steps."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import reduce

import numpy as np

from pyrqpd.solver import rules
from pyrqpd.solver.basis import Basis, basis
from pyrqpd.solver.layout import Layout, has_few_units, layouts
from pyrqpd.solver.normal_equations import FewUnits, NormalEquations
from pyrqpd.solver.problem import Batch, Floats, Ints, Limits, Problem, Solution
from pyrqpd.solver.section import VECTORS, Equations, Section
from pyrqpd.solver.wide.equations import WideEquations, WideLayout, is_wide

#: Members times stacked rows that go through the iteration together.
PIECE_SIZE = 120_000


@dataclass
class _State:
    """The members that are still iterating. Every field has them on its first axis."""

    member: Ints
    beta: Floats
    gap: Floats
    objective: Floats
    exact_fit: Floats
    infeasibility: Floats


def solve(problem: Problem, batch: Batch, limits: Limits) -> Solution:
    """Solve every member, in pieces that stay in the cache."""
    wide, penalized = is_wide(problem), batch.penalty is not None
    parts: Sequence[Layout | WideLayout] = [problem.derived(WideLayout)] if wide else problem.derived(layouts)
    lengths = [part.n_taus * part.n_rows + penalized * len(part.unit_order) for part in parts]
    step = 1 if wide else math.ceil(len(batch) / math.ceil(len(batch) / max(1, PIECE_SIZE // sum(lengths))))
    rooms = [(part, np.empty((VECTORS, step, length))) for part, length in zip(parts, lengths, strict=True)]
    shared, solutions = np.empty(step * max(lengths)), []
    with np.errstate(all="ignore"):  # a breakdown shows as a gap that is not finite
        np.setbufsize(rules.BUFFER_SIZE)  # errstate restores it
        for first in range(0, len(batch), step):
            piece = batch[first : first + step]
            sections = [Section(part, memory[:, : len(piece)], shared) for part, memory in rooms]
            solutions.append(_solve_piece(problem, piece, limits, sections))
    return Solution.join(solutions)


def _solve_piece(problem: Problem, batch: Batch, limits: Limits, sections: list[Section]) -> Solution:
    solution, coordinates = Solution.empty(problem, len(batch)), _coordinates(problem)
    state = _start(problem, batch, limits.small, sections)
    for iteration in range(1, limits.maxiter + 2):
        _iterate(state, _equations(problem, len(state.member)), sections, first=iteration == 1)
        converged = _has_converged(state, sections, limits.small)
        done = converged | ~np.isfinite(state.gap) | (iteration > limits.maxiter)
        if done.any():
            members = state.member[done]
            solution.beta[members] = coordinates.to_columns(state.beta[done])
            for section in sections:
                solution.alpha[members[:, None], section.layout.unit_order] = section.alpha[done]
            solution.iterations[members] = iteration
            solution.converged[members] = converged[done]
            if done.all():
                break
            state = _without(done, state, sections)
    return solution


def _without(done: np.ndarray, state: _State, sections: list[Section]) -> _State:
    """Drop the finished members. The last of the others take their places, so that few rows move."""
    count = len(done) - int(done.sum())
    gaps, fillers, order = (
        np.flatnonzero(done[:count]),
        count + np.flatnonzero(~done[count:]),
        np.arange(count),
    )
    for section in sections:
        section.keep(count, gaps, fillers)
    order[gaps] = fillers
    return _State(*(getattr(state, field.name)[order] for field in fields(state)))


def _start(problem: Problem, batch: Batch, small: float, sections: list[Section]) -> _State:
    """R's start, from least squares."""
    size = _total(section.load(problem, batch) for section in sections)
    exact_fit, system = np.where(size > 0, rules.EXACT_FIT * size, 1.0), _equations(problem, len(batch))
    side = _total(section.least_squares(system) for section in sections)
    system.factor()
    beta = system.solve(side)
    objective = np.maximum(_total(section.fit(beta) for section in sections), exact_fit)
    share = 1 - problem.taus[0] if problem.starts is None else 0.5
    gap = _total(section.start(rules.tolerance(small, objective), share) for section in sections)
    return _State(np.arange(len(batch)), beta, gap, objective, exact_fit, np.ones(len(batch)))


def _coordinates(problem: Problem) -> Basis | WideLayout:
    return problem.derived(WideLayout) if is_wide(problem) else problem.derived(basis)


def _equations(problem: Problem, members: int) -> Equations:
    if is_wide(problem):
        return WideEquations()
    return (FewUnits if has_few_units(problem) else NormalEquations)(
        members, len(problem.taus), problem.X.shape[1]
    )


def _iterate(state: _State, system: Equations, sections: list[Section], *, first: bool) -> None:
    """One predictor-corrector step, in place."""
    side = _total(section.weigh(system) for section in sections)
    system.factor()
    beta = system.solve(side)
    *falls, first_orders, second_orders = zip(
        *(one.predict(beta, first=first) for one in sections), strict=True
    )
    primal, dual = map(_step_length, falls)
    gap = (
        state.gap * (1 - dual)
        + (dual - primal) * _total(first_orders)
        + primal * dual * _total(second_orders)
    )
    mu = state.gap * (np.maximum(gap, 0) / state.gap) ** 3 / (2 * sum(section.n_rows for section in sections))
    beta = system.solve(_total(section.centre(mu) for section in sections))
    primal, dual = map(_step_length, zip(*(section.correct(beta) for section in sections), strict=True))
    state.gap = _total(section.move(primal, dual) for section in sections)
    state.beta += dual[:, None, None] * beta
    state.infeasibility *= 1 - primal


def _total(parts: Iterable[Floats]) -> Floats:
    return reduce(np.add, parts)


def _step_length(falls: Iterable[Floats]) -> Floats:
    """The step, given the largest share that a full step would take from a variable of each section."""
    return rules.STEP_SHARE / np.maximum(reduce(np.maximum, falls), rules.STEP_SHARE)


def _has_converged(state: _State, sections: list[Section], small: float) -> np.ndarray:
    """Apply the stopping rule. The objective only falls, so it is refreshed only for candidates."""
    converged = state.infeasibility < rules.INFEASIBILITY * small
    converged &= state.gap < rules.tolerance(small, state.objective)
    if converged.any():
        objective = state.gap + _total(section.dual_objective() for section in sections)
        state.objective[converged] = np.maximum(objective, state.exact_fit)[converged]
        converged &= state.gap < rules.tolerance(small, state.objective)
    return converged
