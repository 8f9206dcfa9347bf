"""Earlier levels of the outcome, as instruments for its lagged changes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skdid._data.columns import Factor
from skdid._linalg.groups import Groups, encode
from skdid._utils.messages import check_memory, warn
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


def lagged_levels(
    unit: Groups, periods: Ints, y: Floats, rows: Ints, options: Options
) -> sparse.csr_array:
    """Return y at lags from 2: a column for each lag and, unless collapsed, each period.

    The matrix has a row for each of `rows`, and is zero where the level is not seen.
    """
    span = periods.max() + 1
    now = periods[rows]
    deepest = min(options.max_lag or span, span - 1)
    check_memory(
        unit.size * span + 4.0 * rows.size * deepest,
        "The lagged instruments",
        "Limit them with max_lag.",
    )
    grid = np.full((unit.size, span), np.nan)
    grid[unit.codes, periods] = y
    entries = []
    entry_rows = []
    column_keys = []
    for lag in range(2, deepest + 1):
        values = np.where(now >= lag, grid[unit.codes[rows], now - lag], np.nan)
        seen = np.flatnonzero(~np.isnan(values))
        # A period's effect spans the level of a lag that all its rows have.
        if options.time_effects:
            all_have_it = np.bincount(now, np.isnan(values)) == 0
            values = values - y.mean() * all_have_it[now]
        entries.append(values[seen])
        entry_rows.append(seen)
        if options.collapse:
            column_keys.append(np.full(seen.size, lag * span))
        else:
            column_keys.append(lag * span + now[seen])
    columns, distinct = encode(np.concatenate(column_keys))
    if distinct.size > MAX_INSTRUMENTS:
        raise TooLargeError(
            f"{distinct.size:,} instruments exceed the limit of {MAX_INSTRUMENTS:,}. {HOW_TO_LIMIT}"
        )
    positions = (np.concatenate(entry_rows), columns)
    return sparse.csr_array((np.concatenate(entries), positions), shape=(rows.size, distinct.size))


def warn_of_many_instruments(n_instruments: int, cluster: Factor) -> None:
    if n_instruments >= cluster.size:
        warn(
            f"{n_instruments:,} instruments for {cluster.size:,} clusters of {cluster.name!r} bias "
            "the estimate and leave no J test. Limit them with max_lag, and with collapse=True "
            "if that is not set yet. Time effects and covariates count among them too.",
            InferenceWarning,
        )
