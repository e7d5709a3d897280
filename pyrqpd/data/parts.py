"""The parts of a panel formula: `response ~ regressors | id + factors | correlated`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from pyrqpd.system import saved
from rcompat.formula import FormulaError, Terms, expand, parse
from rcompat.formula.spelling import spell_name
from rcompat.formula.syntax import Call, Chain, Name, Node, names_in, split, without_parentheses
from rcompat.formula.terms import uses_dot
from rcompat.formula.tokens import tokenize

#: What the units are called if the formula has no id.
ROW = "row"


@saved.kind("formula")
@dataclass(frozen=True, eq=False)
class Parts:
    """A panel formula, split at its bars and expanded into terms."""

    text: str
    #: The text with `.` written out.
    expanded: str
    response: Node
    regressors: Terms
    #: None if the formula has no id.
    unit: Node | None
    #: The factors after the id, one term each.
    factors: Terms
    correlated: Terms | None
    #: In `y ~ x | id | d ~ z`: d, which is among the regressors too, and z.
    endogenous: Terms | None = None
    instruments: Terms | None = None

    @property
    def unit_name(self) -> str:
        """The id expression as R prints it."""
        return ROW if self.unit is None else self.unit.text


class Sides(NamedTuple):
    """A formula's parts as they were typed."""

    response: Node
    regressors: Node
    #: The id with any further factors.
    ids: Node | None = None
    correlated: Node | None = None
    endogenous: Node | None = None
    instruments: Node | None = None


@lru_cache(maxsize=256)
def split_formula(formula: str, is_cre: bool, allow_no_id: bool = False) -> Sides:
    """Split at the bars and at each `~`."""
    usage = "y ~ x | id | z" if is_cre else "y ~ x | id"
    sides = split(parse(formula), "~")
    if len(sides) == 3 and not is_cre:
        return _split_instrumented(*sides, allow_no_id=allow_no_id)
    if len(sides) != 2:
        raise FormulaError(f"A formula needs a response and one `~`, as in {usage}.")
    parts = split(without_parentheses(sides[1]), "|")
    if len(parts) == 1 and not allow_no_id:
        raise FormulaError(
            f"The formula has no bar. Name the units after one, as in {usage}. For independent rows, use "
            "panel('pooled') or panel('mm'), which need no id."
        )
    if is_cre and len(parts) <= 2:
        raise FormulaError(
            f"method='cre' needs a third part with the variables that the effects depend on, as in {usage}."
        )
    if len(parts) > (3 if is_cre else 2):
        advice = " A third part is for panel(method='cre')." if len(parts) == 3 else ""
        raise FormulaError(f"The formula has {len(parts)} parts, but the model is written {usage}.{advice}")
    return Sides(sides[0], *parts)


def _split_instrumented(response: Node, middle: Node, instruments: Node, *, allow_no_id: bool) -> Sides:
    parts = split(middle, "|")
    if len(parts) not in (2, 3) or len(split(instruments, "|")) > 1:
        raise FormulaError("A formula has one `~`, unless it has instruments, as in y ~ x | id | d ~ z.")
    if len(parts) == 2 and not allow_no_id:
        raise FormulaError(
            "The formula has instruments and no id. Name the units, as in y ~ x | id | d ~ z. For "
            "independent rows, use panel('pooled'), which needs no id."
        )
    ids = parts[1] if len(parts) == 3 else None
    return Sides(response, parts[0], ids, endogenous=parts[-1], instruments=instruments)


def has_instruments(formula: object) -> bool:
    """Whether a formula has a second `~`."""
    return isinstance(formula, str) and len(split(parse(formula), "~")) == 3


def expand_formula(formula: str, sides: Sides, columns: list[str]) -> Parts:
    """Expand each part. `.` stands for the `columns` that neither the response nor the ids name."""
    text, response = parse(formula).text, sides.response
    dot: tuple[str, ...] = ()
    with_terms = (sides.regressors, sides.correlated, sides.endogenous, sides.instruments)
    if "." in formula and any(uses_dot(node) for node in with_terms if node is not None):
        taken = {name.name for node in (response, sides.ids) if node is not None for name in names_in(node)}
        dot = tuple(column for column in columns if column not in taken)
    ids = _split_ids(sides.ids)
    if sides.endogenous is not None and sides.instruments is not None:
        return _instrumented(
            text, response, sides.regressors, ids, [sides.endogenous, sides.instruments], dot
        )
    third = None if sides.correlated is None else expand(sides.correlated, None, dot)
    if third is not None and not third.terms:
        raise FormulaError("The third part of the formula names no variable, as z does in y ~ x | id | z.")
    regressors = expand(sides.regressors, response, dot)
    return Parts(text, _write_out_dot(text, dot), response, regressors, *ids, third)


def _instrumented(
    text: str,
    response: Node,
    exogenous: Node,
    ids: tuple[Node | None, Terms],
    sides: list[Node],
    dot: tuple[str, ...],
) -> Parts:
    named = {name.name for side in sides for name in names_in(side)}
    dot = tuple(column for column in dot if column not in named)
    parts = [expand(node, response, dot) for node in (exogenous, *sides)]
    others, endogenous, instruments = (
        {frozenset(one.variables[i].text for i in term) for term in one.terms} for one in parts
    )
    if len(endogenous) != 1 or not instruments:
        raise FormulaError(
            "In y ~ x | id | d ~ z, d is one endogenous term, and z is one instrument or more."
        )
    if endogenous & (others | instruments) or instruments & others:
        raise FormulaError(
            "In y ~ x | id | d ~ z, each term belongs in one place only: among x, as d, or among z."
        )
    regressors = expand(Chain((exogenous, sides[0]), ("+",)), response, dot)
    return Parts(text, _write_out_dot(text, dot), response, regressors, *ids, None, *parts[1:])


def _write_out_dot(text: str, dot: tuple[str, ...]) -> str:
    if dot:
        for token in reversed(tokenize(text)):
            if isinstance(token.atom, Name) and token.atom.text == ".":
                text = f"{text[: token.start]}({' + '.join(map(spell_name, dot))}){text[token.start + 1 :]}"
    return text


def _split_ids(ids: Node | None) -> tuple[Node | None, Terms]:
    if ids is None:
        return None, Terms((), (), intercept=True)
    nodes = [without_parentheses(node) for node in split(without_parentheses(ids), "+")]
    for node in nodes:
        if not isinstance(node, Name | Call) or node.text == ".":
            advice = " To cross two ids, write interaction(a, b)." if isinstance(node, Chain) else ""
            raise FormulaError(f"After the bar comes `id` or `id + year`, not {ids.text}.{advice}")
    if len({node.text for node in nodes}) < len(nodes):
        raise FormulaError(f"{ids.text} names a factor twice; remove one.")
    return nodes[0], Terms(tuple(nodes[1:]), tuple((i,) for i in range(len(nodes) - 1)), intercept=True)
