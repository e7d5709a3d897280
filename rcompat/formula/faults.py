"""Tell a result that is undefined, such as the log of a negative number, from one that is missing.

R turns both into NA and drops the row. Here the rows of the first kind are tracked, so that the
caller can refuse them if they reach the model, and ignore them if `ifelse` or a subset does not.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .values import Mask, Number, Value


def truly_missing(value: Value) -> Mask:
    """Where a value is NA for want of data."""
    missing = value.missing()
    for mask in value.faults.values():
        missing = missing & ~mask
    return missing


def trace(result: Value, inputs: Sequence[Value], cause: str | None = None) -> Value:
    """Mark the non-finite elements that faulty inputs explain, and blame the others on `cause`."""
    if cause is None and not any(value.faults for value in inputs):
        return result
    unexplained = ~np.isfinite(result.floats()) if isinstance(result, Number) else result.missing().copy()
    if not unexplained.any():
        return result
    aligned = [value for value in inputs if len(value) in (1, len(result))]
    for value in aligned:
        unexplained &= ~truly_missing(value)
    faults: dict[str, Mask] = {}
    for value in inputs:
        for inherited, mask in value.faults.items():
            blamed = unexplained & (mask if value in aligned else True)
            faults[inherited] = blamed | faults.get(inherited, False)
            unexplained &= ~blamed
    if cause is not None:
        faults[cause] = unexplained | faults.get(cause, False)
    return replace(result, faults={why: mask for why, mask in faults.items() if mask.any()})
