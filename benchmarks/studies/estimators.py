"""Each estimator on a design where it is valid, and on one where it is not."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.studies.engine import BACKEND, Cell, Record, Study, intervals
from pyrqpd import panel, rqpd

TAU, UNITS = 0.75, 100


def static(design: str, periods: int, rng: np.random.Generator) -> tuple[pd.DataFrame, float]:
    """y = a + x + (1 + x / 2) u, and its true slope. The designs change one thing each."""
    unit = np.repeat(np.arange(UNITS), periods)
    a, (u, z, e) = rng.normal(size=UNITS)[unit], rng.normal(size=(3, len(unit)))
    x, truth = 4 * special.ndtr(e + a * (design != "no effects")), 1 + special.ndtri(TAU) / 2
    y = a * (design != "no effects") + x + (1 + x / 2) * u
    if design == "one tail":
        y, truth = a + x + u + x * np.maximum(u - 1, 0), 1.0
    elif design in ("endogenous", "weak instrument", "invalid instrument"):
        x = a + (0.03 if design == "weak instrument" else 1) * z + 0.8 * u + 0.6 * e
        y, truth = a + x + u + 0.2 * z * (design == "invalid instrument"), 1.0
    return pd.DataFrame({"id": unit, "t": np.arange(len(unit)) % periods, "x": x, "z": z, "y": y}), truth


def dynamic(periods: int, rng: np.random.Generator, units: int = UNITS) -> pd.DataFrame:
    """y = a + y[t - 1] / 2 + x + u, after a burn-in."""
    x, y = rng.normal(size=(2, units, periods + 22))
    a = rng.normal(size=units)
    for t in range(1, y.shape[1]):
        y[:, t] += a + y[:, t - 1] / 2 + x[:, t]
    unit, t = np.divmod(np.arange(units * (periods + 2)), periods + 2)
    return pd.DataFrame({"id": unit, "t": t, "x": x[:, 20:].ravel(), "y": y[:, 20:].ravel()})


_FORMULAS = {
    "instruments": "y ~ 1 | id | x ~ z",
    "no instrument": "y ~ lag(y) + x | id",
    "lag(y, 2)": "y ~ x | id | lag(y) ~ lag(y, 2)",
    "lag(x)": "y ~ x | id | lag(y) ~ lag(x)",
}


def _sample(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    estimator, is_dynamic = cell["estimator"], cell["design"] == "dynamic"
    data, truth = (dynamic(cell["T"], rng), 0.5) if is_dynamic else static(cell["design"], cell["T"], rng)
    options = panel(taus=TAU, lambda_=0) if estimator in _FORMULAS else panel(estimator, TAU)
    fit = rqpd(_FORMULAS.get(estimator, "y ~ x | id"), options, data, time="t", backend=BACKEND)
    name = f"{'lag(y)' if is_dynamic else 'x'}[{TAU}]"
    if estimator == "mm":
        summary = fit.summary("analytic")
    else:
        summary = fit.summary(R=draws, rng=rng, n_jobs=1) if fit.iv_search is None else fit.summary("kernel")
    record = intervals("plain", summary, name, truth, ("normal",))
    if fit.iv_search is not None and not is_dynamic:
        lower, upper = fit.iv_search.conf_int(0.9).iloc[0]
        record["search90"] = int(lower <= truth <= upper)
    return [record]


_CELLS = [
    ("pooled", "no effects", 10),
    ("pooled", "correlated effects", 10),
    *[(method, "correlated effects", periods) for method in ("canay", "mm") for periods in (40, 4)],
    ("mm", "one tail", 40),
    *[("instruments", design, 10) for design in ("endogenous", "weak instrument", "invalid instrument")],
    *[(instrument, "dynamic", 10) for instrument in ("no instrument", "lag(y, 2)", "lag(x)")],
]
STUDIES = [
    Study(
        "estimators",
        pd.DataFrame(_CELLS, columns=["estimator", "design", "T"]),
        _sample,
        samples=400,
        draws=40,
    )
]
