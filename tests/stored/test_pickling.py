"""New pickles hold plain data, and go on working in another process."""

import copy
import datetime
import io
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pyrqpd import Pairs, panel, rqpd, simulate_panel
from pyrqpd.system import saved
from tests.cautions import allows
from tests.stored import record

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
    data = simulate_panel(40, 11, rng=1)
    centre, outside = 3.0, np.random.default_rng(1).random(len(data))  # noqa: F841 (the formula reads them)
    fit = rqpd("y ~ I((x - centre)^2) + scale(outside) | id", panel(lambda_=0.5), data)
    summary = fit.summary(bsmethod="wild", R=10, rng=1)
    new = pd.DataFrame({"id": [1, 5], "x": [1.0, 2.0], "outside": [1.0, 3.0]})
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        input=pickle.dumps((fit, summary, new)),
        capture_output=True,
        cwd=Path(__file__).parents[2],
    )
    assert done.returncode == 0, done.stderr.decode()
    here = {"fit": fit, "summary": summary, "new": new}
    exec(USE, here)
    for theirs, ours in zip(pickle.loads(done.stdout), here["found"], strict=True):
        pd.testing.assert_frame_equal(theirs, ours)
    assert repr(pickle.loads(pickle.dumps(summary))) == repr(summary)


def names_in(data):
    """The globals that a pickle names, and those of the pickles inside it."""
    found = set()

    def search(state):
        if isinstance(state, bytes) and state.startswith(b"\x80"):
            found.update(names_in(state))
        elif isinstance(state, dict | list | tuple):
            for item in state.values() if isinstance(state, dict) else state:
                search(item)

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return (lambda _, state: state) if name == "load_saved" else super().find_class(module, name)

    search(Reader(io.BytesIO(data)).load())
    return found


@allows(*record.CAUTIONS)
def test_pickles_name_one_loader_and_nothing_of_pandas():
    stored = record.objects(record.frame())
    del stored["stream"]
    names = {name for name in names_in(pickle.dumps(stored)) if not name.startswith("numpy")}
    assert names == {"pyrqpd.load_saved", "tests.stored.laws.two_points"}


def columns():
    days = pd.to_datetime(["2001-01-01", None, "2003-05-01"])
    yield from (pd.Series(["a", None, "c"], dtype=kind) for kind in (None, object, "string", "category"))
    yield from (
        pd.Series([1, None, 0], dtype=kind) for kind in ("UInt8", "Int64", "Float32", "boolean", "float32")
    )
    yield from map(pd.Series, (days, days.tz_localize("Europe/Paris"), days.to_period("Q"), days - days[0]))
    yield pd.Series(pd.cut([1, 5, np.nan], [0, 2, 9]))
    yield pd.Series([pd.NA, pd.NaT, days[0], (1, "a"), datetime.date(2001, 2, 3), 2**70, pd.Period("2001")])


@pytest.mark.parametrize("column", list(columns()), ids=lambda column: str(column.dtype))
def test_every_type_of_column_and_index_comes_back(column):
    frame = pd.DataFrame({"a": column, 2: column}).set_index(pd.Index(column, name="i"))
    for original in (frame, frame.set_index(pd.RangeIndex(len(frame), name="j"), append=True)):
        data = pickle.dumps(saved.encode(original, {}))
        assert not [name for name in names_in(data) if name.startswith(("pandas", "pyarrow", "pytz"))]
        pd.testing.assert_frame_equal(saved.load_saved(1, pickle.loads(data)), original)


WITHOUT_ARROW = """
import pickle, sys
sys.modules["pyarrow"] = sys.modules["polars"] = None
summary, fit = pickle.load(sys.stdin.buffer)
print(fit.predict({"id": ["u3"], "x": [2.0], "t": [2]}).iloc[0, 1])
print(summary.conf_int(method="studentized").iloc[1, 0])
"""


@pytest.mark.parametrize("library", ["arrow columns", "pyarrow", "polars"])
def test_a_fit_of_arrow_data_opens_without_arrow(library):
    arrow, polars = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    data = simulate_panel(30, 5, rng=1).assign(id=lambda d: "u" + d.id.astype(str), w=2.0)
    data = {
        "arrow columns": data.convert_dtypes(dtype_backend="pyarrow"),
        "pyarrow": arrow.table(data),
        "polars": polars.from_pandas(data),
    }[library]
    fit = rqpd("y ~ x + factor(t) | id", data=data, weights=data["w"], time="t")
    summary = fit.summary(bsmethod=Pairs(cluster=data["id"]), R=9, rng=1)
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_ARROW], input=pickle.dumps((summary, fit)), capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    expected = (
        fit.predict({"id": ["u3"], "x": [2.0], "t": [2]}).iloc[0, 1],
        summary.conf_int(method="studentized").iloc[1, 0],
    )
    np.testing.assert_allclose(np.array(done.stdout.split(), float), expected)


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(saved, "VERSION", saved.VERSION + 1)
        data = pickle.dumps(panel())
    with pytest.raises(pickle.UnpicklingError, match="Upgrade pyrqpd"):
        pickle.loads(data)


def test_copies_work_and_a_shallow_one_keeps_the_whole_frame():
    data = simulate_panel(12, 5, rng=1)
    fit = rqpd("y ~ x | id", data=data)
    assert copy.copy(fit)._recipe is fit._recipe
    pd.testing.assert_frame_equal(copy.deepcopy(fit).predict(data), fit.predict(data))
