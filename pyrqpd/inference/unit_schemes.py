"""Schemes that reweight whole units, or clusters of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyrqpd.design import Design
from pyrqpd.errors import DataError
from pyrqpd.inference.resampler import ColumnReader, Resampler
from pyrqpd.model import Estimate, Sample
from pyrqpd.solver.problem import Floats, Ints
from rcompat.random import RRandom

_FEW_CLUSTERS = 10


@dataclass(frozen=True, eq=False)
class Weighted:
    """rqpd's bootstrap, ``bsmethod="wxy"``: one Exp(1) weight multiplies each unit's rows.

    The penalty is not reweighted.

    Parameters
    ----------
    cluster
        A column name or a vector that groups units. All units of a cluster share their weight.
    """

    cluster: object = None

    def bind(self, estimate: Estimate, column: ColumnReader) -> Resampler:
        """Prepare to resample this fit."""
        design = estimate.model.design
        return _Exponential(design.y, _cluster_of_unit(design, self.cluster, column))


@dataclass(frozen=True, eq=False)
class Pairs:
    """The cross-sectional pairs bootstrap, ``bsmethod="pairs"``: units are drawn with replacement.

    A unit's count multiplies its rows and its penalty (Lamarche and Parker's equation 2.4).

    Parameters
    ----------
    cluster
        A column name or a vector that groups units. Whole clusters are then drawn.
    """

    cluster: object = None

    def bind(self, estimate: Estimate, column: ColumnReader) -> Resampler:
        """Prepare to resample this fit."""
        design = estimate.model.design
        return _Multinomial(design.y, _cluster_of_unit(design, self.cluster, column))


@dataclass(frozen=True, eq=False)
class _ByCluster:
    y: Floats
    cluster: Ints
    guess = None

    @property
    def size(self) -> int:
        return int(self.cluster.max()) + 1

    @property
    def cautions(self) -> tuple[str, ...]:
        groups = "units" if self.size == len(self.cluster) else "clusters"
        few = f"With only {self.size} {groups} to resample, the standard errors will be too small."
        return (few,) if self.size < _FEW_CLUSTERS else ()

    def identity(self) -> tuple[object, ...]:
        return type(self).__name__, self.cluster


class _Exponential(_ByCluster):
    def sample(self, uniforms: Floats) -> Sample:
        return Sample(self.y[None, None], -np.log1p(-uniforms).take(self.cluster, axis=1))

    def uniforms_from_r(self, stream: RRandom, count: int) -> Floats:
        return -np.expm1(-stream.rexp(count * self.size)).reshape(count, self.size)


class _Multinomial(_ByCluster):
    def sample(self, uniforms: Floats) -> Sample:
        count, size = uniforms.shape
        drawn = (uniforms * size).astype(np.intp) + size * np.arange(count)[:, None]
        times = np.bincount(drawn.ravel(), minlength=count * size).reshape(count, size).astype(float)
        times = times.take(self.cluster, axis=1)
        return Sample(self.y[None, None], times, times)

    def uniforms_from_r(self, stream: RRandom, count: int) -> Floats:
        drawn = stream.sample(self.size, count * self.size, replace=True)
        return ((drawn - 0.5) / self.size).reshape(count, self.size)


def _cluster_of_unit(design: Design, cluster: object, column: ColumnReader) -> Ints:
    """Each unit's cluster, numbered in the order of the sorted labels."""
    n_units = len(design.sizes)
    if cluster is None:
        if n_units < 2:
            raise DataError("Resampling units needs at least two of them. Use bsmethod='wild'.")
        return np.arange(n_units)
    name = f"cluster={cluster!r}" if isinstance(cluster, str) else "cluster"
    codes, labels = pd.factorize(column(cluster), sort=True)
    if (codes < 0).any():
        raise DataError(
            f"{name} is missing in {(codes < 0).sum()} rows. Fill them in, or drop them and refit."
        )
    of_unit = codes[design.starts[:-1]]
    straddling = design.units[np.unique(design.unit_of_row[codes != np.repeat(of_unit, design.sizes)])]
    if len(straddling):
        raise DataError(
            f"{name} must be constant within each unit, but {len(straddling)} units straddle clusters, "
            f"such as {straddling[:5].tolist()}. Give each unit one cluster."
        )
    if len(labels) < 2:
        raise DataError(f"{name} has one value only, so there is nothing to resample. Use a finer grouping.")
    return of_unit
