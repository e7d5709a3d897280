"""The wild bootstrap in short units under a weak penalty, where the paper's samples tie.

An effect in the middle of a flat stretch leaves its two neighbouring rows residuals of one size. Half of the
samples then give those rows the same error, and each such tie pins the slopes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyrqpd.estimators import tails
from pyrqpd.estimators.base import Model, shares_effects
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.inference import residuals as res
from pyrqpd.inference.density import density_at_zero
from pyrqpd.solver.effects import effect_bounds
from pyrqpd.solver.problem import Floats, Ints
from pyrqpd.system import saved

#: A lambda, in rows' weights, below which the penalty hardly places the effect of two rows at joint
#: quantiles. It lies between the values at which the study `spread` finds the paper's weights right and
#: wrong.
_WEAK_PENALTY = 0.75
#: A flat stretch in a longer unit than this ties too few samples to matter.
_LONGEST = 20


@saved.kind("twos")
@dataclass(frozen=True, eq=False)
class Twos:
    """Units of two rows. All that they say of the slopes is the difference of their residuals.

    So that difference takes a random sign, and their common level another.
    """

    #: Each unit's first row.
    rows: Ints
    #: Row of the two by tau by unit: the fitted value plus the unit's mean residual.
    middle: Floats
    #: Tau by unit.
    half_gap: Floats

    def overwrite(self, y: Floats, u: Floats) -> None:
        """Put these units' responses into samples, member by tau by row, for the rows' uniforms."""
        turn, lift = (np.where(u[:, None, self.rows + j] < 0.5, -1.0, 1.0) for j in range(2))
        level = lift * np.abs(self.half_gap).mean(axis=0)
        y[..., self.rows] = self.middle[0] + level + turn * self.half_gap
        y[..., self.rows + 1] = self.middle[1] + level - turn * self.half_gap


def on_flat_stretches(estimate: Estimate, residuals: Floats) -> tuple[np.ndarray, Floats]:
    """Which effects lie inside a flat stretch that ties samples, and the step to its lower end.

    Both are tau by unit.
    """
    model, design = estimate.model, estimate.model.design
    steps = np.zeros((len(residuals), len(design.sizes)))
    if tails.has_free_effects(model) and design.sizes.min() <= _LONGEST:
        blocks = (np.split(part, len(model.problems)) for part in (residuals, steps))
        for problem, block, out in zip(model.problems, *blocks, strict=True):
            low, high = effect_bounds(block, design.starts, problem.taus, problem.tauw, design.weights)
            out[:] = np.where((low < 0) & (high > 0) & (design.sizes <= _LONGEST), low, 0)
    return steps < 0, steps


def twos(estimate: Estimate, residuals: Floats, flat: np.ndarray, *, corrected: bool) -> Twos | None:
    """The units of two rows that the paper's weights fail: on a flat stretch, or at joint quantiles."""
    model, design = estimate.model, estimate.model.design
    is_joint = shares_effects(model) and model.penalty < _WEAK_PENALTY * design.mean_weight
    rows = design.starts[:-1][(design.sizes == 2) & (flat.any(axis=0) | is_joint)]
    if not len(rows):
        return None
    first, second, fitted = residuals[:, rows], residuals[:, rows + 1], estimate.fitted()
    gap = first - second
    if corrected:
        gap += _self_influence(model, residuals, rows) * np.where(gap.sum(axis=0) < 0, -1, 1)
    return Twos(rows, np.array([fitted[:, rows], fitted[:, rows + 1]]) + (first + second) / 2, gap / 2)


def defeat_the_weights(model: Model) -> bool:
    """Whether units of about two rows hold a third of the rows, and more than their differences counts.

    That is so under a stronger penalty, at joint quantiles beyond the quartiles, and with uneven weights.
    """
    design, taus = model.design, model.problems[0].taus
    sizes, lengths = design.sizes, design.sizes.astype(float)
    if design.weights is not None:
        mass, squares = (np.add.reduceat(w, design.starts[:-1]) for w in (design.weights, design.weights**2))
        lengths = mass**2 / squares
    is_beyond_quartiles = len(taus) > 1 and max(0.5 - taus.min(), taus.max() - 0.5) > 0.26
    has_uneven_weights = (lengths < 0.9 * sizes).mean() > 0.25
    fails = is_beyond_quartiles or has_uneven_weights or model.penalty >= _WEAK_PENALTY * design.mean_weight
    rows_in_twos = sizes[(sizes > 1) & (lengths < 2.5)].sum()
    return bool(fails and rows_in_twos > sizes[sizes > 1].sum() / 3)


def _self_influence(model: Model, residuals: Floats, rows: Ints) -> Floats:
    """By how much each unit drew its own difference towards zero: Method (4.4), on differences."""
    h, later = res.leverage_of_slopes(model), np.diff(model.design.unit_of_row) == 0
    gaps = np.diff(residuals.mean(axis=0)[np.argsort(model.design.rank)])[later]
    return (h[rows] + h[rows + 1]) / (2 * density_at_zero(gaps))
