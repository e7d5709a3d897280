"""The objective with the effects minimised out, in NumPy: a unit's effect is a quantile of its entries."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain

import numpy as np

from pyrqpd.solver import rules
from pyrqpd.solver.near.band import Band, Size, select
from pyrqpd.solver.near.entries import Entries, Members, Profile, Signs
from pyrqpd.solver.problem import Floats, Ints, Problem

#: Units are sorted together if their lengths differ by less than this factor.
_ALIKE = 1.4
#: A group has about this many entries at most, so that it is sorted in the cache.
_GROUP_SIZE = 200_000


@dataclass(frozen=True, eq=False)
class _Group:
    """Units of about one length."""

    units: Ints
    #: Unit by place: its entries, the penalty first. Shorter units are padded with the entry after the last.
    entries: Ints


class _Places:
    """Each unit's entries in a row of their own, for sorting."""

    def __init__(self, problem: Problem) -> None:
        assert problem.starts is not None
        entries, grade = problem.derived(Entries), np.floor(np.log(problem.sizes) / np.log(_ALIKE))
        self.groups, place = [], np.empty(entries.count + 1, np.min_scalar_type(-entries.tag_bits))
        # Narrow indices save memory, but are widened at every use.
        index = np.int32 if _GROUP_SIZE < entries.count < 2**31 else np.intp
        alike = [np.flatnonzero(grade == one) for one in np.unique(grade)]
        counts = [
            min(len(one), problem.sizes[one].sum() * entries.n_taus // _GROUP_SIZE + 1) for one in alike
        ]
        for units in chain.from_iterable(map(np.array_split, alike, counts)):
            sizes = problem.sizes[units, None]
            period, tau = np.divmod(np.arange(sizes.max() * entries.n_taus), entries.n_taus)
            data = tau * entries.n_rows + problem.starts[units, None] + period
            table = np.column_stack([entries.n_data + units, np.where(period < sizes, data, entries.count)])
            place[table] = np.arange(table.shape[1])
            self.groups.append(_Group(units, table.astype(index)))
        place[-1] = 0
        #: By entry.
        self.place = place
        #: By unit: its first row, and its penalty's entry. By place: how far its entry is from that row.
        self.first_rows, self.penalties = problem.starts[:-1], np.arange(entries.n_data, entries.count)
        period, tau = np.divmod(np.arange(problem.sizes.max() * entries.n_taus), entries.n_taus)
        self.offset = np.r_[0, tau * entries.n_rows + period]


class Profiler:
    """Profiles of some members."""

    def __init__(self, problem: Problem, members: Members) -> None:
        self._problem, self._members = problem, members
        self._entries = entries = problem.derived(Entries)
        #: The entries' weights. The last is the padding's.
        self._mass = np.zeros((max(len(members.weights), len(members.penalty)), entries.count + 1))
        rows, penalties = entries.split(self._mass[:, :-1])
        np.multiply(members.weights[:, None], problem.tauw[:, None], out=rows)
        penalties[...] = members.penalty
        self._residuals, self._scores = np.empty((2, members.count, entries.count + 1))
        if problem.starts is None:
            return
        unit_mass = np.add.reduceat(members.weights, problem.starts[:-1], axis=1)
        #: By unit: the weight that an optimal effect has below it.
        self._need = unit_mass * (problem.tauw @ problem.taus) + members.penalty / 2
        first = members.weights[:, problem.starts[:-1]]
        is_even = np.ptp(problem.tauw) == 0 and (members.weights == first.repeat(problem.sizes, axis=1)).all()
        self._ranks = None
        if is_even:
            self._ranks = [self._even_ranks(group, first * problem.tauw[0]) for group in self._groups]

    @property
    def _groups(self) -> list[_Group]:
        return self._problem.derived(_Places).groups

    def __call__(self, beta: Floats) -> Profile:
        """The profile at these slopes, member by tau by column."""
        problem, entries, residuals, scores = self._problem, self._entries, self._residuals, self._scores
        rows, penalties = entries.split(residuals[:, :-1])
        np.matmul(beta @ entries.transform.T, problem.X.T, out=rows)
        np.subtract(self._members.y, rows, out=rows)
        low = high = np.empty((len(beta), 0))
        if problem.starts is not None:
            penalties[...], residuals[:, -1] = 0, np.inf
            low, high = self._effects()
            rows -= low.repeat(problem.sizes, axis=1)[:, None]
            penalties -= low
        residuals[:, -1] = 0
        np.less(residuals, 0, out=scores)
        row_scores, penalty_scores = entries.split(scores[:, :-1])
        np.subtract(problem.taus[:, None], row_scores, out=row_scores)
        np.subtract(0.5, penalty_scores, out=penalty_scores)
        scores *= self._mass
        self._pivots, self._below = np.empty(low.shape, np.intp), low
        if problem.starts is not None:  # the pivot's score makes the unit's scores add up to zero
            self._pivots, self._below = self._entry_of(low), self._unit_sums(scores)
            scores.ravel()[self._pivots + _offsets(scores)] -= self._below
        score = row_scores @ problem.X @ entries.transform
        return Profile(beta, np.vecdot(scores, residuals), score, low, high - low)

    def with_band(self, beta: Floats, size: Size) -> tuple[Profile, Band]:
        """The profile, and the entries near it."""
        profile = self(beta)
        signs = Signs(self._residuals[:, :-1], self._pivots, self._below)
        spare = self._scores.ravel()[: signs.residuals.size].reshape(signs.residuals.shape)
        return profile, select(self._problem, self._members, profile, signs, size, spare)

    def with_effects(self, beta: Floats) -> tuple[Profile, Floats]:
        """The profile, and optimal effects.

        On a flat stretch R's steps end near the analytic centre, which maximises the sum of the logarithms of
        the unit's absolute residuals. One Newton step from the middle comes as close to it.
        """
        profile, problem = self(beta), self._problem
        if problem.starts is None or not profile.stretch.any():
            return profile, profile.effects
        half, (rows, penalties) = profile.stretch / 2, self._entries.split(self._residuals[:, :-1])
        rows -= half.repeat(problem.sizes, axis=1)[:, None]
        penalties -= half
        inverse = np.divide(-1, self._residuals, out=self._scores)
        np.copyto(inverse, 0, where=self._mass <= rules.ZERO_WEIGHT)
        step = np.nan_to_num(
            self._unit_sums(inverse) / self._unit_sums(np.square(inverse, out=self._residuals))
        )
        most = rules.OFF_CENTRE * profile.stretch
        return profile, profile.effects + half + np.clip(step, -most, most)

    def _unit_sums(self, values: Floats) -> Floats:
        assert self._problem.starts is not None
        rows, penalties = self._entries.split(values[:, :-1])
        by_row = rows[:, 0] if self._entries.n_taus == 1 else rows.sum(axis=1)
        return np.add.reduceat(by_row, self._problem.starts[:-1], axis=1) + penalties

    def _effects(self) -> tuple[Floats, Floats]:
        """The ends of each unit's interval of optimal effects. Tags the residuals with their places."""
        bits = self._residuals.view(np.int64)
        bits &= ~self._entries.tag_bits
        bits |= self._problem.derived(_Places).place
        low, high = np.empty((2, len(bits), self._entries.n_units))
        for number, group in enumerate(self._groups):
            ordered = self._residuals.take(group.entries, axis=1, mode="clip")
            ordered.sort()
            if self._ranks is None:
                ends = self._weighted_quantiles(group, ordered)
            else:
                pairs = ordered.take(self._ranks[number])
                ends = [np.where(above > 0, above, np.minimum(below, 0)) for above, below in pairs]
            low[:, group.units], high[:, group.units] = ends
        return low, high

    def _weighted_quantiles(self, group: _Group, ordered: Floats) -> list[Floats]:
        mass = self._mass.take(group.entries, axis=1, mode="clip")
        places = ordered.view(np.int64) & self._entries.tag_bits
        places += _offsets(mass)
        total = mass.take(places, mode="clip").cumsum(axis=-1)
        need, starts = self._need[:, group.units, None], _offsets(ordered)[..., 0]
        ranks = ((total >= need * slack).argmax(axis=-1) for slack in (1 - rules.FLAT, 1 + rules.FLAT))
        return [ordered.take(starts + rank) for rank in ranks]

    def _even_ranks(self, group: _Group, mass: Floats) -> Ints:
        """Where a unit's rows weigh the same, its effect is one of two order statistics, or else zero.

        They are those that it would be if positive, and if negative. Returns their
        positions in the sorted group: lowest and highest effect, by those two, by member by unit.
        """
        need, mass = self._need[:, group.units], mass[:, group.units]
        penalty, last = self._members.penalty[:, group.units], self._problem.sizes[group.units]
        count, width = group.entries.shape
        starts = width * np.arange(self._members.count * count).reshape(-1, count)
        ranks = [
            [np.ceil((need * slack - penalty) / mass), np.ceil(need * slack / mass) - 1]
            for slack in (1 - rules.FLAT, 1 + rules.FLAT)
        ]
        return starts + np.clip(ranks, 0, last * self._entries.n_taus).astype(np.intp)

    def _entry_of(self, tagged: Floats) -> Ints:
        """The entry that each of these residuals, member by unit, belongs to."""
        places, entries = self._problem.derived(_Places), self._entries
        place = tagged.view(np.int64) & entries.tag_bits
        return places.offset.take(place, mode="clip") + np.where(
            place > 0, places.first_rows, places.penalties
        )


def _offsets(array: np.ndarray) -> Ints:
    """Where each run along the last axis starts in the flattened array."""
    return np.arange(0, array.size, array.shape[-1]).reshape(*array.shape[:-1], 1)
