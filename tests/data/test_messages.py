"""Data and formulas that are wrong get a message with the column and the cause."""

import numpy as np
import pandas as pd
import pytest

from pyrqpd.errors import DataError, DataWarning
from rcompat.formula import FormulaError
from tests.cautions import allows

AS_TEXT = {
    "decimal comma": lambda x: x.map("{:.2f}".format).str.replace(".", ","),
    "spaced thousands": lambda x: (x * 1e4).map("{:,.0f}".format).str.replace(",", " "),
    "dot for missing": lambda x: x.astype(str).mask(x > 1, "."),
    "mostly missing": lambda x: x.astype(str).mask(x > -1, "n/a"),
    "mostly a word": lambda x: x.astype(str).mask(x > -1, "not asked"),
    "a word among numbers": lambda x: x.astype(object).mask(x > 1, "n/a"),
    "money": lambda x: x.map("${:,.2f}".format),
    "percent": lambda x: x.map("{:.0%}".format),
    "digits": lambda x: (x > 0).astype(int).astype(str),
}


@pytest.mark.parametrize("form", AS_TEXT)
@pytest.mark.parametrize("formula", ["y ~ v", "y ~ g:v", "v ~ x", "y ~ log(v)", "y ~ I(v > 0)"])
def test_numbers_that_arrived_as_text(design, frame, form, formula):
    with pytest.raises(DataError, match=r"^v .*text.*to_numeric"):
        design(f"{formula} | id", frame.assign(v=AS_TEXT[form](frame.x)))


def test_recoding_a_missing_marker_still_leaves_text(design, frame):
    with pytest.raises(DataError, match="arrived as text"):
        design("y ~ ifelse(v == '.', NA, v) | id", frame.assign(v=AS_TEXT["dot for missing"](frame.x)))


def test_factor_insists_on_dummies(design, frame):
    frame["v"] = frame.t.astype(str)
    with pytest.raises(DataError, match=r"factor\(v\)"):
        design("y ~ v | id", frame)
    assert len(design("y ~ factor(v) | id", frame).columns) == 5


@pytest.mark.parametrize("variant", ["U07", "u07 ", "\u00a0u07", "u07\u200b", "u07\t"])
def test_ids_that_differ_by_spaces_or_case(design, frame, variant):
    frame.loc[(frame.id == 7) & (frame.t == 1), "name"] = variant
    with pytest.warns(DataWarning, match="name has values that differ only by spaces or letter case.*'u07'"):
        assert len(design("y ~ x | name", frame).units) == 42


@pytest.mark.parametrize("missing", [None, "", "  "])
def test_missing_ids_are_dropped_with_a_warning(design, frame, missing):
    frame.loc[[3, 8], "name"] = missing
    with pytest.warns(DataWarning, match=r"id name is missing in 2 rows \(index (3, 8|8, 3)\)"):
        made = design("y ~ x | name", frame)
    assert (made.n_dropped, len(made.units)) == (2, 41)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ x | v", lambda d: d.name.mask(d.id == 3, "."), r"v has values that may mean missing \('\.'\)"),
        ("y ~ v | id", lambda d: d.g.mask(d.id == 3, "A"), "v has values that differ only"),
        ("y ~ x | id + v", lambda d: d.g.mask(d.id == 3, "A"), "v has values that differ only"),
        ("y ~ x | v", lambda d: (d.id + 1e8).astype(np.float32), "v is stored as float32"),
    ],
)
def test_other_doubtful_labels(design, frame, formula, change, message):
    with pytest.warns(DataWarning, match=message):
        design(formula, frame.assign(v=change))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ big | id", {}, r"big is infinite in 1 row \(index 4\)"),
        ("big ~ x | id", {}, "big is infinite"),
        ("y ~ poly(big, 2) | id", {}, r"poly\(big, 2\) is undefined or infinite in 1 row"),
        ("y ~ cut(big, 2) | id", {}, "big is infinite in 1 row"),
        ("y ~ as.integer(big) | id", {}, "too large for an integer in 1 row"),
        ("y ~ I(x * 1e200):I(z * 1e200) | id", {}, "product .* is infinite"),
        ("y ~ log(t - 1) | id", {}, r"log\(t - 1\) takes the log of zero or of a negative number in 41 rows"),
        ("log(y) ~ x | id", {}, r"log\(y\) takes the log"),
        ("y ~ I(log(x) > 0) | id", {}, r"log\(x\) takes the log"),
        ("y ~ ifelse(z > 0, log(x), 0) | id", {}, r"log\(x\) takes the log"),
        ("y ~ cut(log(x), 3) | id", {}, r"log\(x\) takes the log"),
        ("y ~ as.integer(log(x)) | id", {}, r"log\(x\) takes the log"),
        ("y ~ as.numeric(factor(log(x))) | id", {}, r"log\(x\) takes the log"),
        ("y ~ diff(log(x)) | id", {"time": "t"}, r"log\(x\) takes the log"),
        ("y ~ x | id | scale(log(x))", {"cre": "m"}, r"log\(x\) takes the log"),
        ("y ~ np.log(x) | id", {"scope": {"np": np}}, r"np.log\(x\) is undefined"),
        ("y ~ sqrt(x) | id", {}, "square root of a negative"),
        ("y ~ I(0 / (t - 1)) | id", {}, "divides by zero"),
        ("y ~ as.numeric(g) | id", {}, "g holds text that is not a number"),
        ("y ~ I(x - mean(gaps)) | id", {}, "gaps has missing values.*na.rm = TRUE"),
        ("y ~ I(g == 1) | id", {}, "g holds text .* and 1 numbers"),
        ("o ~ x | id", {}, "o is a factor"),
        ("y ~ firm_size | id", {}, r"no column firm_size in the data\. Did you mean firm\.size\?"),
        ("y ~ x | ID", {}, r"Did you mean id\?"),
        ("y ~ x | id", {"weights": "firmsize"}, r"Did you mean firm\.size\?"),
        ("y ~ I(flag == True) | id", {}, "write TRUE"),
        ("y ~ twice | id", {}, "more than one column named 'twice'"),
        ("y ~ x + n | id", {"scope": {"n": [1, 2]}}, "n has length 2, but the data have 205 rows"),
        ("y ~ x + empty | id", {}, r"No rows are left.*empty in 205"),
        ("y ~ x | id", {"subset": "t > 9"}, "No rows are left: subset="),
        ("y ~ x | id", {"subset": np.arange(205)}, "true or false for each row"),
        ("y ~ gaps | id", {"na_action": "na.fail"}, "gaps is missing in"),
        ("y ~ factor(x) + z | id", {}, "more coefficients"),
        (
            "y ~ x + z | id",
            {"subset": "t == 1 | id == 1 & t == 2", "effects_absorb": True},
            "effects included",
        ),
        ("I(0 * y) ~ x | id", {}, r"response I\(0 \* y\) is constant"),
        ("y ~ x | id", {"subset": "t == 1"}, "Every unit of id has one row"),
        ("y ~ g | id", {"subset": "g == 'a'"}, "g has only one level"),
        ("y ~ x | id", {"weights": "x"}, "cannot be negative, but x"),
        ("y ~ x | id", {"weights": "big"}, "big is infinite"),
        ("y ~ x | id", {"weights": np.zeros(205)}, "zero in every row"),
        ("y ~ g | id + g", {}, "named 'gb', 'gc'"),
    ],
)
@allows("singletons")
def test_data_errors(design, frame, formula, options, message):
    frame = frame.assign(big=frame["firm.size"].mask(frame.index == 4, np.inf), empty=None)
    frame = pd.concat([frame, frame.x.rename("twice"), frame.z.rename("twice")], axis=1)
    with pytest.raises(DataError, match=message):
        design(formula, frame, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + id", {}, "no bar"),
        ("~ x | id", {}, "needs a response"),
        ("y ~ x | id | z", {}, "third part is for"),
        ("y ~ x | id", {"cre": "m"}, "needs a third part"),
        ("y ~ x | id | 1", {"cre": "m"}, "names no variable"),
        ("y ~ x | id:t", {}, "interaction"),
        ("y ~ x + y | id", {}, "response y is on the right"),
        ("y ~ rcs(x, 3) | id", {}, r"rcs\(\) is not supported"),
        ("y ~ x:offset(z) | id", {}, r"offset\(\) has no coefficient"),
        ("y ~ dplyr::lag(x) | id", {"time": "t"}, r"dplyr::lag\(\) is not supported"),
        ("y ~ pow(x, 2) | id", {}, r"pow\(\) is not supported"),
        ("y ~ eval('x') | id", {}, r"eval\(\) is not supported"),
        ("y ~ np.log(t) | id", {}, r"np.log\(\) is not supported"),
        ("y ~ poly(x, z) | id", {}, "z is given where one whole number"),
        ("y ~ poly(x, 2, simple = TRUE) | id", {}, "`simple` of poly"),
        ("y ~ I(t == c(1, 2)) | id", {}, "%in%"),
        ("y ~ I(x:z) | id", {}, "is a range"),
        ("y ~ relevel(factor(t), 1980) | id", {}, 'ref = "1980"'),
        ("y ~ factor(x):factor(z) | id", {}, "limit of 5,000 columns"),
        ("y ~ g | id", {"contrasts": {"G": "contr.sum"}}, "not a factor"),
        ("y ~ g | id", {"contrasts": {"g": "sum"}}, "contr.sum"),
        ("y ~ g | id", {"contrasts": {"g": np.eye(2)}}, "each of its 3 levels"),
        ("y ~ x | id", {"subset": "g.isin(['a'])"}, "In subset=.*mask"),
    ],
)
def test_formula_errors(design, frame, formula, options, message):
    with pytest.raises(FormulaError, match=message):
        design(formula, frame, **options)


def test_things_that_are_not_a_frame(design, frame):
    for data, message in [
        ("panel.csv", "not str"),
        (frame[:0], "no rows"),
        ({"y": [1, 2], "x": [1]}, "differ in length"),
        ({"y": frame.y, "x": frame.x.sort_index()}, "index of x"),
        (pd.DataFrame({"y;x;id": ["1;2;3"]}), "sep="),
    ]:
        with pytest.raises(DataError, match=message):
            design("y ~ x | id", data)
