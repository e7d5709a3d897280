"""Figures, drawn from frames. They read in greyscale, and leave Matplotlib's settings alone."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyrqpd.display.text import plain
from pyrqpd.system.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INK, _BAND, _ACCENT = "#17456e", "#c5d6e6", "#b5480f"
_STYLES = list(zip([_INK, _ACCENT, "#2a8a62", "0.45", "#8a4f9e", "#c39a1b", "black"], "os^Dv*x", strict=True))
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_PANELS = 60
#: Up to this many points, each has a marker.
_FEW = 20


def coefficients(
    paths: Mapping[str, pd.DataFrame],
    mean: pd.DataFrame | None,
    terms: list[str],
    labels: Mapping[str, str],
    band: str,
    ax: Axes | Iterable[Axes] | None,
    notes: list[str],
) -> np.ndarray:
    """A panel for each term, with a line for each of the named tidy `paths`, and the tidy `mean`."""
    axes = _panels(len(terms), ax)
    for one, term in zip(axes, terms, strict=True):
        for k, (name, rows) in enumerate(paths.items()):
            own = rows[rows["term"] == term].sort_values("tau")
            if len(paths) == 1:
                _draw_path(one, own, band)
            elif len(own):
                _draw_among_others(one, own, name, k, len(paths))
        if mean is not None:
            _draw_mean(one, mean[mean["term"] == term], band.split()[0])
        _mark_zero(one)
        one.set_xlabel("Quantile")
        if not one.get_ylabel() and (ax is not None or one.get_subplotspec().is_first_col()):
            one.set_ylabel("Coefficient")
        _title(one, labels.get(term, labels.get(plain(term), plain(term))))
    if ax is None:
        _shared_legend(axes)
        _footnote(axes, [f"Bars: {band}s.", *notes] if len(paths) > 1 else notes)
    return axes


def band_name(level: float, is_uniform: bool) -> str:
    """As the legend has it."""
    return f"{100 * level:g}% {'uniform band' if is_uniform else 'interval'}"


def draws(
    replicates: pd.DataFrame, estimates: pd.Series, ax: Axes | Iterable[Axes] | None, notes: list[str]
) -> np.ndarray:
    """A histogram for each column, with its estimate."""
    axes = _panels(len(estimates), ax)
    for one, (name, column), estimate in zip(axes, replicates.items(), estimates, strict=True):
        values = column.dropna().to_numpy()
        one.hist(values, min(40, math.isqrt(len(values)) + 1), color=_BAND, edgecolor="white", label="Draws")
        one.axvline(estimate, color=_INK, label="Estimate")
        one.locator_params(axis="x", nbins=4)
        if ax is not None or one.get_subplotspec().is_first_col():
            one.set_ylabel("Draws")
        _title(one, plain(str(name)))
    if ax is None:
        _shared_legend(axes)
        _footnote(axes, notes)
    return axes


def effects(by_tau: pd.DataFrame, ztol: float, ax: Axes | None) -> Axes:
    """A rising curve for each column of effects."""
    (one,) = _panels(1, ax)
    (n_units, n_curves), colours = by_tau.shape, require("matplotlib", "plot").colormaps["viridis"]
    shares = 100 * (np.arange(n_units) + 0.5) / n_units
    named = np.linspace(0, n_curves - 1, min(n_curves, 5)).round()
    for k, (tau, column) in enumerate(by_tau.sort_index(axis=1).items()):
        colour = _INK if n_curves == 1 else colours(0.85 * k / (n_curves - 1))
        label = f"{tau:g}" if k in named else None
        one.plot(shares, np.sort(column), color=colour, marker="." if n_units <= 50 else None, label=label)
    one.set(xlabel="Percentile of units", ylabel="Unit effect", xlim=(0, 100))
    _mark_zero(one)
    _title(one, f"{n_units:,} units, {(by_tau.abs() <= ztol).to_numpy().mean():.0%} at zero")
    if n_curves > 1:
        one.legend(title="Quantile", frameon=False, fontsize="small")
    return one


def lambda_path(path: pd.DataFrame, for_prediction: float, for_inference: float, ax: Axes | None) -> Axes:
    """The held-out loss, on an axis that is logarithmic except next to zero."""
    (one,) = _panels(1, ax)
    lambdas, loss, error = path.index.to_numpy(), path["loss"].to_numpy(), path["std_error"].to_numpy()
    least = min((value for value in (*lambdas, for_inference) if value > 0), default=1.0)
    linear = 10.0 ** math.floor(math.log10(least))
    one.set_xscale("symlog", linthresh=linear, linscale=0.5)
    one.fill_between(
        lambdas, loss - error, loss + error, color=_BAND, linewidth=0, label="One standard error"
    )
    one.plot(lambdas, loss, color=_INK, marker="o", markersize=3, label="Loss")
    one.axvline(for_prediction, color=_INK, linestyle="--", label=f"For prediction: {for_prediction:.3g}")
    one.axvline(for_inference, color=_ACCENT, linestyle=":", label=f"For inference: {for_inference:.3g}")
    one.set(
        xlabel="Lambda", ylabel="Held-out check loss", xlim=(-0.3 * linear, 1.3 * max(lambdas[-1], least))
    )
    one.xaxis.set_major_formatter("{x:g}")
    one.legend(fontsize="small", framealpha=1, edgecolor="white")
    return one


def iv_search(
    path: pd.DataFrame,
    estimates: pd.Series,
    critical: float,
    level: float,
    name: str,
    ax: Axes | Iterable[Axes] | None,
) -> np.ndarray:
    """A panel for each tau, around the values whose statistic is under four times the critical one."""
    axes = _panels(len(estimates), ax)
    for one, (tau, estimate) in zip(axes, estimates.items(), strict=True):
        values, statistics = path.loc[path["tau"] == tau, ["value", "statistic"]].to_numpy().T
        low = np.flatnonzero(statistics <= max(4 * critical, statistics.min()))
        shown = slice(max(low[0] - 1, 0), low[-1] + 2)
        one.plot(values[shown], statistics[shown], color=_INK, marker="o", ms=2.5, label="Wald statistic")
        one.axhline(critical, color=_ACCENT, linestyle="--", label=f"{100 * level:g}% critical value")
        one.axvline(estimate, color="0.4", linestyle=":", label="Estimate")
        one.set_xlabel(f"Coefficient of {plain(name)}", **_AS_TEXT)
        if ax is not None or one.get_subplotspec().is_first_col():
            one.set_ylabel("Wald statistic")
        one.set_ylim(0, max(4 * critical, 2 * statistics.min()))
        _title(one, f"Quantile {tau:g}")
    if ax is None:
        _shared_legend(axes)
    return axes


def _draw_path(ax: Axes, rows: pd.DataFrame, band: str) -> None:
    tau, estimate, lower, upper = rows[["tau", "estimate", "lower", "upper"]].to_numpy().T
    if len(tau) == 1:
        ax.vlines(tau, lower, upper, color=_BAND, linewidth=8, label=band)
        ax.set_xlim(0, 1)
    else:
        ax.fill_between(tau, lower, upper, color=_BAND, linewidth=0, label=band)
    ax.plot(tau, estimate, color=_INK, marker="o" if len(tau) <= _FEW else None, ms=3.5, label="Estimate")
    if len(tau) <= 5 and (np.diff(tau) >= np.ptp(tau) / 7).all():
        ax.set_xticks(tau, [f"{value:.3g}" for value in tau])


def _draw_among_others(ax: Axes, rows: pd.DataFrame, name: str, k: int, count: int) -> None:
    """Bars stand a little aside of their quantile, since bands would hide each other."""
    tau, estimate, lower, upper = rows[["tau", "estimate", "lower", "upper"]].to_numpy().T
    places = tau + (k - (count - 1) / 2) * min(0.018, np.diff(tau).min(initial=1) / (count + 2))
    colour, marker = _STYLES[k % len(_STYLES)]
    ax.vlines(places, lower, upper, color=colour, linewidth=0.9)
    ax.plot(places, estimate, color=colour, marker=marker, ms=3.5, lw=0.9, label=name.replace("$", r"\$"))
    if len(tau) == 1:
        ax.set_xlim(0, 1)


def _draw_mean(ax: Axes, rows: pd.DataFrame, level: str) -> None:
    for estimate, *bounds in rows[["estimate", "lower", "upper"]].to_numpy():
        ax.axhline(estimate, color=_ACCENT, linestyle="--", linewidth=1.2, label="Mean effect")
        for bound in filter(math.isfinite, bounds):
            ax.axhline(bound, color=_ACCENT, linestyle=":", linewidth=0.8, label=f"Its {level} interval")
            ax.update_datalim([(0, bound)], updatex=False)
    ax.autoscale_view(scalex=False)


def _mark_zero(ax: Axes) -> None:
    low, high = ax.get_ylim()
    if low < 0 < high:
        ax.axhline(0, color="0.6", linewidth=0.6, zorder=1.5)


def _title(ax: Axes, text: str) -> None:
    ax.set_title(text, fontsize="medium" if len(text) <= 30 else "x-small", **_AS_TEXT)


def _shared_legend(axes: np.ndarray) -> None:
    entries = {
        label: handle for ax in axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    across = 2 if len(axes) == 1 and len(entries) > 3 else 4
    axes[0].figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside lower center",
        ncols=across,
        frameon=False,
        fontsize="small",
    )


def _footnote(axes: np.ndarray, notes: list[str]) -> None:
    """Make the figure taller, and write the notes below all else."""
    figure = axes[0].figure
    width, height = figure.get_size_inches()
    if lines := textwrap.wrap(plain(" ".join(notes)), int(17 * width)):
        share = 1 - height / (taller := height + 0.125 * len(lines) + 0.05)
        figure.set_size_inches(width, taller)
        legend = figure.legends[0]
        legend.set_bbox_to_anchor((0, share, 1, 1 - share))
        legend.set_in_layout(False)
        floor = share + (legend.get_window_extent().height / figure.dpi + 0.08) / taller
        figure.get_layout_engine().set(rect=(0, floor, 1, 1 - floor))
        figure.text(0.01, 0.04 / taller, "\n".join(lines), fontsize=7, color="0.25", va="bottom", **_AS_TEXT)


def _panels(count: int, ax: Axes | Iterable[Axes] | None) -> np.ndarray:
    """The user's axes, or new ones, as a flat array."""
    if not count:
        raise ValueError("There is nothing to plot: the model has no coefficients. Use fit.plot_effects().")
    if ax is None:
        return _new_panels(count)
    axes = np.array(list(ax) if isinstance(ax, Iterable) else [ax], dtype=object).ravel()
    if not all(isinstance(one, require("matplotlib.axes", "plot").Axes) for one in axes):
        raise TypeError("ax must be Matplotlib axes, such as the second result of pyplot.subplots().")
    if len(axes) != count:
        raise ValueError(f"The plot has {count} panels, but ax has {len(axes)}. Give one for each panel.")
    return axes


def _new_panels(count: int) -> np.ndarray:
    if count > _MOST_PANELS:
        raise ValueError(
            f"{count} panels do not fit on a page. Name at most {_MOST_PANELS} in the first argument."
        )
    across = count if count <= 3 else 2 if count == 4 else max(3, math.isqrt(count))
    down = math.ceil(count / across)
    size = (4.8, 3.4) if count == 1 else (max(6.4, 2.6 * across), 2.2 * down + 0.5)
    figure = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    axes = np.array([figure.add_subplot(down, across, k + 1) for k in range(count)], dtype=object)
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return axes
