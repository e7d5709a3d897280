"""Uniform bands, against the draws and against the normal law."""

import pytest
from scipy import stats

from pyrqpd import Kernel, panel, rqpd, simulate_panel


@pytest.fixture
def data():
    return simulate_panel(80, 6, rng=1).assign(z=simulate_panel(80, 6, rng=2).x)


def test_a_uniform_band_holds_the_stated_share_of_the_draws(data):
    summary = rqpd("y ~ x + z | id", panel(taus=[0.2, 0.4, 0.6, 0.8], lambda_=0.3), data).summary(
        R=100, rng=1
    )
    band = summary.conf_int(0.9, uniform=True)
    inside = (summary.draws >= band.lower) & (summary.draws <= band.upper)
    assert inside.filter(like="z[").all(axis=1).sum() == 90
    assert (band.lower < summary.conf_int(0.9).lower).all()
    with pytest.raises(ValueError, match="widens normal"):
        summary.conf_int(method="basic", uniform=True)


def test_a_kernels_band_is_that_of_correlated_normal_numbers():
    summary = rqpd("y ~ x | id", panel(lambda_=0.1), simulate_panel(30, 40, rng=1)).summary(Kernel(True))
    half, cov = (
        summary.conf_int(0.9, uniform=True).diff(axis=1).upper.iloc[1::2] / 2,
        summary.cov.iloc[1::2, 1::2],
    )
    assert stats.multivariate_normal(cov=cov).cdf(half, lower_limit=-half) == pytest.approx(0.9, abs=0.01)


def test_the_plot_draws_the_uniform_band(data):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    summary = rqpd("y ~ x | id", panel(taus=[0.13, 0.88]), data).summary(R=40, rng=1)
    (ax,) = summary.plot("x", uniform=True)
    assert (
        ax.collections[0].get_paths()[0].vertices[:, 1].max()
        == summary.conf_int(uniform=True).upper.filter(like="x[").max()
    )
    assert "95% uniform band" in ax.get_legend_handles_labels()[1]
    pyplot.close("all")
