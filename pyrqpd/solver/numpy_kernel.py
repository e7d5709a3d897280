"""Frisch-Newton in NumPy, for a batch at once. docs/method.md derives the steps.

Row weights c are absorbed into the dual: d lies in (0, c) with s = c - d, and the residual e = u - v
is that of the unweighted row. The iterates are those of the weighted rows, and X is never rescaled.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from pyrqpd.solver import rules
from pyrqpd.solver.layout import Layout
from pyrqpd.solver.normal_equations import NormalEquations
from pyrqpd.solver.problem import Batch, Floats, Ints, Limits, Problem, Solution, check_loss

#: Members times stacked rows that go through the iteration together.
PIECE_SIZE = 100_000
#: A warm start's mu is this quantile of the weighted residuals' sizes.
_WARM = 0.3


@dataclass
class _State:
    """The members that are still iterating. Every field has them on its first axis."""

    member: Ints
    beta: Floats
    alpha: Floats
    d: Floats
    s: Floats
    u: Floats
    v: Floats
    #: c (1 - tau): the dual is feasible when A'(d - target) = 0.
    target: Floats
    gap: Floats
    objective: Floats
    exact_fit: Floats
    infeasibility: Floats

    def keep(self, mask: np.ndarray) -> _State:
        return _State(*(getattr(self, f.name)[mask] for f in fields(self)))


def solve(problem: Problem, batch: Batch, limits: Limits) -> Solution:
    """Solve every member, in pieces that stay in the cache."""
    layout = problem.derived(Layout)
    stacked_rows = layout.n_taus * layout.n_rows + (0 if batch.penalty is None else problem.n_units)
    step = min(len(batch), max(1, PIECE_SIZE // stacked_rows))
    scratch = np.empty((7, step, stacked_rows))
    with np.errstate(all="ignore"):  # a breakdown shows as a gap that is not finite
        pieces = [batch[first : first + step] for first in range(0, len(batch), step)]
        return Solution.join([_solve_piece(problem, piece, limits, scratch) for piece in pieces])


def _solve_piece(problem: Problem, batch: Batch, limits: Limits, scratch: Floats) -> Solution:
    layout = problem.derived(Layout)
    solution = Solution.empty(problem, len(batch))
    state = _start(problem, batch, limits.small, scratch[:, : len(batch)])
    for iteration in range(1, limits.maxiter + 2):
        _iterate(layout, state, scratch[:, : len(state.member)], first=iteration == 1)
        converged = _has_converged(state, limits.small)
        done = converged | ~np.isfinite(state.gap) | (iteration > limits.maxiter)
        if done.any():
            members = state.member[done]
            solution.beta[members] = state.beta[done] @ layout.transform.T
            solution.alpha[members[:, None], layout.unit_order] = state.alpha[done]
            solution.iterations[members] = iteration
            solution.converged[members] = converged[done]
            if done.all():
                break
            state = state.keep(~done)
    return solution


def _start(problem: Problem, batch: Batch, small: float, scratch: Floats) -> _State:
    """R's start from least squares, or a well-centred point around the batch's own start."""
    layout = problem.derived(Layout)
    y, c, tau, q, work = scratch[:5]

    def stack(out: Floats, rows: Floats, penalty_rows: Floats | float) -> None:
        layout.split(out)[0][...], layout.split(out)[1][...] = rows, penalty_rows

    weights = np.ones((1, 1)) if batch.weights is None else batch.weights[:, layout.row_order]
    penalty = 0.0 if batch.penalty is None else batch.penalty[:, layout.unit_order]
    stack(y, batch.y.take(layout.row_order, axis=-1), 0.0)
    stack(c, weights[:, None] * problem.tauw[:, None], penalty)
    stack(tau, problem.taus[:, None], 0.5)
    size = np.vecdot(c, np.abs(y, out=work))
    exact_fit = np.where(size > 0, rules.EXACT_FIT * size, 1.0)
    np.maximum(c, rules.ZERO_WEIGHT, out=c)

    if batch.start is None:
        beta, alpha = NormalEquations(layout, np.multiply(c, c, out=q)).solve(np.multiply(q, y, out=work))
    else:
        beta = np.tile(np.linalg.solve(layout.transform, batch.start[0].T).T, (len(batch), 1, 1))
        alpha = np.tile(batch.start[1][layout.unit_order], (len(batch), 1))
    e = np.subtract(y, layout.multiply(beta, alpha, work, q), out=y)
    objective = np.maximum(np.vecdot(c, check_loss(e, tau)), exact_fit)
    target, tolerance = c * (1 - tau), rules.tolerance(small, objective)[:, None]
    if batch.start is None:
        u, v = _split(e, np.divide(tolerance, c, out=q))
        d = target.copy() if problem.starts is None else c / 2
        s = c - d
    else:
        sizes = c * np.abs(e)
        mu = np.quantile(sizes[sizes > tolerance], _WARM) if (sizes > tolerance).any() else tolerance
        u, v = _central(e, mu / c)
        d, s = mu / v, mu / u
    gap = np.vecdot(v, d) + np.vecdot(u, s)
    members = np.arange(len(batch))
    return _State(members, beta, alpha, d, s, u, v, target, gap, objective, exact_fit, np.ones(len(batch)))


def _split(e: Floats, nudge: Floats) -> tuple[Floats, Floats]:
    """R's u and v: the parts of e, both raised by the nudge where e is smaller than that."""
    nudge *= np.abs(e) < nudge
    nudge += rules.ZERO_SLACK
    return np.maximum(e, 0) + nudge, np.maximum(-e, 0) + nudge


def _central(e: Floats, width: Floats) -> tuple[Floats, Floats]:
    """The u and v of the central path: u - v = e, and 1/u + 1/v = 1/width."""
    t = np.abs(e) / (2 * width)
    lesser = width * (1 + 1 / (np.hypot(1, t) + t))
    return np.maximum(e, 0) + lesser, np.maximum(-e, 0) + lesser


def _iterate(layout: Layout, state: _State, scratch: Floats, *, first: bool) -> None:
    """One predictor-corrector step, in place."""
    d, s, u, v = state.d, state.s, state.u, state.v
    q, e, r, delta_d, work, to_v, to_u = scratch
    np.add(np.divide(v, d, out=q), np.divide(u, s, out=work), out=q)
    np.divide(1.0, q, out=q)
    system = NormalEquations(layout, q)

    def direction() -> tuple[Floats, Floats]:
        """Solve for the current e, and leave the change of d in delta_d."""
        np.add(np.multiply(q, e, out=work), r, out=work)
        beta, alpha = system.solve(work)
        np.subtract(e, layout.multiply(beta, alpha, delta_d, work), out=delta_d)
        np.multiply(delta_d, q, out=delta_d)
        return beta, alpha

    np.subtract(u, v, out=e)
    np.subtract(d, state.target, out=r)
    direction()
    mu = _centring(state, scratch, first=first)[:, None]
    # The corrector moves v by to_v - v (1 + delta_d / d), and u by to_u - u (1 - delta_d / s).
    np.divide(np.add(to_v, mu, out=to_v), d, out=to_v)
    np.divide(np.subtract(mu, to_u, out=to_u), s, out=to_u)
    e += to_v
    e -= to_u
    _move(state, *direction(), scratch)


def _centring(state: _State, scratch: Floats, *, first: bool) -> Floats:
    """Mehrotra's mu from the predictor. Leaves -delta_d delta_v in to_v and -delta_d delta_u in to_u."""
    d, s, u, v = state.d, state.s, state.u, state.v
    _, e, _, delta_d, _, to_v, to_u = scratch
    np.divide(delta_d, d, out=to_v)
    np.divide(delta_d, s, out=to_u)
    primal = _step_length(-to_v.min(axis=1), to_u.max(axis=1))
    np.add(to_v, 1.0, out=to_v)
    np.subtract(1.0, to_u, out=to_u)
    if first:  # a slack that starts at zero stays there in the predictor, and limits nothing
        to_v *= v > rules.ZERO_SLACK
        to_u *= u > rules.ZERO_SLACK
    dual = _step_length(to_v.max(axis=1), to_u.max(axis=1))
    to_v *= v
    to_u *= u
    second_order = np.vecdot(delta_d, to_u) - np.vecdot(delta_d, to_v)
    to_v *= delta_d
    to_u *= delta_d
    gap = state.gap * (1 - dual) + (dual - primal) * np.vecdot(delta_d, e) + primal * dual * second_order
    return state.gap * (np.maximum(gap, 0) / state.gap) ** 3 / (2 * d.shape[1])


def _move(state: _State, delta_beta: Floats, delta_alpha: Floats, scratch: Floats) -> None:
    """Step along the corrector as far as the bounds allow."""
    d, s, u, v = state.d, state.s, state.u, state.v
    over_d, over_s, _, delta_d, _, to_v, to_u = scratch
    np.divide(delta_d, d, out=over_d)
    np.divide(delta_d, s, out=over_s)
    primal = _step_length(-over_d.min(axis=1), over_s.max(axis=1))
    # A full step would multiply v and u by these factors.
    np.subtract(np.divide(to_v, v, out=to_v), over_d, out=to_v)
    np.add(np.divide(to_u, u, out=to_u), over_s, out=to_u)
    dual = _step_length(1 - to_v.min(axis=1), 1 - to_u.min(axis=1))
    for slack, factor in ((v, to_v), (u, to_u)):
        factor *= dual[:, None]
        factor += 1 - dual[:, None]
        slack *= factor
    delta_d *= primal[:, None]
    d += delta_d
    s -= delta_d
    state.beta += dual[:, None, None] * delta_beta
    state.alpha += dual[:, None] * delta_alpha
    state.gap = np.vecdot(v, d) + np.vecdot(u, s)
    state.infeasibility *= 1 - primal


def _step_length(fall: Floats, other_fall: Floats) -> Floats:
    """The step, given the largest shares that a full step would take from two positive vectors."""
    return rules.STEP_SHARE / np.maximum(np.maximum(fall, other_fall), rules.STEP_SHARE)


def _has_converged(state: _State, small: float) -> np.ndarray:
    """Apply the stopping rule. The objective only falls, so it is refreshed only for candidates."""
    converged = state.gap < rules.tolerance(small, state.objective)
    converged &= state.infeasibility < rules.INFEASIBILITY * small
    if converged.any():
        d, s, u, v, target = (x[converged] for x in (state.d, state.s, state.u, state.v, state.target))
        objective = np.vecdot(d + s - target, u) + np.vecdot(target, v)
        state.objective[converged] = np.maximum(objective, state.exact_fit[converged])
        converged &= state.gap < rules.tolerance(small, state.objective)
    return converged
