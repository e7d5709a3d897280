"""Reading R's syntax: precedence, spacing, refusals and limits."""

import random
import time

import pytest

from rcompat.formula import FormulaError, expand, parse
from rcompat.formula.spelling import spell_number
from rcompat.formula.syntax import Call, Chain, Unary
from rcompat.session import function

OPERATORS = ["+", "-", "*", "/", "^", "**", ":", "%%", "%/%", "%in%", "&", "|", "<", "==", ">="]
ATOMS = ["a", "b.c", "`d e`", "`f`", "1", ".5", "1e5", "1200000", "1e-4", "0x1F", "'it\\'s'", "TRUE", "d$x"]


def random_expression(rng, depth):
    if depth == 0:
        return rng.choice(ATOMS)
    a, b = (random_expression(rng, rng.randrange(depth)) for _ in range(2))
    joined = f"{a} {rng.choice(OPERATORS)}  {b}"
    return rng.choice([joined] * 5 + [f"-{a}", f"!{a}", f"( {a})", f"f({a},k={b})"])


def bracketed(node):
    """The tree in prefix form."""
    if isinstance(node, Chain):
        text = bracketed(node.operands[0])
        for operator, operand in node.steps():
            text = f"[{operator} {text} {bracketed(operand)}]"
        return text
    if isinstance(node, Unary | Call):
        head = node.operator if isinstance(node, Unary) else node.function
        return f"[{head} {' '.join(map(bracketed, node.children))}]"
    return node.text


@pytest.mark.quantreg
def test_trees_and_spacing_are_rs():
    read = function("""function(texts) {
      show <- function(e) {
        if (!is.call(e) || identical(e[[1]], as.name("$"))) return(deparse1(e, backtick = TRUE))
        paste0("[", as.character(e[[1]]), " ", paste(sapply(as.list(e)[-1], show), collapse = " "), "]")
      }
      lapply(texts, function(text) tryCatch({e <- str2lang(text); c(show(e), deparse1(e, backtick = TRUE))},
                                            error = function(e) "refused"))
    }""")
    rng = random.Random(1)
    texts = [random_expression(rng, 5) for _ in range(1000)]
    for text, expected in zip(texts, read(texts), strict=True):
        if expected == ["refused"]:
            with pytest.raises(FormulaError):
                parse(text)
        else:
            assert [bracketed(parse(text)), parse(text).text] == expected, text


@pytest.mark.quantreg
def test_numbers_are_written_as_r_writes_them():
    numbers = [s * m * 10.0**e for s in (1, -1) for m in (1, 1.2, 1 / 3, 123.456) for e in range(-8, 13)]
    assert list(map(spell_number, numbers)) == function("function(x) as.character(x)")(numbers)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("x[1]", r"indexing with `\[`"),
        ("I(a && b)", "`&&`"),
        ("I(a %*% b)", r"`%\*%`"),
        ("I(a % b)", "`%`"),
        ("I(a // b)", "`/` is not expected"),
        ("I(x<-1)", "assignment"),
        ("if (a) b else c", "`if`"),
        ("I(a if b else c)", "`if`"),
        ("I(a and b)", "operator is missing before and"),
        ("function(x) x", "`function`"),
        ("{x + 1}", "`{`"),
        ("x |> log()", r"`\|>`"),
        ("I(0 < x < 1)", "chained"),
        ("y = x", "`~` after the response"),
        ("log(x", "ends too early"),
        ("`x", "never closed"),
        ("firm size", "backticks"),
        ("__import__('os')", "backticks"),
    ],
)
def test_unsupported_syntax_is_named(text, named):
    with pytest.raises(FormulaError, match=named):
        parse(text)


@pytest.mark.parametrize("text", ["2 * x", "1 * x", "x:1", "x^0.5", "x^z", "x / 100", "'x'", "(a | b)"])
def test_arithmetic_outside_a_call_is_refused(text):
    with pytest.raises(FormulaError, match=r"I\("):
        expand(parse(text))


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("x + " * 20_000 + "x", "50,000"),
        ("(" * 5000 + "x" + ")" * 5000, "50 deep"),
        ("-" * 5000 + "x", "50 deep"),
        ("x^" * 5000 + "x", "50 deep"),
        ("f(" * 20 + "x" + "^2:2*2+2>2)" * 20, "50 deep"),
        ("*".join(f"x{i}" for i in range(60)), "5,000 terms"),
        ("(" + "+".join(f"x{i}" for i in range(3000)) + ")^9", "5,000 terms"),
    ],
    ids=range(7),
)
def test_limits_refuse_quickly(text, limit):
    start = time.process_time()
    with pytest.raises(FormulaError, match=limit):
        expand(parse(text))
    assert time.process_time() - start < 3


def test_a_long_sum_is_within_the_limits():
    assert len(expand(parse(" + ".join(f"x{i}" for i in range(2000)))).terms) == 2000
