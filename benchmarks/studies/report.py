"""The studies' results as the manual's tables and figure."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.studies.paper import COVERAGE, KEYS, SIZE

Read = Callable[[str], pd.DataFrame]
COLUMNS = {
    "wild_penalized": "wild, penalized",
    "wild_intercept": "wild, penalized, with an intercept",
    "wild_unpenalized": "wild, unpenalized",
    "pairs_penalized": "pairs",
}
_PAPER_SAMPLES = 1000
_HEADS = {"zeta": "ζ", "tau": "τ"}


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


def _cells(table: pd.DataFrame, names: dict[str, str], keys: list[str]) -> pd.DataFrame:
    text = [
        f"{'**' * off}{row.ours:.3f}{'**' * off} ±{_error(row.ours, row.samples):.3f} ({row.paper:.3f})"
        for row, off in zip(table.itertuples(), table.z.abs() > 3, strict=True)
    ]
    wide = table.assign(text=text).pivot(index=keys, columns="method", values="text")
    return wide[list(names)].reset_index().rename(columns=names | _HEADS)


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
    return pd.DataFrame(rows).sort_values(["column", "interval"], ascending=[False, True])


def paper_basic(read: Read) -> pd.DataFrame:
    return _cells(beside_paper(read).query("interval == 'basic'"), COLUMNS, KEYS)


def paper_normal(read: Read) -> pd.DataFrame:
    return _cells(beside_paper(read).query("interval == 'normal'"), COLUMNS, KEYS)


def paper_size(read: Read) -> pd.DataFrame:
    names = {"wild": "wild", "wild_threshold": "wild, threshold", "pairs": "pairs"}
    ours = read("tables").replace({"wild_penalized": "wild", "pairs_penalized": "pairs"})
    ours = ours.assign(basic=1 - ours.basic95, normal=1 - ours.normal95)
    ours = ours.melt([*KEYS, "method", "samples"], ["basic", "normal"], "test", "ours")
    both = _with_z(ours.merge(SIZE.melt([*KEYS, "test"], var_name="method", value_name="paper")))
    return _cells(both, names, ["test", *(key for key in KEYS if key != "tau")])


def schemes(read: Read) -> pd.DataFrame:
    names = {
        "wild_intercept": 'wild, `lambda_="cv"`',
        "wxy_intercept": 'wxy, `lambda_="cv"`',
        "pairs_intercept": 'pairs, `lambda_="cv"`',
        "rqpd_default": "wxy, `lambda_=1` (the defaults)",
        "wild_unpenalized": "wild, `lambda_=0`",
        "wild_penalized": 'wild, `lambda_="cv"`, no intercept',
        "wxy_penalized": 'wxy, `lambda_="cv"`, no intercept',
    }
    results, rows = _all_tables(read), []
    for method, name in names.items():
        rows.append({"choice": name})
        for label, periods in (("T ≤ 10", "T <= 10"), ("T ≥ 50", "T >= 50")):
            part = results[results.method == method].query(periods)
            for kind in ("normal", "basic"):
                rates = part[f"{kind}90"]
                rows[-1][f"{kind}, {label}"] = (
                    f"{rates.mean():.3f} ({rates.min():.2f})" if len(part) else "not run"
                )
    return pd.DataFrame(rows)


def serial(read: Read) -> pd.DataFrame:
    results = read("dependence")
    results["design"] = [f"{row.N} × {row.T}, ρ = {row.rho:g}" for row in results.itertuples()]  # noqa: RUF001
    return (
        results.pivot(index="method", columns="design", values="normal90").map("{:.3f}".format).reset_index()
    )


def unit_level(read: Read) -> pd.DataFrame:
    results = read("unit-level")
    results[["scheme", "term"]] = results.method.str.split(" ", expand=True)
    results["text"] = [f"{row.normal90:.2f} ({row.se / row.sd:.2f})" for row in results.itertuples()]
    return results.pivot(index="scheme", columns="term", values="text").reset_index()


def _paired(results: pd.DataFrame, keys: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    plain, debiased = (results[results.method == name].set_index(keys) for name in ("plain", "debiased"))
    return plain, debiased


def debias_candidates(read: Read) -> pd.DataFrame:
    results = read("debias-candidates").set_index(KEYS)
    plain = results[results.method == "plain"]
    rows = [
        {
            "estimate": method,
            "bias / sd, mean": f"{(part.bias.abs() / part.sd).mean():.2f}",
            "bias / sd, worst": f"{(part.bias.abs() / part.sd).max():.2f}",
            "sd over plain": f"{(part.sd / plain.sd).median():.2f}",
            "RMSE over plain": f"{(part.rmse / plain.rmse).median():.2f}",
        }
        for method, part in results.groupby("method")
    ]
    return pd.DataFrame(rows)


def debias_target(read: Read) -> pd.DataFrame:
    plain, debiased = _paired(read("debias"), KEYS)
    rows = [
        {
            "interval": f"{name}, {kind}",
            "mean coverage": f"{part[kind + '90'].mean():.3f}",
            "lowest": f"{part[kind + '90'].min():.3f}",
            "cells under 0.85": f"{(part[kind + '90'] < 0.85).sum()} of {len(part)}",
            "mean distance from 0.90": f"{(part[kind + '90'] - 0.9).abs().mean():.3f}",
        }
        for kind in ("normal", "basic")
        for name, part in (("plain", plain), ("debiased", debiased))
    ]
    return pd.DataFrame(rows)


def _change(plain: pd.DataFrame, debiased: pd.DataFrame) -> dict[str, str]:
    return {
        "coverage": f"{plain.normal90.mean():.3f} → {debiased.normal90.mean():.3f}",
        "bias / plain sd": " → ".join(f"{(part.bias / plain.sd).mean():+.2f}" for part in (plain, debiased)),
        "length": f"{(debiased.median_se / plain.median_se).median():.2f}",
        "RMSE": f"{(debiased.rmse / plain.rmse).median():.2f}",
    }


def debias_groups(read: Read) -> pd.DataFrame:
    results = read("debias")
    groups = [*results.groupby(["zeta", "tau", "T"]), (("all", "all", "all"), results)]
    return pd.DataFrame(
        dict(zip("ζτT", key, strict=True)) | _change(*_paired(part, KEYS)) for key, part in groups
    )


def debias_unlike(read: Read) -> pd.DataFrame:
    keys = ["design", "errors", "tau", "T"]
    rows = (
        dict(zip(keys, key, strict=True)) | _change(*_paired(part, keys))
        for key, part in read("debias-unlike").groupby(keys)
    )
    return pd.DataFrame(rows).rename(columns=_HEADS)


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


TABLES = [
    paper_agreement,
    paper_basic,
    paper_normal,
    paper_size,
    schemes,
    serial,
    unit_level,
    debias_candidates,
    debias_target,
    debias_groups,
    debias_unlike,
]
