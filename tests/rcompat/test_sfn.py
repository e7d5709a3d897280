import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linprog

from rcompat import sfn
from rcompat.sfn import rq_fit_sfn, rq_fit_sfn_many

live = pytest.mark.quantreg


def stacked(units, periods, quantiles, slopes=1):
    """A penalized panel problem, with a slope on a trend whose unit sums cancel exactly."""
    rng, n = np.random.default_rng(0), units * periods
    trend = np.tile(np.arange(periods) - (periods - 1) / 2, units)
    x = np.column_stack([np.ones(n), trend, rng.normal(size=(n, slopes))])
    z = sparse.kron(sparse.eye(units), np.ones((quantiles * periods, 1)), format="csr")
    z = z[np.arange(n * quantiles).reshape(units, quantiles, periods).transpose(1, 0, 2).ravel()]
    blocks = [[sparse.block_diag([x] * quantiles) / quantiles, z / quantiles], [None, sparse.eye(units)]]
    y = np.append(np.tile(x.sum(axis=1) + rng.normal(size=n), quantiles) / quantiles, np.zeros(units))
    taus = np.append(np.repeat(np.arange(1, quantiles + 1) / (quantiles + 1), n), np.full(units, 0.5))
    return sparse.csr_array(sparse.bmat(blocks)), y, taus


def assert_optimal(result, a, y, taus):
    dual = linprog(-y, A_eq=a.T, b_eq=a.T @ (1 - taus), bounds=(0, 1))
    e = y - a @ result.coefficients
    assert e @ (taus - (e < 0)) == pytest.approx(-dual.fun - y @ (1 - taus), rel=1e-7, abs=2e-6)


@live
@pytest.mark.parametrize("shape", [(20, 5, 1), (48, 17, 5), (10, 4, 99), (2, 30, 3, 12), (600, 2, 2)])
def test_panel_designs_reach_the_optimum(shape):
    a, y, taus = stacked(*shape)
    result = rq_fit_sfn(a, y, rhs=a.T @ (1 - taus))
    assert result.ierr == 0 and result.it < 100
    assert_optimal(result, a, y, taus)


@live
def test_one_column_gives_the_sample_quantile():
    assert_allclose(rq_fit_sfn(np.ones((9, 1)), np.arange(9), 0.25).coefficients, [2], atol=1e-6)


@live
def test_the_workspace_grows_when_the_factor_fills_in(monkeypatch):
    rng, rooms, attempt = np.random.default_rng(1), [], sfn._attempt
    monkeypatch.setattr(sfn, "_attempt", lambda *args: rooms.append(args[1]) or attempt(*args))
    links = (rng.normal(size=3000), (np.arange(3000) // 2, rng.integers(0, 500, 3000)))
    a, y = sparse.vstack([sparse.coo_array(links, (1500, 500)), sparse.eye(500)]), rng.normal(size=2000)
    assert_optimal(rq_fit_sfn(a, y, 0.3), a, y, np.full(2000, 0.3))
    assert len(rooms) > 1


@live
def test_many_responses_equal_one_at_a_time_and_leave_the_input_alone():
    a, y, _ = stacked(10, 5, 1)
    responses, entries = np.array([y, -3 * y, y**2]), a.nnz
    for result, response in zip(rq_fit_sfn_many(a, responses, 0.3), responses, strict=True):
        assert_array_equal(result.coefficients, rq_fit_sfn(a, response, 0.3).coefficients)
    assert a.nnz == entries and rq_fit_sfn_many(a, responses[:0]) == []


@live
def test_the_iteration_limit_runs_one_more_and_sets_no_error():
    a, y, _ = stacked(10, 5, 1)
    results = [rq_fit_sfn(a, y, maxiter=k) for k in (0, 2)]
    assert [(result.it, result.ierr) for result in results] == [(1, 0), (3, 0)]


@live
def test_collinear_columns_are_reported():
    a, y, _ = stacked(10, 5, 1)
    result = rq_fit_sfn(sparse.hstack([a, a[:, [2]]]), y)
    assert result.ierr == 17 and "collinear" in result.message


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"a": np.array([[1, 0], [2, 0], [3, 0]])}, r"Columns \[1\] of the design are all zero"),
        ({"a": np.ones((3, 4))}, "as many rows"),
        ({"a": np.full((3, 1), np.inf)}, "infinite"),
        ({"y": [1, 2]}, "shape"),
        ({"y": [1, 2, np.nan]}, "finite"),
        ({"rhs": [1, 2]}, "shape"),
        ({"tau": 1}, "0 < tau < 1"),
    ],
)
def test_what_would_harm_r_never_reaches_it(change, words):
    with pytest.raises(ValueError, match=words):
        rq_fit_sfn(**{"a": np.ones((3, 1)), "y": [1, 2, 3]} | change)
