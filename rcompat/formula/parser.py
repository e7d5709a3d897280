"""Parse R expressions, with R's precedence."""

from __future__ import annotations

from functools import lru_cache
from itertools import pairwise

from .errors import FormulaError
from .limits import MAX_DEPTH
from .spelling import KEYWORDS
from .syntax import Call, Chain, Constant, Name, Node, Unary
from .tokens import Token, tokenize

_TILDE, _OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SPECIAL, _COLON, _SIGN, _POWER = range(1, 12)
_INFIX = {
    "~": _TILDE,
    "|": _OR,
    "&": _AND,
    **dict.fromkeys(["<", ">", "<=", ">=", "==", "!="], _COMPARE),
    **dict.fromkeys(["+", "-"], _SUM),
    **dict.fromkeys(["*", "/"], _PRODUCT),
    **dict.fromkeys(["%in%", "%%", "%/%"], _SPECIAL),
    ":": _COLON,
    "^": _POWER,
}
_PREFIX = {"~": _TILDE, "!": _NOT, "+": _SIGN, "-": _SIGN}
_ADVICE = {
    "end": "the text ends too early; look for a missing term or parenthesis",
    "[": "indexing with `[` is not supported; write `df$col`, or make the column first",
    "&&": "`&&` is not supported; use `&`",
    "||": "`||` is not supported; use `|`",
    "<-": "assignment with `<-` is not supported; to compare with a negative number, write `< -`",
    "=": "`=` only names an argument; write `~` after the response, and `==` to compare",
    "%": "this `%` operator is not supported; there are `%in%`, `%%` and `%/%`",
    "_": "a name that starts with `_` needs backticks",
    **dict.fromkeys("\"'`", "this quote is empty or never closed"),
    **{
        word: f"R's `{word}` is not supported; if it is the name of a column, put it in backticks"
        for word in [*KEYWORDS, "NULL"]
    },
    **{s: f"R's `{s}` is not supported" for s in ["{", "<<-", "->", "|>", "%*%", "%o%", "%x%", "@", "#"]},
}


@lru_cache(maxsize=256)
def parse(text: str) -> Node:
    """Parse a formula or any other R expression.

    >>> parse("y~I(x**2)+log(a / b)|id").text
    'y ~ I(x^2) + log(a/b) | id'
    """
    return _Parser(text, tokenize(text)).whole()


@lru_cache(maxsize=256)
def parse_query(text: str) -> Node:
    """Parse a condition on rows, written as in R or as for `DataFrame.query`.

    >>> parse_query("g not in ['a', 'b'] and 0 < x <= 1").text
    '!g %in% c("a", "b") & (0 < x & x <= 1)'
    """
    return _QueryParser(text, tokenize(text, query=True)).whole()


class _Parser:
    """Precedence climbing over a list of tokens."""

    def __init__(self, text: str, tokens: list[Token]) -> None:
        self.text, self.tokens = text, tokens
        self.at = self.depth = 0

    def whole(self) -> Node:
        tree = self.expression(0)
        self.expect("end")
        level = [tree]
        for _ in range(MAX_DEPTH):
            level = [child for node in level for child in node.children]
        if level:
            raise _too_deep()
        return tree

    def expression(self, above: int) -> Node:
        """Read operands joined by operators that bind tighter than `above`."""
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise _too_deep()
        left = self.operand()
        while (precedence := self.precedence()) > above:
            left = self.chain(left, precedence)
        self.depth -= 1
        return left

    def precedence(self) -> int:
        return _INFIX.get(self.tokens[self.at].symbol, 0)

    def chain(self, first: Node, precedence: int) -> Node:
        operands, operators = [first], []
        while self.precedence() == precedence:
            operators.append(self.advance().symbol)
            operands.append(self.expression(precedence - (precedence == _POWER)))
        if precedence == _COMPARE and len(operators) > 1:
            return self.comparisons(operands, operators)
        return Chain(tuple(operands), tuple(operators))

    def comparisons(self, operands: list[Node], operators: list[str]) -> Node:
        raise self.error("comparisons cannot be chained; write `a < x & x < b`")

    def operand(self) -> Node:
        token = self.tokens[self.at]
        if token.symbol in _PREFIX:
            return Unary(self.advance().symbol, self.expression(_PREFIX[token.symbol]))
        if self.accept("("):
            inside = self.expression(0)
            self.expect(")")
            return Unary("(", inside)
        if token.atom is None:
            raise self.error()
        self.advance()
        return self.after_name(token.atom) if isinstance(token.atom, Name) else token.atom

    def after_name(self, name: Name) -> Node:
        if self.accept("$"):
            return Name(self.word(), owner=name.name)
        if self.accept("::"):
            function = self.word()
            self.expect("(")
            return self.call(function, name.name)
        return self.call(name.name, None) if self.accept("(") else name

    def call(self, function: str, package: str | None, closer: str = ")") -> Call:
        arguments: list[Node] = []
        keywords: list[str | None] = []
        while not self.accept(closer):
            if arguments:
                self.expect(",")
            named = self.tokens[self.at].atom is not None and self.tokens[self.at + 1].symbol == "="
            keywords.append(self.word() if named else None)
            self.at += named
            arguments.append(self.expression(0))
        return Call(function, tuple(arguments), tuple(keywords), package)

    def word(self) -> str:
        atom = self.tokens[self.at].atom
        word = atom.name if isinstance(atom, Name) else atom.value if isinstance(atom, Constant) else None
        if not isinstance(word, str):
            raise self.error("a name is expected")
        self.advance()
        return word

    def advance(self) -> Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def accept(self, symbol: str) -> bool:
        found = self.tokens[self.at].symbol == symbol
        self.at += found
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.error()

    def error(self, problem: str | None = None) -> FormulaError:
        token = self.tokens[self.at]
        if problem is None and token.atom is not None:
            problem = f"an operator is missing before {token.atom.text}; a name with spaces needs backticks"
        problem = problem or _ADVICE.get(token.symbol, f"`{token.symbol}` is not expected here")
        near = self.text[max(token.start - 30, 0) : token.start + 20]
        return FormulaError(f"Cannot read {near!r} at character {token.start + 1}: {problem}.")


class _QueryParser(_Parser):
    """Adds `@name`, lists, `not in` and chained comparisons, and gives `in` Python's precedence."""

    def precedence(self) -> int:
        return _COMPARE if self.membership() else super().precedence()

    def membership(self) -> int:
        """The number of tokens in the `in` or `not in` that comes next, if one does."""
        negated = self.tokens[self.at].symbol == "!"
        token = self.tokens[self.at + negated]
        return 1 + negated if token.symbol == "%in%" and self.text[token.start] != "%" else 0

    def chain(self, first: Node, precedence: int) -> Node:
        length = self.membership()
        if not length:
            return super().chain(first, precedence)
        self.at += length
        table = self.call("c", None) if self.accept("(") else self.expression(_COMPARE)
        test = Chain((first, table), ("%in%",))
        return test if length == 1 else Unary("!", test)

    def comparisons(self, operands: list[Node], operators: list[str]) -> Node:
        if not {"!", "%in%"}.isdisjoint(operators):
            raise self.error("`in` cannot follow a comparison; add parentheses")
        tests = tuple(Chain(pair, (op,)) for pair, op in zip(pairwise(operands), operators, strict=True))
        return Unary("(", Chain(tests, ("&",) * (len(tests) - 1)))

    def operand(self) -> Node:
        if self.accept("@"):
            return Name(self.word(), outside=True)
        return self.call("c", None, "]") if self.accept("[") else super().operand()


def _too_deep() -> FormulaError:
    return FormulaError(f"The formula is nested more than {MAX_DEPTH} deep; make the column first.")
