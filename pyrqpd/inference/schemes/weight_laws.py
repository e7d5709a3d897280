"""Laws of the wild bootstrap's weights, as quantile functions of a uniform number and tau."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from pyrqpd.solver.problem import Floats
from pyrqpd.system import saved

Law = Callable[[Floats, float], Floats]


@saved.kind("two-point law")
def two_point(u: Floats, tau: float) -> Floats:
    """-2 tau with probability tau, and 2 (1 - tau) otherwise: Method (4.3)."""
    return 2 * (1 - tau) - 2.0 * (u < tau)


@saved.kind("continuous law")
def continuous(u: Floats, tau: float) -> Floats:
    """Feng, He and Hu's (2011) density |w|, within 1/4 of each of the two points."""
    if not 1 / 8 <= tau <= 7 / 8:
        raise ValueError(
            f"The continuous weights exist only for 1/8 <= tau <= 7/8, not tau={tau:g}. Use "
            "weights='two-point'."
        )
    negative = -np.sqrt((2 * tau + 0.25) ** 2 - 2 * np.minimum(u, tau))
    return np.where(u < tau, negative, np.sqrt((1.75 - 2 * tau) ** 2 + 2 * np.maximum(u - tau, 0)))


LAWS: dict[str, Law] = {"two-point": two_point, "continuous": continuous}


@saved.kind("own law")
@dataclass(frozen=True)
class UserLaw:
    """A user's function, in a form that can be pickled even if it is a lambda."""

    function: Law

    def __call__(self, u: Floats, tau: float) -> Floats:
        """The weights. The function gets a copy, since all quantiles share `u`."""
        return self.function(u.copy(), tau)

    def _save(self) -> dict[str, Any]:
        return {"function": cloudpickle.dumps(self.function)}

    @classmethod
    def _load(cls, function: bytes) -> UserLaw:
        return cls(cloudpickle.loads(function))


def check_assumptions(law: Law, tau: float) -> None:
    """Refuse a law that breaks Lamarche and Parker's Assumptions A1 to A3, judged on a fine grid."""
    grid = np.r_[1e-9, (np.arange(20_000) + 0.5) / 20_000, 1 - 1e-9]
    u = np.array([tau * grid, tau + (1 - tau) * grid])
    w = np.asarray(law(u, tau), dtype=float)
    if w.shape != u.shape:
        raise ValueError("weights(u, tau) must return one weight for each uniform number in the array u.")
    at = f"At tau={tau:g}, weights(u, tau) breaks Assumption"
    if not ((w[0] < 0).all() and (w[1] > 0).all()):
        raise ValueError(f"{at} A1: it must be negative for u < tau and positive above.")
    relative = np.abs(w) / np.abs(np.median(w, axis=1, keepdims=True))
    if not ((relative > 1e-3) & (relative < 1e3)).all():
        raise ValueError(f"{at} A2: it must be bounded, and bounded away from zero.")
    halves = np.array([tau, 1 - tau]) * np.mean(1 / np.abs(w[:, 1:-1]), axis=1)
    if not np.allclose(halves, 0.5, atol=2e-3, rtol=0):
        raise ValueError(
            f"{at} A3: 1/|w| must integrate to 1/2 over each sign, but gives {halves[0]:.3f} over the "
            f"negative weights and {halves[1]:.3f} over the positive ones."
        )
