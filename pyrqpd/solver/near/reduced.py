"""Frisch-Newton on a band, in NumPy. The entries outside it keep their duals, and so are a linear term."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pyrqpd.solver import rules
from pyrqpd.solver.near.band import Band, Size
from pyrqpd.solver.near.entries import ByMember, Entries
from pyrqpd.solver.problem import Floats, Ints, Problem


@dataclass(eq=False)
class Optimum(ByMember):
    """Of a band's program. Where none was found, the slopes and the duals stay those of the profile."""

    #: The change in the slopes, member by tau by column.
    step: Floats
    #: Member by place.
    dual: Floats
    #: The score at these duals, which vanishes if they are feasible.
    score: Floats
    iterations: Ints
    converged: np.ndarray

    @classmethod
    def at_profile(cls, band: Band, score: Floats) -> Optimum:
        """Room for a solver to fill."""
        count = len(score)
        return cls(
            np.zeros(score.shape),
            band.dual.copy(),
            score.copy(),
            np.zeros(count, np.intp),
            np.zeros(count, bool),
        )


class Factors:
    """Cholesky factors of symmetric matrices, member by member. One that fails solves to NaN."""

    def __init__(self, matrices: Floats) -> None:
        self._factors, diagonals = [], np.einsum("bii->bi", matrices)
        diagonals[diagonals == 0] = np.finfo(float).max  # a column that the band lacks does not move
        for matrix in matrices:
            factor, failed = lapack.dpotrf(matrix.T, True, False, True)
            self._factors.append(factor * np.nan if failed else factor)

    def solve(self, sides: Floats) -> Floats:
        """For member by tau by column."""
        pairs = zip(self._factors, sides.reshape(len(sides), -1), strict=True)
        return np.array([lapack.dpotrs(factor, side, True)[0] for factor, side in pairs]).reshape(sides.shape)


@dataclass(eq=False)
class _Design(ByMember):
    """The band's rows of X."""

    #: Member by place by column, and its transpose.
    rows: Floats
    columns: Floats
    tau: Ints
    unit: Ints
    #: Member by tau: where its places start. One more gives the end of the last.
    bounds: Ints

    @classmethod
    def of(cls, problem: Problem, band: Band) -> _Design:
        entries, taus = problem.derived(Entries), np.arange(len(problem.taus) + 1)
        columns = entries.transform.T @ problem.X.T.take(band.row, axis=1).swapaxes(0, 1)
        columns *= band.tau[:, None] < entries.n_taus
        bounds = np.array([np.searchsorted(one, taus) for one in band.tau])
        tau = np.minimum(band.tau, entries.n_taus - 1)
        return cls(columns.swapaxes(1, 2).copy(), columns, tau, band.unit, bounds)

    @property
    def n_taus(self) -> int:
        return self.bounds.shape[1] - 1

    @cached_property
    def _runs(self) -> list[tuple[tuple[int, int], tuple[int, slice], Floats]]:
        """For each member and tau: its index among the slopes and among the places, and its rows."""
        return [
            ((i, k), (i, slice(first, last)), self.rows[i, first:last])
            for i, bounds in enumerate(self.bounds.tolist())
            for k, (first, last) in enumerate(pairwise(bounds))
        ]

    def fitted(self, beta: Floats) -> Floats:
        """Member by place."""
        if self.n_taus == 1:
            return (beta @ self.columns)[:, 0]
        fitted = np.zeros(self.tau.shape)
        for slopes, places, rows in self._runs:
            np.dot(rows, beta[slopes], out=fitted[places])
        return fitted

    def sums(self, values: Floats) -> Floats:
        """Of x times a value for each place: member by tau by column."""
        if self.n_taus == 1:
            return values[:, None] @ self.columns.swapaxes(1, 2)
        sums = np.array([np.dot(values[places], rows) for _, places, rows in self._runs])
        return sums.reshape(len(values), self.n_taus, -1)

    def grams(self, q: Floats) -> Floats:
        """The sums of q x x', member by tau by column by column."""
        weighted = self.columns * q[:, None]
        if self.n_taus == 1:
            return (weighted @ self.rows)[:, None]
        grams = np.array([weighted[i, :, run] @ rows for _, (i, run), rows in self._runs])
        return grams.reshape(len(q), self.n_taus, *grams.shape[1:])


class _Equations:
    """A'QA step = score + A'r, with the effects eliminated."""

    def __init__(self, design: _Design, size: Size) -> None:
        (count, places), n_taus, self._design = design.tau.shape, design.n_taus, design
        self._slots = size.units + 1
        self._unit = design.unit + self._slots * np.arange(count)[:, None]
        cells, shape = (
            (self._unit * n_taus + design.tau).ravel(),
            (count * self._slots * n_taus, count * places),
        )
        self._by_cell = sparse.csc_array((np.ones(len(cells)), cells, np.arange(len(cells) + 1)), shape=shape)

    def weigh(self, q: Floats) -> Floats:
        """Take these weights. Returns the matrices of the slopes."""
        design, self._q = self._design, q
        grams = design.grams(q)
        count, n_taus, p, _ = grams.shape
        if self._slots == 1:
            matrices = grams[:, 0]
        else:
            diagonal = self._unit_sums(q)
            self._inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
            self._inverse[:: self._slots] = 0
            self._by_cell.data = (q * np.sqrt(self._inverse).take(self._unit)).ravel()
            coupling = (self._by_cell @ design.rows.reshape(-1, p)).reshape(count, self._slots, -1)
            matrices = coupling.swapaxes(1, 2) @ coupling
            np.negative(matrices, out=matrices)
            np.einsum("bkikj->bkij", matrices.reshape(count, n_taus, p, n_taus, p))[...] += grams
        ridge = rules.BAND_RIDGE * grams.diagonal(0, 2, 3).reshape(count, -1)
        np.einsum("bii->bi", matrices)[...] += ridge
        return matrices

    def solve(self, factors: Factors, score: Floats, r: Floats) -> tuple[Floats, Floats]:
        """The step in the slopes, and what it and the effects' step add to the fit at each place."""
        if self._slots == 1:
            step = factors.solve(score + self._design.sums(r))
            return step, self._design.fitted(step)
        effects = self._effects(r)
        step = factors.solve(score + self._design.sums(r - self._q * effects))
        fitted = self._design.fitted(step)
        return step, fitted + effects - self._effects(self._q * fitted)

    def _effects(self, r: Floats) -> Floats:
        return (self._unit_sums(r) * self._inverse).take(self._unit)

    def _unit_sums(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self._unit.ravel(), values.ravel(), len(values) * self._slots), float)


@dataclass(eq=False)
class _State(ByMember):
    """The members that are still iterating, in the notation of docs/solver.md. Numbers are columns."""

    member: Ints
    d: Floats
    s: Floats
    u: Floats
    v: Floats
    #: The duals and the score at the profile.
    first_d: Floats
    score: Floats
    step: Floats
    gap: Floats
    infeasibility: Floats


def normal_matrices(problem: Problem, band: Band, size: Size, q: Floats) -> Floats:
    """A'QA with the effects eliminated, member by slope by slope."""
    return _Equations(_Design.of(problem, band), size).weigh(q)


def solve(problem: Problem, band: Band, size: Size, score: Floats, gaps: Floats, most: int) -> Optimum:
    """Iterate until each member's duality gap is under its own of `gaps`, or `most` times."""
    design, state = _Design.of(problem, band), _central_point(band, score)
    found, equations = Optimum.at_profile(band, score), _Equations(design, size)
    ceiling = rules.DIVERGED * state.gap[:, 0]
    for iteration in range(1, most + 1):
        _iterate(state, equations)
        gap = state.gap[:, 0]
        converged = (gap < gaps[state.member]) & (state.infeasibility[:, 0] < rules.BAND_INFEASIBILITY)
        found.iterations[state.member] = iteration
        if converged.any():
            members, left = state.member[converged], state.score + design.sums(state.d - state.first_d)
            found.step[members], found.dual[members] = state.step[converged], state.d[converged]
            found.score[members], found.converged[members] = left[converged], True
        goes_on = ~converged & (gap < ceiling[state.member])
        if not goes_on.any():
            break
        if not goes_on.all():
            design, state = design[goes_on], state[goes_on]
            equations = _Equations(design, size)
    return found


def _central_point(band: Band, score: Floats) -> _State:
    """The point of the central path at the profile's residuals: u s = v d = mu."""
    e, count = band.residuals, len(score)
    mu = rules.BAND_MU * (band.mass * np.abs(e)).mean(axis=1, keepdims=True)
    width = mu / band.mass
    t = np.abs(e) / (2 * width)
    lesser = width * (1 + 1 / (np.sqrt(1 + t * t) + t))
    u, v = np.maximum(e, 0) + lesser, np.maximum(-e, 0) + lesser
    step, gap = np.zeros(score.shape), 2 * e.shape[1] * mu
    return _State(np.arange(count), mu / v, mu / u, u, v, band.dual, score, step, gap, np.ones((count, 1)))


def _iterate(state: _State, equations: _Equations) -> None:
    """One predictor-corrector step, in place."""
    d, s, u, v, gap = state.d, state.s, state.u, state.v, state.gap
    q, e, moved = 1 / (v / d + u / s), u - v, d - state.first_d
    factors = Factors(equations.weigh(q))
    _, fitted = equations.solve(factors, state.score, q * e + moved)
    delta = q * (e - fitted)
    over_d, over_s = delta / d, delta / s
    primal = _step_length(np.maximum(-over_d.min(axis=1), over_s.max(axis=1)))
    dual = _step_length(1 + np.maximum(over_d.max(axis=1), -over_s.min(axis=1)))
    first_order, second_order = np.vecdot(delta, e)[:, None], np.vecdot(delta, fitted)[:, None]
    predicted = gap * (1 - dual) + (dual - primal) * first_order + primal * dual * second_order
    mu = gap * (np.maximum(predicted, 0) / gap) ** 3 / (2 * e.shape[1])
    # What a full step would leave of v and u, if the duals stayed.
    next_v, next_u = mu / d + v * over_d * (over_d + 1), mu / s + u * over_s * (over_s - 1)
    e += next_v - next_u
    step, fitted = equations.solve(factors, state.score, q * e + moved)
    delta = q * (e - fitted)
    over_d, over_s = delta / d, delta / s
    for_v, for_u = next_v / v - over_d, next_u / u + over_s
    primal = _step_length(np.maximum(-over_d.min(axis=1), over_s.max(axis=1)))
    dual = _step_length(1 - np.minimum(for_v.min(axis=1), for_u.min(axis=1)))
    delta *= primal
    d += delta
    s -= delta
    v *= dual * for_v + (1 - dual)
    u *= dual * for_u + (1 - dual)
    state.step += dual[..., None] * step
    state.gap = (np.vecdot(v, d) + np.vecdot(u, s))[:, None]
    state.infeasibility *= 1 - primal


def _step_length(fall: Floats) -> Floats:
    """The step, given the largest share that a full one would take from any variable."""
    return rules.STEP_SHARE / np.maximum(fall, rules.STEP_SHARE)[:, None]
