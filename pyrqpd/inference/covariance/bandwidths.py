"""The kernel and its bandwidths: Method (5.3) and (5.5).

References
----------
Hall and Sheather (1988), Journal of the Royal Statistical Society B 50. Koenker (2005), Quantile Regression.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pyrqpd.data.design import Design
from pyrqpd.inference.residuals import spread
from pyrqpd.solver.problem import Floats

#: A fit puts some rows on itself, above all those of high leverage, so these say nothing of the density.
#: They keep this share of their weight, only so that the Hessian stays invertible.
INTERPOLATED_WEIGHT = 0.05
#: Rows within this share of the bandwidth count as interpolated. That is far above the solver's noise, and
#: takes in 0.1% of the other rows' density.
INTERPOLATED_WITHIN = 1e-3
#: Stands for a bandwidth of zero, where all residuals are equal.
TINY = 1e-150


def gaussian(distances: Floats, bandwidths: Floats | float) -> Floats:
    """The kernel's density at these distances."""
    return np.exp(-0.5 * np.minimum(np.abs(distances / bandwidths), 30) ** 2) / (
        bandwidths * np.sqrt(2 * np.pi)
    )


def hall_sheather_window(taus: Floats | float, n_rows: int) -> Floats:
    """Half the width of the window of quantiles that is best for a 95% interval."""
    z = special.ndtri(taus)
    curvature = 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1)
    return (special.ndtri(0.975) ** 2 * curvature / n_rows) ** (1 / 3)


def hall_sheather(residuals: Floats, tau: float) -> float:
    """Half that window on the scale of the response, for normal errors of this spread."""
    width = min(float(hall_sheather_window(tau, len(residuals))), 0.9 * tau, 0.9 * (1 - tau))
    return float(spread(residuals) * (special.ndtri(tau + width) - special.ndtri(tau - width)) / 2) or TINY


def within_deviations(design: Design, values: Floats) -> Floats:
    """Each row less its unit's mean."""
    return values - np.repeat(np.add.reduceat(values, design.starts[:-1]) / design.sizes, design.sizes)


def unit_scales(design: Design, residuals: Floats) -> Floats:
    """By unit: the spread of its errors over the median unit's, Method (5.5).

    The log of a unit's standard deviation is shrunk by the share of its variance that is not sampling noise.
    So alike units get 1, and so does a unit of two rows, whose one difference is what the kernel looks at.
    """
    squares = np.add.reduceat(within_deviations(design, residuals) ** 2, design.starts[:-1])
    scales = np.ones(len(squares))
    used = (design.sizes > 2) & (squares > 1e-16 * np.median(squares))
    if not used.any():
        return scales
    half_df = (design.sizes[used] - 1) / 2
    # For normal errors, the log of a sum of squares has a digamma in its mean and a trigamma as its variance.
    logs = (np.log(squares[used]) - special.digamma(half_df)) / 2
    signal = max(spread(logs) ** 2 - special.polygamma(1, half_df).mean() / 4, 0)
    noise = special.polygamma(1, half_df - 0.5) / 4  # the pair that the kernel looks at takes one df
    scales[used] = np.exp((logs - np.median(logs)) * signal / (signal + noise))
    return scales
