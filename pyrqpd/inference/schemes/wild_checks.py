"""Where the wild bootstrap is known to get standard errors wrong."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyrqpd.cautions import Caution
from pyrqpd.estimators import tails
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.identification import influence, listed
from pyrqpd.inference.reported import reported_columns
from pyrqpd.inference.residuals import scores
from pyrqpd.inference.schemes import short_units
from pyrqpd.solver.basis import add_by_unit
from pyrqpd.solver.problem import Floats

#: With up to this many rows of a unit beyond its effect in a far tail, the study `spread` finds errors of
#: down to half the right size.
_THIN_TAIL = 4
#: From this relative penalty on, the penalty rivals the one row beyond an effect.
_RIVAL_PENALTY = 0.5
#: Scores are correlated within units if their products are positive by so many standard errors. The second is
#: for a slope, whose variance must also be materially larger.
_CLEAR = 4.0
_CLEAR_FOR_SLOPES = 2.0
#: A variance this many times the assumed one makes a standard error 15% too small.
_TOO_SMALL = 1 / 0.85**2


def of_short_units(model: Model) -> Iterator[Caution]:
    """The first cause that applies, since all have one remedy."""
    if not model.has_effects:
        return
    length, beyond, outer = (
        model.design.typical_length,
        tails.rows_beyond_effect(model),
        tails.outer_tail(model),
    )
    if tails.tail_share(model) < tails.FAR_TAIL and beyond <= _THIN_TAIL:
        cause = (
            f"Units of {length:g} rows have too few beyond a quantile this far out for the wild bootstrap, "
            "whose errors can then be half the right size."
        )
    elif short_units.defeat_the_weights(model):
        cause = (
            "Many units have, in effect, two rows. With this lambda, these quantiles or these weights, the "
            "wild bootstrap gets their errors wrong by up to a half."
        )
    elif beyond < 1 and tails.relative_penalty(model) >= _RIVAL_PENALTY:
        cause = (
            f"In units of {length:g} rows, the penalty and one row decide each effect at this quantile, and "
            "the wild bootstrap's errors are then too small."
        )
    elif tails.has_free_effects(model) and outer < tails.FAR_TAIL and outer * length < 1 - 1e-9:
        cause = (
            f"Units of {length:g} rows have too few beyond the outer quantiles. With so small a lambda, the "
            "wild bootstrap's errors can be a third off."
        )
    else:
        return
    yield Caution("wild-short-units", f"{cause} Use bsmethod='pairs'.")


def of_dependence(model: Model, residuals: Floats) -> Iterator[Caution]:
    """The wild bootstrap treats rows as independent. Their scores show whether they are: Method (4.9)."""
    design, signs = model.design, scores(residuals, model.panel.taus)
    if not model.has_effects:
        pooled = signs.sum(axis=0)
        sums, squares = (np.add.reduceat(values, design.starts[:-1]) for values in (pooled, pooled**2))
        if _is_positive(sums**2 - squares, _CLEAR):
            yield Caution(
                "wild-dependence",
                "Residuals of the same unit tend to share a sign, and the wild bootstrap treats rows as "
                "independent. It will understate the errors of the intercept and the CRE columns; use "
                "bsmethod='wxy'.",
            )
        return
    unit, reported = design.unit_of_row, reported_columns(model)
    signs -= (np.add.reduceat(signs, design.starts[:-1], axis=1) / design.sizes)[:, unit]
    sums, squares = (
        np.zeros((len(signs), len(design.sizes), reported.sum())),
        np.zeros((len(design.sizes), reported.sum())),
    )
    for rows, weights in influence(model):
        for of_tau, total in zip(signs, sums, strict=True):
            products = weights[:, reported] * of_tau[rows, None]
            add_by_unit(total, unit[rows], products)
            add_by_unit(squares, unit[rows], products**2)
    # Both factors have lost their unit's mean. For independent rows, that raises the square of the sum so.
    independent = squares * (design.sizes / np.maximum(design.sizes - 1, 1))[:, None]
    clustered = (sums**2).sum(axis=0)
    is_material = clustered.sum(axis=0) > _TOO_SMALL * independent.sum(axis=0)
    if (fails := is_material & _is_positive(clustered - independent, _CLEAR_FOR_SLOPES)).any():
        terms = tuple(np.array(design.columns)[reported][fails].tolist())
        yield Caution(
            "wild-dependence",
            "The errors are correlated within units, and the wild bootstrap treats rows as independent. It "
            f"understates the standard errors of {listed(terms)}. Use bsmethod='pairs'.",
            terms,
        )


def _is_positive(by_unit: Floats, errors: float) -> np.ndarray:
    return by_unit.sum(axis=0) > errors * np.linalg.norm(by_unit, axis=0)
