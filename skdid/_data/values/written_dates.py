"""Dates as spreadsheets and Stata write them: with the month's name, or with the year last."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import datetime
from typing import Any

import pandas as pd

from skdid._utils.messages import listing
from skdid.exceptions import InputError

#: The standard library's names follow the locale, and a file's do not.
_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_CLOCK = re.compile(r"(.*?\d)[ t](\d\d?):(\d\d)(?::(\d\d))?(?: ?([ap])m)?")
_ISO_MONTH = re.compile(r"([12]\d{3})[-/m](0?[1-9]|1[0-2])")
_PART = re.compile(r"\d+|[a-z]+")
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b")
_SEPARATORS = re.compile(r"[-/., ]*")


def written_date(value: Any, day_first: bool) -> datetime | None:
    """Read a date whose year has four digits. `day_first` matters only for one like 01/02/2004."""
    text = _ORDINAL.sub("", str(value).strip().lower())
    clock: list[int] = []
    if found := _CLOCK.fullmatch(text):
        text, hour, minute, second, half = found.groups()
        hours = int(hour) if half is None else int(hour) % 12 + (12 if half == "p" else 0)
        clock = [hours, int(minute), int(second or 0)]
    parts = _PART.findall(text)
    years = [part for part in parts if part.isdigit() and len(part) == 4]
    if len(years) != 1 or not _SEPARATORS.fullmatch(_PART.sub("", text)):
        return None
    is_year_first = parts[0] == years[0]
    if not (is_year_first or parts[-1] == years[0]):
        return None
    parts.remove(years[0])
    # A month's name comes first; and of two numbers, the month does after a year.
    if any(part.isalpha() for part in parts):
        parts.sort(key=str.isdigit)
    elif is_year_first and len(parts) == 1:  # 2004.5 may be a fraction, and 2012-13 a span.
        return None
    elif day_first and not is_year_first:
        parts.reverse()
    try:
        month, day = [*parts, "1"] if len(parts) == 1 else parts
        return datetime(int(years[0]), _month(month), int(day), *clock)  # type: ignore[arg-type]
    except ValueError:
        return None


def _month(part: str) -> int:
    if part.isdigit():
        return int(part)
    (number,) = (n for n, name in enumerate(_MONTHS, 1) if len(part) > 2 and name.startswith(part))
    return number


def order_of_day(values: Iterable[Any], name: str) -> bool | None:
    """Say whether the day comes first, in the one order in which all values are dates.

    None means that they are no dates, or that the order makes no difference.
    """
    values = list(values)
    day_first, month_first = ([written_date(x, flag) for x in values] for flag in (True, False))
    if day_first == month_first or (None in day_first and None in month_first):
        return None
    if None in day_first or None in month_first:
        return None not in day_first
    readings = zip(values, day_first, month_first, strict=True)
    value, one, other = next((x, first, second) for x, first, second in readings if first != second)
    example = next((x for x in values if not re.search("[a-z]{3}", str(x).lower())), value)
    raise InputError(
        f"Column {name!r} has dates such as {listing([example])}, which do not read in exactly "
        f"one way: {listing([value])} is {one:%Y-%m-%d} or {other:%Y-%m-%d}, and no day above 12 "
        "decides. Convert the column with pandas.to_datetime(..., dayfirst=True), or with "
        "dayfirst=False."
    )


def written_like(levels: pd.Index, known: pd.Index, name: str) -> pd.Index:
    """Write dates as the `known` ones are written. pandas would take 02/01/2020 for February."""
    if isinstance(levels, pd.MultiIndex) and levels.nlevels == known.nlevels:
        parts = zip(levels.levels, known.levels, levels.codes, strict=True)
        rewritten = [written_like(own, theirs, name)[codes] for own, theirs, codes in parts]
        return pd.MultiIndex.from_arrays(rewritten)
    new_are_text = _holds_written_dates(levels)
    known_are_text = _holds_written_dates(known)
    known_are_dates = isinstance(known, pd.DatetimeIndex)
    if new_are_text and known_are_text:
        needs_matching = not levels.isin(known).all()
    elif new_are_text:
        needs_matching = known_are_dates
    else:
        needs_matching = known_are_text and isinstance(levels, pd.DatetimeIndex)
    if not needs_matching:
        return levels
    try:
        order = order_of_day(known, name) if known_are_text else None
        label_of = dict(zip(_as_dates(known, order, name), known, strict=True))
        dates = _as_dates(levels, order, name)
    except InputError:
        if known_are_dates:
            raise
        return levels  # Text with two readings is matched letter by letter.
    fitted = set(known)
    labels = [
        level if date is None or level in fitted else label_of.get(date, date)
        for level, date in zip(levels, dates, strict=True)
    ]
    return pd.Index(labels, dtype=object)


def _holds_written_dates(index: pd.Index) -> bool:
    if index.empty or index.dtype.kind != "O" or not isinstance(index[0], str | datetime):
        return False
    return any(_date_or_month(index[0], order) for order in (True, False))


def _as_dates(index: pd.Index, day_first: bool | None, name: str) -> list[datetime | None]:
    if isinstance(index, pd.DatetimeIndex):
        return list(index.tz_localize(None))
    order = order_of_day(index, name) if day_first is None else day_first
    return [_date_or_month(value, bool(order)) for value in index]


def _date_or_month(value: Any, day_first: bool) -> datetime | None:
    """Beside other dates, 2012-03 can only be a month."""
    if found := _ISO_MONTH.fullmatch(str(value).strip().lower()):
        return datetime(int(found[1]), int(found[2]), 1)
    return written_date(value, day_first)
