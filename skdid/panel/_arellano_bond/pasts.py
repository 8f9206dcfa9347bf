"""The values that can serve as instruments, also from rows that enter no equation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdid._data.columns import Column, Numeric
from skdid._data.designs.encoding import Encoding, check_size
from skdid._data.panel import has_covariates, period_numbers
from skdid._data.sample import Sample
from skdid._utils.messages import check_memory
from skdid._utils.typing import Floats, Ints
from skdid.panel._arellano_bond.instruments import Options, Past

#: The roles that are instrumented by their own past, each with its shallowest lag.
FIRST_LAGS = {"endog": 2, "predetermined": 1}
#: The roles of the regressors, in the order of their coefficients.
REGRESSORS = (*FIRST_LAGS, "covariates")
#: The role that keeps a unit's first code, through any drops and draws.
_FIRST_CODE = "first code"


class Leftovers(NamedTuple):
    """What the incomplete rows hold of the instrumented regressors."""

    n_units: int
    units: Ints
    periods: Ints
    values: dict[str, Floats]


def with_leftovers(sample: Sample) -> Sample:
    """Set those values aside, before their rows are dropped."""
    columns = sample.columns(*FIRST_LAGS)
    if not columns:
        return sample
    rows = np.flatnonzero(sample.lacks(*sample.roles) & ~sample.lacks("unit", "time"))
    if not rows.size:
        return sample
    check_size(columns)
    unit = sample.factor("unit")
    values = dict(pair for column in columns for pair in _as_numbers(column, rows))
    periods = period_numbers(sample)[rows].astype(np.intp)
    leftovers = Leftovers(unit.size, unit.codes[rows], periods, values)
    return replace(sample, choices=leftovers).assign(_FIRST_CODE, Numeric(_FIRST_CODE, unit.codes))


def _as_numbers(column: Column, rows: Ints) -> Iterator[tuple[str, Floats]]:
    if isinstance(column, Numeric):
        yield column.name, column.values[rows]
        return
    codes = column.codes[rows]
    for code, level in enumerate(column.levels):
        yield f"{column.name}={level}", np.where(codes < 0, np.nan, codes == code)


def pasts_of(sample: Sample, periods: Ints, options: Options) -> list[Past]:
    """Return the past of y, and then that of each instrumented regressor."""
    unit = sample.factor("unit")
    span = periods.max() + 1
    encodings = {role: Encoding.learn(sample.columns(role)) for role in FIRST_LAGS}
    n_variables = 1 + sum(len(encoding.names) for encoding in encodings.values())
    check_memory(
        n_variables * (unit.size * span + 4.0 * sample.n_rows * min(options.max_lag or span, span)),
        "The lagged instruments",
        "Limit them with max_lag.",
    )
    table = np.full((unit.size, span), np.nan)
    table[unit.codes, periods] = sample.y
    pasts = [Past(table, first_lag=2)]
    rows = np.flatnonzero(has_covariates(sample))
    for role, encoding in encodings.items():
        for name, values in zip(encoding.names, encoding.expand(sample.columns(role)), strict=True):
            table = _table_of_leftovers(sample, name, span)
            table[unit.codes[rows], periods[rows]] = values[rows]
            pasts.append(Past(table, FIRST_LAGS[role]))
    return pasts


def _table_of_leftovers(sample: Sample, name: str, span: int) -> Floats:
    unit = sample.factor("unit")
    leftovers: Leftovers | None = sample.choices
    if leftovers is None or name not in leftovers.values:
        return np.full((unit.size, span), np.nan)
    table = np.full((leftovers.n_units, span), np.nan)
    in_time = leftovers.periods < span
    table[leftovers.units[in_time], leftovers.periods[in_time]] = leftovers.values[name][in_time]
    return table[unit.pick(sample.values(_FIRST_CODE))]
