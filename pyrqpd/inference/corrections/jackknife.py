"""The half-panel jackknife: remove the part of the bias that is proportional to 1/T.

Method (8.8), after Dhaene and Jochmans (2015) and, for the moments, Machado and Santos Silva (2019).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyrqpd.cautions import Caution, warn
from pyrqpd.data.design import Design
from pyrqpd.errors import DataError
from pyrqpd.estimators import identification, resamples, tails
from pyrqpd.estimators.base import Model, for_solves
from pyrqpd.estimators.dynamics import ENOUGH_FOR_JACKKNIFE
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.identification import (
    absorbed_columns,
    collinear_columns,
    involved,
    listed,
    units_behind,
)
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.estimators.traits import Effects
from pyrqpd.inference.corrections import simulation
from pyrqpd.inference.corrections.base import Correction
from pyrqpd.inference.schemes import Scheme, Wild
from pyrqpd.solver.problem import Floats, Ints
from pyrqpd.system import saved

#: Without time=, so many overlapping halves give nearly the mean over all halves.
_RANDOM_HALVES = 5
#: Halves of an odd five rows keep 0.4 of them. If they keep more than this, the extrapolation is mostly
#: noise.
_MOST_KEPT = 0.6
#: The fewest rows in a half. A scale needs three, since two residuals are mirror images.
_FEWEST_ROWS = 2
_FEWEST_ROWS_FOR_SCALE = 3
#: A column is thin in a half if fewer units determine it than give a usable variance, and under this share of
#: its usual ones.
_FEW_UNITS = 10
_FEW_SHARE = 0.2
_CENTRED = "level kept at the means"


class _Biased(NamedTuple):
    """What the jackknife corrects. For the moments, that is the scale and the quantiles."""

    #: Member by tau by column, or member by 1 by column for the scale.
    slopes: Floats
    #: Member by tau, or empty.
    quantiles: Floats

    @classmethod
    def of(cls, found: Coefficients) -> _Biased:
        if "scale" in found.extra:
            return cls(found.extra["scale"][:, None], found.extra["quantiles"])
        return cls(found.beta, np.zeros((len(found.beta), 0)))

    def coefficients(self, found: Coefficients) -> Floats:
        if "scale" in found.extra:
            return found.extra["location"][:, None] + self.quantiles[:, :, None] * self.slopes
        return self.slopes


@saved.kind("half")
@dataclass(frozen=True, eq=False)
class _Half:
    rows: Ints
    columns: Ints
    model: Model
    #: The model on the columns that get corrected, which every resample of the half must determine.
    needed: Model

    def fit(self, sample: Sample, guess: Floats | None) -> tuple[_Biased, NDArray[np.bool_]]:
        """The estimator's biased parts on this half's columns, and whether each fit converged."""
        by_row = None if sample.row_weights is None else sample.row_weights.take(self.rows, axis=-1)
        part = replace(sample, y=sample.y.take(self.rows, axis=-1), row_weights=by_row)
        found = self.model.solve(part, None if guess is None else guess[:, self.columns])
        biased = _Biased.of(found)
        biased.slopes[~resamples.determines(self.needed, part)] = np.nan
        return biased, found.converged


@saved.kind("jackknife")
@dataclass(frozen=True, eq=False)
class Jackknife(Correction):
    """A statistic: `beta + factor * (beta - the mean of beta over halves of every unit)`.

    If the bias is b / T, halves with m rows have b / m, and the factor m / (T - m) removes it. The
    halves have the same lambda, so shrinkage bias, which is of order lambda / T, is reduced too.
    """

    halves: tuple[_Half, ...]
    factor: float
    #: By column: whether its coefficient means the same in every half. Others are left as they are.
    corrected: NDArray[np.bool_]
    #: Whether the halves are too short for these quantiles to follow the 1/T law.
    overshoots: bool
    #: Where some column is left as it is: the means of the columns. The intercept then keeps the fit at them.
    centre: Floats | None = None
    #: The fit's slopes, near which each half's lie.
    guess: Floats | None = None
    solves = 4
    title, notes = "jackknife", ("Estimates are debiased by the half-panel jackknife.",)

    def identity(self) -> tuple[object, ...]:
        """Its name and the rows of its halves."""
        identity = "half-panel jackknife", *(half.rows for half in self.halves)
        return identity if self.centre is None else (*identity, _CENTRED)

    def __call__(self, model: Model, sample: Sample, found: Coefficients) -> tuple[Floats, NDArray[np.bool_]]:
        """The corrected coefficients of each member."""
        whole, converged = _Biased.of(found), found.converged
        slopes, quantiles = np.zeros_like(whole.slopes), np.zeros_like(whole.quantiles)
        for half in self.halves:
            biased, has_converged = half.fit(sample, self.guess)
            slopes[..., half.columns] += biased.slopes
            quantiles += biased.quantiles
            converged = converged & has_converged
        beta = _Biased(
            whole.slopes + self.factor * self.corrected * (whole.slopes - slopes / len(self.halves)),
            whole.quantiles + self.factor * (whole.quantiles - quantiles / len(self.halves)),
        ).coefficients(found)
        if self.centre is not None:
            beta[..., 0] = found.beta[..., 0] - (beta - found.beta)[..., 1:] @ self.centre[1:]
        return beta.reshape(len(beta), -1), converged

    def of(self, estimate: Estimate) -> tuple[Floats, bool]:
        values, converged = self(
            estimate.model, Sample(estimate.model.design.y[None, None]), estimate.as_batch()
        )
        return values[0], bool(converged[0])

    def adapt(self, scheme: Scheme) -> Scheme:
        is_corrected = isinstance(scheme, Wild) and scheme.correction
        return replace(scheme, correction="leave-one-out") if is_corrected else scheme  # type: ignore[type-var]

    def remedies(self, model: Model) -> set[str]:
        is_enough = model.design.time is not None and model.design.typical_length >= ENOUGH_FOR_JACKKNIFE
        return {"lagged-response"} if is_enough else set()

    def check_level(self, model: Model) -> None:
        if model.design.has_intercept and not self.corrected.all() and self.centre is None:
            warn(
                Caution(
                    "outdated",
                    "This summary comes from an earlier release, whose intercept does not go with the "
                    "debiased slopes, so these predictions are wrong. Run summary() again, without its "
                    "checkpoint.",
                )
            )

    def cautions(self, estimate: Estimate, converged: bool) -> Iterator[Caution]:
        if not converged:
            yield Caution(
                "not-converged", "A half-panel fit did not converge. Raise maxiter in sfn_control()."
            )
        if left := tuple(np.array(estimate.model.design.columns)[~self.corrected].tolist()):
            text = f"Not debiased, since some half of the panel cannot identify them: {listed(left)}."
            yield Caution("not-debiased", text, left)
        if self.overshoots:
            yield Caution(
                "jackknife-overshoots",
                "With so few periods for these quantiles and so small a lambda, the correction can overshoot "
                "by more than the bias it removes. Report the plain estimate beside it.",
            )


def jackknife(estimate: Estimate, count: int) -> Jackknife:
    """Split the panel. An odd unit's halves are the shorter ones, and none has fewer than two rows."""
    estimate.model.traits.require("jackknife")
    design, model = estimate.model.design, for_solves(estimate.model, count * Jackknife.solves)
    has_scale, informative = "location" in model.traits.supports, design.sizes > 1
    fewest = _FEWEST_ROWS_FOR_SCALE if has_scale else _FEWEST_ROWS
    lengths = np.minimum(design.sizes, np.maximum(design.sizes // 2, fewest))
    masks = _alternate_halves(design) if has_scale else _halves(design, lengths)
    counted = np.repeat(informative, design.sizes)
    kept = np.mean([mask[counted].sum() for mask in masks]) / max(counted.sum(), 1)
    if not 0 < kept <= _MOST_KEPT:
        raise DataError(_too_short(design, 2 * fewest))
    models = [replace(model, design=design.take(mask)) for mask in masks]
    corrected = _comparable(model, models)
    if not corrected[design.has_intercept :].any():
        raise DataError(
            "debias=True has no slope to correct: each column is constant or collinear within the units of "
            "some half of the panel. Use debias='simulation' or, if the rows are independent over time, fit "
            "without time=."
        )
    halves = (_half(mask, half, corrected) for mask, half in zip(masks, models, strict=True))
    is_partial = design.has_intercept and not corrected.all()
    weights = design.row_weights
    centre = weights @ design.X / weights.sum() if is_partial else None
    return Jackknife(
        tuple(halves), float(kept / (1 - kept)), corrected, _overshoots(model, lengths), centre, estimate.beta
    )


def _too_short(design: Design, needed: int) -> str:
    n_short = (design.sizes < needed).sum()
    if design.typical_length >= simulation.FEWEST_ROWS:
        remedy = "Use summary(bsmethod='pairs', debias='simulation'), which needs three."
    elif n_short < len(design.sizes):
        remedy = "Keep the longer units with subset=, or use method='cre'."
    else:
        remedy = simulation.TOO_SHORT
    return (
        f"The units are too short for the jackknife. It refits on half of each unit, which takes {needed} "
        f"rows or more, and {n_short:,} of the {len(design.sizes):,} units have fewer. {remedy}"
    )


def _comparable(model: Model, halves: list[Model]) -> NDArray[np.bool_]:
    """By column: whether every half determines it from the kind of variation that the whole panel does.

    A treatment that starts in mid-panel fails this, even if it varies in the halves of a few units of other
    lengths.
    """
    usual, already = units_behind(model), involved(absorbed_columns(model))
    comparable = np.ones(len(usual), bool)
    for half in halves:
        comparable[list(involved(collinear_columns(half)) | (involved(absorbed_columns(half)) - already))] = (
            False
        )
        comparable &= units_behind(half) >= np.minimum(_FEW_UNITS, _FEW_SHARE * usual)
    return comparable


def _half(mask: NDArray[np.bool_], model: Model, corrected: NDArray[np.bool_]) -> _Half:
    def on(columns: Ints) -> Model:
        return (
            model
            if len(columns) == len(corrected)
            else replace(model, design=model.design.with_columns(columns))
        )

    columns = np.delete(np.arange(len(corrected)), identification.unidentified(model))
    return _Half(np.flatnonzero(mask), columns, on(columns), on(np.flatnonzero(corrected)))


def _overshoots(model: Model, lengths: Ints) -> bool:
    """With under one row beyond the quantile and almost no penalty, an effect is its unit's extreme row.

    The halves' bias is then larger than b / m, and so is the correction.
    """
    short = np.average(lengths * tails.tail_share(model) < 1 - 1e-9, weights=lengths - 1) > 0.5
    return bool(short and model.traits.effects is Effects.QUANTILE and tails.has_free_effects(model))


def _halves(design: Design, lengths: Ints) -> list[NDArray[np.bool_]]:
    """Each unit's first and last periods or, without time, overlapping arcs of its shuffled rows."""
    place, size, length = _places(design), *np.repeat([design.sizes, lengths], design.sizes, axis=1)
    if design.time is not None:
        return [place < length, place >= size - length]
    return [(place + k * size // _RANDOM_HALVES) % size < length for k in range(_RANDOM_HALVES)]


def _alternate_halves(design: Design) -> list[NDArray[np.bool_]]:
    """The odd and the even periods. A unit too short for a scale in each stays whole in both."""
    is_even = _places(design) % 2 == 0
    is_whole = np.repeat(design.sizes < 2 * _FEWEST_ROWS_FOR_SCALE, design.sizes)
    return [is_even | is_whole, ~is_even | is_whole]


def _places(design: Design) -> Ints:
    """Each row's place in its unit: by time, or else by a fixed shuffle.

    The shuffle does not come from `rng`, so that the estimate is the same for every seed and row order.
    """
    unit = design.unit_of_row
    shuffle = np.random.default_rng(0).random(len(unit))[design.rank]
    keys = (shuffle, unit) if design.time is None else (shuffle, design.time, unit)
    place = np.empty(len(unit), np.intp)
    place[np.lexsort(keys)] = np.arange(len(unit)) - design.starts[unit]
    return place
