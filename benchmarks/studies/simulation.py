"""`debias="simulation"`: its coverage and error on variations of the paper's design."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.studies.corrections import BIAS_CODES, CORRECTION_CODES
from benchmarks.studies.engine import BACKEND, Cell, Record, Study
from pyrqpd import Fit, panel, rqpd
from pyrqpd.inference.corrections.jackknife import jackknife

QUANTILES = {"normal": special.ndtri, "chi2": stats.chi2(3).ppf, "t3": stats.t(3).ppf}
#: Location and scale describe the first kinds of data, and not the second.
DESCRIBED = [
    "paper",
    "serial",
    "unit scales",
    "outliers",
    "ragged",
    "many columns",
    "weights",
    "large effects",
]
UNDESCRIBED = ["one tail", "two shapes", "discrete"]
LEVELS = {
    "N": [100, 1000],
    "T": [3, 5, 10],
    "tau": [0.1, 0.5, 0.75, 0.9],
    "penalty": ["0", "1", "cv"],
    "fit": ["single", "joint"],
    "errors": list(QUANTILES),
    "scheme": ["pairs", "wxy"],
}
#: The share of samples that get a plain summary, where location and scale describe the data.
_PLAIN_SHARE = 0.3


def designs(kinds: list[str], count: int, seed: int) -> pd.DataFrame:
    """A fraction of the full cross, in which each factor's levels come equally often."""
    rng = np.random.default_rng(seed)
    levels = {"data": kinds, **LEVELS}
    while True:
        cells = pd.DataFrame(
            {name: rng.permutation(np.resize(values, count)) for name, values in levels.items()}
        )
        if cells.query("N == 1000 and T == 10 and fit == 'joint'").empty:  # each such cell takes too long
            return cells


def slope(cell: Cell, tau: float | np.ndarray) -> np.ndarray:
    """The true slope of x."""
    q = QUANTILES[cell["errors"]]
    return 1 + 0.5 * (np.maximum(q(tau) - q(0.5), 0) if cell["data"] == "one tail" else q(tau))


def simulate(cell: Cell, rng: np.random.Generator) -> tuple[pd.DataFrame, str]:
    """Variations on Lamarche and Parker's design with zeta = 0.5, and the formula for each."""
    kind, shape, formula = cell["data"], (cell["N"], cell["T"] + 2 * (cell["data"] == "ragged")), "y ~ x | id"
    a, z = rng.normal(size=(shape[0], 1)), rng.normal(size=shape)
    x = np.maximum(a / 2 + rng.chisquare(3, a.shape) + rng.chisquare(3, shape), -1)
    for t in range(1, shape[1] * (kind == "serial")):
        z[:, t] = 0.5 * z[:, t - 1] + np.sqrt(0.75) * z[:, t]
    knots = np.linspace(-6, 6, 1201)
    u, slopes = (np.interp(z, knots, curve) for curve in _curves(cell["errors"], kind))
    y = a * (6 if kind == "large effects" else 1) + slopes * x
    y += u * (rng.lognormal(0, 0.7, a.shape) if kind == "unit scales" else 1)
    unit, t = np.divmod(np.arange(x.size), shape[1])
    data = pd.DataFrame(
        {"id": unit, "t": t, "x": x.ravel(), "y": y.ravel(), "w": rng.lognormal(0, 0.5, x.size)}
    )
    if kind == "outliers":
        data["y"] += 1000 * (rng.random(x.size) < 0.002) * rng.choice([-1, 1], x.size)
    elif kind == "ragged":
        data = data[t < rng.integers(cell["T"] - 2, cell["T"] + 3, cell["N"])[unit]]
    elif kind == "many columns":
        data["d"], data["v"] = (rng.random(x.size) < special.ndtr(a[unit, 0])) * 1.0, rng.normal(size=x.size)
        data["y"] += data.d * (1 + u.ravel()) + data.v + 0.3 * t
        formula = "y ~ x + d + v | id + t"
    elif kind == "two shapes":
        data["d"] = rng.uniform(0, 6, x.size)
        data["y"] -= data.d * np.exp(-0.7 * z.ravel())
        formula = "y ~ x + d | id"
    elif kind == "discrete":
        data["y"] = np.round(data.y / 2) * 2
    return data, formula


_CURVES: dict[tuple[str, str], tuple[np.ndarray, np.ndarray]] = {}


def _curves(errors: str, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """The error and the slope of x as functions of a normal number."""
    if (errors, kind) not in _CURVES:
        taus = special.ndtr(np.linspace(-6, 6, 1201))
        _CURVES[errors, kind] = QUANTILES[errors](taus), slope({"errors": errors, "data": kind}, taus)
    return _CURVES[errors, kind]


def fitted(cell: Cell, rng: np.random.Generator) -> Fit:
    """A joint fit has tau, the median and 1 - tau, or the quartiles around the median."""
    (data, formula), tau = simulate(cell, rng), cell["tau"]
    outer = 0.25 if tau == 0.5 else min(tau, 1 - tau)
    taus = [tau] if cell["fit"] == "single" else np.round([outer, 0.5, 1 - outer], 9)
    lambda_ = "cv" if cell["penalty"] == "cv" else float(cell["penalty"])
    options, weights = (
        panel(taus=taus, lambda_=lambda_, tau_intercepts=True),
        "w" if cell["data"] == "weights" else None,
    )
    return rqpd(formula, options, data, time="t", weights=weights, backend=BACKEND)


def sample(cell: Cell, draws: int, rng: np.random.Generator) -> list[Record]:
    """The jackknife gives its estimate alone. The plain interval is worked out where it is compared."""
    fit, name = fitted(cell, rng), f"x[{cell['tau']}]"
    truth, at = float(slope(cell, cell["tau"])), fit.coef.index.get_loc(name)
    taus, records = np.array(fit.panel.taus), [{"method": "plain", "error": fit.coef[name] - truth}]
    if cell["T"] > 3:
        records.append(
            {"method": "jackknife", "error": jackknife(fit._estimate, 1).of(fit._estimate)[0][at] - truth}
        )
    methods = {"simulation": "simulation"}
    if cell["data"] in UNDESCRIBED or rng.random() < _PLAIN_SHARE:
        methods["plain"] = False
    for method, debias in methods.items():
        summary = fit.summary(bsmethod=cell["scheme"], debias=debias, R=draws, rng=rng, n_jobs=1)
        value, se = summary.tidy().iloc[at][["estimate", "std_error"]]
        band = summary.conf_int(0.9, uniform=True).loc[[f"x[{tau}]" for tau in taus]]
        found = {
            "error": value - truth,
            "se": se,
            "normal90": int(abs(value - truth) <= special.ndtri(0.95) * se),
            "band90": int(((band.lower <= slope(cell, taus)) & (slope(cell, taus) <= band.upper)).all()),
            "warns": int(summary.diagnostics.code.isin([*BIAS_CODES, *CORRECTION_CODES, "ties"]).any()),
        }
        if method == "plain":
            records[0] |= found
        else:
            records.append({"method": method} | found)
    return records


_DESIGNS = pd.concat([designs(DESCRIBED, 24, seed=1), designs(UNDESCRIBED, 6, seed=1)], ignore_index=True)
STUDIES = [Study("simulation", _DESIGNS, sample, samples=60, draws=32, block=20)]
