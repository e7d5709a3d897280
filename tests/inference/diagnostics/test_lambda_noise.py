"""Where the choice of lambda adds much to the spread, the summary says so, and its remedies hold."""

import numpy as np

from benchmarks.studies.spread import simulate
from pyrqpd import panel, rqpd
from tests.cautions import allows

pytestmark = allows("lambda-noise")


def outcome(data, tau, lambda_, samples):
    """The mean standard error over the spread, and the share of summaries that blame lambda."""
    found = []
    for seed in range(samples):
        frame = simulate({"N": 150, "T": 5, "lengths": "ragged", "data": data}, np.random.default_rng(seed))
        fit = rqpd("y ~ x | id", panel(taus=tau, lambda_=lambda_), frame)
        summary = fit.summary(bsmethod="pairs", R=12, rng=seed)
        told = "lambda-noise" in set(summary.diagnostics.code)
        found.append((fit.params.loc["x", tau], summary.bse.loc["x", tau], told))
    slopes, errors, told = np.transpose(found)
    return errors.mean() / slopes.std(ddof=1), told.mean()


def test_errors_that_miss_the_noise_of_lambda_are_flagged_and_a_fixed_lambda_mends_them():
    ratio, told = outcome("skewed", 0.9, "cv", 60)
    assert ratio < 0.85 and told > 0.5
    ratio, told = outcome("skewed", 0.9, 0.3, 60)
    assert 0.85 < ratio < 1.25 and told == 0


def test_a_choice_that_matters_little_stays_quiet():
    assert outcome("normal", 0.5, "cv", 20)[1] <= 0.1
