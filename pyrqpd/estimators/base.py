"""What every estimator provides."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from pyrqpd.cautions import Caution
from pyrqpd.data.design import Design
from pyrqpd.estimators.samples import Coefficients, Sample
from pyrqpd.estimators.traits import Effects, Traits
from pyrqpd.options import Panel
from pyrqpd.solver import backends
from pyrqpd.solver.near import thinning
from pyrqpd.solver.problem import Batch, Floats, Limits, Problem
from pyrqpd.system import blas


@dataclass(frozen=True, eq=False)
class Model:
    """An estimator, with all it needs to fit its data and samples of them. `panel.lambda_` is a number.

    An author declares `traits`, and overrides whichever of the ten members after it differ from one plain
    quantile regression for each tau. Identification, prediction and inference follow from those.
    """

    design: Design
    panel: Panel
    control: Limits
    backend: str

    traits: ClassVar[Traits]

    @staticmethod
    def reading(panel: Panel) -> dict[str, Any]:
        """The options of `prepare` that give this estimator's design."""
        return {}

    @classmethod
    def of(cls, design: Design, panel: Panel, control: Limits, backend: str) -> Self:
        """The model for a design as `prepare` gives it."""
        return cls(design.dense(), panel, control, backend)

    def check(self) -> None:
        """Refuse data that pass `checks.check` and still do not suit this estimator."""

    @cached_property
    def problems(self) -> tuple[Problem, ...]:
        """The linear programs of one fit. They take the quantiles in turn."""
        whole = Problem(self.design.X, None, np.array(self.panel.taus), np.array(self.panel.tauw))
        return tuple(whole.alone(tau) for tau in self.panel.taus)

    @property
    def penalty(self) -> float:
        """The lambda in the objective."""
        return 0.0

    def solve(self, sample: Sample, guess: Floats | None = None) -> Coefficients:
        """Fit every member of a sample. `guess` holds slopes near all of them, tau by column."""
        return solve_problems(self, sample, guess)

    def cautions(self, extra: dict[str, Floats]) -> Iterator[Caution]:
        """What only this estimator knows to be doubtful about a fit, given that fit's `extra`."""
        yield from ()

    @property
    def title(self) -> str:
        """Its heading in a table."""
        return type(self).__name__

    @property
    def settings(self) -> dict[str, Any]:
        """What text and tables say of the options: any of `tauw`, `lambda` and `instruments`."""
        return {}

    @property
    def identity(self) -> tuple[object, ...]:
        """Whatever decides its fits beyond the design and the options. Checkpoints are matched by it."""
        return ()

    # The rest follows from the members above, and is not overridden.

    @property
    def has_effects(self) -> bool:
        """Whether the units' levels are taken out of the errors."""
        return self.traits.effects is not Effects.NONE

    @cached_property
    def geometry(self) -> Problem:
        """The columns with the units whose levels are taken out, for identification and diagnostics."""
        first = self.problems[0]
        if not self.has_effects or first.starts is not None:
            return first
        return Problem(first.X, self.design.starts, first.taus, first.tauw)

    @property
    def names(self) -> list[str]:
        """R's names of the coefficients, without the effects."""
        return [f"{column}[{label}]" for label in self.panel.labels for column in self.design.columns]

    @property
    def tauw(self) -> Floats:
        """Each quantile's weight in the objective."""
        return np.concatenate([problem.tauw for problem in self.problems])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.design, self.panel, self.control, self.backend)


@blas.on_one_thread
def solve_problems(
    model: Model, sample: Sample, guess: Floats | None, penalties: Floats | None = None
) -> Coefficients:
    """Solve the model's linear programs for every member. `penalties` are member by unit, on rqpd's scale.

    The products are too thin for BLAS threads to pay, and NumPy's and SciPy's pools would fight.
    """
    weights, parts = sample.weights(model.design), []
    for k, problem in enumerate(model.problems):
        block = slice(k * len(problem.taus), (k + 1) * len(problem.taus))
        y = sample.y[:, block] if sample.y.shape[1] > 1 else sample.y
        batch = Batch(y, weights, penalties, None if guess is None else guess[block])
        parts.append(backends.solve(model.backend, problem, batch, model.control))
    beta = np.concatenate([part.beta for part in parts], axis=1)
    alpha = np.stack([part.alpha for part in parts], axis=1)
    iterations = np.max([part.iterations for part in parts], axis=0)
    return Coefficients(beta, alpha, iterations, np.all([part.converged for part in parts], axis=0))


def shares_effects(model: Model) -> bool:
    """Whether one linear program holds several quantiles."""
    return len(model.problems[0].taus) > 1


def for_solves(model: Model, count: int, *, guessed: bool = True) -> Model:
    """The model with its backend settled for a job of `count` refits, which may start from a guess."""
    programs = count * model.traits.solves * len(model.problems)
    guessed &= model.control.presolve
    backend = (
        backends.choose(model.backend, model.problems[0], programs, guessed=guessed) if programs else "numpy"
    )
    settled = replace(model, backend=backend)
    settled.__dict__.update(problems=model.problems, geometry=model.geometry)
    return settled


def is_presolved(model: Model) -> bool:
    """Whether the panel is so long that every solve, the fit too, keeps to the entries near a guess."""
    return model.control.presolve and model.backend != "r" and thinning.is_long(model.problems[0])
