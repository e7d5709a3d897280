"""Record the stages of R's rqpd in stages.json. With rqpd installed in R: python -m tests.parity.record"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from rcompat import session

HERE = Path(__file__).parent
SEED, REPLICATES, ITERATES = 7, 6, [0, 1, 2, 3]

#: Options are R's, so `lambda` has no underscore.
PANELS = {
    "defaults": {},
    "edges": {"taus": [0, 0.5, 1], "tauw": [1, 2, 5], "lambda": 0, "ztol": 0.01},
    "alias": {"method": "cre", "cre": "crem"},
    "periods": {"method": "cre", "cre": "ad", "taus": [0.9, 0.1], "tauw": [3, 1]},
}
MODELS = {
    "joint": {
        "formula": "y ~ x + flag | name",
        "panel": {"taus": [0.31, 0.67], "tauw": [2, 5], "lambda": 0.43},
    },
    "unpenalized": {"formula": "y ~ x + z | as.factor(id)", "panel": {"taus": 0.33, "tauw": 1, "lambda": 0}},
    "means": {"formula": "y ~ x | id | x + z", "panel": {"method": "cre", "taus": [0.31, 0.67]}},
}


def first_units():
    return pd.read_csv(HERE / "toy.csv").query("id <= 9")


def observe():
    """Run rqpd, and return what it did as plain lists and dicts."""
    session.require("rqpd")
    stages = session.function((HERE / "stages.R").read_text())
    with warnings.catch_warnings(action="ignore", category=session.RWarning):
        found = stages(first_units(), MODELS, PANELS, SEED, REPLICATES, ITERATES)
    return json.loads(json.dumps(found, default=np.ndarray.tolist), parse_float=_twelve_digits)


def _twelve_digits(text):
    value = float(f"{float(text):.12g}")
    return int(value) if value.is_integer() else value


if __name__ == "__main__":
    (HERE / "stages.json").write_text(json.dumps(observe(), separators=(",", ":")) + "\n")
