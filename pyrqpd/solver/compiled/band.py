"""The entries near a profile, as `near/band.py` selects them, but in order of unit."""

from __future__ import annotations

from typing import NamedTuple

from pyrqpd.solver import rules
from pyrqpd.solver.compiled.lanes import bits_of, cached, compiled, keep_rolled, number, put
from pyrqpd.solver.compiled.profile import Data, Found, Table
from pyrqpd.solver.near.band import BIN_SHIFT, BINS, STUCK
from pyrqpd.solver.problem import Floats, Ints

#: Stands for the bin of a pivot, which is kept whenever another entry of its unit is.
_PIVOT = -1


class Places(NamedTuple):
    """As `Band`."""

    tau: Ints
    row: Ints
    unit: Ints
    residuals: Floats
    mass: Floats
    dual: Floats
    width: Floats


class Histogram(NamedTuple):
    """Of one member's distances. The penalties come after the taus."""

    #: By entry.
    bins: Ints
    #: Tau by bin.
    counts: Ints
    #: By tau: the most entries to keep, the first bin not kept, and its lower edge as a double and as bits.
    quotas: Ints
    ends: Ints
    reach: Floats
    reach_bits: Ints


@cached
def bands(table: Table, data: Data, found: Found, lowest: Ints, histogram: Histogram, band: Places) -> None:
    """Fill the band of each member. `lowest` holds their first bins."""
    for member in range(len(lowest)):
        _count(table, data, found, member, number(lowest, member), histogram)
        _cut(histogram, number(lowest, member))
        _keep(table, data, found, member, histogram, band)


@compiled
def _count(table: Table, data: Data, found: Found, member: int, lowest: int, histogram: Histogram) -> None:
    keep_rolled()
    n, n_taus, counts = len(table.dense), len(table.taus), histogram.counts
    residuals, of_units = found.residuals[member], member * found.stretch.shape[1]
    weights, penalty = data.weights[member % len(data.weights)], data.penalty[member % len(data.penalty)]
    for at in range(counts.size):
        put(counts, at, 0)
    for i in range(len(table.starts) - 1):
        stretch = number(found.stretch, of_units + i) if table.has_effects else 0.0
        for k in range(n_taus + table.has_effects):
            is_row = k < n_taus
            first, last = (number(table.starts, i), number(table.starts, i + 1)) if is_row else (i, i + 1)
            masses, shift = (weights, 0) if is_row else (penalty, n)
            for j in range(first, last):
                e = number(residuals, k * n + j)
                distance = max(e, stretch - e) * number(table.steadiness, shift + j)
                place = min(max((bits_of(distance) >> BIN_SHIFT) - lowest, 0), BINS - 1)
                is_pivot = table.has_effects & (e == 0)
                place = BINS - 1 if is_pivot | (number(masses, j) <= rules.ZERO_WEIGHT) else place
                put(counts, k * BINS + place, number(counts, k * BINS + place) + 1)
                put(histogram.bins, k * n + j, _PIVOT if is_pivot else place)


@compiled
def _cut(histogram: Histogram, lowest: int) -> None:
    keep_rolled()
    for k in range(len(histogram.quotas)):
        within = end = 0
        for place in range(BINS - 1):
            count = number(histogram.counts, k * BINS + place)
            within += count
            if within > number(histogram.quotas, k):
                break
            end = place + 1 if count else end
        put(histogram.ends, k, end)
        put(histogram.reach_bits, k, (lowest + end) << BIN_SHIFT if end else 0)


@compiled
def _keep(table: Table, data: Data, found: Found, member: int, histogram: Histogram, band: Places) -> None:
    keep_rolled()
    n, n_taus, places = len(table.dense), len(table.taus), band.tau.shape[1]
    residuals, of_units = found.residuals[member], member * found.below.shape[1]
    weights, penalty = data.weights[member % len(data.weights)], data.penalty[member % len(data.penalty)]
    filled, full, unit = member * places, (member + 1) * places, int(table.has_effects)
    for i in range(len(table.starts) - 1):
        at = filled
        for k in range(n_taus + table.has_effects):
            first, last = (number(table.starts, i), number(table.starts, i + 1)) if k < n_taus else (i, i + 1)
            end = number(histogram.ends, k)
            for j in range(first, last):
                if at < full:  # written before it is known to be kept, as a branch would be mispredicted
                    put(band.tau, at, k)
                    put(band.row, at, j)
                    at += number(histogram.bins, k * n + j) < end
        if at - filled <= table.has_effects:
            continue
        above = whole = 0.0
        for place in range(filled, at):
            k, j = number(band.tau, place), number(band.row, place)
            e = number(residuals, k * n + j)
            mass = number(weights, j) * number(table.tauw, k) if k < n_taus else number(penalty, j)
            dual = mass if e >= 0 else 0.0
            if table.has_effects & (e == 0):
                dual -= number(found.below, of_units + i)
            above, whole = above + dual, whole + mass
            put(band.unit, place, unit)
            put(band.residuals, place, e)
            put(band.mass, place, mass)
            put(band.dual, place, dual)
            steadiness = number(table.steadiness, j if k < n_taus else n + j)
            put(band.width, place, number(histogram.reach, k) / steadiness)
        if min(above, whole - above) > STUCK * whole or not table.has_effects:
            filled, unit = at, unit + table.has_effects
    for place in range(filled, full):
        put(band.tau, place, n_taus)
        put(band.row, place, 0)
        put(band.unit, place, 0)
        put(band.residuals, place, 0.0)
        put(band.mass, place, 1.0)
        put(band.dual, place, 0.5)
        put(band.width, place, 0.0)
