"""Which coefficients a resample of the data identifies."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from pyrqpd.estimators.base import Model
from pyrqpd.estimators.identification import (
    absorbed_by_factors,
    effects_are_unpenalized,
    involved,
)
from pyrqpd.estimators.samples import Sample
from pyrqpd.solver.basis import (
    centred_pieces,
    dependent_columns,
    moments,
    triangle,
    triangular_factor,
    unit_means,
)
from pyrqpd.solver.problem import Floats

#: A direction is lost if less than this share of its variation is left.
_LOST = 1e-6
#: The numbers that the quick screen of a resample may hold.
_SCREEN_SIZE = 200_000


def determines(model: Model, sample: Sample) -> NDArray[np.bool_]:
    """Whether each member of a sample identifies every coefficient."""
    found = _is_determined(model, sample, within=effects_are_unpenalized(model))
    if model.design.factors and sample.unit_weights is not None:
        members = sample.members(model.design)
        found &= [bool(weights.all()) or not absorbed_by_factors(model, weights) for _, weights in members]
    return found


def lost_columns(model: Model, sample: Sample) -> NDArray[np.bool_]:
    """Member by column: the coefficients that a resample does not identify.

    One that misses a small firm, or the units that link it to the others, loses only dummies and perhaps the
    intercept. One that does not identify a slope loses every column.
    """
    design, is_dummy = model.design, model.design.is_dummy
    lost = np.repeat(~determines(model, sample)[:, None], len(design.columns), axis=1)
    if not is_dummy.any() or not lost.any():
        return lost
    within = effects_are_unpenalized(model)
    first = int(design.has_intercept)
    skip = first if within else 0
    pivots = np.abs(_whole_factor(model, skip, within=within).diagonal())
    for i in np.flatnonzero(lost.any(axis=1)).tolist():
        factor = _member_factor(model, sample, i, skip, within=within)
        present = np.flatnonzero(np.linalg.norm(factor, axis=0) > _LOST * pivots)
        dependent = dependent_columns(triangle(factor[:, present]), pivots[present], _LOST)
        found = np.ones(len(design.columns), bool)
        found[skip + np.delete(present, list(involved(dependent)))] = False
        if found[skip:].any() and not (found & ~is_dummy)[first:].any():
            lost[i] = found
    return lost


def _is_determined(model: Model, sample: Sample, *, within: bool) -> NDArray[np.bool_]:
    """Whether each member, which may leave units out, identifies every coefficient, if asked from `within`
    units alone. The leading rows settle most members; the others are judged on all rows.
    """
    if sample.unit_weights is None:
        return np.ones(len(sample.y), bool)
    present, design = (sample.unit_weights > 0).astype(float), model.design
    skip = int(within and design.has_intercept)
    loses_rows = sample.row_weights is not None and not sample.row_weights.all()
    if (present.all() and not loses_rows) or len(design.columns) == skip:
        return np.ones(len(present), bool)
    summary = model.geometry.derived(moments)
    X, starts, means = design.X[:, skip:], design.starts if within else None, summary.means[:, skip:]
    whole = _whole_factor(model, skip, within=within)
    determined = np.zeros(len(present), bool)
    if not design.is_wide:
        whiten = np.linalg.inv(whole)
        leading = next(centred_pieces(X, starts, means))[1][: _SCREEN_SIZE // whiten.size + 1] @ whiten
        unit = np.searchsorted(design.starts, np.arange(len(leading)), side="right") - 1
        by_unit = np.add.reduceat(leading[:, :, None] * leading[:, None], design.starts[: unit[-1] + 1])
        determined = np.linalg.eigvalsh(np.tensordot(present[:, : len(by_unit)], by_unit, 1))[:, 0] > _LOST
    for i in np.flatnonzero(~determined | loses_rows).tolist():
        factor = _member_factor(model, sample, i, skip, within=within)
        if design.is_wide:
            determined[i] = (np.abs(factor.diagonal()) > _LOST * np.abs(whole.diagonal())).all()
        else:
            determined[i] = np.linalg.svd(factor @ whiten, compute_uv=False)[-1] > _LOST
    return determined


def _whole_factor(model: Model, skip: int, *, within: bool) -> Floats:
    """The triangular factor of the data's columns, after the first `skip`."""
    summary = model.geometry.derived(moments)
    return triangle(summary.within[:, skip:]) if within else summary.total


def _member_factor(model: Model, sample: Sample, i: int, skip: int, *, within: bool) -> Floats:
    """The same on the rows that member `i` holds."""
    assert sample.unit_weights is not None
    design = model.design
    X, means = design.X[:, skip:], model.geometry.derived(moments).means[:, skip:]
    rows = np.repeat(sample.unit_weights[i] > 0, design.sizes).astype(float)
    if sample.row_weights is not None:
        rows *= sample.row_weights[i] > 0
        means = unit_means(X, design.starts, rows + 1e-30) if within else means
    return triangular_factor(X, design.starts if within else None, means, rows)
