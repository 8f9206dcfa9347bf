"""Validated columns: numbers as floats, and ids or categories as codes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from skdid._data.values.written_dates import written_like
from skdid._linalg.groups import Groups, numbered_alike, over_groups, partition
from skdid._linalg.precision import rounding_of
from skdid._utils.pooling import gathered, settled
from skdid._utils.typing import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Numeric:
    """A column of numbers, NaN where missing. It may share memory with the input: never write."""

    name: str
    values: Floats
    has_missing: bool = False
    #: The rounding error of the columns from which this one was computed, if it was.
    inherited: float | None = None

    @classmethod
    def computed(cls, name: str, values: Floats, rounding: float) -> Numeric:
        return cls(name, values, inherited=rounding)

    @property
    def rounding(self) -> float:
        return rounding_of(self.values) if self.inherited is None else self.inherited

    def missing(self) -> Bools | None:
        return np.isnan(self.values) if self.has_missing else None

    def filled(self) -> Numeric:
        """Put the mean in the place of what is missing."""
        if (absent := self.missing()) is None:
            return self
        mean = 0.0 if absent.all() else self.values[~absent].mean()
        return Numeric(self.name, np.where(absent, mean, self.values))

    def take(self, rows: Ints) -> Numeric:
        return replace(self, values=self.values[rows])


@dataclass(frozen=True, eq=False)
class Factor(Groups):
    """A column of ids or categories. `levels[codes]` are its values; the code -1 is missing."""

    name: str
    levels: pd.Index

    @classmethod
    def of(cls, name: str, codes: Ints, levels: pd.Index) -> Factor:
        return cls(codes, len(levels), name, levels)

    @classmethod
    def of_groups(cls, name: str, groups: Groups, levels: pd.Index) -> Factor:
        """Name the groups, and keep what has been worked out about them."""
        factor = cls.of(name, groups.codes, levels)
        vars(factor).update(vars(groups))
        return factor

    def missing(self) -> Bools | None:
        return self.codes < 0 if self.codes.min(initial=0) < 0 else None

    def filled(self) -> Factor:
        """Make what is missing a level."""
        if self.missing() is None:
            return self
        levels = pd.Index([*self.levels, "(missing)"], dtype=object)
        return Factor.of(self.name, np.where(self.codes < 0, self.size, self.codes), levels)

    def take(self, rows: Ints) -> Factor:
        """Select rows that are not missing, and forget the levels that they lack."""
        if isinstance(rows, slice) and (not self.shared or self.counts.all()):
            groups = self.same(shared=False)
            present = np.arange(self.size)
        else:
            groups, present = partition(self.codes[rows])
        if self.shared:  # Other partitions may have lost a level, or have one that these rows lack.
            groups, present = numbered_alike(groups, present, np.arange(self.size))
        levels = self.levels if present.size == self.size else self.levels[present]
        return Factor.of_groups(self.name, groups, levels)

    def lookup(self, known: pd.Index) -> Ints:
        """Return each row's position among `known` levels; -1 if it is not there, or missing."""
        levels = written_like(self.levels, known, self.name)
        if {known.dtype.kind, levels.dtype.kind} in ({"b", "i"}, {"b", "f"}):
            known = known.astype(float)
            levels = levels.astype(float)
        elif known.nlevels != levels.nlevels:
            known = known.to_flat_index()
            levels = levels.to_flat_index()
        return np.append(known.get_indexer(levels), -1)[self.codes]

    def levels_of(self, rows: Ints | Bools) -> pd.Index:
        """Return the levels that some rows have, in any partition."""
        codes = self.pool(np.unique(self.codes[rows]), np.union1d)
        return over_groups(self, self.levels[codes], _united)

    def by_level(self, values: Any, name: Hashable = None) -> pd.Series:
        """Label a value for each level. The driver of a partitioned fit gets all levels."""
        own = pd.Series(values, self.levels, name=name)
        parts = [own] if self.shared else gathered(own)
        if len(parts) == 1:
            return parts[0]
        whole = pd.concat([part for part in parts if len(part)] or parts[:1])
        return whole if whole.index.is_monotonic_increasing else whole.iloc[sort_order(whole.index)]

    def in_order(self, sums: Floats) -> Floats:
        """Give the driver of a partitioned fit each level's sums, in the levels' order."""
        if self.shared:
            return self.pool(sums)
        levels, parts = zip(*gathered((self.levels, sums)), strict=True)
        return np.vstack(parts)[sort_order(_joined(levels))]


def _joined(parts: Sequence[pd.Index]) -> pd.Index:
    first, *others = [part for part in parts if len(part)] or parts[:1]
    return first.append(others)


def _united(first: pd.Index, second: pd.Index) -> pd.Index:
    both = _joined([first, second])
    return both[sort_order(both)]


def sort_order(levels: pd.Index) -> Any:
    if levels.dtype == object and levels.inferred_type == "string":  # Faster than numpy's sort.
        return np.array(sorted(range(len(levels)), key=levels.tolist().__getitem__), dtype=np.intp)
    try:
        return np.asarray(levels.argsort())
    except TypeError:
        return np.argsort([f"{type(level).__name__} {level!r}" for level in levels])


@dataclass(frozen=True, eq=False)
class Raw:
    """A column as the user gave it, for their own learner. `label` is None in an array."""

    name: str
    label: Hashable
    series: pd.Series

    def missing(self) -> None:
        """The validated twin of this column reports what is missing."""

    def take(self, rows: Ints) -> Raw:
        return replace(self, series=self.series.iloc[rows])


Column: TypeAlias = Numeric | Factor


def values_or_codes(column: Column) -> Floats | Ints:
    """Return numbers that are equal in two rows exactly if the column is."""
    return column.values if isinstance(column, Numeric) else column.codes


def content_key(columns: Sequence[Column], n_rows: int) -> Floats:
    """Mix some columns into one number that tells most rows apart."""
    key = np.zeros(n_rows)
    for j, column in enumerate(columns):
        key += np.log(j + 2) * values_or_codes(column)
    return key


def interact(parts: Sequence[Factor]) -> Factor:
    """Return the factor whose levels are the combinations that occur."""
    if len(parts) == 1:
        return parts[0]
    complete = np.flatnonzero(np.all([part.codes >= 0 for part in parts], axis=0))
    known = [Groups(part.codes[complete], part.size, shared=part.shared) for part in parts]
    cells = reduce(Groups.cross, known)
    codes = np.full(parts[0].codes.size, -1)
    codes[complete] = cells.codes
    picks = [cells.pick(part.codes) for part in known]
    picks = settled(picks) if cells.shared else picks
    levels = pd.MultiIndex([part.levels for part in parts], picks, verify_integrity=False)
    return Factor(
        codes, cells.size, ":".join(part.name for part in parts), levels, shared=cells.shared
    )
