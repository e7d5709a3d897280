"""Frisch-Newton on a band, with the steps of `near/reduced.py`. One member's places lie along the lanes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyrqpd.solver import rules
from pyrqpd.solver.compiled.algebra import add_multiple
from pyrqpd.solver.compiled.band import Places
from pyrqpd.solver.compiled.band_equations import Equations, add_rows, factor, lay_out, solve, weigh
from pyrqpd.solver.compiled.lanes import (
    WIDTH,
    cached,
    clear,
    compiled,
    fma,
    inlined,
    largest,
    load,
    root,
    spread,
    store,
    total,
)
from pyrqpd.solver.compiled.profile import Table
from pyrqpd.solver.problem import Floats, Ints


class State(NamedTuple):
    """By place."""

    d: Floats
    s: Floats
    u: Floats
    v: Floats
    #: A right-hand side, and then the fit that solves it.
    side: Floats
    #: The step in d, and what a full step would leave of u and v.
    delta: Floats
    next_u: Floats
    next_v: Floats


class Optima(NamedTuple):
    """As `Optimum`, with each tau's columns padded."""

    step: Floats
    dual: Floats
    score: Floats
    iterations: Ints
    converged: np.ndarray


@cached
def optima(
    table: Table,
    band: Places,
    p: int,
    gaps: Floats,
    most: int,
    equations: Equations,
    state: State,
    found: Optima,
) -> None:
    """Solve each member's band. `found` comes with no step, and with the profile's duals and score."""
    for member in range(len(gaps)):
        units, score, step = (
            lay_out(table, band, member, p, equations),
            found.score[member],
            found.step[member],
        )
        gap = _central_point(band.residuals[member], band.mass[member], state)
        ceiling, infeasibility = rules.DIVERGED * gap, 1.0
        while found.iterations[member] < most and gap < ceiling and not found.converged[member]:
            found.iterations[member] += 1
            gap, primal, dual = _iterate(
                equations, units, table.dense.shape[1], state, band.dual[member], score, gap
            )
            add_multiple(step, 0, spread(dual), equations.step, 0, step.size // WIDTH)
            infeasibility *= 1 - primal
            found.converged[member] = gap < gaps[member] and infeasibility < rules.BAND_INFEASIBILITY
        if found.converged[member]:
            _record(equations, state, found.dual[member], score)
        else:
            clear(step, step.size // WIDTH)


@compiled
def _central_point(residuals: Floats, mass: Floats, state: State) -> float:
    """Returns the gap."""
    vectors, size = len(mass) // WIDTH, spread(0.0)
    for j in range(vectors):
        size = fma(load(mass, j), max(load(residuals, j), 0.0 - load(residuals, j)), size)
    mu = rules.BAND_MU * total(size) / len(mass)
    for j in range(vectors):
        e, width = load(residuals, j), mu / load(mass, j)
        t = max(e, 0.0 - e) / (2.0 * width)
        lesser = width * (1.0 + 1.0 / (root(fma(t, t, 1.0)) + t))
        u, v = max(e, 0.0) + lesser, max(0.0 - e, 0.0) + lesser
        store(state.u, j, u)
        store(state.v, j, v)
        store(state.d, j, mu / v)
        store(state.s, j, mu / u)
    return 2 * len(mass) * mu


@compiled
def _iterate(
    equations: Equations, units: int, width: int, state: State, first_d: Floats, score: Floats, gap: float
) -> tuple[float, float, float]:
    """One predictor-corrector step. Returns the new gap, and the primal and dual step lengths."""
    (d, s, u, v, side, delta, next_u, next_v), q, vectors = state, equations.q, len(first_d) // WIDTH
    for j in range(vectors):
        weight = load(d, j) * load(s, j) / fma(load(v, j), load(s, j), load(u, j) * load(d, j))
        store(q, j, weight)
        store(side, j, fma(weight, load(u, j) - load(v, j), load(d, j) - load(first_d, j)))
    weigh(equations, units, width)
    factor(equations)
    _solve(equations, units, score, side)
    primal_fall = dual_fall = first_order = second_order = spread(0.0)
    for j in range(vectors):
        e = load(u, j) - load(v, j)
        change = load(q, j) * (e - load(side, j))
        over_d, over_s = change / load(d, j), change / load(s, j)
        primal_fall = max(max(0.0 - over_d, over_s), primal_fall)
        dual_fall = max(1.0 + max(over_d, 0.0 - over_s), dual_fall)
        first_order, second_order = fma(change, e, first_order), fma(change, load(side, j), second_order)
        store(next_v, j, load(v, j) * over_d * (over_d + 1.0))
        store(next_u, j, load(u, j) * over_s * (over_s - 1.0))
    primal, dual = _step_length(largest(primal_fall)), _step_length(largest(dual_fall))
    predicted = gap * (1 - dual) + (dual - primal) * total(first_order) + primal * dual * total(second_order)
    left = max(predicted, 0.0) / gap
    mu = gap * left * left * left / (2 * len(first_d))
    for j in range(vectors):
        store(next_v, j, load(next_v, j) + mu / load(d, j))
        store(next_u, j, load(next_u, j) + mu / load(s, j))
        store(delta, j, (load(u, j) - load(v, j)) + (load(next_v, j) - load(next_u, j)))
        store(side, j, fma(load(q, j), load(delta, j), load(d, j) - load(first_d, j)))
    _solve(equations, units, score, side)
    primal_fall = dual_fall = spread(0.0)
    for j in range(vectors):
        change = load(q, j) * (load(delta, j) - load(side, j))
        over_d, over_s = change / load(d, j), change / load(s, j)
        for_v, for_u = load(next_v, j) / load(v, j) - over_d, load(next_u, j) / load(u, j) + over_s
        primal_fall = max(max(0.0 - over_d, over_s), primal_fall)
        dual_fall = max(1.0 - min(for_v, for_u), dual_fall)
        store(delta, j, change)
        store(next_v, j, for_v)
        store(next_u, j, for_u)
    primal, dual, products = _step_length(largest(primal_fall)), _step_length(largest(dual_fall)), spread(0.0)
    for j in range(vectors):
        store(d, j, fma(primal, load(delta, j), load(d, j)))
        store(s, j, fma(-primal, load(delta, j), load(s, j)))
        store(v, j, load(v, j) * fma(dual, load(next_v, j), 1 - dual))
        store(u, j, load(u, j) * fma(dual, load(next_u, j), 1 - dual))
        products += fma(load(v, j), load(d, j), load(u, j) * load(s, j))
    return total(products), primal, dual


@inlined
def _solve(equations: Equations, units: int, score: Floats, side: Floats) -> None:
    _copy(score, equations.step, score.size // WIDTH)
    solve(equations, units, side)


@compiled
def _record(equations: Equations, state: State, dual: Floats, score: Floats) -> None:
    """Replace the profile's duals and score by the optimum's."""
    for j in range(len(dual) // WIDTH):
        store(state.side, j, load(state.d, j) - load(dual, j))
        store(dual, j, load(state.d, j))
    _copy(score, equations.step, score.size // WIDTH)
    add_rows(equations, state.side)
    _copy(equations.step, score, score.size // WIDTH)


@inlined
def _copy(source: Floats, out: Floats, count: int) -> None:
    for j in range(count):
        store(out, j, load(source, j))


@inlined
def _step_length(fall: float) -> float:
    return rules.STEP_SHARE / max(fall, rules.STEP_SHARE)
