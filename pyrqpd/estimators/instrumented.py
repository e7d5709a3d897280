"""Instrumental variables by inverse quantile regression: Method (3.1) and (3.2).

For a trial coefficient a of the endogenous column d, y - a d is fitted on the other columns, any effects and
the instruments. The estimate is the a at which the instruments explain least. The other coefficients are
then those of y - a d without the instruments, so they do not depend on how the instruments are coded.

References
----------
Chernozhukov and Hansen (2008), Journal of Econometrics 142. With fixed effects: Harding and Lamarche (2009),
Economics Letters 104, and Galvao (2011), Journal of Econometrics 164.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pyrqpd.cautions import Caution
from pyrqpd.data.design import Design
from pyrqpd.errors import DataError
from pyrqpd.estimators import checks, identification, outliers, resamples
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.estimate import fitted_values
from pyrqpd.estimators.first_stage import FirstStage, first_stage
from pyrqpd.estimators.inverse_search import Search
from pyrqpd.estimators.penalized import PenalizedEffects
from pyrqpd.estimators.pooled import Pooled
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.estimators.traits import Effects, Traits
from pyrqpd.solver.problem import Floats, Ints
from pyrqpd.system import blas, saved

#: Staiger and Stock's (1997) rule of thumb for the first-stage F.
_WEAK_F = 10.0
#: Rounding to a grid with steps of this many standard errors adds 15% to the estimate's spread.
_COARSE_STEP = 2.0
#: A search takes about ten rounds. One that has not ended after so many has not converged.
_MOST_ROUNDS = 100
#: The solver stalls on a rare trial, which is then repeated this many standard errors beside it.
_RETRY_STEP = 1e-3
#: The linear programs of a typical search.
_SOLVES = 10
#: Trial values times rows that are solved together.
_PIECE_SIZE = 2_000_000
_ADVICE = {
    "wild": "Use se='kernel' or bsmethod='pairs', or fit.iv_search.conf_int().",
    **dict.fromkeys(["simulation", "jackknife"], "It takes the regressors as exogenous."),
    "compare_with_r": "R's rqpd has no instruments.",
}


class Start(NamedTuple):
    """Where the searches at one tau begin. It comes from quantile regressions, which outliers do not move."""

    value: float
    #: A rough standard error of d's coefficient.
    error: float
    #: The trial's coefficients at that value, as one row.
    guess: Floats


class Minima(NamedTuple):
    """By member: what the search at one tau found."""

    values: Floats
    is_enclosed: NDArray[np.bool_]
    converged: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class InverseQuantiles(Model):
    """What instruments add to an estimator. Each quantile is fitted alone."""

    #: The user's trial values, in rising order.
    grid: Floats | None = None
    #: The estimator for exogenous columns.
    exogenous: ClassVar[type[Model]]

    @property
    def endogenous(self) -> int:
        """The place of d among the columns."""
        return self.design.columns.index(str(self.design.endogenous))

    @property
    def n_instruments(self) -> int:
        """The number of the instruments' columns."""
        return len(self.design.instrument_names)

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"instruments": ", ".join(self.design.instrument_names)}

    @property
    def identity(self) -> tuple[object, ...]:
        return self.endogenous, self.grid, "refitted without the instruments"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.design, self.panel, self.control, self.backend, self.grid)

    def exogenous_design(self, *, with_d: bool, with_instruments: bool) -> Design:
        """The other columns, with d in its place and the instruments at the end, if asked."""
        design = replace(self.design, instruments=None, instrument_names=(), endogenous=None)
        if not with_d:
            design = design.with_columns(np.delete(np.arange(len(design.columns)), self.endogenous))
        if with_instruments:
            Z = np.asarray(self.design.instruments)
            if self.has_effects:  # without an intercept, a penalty would let their origin matter
                Z = Z - np.average(Z, axis=0, weights=design.weights)
            X = np.asfortranarray(np.column_stack([design.X, Z]))
            design = replace(design, X=X, columns=design.columns + self.design.instrument_names)
        return design

    def _by_tau(self, *, with_d: bool, with_instruments: bool) -> list[Model]:
        design = self.exogenous_design(with_d=with_d, with_instruments=with_instruments)
        panels = (replace(self.panel, taus=(tau,), tauw=(1.0,)) for tau in self.panel.taus)
        return [self.exogenous(design, panel, self.control, self.backend) for panel in panels]

    @cached_property
    def trials(self) -> list[Model]:
        """For each tau, the model of a trial value: the instruments take the place of d."""
        return self._by_tau(with_d=False, with_instruments=True)

    @cached_property
    def first_stage(self) -> FirstStage:
        """It weighs the instruments against each other, and tells how strong they are."""
        return first_stage(self.trials[0], self.design.X[:, self.endogenous], self.n_instruments)

    @cached_property
    @blas.on_one_thread
    def starts(self) -> list[Start]:
        """For each tau: one Newton step from the estimate that takes d as exogenous."""
        data, pi, starts = Sample(self.design.y[None, None]), self.first_stage.slopes, []
        concentration = max(float(pi @ pi), 1e-100)
        for trial, naive in zip(self.trials, self._by_tau(with_d=True, with_instruments=False), strict=True):
            found = naive.solve(data)
            value = found.beta[0, 0, self.endogenous]
            residuals = self.design.y - fitted_values(self.design, found.beta[0], found.alpha[0])[0]
            error = _noise_of_quantile(residuals, naive.panel.taus[0]) / np.sqrt(concentration)
            value += pi @ self._gamma(self.tried(trial, data, np.array([value])))[0] / concentration
            guess = self.tried(trial, data, np.array([value])).beta[0]
            starts.append(Start(float(value), float(max(error, 1e-9 * abs(value), 1e-100)), guess))
        return starts

    def check(self) -> None:
        super().check()
        trial, names = self.trials[0], (str(self.design.endogenous), *self.design.instrument_names)
        checks.check_size(trial)
        checks.check_not_collinear(trial)
        if not self.has_effects:
            return
        between = [
            one.design.columns[j] for one in (self, trial) for j in identification.between_columns(one)
        ]
        if lost := [name for name in names if name in between]:
            raise DataError(
                f"The endogenous column and its instruments must vary within units, and the effects absorb "
                f"{identification.listed(lost)}. Choose others, or use method='pooled'."
            )

    def cautions(self, extra: dict[str, Floats]) -> Iterator[Caution]:
        yield from super().cautions(extra)
        yield from self._weak_instruments()
        yield from outliers.of_instruments(self, self.first_stage.leverage)
        taus, terms = np.array(self.panel.taus), (str(self.design.endogenous),)
        if at_edge := taus[extra["at_edge"] > 0].tolist():
            text = "the search's minimum lies at the edge of its grid. Widen iv_grid, or leave it out."
            if self.grid is None:
                text = (
                    "the instruments' coefficients do not change sign, however far the search goes, so they "
                    "do not identify that quantile. Report fit.iv_search.conf_int(), or use stronger ones."
                )
            yield Caution("grid-edge", f"At tau={at_edge}, {text}", terms)
        if coarse := taus[extra.get("is_coarse", 0 * taus) > 0].tolist():
            yield Caution(
                "coarse-grid",
                f"At tau={coarse}, the steps of iv_grid are several standard errors wide, so the estimate is "
                "rounded by more than its standard error allows for. Refine iv_grid, or leave it out.",
                terms,
            )

    def _weak_instruments(self) -> Iterator[Caution]:
        stage, remedy = self.first_stage, "report fit.iv_search.conf_int(), which holds regardless"
        if np.isnan(stage.clustered_f):
            cause = "The instruments vary in too few units for their strength to be measured"
            remedy = "use fewer instruments, or ones that vary in more units"
        elif stage.clustered_f < _WEAK_F:
            cause = f"The instruments are weak: their first-stage F is {stage.clustered_f:.1f}"
        elif stage.classical_f < _WEAK_F:  # few units can give a large clustered F by chance
            cause = (
                f"The instruments are weak: without clusters their first-stage F is {stage.classical_f:.1f}"
            )
        else:
            return
        text = f"{cause}. The estimate and its standard error are unreliable; {remedy}."
        yield Caution("weak-instruments", text, (str(self.design.endogenous),))

    @blas.on_one_thread
    def solve(self, sample: Sample, guess: Floats | None = None) -> Coefficients:
        count = max(len(sample.y), 1 if sample.unit_weights is None else len(sample.unit_weights))
        # A resample in which the instruments do not vary has no estimate.
        is_identified = np.broadcast_to(~resamples.lost_columns(self.trials[0], sample).all(axis=1), count)
        # A resample is searched without the grid, whose edges and steps would distort the draws' spread.
        is_on_grid = self.grid is not None and sample.unit_weights is None
        search = self._search_grid if is_on_grid else self._search
        minima = [search(k, sample, is_identified) for k in range(len(self.panel.taus))]
        refits = [
            self.tried(model, sample, minimum.values, start.guess[:, : -self.n_instruments])
            for model, minimum, start in zip(self._without_d, minima, self.starts, strict=True)
        ]
        values = np.column_stack([minimum.values for minimum in minima])
        others = np.concatenate([refit.beta for refit in refits], axis=1)
        beta = np.insert(others, self.endogenous, values, axis=2)
        beta[~is_identified] = np.nan
        flags = [minimum.converged for minimum in minima] + [refit.converged for refit in refits]
        converged = np.all(flags, axis=0) | ~is_identified
        extra: dict[str, Any] = {"at_edge": np.column_stack([~minimum.is_enclosed for minimum in minima])}
        if is_on_grid:
            steps = np.interp(values, self.grid, np.gradient(self.grid))  # type: ignore[arg-type]
            is_coarse = steps > _COARSE_STEP * np.array([start.error for start in self.starts])
            extra["is_coarse"] = is_coarse & ~extra["at_edge"]
        alpha = np.concatenate([refit.alpha for refit in refits], axis=1)
        return Coefficients(beta, alpha, np.max([r.iterations for r in refits], axis=0), converged, extra)

    def tried(
        self,
        model: Model,
        sample: Sample,
        values: Floats,
        guess: Floats | None = None,
        members: Ints | None = None,
    ) -> Coefficients:
        """The fits of y - value * d. Each value goes with one of `members`; by default, with each in turn."""
        d, step = self.design.X[:, self.endogenous], max(3, _PIECE_SIZE // len(self.design.y))
        members, parts = np.arange(len(values)) if members is None else members, []
        for first in range(0, len(values), step):
            piece = _chosen(sample, members[first : first + step])
            parts.append(
                model.solve(replace(piece, y=piece.y - values[first : first + step, None, None] * d), guess)
            )
        fields = "beta", "alpha", "iterations", "converged"
        return Coefficients(*(np.concatenate([getattr(part, name) for part in parts]) for name in fields))  # type: ignore[arg-type]

    @cached_property
    def _without_d(self) -> list[Model]:
        return self._by_tau(with_d=False, with_instruments=False)

    def _gamma(self, found: Coefficients) -> Floats:
        """Trial by instrument: the coefficients of orthonormal instruments."""
        return found.beta[:, 0, -self.n_instruments :] @ self.first_stage.metric

    def _trials(
        self, k: int, sample: Sample, values: Floats, members: Ints
    ) -> tuple[Floats, NDArray[np.bool_]]:
        """The instruments' coefficients at each value, and whether its fit converged."""
        start = self.starts[k]
        found = self.tried(self.trials[k], sample, values, start.guess, members)
        gamma, converged = self._gamma(found), found.converged
        if len(failed := np.flatnonzero(~converged)):
            beside = values[failed] + _RETRY_STEP * start.error
            again = self.tried(self.trials[k], sample, beside, start.guess, members[failed])
            gamma[failed], converged[failed] = self._gamma(again), again.converged
        return gamma, converged

    def _search(self, k: int, sample: Sample, is_identified: NDArray[np.bool_]) -> Minima:
        """All members' searches advance together, so that each round is one batch for the solver."""
        start, converged = self.starts[k], np.ones(len(is_identified), bool)
        centre = start.value if self.grid is None else float(np.clip(start.value, *self.grid[[0, -1]]))
        error_of_gamma = start.error * max(float(np.linalg.norm(self.first_stage.slopes)), 1e-50)
        searches = [Search(self.n_instruments) for _ in is_identified]
        active = np.flatnonzero(is_identified).tolist()
        for _ in range(_MOST_ROUNDS):
            if not active:
                break
            pending = [searches[i].pending for i in active]
            members = np.repeat(active, [len(values) for values in pending])
            values = centre + start.error * np.concatenate(pending)
            gamma, is_solved = self._trials(k, sample, values, members)
            converged[members[~is_solved]] = False
            broken = set(members[~np.isfinite(gamma).all(axis=1)].tolist())  # their solver gave up
            active = [i for i in active if i not in broken]
            for i in active:
                searches[i].report(gamma[members == i] / error_of_gamma)
            active = [i for i in active if len(searches[i].pending)]
        converged[active] = False
        values = centre + start.error * np.array([search.minimum for search in searches])
        return Minima(values, np.array([search.is_enclosed for search in searches]), converged)

    def _search_grid(self, k: int, sample: Sample, is_identified: NDArray[np.bool_]) -> Minima:
        assert self.grid is not None
        best, converged = np.zeros(len(is_identified), np.intp), np.ones(len(is_identified), bool)
        for i in range(len(best)):
            gamma, is_solved = self._trials(k, sample, self.grid, np.full(len(self.grid), i))
            best[i], converged[i] = (gamma**2).sum(axis=1).argmin(), is_solved.all()
        return Minima(self.grid[best], (best > 0) & (best < len(self.grid) - 1), converged)


@saved.kind("instrumented")
class Instrumented(InverseQuantiles, PenalizedEffects):
    """``y ~ x | id | d ~ z`` with ``method="pfe"``."""

    exogenous = PenalizedEffects
    title = "Instrumented"
    traits = Traits(
        "a model with instruments",
        Effects.QUANTILE,
        supports={"wxy", "pairs", "kernel", "lambda", "plot_effects", "observed"},
        advice=_ADVICE,
        solves=_SOLVES,
    )


@saved.kind("pooled instrumented")
class PooledInstrumented(InverseQuantiles, Pooled):
    """``y ~ x | id | d ~ z`` or ``y ~ x | d ~ z``, with ``method="pooled"``."""

    exogenous = Pooled
    title = "Pooled IV"
    traits = Traits(
        "a pooled model with instruments",
        Effects.NONE,
        supports={"wxy", "pairs", "kernel", "no id"},
        advice=_ADVICE,
        solves=_SOLVES,
    )


#: By the name that `panel(method=)` gives the exogenous estimator.
WITH_INSTRUMENTS: dict[str, type[InverseQuantiles]] = {"pfe": Instrumented, "pooled": PooledInstrumented}


def _noise_of_quantile(residuals: Floats, tau: float) -> float:
    """sqrt(tau (1 - tau)) / f, for normal errors with the median size of these residuals."""
    sizes, z = np.abs(residuals), special.ndtri(tau)
    sizes = sizes[sizes >= 1e-4 * np.quantile(sizes, 0.9)]  # without the rows that the fit interpolates
    deviation = np.median(sizes) / max(special.ndtri(0.75), abs(z))
    return float(deviation * np.sqrt(tau * (1 - tau) * 2 * np.pi) * np.exp(z * z / 2))


def _chosen(sample: Sample, members: Ints) -> Sample:
    """Some members of a sample, with repeats. What all share stays shared."""

    def of(part: Any) -> Any:
        return part if part is None or len(part) == 1 else part[members]

    return Sample(of(sample.y), of(sample.unit_weights), of(sample.penalty_weights), of(sample.row_weights))
