"""Several summaries side by side."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyrqpd.display import layout, plots
from pyrqpd.display.tables import Exhibit
from pyrqpd.results.summary import Summary
from pyrqpd.system import saved

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def table(
    summaries: Iterable[Summary] | Mapping[str, Summary], taus: float | Iterable[float] | None = None
) -> Table:
    """Set summaries side by side, each with its own standard errors, correction and cautions.

    Parameters
    ----------
    summaries
        Results of `Fit.summary`, of any estimators. A dict gives their titles.
    taus
        The quantiles to show, which every summary must have. The default is all that each has.

    Examples
    --------
    >>> from pyrqpd import panel, rqpd, simulate_panel
    >>> data = simulate_panel(50, 10, rng=1)
    >>> both = [rqpd("y ~ x | id", panel(method=m), data).summary(R=20, rng=1) for m in ("pooled", "pfe")]
    >>> table(both, taus=0.5).titles
    ['Pooled', 'Penalized']
    """
    titled = isinstance(summaries, Mapping)
    listed = summaries.values() if isinstance(summaries, Mapping) else summaries
    given = list(listed) if isinstance(listed, Iterable) else [listed]
    if not given or not all(isinstance(one, Summary) for one in given):
        raise TypeError("table() takes a list of summaries, such as [first.summary(), second.summary()].")
    titles = [str(key) for key in summaries] if titled else [one._estimate.model.title for one in given]
    counts = Counter(titles)
    titles = [
        f"{title} {titles[: k + 1].count(title)}" if counts[title] > 1 else title
        for k, title in enumerate(titles)
    ]
    return Table(given, titles, [_chosen(one, title, taus) for one, title in zip(given, titles, strict=True)])


@saved.kind("side by side", public=True)
class Table:
    """What `table` returns. Printing it gives the estimates, their standard errors and the notes."""

    def __init__(self, summaries: list[Summary], titles: list[str], taus: list[list[float]]) -> None:
        self.summaries, self.titles, self._taus = summaries, titles, taus

    def to_latex(self, *, mean_effect: bool = False, **options: Any) -> str:
        """The table in LaTeX, with the options of `Summary.to_latex`."""
        return layout.to_latex(self._exhibits(mean_effect), options)

    def to_html(self, *, mean_effect: bool = False, **options: Any) -> str:
        """The table in HTML, with the options of `Summary.to_latex`."""
        return layout.to_html(self._exhibits(mean_effect), options)

    def plot(
        self,
        terms: str | Iterable[str] | None = None,
        *,
        level: float = 0.95,
        method: str = "normal",
        uniform: bool = False,
        labels: Mapping[str, str] | None = None,
        ax: Axes | Iterable[Axes] | None = None,
    ) -> np.ndarray:
        """Plot all the summaries in one figure, with the options of `Summary.plot`."""
        paths: dict[str, pd.DataFrame] = {}
        for one, title, taus in zip(self.summaries, self.titles, self._taus, strict=True):
            rows = one.tidy(level, method, uniform=uniform)
            paths[title] = rows[rows["tau"].isin(taus)]
        exhibits = self._exhibits(False)
        band = plots.band_name(level, uniform)
        return plots.coefficients(
            paths, None, layout.terms(exhibits, terms), labels or {}, band, ax, layout.notes(exhibits)
        )

    def __repr__(self) -> str:
        return layout.to_text(self._exhibits(False))

    def _exhibits(self, mean_effect: bool) -> list[Exhibit]:
        found = []
        for one, title, taus in zip(self.summaries, self.titles, self._taus, strict=True):
            whole, own = one._exhibit(mean_effect), list(one.panel.taus)
            columns = [whole.columns[own.index(tau)] for tau in taus] + whole.columns[len(own) :]
            found.append(replace(whole, title=title, columns=columns))
        return found


def _chosen(summary: Summary, title: str, taus: float | Iterable[float] | None) -> list[float]:
    own = np.array(summary.panel.taus)
    if taus is None:
        return own.tolist()
    asked = np.array(list(taus) if isinstance(taus, Iterable) else [taus])
    if asked.dtype.kind != "f" or not asked.size:
        raise ValueError(f"taus must be one or more quantiles, such as [0.25, 0.75]; got {taus!r}.")
    distance = np.abs(asked[:, None] - own)
    if (absent := ~(distance.min(axis=1) <= 1e-6)).any():
        raise ValueError(
            f"{title} has no quantile {asked[absent][0]:g}; its taus are {', '.join(summary.panel.labels)}. "
            "Choose among those, or fit it again."
        )
    return own[distance.argmin(axis=1)].tolist()
