"""The test that slopes are the same at all quantiles."""

from __future__ import annotations

import numpy as np

from pyrqpd.inference.assessment import Assessment
from pyrqpd.inference.schemes import ColumnReader
from pyrqpd.inference.wald import WaldTest, wald_test


def equal_slopes_test(assessed: Assessment, column: ColumnReader, terms: list[str]) -> WaldTest:
    """Test the differences between neighbouring quantiles."""
    model = assessed.estimate.model
    picked = [model.design.columns.index(term) for term in terms]
    differences = np.diff(np.eye(len(model.panel.taus)), axis=0)
    weights = np.kron(differences, np.eye(len(model.design.columns))[picked])
    rows = np.column_stack([weights, np.zeros(len(weights))])
    hypothesis = f"equal slopes across quantiles for {', '.join(terms)}"
    return wald_test((hypothesis,), rows, assessed.values, assessed.covariance, assessed.review)
