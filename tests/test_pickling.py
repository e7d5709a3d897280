"""Fits and summaries go on working in another process."""

import pickle
import subprocess
import sys
from pathlib import Path

import pandas as pd

from pyrqpd import panel, rqpd, simulate_panel

USE = """
found = [
    fit.predict(new),
    fit.pseudo_r2.to_frame(),
    fit.summary(R=5, rng=2).tidy(),
    summary.conf_int(method="studentized"),
    summary.predict(new),
]
"""
SCRIPT = f"""
import pickle, sys
fit, summary, new = pickle.load(sys.stdin.buffer)
{USE}
assert not {{"matplotlib", "maketables"}} & set(sys.modules)
pickle.dump(found, sys.stdout.buffer)
"""


def test_a_fresh_process_gets_the_same_numbers():
    data = simulate_panel(12, 11, rng=1)
    centre, outside = 3.0, data.t.to_numpy() ** 0.5  # noqa: F841 (the formula reads them)
    fit = rqpd("y ~ I((x - centre)^2) + scale(outside) | id", panel(lambda_=0.5), data)
    summary = fit.summary(bsmethod="wild", R=10, rng=1)
    new = pd.DataFrame({"id": [1, 5], "x": [1.0, 2.0], "outside": [1.0, 3.0]})
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        input=pickle.dumps((fit, summary, new)),
        capture_output=True,
        cwd=Path(__file__).parents[1],
    )
    assert done.returncode == 0, done.stderr.decode()
    here = {"fit": fit, "summary": summary, "new": new}
    exec(USE, here)
    for theirs, ours in zip(pickle.loads(done.stdout), here["found"], strict=True):
        pd.testing.assert_frame_equal(theirs, ours)
    assert repr(pickle.loads(pickle.dumps(summary))) == repr(summary)
