"""Quantile regression for panel data: R's rqpd in pure Python, with the wild bootstrap."""

import rcompat
from pyrqpd.arrays import boot_rqpd, rqpd_fit_cre, rqpd_fit_pfe
from pyrqpd.comparison import compare_with_r
from pyrqpd.data import model_cre
from pyrqpd.errors import (
    CheckpointError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    ModelWarning,
    PyrqpdWarning,
)
from pyrqpd.estimator import rqpd, select_lambda
from pyrqpd.fit import Fit
from pyrqpd.inference.density import akj
from pyrqpd.inference.sandwich import Kernel
from pyrqpd.inference.unit_schemes import Pairs, Weighted
from pyrqpd.inference.wild import Wild
from pyrqpd.options import panel, sfn_control
from pyrqpd.simulate import simulate_panel, true_slope
from pyrqpd.summary import Summary
from rcompat.formula import FormulaError

__version__ = "0.1.0"

__all__ = [
    "CheckpointError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Fit",
    "FormulaError",
    "Kernel",
    "ModelWarning",
    "Pairs",
    "PyrqpdWarning",
    "Summary",
    "Weighted",
    "Wild",
    "akj",
    "boot_rqpd",
    "compare_with_r",
    "model_cre",
    "panel",
    "rcompat",
    "rqpd",
    "rqpd_fit_cre",
    "rqpd_fit_pfe",
    "select_lambda",
    "sfn_control",
    "simulate_panel",
    "true_slope",
]
