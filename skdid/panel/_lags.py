"""Lags and leads of a panel's columns."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from skdid._data.frames.containers import collected, library, with_taken_columns
from skdid._data.frames.table import Table, as_list
from skdid._data.panel import Lags
from skdid._data.roles import Role
from skdid._data.schema import Schema
from skdid._utils.messages import check_memory, listing, warn
from skdid._utils.params import is_integer
from skdid._utils.typing import Columns, Data
from skdid.exceptions import DataWarning, InputError, InputTypeError, ParameterError

_MOST_LAGS = 10_000


def add_lags(X: Data, unit: Columns, time: Columns, columns: Columns, lags: Any) -> Any:
    """Add to a panel the values that each row's unit had in earlier or later periods.

    Lag k is the value of exactly k periods before. It is missing if the unit has no row then, so
    the row before a gap never stands in for it. The periods are read as in a fit: years that come
    in twos are one period apart. The rows may be in any order, and keep it.

    Parameters
    ----------
    X : pandas, polars or pyarrow frame
        The panel, with at most one row for each unit and period. It is not changed.
    unit : column or None
        The unit. None means that all rows are one time series.
    time : column
        The period: integers, dates, periods, or text such as "2004Q1".
    columns : column or list of columns
        What to lag. The columns may be of any type.
    lags : int or list of int
        The lags; a negative one is a lead. A single number counts from one, so ``2`` means
        ``[1, 2]``, and ``-2`` means ``[-1, -2]``.

    Returns
    -------
    panel : frame
        A copy of X with further columns, named as in ``y_lag1`` and ``x_lead2``.

    Examples
    --------
    >>> import pandas as pd
    >>> from skdid import add_lags
    >>> data = pd.DataFrame({"firm": "a", "year": [2001, 2002, 2004], "y": [1.0, 2.0, 4.0]})
    >>> add_lags(data, "firm", "year", "y", [1, -2])
      firm  year    y  y_lag1  y_lead2
    0    a  2001  1.0     NaN      NaN
    1    a  2002  2.0     1.0      4.0
    2    a  2004  4.0     NaN      NaN
    """
    distances = _distances(lags)
    X = collected(X, None)
    if not (isinstance(X, pd.DataFrame) or library(X)):
        raise InputTypeError("add_lags names its columns, so X must be a frame. Wrap it in one.")
    table = Table.of(X)
    labels = [table.resolve(key, "columns") for key in as_list(columns, table)]
    if not labels:
        raise ParameterError("columns is required: name a column of X.")
    check_memory(1.0 * table.n_rows * len(distances) * (len(labels) + 1), "The lags", "Use fewer.")
    roles = {"unit": Role("id", unit), "time": Role("time", time, required=True)}
    sample = Schema.resolve(table, roles).read(table).complete("drop", fate="There are no lags of")

    sources = {}
    for distance, found in zip(distances, map(Lags(sample).earlier, distances), strict=True):
        sources[distance] = np.full(table.n_rows, -1)
        sources[distance][sample.rows] = np.append(sample.rows, -1)[found]
    if empty := [distance for distance, rows in sources.items() if (rows < 0).all()]:
        warn(
            f"No rows of one unit are {listing(empty)} periods apart in {sample.name('time')!r}, "
            "so those columns are empty. If the periods are coded in days or seconds, give them "
            "as dates.",
            DataWarning,
        )
    new = {_name(label, k): (label, sources[k]) for label in labels for k in distances}
    if taken := [name for name in new if name in table]:
        raise InputError(f"X already has the columns {listing(taken)}. Drop or rename them.")
    return with_taken_columns(X, new)


def _distances(lags: Any) -> list[int]:
    if is_integer(lags) and 0 < abs(lags) <= _MOST_LAGS:
        return [int(np.sign(lags)) * k for k in range(1, abs(lags) + 1)]
    is_list = isinstance(lags, list | tuple | range | np.ndarray) and 0 < len(lags) <= _MOST_LAGS
    if is_list and all(is_integer(k) and k != 0 for k in lags):
        return list(dict.fromkeys(map(int, lags)))
    raise ParameterError(
        f"lags must be a whole number other than zero, or a list of up to {_MOST_LAGS:,}, such as "
        f"[1, 2, -1]; got {lags!r}."
    )


def _name(label: Hashable, distance: int) -> str:
    return f"{label}_lag{distance}" if distance > 0 else f"{label}_lead{-distance}"
