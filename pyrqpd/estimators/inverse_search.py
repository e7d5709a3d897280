"""The search of inverse quantile regression, Method (3.2): where the instruments explain least.

Trial values are counted in rough standard errors from a starting point, and the instruments' coefficients in
their own standard errors. Those are piecewise linear in the trial value, so each step joins the trials so far
by chords, and looks more closely where a chord comes nearest zero.
"""

from __future__ import annotations

import numpy as np

from pyrqpd.solver.problem import Floats

#: Two standard errors on each side hold most estimates at once.
_FIRST_TRIALS = (-2.0, 0.0, 2.0)
#: Until the trials enclose the minimum, their range grows by this factor.
_GROWTH = 4.0
#: It grows no further than this. An instrument that needs more says nothing about the coefficient.
_REACH = 30_000.0
#: The search ends when the trials beside the minimum are this close: a hundredth of a standard error.
_TOLERANCE = 0.01
#: Coefficients that differ by less than this differ by the solver's noise.
_NOISE = 1e-5
#: A trial keeps this share of a chord from its ends, so that the chord is sure to shrink.
_MARGIN = 0.1
#: Where the minimum lies at a trial, the next ones go this share of the way to its neighbours.
_INWARDS = 0.25


class Search:
    """One search. Its owner fits the `pending` trial values and reports back, until none is pending."""

    def __init__(self, n_instruments: int) -> None:
        self.pending = np.array(_FIRST_TRIALS)
        #: The best value so far, and whether the trials enclose it.
        self.minimum, self.is_enclosed = 0.0, False
        self._values, self._gamma = np.zeros(0), np.zeros((0, n_instruments))

    def report(self, gamma: Floats) -> None:
        """Take the instruments' coefficients at the pending values, trial by instrument."""
        values = np.r_[self._values, self.pending]
        order = np.argsort(values)
        self._values, self._gamma = values[order], np.vstack([self._gamma, gamma])[order]
        chord, share = self._nearest_chord()
        low, high = self._values[chord : chord + 2]
        self.minimum = float(low + share * (high - low))
        # Relevant instruments' coefficients point opposite ways on the two sides of the true value.
        changes_sign = self._gamma[0] @ self._gamma[-1] < 0
        self.is_enclosed = bool(changes_sign and self._values[0] < self.minimum < self._values[-1])
        if not self.is_enclosed and self._values[-1] < _REACH:
            self.pending = _GROWTH * self._values[[0, -1]]
        elif 0 < share < 1:
            self.pending = self._within(low, high, share)
        else:
            self.pending = self._beside(chord + int(share))

    def _nearest_chord(self) -> tuple[int, float]:
        """The chord that comes nearest zero, and where along it. Of equals, the one nearest the start."""
        starts, steps = self._gamma[:-1], np.diff(self._gamma, axis=0)
        lengths = (steps**2).sum(axis=1)
        along = -(starts * steps).sum(axis=1)
        shares = np.divide(along, lengths, out=np.full(len(steps), 0.5), where=lengths > 0).clip(0, 1)
        distances = np.linalg.norm(starts + shares[:, None] * steps, axis=1)
        places = self._values[:-1] + shares * np.diff(self._values)
        chord = int(np.where(distances <= distances.min() + _NOISE, np.abs(places), np.inf).argmin())
        return chord, float(shares[chord])

    def _within(self, low: float, high: float, share: float) -> Floats:
        if high - low <= _TOLERANCE:
            return np.zeros(0)
        return np.array([low + np.clip(share, _MARGIN, 1 - _MARGIN) * (high - low)])

    def _beside(self, best: int) -> Floats:
        gaps = self._values[max(best - 1, 0) : best + 2] - self._values[best]
        return self._values[best] + _INWARDS * gaps[np.abs(gaps) > _TOLERANCE]
