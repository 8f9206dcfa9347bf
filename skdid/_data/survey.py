"""A first look at a partitioned frame, which reads only its ids, categories and weights.

It finds the values of each column that all partitions must code alike, and whether the rows of a
unit lie in one partition.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skdid._data.parse import as_floats, factorize, hashed
from skdid._data.partitions import Partitions

#: The lowest and the highest value in a partition. None if it has no values.
Ends = tuple[Any, Any] | None


class Seen(NamedTuple):
    """One column in some partitions."""

    #: One row for each value, in the column's own type. None if they are more than `most`.
    distinct: pd.Series | None
    most: int
    ends: list[Ends]
    #: The number of values, if each lies in one partition. Otherwise that is too high.
    n_values: int

    @classmethod
    def of(cls, series: pd.Series, most: int) -> Seen:
        factor = factorize(series, str(series.name))
        ends = (factor.levels[0], factor.levels[-1]) if factor.size else None
        distinct = None
        if factor.size <= most:
            rows = np.full(factor.size + 1, -1)  # The last is for what is missing.
            rows[factor.codes] = np.arange(len(series))
            distinct = series.iloc[rows[rows >= 0]].reset_index(drop=True)
        return cls(distinct, most, [ends], factor.size)

    def merge(self, other: Seen) -> Seen:
        distinct = None
        if self.distinct is not None and other.distinct is not None:
            distinct = _together(self.distinct, other.distinct).drop_duplicates(ignore_index=True)
            distinct = distinct if len(distinct) <= self.most else None
        return Seen(distinct, self.most, self.ends + other.ends, self.n_values + other.n_values)

    @property
    def is_apart(self) -> bool:
        """Whether the partitions' ranges of values do not even touch."""
        try:
            return all(a[1] < b[0] for a, b in pairwise(sorted(filter(None, self.ends))))
        except TypeError:
            return False

    @property
    def is_sorted(self) -> bool:
        """Whether each partition starts where the one before ended, or later."""
        try:
            return all(a[1] <= b[0] for a, b in pairwise(filter(None, self.ends)))
        except TypeError:
            return False


@dataclass(frozen=True, eq=False)
class Survey:
    """Rows of weight zero count in `n_rows` alone."""

    n_rows: int
    #: The sum and the number of the positive weights.
    weights: tuple[float, int]
    columns: Mapping[Hashable, Seen]

    @classmethod
    def of(cls, parts: Partitions, most: Mapping[Hashable, int], weights: Hashable) -> Survey:
        """`most` says of which columns to keep the values, and up to how many."""
        return parts.fold(partial(cls._of_rows, most, weights), cls._merge, "the ids")

    @classmethod
    def _of_rows(
        cls, most: Mapping[Hashable, int], weights: Hashable, rows: pd.DataFrame, number: int
    ) -> Survey:
        values = None if weights is None else as_floats(rows[weights], str(weights))
        used = rows if values is None or values.all() else rows[values != 0]
        positive = np.empty(0) if values is None else values[values > 0]
        columns = {label: Seen.of(used[label], limit) for label, limit in most.items()}
        return cls(len(rows), (positive.sum(), positive.size), columns)

    def _merge(self, other: Survey) -> Survey:
        columns = {label: seen.merge(other.columns[label]) for label, seen in self.columns.items()}
        weights = self.weights[0] + other.weights[0], self.weights[1] + other.weights[1]
        return Survey(self.n_rows + other.n_rows, weights, columns)


def is_whole(parts: Partitions, label: Hashable) -> bool:
    """Say whether no value of a column lies in two partitions, from eight bytes for each value."""
    hashes = parts.fold(partial(_hashes, label), _disjoint_union, f"where {label!r} lies")
    return hashes is not None


def _hashes(label: Hashable, rows: pd.DataFrame, number: int) -> Any:
    """A collision would only cost a shuffle."""
    return np.unique(hashed(factorize(rows[label], str(label)).levels))


def _disjoint_union(first: Any, second: Any) -> Any:
    if first is None or second is None:
        return None
    both = np.sort(np.concatenate([first, second]), kind="stable")
    return None if (both[1:] == both[:-1]).any() else both


def _together(first: pd.Series, second: pd.Series) -> pd.Series:
    """Join the values as Dask would, which unites categories that differ between partitions."""
    pair = [first, second]
    if all(isinstance(series.dtype, pd.CategoricalDtype) for series in pair):
        names = first.cat.categories.append(second.cat.categories).unique()
        pair = [series.cat.set_categories(names, first.cat.ordered) for series in pair]
    return pd.concat([series for series in pair if len(series)] or pair[:1], ignore_index=True)
