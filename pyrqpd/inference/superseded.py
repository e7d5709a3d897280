"""Recognise a checkpoint whose draws come from a method that has since been corrected."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyrqpd.replicates.fingerprint import DATA, differing

Fingerprint = dict[str, Any]


def corrected_method(saved: Fingerprint, wanted: Fingerprint) -> str | None:
    """The method's name, if an earlier release wrote `saved` for the call that now gives `wanted`.

    That is so where the two differ only in what the corrections of their methods have changed.
    """
    different, found = set(differing(saved, wanted)), dict(_corrections(saved, wanted))
    if not different or not different <= set().union(*found.values()):
        return None
    return " and ".join(name for name, keys in found.items() if keys & different)


def _corrections(saved: Fingerprint, wanted: Fingerprint) -> Iterator[tuple[str, set[str]]]:
    """Each correction that this pair may lie on either side of, and the keys that it changes."""
    (statistic, *details), (scheme, *_) = saved["statistic"], saved["bsmethod"]
    is_same_statistic = statistic == wanted["statistic"][0]
    if is_same_statistic and statistic == "simulation" and "restricted likelihood" not in details:
        yield "the correction by simulation", {"statistic", "joint", "lambda_"}
    if is_same_statistic and statistic == "half-panel jackknife":
        yield "the jackknife", {"statistic"}
    if scheme == "wild" == wanted["bsmethod"][0]:
        (_, laws, options, rows), (_, *now) = saved["bsmethod"], wanted["bsmethod"]
        if [laws, f"{options} short units", rows] == now:
            yield "the wild bootstrap in short units", {"bsmethod"}
    if "sketches" not in saved and wanted["lambda_"] == 0 and wanted["tau_intercepts"]:
        yield "the unpenalized joint fit with a factor", {"X", "tau_intercepts", "statistic"}
    # An estimator's identity gains a name at its end when the estimator is corrected.
    earlier, now = saved.get("estimator") or [], wanted["estimator"] or []
    if now and isinstance(now[-1], str) and not now[-1].startswith("sha256:") and now[-1] not in earlier:
        rows_dropped = {*DATA, "bsmethod", "statistic"} if wanted["method"] == "canay" else set()
        yield "the estimator", {"estimator", *rows_dropped}
