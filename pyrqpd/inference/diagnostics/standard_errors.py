"""What can be wrong with a fit's standard errors, whichever way they were found.

The limits below are where `python -m benchmarks.studies spread` found the errors to leave the band of 0.85 to
1.25 times the true spread.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyrqpd.cautions import Caution
from pyrqpd.estimators import tails
from pyrqpd.estimators.base import Model
from pyrqpd.estimators.cross_validation import RIVALS
from pyrqpd.estimators.identification import between_columns, listed, unit_level_columns
from pyrqpd.estimators.traits import Effects
from pyrqpd.inference import clusters
from pyrqpd.inference.assessment import Assessment
from pyrqpd.inference.clusters import FEWEST_CLUSTERS
from pyrqpd.inference.diagnostics.periods import period_columns
from pyrqpd.inference.review import Review, holds_the_penalty_fixed

#: The fewest effective clusters for one column: five, up to rounding.
_FEW_EFFECTIVE = 4.5
#: A sample needs more rows than this beyond a quantile.
_FEW_IN_TAIL = 5
#: Where units with effects are reweighted, so many will do.
_FEW_IN_TAIL_REWEIGHTED = 2
#: A density needs so many rows beyond one for each effect.
_FEW_ROWS = 25
#: It needs so many units where their effects are their extreme rows.
_FEW_UNITS_AT_EXTREMES = 100
#: Effects count as extreme rows up to so many rows beyond them.
_AT_EXTREMES = 1.2
#: The share of residuals at zero, beyond those that a fit interpolates, that counts as many ties.
_TIED = 0.02
#: The share of draws that may equal the estimate in tied data.
_STUCK = 0.25
#: A range of four standard deviations that is this many standard errors wide makes those 15% too small.
_MOST_MOVED = 2.5
_UNTIE = (
    "Fit quantiles away from the tied values or, for counts and rounded data, add uniform noise one step "
    "wide to the response."
)


def cautions(review: Review) -> Iterator[Caution]:
    """A caution for each cause."""
    for check in (_pinned, _ties, _few_clusters, _thin_tails, _fixed_penalty, _period_shocks):
        yield from check(review)


def of_choosing_lambda(assessed: Assessment) -> Iterator[Caution]:
    """Inference takes lambda as given. A correction that removes the penalty's bias removes its noise too."""
    model, moves = assessed.estimate.model, (assessed.estimate.extra or {}).get(RIVALS)
    if moves is None or (assessed.bootstrap is not None and assessed.bootstrap.bias is not None):
        return
    if names := _names(model, moves.ravel() > _MOST_MOVED * assessed.errors):
        remedy = "Fix lambda_ in advance"
        if model.design.typical_length >= 3:
            remedy += ", or use summary(bsmethod='pairs', debias='simulation')"
        yield Caution(
            "lambda-noise",
            f"Cross-validation hardly tells apart lambdas that move the estimates of {listed(names, 3)} by "
            f"several standard errors. Those take lambda as given, and so are too small. {remedy}.",
            names,
        )


def _pinned(review: Review) -> Iterator[Caution]:
    if names := _names(review.estimate.model, review.pinned):
        cause, remedy = "Ties pin", _UNTIE
        if not review.ties.any():
            cause, remedy = "A few rows pin", "Use more data or fewer terms."
        yield Caution(
            "pinned",
            f"{cause} the estimates of {listed(names)}. They move by the solver's noise alone, so they have "
            f"no standard error and no test. {remedy}",
            names,
        )


def _ties(review: Review) -> Iterator[Caution]:
    model = review.estimate.model
    design, taus = model.design, np.array(model.panel.taus)
    # Method (4.8). In large samples fewer ties matter: twice the standard error of the share of rows below
    # the quantile.
    many = np.minimum(_TIED, 2 * np.sqrt(taus * (1 - taus) / len(design.y)))
    tied = np.repeat(review.ties > many, len(design.columns)) & ~review.pinned
    if not tied.any():
        return
    if review.scheme is None or not review.scheme.reweights:
        yield Caution(
            "ties",
            f"Ties leave {review.ties.max():.1%} more of the residuals at zero than a continuous response "
            f"would. They pin the estimates, and these standard errors assume no ties. {_UNTIE}",
            _names(model, tied),
        )
    elif review.uncorrected_deviations is not None and not review.pinned.any():
        stuck = (np.abs(review.uncorrected_deviations) <= review.noise).mean(axis=0) > _STUCK
        if names := _names(model, stuck & tied):
            yield Caution(
                "ties",
                f"Ties pin the estimates of {listed(names)} in many replicates, so their standard errors "
                f"and p-values are unreliable. {_UNTIE}",
                names,
            )


def _few_clusters(review: Review) -> Iterator[Caution]:
    model, design = review.estimate.model, review.estimate.model.design
    if not review.groupings:
        noun = "rows"
    elif len(review.groupings) == 1 and np.array_equal(review.groupings[0], design.unit_of_row):
        noun = "units"
    else:
        noun = "clusters"
    if "analytic" in model.traits.supports:
        by_row = "Analytic(kind='robust')"
    elif "wild" in model.traits.supports:
        by_row = "bsmethod='wild'"
    else:
        by_row = "method='pfe' with bsmethod='wild'"
    if review.n_clusters < FEWEST_CLUSTERS:
        yield Caution(
            "few-clusters",
            f"With only {review.n_clusters:.0f} {noun} to resample, the standard errors will be too small. "
            f"Use finer clusters or, if the rows are independent, {by_row}.",
        )
    elif (
        thin := (review.effective_clusters < _FEW_EFFECTIVE) & ~design.is_dummy
    ).any():  # dummies go unreported
        remedy = "Drop such a term or merge its levels, or report its estimate without a test."
        if review.groupings and (clusters.effective_clusters(model, None)[thin] >= 2 * _FEW_EFFECTIVE).all():
            remedy = f"Use {by_row} if the rows within {noun} are independent; else no test holds."
        terms = tuple(np.array(design.columns)[thin].tolist())
        yield Caution(
            "few-effective-clusters",
            f"The standard errors of {listed(terms)} are unreliable, and often far too small: in effect, "
            f"fewer than 5 {noun} carry each. {remedy}",
            terms,
        )


def _thin_tails(review: Review) -> Iterator[Caution]:
    model, design = review.estimate.model, review.estimate.model.design
    reweights = review.scheme is not None and review.scheme.reweights
    beyond = round(len(design.y) * tails.outer_tail(model), 9)
    if beyond < _FEW_IN_TAIL_REWEIGHTED if model.has_effects and reweights else beyond <= _FEW_IN_TAIL:
        yield Caution(
            "thin-tail",
            f"Only about {beyond:.2g} rows lie beyond the outermost quantile, too few for its standard "
            "errors. Fit quantiles nearer the median.",
        )
    elif model.traits.effects is Effects.QUANTILE and not reweights:
        at_extremes = (
            tails.tail_share(model) < tails.FAR_TAIL and tails.rows_beyond_effect(model) <= _AT_EXTREMES
        )
        if len(design.y) - len(design.sizes) < _FEW_ROWS or (
            at_extremes and review.n_clusters < _FEW_UNITS_AT_EXTREMES
        ):
            yield Caution(
                "sparse-density",
                "Too few rows lie near the fit to estimate the errors' density, so these standard errors "
                "tend to be too small. Use se='boot' with bsmethod='pairs'.",
            )


def _fixed_penalty(review: Review) -> Iterator[Caution]:
    model, design = review.estimate.model, review.estimate.model.design
    if review.scheme is None or not holds_the_penalty_fixed(model, review.scheme):
        return
    if between := between_columns(model):
        what = "A column that is constant within units"
        if between != unit_level_columns(model):
            what = "A combination of columns that is constant within units, as age less the year is,"
        terms = tuple(design.columns[j] for j in between)
        yield Caution(
            "time-invariant",
            f"The standard errors of {listed(terms)} are too small. {what} is collinear with the fixed "
            "effects, so only the penalty identifies it, and this scheme does not resample the penalty. Use "
            "bsmethod='pairs' for such columns, and for the intercept.",
            terms,
        )
    if design.has_intercept:
        text = "This bootstrap understates the standard error of the intercept."
        yield Caution("intercept-error", text, design.columns[:1])


def _period_shocks(review: Review) -> Iterator[Caution]:
    design = review.estimate.model.design
    by_period, period = period_columns(design)
    if by_period and not any(clusters.is_nested(period, grouping) for grouping in review.groupings):
        terms = tuple(design.columns[j] for j in by_period)
        yield Caution(
            "period-shocks",
            f"These terms vary only by period: {listed(terms)}. If the units share shocks in a period, their "
            "standard errors are far too small. With 20 periods or more, use bsmethod=Weighted(cluster=) "
            "with the period. With fewer, use period dummies instead.",
            terms,
        )


def _names(model: Model, chosen: np.ndarray) -> tuple[str, ...]:
    return tuple(np.array(model.names)[chosen].tolist())
