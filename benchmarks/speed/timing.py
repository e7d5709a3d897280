"""Clocks, in Python and in R."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pyrqpd import Fit
from pyrqpd.inference.bootstrap import Run, bootstrap
from pyrqpd.inference.corrections import Plain
from pyrqpd.inference.schemes import as_scheme
from pyrqpd.solver.stacked import Stacked
from rcompat.session import function, require

_SFN = """
function(values, columns, starts, shape, responses, rhs, control) {
  a <- methods::new(methods::getClass("matrix.csr", where = asNamespace("SparseM")),
                    ra = values, ja = columns, ia = starts, dimension = shape)
  solve <- function(j) quantreg::rq.fit.sfn(a, responses[, j], 0.5, rhs, c(list(warn.mesg = FALSE), control))
  if (ncol(responses) > 1) solve(1)  # a warm-up, which only quick solves need
  system.time(for (j in seq_len(ncol(responses))) solve(j))[["elapsed"]] / ncol(responses)
}
"""
_RQPD = """
function(formula, data, taus, lambda, control) {
  suppressMessages(library(rqpd))
  tauw <- if (length(taus) == 3) c(0.25, 0.5, 0.25) else rep(1 / length(taus), length(taus))
  options <- rqpd::panel(taus = taus, tauw = tauw, lambda = lambda)
  model <- as.formula(formula)
  seconds <- system.time(fit <- rqpd::rqpd(model, options, data, control = control))[["elapsed"]]
  tau <- c(rep(taus, each = nrow(data)), rep(0.5, ncol(fit$Z)))
  c(seconds, sum(fit$residuals * (tau - (fit$residuals < 0))))
}
"""


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def bootstrap_seconds(fit: Fit, scheme: str, count: int, seed: int = 1) -> float:
    """A bootstrap on one core, without the checks that a summary adds."""
    run = Run(count, seed, n_jobs=1, progress=False)
    return seconds(lambda: bootstrap(fit._estimate, as_scheme(scheme), None, Plain(), run))


def sfn_seconds(stacked: Stacked, responses: np.ndarray, control: dict[str, int] | None = None) -> float:
    """quantreg's time for one solve, on a design that R has built already."""
    require("quantreg")
    A = stacked.A
    return float(
        function(_SFN)(
            A.data,
            A.indices + 1,
            A.indptr + 1,
            A.shape,
            responses.T,
            A.T @ (1 - stacked.tau),
            control or {"small": 1e-6},
        )[0]
    )


def workspace(n_units: int, slopes: int) -> dict[str, int]:
    """For R's sparse Cholesky: large enough and no more."""
    room = 2 * (n_units * (slopes + 1) + slopes**2)
    return {"tmpmax": 6 * (n_units + slopes) + slopes**2, "nnzlmax": room, "nsubmax": room}


def rqpd_seconds(
    formula: str, data: pd.DataFrame, taus: np.ndarray, lambda_: float, n_units: int, p: int
) -> tuple[float, float]:
    """R's rqpd from formula to result, and its objective."""
    require("rqpd")
    control = workspace(n_units, len(taus) * p)
    took, objective = function(_RQPD)(formula, data, taus, float(lambda_), control)
    return float(took), float(objective)
