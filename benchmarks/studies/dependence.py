"""Serial dependence, and columns that are constant within units: which standard errors hold."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.studies.engine import BACKEND, Cell, Record, Study, intervals
from pyrqpd import Kernel, Wild, panel, rqpd


def autoregressive_panel(n_units: int, n_periods: int, rho: float, rng: np.random.Generator) -> pd.DataFrame:
    """y = alpha + x + u and x = alpha / 2 + e, where e and u are stationary AR(1) with variance 1."""
    series = rng.normal(size=(2, n_units, n_periods))
    for t in range(1, n_periods):
        series[..., t] = rho * series[..., t - 1] + np.sqrt(1 - rho**2) * series[..., t]
    alpha = rng.normal(size=(n_units, 1))
    x = alpha / 2 + series[0]
    unit, period = np.divmod(np.arange(x.size), n_periods)
    return pd.DataFrame({"id": unit, "t": period, "x": x.ravel(), "y": (alpha + x + series[1]).ravel()})


def _serial(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    data = autoregressive_panel(cell["N"], cell["T"], cell["rho"], rng)
    fit = rqpd("y ~ x | id", panel(taus=0.5, lambda_=0.1), data, time="t", backend=BACKEND)
    schemes = {"wild": Wild(), "wild, dependent": Wild(dependence=True), "wxy": "wxy"}
    summaries = {
        name: fit.summary(bsmethod=scheme, R=draws, rng=rng, n_jobs=1) for name, scheme in schemes.items()
    }
    records = [intervals(method, summary, "x[0.5]", 1) for method, summary in summaries.items()]
    for method, kernel in (("kernel", Kernel()), ("kernel, dependent", Kernel(dependence=True))):
        records.append(intervals(method, fit.summary(kernel), "x[0.5]", 1, ("normal",)))
    return records


def _between(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    """w is constant within units and independent of the effects, whose median is zero."""
    alpha, w = np.repeat(rng.normal(size=(2, cell["N"])), cell["T"], axis=1)
    x, u = rng.normal(size=(2, len(w)))
    data = {"id": np.arange(len(w)) // cell["T"], "x": x, "w": w, "y": alpha + x + w + u}
    fit = rqpd("y ~ x + w | id", panel(), data, backend=BACKEND)
    records = []
    for scheme in ("wxy", "wild", "pairs"):
        summary = fit.summary(bsmethod=scheme, R=draws, rng=rng, n_jobs=1)
        for term, truth in (("(Intercept)", 0), ("w", 1), ("x", 1)):
            records.append(intervals(f"{scheme} {term}", summary, f"{term}[0.5]", truth, ("normal",)))
    return records


_SERIAL = pd.DataFrame(
    [(n, t, rho) for n, t in ((50, 50), (100, 8)) for rho in (0, 0.5)], columns=["N", "T", "rho"]
)
STUDIES = [
    Study("dependence", _SERIAL, _serial, samples=500, draws=100),
    Study("unit-level", pd.DataFrame({"N": [100], "T": [5]}), _between, samples=400, draws=100),
]
