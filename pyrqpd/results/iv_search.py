"""The search behind a fit with instruments."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, cast

import pandas as pd

from pyrqpd.cautions import warn
from pyrqpd.display import plots
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.instrumented import InverseQuantiles
from pyrqpd.inference.covariance import weak_instruments
from pyrqpd.options import check_level
from pyrqpd.results.quantiles import tau_index
from pyrqpd.system import saved

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.axes import Axes


@saved.kind("iv search", public=True)
class IVSearch:
    """What `Fit.iv_search` is: the test of the instruments at each trial value of the coefficient."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate

    @property
    def first_stage_f(self) -> float:
        """The instruments' F statistic in the least-squares first stage, clustered by unit.

        It is NaN where the instruments vary in too few units for that.
        """
        return self._model.first_stage.clustered_f

    @cached_property
    def path(self) -> pd.DataFrame:
        """A row for each `tau` and trial `value`, with the instruments' Wald `statistic`."""
        parts = []
        for k, (tau, estimate) in enumerate(self._estimates.items()):
            values, statistics = weak_instruments.wald_path(self._model, k, estimate)
            parts.append(pd.DataFrame({"tau": tau, "value": values, "statistic": statistics}))
        return pd.concat(parts, ignore_index=True)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """By tau, the values that the test does not reject. This holds also under weak instruments.

        A bound is infinite where they reach the edge of the grid, and NaN where all are rejected.
        """
        critical = weak_instruments.critical_value(self._model, check_level(level))
        bounds = []
        for tau, estimate in self._estimates.items():
            values, statistics = self.path.loc[self.path["tau"] == tau, ["value", "statistic"]].to_numpy().T
            accepted = weak_instruments.stretches(values, statistics, critical)
            warn(*weak_instruments.cautions(self._model, tau, estimate, accepted))
            bounds.append((accepted[0][0], accepted[-1][1]) if accepted else (math.nan, math.nan))
        return pd.DataFrame(bounds, tau_index(self._model.panel), ["lower", "upper"])

    def plot(self, level: float = 0.95, *, ax: Axes | None = None) -> np.ndarray:
        """Plot the statistic against the trial value, a panel for each tau. Returns a flat array of axes."""
        critical = weak_instruments.critical_value(self._model, check_level(level))
        return plots.iv_search(
            self.path, self._estimates, critical, level, str(self._model.design.endogenous), ax
        )

    def __repr__(self) -> str:
        design, names = self._model.design, self._model.settings["instruments"]
        return f"{design.endogenous} instrumented by {names}; first-stage F = {self.first_stage_f:.4g}"

    @property
    def _model(self) -> InverseQuantiles:
        return cast(InverseQuantiles, self._estimate.model)

    @property
    def _estimates(self) -> pd.Series:
        return pd.Series(self._estimate.beta[:, self._model.endogenous], self._model.panel.taus)
