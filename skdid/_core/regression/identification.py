"""Identification, judged on the raw columns.

A learner predicts with error even a column that the covariates determine. That error looks like
variation of the column's own, and would give a precise estimate of nothing.
"""

from collections.abc import Sequence

import numpy as np

from skdid._core.regression.effects import absorber_of
from skdid._data.columns import Column, Factor, Numeric
from skdid._data.designs.encoding import narrow
from skdid._data.sample import Sample
from skdid._linalg.least_squares import factor_net_of_effects
from skdid._utils.messages import quiet
from skdid._utils.typing import Floats, Ints

#: Fewer complete rows than this may hold an exact relation by chance.
_ENOUGH_ROWS = 50


def redundant_columns(sample: Sample, role: str, columns: Sequence[Floats]) -> Ints:
    """Find the columns that are linear in a role's covariates, any effects and earlier columns."""
    # More covariates than this would fit anything. A learner can still use those.
    redundant = _redundant(sample, covariates_within(sample, role, sample.n_rows / 2), columns)
    if sample.passes_missing and sample.has(role):
        return np.union1d(redundant, _redundant_where_complete(sample, role, columns))
    return redundant


def _redundant_where_complete(sample: Sample, role: str, columns: Sequence[Floats]) -> Ints:
    """The means that stand in for missing covariates would hide any exact relation."""
    is_incomplete = np.any([own.series.isna() for own in sample.raw[role]], axis=0)
    rows = np.flatnonzero(~is_incomplete)
    n_spare = rows.size - sum(factor.size for factor in sample.factors("absorb"))
    if n_spare < _ENOUGH_ROWS or not is_incomplete.any():
        return np.arange(0)
    complete = sample.take(rows)
    columns = [column[rows] for column in columns]
    redundant = _redundant(complete, covariates_within(complete, role, n_spare / 2), columns)
    # A rare treatment may be absent from these rows by chance. The covariates are not to blame.
    return np.setdiff1d(redundant, _redundant(complete, [], columns))


def _redundant(sample: Sample, covariates: Sequence[Column], columns: Sequence[Floats]) -> Ints:
    numbers = [column.values for column in covariates if isinstance(column, Numeric)]
    categories = [column for column in covariates if isinstance(column, Factor)]
    with quiet():
        absorber = absorber_of(sample, sample.weights, *categories)
    intercept = not absorber.factors
    given = [*numbers, *columns, sample.y]
    data, _ = factor_net_of_effects(given, absorber, intercept=intercept)
    # The positions of `columns`, after the constant and the covariates.
    first = int(intercept) + len(numbers)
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
