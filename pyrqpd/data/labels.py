"""Catch text that is not what it seems: numbers, and labels typed in two ways."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter

import numpy as np

from pyrqpd.cautions import Caution, warn
from pyrqpd.errors import DataError
from rcompat.formula.errors import some
from rcompat.formula.levels import keep_levels, used_levels
from rcompat.formula.values import Factor, Rows, read_number

_SIGNS = r"[-+\u2212\u2013(<>$\u20ac\u00a3\u00a5\s'=\"]*"
_NUMBER = re.compile(
    rf"{_SIGNS}[.,]?\d[\d.,'\u2019\s]*(?:[eEdD][-+]?\d+)?[-%)*$\u20ac\u00a3\u00a5\s\"]*(?:USD|EUR|GBP)?"
)
#: A number with a unit before or after it.
_MEASURE = re.compile(r"\s*([^\W\d]{1,3}\W{0,2})?[-+]?\d[\d.,]*(\s?[^\d\s.,][^\d]{0,11}[23]?)?\s*")
_MISSING = re.compile(
    r"\s*(?:[-.?*\u2013\u2014]*|\.[a-z]|#?n[/.]?a\.?|nan|null|none|missing|#.*[!?])\s*", re.I
)
_CURRENCIES = frozenset(
    {"EUR", "USD", "GBP", "CHF", "JPY", "CNY", "CAD", "AUD", "INR", "BRL", "R$", "US$", "kr"}
)
#: Punctuation that slips in when a name is typed. Before a digit it is part of a code, as in 1.10 and 11.0.
_STRAY_MARK = re.compile(r"""[.,;:'"`\u2019](?!\d)""")
_MISSING_IDS = frozenset({".", "n/a", "#n/a", "nan", "<na>", "null", "?", "-"})


def check_numbers_as_text(text: Factor, rows: Rows) -> None:
    """Refuse text that is mostly plain numbers, and warn of what may be numbers with a unit."""
    counts = np.bincount(text.codes[rows], minlength=len(text.levels))
    numeric = np.array([len(label) < 60 and bool(_NUMBER.fullmatch(label)) for label in text.labels])
    _warn_of_measures(text, counts, numeric)
    if not counts[numeric].any():
        return
    marker = np.array([bool(_MISSING.fullmatch(label)) for label in text.labels])
    words = ~numeric & ~marker & (counts > 0)
    if counts[numeric].sum() < counts[words].sum() and np.count_nonzero(counts[numeric]) <= words.sum():
        return
    unread = [label for label in text.labels if np.isnan(read_number(label))]
    cause = f"because of values such as {some(unread)}" if unread else f"({some(text.labels)})"
    raise DataError(
        f"{text.name} looks like numbers that arrived as text {cause}, and would become a dummy for each "
        "value. Read the file with decimal=, thousands= and na_values=, or convert it with "
        f"pandas.to_numeric. If they are codes, and dummies are meant, write factor({text.name})."
    )


def _warn_of_measures(text: Factor, counts: np.ndarray, numeric: np.ndarray) -> None:
    """Numbers with one unit throughout. Names such as "wave 2", and a few classes such as "5 years", pass."""
    matches = [
        _MEASURE.fullmatch(label)
        for label, count in zip(text.labels, counts * ~numeric, strict=True)
        if count
    ]
    units = Counter(match.groups() for match in matches if match and any(match.groups()))
    if units and (common := units.most_common(1)[0])[1] > max(0.8 * np.count_nonzero(counts), 10):
        alike = [match[0] for match in matches if match and match.groups() == common[0]]
        is_money = (common[0][0] or "").strip() in _CURRENCIES
        if common[0][1] or is_money or any(re.search(r"\d[.,]\d", label) for label in alike):
            unit = "".join(filter(None, common[0])).strip()
            warn(
                Caution(
                    "numbers-as-text",
                    f"{text.name} may be numbers that arrived as text with a unit ({some(alike)}). It gets a "
                    f"dummy for each value. If they are numbers, remove {unit!r} with .str.replace(), then "
                    f"use pandas.to_numeric. If dummies are meant, write factor({text.name}).",
                    (text.name,),
                )
            )


def english_order(labels: list[str]) -> list[str]:
    """Text as R sorts it in an English locale: by letters, then by accents, then small before capital."""

    def key(label: str) -> tuple[str, str, str]:
        parts = unicodedata.normalize("NFD", label)
        return (
            "".join(c for c in parts if not unicodedata.combining(c)).casefold(),
            parts.casefold(),
            parts.swapcase(),
        )

    return sorted(labels, key=key)


def warn_about_baseline(factor: Factor, rows: Rows) -> None:
    """Say when R, outside the C locale, would measure a text factor's dummies from another level."""
    labels = [factor.labels[i] for i in used_levels(factor, rows).tolist()]
    if factor.is_text and len(labels) > 1 and _plain(first := english_order(labels)[0]) != _plain(labels[0]):
        warn(
            Caution(
                "baseline",
                f"The baseline of {factor.name} is {labels[0]!r} here, and {first!r} in R with an English "
                f"locale. To choose, write relevel({factor.name}, {first!r}), or make the column a "
                "pandas.Categorical.",
                (factor.name,),
            )
        )


def blanks_as_missing(ids: Factor) -> Factor:
    """An id of no characters or only spaces is missing, as in a Stata file."""
    if ids.levels.dtype.kind != "O":
        return ids
    named = np.flatnonzero([bool(label.strip()) for label in ids.labels])
    return keep_levels(ids, named)


def _plain(label: str) -> str:
    """A label without its spaces, invisible characters, case, and Unicode's alternative encodings."""
    if not (label.isascii() and label.isprintable()):
        label = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", label)))
    return label.replace(" ", "").casefold()


def warn_about_labels(factor: Factor, rows: Rows, noun: str) -> None:
    """Warn of labels that differ only by spaces, case or punctuation, or that seem to mean missing."""
    if factor.levels.dtype.kind != "O":
        return
    labels = [factor.labels[i] for i in used_levels(factor, rows).tolist()]
    plain = [_plain(label) for label in labels]
    bare = [_STRAY_MARK.sub("", key) or key for key in plain]
    if len(set(bare)) < len(bare):
        spellings: dict[str, list[str]] = {}
        for key, label in zip(bare, labels, strict=True):
            spellings.setdefault(key, []).append(label)
        alike = [some(group) for group in spellings.values() if len(group) > 1]
        warn(
            Caution(
                "alike-labels",
                f"{factor.name} has values that differ only by spaces or letter case, or by punctuation: "
                f"{'; '.join(alike[:5])}. They count as different {noun}. If they are the same, use "
                ".str.strip().str.lower(), or correct them with .replace().",
                (factor.name,),
            )
        )
    if markers := [label for key, label in zip(plain, labels, strict=True) if not key or key in _MISSING_IDS]:
        warn(
            Caution(
                "missing-label",
                f"{factor.name} has values that may mean missing ({some(markers)}), and they count as "
                f"{noun} of their own. If they are missing, replace them with None or read the file with "
                "na_values=.",
                (factor.name,),
            )
        )
