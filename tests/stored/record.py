"""Store one object of every kind, and a checkpoint of every scheme, as this checkout writes them.

    python -m tests.stored.record FOLDER

Run it once for each new format, into a new folder. It uses public names only, so it runs on any release.
"""

import importlib.util
import json
import pickle
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

import pyrqpd
from pyrqpd import Fit, Kernel, Pairs, Summary, Weighted, Wild, panel, rqpd, sfn_control
from rcompat import RRandom
from tests.stored.laws import two_points

#: Releases that write unversioned pickles lack the further estimators and options.
IS_VERSIONED = hasattr(pyrqpd, "load_saved")
#: Format 2 adds cautions, models without an id, and the correction by likelihood.
HAS_DIAGNOSTICS = hasattr(Fit, "diagnostics")
#: Twelve units, and clusters of three, cause these cautions.
CAUTIONS = (
    *(
        "few-clusters",
        "few-effective-clusters",
        "lost-replicates",
        "thin-tail",
        "sparse-density",
        "pinned",
        "ties",
    ),
    *(
        "strong-penalty",
        "time-invariant",
        "period-shocks",
        "wild-short-units",
        "wild-dependence",
        "lambda-noise",
    ),
    *("negative-scales", "weak-instruments", "grid-edge", "short-unit-intervals", "shrunk-unit-intervals"),
    *("kernel-withheld", "kernel-unreliable", "kernel-dependence"),
    *("absorbed", "coarse-grid", "irregular-interval", "outlier", "correction-misfit"),
    *("jackknife-overshoots", "not-debiased", "correction-at-bound", "corrected-quantiles-cross", "no-time"),
)


def frame():
    """Twelve units of six periods. Whole numbers over powers of two are the same on every machine."""
    row = np.arange(72)
    unit, t = np.divmod(row, 6)
    x = row * 37 % 101 / 32
    return pd.DataFrame(
        {
            "id": unit,
            "t": t,
            "x": x,
            "z": row * row * 29 % 103 / 64,
            "y": x + row * row * 53 % 1021 / 512 + unit % 3,
            "w": 1 + row * 7 % 16 / 8,
            "name": [f"unit {chr(97 + i)}" for i in unit],
            "region": [f"r{i % 4}" for i in unit],
            "g": [("low", "mid", "top")[i * i % 7 % 3] for i in row],
            "o": pd.Categorical.from_codes(row * 5 % 11 % 3, ["S", "M", "L"], ordered=True),
            "flag": row * 3 % 7 < 3,
            "k": pd.array([None if i == 8 else i * 5 % 13 for i in row], "Int64"),
            "day": pd.to_datetime([f"{2001 + i}-01-01" for i in t]),
            "quarter": pd.PeriodIndex([pd.Period("2001Q1") + int(i) for i in t]),
        },
        index=pd.Index([f"row{i}" for i in row], name="label"),
    )


def models(data):
    centre = 1.5  # noqa: F841 (a formula reads it)
    bases = "y ~ poly(x, 2) + bs(z, df = 4) + scale(w) + cut(k, 3) | id"
    constants = "y ~ I(g %in% c('low')) + I(day > as.Date('2003-06-01')) + poly(x, 2, raw = TRUE) | id"
    further = (
        {}
        if not IS_VERSIONED
        else {
            "pooled": rqpd("y ~ ns(x, 2) + lead(z) + offset(w) | id", panel("pooled", 0.4), data, time="t"),
            "canay": rqpd("y ~ x | id", panel("canay", [0.3, 0.6]), data),
            "moments": rqpd("y ~ x | id + t", panel("mm", [0.3, 0.6]), data, weights="w"),
            "instrumented": rqpd(
                "y ~ 1 | id | x ~ I(x + z)",
                panel(taus=0.4, lambda_=0.3),
                data,
                iv_grid=np.linspace(-1, 3, 41),
            ),
            "twos": rqpd("y ~ x | id", panel(taus=0.4, lambda_=0), data, subset="t < 2"),
        }
    )
    if HAS_DIAGNOSTICS:
        further["no id"] = rqpd("y ~ x", panel("mm", [0.3, 0.6]), data)
        further["pooled instruments"] = rqpd("y ~ 1 | x ~ I(x + z)", panel("pooled", 0.4), data)
        further["absorbed"] = rqpd("y ~ x + region | id", panel(taus=0.4, lambda_=0), data)
    return further | {
        "default": rqpd("y ~ x | id", data=data),
        "timed": rqpd("y ~ x | name", panel(lambda_=0.3), data, time="t", weights="w", backend="numpy"),
        "odd": rqpd("y ~ x | id", panel(taus=0.5, lambda_=0), data, subset="t < 5"),
        "alone": rqpd("y ~ x + g | id", panel(taus=[0.3, 0.6], lambda_=0.3, joint=False), data),
        "differences": rqpd("y ~ x | id + t", panel(lambda_=0, tau_intercepts=True), data),
        "cv": rqpd("y ~ x | id", panel(taus=0.5, lambda_="cv"), data, rng=1, control=sfn_control(1e-7, 50)),
        "means": rqpd("y ~ x | name | x + z", panel("cre"), data, weights=data.w),
        "periods": rqpd("y ~ x | id | z", panel("cre", 0.5, cre="ad"), data, time="quarter"),
        "factors": rqpd("y ~ x * flag + o + g | id", data=data, contrasts={"g": "contr.sum"}),
        "matrix": rqpd("y ~ x + g | id", data=data, contrasts={"g": pd.DataFrame({"trend": [-1.0, 0, 1]})}),
        "bases": rqpd(bases, panel(taus=0.5), data),
        "lags": rqpd("y ~ lag(x) + diff(z) + day | as.factor(id)", data=data, time="day"),
        "caller": rqpd("y ~ I((x - centre)^2) + np.sqrt(z) + I(w - mean(w)) | id", data=data),
        "constants": rqpd(constants, panel(taus=0.5), data),
        "indexed": rqpd("y ~ . | name", data=data.set_index(["name", "day"])[["y", "x", "z"]]),
    }


def schemes(data):
    """By name: the model, and the arguments of its summary."""
    further = (
        {}
        if not IS_VERSIONED
        else {
            "simulation": ("timed", {"bsmethod": "pairs", "debias": "simulation"}),
            "two-way": ("default", {"bsmethod": Weighted(cluster=["id", "t"])}),
            "wild of twos": ("twos", {"bsmethod": "wild"}),
            "debiased moments": ("moments", {"debias": "jackknife"}),
            **{name: (name, {}) for name in ("pooled", "canay", "instrumented")},
        }
    )
    if HAS_DIAGNOSTICS:
        further["simulation of levels"] = "differences", {"bsmethod": "pairs", "debias": "simulation"}
    return further | {
        "wxy": ("default", {}),
        "wxy in R's stream": ("default", {"rng": RRandom(3)}),
        "wxy by region": ("timed", {"bsmethod": Weighted(cluster="region")}),
        "wxy of means": ("means", {}),
        "pairs": ("alone", {"bsmethod": "pairs"}),
        "pairs by vector": ("differences", {"bsmethod": Pairs(cluster=data.region)}),
        "wild": ("timed", {"bsmethod": "wild"}),
        "wild in R's stream": ("odd", {"bsmethod": "wild", "rng": RRandom(3)}),
        "wild unpenalized": ("differences", {"bsmethod": "wild"}),
        "wild of means": ("means", {"bsmethod": "wild"}),
        "wild continuous": ("default", {"bsmethod": Wild("continuous", correction=False, threshold=True)}),
        "wild own law": ("default", {"bsmethod": Wild(two_points)}),
        "wild dependent": ("timed", {"bsmethod": Wild(correction="leave-one-out", dependence=True)}),
        "debiased wxy": ("cv", {"debias": True}),
        "debiased wild": ("timed", {"bsmethod": "wild", "debias": True}),
        "debiased pairs": ("default", {"bsmethod": "pairs", "debias": True}),
    }


def summarise(fits, model, options, **more):
    return fits[model].summary(**{"R": 8, "rng": 1} | options | more)


def objects(data):
    fits = models(data)
    summaries = {name: summarise(fits, *call) for name, call in schemes(data).items()}
    summaries["used"] = fits["timed"].summary(bsmethod="wild", R=8, rng=2)
    observe(summaries["used"], data)  # so that it is stored with all that it caches
    X, Z = data[["x"]].to_numpy(), np.eye(12)[data.id]
    compared = {"comparison": pyrqpd.compare_with_r(fits["odd"])} if importlib.util.find_spec("rpy2") else {}
    if IS_VERSIONED:
        summaries["analytic"] = fits["moments"].summary(pyrqpd.Analytic("cluster", "region"))
        compared["table"] = pyrqpd.table([summaries["canay"], summaries["analytic"]], 0.3)
        compared["search with instruments"] = fits["instrumented"].iv_search
    return compared | {
        **{f"fit {name}": fit for name, fit in fits.items()},
        **{f"summary {name}": summary for name, summary in summaries.items()},
        "summary kernel": fits["default"].summary("kernel"),
        "summary clustered kernel": fits["means"].summary(Kernel(True, 0.5)),
        "search": pyrqpd.select_lambda("y ~ x | id", data=data, folds=3, grid=[0, 0.5, 2], rng=1),
        "options": [panel(lambda_="cv"), sfn_control(maxiter=9), Wild("continuous"), Kernel(True)],
        "unit schemes": [Weighted("region"), Pairs()],
        "test": summaries["wxy"].wald_test("x[0.5] = 1"),
        "columns": summaries["wxy"].to_list(mean_effect=True),
        "array fit": pyrqpd.rqpd_fit_pfe(X, Z, data.y, 0.5, 1, 0.3),
        "density": pyrqpd.akj(data.y, [1.0, 2.0]),
        "stream": RRandom(5),
    }


def observe(thing, data):
    """What a user can get from an object, as numbers by name."""
    if isinstance(thing, Fit):
        new = data.set_index(["name", "day"]) if "." in thing.formula.split() else data
        found = {"coef": thing.coef, "resid": thing.resid, "predict": thing.predict(new)}
        found["draws"] = thing.summary(R=3, rng=1, bsmethod=Weighted(cluster="name")).draws
    elif isinstance(thing, Summary):
        found = {"table": thing.coefficients.iloc[:, :2], "cov": thing.cov, "mean": thing.mean_effect}
        if thing.draws is not None:
            found["draws"] = thing.draws
            with suppress(ValueError):  # not every estimator has a kernel
                found["studentized"] = thing.conf_int(0.5, "studentized")
        if thing.draws is not None and "wild bootstrap," in thing._repr_html_():
            with suppress(ValueError):  # debiased or dependent
                found["predict"] = thing.predict(data.head(3))
    else:
        names = ("lambda_", "lambda_cv", "path", "statistic", "pvalue", "coefficients", "dens", "state")
        found = {name: getattr(thing, name) for name in names if hasattr(thing, name)}
    return {name: np.asarray(values, float).tolist() for name, values in found.items()}


def main(folder):
    warnings.simplefilter("ignore", pyrqpd.ModelWarning)
    folder.mkdir()
    data = frame()
    stored = objects(data)
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    expected = {name: observe(thing, data) for name, thing in stored.items()}
    printed = {
        name: str(thing)
        for name, thing in stored.items()
        if isinstance(thing, Fit | Summary) or name == "table"
    }
    fits = models(data)
    for name, call in schemes(data).items():
        summarise(fits, *call, R=4, checkpoint=folder / f"{name}.npz".replace(" ", "-").replace("'", ""))
    (folder / "expected.json").write_text(json.dumps({"numbers": expected, "printed": printed}))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
