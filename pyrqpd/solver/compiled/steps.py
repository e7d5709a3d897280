"""The Frisch-Newton steps of `numpy_kernel`, in three passes over the rows for each iteration.

The corrector's right-hand side is linear in mu, so its parts are summed before mu is known. With c = d + s,
the dual's excess over c (1 - tau) is tau d - (1 - tau) s, and the objective is the gap plus excess times e.
"""

from __future__ import annotations

from pyrqpd.solver import rules
from pyrqpd.solver.compiled.arrays import CHANGE, FOR_U, FOR_V, SLOTS, D, Design, Rows, S, Sums, System, U, V
from pyrqpd.solver.compiled.lanes import (
    Lanes,
    compiled,
    fma,
    if_greater,
    inlined,
    keep_rolled,
    load,
    spread,
    store,
)
from pyrqpd.solver.compiled.passes import fitting, weighing
from pyrqpd.solver.compiled.system import factor, project

Carry = tuple[Lanes, ...]


@inlined
def tolerance(small: float, objective: Lanes) -> Lanes:
    """As `rules.tolerance`."""
    return small * objective / min(max(objective, rules.ORDINARY_LOW), rules.ORDINARY_HIGH)


@compiled
def start(design: Design, rows: Rows, sums: Sums, system: System, small: float) -> Lanes:
    """Least squares and the first state, from y in u and c in s. Returns the objective of an exact fit."""
    size = _least_squares(design, rows, sums, spread(0.0))
    exact_fit = if_greater(size, 0.0, size * rules.EXACT_FIT, 1.0)
    factor(design, sums, system, rules.RIDGE)
    project(design, sums, system, sums.predictor)
    gap = tolerance(small, max(_residuals(design, rows, sums, spread(0.0)), exact_fit))
    share = 0.5 if design.has_effects else 1.0 - design.taus[0]
    for j in range(0, len(rows), SLOTS):
        e, c = load(rows, j + U), load(rows, j + S)
        nudge = gap / c
        nudge = if_greater(nudge, max(e, 0.0 - e), nudge, 0.0) + rules.ZERO_SLACK
        store(rows, j + U, max(0.0, e) + nudge)  # in this order, max keeps a NaN
        store(rows, j + V, max(0.0, 0.0 - e) + nudge)
        store(rows, j + D, c * share)
        store(rows, j + S, c - c * share)
        store(rows, j + CHANGE, spread(0.0))
        store(rows, j + FOR_V, spread(0.0))
        store(rows, j + FOR_U, spread(0.0))
    return exact_fit


@weighing
@inlined
def _least_squares(rows: Rows, j: int, tau: float, size: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    y, weight = load(rows, j + U), load(rows, j + S)
    c = max(weight, rules.ZERO_WEIGHT)
    store(rows, j + S, c)
    return c * c, c * c * y, spread(0.0), fma(weight, max(y, 0.0 - y), size)


@fitting
@inlined
def _residuals(rows: Rows, j: int, tau: float, fitted: Lanes, objective: Lanes) -> tuple[Lanes, Lanes]:
    e = load(rows, j + U) - fitted
    store(rows, j + U, e)
    return e, fma(load(rows, j + S), tau * e - min(e, 0.0), objective)


@compiled
def move(design: Design, rows: Rows, sums: Sums, primal: Lanes, dual: Lanes) -> tuple[Lanes, Lanes]:
    """Take the step, and form the next normal equations. Returns the gap and the objective."""
    keep_rolled()
    gap, rest, _, _ = _move(design, rows, sums, (spread(0.0), spread(0.0), primal, dual))
    return gap, gap + rest


@weighing
@inlined
def _move(rows: Rows, j: int, tau: float, carry: Carry) -> tuple[Lanes, Lanes, Lanes, Carry]:
    gap, rest, primal, dual = carry
    change = primal * load(rows, j + CHANGE)
    d, s = load(rows, j + D) + change, load(rows, j + S) - change
    v = load(rows, j + V) * fma(dual, load(rows, j + FOR_V), 1.0 - dual)
    u = load(rows, j + U) * fma(dual, load(rows, j + FOR_U), 1.0 - dual)
    g = 1.0 / fma(v, s, u * d)
    store(rows, j + D, d)
    store(rows, j + S, s)
    store(rows, j + V, v)
    store(rows, j + U, u)
    store(rows, j + FOR_V, g)
    q, e, excess = d * s * g, u - v, fma(tau, d, (tau - 1.0) * s)
    return q, fma(q, e, excess), (s - d) * g, (gap + fma(v, d, u * s), fma(excess, e, rest), primal, dual)


@compiled
def direction(
    design: Design, rows: Rows, sums: Sums, system: System, gap: Lanes, first: bool
) -> tuple[Lanes, Lanes]:
    """Predict and correct. Returns the primal and dual step lengths."""
    zero = spread(0.0)
    factor(design, sums, system, rules.RIDGE)
    project(design, sums, system, sums.predictor)
    low_d, high_d, low_s, high_s, first_order, second_order = _predict(
        design, rows, sums, (zero, zero, zero, zero, zero, zero)
    )
    primal_fall = max(0.0 - low_d, high_s)
    dual_fall = _first_dual_fall(rows) if first else 1.0 + max(high_d, 0.0 - low_s)
    primal, dual = _step_length(primal_fall), _step_length(dual_fall)
    left = max(gap * (1.0 - dual) + (dual - primal) * first_order + primal * dual * second_order, 0.0) / gap
    mu = gap * left * left * left / (2.0 * (len(rows) // SLOTS))
    side = sums.corrector
    for j in range(len(side)):
        store(side, j, load(sums.predictor, j) + fma(mu, load(sums.centring, j), load(side, j)))
    project(design, sums, system, side)
    primal_fall, least_factor, _ = _correct(design, rows, sums, (zero, spread(1.0), mu))
    return _step_length(primal_fall), _step_length(1.0 - least_factor)


@inlined
def _state(rows: Rows, j: int) -> Carry:
    return load(rows, j + D), load(rows, j + S), load(rows, j + U), load(rows, j + V), load(rows, j + FOR_V)


@inlined
def _step_length(fall: Lanes) -> Lanes:
    return rules.STEP_SHARE / max(fall, rules.STEP_SHARE)


@compiled
def _first_dual_fall(rows: Rows) -> Lanes:
    """A slack that starts at zero stays there in the predictor, and limits nothing."""
    fall = spread(0.0)
    for j in range(0, len(rows), SLOTS):
        ratio = load(rows, j + CHANGE)
        v_fall = if_greater(load(rows, j + V), rules.ZERO_SLACK, 1.0 + ratio * load(rows, j + S), 0.0)
        u_fall = if_greater(load(rows, j + U), rules.ZERO_SLACK, 1.0 - ratio * load(rows, j + D), 0.0)
        fall = max(max(v_fall, u_fall), fall)
    return fall


@inlined
def _predict_row(rows: Rows, j: int, tau: float, fitted: Lanes, carry: Carry) -> tuple[Lanes, Carry]:
    low_d, high_d, low_s, high_s, first_order, second_order = carry
    d, s, u, v, g = _state(rows, j)
    e = u - v
    ratio = g * (e - fitted)
    store(rows, j + CHANGE, ratio)
    over_d, over_s, delta_d = ratio * s, ratio * d, ratio * (d * s)
    return delta_d * fma(g * (v * s * s - u * d * d), ratio, 1.0), (
        min(low_d, over_d),
        max(high_d, over_d),
        min(low_s, over_s),
        max(high_s, over_s),
        fma(delta_d, e, first_order),
        fma(delta_d, fitted, second_order),
    )


_predict = fitting(_predict_row, summed=True)


@fitting
@inlined
def _correct(rows: Rows, j: int, tau: float, fitted: Lanes, carry: Carry) -> tuple[Lanes, Carry]:
    primal_fall, least_factor, mu = carry
    d, s, u, v, g = _state(rows, j)
    over_d, over_s = load(rows, j + CHANGE) * s, load(rows, j + CHANGE) * d
    for_v, for_u = mu / (d * v) + fma(over_d, over_d, over_d), mu / (s * u) + (over_s * over_s - over_s)
    ratio = g * (fma(v, for_v, u - v - fitted) - u * for_u)
    over_d, over_s = ratio * s, ratio * d
    for_v, for_u = for_v - over_d, for_u + over_s
    store(rows, j + CHANGE, over_d * d)
    store(rows, j + FOR_V, for_v)
    store(rows, j + FOR_U, for_u)
    return ratio, (max(max(0.0 - over_d, over_s), primal_fall), min(min(for_v, for_u), least_factor), mu)
