"""Expect or allow cautions by their codes. Any other caution fails a test."""

import warnings
from contextlib import contextmanager

import pytest


def allows(*codes):
    """A mark for a test that causes these cautions on its way to something else."""
    return pytest.mark.filterwarnings(rf"ignore:.*\[({'|'.join(codes)})\]$")


@contextmanager
def expects(*codes):
    """Each of these must be warned of. It yields the warnings by code, once the block has run."""
    found = {}
    with warnings.catch_warnings(record=True) as heard:
        warnings.filterwarnings("always", rf".*\[({'|'.join(codes)})\]$")
        yield found
    found |= {one.message.code: one.message for one in heard if hasattr(one.message, "code")}
    assert set(codes) <= found.keys(), f"expected {codes}, and got {list(found)}"
