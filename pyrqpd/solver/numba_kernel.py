"""Frisch-Newton compiled by Numba, four members at a time in vector lanes.

The steps and names are those of `numpy_kernel`. A stacked vector runs unit by unit: the unit's rows at
each tau, then its penalty row. The whole algorithm is in this one file because Numba's disk cache is
renewed only when the file of the cached function changes; the constants of `rules` are arguments for
the same reason, and a change to `lanes` needs one here too.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np

from pyrqpd.solver import rules
from pyrqpd.solver.basis import basis
from pyrqpd.solver.lanes import WIDTH, fma, if_greater, load, number, spread, store
from pyrqpd.solver.problem import Batch, Floats, Ints, Limits, Problem, Solution

Lanes = Any
_INTERNAL: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # quicker to compile
_compiled = numba.njit(nogil=True, error_model="numpy", **_INTERNAL)
_inlined = numba.njit(nogil=True, error_model="numpy", forceinline=True, **_INTERNAL)

#: The numbers of taus, columns, within columns, and within columns once padded.
Shape = tuple[int, int, int, int]
# With one slope the loops over columns cost more than their bodies, so these shapes are compiled in.
_WITH_INTERCEPT, _SLOPE_ALONE = (1, 2, 1, 2), (1, 1, 1, 2)


class _Design(NamedTuple):
    within: Floats
    means: Floats
    #: Without effects, all rows are one unit whose effect stays zero.
    starts: Ints
    taus: Floats
    tauw: Floats
    n_within: int
    has_effects: bool
    penalized: bool


class _Rules(NamedTuple):
    small: float
    maxiter: int
    step_share: float = rules.STEP_SHARE
    ridge: float = rules.RIDGE
    zero_slack: float = rules.ZERO_SLACK
    zero_weight: float = rules.ZERO_WEIGHT
    ordinary_low: float = rules.ORDINARY_LOW
    ordinary_high: float = rules.ORDINARY_HIGH
    exact_fit: float = rules.EXACT_FIT
    infeasibility: float = rules.INFEASIBILITY


class _Rows(NamedTuple):
    """Stacked vectors. `r` holds a right-hand side, then the design times its solution, then delta_d."""

    d: Floats
    s: Floats
    u: Floats
    v: Floats
    target: Floats
    q: Floats
    r: Floats
    to_v: Floats
    to_u: Floats


class _System(NamedTuple):
    """The factored normal equations, and the latest solution as slopes followed by effects."""

    mass: Floats
    moments: Floats
    inverse_diagonal: Floats
    matrix: Floats
    size: Floats
    centres: Floats
    others: Floats
    step: Floats


def _padded_within(problem: Problem) -> Floats:
    """The within columns, with columns of zeros added so that loops can take two at a time."""
    within = problem.derived(basis).within
    return np.hstack([within, np.zeros((len(within), within.shape[1] % 2 if within.size else 2))])


def _lanes(lengths: Sequence[int]) -> list[Floats]:
    """Zeroed arrays of so many vectors. Spare vectors between them keep them from sharing cache sets."""
    memory = np.zeros((sum(lengths) + 6 * len(lengths) + 2) * WIDTH)
    at, arrays = -memory.ctypes.data % 64 // 8, []
    for length in lengths:
        arrays.append(memory[at : at + length * WIDTH].reshape(length, WIDTH))
        at += (length + 6) * WIDTH
    return arrays


def solve(problem: Problem, batch: Batch, limits: Limits) -> Solution:
    """Solve every member. Releases the GIL."""
    coordinates = problem.derived(basis)
    (n, p), n_taus, has_effects = problem.X.shape, len(problem.taus), problem.starts is not None
    starts = np.array([0, n] if problem.starts is None else problem.starts, np.intp)
    n_units = len(starts) - 1
    means = coordinates.means if has_effects else np.zeros((1, p))

    def plain(array: Floats) -> Floats:
        return np.require(array, float, ["C", "W"])

    arrays = problem.derived(_padded_within), plain(means), starts, plain(problem.taus), plain(problem.tauw)
    design = _Design(*arrays, coordinates.within.shape[1], has_effects, batch.penalty is not None)
    stacked_rows = n_taus * n + n_units * design.penalized
    rows = _Rows(*_lanes([stacked_rows] * len(_Rows._fields)))
    blocks, slopes = n_units * n_taus, n_taus * p
    lengths = (
        blocks,
        blocks * design.n_within,
        n_units,
        slopes**2,
        slopes,
        slopes,
        n_taus,
        slopes + n_units,
    )
    system = _System(*_lanes(lengths))
    weights = np.ones((1, n)) if batch.weights is None else batch.weights
    penalty = np.zeros((1, n_units)) if batch.penalty is None else batch.penalty
    out = np.empty((len(batch), slopes + n_units)), np.zeros(len(batch), np.intp), np.zeros(len(batch), bool)
    data = plain(batch.y), plain(weights), plain(penalty)
    _solve_all(design, data, _Rules(float(limits.small), int(limits.maxiter)), rows, system, out)
    beta = out[0][:, :slopes].reshape(len(batch), n_taus, p) @ coordinates.transform.T
    return Solution(beta, out[0][:, slopes : slopes + problem.n_units], out[1], out[2])


@_compiled
def _clear(array: Floats, count: int) -> None:
    for index in range(count):
        store(array, index, spread(0.0))


@_compiled
def _shape(design: _Design) -> Shape:
    return len(design.taus), design.means.shape[1], design.n_within, design.within.shape[1]


@_compiled
def _factor(design: _Design, q: Floats, system: _System, ridge: float) -> None:
    shape = _shape(design)
    if shape == _WITH_INTERCEPT:
        _factor_shaped(design, q, system, ridge, _WITH_INTERCEPT)
    elif shape == _SLOPE_ALONE:
        _factor_shaped(design, q, system, ridge, _SLOPE_ALONE)
    else:
        _factor_shaped(design, q, system, ridge, shape)


@_compiled
def _project(design: _Design, r: Floats, system: _System) -> None:
    shape = _shape(design)
    if shape == _WITH_INTERCEPT:
        _project_shaped(design, r, system, _WITH_INTERCEPT)
    elif shape == _SLOPE_ALONE:
        _project_shaped(design, r, system, _SLOPE_ALONE)
    else:
        _project_shaped(design, r, system, shape)


@_inlined
def _factor_shaped(design: _Design, q: Floats, system: _System, ridge: float, shape: Shape) -> None:
    """Form the Schur complement as `NormalEquations` does, and factor it as L D L' in place."""
    x, means, starts = design.within, design.means, design.starts
    mass, moments, inverse_diagonal, matrix, size, centres, others, _ = system
    n_taus, p, w, stride = shape
    slopes = n_taus * p
    _clear(matrix, len(matrix))
    _clear(size, slopes)
    at = 0
    for i in range(len(starts) - 1):
        first, length, total = starts[i], starts[i + 1] - starts[i], spread(0.0)
        for k in range(n_taus):
            block, corner = i * n_taus + k, k * p * (slopes + 1)
            block_mass = spread(0.0)
            for a in range(w):
                block_mass = moment = square = spread(0.0)
                for t in range(length):
                    weight, value = load(q, at + t), number(x, (first + t) * stride + a)
                    block_mass += weight
                    weight *= value
                    moment += weight
                    square = fma(weight, value, square)
                store(moments, block * w + a, moment)
                cell = corner + a * slopes
                store(matrix, cell + a, load(matrix, cell + a) + square)
                for b in range(0, a, 2):  # two columns at a time; the second may be column a again
                    one = two = spread(0.0)
                    for t in range(length):
                        row = (first + t) * stride
                        weight = load(q, at + t) * number(x, row + a)
                        one = fma(weight, number(x, row + b), one)
                        two = fma(weight, number(x, row + b + 1), two)
                    store(matrix, cell + b, load(matrix, cell + b) + one)
                    if b + 1 < a:
                        store(matrix, cell + b + 1, load(matrix, cell + b + 1) + two)
            if w == 0:
                for t in range(length):
                    block_mass += load(q, at + t)
            at += length
            store(mass, block, block_mass)
            store(others, k, total)
            total += block_mass
        if not design.has_effects:
            continue
        later = load(q, at) if design.penalized else spread(0.0)
        at += design.penalized
        inverse = 1.0 / (total + later)
        store(inverse_diagonal, i, inverse)
        for k in range(n_taus - 1, -1, -1):
            block, corner = i * n_taus + k, k * p * (slopes + 1)
            block_mass = load(mass, block)
            share = block_mass * (load(others, k) + later) * inverse
            later += block_mass
            per_mass = 1.0 / block_mass
            for a in range(p):
                centre = spread(number(means, i * p + a))
                if a < w:
                    offset = load(moments, block * w + a) * per_mass
                    centre += offset
                    store(size, k * p + a, fma(offset, load(moments, block * w + a), load(size, k * p + a)))
                    for b in range(a + 1):
                        cell = corner + a * slopes + b
                        store(matrix, cell, load(matrix, cell) - offset * load(moments, block * w + b))
                store(centres, k * p + a, centre)
                centre *= share
                for b in range(a + 1):
                    cell = corner + a * slopes + b
                    store(matrix, cell, fma(centre, load(centres, k * p + b), load(matrix, cell)))
            if n_taus > 1:
                for a in range(k * p, (k + 1) * p):
                    store(centres, a, load(centres, a) * block_mass)
        for k in range(1, n_taus):
            for a in range(k * p, (k + 1) * p):
                factor = 0.0 - load(centres, a) * inverse
                for b in range(k * p):
                    store(matrix, a * slopes + b, fma(factor, load(centres, b), load(matrix, a * slopes + b)))
    for a in range(slopes):
        floor = fma(load(size, a) + load(matrix, a * (slopes + 1)), ridge, 1e-300)
        pivot = load(matrix, a * (slopes + 1)) + floor
        for b in range(a):
            value = load(matrix, a * slopes + b)
            for c in range(b):
                value -= load(centres, c) * load(matrix, b * slopes + c)
            store(centres, b, value)
            store(matrix, a * slopes + b, value * load(matrix, b * (slopes + 1)))
            pivot -= value * load(matrix, a * slopes + b)
        # The diagonal keeps 1 / D. A pivot lost in rounding freezes its direction.
        store(matrix, a * (slopes + 1), if_greater(pivot, floor * 0.1, 1.0 / pivot, 0.0))


@_inlined
def _project_shaped(design: _Design, r: Floats, system: _System, shape: Shape) -> None:
    """Solve A'QA step = A'r, and overwrite r with A step."""
    x, means, starts = design.within, design.means, design.starts
    mass, moments, inverse_diagonal, matrix, _, _, sums, step = system
    n_taus, p, w, stride = shape
    slopes = n_taus * p
    _clear(step, slopes)
    at = 0
    for i in range(len(starts) - 1):
        first, length, total = starts[i], starts[i + 1] - starts[i], spread(0.0)
        for k in range(n_taus):
            block_sum = spread(0.0)
            for a in range(0, stride, 2):
                block_sum = one = two = spread(0.0)
                for t in range(length):
                    value, cell = load(r, at + t), (first + t) * stride + a
                    block_sum += value
                    one, two = fma(value, number(x, cell), one), fma(value, number(x, cell + 1), two)
                if a < w:
                    store(step, k * p + a, load(step, k * p + a) + one)
                if a + 1 < w:
                    store(step, k * p + a + 1, load(step, k * p + a + 1) + two)
            at += length
            store(sums, k, block_sum)
            total += block_sum
        if design.penalized:
            total += load(r, at)
            at += 1
        alpha = total * load(inverse_diagonal, i)
        store(step, slopes + i, alpha)
        for k in range(n_taus):
            block = i * n_taus + k
            left = load(sums, k) - load(mass, block) * alpha
            for a in range(p):
                value = fma(left, number(means, i * p + a), load(step, k * p + a))
                store(step, k * p + a, value - load(moments, block * w + a) * alpha if a < w else value)
    for a in range(slopes):
        for b in range(a):
            store(step, a, load(step, a) - load(matrix, a * slopes + b) * load(step, b))
    for a in range(slopes - 1, -1, -1):
        value = load(step, a) * load(matrix, a * (slopes + 1))
        for b in range(a + 1, slopes):
            value -= load(matrix, b * slopes + a) * load(step, b)
        store(step, a, value)
    at = 0
    for i in range(len(starts) - 1):
        first, length, taken = starts[i], starts[i + 1] - starts[i], spread(0.0)
        for k in range(n_taus):
            block, level = i * n_taus + k, spread(0.0)
            for a in range(p):
                level = fma(load(step, k * p + a), number(means, i * p + a), level)
            for a in range(w):
                taken = fma(load(step, k * p + a), load(moments, block * w + a), taken)
            taken = fma(level, load(mass, block), taken)
            store(sums, k, level)
        alpha = load(step, slopes + i) - taken * load(inverse_diagonal, i)
        store(step, slopes + i, alpha)
        for k in range(n_taus):
            level = load(sums, k) + alpha
            slope = load(step, k * p) if w % 2 else spread(0.0)
            for t in range(length):
                store(r, at + t, fma(slope, number(x, (first + t) * stride), level))
            for a in range(w % 2, w, 2):
                one, two = load(step, k * p + a), load(step, k * p + a + 1)
                for t in range(length):
                    cell = (first + t) * stride + a
                    store(
                        r, at + t, fma(one, number(x, cell), fma(two, number(x, cell + 1), load(r, at + t)))
                    )
            at += length
        if design.penalized:
            store(r, at, alpha)
            at += 1


@_compiled
def _stack(design: _Design, data: tuple[Floats, Floats, Floats], member: int, lane: int, rows: _Rows) -> None:
    """Put one member in a lane: its response in u, its row weights in s and its taus in target."""
    y, weights, penalty = data
    of_y, of_weights, of_penalty = member % len(y), member % len(weights), member % len(penalty)
    u, s, target, starts = rows.u, rows.s, rows.target, design.starts
    at = 0
    for i in range(len(starts) - 1):
        for k in range(len(design.taus)):
            block, tau, tauw = min(k, y.shape[1] - 1), design.taus[k], design.tauw[k]
            for j in range(starts[i], starts[i + 1]):
                u[at, lane], s[at, lane], target[at, lane] = (
                    y[of_y, block, j],
                    tauw * weights[of_weights, j],
                    tau,
                )
                at += 1
        if design.penalized:
            u[at, lane], s[at, lane], target[at, lane] = 0.0, penalty[of_penalty, i], 0.5
            at += 1


@_compiled
def _tolerance(rule: _Rules, objective: Lanes) -> Lanes:
    return rule.small * objective / min(max(objective, rule.ordinary_low), rule.ordinary_high)


@_compiled
def _start(design: _Design, rule: _Rules, rows: _Rows, system: _System) -> Lanes:
    """Least squares and the first state. Returns the objective that counts as an exact fit."""
    d, s, u, v, target, q, r, to_v, to_u = rows
    size = objective = spread(0.0)
    for j in range(len(d)):
        y = load(u, j)
        size = fma(load(s, j), max(y, 0.0 - y), size)
        c = max(load(s, j), rule.zero_weight)
        store(s, j, c)
        store(q, j, c * c)
        store(r, j, c * c * y)
    exact_fit = if_greater(size, 0.0, size * rule.exact_fit, 1.0)
    _factor(design, q, system, rule.ridge)
    _project(design, r, system)
    for j in range(len(d)):
        e = load(u, j) - load(r, j)
        objective = fma(load(s, j), load(target, j) * e - min(e, 0.0), objective)
    tolerance = _tolerance(rule, max(objective, exact_fit))
    for j in range(len(d)):
        e, c = load(u, j) - load(r, j), load(s, j)
        nudge = tolerance / c
        nudge = if_greater(nudge, max(e, 0.0 - e), nudge, 0.0) + rule.zero_slack
        store(u, j, max(e, 0.0) + nudge)
        store(v, j, max(0.0 - e, 0.0) + nudge)
        store(target, j, c * (1.0 - load(target, j)))
        store(d, j, c * 0.5 if design.has_effects else load(target, j))
        store(s, j, c - load(d, j))
        store(to_v, j, spread(0.0))
        store(to_u, j, spread(0.0))
    return exact_fit


@_compiled
def _move(rows: _Rows, primal: Lanes, dual: Lanes) -> tuple[Lanes, Lanes]:
    """Take the step, and set up the next predictor. Returns the gap and the objective."""
    d, s, u, v, target, q, r, to_v, to_u = rows
    gap = objective = spread(0.0)
    for j in range(len(d)):
        change = primal * load(r, j)
        dj, sj, aim = load(d, j) + change, load(s, j) - change, load(target, j)
        vj, uj = fma(dual, load(to_v, j), load(v, j)), fma(dual, load(to_u, j), load(u, j))
        store(d, j, dj)
        store(s, j, sj)
        store(v, j, vj)
        store(u, j, uj)
        gap += fma(vj, dj, uj * sj)
        objective += fma(dj + sj - aim, uj, aim * vj)
        qj = dj * sj / fma(vj, sj, uj * dj)
        store(q, j, qj)
        store(r, j, fma(qj, uj - vj, dj - aim))
    return gap, objective


@_compiled
def _step_length(rule: _Rules, fall: Lanes) -> Lanes:
    return rule.step_share / max(fall, rule.step_share)


@_compiled
def _correct(rule: _Rules, rows: _Rows, gap: Lanes, zero_slack: float) -> None:
    """From the predictor's A step in r, find mu and set up the corrector."""
    d, s, u, v, target, q, r, to_v, to_u = rows
    primal_fall = dual_fall = first_order = second_order = spread(0.0)
    for j in range(len(d)):
        dj, sj, uj, vj = load(d, j), load(s, j), load(u, j), load(v, j)
        delta_d = load(q, j) * (uj - vj - load(r, j))
        ratio = delta_d / (dj * sj)
        over_d, over_s = ratio * sj, ratio * dj
        primal_fall = max(max(0.0 - over_d, over_s), primal_fall)
        v_fall = if_greater(vj, zero_slack, 1.0 + over_d, 0.0)
        u_fall = if_greater(uj, zero_slack, 1.0 - over_s, 0.0)
        dual_fall = max(max(v_fall, u_fall), dual_fall)
        v_term, u_term = delta_d * vj * v_fall, delta_d * uj * u_fall
        store(to_v, j, v_term)
        store(to_u, j, u_term)
        first_order = fma(delta_d, uj - vj, first_order)
        second_order += u_term - v_term
    primal, dual = _step_length(rule, primal_fall), _step_length(rule, dual_fall)
    left = max(gap * (1.0 - dual) + (dual - primal) * first_order + primal * dual * second_order, 0.0) / gap
    mu = gap * left * left * left / (2.0 * len(d))
    for j in range(len(d)):
        dj, sj = load(d, j), load(s, j)
        inverse = 1.0 / (dj * sj)
        v_term, u_term = (mu + load(to_v, j)) * (inverse * sj), (mu - load(to_u, j)) * (inverse * dj)
        store(to_v, j, v_term)
        store(to_u, j, u_term)
        store(r, j, fma(load(q, j), load(u, j) - load(v, j) + v_term - u_term, dj - load(target, j)))


@_compiled
def _direction(rule: _Rules, rows: _Rows) -> tuple[Lanes, Lanes]:
    """Turn the corrector's A step in r into the changes of d, v and u. Returns the step lengths."""
    d, s, u, v, _, q, r, to_v, to_u = rows
    primal_fall = dual_fall = spread(0.0)
    for j in range(len(d)):
        dj, sj, uj, vj, v_term, u_term = (
            load(d, j),
            load(s, j),
            load(u, j),
            load(v, j),
            load(to_v, j),
            load(to_u, j),
        )
        delta_d = load(q, j) * (uj - vj + v_term - u_term - load(r, j))
        ratio = delta_d / (dj * sj)
        over_d, over_s = ratio * sj, ratio * dj
        delta_v, delta_u = v_term - fma(vj, over_d, vj), u_term - (uj - uj * over_s)
        store(r, j, delta_d)
        store(to_v, j, delta_v)
        store(to_u, j, delta_u)
        primal_fall = max(max(0.0 - over_d, over_s), primal_fall)
        dual_fall = min(min(delta_v / vj, delta_u / uj), dual_fall)
    return _step_length(rule, primal_fall), _step_length(rule, 0.0 - dual_fall)


@numba.njit(nogil=True, error_model="numpy", cache=True)
def _solve_all(
    design: _Design,
    data: tuple[Floats, Floats, Floats],
    rule: _Rules,
    rows: _Rows,
    system: _System,
    out: tuple[Floats, Ints, np.ndarray],
) -> None:
    coefficients, iterations, converged = out
    current, status = np.empty(system.step.shape), np.empty((2, WIDTH))
    for first in range(0, len(iterations), WIDTH):
        running = members = min(WIDTH, len(iterations) - first)
        for lane in range(WIDTH):
            _stack(design, data, first + lane % members, lane, rows)
        exact_fit, infeasibility = _start(design, rule, rows, system), spread(1.0)
        for a in range(len(current)):
            store(current, a, load(system.step, a))
        gap, _ = _move(rows, spread(0.0), spread(0.0))
        iteration = 0
        while running:
            iteration += 1
            _factor(design, rows.q, system, rule.ridge)
            _project(design, rows.r, system)
            _correct(rule, rows, gap, rule.zero_slack if iteration == 1 else 0.0)
            _project(design, rows.r, system)
            primal, dual = _direction(rule, rows)
            gap, objective = _move(rows, primal, dual)
            for a in range(len(current)):
                store(current, a, fma(dual, load(system.step, a), load(current, a)))
            infeasibility *= 1.0 - primal
            feasible = if_greater(rule.infeasibility * rule.small, infeasibility, 1.0, 0.0)
            store(status, 0, if_greater(_tolerance(rule, max(objective, exact_fit)), gap, feasible, 0.0))
            store(status, 1, gap)
            for lane in range(members):
                member = first + lane
                stops = status[0, lane] > 0 or not np.isfinite(status[1, lane]) or iteration > rule.maxiter
                if stops and iterations[member] == 0:
                    for a in range(len(current)):
                        coefficients[member, a] = current[a, lane]
                    iterations[member], converged[member] = iteration, status[0, lane] > 0
                    running -= 1
