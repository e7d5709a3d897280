"""How large the bands are, and whether they save time. The figures come from timing both backends.

Only speed depends on them, except on a flat optimum. They are the same for both backends, so that there too
a seed gives the same draws with either.
"""

from __future__ import annotations

from pyrqpd.solver.layout import has_few_units
from pyrqpd.solver.near.band import Size
from pyrqpd.solver.problem import Problem
from pyrqpd.solver.wide.equations import is_wide

#: A solve near a guess takes about this share of a full one's time in NumPy.
SHARE = 0.35
#: Entries of each tau for each column. With so many, the first band holds the optimum nine times in ten.
_PER_COLUMN = 12
#: Its share of the rows on top of that, which costs little beside the passes over all of them.
_ROW_SHARE = 0.008
#: Each further band is this many times as wide.
_WIDER = 2.5
#: The kernel estimate of the Hessian takes a band this many times as wide as the one to be solved.
_KERNEL_WIDTH = 2
#: A band with a larger share of the entries than this saves too little.
_MOST_KEPT = 0.3
#: The first band may have this share, which leaves a gain even if some members fail.
_MOST_KEPT_AT_FIRST = 0.15
#: With fewer entries than this, the fixed cost of a search outweighs its gain.
_FEWEST_ENTRIES = 4000
#: A full solve's cost for an entry grows with columns plus taus, and equals a search's at this many.
_EVEN_WIDTH = 2.5
#: The gain, in entries times that excess, that pays.
_LEAST_GAIN = 8000
#: With few units a full solve does without the slopes' matrix, whose order cubed may be this many an entry.
_MOST_CUBE = 300


def sizes(problem: Problem) -> list[Size]:
    """The bands that are tried in turn. The first comes twice, as a near miss only needs a new centre."""
    (n, p), found = problem.X.shape, []
    quota = _PER_COLUMN * p + _ROW_SHARE * n
    while (size := Size.of(problem, int(quota))).places < _MOST_KEPT * n * len(problem.taus):
        found.append(size)
        quota *= _WIDER
    return found[:1] + found


def kernel_size(problem: Problem, size: Size) -> Size:
    """The band from which the Hessian is estimated, on the way to solving one of this size."""
    return Size.of(problem, min(_KERNEL_WIDTH * size.quota, sizes(problem)[-1].quota))


def pays(problem: Problem) -> bool:
    """Whether a search from a guess is quicker than a full solve."""
    (n, p), n_taus = problem.X.shape, len(problem.taus)
    entries = n * n_taus + problem.n_units
    if p == 0 or is_wide(problem) or (has_few_units(problem) and (n_taus * p) ** 3 > _MOST_CUBE * entries):
        return False
    gain = entries * (p + n_taus - _EVEN_WIDTH)
    is_narrow = any(size.places < _MOST_KEPT_AT_FIRST * entries for size in sizes(problem))
    return entries >= _FEWEST_ENTRIES and gain >= _LEAST_GAIN and is_narrow
