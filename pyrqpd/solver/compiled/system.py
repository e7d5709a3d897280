"""The normal equations with the effects eliminated, as in `NormalEquations`, from the passes' sums."""

from __future__ import annotations

from collections.abc import Callable

from pyrqpd.solver.compiled.arrays import Design, Sums, System
from pyrqpd.solver.compiled.lanes import (
    add,
    clear,
    compiled,
    fma,
    if_greater,
    inlined,
    keep_rolled,
    load,
    number,
    spread,
    store,
)
from pyrqpd.solver.problem import Floats

#: The numbers of taus, columns, within columns, and within columns once padded.
Shape = tuple[int, int, int, int]
# With one slope the loops over columns cost more than their bodies, so these shapes are compiled in.
_WITH_INTERCEPT, _SLOPE_ALONE = (1, 2, 1, 1), (1, 1, 1, 1)


def _by_shape(shaped: Callable[..., None]) -> Callable[..., None]:
    @compiled
    def run(design: Design, sums: Sums, system: System, argument: object) -> None:
        keep_rolled()
        shape = len(design.taus), design.means.shape[1], design.n_within, design.within.shape[1]
        if shape == _WITH_INTERCEPT:
            shaped(design, sums, system, argument, _WITH_INTERCEPT)
        elif shape == _SLOPE_ALONE:
            shaped(design, sums, system, argument, _SLOPE_ALONE)
        else:
            shaped(design, sums, system, argument, shape)

    return run


@_by_shape
@inlined
def factor(design: Design, sums: Sums, system: System, ridge: float, shape: Shape) -> None:
    """Form the Schur complement and factor it."""
    means, mass, moments = design.means, sums.mass, sums.moments
    inverse_diagonal, matrix, size, centres, others, _ = system
    n_taus, p, w, stride = shape
    slopes = n_taus * p
    clear(matrix, len(matrix))
    clear(size, slopes)
    for k in range(n_taus):
        for a in range(w):
            for b in range(a + 1):
                store(
                    matrix, (k * p + a) * slopes + k * p + b, load(sums.gram, (k * stride + a) * stride + b)
                )
    for i in range(len(means) * design.has_effects):
        entry, total = n_taus * stride + i * (n_taus + 1), spread(0.0)
        for k in range(n_taus):
            store(others, k, total)
            total += load(mass, entry + k)
        later = load(mass, entry + n_taus)
        inverse = 1.0 / (total + later)
        store(inverse_diagonal, i, inverse)
        for k in range(n_taus - 1, -1, -1):
            block, corner, block_mass = (i * n_taus + k) * stride, k * p * (slopes + 1), load(mass, entry + k)
            share, per_mass = block_mass * (load(others, k) + later) * inverse, 1.0 / block_mass
            later += block_mass
            for a in range(w):
                offset = load(moments, block + a) * per_mass
                centre = offset + number(means, i * p + a)
                store(size, k * p + a, fma(offset, load(moments, block + a), load(size, k * p + a)))
                store(centres, k * p + a, centre)
                centre *= share
                for b in range(a + 1):
                    cell = corner + a * slopes + b
                    value = load(matrix, cell) - offset * load(moments, block + b)
                    store(matrix, cell, fma(centre, load(centres, k * p + b), value))
            for a in range(w, p):
                centre = spread(number(means, i * p + a))
                store(centres, k * p + a, centre)
                centre *= share
                for b in range(a + 1):
                    cell = corner + a * slopes + b
                    store(matrix, cell, fma(centre, load(centres, k * p + b), load(matrix, cell)))
            if n_taus > 1:
                for a in range(k * p, (k + 1) * p):
                    store(centres, a, load(centres, a) * block_mass)
        for k in range(1, n_taus):
            for a in range(k * p, (k + 1) * p):
                scale = 0.0 - load(centres, a) * inverse
                for b in range(k * p):
                    store(matrix, a * slopes + b, fma(scale, load(centres, b), load(matrix, a * slopes + b)))
    _decompose(matrix, size, centres, ridge)


@compiled
def _decompose(matrix: Floats, size: Floats, spare: Floats, ridge: float) -> None:
    """L D L' in place. The diagonal keeps 1 / D, and a pivot lost in rounding freezes its direction."""
    slopes = len(size)
    for a in range(slopes):
        floor = fma(load(size, a) + load(matrix, a * (slopes + 1)), ridge, 1e-300)
        pivot = load(matrix, a * (slopes + 1)) + floor
        for b in range(a):
            value = load(matrix, a * slopes + b)
            for c in range(b):
                value -= load(spare, c) * load(matrix, b * slopes + c)
            store(spare, b, value)
            store(matrix, a * slopes + b, value * load(matrix, b * (slopes + 1)))
            pivot -= value * load(matrix, a * slopes + b)
        store(matrix, a * (slopes + 1), if_greater(pivot, floor * 0.1, 1.0 / pivot, 0.0))


@_by_shape
@inlined
def project(design: Design, sums: Sums, system: System, side: Floats, shape: Shape) -> None:
    """Solve A'QA step = A'r for the digest `side`, and leave the digest of A step in `fit`."""
    means, mass, moments, fit = design.means, sums.mass, sums.moments, sums.fit
    inverse_diagonal, step = system.inverse_diagonal, system.step
    n_taus, p, w, stride = shape
    slopes = n_taus * p
    for k in range(n_taus):
        for a in range(p):
            store(step, k * p + a, load(side, k * stride + a) if a < w else spread(0.0))
    for i in range(len(means)):
        entry = n_taus * stride + i * (n_taus + 1)
        total = load(side, entry + n_taus)
        for k in range(n_taus):
            total += load(side, entry + k)
        alpha = total * load(inverse_diagonal, i)
        store(step, slopes + i, alpha)
        for k in range(n_taus):
            block, left = (i * n_taus + k) * stride, load(side, entry + k) - load(mass, entry + k) * alpha
            for a in range(w):
                add(step, k * p + a, left * number(means, i * p + a) - load(moments, block + a) * alpha)
            for a in range(w, p):
                add(step, k * p + a, left * number(means, i * p + a))
    _substitute(system.matrix, step, slopes)
    for k in range(n_taus):
        for a in range(w):
            store(fit, k * stride + a, load(step, k * p + a))
    for i in range(len(means)):
        entry, taken = n_taus * stride + i * (n_taus + 1), spread(0.0)
        for k in range(n_taus):
            block, level = (i * n_taus + k) * stride, spread(0.0)
            for a in range(w):
                slope = load(step, k * p + a)
                level, taken = (
                    fma(slope, number(means, i * p + a), level),
                    fma(slope, load(moments, block + a), taken),
                )
            for a in range(w, p):
                level = fma(load(step, k * p + a), number(means, i * p + a), level)
            taken = fma(level, load(mass, entry + k), taken)
            store(fit, entry + k, level)
        alpha = load(step, slopes + i) - taken * load(inverse_diagonal, i)
        store(step, slopes + i, alpha)
        store(fit, entry + n_taus, alpha)
        for k in range(n_taus):
            add(fit, entry + k, alpha)


@compiled
def _substitute(matrix: Floats, step: Floats, slopes: int) -> None:
    for a in range(slopes):
        for b in range(a):
            store(step, a, load(step, a) - load(matrix, a * slopes + b) * load(step, b))
    for a in range(slopes - 1, -1, -1):
        value = load(step, a) * load(matrix, a * (slopes + 1))
        for b in range(a + 1, slopes):
            value -= load(matrix, b * slopes + a) * load(step, b)
        store(step, a, value)
