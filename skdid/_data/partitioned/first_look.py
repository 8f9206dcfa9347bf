"""A first look at a partitioned frame, which reads only its ids, categories and weights.

It finds the values of each column that all partitions must code alike. It also suggests whether the
rows of a unit lie in one partition. That is only a guess, since Dask may cut the frame otherwise
when it reads more columns, so `proof.py` checks it on the partitions that are fitted.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skdid._data.columns import Factor
from skdid._data.partitioned.partitions import Partitions
from skdid._data.values.parse import as_floats, factorize
from skdid._utils.messages import listing
from skdid._utils.typing import Ints
from skdid.exceptions import InputError

#: The lowest and the highest value in a partition. None if it has no values.
Ends = tuple[Any, Any] | None
_NUMBERS = ("decimal", "floating", "integer", "mixed-integer-float")


class Distinct(NamedTuple):
    """One row for each value, in the column's own type, and the number of rows that have it."""

    values: pd.Series
    counts: Ints

    @classmethod
    def of(cls, series: pd.Series, factor: Factor, counts: Ints | None = None) -> Distinct:
        if counts is None and factor.missing() is None:
            rows = factor.bounds[:-1] if factor.is_sorted else factor.pick(np.arange(len(series)))
            return cls(series.iloc[rows].reset_index(drop=True), factor.counts)
        places = factor.codes + 1  # The first is for what is missing.
        rows = np.full(factor.size + 1, -1)
        rows[places] = np.arange(len(series))
        totals = np.bincount(places, counts, rows.size).astype(np.int64)
        return cls(series.iloc[rows[rows >= 0]].reset_index(drop=True), totals[rows >= 0])

    def merge(self, other: Distinct) -> Distinct:
        both = _together(self.values, other.values)
        return Distinct.of(both, factorize(both, ""), np.append(self.counts, other.counts))


class Seen(NamedTuple):
    """One column in some partitions."""

    #: None if the values are more than `most`.
    distinct: Distinct | None
    most: int
    ends: list[Ends]
    #: The number of values, if each lies in one partition. Otherwise that is too high.
    n_values: int
    #: Whether all are numbers, as the decimals in a column of objects are.
    is_numeric: bool
    #: The orders that the partitions declare, if they hold ordered categories.
    orders: frozenset[tuple[Any, ...]]

    @classmethod
    def of(cls, series: pd.Series, most: int) -> Seen:
        factor = factorize(series, str(series.name))
        is_few = factor.size <= most
        is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
        is_ordered = is_few and is_categorical and series.cat.ordered
        has_numbers = not factor.size or factor.levels.inferred_type in _NUMBERS
        return cls(
            distinct=Distinct.of(series, factor) if is_few else None,
            most=most,
            ends=[_ends(factor, is_categorical)],
            n_values=factor.size,
            is_numeric=has_numbers and not is_categorical,
            orders=frozenset([tuple(series.cat.categories)] if is_ordered else []),
        )

    def merge(self, other: Seen) -> Seen:
        distinct = None
        if self.distinct is not None and other.distinct is not None:
            distinct = self.distinct.merge(other.distinct)
        return Seen(
            distinct=None if distinct is None or distinct.counts.size > self.most else distinct,
            most=self.most,
            ends=self.ends + other.ends,
            n_values=self.n_values + other.n_values,
            is_numeric=self.is_numeric and other.is_numeric,
            orders=self.orders | other.orders,
        )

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
class FirstLook:
    """Rows of weight zero count in `n_rows` alone."""

    n_rows: int
    n_partitions: int
    #: The sum and the number of the positive weights.
    weights: tuple[float, int]
    columns: Mapping[Hashable, Seen]

    @classmethod
    def of(cls, parts: Partitions, most: Mapping[Hashable, int], weights: Hashable) -> FirstLook:
        """`most` says of which columns to keep the values, and up to how many."""
        return parts.fold(partial(cls._of_rows, most, weights), cls._merge, "the ids")

    @classmethod
    def _of_rows(
        cls, most: Mapping[Hashable, int], weights: Hashable, rows: pd.DataFrame, number: int
    ) -> FirstLook:
        values = None if weights is None else as_floats(rows[weights], str(weights))
        used = rows if values is None or values.all() else rows[values != 0]
        positive = np.empty(0) if values is None else values[values > 0]
        columns = {label: Seen.of(used[label], limit) for label, limit in most.items()}
        return cls(len(rows), 1, (positive.sum(), positive.size), columns)

    def _merge(self, other: FirstLook) -> FirstLook:
        return FirstLook(
            n_rows=self.n_rows + other.n_rows,
            n_partitions=self.n_partitions + other.n_partitions,
            weights=(self.weights[0] + other.weights[0], self.weights[1] + other.weights[1]),
            columns={label: x.merge(other.columns[label]) for label, x in self.columns.items()},
        )


def in_one_order(values: pd.Series, orders: Collection[tuple[Any, ...]], name: str) -> pd.Series:
    """Give categories the order that all partitions' orders imply. If they leave it open, none."""
    sorter: TopologicalSorter[Any] = TopologicalSorter()
    for order in orders:
        for position, category in enumerate(order):
            sorter.add(category, *order[max(position - 1, 0) : position])
    try:
        united = list(sorter.static_order())
    except CycleError as error:
        raise InputError(
            f"The partitions order the categories of {name!r} in conflicting ways, among "
            f"{listing(dict.fromkeys(error.args[1]))}. Give them one order, with "
            "astype(pandas.CategoricalDtype([...], ordered=True))."
        ) from None
    steps = {step for order in orders for step in pairwise(order)}
    if not (steps.issuperset(pairwise(united)) and set(values.dropna()) <= set(united)):
        return values
    return pd.Series(pd.Categorical(values.astype(object), united, ordered=True), name=values.name)


def _ends(factor: Factor, is_categorical: bool) -> Ends:
    """Go by the values. Categories come in an order of their own, which says nothing of them."""
    if not factor.size:
        return None
    if not is_categorical:
        return factor.levels[0], factor.levels[-1]
    try:
        return factor.levels.min(), factor.levels.max()
    except TypeError:  # Numbers beside text have no order, and NaN compares with nothing.
        return np.nan, np.nan


def _together(first: pd.Series, second: pd.Series) -> pd.Series:
    """Join the values as Dask would, which unites categories that differ between partitions."""
    pair = [first, second]
    if all(isinstance(series.dtype, pd.CategoricalDtype) for series in pair):
        names = first.cat.categories.astype(object).append(second.cat.categories.astype(object))
        dtype = pd.CategoricalDtype(names.unique().infer_objects())
        pair = [pd.Series(series.astype(object), dtype=dtype) for series in pair]
    return pd.concat([series for series in pair if len(series)] or pair[:1], ignore_index=True)
