"""Lamarche and Parker's wild residual bootstrap."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyrqpd.cautions import Caution
from pyrqpd.estimators.base import is_presolved
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.samples import Sample
from pyrqpd.inference import residuals as res
from pyrqpd.inference.schemes import short_units, wild_checks
from pyrqpd.inference.schemes.base import ColumnReader
from pyrqpd.inference.schemes.dependence import Copula, fit_copula
from pyrqpd.inference.schemes.weight_laws import LAWS, Law, UserLaw, check_assumptions
from pyrqpd.options import check_choice, check_flag, check_number
from pyrqpd.replicates.job import Resampler
from pyrqpd.solver.problem import Floats, Ints
from pyrqpd.system import saved
from pyrqpd.system.streams import uniforms_at
from rcompat.random import RRandom

#: Temporaries of this many numbers stay in the cache.
_PIECE_SIZE = 16_000
#: Marks the identity of samples in which short units are treated apart.
_SHORT_UNITS = " short units"


@saved.kind("wild", public=True)
@dataclass(frozen=True)
class Wild:
    """The wild bootstrap, ``bsmethod="wild"``: refit on ``fitted + w * |residual|`` with random weights w.

    Each row has one uniform number, which all quantiles share.

    Parameters
    ----------
    weights
        "two-point", "continuous" (Feng, He and Hu's law, for 1/8 <= tau <= 7/8), or your own quantile
        function ``weights(u, tau)`` of an array of uniforms. Yours is checked against Assumptions A1-A3.
    correction
        True enlarges each residual by its leverage over the density at zero, as the paper does.
        "leave-one-out" measures it from the other rows of its unit, which holds up better in short panels
        with skewed errors; ``debias=True`` uses that in place of True. With False, intervals in short
        panels are far too narrow.
    threshold
        Set effects smaller than this to zero before resampling (the paper's equation 2.7). True takes
        ``s / (2 * T**(1/3))``, with s a robust spread of the residuals and T the unit's rows.
    dependence
        Whether the weights follow the serial dependence of the errors. Needs ``time=`` in the fit.
    """

    weights: str | Law = "two-point"
    correction: bool | str = True
    threshold: bool | float | None = False
    dependence: bool = False
    name, description = "wild", "wild bootstrap"
    reweights = resamples_penalty = is_rqpds = False

    def __post_init__(self) -> None:
        if not isinstance(self.weights, UserLaw) and callable(self.weights):
            object.__setattr__(self, "weights", UserLaw(self.weights))
        if not callable(self.weights):
            check_choice("weights, unless a function of u and tau,", self.weights, LAWS)
        if not isinstance(self.correction, bool | np.bool_):
            check_choice("correction, unless True or False,", self.correction, ("leave-one-out",))
        check_flag("dependence", self.dependence)
        if isinstance(self.threshold, np.bool_):
            object.__setattr__(self, "threshold", bool(self.threshold))
        if not isinstance(self.threshold, bool | None):
            check_number("threshold", self.threshold, hint=", or True")

    def bind(self, estimate: Estimate, column: ColumnReader) -> Resampler:
        """Prepare to resample this fit: Method (4.2)."""
        model, design = estimate.model, estimate.model.design
        law, residuals = self._checked_law(model.panel.taus), res.exact_residuals(estimate)
        copula = fit_copula(model, residuals) if self.dependence else None
        flat, steps = short_units.on_flat_stretches(estimate, residuals)
        twos = short_units.twos(estimate, residuals, flat, corrected=bool(self.correction))
        at_ends = self._at_lower_ends(estimate, residuals, steps) if flat.any() else None
        centre, residuals = self._corrected(estimate, residuals)
        if at_ends is not None:
            is_flat = np.repeat(flat, design.sizes, axis=1)
            centre, residuals = np.where(is_flat, at_ends, (centre, residuals))
        options = (
            f"correction={self.correction} threshold={self.threshold or False} dependence={self.dependence}"
        )
        if twos is not None or at_ends is not None:
            options += _SHORT_UNITS
        wild = _Wild(
            taus=model.panel.taus,
            centre=centre,
            magnitude=np.abs(residuals, out=residuals),
            law=law,
            copula=copula,
            rank=design.rank,
            position=design.position,
            guess=estimate.beta,
            options=options,
            twos=twos,
        )
        if not is_presolved(model):
            return wild
        # Replicates share a shrinkage bias that dwarfs their spread, so one of them is the better guess.
        trial = wild.sample(uniforms_at(0, 0, (1, wild.size)))
        return replace(wild, guess=model.solve(trial, wild.guess).beta[0])

    def cautions(self, estimate: Estimate, resampler: Resampler, residuals: Floats) -> Iterator[Caution]:
        """The ways in which this scheme is known to get this fit's standard errors wrong."""
        if getattr(resampler, "is_outdated", False):
            yield Caution(
                "outdated",
                "An earlier release drew these wild samples, which tie in short units and understate the "
                "errors. Compute the summary again.",
            )
        yield from wild_checks.of_short_units(estimate.model)
        if not self.dependence:
            yield from wild_checks.of_dependence(estimate.model, residuals)

    def rescale(self, estimate: Estimate, resampler: Resampler) -> None:
        """The draws stand as they are."""

    def _checked_law(self, taus: tuple[float, ...]) -> Law:
        law = LAWS[self.weights] if isinstance(self.weights, str) else self.weights
        for tau in taus:
            if isinstance(self.weights, str):
                law(np.array([0.5]), tau)  # raises where the law does not exist
            else:
                check_assumptions(law, tau)
        return law

    def _corrected(self, estimate: Estimate, residuals: Floats) -> tuple[Floats, Floats]:
        """The fitted values and, in place, the residuals: after any threshold and any correction."""
        model, centre = estimate.model, estimate.fitted()
        if self.threshold:
            removed = np.repeat(self._small_effects(estimate, residuals), model.design.sizes, axis=1)
            centre -= removed
            residuals += removed
        if isinstance(self.correction, str):
            model.traits.require("leave-one-out")
            res.leave_one_out(model, residuals)
        elif self.correction:
            res.correct(model, residuals)
        return centre, residuals

    def _at_lower_ends(self, estimate: Estimate, residuals: Floats, steps: Floats) -> tuple[Floats, Floats]:
        """The same with each effect moved to the lower end of its flat stretch, where no two rows tie."""
        moved = np.repeat(steps, estimate.model.design.sizes, axis=1)
        left = residuals - moved
        if self.correction:
            res.leave_one_out(estimate.model, left)
        return estimate.fitted() + moved, left

    def _small_effects(self, estimate: Estimate, residuals: Floats) -> Floats:
        """The effects below the threshold of Method (4.5), and zero for the others."""
        model = estimate.model
        model.traits.require("threshold")
        bound: Floats | float = float(self.threshold or 0)
        if self.threshold is True:
            spreads = np.array([[res.spread(block)] for block in residuals])
            bound = (spreads.mean() if model.panel.joint else spreads) / (2 * np.cbrt(model.design.sizes))
        return np.where(np.abs(estimate.alpha) < bound, estimate.alpha, 0.0)


@saved.kind("wild samples")
@dataclass(frozen=True, eq=False)
class _Wild:
    taus: tuple[float, ...]
    centre: Floats
    magnitude: Floats
    law: Law
    copula: Copula | None
    #: Row j takes uniform number rank[j].
    rank: Ints
    position: Ints
    guess: Floats
    #: The options that shaped `centre`, `magnitude` and `copula`, whose last bits depend on the machine.
    options: str
    twos: short_units.Twos | None = None
    #: True in a stored summary that completed a checkpoint whose samples tie in short units.
    is_outdated: bool = False
    groupings = ()

    @property
    def size(self) -> int:
        return len(self.rank)

    def sample(self, uniforms: Floats) -> Sample:
        y = np.empty((len(uniforms), *self.centre.shape))
        step = len(y) if self.copula is not None else max(1, _PIECE_SIZE // self.size)
        for first in range(0, len(y), step):
            u, piece = uniforms[first : first + step].take(self.rank, axis=1), y[first : first + step]
            if self.copula is not None:
                u = self.copula.couple(u)
            for k, tau in enumerate(self.taus):
                np.multiply(self.law(u, tau), self.magnitude[k], out=piece[:, k])
            piece += self.centre
            if self.twos is not None:
                self.twos.overwrite(piece, u)
        return Sample(y)

    def uniforms_from_r(self, stream: RRandom, count: int) -> Floats:
        """R draws in the data's row order, and gives its low numbers to the likelier weight."""
        drawn = stream.runif(count * self.size).reshape(count, self.size)
        uniforms = np.empty_like(drawn)
        uniforms[:, self.rank] = (drawn if self.taus[0] > 0.5 else 1 - drawn)[:, self.position]
        return uniforms

    def identity(self) -> tuple[object, ...]:
        grid = (np.arange(1000) + 0.5) / 1000
        laws = np.round([self.law(grid, tau) for tau in self.taus], 9)
        return "wild", laws, self.options, self.position
