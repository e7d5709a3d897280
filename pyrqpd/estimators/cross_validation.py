"""Choose lambda on rows held out within units, then shrink it by Lamarche and Parker's rule."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyrqpd.cautions import Caution, warn
from pyrqpd.data.design import Design
from pyrqpd.errors import DataError
from pyrqpd.estimators.base import Model, for_solves
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.identification import unidentified
from pyrqpd.estimators.samples import Sample
from pyrqpd.estimators.tails import SLIGHT_PENALTY
from pyrqpd.options import check_count, check_numbers
from pyrqpd.solver import rules
from pyrqpd.solver.backends import numpy_seconds
from pyrqpd.solver.problem import Floats, Ints, check_loss
from pyrqpd.solver.wide.matrix import predictor
from pyrqpd.system.progress import Progress
from pyrqpd.system.streams import Rng, as_generator, uniforms

#: The positive lambdas in the default grid. Neighbours then differ by a factor of 1.2 to 1.5.
_GRID_POINTS = 24
#: The grid's first positive lambda, in rows' weights. Below it the penalty hardly moves an effect.
_LEAST_LAMBDA = 0.05
#: Lamarche and Parker's constant in the lambda for inference, Method (7.2).
_SHRINKAGE = 0.5
#: Held-out residuals that are formed together, so that they stay in the cache.
_PIECE_SIZE = 100_000
#: Losses this close, relative to their size, differ by the solver's tolerance alone.
_TIE = 1e-7
#: The most folds, and the most lambdas in a grid.
_MOST = 1000
#: Up to this many rows times quantiles, every lambda is tried and solved in full.
_SMALL_PANEL = 2000
#: The coarse search tries one lambda in so many.
_STRIDE = 4
#: The duality gap, as a share of the objective, that leaves the held-out loss as good as settled.
_LOOSE = 1e-3
RIVALS = "moves over rival lambdas"


def choose_lambda(
    model: Model, folds: int = 5, grid: ArrayLike | None = None, rng: Rng = None
) -> tuple[float, float, float, pd.DataFrame, int]:
    """The fields of a `LambdaSelection`, for a penalized model whose own lambda is ignored."""
    folds = check_count("folds", folds, 2)
    lambdas = default_grid(model) if grid is None else np.unique(check_numbers("grid", grid))
    if folds > _MOST or len(lambdas) > _MOST:
        raise ValueError(
            f"The limit is {_MOST:,} folds and {_MOST:,} values in the grid; got {folds:,} and "
            f"{len(lambdas):,}. Use fewer."
        )
    if lambdas[0] < 0:
        raise ValueError(f"grid holds values of lambda, which cannot be negative; got {lambdas[0]:g}.")
    fold = assign_folds(model.design, folds, rng)
    mass = np.bincount(fold + 1, model.design.weights)[1:].astype(float)
    is_large = len(fold) * len(model.panel.taus) > _SMALL_PANEL
    losses = _search(_Folds(model, fold, is_large), lambdas, mass, coarse=is_large and grid is None)
    loss = np.average(losses, axis=0, weights=mass)
    if np.isnan(loss).all():
        raise DataError(
            "At lambda = 0 the effects absorb some of the columns. Add positive values to the grid."
        )
    best = _best(loss)
    errors = (losses - losses[:, [best]]).std(axis=0, ddof=1) / np.sqrt(folds)
    path = pd.DataFrame({"loss": loss, "std_error": errors}, pd.Index(lambdas, name="lambda"))
    return float(_shrunk(model, lambdas[best])), float(lambdas[best]), upper_bound(model), path, folds


def _shrunk(model: Model, lambdas: Floats) -> Floats:
    """The lambdas for inference, Method (7.2): half of those for prediction, over the mean unit length."""
    return np.minimum(_SHRINKAGE * lambdas / model.design.sizes.mean(), _most_for_inference(model))


def with_rivals(estimate: Estimate, model: Model, path: pd.DataFrame) -> Estimate:
    """Record how far each slope moves over the lambdas whose loss is within two errors of the lowest.

    `model` is the penalized one behind `path`.
    """
    close = path.index[path.loss - path.loss.min() <= 2 * path.std_error].to_numpy()
    rivals = np.setdiff1d(_shrunk(model, close[[0, -1]]), estimate.model.penalty)
    if not len(rivals):
        return estimate
    design, moves = model.design, np.zeros(estimate.beta.shape)
    shares = np.maximum(rivals, SLIGHT_PENALTY * design.mean_weight) / model.penalty
    guess = estimate.beta if estimate.model.design.columns == design.columns else None
    found = model.solve(
        Sample(design.y[None, None], None, np.outer(shares, np.ones(len(design.sizes)))), guess
    )
    slopes = (
        estimate.beta[None, :, estimate.model.design.has_intercept :],
        found.beta[..., design.has_intercept :],
    )
    moves[:, estimate.model.design.has_intercept :] = np.ptp(np.concatenate(slopes), axis=0)
    return replace(estimate, extra={RIVALS: moves})


def upper_bound(model: Model) -> float:
    """The lambda, on rqpd's scale, beyond which every effect is zero."""
    return float(_bounds(model).max())


def _bounds(model: Model) -> Floats:
    """By unit: the lambda beyond which its effect is zero."""
    design = model.design
    mass = design.sizes if design.weights is None else np.add.reduceat(design.weights, design.starts[:-1])
    return 2 * mass * max(max(p.tauw @ p.taus, p.tauw @ (1 - p.taus)) for p in model.problems)


def _most_for_inference(model: Model) -> float:
    """What the rule makes of a typical unit's own bound.

    The held-out loss is nearly level once most effects are gone, so without this limit the longest or
    heaviest unit, whose effect goes last, would set lambda for all.
    """
    sizes = model.design.sizes
    return float(np.median((_SHRINKAGE * _bounds(model) / sizes)[sizes > 1]))


def default_grid(model: Model) -> Floats:
    """Zero, then a geometric series from a twentieth of one row's weight to the upper bound."""
    return np.r_[0, np.geomspace(_LEAST_LAMBDA * model.design.mean_weight, upper_bound(model), _GRID_POINTS)]


def assign_folds(design: Design, folds: int, rng: Rng) -> Ints:
    """Deal each unit's rows round the folds in random order. A unit's only row is never held out: -1."""
    unit = design.unit_of_row
    order = np.lexsort((uniforms(as_generator(0 if rng is None else rng), len(unit))[design.rank], unit))
    fold = np.empty(len(unit), np.intp)
    fold[order] = np.arange(len(unit)) % folds
    fold[design.sizes[unit] == 1] = -1
    if len(np.unique(fold[fold >= 0])) < folds:  # lone rows took all the turns of some fold
        dealt = order[fold[order] >= 0]
        fold[dealt] = np.arange(len(dealt)) % folds
    if (counts := np.bincount(fold + 1, minlength=folds + 1)[1:]).min() == 0:
        raise DataError(
            f"Cross-validation cannot fill {folds} folds from the {counts.sum()} rows in units with more "
            "than one. Use fewer folds."
        )
    return fold


def _best(loss: Floats) -> int:
    return int(np.flatnonzero(loss <= np.nanmin(loss) * (1 + _TIE))[-1])


def _search(folds: _Folds, grid: Floats, mass: Floats, *, coarse: bool) -> Floats:
    """The held-out loss, Method (7.1), fold by lambda. NaN where a lambda is not tried or has no fit."""
    losses, tried = np.full((len(mass), len(grid)), np.nan), np.zeros(len(grid), bool)
    strides = [_STRIDE, _STRIDE // 2, _STRIDE // 4] if coarse else [1]
    model, chosen = folds.model, np.arange(0, len(grid), strides[0])
    solves = len(mass) * (len(chosen) + 2 * len(strides) - 2)
    seconds = solves * len(model.problems) * numpy_seconds(model.problems[0])
    backend = for_solves(model, solves, guessed=False).backend
    with Progress("Cross-validation", len(mass) * len(strides), seconds=seconds) as progress:
        for stride in strides:
            if tried.any():
                chosen = np.unique(
                    np.clip(_best(mass @ losses) + np.array([-stride, stride]), 0, len(grid) - 1)
                )
                chosen = chosen[~tried[chosen]]
            tried[chosen] = True
            for number, row in enumerate(losses):
                row[chosen] = folds.losses(number, grid[chosen], backend)
                progress.advance()
    if not folds.converged:
        warn(
            Caution(
                "not-converged",
                "Some cross-validation fits did not converge. Raise maxiter in sfn_control().",
            )
        )
    return losses


class _Folds:
    """Fits without one fold at a time. They take no guess: loose steps on all rows are about as quick."""

    def __init__(self, model: Model, fold: Ints, loose: bool) -> None:
        self.model, self._fold, self.converged = model, fold, True
        # The solver's tolerance is a share of the objective once that is small, so the response is shrunk.
        size = np.abs(model.design.y).sum() * model.design.mean_weight
        self._scale = 2.0 ** -np.ceil(np.log2(size)) if loose else 1.0
        if loose:
            small = max(model.control.small, _LOOSE * rules.ORDINARY_LOW)
            model = replace(model, control=replace(model.control, small=small))
        self._penalized, self._free = (
            replace(model, panel=replace(model.panel, lambda_=1.0)),
            unpenalized(model),
        )

    def losses(self, number: int, lambdas: Floats, backend: str) -> Floats:
        """On the rows of one fold."""
        found = np.full(len(lambdas), np.nan)
        for model, chosen in ((self._penalized, lambdas > 0), (self._free, lambdas == 0)):
            if chosen.any() and not (model is self._free and unidentified(model)):
                found[chosen], fine = _score(
                    replace(model, backend=backend), self._fold == number, lambdas[chosen], self._scale
                )
                self.converged &= fine
        return found


def unpenalized(model: Model) -> Model:
    """The limit of a small penalty: free effects, with the differences between intercepts kept."""
    options = replace(model.panel, lambda_=0.0, tau_intercepts=True)
    return model.of(model.design, options, model.control, model.backend)


def _score(model: Model, held: np.ndarray, lambdas: Floats, scale: float) -> tuple[Floats, bool]:
    design, taus = model.design, np.array(model.panel.taus)[:, None]
    training = replace(model, design=design.take(~held))
    columns = np.delete(np.arange(len(design.columns)), unidentified(training))
    if len(columns) < len(design.columns):  # say, a rare level that only held-out rows have
        training = replace(model, design=training.design.with_columns(columns))
    penalties = np.outer(lambdas, np.ones(len(design.sizes)))
    found = training.solve(Sample(scale * training.design.y[None, None], None, penalties))
    X, y, unit = design.X[held][:, columns], scale * design.y[held], design.unit_of_row[held]
    weights = np.ones(len(y)) if design.weights is None else design.weights[held]
    tauw, step = np.array(model.panel.tauw), max(1, _PIECE_SIZE // (len(y) * len(taus)))
    pieces = (slice(first, first + step) for first in range(0, len(lambdas), step))
    errors = (y - predictor(found.beta[piece], X) - found.alpha[piece][:, :, unit] for piece in pieces)
    losses = np.concatenate([check_loss(block, taus) @ weights @ tauw for block in errors])
    return losses / weights.sum() / scale, bool(found.converged.all())
