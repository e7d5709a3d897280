"""What a summary hands to the display: its text, its notes and its share of a table."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pyrqpd.cautions import Caution
from pyrqpd.data import Recipe
from pyrqpd.display import tables, text
from pyrqpd.inference.assessment import Assessment
from pyrqpd.inference.diagnostics.collection import ESSENTIAL


def notes(assessed: Assessment, cautions: list[Caution]) -> list[str]:
    """What was done to the estimates, and then every caution that is not about the reading of the data."""
    of_correction = assessed.bootstrap.correction.notes if assessed.bootstrap else ()
    return [*of_correction, *(one.message for one in cautions if one not in assessed.estimate.recorded)]


def is_possible_in_r(assessed: Assessment, recipe: Recipe) -> bool:
    """Whether R's rqpd can make this fit and this summary, given its lambda."""
    model, found = assessed.estimate.model, assessed.bootstrap
    if found is None or not found.scheme.is_rqpds or found.correction.title:
        return False
    is_extended = model.design.weights is not None or model.design.time is not None or recipe.further_factors
    is_rqpds = "boot_rqpd" in model.traits.supports and model.panel.joint and not model.panel.tau_intercepts
    return is_rqpds and not is_extended


def text_of_r(call: str, assessed: Assessment, table: pd.DataFrame, cautions: list[Caution]) -> str:
    """R's text, and only those cautions without which it cannot be read."""
    essential = [caution.message for caution in cautions if caution.code in ESSENTIAL]
    return "\n\n".join([_table_text(call, assessed, table), *essential])


def full_text(call: str, assessed: Assessment, recipe: Recipe, table: pd.DataFrame, notes: list[str]) -> str:
    """For a call that R cannot make."""
    source = f"Standard errors: {assessed.description}."
    return "\n\n".join([_table_text(call, assessed, table), *notes, source])


def html(call: str, assessed: Assessment, table: pd.DataFrame, notes: list[str]) -> str:
    """For a notebook."""
    return text.html(call, table, [f"Standard errors: {assessed.description}.", *notes])


def columns(assessed: Assessment, rows: pd.DataFrame, mean: pd.DataFrame | None) -> list[tables.Column]:
    """A table's column for each quantile of the tidy `rows`, and one for any mean effect."""
    model = assessed.estimate.model
    facts: dict[str, Any] = {
        "N": len(model.design.y),
        **({"n_units": len(model.design.sizes)} if model.design.has_id else {}),
        "se_type": assessed.description,
    }
    if "lambda" in model.settings:
        facts["lambda"] = f"{model.penalty:.4g}"
    r2 = dict(zip(model.panel.taus, assessed.estimate.pseudo_r2, strict=True))
    return tables.columns(model.design.response, rows, mean, r2, facts)


def exhibit(
    assessed: Assessment, recipe: Recipe, columns: list[tables.Column], notes: list[str]
) -> tables.Exhibit:
    """The summary's share of a table."""
    correction = assessed.bootstrap.correction.title if assessed.bootstrap else ""
    title = assessed.estimate.model.title
    return tables.Exhibit(
        title, columns, notes, correction, recipe.terms, recipe.further_factors, recipe.dummies
    )


def _table_text(call: str, assessed: Assessment, table: pd.DataFrame) -> str:
    model = assessed.estimate.model
    return text.summary_text(call, model.panel.taus, model.settings.get("tauw"), table)
