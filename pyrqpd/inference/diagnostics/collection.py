"""The one place where the cautions of every estimator, scheme and correction come together.

They are worked out from a result whenever they are needed, so a stored result gets the present checks.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyrqpd.cautions import Caution
from pyrqpd.estimators.estimate import Estimate
from pyrqpd.inference.assessment import Assessment
from pyrqpd.inference.bootstrap import Bootstrap, lost_replicates
from pyrqpd.inference.diagnostics import bias, fits, standard_errors
from pyrqpd.inference.residuals import exact_residuals
from pyrqpd.system import blas
from rcompat.random import RRandom

#: Without these a table cannot be read, so they are printed even beside R's own text.
ESSENTIAL = frozenset({"not-converged", "lost-replicates", "pinned"})


@blas.on_one_thread
def of_fit(estimate: Estimate) -> list[Caution]:
    """Those of the data and of the estimates."""
    return [*estimate.recorded, *fits.cautions(estimate), *estimate.model.cautions(estimate.extra or {})]


def still_standing(assessed: Assessment) -> list[Caution]:
    """Those of the fit whose remedy this summary is not."""
    found, estimate = assessed.bootstrap, assessed.estimate
    remedied = found.correction.remedies(estimate.model) if found else set()
    return [caution for caution in of_fit(estimate) if caution.code not in remedied]


@blas.on_one_thread
def of_bootstrap(found: Bootstrap) -> list[Caution]:
    """Those of the replicates, the correction, the scheme and the standard errors."""
    estimate = found.job.estimate
    return [
        *_of_replicates(found),
        *found.correction.cautions(estimate, found.converged),
        *found.run_cautions,
        *found.scheme.cautions(estimate, found.job.resampler, exact_residuals(estimate)),
        *standard_errors.cautions(found.review),
    ]


@blas.on_one_thread
def of_summary(assessed: Assessment, checked: bias.BiasCheck, rdf: int) -> list[Caution]:
    """All that a summary adds to those of its fit."""
    if assessed.bootstrap is None:
        found = [*assessed.formula_cautions, *standard_errors.cautions(assessed.review)]
    else:
        found = of_bootstrap(assessed.bootstrap)
    found += [*standard_errors.of_choosing_lambda(assessed), *checked.cautions()]
    if assessed.bootstrap is None and (uncovered := _without_kernel_error(assessed)):
        text = "The kernel formula does not cover terms that are constant within units."
        found.append(Caution("no-kernel-error", text, uncovered))
    if rdf <= 0:
        text = "The fit leaves no degrees of freedom, so there are no p-values."
        found.append(Caution("no-degrees-of-freedom", text))
    return found


def _without_kernel_error(assessed: Assessment) -> tuple[str, ...]:
    """The coefficients that lack an error for no reason that the formula has given."""
    model = assessed.estimate.model
    told = {term for one in assessed.formula_cautions if one.code == "kernel-withheld" for term in one.terms}
    columns = model.design.columns * len(model.panel.taus)
    lacking = zip(model.names, columns, np.isnan(assessed.cov.diagonal()), strict=True)
    return tuple(name for name, column, lacks in lacking if lacks and not told & {name, column})


def _of_replicates(found: Bootstrap) -> Iterator[Caution]:
    if unconverged := int((~found.replicates.converged).sum()):
        yield Caution(
            "not-converged",
            f"{unconverged} of {found.run.count} replicates did not converge. Raise maxiter in "
            "sfn_control().",
        )
    if not found.usable.all():
        yield Caution("lost-replicates", lost_replicates(found))
    is_seeded_as_in_r = isinstance(found.source, RRandom) and found.scheme.is_rqpds
    if is_seeded_as_in_r and found.job.estimate.model.design.sorts_otherwise:
        yield Caution(
            "id-order",
            "R in an English locale sorts these ids in another order, and so gives their weights to other "
            "units. For its draws, make the id a pandas.Categorical with categories=sorted(set(ids), "
            "key=str.casefold).",
        )
