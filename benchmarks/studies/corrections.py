"""The bias corrections and the cautions of bias, on real panels and on designs that are hard for them."""

from __future__ import annotations

import functools
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.studies import real_panels
from benchmarks.studies.engine import BACKEND, Cell, Record, Study
from benchmarks.studies.real_panels import CELLS, SOURCES, TAUS
from pyrqpd import DataError, Fit, Summary, panel, rqpd
from pyrqpd.inference.corrections import CORRECTIONS

BIAS_CODES = ("short-units", "shared-effects", "penalty-bias")
CORRECTION_CODES = (
    "correction-not-converged",
    "correction-at-bound",
    "correction-misfit",
    "corrected-quantiles-cross",
)
SEPARATE = panel(taus=TAUS, lambda_=0, joint=False)
#: R's defaults, at these quantiles.
JOINT = panel(taus=TAUS)


def records(method: str, summary: Summary, truth: np.ndarray, term: str = "x") -> list[Record]:
    """One for each tau: the error, the 90% interval and band, and the cautions of the summary."""
    errors, se = summary.params.loc[term].to_numpy() - truth, summary.bse.loc[term].to_numpy()
    band = summary.conf_int(0.9, uniform=True).loc[[f"{term}[{tau}]" for tau in summary.panel.labels]]
    codes = set(summary.diagnostics.code)
    shared = {
        "band90": int(((band.lower <= truth) & (truth <= band.upper)).all()),
        "warns": int(bool(codes & {*BIAS_CODES, *CORRECTION_CODES, "jackknife-overshoots", "not-debiased"})),
        **{code: int(code in codes) for code in (*BIAS_CODES, *CORRECTION_CODES)},
    }
    covers = np.abs(errors) <= special.ndtri(0.95) * se
    return [
        {"method": method, "tau": tau, "error": errors[k], "se": se[k], "normal90": int(covers[k])} | shared
        for k, tau in enumerate(summary.panel.taus)
    ]


def compare(
    formula: str, data: pd.DataFrame, truth: np.ndarray, draws: int, rng: np.random.Generator
) -> list[Record]:
    """A corrected joint fit is the corrected separate one, so that is run once."""
    joint, separate = (rqpd(formula, one, data, time="t", backend=BACKEND) for one in (JOINT, SEPARATE))
    found = []
    for method, fit, debias in (
        ("joint", joint, False),
        ("separate", separate, False),
        ("simulation", separate, "simulation"),
        ("jackknife", separate, "jackknife"),
    ):
        try:
            summary = fit.summary(bsmethod="pairs", debias=debias, R=draws, rng=rng, n_jobs=1)
        except DataError:
            if debias != "jackknife":  # it refuses three periods, and a treatment that a half lacks
                raise
        else:
            found += records(method, summary, truth)
    return found


def _placebo(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    data = real_panels.placebo(real_panels.load(cell["panel"], cell["response"]), rng)
    return compare("y ~ x | id + t", data, np.zeros(len(TAUS)), draws, rng)


def _planted(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    data = real_panels.planted(real_panels.load(cell["panel"], cell["response"]), rng)
    return compare("y ~ x | id", data, real_panels.planted_truth(cell["panel"], cell["response"]), draws, rng)


def estimates(fit: Fit, debias: str | None) -> pd.DataFrame:
    """Term by tau, without the replicates that a summary would draw."""
    if debias is None:
        return fit.params
    values, _ = CORRECTIONS[debias](fit._estimate, 1).of(fit._estimate)
    return pd.DataFrame(values.reshape(len(fit.panel.taus), -1).T, fit.params.index, fit.params.columns)


def _slopes(name: str, data: pd.DataFrame, formula: str) -> dict[str | None, pd.DataFrame]:
    fit = rqpd(formula, SEPARATE, data, time="t", backend=BACKEND)
    found = {debias: estimates(fit, debias) for debias in (None, "simulation")}
    with suppress(DataError):  # it refuses three periods, and a treatment that a half lacks
        found["jackknife"] = estimates(fit, "jackknife")
    return {debias: table.loc[list(SOURCES[name].regressors)] for debias, table in found.items()}


@functools.cache
def _unnudged(name: str, response: str) -> tuple[dict[str | None, pd.DataFrame], pd.DataFrame]:
    data, formula = real_panels.load(name, response), real_panels.formula(name)
    summary = rqpd(formula, SEPARATE, data, time="t", backend=BACKEND).summary(
        bsmethod="pairs", rng=1, n_jobs=1
    )
    return _slopes(name, data, formula), summary.bse.loc[list(SOURCES[name].regressors)]


def _nudge(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    """The error is a corrected slope's move beyond the plain one's, in standard errors of the plain fit."""
    name, formula = cell["panel"], real_panels.formula(cell["panel"])
    data, (before, errors) = real_panels.load(name, cell["response"]), _unnudged(name, cell["response"])
    if cell["nudge"] == "drop a unit":
        data = data[data.id != rng.choice(data.id.unique())]
    elif cell["nudge"] == "noise regressor":
        data, formula = data.assign(noise=rng.normal(size=len(data))), formula.replace("~", "~ noise +")
    else:
        data = data.assign(y=data.y + 1000 * data.y.std() * (data.index == rng.integers(len(data))))
    moves = {
        key: (after - before[key]).abs() / errors
        for key, after in _slopes(name, data, formula).items()
        if key in before
    }
    plain = moves.pop(None)
    return [
        {"method": method, "term": term, "tau": tau, "error": excess}
        for method, move in moves.items()
        for (term, tau), excess in (move - plain).stack().items()
    ]


def _series(rho: float, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Gaussian AR(1) series with unit variance, unit by period."""
    z = rng.normal(size=shape)
    for t in range(1, shape[1]):
        z[:, t] = rho * z[:, t - 1] + np.sqrt(1 - rho**2) * z[:, t]
    return z


def _frame(**columns: np.ndarray) -> pd.DataFrame:
    unit, t = np.indices(columns["y"].shape)
    return pd.DataFrame({name: values.ravel() for name, values in ({"id": unit, "t": t} | columns).items()})


def hard_design(name: str, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """The data, and the true slope of x at each of TAUS."""
    shape = {
        "rare drop": (800, 5),
        "persistent": (400, 4),
        "persistent scale": (500, 4),
        "noisy treated": (100, 24),
    }[name]
    a, own_scale = rng.normal(size=(shape[0], 1)), rng.lognormal(size=(shape[0], 1))
    if name == "rare drop":  # x moves the lowest 7% alone
        x, u = 1.0 * (rng.random(shape) < 0.4), rng.random(shape)
        return _frame(x=x, y=a + special.ndtri(u) - 4 * (u < 0.01 + 0.06 * x)), np.zeros(len(TAUS))
    if name == "persistent":
        x = rng.normal(size=a.shape) + _series(0.7, shape, rng)
        return _frame(x=x, y=a + x + own_scale * _series(0.9, shape, rng)), np.ones(len(TAUS))
    if name == "persistent scale":
        x = rng.uniform(0, 2, shape)
        return _frame(x=x, y=a + x + (own_scale + x / 2) * _series(0.8, shape, rng)), 1 + special.ndtri(
            TAUS
        ) / 2
    is_treated = np.arange(shape[0])[:, None] < 0.4 * shape[0]
    x = 1.0 * (is_treated & (np.arange(shape[1]) >= 12))
    return _frame(x=x, y=a + x / 2 + (1 + is_treated / 2) * rng.normal(size=shape)), np.full(len(TAUS), 0.5)


def _hard(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    return compare("y ~ x | id", *hard_design(cell["design"], rng), draws, rng)


def dynamic_panel(n_units: int, n_periods: int, slope: float, rng: np.random.Generator) -> pd.DataFrame:
    """y = slope * x + a + u, where x is the last period's y, started from its stationary law."""
    y = rng.normal(size=(n_units, 1)) / (1 - slope) + _series(slope, (n_units, n_periods + 1), rng) / np.sqrt(
        1 - slope**2
    )
    return _frame(x=y[:, :-1], y=y[:, 1:])


def _dynamic(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    data, options = dynamic_panel(100, cell["T"], cell["slope"], rng), panel(lambda_=0, joint=False)
    fit, truth = rqpd("y ~ x | id", options, data, time="t", backend=BACKEND), np.full(3, cell["slope"])
    return [
        record
        for method, debias in (("plain", False), ("jackknife", True))
        for record in records(
            method, fit.summary(bsmethod="pairs", debias=debias, R=draws, rng=rng, n_jobs=1), truth
        )
    ]


_NUDGES = pd.DataFrame({"nudge": ["drop a unit", "noise regressor", "wild value"]})
_HARD = pd.DataFrame({"design": ["rare drop", "persistent", "persistent scale", "noisy treated"]})
_DYNAMIC = pd.MultiIndex.from_product([[6, 10, 20, 30], [0.5, 0.8]], names=["T", "slope"]).to_frame(False)
STUDIES = [
    Study("nudges", CELLS.merge(_NUDGES, "cross"), _nudge, samples=10, draws=0, by=("term", "tau"), block=10),
    Study("placebos", CELLS, _placebo, samples=80, draws=32, by=("tau",), block=20),
    Study("planted", CELLS, _planted, samples=60, draws=32, by=("tau",), block=20),
    Study("hard-designs", _HARD, _hard, samples=100, draws=32, by=("tau",), block=20),
    Study("dynamic", _DYNAMIC, _dynamic, samples=100, draws=32, by=("tau",), block=20),
]
