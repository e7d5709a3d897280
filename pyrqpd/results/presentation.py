"""What a summary hands to the display: its text, its notes and its share of a table."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pyrqpd.cautions import Caution
from pyrqpd.data import Recipe
from pyrqpd.display import tables, text
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.traits import Effects
from pyrqpd.inference.assessment import Assessment
from pyrqpd.inference.covariance import FormulaErrors, formula_errors
from pyrqpd.inference.covariance.analytic import Analytic
from pyrqpd.inference.diagnostics.collection import ESSENTIAL

_CENTRED = "The intercepts are centred on zero, since the fixed effects absorb their common level."


def notes(assessed: Assessment, cautions: list[Caution]) -> list[str]:
    """What was done to the estimates, and then every caution that is not about the reading of the data."""
    found = assessed.bootstrap
    of_correction = list(found.correction.notes) if found else []
    if found and (corrected := found.job.estimate.model).panel != assessed.estimate.model.panel:
        of_correction.append(
            f"The correction starts from separate quantiles at lambda = {corrected.penalty:.3g}."
        )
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
    """For a call that R cannot make. What R would not print comes after the table."""
    moments = [text.titled_table(title, one) for title, one in _moments(assessed, recipe).items()]
    facts = "\n".join(_facts(assessed))
    return "\n\n".join([_table_text(call, assessed, table), *moments, *notes, facts])


def html(call: str, assessed: Assessment, table: pd.DataFrame, notes: list[str]) -> str:
    """For a notebook."""
    return text.html(call, table, [*_facts(assessed), *notes])


def _facts(assessed: Assessment) -> list[str]:
    """The sample, the options that are no part of the call's first lines, and the kind of errors."""
    model, sizes = assessed.estimate.model, assessed.estimate.model.design.sizes
    sample = f"Observations: {len(model.design.y):,}."
    if model.design.has_id:
        shortest, longest = sizes.min(), sizes.max()
        lengths = f"{longest:,}" if shortest == longest else f"unbalanced, {shortest:,} to {longest:,}"
        sample += f" Units: {len(sizes):,} ({lengths} rows each)."
    if "lambda" in model.settings:
        sample += f" Lambda: {model.penalty:.4g}."
    found = [sample]
    if "instruments" in model.settings:
        found.append(f"Instruments for {model.design.endogenous}: {model.settings['instruments']}.")
    if _has_centred_intercept(model):
        found.append(_CENTRED)
    return [*found, f"Standard errors: {assessed.description}."]


def _has_centred_intercept(model: Model) -> bool:
    return model.traits.effects is Effects.QUANTILE and not model.penalty and model.design.has_intercept


def _moments(assessed: Assessment, recipe: Recipe) -> dict[str, pd.DataFrame]:
    """By title, the tables of the location and of the scale, where the estimator has those."""
    estimate, source = assessed.estimate, assessed.covariance_source
    if "location" not in estimate.model.traits.supports:
        return {}
    remark = ""
    if not isinstance(source, FormulaErrors):
        source = formula_errors(estimate, Analytic(), recipe.column)
        uncorrected = "not debiased; " if assessed.bootstrap and assessed.bootstrap.correction.title else ""
        remark = f" ({uncorrected}standard errors: {source.description})"
    assert source.of_moments is not None
    return {
        f"{name.capitalize()}{remark}": pd.DataFrame(
            {"Value": estimate.moment(name), "Std. Error": errors}, list(estimate.model.design.columns)
        )
        for name, errors in zip(("location", "scale"), source.of_moments, strict=True)
    }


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
    model = assessed.estimate.model
    is_centred = _has_centred_intercept(model)
    notes = [_CENTRED, *notes] if is_centred else notes
    return tables.Exhibit(
        model.title,
        columns,
        notes,
        correction,
        recipe.terms,
        recipe.further_factors,
        recipe.dummies,
        is_centred,
    )


def _table_text(call: str, assessed: Assessment, table: pd.DataFrame) -> str:
    model = assessed.estimate.model
    return text.summary_text(call, model.panel.taus, model.settings.get("tauw"), table)
