"""What an estimator declares about itself. Whatever it does not declare is refused."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum

#: All that an estimator may support, as a user asks for it.
FEATURES = {
    "wxy": "bsmethod='wxy'",
    "pairs": "bsmethod='pairs'",
    "wild": "bsmethod='wild'",
    "kernel": "se='kernel'",
    "studentized": "A studentized interval",
    "analytic": "se='analytic'",
    "simulation": "debias='simulation'",
    "jackknife": "debias='jackknife'",
    "leave-one-out": "correction='leave-one-out'",
    "threshold": "Wild(threshold=)",
    "lambda": "lambda_",
    "select_lambda": "select_lambda()",
    "instruments": "A formula with instruments",
    "no id": "A formula without an id",
    "plot_effects": "plot_effects()",
    "observed": "observed=",
    "location": "A location or a scale",
    "compare_with_r": "compare_with_r()",
    "boot_rqpd": "boot_rqpd",
}
#: What a refusal advises, unless the estimator has something better to say.
_ADVICE = {
    **dict.fromkeys(["analytic", "location"], "It needs method='mm'."),
    **dict.fromkeys(["lambda", "select_lambda", "observed"], "It needs method='pfe'."),
    **dict.fromkeys(["wild", "kernel"], "Use bsmethod='pairs'."),
    "studentized": "It needs a kernel error for each replicate. Use method='normal'.",
    "instruments": "It needs method='pfe' or method='pooled'.",
    "no id": "Name the units after a bar, as in y ~ x | id.",
    "compare_with_r": "R's rqpd does not have it.",
    "boot_rqpd": "Use the fit's summary().draws.",
}
_ABOUT_EFFECTS = ("simulation", "jackknife", "leave-one-out", "threshold", "plot_effects")


class Effects(Enum):
    """How an estimator treats the units' levels."""

    #: They stay in the errors, and so tie each unit's rows together.
    NONE = "none"
    #: They minimise the check loss along with the slopes, perhaps under a penalty.
    QUANTILE = "quantile"
    #: They come from least squares, and have a mean of zero over the rows.
    LEAST_SQUARES = "least squares"


@dataclass(frozen=True)
class Traits:
    """The declaration of one estimator."""

    #: How messages name it, such as "method='canay'".
    name: str
    effects: Effects
    #: Keys of FEATURES.
    supports: set[str]
    #: By feature that it lacks: why, and what to use in its place.
    advice: Mapping[str, str] = field(default_factory=dict)
    #: The linear programs that one fit takes at each quantile.
    solves: int = 1

    def __post_init__(self) -> None:
        if unknown := {*self.supports, *self.advice} - FEATURES.keys():
            raise ValueError(f"{self.name} declares features that do not exist: {sorted(unknown)}.")

    def refusal(self, feature: str) -> str:
        """What to tell a user who asks for a feature that is not supported."""
        advice = _ADVICE.get(feature, "Leave it out.")
        if feature in _ABOUT_EFFECTS and self.effects is Effects.NONE:
            advice = "It has no unit effects."
        return f"{FEATURES[feature]} does not apply to {self.name}. {self.advice.get(feature, advice)}"

    def require(self, feature: str) -> None:
        """Refuse a feature that is not supported."""
        if feature not in self.supports:
            raise ValueError(self.refusal(feature))
