"""The objective with the effects minimised out, as in `near/profile.py`, for four members in lanes.

A unit's entries are held in the order of their places: its penalty, then each row at each tau.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyrqpd.solver import rules
from pyrqpd.solver.compiled.lanes import (
    WIDTH,
    Lanes,
    add,
    cached,
    clear,
    compiled,
    fma,
    gather,
    if_greater,
    inlined,
    largest,
    load,
    number,
    put,
    scatter,
    spread,
    store,
    tagged,
)
from pyrqpd.solver.problem import Floats, Ints

#: To aim the search for a pivot, half of a unit's entries are taken to span this share of their range.
_BULK = 0.2


class Table(NamedTuple):
    """What all members share."""

    #: Row by column, without any period dummies. Each row's dummy or, if it has none, their number.
    dense: Floats
    levels: Ints
    #: Without effects, these cut the rows into short runs.
    starts: Ints
    has_effects: bool
    taus: Floats
    tauw: Floats
    steadiness: np.ndarray
    tag_bits: int


class Data(NamedTuple):
    """As `Members`."""

    y: Floats
    weights: Floats
    penalty: Floats


class Found(NamedTuple):
    """As `Profile` and `Signs`. The effects of the last profile are where the next search starts."""

    objective: Floats
    score: Floats
    effects: Floats
    stretch: Floats
    below: Floats
    #: These two are empty unless they are wanted.
    residuals: Floats
    centres: Floats


class Room(NamedTuple):
    """Vectors for the members at hand."""

    #: Tau by column, with a spare column for the rows that have no dummy.
    beta: Floats
    score: Floats
    #: By place in the unit at hand.
    residuals: Floats
    mass: Floats
    #: Where each lane's member starts in the arrays of `Data`, and in those by slope, by unit and by entry.
    offsets: Ints


@cached
def profiles(table: Table, data: Data, beta: Floats, room: Room, found: Found) -> None:
    """Fill `found` for the slopes `beta`, member by tau by column. Spare lanes repeat members."""
    (count, n_taus, p), offsets = beta.shape, room.offsets
    for first in range(0, count, WIDTH):
        for lane in range(WIDTH):
            member = min(first + lane, count - 1)
            put(offsets, lane, member % len(data.y) * data.y.shape[1] * data.y.shape[2])
            put(offsets, WIDTH + lane, member % len(data.weights) * data.weights.shape[1])
            put(offsets, 2 * WIDTH + lane, member % len(data.penalty) * data.penalty.shape[1])
            put(offsets, 3 * WIDTH + lane, member * n_taus * p)
            put(offsets, 4 * WIDTH + lane, member * found.effects.shape[1])
            put(offsets, 5 * WIDTH + lane, member * found.residuals.shape[1])
            put(offsets, 6 * WIDTH + lane, member)
        _profile(table, data, beta, room, found)


@compiled
def _profile(table: Table, data: Data, beta: Floats, room: Room, found: Found) -> None:
    (_, n_taus, p), n, offsets, objective = beta.shape, len(table.dense), room.offsets, spread(0.0)
    by_slope, by_unit, by_entry, by_member = offsets[3], offsets[4], offsets[5], offsets[6]
    for k in range(n_taus):
        for a in range(p):
            store(room.beta, k * (p + 1) + a, gather(beta, by_slope, k * p + a))
    clear(room.score, len(room.score))
    for i in range(len(table.starts) - 1):
        first, last = number(table.starts, i), number(table.starts, i + 1)
        places, effect, below = 1 + (last - first) * n_taus, spread(0.0), spread(0.0)
        need, least, most = _load(table, data, room, i, p)
        if table.has_effects:
            effect, below, stretch = _pivot(
                room, places, need, least, most, gather(found.effects, by_unit, i)
            )
            scatter(found.effects, by_unit, i, effect)
            scatter(found.stretch, by_unit, i, stretch)
            scatter(found.below, by_unit, i, below)
            if found.centres.size:
                scatter(found.centres, by_unit, i, _centre(room, places, effect, stretch))
            objective = fma(0.5 * load(room.mass, 0), max(effect, 0.0 - effect), objective)
            if found.residuals.size:
                scatter(found.residuals, by_entry, n * n_taus + i, 0.0 - effect)
        objective += _add_scores(table, room, first, last, p, effect, below)
        if found.residuals.size:
            for j in range(first, last):
                for k in range(n_taus):
                    e = load(room.residuals, 1 + (j - first) * n_taus + k) - effect
                    scatter(found.residuals, by_entry, k * n + j, e)
    scatter(found.objective, by_member, 0, objective)
    for k in range(n_taus):
        for a in range(p):
            scatter(found.score, by_slope, k * p + a, load(room.score, k * (p + 1) + a))


@inlined
def _load(table: Table, data: Data, room: Room, i: int, p: int) -> tuple[Lanes, Lanes, Lanes]:
    """Hold unit i's entries. Returns the weight that its effect must have below it, and their range."""
    dense, width, (_, y_blocks, n) = table.dense, table.dense.shape[1], data.y.shape
    of_y, of_weights, place = room.offsets[0], room.offsets[1], 0
    penalty = gather(data.penalty, room.offsets[2], i) if table.has_effects else spread(0.0)
    store(room.residuals, 0, spread(0.0))
    store(room.mass, 0, penalty)
    need, least, most = 0.5 * penalty, spread(0.0), spread(0.0)
    for j in range(number(table.starts, i), number(table.starts, i + 1)):
        weight, y = gather(data.weights, of_weights, j), gather(data.y, of_y, j)
        dummy = width + number(table.levels, j)
        for k in range(len(table.taus)):
            if 0 < k < y_blocks:
                y = gather(data.y, of_y, k * n + j)
            fitted = load(room.beta, k * (p + 1) + dummy)
            for a in range(width):
                fitted = fma(number(dense, j * width + a), load(room.beta, k * (p + 1) + a), fitted)
            place += 1
            residual, mass = y - fitted, weight * number(table.tauw, k)
            if table.has_effects:
                residual = tagged(residual, table.tag_bits, place)
            store(room.residuals, place, residual)
            store(room.mass, place, mass)
            need = fma(mass, number(table.taus, k), need)
            least, most = min(least, residual), max(most, residual)
    return need, least, most


@inlined
def _pivot(
    room: Room, places: int, need: Lanes, least: Lanes, most: Lanes, level: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """The lowest optimal effect, the part of its entry's weight that counts as below, and the flat stretch.

    Each scan tries the two entries around `level`, and narrows the range that holds the pivot.
    """
    target, pace = need * (1 - rules.FLAT), _BULK * (most - least) / need
    pivot = under = own = spread(0.0)
    for _ in range(places):
        lower, upper = spread(-np.inf), spread(np.inf)
        mass = lower_mass = upper_mass = spread(0.0)
        for place in range(places):
            residual, weight = load(room.residuals, place), load(room.mass, place)
            mass += if_greater(residual, level, 0.0, weight)
            if_under = if_greater(residual, level, -np.inf, residual)
            if_over = if_greater(residual, level, residual, np.inf)
            lower_mass, lower = if_greater(if_under, lower, weight, lower_mass), max(if_under, lower)
            upper_mass, upper = if_greater(upper, if_over, weight, upper_mass), min(if_over, upper)
        short = target - mass
        pivot, own = if_greater(short, 0.0, upper, lower), if_greater(short, 0.0, upper_mass, lower_mass)
        missed = if_greater(short, upper_mass, 1.0, if_greater(0.0 - lower_mass, short, 1.0, 0.0))
        if largest(missed) == 0:
            break
        least, most = if_greater(short, 0.0, upper, least), if_greater(short, 0.0, most, lower)
        aim, middle = fma(short, pace, pivot), 0.5 * (least + most)
        middle = if_greater(most, middle, middle, least)
        aim = if_greater(least, aim, middle, if_greater(most, aim, aim, middle))
        level = if_greater(missed, 0.0, aim, level)
    for place in range(places):  # summed afresh, so that its rounding does not depend on the search's path
        under += if_greater(pivot, load(room.residuals, place), load(room.mass, place), 0.0)
    is_flat, stretch = if_greater(need * (1 + rules.FLAT), under + own, 1.0, 0.0), spread(0.0)
    if largest(is_flat) > 0:
        end, slight = spread(np.inf), need * rules.FLAT
        for place in range(places):
            residual = if_greater(load(room.mass, place), slight, load(room.residuals, place), np.inf)
            end = min(if_greater(residual, pivot, residual, np.inf), end)
        stretch = if_greater(is_flat, 0.0, end - pivot, 0.0)
    return pivot, need - under, stretch


@inlined
def _centre(room: Room, places: int, effect: Lanes, stretch: Lanes) -> Lanes:
    """As `Profiler.with_effects`."""
    middle, first, second = fma(0.5, stretch, effect), spread(0.0), spread(0.0)
    for place in range(places if largest(stretch) > 0 else 0):
        inverse = 1.0 / (middle - load(room.residuals, place))
        inverse = if_greater(load(room.mass, place), rules.ZERO_WEIGHT, inverse, 0.0)
        first, second = first + inverse, fma(inverse, inverse, second)
    most = rules.OFF_CENTRE * stretch
    return middle + if_greater(np.inf, second, min(max(first / second, 0.0 - most), most), 0.0)


@inlined
def _add_scores(
    table: Table, room: Room, first: int, last: int, p: int, effect: Lanes, below: Lanes
) -> Lanes:
    """Add the held rows to the score. Returns their loss."""
    dense, width, place, loss = table.dense, table.dense.shape[1], 0, spread(0.0)
    for j in range(first, last):
        dummy = width + number(table.levels, j)
        for k in range(len(table.taus)):
            place += 1
            e, mass = load(room.residuals, place) - effect, load(room.mass, place)
            score = mass * number(table.taus, k) - if_greater(0.0, e, mass, if_greater(e, 0.0, 0.0, below))
            loss = fma(score, e, loss)
            add(room.score, k * (p + 1) + dummy, score)
            for a in range(width):
                at = k * (p + 1) + a
                store(room.score, at, fma(score, number(dense, j * width + a), load(room.score, at)))
    return loss
