import datetime
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from rcompat import session
from rcompat.session import RError, RUnavailableError, RWarning, function, has_package, require

live = pytest.mark.quantreg
echo = function("function(x) x")
deparse = function("function(x) paste(deparse(x, width.cutoff = 500), collapse = '')")


def run_python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def test_importing_does_not_touch_rpy2_and_its_absence_is_one_error():
    done = run_python(
        "import sys, rcompat.session as s; f = s.function('function() 1')\n"
        "assert 'rpy2' not in sys.modules; sys.modules['rpy2'] = None\n"
        "assert not s.has_package('quantreg'); f()"
    )
    last = done.stderr.splitlines()[-1]
    assert "RUnavailableError" in last and "pip install" in last


@pytest.mark.parametrize(
    ("r", "rpy2", "words"),
    [
        (None, None, "R was not found"),
        ((4, 2), None, '`pip install rpy2==3.5.17`, or `pip install ".[r-legacy]"`'),
        ((4, 5), None, '`pip install "rpy2>=3.6"`, or `pip install ".[r]"`'),
        ((4, 2), "3.6.9", "needs R 4.5 or later, and this machine has R 4.2"),
        ((4, 2), "3.5.17", "(no libR). Rebuild it"),
    ],
)
def test_the_error_says_what_this_machine_needs(r, rpy2, words):
    assert words in session._diagnosis(r, rpy2, OSError("no libR"))


@live
@pytest.mark.parametrize("start", ["start()", "t = threading.Thread(target=start); t.start(); t.join()"])
def test_starting_is_silent_and_leaves_ctrl_c_alone(start):
    done = run_python(
        "import signal, threading, rcompat.session as s\n"
        "signal.signal(signal.SIGINT, lambda *_: print('mine'))\n"
        f"start = lambda: s.function('function() 1')()\n{start}\n"
        "signal.raise_signal(signal.SIGINT)"
    )
    assert (done.stdout, done.stderr, done.returncode) == ("mine\n", "", 0)


@live
def test_child_processes_keep_the_loader_path_and_so_their_python():
    done = run_python(
        "import subprocess, sys, rcompat.session as s\n"
        "code = 'import os, sys; print(os.getenv(\"LD_LIBRARY_PATH\"), sys.version)'\n"
        "child = [sys.executable, '-c', code]\n"
        "subprocess.run(child); s.require('quantreg'); subprocess.run(child)"
    )
    before, after = done.stdout.splitlines()
    assert before == after


@live
def test_a_missing_package_is_named():
    assert has_package("quantreg") and not has_package("no.such.package")
    with pytest.raises(RUnavailableError, match=r'install.packages\("no.such.package"\)'):
        require("quantreg", "no.such.package")


@live
@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (None, "NULL"),
        (True, "TRUE"),
        (3, "3L"),
        (2**40, "1099511627776"),
        ("é'); stop('", "\"é'); stop('\""),
        ([1, 2.5], "c(1, 2.5)"),
        (["NA", None], 'c("NA", NA)'),
        ([1, "a"], 'list(1L, "a")'),
        ({"a": None, "b": [np.ones(2)]}, "list(a = NULL, b = list(c(1, 1)))"),
        (np.arange(6.0).reshape(2, 3), "structure(c(0, 3, 1, 4, 2, 5), dim = 2:3)"),
        (np.array([1, 200], dtype=np.uint8), "c(1L, 200L)"),
        (np.empty(0), "numeric(0)"),
        (pd.Series([1.5, None]), "c(1.5, NA)"),
        (pd.Series([1, None], dtype="Int64"), "c(1L, NA)"),
        (pd.Series([True, None], dtype="boolean"), "c(TRUE, NA)"),
        (pd.Series([False, None], dtype=object), "c(FALSE, NA)"),
        (pd.Categorical([2.0, None]), 'structure(c(1L, NA), levels = "2", class = "factor")'),
    ],
)
def test_values_arrive_as_r_would_write_them(value, expected):
    assert deparse(value) == [expected]


@live
def test_a_frame_keeps_its_column_types():
    frame = pd.DataFrame(
        {
            "größe 1": pd.Categorical(["b", None], categories=["b", "a"], ordered=True),
            "day": [datetime.date(2020, 2, 29), None],
            "time": pd.to_datetime(["2020-01-01 10:30", None]).tz_localize("Asia/Tokyo"),
            "gap": pd.to_timedelta(["1min", None]),
        }
    )
    describe = function("function(d) lapply(d[1:2, ], function(x) c(class(x)[1], format(x[1]), is.na(x[2])))")
    assert describe(frame) == {
        "größe 1": ["ordered", "b", "TRUE"],
        "day": ["Date", "2020-02-29", "TRUE"],
        "time": ["POSIXct", "2020-01-01 10:30:00", "TRUE"],
        "gap": ["difftime", "60 secs", "TRUE"],
    }


@live
def test_results_come_back_as_arrays_lists_and_dicts():
    for array in (np.arange(24.0).reshape(2, 3, 4)[:, ::2], np.eye(2, 3, 1, dtype=bool), np.empty((0, 2))):
        assert_array_equal(echo(array), array, strict=True)
    result = function("function(a, b) list(i = c(a, NA), f = factor(c(b, 'NA', NA)), n = NULL)")(b="é", a=1)
    assert_array_equal(result.pop("i") + 1, [2, np.nan])
    assert result == {"f": ["é", "NA", None], "n": None}


@live
def test_values_that_cannot_cross_are_refused():
    with pytest.raises(ValueError, match="Convert them to text"):
        echo(np.array([2**53 + 1]))
    with pytest.raises(TypeError, match="Column 'x' holds mixed"):
        echo(pd.DataFrame({"x": [1, "a"]}))
    with pytest.raises(TypeError, match="no Python form"):
        function("function() globalenv()")()


@live
def test_conditions_become_python_ones_and_print_nothing(capfd):
    with pytest.raises(RError, match=r"^bad$"), pytest.warns(RWarning, match="careful"):
        function("function() { message('hello'); warning('careful'); stop('bad') }")()
    assert capfd.readouterr() == ("", "")


@live
def test_the_random_state_of_r_is_put_back():
    import rpy2.rinterface as r

    draw = function("function() { set.seed(1); runif(1) }")
    expected = list(r.evalr("set.seed(5); runif(2)"))
    r.evalr("set.seed(5)")
    draw()
    assert list(r.evalr("runif(2)")) == expected
    r.evalr("rm(.Random.seed)")
    draw()
    assert not r.evalr("exists('.Random.seed')")[0]


@live
def test_threads_take_turns():
    total = function("function(x) { if (x[1] == 100) gc(); list(sum(x), as.character(x[1])) }")
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda i: total(np.full(1000, i)), range(200)))
    assert [(s[0], t) for s, t in results] == [(1000 * i, [str(i)]) for i in range(200)]
