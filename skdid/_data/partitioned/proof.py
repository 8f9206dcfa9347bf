"""Proving what a fit assumes, on the very partitions that it fits.

Each pass computes the frame anew. So each hashes the values that it sees, and the first also shows
that no id which should lie in one partition lies in two.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skdid._data.partitioned.partitions import Partitions
from skdid._data.partitioned.whole import Whole, changing
from skdid._data.values.parse import factorize, hashed
from skdid._utils.messages import listing
from skdid._utils.threads import Scratch, row_blocks

#: Any large odd number spreads a value's bits.
_SPREAD = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
#: One hash in 1,024 is below this.
_SAMPLED = np.uint64(2**54)


class MisplacedRowsError(Exception):
    """The rows do not lie where they seemed to. A shuffle mends that."""


class ChangingFrameError(Exception):
    """It is no ValueError, which a refit would count as its own failure."""


class Evidence(NamedTuple):
    """What some partitions held in one pass. The hashes do not depend on the order of the rows."""

    n_rows: int
    by_column: Any
    #: A hash of each partition's rows, which also changes if values move from row to row.
    by_partition: list[int]
    #: For some ids, the hashes of each partition's distinct values.
    ids: dict[Hashable, list[Any]]

    @classmethod
    def of(cls, rows: pd.DataFrame, ids: Collection[Hashable]) -> Evidence:
        columns = [_bits(column) for _, column in rows.items()]
        by_column, of_rows = _hashes(columns, len(rows))
        own = {label: [_id_hashes(rows, label)] for label in ids}
        return cls(len(rows), by_column, [of_rows], own)

    def merge(self, other: Evidence) -> Evidence:
        return Evidence(
            n_rows=self.n_rows + other.n_rows,
            by_column=self.by_column + other.by_column,
            by_partition=self.by_partition + other.by_partition,
            ids={label: own + other.ids[label] for label, own in self.ids.items()},
        )


class Proof:
    """Compares each pass of one fit with what was assumed, and with the first pass."""

    def __init__(self, whole: Whole, labels: Sequence[Hashable]) -> None:
        self._whole = whole
        self._labels = labels
        self._first: Evidence | None = None

    @property
    def unproved_ids(self) -> Collection[Hashable]:
        return self._whole.own if self._first is None else ()

    def check(self, found: Evidence) -> None:
        if found.n_rows != self._whole.n_rows:
            raise ChangingFrameError(changing("their number differs"))
        if not all(map(_are_disjoint, found.ids.values())):
            raise MisplacedRowsError
        if self._first is None:
            self._first = found._replace(ids={})
        first = self._first
        differs = found.by_column != first.by_column
        if differs.any():
            names = listing(compress(self._labels, differs))
            raise ChangingFrameError(changing(f"there are other values in {names}"))
        if (sum(found.by_partition) - sum(first.by_partition)) % 2**64:
            raise ChangingFrameError(changing("the same values are paired otherwise"))
        if found.by_partition != first.by_partition:
            raise MisplacedRowsError


def is_whole(parts: Partitions, label: Hashable) -> bool:
    """Say whether no value of a column lies in two partitions, from eight bytes for each value."""
    found = parts.fold(partial(_Ids.of, label), _merge_ids, f"where {label!r} lies")
    return found is not None and _are_disjoint(found.by_partition)


class _Ids(NamedTuple):
    """The hashes of the ids in some partitions."""

    by_partition: list[Any]
    #: The lowest of them all, which are the same sample of the ids in every partition.
    sampled: Any

    @classmethod
    def of(cls, label: Hashable, rows: pd.DataFrame, number: int) -> _Ids:
        hashes = _id_hashes(rows, label)
        return cls([hashes], hashes[hashes < _SAMPLED])


def _merge_ids(first: _Ids | None, second: _Ids | None) -> _Ids | None:
    """Give None once the sample shows a split id. With a file for each period, all hashes together
    would be as many as the rows.
    """
    if first is None or second is None or not _are_disjoint([first.sampled, second.sampled]):
        return None
    return _Ids(first.by_partition + second.by_partition, np.append(first.sampled, second.sampled))


def _id_hashes(rows: pd.DataFrame, label: Hashable) -> Any:
    """A collision would only cost a shuffle, which goes by these hashes too."""
    ids = rows[label]
    if isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iu" and len(ids):
        values = ids.to_numpy()  # A unit's rows are mostly adjacent, and one of them will do.
        ids = pd.Series(values[np.append(True, values[1:] != values[:-1])])
    return pd.unique(hashed(factorize(ids, str(label)).levels))


def _are_disjoint(sets: list[Any]) -> bool:
    hashes = np.concatenate(sets)
    hashes.sort()
    return not (hashes[1:] == hashes[:-1]).any()


def _bits(column: pd.Series) -> Any:
    """Return an unsigned integer for each row's value."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufmM":
        return column.to_numpy().view(f"u{column.dtype.itemsize}")
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan).view(np.uint64)
    factor = factorize(column, str(column.name))
    return np.append(hashed(factor.levels), np.uint64(0))[factor.codes]


def _hashes(columns: Sequence[Any], n_rows: int) -> tuple[Any, int]:
    """Return the sum of each column, and that of a hash of each row. Both wrap around."""
    by_column = np.zeros(len(columns), dtype=np.uint64)
    of_rows = 0
    scratch = Scratch()
    for rows in row_blocks(n_rows, 2**15):  # A block stays in the processor's cache.
        blocks = [column[rows] for column in columns]
        mixed, upper_half = scratch.arrays(2, blocks[0].shape).view(np.uint64)
        mixed[:] = 0
        sums = np.empty_like(by_column)
        for j, block in enumerate(blocks):
            mixed += block
            mixed *= _SPREAD
            sums[j] = block.sum(dtype=np.uint64)
        by_column += sums
        # So far the hash is linear in the values, and its sum would not see how they are paired.
        mixed ^= np.right_shift(mixed, _HALF, out=upper_half)
        mixed *= _SPREAD
        mixed ^= np.right_shift(mixed, _HALF, out=upper_half)
        of_rows += int(mixed.sum())
    return by_column, of_rows % 2**64
