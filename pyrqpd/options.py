"""Model and solver options, checked once."""

from __future__ import annotations

import difflib
import functools
import inspect
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pyrqpd.cautions import Caution, warn
from pyrqpd.solver.problem import Limits
from pyrqpd.system import saved
from rcompat.printing import as_character

_EDGE = float(np.finfo(float).eps ** (2 / 3))
_R_WORKSPACE = ("tmpmax", "nsubmax", "nnzlmax", "cachsz", "tiny", "Large", "warn_mesg")
#: The most quantiles in a fit, and in one whose quantiles share their effects.
_MOST_TAUS, _MOST_JOINT_TAUS = 10_000, 1000
P = ParamSpec("P")
T = TypeVar("T")


def spelled(function: Callable[P, T]) -> Callable[P, T]:
    """Name our spelling of an argument that is abbreviated, as R allows, or misspelt."""
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for given in kwargs.keys() - names:
            advice = _spelling_advice(given.replace(".", "_"), function.__name__, names)
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {given!r}. {advice}")
        return function(*args, **kwargs)

    return checked


def _spelling_advice(given: str, function: str, names: list[str]) -> str:
    if given in ("seed", "random_state") and "rng" in names:
        return "Write rng=."
    if begun := [name for name in names if name.startswith(given)]:
        return f"Write {begun[0]}=."
    if "panel" in names and (
        options := [name for name in inspect.signature(panel).parameters if name.startswith(given)]
    ):
        return f"It is an option of panel(): write {function}(formula, panel({options[0]}=...), data)."
    if close := difflib.get_close_matches(given, names, 1):
        return f"Write {close[0]}=."
    return f"It takes {', '.join(name for name in names if name != 'self')}."


@saved.kind("panel", public=True)
@dataclass(frozen=True)
class Panel:
    """The options that `panel` returns."""

    method: str
    taus: tuple[float, ...]
    tauw: tuple[float, ...]
    lambda_: float | Literal["cv"]
    cre: str
    ztol: float
    joint: bool
    tau_intercepts: bool
    #: Whether some tau was given as other than it prints, as 0.30000000000000004 is.
    is_rounded: bool = field(default=False, compare=False, repr=False)

    @property
    def has_effects(self) -> bool:
        """Whether the method estimates one effect for each unit."""
        return self.method in ("pfe", "canay", "mm")

    @property
    def shares_effects(self) -> bool:
        """Whether all quantiles are one problem, tied by their common effects."""
        return self.method == "pfe" and self.joint

    @property
    def unpenalized(self) -> bool:
        """Whether the effects have no penalty, so that they absorb whatever is constant within units."""
        return self.lambda_ == 0 if self.method == "pfe" else self.has_effects

    @property
    def labels(self) -> list[str]:
        """The taus as R writes them in names."""
        return [as_character(tau) for tau in self.taus]


@spelled
def panel(
    method: str = "pfe",
    taus: ArrayLike = (0.25, 0.5, 0.75),
    tauw: ArrayLike | None = None,
    lambda_: float | Literal["cv"] = 1,
    cre: str = "m",
    ztol: float = 1e-5,
    *,
    joint: bool = True,
    tau_intercepts: bool = False,
) -> Panel:
    """Choose the model.

    Parameters
    ----------
    method
        "pfe" for penalized fixed effects, "cre" for correlated random effects, "pooled" for no
        effects, "canay" for Canay's two steps, or "mm" for quantiles via moments. The last three fit each
        quantile alone, and use only `taus` and `ztol`.
    taus
        One quantile or several, between 0 and 1.
    tauw
        Their weights in the joint objective, rescaled to sum to 1. The default is R's
        (0.25, 0.5, 0.25) for any three quantiles, and equal weights otherwise.
    lambda_
        The penalty on the effects, on R's scale: the objective adds ``lambda_ / 2`` times their absolute
        values. 0 drops the intercept. "cv" chooses it with `select_lambda`.
    cre
        "m" adds unit means of the third formula part, and "ad" its values in each period.
    ztol
        Coefficients up to this size count as zero in the fit's `rank`.
    joint
        False fits each quantile alone, with its own effects and a weight of 1.
    tau_intercepts
        With ``lambda_=0`` and several joint quantiles, fit the differences between their intercepts.
        The intercepts are reported with a `tauw`-weighted mean of zero.

    Examples
    --------
    >>> panel(taus=[0.1, 0.9], tauw=[1, 3]).tauw
    (0.25, 0.75)
    """
    method = check_choice("method", method, ("pfe", "cre", "pooled", "canay", "mm"))
    cre = "m" if check_choice("cre", cre, ("m", "crem", "ad")) == "crem" else cre
    given = _check_taus(taus, _MOST_JOINT_TAUS if method == "pfe" and joint is True else _MOST_TAUS)
    quantiles = tuple(short if abs((short := round(tau, 12)) / tau - 1) < 1e-14 else tau for tau in given)
    is_rounded = any(float(as_character(tau)) != tau for tau in given)
    if not (isinstance(lambda_, str) and lambda_ == "cv"):
        lambda_ = check_number("lambda_", lambda_, hint=", or 'cv'")
    elif method != "pfe":
        raise ValueError(f"lambda_='cv' needs method='pfe': method={method!r} has no penalty.")
    flags = check_flag("joint", joint), check_flag("tau_intercepts", tau_intercepts)
    if method not in ("pfe", "cre") and lambda_ not in (0, 1):
        raise ValueError(f"lambda_ does not apply to method={method!r}, which has no penalty. Leave it out.")
    is_spare = method != "pfe" and tauw is not None and np.size(tauw) != len(quantiles)  # R ignores it there
    weights = _check_tauw(None if is_spare else tauw, len(quantiles))
    return Panel(method, quantiles, weights, lambda_, cre, check_number("ztol", ztol), *flags, is_rounded)


def sfn_control(
    small: float = 1e-6, maxiter: int = 100, *, presolve: bool = True, **workspace: Any
) -> Limits:
    """Set the solver's limits.

    Parameters
    ----------
    small
        The duality gap at which to stop. It is absolute, as in R, for objectives between 10 and 1e8,
        and scales with the objective outside that range.
    maxiter
        As in R, `maxiter` + 1 iterations are allowed.
    presolve
        Whether replicates of larger models, and fits of long panels, may be solved on the entries near a
        guess. The optimum is proven on all entries. False takes R's steps, and so lands where R does on a
        flat optimum.
    **workspace
        R's `tmpmax`, `nsubmax`, `nnzlmax`, `cachsz`, `tiny`, `Large` and `warn_mesg` are accepted and
        ignored: no workspace needs sizing.

    Examples
    --------
    >>> sfn_control(maxiter=200, tmpmax=1e6).maxiter
    200
    """
    for name in workspace:
        check_choice(
            "a control option", name.replace(".", "_"), ("small", "maxiter", "presolve", *_R_WORKSPACE)
        )
    if check_number("small", small) == 0:
        raise ValueError("small must be above 0; the default is 1e-6.")
    return Limits(float(small), check_count("maxiter", maxiter, 0), check_flag("presolve", presolve))


def as_control(control: Limits | Mapping[str, Any] | None) -> Limits:
    """Accept what `sfn_control` returns, a dict of its arguments, or None."""
    if isinstance(control, Limits):
        return control
    if control is None or isinstance(control, Mapping):
        return sfn_control(**(control or {}))
    raise TypeError(f"control must come from sfn_control(), or be a dict; got {type(control).__name__}.")


def check_panel(options: object) -> Panel:
    """Refuse anything but the result of `panel`."""
    if not isinstance(options, Panel):
        hint = " Pass a data frame as data=." if hasattr(options, "columns") else ""
        raise TypeError(f"panel must come from a call of panel(); got {type(options).__name__}.{hint}")
    return options


def check_choice(name: str, value: object, allowed: Collection[str]) -> str:
    """One of the allowed strings."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def check_flag(name: str, value: object) -> bool:
    """True or False, and nothing that merely converts to them."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_number(name: str, value: object, hint: str = "") -> float:
    """A finite number that is not negative."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be one finite number, 0 or more{hint}; got {value!r}.")
    return float(value)


def check_level(level: float) -> float:
    """A coverage. One that looks like a significance level gets a warning."""
    if not 0 < check_number("level", level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    if level <= 0.2:
        warn(
            Caution(
                "low-level",
                f"level is the coverage, so this is a {level:.0%} interval. For {1 - level:.0%}, use "
                f"{1 - level:g}.",
            )
        )
    return level


def check_count(name: str, value: object, least: int) -> int:
    """A whole number, which may come as a float, as it does in R."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or float(value) % 1 != 0
        or float(value) < least
    ):
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(float(value))


def check_numbers(name: str, values: ArrayLike) -> np.ndarray:
    """One finite number or a flat list of them."""
    array = np.atleast_1d(np.asarray(values))
    if array.ndim != 1 or not array.size or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a finite number or a list of them; got {values!r}.")
    return array.astype(float)


def _check_taus(taus: ArrayLike, most: int) -> tuple[float, ...]:
    array = check_numbers("taus", taus)
    if len(array) > most:
        raise ValueError(
            f"taus has {len(array):,} quantiles. The limit is {_MOST_JOINT_TAUS:,} that share their effects, "
            f"and {_MOST_TAUS:,} with joint=False. Use fewer."
        )
    if ((array < 0) | (array > 1)).any():
        raise ValueError(
            f"taus must lie between 0 and 1, such as 0.25 for the 25th percentile; got {taus!r}."
        )
    array[array == 0], array[array == 1] = _EDGE, 1 - _EDGE
    if len({as_character(tau) for tau in array}) < len(array):
        raise ValueError(f"taus must be distinct; got {taus!r}. Use tauw to give a quantile more weight.")
    return tuple(array.tolist())


def _check_tauw(tauw: ArrayLike | None, n_taus: int) -> tuple[float, ...]:
    if tauw is None:
        return (0.25, 0.5, 0.25) if n_taus == 3 else (1 / n_taus,) * n_taus
    array = check_numbers("tauw", tauw)
    if len(array) != n_taus:
        raise ValueError(
            f"tauw has {len(array)} weights for {n_taus} taus. Give one each, or leave tauw out."
        )
    if (array <= 0).any():
        raise ValueError(f"tauw must be positive; got {tauw!r}. Leave out a quantile that has no weight.")
    return tuple((array / array.sum()).tolist())
