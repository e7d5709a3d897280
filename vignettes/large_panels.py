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
# # Large panels
#
# Lamarche and Parker study the wage effects of NAFTA on 9,580,568 Census records. Workers are seen once, so
# the "units" are 84,266 cells of industry and location. This follows their analysis on simulated data, at
# a size that runs in seconds. Set `ROWS` and `CELLS` to those figures for the real size.

# %%
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from pyrqpd import panel, rqpd

ROWS, CELLS = 120_000, 600

rng = np.random.default_rng(1)
size = rng.lognormal(size=CELLS)
cell = rng.choice(CELLS, ROWS, p=size / size.sum())
tariff = rng.exponential(0.04, CELLS)
cut = -tariff * rng.uniform(0.2, 1, CELLS)
after, college = rng.integers(0, 2, (2, ROWS))
workers = pd.DataFrame(
    {
        "cell": cell,
        "after": after,
        "education": pd.Categorical.from_codes(college, ["school", "college"]),
        "age": rng.integers(25, 65, ROWS),
        "initial": after * tariff[cell],
        "change": after * cut[cell],
    }
)

# %% [markdown]
# `initial` is the industry's tariff before the agreement and `change` its fall, both switched on afterwards.
# For an industry that lost all its protection, the effect is the coefficient of `initial` less that of
# `change`. Here that is -2 at the median for workers without college and 0 for those with, and it is worse
# at the bottom of the distribution: it moves by 1.92 at the outer deciles.

# %%
effect = rng.normal(0, 0.3, CELLS) - 2 * tariff
location = (
    effect[cell] + 0.3 * after + 0.4 * college + 0.01 * workers.age + 2 * (1 - college) * workers.change
)
workers["lwage"] = location + (0.4 - 1.5 * workers.change) * rng.normal(size=ROWS)

# %% [markdown]
# ## Fit
#
# Each quantile has its own fixed effects, as in the paper. With 100,000 rows or more and long units, the
# solver works on the rows near the fit and checks the optimum on all of them. The paper chooses lambda by
# cross-validation; `lambda_="cv"` does that here too, at the cost of 125 fits of each quantile.

# %%
formula = "lwage ~ education:(initial + change) + education + after + age | cell"
fit = rqpd(formula, panel(taus=[0.1, 0.25, 0.5, 0.75, 0.9], lambda_=0.1, joint=False), workers)
print(fit.params.round(2))

# %% [markdown]
# ## Bootstrap, with a checkpoint
#
# Replicates run on all cores. With `checkpoint=`, finished ones are saved: after an interruption the same
# call resumes, and a larger `R` adds to them. These few replicates keep the vignette quick. Use 400 or
# more for a paper.

# %%
with tempfile.TemporaryDirectory() as folder:
    options = {"bsmethod": "wild", "rng": 1, "checkpoint": Path(folder) / "nafta.npz"}
    first = fit.summary(R=4, **options)
    summary = fit.summary(R=16, **options)
print("The first draws were kept:", summary.draws.head(4).equals(first.draws))

# %% [markdown]
# ## The industry effect, across the distribution

# %%
effects = {level: f"education{level}:initial - education{level}:change" for level in ("school", "college")}
tables = {
    level: summary.linear_combination(text).set_axis(fit.params.columns) for level, text in effects.items()
}
print(pd.concat(tables)[["Value", "Std. Error", "lower", "upper"]].round(2))

terms = [f"education{level}:change" for level in effects]
print(summary.mean_effect.loc[terms].round(2))
axes = summary.plot(
    terms, labels=dict(zip(terms, ["Tariff change, school", "Tariff change, college"], strict=True))
)

# %% [markdown]
# The dashed line is the least-squares fixed-effects estimate, which cannot show how the effect varies.
#
# ## On several machines
#
# The same call runs on Dask, with the same draws:
#
# ```python
# import joblib
# from dask.distributed import Client
#
# with Client(scheduler_address), joblib.parallel_config(backend="dask"):
#     summary = fit.summary(bsmethod="wild", R=400, rng=1, checkpoint="nafta.npz")
# ```
