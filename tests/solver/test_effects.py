"""The best effects for given slopes."""

from dataclasses import replace

import numpy as np
import pytest

from pyrqpd.solver.effects import effect_bounds
from tests.solver.problems import highs_optimum, make, objective


@pytest.mark.parametrize("kind", ["flat", "tied", "singletons", "weighted", "unpenalized", "many_taus"])
def test_effect_bounds_are_the_ends_of_the_optimal_interval(kind):
    problem, batch = make(kind, 0)
    n, n_taus = len(problem.X), len(problem.taus)
    weights, penalty = (None if part is None else part[0] for part in (batch.weights, batch.penalty))
    y = np.broadcast_to(batch.y[0], (n_taus, n))
    low, high = effect_bounds(y, problem.starts, problem.taus, problem.tauw, weights, penalty)
    empty, beta = replace(problem, X=np.zeros((n, 0))), np.zeros((n_taus, 0))
    best = highs_optimum(empty, batch)
    for end, outward in ((low, -1e-3), (high, 1e-3)):
        assert objective(empty, batch, beta, end) == pytest.approx(best, rel=1e-10)
        for nudge in np.eye(len(end)) * outward:
            assert objective(empty, batch, beta, end + nudge) > best + 1e-9
