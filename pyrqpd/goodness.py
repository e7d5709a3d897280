"""Koenker and Machado's goodness of fit."""

from __future__ import annotations

import numpy as np

from pyrqpd.model import Estimate
from pyrqpd.solver.problem import Floats, check_loss


def pseudo_r2(estimate: Estimate) -> Floats:
    """By tau, one less the fit's check loss over that of the weighted unconditional quantile."""
    design, taus = estimate.model.design, estimate.model.panel.taus
    weights = np.ones(len(design.y)) if design.weights is None else design.weights
    quantiles = np.quantile(design.y, taus, method="inverted_cdf", weights=weights)
    baseline = [weights @ check_loss(design.y - q, tau) for q, tau in zip(quantiles, taus, strict=True)]
    return 1 - estimate.losses / np.array(baseline)
