"""Whether a resample that leaves units out can still determine every coefficient."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from pyrqpd.model import Model, Sample
from pyrqpd.solver.basis import centred_pieces, moments, triangle, triangular_factor

#: A direction is lost if less than this share of its variation is left.
_LOST = 1e-6
_SCREEN_SIZE = 200_000


def is_determined(model: Model, sample: Sample) -> NDArray[np.bool_]:
    """For each member. The leading rows settle most; the others are judged on all rows."""
    if sample.unit_weights is None:
        return np.ones(len(sample.y), bool)
    present, design = (sample.unit_weights > 0).astype(float), model.design
    skip = int(model.free_intercepts)
    if present.all() or len(design.columns) == skip:
        return np.ones(len(present), bool)
    summary, free = model.problems[0].derived(moments), model.panel.unpenalized
    X, starts, means = design.X[:, skip:], design.starts if free else None, summary.means[:, skip:]
    whiten = np.linalg.inv(triangle(summary.within[:, skip:]) if free else summary.total)
    leading = next(centred_pieces(X, starts, means))[1][: _SCREEN_SIZE // whiten.size + 1] @ whiten
    unit = np.searchsorted(design.starts, np.arange(len(leading)), side="right") - 1
    by_unit = np.add.reduceat(leading[:, :, None] * leading[:, None], design.starts[: unit[-1] + 1])
    determined = np.linalg.eigvalsh(np.tensordot(present[:, : len(by_unit)], by_unit, 1))[:, 0] > _LOST
    for i in np.flatnonzero(~determined):
        factor = triangular_factor(X, starts, means, np.repeat(present[i], design.sizes))
        determined[i] = np.linalg.svd(factor @ whiten, compute_uv=False)[-1] > _LOST
    return determined
