"""Cut the text of an R expression into tokens."""

from __future__ import annotations

import re
from typing import NamedTuple

from .errors import FormulaError
from .limits import MAX_LENGTH
from .spelling import KEYWORDS, MISSING, NAME
from .syntax import Constant, Name, Node

_COMMON = rf"""
    (?P<space>\s+)
  | (?P<number>(?:0[xX][0-9a-fA-F]{{1,13}}|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)L?)
  | (?P<name>{NAME})
  | (?P<quoted>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`(?:[^`\\]|\\.)+`)
  | (?P<symbol>%(?:in|[/*ox])?%|<<-|<-|->|\|>|\*\*|[<>=!]=|&&|\|\||::|.)
"""
_TOKEN = re.compile(_COMMON, re.VERBOSE | re.DOTALL)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)", re.DOTALL)
_ESCAPED = {"n": "\n", "t": "\t", "r": "\r", "\\": "\\", '"': '"', "'": "'", "`": "`"}
_CONSTANTS = {
    "TRUE": True,
    "FALSE": False,
    **dict.fromkeys(MISSING),
    "Inf": float("inf"),
    "NaN": float("nan"),
}
_QUERY_CONSTANTS = {**_CONSTANTS, "True": True, "False": False}
_QUERY_SYMBOLS = {"and": "&", "or": "|", "not": "!", "~": "!", "in": "%in%", "%": "%%"}


class Token(NamedTuple):
    """An operator or bracket in `symbol`, or else a name or literal in `atom`."""

    symbol: str
    atom: Node | None
    start: int


def tokenize(text: str, *, query: bool = False) -> list[Token]:
    """Return the tokens, closed by one whose symbol is "end". A query may use pandas' spellings too."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    constants = _QUERY_CONSTANTS if query else _CONSTANTS
    tokens = []
    for match in _TOKEN.finditer(text):
        kind, word, start = match.lastgroup, match.group(), match.start()
        if query and word in _QUERY_SYMBOLS:
            tokens.append(Token(_QUERY_SYMBOLS[word], None, start))
        elif word in constants:
            tokens.append(Token("", Constant(constants[word]), start))
        elif kind == "symbol" or word in KEYWORDS or word == "NULL":
            tokens.append(Token("^" if word == "**" else word, None, start))
        elif kind != "space":
            tokens.append(Token("", _atom(kind, word), start))
    return [*tokens, Token("end", None, len(text))]


def _atom(kind: str | None, word: str) -> Node:
    if kind == "name":
        return Name(word)
    if kind == "number":
        digits = word.removesuffix("L").lower()
        return Constant(float.fromhex(digits) if digits.startswith("0x") else float(digits))
    inside = _ESCAPE.sub(_unescape, word[1:-1])
    return Name(inside) if word[0] == "`" else Constant(inside)


def _unescape(match: re.Match[str]) -> str:
    code = match.group(1)
    if len(code) > 1 and not 0xD800 <= int(code[1:], 16) <= 0xDFFF:
        return chr(int(code[1:], 16))
    if code not in _ESCAPED:
        raise FormulaError(f"The escape \\{code} is not supported; type the character itself.")
    return _ESCAPED[code]
