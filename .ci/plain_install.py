"""The installed wheel fits and bootstraps with its core dependencies alone."""

import sys
from importlib import resources, util
from pathlib import Path

import pyrqpd
from pyrqpd import panel, rqpd, simulate_panel

assert Path(pyrqpd.__file__).is_relative_to(sys.prefix), pyrqpd.__file__
assert not any(util.find_spec(name) for name in ("numba", "rpy2", "matplotlib"))
assert any(file.name.endswith(".R") for file in resources.files("pyrqpd.comparison").iterdir())

fit = rqpd("y ~ x + poly(t, 2) | id", panel(lambda_="cv"), simulate_panel(100, 10, rng=1), rng=1)
slopes = fit.summary(bsmethod="wild", R=40, rng=1, n_jobs=2).tidy().query("term == 'x'")
assert (abs(slopes.estimate - 1) < 4 * slopes.std_error).all() and (slopes.std_error < 0.05).all(), slopes
print("The wheel works on its own.")
