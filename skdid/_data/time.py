"""Periods and cohorts, placed on one axis on which differences count periods."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skdid._data.columns import Factor, Numeric
from skdid._data.parse import factorize
from skdid._data.table import PIPELINE_MEND
from skdid._utils.messages import listing, warn
from skdid._utils.typing import Floats
from skdid.exceptions import DataWarning, InputError

_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])")
_MONTH = re.compile(r"(\d{4})[-m](\d\d?)")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ t]\d\d:\d\d(:\d\d(\.\d+)?)?(z|[+-]\d\d:\d\d)?)?")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|inf)")
_DATES = "datetime64[us]"


@dataclass(frozen=True, eq=False)
class Calendar:
    """The periods of a fit.

    Numbers are their own positions. Dates get positions 0, 1, 2, ... on the regular grid that
    they follow, so that a period absent from the data still counts; failing one, in their order.
    """

    #: "number"; or for dates what the grid counts: "month", "weekday", "instant" or "rank".
    unit: str
    #: The distinct periods in order, as floats or as datetime64, and as they were written.
    periods: Any
    labels: tuple[Any, ...]
    step: int = 1
    #: Dates are local times in this zone, if they had one.
    zone: Any = None

    @classmethod
    def infer(cls, periods: Any, labels: tuple[Any, ...]) -> Calendar:
        if periods.dtype.kind == "f":
            return cls("number", periods, labels)
        for unit in _candidate_units(periods):
            gaps = np.diff(cls(unit, periods, labels)._count(periods))
            if gaps.size and gaps.min() > 0 and not (gaps % gaps.min()).any():
                return cls(unit, periods, labels, int(gaps.min()))
        return cls("rank", periods, labels)

    @property
    def positions(self) -> Floats:
        return self.locate(self.periods)

    def locate(self, moments: Any) -> Floats:
        """Return positions, with a fraction for a date that falls between two periods."""
        if self.unit == "number":
            return moments
        positions = (self._count(moments) - self._count(self.periods[:1])) / self.step
        if self.unit == "rank":
            positions -= 0.5 * ~np.isin(moments, self.periods)
        return positions

    def label(self, position: float) -> Any:
        """Return the period at a position, as the data wrote it."""
        if self.unit == "number":
            return int(position)
        positions = self.positions
        at = min(int(np.searchsorted(positions, position)), positions.size - 1)
        offset = int(position - positions[at])
        return f"{self.labels[at]}{offset:+d}" if offset else self.labels[at]

    def _count(self, moments: Any) -> Any:
        if self.unit == "month":
            return moments.astype("datetime64[M]").astype(np.int64)
        if self.unit == "weekday":
            return np.busday_count(np.datetime64("1970-01-01"), moments.astype("datetime64[D]"))
        if self.unit == "instant":
            return moments.astype(np.int64)
        return np.searchsorted(self.periods, moments)


def read_time(series: pd.Series, name: str, calendar: Calendar | None) -> tuple[Factor, Calendar]:
    """Read periods as a factor whose levels are positions, on a new calendar unless given one."""
    factor = factorize(series, name)
    if not factor.size and calendar is None:
        raise InputError(f"Column {name!r} has no values. Give each row its period.")
    zone = calendar.zone if calendar else getattr(factor.levels, "tz", None)
    moments = _moments(factor.levels, name, zone)
    if moments.dtype.kind == "f":
        _require_whole(moments, name)
    if calendar is None:
        periods, first = np.unique(moments, return_index=True)
        calendar = Calendar.infer(periods, tuple(map(_plain, factor.levels[first])))
        calendar = replace(calendar, zone=zone)
        _warn_of_packed_dates(calendar, name)
    _require_same_kind(moments, calendar, name)
    moments = moments.astype(calendar.periods.dtype)
    positions, recode = np.unique(np.ceil(calendar.locate(moments)), return_inverse=True)
    in_order = np.array_equal(recode, np.arange(recode.size))
    codes = factor.codes if in_order else np.append(recode, -1)[factor.codes]
    return Factor.of(name, codes, pd.Index(positions)), calendar


def read_cohort(series: pd.Series, name: str, calendar: Calendar) -> Numeric:
    """Read first treated periods as positions. Never treated is infinity."""
    factor = factorize(series, name)
    parsed = [_moment(level, name) for level in factor.levels]
    zero = np.array([isinstance(value, float) and value == 0 for value in parsed], dtype=bool)
    never = zero | np.array(
        [isinstance(value, float) and np.isinf(value) for value in parsed], bool
    )
    if (
        zero.any()
        and calendar.unit == "number"
        and calendar.periods[0] <= 0 <= calendar.periods[-1]
    ):
        raise InputError(
            f"Column {name!r} has the cohort 0, which could mean never treated, or treated from "
            "period 0. Write numpy.inf or NaN for never treated. If 0 is a real cohort, shift "
            "time and cohort so that periods start at 1."
        )
    positions = np.full(factor.size + 1, np.inf)
    if not never.all():
        moments = _moments(factor.levels[~never], name, calendar.zone)
        _require_same_kind(moments, calendar, name)
        if calendar.unit == "number":
            _require_whole(moments, name)
        located, span = calendar.locate(moments), calendar.positions
        between = (located != np.ceil(located)) & (located > span[0]) & (located < span[-1])
        if between.any():
            warn(
                f"Column {name!r} has dates between two periods, such as "
                f"{_plain(factor.levels[~never][between][0])!r}. Treatment is taken to start in "
                "the next period. To choose otherwise, write cohorts as the time column does.",
                DataWarning,
            )
        positions[:-1][~never] = np.ceil(located)
    return Numeric(name, positions[factor.codes])


def _candidate_units(dates: Any) -> list[str]:
    index = pd.DatetimeIndex(dates)
    days, to_end = index.day.to_numpy(), (index.days_in_month - index.day).to_numpy()
    # Three days of slack admit the first or last working day of each month.
    monthly = dates.size and min(np.ptp(days), np.ptp(to_end)) <= 3
    working = (index.day_of_week < 5).all() and (np.diff(dates) == np.timedelta64(1, "D")).any()
    return ["month"] * bool(monthly) + ["weekday"] * bool(working) + ["instant"]


def _moments(levels: pd.Index, name: str, zone: Any) -> Any:
    """Return the levels as floats or as datetime64."""
    if levels.dtype.kind in "iuf":
        return levels.to_numpy(dtype=float)
    if isinstance(levels, pd.DatetimeIndex):
        levels = levels.tz_convert(zone) if zone and levels.tz else levels
        return levels.tz_localize(None).to_numpy().astype(_DATES)
    parsed = [_moment(level, name) for level in levels]
    numeric = np.array([isinstance(value, float) for value in parsed], dtype=bool)
    if numeric.any() and not numeric.all():
        raise InputError(
            f"Column {name!r} mixes numbers, such as {levels[numeric][0]!r}, with dates, such as "
            f"{levels[~numeric][0]!r}. Write all periods one way."
        )
    return np.array(parsed, dtype=float if numeric.all() else _DATES)


def _moment(value: Any, name: str) -> float | np.datetime64:
    if isinstance(value, Real | Decimal | np.bool_):
        return float(value)
    if isinstance(value, pd.Period):
        value = value.start_time
    if isinstance(value, date | np.datetime64):
        return np.datetime64(pd.Timestamp(value).tz_localize(None), "us")
    text = str(value).strip().lower().replace("/", "-")
    if _NUMBER.fullmatch(text):
        return float(text)
    try:
        if match := _QUARTER.fullmatch(text):
            return _moment(date(int(match[1]), 3 * int(match[2]) - 2, 1), name)
        if match := _MONTH.fullmatch(text):
            return _moment(date(int(match[1]), int(match[2]), 1), name)
        if _ISO_DATE.fullmatch(text):
            return _moment(pd.Timestamp(text.upper()), name)
    except ValueError:
        pass
    raise InputError(
        f"Column {name!r} has {value!r}, which does not read as a period in exactly one way. Use "
        "integers, or text such as '2004', '2004Q1', '2004-03' or '2004-03-31', or convert the "
        "column with pandas.to_datetime(..., format=...)."
    )


def _plain(label: Any) -> Any:
    """Return a number or short text that stands for a period."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return int(float(label)) if isinstance(label, Real) else str(label)


def _require_whole(numbers: Floats, name: str) -> None:
    odd = numbers[~np.isfinite(numbers) | (numbers != np.round(numbers))]
    if odd.size:
        raise InputError(
            f"Column {name!r} must hold whole numbers or dates, but has {listing(odd, 3)}. "
            f"Number the periods, for example as 4 * year + quarter. {PIPELINE_MEND}"
        )


def _require_same_kind(moments: Any, calendar: Calendar, name: str) -> None:
    if moments.size and moments.dtype.kind != calendar.periods.dtype.kind:
        found, wanted = ("dates", "numbers") if calendar.unit == "number" else ("numbers", "dates")
        raise InputError(
            f"Column {name!r} holds {found}, but the periods are {wanted}, such as "
            f"{listing(calendar.labels, 2)}. Write both the same way."
        )


def _warn_of_packed_dates(calendar: Calendar, name: str) -> None:
    if calendar.unit != "number":
        return
    for divisor, pattern in ((1, "%Y%m"), (100, "%Y%m%d")):
        year, month = np.divmod(calendar.periods // divisor, 100)
        dated = (year >= 1800) & (year <= 2200) & (month >= 1) & (month <= 12)
        if dated.all() and np.unique(calendar.periods // (100 if divisor > 1 else 1)).size > 1:
            if divisor == 1 and year[0] == year[-1]:
                return
            warn(
                f"Column {name!r} has numbers that look like dates, such as {calendar.labels[0]}. "
                "Differences between them do not count periods. Convert the column with "
                f"pandas.to_datetime(..., format={pattern!r}).",
                DataWarning,
            )
