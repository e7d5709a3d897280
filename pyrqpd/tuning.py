"""Choose lambda by cross-validation and Lamarche and Parker's shrinking rule."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyrqpd import cross_validation as cv
from pyrqpd import plots
from pyrqpd.errors import DataError
from pyrqpd.model import Model
from pyrqpd.options import check_count, check_numbers
from pyrqpd.streams import Rng

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Losses this close, relative to their size, differ by the solver's tolerance alone.
_TIE = 1e-7


@dataclass(frozen=True, eq=False)
class LambdaSelection:
    """What `select_lambda` returns. All values are on rqpd's scale, twice the paper's."""

    #: The choice for inference, which ``lambda_="cv"`` uses: `lambda_cv` over twice the mean unit length.
    lambda_: float
    #: The choice for prediction: the largest lambda with the lowest held-out loss.
    lambda_cv: float
    #: Beyond this, every effect is zero.
    upper_bound: float
    #: By lambda: the held-out `loss`, and the `std_error` over folds of its distance from the lowest.
    path: pd.DataFrame
    folds: int

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Plot the held-out loss against lambda, with both choices marked. Returns the axes."""
        return plots.lambda_path(self.path, self.lambda_cv, self.lambda_, ax)

    def __repr__(self) -> str:
        return (
            f"Cross-validation within units, {self.folds} folds\n"
            f"lambda for prediction (lambda_cv): {self.lambda_cv:.4g}\n"
            f"lambda for inference (lambda_):    {self.lambda_:.4g}\n"
            f"all effects are zero beyond:       {self.upper_bound:.4g}"
        )


def choose_lambda(
    model: Model, folds: int = 5, grid: ArrayLike | None = None, rng: Rng = None
) -> LambdaSelection:
    """Cross-validate a penalized model. Its own lambda is ignored."""
    folds = check_count("folds", folds, 2)
    lambdas = cv.default_grid(model) if grid is None else np.unique(check_numbers("grid", grid))
    if lambdas[0] < 0:
        raise ValueError(f"grid holds values of lambda, which cannot be negative; got {lambdas[0]:g}.")
    fold = cv.assign_folds(model.design, folds, rng)
    losses = cv.held_out_losses(model, lambdas, fold)
    weights = model.design.weights
    loss = np.average(losses, axis=0, weights=np.bincount(fold + 1, weights)[1:])
    if np.isnan(loss).all():
        raise DataError(
            "At lambda = 0 the effects absorb some of the columns. Add positive values to the grid."
        )
    best = np.flatnonzero(loss <= np.nanmin(loss) * (1 + _TIE))[-1]
    errors = (losses - losses[:, [best]]).std(axis=0, ddof=1) / np.sqrt(folds)
    path = pd.DataFrame({"loss": loss, "std_error": errors}, pd.Index(lambdas, name="lambda"))
    shrunk = 0.5 * lambdas[best] / model.design.sizes.mean()
    return LambdaSelection(float(shrunk), float(lambdas[best]), cv.upper_bound(model), path, folds)
