"""One view of pandas, polars, pyarrow and numpy input."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from skdid._data.frames.containers import (
    as_matrix,
    as_series,
    from_arrow,
    from_pandas,
    from_polars,
    is_lazy,
    library,
    refuse_dask,
)
from skdid._data.frames.foreign_syntax import translated
from skdid._data.partitioned.whole import Whole
from skdid._data.sharing import SharedWork
from skdid._utils.caching import cached_property
from skdid._utils.messages import listing, pipeline_advice
from skdid._utils.params import is_integer
from skdid._utils.typing import Data, Ints
from skdid.exceptions import InputError


@dataclass(frozen=True)
class Namesake:
    """The label of a second column of some name: the transformed copy of one that has a role."""

    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True, eq=False)
class Table:
    """Labelled columns, each converted to a pandas Series only when it is asked for."""

    labels: tuple[Hashable, ...]
    n_rows: int
    fetch: Callable[[int], pd.Series]
    #: False for an array, whose labels are its positions.
    named: bool = True
    index: pd.Index | None = None
    #: The named levels of the index. They can play roles, and `fetch` counts them last.
    levels: tuple[Hashable, ...] = ()
    #: The frame of which these rows are a partition, if they are.
    whole: Whole | None = None
    #: Set while several outcomes are fitted on these very rows.
    shared: SharedWork | None = None

    @classmethod
    def of(cls, X: Data) -> Table:
        if isinstance(X, Table):
            return X
        if isinstance(X, pd.DataFrame):
            return cls._of_pandas(X)
        refuse_dask(X)
        if is_lazy(X):
            return cls.of(X.collect())
        if library(X) == "polars" and hasattr(X, "to_series"):
            return cls(tuple(X.columns), len(X), lambda j: from_polars(X.to_series(j)))
        if library(X) == "pyarrow" and hasattr(X, "column_names"):
            return cls(tuple(X.column_names), len(X), lambda j: from_arrow(X.column(j)))
        if isinstance(X, np.ndarray) and X.dtype.names and X.ndim == 1:
            return cls.of(pd.DataFrame(X))
        array = as_matrix(X)
        return cls(
            tuple(range(array.shape[1])), len(array), lambda j: as_series(array[:, j]), False
        )

    @classmethod
    def _of_pandas(cls, X: pd.DataFrame) -> Table:
        labels = tuple(X.columns)
        levels = tuple(x for x in dict.fromkeys(X.index.names) if x is not None and x not in labels)

        def fetch(j: int) -> pd.Series:
            if j < len(labels):
                return from_pandas(X.iloc[:, j])
            level = X.index.get_level_values(levels[j - len(labels)])
            return from_pandas(pd.Series(level, X.index))

        return cls(labels, len(X), fetch, index=X.index, levels=levels)

    @cached_property
    def _positions(self) -> dict[Hashable, list[int]]:
        positions: dict[Hashable, list[int]] = {}
        for j, label in enumerate(self.labels + self.levels):
            positions.setdefault(label, []).append(j)
        return positions

    def __contains__(self, label: object) -> bool:
        try:
            return not isinstance(label, bool) and label in self._positions
        except TypeError:
            return False

    def resolve(self, key: Any, role: str, hint: str = "") -> Hashable:
        """Return the label of the one column that `key` names."""
        if not self.named and is_integer(key) and -len(self.labels) <= key < 0:
            key = key + len(self.labels)
        if key not in self:
            raise InputError(f"{hint} {self._not_found(key, role)}".strip())
        if len(self._positions[key]) > 1:
            raise InputError(f"X has several columns called {key!r}. Give each its own name.")
        return (self.labels + self.levels)[self._positions[key][0]]

    def column(self, label: Hashable, role: str) -> pd.Series:
        return self.fetch(self._positions[self.resolve(label, role)][0])

    def distinct(self, label: Hashable) -> pd.Series | None:
        """Return a column's values in the whole frame, if it has partitions that share them."""
        return self.whole.distinct.get(label) if self.whole else None

    def counts(self, label: Hashable) -> Ints | None:
        """Return how many rows have each of the `distinct` values."""
        return self.whole.counts.get(label) if self.whole else None

    def name(self, label: Hashable) -> str:
        """Return the column's name in tables and messages."""
        return str(label) if self.named else f"x{label}"

    def frame(self, labels: Sequence[Hashable], role: str) -> pd.DataFrame:
        """Copy some columns into a pandas frame, with their types and the index of X."""
        columns = {label: with_declared_order(self.column(label, role)).array for label in labels}
        index = pd.RangeIndex(self.n_rows) if self.index is None else self.index
        return pd.DataFrame(columns, index, copy=True)

    def take(self, rows: Ints) -> Table:
        def fetch(j: int) -> pd.Series:
            return self.fetch(j).iloc[rows]

        return replace(self, n_rows=len(rows), fetch=fetch, index=None, shared=None)

    def with_rows_of(self, labels: Sequence[Hashable], rows: Ints) -> Table:
        """Give each row the values that another row has in some columns."""
        moved = {self._positions[label][0] for label in labels}

        def fetch(j: int) -> pd.Series:
            column = self.fetch(j)
            return column.iloc[rows].set_axis(column.index) if j in moved else column

        return replace(self, fetch=fetch, shared=None)

    def with_values(self, label: Hashable, values: Any) -> Table:
        """Put other values in one column."""
        position = self._positions[label][0]

        def fetch(j: int) -> pd.Series:
            return as_series(values) if j == position else self.fetch(j)

        return replace(self, fetch=fetch, shared=None)

    def _not_found(self, key: Any, role: str) -> str:
        if np.iterable(key) and not isinstance(key, str | tuple):
            return f"{role} takes names of columns of X, not values. Put the values in X."
        if not self.named:
            mend = "Give its values" if role in ("y", "sample_weight") else "Give a position"
            return (
                f"{role}={key!r} is not a column of X, which is an array with positions 0 to "
                f"{len(self.labels) - 1}. {mend}, or pass a frame.{pipeline_advice()}"
            )
        start = f"{role} needs the column {key!r}, which X does not have."
        if isinstance(key, str) and (mend := translated(key, role)):
            return f"{start} {mend}"
        names = {str(label): label for label in self.labels}
        if renamed := [name for name in names if name.endswith(f"__{key}")]:
            return f"{start} An earlier step renamed it to {renamed[0]!r}.{pipeline_advice()}"
        folded = {name.casefold(): label for name, label in names.items()}
        close = get_close_matches(str(key).casefold(), folded, n=1)
        guess = f" Did you mean {folded[close[0]]!r}?" if close else ""
        return f"{start}{guess} Its columns are {listing(self.labels)}.{pipeline_advice()}"


def with_declared_order(series: pd.Series) -> pd.Series:
    """Order categories by their SPSS codes. `read_spss` sorts labels, and keeps the codes aside."""
    if not isinstance(series.dtype, pd.CategoricalDtype) or series.cat.ordered:
        return series
    labels = series.attrs.get("variable_value_labels", {}).get(series.name, {})
    order = list(dict.fromkeys(labels[code] for code in sorted(labels)))
    if not set(series.cat.categories) <= set(order):
        return series
    return series.cat.set_categories(order, ordered=True)


def as_list(columns: Any, table: Table) -> Sequence[Any]:
    """Let one name stand for a list of one."""
    if columns is None:
        return []
    listed = isinstance(columns, list | tuple | range | np.ndarray | pd.Index)
    return list(columns) if listed and columns not in table else [columns]
