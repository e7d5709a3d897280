"""Score values of lambda on rows held out within units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyrqpd.design import Design
from pyrqpd.errors import ConvergenceWarning, DataError, warn
from pyrqpd.identification import unidentified_columns
from pyrqpd.model import Model, Sample, without_intercept
from pyrqpd.progress import Progress
from pyrqpd.solver.backends import numpy_seconds
from pyrqpd.solver.problem import Floats, Ints, check_loss
from pyrqpd.streams import Rng, as_generator, uniforms

_GRID_POINTS = 24
_PIECE_SIZE = 100_000


def upper_bound(model: Model) -> float:
    """The lambda, on rqpd's scale, beyond which every effect is zero."""
    design = model.design
    mass = design.sizes if design.weights is None else np.add.reduceat(design.weights, design.starts[:-1])
    return float(2 * mass.max() * max(max(p.tauw @ p.taus, p.tauw @ (1 - p.taus)) for p in model.problems))


def default_grid(model: Model) -> Floats:
    """Zero, then a geometric series from a twentieth of one row's weight to the upper bound."""
    return np.r_[0, np.geomspace(0.05 * model.design.mean_weight, upper_bound(model), _GRID_POINTS)]


def assign_folds(design: Design, folds: int, rng: Rng) -> Ints:
    """Deal each unit's rows round the folds in random order. A unit's only row is never held out: -1."""
    unit = design.unit_of_row
    order = np.lexsort((uniforms(as_generator(rng), len(unit))[design.rank], unit))
    fold = np.empty(len(unit), np.intp)
    fold[order] = np.arange(len(unit)) % folds
    fold[design.sizes[unit] == 1] = -1
    if (counts := np.bincount(fold + 1, minlength=folds + 1)[1:]).min() == 0:
        raise DataError(
            f"Cross-validation cannot fill {folds} folds from the {counts.sum()} rows in units with more "
            "than one. Use fewer folds."
        )
    return fold


def held_out_losses(model: Model, grid: Floats, fold: Ints) -> Floats:
    """The mean weighted check loss, fold by lambda. It is NaN at zero if that model cannot be fitted."""
    losses = np.full((fold.max() + 1, len(grid)), np.nan)
    penalized = replace(model, panel=replace(model.panel, lambda_=1.0))
    free = unpenalized(model)
    can_be_free = not unidentified_columns(free) and (grid == 0).any()
    converged = True
    seconds = losses.size * len(model.problems) * numpy_seconds(model.problems[0])
    with Progress("Cross-validation", len(losses), seconds=seconds) as progress:
        for number, row in enumerate(losses):
            for member, chosen in ((penalized, grid > 0), (free, (grid == 0) & can_be_free)):
                if chosen.any():
                    row[chosen], fine = _score(member, fold == number, grid[chosen], solves=losses.size)
                    converged &= fine
            progress.advance()
    if not converged:
        warn(
            "Some cross-validation fits did not converge. Raise maxiter in sfn_control().", ConvergenceWarning
        )
    return losses


def unpenalized(model: Model) -> Model:
    """The limit of a small penalty: free effects, with the differences between intercepts kept."""
    options = replace(model.panel, lambda_=0.0, tau_intercepts=True)
    return replace(model, design=without_intercept(model.design, options), panel=options)


def _score(model: Model, held: np.ndarray, lambdas: Floats, *, solves: int) -> tuple[Floats, bool]:
    design, taus = model.design, np.array(model.panel.taus)[:, None]
    training = replace(model, design=design.take(~held))
    columns = np.delete(np.arange(len(design.columns)), unidentified_columns(training))
    if len(columns) < len(design.columns):  # say, a rare level that only held-out rows have
        training = replace(model, design=training.design.with_columns(columns))
    penalties = np.outer(lambdas, np.ones(len(design.sizes)))
    found = training.for_solves(solves).solve(Sample(training.design.y[None, None], None, penalties))
    X, y, unit = design.X[held][:, columns], design.y[held], design.unit_of_row[held]
    weights = np.ones(len(y)) if design.weights is None else design.weights[held]
    tauw, step = np.array(model.panel.tauw), max(1, _PIECE_SIZE // (len(y) * len(taus)))
    pieces = (slice(first, first + step) for first in range(0, len(lambdas), step))
    errors = (y - found.beta[piece] @ X.T - found.alpha[piece][:, :, unit] for piece in pieces)
    losses = np.concatenate([check_loss(block, taus) @ weights @ tauw for block in errors])
    return losses / weights.sum(), bool(found.converged.all())
