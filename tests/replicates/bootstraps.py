"""Small jobs for the tests of long runs, and statistics that watch or disturb them."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from pyrqpd import panel, rqpd, simulate_panel
from pyrqpd.estimators.base import for_solves
from pyrqpd.inference.corrections import Plain
from pyrqpd.inference.schemes import as_scheme
from pyrqpd.replicates.job import Job


def small_fit(backend="numpy", **options):
    return rqpd("y ~ x | id", panel(**options), simulate_panel(20, 5, rng=1), backend=backend)


def job_of(fit, bsmethod="wild", statistic=None):
    estimate = replace(fit._estimate, model=for_solves(fit._estimate.model, 1))
    return Job(estimate, as_scheme(bsmethod).bind(estimate, None), statistic or Plain())


def assert_same(found, expected):
    """The draws to the last bit. The effects' sums are added batch by batch, so their rounding varies."""
    np.testing.assert_array_equal(found.draws, expected.draws)
    np.testing.assert_array_equal(found.converged, expected.converged)
    np.testing.assert_allclose(found.effect_sums, expected.effect_sums, rtol=1e-11, atol=1e-12)


def blas_threads():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


@dataclass(frozen=True)
class Counting(Plain):
    """The plain statistic. It lists its batches, and is interrupted once it has seen `limit` replicates."""

    limit: float = np.inf
    batches: list = field(default_factory=list)

    def __call__(self, model, sample, found):
        if sum(self.batches) >= self.limit:
            raise KeyboardInterrupt
        self.batches.append(len(found.beta))
        return super().__call__(model, sample, found)


class Whereabouts(Plain):
    """For each replicate: its process, its BLAS threads and which copy of the model's caches it used."""

    def __call__(self, model, sample, found):
        copy = model.problems[0].derived(_token)
        return np.tile([os.getpid(), blas_threads(), copy], (len(found.beta), 1)), found.converged


def _token(problem):
    return np.random.default_rng().random()


class Logging(Plain):
    """The plain statistic. It logs each arrival in a process, and can end one worker on its second batch."""

    def __init__(self, folder, fatal=False):
        vars(self).update(folder=Path(folder), fatal=fatal, with_effects=False, calls=[])

    def __setstate__(self, state):
        vars(self).update(state)
        with (self.folder / "arrivals").open("a") as log:
            log.write(f"{os.getpid()}\n")

    def __call__(self, model, sample, found):
        self.calls.append(len(found.beta))
        if self.fatal and len(self.calls) == 2:
            try:
                (self.folder / "ended").touch(exist_ok=False)
                os._exit(1)
            except FileExistsError:
                pass
        return super().__call__(model, sample, found)
