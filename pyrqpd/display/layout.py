"""Lay out summaries as one table. maketables formats the cells; the choice of rows and the notes are here."""

from __future__ import annotations

import difflib
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyrqpd.cautions import Caution, warn
from pyrqpd.display import console, latex
from pyrqpd.display.tables import Column, Exhibit
from pyrqpd.display.text import plain
from pyrqpd.system.extras import require

#: The options of `maketables.ETable` that reach it unchanged, then those that are read here.
_PASSED = (
    *(
        "signif_code",
        "coef_fmt",
        "digits",
        "custom_stats",
        "model_stats",
        "model_stats_labels",
        "stats_order",
    ),
    *("model_heads", "head_order", "order", "notes", "caption", "rgroup_sep", "rgroup_display"),
    *("tex_style", "gt_style", "docx_style", "typst_style", "default_paths"),
)
_NOT_IN_ANCHOR = r"[^\w:.-]"
_OWN = (
    *("keep", "drop", "exact_match", "labels", "cat_template", "custom_model_stats"),
    *("show_fe", "felabels", "feorder", "label", "tab_label", "file_name"),
)


def to_latex(exhibits: Sequence[Exhibit], options: Mapping[str, Any]) -> str:
    """The table in LaTeX."""
    table, label = _build(exhibits, options), options.get("label") or options.get("tab_label")
    caption = table.caption or ("Quantile regression" if label else None)  # a label refers to a caption
    if options.get("tex_style"):
        return _saved(_styled_latex(table, caption, label, options["tex_style"]), options.get("file_name"))
    rules = bool(options.get("rgroup_sep", True))
    return _saved(latex.table(table.df, table.notes, caption, label, rules=rules), options.get("file_name"))


def _styled_latex(table: Any, caption: str | None, label: str | None, style: Mapping[str, Any]) -> str:
    """maketables' own LaTeX, to which its styles apply. It escapes nothing, so all text is escaped first."""

    def escaped(value: object) -> object:
        return "\n".join(map(latex.escape, value.split("\n"))) if isinstance(value, str) else value

    table.df = table.df.astype(object).map(escaped).rename(index=escaped, columns=escaped)
    table.notes, table.caption, table.tab_label = escaped(table.notes), escaped(caption), latex.key(label)
    return table.make("tex", tex_style=dict(style))


def to_html(exhibits: Sequence[Exhibit], options: Mapping[str, Any]) -> str:
    """The table in HTML, which maketables escapes. It is ASCII, so any encoding can store it."""
    page = _build(exhibits, options).make("gt", gt_style=options.get("gt_style")).as_raw_html()
    if label := options.get("label") or options.get("tab_label"):
        page = f'<a id="{re.sub(_NOT_IN_ANCHOR, "-", label)}"></a>\n{page}'
    return _saved(page.encode("ascii", "xmlcharrefreplace").decode(), options.get("file_name"))


def to_text(exhibits: Sequence[Exhibit]) -> str:
    """The default table, for a console. It needs no maketables."""
    names, columns = _rows(exhibits, {}), [column for one in exhibits for column in one.columns]
    rows: list[tuple[str, list[str]]] = []
    for name in names:
        found = np.array([column.table.reindex([name])[["b", "se"]].iloc[0] for column in columns])
        estimates, errors = console.numbers(*found.T)
        rows += [(plain(name), estimates), ("", errors)]
    facts = {
        label: [_statistic(column.statistics.get(key)) for column in columns]
        for key, label in (("N", "Observations"), ("n_units", "Units"), ("lambda", "Lambda"))
        if any(key in column.statistics for column in columns)
    }
    rows += (facts | _facts(exhibits, {}, names)).items()
    titles = [one.title for one in exhibits for _ in one.columns]
    headings = [f"tau = {column.statistics['tau']}" for column in columns]
    return console.table(titles, headings, rows, notes(exhibits))


def _statistic(value: int | str | None) -> str:
    return f"{value:,}" if isinstance(value, int) else value or ""


def terms(exhibits: Sequence[Exhibit], asked: str | Iterable[str] | None) -> list[str]:
    """The coefficients that whole names and terms stand for. The default leaves out the dummies."""
    names = list(dict.fromkeys(name for one in exhibits for name in one.columns[0].table.index))
    if asked is None:
        return [name for name in names if not any(name in one.dummies for one in exhibits)] or names
    found = []
    for key in list(asked) if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]:
        if not (rows := _named(exhibits, names, key)):
            raise ValueError(f"each term must be one of {', '.join(map(repr, names[:30]))}; got {key!r}.")
        found += rows
    if not found:
        raise ValueError("The list is empty; give at least one entry.")
    return found


def _named(exhibits: Sequence[Exhibit], names: list[str], key: str) -> list[str]:
    whole = {
        row
        for one in exhibits
        for term, rows in one.terms.items()
        if key in (term, plain(term))
        for row in rows
    }
    return [name for name in names if key in (name, plain(name))] or [name for name in names if name in whole]


def _saved(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8")
    return text


def _build(exhibits: Sequence[Exhibit], options: Mapping[str, Any]) -> Any:
    """Labels are applied to whole names, since maketables would read `:` and `[` in a level as syntax."""
    for name in options.keys() - {*_PASSED, *_OWN}:
        close = difflib.get_close_matches(name, [*_PASSED, *_OWN], 1, 0.75)
        hint = (
            f"Did you mean {close[0]}=?"
            if close
            else f"The options are {', '.join(sorted([*_PASSED, *_OWN]))}."
        )
        raise TypeError(f"A table has no option {name}=. {hint}")
    columns, names = [column for one in exhibits for column in one.columns], _rows(exhibits, options)
    heads = [[one.title for one in exhibits for _ in one.columns]] if len(exhibits) > 1 else []
    keys = dict.fromkeys(key for column in columns for key in column.__maketables_default_stat_keys__)
    settings = {
        "model_heads": [*heads, [column.heading for column in columns]],
        "model_stats": [key for key in keys if key != "tau"],
        "custom_model_stats": _facts(exhibits, options, names) | (options.get("custom_model_stats") or {}),
        **{name: options[name] for name in _PASSED if name in options},
        **{"keep": names, "exact_match": True, "labels": {}, "cat_template": ""},
    }
    if options.get("digits") is not None and options.get("coef_fmt") is None:
        settings["coef_fmt"] = "b* \n (se)"  # maketables' default has its own digits, which would win
    make = require("maketables", "tables").ETable
    table = make(columns, **settings)
    if not {"coef_fmt", "digits"} & options.keys():
        for places, small in _finer_rows(columns, names).items():
            finer = make(columns, **settings | {"coef_fmt": f"b:.{places}f* \n (se:.{places}f)"}).df
            for name in small:
                table.df.loc["coef", name] = finer.loc["coef", name]
    labels = options.get("labels") or {}

    def shown(name: str) -> str:
        return str(labels.get(name, labels.get(plain(name), plain(name))))

    table.df = table.df.rename(index=shown, level=1).rename(columns=shown)
    table.notes = " ".join([f"{table.notes.rstrip('.')}.", *notes(exhibits)])
    return table


def _rows(exhibits: Sequence[Exhibit], options: Mapping[str, Any]) -> list[str]:
    """The coefficients to show. The dummies of a further factor appear only if `keep` asks for them."""
    names = list(dict.fromkeys(name for one in exhibits for name in one.columns[0].table.index))
    is_exact = options.get("exact_match", False) is not False

    def matches(key: str) -> list[str]:
        whole = _named(exhibits, names, key)
        try:
            pattern = None if is_exact else re.compile(key)
        except re.error:
            pattern = None
        return [name for name in names if name in whole or (pattern and pattern.search(name))]

    keep, drop = (
        [given] if isinstance(given := options.get(key) or [], str) else given for key in ("keep", "drop")
    )
    hidden = {name for one in exhibits for name in one.dummies}
    kept = [name for key in keep for name in matches(key)] if keep else [n for n in names if n not in hidden]
    dropped, known = {name for key in drop for name in matches(key)}, ", ".join(map(plain, names[:20]))
    if not (found := [name for name in dict.fromkeys(kept) if name not in dropped]):
        raise ValueError(f"No coefficient is left for the table. Name some with keep=, from: {known}.")
    if missing := [key for key in keep if not matches(key)]:
        warn(
            Caution(
                "unknown-term",
                f"keep= names {missing}, which the table lacks. It has: {known}.",
                tuple(missing),
            )
        )
    return found


def _finer_rows(columns: list[Column], names: list[str]) -> dict[int, list[str]]:
    """The rows whose standard errors three decimals would print as zero, by the decimals that they need."""
    errors = pd.concat([column.table["se"] for column in columns])
    found: dict[int, list[str]] = {}
    for name in names:
        if 1e-9 < (least := errors[[name]].min()) < 1e-3:
            found.setdefault(1 - math.floor(math.log10(least)), []).append(name)
    return found


def _facts(exhibits: Sequence[Exhibit], options: Mapping[str, Any], names: list[str]) -> dict[str, list[str]]:
    """The rows that say which effects, which kind of intercept and which correction each column has."""
    factors = dict.fromkeys(factor for one in exhibits for factor in one.factors)
    order = [*(factor for factor in options.get("feorder") or () if factor in factors), *factors]
    labels, found = {**(options.get("labels") or {}), **(options.get("felabels") or {})}, {}
    for factor in order if options.get("show_fe") is not False else ():
        name = labels.get(factor) or re.sub(r"^(?:as\.)?factor\((.*)\)$", r"\1", plain(factor))
        name = name[0].upper() + name[1:] if name.isascii() else name
        found[f"{name} effects"] = [
            "yes" if factor in one.factors else "no" for one in exhibits for _ in one.columns
        ]
    if "(Intercept)" in names and any(one.has_centred_intercept for one in exhibits):
        found["Intercept is"] = [
            _kind_of_intercept(one, column) for one in exhibits for column in one.columns
        ]
    if any(one.correction for one in exhibits):
        found["Bias correction"] = [
            (column.statistics["tau"] != "Mean" and one.correction) or "none"
            for one in exhibits
            for column in one.columns
        ]
    return found


def _kind_of_intercept(exhibit: Exhibit, column: Column) -> str:
    if "(Intercept)" not in column.table.index:
        return ""
    return "centred" if exhibit.has_centred_intercept else "a level"


def notes(exhibits: Sequence[Exhibit]) -> list[str]:
    """Each note once, led by the titles that it belongs to unless it belongs to all."""
    owners: dict[str, list[str]] = {}
    for one in exhibits:
        sources = "; for the mean, ".join(dict.fromkeys(str(c.statistics["se_type"]) for c in one.columns))
        for note in dict.fromkeys([f"Standard errors: {sources}.", *one.notes]):
            owners.setdefault(plain(note), []).append(one.title)
    return [
        note if len(whose) == len(exhibits) else f"[{'; '.join(whose)}] {note}"
        for note, whose in owners.items()
    ]
