"""Reading each unit's first treated period."""

import re
from typing import Any

import numpy as np
import pandas as pd

from skdid._data.columns import Numeric
from skdid._data.values.labels import leaning
from skdid._data.values.parse import factorize
from skdid._data.values.periods import Coding, plain
from skdid._data.values.time import Calendar, require_same_kind
from skdid._utils.messages import listing, warn
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import DataWarning, InputError

#: What surveys write for "does not apply": -1, or nines, perhaps with a 7 or an 8 at the end.
_CUSTOMARY = re.compile(r"-1|-?9+[78]?")


def read_cohort(series: pd.Series, name: str, calendar: Calendar) -> Numeric:
    """Read first treated periods as positions. Never is infinity, and always minus infinity."""
    factor = factorize(series, name)
    levels = factor.levels
    positions = np.full(factor.size, np.inf)
    is_always = np.array([str(x).casefold().startswith("always") for x in levels], dtype=bool)
    positions[is_always] = -np.inf
    is_dated = ~_never(levels, name, calendar) & ~is_always
    if is_dated.any():
        hint = " For never treated, write NaN or 'Never treated'."
        moments = calendar.coding.moments(levels[is_dated], name, calendar.zone, hint)
        require_same_kind(moments, calendar, name)
        positions[is_dated], is_between = calendar.first_period_from(moments)
        if is_between.any():
            start = levels[is_dated][is_between][0]
            period = positions[is_dated][is_between][0]
            warn(
                f"Column {name!r} has starts between two periods' dates, such as {plain(start)!r}. "
                "Treatment is taken to start in the first period dated at or after it, here "
                f"{calendar.label(period)!r}. To choose otherwise, write cohorts as the time "
                "column does.",
                DataWarning,
            )
    # A missing cohort has the code -1, and means never.
    return Numeric(name, np.append(positions, np.inf)[factor.codes])


def _never(levels: pd.Index, name: str, calendar: Calendar) -> Bools:
    """Flag the values that stand for never treated."""
    numbers = np.array([_number(level, calendar) for level in levels], dtype=float)
    has_period_zero = calendar.unit == "number" and calendar.periods[0] <= 0 <= calendar.periods[-1]
    if has_period_zero and 0 in numbers:
        raise InputError(
            f"Column {name!r} has the cohort 0, which could mean never treated, or treated from "
            "period 0. Write numpy.inf or NaN for never treated. If 0 is a real cohort, shift "
            "time and cohort so that periods start at 1."
        )
    never = (numbers == 0) | np.isinf(numbers)
    codes = _codes(np.where(never, np.nan, numbers), calendar)
    if codes.any():
        warn(
            f"Column {name!r} has {listing(map(plain, levels[codes]))}, which is taken as a code "
            "for never treated, and not as a start before the first period. Write NaN for never "
            "treated to silence this warning; or 'Always treated', for units treated throughout.",
            DataWarning,
        )
    return never | codes


def _number(level: Any, calendar: Calendar) -> float:
    """Return a value that may be a code as a number, words for never as infinity, else NaN."""
    if calendar.coding.kind and calendar.coding.read(level) is not None:
        return np.nan
    if isinstance(value := Coding().read(level), float):
        return value
    words = isinstance(level, str) and (leaning(level) == 0 or "never" in level.casefold())
    return np.inf if words and level.casefold() not in ("pre", "before") else np.nan


def _codes(numbers: Floats, calendar: Calendar) -> Bools:
    """Flag the numbers that are a survey's codes, and no starts before the first period."""
    customary = np.array([bool(_CUSTOMARY.fullmatch(f"{x:.15g}")) for x in numbers], dtype=bool)
    if calendar.unit != "number":
        return customary
    early = numbers < calendar.periods[0]
    if 1000 < calendar.periods[0] < 2200:  # Years.
        return early & (numbers < 1000)
    return early & customary & (numbers < 0) & (early.sum() == 1)
