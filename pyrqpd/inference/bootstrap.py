"""Run a bootstrap of a fit, and keep all that a summary needs of it."""

from __future__ import annotations

import copy
import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from pyrqpd.cautions import Caution
from pyrqpd.errors import DataError
from pyrqpd.estimators.base import for_solves
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.inference.clusters import is_nested
from pyrqpd.inference.corrections.base import Correction
from pyrqpd.inference.covariance.sandwich import Kernel, KernelErrors, Sandwich, on_dense_columns, rescaling
from pyrqpd.inference.review import Review
from pyrqpd.inference.schemes import ColumnReader, Scheme
from pyrqpd.inference.superseded import corrected_method
from pyrqpd.replicates import checkpoint, runner
from pyrqpd.replicates.fingerprint import fingerprint, seed_of
from pyrqpd.replicates.job import Job, Replicates, Statistic
from pyrqpd.replicates.plan import Work, check_memory
from pyrqpd.solver.problem import Floats
from pyrqpd.system import blas, saved
from pyrqpd.system.streams import Rng, Source, as_source


@saved.kind("run")
@dataclass(frozen=True)
class Run:
    """How many replicates to draw, and how."""

    count: int
    rng: Rng = None
    n_jobs: int | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None


@saved.kind("bootstrap")
@dataclass(frozen=True, eq=False)
class Bootstrap:
    """A finished bootstrap, with all that is needed to draw the same samples again."""

    job: Job
    scheme: Scheme
    #: As it stood before the first replicate.
    source: Source
    run: Run
    replicates: Replicates
    #: The estimate that the draws scatter around: the fit's, or its corrected form.
    values: Floats
    #: Whether the fits behind `values` converged.
    converged: bool
    #: The fields of the `Bias` that the correction subtracted, one above the other.
    bias: Floats | None = None
    #: The draws of the coefficients before the correction, where it records them.
    uncorrected_draws: Floats | None = None
    #: Those that arose during the run.
    run_cautions: tuple[Caution, ...] = ()

    @property
    def correction(self) -> Correction:
        """What the draws are draws of."""
        return cast(Correction, self.job.statistic)

    @property
    def description(self) -> str:
        """Where the standard errors come from, in a few words."""
        return f"{self.scheme.description}, {self.usable.sum()} replicates"

    @property
    def usable(self) -> np.ndarray:
        """Which replicates have the slopes. One may still lack the dummy of a level that it does not hold."""
        design, beta = self.job.estimate.model.design, self.job.estimate.beta
        is_slope = ~design.is_dummy & (np.arange(len(design.columns)) >= design.has_intercept)
        needed = np.flatnonzero(np.tile(is_slope if is_slope.any() else ~is_slope, len(beta)))
        return np.asarray(np.isfinite(self.replicates.draws[:, needed]).all(axis=1))

    @property
    def covariance(self) -> Floats:
        """Of the usable draws."""
        centred = _standardised(self.replicates.draws[self.usable])
        return centred.T @ centred

    @cached_property
    @blas.on_one_thread
    def review(self) -> Review:
        """The standard errors of the coefficients, looked over."""
        estimate, resampler = self.job.estimate, self.job.resampler
        if getattr(resampler, "sizes", 0) is None:  # from an unversioned pickle
            resampler = replace(resampler, sizes=estimate.model.design.sizes)  # type: ignore[type-var]
        deviations = self.replicates.draws[self.usable, : len(self.values)] - self.values
        uncorrected = deviations
        if self.uncorrected_draws is not None:
            uncorrected = self.uncorrected_draws[self.usable] - estimate.beta.ravel()
        errors = np.linalg.norm(_standardised(deviations), axis=0)
        return Review(estimate, errors, resampler.groupings, self.scheme, deviations, uncorrected)

    def redraw(self, statistic: Statistic) -> Floats:
        """The draws of another statistic on the same samples."""
        job, source, run = replace(self.job, statistic=statistic), copy.deepcopy(self.source), self.run
        return runner.run(job, run.count, source, n_jobs=run.n_jobs, progress=run.progress).draws

    @cached_property
    @blas.on_one_thread
    def studentizing(self) -> Floats:
        """For each replicate and coefficient, the fit's kernel standard error over the replicate's."""
        estimate = self.job.estimate
        estimate.model.traits.require("studentized")
        if not all(is_nested(estimate.model.design.unit_of_row, one) for one in self.review.groupings):
            raise ValueError("Studentized intervals need clusters of whole units. Use method='normal'.")
        sandwich = Sandwich(on_dense_columns(estimate.model), Kernel(self.scheme.dependence))
        errors = self.redraw(KernelErrors(sandwich))
        return rescaling(sandwich.errors(estimate.residuals()), errors)


@blas.on_one_thread
def bootstrap(
    estimate: Estimate, scheme: Scheme, column: ColumnReader, statistic: Correction, run: Run
) -> Bootstrap:
    """Draw the replicates."""
    estimate.model.traits.require(scheme.name)
    scheme, estimate = statistic.adapt(scheme), statistic.subject(estimate)
    settled = replace(estimate, model=for_solves(estimate.model, run.count * statistic.solves))
    check_memory(Work(settled.model, statistic, run.count), vectors=0 if scheme.reweights else 2)
    job, earlier = Job(settled, scheme.bind(estimate, column), statistic), checkpoint.begun(run.checkpoint)
    seed = seed_of(earlier) if earlier and run.rng is None else None
    source = as_source(run.rng) if seed is None else seed
    if earlier and (method := corrected_method(earlier, fingerprint(job, source))):
        checkpoint.set_aside(run.checkpoint, method)
    start = copy.deepcopy(source)
    found = runner.run(
        job, run.count, source, n_jobs=run.n_jobs, progress=run.progress, checkpoint=run.checkpoint
    )
    (values, converged), finished = statistic.of(estimate), statistic.finish(found.draws)
    draws = finished.draws[:, : len(values)]  # a view: any effects follow
    if not scheme.reweights:  # its samples come from a process in which the uncorrected fit is the truth
        draws += values - estimate.beta.ravel()
    if (scale := scheme.rescale(estimate, job.resampler)) is not None:
        matrix = np.diag(scale) if scale.ndim == 1 else scale
        draws[...] = np.where(np.isnan(draws), np.nan, values + np.nan_to_num(draws - values) @ matrix.T)
    result = Bootstrap(
        job,
        scheme,
        start,
        replace(run, rng=None, checkpoint=None),
        replace(found, draws=finished.draws),
        values,
        converged,
        None if finished.bias is None else np.array(finished.bias),
        finished.uncorrected,
        finished.cautions,
    )
    if result.usable.sum() < 2:
        raise DataError(lost_replicates(result))
    return result


def _standardised(draws: Floats) -> Floats:
    """Deviations whose cross-product is the covariance. Each column counts the draws that it has."""
    counts = np.isfinite(draws).sum(axis=0)
    centred = np.nan_to_num(draws - np.nansum(draws, axis=0) / np.maximum(counts, 1))
    return centred / np.sqrt(np.where(counts > 1, counts - 1, np.nan))


def lost_replicates(result: Bootstrap) -> str:
    """Why some replicates have no estimate, and what to do."""
    return (
        f"{(~result.usable).sum()} of {result.run.count} replicates have no estimate and are left out. This "
        "happens when a column varies in so few clusters that a resample misses them all; remove it, or use "
        "Weighted(), which leaves none out."
    )
