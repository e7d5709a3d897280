import numpy as np
import pytest

from rcompat import printing
from rcompat.session import function

live = pytest.mark.quantreg
r_print = function("""function(x, digits, names = NULL, columns = NULL, formatted = FALSE) {
  old <- options(width = 80, scipen = 0, OutDec = ".")
  on.exit(options(old))
  if (is.matrix(x)) dimnames(x) <- list(names, columns) else names(x) <- names
  if (formatted) x <- format(x, digits = digits)
  paste(utils::capture.output(print(x, digits = digits, quote = FALSE)), collapse = "\n")
}""")
EDGES = [0, -0.0, 1e5, 99999.7, 99960, 9.9999996, 1e-5, 1e15, 1e-99, 1e-100, 9.9999999e99, 1e300, 5e-324]
NAMES = ["x", "(Intercept)[0.25]", "größe", "収入[0.5]", "e\u0301", 'a\\b"\n\x01', "long" * 9, "w" * 90]


def numbers(rng, n):
    x = rng.normal(size=n) * 10.0 ** (rng.integers(-9, 12) + rng.integers(0, rng.integers(1, 6), n))
    if rng.random() < 0.5:
        x = np.array([float(f"{value:.{rng.integers(0, 4)}e}") for value in x])
    if rng.random() < 0.4:
        x[rng.integers(n)] = rng.choice([*EDGES, np.nan, np.inf]) * rng.choice([-1, 1])
    return x


def names(rng, n):
    return [NAMES[i] + "_" * rng.integers(4) for i in rng.integers(0, rng.integers(1, 9), n)]


def test_recorded_text():
    assert printing.vector_text([0.25, 0.5]) == "[1] 0.25 0.50"
    assert printing.vector_text([1e-10, np.nan, -1]) == "[1]  1e-10    NaN -1e+00"
    assert printing.named_vector_text([1.5, 2], ["収入", "b"]) == "収入    b \n 1.5  2.0 "
    assert printing.matrix_text([[1, 0.5], [10, 2]], "ab", "xy") == "   x   y\na  1 0.5\nb 10 2.0"
    assert printing.vector_text([]) == "numeric(0)"


def test_names_must_match_values():
    with pytest.raises(ValueError, match="1 names for 2 values"):
        printing.named_vector_text([1, 2], ["a"])


@live
def test_vectors():
    rng = np.random.default_rng(0)
    for _ in range(200):
        x, digits = numbers(rng, rng.choice([1, 2, 9, 10, 101])), rng.choice([4, 5, 7, 7, 10])
        labels = names(rng, len(x))
        assert printing.vector_text(x, digits) == r_print(x, digits)[0]
        assert printing.named_vector_text(x, labels, digits) == r_print(x, digits, labels)[0]


@live
@pytest.mark.parametrize("digits", [1, 3, 7])
def test_numbers_at_the_edge_of_a_layout(digits):
    for x in [*([edge] for edge in EDGES), *([edge, -1.5] for edge in EDGES)]:
        assert printing.vector_text(x, digits) == r_print(np.array(x, dtype=float), digits)[0]


@live
@pytest.mark.parametrize("formatted", [False, True])
def test_matrices(formatted):
    rng = np.random.default_rng(1)
    text = printing.formatted_matrix_text if formatted else printing.matrix_text
    for _ in range(200):
        n, m = rng.integers(1, 5), rng.integers(1, 12)
        x, rows, columns = numbers(rng, n * m).reshape(n, m), names(rng, n), names(rng, m)
        assert text(x, rows, columns) == r_print(x, 7, rows, columns, formatted)[0]


@live
def test_as_character():
    rng = np.random.default_rng(2)
    x = np.r_[
        np.arange(1, 100) / 100, np.arange(1, 97) / 97, 10.0 ** np.arange(-20, 15), 0.1 + 0.2, -123456.5
    ]
    x = np.r_[x, 2.0 ** (-52 * 2 / 3), 1 - 2.0 ** (-52 * 2 / 3), rng.random(300), np.inf]
    assert [printing.as_character(value) for value in x] == function("function(x) as.character(x)")(x)


@live
def test_rounding_halves_as_r_does():
    x = np.r_[
        np.arange(-999, 1000, 2) * 5e-6, 12.3 + np.arange(1, 400, 2) * 5e-6, np.pi * 10.0 ** np.arange(20)
    ]
    expected = function("function(x) round(x, 5)")(x)
    assert [printing.round_decimals(value, 5) for value in x.tolist()] == expected.tolist()
