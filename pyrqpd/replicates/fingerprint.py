"""What determines a bootstrap's replicates, as JSON that is the same in every process and release."""

from __future__ import annotations

import hashlib
import json
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from pyrqpd.replicates.job import Job
from pyrqpd.solver.problem import Matrix
from pyrqpd.solver.wide.matrix import each_column
from pyrqpd.system.streams import Source
from rcompat.random import RRandom

# Named one by one: a field that a later release adds must not change the fingerprints of old files.
DATA = ("y", "X", "starts", "weights", "time", "instruments")
PANEL = ("method", "taus", "tauw", "lambda_", "cre", "ztol", "joint", "tau_intercepts")
CONTROL = ("small", "maxiter", "presolve")

_MEANING = {
    "y": "the response",
    "X": "the regressors",
    "starts": "the units",
    "weights": "the observation weights",
    "time": "the periods",
    "instruments": "the instruments",
    "estimator": "the absorbed factors, the endogenous column or iv_grid",
    "bsmethod": "bsmethod (the scheme, its options, its clusters or the rows' order)",
    "statistic": "the statistic (such as debias=)",
    "rng": "the seed (rng=)",
}
_PIECE = 1 << 20
#: The arrays whose last bits depend on the processor and on NumPy, and the share by which they may differ.
_COMPUTED, _ROUNDING = ("y", "X", "weights", "instruments"), 5e-15


def fingerprint(job: Job, source: Source) -> dict[str, Any]:
    """Options by value and arrays by digest. The backend and the workers are no part of it."""
    model = job.estimate.model
    groups = (model.design, DATA), (model.panel, PANEL), (model.control, CONTROL)
    parts = {name: getattr(owner, name) for owner, names in groups for name in names}
    parts["estimator"] = (*model.design.factors, *model.identity) or None
    parts["bsmethod"], parts["statistic"] = job.resampler.identity(), job.statistic.identity()
    parts["rng"] = ("R", source.state) if isinstance(source, RRandom) else ("PCG64", f"{source:032x}")
    sketches = {name: _sketch(parts[name]) for name in _COMPUTED if parts[name] is not None}
    return {name: _plain(value) for name, value in parts.items()} | {"sketches": sketches}


def seed_of(saved: dict[str, Any]) -> int | None:
    """The seed in a fingerprint, or None if it was R's stream."""
    kind, seed = saved["rng"]
    return int(seed, 16) if kind == "PCG64" else None


def differing(saved: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    """The keys in which two fingerprints differ."""
    return [
        name
        for name, value in wanted.items()
        if name != "sketches" and saved.get(name) != value and not _is_rounding(name, saved, wanted)
    ]


def differences(saved: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    """The same in words."""
    return [
        _MEANING.get(name) or f"{name} ({json.dumps(saved.get(name))} there, {json.dumps(wanted[name])} here)"
        for name in differing(saved, wanted)
    ]


def _is_rounding(name: str, saved: dict[str, Any], wanted: dict[str, Any]) -> bool:
    if name in _COMPUTED:
        ours, theirs = (np.array(one.get("sketches", {}).get(name, [])) for one in (wanted, saved))
        size = ours[..., :1]
    elif name in ("taus", "tauw", "lambda_"):
        ours, theirs = np.array(wanted[name]), np.array(saved.get(name), float)
        size = 100 * ours
    else:
        return False
    return (
        ours.shape == theirs.shape
        and ours.size > 0
        and bool((np.abs(ours - theirs) <= _ROUNDING * size).all())
    )


def _sketch(array: Matrix) -> list[list[float]]:
    """By column: its length as a vector, and its products with two fixed vectors of scrambled numbers."""
    place = np.arange(1, array.shape[0] + 1, dtype=np.uint64)
    probes = [
        ((place * np.uint64(odd)) ** 3 >> np.uint64(11)) / 2.0**52 - 1
        for odd in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9)
    ]
    columns = each_column(array.reshape(array.shape[0], -1))
    return [
        [float(np.sqrt(np.sum(one * one))), *(float(np.sum(one * probe)) for probe in probes)]
        for one in columns
    ]


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | sparse.csr_array):
        return _digest(value)
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real):
        return float(value)
    raise TypeError(f"An identity holds strings, numbers and arrays, not {type(value).__name__}.")


def _digest(array: Matrix) -> str:
    """SHA-256 of the shape and the values by columns, whatever the type, the layout or the sign of zero."""
    digest = hashlib.sha256(np.array(array.shape, "<i8").tobytes())
    for values in each_column(array) if sparse.issparse(array) else [array.ravel(order="F")]:
        for first in range(0, len(values), _PIECE):
            digest.update((values[first : first + _PIECE].astype(float) + 0.0).astype("<f8").tobytes())
    return f"sha256:{digest.hexdigest()}"
