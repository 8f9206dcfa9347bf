"""The mean outcome of the control group, which a paper's table shows below the effects."""

from __future__ import annotations

from typing import Any

import numpy as np

from skdid._data.columns import Column, Factor, Numeric
from skdid._data.sample import Sample
from skdid._data.values.labels import control_position
from skdid._linalg.tall import dot
from skdid._utils.pooling import is_partitioned, pooled

#: The first of these roles that a fit has says who was assigned to treatment.
_ASSIGNING = (
    "instrument",
    "instruments",
    "treatment",
    "endog",
    "predetermined",
    "group_covariates",
    "covariates",
)
_FIRST_LOOK = 100


def control_mean(sample: Sample, control: Any = None) -> float | None:
    """Return None if the column that assigns treatment has no value that means control."""
    column = _assigning_column(sample)
    if isinstance(column, Numeric):
        head = column.values[:_FIRST_LOOK]
        if not is_partitioned() and (head * (1 - head)).any():
            return None
        is_control = column.values == 0
        n_other = sample.n_rows - int(np.count_nonzero(is_control | (column.values == 1)))
    elif isinstance(column, Factor):
        position = control_position(column.levels, control)
        if position is None:
            return None
        is_control = column.codes == position
        n_other = 0
    else:
        return None
    weights = is_control.astype(float) if sample.weights is None else is_control * sample.weights
    n_other, total, outcome = pooled((n_other, weights.sum(), dot(weights, sample.y)))
    return float(outcome / total) if total and not n_other else None


def _assigning_column(sample: Sample) -> Column | None:
    if sample.cell_roles:  # The first of the indicators says who was assigned.
        return sample.columns(sample.cell_roles[0])[0]
    role = next((role for role in _ASSIGNING if sample.has(role)), None)
    columns = sample.columns(role) if role else [None]
    return None if role == "instruments" and len(columns) > 1 else columns[0]
