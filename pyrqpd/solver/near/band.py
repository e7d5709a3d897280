"""The entries that may change sign, as a small program of their own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyrqpd.solver import rules
from pyrqpd.solver.near.entries import ByMember, Entries, Members, Profile, Signs
from pyrqpd.solver.problem import Floats, Ints, Problem

#: A band keeps the same share of the penalties as of the rows, and this many more, as they fix the intercept.
_FEWEST_PENALTIES = 8
#: A unit whose duals can move by less than this share of their range has nothing to decide.
STUCK = 1e-9
#: A positive double's bits, shifted by this, number its bin: there are eight to each doubling.
BIN_SHIFT = 49
#: The bins of a histogram of distances, and how many of them lie below the mean loss. The last is open.
BINS, BINS_BELOW = 256, 200


class Size(NamedTuple):
    """The most that a band holds. It is the same for all members, so that they can be solved together."""

    #: Entries of each tau, and penalties, that are not pivots.
    quota: int
    penalties: int
    units: int
    places: int

    @classmethod
    def of(cls, problem: Problem, quota: int) -> Size:
        """The places are a multiple of four, which suits vector instructions."""
        n_taus = len(problem.taus)
        penalties = min(problem.n_units, quota * problem.n_units // len(problem.X) + _FEWEST_PENALTIES)
        units = min(problem.n_units, quota * n_taus + penalties)
        places = quota * n_taus + penalties + units
        return cls(quota, penalties, units, places + -places % 4)


@dataclass(eq=False)
class Band(ByMember):
    """Member by place, in order of tau. Spare places hold entries that touch no coefficient."""

    #: A penalty's tau, and a spare place's, is the number of taus.
    tau: Ints
    row: Ints
    #: Numbered from 1 within the member. An entry without an effect has 0.
    unit: Ints
    residuals: Floats
    mass: Floats
    #: The dual at the profile: the mass where the residual is positive, and zero where it is negative.
    dual: Floats
    #: How far from its pivot the entry could have been, and still be kept.
    width: Floats


def select(
    problem: Problem, members: Members, profile: Profile, signs: Signs, size: Size, spare: Floats
) -> Band:
    """The entries of each tau that are nearest to changing places with their pivots, and those pivots.

    `spare` is room for a number for each entry.
    """
    entries, lowest = problem.derived(Entries), lowest_bins(problem, members, profile.objective)
    kept, reach = _nearest(entries, _distances(problem, members, profile, signs, spare), lowest, size)
    is_active = np.zeros(signs.pivots.shape, bool)
    if entries.n_units:
        member, _, _, unit = _locate(entries, kept)
        is_active[member, unit] = True
        np.put_along_axis(kept, signs.pivots, is_active, axis=1)
    member, tau, row, unit = _locate(entries, kept)
    is_penalty = tau == entries.n_taus
    e = signs.residuals[member, tau * entries.n_rows + row]
    mass = members.weights[member % len(members.weights), row] * np.append(problem.tauw, 0)[tau]
    mass[is_penalty] = members.penalty[member[is_penalty] % len(members.penalty), row[is_penalty]]
    width = reach[member, tau] / entries.steadiness[row + entries.n_rows * is_penalty]
    dual, is_free = mass * (e >= 0), np.ones(len(e), bool)
    if entries.n_units:
        unit = unit + member * entries.n_units
        dual -= (e == 0) * signs.below.take(unit)
        above, whole = np.bincount(unit, dual), np.bincount(unit, mass)
        is_free = (np.minimum(above, whole - above) > STUCK * whole)[unit]
        unit = is_active.cumsum(axis=1).take(unit)
    is_filled = np.arange(size.places) < np.bincount(member[is_free], minlength=len(kept))[:, None]

    def placed(values: np.ndarray, spare: float) -> np.ndarray:
        out = np.full(is_filled.shape, spare, values.dtype)
        out[is_filled] = values[is_free]
        return out

    return Band(
        placed(tau, entries.n_taus),
        placed(row, 0),
        placed(unit, 0),
        placed(e, 0),
        placed(mass, 1),
        placed(dual, 0.5),
        placed(width, 0),
    )


def _distances(
    problem: Problem, members: Members, profile: Profile, signs: Signs, distance: Floats
) -> Floats:
    """Fill in how far the slopes must move to change each sign. Pivots and zero weights count as far."""
    entries = problem.derived(Entries)
    (rows, penalties), (row_residuals, penalty_residuals) = map(entries.split, (distance, signs.residuals))
    if entries.n_units:  # on a flat stretch, an entry below it has to pass the upper end
        np.subtract(profile.stretch.repeat(problem.sizes, axis=1)[:, None], row_residuals, out=rows)
        np.subtract(profile.stretch, penalty_residuals, out=penalties)
        np.maximum(distance, signs.residuals, out=distance)
        np.put_along_axis(distance, signs.pivots, np.inf, axis=1)
    else:
        np.abs(signs.residuals, out=distance)
    rows *= entries.steadiness[: entries.n_rows]
    penalties *= entries.steadiness[entries.n_rows :]
    np.copyto(rows, np.inf, where=members.weights[:, None] <= rules.ZERO_WEIGHT)
    np.copyto(penalties, np.inf, where=members.penalty <= rules.ZERO_WEIGHT)
    return distance


def lowest_bins(problem: Problem, members: Members, objective: Floats) -> Ints:
    """By member: where the histogram of distances starts, far below the mean loss of an entry."""
    mean_loss = objective / (members.weights.sum(axis=1) * problem.tauw.sum())
    return (mean_loss.view(np.int64) >> BIN_SHIFT) - BINS_BELOW


def _nearest(entries: Entries, distance: Floats, lowest: Ints, size: Size) -> tuple[np.ndarray, Floats]:
    """Which distances are under their bound, and the bounds: member by tau and then the penalties.

    A bound is the edge of the last bin that fits the quota, since a histogram is far quicker than a sort. It
    is zero if ties overflow the first bin. The distances are overwritten.
    """
    bins, groups = distance.view(np.int64), entries.n_taus + 1
    bins >>= BIN_SHIFT
    bins -= lowest[:, None]
    np.clip(bins, 0, BINS - 1, out=bins)
    firsts = BINS * np.arange(len(bins) * groups).reshape(-1, groups)
    rows, penalties = entries.split(bins)
    rows += firsts[:, :-1, None]
    penalties += firsts[:, -1:]
    counts = np.bincount(bins.ravel(), minlength=firsts.size * BINS).reshape(-1, groups, BINS)
    quotas = np.array([size.quota] * entries.n_taus + [size.penalties])[:, None]
    within = counts[..., :-1].cumsum(axis=-1)
    within *= within <= quotas
    ends, kept = np.where(within.any(axis=-1), within.argmax(axis=-1) + 1, 0), np.empty(bins.shape, bool)
    kept_rows, kept_penalties = entries.split(kept)
    np.less(rows, (firsts + ends)[:, :-1, None], out=kept_rows)
    np.less(penalties, (firsts + ends)[:, -1:], out=kept_penalties)
    return kept, np.where(ends > 0, ((lowest[:, None] + ends) << BIN_SHIFT).view(float), 0)


def _locate(entries: Entries, kept: np.ndarray) -> tuple[Ints, Ints, Ints, Ints]:
    """The member, tau, row and unit of the kept entries. A penalty's row is its unit."""
    at = np.flatnonzero(kept)
    member = at // entries.count
    at -= member * entries.count
    tau = at // entries.n_rows
    row = at - tau * entries.n_rows
    if not entries.n_units:
        return member, tau, row, np.zeros_like(row)
    return member, tau, row, np.where(tau < entries.n_taus, entries.unit_of_row.take(row), row)
