"""From a fit to the arrays that a summary reports."""

from __future__ import annotations

import copy
import os
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyrqpd import blas
from pyrqpd.errors import ConvergenceWarning, DataError, ModelWarning, PyrqpdWarning, warn
from pyrqpd.identification import listed
from pyrqpd.inference import runner, studentized
from pyrqpd.inference.cautions import understated_columns
from pyrqpd.inference.checkpoint import saved_seed
from pyrqpd.inference.debias import SOLVES, Jackknife, jackknife
from pyrqpd.inference.job import Job, Replicates, Statistic
from pyrqpd.inference.plan import Work, check_memory
from pyrqpd.inference.resampler import ColumnReader, Scheme
from pyrqpd.inference.residuals import exact_residuals
from pyrqpd.inference.sandwich import Kernel, Sandwich
from pyrqpd.inference.unit_schemes import Pairs, Weighted
from pyrqpd.inference.wild import Wild
from pyrqpd.model import Estimate
from pyrqpd.options import check_choice
from pyrqpd.solver.problem import Floats
from pyrqpd.streams import Rng, Source, as_source

_SCHEMES: dict[str, Scheme] = {"wxy": Weighted(), "wild": Wild(), "pairs": Pairs()}


def as_scheme(bsmethod: str | Scheme) -> Scheme:
    """The scheme that a name stands for."""
    if isinstance(bsmethod, Weighted | Wild | Pairs):
        return bsmethod
    return _SCHEMES[check_choice("bsmethod, unless Weighted(), Wild() or Pairs(),", bsmethod, _SCHEMES)]


@dataclass(frozen=True)
class Run:
    """How many replicates to draw, and how."""

    count: int
    rng: Rng = None
    n_jobs: int | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None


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
    #: The ways in which the standard errors are known to be wrong for this fit.
    cautions: tuple[str, ...]

    @property
    def usable(self) -> np.ndarray:
        """Which replicates have an estimate."""
        return np.asarray(np.isfinite(self.replicates.draws[:, : self.job.estimate.beta.size]).all(axis=1))

    def redraw(self, statistic: Statistic) -> Floats:
        """The draws of another statistic on the same samples."""
        job, source, run = replace(self.job, statistic=statistic), copy.deepcopy(self.source), self.run
        return runner.run(job, run.count, source, n_jobs=run.n_jobs, progress=run.progress).draws

    @cached_property
    @blas.on_one_thread
    def studentizing(self) -> Floats:
        """For each replicate and coefficient, the fit's kernel standard error over the replicate's."""
        estimate = self.job.estimate
        dependence = self.scheme.dependence if isinstance(self.scheme, Wild) else True
        sandwich = Sandwich(estimate.model, Kernel(dependence))
        errors = self.redraw(studentized.KernelErrors(sandwich))
        return studentized.rescaling(sandwich.errors(estimate.residuals()), errors)


@blas.on_one_thread
def bootstrap(
    estimate: Estimate, scheme: Scheme, column: ColumnReader, statistic: Statistic, run: Run
) -> Bootstrap:
    """Draw the replicates, and say what went wrong in any of them."""
    settled = replace(estimate, model=estimate.model.for_solves(run.count * statistic.solves))
    check_memory(Work(settled.model, statistic, run.count), vectors=2 * isinstance(scheme, Wild))
    seed = saved_seed(run.checkpoint) if run.rng is None and run.checkpoint is not None else None
    job = Job(settled, scheme.bind(estimate, column), statistic)
    source = as_source(run.rng) if seed is None else seed
    start = copy.deepcopy(source)
    found = runner.run(
        job, run.count, source, n_jobs=run.n_jobs, progress=run.progress, checkpoint=run.checkpoint
    )
    values, converged = (
        statistic.of(estimate) if isinstance(statistic, Jackknife) else (estimate.beta.ravel(), True)
    )
    if isinstance(scheme, Wild):  # its samples come from a world in which the uncorrected fit is the truth
        found.draws[:, : len(values)] += values - estimate.beta.ravel()
    cautions = (*job.resampler.cautions, *understated_columns(estimate.model, scheme))
    result = Bootstrap(
        job, scheme, start, replace(run, rng=None, checkpoint=None), found, values, converged, cautions
    )
    for category, message in troubles(result):
        warn(message, category)
    for message in result.cautions:
        warn(message, ModelWarning)
    return result


def debiased_bootstrap(estimate: Estimate, scheme: Scheme, column: ColumnReader, run: Run) -> Bootstrap:
    """Bootstrap the half-panel jackknife, repeating the correction in every replicate."""
    if isinstance(scheme, Wild) and scheme.correction:
        scheme = replace(scheme, correction="leave-one-out")
    return bootstrap(estimate, scheme, column, jackknife(estimate.model.for_solves(run.count * SOLVES)), run)


def troubles(result: Bootstrap) -> list[tuple[type[PyrqpdWarning], str]]:
    """What a reader of these standard errors must be told."""
    count = result.run.count
    found: list[tuple[type[PyrqpdWarning], str]] = []
    if unconverged := int((~result.replicates.converged).sum()):
        message = f"{unconverged} of {count} replicates did not converge. Raise maxiter in sfn_control()."
        found.append((ConvergenceWarning, message))
    if not result.converged:
        found.append(
            (ConvergenceWarning, "A half-panel fit did not converge. Raise maxiter in sfn_control().")
        )
    statistic, columns = result.job.statistic, result.job.estimate.model.design.columns
    if isinstance(statistic, Jackknife) and not statistic.corrected.all():
        names = listed([name for name, done in zip(columns, statistic.corrected, strict=True) if not done])
        found.append(
            (ModelWarning, f"Not debiased, since some half of the panel cannot identify them: {names}.")
        )
    if isinstance(statistic, Jackknife) and statistic.overshoots:
        message = (
            "With so few periods for these quantiles and so small a lambda, the correction can overshoot by "
            "more than the bias it removes. Report the plain estimate beside it."
        )
        found.append((ModelWarning, message))
    if lost := count - int(result.usable.sum()):
        message = (
            f"{lost} of {count} replicates have no estimate and are left out. This happens when a column "
            "varies in so few units that a resample misses them all; remove it, or use bsmethod='wild'."
        )
        if count - lost < 2:
            raise DataError(message)
        found.append((ModelWarning, message))
    return found


def kernel_covariance(estimate: Estimate, options: Kernel) -> Floats:
    """The sandwich covariance of the coefficients."""
    covariance = Sandwich(estimate.model, options).covariance(exact_residuals(estimate))
    if np.isnan(covariance).all():
        raise DataError(
            "se='kernel' has nothing to estimate: no column varies within units among the rows near the fit. "
            "Use se='boot', or a wider Kernel(bandwidth=)."
        )
    return covariance
