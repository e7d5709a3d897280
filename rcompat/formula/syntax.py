"""The tree of an R expression. Each node's `text` is the expression as R prints it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from .spelling import spell_name, spell_number, spell_string

_UNSPACED = frozenset({"^", ":", "/", "%%", "%/%"})


class Node:
    """An expression."""

    @cached_property
    def text(self) -> str:
        """The expression with R's spacing."""
        return self._spell()

    @property
    def children(self) -> tuple[Node, ...]:
        """The expressions directly inside this one."""
        return ()

    def _spell(self) -> str:
        raise NotImplementedError


@dataclass(eq=False)
class Constant(Node):
    """A literal; `None` is R's `NA`."""

    value: float | str | bool | None

    def _spell(self) -> str:
        if self.value is None:
            return "NA"
        if isinstance(self.value, bool):
            return str(self.value).upper()
        return spell_string(self.value) if isinstance(self.value, str) else spell_number(self.value)


@dataclass(eq=False)
class Name(Node):
    """A variable: `name`, or `owner$name`. With `outside`, a query's `@name`."""

    name: str
    owner: str | None = None
    outside: bool = False

    @property
    def key(self) -> str:
        """The variable's name without backticks."""
        return self.name if self.owner is None else f"{self.owner}${self.name}"

    def _spell(self) -> str:
        prefix = ("@" if self.outside else "") + ("" if self.owner is None else spell_name(self.owner) + "$")
        return prefix + spell_name(self.name)


@dataclass(eq=False)
class Unary(Node):
    """A prefix operator, or `(` for an expression in parentheses."""

    operator: str
    operand: Node

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.operand,)

    def _spell(self) -> str:
        return self.operator + self.operand.text + (")" if self.operator == "(" else "")


@dataclass(eq=False)
class Chain(Node):
    """Operators of one precedence, applied from left to right. A long sum stays a shallow tree."""

    operands: tuple[Node, ...]
    operators: tuple[str, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        return self.operands

    def steps(self) -> Iterator[tuple[str, Node]]:
        """Each operator with the operand on its right."""
        return zip(self.operators, self.operands[1:], strict=True)

    def _spell(self) -> str:
        rest = ((op if op in _UNSPACED else f" {op} ") + right.text for op, right in self.steps())
        return self.operands[0].text + "".join(rest)


@dataclass(eq=False)
class Call(Node):
    """A function call; `keywords` has each argument's name, or `None`."""

    function: str
    arguments: tuple[Node, ...]
    keywords: tuple[str | None, ...]
    package: str | None = None

    @property
    def children(self) -> tuple[Node, ...]:
        return self.arguments

    def _spell(self) -> str:
        inside = (
            argument.text if keyword is None else f"{spell_name(keyword)} = {argument.text}"
            for keyword, argument in zip(self.keywords, self.arguments, strict=True)
        )
        prefix = f"{self.package}::" if self.package else ""
        return f"{prefix}{spell_name(self.function)}({', '.join(inside)})"


def without_parentheses(node: Node) -> Node:
    """Strip the parentheses around a whole expression."""
    while isinstance(node, Unary) and node.operator == "(":
        node = node.operand
    return node


def split(node: Node, operator: str) -> tuple[Node, ...]:
    """The operands that `operator` joins at the top of an expression."""
    if isinstance(node, Chain) and set(node.operators) == {operator}:
        return node.operands
    return (node,)


def names_in(node: Node) -> Iterator[Name]:
    """Every variable that an expression names, from left to right."""
    if isinstance(node, Name):
        yield node
    for child in node.children:
        yield from names_in(child)
