"""Quantile regression for panel data: R's rqpd in pure Python, with the wild bootstrap."""

import rcompat
from pyrqpd.arrays import boot_rqpd, rqpd_fit_cre, rqpd_fit_pfe
from pyrqpd.comparison import compare_with_r
from pyrqpd.cre_columns import model_cre
from pyrqpd.errors import (
    CheckpointError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    ModelWarning,
    PyrqpdWarning,
)
from pyrqpd.fitting import rqpd, select_lambda
from pyrqpd.inference.covariance.analytic import Analytic
from pyrqpd.inference.covariance.sandwich import Kernel
from pyrqpd.inference.density import akj
from pyrqpd.inference.schemes.reweighting import Pairs, Weighted
from pyrqpd.inference.schemes.wild import Wild
from pyrqpd.options import panel, sfn_control
from pyrqpd.results.fit import Fit
from pyrqpd.results.summary import Summary
from pyrqpd.results.table import Table, table
from pyrqpd.simulate import simulate_panel, true_slope
from pyrqpd.system import migration as _migration
from pyrqpd.system.saved import load_saved as load_saved
from pyrqpd.system.version import VERSION as _VERSION
from rcompat.formula import FormulaError

__version__ = _VERSION
_migration.install()

__all__ = [
    "Analytic",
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
    "Table",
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
    "table",
    "true_slope",
]
