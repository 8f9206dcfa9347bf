"""Reading the ways in which periods are written, as numbers or as dates.

Some codings can be told only from the whole column: 20104 is a quarter if the other values fit, and
"2010-11" is a month or a school year. Their periods become dates, which only need to be evenly
spaced, because the calendar keeps the labels as they were written.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skdid._data.values.parse import is_non_answer
from skdid._data.values.written_dates import order_of_day, written_date
from skdid._utils.messages import listing, warn
from skdid.exceptions import DataWarning, InputError

_PART_OF_YEAR = re.compile(r"(\d{4})(?:[- ]?([qh])|[-m])(\d\d?)")
_MONTHS_IN = {"q": 3, "h": 6, None: 1}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ t]\d\d:\d\d(:\d\d(\.\d+)?)?(z|[+-]\d\d:\d\d)?)?")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|inf)")
_WEEK = re.compile(r"(\d{4})[- ]?w(\d\d?)")
_SPAN = re.compile(r"(?:[fsa]y ?)?(\d{4})(?:[-\u2013](\d\d|\d{4}))?")
_DATES = "datetime64[us]"

#: For each way to pack a year and a part of it into a number: the divisor, and the parts of a year.
_PACKINGS = {
    "half-years": (10, 2),
    "quarters": (10, 4),
    "two-digit quarters": (100, 4),
    "months": (100, 12),
    "weeks": (100, 52),
    "ISO weeks": (100, 53),
}


@dataclass(frozen=True)
class Coding:
    """How the time column is written: "" if each value speaks for itself."""

    kind: str = ""
    #: The declared order of labelled waves.
    waves: tuple[Any, ...] = ()
    #: For dates such as 01/02/2004, whether the day comes first. None if the column has no such.
    day_first: bool | None = None

    @classmethod
    def infer(cls, series: pd.Series, levels: pd.Index, name: str) -> Coding:
        if isinstance(levels, pd.DatetimeIndex | pd.PeriodIndex) or levels.empty:
            return cls()
        if levels.dtype.kind not in "iuf":
            texts = list(map(_text, levels))
            if all(map(_school_year, texts)) and not any(map(_NUMBER.fullmatch, texts)):
                return cls("school years")
            weeks = list(map(_WEEK.fullmatch, texts))
            if all(weeks):
                # Stata writes 2004w7, and has no week 53. ISO writes 2004-W07.
                iso = any(week and (week[2] == "53" or "-" in week[0]) for week in weeks)
                return cls("ISO weeks" if iso else "weeks")
        values = list(levels) if levels.dtype.kind in "iuf" else list(map(_moment, levels))
        if None in values:
            ordered = isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered
            if ordered and (odd := list(filter(is_non_answer, levels))):
                raise InputError(
                    f"Column {name!r} has {listing(odd)}, which is no period. Make it missing "
                    f"with .cat.remove_categories({odd!r})."
                )
            if ordered and not _are_dates(levels):
                return cls("waves", tuple(series.cat.categories))
            return cls(day_first=order_of_day(_written(levels), name))
        if not all(isinstance(value, Real) for value in values):
            return cls()
        return cls(_packing(np.array(values, dtype=float), name))

    @property
    def has_real_dates(self) -> bool:
        """Whether a date can be placed among these periods."""
        return self.kind not in ("waves", "school years", "weeks")

    def read(self, value: Any) -> float | np.datetime64 | None:
        """Return a number or a date; None if the value is no period in this coding."""
        if not self.kind:
            return self._read_plainly(value)
        if self.kind == "waves":
            # Waves become successive years, which are evenly spaced.
            return _year(1000 + self.waves.index(value)) if value in self.waves else None
        if self.kind == "school years":
            year = isinstance(value, str) and not value.isdigit() and _school_year(_text(value))
            return _year(year) if year else None
        week = _WEEK.fullmatch(_text(value)) if "weeks" in self.kind else None
        moment = 100.0 * int(week[1]) + int(week[2]) if week else _moment(value)
        if isinstance(moment, float):
            return _unpack(moment, self.kind)
        return moment if self.has_real_dates else None

    def _read_plainly(self, value: Any) -> float | np.datetime64 | None:
        if (moment := _moment(value)) is not None:
            return moment
        orders = (True, False) if self.day_first is None else (self.day_first,)
        readings = {written_date(value, order) for order in orders}
        if len(readings) > 1 or None in readings:
            return None
        return _moment(readings.pop())

    def moments(self, levels: pd.Index, name: str, zone: Any, hint: str = "") -> Any:
        """Return the levels as floats or as datetime64."""
        if levels.dtype.kind in "iuf" and not self.kind:
            return levels.to_numpy(dtype=float)
        if isinstance(levels, pd.DatetimeIndex) and self.has_real_dates:
            levels = levels.tz_convert(zone) if zone and levels.tz else levels
            return levels.tz_localize(None).to_numpy().astype(_DATES)
        coding = self
        if not self.kind and self.day_first is None:  # Cohorts or new rows may be written so.
            coding = replace(self, day_first=order_of_day(_written(levels), name))
        parsed = list(map(coding.read, levels))
        if unread := [x for x, moment in zip(levels, parsed, strict=True) if moment is None]:
            raise InputError(f"Column {name!r} has {listing(unread[:1])}, {self._complaint}{hint}")
        numeric = np.array([isinstance(value, float) for value in parsed], dtype=bool)
        if numeric.any() and not numeric.all():
            raise InputError(
                f"Column {name!r} mixes numbers, such as {levels[numeric][0]!r}, with dates, such "
                f"as {levels[~numeric][0]!r}. Write all periods one way."
            )
        return np.array(parsed, dtype=float if numeric.all() and not self.kind else _DATES)

    @property
    def _complaint(self) -> str:
        if self.kind:
            some = f" ({listing(self.waves)})" if self.waves else ""
            return f"but the periods are {self.kind}{some}. Write it as the time column does."
        return (
            "which does not read as a period in exactly one way. Use integers; or text such as "
            "'2004', '2004Q1', '2004-03', '2004W07', '2004-03-31', '31 Mar 2004' or, for all rows, "
            "'2012-13'; or convert the column with pandas.to_datetime(..., format=...). For named "
            "waves, use pandas.Categorical(..., categories=[...], ordered=True)."
        )


def may_be_packed(numbers: Any) -> bool:
    """Say whether all numbers lie in the range of a year with its quarter, month, week or day."""
    return bool(numbers.size and 18000 <= numbers.min() <= numbers.max() < 2.201e7)


def _packing(numbers: Any, name: str) -> str:
    """Recognise numbers such as 20104, between which differences do not count periods."""
    if _ends_in_years(numbers):
        warn(
            f"Column {name!r} has numbers such as {numbers[-1]:.0f}, which are taken as they are. "
            "If they are dates that end in the year, they are not even in order: convert them with "
            "pandas.to_datetime(..., format='%m%d%Y'), or whichever format they have.",
            DataWarning,
        )
        return ""
    if not may_be_packed(numbers):
        return ""
    kinds = _possible_packings(numbers)
    for kind in kinds:
        if all(_unpack(number, kind) is not None for number in numbers):
            pattern = {"days": " (%Y%m%d)", "months": " (%Y%m)"}.get(kind, "")
            warn(
                f"Column {name!r} has numbers such as {numbers[-1]:.0f}, which are read as years "
                f"and {kind}{pattern}, so that a year's last is next to the following year's "
                "first. If that is not what they are, number the periods 1, 2, 3, ...",
                DataWarning,
            )
            return kind
    gaps = np.diff(np.unique(numbers))
    # Dates such as 191001 have a year of two digits. Evenly spaced numbers do no harm.
    are_short_dates = all(_unpack(2e7 + number, "days") is not None for number in numbers)
    is_suspect = kinds or (are_short_dates and gaps.size and np.ptp(gaps))
    # From December to January, a packed month jumps by 89, and a packed week by 49.
    if is_suspect and numbers.min() > 1e5 and gaps.max() > 40:
        warn(
            f"Column {name!r} has numbers such as {numbers[-1]:.0f}, which are taken as they are. "
            "If they pack a year and a part of it, their differences do not count periods: convert "
            "the column to dates, or number the periods 1, 2, 3, ...",
            DataWarning,
        )
    return ""


def _possible_packings(numbers: Any) -> list[str]:
    """List the packings that have so many digits, if both the year and its part vary."""
    if numbers.min() > 1e7:  # Eight digits, as in 20100315.
        n_months = np.unique(numbers // 100).size
        return ["days"] if n_months > 1 else []
    divisor = 10 if numbers.min() < 1e5 else 100
    if not all(np.ptp(part) for part in np.divmod(numbers, divisor)):
        return []
    return [kind for kind, (kind_divisor, _) in _PACKINGS.items() if kind_divisor == divisor]


def _ends_in_years(numbers: Any) -> bool:
    """Recognise dates such as 01152020, 15012020 and 012020."""
    if not (numbers.size and 10_000 < numbers.min() <= numbers.max() < 3.2e7):
        return False
    rest, years = np.divmod(numbers, 10_000)
    if not np.ptp(rest) or years.min() < 1900 or years.max() > 2100:
        return False
    smaller, larger = np.sort(np.divmod(rest, 100), axis=0)
    return bool(rest.max() <= 12 or ((smaller >= 1) & (smaller <= 12) & (larger <= 31)).all())


def _unpack(number: float, kind: str) -> np.datetime64 | None:
    if not (np.isfinite(number) and number == round(number)):
        return None
    # A day is packed as its month and day, of which 1231 is the last.
    divisor, per_year = (10_000, 1231) if kind == "days" else _PACKINGS[kind]
    year, part = divmod(int(number), divisor)
    if not (1800 <= year <= 2200 and 1 <= part <= per_year):
        return None
    if kind == "days":
        return _date(date, year, *divmod(part, 100))
    if kind == "ISO weeks":
        return _date(date.fromisocalendar, year, part, 1)
    if kind == "weeks":  # Every year has 52, as in Stata.
        return np.datetime64(date(1, 1, 1) + timedelta(weeks=52 * year + part), "us")
    return _date(date, year, (part - 1) * 12 // per_year + 1, 1)


def _school_year(text: str) -> int | None:
    """Return the first year of "2012-13", "2012-2013" or "FY2012"."""
    if not (match := _SPAN.fullmatch(text)):
        return None
    first, second = match.groups()
    return int(first) if second is None or str(int(first) + 1).endswith(second) else None


def _moment(value: Any) -> float | np.datetime64 | None:
    """Read a value that speaks for itself, as a number or a date. None if it does not."""
    if isinstance(value, Real | Decimal | np.bool_):
        return float(value)
    if isinstance(value, pd.Period):
        value = value.start_time
    if isinstance(value, date | np.datetime64):
        return np.datetime64(pd.Timestamp(value).tz_localize(None), "us")
    text = _text(value)
    if _NUMBER.fullmatch(text):
        return float(text)
    if match := _PART_OF_YEAR.fullmatch(text):
        return _date(date, int(match[1]), _MONTHS_IN[match[2]] * (int(match[3]) - 1) + 1, 1)
    return _date(pd.Timestamp, text.upper()) if _ISO_DATE.fullmatch(text) else None


def _written(levels: pd.Index) -> list[Any]:
    """List the values that no other rule reads."""
    return [level for level in levels if _moment(level) is None]


def _are_dates(categories: pd.Index) -> bool:
    """Say whether ordered categories go by their dates. Their own order is often the alphabet's.

    Dates with two readings keep their declared order if that is in time under either.
    """
    readings = [
        [written_date(label, day_first) or _moment(label) for label in categories]
        for day_first in (True, False)
    ]
    valid = [
        np.array(dates, dtype=_DATES)
        for dates in readings
        if all(isinstance(x, date | np.datetime64) for x in dates)
    ]
    if len(valid) == 2 and not np.array_equal(valid[0], valid[1]):
        return not any((dates[1:] > dates[:-1]).all() for dates in valid)
    return bool(valid)


def _date(make: Callable[..., Any], *arguments: Any) -> Any:
    """Make a date, or None if there is no such day."""
    try:
        return _moment(make(*arguments))
    except ValueError:
        return None


def _year(year: int) -> np.datetime64:
    return np.datetime64(date(year, 1, 1), "us")


def _text(value: Any) -> str:
    return str(value).strip().lower().replace("/", "-")


def plain(label: Any) -> Any:
    """Return a number or short text that stands for a period."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    if isinstance(label, Real):
        return int(float(label)) if float(label).is_integer() else float(label)
    return str(label)
