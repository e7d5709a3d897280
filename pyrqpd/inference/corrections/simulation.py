"""Measure the bias on panels drawn from a process that is fitted to the data, and subtract it: Method (8.5).

This is a parametric bootstrap of the bias. The process has only to get the bias right, not the slopes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyrqpd.cautions import Caution
from pyrqpd.errors import DataError
from pyrqpd.estimators.base import Model, for_solves
from pyrqpd.estimators.dynamics import REMEDY, lagged_responses
from pyrqpd.estimators.estimate import Estimate, fit_model
from pyrqpd.estimators.identification import has_within_slopes
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.estimators.separate import separately, with_penalty_up_to
from pyrqpd.inference.corrections import adequacy
from pyrqpd.inference.corrections.base import Bias, Correction, Finished
from pyrqpd.inference.corrections.dgp.process import Panel, Process, fit_process, row_weights
from pyrqpd.inference.reported import reported_columns
from pyrqpd.inference.schemes import Scheme
from pyrqpd.solver.problem import Floats
from pyrqpd.system import memory, saved

#: With so many panels, the simulation's noise is under a tenth of a standard error.
_PANELS = 128
#: The errors' law is matched on so many panels or, if that is more than `_PIECE_SIZE`, on at least the
#: second.
_FITTING_PANELS = 32
_FEWEST_FITTING_PANELS = 8
#: In rows' weights. The process knows the effects' relation to x only roughly, and left up to half of the
#: bias of lambda = 1 on real panels. A twentieth of that penalty still identifies what is constant within
#: units.
_MOST_PENALTY = 0.05
#: Panels times rows that are held at once.
_PIECE_SIZE = 400_000
#: The fewest rows that show how the scale moves within a unit.
FEWEST_ROWS = 3
TOO_SHORT = (
    "Units of two rows allow no correction. Fit the median alone with lambda_=0, where the bias is least, or "
    "use method='cre'."
)


class Shift(NamedTuple):
    """How one simulated panel changes when the process is fitted to a resample: member by tau by column."""

    estimate: Floats
    truth: Floats
    converged: NDArray[np.bool_]


@saved.kind("likelihood simulation")
@dataclass(frozen=True, eq=False)
class Simulation(Correction):
    """A statistic: the estimate less its mean error on the simulated panels."""

    #: The fit that is corrected. It has separate quantiles, and at most a slight penalty.
    estimate: Estimate
    process: Process
    #: Panel by tau by column: the estimator's result on each simulated panel, and the truth there.
    estimates: Floats
    truths: Floats
    converged: bool
    solves = 2
    title, notes = "simulation", ("Estimates are debiased by simulation.",)

    @property
    def bias(self) -> Floats:
        """Tau by column."""
        return (self.estimates - self.truths).mean(axis=0)

    def identity(self) -> tuple[object, ...]:
        """Its name and its size."""
        return "simulation", "restricted likelihood", _PANELS

    def subject(self, estimate: Estimate) -> Estimate:
        return self.estimate

    def shift(self, model: Model, sample: Sample) -> Shift:
        """Each member draws one of the panels again on the same random numbers, and fits it unweighted."""
        weights = row_weights(model, sample)
        # The member's own weights pick its panel, so that neither its batch nor its worker does.
        numbers = [round(float(row @ np.arange(len(row)) / 7)) % len(self.truths) for row in weights]
        panels = [self.process.redraw(number, row) for number, row in zip(numbers, weights, strict=True)]
        estimates, truths, converged = _fit_panels(model, panels, self.estimates.mean(axis=0))
        return Shift(estimates - self.estimates[numbers], truths - self.truths[numbers], converged)

    def __call__(self, model: Model, sample: Sample, found: Coefficients) -> tuple[Floats, NDArray[np.bool_]]:
        """Each member's uncorrected coefficients, then the shifts of a panel's estimate and of its truth."""
        shift = self.shift(model, sample)
        parts = found.beta, shift.estimate, shift.truth
        return np.hstack([part.reshape(len(part), -1) for part in parts]), shift.converged

    def of(self, estimate: Estimate) -> tuple[Floats, bool]:
        return (
            self.estimate.beta - self.bias
        ).ravel(), self.converged and self.estimate.converged and self.process.converged

    def finish(self, recorded: Floats) -> Finished:
        uncorrected, of_estimate, of_truth = np.split(recorded, 3, axis=1)
        of_bias = of_estimate - of_truth
        reported = np.tile(reported_columns(self.estimate.model), len(self.bias))
        usable = np.isfinite(np.hstack([uncorrected[:, reported], of_bias])).all(axis=1)
        if usable.sum() < 2:
            return Finished(uncorrected - self.bias.ravel() - of_bias)
        # What the fit shows beyond the simulated fits, and how that varies over the replicates.
        misfit = self.estimate.beta - self.estimates.mean(axis=0)
        draws = (uncorrected - of_estimate)[usable].reshape(-1, *misfit.shape)
        cautions = adequacy.misfit(self.estimate.model, misfit, draws, self.bias, self.noise)
        bias = Bias(self.bias.ravel(), np.sqrt(of_bias[usable].var(axis=0, ddof=1) + self.noise.ravel()))
        return Finished(uncorrected - self.bias.ravel() - of_bias, bias, uncorrected, tuple(cautions))

    @property
    def noise(self) -> Floats:
        """Tau by column: the variance of `bias` over sets of simulated panels."""
        return (self.estimates - self.truths).var(axis=0, ddof=1) / len(self.truths)

    def adapt(self, scheme: Scheme) -> Scheme:
        if not scheme.reweights:
            raise ValueError(
                f"debias='simulation' resamples whole units, and does not work with "
                f"bsmethod={scheme.name!r}. Use bsmethod='pairs' or 'wxy'."
            )
        return scheme

    def cautions(self, estimate: Estimate, converged: bool) -> Iterator[Caution]:
        if not (self.converged and self.estimate.converged):
            text = "A simulated panel's fit did not converge. Raise maxiter in sfn_control()."
            yield Caution("not-converged", text)
        yield from adequacy.of_process(self.process)
        yield from adequacy.crossing(self.process, self.estimate.beta - self.bias)


def by_simulation(estimate: Estimate, count: int) -> Simulation:
    """Check the data, fit the process, and measure the fit's bias in it."""
    model, design = estimate.model, estimate.model.design
    model.traits.require("simulation")
    if not has_within_slopes(model):
        raise DataError("debias='simulation' has no slope to correct: no column varies within units.")
    if design.typical_length < FEWEST_ROWS:
        n_long = (design.sizes >= FEWEST_ROWS).sum()
        remedy = (
            f"Keep the {n_long:,} longer units with subset=, or use method='cre'." if n_long else TOO_SHORT
        )
        raise DataError(
            "The units are too short for debias='simulation', which reads how the spread moves within units "
            f"of {FEWEST_ROWS} rows or more. {remedy}"
        )
    if lags := lagged_responses(design):
        raise DataError(
            f"debias='simulation' holds the regressors fixed, so they must be strictly exogenous, and "
            f"{lags[0]} holds earlier values of the response. {REMEDY.format(y=design.response)}"
        )
    n = len(design.y)
    fitting_rows = max(min(_FITTING_PANELS * n, _PIECE_SIZE), _FEWEST_FITTING_PANELS * n)
    memory.require(
        memory_needed(model, fitting_rows // n), f"debias='simulation' on {n:,} rows", "Use fewer rows."
    )
    if (nearer := separately(with_penalty_up_to(model, _MOST_PENALTY))) is not model:
        estimate = fit_model(nearer)
    solves = count * Simulation.solves + _PANELS
    return simulate(estimate, for_solves(estimate.model, solves), _PANELS, fitting_rows)


def simulate(estimate: Estimate, settled: Model, n_panels: int, fitting_rows: int) -> Simulation:
    """Fit the process, and the estimator to its panels. `settled` is the estimate's model on its backend."""
    process = fit_process(settled, fitting_rows)
    step, parts = max(4, _PIECE_SIZE // len(settled.design.y)), []
    for first in range(0, n_panels, step):
        panels = [process.draw(number) for number in range(first, min(first + step, n_panels))]
        parts.append(_fit_panels(settled, panels, estimate.beta))
    estimates, truths, converged = map(np.concatenate, zip(*parts, strict=True))
    return Simulation(estimate, process, estimates, truths, bool(converged.all()))


def memory_needed(model: Model, fitting_panels: int) -> float:
    """In bytes: the likelihood's vectors, copies of the regressors, and the panels that fit the law."""
    return 8.0 * len(model.design.y) * (30 + 4 * len(model.design.full_columns) + 6 * fitting_panels)


def _fit_panels(model: Model, panels: list[Panel], guess: Floats) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    found = model.solve(Sample(np.array([panel.y for panel in panels])[:, None]), guess)
    return found.beta, np.array([panel.truth for panel in panels]), found.converged
