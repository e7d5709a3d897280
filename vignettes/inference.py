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
# # Inference
#
# This vignette shows which standard errors you can ask for, and what you can do with them. The data are
# simulated, so the truth is known. The spread of y grows with x at the rate `zeta`, and the slope therefore
# rises from one quantile to the next.

# %%
import pandas as pd

from pyrqpd import Kernel, Pairs, Wild, panel, rqpd, simulate_panel, true_slope

data = simulate_panel(100, 20, zeta=0.5, rng=1)
taus = [0.25, 0.5, 0.75]
print({tau: round(true_slope(tau, **data.attrs), 3) for tau in taus})

# %% [markdown]
# Lamarche and Parker fit each quantile alone, with its own fixed effects, which is what `joint=False` does.
# All quantiles still use the same bootstrap samples, so you can compare them. A small `lambda_` keeps the
# bias from the penalty small.

# %%
fit = rqpd("y ~ x | id", panel(taus=taus, lambda_=0.1, joint=False), data, time="t")
wild = fit.summary(bsmethod="wild", R=200, rng=1)
print(wild)

# %% [markdown]
# ## The bootstraps side by side
#
# The errors in these data are independent, so all methods roughly agree. Under serial correlation, only
# `wxy`, `pairs` and the two dependent forms would remain valid. The default, `wxy`, gives whole units random
# weights, and `pairs` draws whole units, so both cluster by unit. With `cluster=`, they resample groups of
# units.

# %%
schemes = {
    "wild": "wild",
    "wild, continuous": Wild(weights="continuous"),
    "wild, dependent": Wild(dependence=True),
    "wxy": "wxy",
    "pairs": "pairs",
    "pairs, clustered": Pairs(cluster=data.id % 25),
}
summaries = {name: fit.summary(bsmethod=scheme, R=100, rng=1) for name, scheme in schemes.items()}
summaries |= {
    "kernel": fit.summary(se="kernel"),
    "kernel, dependent": fit.summary(se=Kernel(dependence=True)),
}
slopes = [f"x[{tau}]" for tau in taus]
print(
    pd.DataFrame({name: s.coefficients.loc[slopes, "Std. Error"] for name, s in summaries.items()}).T.round(3)
)

# %% [markdown]
# ## Intervals
#
# A normal interval comes from the standard error, and the others from the quantiles of the draws. A uniform
# band covers the slope at all quantiles at once.

# %%
methods = ["normal", "basic", "percentile", "studentized"]
print(pd.DataFrame({method: wild.conf_int(0.9, method).loc["x[0.75]"] for method in methods}).T.round(3))
print(wild.conf_int(0.9, uniform=True).loc[slopes].round(3))

# %% [markdown]
# ## Tests and combinations
#
# You write a hypothesis with the names that the summary prints. A name without its `[tau]` stands for that
# term at every quantile.

# %%
print(wild.test_equal_slopes())
print(wild.wald_test("x[0.25] + x[0.75] = 2 * x[0.5]"))
print(wild.linear_combination("x[0.75] - x[0.25]").round(3).to_string())
print(wild.mean_effect.loc[["x"]].round(3))

# %% [markdown]
# ## Short panels
#
# With five periods, each fixed effect is estimated poorly, and the slopes in the tails are biased towards the
# median's. This is the incidental parameter problem. More units do not help, since the interval only tightens
# around the wrong value. The summary warns of this. `debias="simulation"` measures the bias on simulated
# panels and subtracts it.

# %%
short = simulate_panel(1000, 5, zeta=0.5, rng=1)
fit = rqpd("y ~ x | id", panel(taus=0.9, lambda_=0), short, time="t")
print("truth:", round(true_slope(0.9, **short.attrs), 3))
for debias in (False, "simulation"):
    row = fit.summary(bsmethod="pairs", R=100, rng=1, debias=debias).tidy(0.9).iloc[0]
    print(f"debias={debias}: {row.estimate:.3f} ({row.lower:.3f}, {row.upper:.3f})")

# %% [markdown]
# One sample can only show how the correction is used. The page on
# [standard errors and bias](../docs/which-bootstrap.md) reports its coverage over many samples.
