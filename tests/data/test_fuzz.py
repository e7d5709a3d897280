"""Any text gives a sound design or one of our own errors."""

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pyrqpd.data import prepare
from pyrqpd.errors import DataError
from rcompat.formula import FormulaError, parse
from rcompat.formula.evaluate import R_FUNCTIONS
from tests.cautions import allows

FUZZ = settings(
    max_examples=200,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
COLUMNS = ["x", "k", "t", "g", "o", "h", "flag", "gaps", "day", "firm.size"]
ATOMS = [*COLUMNS * 2, "0", "1", "2", "3", ".5", "1e308", "Inf", "NA", "TRUE", "F", "'a'", "''", ".", "1:3"]
OPERATORS = ["+", "-", "*", "/", ":", "^", "%in%", "%%", "%/%", "==", "<", "&", "|"]
KEYWORDS = ["", "", "", "", "levels=", "labels=", "ref=", "raw=", "na.rm=", "df=", "knots=", "by=", "right="]


def compound(inner):
    argument = st.builds("{}{}".format, st.sampled_from(KEYWORDS), inner)
    call = st.builds(
        lambda name, first, others: f"{name}({', '.join([first, *others])})",
        st.sampled_from([*R_FUNCTIONS, "lag", "diff"]),
        inner,
        st.lists(argument, max_size=2),
    )
    infix = st.builds("{} {} {}".format, inner, st.sampled_from(OPERATORS), inner)
    return st.one_of(
        call, infix, st.builds(str.format, st.sampled_from(["({})", "I({})", "-{}", "!{}"]), inner)
    )


EXPRESSIONS = st.recursive(st.sampled_from(ATOMS), compound, max_leaves=6)
SCRAPS = st.lists(
    st.sampled_from([*ATOMS, *OPERATORS, *"()[],=$`'\\~@ ", "log(", "::"]) | st.text(max_size=2)
)
#: What a random formula can give cause for.
pytestmark = allows(
    *("alike-labels", "baseline", "id-precision", "missing-id", "missing-label", "numbers-as-text"),
    *("ordered-factor", "period-gaps", "self-interaction", "singletons"),
)


def check(formula, frame, **options):
    try:
        made, recipe = prepare(formula, frame, time="t", scope={}, **options)
    except (FormulaError, DataError):
        return
    assert made.X.shape == (len(made.y), len(made.columns))
    assert np.isfinite(made.X).all() and np.isfinite(made.y).all()
    assert parse(recipe.formula).text == recipe.formula
    try:
        again = recipe.new_rows(frame)
    except DataError:  # Rows that the fit dropped can hold unseen levels or undefined values.
        assert len(made.y) < len(frame)
    else:
        np.testing.assert_array_equal(again.X[recipe.kept], made.in_data_order(made.X))


@FUZZ
@given(EXPRESSIONS, st.sampled_from(["y ~ {} | id"] * 4 + ["{} ~ x | id", "y ~ x | {}", "y ~ x | id + {}"]))
def test_expressions(frame, expression, template):
    check(template.format(expression), frame)


@FUZZ
@given(SCRAPS.map("".join))
def test_scraps(frame, text):
    check(text, frame)
    check(f"y ~ {text} | id", frame)
    check("y ~ x | id", frame, subset=text)
