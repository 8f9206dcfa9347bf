"""Reading the columns of a table, each in the way that its role asks for."""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Hashable, Mapping
from copy import copy
from functools import partial
from typing import Any, Literal, cast

import pandas as pd

from skdid._data.columns import Column, Factor, interact
from skdid._data.designs.formula import Variable
from skdid._data.designs.terms import Parts, Term, with_reference
from skdid._data.frames.table import Table, with_declared_order
from skdid._data.partitioned.columns import read_alike, read_own, require_declared
from skdid._data.partitioned.formulas import beyond_dask
from skdid._data.values import parse
from skdid._data.values.cohorts import read_cohort
from skdid._data.values.labels import Pair, read_binary, read_outcome
from skdid._data.values.time import Calendar, read_periods, read_time, with_one_spelling
from skdid._data.values.trends import calendar_of_trend, read_trend
from skdid._utils.threads import MIN_ROWS, each

#: "ids", "terms" and "slopes" take any number of entries, the others one. "everything" names none,
#: and stands for all columns of X, unchecked. "periods" are a time on a calendar of its own.
Kind = Literal[
    "id",
    "ids",
    "terms",
    "slopes",
    "number",
    "binary",
    "dose",
    "time",
    "periods",
    "cohort",
    "everything",
]
#: The labels of one column, or of those in an interaction. A slope's variable follows its groups.
Entry = tuple[Hashable, ...]
#: By label, the calendars of the columns whose values would give a trend the wrong distances.
TrendCalendars = tuple[tuple[Hashable, Calendar], ...]

_READERS: dict[str, Callable[..., Column]] = {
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

    def with_same_columns(self) -> Reader:
        """Return a reader that has what this one has read, and that reads on by itself."""
        other = copy(self)
        vars(other).update(_done=dict(self._done), _variables=dict(self._variables))
        return other

    def read_ahead(self, roles: Mapping[str, tuple[Kind, tuple[Entry, ...]]]) -> None:
        """Read long columns side by side, as far as that gives no warning."""
        if self.table.n_rows < MIN_ROWS or self.table.whole:
            return
        texts = {}
        numbers = {}
        for role, (kind, entries) in roles.items():
            for label in (entry[0] for entry in entries if len(entry) == 1 and kind in _READERS):
                series = self.table.column(label, role)
                name = self.table.name(label)
                key = (label, _READERS[kind])
                is_id = kind in ("id", "ids")
                if label in self._times and (kind == "terms" or series.dtype.kind not in "iu"):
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
        columns = [read_alike(partial(read, name=x), own, distinct) for x, own in found.items()]
        if self.table.whole and variable.code and isinstance(columns[0], Factor):
            raise beyond_dask(variable)
        return columns

    def _read(self, role: str, kind: str, entry: Entry) -> Column:
        if len(entry) > 1:
            return interact([cast(Factor, self._read(role, kind, (label,))) for label in entry])
        key = entry[0], _READERS.get(kind, kind)
        if key not in self._done:
            series = self.table.column(entry[0], role)
            name = self.table.name(entry[0])
            read = partial(self._parse, role, kind, entry[0])
            whole = self.table.whole
            if whole and entry[0] in whole.own and kind in ("id", "ids"):
                self._done[key] = read_own(series, name)
            else:
                self._done[key] = read_alike(read, series, self.table.distinct(entry[0]))
            if isinstance(column := self._done[key], Factor) and whole and kind == "terms":
                require_declared(column)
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
        if kind == "dose":
            return read_outcome(series, name, self.pairs.get(role))
        if kind in ("id", "ids", "terms"):  # Their rules go by the share of the rows.
            column = _READERS[kind](series, name, self.table.counts(label))
            is_time = label in self._times and isinstance(column, Factor)
            return with_one_spelling(cast(Factor, column), series) if is_time else column
        return _READERS[kind](series, name)

    def _parse_trend(self, label: Hashable, series: pd.Series) -> Column:
        name = self.table.name(label)
        if self._finds_calendars and (
            found := calendar_of_trend(series, name, label in self._times)
        ):
            self.trend_calendars[label] = found
        return read_trend(series, name, self.trend_calendars.get(label))
