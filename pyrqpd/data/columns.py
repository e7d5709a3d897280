"""Plan and fill the columns of X."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyrqpd.cautions import Caution, warn
from pyrqpd.data.cre import Correlated
from pyrqpd.data.design import INTERCEPT
from pyrqpd.data.labels import check_numbers_as_text, warn_about_baseline, warn_about_labels
from pyrqpd.data.parts import Parts
from pyrqpd.errors import DataError
from pyrqpd.solver.problem import Matrix
from pyrqpd.solver.wide.matrix import WIDE
from pyrqpd.system import saved
from rcompat.formula import Evaluator, FormulaError, Layout, OperandError, parse
from rcompat.formula.errors import hearing_doubts, some
from rcompat.formula.limits import MAX_COLUMNS
from rcompat.formula.matrix import is_categorical
from rcompat.formula.syntax import Call, Chain, Node, without_parentheses
from rcompat.formula.values import Factor, Floats, Number, Rows, Value


@saved.kind("columns")
@dataclass(frozen=True, eq=False)
class Columns:
    """The intercept, the regressors, the CRE columns and the dummies of further factors, in that order."""

    intercept: bool
    regressors: Layout
    correlated: Correlated | None
    dummies: Layout

    @cached_property
    def _blocks(self) -> tuple[list[str], ...]:
        correlated = [] if self.correlated is None else self.correlated.names
        return [INTERCEPT] if self.intercept else [], self.regressors.names, correlated, self.dummies.names

    @property
    def names(self) -> tuple[str, ...]:
        """R's name for each column."""
        return tuple(name for block in self._blocks for name in block)

    @property
    def is_wide(self) -> bool:
        """Whether there are so many dummies that X is built sparse."""
        return self.correlated is None and self.regressors.n_dummies + self.dummies.n_dummies > WIDE

    def check(self) -> None:
        """Refuse too many columns, and two with one name."""
        names = self.names
        if len(names) > MAX_COLUMNS:
            raise FormulaError(f"The model has {len(names):,} columns; the limit is {MAX_COLUMNS:,}.")
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise DataError(
                f"More than one column of the model is named {some(repeated)}. "
                "Remove the repeated term, or rename a variable."
            )

    def build(
        self,
        values: Mapping[str, Value],
        factors: Mapping[str, Value],
        rows: Rows,
        by_unit: Floats | None,
        units: Rows | None,
    ) -> Matrix:
        """Allocate X once and fill it. Row j takes its CRE columns from `by_unit[units[j]]`."""
        if self.is_wide:
            ones = sparse.csr_array(np.ones((len(rows), int(self.intercept))))
            terms = *self.regressors.sparse_terms(values, rows), *self.dummies.sparse_terms(factors, rows)
            return sparse.hstack([ones, *terms], format="csr")
        first, second, third, width = np.cumsum([len(block) for block in self._blocks])
        X = np.empty((len(rows), width), order="F")
        X[:, :first] = 1
        self.regressors.fill(X[:, first:second], values, rows)
        if by_unit is not None and units is not None:
            for column, per_unit in zip(X.T[second:third], by_unit.T, strict=True):
                np.take(per_unit, units, out=column, mode="clip")
        self.dummies.fill(X[:, third:], factors, rows)
        return X


@contextmanager
def blaming_the_data() -> Iterator[None]:
    """Report values that do not suit a formula as a fault of the data, and doubtful ones as a caution."""
    try:
        with hearing_doubts(lambda text, name: warn(Caution("numbers-as-text", text, (name,)))):
            yield
    except OperandError as error:
        raise DataError(str(error)) from None


def evaluate_columns(evaluate: Evaluator, nodes: Iterable[Node], n: int) -> dict[str, Value]:
    """Evaluate variables that must each have a value in every row."""
    values: dict[str, Value] = {}
    for node in nodes:
        if node.text not in values:
            value = values[node.text] = evaluate(node)
            if len(value) != n:
                raise DataError(
                    f"{node.text} has length {len(value):,}, but the data have {n:,} rows. "
                    "Each term needs a value in every row."
                )
    return values


def sum_of_offsets(parts: Parts, values: Mapping[str, Value], rows: Rows | slice) -> Floats | None:
    """What the formula's `offset()` terms add to the fit, if it has any."""
    offsets = [values[node.text].floats()[rows] for node in parts.regressors.offsets]
    return np.sum(offsets, axis=0) if offsets else None


def check_text(nodes: Iterable[Node], values: Mapping[str, Value], rows: Rows) -> None:
    """Look over the text among the regressors, unless the formula asked for text."""
    for node in nodes:
        value = values[node.text]
        deliberate = isinstance(node, Call) and node.function == "as.character"
        if isinstance(value, Factor) and value.is_text and not deliberate:
            check_numbers_as_text(value, rows)
            warn_about_labels(value, rows, "levels")
            warn_about_baseline(value, rows)


def polynomial_columns(nodes: Iterable[Node], layout: Layout, contrasts: Mapping[str, Any]) -> list[str]:
    """The variables that get polynomial contrasts without being asked. Two levels get a warning."""
    parts = {part.variable: part for term in layout.terms for part in term if part.suffixes[0] == ".L"}
    unasked = parts.keys() - contrasts.keys()
    found = [node for node in nodes if node.text in unasked and not _asks_for_order(node)]
    for node in found:
        if (levels := parts[node.text].levels) is not None and len(levels) == 2 and levels.dtype.kind == "O":
            is_wrapped = isinstance(node, Call) and node.function in ("factor", "as.factor")
            name = node.children[0].text if is_wrapped else node.text
            warn(
                Caution(
                    "ordered-factor",
                    f"{name} is an ordered category, as read_stata makes of value labels, so {node.text}.L "
                    f"is its effect over the square root of 2. For the effect, write factor({name}, ordered "
                    "= FALSE), or read the file with order_categoricals=False.",
                    (node.text,),
                )
            )
    return [node.text for node in found]


def _asks_for_order(node: Node) -> bool:
    """Whether the formula itself makes this variable ordered. As in R, `factor()` only keeps an order."""
    if isinstance(node, Call):
        names = [node.function.removeprefix("as."), *filter(None, node.keywords)]
        if any(name.startswith("ord") for name in names):
            return True
    return any(map(_asks_for_order, node.children))


def warn_of_self_interactions(node: Node, values: Mapping[str, Value]) -> None:
    """In R's formulas `x:x`, `x * x` and `x^2` are just x, whereas Stata's `c.x#c.x` is its square."""
    if isinstance(node, Call):
        return
    if isinstance(node, Chain) and set(node.operators) <= {":", "*", "^"}:
        names = [without_parentheses(operand).text for operand in node.operands]
        repeated = names[:1] if "^" in node.operators else [n for n, k in Counter(names).items() if k > 1]
        for name in repeated:
            if type(values.get(name)) is Number:
                warn(
                    Caution(
                        "self-interaction",
                        f"As in R, {node.text} does not multiply {name} by itself, so the model has no power "
                        f"of {name} from this term. For the square, write I({name}^2).",
                        (name,),
                    )
                )
    for child in node.children:
        warn_of_self_interactions(child, values)


def read_contrasts(contrasts: Any, values: Mapping[str, Value]) -> dict[str, Any]:
    """Key the user's contrasts by R's name of each factor among `values`."""
    if contrasts is None:
        return {}
    if not isinstance(contrasts, Mapping):
        raise FormulaError("contrasts= must be a dict, such as {'g': 'contr.sum'}.")
    factors = [name for name, value in values.items() if is_categorical(value)]
    bare = {name.strip("`"): name for name in factors}
    chosen = {}
    for key, choice in contrasts.items():
        name = bare.get(key) or parse(str(key)).text
        if name not in factors:
            raise FormulaError(
                f"contrasts= names {key!r}, which is not a factor among the regressors. "
                f"The factors are: {some(factors) or 'none'}."
            )
        chosen[name] = choice.copy() if hasattr(choice, "copy") else choice
    return chosen
