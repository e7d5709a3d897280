"""The measurements as the manual's tables and figure."""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd
from matplotlib.figure import Figure

Read = Callable[[str], pd.DataFrame]


def _shape(table: pd.DataFrame) -> dict[str, list[str]]:
    return {
        "units, periods, slopes": [
            f"{row.units:,}, {row.periods}, {row.slopes}" for row in table.itertuples()
        ]
    }


def real_replicates(read: Read) -> pd.DataFrame:
    found = read("speed-real-replicates")
    columns = {name: found[name].map("{:,}".format) for name in ("rows", "units", "columns", "taus")}
    return pd.DataFrame({"model": found.model} | columns | _against_r(found))


def separate_replicates(read: Read) -> pd.DataFrame:
    found = read("speed-separate-replicates")
    return pd.DataFrame({"model": found.model} | _against_r(found))


def _against_r(found: pd.DataFrame) -> dict[str, list[str]]:
    columns = {"R, ms": [f"{ms:,.0f}" for ms in found["R ms"]]}
    for backend in ("NumPy", "Numba"):
        pairs = zip(found[f"{backend.lower()} ratio"], found[f"{backend.lower()} ms"], strict=True)
        columns[backend] = [f"{ratio:.0f}x ({ms:.{int(ms < 10)}f} ms)" for ratio, ms in pairs]
    gains = zip(found["numpy gain"], found["numba gain"], strict=True)
    return columns | {"gain near the fit": [f"{numpy:.1f}x, {numba:.1f}x" for numpy, numba in gains]}


def real_summaries(read: Read) -> pd.DataFrame:
    found = read("speed-real-summaries").set_index("model")
    found.insert(2, "ratio", found["R s"] / found["pyrqpd s"])
    return (
        found.map("{:.1f}".format).rename(columns={"R s": "rqpd, s", "pyrqpd s": "pyrqpd, s"}).reset_index()
    )


def second_factor(read: Read) -> pd.DataFrame:
    found = read("speed-second-factor")
    columns = {"R, s": found["R s"], "pyrqpd, s": found["fit s"], "ratio": found["R s"] / found["fit s"]}
    return found[["factors"]].join(
        pd.DataFrame(columns | {"peak of the process, GB": found["peak GB"]}).map("{:.1f}".format)
    )


def replicates(read: Read) -> pd.DataFrame:
    found = read("speed-replicates")
    columns = {"R, ms": found["R ms"].map("{:.1f}".format)}
    for scheme in ("wild", "wxy"):
        for backend in ("NumPy", "Numba"):
            ratios, times = (found[f"{backend.lower()} {scheme} {part}"] for part in ("ratio", "ms"))
            columns[f"{scheme}, {backend}"] = [
                f"{r:.1f}x ({ms:.2g} ms)" for r, ms in zip(ratios, times, strict=True)
            ]
    return pd.DataFrame(_shape(found) | columns)


def highs(read: Read) -> pd.DataFrame:
    found = read("speed-highs")
    return pd.DataFrame(
        _shape(found)
        | {
            "dual simplex, ms": found["highs-ds ms"].map("{:.0f}".format),
            "interior point, ms": found["highs-ipm ms"].map("{:.0f}".format),
            "objective": found["objective"],
            "ours over HiGHS's, less 1": found["relative excess"].map("{:.0e}".format),
        }
    )


def cores(read: Read) -> pd.DataFrame:
    found = read("speed-cores")
    return found[["backend", "R"]].assign(
        **{
            "one core, s": found["one"].map("{:.1f}".format),
            "two cores": found["ratio"].map("{:.2f}x".format),
        },
        **{"two cores, first call": found["first call ratio"].map("{:.2f}x".format)},
    )


def birth_weight(read: Read) -> pd.DataFrame:
    found = read("speed-birth-weight")
    return pd.DataFrame(
        {
            "quantiles": found["taus"],
            "rqpd, s": found["R s"].map("{:.3g}".format),
            "pyrqpd, s": found["pyrqpd s"].map("{:.3g}".format),
            "ratio": found["ratio"].map("{:.1f}x".format),
            "our objective over R's, less 1": found["relative excess"].map("{:.0e}".format),
        }
    )


def census(read: Read) -> pd.DataFrame:
    row = read("speed-census").iloc[0]
    fit, size, one_pass, replicate = row[["fit s", "X GB", "one pass over X s", "wild replicate s"]]
    peak = row["peak GB"]
    lines = {
        "DataFrame to fit": f"{fit:.1f} s",
        "R's rqpd at a tenth of the size": f"{row['R tenth s']:.0f} s, {row['R tenth peak GB']:.1f} GB",
        "Our objective over R's at that size, less 1": f"{row['tenth relative excess']:.0e}",
        "Peak of the whole process, the frame included": f"{peak:.1f} GB, {peak / size:.1f} times X",
        "The same after a wild bootstrap": f"{row['bootstrap peak GB']:.1f} GB",
        "A wild replicate": f"{replicate:.1f} s, {replicate / fit:.2f} of a fit",
        "The wild bootstrap's set-up, once": f"{row['wild set-up s']:.1f} s",
        "Reading X once, on one core": f"{one_pass:.2f} s, {size / one_pass:.0f} GB/s",
        "A fit and a replicate, in such readings": f"{fit / one_pass:.0f} and {replicate / one_pass:.0f}",
    }
    return pd.DataFrame(lines.items(), columns=["measure", "result"])


def growth(read: Read) -> pd.DataFrame:
    rows = []
    for name, part in read("speed-growth").groupby("series", sort=False):
        steps = (part[["seconds", "MB"]].pct_change().dropna() + 1).map("{:.1f}x".format)
        span = f"{part.rows.min():,} to {part.rows.max():,}"
        rows.append(
            {
                "series": name,
                "rows": span,
                "time, at each tenfold step": ", ".join(steps.seconds),
                "memory": ", ".join(steps.MB),
            }
        )
    return pd.DataFrame(rows)


def figure(read: Read) -> Figure:
    drawing, found = Figure((8, 3.2), layout="constrained"), read("speed-growth")
    for ax, column, label in zip(
        drawing.subplots(1, 2), ("seconds", "MB"), ("Seconds", "Peak MB"), strict=True
    ):
        for (name, part), marker in zip(found.groupby("series", sort=False), "os^v", strict=True):
            ax.loglog(part.rows, part[column], marker=marker, label=name)
        ends = found.rows.agg(["min", "max"])
        ax.loglog(
            ends, ends / ends.iloc[0] * found[column].iloc[0], color="grey", lw=0.8, ls="--", label="linear"
        )
        ax.set(xlabel="Rows", ylabel=label)
    ax.legend(frameon=False)
    return drawing


TABLES = [
    real_replicates,
    separate_replicates,
    real_summaries,
    second_factor,
    replicates,
    highs,
    cores,
    birth_weight,
    census,
    growth,
]
