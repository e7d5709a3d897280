"""Schemes that reweight whole units, or other clusters of rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pyrqpd.cautions import Caution
from pyrqpd.errors import DataError
from pyrqpd.estimators import tails
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.estimators.samples import Sample
from pyrqpd.inference.clusters import balanced_scores, is_nested, one_way_scale, two_way_map
from pyrqpd.inference.density import density_at_zero
from pyrqpd.inference.residuals import exact_residuals, scores
from pyrqpd.inference.schemes.base import ColumnReader
from pyrqpd.replicates.job import Resampler
from pyrqpd.solver.problem import Floats, Ints
from pyrqpd.system import saved
from rcompat.random import RRandom

#: From this relative penalty on, the noise of the level, which only a resampled penalty shows, reaches the
#: slopes: the study `spread` finds the errors of wxy off from there.
_STRONG_PENALTY = 0.75


@dataclass(frozen=True, eq=False)
class _ByCluster:
    """Clusters of whole units."""

    y: Floats
    #: By unit.
    cluster: Ints
    #: The rows of each unit. Unversioned pickles lack them.
    sizes: Ints | None = None
    guess = None
    resamples_penalty: ClassVar[bool]

    @property
    def size(self) -> int:
        return int(self.cluster.max()) + 1

    @property
    def groupings(self) -> tuple[Ints, ...]:
        assert self.sizes is not None
        return (np.repeat(self.cluster, self.sizes),)

    def identity(self) -> tuple[object, ...]:
        return type(self).__name__, self.cluster

    def sample(self, uniforms: Floats) -> Sample:
        weights = self.weights(uniforms)
        return Sample(self.y[None, None], weights, weights if self.resamples_penalty else None)

    def weights(self, uniforms: Floats) -> Floats:
        raise NotImplementedError


@saved.kind("exponential weights")
class _Exponential(_ByCluster):
    resamples_penalty = False

    def weights(self, uniforms: Floats) -> Floats:
        return -np.log1p(-uniforms).take(self.cluster, axis=1)

    def uniforms_from_r(self, stream: RRandom, count: int) -> Floats:
        return -np.expm1(-stream.rexp(count * self.size)).reshape(count, self.size)


@saved.kind("multinomial weights")
class _Multinomial(_ByCluster):
    resamples_penalty = True

    def weights(self, uniforms: Floats) -> Floats:
        count, size = uniforms.shape
        drawn = (uniforms * size).astype(np.intp) + size * np.arange(count)[:, None]
        times = np.bincount(drawn.ravel(), minlength=count * size).reshape(count, size).astype(float)
        return times.take(self.cluster, axis=1)

    def uniforms_from_r(self, stream: RRandom, count: int) -> Floats:
        drawn = stream.sample(self.size, count * self.size, replace=True)
        return ((drawn - 0.5) / self.size).reshape(count, self.size)


@saved.kind("crossed weights")
@dataclass(frozen=True, eq=False)
class _Crossed:
    """One grouping that crosses units, or two groupings. A row takes the product of its clusters' weights."""

    #: In each, `cluster` is by row.
    parts: tuple[_Exponential | _Multinomial, ...]
    starts: Ints
    guess = None

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def groupings(self) -> tuple[Ints, ...]:
        return tuple(part.cluster for part in self.parts)

    def identity(self) -> tuple[object, ...]:
        return "crossed", *(part.identity() for part in self.parts)

    def sample(self, uniforms: Floats) -> Sample:
        first, sizes = self.parts[0], np.diff(self.starts)
        shares = np.split(uniforms, [first.size], axis=1)
        rows = np.prod([part.weights(u) for part, u in zip(self.parts, shares, strict=False)], axis=0)
        units = np.add.reduceat(rows, self.starts[:-1], axis=1) / sizes
        rows /= np.repeat(np.where(units > 0, units, 1), sizes, axis=1)
        return Sample(first.y[None, None], units, units if first.resamples_penalty else None, rows)

    def uniforms_from_r(self, stream: RRandom, count: int) -> Floats:
        return np.vstack(
            [np.hstack([part.uniforms_from_r(stream, 1) for part in self.parts]) for _ in range(count)]
        )


@dataclass(frozen=True, eq=False)
class _Reweighting:
    cluster: object = None
    reweights = dependence = True
    _samples: ClassVar[type[_Exponential | _Multinomial]]

    @property
    def is_rqpds(self) -> bool:
        """Whether R's rqpd has this scheme with these options."""
        return self._samples is _Exponential and self.cluster is None

    @property
    def description(self) -> str:
        """A few words for a table's notes."""
        by = " and ".join(one if isinstance(one, str) else "group" for one in _listed(self.cluster))
        name = f"{type(self).__name__.lower()} bootstrap"
        return f"{name}, clustered by {by}" if by else name

    def bind(self, estimate: Estimate, column: ColumnReader) -> Resampler:
        """Prepare to resample this fit."""
        design, firsts = estimate.model.design, estimate.model.design.starts[:-1]
        if self.cluster is None and len(firsts) < 2:
            raise DataError("Resampling units needs at least two of them. Use bsmethod='wild'.")
        groupings = _coarsest(
            [cluster_codes(one, column) for one in _listed(self.cluster)] or [design.unit_of_row]
        )
        if len(groupings) == 1 and is_nested(design.unit_of_row, groupings[0]):
            return self._samples(design.y, groupings[0][firsts], design.sizes)
        return _Crossed(tuple(self._samples(design.y, codes) for codes in groupings), design.starts)

    def cautions(self, estimate: Estimate, resampler: Resampler, residuals: Floats) -> Iterator[Caution]:
        """The ways in which this scheme is known to get this fit's standard errors wrong."""
        if not self._samples.resamples_penalty and tails.relative_penalty(estimate.model) >= _STRONG_PENALTY:
            yield Caution(
                "strong-penalty",
                "For units this short and these quantiles, the penalty largely decides the effects. This "
                "scheme does not resample it, and can get the slopes' errors wrong. Use bsmethod='pairs'.",
            )

    def rescale(self, estimate: Estimate, resampler: Resampler) -> Floats | None:
        """Crossed clusters are often few, and two sets of weights count each row's own noise three times."""
        if not isinstance(resampler, _Crossed):
            return None
        model, residuals = estimate.model, exact_residuals(estimate)
        if len(resampler.groupings) == 1:
            return one_way_scale(model, resampler.groupings[0], scores(residuals, model.panel.taus))
        # The matrix mixes quantiles, so each needs its own scale: one over the density of its errors.
        densities = np.array(
            [density_at_zero(block[block != 0]) if block.any() else 1 for block in residuals]
        )
        densities[np.isinf(densities)] = 1
        first, second = resampler.groupings
        return two_way_map(model, first, second, balanced_scores(estimate, residuals) / densities[:, None])


@saved.kind("weighted", public=True)
@dataclass(frozen=True, eq=False)
class Weighted(_Reweighting):
    """rqpd's bootstrap, ``bsmethod="wxy"``: one Exp(1) weight multiplies each unit's rows.

    The penalty is not reweighted.

    Parameters
    ----------
    cluster
        A column name or a vector that groups rows, or a list of two. All rows of a cluster share their
        weight. Clusters may hold whole units, as regions do, or cross them, as periods do.
    """

    name, resamples_penalty, _samples = "wxy", False, _Exponential


@saved.kind("pairs", public=True)
@dataclass(frozen=True, eq=False)
class Pairs(_Reweighting):
    """The cross-sectional pairs bootstrap, ``bsmethod="pairs"``: units are drawn with replacement.

    A unit's count multiplies its rows and its penalty (Lamarche and Parker's equation 2.4).

    Parameters
    ----------
    cluster
        As for `Weighted`. Whole clusters are then drawn.
    """

    name, resamples_penalty, _samples = "pairs", True, _Multinomial


def _listed(cluster: Any) -> list[Any]:
    """The groupings that `cluster=` holds. A list of labels, one for each row, is one grouping."""
    if isinstance(cluster, pd.DataFrame):
        cluster = [values for _, values in cluster.items()]
    is_several = isinstance(cluster, list | tuple) and (
        len(cluster) <= 3 or not all(pd.api.types.is_scalar(label) for label in cluster[:3])
    )
    if is_several and not 1 <= len(cluster) <= 2:
        raise ValueError(f"cluster takes one grouping or two, as in ['id', 'year']; got {len(cluster)}.")
    return list(cluster) if is_several else [] if cluster is None else [cluster]


def cluster_codes(cluster: object, column: ColumnReader) -> Ints:
    """Each row's cluster, numbered in the order of the sorted labels."""
    name = f"cluster={cluster!r}" if isinstance(cluster, str) else "cluster"
    codes, labels = pd.factorize(column(cluster), sort=True)
    if (codes < 0).any():
        raise DataError(
            f"{name} is missing in {(codes < 0).sum()} rows. Fill them in, or drop them and refit."
        )
    if len(labels) < 2:
        raise DataError(f"{name} has one value only, so there is nothing to resample. Use a finer grouping.")
    return codes


def _coarsest(groupings: list[Ints]) -> list[Ints]:
    """Of two groupings, one that lies within the other adds nothing."""
    if len(groupings) == 2:
        for fine, coarse in (groupings, groupings[::-1]):
            if is_nested(fine, coarse):
                return [coarse]
    return groupings
