"""A simple world in which the true coefficients are known, and panels drawn from it.

    y = a[i] + x'b + s Q(z) + (x - mean x)'k R(z),   s = (1, mean x[i])'h + c d[i] + (x - mean x[i])'g

z is a Gaussian AR(1) series, and d[i] is what h leaves of the unit's own spread. The slope of Q has a
quadratic logarithm. R is Q's distance from its median, less the mean of that, so k tilts the errors to one
side. Where k is zero, this is a model of location and scale.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pyrqpd.estimators.base import Model
from pyrqpd.estimators.samples import Sample
from pyrqpd.estimators.traits import Effects
from pyrqpd.inference.corrections.features import Features, Frame, average, combine, regress
from pyrqpd.solver import backends
from pyrqpd.solver.effects import effect_bounds
from pyrqpd.solver.problem import Batch, Floats, Problem
from pyrqpd.system import saved

#: No row's scale is below this share of the mean one, and no tilt above this share of its scale.
_LEAST_SCALE, _MOST_TILT = 0.05, 0.95
#: Panels times rows that are simulated together.
PIECE_SIZE = 60_000
#: Q is known at these normal numbers, and level beyond them.
_KNOTS = np.linspace(-3.25, 3.25, 27)
_MIDDLES = (_KNOTS[1:] + _KNOTS[:-1]) / 2
_MASS = np.diff(special.ndtr(np.r_[-np.inf, _MIDDLES, np.inf]))
_POWERS = np.vander(_MIDDLES.clip(-2.5, 2.5), 3, increasing=True)


@saved.kind("world")
@dataclass(frozen=True, eq=False)
class World:
    """Each field has the members on its first axis, and is read from the feature of the same name."""

    #: g and k.
    slopes: Floats
    #: h.
    unit_scale: Floats
    #: The three coefficients of the log of Q's slope, c squared, and the dependence.
    law: Floats

    @cached_property
    def quantiles(self) -> Floats:
        """Q at the knots, with a mean of zero."""
        rises = np.exp(combine(self.law[:, :3], _POWERS)) * (_KNOTS[1] - _KNOTS[0])
        curve = np.cumsum(np.pad(rises, ((0, 0), (1, 0))), axis=1)
        return curve - np.vecdot(curve, _MASS)[:, None]

    def tilting(self, errors: Floats) -> Floats:
        """R, for values of Q that are member by anything."""
        median = self.quantiles[:, len(_KNOTS) // 2, None]
        return np.abs(errors - median) - np.vecdot(np.abs(self.quantiles - median), _MASS)[:, None]


class Simulator:
    """Draws panels on one model's regressors. Its random numbers follow no seed, label or row order."""

    def __init__(self, model: Model, y: Floats) -> None:
        """`y` is the response without gross outliers."""
        self.model, self.frame, self.y = model, Frame(model), y[None]
        frame, design = self.frame, model.design
        first = frame.features(self.y, frame.weights[None])
        frame.precision = np.clip(combine(first.unit_scale, frame.between)[0], 0.5, None) ** -2
        self.seen = frame.features(self.y, frame.weights[None])
        self._rest = float(self.seen.unit_rest[0, frame.sizes > 1].std()) + 1e-150
        level = first.unit_mean[0] - frame.means @ first.location[0]
        keys = [_rounded(key) for key in (*frame.offsets.T, level - np.median(level), first.unit_rest[0])]
        order, firsts = np.lexsort([*keys, frame.sizes]), np.zeros(len(frame.sizes), np.intp)
        firsts[order] = np.cumsum(frame.sizes[order]) - frame.sizes[order]
        self._place = design.rank + frame.rows(firsts - design.starts[:-1])
        self._steps = []
        if design.time is not None and len(frame.later):
            lags = np.r_[0, np.diff(design.time)]
            for place in range(1, frame.sizes.max()):
                rows = design.starts[:-1][frame.sizes > place] + place
                self._steps.append((rows, lags[rows] if lags[rows].max() > 1 else 1))

    def noise(self, first: int, count: int) -> Floats:
        """Independent normal numbers, panel by row."""
        streams = (np.random.default_rng([2004, panel]) for panel in range(first, first + count))
        return np.array([stream.standard_normal(len(self._place))[self._place] for stream in streams])

    def spreads(self, world: World, seen: Features) -> tuple[Floats, Floats | None]:
        """What multiplies Q and, if anything does, R: member by row."""
        frame, (g, k) = self.frame, world.slopes.swapaxes(0, 1)
        own = np.sqrt(world.law[:, -2:-1]) * seen.unit_rest / self._rest
        scales = frame.rows(combine(world.unit_scale, frame.between) + own) + combine(g, frame.within)
        np.maximum(scales, _LEAST_SCALE, out=scales)
        if not k.any():
            return scales, None
        tilts = combine(k, frame.centred[:, 1:])
        return scales, np.clip(tilts, -_MOST_TILT * scales, _MOST_TILT * scales)

    def errors(self, world: World, spreads: tuple[Floats, Floats | None], noise: Floats) -> Floats:
        """y less a + x'b, panel by member by row."""
        z = np.repeat(noise[:, None], len(world.law), axis=1)
        for rows, lags in self._steps:
            carried = world.law[:, -1:] ** lags
            z[..., rows] = carried * z[..., rows - 1] + np.sqrt(1 - carried**2) * z[..., rows]
        z = (np.clip(z, _KNOTS[0], _KNOTS[-1] - 1e-9) - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0])
        knot = z.astype(np.intp)
        z -= knot
        knot += len(_KNOTS) * np.arange(len(world.law))[:, None]
        q = world.quantiles.take(knot) + np.diff(world.quantiles, append=0).take(knot) * z
        return spreads[0] * q if spreads[1] is None else spreads[0] * q + spreads[1] * world.tilting(q)

    def panels(self, world: World, seen: Features, noise: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The responses, panel by member by row, and the true coefficients, member by tau by column."""
        spreads = self.spreads(world, seen)
        effects, centre = self._locations(world, seen, spreads[0], weights)
        return centre + self.errors(world, spreads, noise), self._truth(
            world, seen, effects, spreads[0], weights
        )

    def measure(self, world: World, panels: range) -> tuple[Floats, bool]:
        """The estimator's error in one world, panel by tau by column, and whether its fits converged."""
        errors, converged = [], True
        step = max(4 if self.model.backend == "numba" else 1, PIECE_SIZE // self.y.size)
        for first in panels[::step]:
            noise = self.noise(first, min(step, panels.stop - first))
            ys, truth = self.panels(world, self.seen, noise, self.frame.weights[None])
            found = self.model.solve(Sample(ys))
            errors.append(found.beta - truth)
            converged &= bool(found.converged.all())
        return np.concatenate(errors), converged

    def _locations(
        self, world: World, seen: Features, scales: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """The effects a, member by unit, and a + x'b, member by row.

        A unit's mean is its effect plus noise. Its distance from the regression on the units' means is
        shrunk, so that with fresh noise it varies as it does in the data.
        """
        frame, sizes, rho = self.frame, self.frame.sizes, world.law[:, -1:]
        explained, precise = combine(seen.location, frame.means), frame.unit_means(weights) * frame.precision
        expected = combine(regress(frame.between, seen.unit_mean - explained, precise), frame.between)
        distance = seen.unit_mean - explained - expected
        persistence = (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**sizes) / (sizes * (1 - rho) ** 2)
        noise = (
            frame.unit_means(scales**2) * np.vecdot(world.quantiles**2, _MASS)[:, None] * persistence / sizes
        )
        signal = np.maximum(average(distance**2 - noise, precise), 0)
        effects = expected + distance * np.sqrt(signal / (signal + noise + 1e-300))
        return effects, frame.rows(effects + explained) + combine(seen.location, frame.within)

    def _truth(
        self, world: World, seen: Features, effects: Floats, scales: Floats, weights: Floats
    ) -> Floats:
        """The coefficients that endless units would give, member by tau by column.

        What is constant within units gets the median regression of a quantile's effects, as by a penalty.
        """
        model, frame, (g, k) = self.model, self.frame, world.slopes.swapaxes(0, 1)
        q = np.array([np.interp(special.ndtri(model.panel.taus), _KNOTS, curve) for curve in world.quantiles])
        q, r = q[:, :, None], world.tilting(q)[:, :, None]
        beta = (seen.location[:, None] + q * g[:, None] + r * k[:, None]) @ frame.to_columns.T
        if frame.constants.size:
            own = effects[:, None] + q * (frame.unit_means(scales) - combine(g, frame.means))[:, None]
            own += r * combine(k, frame.offsets - frame.means)[:, None]
            if model.traits.effects is Effects.LEAST_SQUARES:
                mass = (frame.unit_means(weights) * frame.sizes)[:, None]
                beta[:, :, 0] += np.vecdot(own, mass) / mass.sum(axis=2)
                return beta
            counts = frame.unit_means(weights) / frame.unit_means(frame.weights)
            X = model.design.X[model.design.starts[:-1]] @ frame.constants
            beta += (
                _median_regression(model, X, own, np.broadcast_to(counts[:, None], own.shape))
                @ frame.constants.T
            )
        if model.design.has_intercept and not model.penalty:
            beta[:, :, 0] -= np.vecdot(beta[:, :, 0], model.tauw)[:, None]
        return beta


def _median_regression(model: Model, X: Floats, y: Floats, weights: Floats) -> Floats:
    """For responses and weights that are member by tau by unit."""
    half = np.array([0.5])
    if X.shape[1] == 1 and not np.ptp(X):
        starts = len(X) * np.arange(y.size // len(X) + 1)
        bounds = effect_bounds(y.reshape(1, -1), starts, half, 2 * half, weights.ravel())
        return np.mean(bounds, axis=0).reshape(*y.shape[:2], 1) / X[0]
    problem = Problem(np.asfortranarray(X), None, half, 2 * half)
    batch = Batch(y.reshape(-1, 1, len(X)), weights.reshape(-1, len(X)))
    return backends.solve(model.backend, problem, batch, model.control).beta.reshape(*y.shape[:2], -1)


def _rounded(key: Floats) -> Floats:
    return np.round(key / (np.abs(key).max() + 1e-150), 9)
