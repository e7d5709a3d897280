"""Run a bootstrap's replicates."""

from __future__ import annotations

from pyrqpd.inference.job import Job, Replicates
from pyrqpd.streams import Source, uniforms_at
from rcompat.random import RRandom


def run(
    job: Job,
    count: int,
    source: Source,
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    checkpoint: object = None,
) -> Replicates:
    """The first `count` replicates."""
    size, parts = job.resampler.size, []
    step = max(1, 400_000 // (len(job.estimate.model.design.y) * len(job.estimate.beta)))
    for first in range(0, count, step):
        some = min(step, count - first)
        if isinstance(source, RRandom):
            parts.append(job(job.resampler.uniforms_from_r(source, some)))
        else:
            parts.append(job(uniforms_at(source, first * size, (some, size))))
    return Replicates.join(parts)
