"""Instrumental variables by Chernozhukov and Hansen's inverse quantile regression, with unit effects.

For a trial coefficient a of the endogenous column d, y - a d is fitted on the other columns, the effects and
the instruments. The estimate is the a at which the instruments explain least.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyrqpd.cautions import Caution
from pyrqpd.errors import DataError
from pyrqpd.estimators import identification
from pyrqpd.estimators.penalized import PenalizedEffects
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.estimators.traits import Effects, Traits
from pyrqpd.solver.absorption import Absorber, least_squares
from pyrqpd.solver.problem import Floats
from pyrqpd.system import blas, saved

#: A round of the search tries so many values. The first spans this many standard errors on each side.
_POINTS, _SPAN = 7, 6.0
#: The search narrows until its span is below this many standard errors, in at most so many rounds.
_FINE, _ROUNDS = 1.0, 12
_WEAK = 10.0
#: Trial values times rows that are solved together.
_PIECE_SIZE = 2_000_000


class FirstStage(NamedTuple):
    """Two-stage least squares within units, with errors clustered by unit."""

    slope: float
    error: float
    #: The F statistic of the instruments.
    strength: float
    #: Its product with the instruments' coefficients has their Wald statistic, up to a factor, as its square.
    metric: Floats


@saved.kind("instrumented")
@dataclass(frozen=True, eq=False)
class Instrumented(PenalizedEffects):
    """``y ~ x | id | d ~ z``. Each quantile is fitted alone."""

    #: The user's trial values, in rising order.
    grid: Floats | None = None
    traits = Traits(
        "a model with instruments",
        Effects.QUANTILE,
        supports={"wxy", "pairs", "lambda", "plot_effects", "observed"},
        advice={
            **dict.fromkeys(["wild", "kernel"], "Use bsmethod='pairs', or fit.iv_search.conf_int()."),
            **dict.fromkeys(["simulation", "jackknife"], "It takes the regressors as exogenous."),
            "compare_with_r": "R's rqpd has no instruments.",
        },
        solves=3 * _POINTS,
    )

    @property
    def endogenous(self) -> int:
        """The place of d among the columns."""
        return self.design.columns.index(str(self.design.endogenous))

    @property
    def title(self) -> str:
        return "Instrumented"

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"instruments": ", ".join(self.design.instrument_names)}

    @property
    def identity(self) -> tuple[object, ...]:
        return self.endogenous, self.grid

    def __reduce__(self) -> tuple[Any, ...]:
        return Instrumented, (self.design, self.panel, self.control, self.backend, self.grid)

    @cached_property
    def trials(self) -> list[PenalizedEffects]:
        """For each tau, the model of a trial: the instruments come last, in place of d."""
        design, j = self.design, self.endogenous
        assert design.instruments is not None
        X = np.asfortranarray(np.column_stack([np.delete(design.X, j, axis=1), design.instruments]))
        names = design.columns[:j] + design.columns[j + 1 :] + design.instrument_names
        design = replace(design, X=X, columns=names, instruments=None, instrument_names=(), endogenous=None)
        panels = (replace(self.panel, taus=(tau,), tauw=(1.0,)) for tau in self.panel.taus)
        return [PenalizedEffects(design, panel, self.control, self.backend) for panel in panels]

    @cached_property
    def first_stage(self) -> FirstStage:
        """It places and scales the search."""
        design, trial, m = self.design, self.trials[0], len(self.design.instrument_names)
        weights = np.ones(len(design.y)) if design.weights is None else design.weights
        absorber, absorbed = (
            Absorber(design.starts, (), weights),
            list(identification.absorbed_columns(trial)),
        )
        X = absorber.residuals(np.delete(trial.design.X[:, :-m], absorbed, axis=1).T)
        rest = absorber.residuals(
            np.vstack([design.y, design.X[:, self.endogenous], trial.design.X[:, -m:].T])
        )
        slopes = least_squares(X, weights)
        y, d, *Z = (column - slopes(column) @ X for column in rest)
        metric = np.linalg.cholesky(np.array(Z) * weights @ np.array(Z).T)
        white = np.linalg.solve(metric, Z)
        first = white @ (d * weights)
        slope = first @ (white @ (y * weights)) / (first @ first)

        def variance(residuals: Floats) -> Floats:
            scores = np.add.reduceat(white * residuals * weights, design.starts[:-1], axis=1)
            return scores @ scores.T

        error = np.sqrt(first @ variance(y - slope * d) @ first) / (first @ first)
        noise = variance(d - first @ white) + 1e-24 * (first @ first) * np.eye(m)
        strength = first @ np.linalg.solve(noise, first) / m
        return FirstStage(float(slope), float(max(error, 1e-9 * abs(slope), 1e-150)), float(strength), metric)

    def check(self) -> None:
        super().check()
        trial, names = self.trials[0], (str(self.design.endogenous), *self.design.instrument_names)
        identification.check_not_collinear(trial)
        between = [
            one.design.columns[j] for one in (self, trial) for j in identification.between_columns(one)
        ]
        if lost := [name for name in names if name in between]:
            raise DataError(
                f"The endogenous column and its instruments must vary within units, and the effects absorb "
                f"{identification.listed(lost)}. Choose others."
            )

    def cautions(self, extra: dict[str, Floats]) -> Iterator[Caution]:
        yield from super().cautions(extra)
        if (strength := self.first_stage.strength) < _WEAK:
            yield Caution(
                "weak-instruments",
                f"The instruments are weak: their first-stage F is {strength:.1f}. The estimate and its "
                "standard error are unreliable; report fit.iv_search.conf_int(), which holds regardless.",
            )
        if (edge := np.array(self.panel.taus)[extra["at_edge"] > 0]).size:
            remedy = (
                "The instruments may be irrelevant" if self.grid is None else "Widen iv_grid, or leave it out"
            )
            yield Caution(
                "grid-edge",
                f"At tau={edge.tolist()}, the search's minimum lies at the edge of its grid. {remedy}.",
            )

    @blas.on_one_thread
    def solve(self, sample: Sample, guess: Floats | None = None) -> Coefficients:
        count = max(len(sample.y), 1 if sample.unit_weights is None else len(sample.unit_weights))
        found = [[self._search(trial, _member(sample, i)) for trial in self.trials] for i in range(count)]
        beta, alpha, iterations, converged, at_edge = (
            np.array([[one[k] for one in member] for member in found]) for k in range(5)
        )
        # A resample in which the instruments do not vary has no estimate.
        is_identified = identification.determines(self.trials[0], sample)
        beta[~is_identified] = np.nan
        converged = converged.all(axis=1) | ~is_identified
        return Coefficients(beta, alpha, iterations.max(axis=1), converged, {"at_edge": at_edge})

    def tried(self, trial: PenalizedEffects, member: Sample, values: Floats) -> Coefficients:
        """The fits at trial values, as one batch where memory allows."""
        d, step = self.design.X[:, self.endogenous], max(_POINTS, _PIECE_SIZE // len(self.design.y))
        pieces = (values[first : first + step, None, None] for first in range(0, len(values), step))
        parts = [trial.solve(replace(member, y=member.y - piece * d)) for piece in pieces]
        names = "beta", "alpha", "iterations", "converged"
        return Coefficients(**{name: np.concatenate([getattr(p, name) for p in parts]) for name in names})  # type: ignore[arg-type]

    def _search(self, trial: PenalizedEffects, member: Sample) -> tuple[Floats, Floats, int, bool, bool]:
        """Move and widen the grid while the best value is at its edge; else narrow it around that value."""
        stage, m = self.first_stage, len(self.design.instrument_names)
        centre, span, converged = stage.slope, _SPAN * stage.error, True
        for _ in range(_ROUNDS if self.grid is None else 1):
            values = centre + span * np.linspace(-1, 1, _POINTS) if self.grid is None else self.grid
            found = self.tried(trial, member, values)
            distances, converged = (
                found.beta[:, 0, -m:] @ stage.metric,
                converged and bool(found.converged.all()),
            )
            best = int((distances**2).sum(axis=1).argmin())
            at_edge = best in (0, len(values) - 1)
            if span < _FINE * stage.error and not at_edge:
                break
            centre, span = values[best], 2 * span if at_edge else 2 * span / (_POINTS - 1)
        a = (
            values[best]
            if at_edge or self.grid is not None
            else _between(values[best - 1 : best + 2], distances[best - 1 : best + 2])
        )
        if a != values[best]:
            found, best = self.tried(trial, member, np.array([a])), 0
        beta = np.insert(found.beta[best, 0, :-m], self.endogenous, a)
        return (
            beta,
            found.alpha[best, 0],
            found.iterations[best],
            converged and found.converged[best],
            at_edge,
        )


def _between(values: Floats, distances: Floats) -> float:
    """Where the lines from the middle one of three points to its neighbours come nearest zero."""
    steps = distances[::2] - distances[1]
    shares = np.clip(-steps @ distances[1] / ((steps**2).sum(axis=1) + 1e-300), 0, 1)
    side = ((distances[1] + shares[:, None] * steps) ** 2).sum(axis=1).argmin()
    return float(values[1] + shares[side] * (values[2 * side] - values[1]))


def _member(sample: Sample, i: int) -> Sample:
    parts = (sample.y, sample.unit_weights, sample.penalty_weights, sample.row_weights)
    return Sample(*(part if part is None else part[i % len(part)][None] for part in parts))  # type: ignore[arg-type]
