# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Validating with R
#
# Before you publish a number, have a second program compute it. There are three checks:
#
# | Check | What R does | What it confirms |
# |---|---|---|
# | `compare_with_r(fit)` | It reads the formula, builds the design and solves the problem | The estimates |
# | `backend="r"` | It solves every problem, also in the bootstrap | The solver behind the standard errors |
# | `rng=RRandom(seed)` | Nothing. You compare with your own R output | The whole table |
#
# The first two need R, quantreg and rpy2; [R parity](../docs/r-parity.md#installing-r) says how to install
# them. Without them, those cells are skipped.

# %%
from pyrqpd import compare_with_r, panel, rqpd, simulate_panel
from rcompat import RRandom, session

has_r = session.has_package("quantreg")
print(
    "R is ready." if has_r else "R, quantreg or rpy2 is not installed, so the cells that need R are skipped."
)

data = simulate_panel(40, 7, rng=1)
formula, options = "y ~ x + I(x^2) | id", panel(taus=[0.3, 0.8], lambda_=0.7)
fit = rqpd(formula, options, data)
print(fit)

# %% [markdown]
# ## Fit it again in R
#
# R receives the raw variables and the formula. It uses its rqpd package where that is installed and right
# for the model, and otherwise `model.matrix` and quantreg. The second line of the report says which.
#
# The small table puts each side's estimate into each side's objective. Equal numbers down a column mean that
# both sides built the same model. Equal numbers along a row mean that both estimates are equally good.

# %%
if has_r:
    comparison = compare_with_r(fit)
    print(comparison)
    assert comparison.ok

# %% [markdown]
# ## A flat optimum is not a disagreement
#
# The median of an even number of values is any point between the middle two. Likewise, a quantile regression
# often has many optimal solutions, above all with tied data or where tau times a unit's length is whole. Two
# solvers can then stop at different points that are equally good. The verdict is "flat optimum", and `ok` is
# true. The coefficients that differ are not pinned down by the data beyond that difference.

# %%
tied = simulate_panel(40, 4, rng=2).round()
flat = rqpd("y ~ x | id", panel(lambda_=0, tau_intercepts=True), tied)
if has_r:
    print(compare_with_r(flat))

# %% [markdown]
# ## What a failure looks like
#
# R keeps its own stopping rule, so a fit that stopped early does not pass.

# %%
unfinished = rqpd(formula, options, data, control={"maxiter": 3})
if has_r:
    failure = compare_with_r(unfinished)
    print(failure.verdict, failure.ok)
    print(failure.objectives)

# %% [markdown]
# ## Let R solve the bootstrap
#
# With `backend="r"`, quantreg solves the fit and every replicate. The same seed gives the same samples, so
# the standard errors differ by the solvers' tolerance alone.

# %%
errors = fit.summary(bsmethod="wild", R=30, rng=1).draws.std().to_frame("pyrqpd")
if has_r:
    errors["R"] = rqpd(formula, options, data, backend="r").summary(bsmethod="wild", R=30, rng=1).draws.std()
print(errors.round(6))

# %% [markdown]
# ## Reproduce a table from R, without R
#
# `RRandom(10)` yields the numbers of `set.seed(10)`. After `data.to_csv("panel.csv")`, this R script prints
# the same table as the cell below.
#
# ```r
# library(rqpd)
# fit <- rqpd(y ~ x + I(x^2) | as.factor(id), panel(taus = c(0.3, 0.8), tauw = c(0.5, 0.5), lambda = 0.7),
#             data = read.csv("panel.csv"))
# set.seed(10)
# print.summary.rqpd(summary.rqpd(fit, R = 100))
# ```

# %%
print(fit.summary(R=100, rng=RRandom(10)))

# %% [markdown]
# If your R session prints something else, see the table of differences in [migrating from
# R](migrating_from_r.py).
