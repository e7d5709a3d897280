"""The steps of `near/` that take the time, compiled by Numba."""

from __future__ import annotations

import math
from dataclasses import fields

import numpy as np

from pyrqpd.solver import indicators
from pyrqpd.solver.compiled import band_equations, band_steps
from pyrqpd.solver.compiled.arrays import plain, vectors
from pyrqpd.solver.compiled.band import Histogram, Places, bands
from pyrqpd.solver.compiled.lanes import WIDTH
from pyrqpd.solver.compiled.profile import Data, Found, Room, Table, profiles
from pyrqpd.solver.near.backend import Backend
from pyrqpd.solver.near.band import BINS, Band, Size, lowest_bins
from pyrqpd.solver.near.entries import Entries, Members, Profile
from pyrqpd.solver.near.reduced import Optimum
from pyrqpd.solver.problem import Floats, Ints, Problem

#: Without effects, so many rows are held at a time.
_RUN = 64


def _columns(problem: Problem) -> tuple[Floats, Ints]:
    """The dense columns in the coordinates of `Entries`, and each row's dummy."""
    entries, found = problem.derived(Entries), problem.derived(indicators.find)
    levels = found[1] if found else np.zeros(entries.n_rows)
    return plain(problem.X @ entries.transform[:, : entries.n_dense]), levels.astype(np.intp)


def _starts(problem: Problem) -> Ints:
    n = len(problem.X)
    return np.array(np.r_[0:n:_RUN, n] if problem.starts is None else problem.starts, np.intp)


def _table(problem: Problem) -> Table:
    entries = problem.derived(Entries)
    return Table(
        *problem.derived(_columns),
        problem.derived(_starts),
        problem.starts is not None,
        plain(problem.taus),
        plain(problem.tauw),
        entries.steadiness,
        entries.tag_bits,
    )


class _Profiler:
    """As `near.profile.Profiler`."""

    def __init__(self, problem: Problem, members: Members) -> None:
        self._problem, self._members, self._table = problem, members, _table(problem)
        self._data = Data(plain(members.y), plain(members.weights), plain(members.penalty))
        n_taus, self._entries = len(problem.taus), problem.derived(Entries)
        slopes, places = n_taus * (problem.X.shape[1] + 1), 1 + n_taus * np.diff(self._table.starts).max()
        self._room = Room._make([*vectors([slopes, slopes, places, places]), np.empty((7, WIDTH), np.intp)])
        self._effects = np.zeros((members.count, problem.n_units))

    def __call__(self, beta: Floats) -> Profile:
        return self._profile(beta)[0]

    def with_effects(self, beta: Floats) -> tuple[Profile, Floats]:
        profile, found = self._profile(beta, with_centres=True)
        return profile, found.centres

    def with_band(self, beta: Floats, size: Size) -> tuple[Profile, Band]:
        (profile, found), n_taus = self._profile(beta, with_residuals=True), self._entries.n_taus
        quotas, reach = np.array([size.quota] * n_taus + [size.penalties], np.intp), np.empty(n_taus + 1)
        bins, counts = np.empty(self._entries.count, np.int16), np.empty((n_taus + 1, BINS), np.intp)
        histogram = Histogram(bins, counts, quotas, np.empty_like(quotas), reach, reach.view(np.int64))
        shape = len(beta), size.places
        band = Band(*np.empty((3, *shape), np.intp), *np.empty((4, *shape)))
        lowest = lowest_bins(self._problem, self._members, profile.objective)
        bands(self._table, self._data, found, lowest, histogram, _places(band))
        return profile, band

    def _profile(
        self, beta: Floats, *, with_residuals: bool = False, with_centres: bool = False
    ) -> tuple[Profile, Found]:
        self._effects, (stretch, below) = self._effects.copy(), np.empty((2, *self._effects.shape))
        residuals = np.empty((len(beta), self._entries.count if with_residuals else 0))
        centres = np.empty((len(beta), self._entries.n_units if with_centres else 0))
        found = Found(
            np.empty(len(beta)), np.empty(beta.shape), self._effects, stretch, below, residuals, centres
        )
        profiles(self._table, self._data, plain(beta), self._room, found)
        return Profile(beta, found.objective, found.score, found.effects, found.stretch), found


def _places(band: Band) -> Places:
    return Places._make(getattr(band, field.name) for field in fields(band))


def _padded(problem: Problem) -> int:
    return problem.X.shape[1] + -problem.X.shape[1] % WIDTH


def _room(*shapes: tuple[int, ...]) -> list[Floats]:
    """Zeroed arrays that start on whole vectors. Each shape holds a whole number of them."""
    arrays = vectors([math.prod(shape) // WIDTH for shape in shapes])
    return [array.reshape(shape) for array, shape in zip(arrays, shapes, strict=True)]


def _equations(problem: Problem, size: Size) -> band_equations.Equations:
    n_taus, padded, units = len(problem.taus), _padded(problem), WIDTH * (size.units // WIDTH + 2)
    order, by_tau = n_taus * padded, (n_taus + 1, padded)
    rows, q, inverse, effects, matrix, diagonal, means, step = _room(
        (size.places, padded), (size.places,), (units,), (units,), (order, order), (order,), by_tau, by_tau
    )
    tau, dummy, unit = np.empty((3, size.places), np.intp)
    starts, taus = np.zeros(units, np.intp), np.empty(n_taus, np.intp)
    return band_equations.Equations(
        rows, tau, dummy, unit, q, starts, inverse, effects, matrix, diagonal, taus, means, step
    )


def _normal_matrices(problem: Problem, band: Band, size: Size, q: Floats) -> Floats:
    slopes = len(problem.taus) * problem.X.shape[1]
    out = np.empty((len(q), slopes, slopes))
    band_equations.matrices(_table(problem), _places(band), q, _equations(problem, size), out)
    return out


def _solve_band(problem: Problem, band: Band, size: Size, score: Floats, gaps: Floats, most: int) -> Optimum:
    p, state = score.shape[2], band_steps.State(*_room(*[(size.places,)] * len(band_steps.State._fields)))
    padded = np.zeros((*score.shape[:2], _padded(problem)))
    padded[..., :p] = score
    found = Optimum.at_profile(band, padded)
    optima = band_steps.Optima(found.step, found.dual, found.score, found.iterations, found.converged)
    band_steps.optima(_table(problem), _places(band), p, gaps, most, _equations(problem, size), state, optima)
    found.step, found.score = found.step[..., :p], found.score[..., :p]
    return found


NUMBA = Backend(_Profiler, _normal_matrices, _solve_band, piece_size=400_000, lanes=WIDTH)
