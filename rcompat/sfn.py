"""quantreg's sparse Frisch-Newton solver, `rq.fit.sfn`, called on SciPy matrices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from rcompat.session import RError, function, require

Floats = NDArray[np.float64]

_SOLVE = """
function(values, columns, starts, shape, responses, tau, rhs, control) {
  a <- methods::new(
    methods::getClass("matrix.csr", where = asNamespace("SparseM")),
    ra = values, ja = columns, ia = starts, dimension = shape
  )
  fits <- lapply(seq_len(ncol(responses)), function(j) {
    fit <- suppressWarnings(quantreg::rq.fit.sfn(a, responses[, j], tau, rhs, control))
    c(fit$it, fit$ierr, fit$coefficients)
  })
  do.call(rbind, fits)
}
"""
_LARGEST_INDEX = 2**31 - 1
_OUT_OF_ROOM = (5, 6, 9, 11)
_MEANINGS = {
    0: "no failure",
    **dict.fromkeys((1, 2, 3, 4, 7, 12), "a work array that quantreg sizes for itself was too short"),
    **dict.fromkeys(_OUT_OF_ROOM, "the Cholesky factor outgrew its workspace"),
    8: "the symbolic factorization rejected the pattern of the matrix",
    10: "a pivot was zero or negative, so the design is singular or nearly so",
    17: "a pivot vanished and the solver stopped, from collinear columns or close to a flat optimum",
}


@dataclass(frozen=True)
class SfnResult:
    """Where the solver stopped.

    `it` counts the iterations run, at most `maxiter + 1`. Reaching that limit leaves `ierr` at zero.
    """

    coefficients: Floats
    it: int
    ierr: int

    @property
    def message(self) -> str:
        """What `ierr` means."""
        return _MEANINGS.get(self.ierr, f"quantreg gave the unknown code {self.ierr}")


def rq_fit_sfn(
    a: Any,
    y: ArrayLike,
    tau: float = 0.5,
    rhs: ArrayLike | None = None,
    *,
    small: float = 1e-6,
    maxiter: int = 100,
) -> SfnResult:
    """Solve the quantile regression of `y` on the sparse matrix `a` in R.

    `rhs` is the right side of the dual constraint, by default `(1 - tau) * a.sum(axis=0)`. If rows have
    quantiles of their own, pass `a.T @ (1 - taus)`; `tau` then only sets the starting point.
    """
    return rq_fit_sfn_many(a, np.asarray(y)[None], tau, rhs, small=small, maxiter=maxiter)[0]


def rq_fit_sfn_many(
    a: Any,
    responses: ArrayLike,
    tau: float = 0.5,
    rhs: ArrayLike | None = None,
    *,
    small: float = 1e-6,
    maxiter: int = 100,
) -> list[SfnResult]:
    """Do as `rq_fit_sfn` for each row of `responses`, building R's copy of `a` once."""
    a = _design(a)
    if not (0 < tau < 1 and 0 < small < np.inf and 0 <= maxiter < _LARGEST_INDEX):
        raise ValueError(f"Need 0 < tau < 1, small > 0 and maxiter >= 0, not {tau=}, {small=}, {maxiter=}.")
    responses = _checked(responses, np.shape(responses)[:1] + a.shape[:1], "The responses")
    rhs = _checked((1 - tau) * a.sum(axis=0) if rhs is None else rhs, a.shape[1:], "rhs")
    require("quantreg")
    if not len(responses):
        return []
    problem = a.data, a.indices + 1, a.indptr + 1, a.shape, responses.T, float(tau), rhs
    room = _first_workspace(a)
    while (results := _attempt(problem, room, small, maxiter)) is None:
        if room >= min(4 * a.shape[1] ** 2, _LARGEST_INDEX):
            raise RError(
                f"quantreg cannot factor this design in {room} cells of workspace. Use fewer columns."
            )
        room = min(4 * room, _LARGEST_INDEX)
    return results


def _design(matrix: Any) -> sparse.csr_array:
    """Copy to canonical form, and refuse what quantreg's Fortran would meet by corrupting memory."""
    a = sparse.csr_array(matrix, dtype=float, copy=True)
    a.sum_duplicates()
    a.eliminate_zeros()
    if a.ndim != 2 or not 0 < a.shape[1] <= a.shape[0]:
        raise ValueError(f"The design has shape {a.shape}. It needs a column, and as many rows as columns.")
    if a.nnz >= _LARGEST_INDEX:
        raise ValueError(f"The design has {a.nnz} entries, more than R can index. Solve it outside R.")
    if not np.isfinite(a.data).all():
        raise ValueError("The design has missing or infinite values. Remove those rows.")
    empty = np.flatnonzero(np.bincount(a.indices, minlength=a.shape[1]) == 0)
    if empty.size:
        raise ValueError(f"Columns {empty[:10].tolist()} of the design are all zero. Remove them.")
    return a


def _checked(values: ArrayLike, shape: tuple[int, ...], name: str) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape} to match the design, not {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite. Remove the missing or infinite values.")
    return array


def _first_workspace(a: sparse.csr_array) -> int:
    """Room for a factor with moderate fill. Less than the entries of A'A would crash R, not just fail."""
    pattern = a.astype(bool)
    return min(2 * (pattern.T @ pattern).nnz + 8 * a.shape[1], _LARGEST_INDEX)


def _attempt(problem: tuple[Any, ...], room: int, small: float, maxiter: int) -> list[SfnResult] | None:
    """Solve, or return None if there was too little room.

    One size serves all three arrays, since the factor's subscripts and its largest update are each no
    longer than the factor.
    """
    control = dict.fromkeys(("tmpmax", "nnzlmax", "nsubmax"), room)
    try:
        rows = function(_SOLVE)(*problem, control | {"small": float(small), "maxiter": int(maxiter)})
    except RError as error:
        if any(name in str(error) for name in control):
            return None
        raise
    results = [SfnResult(row[2:].copy(), int(row[0]), int(row[1])) for row in rows]
    return None if any(result.ierr in _OUT_OF_ROOM for result in results) else results
