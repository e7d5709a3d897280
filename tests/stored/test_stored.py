"""Fits and summaries that an earlier release pickled still open and work. Never remake the file."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pyrqpd import Wild


@pytest.mark.skipif(int(pd.__version__.split(".")[0]) < 3, reason="the file holds pandas 3 objects")
def test_pickles_of_release_0_1():
    pytest.importorskip("pyarrow")
    stored = pickle.loads(Path(__file__).with_name("release-0.1.pickle").read_bytes())
    items = stored["items"]
    assert {name: str(item) for name, item in items.items()} == stored["printed"]
    for name in ("fit", "cre"):
        np.testing.assert_allclose(items[name].predict(stored["data"]), items[name].fittedvalues, atol=1e-10)
    again = items["fit"].summary(bsmethod=Wild(dependence=True), R=4, rng=1)
    np.testing.assert_allclose(again.draws, items["wild"].draws, atol=1e-2)  # the optima are flat
    for name in ("wild", "debiased", "pairs"):
        assert (items[name].conf_int(method="studentized").diff(axis=1)["upper"] > 0).all()
