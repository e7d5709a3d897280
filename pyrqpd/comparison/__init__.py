"""Fit a model again in R, and say whether the two fits agree."""

from pyrqpd.comparison.compare import compare_with_r
from pyrqpd.comparison.report import Comparison

__all__ = ["Comparison", "compare_with_r"]
