"""Each caution about data, options and tables arises from its cause, and its remedy silences it.

Any caution that a test does not expect is an error, so the second call of each pair must be quiet.
"""

import numpy as np
import pandas as pd
import pytest

from pyrqpd import panel, rqpd, simulate_panel
from tests.cautions import expects

DATA = simulate_panel(40, 6, rng=1).assign(
    name=lambda d: "u" + d.id.astype(str),
    group=lambda d: d.id % 2,
    race=lambda d: np.array(["White", "black"])[d.index % 2],
    union=lambda d: pd.Categorical.from_codes(d.index % 2, ["no", "yes"], ordered=True),
    weight=lambda d: (d.index % 12 + 0.5).map("{} kg".format),
    month=lambda d: pd.date_range("2001-10-01", periods=6, freq="MS")[d.t - 1],
)
FIRST_ROW = DATA.index == 0
STRAY = DATA.name.mask(FIRST_ROW, "U1 ")
SWAPPED = pd.to_datetime(DATA.month.dt.strftime("%Y-%d-%m"), format="%Y-%m-%d")


def fit(formula="y ~ x | id", options=None, rows=slice(None), time=None, **columns):
    return rqpd(formula, options or panel(taus=0.37, lambda_=0.3), DATA.assign(**columns)[rows], time=time)


def summary(*arguments, **columns):
    return fit(*arguments, **columns).summary(R=20, rng=1, bsmethod="pairs")


def latex(formula="y ~ x | id", **options):
    pytest.importorskip("maketables")
    return summary(formula, доход=DATA.x).to_latex(**options)


FREE = panel(taus=0.37, lambda_=0)
#: By code: a call with the cause, and then calls that follow each remedy.
CASES = {
    "absorbed": (
        lambda: fit("y ~ x + group | id", FREE),
        lambda: fit("y ~ x | id", FREE),
        lambda: fit("y ~ x + group | id | x", panel("cre", 0.37)),
    ),
    "alike-labels": (lambda: fit(id=STRAY), lambda: fit(id=STRAY.str.strip().str.lower())),
    "baseline": (
        lambda: fit("y ~ race | id"),
        lambda: fit("y ~ relevel(race, 'black') | id"),
        lambda: fit("y ~ race | id", race=pd.Categorical(DATA.race)),
    ),
    "day-and-month": (
        lambda: fit("y ~ lag(x) | id", time="t", t=SWAPPED),
        lambda: fit("y ~ lag(x) | id", time="t", t=pd.to_datetime(SWAPPED.dt.strftime("%Y-%d-%m"))),
        lambda: fit("y ~ lag(x) | id", time="t", t=SWAPPED.rank(method="dense")),
    ),
    "id-precision": (lambda: fit(id=(DATA.id + 10**8).astype("float32")), lambda: fit(id=DATA.id + 10**8)),
    "latex-characters": (
        lambda: latex("y ~ доход | id"),
        lambda: latex("y ~ доход | id", labels={"доход": "Income"}),
    ),
    "low-level": (lambda: summary().conf_int(0.05), lambda: summary().conf_int(0.95)),
    "missing-id": (
        lambda: fit(id=DATA.id.mask(FIRST_ROW)),
        lambda: fit(id=DATA.id.mask(FIRST_ROW), rows=~FIRST_ROW),
    ),
    "missing-label": (
        lambda: fit("y ~ g | id", g=np.where(FIRST_ROW, "n/a", DATA.union)),
        lambda: fit("y ~ g | id", g=np.where(FIRST_ROW, None, DATA.union)),
    ),
    "no-intercepts": (
        lambda: fit(options=panel(lambda_=0)),
        lambda: fit(options=panel(lambda_=0, tau_intercepts=True)),
        lambda: fit(options=panel(lambda_=0, joint=False)),
    ),
    "numbers-as-text": (
        lambda: fit("y ~ weight | id"),
        lambda: fit("y ~ weight | id", weight=pd.to_numeric(DATA.weight.str.replace("kg", ""))),
        lambda: fit("y ~ factor(weight) | id"),
    ),
    "ordered-factor": (lambda: fit("y ~ union | id"), lambda: fit("y ~ factor(union, ordered = FALSE) | id")),
    "period-gaps": (
        lambda: fit("y ~ lag(x) | id", time="t", t=DATA.t + (DATA.t > 3)),
        lambda: fit("y ~ lag(x) | id", time="t"),
    ),
    "self-interaction": (lambda: fit("y ~ x + x:x | id"), lambda: fit("y ~ x + I(x^2) | id")),
    "singletons": (lambda: fit(id=DATA.x.mask(DATA.index < 4, 0)), fit),
    "unknown-term": (lambda: latex(keep=["x", "wage"]), lambda: latex(keep=["x"])),
}
#: Swapped dates also leave a gap at each new year.
ALSO = {"day-and-month": ["period-gaps"]}


@pytest.mark.parametrize("code", CASES)
def test_the_remedy_silences_the_caution(code):
    cause, *remedies = CASES[code]
    with expects(code, *ALSO.get(code, [])):
        cause()
    for remedy in remedies:
        remedy()
