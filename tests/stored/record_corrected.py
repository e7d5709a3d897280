"""Checkpoints of models that were corrected after the release in their name, written by that release.

PYTHONPATH=<a checkout of the release> python -P tests/stored/record_corrected.py <release>
"""

import runpy
import sys
from pathlib import Path

from pyrqpd import panel, rqpd

HERE = Path(__file__).parent
#: The formula, the panel's options, the rows, and the correction.
CALLS = {
    "f2e3dc5-factor": ("y ~ x + g | id", {"lambda_": 0}, "t >= 0", False),
    "f2e3dc5-periods": ("y ~ x | id + t", {"lambda_": 0}, "t >= 0", False),
    "f2e3dc5-jackknife": ("y ~ x | id + t", {"lambda_": 0.3}, "t >= 0", True),
    "f10b438-moments-jackknife": ("y ~ x | id", {"method": "mm"}, "id > 1 or t < 4", True),
    "f10b438-canay": ("y ~ x | id", {"method": "canay"}, "id > 1 or t == 0", False),
}


def summarise(name, **more):
    formula, options, rows, debias = CALLS[name]
    data = runpy.run_path(str(HERE / "record.py"))["frame"]()
    fit = rqpd(formula, panel(taus=[0.3, 0.6], **options), data, subset=rows, time="t")
    return fit.summary(**{"R": 4, "rng": 1, "debias": debias} | more)


if __name__ == "__main__":
    for name in CALLS:
        if name.startswith(sys.argv[1]):
            summarise(name, checkpoint=HERE / "corrected" / f"{name}.npz")
