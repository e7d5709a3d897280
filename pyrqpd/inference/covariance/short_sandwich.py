"""The sandwich that holds for units of any length and under any penalty, given many units.

With the effects minimised out, the objective is a sum over units of piecewise linear functions of the
slopes. Each unit's effect rests on one of its rows, or on its penalty row, and its gradient jumps only where
another row crosses that one. The Hessian is the density of those jumps, and the meat is the variance of the
units' gradients.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from pyrqpd.estimators import tails
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.inference.covariance.sandwich import Kernel, Sandwich
from pyrqpd.inference.residuals import exact_residuals, resolution, spread
from pyrqpd.solver.effects import ranked
from pyrqpd.solver.problem import Floats, Problem

#: The paper's form needs this many rows of a unit beyond its effect, and a penalty that pulls less than this.
_ROWS_IN_TAIL, _PULL = 2.4, 0.15
#: The bandwidth, in spreads of the errors, times the cube root of the rows.
_WIDTH = 2.0


def is_needed(model: Model) -> bool:
    """Whether the paper's form, which takes the effects as well estimated and free, fails."""
    is_short = tails.rows_beyond_effect(model) < _ROWS_IN_TAIL or tails.relative_penalty(model) > _PULL
    return is_short and model.has_effects and len(model.design.sizes) > 1


class ShortSandwich(Sandwich):
    """It always allows dependence within units."""

    def __init__(self, model: Model, options: Kernel) -> None:
        super().__init__(model, Kernel(True, options.bandwidth))
        if model.penalty:
            self._solved[:] = True
            self._origin *= model.design.has_intercept

    def of(self, estimate: Estimate) -> Floats:
        """The covariance of the coefficients."""
        model, design = self._model, self._model.design
        effects = np.where(np.abs(estimate.alpha) > resolution(estimate).max(), estimate.alpha, 0)
        unexplained = exact_residuals(estimate) + np.repeat(effects, design.sizes, axis=1)
        h = self._bandwidth or self._default_bandwidth(unexplained.mean(axis=0))
        # Rows that the fit interpolates tie. Neither rounding nor the data's order may rank them.
        place = (design.rank - np.repeat(design.starts[:-1], design.sizes) + 1) / design.sizes.max()
        unexplained += 1e-8 * h * (place + np.arange(len(unexplained))[:, None])
        blocks = zip(model.problems, np.split(unexplained, len(model.problems)), strict=True)
        hessians, gradients = zip(*(self._of_problem(*pair, h) for pair in blocks), strict=True)
        by_unit = np.hstack(gradients)
        return self._combine(
            linalg.block_diag(*hessians), by_unit.T @ by_unit * len(by_unit) / (len(by_unit) - 1)
        )

    def _default_bandwidth(self, unexplained: Floats) -> float:
        design = self._model.design
        size = np.repeat(design.sizes, design.sizes)
        within = (
            unexplained - np.repeat(np.add.reduceat(unexplained, design.starts[:-1]), design.sizes) / size
        )
        long = size > 1
        return (
            _WIDTH * spread(within[long] * np.sqrt(size[long] / (size[long] - 1))) / np.cbrt(long.sum())
            or 1e-150
        )

    def _of_problem(self, problem: Problem, unexplained: Floats, h: float) -> tuple[Floats, Floats]:
        """The Hessian, and the gradient of each unit. A flat stretch counts each of its ends half."""
        design, (n_taus, n), n_units = self._model.design, unexplained.shape, problem.n_units
        penalty = np.full(n_units, self._model.penalty) if self._model.penalty else None
        taus = np.append(problem.taus, 0.5)
        # The last block of these holds each unit's penalty row, at the place of its first row.
        scores, jumps = np.zeros((n_taus + 1, n)), np.zeros((2, n_taus + 1, n))
        rests = np.zeros((2, n_units, n_taus + 1, len(self._origin)))
        for piece in ranked(unexplained, design.starts, problem.taus, problem.tauw, design.weights, penalty):
            block, place = np.divmod(piece.order, piece.rows.shape[1])
            row, each = np.take_along_axis(piece.rows, place, axis=1), np.arange(len(piece.units))
            under = np.clip(piece.below[:, None] - (piece.mass.cumsum(axis=1) - piece.mass), 0, piece.mass)
            scores[block, row] = piece.mass * taus[block] - under
            for end, rank in enumerate(piece.ends()):
                at, side = (each, rank), np.arange(block.shape[1]) - rank[:, None]
                room = np.where(side > 0, under[at][:, None], (piece.mass - under)[at][:, None])
                distance = np.minimum(np.abs(piece.values - piece.values[at][:, None]) / h, 30)
                density = np.exp(-0.5 * distance**2) / (h * np.sqrt(2 * np.pi))
                jumps[end, block, row] = np.minimum(piece.mass, room) * (side != 0) * density / 2
                rests[end, piece.units, block[at]] = design.X[row[at]] - self._origin
        hessian = linalg.block_diag(*map(self._gram, jumps.sum(axis=0)[:-1]))
        for q, rest in zip(jumps, rests[:, :, :-1].reshape(2, n_units, -1), strict=True):
            cross = rest.T @ np.hstack([self._unit_sums(block) for block in q[:-1]])
            hessian += rest.T * np.add.reduceat(q.sum(axis=0), design.starts[:-1]) @ rest - cross - cross.T
        return hessian, np.hstack([self._unit_sums(block) for block in scores[:-1]])
