"""The half-panel jackknife: remove the part of the bias that is proportional to 1/T."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pyrqpd.cautions import Caution, warn
from pyrqpd.data.design import Design
from pyrqpd.errors import DataError
from pyrqpd.estimators import identification, tails
from pyrqpd.estimators.base import Model, for_solves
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
from pyrqpd.inference.corrections.base import Correction
from pyrqpd.inference.schemes import Scheme, Wild
from pyrqpd.solver.problem import Floats, Ints
from pyrqpd.system import saved

_RANDOM_HALVES = 5
#: If the halves keep more of the rows than this, the extrapolation is mostly noise.
_MOST_KEPT = 0.6
_WEAK_PENALTY = 0.25
_CENTRED = "level kept at the means"
#: A column is thin in a half if fewer units than this, and than this share of its usual ones, determine it.
_FEW_UNITS, _FEW_SHARE = 10, 0.2


@saved.kind("half")
@dataclass(frozen=True, eq=False)
class _Half:
    rows: Ints
    columns: Ints
    model: Model
    #: The model on the columns that get corrected, which every resample of the half must determine.
    needed: Model

    def slopes(self, sample: Sample) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """The estimator's biased parts on this half's columns, and whether each fit converged."""
        by_row = None if sample.row_weights is None else sample.row_weights.take(self.rows, axis=-1)
        part = replace(sample, y=sample.y.take(self.rows, axis=-1), row_weights=by_row)
        found = self.model.solve(part)
        by_column, rest = _biased_parts(found)
        by_column[~identification.determines(self.needed, part)] = np.nan
        return by_column, rest, found.converged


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
    solves = 4
    title, notes = "jackknife", ("Estimates are debiased by the half-panel jackknife.",)

    def identity(self) -> tuple[object, ...]:
        """Its name and the rows of its halves."""
        return (
            "half-panel jackknife",
            *(half.rows for half in self.halves),
            *[_CENTRED] * (self.centre is not None),
        )

    def __call__(self, model: Model, sample: Sample, found: Coefficients) -> tuple[Floats, NDArray[np.bool_]]:
        """The corrected coefficients of each member."""
        (by_column, rest), converged = _biased_parts(found), found.converged
        total, of_rest = np.zeros_like(by_column), np.zeros_like(rest)
        for half in self.halves:
            slopes, others, fine = half.slopes(sample)
            total[..., half.columns] += slopes
            of_rest, converged = of_rest + others, converged & fine
        by_column = by_column + self.factor * self.corrected * (by_column - total / len(self.halves))
        beta = _reassemble(found, by_column, rest + self.factor * (rest - of_rest / len(self.halves)))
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

    def resuming(self, begun: Any) -> Self:
        return self if begun is None or _CENTRED in begun else replace(self, centre=None)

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


def _biased_parts(found: Coefficients) -> tuple[Floats, Floats]:
    if "scale" in found.extra:
        return found.extra["scale"][:, None], found.extra["quantiles"]
    return found.beta, found.beta[:, 0, :0]


def _reassemble(found: Coefficients, by_column: Floats, rest: Floats) -> Floats:
    if "scale" in found.extra:
        return found.extra["location"][:, None] + rest[:, :, None] * by_column
    return by_column


def jackknife(estimate: Estimate, count: int) -> Jackknife:
    """Split the panel. An odd unit's halves are the shorter ones, and none has fewer than two rows."""
    estimate.model.traits.require("jackknife")
    design, model = estimate.model.design, for_solves(estimate.model, count * Jackknife.solves)
    lengths = np.minimum(design.sizes, np.maximum(design.sizes // 2, 2))
    informative = design.sizes > 1
    kept = lengths[informative].sum() / max(design.sizes[informative].sum(), 1)
    if not 0 < kept <= _MOST_KEPT:
        raise DataError(
            f"The units are too short for debias=True: it refits on half of each unit, which takes 4 rows or "
            f"more, and {(design.sizes < 4).sum():,} of the {len(lengths):,} units have fewer. Keep the "
            "longer units with subset=, or leave debias off."
        )
    masks = _masks(design, lengths, "location" in model.traits.supports)
    kept = 0.5 if "location" in model.traits.supports else kept
    models = [replace(model, design=design.take(mask)) for mask in masks]
    corrected = _comparable(model, models)
    if not corrected[design.has_intercept :].any():
        raise DataError(
            "debias=True has no slope to correct: each column is constant or collinear within the units of "
            "some half of the panel. Leave debias off or, if the rows are independent over time, fit "
            "without time=."
        )
    halves = (_half(mask, half, corrected) for mask, half in zip(masks, models, strict=True))
    is_partial = design.has_intercept and not corrected.all()
    weights = np.ones(len(design.y)) if design.weights is None else design.weights
    centre = weights @ design.X / weights.sum() if is_partial else None
    return Jackknife(tuple(halves), float(kept / (1 - kept)), corrected, _overshoots(model, lengths), centre)


def _comparable(model: Model, halves: list[Model]) -> NDArray[np.bool_]:
    """By column: whether every half determines it from the kind of variation that the whole panel does.

    A treatment that starts in mid-panel fails this, even if it varies in the halves of a few ragged units.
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
    return bool(
        short
        and model.traits.effects is not Effects.LEAST_SQUARES
        and model.penalty < _WEAK_PENALTY * model.design.mean_weight
    )


def _masks(design: Design, lengths: Ints, alternates: bool) -> list[NDArray[np.bool_]]:
    """Each unit's first and last periods or, without time, overlapping arcs of a fixed shuffle of its rows.

    An estimator that `alternates` takes the odd and the even places instead. The shuffle does not come from
    `rng`, so that the estimate is the same for every seed and row order.
    """
    unit = design.unit_of_row
    size, length = design.sizes[unit], lengths[unit]
    shuffle = np.random.default_rng(0).random(len(unit))[design.rank]
    keys = (shuffle, unit) if design.time is None else (shuffle, design.time, unit)
    place = np.empty(len(unit), np.intp)
    place[np.lexsort(keys)] = np.arange(len(unit)) - design.starts[unit]
    if alternates:
        return [place % 2 == 0, place % 2 == 1]
    if design.time is not None:
        return [place < length, place >= size - length]
    return [(place + k * size // _RANDOM_HALVES) % size < length for k in range(_RANDOM_HALVES)]
