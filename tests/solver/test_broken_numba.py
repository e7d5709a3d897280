"""A Numba that cannot run never breaks the default backend."""

import os
import subprocess
import sys

import pytest

from pyrqpd.solver import numba_cache

pytest.importorskip("numba")

SCRIPT = """
import sys
{damage}
from pyrqpd import rqpd, simulate_panel
from pyrqpd.solver import backends
backends._LOAD_SECONDS = backends._COMPILE_SECONDS = 0
data = simulate_panel(20, 5, rng=1)
assert rqpd("y ~ x | id", data=data).summary(R=8, rng=1, n_jobs=1).converged
try:
    rqpd("y ~ x | id", data=data, backend="numba")
except ImportError as error:
    print(error)
"""
BROKEN_LLVM = """
class Finder:
    def find_spec(self, name, *_):
        if name == "llvmlite.binding":
            raise OSError("no library")
sys.meta_path.insert(0, Finder())
"""
FAULTS = {
    "0.60.0 is too old": "import numba; numba.__version__ = '0.60.0'",
    "OSError: no library": BROKEN_LLVM,
    "NUMBA_DISABLE_JIT": "import os; os.environ['NUMBA_DISABLE_JIT'] = '1'",
    "NUMBA_CACHE_DIR": "import numba.core.caching as c; c.CacheImpl._locator_classes = []",
}


@pytest.mark.parametrize("words", FAULTS)
def test_auto_goes_on_and_numba_says_what_is_wrong(words):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT.format(damage=FAULTS[words])], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert words in done.stdout


def test_a_read_only_install_finds_the_cache_in_the_home_folder(tmp_path, monkeypatch):
    from numba.core.caching import UserWideCacheLocator

    from pyrqpd.solver import numba_kernel

    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    locator = UserWideCacheLocator(numba_kernel.solve, numba_kernel.__file__)
    locator.ensure_cache_path()
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert not numba_cache.is_filled()
    (tmp_path / locator.get_cache_path() / f"numba_kernel.{numba_cache.name()}-1.py311.nbi").touch()
    assert numba_cache.is_filled()
