"""The studies of the bias corrections and of the cautions of bias, as the manual's tables."""

from __future__ import annotations

import pandas as pd

from benchmarks.studies import simulation
from benchmarks.studies.corrections import BIAS_CODES
from benchmarks.studies.real_panels import SOURCES
from benchmarks.studies.report import Read

_METHODS = {
    "joint": "R's defaults",
    "separate": "separate",
    "plain": "uncorrected",
    "jackknife": "jackknife",
    "simulation": "simulation",
}
#: A cell whose coverage is below this must have a caution in most of its samples.
_LOW = 0.8


def _mean_and_lowest(rates: pd.Series) -> str:
    return f"{rates.mean():.2f} ({rates.min():.2f})" if rates.notna().any() else ""


def _number(value: float) -> str:
    return "" if pd.isna(value) else f"{value:z.2f}"


def real_trials(read: Read) -> pd.DataFrame:
    """The correction by simulation, panel by panel."""
    keys = ["panel", "response"]
    nudges, placebos, planted = (
        read(name).set_index(keys).sort_index() for name in ("nudges", "placebos", "planted")
    )
    rows = []
    for name, source in SOURCES.items():
        for response in ("levels", "logs"):
            nudge, placebo, plant = (table.loc[name, response] for table in (nudges, placebos, planted))
            rmse = placebo.query("tau == 0.5").set_index("method").rmse
            nudge, placebo, plant = (one.query("method == 'simulation'") for one in (nudge, placebo, plant))
            rows.append(
                {
                    "panel": f"{name}, {response}",
                    "used": "to develop" if source.is_development else "held out",
                    "drop a unit": _number(nudge.query("nudge == 'drop a unit'").median_error.max()),
                    "wild value": _number(nudge.query("nudge == 'wild value'").median_error.max()),
                    "placebo coverage": _number(placebo.normal90.mean()),
                    "RMSE at the median": _number(rmse["simulation"] / rmse["separate"]),
                    "planted coverage (lowest)": _mean_and_lowest(plant.normal90),
                    "cautions, planted": _number(plant.warns.mean()),
                }
            )
    return pd.DataFrame(rows)


def real_methods(read: Read) -> pd.DataFrame:
    """Each method over the panels of development, and over those held out."""
    rows = []
    for used, is_development in (("to develop", True), ("held out", False)):
        names = [name for name, source in SOURCES.items() if source.is_development == is_development]
        placebos, planted = (
            read(study).query("panel in @names", local_dict={"names": names})
            for study in ("placebos", "planted")
        )
        tails = placebos.query("tau != 0.5").set_index(["method", "panel", "response", "tau"]).rmse
        for method in ("joint", "separate", "jackknife", "simulation"):
            placebo, plant = (table[table.method == method] for table in (placebos, planted))
            rows.append(
                {
                    "panels": used,
                    "fit": _METHODS[method],
                    "placebo coverage": _number(placebo.normal90.mean()),
                    "placebo RMSE at the deciles": _number((tails[method] / tails["separate"]).median()),
                    "planted coverage (lowest)": _mean_and_lowest(plant.normal90),
                    "planted bias / sd": _number((plant.bias.abs() / plant.sd).mean()),
                    "planted band": _number(plant.band90.mean()),
                }
            )
    return pd.DataFrame(rows)


def hard_designs(read: Read) -> pd.DataFrame:
    rows = []
    for (design, method), part in read("hard-designs").groupby(["design", "method"]):
        rows.append(
            {
                "design": design,
                "fit": _METHODS[method],
                "RMSE at 0.1, 0.5, 0.9": ", ".join(f"{value:.3f}" for value in part.rmse),
                "coverage": ", ".join(map(_number, part.normal90)),
                "cautions": _number(part.warns.mean()),
            }
        )
    order = list(_METHODS.values())
    return pd.DataFrame(sorted(rows, key=lambda row: (row["design"], order.index(row["fit"]))))


def short_panels(read: Read) -> pd.DataFrame:
    results, rows = read("simulation").set_index(["data", *simulation.LEVELS]), []
    for holds, kinds in (("yes", simulation.DESCRIBED), ("no", simulation.UNDESCRIBED)):
        chosen = results[results.index.get_level_values("data").isin(kinds)]
        plain = chosen[chosen.method == "plain"]
        for method in ("plain", "jackknife", "simulation"):
            part = chosen[chosen.method == method]
            bias, ratio = part.bias.abs() / part.sd, part.rmse / plain.rmse[part.index]
            silent = (part.normal90 < _LOW) & (part.warns <= 0.5)
            rows.append(
                {
                    "location and scale hold": holds,
                    "fit": _METHODS[method],
                    "designs": len(part),
                    "bias / sd (worst)": f"{bias.mean():.2f} ({bias.max():.1f})",
                    "RMSE ratio (worst)": f"{ratio.median():.2f} ({ratio.max():.2f})",
                    "coverage (lowest)": _mean_and_lowest(part.normal90),
                    "under 0.80, no caution": silent.sum() if part.normal90.notna().any() else "",
                }
            )
    return pd.DataFrame(rows)


def dynamic_panels(read: Read) -> pd.DataFrame:
    found = read("dynamic").groupby(["method", "slope", "T"])[["bias", "normal90"]].mean().map(_number)
    columns = {
        f"{_METHODS[method]} {title}": found[column][method]
        for method in ("plain", "jackknife")
        for column, title in (("bias", "bias"), ("normal90", "coverage"))
    }
    return pd.DataFrame(columns).reset_index().astype(str).rename(columns={"T": "periods"})


def bias_cautions(read: Read) -> pd.DataFrame:
    """Uncorrected fits, by the size of their largest bias. A placebo has none by construction."""
    cells = []
    for study, keys in (
        ("placebos", ["panel", "response"]),
        ("planted", ["panel", "response"]),
        ("hard-designs", ["design"]),
    ):
        found = read(study).query("method in ['joint', 'separate']")
        found = found.assign(size=0.0 if study == "placebos" else found.bias.abs() / found.sd)
        cells.append(found.groupby([*keys, "method"])[["size", "warns", *BIAS_CODES]].max().reset_index())
    table, rows = pd.concat(cells), []
    for title, chosen in (("under 0.3 sd", table["size"] < 0.3), ("2 sd or more", table["size"] >= 2)):
        for method, part in table[chosen].groupby("method"):
            rows.append(
                {
                    "largest bias": title,
                    "fit": _METHODS[method],
                    "cells": len(part),
                    "any caution": _number(part.warns.mean()),
                    "its range": f"{part.warns.min():.2f} to {part.warns.max():.2f}",
                    **{f"`{code}`": _number(part[code].mean()) for code in BIAS_CODES},
                }
            )
    return pd.DataFrame(rows)


TABLES = [real_trials, real_methods, hard_designs, short_panels, dynamic_panels, bias_cautions]
