"""A panel with every kind of column, and a short way to prepare it."""

import numpy as np
import pandas as pd
import pytest

from pyrqpd.data import prepare


@pytest.fixture
def frame(toy):
    """The toy panel with more kinds of column, in a random row order."""
    rng = np.random.default_rng(0)
    toy["o"] = pd.Categorical.from_codes(rng.integers(4, size=len(toy)), ["lo", "mid", "hi", "top"], True)
    toy["h"] = pd.Categorical(rng.choice(["q", "p"], len(toy)), ["q", "unused", "p"])
    toy["gaps"] = toy.z.where(rng.random(len(toy)) > 0.1)
    toy["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(toy.t, unit="D")
    return toy.sample(frac=1, random_state=1)


@pytest.fixture(scope="session")
def design():
    def build(formula, data, scope=None, **options):
        return prepare(formula, data, scope=scope or {}, **options)[0]

    return build


@pytest.fixture(scope="session")
def columns(design):
    """X as a frame on the data's index, in the data's order."""

    def build(formula, data, **options):
        made = design(formula, data, **options)
        return pd.DataFrame(made.in_data_order(made.X), made.index, list(made.columns))

    return build
