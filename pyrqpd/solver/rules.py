"""The constants and the stopping rule that all kernels share."""

from typing import Any

import numpy as np

#: A step goes this far towards the boundary.
STEP_SHARE = 0.9995

#: Added to the diagonal of the reduced normal equations, as a share of its size before cancellation.
#: It is at the level of their rounding error, and keeps steps along a flat optimum from being noise.
RIDGE = 2e-15

#: Stands for an exact zero in the slacks u and v, so that ratios to them exist.
ZERO_SLACK = 1e-150

#: Stands for a weight of zero.
ZERO_WEIGHT = 1e-30

#: R's absolute tolerance holds for objectives in this range. Outside, it scales with the objective.
ORDINARY_LOW, ORDINARY_HIGH = 10.0, 1e8

#: An objective below this share of the weighted sum of |y| is an exact fit.
EXACT_FIT = 1e-9

#: The dual starts infeasible. At most this many times `small` of that may be left at an optimum.
INFEASIBILITY = 10.0

#: Sums of weights that differ by less than this share are equal, so that an effect between them is flat.
FLAT = 1e-11

#: An effect on a flat stretch stays within this share of its length from the middle.
OFF_CENTRE = 0.45

#: NumPy copies rows shorter than its buffer when it broadcasts over them, which doubles the time.
BUFFER_SIZE = 512

#: `RIDGE` for a band of entries near the fit, whose equations are formed with more cancellation.
BAND_RIDGE = 1e-14

#: A band's iterations start from a mu of this share of its mean weighted residual, which needs the fewest.
BAND_MU = 0.4

#: The share of its start's infeasibility that a band's dual may have left.
BAND_INFEASIBILITY = 1e-9

#: A band's program is unbounded if its duality gap grows by this factor.
DIVERGED = 100.0


def tolerance(small: float, objective: Any) -> Any:
    """The duality gap to reach: `small` at ordinary scales, and equivariant outside them."""
    return small * objective / np.clip(objective, ORDINARY_LOW, ORDINARY_HIGH)
