"""What is particular to the compiled kernel: its loops for each shape, and its cache on disk."""

import os
import shutil
import zipfile

import numpy as np
import pytest

from pyrqpd.solver import numba_cache, numpy_kernel
from pyrqpd.solver.problem import Batch, Limits, Problem

pytest.importorskip("numba")
from pyrqpd.solver import numba_kernel


@pytest.mark.parametrize("within", range(9))
@pytest.mark.parametrize("taus", [[0.3], [0.2, 0.5, 0.9]])
@pytest.mark.parametrize("between", [0, 1, 2])
def test_the_iterates_are_those_of_numpy_for_every_shape(within, taus, between):
    rng = np.random.default_rng([within, len(taus), between])
    sizes = rng.integers(1, 12, 25)
    n = sizes.sum()
    X = np.hstack([rng.normal(size=(n, within)), np.repeat(rng.normal(size=(25, between)), sizes, axis=0)])
    problem = Problem(X, np.r_[0, np.cumsum(sizes)], np.array(taus), rng.dirichlet(np.full(len(taus), 5.0)))
    penalty = rng.exponential(size=(6, 25)) if between else None
    batch = Batch(rng.normal(size=(6, len(taus), n)), rng.exponential(size=(6, n)), penalty)
    ours, theirs = (
        kernel.solve(problem, batch, Limits(maxiter=3)) for kernel in (numba_kernel, numpy_kernel)
    )
    np.testing.assert_allclose(ours.beta, theirs.beta, atol=1e-8)
    np.testing.assert_allclose(ours.alpha, theirs.alpha, atol=1e-8)


def test_the_cache_is_known_by_the_text_of_all_its_sources(tmp_path, monkeypatch):
    if os.environ.get("NUMBA_CACHE_DIR") or not os.access(numba_cache._FOLDER, os.W_OK):
        pytest.skip("Numba's cache is not beside the source")
    problem = Problem(np.ones((3, 1)), None, np.array([0.5]), np.ones(1))
    numba_kernel.solve(problem, Batch(np.arange(3.0)[None, None]), Limits())
    copy = shutil.copytree(numba_cache._FOLDER, tmp_path / "solver")
    monkeypatch.setattr(numba_cache, "_FOLDER", copy)
    monkeypatch.setattr(numba_cache, "name", numba_cache.name.__wrapped__)
    for name in ("numba_kernel.py", "rules.py", "near/band.py", "compiled/passes.py"):
        text = (copy / name).read_bytes()
        (copy / name).write_bytes(text + b"\n")
        assert not numba_cache.is_filled()
        (copy / name).write_bytes(text)
        assert numba_cache.is_filled()


def test_a_zipped_or_sourceless_package_has_no_cache_and_no_error(tmp_path, monkeypatch):
    name, folder = numba_cache.name(), numba_cache._FOLDER
    with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
        for source in folder.rglob("*.py"):
            archive.write(source, source.relative_to(folder.parent))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(numba_cache, "name", numba_cache.name.__wrapped__)
    monkeypatch.setattr(numba_cache, "_FOLDER", zipfile.Path(tmp_path / "package.zip", "solver/"))
    assert numba_cache.name() == name
    assert not numba_cache.is_filled()
    monkeypatch.setattr(numba_cache, "_FOLDER", tmp_path)
    assert not numba_cache.is_filled()
