"""Reading the variable of a slope, so that a trend in time has the distances of its periods."""

from __future__ import annotations

import numpy as np
import pandas as pd

from skdid._data.columns import Numeric
from skdid._data.values.parse import as_floats, factorize, read_numbers
from skdid._data.values.periods import Coding, may_be_packed
from skdid._data.values.time import Calendar, read_time, require_same_kind
from skdid._utils.messages import quiet


def calendar_of_trend(series: pd.Series, name: str, is_time: bool) -> Calendar | None:
    """Find the calendar on which a column must be counted; None if its values will do.

    The fit's time column is counted as it is in event time and in lags. Any other column needs a
    calendar only if its numbers are periods in disguise, such as 201012.
    """
    if isinstance(series.dtype, pd.PeriodDtype):
        return None
    if not is_time:
        return read_time(series, name, None)[1] if _is_packed(series, name) else None
    with quiet():  # The role of time warns of its reading.
        calendar = read_time(series, name, None)[1]
    if series.dtype.kind == "M":  # Days are in proportion to the steps of any other grid.
        return calendar if calendar.unit in ("month", "weekday") else None
    return None if series.dtype.kind in "iuf" and not calendar.coding.kind else calendar


def read_trend(series: pd.Series, name: str, calendar: Calendar | None = None) -> Numeric:
    """Read periods on their calendar; and without one, numbers, or dates as days since 1970."""
    if calendar is not None:
        factor = factorize(series, name)
        moments = calendar.coding.moments(factor.levels, name, calendar.zone)
        require_same_kind(moments, calendar, name)
        elapsed = calendar.elapsed(moments.astype(calendar.periods.dtype))
        series = pd.Series(np.append(elapsed, np.nan)[factor.codes])
    elif isinstance(series.dtype, pd.PeriodDtype):
        series = pd.Series(series.array.asi8).where(series.notna().to_numpy())
    elif (dates := _as_dates(series, name)) is not None:
        since_1970 = pd.to_datetime(dates, utc=True) - pd.Timestamp(0, tz="UTC")
        series = since_1970 / pd.Timedelta(days=1)
    return read_numbers(series, name)


def _as_dates(series: pd.Series, name: str) -> pd.Series | None:
    """Return a column of dates, also if they are text. None if it holds anything else."""
    if series.dtype.kind == "M":
        return series
    if as_floats(series, name) is not None:
        return None
    factor = factorize(series, name)
    with quiet():
        coding = Coding.infer(series, factor.levels, name)
    moments = list(map(coding.read, factor.levels))
    if coding.kind or not (moments and all(isinstance(x, np.datetime64) for x in moments)):
        return None
    return pd.Series(np.array([*moments, "NaT"], dtype="datetime64[us]")[factor.codes])


def _is_packed(series: pd.Series, name: str) -> bool:
    if series.dtype.kind not in "iuf" or not may_be_packed(series.dropna().to_numpy(float)):
        return False
    with quiet():
        return bool(Coding.infer(series, factorize(series, name).levels, name).kind)
