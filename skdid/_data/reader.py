"""Reading the columns of a table, each in the way that its role asks for."""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from skdid._data import parse
from skdid._data.cohorts import read_cohort
from skdid._data.columns import Column, Factor, interact
from skdid._data.formula import Variable
from skdid._data.labels import Pair, read_binary
from skdid._data.table import CHANGING, Table, with_declared_order
from skdid._data.terms import Parts, Term, with_reference
from skdid._data.time import Calendar, read_periods, read_time
from skdid._data.trends import calendar_of_trend, read_trend
from skdid._utils.messages import quiet, taking_notes, warn
from skdid._utils.pooling import gathered, once, pooled, settled
from skdid._utils.threads import MIN_ROWS, each
from skdid.exceptions import DataWarning, InputError

#: "ids", "terms" and "slopes" take any number of entries, the others one. "everything" names none,
#: and stands for all columns of X, unchecked. "periods" are a time on a calendar of its own.
Kind = Literal[
    "id", "ids", "terms", "slopes", "number", "binary", "time", "periods", "cohort", "everything"
]
#: The labels of one column, or of those in an interaction. A slope's variable follows its groups.
Entry = tuple[Hashable, ...]
#: By label, the calendars of the columns whose values would give a trend the wrong distances.
TrendCalendars = tuple[tuple[Hashable, Calendar], ...]

_READERS: dict[str, Callable[[pd.Series, str], Column]] = {
    "id": parse.read_ids,
    "ids": parse.read_ids,
    "terms": parse.read_covariate,
    "binary": read_binary,
    "number": parse.read_numbers,
}


class Reader:
    """Reads each column once, however many roles it has."""

    def __init__(
        self,
        table: Table,
        calendar: Calendar | None,
        pairs: Mapping[str, Pair],
        times: Collection[Hashable],
        trend_calendars: TrendCalendars | None,
    ) -> None:
        """`times` label the fit's time columns. Calendars that are None are yet to be found."""
        self.table = table
        self.calendar = calendar
        self.pairs = pairs
        self.trend_calendars = dict(trend_calendars or ())
        self._times = times
        self._finds_calendars = trend_calendars is None
        self._done: dict[tuple[Hashable, Any], Column] = {}
        self._variables: dict[Variable, list[Column]] = {}

    def read_ahead(self, roles: Mapping[str, tuple[Kind, tuple[Entry, ...]]]) -> None:
        """Read long columns side by side, as far as that gives no warning."""
        if self.table.n_rows < MIN_ROWS or self.table.whole:
            return
        texts, numbers = {}, {}
        for role, (kind, entries) in roles.items():
            for label in (entry[0] for entry in entries if len(entry) == 1 and kind in _READERS):
                series, name = self.table.column(label, role), self.table.name(label)
                key, is_id = (label, _READERS[kind]), kind in ("id", "ids")
                if kind == "terms" and label in self._times:
                    continue
                if is_id and isinstance(series.dtype, pd.StringDtype):
                    texts[key] = partial(parse.factorize, series, name)
                elif series.dtype.kind in ("iu" if is_id else "iufb"):
                    numbers[key] = partial(_READERS[kind], series, name)
        jobs = texts | numbers  # Text takes longest, so it starts first.
        self._done |= zip(jobs, each(operator.call, jobs.values(), self.table.n_rows), strict=True)
        for key in texts:
            parse.warn_of_near_duplicates(cast(Factor, self._done[key]))

    def columns(self, role: str, kind: Kind, entry: Entry) -> tuple[Column, ...]:
        """Read one entry. A slope is its groups and its variable; periods are also numbered."""
        if kind == "slopes":
            return self._read(role, "ids", entry[:-1]), self._read(role, "trend", entry[-1:])
        if kind == "periods":
            series = with_declared_order(self.table.column(entry[0], role))
            return read_periods(series, self.table.name(entry[0]))
        return (self._read(role, kind, entry),)

    def parts(self, role: str, term: Term) -> Parts:
        for variable in term.variables:
            if variable not in self._variables:
                found = self._evaluate(role, variable, learning=term.encodings is None)
                self._variables[variable] = [with_reference(c, variable) for c in found]
        return [self._variables[variable] for variable in term.variables]

    def _evaluate(self, role: str, variable: Variable, learning: bool) -> list[Column]:
        if variable.code is None and not variable.categorical:
            return [self._read(role, "terms", variable.labels)]
        read = parse.read_ids if variable.categorical else parse.read_covariate
        found = variable.evaluate(self.table, role, learning)
        distinct = None if variable.code else self.table.distinct(variable.labels[0])
        return [read_alike(partial(read, name=x), series, distinct) for x, series in found.items()]

    def _read(self, role: str, kind: str, entry: Entry) -> Column:
        if len(entry) > 1:
            return interact([cast(Factor, self._read(role, kind, (label,))) for label in entry])
        key = entry[0], _READERS.get(kind, kind)
        if key not in self._done:
            series, name = self.table.column(entry[0], role), self.table.name(entry[0])
            read, whole = partial(self._parse, role, kind, entry[0]), self.table.whole
            if whole and entry[0] in whole.own and kind in ("id", "ids"):
                self._done[key] = _read_own(series, name)
            else:
                self._done[key] = read_alike(read, series, self.table.distinct(entry[0]))
            if isinstance(column := self._done[key], Factor) and whole and kind == "terms":
                _require_declared(column)
        return self._done[key]

    def _parse(self, role: str, kind: str, label: Hashable, series: pd.Series) -> Column:
        name = self.table.name(label)
        # As a regressor, a time column of numbers is a trend too.
        is_trend = kind == "terms" and label in self._times and series.dtype.kind in "iuf"
        if kind == "trend" or is_trend:
            return self._parse_trend(label, with_declared_order(series))
        if kind == "time":
            factor, self.calendar = read_time(with_declared_order(series), name, self.calendar)
            return factor
        if kind == "cohort":
            return read_cohort(series, name, cast(Calendar, self.calendar))
        if kind == "binary":
            return read_binary(series, name, self.pairs.get(role))
        return _READERS[kind](series, name)

    def _parse_trend(self, label: Hashable, series: pd.Series) -> Column:
        name = self.table.name(label)
        if self._finds_calendars and (
            found := calendar_of_trend(series, name, label in self._times)
        ):
            self.trend_calendars[label] = found
        return read_trend(series, name, self.trend_calendars.get(label))


def read_alike(
    read: Callable[[pd.Series], Column], series: pd.Series, distinct: pd.Series | None
) -> Column:
    """Read a partition's column as the whole frame's would be read, given its distinct values."""
    if distinct is None:
        return read(series)
    column = read(distinct)
    own, known = (parse.factorize(values, column.name) for values in (series, distinct))
    rows = np.zeros(known.size + 1, dtype=np.intp)  # The last is a row that is missing.
    rows[known.codes] = np.arange(len(distinct))
    found = replace(own, codes=np.arange(own.size)).lookup(known.levels)
    if (found < 0).any():
        raise InputError(CHANGING)
    rows = rows[np.append(found, -1)]
    if not isinstance(column, Factor):
        return replace(column, values=column.values[rows][own.codes])
    codes = column.codes[rows]
    if np.array_equal(codes[:-1], np.arange(column.size)) and own.missing() is None:
        return Factor.of_groups(column.name, own.same(shared=True), column.levels)
    return replace(column, codes=codes[own.codes], shared=True)


def _read_own(series: pd.Series, name: str) -> Factor:
    """Read ids that no other partition has. The driver warns of what any partition finds."""
    factor = parse.factorize(series, name)
    with quiet(), taking_notes() as notes:
        if factor.levels.dtype.kind == "f":
            parse.read_ids(series, name)
    for message in pooled(notes, operator.add)[:1]:
        warn(message, DataWarning)

    def hashes() -> Any:
        texts = parse.folded(factor.levels) if factor.levels.dtype == object else []
        return pd.util.hash_array(np.array(texts, dtype=object), categorize=False)

    def repeated() -> Any:
        found = np.sort(np.concatenate(gathered(hashes())))
        return found[1:][found[1:] == found[:-1]][:1]

    if settled(bool((twice := once(repeated)).size), False):
        alike = np.flatnonzero(hashes() == twice)
        parse.warn_of_alike(name, factor.levels_of(np.isin(factor.codes, alike)))
    return factor


def _require_declared(column: Factor) -> None:
    if not column.shared:
        raise InputError(
            f"Column {column.name!r} holds text, but the Dask frame declares numbers, as it does "
            "if it is empty in the first file. Give its dtype when you read the files."
        )
