"""Kernel standard errors of a fit, with those that rest on too little withheld: Method (5.6)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pyrqpd.cautions import Caution
from pyrqpd.errors import DataError
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.identification import listed
from pyrqpd.estimators.instrumented import InverseQuantiles
from pyrqpd.inference.clusters import effective_clusters
from pyrqpd.inference.covariance import instruments
from pyrqpd.inference.covariance.sandwich import Curvature, Kernel, Sandwich, on_dense_columns
from pyrqpd.inference.covariance.short_sandwich import suited_to
from pyrqpd.solver.problem import Floats

#: Below so many effective units or rows, errors on the panel crime4 were as low as a thirtieth of the pairs
#: bootstrap's. They are withheld.
_WITHHELD_BELOW = 3.0
#: Below so many, it was still under half of the bootstrap's at times.
_DOUBTED_BELOW = 5.0
#: Neither limit exceeds this share of the units. A panel of few units has its own caution.
_SHARE_OF_UNITS = 0.25
#: Errors that dependence raises by this factor give a 5% test a size of 13%.
_MATERIAL_DEPENDENCE = 1.3
#: The chance of finding dependence in independent rows.
_FALSE_ALARMS = 0.01
#: Rows with less than this share of the mean density add nothing to the Hessian.
_NEGLIGIBLE = 1e-3
_PIECE_SIZE = 1_000_000


class KernelCovariance(NamedTuple):
    """The covariance of all coefficients, whether it allows dependence within units, and its cautions."""

    cov: Floats
    clustered: bool
    cautions: tuple[Caution, ...]


def kernel_covariance(estimate: Estimate, options: Kernel) -> KernelCovariance:
    """The sandwich that suits the fit."""
    model = on_dense_columns(estimate.model)
    estimate = replace(estimate, model=model)
    if isinstance(model, InverseQuantiles):
        estimate = instruments.with_instruments_as_columns(estimate, model)
        options = replace(options, dependence=True) if options.dependence is None else options
    sandwich = suited_to(estimate.model, options)
    slices = sandwich.slices(estimate)
    if isinstance(model, InverseQuantiles):
        bread = instruments.influence(model, slices.hessian, sandwich.solved)
        sandwich.known[:, model.endogenous] = True  # also where the instruments give d exactly
    else:
        bread = sandwich.bread(slices.hessian)
    own = np.flatnonzero(np.indices(sandwich.known.shape)[1] < len(model.design.columns))
    cov, names = sandwich.covariance(bread, slices.meat)[np.ix_(own, own)], np.array(model.names)
    if np.isnan(cov).all():
        raise DataError(
            "se='kernel' has nothing to estimate: no column varies within units among the rows near the fit. "
            "Use se='boot', or a wider Kernel(bandwidth=)."
        )
    # The dummies of the factors after the id are fixed effects, and not what a user reports.
    is_slope = np.tile(~model.design.is_dummy, len(model.panel.taus)) & ~np.isnan(cov.diagonal())
    support = np.full(len(cov), np.inf)
    support[is_slope] = _support(sandwich, slices.curvatures, bread[own[is_slope]])
    most = _SHARE_OF_UNITS * len(model.design.sizes) if sandwich.clustered else np.inf
    is_withheld = support < min(_WITHHELD_BELOW, most)
    if model.design.endogenous is None:  # nor does it help that many rows are near, if two hold the variation
        holders = effective_clusters(model, model.design.unit_of_row if sandwich.clustered else None)
        is_withheld |= is_slope & (np.tile(holders, len(model.panel.taus)) < min(_WITHHELD_BELOW, most))
    is_doubted = ~is_withheld & (support < min(_DOUBTED_BELOW, most))
    cov[is_withheld] = cov[:, is_withheld] = np.nan
    cautions = list(_of_support(names[is_withheld], names[is_doubted], sandwich))
    if not sandwich.clustered:
        clustered = (bread[own] @ slices.clustered_meat * bread[own]).sum(axis=1)
        cautions += _of_dependence(
            replace(estimate, model=model), np.where(is_slope, clustered / cov.diagonal(), 1)
        )
    return KernelCovariance(cov, sandwich.clustered, tuple(cautions))


def _support(sandwich: Sandwich, curvatures: list[Curvature], bread: Floats) -> Floats:
    """By row of the bread: the effective number of units, or of independent rows, behind its Hessian."""
    design, (n_taus, n_columns) = sandwich.model.design, sandwich.known.shape
    unit, directions = design.unit_of_row, bread.T.reshape(n_taus, n_columns, len(bread))
    by_unit, squares = np.zeros((len(design.sizes), len(bread))), np.zeros(len(bread))
    for curvature in curvatures:
        moved = np.flatnonzero(directions[curvature.taus].any(axis=(0, 1)))
        of_problem, held = directions[curvature.taus][:, :, moved], np.zeros((len(by_unit), len(moved)))
        of_effects, step = np.tensordot(curvature.centre, of_problem, 2), _PIECE_SIZE // max(len(moved), 1)
        for density, direction in zip(curvature.density, of_problem, strict=True):
            near = np.flatnonzero(density > _NEGLIGIBLE * density.mean())
            for rows in (near[first : first + step] for first in range(0, len(near), step)):
                moves = (design.X[rows] - sandwich.origin) @ direction - of_effects[unit[rows]]
                parts = density[rows, None] * moves**2
                squares[moved] += (parts**2).sum(axis=0)
                np.add.at(held, unit[rows], parts)
        by_unit[:, moved] += held
    if sandwich.clustered:
        squares = (by_unit**2).sum(axis=0)
    return np.divide(by_unit.sum(axis=0) ** 2, squares, out=np.zeros(len(bread)), where=squares > 0)


def _of_support(withheld: np.ndarray, doubted: np.ndarray, sandwich: Sandwich) -> Iterator[Caution]:
    noun = "units" if sandwich.clustered and sandwich.model.design.has_id else "rows"
    if names := tuple(withheld.tolist()):
        yield Caution(
            "kernel-withheld",
            f"The kernel gives no standard error for {listed(names, 5)}: in effect, fewer than "
            f"{_WITHHELD_BELOW:g} {noun} would decide it, and it could be a small part of the "
            "right one. Use summary(bsmethod='pairs').",
            names,
        )
    if names := tuple(doubted.tolist()):
        yield Caution(
            "kernel-unreliable",
            f"The kernel's standard errors of {listed(names, 5)} can be half the right size: in effect, "
            f"fewer than {_DOUBTED_BELOW:g} {noun} near the fit decide each. Use summary(bsmethod='pairs').",
            names,
        )


def _of_dependence(estimate: Estimate, ratios: Floats) -> Iterator[Caution]:
    """`ratios` are the clustered variances over the plain ones: by chance, chi-squared over its df."""
    model = estimate.model
    df = np.tile(effective_clusters(model, model.design.unit_of_row), len(model.panel.taus))
    by_chance = special.chdtri(df, _FALSE_ALARMS / len(ratios)) / df
    is_larger = ratios > np.maximum(by_chance, _MATERIAL_DEPENDENCE**2)
    if names := tuple(np.array(model.names)[is_larger].tolist()):
        yield Caution(
            "kernel-dependence",
            f"These standard errors take a unit's rows as independent, and they are not. Those of "
            f"{listed(names, 5)} are up to {np.sqrt(ratios[is_larger].max()):.1f} times as large when "
            "clustered by unit. Use se=Kernel(dependence=True).",
            names,
        )
