"""The studies' results as the manual's tables and figure."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.studies.paper import COVERAGE, KEYS, SIZE

Read = Callable[[str], pd.DataFrame]
COLUMNS = {
    "wild_intercept": "wild, penalized",
    "wild_unpenalized": "wild, unpenalized",
    "wild_penalized": "wild, no intercept",
    "pairs_penalized": "pairs, no intercept",
}
_PAPER_SAMPLES = 1000
#: Standard errors between these multiples of the true spread count as right.
_BAND = 0.85, 1.25


def _error(rate: pd.Series, samples: pd.Series | int) -> pd.Series:
    return np.sqrt(rate * (1 - rate) / samples)


def _with_z(table: pd.DataFrame) -> pd.DataFrame:
    """Our rate less the paper's, and that over the Monte Carlo error of both, at their pooled rate."""
    pooled = (table.ours * table.samples + table.paper * _PAPER_SAMPLES) / (table.samples + _PAPER_SAMPLES)
    gap = table.ours - table.paper
    return table.assign(
        gap=gap, z=gap / np.hypot(_error(pooled, table.samples), _error(pooled, _PAPER_SAMPLES))
    )


def _all_tables(read: Read) -> pd.DataFrame:
    return pd.concat([read("tables"), read("tables-intercept")], ignore_index=True)


def beside_paper(read: Read) -> pd.DataFrame:
    """A row for each design, method and kind of interval. Both penalized fits face the same column."""
    ours = _all_tables(read).rename(columns={"basic90": "basic", "normal90": "normal"})
    ours = ours.melt([*KEYS, "method", "samples"], ["basic", "normal"], "interval", "ours")
    paper = COVERAGE.assign(wild_intercept=COVERAGE.wild_penalized)
    return _with_z(ours.merge(paper.melt([*KEYS, "interval"], var_name="method", value_name="paper")))


def paper_agreement(read: Read) -> pd.DataFrame:
    rows = [
        {
            "column": COLUMNS[method],
            "interval": interval,
            "our mean": f"{part.ours.mean():.3f}",
            "the paper's": f"{part.paper.mean():.3f}",
            "mean distance": f"{part.gap.abs().mean():.3f}",
            "cells over 3 errors off": f"{(part.z.abs() > 3).sum()} of {len(part)}",
        }
        for (method, interval), part in beside_paper(read).groupby(["method", "interval"], sort=False)
    ]
    return pd.DataFrame(sorted(rows, key=lambda row: list(COLUMNS.values()).index(row["column"])))


def beside_paper_size(read: Read) -> pd.DataFrame:
    """How often each test rejects a true slope at 5%, beside the paper's Table S.1."""
    ours = read("tables").replace({"wild_penalized": "wild", "pairs_penalized": "pairs"})
    ours = ours.assign(basic=1 - ours.basic95, normal=1 - ours.normal95)
    ours = ours.melt([*KEYS, "method", "samples"], ["basic", "normal"], "test", "ours")
    return _with_z(ours.merge(SIZE.melt([*KEYS, "test"], var_name="method", value_name="paper")))


def spread(read: Read) -> pd.DataFrame:
    rows = []
    for method, part in read("spread").groupby("method"):
        ratio, is_quiet = part.se / part.sd, part.warns <= 0.5
        is_right = ratio.between(*_BAND)
        rows.append(
            {
                "errors": method,
                "right, quiet": (is_right & is_quiet).sum(),
                "right, warns": (is_right & ~is_quiet).sum(),
                "off, warns": (~is_right & ~is_quiet).sum(),
                "too large, quiet": ((ratio > _BAND[1]) & is_quiet).sum(),
                "too small, quiet (worst)": f"{((ratio < _BAND[0]) & is_quiet).sum()} "
                f"({ratio[is_quiet].min():.2f})",
            }
        )
    return pd.DataFrame(rows)


def estimators(read: Read) -> pd.DataFrame:
    found = read("estimators")
    columns = {"bias": found.bias, "sd": found.sd, "coverage": found.normal90, "search": found.search90}
    return found[["estimator", "design", "T"]].join(
        pd.DataFrame(columns).map("{:z.2f}".format).replace("nan", "")
    )


def figure(read: Read) -> Figure:
    drawing = Figure((8, 6.6), layout="constrained")
    (basic, normal), (errors, bias) = drawing.subplots(2, 2)
    both = beside_paper(read)
    for ax, interval in ((basic, "basic"), (normal, "normal")):
        for (method, name), marker in zip(COLUMNS.items(), "o^sx", strict=True):
            part = both[(both.method == method) & (both.interval == interval)]
            ax.errorbar(
                part.paper,
                part.ours,
                2 * _error(part.ours, part.samples),
                fmt=marker,
                ms=4,
                lw=0.6,
                label=name,
            )
        ax.axline((0.9, 0.9), slope=1, color="grey", lw=0.8)
        ax.set(title=f"Coverage of 90% {interval} intervals", xlabel="The paper", ylabel="pyrqpd, ±2 errors")
    by_lambda = read("standard-errors")
    for method, marker in (("wild", "o"), ("pairs", "x")):
        part = by_lambda[by_lambda.method == method]
        errors.plot(
            part.lambda_T, part.se, marker=marker, color="C0" if method == "wild" else "C3", label=method
        )
    errors.errorbar(
        part.lambda_T, part.sd, 2 * part.sd / np.sqrt(2 * part.samples), fmt="k--", lw=0.9, label="true sd"
    )
    errors.set(title="Mean standard error, 100 units by 10", xlabel="$\\lambda_T$")
    for (law, part), colour in zip(read("bias").groupby("errors"), ("C4", "C5"), strict=True):
        bias.plot(part.method, part.bias, "o-", color=colour, label=f"bias, {law}")
        bias.plot(part.method, part.rmse, "--", color=colour, label=f"RMSE, {law}")
    bias.axhline(0, color="grey", lw=0.8)
    bias.set(title="Third quartile, 100 units by 5", xlabel="$\\lambda_T$")
    drawing.legend(
        *basic.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False, fontsize=9
    )
    for ax in (errors, bias):
        ax.legend(frameon=False, fontsize=8)
    return drawing


TABLES = [paper_agreement, spread, estimators]
