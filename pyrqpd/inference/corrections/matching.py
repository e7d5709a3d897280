"""Find the world whose simulated panels have the features of the data.

Short units distort every feature, and they distort those of simulated panels alike.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from pyrqpd.estimators.estimate import Estimate
from pyrqpd.inference.corrections.features import SHARES, Features, combine
from pyrqpd.inference.corrections.world import PIECE_SIZE, Simulator, World
from pyrqpd.solver.effects import effect_bounds
from pyrqpd.solver.problem import Floats
from pyrqpd.system import saved

#: The response is clipped this many median absolute residuals from its unit's fit: six standard deviations.
_CLIP = 9.0
#: The bounds of the law, and the steps by which it and the slopes are differentiated.
_LOWEST, _HIGHEST = np.array([[-np.inf, -1.5, -0.5, 0, -0.6], [np.inf, 1.5, 0.6, 1.5, 0.85]])
_STEPS, _NUDGE = np.array([0.1, 0.1, 0.05, 0.05, 0.05]), 0.08
#: Where the features say little, as they do of tails in units of three rows, the law stays near that of
#: independent normal errors. These are the standard deviations of that prior.
_PRIOR = np.array([np.inf, 0.7, 0.15, 0.2, 0.6])
#: However many rows there are, no feature is trusted more than from so many, since the world is not exact.
_MOST_ROWS = 30_000
#: A column tilts the errors only if its feature is off by this many standard errors. Its k then has a prior
#: of this standard deviation, against which the feature must have this weight.
_EVIDENCE, _TILT_PRIOR, _LEAST_TRUST = 2.2, 0.15, 0.7


@saved.kind("world response")
@dataclass(frozen=True, eq=False)
class Response:
    """How a world must move for its features to move."""

    #: The law's step for a step of its features, and for the law itself as the prior pulls it back.
    law: Floats
    pull: Floats
    #: How the features of the slopes move with the law, and, two by two, with g and k.
    slopes_by_law: Floats
    slopes_by_slopes: Floats
    #: Projects on the directions in which k is free, if there are any.
    tilted: Floats | None = None
    #: The weight of k's features against its prior.
    trust: float = 1.0

    def step(self, world: World, wanted: Features, shown: Features | World, *, pulled: bool = False) -> World:
        """One world for each member of `wanted`."""
        step = combine(wanted.law - shown.law, self.law) - pulled * combine(world.law, self.pull)
        law = np.clip(world.law + step, _LOWEST, _HIGHEST)
        gap = (
            wanted.slopes
            - shown.slopes
            - combine(law - world.law, self.slopes_by_law).reshape(wanted.slopes.shape)
        )
        (gg, gk), (kg, kk) = self.slopes_by_slopes
        k = np.zeros_like(gap[:, 1])
        if self.tilted is not None:
            k = combine(gap[:, 1] - kg / gg * gap[:, 0], self.tilted) * self.trust / kk
            k -= pulled * (1 - self.trust) * world.slopes[:, 1]
        slopes = world.slopes + np.stack([(gap[:, 0] - gk * k) / gg, k], axis=1)
        return World(slopes, world.unit_scale + wanted.unit_scale - shown.unit_scale, law)


def match(simulator: Simulator, noise: Floats, rounds: tuple[int, ...]) -> tuple[World, Response]:
    """Take Gauss-Newton steps with k at zero, as many on each set of derivatives as `rounds` lists."""
    seen, sizes = simulator.seen, simulator.frame.sizes
    length = float(np.average(sizes, weights=sizes - 1))
    level = seen.law[0, 2:4].mean() - np.log(0.85)
    world = World(
        seen.slopes * [[length / max(length - 1, 1.5)], [0]], seen.unit_scale, np.array([[level, 0, 0, 0, 0]])
    )
    for count in rounds:
        response = _response(simulator, world, noise[: max(1, len(noise) // 4)])
        for _ in range(count):
            world = response.step(world, seen, _shown(simulator, world, noise), pulled=True)
    return world, response


def tilt(simulator: Simulator, noise: Floats, world: World, response: Response) -> tuple[World, Response]:
    """Go on with k free, for the columns whose tilt location and scale clearly leave unexplained."""
    frame, seen, (gg, kg) = simulator.frame, simulator.seen, response.slopes_by_slopes[:, 0]
    to_columns = frame.to_columns[frame.to_columns.any(axis=1)]
    gaps = seen.slopes - _features(simulator, world, noise).slopes
    gaps = gaps[:, 1] - kg / gg * gaps[:, 0]
    trust = 1 / (1 + gaps.var(axis=0, ddof=1).mean() / (response.slopes_by_slopes[1, 1] * _TILT_PRIOR) ** 2)
    gaps = gaps @ to_columns.T
    is_tilted = np.abs(gaps.mean(axis=0)) > _EVIDENCE * gaps.std(axis=0, ddof=1)
    if trust < _LEAST_TRUST or not is_tilted.any():
        return world, response
    response = replace(
        response, tilted=np.linalg.solve(to_columns, is_tilted[:, None] * to_columns), trust=trust
    )
    for _ in range(5):
        world = response.step(world, seen, _shown(simulator, world, noise), pulled=True)
    return world, response


def scale_error(simulator: Simulator) -> float:
    """A rough standard error for the feature of g in one coordinate."""
    frame = simulator.frame
    weights = frame.weights * frame.rows(frame.sizes > 2 * frame.shows_scale)
    return float(0.85 * np.linalg.norm(weights) / weights.sum())


def nudge(world: World, size: float) -> Floats:
    """A step of g that changes the scale by `size`: along g, or back where that is large."""
    g = world.slopes[0, 0]
    length = np.linalg.norm(g)
    direction = g / length if length > 1e-9 else np.ones_like(g) / np.sqrt(max(len(g), 1))
    return direction * (size if length < size else -size)


def _features(simulator: Simulator, world: World, noise: Floats) -> Features:
    """Panel by member, on one axis. Large panels are simulated one at a time."""
    if len(noise) * len(world.law) > max(1, PIECE_SIZE // noise.shape[1]):
        if len(noise) > 1:
            parts = [_features(simulator, world, half) for half in np.array_split(noise, 2)]
        else:
            members = zip(
                *(part[:, None] for part in (world.slopes, world.unit_scale, world.law)), strict=True
            )
            parts = [_features(simulator, World(*member), noise) for member in members]
        return Features(
            *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Features))
        )
    panels = simulator.errors(world, simulator.spreads(world, simulator.seen), noise)
    return simulator.frame.features(panels.reshape(-1, noise.shape[1]), simulator.frame.weights[None])


def _shown(simulator: Simulator, world: World, noise: Floats) -> World:
    """The mean features of each member's panels."""
    members, found = len(world.law), _features(simulator, world, noise)
    parts = found.slopes, found.unit_scale, found.law
    return World(*(part.reshape(len(noise), members, *part.shape[1:]).mean(axis=0) for part in parts))


def _response(simulator: Simulator, world: World, noise: Floats) -> Response:
    """Differentiate the features, and weigh each by its precision."""
    frame, step, steps = simulator.frame, nudge(world, _NUDGE), np.eye(len(_STEPS) + 3)[:, 1:]
    moved = World(
        world.slopes + steps[:, -2:, None] * step,
        world.unit_scale.repeat(len(steps), axis=0),
        world.law + steps[:, :-2] * _STEPS,
    )
    shown = _shown(simulator, moved, noise)
    law, slopes = shown.law[1:] - shown.law[0], shown.slopes[1:] - shown.slopes[0]
    of_law, of_slopes = law[:-2].T / _STEPS, slopes[:-2].reshape(len(_STEPS), -1).T / _STEPS
    among = (slopes[-2:] @ step).T / _NUDGE**2
    among[0, 0], among[1, 1] = (
        np.clip(among[0, 0], 0.2, 1.5) if frame.shows_scale else 1,
        min(among[1, 1], -0.03),
    )
    rows, units = frame.sizes[frame.sizes > 1].sum(), (frame.sizes > 1).sum()
    counts = np.r_[
        rows * np.diff(SHARES), units / (2 * simulator.seen.law[0, -2] ** 2 + 1e-3), len(frame.later)
    ]
    weighted = of_law.T * counts * min(1.0, _MOST_ROWS / rows)
    inverse = np.linalg.inv(weighted @ of_law + np.diag(_PRIOR**-2.0 + 1e-9))
    return Response(inverse @ weighted, inverse * _PRIOR**-2.0, of_slopes, among)


def clipped_response(estimate: Estimate) -> Floats:
    """The response without gross outliers, which would swamp least squares and hardly move a quantile.

    The limit widens where x, or a unit's own rows, show a larger scale.
    """
    design, half = estimate.model.design.narrow(), np.array([0.5])

    def medians(values: Floats) -> Floats:
        return np.repeat(
            np.mean(effect_bounds(values[None], design.starts, half, 2 * half), axis=0), design.sizes
        )

    y = net_response(estimate)
    rest = y - design.X @ estimate.beta.mean(axis=0)[estimate.model.design.full_columns]
    rest -= medians(rest)
    sizes = np.abs(rest)
    if not len(apart := sizes[sizes > 1e-6 * np.quantile(sizes, 0.9)]):
        return y
    typical = np.median(apart)
    bounded, X = np.minimum(sizes, 4 * typical), design.X - design.X.mean(axis=0)
    X /= np.linalg.norm(X, axis=0) + 1e-150
    by_x = np.maximum(1 + X @ np.linalg.lstsq(X.T @ X, bounded @ X, rcond=1e-12)[0] / bounded.mean(), 1)
    limit = _CLIP * np.maximum(typical * by_x, medians(sizes) * np.repeat(design.sizes > 2, design.sizes))
    return y + (np.clip(rest, -limit, limit) - rest)


def net_response(estimate: Estimate) -> Floats:
    """The response less the level of each absorbed factor after the id, or of a wide X's dummies."""
    design = estimate.model.design
    if design.is_wide:
        dummies = estimate.beta.mean(axis=0)
        dummies[design.full_columns] = 0
        return design.y - design.X @ dummies
    pairs = zip(design.factors, estimate.further_effects, strict=True)
    return design.y - sum(effects.mean(axis=0)[codes] for codes, effects in pairs)
