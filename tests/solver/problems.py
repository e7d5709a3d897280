"""Seeded problems of every hard kind, and their optimum by HiGHS."""

import numpy as np
from scipy import optimize, sparse

from pyrqpd.solver.problem import Batch, Problem

KINDS = [
    "ordinary",
    "flat",
    "tied",
    "binary",
    "singletons",
    "extreme",
    "tiny",
    "huge",
    "tiny_x",
    "huge_x",
    "offset",
    "outlier",
    "weighted",
    "zero_weights",
    "unpenalized",
    "plain",
    "exact",
    "unit_level",
    "within_collinear",
    "polynomial",
    "small_lambda",
    "large_lambda",
    "many_taus",
]


def make(kind, seed, n_units=None):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n_units = n_units or int(rng.integers(8, 40))
    sizes = rng.integers(2, 9, n_units)
    taus = np.sort(rng.choice([0.1, 0.25, 0.3, 0.5, 0.75, 0.9], rng.integers(1, 4), replace=False))
    penalty = rng.choice([0.1, 0.7, 1.0, 2.0])
    if kind == "flat":
        sizes, taus, penalty = np.full(n_units, 10), np.array([0.5]), rng.choice([0.1, 1.0, 2.0])
    elif kind == "singletons":
        sizes[::2] = 1
    elif kind == "extreme":
        taus = np.array([[0.01], [0.99], [0.01, 0.99]][seed % 3])
    elif kind == "many_taus":
        taus = np.arange(1, 10) / 10
    elif kind == "plain":
        taus = taus[:1]
    unit = np.repeat(np.arange(n_units), sizes)
    n, starts = len(unit), np.r_[0, np.cumsum(sizes)]
    effect = rng.normal(size=n_units)[unit]
    period = np.arange(n) - starts[unit]
    X = np.column_stack([np.ones(n), rng.normal(size=(n, rng.integers(1, 4))) + effect[:, None]])
    if kind in ("tied", "binary"):
        X[:, 1:] = X[:, 1:] > 0
        X[:, 1] = period % 2
    elif kind == "unit_level":
        X = np.column_stack([X, rng.normal(size=n_units)[unit]])
    elif kind == "within_collinear":
        X = np.column_stack([X, period, period + rng.integers(0, 20, n_units)[unit]])
    y = X.sum(axis=1) + effect + rng.standard_t(3, n)
    if kind == "polynomial":
        X = np.column_stack([X, period + 1990.0, (period + 1990.0) ** 2])
    y = {
        "tied": np.round(y),
        "binary": (y > np.median(y)).astype(float),
        "tiny": y * 1e-8,
        "huge": y * 1e8,
        "offset": y + 1e5,
        "outlier": np.where(np.arange(n) == 3, 1e6, y),
        "exact": X.sum(axis=1),
    }.get(kind, y)
    X[:, 1] *= {"tiny_x": 1e-8, "huge_x": 1e8}.get(kind, 1)
    penalty = {"small_lambda": 1e-4, "large_lambda": 1e4}.get(kind, penalty)
    weights = None
    if kind in ("weighted", "zero_weights"):
        weights = rng.exponential(size=(1, n))
    penalty = np.full((1, n_units), penalty)
    if kind == "zero_weights":
        counts = np.r_[1, 1, 1, rng.poisson(1, n_units - 3)]
        weights, penalty = counts[None, unit].astype(float), penalty * counts
    if kind == "unpenalized":
        X, penalty = X[:, 1:], None
    if kind == "plain":
        starts = penalty = None
    tauw = rng.dirichlet(np.full(len(taus), 5.0))
    return Problem(X, starts, taus, tauw), Batch(y[None, None], weights, penalty)


def objective(problem, batch, beta, alpha):
    """Written apart from the package's own helpers."""
    effects = 0 if problem.starts is None else np.repeat(alpha, np.diff(problem.starts))
    e = batch.y[0] - beta @ problem.X.T - effects
    loss = np.maximum(problem.taus[:, None] * e, (problem.taus[:, None] - 1) * e)
    total = problem.tauw @ (loss if batch.weights is None else loss * batch.weights[0]).sum(axis=1)
    return total if batch.penalty is None else total + batch.penalty[0] @ np.abs(alpha) / 2


def highs_optimum(problem, batch):
    """The optimum of the dual program, on orthonormal columns and a response of ordinary size."""
    n, n_taus, n_units = len(problem.X), len(problem.taus), problem.n_units
    X = np.linalg.qr(problem.X)[0]
    A = sparse.kron(sparse.eye(n_taus), X)
    y = np.broadcast_to(batch.y[0], (n_taus, n)).ravel()
    c = np.outer(problem.tauw, np.ones(n) if batch.weights is None else batch.weights[0]).ravel()
    tau = np.repeat(problem.taus, n)
    if n_units:
        Z = sparse.csr_array(np.repeat(np.eye(n_units), problem.sizes, axis=0))
        A = sparse.hstack([A, sparse.vstack([Z] * n_taus)])
    if batch.penalty is not None:
        A = sparse.vstack([A, sparse.eye(n_units, A.shape[1], k=A.shape[1] - n_units)])
        y, c, tau = np.r_[y, np.zeros(n_units)], np.r_[c, batch.penalty[0]], np.r_[tau, np.full(n_units, 0.5)]
    scale = np.median(np.abs(y - np.median(y))) or np.abs(y).max()
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    bounds = np.column_stack([c * (tau - 1), c * tau])
    result = optimize.linprog(-y / scale, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=bounds, options=tight)
    assert result.status == 0, result.message
    return -result.fun * scale
