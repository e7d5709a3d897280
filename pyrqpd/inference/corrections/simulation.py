"""Measure the bias on panels simulated from a world like the data, and subtract it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pyrqpd.cautions import Caution
from pyrqpd.errors import DataError
from pyrqpd.estimators.base import Model, for_solves
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.identification import has_within_slopes
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.inference.corrections.base import Correction
from pyrqpd.inference.corrections.matching import Response, clipped_response, match, tilt
from pyrqpd.inference.corrections.world import Simulator, World
from pyrqpd.inference.schemes import Scheme
from pyrqpd.solver.problem import Floats
from pyrqpd.system import memory, saved

#: The world is fitted in so many steps on each set of derivatives, and on so many panels.
_ROUNDS, _FITTING_PANELS = (2, 2, 1), 16
#: The panels on which the fit's bias is measured. A replicate's is measured on the first two.
_PANELS = 32


@saved.kind("simulation")
@dataclass(frozen=True, eq=False)
class Simulation(Correction):
    """A statistic: the estimate less the bias that it shows on simulated panels.

    A replicate weighs the data's features and two simulated panels as it weighs the data. Its world is the
    fit's, moved as far as fitting it again would move it, to first order.
    """

    model: Model
    #: The clipped response.
    y: Floats
    world: World
    response: Response
    #: Tau by column.
    bias: Floats
    converged: bool
    solves = 4
    title, notes = "simulation", ("Estimates are debiased by simulation.",)

    @cached_property
    def _simulator(self) -> tuple[Simulator, Floats]:
        simulator = Simulator(self.model, self.y)
        return simulator, simulator.noise(0, 2)

    def identity(self) -> tuple[object, ...]:
        """Its name and its sizes."""
        return "simulation", _ROUNDS, _FITTING_PANELS

    def __call__(self, model: Model, sample: Sample, found: Coefficients) -> tuple[Floats, NDArray[np.bool_]]:
        """Each member's coefficients, then its bias on each of the two panels."""
        simulator, noise = self._simulator
        weights = simulator.frame.weights_of(sample)
        seen = simulator.frame.features(simulator.y, weights)
        ys, truth = simulator.panels(
            self.response.step(self.world, seen, simulator.seen), seen, noise, weights
        )
        fits = [model.solve(replace(sample, y=y[:, None])) for y in ys]
        parts = found.beta, *(fit.beta - truth for fit in fits)
        return np.hstack([part.reshape(len(part), -1) for part in parts]), fits[0].converged & fits[
            1
        ].converged

    def of(self, estimate: Estimate) -> tuple[Floats, bool]:
        return (estimate.beta - self.bias).ravel(), self.converged

    def finish(self, draws: Floats, values: Floats) -> tuple[Floats, Floats | None]:
        """Take out the noise by which two panels exceed the fit's many. Their difference shows it."""
        plain, first, second = np.split(draws, 3, axis=1)
        usable = np.isfinite(draws).all(axis=1)
        if usable.sum() < 2:
            return plain, None
        bias = (first + second) / 2
        excess = (1 - 2 / _PANELS) * ((first - second)[usable] / 2).var(axis=0, ddof=1)

        def variance(part: Floats) -> Floats:
            whole = part[usable].var(axis=0, ddof=1)
            return np.maximum(whole - excess, whole / 3)

        deviations = plain - bias - (plain - bias)[usable].mean(axis=0)
        factor = np.sqrt(variance(deviations) / np.maximum(deviations[usable].var(axis=0, ddof=1), 1e-300))
        return values + factor * deviations, np.array([self.bias.ravel(), np.sqrt(variance(bias))])

    def adapt(self, scheme: Scheme) -> Scheme:
        if not scheme.reweights:
            raise ValueError(
                f"debias='simulation' resamples whole units, and does not work with "
                f"bsmethod={scheme.name!r}. Use bsmethod='pairs' or 'wxy'."
            )
        return scheme

    def cautions(self, estimate: Estimate, converged: bool) -> Iterator[Caution]:
        if not converged:
            yield Caution(
                "not-converged", "A simulated panel's fit did not converge. Raise maxiter in sfn_control()."
            )
        if estimate.model.design.time is None and _neighbours_agree(self._simulator[0]):
            yield Caution("no-time", "Neighbouring rows of a unit have like errors. Fit again with time=.")


def _neighbours_agree(simulator: Simulator) -> bool:
    """Whether neighbouring residuals, in the data's order, share a sign more than any two of a unit do."""
    frame = simulator.frame
    signs = frame.demeaned(
        np.sign(frame.demeaned(simulator.y[0]) - frame.within @ simulator.seen.location[0])
    )
    products = np.r_[0, signs[1:] * signs[:-1]]
    products[frame.design.starts[:-1]] = 0
    excess = frame.unit_means(products) * frame.sizes + frame.unit_means(signs**2)
    return bool(excess.sum() > 3.5 * np.linalg.norm(excess) + 1e-9)


def simulation(estimate: Estimate, count: int) -> Simulation:
    """Fit the world, and measure the fit's bias in it."""
    estimate.model.traits.require("simulation")
    model, sizes = for_solves(estimate.model, count * Simulation.solves), estimate.model.design.sizes
    if not has_within_slopes(model):
        raise DataError("debias='simulation' has no slope to correct: no column varies within units.")
    if model.design.typical_length < 3:
        raise DataError(
            "The units are too short for debias='simulation', which reads how the spread moves within units "
            f"of 3 rows or more: {(sizes < 3).sum():,} of the {len(sizes):,} have fewer. Keep the "
            "longer units with subset=, or use method='cre'."
        )
    n, p = len(model.design.y), len(model.design.full_columns)
    memory.require(
        8 * n * (_FITTING_PANELS + 40 + 3 * p), f"debias='simulation' on {n:,} rows", "Use fewer rows."
    )
    y = clipped_response(estimate)
    simulator = Simulator(model, y)
    noise = simulator.noise(_PANELS, _FITTING_PANELS)
    world, response = tilt(simulator, noise, *match(simulator, noise, _ROUNDS))
    errors, converged = simulator.measure(world, range(_PANELS))
    return Simulation(model, y, world, response, errors.mean(axis=0), converged)
