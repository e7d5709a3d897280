"""Standard errors from a formula: the kernel sandwich, or the influence functions of the moments."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from pyrqpd.cautions import Caution
from pyrqpd.errors import DataError
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.moments import Moments
from pyrqpd.inference.covariance import analytic
from pyrqpd.inference.covariance.analytic import Analytic
from pyrqpd.inference.covariance.kernel_errors import kernel_covariance
from pyrqpd.inference.covariance.sandwich import Kernel
from pyrqpd.inference.schemes import ColumnReader
from pyrqpd.inference.schemes.reweighting import cluster_codes
from pyrqpd.options import check_choice
from pyrqpd.solver.problem import Floats, Ints
from pyrqpd.system import saved


@saved.kind("formula errors")
@dataclass(frozen=True, eq=False)
class FormulaErrors:
    """The covariance of the coefficients, and where it comes from."""

    cov: Floats
    description: str = "kernel sandwich"
    #: Each row's cluster, if the scores are summed over clusters.
    groupings: tuple[Ints, ...] = ()
    #: The standard errors of the location and of the scale, where the estimator has those.
    of_moments: Floats | None = None
    #: What the formula has to say against its own errors.
    cautions: tuple[Caution, ...] = ()
    #: The covariance of the scale's coefficients, where the estimator has those.
    of_scale: Floats | None = None


def as_formula(se: object) -> Kernel | Analytic | None:
    """The options that a value of `se=` stands for. None is a bootstrap."""
    if isinstance(se, Kernel | Analytic):
        return se
    known: dict[str, Kernel | Analytic | None] = {"boot": None, "kernel": Kernel(), "analytic": Analytic()}
    return known[check_choice("se", se, known)]


def formula_errors(estimate: Estimate, options: Kernel | Analytic, column: ColumnReader) -> FormulaErrors:
    """Work them out."""
    return _kernel(estimate, options) if isinstance(options, Kernel) else _analytic(estimate, options, column)


def _kernel(estimate: Estimate, options: Kernel) -> FormulaErrors:
    estimate.model.traits.require("kernel")
    found, design = kernel_covariance(estimate, options), estimate.model.design
    groupings = (design.unit_of_row,) if found.clustered else ()
    return FormulaErrors(found.cov, groupings=groupings, cautions=found.cautions)


def _analytic(estimate: Estimate, options: Analytic, column: ColumnReader) -> FormulaErrors:
    estimate.model.traits.require("analytic")
    model, kind = cast(Moments, estimate.model), options.kind
    if kind == "cluster" and options.cluster is None and not model.design.has_id:
        kind = "robust"  # each row is its own cluster
    cluster, description = None, f"analytic, {kind}"
    if kind == "cluster":
        if isinstance(options.cluster, list | tuple) and len(options.cluster) == 2:
            raise ValueError("Analytic takes one grouping. For two, use bsmethod=Weighted(cluster=[...]).")
        design = model.design
        cluster = design.unit_of_row if options.cluster is None else cluster_codes(options.cluster, column)
        if not cluster.any():
            raise DataError(
                "Clustered errors need two units or more. Give Analytic(cluster=), or another kind."
            )
        name = design.units.name if options.cluster is None else options.cluster
        description = f"analytic, clustered by {name if isinstance(name, str) else 'group'}"
    found = analytic.covariances(model, kind, cluster)
    return FormulaErrors(
        found.coefficients,
        description,
        groupings=() if cluster is None else (cluster,),
        of_moments=np.sqrt(np.abs([found.location.diagonal(), found.scale.diagonal()])),
        cautions=tuple(analytic.cautions(model, cluster)),
        of_scale=found.scale,
    )
