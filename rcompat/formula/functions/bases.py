"""Numeric transforms that learn from the training data: scaling, polynomials and splines."""

from __future__ import annotations

import numpy as np

from rcompat.formula.errors import FormulaError, OperandError, some
from rcompat.formula.functions.arguments import Function, State, flag, whole
from rcompat.formula.limits import MAX_COLUMNS, MAX_DEGREE
from rcompat.formula.values import Floats, Logical, Matrix, Number, Value

#: A default knot on the boundary moves this share of the way to the next knot, as it does in R after 4.2.
_INWARD = 1 / 8


def _finite(x: Value) -> Floats:
    """One infinite value must not spoil the other rows."""
    data = x.floats()
    return np.where(np.isfinite(data), data, np.nan)


def _require_distinct(x: Value, count: int, function: str) -> None:
    data = x.floats()
    if len(np.unique(data[np.isfinite(data)])) < count:
        raise OperandError(f"{function}() needs at least {count} different values of {x.name}.")


def _numbered(basis: Floats) -> Value:
    if basis.shape[1] == 1:
        return Number(basis[:, 0])
    return Matrix(basis, tuple(str(j + 1) for j in range(basis.shape[1])))


def _scale(x: Value, center: Value | None = None, scale: Value | None = None, *, state: State) -> Value:
    data = x.floats()
    if not state:
        finite = data[np.isfinite(data)]
        shift = _setting(center, finite.sum() / max(len(finite), 1), 0.0)
        spread = _setting(scale, np.sqrt(np.sum((finite - shift) ** 2) / max(len(finite) - 1, 1)), 1.0)
        if not abs(spread) > 1e-14 * abs(shift):
            raise OperandError(f"scale({x.name}) divides by zero, because {x.name} does not vary.")
        state.update(shift=shift, spread=spread)
    return Number((data - state["shift"]) / state["spread"])


def _setting(option: Value | None, if_true: float, if_false: float) -> float:
    if option is None or isinstance(option, Logical):
        return if_true if flag(option, True) else if_false
    if len(option) != 1:
        raise FormulaError(f"In scale(), {option.name} must be TRUE, FALSE or one number.")
    return float(option.floats()[0])


def _poly(x: Value, degree: Value | None = None, *, raw: Value | None = None, state: State) -> Value:
    from formulaic.transforms import poly

    order = whole(degree, 1, 1, MAX_DEGREE)
    if flag(raw, False):
        return _numbered(x.floats()[:, None] ** np.arange(1, order + 1))
    data = _finite(x)
    if not state:
        _require_distinct(x, order + 1, "poly")
        state.update(mean=np.nanmean(data), spread=np.nanstd(data), recurrence={})
    # Standardizing leaves the basis as it is, and keeps high powers in range.
    standard = (data - state["mean"]) / state["spread"]
    return _numbered(np.asarray(poly(standard, order, _state=state["recurrence"])))


def _knots(
    x: Value, function: str, count: int, knots: Value | None, boundary: Value | None
) -> tuple[Floats, Floats]:
    """The interior knots, by default `count` quantiles, and the two boundary knots."""
    data = _finite(x)
    _require_distinct(x, 2, function)
    ends = np.array([np.nanmin(data), np.nanmax(data)]) if boundary is None else np.sort(boundary.floats())
    inside = data[(data >= ends[0]) & (data <= ends[-1])]
    if len(ends) != 2 or not np.isfinite(ends).all() or ends[0] == ends[1] or not len(inside):
        raise OperandError(
            f"Boundary.knots of {function}({x.name}) must be two different numbers with data between them."
        )
    if knots is not None:
        inner = np.sort(knots.floats())
    else:
        inner = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1])
        # A quantile of counts can be an end of the range, where a knot makes the basis collinear.
        for end in ends:
            if len(others := inner[inner != end]):
                inner[inner == end] += (others[np.abs(others - end).argmin()] - end) * _INWARD
    if not ((inner > ends[0]) & (inner < ends[1])).all():
        raise OperandError(
            f"The knots of {function}({x.name}) must lie strictly between {ends[0]:g} and {ends[1]:g}, and "
            f"are {some(inner.tolist())}. Choose them with knots=."
        )
    return inner, ends


def _bs(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Value | None = None,
    *,
    Boundary_knots: Value | None = None,
    state: State,
) -> Value:
    from formulaic.transforms import basis_spline

    order, data = whole(degree, 3, 1, MAX_DEGREE), _finite(x)
    if not state:
        inner, ends = _knots(x, "bs", whole(df, order, order, MAX_COLUMNS) - order, knots, Boundary_knots)
        state.update(inner=inner.tolist(), spline={"lower_bound": ends[0], "upper_bound": ends[1]})
    columns = basis_spline(
        data, knots=state["inner"], degree=order, extrapolation="extend", _state=state["spline"]
    )
    basis = np.column_stack([columns[key] for key in sorted(columns)])
    return _numbered(np.where(np.isnan(data)[:, None], np.nan, basis))


def _ns(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    *,
    Boundary_knots: Value | None = None,
    state: State,
) -> Value:
    """Cubic B-splines, less the first, combined so that they are straight at the ends and beyond."""
    from scipy.interpolate import BSpline

    data = _finite(x)
    if not state:
        inner, ends = _knots(x, "ns", whole(df, 1, 1, MAX_COLUMNS) - 1, knots, Boundary_knots)
        state.update(knots=np.r_[[ends[0]] * 4, inner, [ends[1]] * 4])
    splines, ends = (
        BSpline(state["knots"], np.eye(len(state["knots"]) - 4)[:, 1:], 3),
        state["knots"][[0, -1]],
    )
    straight = np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    inside = np.clip(data, *ends)
    return _numbered((splines(inside) + (data - inside)[:, None] * splines(inside, 1)) @ straight)


FUNCTIONS: dict[str, Function] = {
    "scale": _scale,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    "offset": lambda x: Number(x.floats()),
}
