import importlib

import pytest


@pytest.fixture(params=["numpy", "numba"])
def kernel(request):
    if request.param == "numba":
        pytest.importorskip("numba")
    return importlib.import_module(f"pyrqpd.solver.{request.param}_kernel").solve
