"""The bias corrections, by the name that `debias=` gives them."""

from collections.abc import Callable

import numpy as np

from pyrqpd.estimators.estimate import Estimate
from pyrqpd.inference.corrections import retired as retired  # stored summaries name its classes
from pyrqpd.inference.corrections.base import Correction, Plain
from pyrqpd.inference.corrections.jackknife import jackknife
from pyrqpd.inference.corrections.simulation import by_simulation
from pyrqpd.options import check_choice

#: Each makes the correction for a fit and a number of replicates.
CORRECTIONS: dict[str, Callable[[Estimate, int], Correction]] = {
    "jackknife": jackknife,
    "simulation": by_simulation,
}


def as_correction(debias: object) -> Callable[[Estimate, int], Correction]:
    """What a value of `debias=` stands for."""
    if isinstance(debias, bool | np.bool_):
        return jackknife if debias else lambda *_: Plain()
    if not isinstance(debias, str):
        raise TypeError(f"debias must be True or False, 'jackknife' or 'simulation'; got {debias!r}.")
    return CORRECTIONS[check_choice("debias, unless True or False,", debias, CORRECTIONS)]
