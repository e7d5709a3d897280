"""The sandwich of inverse quantile regression: Method (5.8).

References
----------
Chernozhukov and Hansen (2008), Journal of Econometrics 142.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.instrumented import InverseQuantiles
from pyrqpd.inference.covariance.sandwich import inverse
from pyrqpd.solver.problem import Floats


def with_instruments_as_columns(estimate: Estimate, model: InverseQuantiles) -> Estimate:
    """The same fit, with the instruments among its columns at coefficients of zero.

    Its sandwich holds the variance of the moment conditions, and their derivatives in every coefficient.
    """
    design = model.exogenous_design(with_d=True, with_instruments=True)
    beta = np.pad(estimate.beta, ((0, 0), (0, model.n_instruments)))
    return replace(
        estimate, model=model.exogenous(design, model.panel, model.control, model.backend), beta=beta
    )


def influence(model: InverseQuantiles, hessian: Floats, solved: np.ndarray) -> Floats:
    """What takes the place of the inverse Hessian: how each coefficient moves with each moment condition.

    The arguments are those of `with_instruments_as_columns`. The instruments' own rows are zero.
    """
    n_taus, n_columns = solved.shape
    d, Z = model.endogenous, np.arange(len(model.design.columns), n_columns)
    weight = model.first_stage.metric @ model.first_stage.metric.T
    blocks = np.zeros((n_taus, n_columns, n_columns))
    for k, block in enumerate(blocks):
        J = hessian.reshape(n_taus, n_columns, n_taus, n_columns)[k, :, k]
        X = np.setdiff1d(np.flatnonzero(solved[k]), [d, *Z])
        trial = np.r_[X, Z]
        # The instruments' coefficients in a trial, and the rate at which they fall as the trial value rises.
        gamma = inverse(J[np.ix_(trial, trial)])[len(X) :]
        rate = gamma @ J[trial, d]
        block[d, trial] = rate @ weight @ gamma / (rate @ weight @ rate or np.nan)
        # The other coefficients are fitted to y - a d, and so take on the error in a.
        others = inverse(J[np.ix_(X, X)])
        block[np.ix_(X, X)] = others
        block[X] -= np.outer(others @ J[X, d], block[d])
    return linalg.block_diag(*blocks)
