"""R's formula dialect: syntax, terms, functions, and the names and order of `model.matrix`."""

from .errors import FormulaError, OperandError
from .evaluate import Evaluator, Memory
from .matrix import Layout, lay_out
from .parser import parse, parse_query
from .terms import Terms, expand

__all__ = [
    "Evaluator",
    "FormulaError",
    "Layout",
    "Memory",
    "OperandError",
    "Terms",
    "expand",
    "lay_out",
    "parse",
    "parse_query",
]
