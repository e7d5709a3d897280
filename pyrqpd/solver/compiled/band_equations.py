"""The normal equations of one member's band, with the effects eliminated. Columns lie along the lanes.

Each tau's block of slopes is padded with zeros to whole vectors. Only the matrix's upper triangle counts.
"""

from __future__ import annotations

from typing import NamedTuple

from pyrqpd.solver import rules
from pyrqpd.solver.compiled.algebra import add_multiple, dot
from pyrqpd.solver.compiled.band import Places
from pyrqpd.solver.compiled.lanes import (
    WIDTH,
    cached,
    clear,
    compiled,
    fma,
    load,
    number,
    put,
    spread,
    store,
    total,
)
from pyrqpd.solver.compiled.profile import Table
from pyrqpd.solver.problem import Floats, Ints


class Equations(NamedTuple):
    """Arrays by tau have a last block for the penalties, whose rows of X are zero."""

    #: Place by column.
    rows: Floats
    #: By place: its tau, the column of its dummy or else -1, its unit, and its weight.
    tau: Ints
    dummy: Ints
    unit: Ints
    q: Floats
    #: By unit: where its places start, the inverse of its sum of q, and its step.
    starts: Ints
    inverse: Floats
    effects: Floats
    #: Slope by slope. Once factored, it holds the rows of D L', and `size` holds 1 / D.
    matrix: Floats
    size: Floats
    #: For the unit at hand: its taus, and tau by column, its q-weighted means.
    taus: Ints
    means: Floats
    #: Tau by column.
    step: Floats


@cached
def matrices(table: Table, band: Places, q: Floats, equations: Equations, out: Floats) -> None:
    """Write each member's matrix for the weights q, member by place."""
    n_taus, padded = len(table.taus), equations.rows.shape[1]
    p = out.shape[1] // n_taus
    for member in range(len(q)):
        units = lay_out(table, band, member, p, equations)
        for place in range(q.shape[1]):
            put(equations.q, place, number(q, member * q.shape[1] + place))
        weigh(equations, units, table.dense.shape[1])
        for a in range(n_taus * p):
            row = (a // p * padded + a % p) * n_taus * padded
            for k in range(a // p, n_taus):
                for b in range(max(a - k * p, 0), p):
                    value = number(equations.matrix, row + k * padded + b)
                    put(out, (member * n_taus * p + a) * n_taus * p + k * p + b, value)
                    put(out, (member * n_taus * p + k * p + b) * n_taus * p + a, value)


@compiled
def lay_out(table: Table, band: Places, member: int, p: int, equations: Equations) -> int:
    """Take a member's band. Returns the number of its units. The last holds all entries without an effect."""
    (places, padded), width, units = equations.rows.shape, table.dense.shape[1], 0
    clear(equations.rows, places * padded // WIDTH)
    for place in range(places):
        at = member * places + place
        k, j, dummy = number(band.tau, at), number(band.row, at), -1
        if k < len(table.taus):
            for a in range(width):
                put(equations.rows, place * padded + a, number(table.dense, j * width + a))
            if width + number(table.levels, j) < p:
                dummy = width + number(table.levels, j)
                put(equations.rows, place * padded + dummy, 1.0)
        if number(band.unit, at) > units:
            units += 1
        if number(band.unit, at) > 0:
            put(equations.starts, units, place + 1)
        put(equations.tau, place, k)
        put(equations.dummy, place, dummy)
        put(equations.unit, place, units - 1 if number(band.unit, at) > 0 else units)
    put(equations.starts, units + 1, places)
    return units + 1


@compiled
def weigh(equations: Equations, units: int, width: int) -> None:
    """Form the matrix, with its ridge, for the weights in `q`. The first `width` columns are dense."""
    rows, tau, dummy, _, q, starts, inverse, _, matrix, size, taus, means, _ = equations
    padded, order = rows.shape[1], len(matrix)
    span, pitch, n_taus = padded // WIDTH, order // WIDTH, order // padded
    clear(matrix, order * pitch)
    clear(size, pitch)
    for i in range(units):
        first, last, mass, count = number(starts, i), number(starts, i + 1), 0.0, 0
        for place in range(first, last):
            mass += number(q, place)
        share = 1 / mass if i < units - 1 else 0.0
        put(inverse, i, share)
        for place in range(first, last):
            k, weight = number(tau, place), number(q, place)
            if k < n_taus:
                is_new = count == 0 or number(taus, count - 1) != k
                count += is_new
                put(taus, count - 1, k)
                for c in range(span):
                    x, at = load(rows, place * span + c), (count - 1) * span + c
                    store(means, at, fma(weight * share, x, spread(0.0) if is_new else load(means, at)))
                    store(size, k * span + c, fma(weight * x, x, load(size, k * span + c)))
        own = 0
        for place in range(first, last):
            k, weight = number(tau, place), number(q, place)
            if k == n_taus:
                break
            own += number(taus, own) != k
            for other in range(own, count):
                corner = k * padded * pitch + number(taus, other) * span
                for c in range(span):
                    x = load(rows, place * span + c) if other == own else spread(0.0)
                    centred = weight * (x - load(means, other * span + c))
                    for a in range(width):
                        at = corner + a * pitch + c
                        store(matrix, at, fma(number(rows, place * padded + a), centred, load(matrix, at)))
                    if number(dummy, place) >= 0:
                        at = corner + number(dummy, place) * pitch + c
                        store(matrix, at, load(matrix, at) + centred)
    for a in range(order):
        put(matrix, a * (order + 1), number(matrix, a * (order + 1)) + rules.BAND_RIDGE * number(size, a))


@compiled
def factor(equations: Equations) -> None:
    """L D L' in place. A pivot that is not positive, as the padding's is, freezes its direction."""
    matrix, inverse, order = equations.matrix, equations.size, len(equations.matrix)
    pitch = order // WIDTH
    for a in range(order):
        pivot = number(matrix, a * (order + 1))
        put(inverse, a, 1 / pivot if pivot > 0 else 0.0)
        for b in range(a - a % WIDTH, a + 1):
            put(matrix, a * order + b, 0.0)
        for b in range(a + 1, order if pivot > 0 else 0):
            multiple, skipped = spread(-number(matrix, a * order + b) * number(inverse, a)), b // WIDTH
            add_multiple(matrix, b * pitch + skipped, multiple, matrix, a * pitch + skipped, pitch - skipped)


@compiled
def add_rows(equations: Equations, values: Floats) -> None:
    """Add the sums of x times a value for each place to `step`."""
    span = equations.rows.shape[1] // WIDTH
    for place in range(len(equations.rows)):
        at = number(equations.tau, place) * span
        add_multiple(equations.step, at, spread(number(values, place)), equations.rows, place * span, span)


@compiled
def solve(equations: Equations, units: int, r: Floats) -> None:
    """Solve A'QA step = score + A'r, with the score in `step`. Leaves A step in the place of r."""
    rows, tau, _, unit, q, _, inverse, effects, matrix, pivots, _, _, step = equations
    (places, padded), order = rows.shape, len(matrix)
    span, pitch = padded // WIDTH, order // WIDTH
    clear(effects, units // WIDTH + 1)
    for place in range(places):
        i = number(unit, place)
        put(effects, i, number(effects, i) + number(r, place))
    for place in range(places):
        i = number(unit, place)
        put(r, place, number(r, place) - number(q, place) * (number(effects, i) * number(inverse, i)))
    add_rows(equations, r)
    for c in range(span):  # the penalties' block would carry one member's NaN on to the next
        store(step, pitch + c, spread(0.0))
    for a in range(order):
        multiple, skipped = spread(-number(step, a) * number(pivots, a)), a // WIDTH
        add_multiple(step, skipped, multiple, matrix, a * pitch + skipped, pitch - skipped)
    for a in range(order - 1, -1, -1):
        later = total(dot(matrix, a * pitch + a // WIDTH, step, a // WIDTH, pitch - a // WIDTH))
        put(step, a, (number(step, a) - later) * number(pivots, a))
    for place in range(places):
        i, fitted = number(unit, place), total(dot(rows, place * span, step, number(tau, place) * span, span))
        put(r, place, fitted)
        put(effects, i, number(effects, i) - number(q, place) * fitted)
    for place in range(places):
        i = number(unit, place)
        put(r, place, number(r, place) + number(effects, i) * number(inverse, i))
