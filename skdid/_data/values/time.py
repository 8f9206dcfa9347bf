"""Periods, placed on one axis on which differences count periods."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skdid._data.columns import Factor, Numeric
from skdid._data.frames.table import with_declared_order
from skdid._data.values.parse import factorize
from skdid._data.values.periods import Coding, plain
from skdid._utils.messages import listing, pipeline_advice, quiet
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import InputError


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
    coding: Coding = Coding()  # noqa: RUF009 (It is immutable.)

    @classmethod
    def infer(cls, periods: Any, labels: tuple[Any, ...]) -> Calendar:
        if periods.dtype.kind == "f":
            return cls("number", periods, labels)
        for unit in _candidate_units(periods):
            gaps = np.diff(cls(unit, periods, labels).count_units(periods))
            if gaps.size and gaps.min() > 0 and not (gaps % gaps.min()).any():
                return cls(unit, periods, labels, int(gaps.min()))
        return cls("rank", periods, labels)

    @property
    def positions(self) -> Floats:
        return self.locate(self.periods)

    def count(self, positions: Floats) -> Floats:
        """Count periods from the first. Years that come in twos are one period apart."""
        return (positions - self.positions[0]) / self.spacing

    @property
    def spacing(self) -> int:
        """The length of a period, in positions."""
        return int(np.gcd.reduce(np.diff(self.positions).astype(np.int64))) or 1

    def locate(self, moments: Any) -> Floats:
        """Return positions, with a fraction for a date that falls between two periods."""
        if self.unit == "number":
            return moments
        positions = (self.count_units(moments) - self.count_units(self.periods[:1])) / self.step
        if self.unit == "rank":
            positions -= 0.5 * ~np.isin(moments, self.periods)
        return positions

    def elapsed(self, moments: Any) -> Floats:
        """Measure time since 1970 for a trend: in steps of months or working days, else in days."""
        if self.unit == "number":
            return moments
        if self.unit in ("month", "weekday"):
            return self.count_units(moments) / self.step
        return (moments - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")

    def first_period_from(self, starts: Any) -> tuple[Floats, Bools]:
        """Find the first period dated at or after each start, and flag those that lie between two.

        The first day of a month stands for that month, however the periods are dated within it.
        """
        located = self.locate(starts)
        is_within_period = np.zeros(starts.size, dtype=bool)
        if self.unit in ("month", "weekday"):
            is_late, is_within_period = self._against_own_period(starts)
            located = located + 0.5 / self.step * is_late  # Part of the way to the next period.
        first = np.ceil(located)
        is_between = is_within_period | (first != located)
        positions = self.positions
        return first, is_between & (first > positions[0]) & (first <= positions[-1] + 1)

    def _against_own_period(self, starts: Any) -> tuple[Bools, Bools]:
        """Compare each start with the date that the period of its month, or its day, bears.

        Flag those that come after it, and those that are neither on it nor at the very beginning.
        """
        unit = "datetime64[M]" if self.unit == "month" else "datetime64[D]"
        period_floors = self.periods.astype(unit)
        period_offsets = self.periods - period_floors
        floors = starts.astype(unit)
        offsets = starts - floors
        at = np.searchsorted(period_floors, floors).clip(max=self.periods.size - 1)
        has_period = period_floors[at] == floors
        # A month that the data lacks is taken to be dated as late as any.
        dated_at = np.where(has_period, period_offsets[at], period_offsets.max())
        on_weekend = np.zeros(starts.size, dtype=bool)
        if self.unit == "weekday":
            on_weekend = ~np.is_busday(floors)
        is_late = (offsets > dated_at) & ~on_weekend
        is_inside = has_period & ~np.isin(starts, self.periods) & (offsets > np.timedelta64(0))
        return is_late, on_weekend | is_inside

    def label(self, position: float) -> Any:
        """Return the period at a position, as the data wrote it."""
        if self.unit == "number":
            return int(position)
        positions = self.positions
        at = min(int(np.searchsorted(positions, position)), positions.size - 1)
        offset = int(position - positions[at])
        if offset < 0 and at == 0 and self.unit in ("month", "instant") and not self.coding.kind:
            # Count back from the first period, to a date before the data.
            resolution = "datetime64[M]" if self.unit == "month" else "datetime64[us]"
            first = self.periods[0].astype(resolution)
            return str(first + offset * self.step).removesuffix("T00:00:00.000000")
        return f"{self.labels[at]}{offset:+d}" if offset else self.labels[at]

    def count_units(self, moments: Any) -> Any:
        """Count what the grid counts, from some fixed origin."""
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
    coding = calendar.coding if calendar else Coding.infer(series, factor.levels, name)
    moments = coding.moments(factor.levels, name, zone)
    if moments.dtype.kind == "f":
        _require_whole(moments, name)
    if calendar is None:
        periods, first = np.unique(moments, return_index=True)
        calendar = Calendar.infer(periods, tuple(map(plain, factor.levels[first])))
        calendar = replace(calendar, zone=zone, coding=coding)
    require_same_kind(moments, calendar, name)
    moments = moments.astype(calendar.periods.dtype)
    positions, recode = np.unique(np.ceil(calendar.locate(moments)), return_inverse=True)
    in_order = np.array_equal(recode, np.arange(recode.size))
    codes = factor.codes if in_order else np.append(recode, -1)[factor.codes]
    return Factor.of(name, codes, pd.Index(positions)), calendar


def read_periods(series: pd.Series, name: str) -> tuple[Factor, Numeric]:
    """Read periods on a calendar of their own: as they were written, and counted from the first."""
    factor, calendar = read_time(series, name, None)
    positions = factor.levels.to_numpy()
    numbers = np.append(calendar.count(positions), 0)[factor.codes]
    labels = pd.Index(calendar.labels[: factor.size], dtype=object)
    return replace(factor, levels=labels), Numeric(name, numbers)


def with_one_spelling(ids: Factor, series: pd.Series) -> Factor:
    """Merge the values of a time column that are one period, as 15jan2020 and 15 Jan 2020 are."""
    if ids.levels.dtype.kind != "O" or isinstance(ids.levels, pd.PeriodIndex):
        return ids
    try:
        with quiet():  # The role of time speaks of what is wrong with the periods.
            coding = Coding.infer(with_declared_order(series), ids.levels, ids.name)
            moments = coding.moments(ids.levels, ids.name, None)
    except InputError:
        return ids
    periods, _ = pd.factorize(moments)
    first = np.unique(periods, return_index=True)[1]
    if first.size == ids.size:
        return ids
    return Factor.of(ids.name, np.append(periods, -1)[ids.codes], ids.levels[first])


def _candidate_units(dates: Any) -> list[str]:
    """List what a regular grid through these dates might count, the coarsest first."""
    index = pd.DatetimeIndex(dates)
    days = index.day.to_numpy()
    to_end = (index.days_in_month - index.day).to_numpy()
    # Three days of slack admit the first or last working day of each month.
    monthly = dates.size and min(np.ptp(days), np.ptp(to_end)) <= 3
    working = (index.day_of_week < 5).all() and (np.diff(dates) == np.timedelta64(1, "D")).any()
    suits = {"month": monthly, "weekday": working, "instant": True}
    return [unit for unit in suits if suits[unit]]


def _require_whole(numbers: Floats, name: str) -> None:
    odd = numbers[~np.isfinite(numbers) | (numbers != np.round(numbers))]
    if odd.size:
        raise InputError(
            f"Column {name!r} must hold whole numbers or dates, but has {listing(odd, 3)}. "
            f"Number the periods, for example as 4 * year + quarter.{pipeline_advice()}"
        )


def require_same_kind(moments: Any, calendar: Calendar, name: str) -> None:
    if moments.size and moments.dtype.kind != calendar.periods.dtype.kind:
        found, wanted = ("dates", "numbers") if calendar.unit == "number" else ("numbers", "dates")
        raise InputError(
            f"Column {name!r} holds {found}, but the periods are {wanted}, such as "
            f"{listing(calendar.labels, 2)}. Write both the same way."
        )
