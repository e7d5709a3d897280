"""The memory that solving takes, beyond the design itself. The tests hold it to measured peaks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pyrqpd.solver import indicators, layout, numpy_kernel
from pyrqpd.solver.near import cost, thinning
from pyrqpd.solver.problem import Limits, Problem
from pyrqpd.solver.section import VECTORS
from pyrqpd.solver.wide import matrix
from pyrqpd.solver.wide.equations import is_wide
from pyrqpd.system import memory

#: Bytes for each entry of the stacked sparse design, over its copies in Python and in R.
_R_BYTES = 80
#: Bytes for each entry of a long panel, in the tables that its searches share.
_TABLE_BYTES = 24
#: And in the vectors of one search.
_VECTOR_BYTES = 36


@dataclass(frozen=True)
class Footprint:
    """Bytes."""

    #: Derived from X once, and shared by threads.
    cached: float
    #: Held by each solve that is under way.
    working: float


def of_solve(problem: Problem, backend: str, limits: Limits, members: int = 1) -> Footprint:
    """The footprint of a batch, with room for the full solve on which a search near a guess falls back.

    Only in a long panel is the search taken to succeed, as it does on all but degenerate data.
    """
    (n, p), n_taus = problem.X.shape, len(problem.taus)
    entries = matrix.counts(problem.X).sum() if is_wide(problem) else n * p
    if backend == "r":
        return Footprint(0, _R_BYTES * n_taus * (entries + n) + 24 * (n_taus * p) ** 2)
    if is_wide(problem):
        working = n_taus * (8 * (VECTORS + 3) * n + 24 * entries) + 8 * (n_taus * p) ** 2
        return Footprint(16 * entries + 24 * p**2, working)
    if not (limits.presolve and thinning.is_long(problem)):
        return _of_kernel(problem, backend, members)
    band = cost.kernel_size(problem, cost.sizes(problem)[0]).places
    return Footprint(_TABLE_BYTES * n * n_taus, _VECTOR_BYTES * n * n_taus + 8 * band * (4 * p + n_taus + 10))


def _of_kernel(problem: Problem, backend: str, members: int) -> Footprint:
    (rows, p), n_taus = problem.X.shape, len(problem.taus)
    stacked, by_unit, system = n_taus * rows + problem.n_units, n_taus * problem.n_units, (n_taus * p) ** 2
    dense, in_lanes = indicators.n_dense(problem), backend == "numba" and not layout.is_left_to_numpy(problem)
    if layout.has_few_units(problem):
        system = n_taus * p**2 / (1 + in_lanes) + problem.n_units**2 + by_unit * p / (4 - 2 * in_lanes)
    if in_lanes:
        held = 3 * min(rows, problem.sizes.max(initial=0) or rows)
        vectors = (
            7 * stacked
            + by_unit * (dense + 5)
            + 7 * problem.n_units
            + held
            + 2 * system
            + stacked * (dense < p)
        )
        return Footprint(8 * rows * ((2 + (dense < p)) * dense + 1), 32 * vectors)
    table = rows * dense * (dense - 1) / 2 if layout.table_pays(rows, dense - 1, n_taus) else 0
    together = min(members, max(1, numpy_kernel.PIECE_SIZE // stacked))
    section = min(1.0, layout.section_size(problem) / (n_taus * rows))
    kept = VECTORS * stacked + by_unit * (p + 1) + 5 * problem.n_units + 2 * system
    member = kept + section * (2 * stacked + by_unit * (3 * dense + p + 2))
    return Footprint(
        8 * (rows * (2 + (dense < p)) * dense + table + 2 * problem.n_units * p), 8 * together * member
    )


def of_fit(problems: Sequence[Problem], backend: str, limits: Limits) -> float:
    """The bytes for one fit, or for the residuals at all its quantiles if those take more."""
    solve = of_solve(problems[0], backend, limits)
    return solve.cached + max(solve.working, 16 * sum(len(one.taus) * one.X.shape[0] for one in problems))


def check_fit(problems: Sequence[Problem], backend: str, limits: Limits) -> None:
    """Refuse a fit that memory cannot hold."""
    (n, p), n_taus = problems[0].X.shape, sum(len(problem.taus) for problem in problems)
    fixes = ["fewer quantiles"] * (n_taus > 1) + ["fewer columns or rows"]
    if len(problems[0].taus) > 1:
        fixes.insert(0, "panel(joint=False), which fits one quantile at a time")
    if backend in ("numba", "r"):
        fixes.insert(0, "backend='numpy'")
    if not limits.presolve and thinning.is_long(problems[0]):
        fixes.insert(0, "sfn_control(presolve=True)")
    task = f"A fit of {n:,} rows and {p:,} columns at {n_taus:,} quantile{'s' * (n_taus > 1)}"
    memory.require(of_fit(problems, backend, limits), task, f"Use {', or '.join(fixes)}.")
