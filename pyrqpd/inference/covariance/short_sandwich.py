"""The sandwich that holds for units of any length and under any penalty, given many units: Method (5.4).

With the effects minimised out, the objective is a sum over units of piecewise linear functions of the
slopes. Each unit's effect rests on one of its rows, or on its penalty row, and its gradient jumps only where
another row crosses that pivot. The Hessian is the density of those jumps, and the meat is the variance of the
units' gradients.

References
----------
It is the sandwich of an extremum estimator whose objective is not smooth: Newey and McFadden (1994), Handbook
of Econometrics 4. For units of two rows it is Powell's (1991) for the median of the differences.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pyrqpd.estimators import tails
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.identification import absorbed_columns, involved
from pyrqpd.inference.covariance import bandwidths
from pyrqpd.inference.covariance.sandwich import Curvature, Kernel, Sandwich, Slices
from pyrqpd.inference.residuals import resolution, spread
from pyrqpd.solver.basis import moments
from pyrqpd.solver.effects import ranked
from pyrqpd.solver.problem import Floats, Problem

#: The paper's form needs so many rows of a unit beyond its effect. With fewer, the study `spread` finds its
#: errors too small.
_ROWS_BEYOND_EFFECT = 2.4
#: It also needs the penalty to add less than this share to what the rows tell of a slope (the same study).
_PENALTY_SHARE = 0.15
#: The bandwidth, in spreads of the errors, times the cube root of the rows. Hall and Sheather's rule gives
#: 2.4 at the median and 2.0 at the deciles.
_WIDTH = 2.0
#: Rows that tie are put apart by up to this share of the bandwidth, which is far above rounding.
_TIE_BREAK = 1e-7


def is_needed(model: Model) -> bool:
    """Whether the paper's form, which takes the effects as well estimated and free, fails."""
    if not model.has_effects or len(model.design.sizes) < 2:
        return False
    # A penalty brings in the variation between units, which dwarfs the rest for a column that moves slowly.
    penalty_share = tails.relative_penalty(model) * max(_between_over_within(model), 1)
    return tails.rows_beyond_effect(model) < _ROWS_BEYOND_EFFECT or penalty_share > _PENALTY_SHARE


def _between_over_within(model: Model) -> float:
    """The largest ratio of a slope's variance between units to its variance within them."""
    summary, sizes = model.geometry.derived(moments), model.design.sizes
    kept = np.delete(np.arange(len(model.design.columns)), list(involved(absorbed_columns(model))))
    means = summary.means[:, kept]
    between = sizes @ (means - np.average(means, axis=0, weights=sizes)) ** 2
    return float((between / (summary.within[:, kept] ** 2).sum(axis=0)).max(initial=0))


class _Side(NamedTuple):
    """One problem, with each effect at one end of its stretch of optimal values."""

    hessian: Floats
    #: Unit by (tau and column).
    gradients: Floats
    curvature: Curvature


class ShortSandwich(Sandwich):
    """It always allows dependence within units."""

    def __init__(self, model: Model, options: Kernel) -> None:
        super().__init__(model, Kernel(True, options.bandwidth))
        if model.penalty:  # it identifies every coefficient, and makes the columns' origin matter
            self.solved[:] = True
            self.origin *= model.design.has_intercept

    def slices(self, estimate: Estimate) -> Slices:
        """The mean of two: with effects at their lowest optimum, and at their highest."""
        design = self.model.design
        residuals, effects = estimate.residuals(), np.repeat(estimate.alpha, design.sizes, axis=1)
        h = self._bandwidths((residuals + effects).mean(axis=0))
        noise = np.maximum(
            bandwidths.INTERPOLATED_WITHIN * np.repeat(h, design.sizes), resolution(estimate).max()
        )
        unexplained = residuals * (np.abs(residuals) > noise) + effects * (np.abs(effects) > noise)
        # Rows that the fit interpolates tie. Neither rounding nor the data's order may rank them, and the two
        # ends rank them in opposite orders, so that mirroring the response changes nothing.
        place = design.rank - np.repeat(design.starts[:-1], design.sizes) + 1
        order = place + np.linspace(0, 0.5, len(unexplained))[:, None]
        tie_break = _TIE_BREAK * np.repeat(h / design.sizes, design.sizes) * order
        hessian, meat, curvatures = np.zeros((self.known.size,) * 2), np.zeros((self.known.size,) * 2), []
        for end, values in enumerate((unexplained + tie_break, unexplained - tie_break)):
            sides = [
                self._side(problem, taus, values[taus], end, h)
                for problem, taus in zip(self.model.problems, self._taus_of_problems, strict=True)
            ]
            gradients = np.hstack([side.gradients for side in sides])
            hessian += linalg.block_diag(*(side.hessian for side in sides))
            meat += gradients.T @ gradients * len(h) / (len(h) - 1) / 2
            curvatures += [side.curvature for side in sides]
        return Slices(hessian, meat, meat, curvatures)

    def _bandwidths(self, unexplained: Floats) -> Floats:
        """By unit, Method (5.5)."""
        design = self.model.design
        if self._bandwidth is not None:
            return np.full(len(design.sizes), self._bandwidth)
        scales, size = bandwidths.unit_scales(design, unexplained), np.repeat(design.sizes, design.sizes)
        within = bandwidths.within_deviations(design, unexplained) / np.repeat(scales, design.sizes)
        standard = within[size > 1] * np.sqrt(size[size > 1] / (size[size > 1] - 1))
        return scales * (_WIDTH * spread(standard) / np.cbrt(len(standard)) or bandwidths.TINY)

    def _side(self, problem: Problem, taus: slice, unexplained: Floats, end: int, h: Floats) -> _Side:
        """`end` is 0 for the lowest optimal effects and 1 for the highest. Each gives half of the Hessian."""
        design, (n_taus, n_rows), n_units = self.model.design, unexplained.shape, problem.n_units
        penalty = np.full(n_units, self.model.penalty) if self.model.penalty else None
        # In these, a block beyond the taus holds each unit's penalty row, which has x = 0 and tau = 1/2.
        tau_of_block = np.append(problem.taus, 0.5)
        scores, density = np.zeros((2, n_taus + 1, n_rows))
        pivots = np.zeros((n_units, n_taus + 1, len(self.origin)))
        for piece in ranked(unexplained, design.starts, problem.taus, problem.tauw, design.weights, penalty):
            block, place = np.divmod(piece.order, piece.rows.shape[1])
            row, rank = np.take_along_axis(piece.rows, place, axis=1), piece.ends()[end]
            pivot, width = (np.arange(len(rank)), rank), h[piece.units, None]
            under = np.clip(piece.below[:, None] - (piece.mass.cumsum(axis=1) - piece.mass), 0, piece.mass)
            scores[block, row] = piece.mass * tau_of_block[block] - under
            # A row that crosses the pivot takes over as much of the pivot's mass on that side as it can.
            side = np.arange(block.shape[1]) - rank[:, None]
            room = np.where(side > 0, under[pivot][:, None], (piece.mass - under)[pivot][:, None])
            jump, distance = (
                np.minimum(piece.mass, room) * (side != 0),
                piece.values - piece.values[pivot][:, None],
            )
            if self._bandwidth is None:
                jump[np.abs(distance) < bandwidths.INTERPOLATED_WITHIN * width] *= (
                    bandwidths.INTERPOLATED_WEIGHT
                )
            density[block, row] = jump * bandwidths.gaussian(distance, width) / 2
            pivots[piece.units, block[pivot]] = design.X[row[pivot]] - self.origin
        curvature = Curvature(taus, density[:n_taus], pivots[:, :n_taus])
        centre = curvature.centre.reshape(n_units, -1)
        cross = centre.T @ np.hstack([self._unit_sums(block) for block in curvature.density])
        of_pivots = centre.T * np.add.reduceat(density.sum(axis=0), design.starts[:-1]) @ centre
        hessian = linalg.block_diag(*map(self._gram, curvature.density)) + of_pivots - cross - cross.T
        return _Side(hessian, np.hstack([self._unit_sums(block) for block in scores[:n_taus]]), curvature)


def suited_to(model: Model, options: Kernel) -> Sandwich:
    """The form of the sandwich that holds for this model."""
    return ShortSandwich(model, options) if is_needed(model) else Sandwich(model, options)
