"""A variable's own past, as instruments: its levels for changes, and its changes for levels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skdid._data.columns import Factor
from skdid._linalg.groups import encode
from skdid._utils.messages import warn
from skdid._utils.typing import Floats, Ints
from skdid.exceptions import InferenceWarning, TooLargeError

MAX_INSTRUMENTS = 3000
HOW_TO_LIMIT = "Limit them with max_lag, or set collapse=True."


class Options(NamedTuple):
    """The parameters of `ArellanoBond` that shape its regressors and instruments."""

    lags: int
    time_effects: bool
    max_lag: int | None
    collapse: bool
    system: bool


class Past(NamedTuple):
    """One variable by unit and period, with NaN where it is not seen."""

    table: Floats
    #: The shallowest lag that is unrelated to the change in the error.
    first_lag: int

    def at(self, units: Ints, periods: Ints) -> Floats:
        return np.where(periods >= 0, self.table[units, periods.clip(0)], np.nan)


def lagged_levels(
    pasts: Sequence[Past], units: Ints, periods: Ints, options: Options
) -> sparse.csr_array:
    """Return the instruments of the differenced equations of these units and periods."""

    def variables() -> Iterator[Floats]:
        for past in pasts:
            deepest = min(options.max_lag or periods.max(), periods.max())
            mean = np.nanmean(past.table)
            for lag in range(past.first_lag, deepest + 1):
                values = past.at(units, periods - lag)
                # A period's effect spans the level of a lag that all its rows have.
                if options.time_effects and not options.system:
                    all_have_it = np.bincount(periods, np.isnan(values)) == 0
                    values -= mean * all_have_it[periods]
                yield values

    return _by_period(variables(), periods, options.collapse)


def lagged_changes(
    pasts: Sequence[Past], units: Ints, periods: Ints, options: Options
) -> sparse.csr_array:
    """Return the instruments of the equations in levels. Deeper changes would be redundant."""
    latest = ((past, periods - past.first_lag + 1) for past in pasts)
    changes = (past.at(units, end) - past.at(units, end - 1) for past, end in latest)
    return _by_period(changes, periods, options.collapse)


def _by_period(variables: Iterator[Floats], periods: Ints, collapse: bool) -> sparse.csr_array:
    """Give each variable a column for each period, or else one. What is not seen is zero."""
    entries = []
    rows = []
    columns = []
    width = 0
    for values in variables:
        seen = np.flatnonzero(~np.isnan(values))
        codes, distinct = encode(np.zeros_like(seen) if collapse else periods[seen])
        entries.append(values[seen])
        rows.append(seen)
        columns.append(width + codes)
        width += distinct.size
    if width > MAX_INSTRUMENTS:
        raise TooLargeError(
            f"{width:,} instruments exceed the limit of {MAX_INSTRUMENTS:,}. {HOW_TO_LIMIT}"
        )
    positions = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.concatenate(entries), positions), shape=(periods.size, width))


def warn_of_many_instruments(n_instruments: int, cluster: Factor) -> None:
    if n_instruments >= cluster.size:
        warn(
            f"{n_instruments:,} instruments for {cluster.size:,} clusters of {cluster.name!r} bias "
            "the estimate and leave no J test. Limit them with max_lag, and with collapse=True "
            "if that is not set yet. Time effects and covariates count among them too.",
            InferenceWarning,
        )
