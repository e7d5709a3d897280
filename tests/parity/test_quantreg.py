"""Our kernels and our wild bootstrap against quantreg, live."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from pyrqpd import panel, rqpd
from rcompat import RRandom, session
from rcompat.sfn import rq_fit_sfn
from tests.cautions import allows

pytestmark = pytest.mark.quantreg

#: Formula, panel and the column of weights.
PROBLEMS = {
    "one tau": ("y ~ x + z | id", panel(taus=0.3, lambda_=0.7), None),
    "no penalty": ("y ~ x + z | id", panel(taus=0.33, lambda_=0), None),
    "three taus": ("y ~ x + z | id", panel(taus=[0.21, 0.52, 0.83], lambda_=0.43), None),
    "many taus": ("y ~ x + z | g", panel(taus=np.arange(1, 12) / 12.3, lambda_=0.43), None),
    "years": ("y ~ x + z | id + t", panel(taus=[0.21, 0.83], lambda_=0.43), None),
    "few units": ("y ~ x + z | id + t", panel(taus=np.arange(1, 16) / 16.3, lambda_=0.43), None),
    "weights": ("y ~ x + z | id", panel(taus=[0.3, 0.8], tauw=[1, 3]), "firm.size"),
    "plain": ("y ~ x + z | id | x", panel("cre", taus=0.3), None),
    "weighted plain": ("y ~ x + z | id | x", panel("cre", taus=0.9), "firm.size"),
}
WILD = """function(X, y, tau, R, seed) {
  set.seed(seed)
  quantreg::boot.rq(X, y, tau, R = R, bsmethod = "wild")$B
}"""


def stacked_by_hand(fit, weights):
    """The arguments of `rq.fit.sfn`, from the definition of the objective."""
    X, Z, y, options = fit.X, fit.Z.toarray(), fit.y.to_numpy(), fit.panel
    if options.method == "cre":
        return sparse.csr_array(np.c_[X, Z] * weights[:, None]), y * weights, options.taus[0], None
    K, N = len(options.taus), Z.shape[1] * (options.lambda_ > 0)
    scale = np.kron(options.tauw, weights)
    A = np.c_[linalg.block_diag(*[X] * K), np.tile(Z, (K, 1))] * scale[:, None]
    A = np.r_[A, options.lambda_ * np.eye(N, A.shape[1], K * X.shape[1])]
    taus = np.r_[np.repeat(options.taus, len(y)), np.full(N, 0.5)]
    return sparse.csr_array(A), np.r_[np.tile(y, K) * scale, np.zeros(N)], 0.5, A.T @ (1 - taus)


@allows("not-converged")
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_iterate_and_their_number(toy, kernel, name):
    formula, options, weights = PROBLEMS[name]
    fit = rqpd(formula, options, toy, weights=weights, backend=kernel)
    problem = stacked_by_hand(fit, np.ones(len(toy)) if weights is None else toy[weights].to_numpy())
    assert fit.it == rq_fit_sfn(*problem).it > 5
    for maxiter in range(fit.it):
        ours = rqpd(formula, options, toy, control={"maxiter": maxiter}, weights=weights, backend=kernel)
        theirs = rq_fit_sfn(*problem, maxiter=maxiter)
        assert ours.it == theirs.it == maxiter + 1
        assert_allclose(ours.coef, theirs.coefficients, rtol=0, atol=1e-10 if maxiter < 4 else 1e-7)


@pytest.mark.parametrize("shuffled", [False, True])
def test_wild_draws_are_those_of_boot_rq_on_the_dummy_design(toy, kernel, shuffled):
    """The procedures coincide without a penalty, at the median, with an odd number of periods."""
    data = toy.sample(frac=1, random_state=1) if shuffled else toy
    fit = rqpd("y ~ x + z | id", panel(taus=0.5, lambda_=0), data, backend=kernel)
    theirs = session.function(WILD)(np.c_[fit.X, fit.Z.toarray()], fit.y, 0.5, 20, 11)
    assert_allclose(
        fit.summary(R=20, bsmethod="wild", rng=RRandom(11)).draws, theirs[:, :2], rtol=0, atol=1e-6
    )
