"""The row-by-row work of the NumPy kernel, on as much of the stacked design as the cache holds.

Row weights c are absorbed into the dual: d lies in (0, c) with s = c - d, and the residual e = u - v is that
of the unweighted row. The iterates are those of the weighted rows, and X is never rescaled. The pairs
(-d, -v) and (s, u) obey the same formulas, so one operation takes both sides.
"""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from pyrqpd.solver import rules
from pyrqpd.solver.layout import Layout
from pyrqpd.solver.problem import Batch, Floats, Ints, Problem
from pyrqpd.solver.wide.equations import WideLayout

#: A section's stacked vectors: five of state, and four that one step leaves for the next.
VECTORS = 9
_STATE = 5


class Equations(Protocol):
    """The normal equations of one step. `normal_equations.py` and `wide/` have the three kinds."""

    def add(self, layout: Any, q: Floats) -> Any:
        """Add a section with stacked weights q. Returns the equations of its effects."""

    def factor(self) -> None:
        """Complete the matrix."""

    def solve(self, side: Floats) -> Floats:
        """The slopes for a reduced right-hand side."""


class Section:
    """The steps in the order of their use. Arguments and results have the running members first."""

    def __init__(self, layout: Layout | WideLayout, memory: Floats, shared: Floats) -> None:
        """`memory` is vector by member by stacked row. `shared` is one more vector, for use within a step."""
        self.layout, self.n_rows, self._shared = layout, memory.shape[2], shared
        self._use(memory)

    def _use(self, memory: Floats) -> None:
        self._memory, self._spare = memory, self._shared[: memory[0].size].reshape(memory.shape[1:])
        #: -d and s; s less c tau, whose product with A' must vanish; -v and u.
        self._duals, self._surplus, self._slacks = memory[:2], memory[2], memory[3:5]
        self._pair, self._q, self._e = memory[5:7], memory[7], memory[8]
        #: The pair holds these until the first iteration overwrites it.
        self._c, self._tau = self._pair

    def keep(self, count: int, gaps: Ints, fillers: Ints) -> None:
        """Move the members at `fillers` to `gaps`, and drop all but the first `count`."""
        self._memory[:_STATE, gaps], self.alpha[gaps] = self._memory[:_STATE, fillers], self.alpha[fillers]
        self.alpha: Floats = self.alpha[:count]
        self._use(self._memory[:, :count])

    def load(self, problem: Problem, batch: Batch) -> Floats:
        """Stack c and tau, and y in the place of e. Returns the weighted sum of |y|."""
        layout, c = self.layout, self._c

        def stack(out: Floats, rows: Floats, penalty_rows: Floats | float) -> None:
            layout.split(out)[0][...], layout.split(out)[1][...] = rows, penalty_rows

        weights = np.ones((1, 1)) if batch.weights is None else batch.weights.take(layout.row_order, axis=1)
        penalty = 0.0 if batch.penalty is None else batch.penalty.take(layout.unit_order, axis=1)
        stack(self._e, batch.y.take(layout.row_order, axis=-1), 0.0)
        stack(c, weights[:, None] * problem.tauw[:, None], penalty)
        stack(self._tau, problem.taus[:, None], 0.5)
        size = np.vecdot(c, np.abs(self._e, out=self._spare))
        np.maximum(c, rules.ZERO_WEIGHT, out=c)
        return size

    def least_squares(self, system: Equations) -> Floats:
        """Add the loaded rows to the normal equations. Returns the reduced right-hand side."""
        q = np.square(self._c, out=self._spare)
        self.effects = system.add(self.layout, q)
        return self.effects.reduce(np.multiply(q, self._e, out=q))

    def fit(self, beta: Floats) -> Floats:
        """Turn the loaded y into residuals. Returns the objective."""
        self.alpha, loss, e = self.effects.given(beta), self._spare, self._e
        np.negative(self.layout.overshoot(e, beta, self.alpha, e, loss), out=e)
        np.subtract(np.multiply(self._tau, e, out=loss), np.minimum(e, 0.0, out=self._q), out=loss)
        return np.vecdot(self._c, loss)

    def start(self, tolerance: Floats, share: float) -> Floats:
        """R's start, with d at a share of c. Returns the gap.

        u and v are the parts of e, both raised by a nudge where e is smaller than that.
        """
        c, nudge = self._c, self._q
        np.divide(tolerance[:, None], c, out=nudge)
        nudge *= np.abs(self._e, out=self._spare) < nudge
        nudge += rules.ZERO_SLACK
        minus_v, u = self._slacks
        np.subtract(np.minimum(self._e, 0.0, out=minus_v), nudge, out=minus_v)
        np.add(np.maximum(self._e, 0.0, out=u), nudge, out=u)
        np.add(np.multiply(c, -share, out=self._duals[0]), c, out=self._duals[1])
        np.subtract(self._duals[1], np.multiply(self._c, self._tau, out=self._spare), out=self._surplus)
        return self._gap()

    def _gap(self) -> Floats:
        one, other = np.vecdot(self._duals, self._slacks)
        return one + other

    def weigh(self, system: Equations) -> Floats:
        """Add to the normal equations. Returns the predictor's reduced right-hand side."""
        q, e = np.divide(self._slacks, self._duals, out=self._memory[7:])
        np.divide(1.0, np.add(q, e, out=q), out=q)
        np.add(self._slacks[0], self._slacks[1], out=e)
        self.effects = system.add(self.layout, q)
        return self._reduce()

    def _reduce(self) -> Floats:
        side = np.multiply(self._q, self._e, out=self._spare)
        return self.effects.reduce(np.subtract(side, self._surplus, out=side))

    def predict(self, beta: Floats, *, first: bool) -> tuple[Floats, Floats, Floats, Floats]:
        """The shares that the predictor takes from the duals and the slacks, and two terms of its gap."""
        pair, delta_s = self._pair, self._spare
        over = self.layout.overshoot(self._e, beta, self.effects.given(beta), pair[0], delta_s)
        np.multiply(over, self._q, out=delta_s)
        first_order = -np.vecdot(delta_s, self._e)
        second_order = first_order - np.vecdot(delta_s, over)
        np.divide(delta_s, self._duals, out=pair)
        primal_fall = -pair.min(axis=(0, 2))
        pair += 1.0
        if first:  # a slack that starts at zero stays there in the predictor, and limits nothing
            pair[0] *= self._slacks[0] < -rules.ZERO_SLACK
            pair[1] *= self._slacks[1] > rules.ZERO_SLACK
        dual_fall = pair.max(axis=(0, 2))
        pair *= self._slacks
        pair *= delta_s
        return primal_fall, dual_fall, first_order, second_order

    def centre(self, mu: Floats) -> Floats:
        """The corrector's reduced right-hand side. It moves a slack by pair - slack (1 + delta_s / dual)."""
        pair = self._pair
        pair += mu[:, None]
        pair /= self._duals
        self._e -= pair[0]
        self._e -= pair[1]
        return self._reduce()

    def correct(self, beta: Floats) -> tuple[Floats, Floats]:
        """The shares that the corrector takes from the duals and the slacks.

        Leaves delta_s in the place of e, and in pair the factors by which a full step multiplies the slacks.
        """
        self._delta_alpha = self.effects.given(beta)
        delta_s = self.layout.overshoot(self._e, beta, self._delta_alpha, self._e, self._spare)
        delta_s *= self._q
        self._pair /= self._slacks
        least = []
        for factor, dual in zip(self._pair, self._duals, strict=True):
            ratio = np.divide(delta_s, dual, out=self._spare)
            least.append(ratio.min(axis=1))
            factor -= ratio
        return -np.minimum(*least), 1 - self._pair.min(axis=(0, 2))

    def move(self, primal: Floats, dual: Floats) -> Floats:
        """Take steps of these lengths. Returns the gap."""
        factors, delta_s, dual = self._pair, self._e, dual[:, None]
        factors *= dual
        factors += 1 - dual
        self._slacks *= factors
        delta_s *= primal[:, None]
        self._memory[:3] += delta_s
        self.alpha += dual * self._delta_alpha
        return self._gap()

    def dual_objective(self) -> Floats:
        """The objective less the gap."""
        one, other = np.vecdot(self._surplus, self._slacks)
        return -one - other
