"""The test that slopes are the same at all quantiles: Method (6.5).

References
----------
Koenker and Bassett (1982), Econometrica 50. For quantiles via moments: Machado and Santos Silva (2019),
Journal of Econometrics 213.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pyrqpd.inference import wald
from pyrqpd.inference.assessment import Assessment
from pyrqpd.inference.covariance import FormulaErrors
from pyrqpd.inference.schemes import ColumnReader
from pyrqpd.solver.problem import Floats

#: Every difference is tested where they number at most this, as for four terms at three quantiles.
_FEW_RESTRICTIONS = 8
#: Or where their covariance has this many degrees of freedom for each. With 2 or 3, as for 90 units, five
#: terms and five quantiles, a 25% test of them all rejected in under 5% of samples.
_DF_PER_RESTRICTION = 8


def equal_slopes_test(assessed: Assessment, column: ColumnReader, terms: list[str]) -> wald.WaldTest:
    """Test all differences between quantiles or, where those are too many, one trend for each term."""
    model, source = assessed.estimate.model, assessed.covariance_source
    columns, taus = model.design.columns, np.array(model.panel.taus)
    picked, names = [columns.index(term) for term in terms], ", ".join(terms)

    def of_terms(contrasts: Floats) -> Floats:
        return np.kron(contrasts, np.eye(len(columns))[picked]).astype(float)

    hypothesis, weights = (
        f"equal slopes across quantiles for {names}",
        of_terms(np.diff(np.eye(len(taus)), axis=0)),
    )
    trend = of_terms(special.ndtri(taus)[None] - special.ndtri(taus).mean())
    if "location" in model.traits.supports:  # every difference is a multiple of the scale's slope
        hypothesis, weights = f"{hypothesis}, as the scale does not depend on them", trend
        if isinstance(source, FormulaErrors) and source.of_scale is not None:
            scale, variance = (
                assessed.estimate.moment("scale")[picked],
                source.of_scale[np.ix_(picked, picked)],
            )
            df_cov, noise = wald.covariance_df(trend, assessed.review), assessed.review.noise[picked]
            return wald.hotelling_test((hypothesis,), scale, variance, noise, df_cov, assessed.review)
    elif len(weights) > max(_FEW_RESTRICTIONS, len(trend)) and (
        wald.covariance_df(trend, assessed.review) < _DF_PER_RESTRICTION * len(weights)
    ):
        hypothesis, weights = f"{hypothesis}, against a trend in each", trend
    rows = np.column_stack([weights, np.zeros(len(weights))])
    return wald.wald_test((hypothesis,), rows, assessed.values, assessed.covariance, assessed.review)
