"""A fit's formula, raw variables and options, as values for R. Nothing of its design goes along."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pyrqpd.results.fit import Fit
from rcompat.formula import FormulaError, parse
from rcompat.formula.evaluate import R_FUNCTIONS
from rcompat.formula.syntax import (
    Call,
    Chain,
    Constant,
    Name,
    Node,
    Unary,
    names_in,
    split,
    without_parentheses,
)

_R_MAXITER = 100


@dataclass
class _Template:
    """Swaps a formula's names and strings for placeholders, and notes the functions that it calls."""

    #: The names of the Python functions that the fit called.
    own: frozenset[str]
    names: dict[str, list[str]] = field(default_factory=dict)
    strings: dict[str, str] = field(default_factory=dict)
    functions: set[str] = field(default_factory=set)

    def blank(self, node: Node) -> Node:
        key = f"p{len(self.names) + len(self.strings)}"
        if isinstance(node, Name):
            self.names[key] = [node.name] if node.owner is None else [node.owner, node.name]
            return Name(key)
        if isinstance(node, Constant) and isinstance(node.value, str):
            self.strings[key] = node.value
            return Name(key)
        if isinstance(node, Unary):
            return replace(node, operand=self.blank(node.operand))
        if isinstance(node, Chain):
            return replace(node, operands=tuple(map(self.blank, node.operands)))
        if isinstance(node, Call):
            self.functions.add(_r_function(node, self.own))
            return replace(node, arguments=tuple(map(self.blank, node.arguments)))
        return node


def build_request(fit: Fit, engine: str) -> dict[str, Any]:
    """All that R needs to fit the model on its own."""
    recipe, panel, template = fit._recipe, fit.panel, _Template(fit._recipe.functions)
    tree = parse(recipe.expanded_formula)
    text = template.blank(tree).text
    # The fit does not keep its subset, so under one R is offered the rows that were used.
    eligible = np.full(recipe.n_rows, fit.nobs + fit.n_dropped == recipe.n_rows)
    eligible[recipe.kept] = True
    options = ("method", "taus", "tauw", "cre", "joint", "tau_intercepts")
    return {
        "formula": {
            "names": template.names,
            "strings": template.strings,
            "template": text,
            "functions": sorted(template.functions),
        },
        "variables": _variables(tree, recipe.variables()),
        "eligible": eligible,
        "absorbed": list(fit._design.absorbed),
        "weights": recipe.weights(),
        "periods": recipe.periods(),
        "contrasts": {_frame_name(name): _contrast(choice) for name, choice in recipe.contrasts.items()},
        "panel": {"lambda": float(panel.lambda_), **{name: getattr(panel, name) for name in options}},
        "maxiter": max(fit.control.maxiter, _R_MAXITER),
        "engine": engine,
    }


def _r_function(call: Call, own: frozenset[str]) -> str:
    if call.function not in (*R_FUNCTIONS, "lag", "lead", "diff") or call.function in own:
        raise FormulaError(
            f"R cannot evaluate {call.text}, because {call.function} is a Python function. "
            "Store its result in a column, fit the model on that column, and compare that fit."
        )
    return call.function


def _variables(tree: Node, raw: dict[str, Any]) -> dict[str, Any]:
    """By name; `df$col` is an entry of the list `df`. A variable that the formula removes is not needed."""
    response, right = split(tree, "~")
    regressors, *others = split(without_parentheses(right), "|")
    correlated = others[1:]  # after the id, if there is one
    measured = {name.key for part in (response, regressors, *correlated) for name in names_in(part)}
    variables: dict[str, Any] = {}
    for name in names_in(tree):
        if name.key in raw:
            holder = variables if name.owner is None else variables.setdefault(name.owner, {})
            holder[name.name] = _variable(raw[name.key], is_label=name.key not in measured)
    return variables


def _variable(raw: Any, *, is_label: bool) -> Any:
    """The R type that a user would hold these values in."""
    if isinstance(raw, pd.DataFrame) and raw.shape[1] == 1:
        raw = raw.iloc[:, 0]
    if not isinstance(raw, pd.Series):
        return raw
    if isinstance(raw.dtype, pd.ArrowDtype) and hasattr(raw.dtype.pyarrow_dtype, "index_type"):
        raw = raw.array.__arrow_array__().to_pandas()
    kind, present = pd.api.types.infer_dtype(raw.dropna()), raw.dropna()
    if kind == "period" or (kind == "integer" and is_label and present.abs().max() >= 2**31):
        return raw.astype("category").cat.rename_categories(str)
    if kind.startswith("datetime"):
        stamps = pd.to_datetime(raw)
        return stamps.dt.date if stamps.dt.normalize().equals(stamps) else stamps
    if kind.startswith("timedelta"):
        return pd.to_timedelta(raw) / pd.Timedelta(days=1)
    return raw.map(str, na_action="ignore") if kind in ("mixed", "mixed-integer") else raw


def _frame_name(name: str) -> str:
    """A model frame names a plain variable without its backticks."""
    node = parse(name)
    return node.name if isinstance(node, Name) and node.owner is None else name


def _contrast(choice: Any) -> Any:
    if isinstance(choice, str):
        return choice.replace("_", ".")
    frame = pd.DataFrame(choice).astype(float)
    unnamed = isinstance(frame.columns, pd.RangeIndex)
    return frame.to_numpy() if unnamed else frame
