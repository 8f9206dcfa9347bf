"""Identification, judged on the raw columns.

A learner predicts with error even a column that the covariates determine. That error looks like
variation of the column's own, and would give a precise estimate of nothing.
"""

from collections.abc import Sequence

import numpy as np

from skdid._core.effects import absorber_of
from skdid._data.columns import Column, Factor, Numeric
from skdid._data.design import narrow
from skdid._data.sample import Sample
from skdid._linalg.least_squares import partial_out
from skdid._utils.messages import quiet
from skdid._utils.typing import Floats, Ints


def redundant_columns(sample: Sample, role: str, columns: Sequence[Floats]) -> Ints:
    """Find the columns that are linear in a role's covariates, any effects and earlier columns."""
    # More covariates than this would fit anything. A learner can still use those.
    covariates = covariates_within(sample, role, sample.n_rows / 2)
    numbers = [column.values for column in covariates if isinstance(column, Numeric)]
    categories = [column for column in covariates if isinstance(column, Factor)]
    with quiet():
        absorber = absorber_of(sample, sample.weights, *categories)
    intercept = not absorber.factors
    given = [*numbers, *columns, sample.y]
    data = partial_out(given, absorber, intercept=intercept, keep_rows=False)
    first = intercept + len(numbers)
    end = first + len(columns)
    omitted = data.regress(np.arange(end), end).omitted
    return omitted[omitted >= first] - first


def covariates_within(sample: Sample, role: str, most: float) -> list[Column]:
    """Return all covariates, or the narrow ones, or none, so as to have at most so many slopes."""
    for columns in (sample.columns(role), narrow(sample.columns(role))):
        width = sum(column.size if isinstance(column, Factor) else 1 for column in columns)
        if width <= most:
            return columns
    return []
