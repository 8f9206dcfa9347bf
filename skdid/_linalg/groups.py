"""Partitions of the rows, held as integer codes."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from skdid._utils.caching import cached_property
from skdid._utils.pooling import Merge, anywhere, is_partitioned, once, pooled, settled
from skdid._utils.threads import MIN_ROWS, each, row_blocks
from skdid._utils.typing import Bools, Floats, Ints

#: A table may be dense while it has at most this many cells for each row of the data.
DENSE_CELLS = 4

_in_use: WeakValueDictionary[tuple[Any, int], Any] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Groups:
    """Row `i` belongs to group `codes[i]`, one of `size` groups.

    On a partitioned frame, sums and counts cover the rows at hand.
    """

    codes: Ints
    size: int
    #: Whether all partitions of a frame have these same groups. If not, each has whole groups that
    #: no other has.
    shared: bool = field(default=False, kw_only=True)

    @classmethod
    def of_rows(cls, n_rows: int) -> Groups:
        """Give each row a group of its own."""
        return Groups(np.arange(n_rows), n_rows)

    def same(self, *, shared: bool) -> Groups:
        """Return these groups without what was pooled for them, but with their rows counted."""
        groups = Groups(self.codes, self.size, shared=shared)
        vars(groups).update(counts=self.counts, is_sorted=self.is_sorted)
        return groups

    def pool(
        self, values: Any, merge: Merge = np.add, *, settle: bool = False, guess: Any = None
    ) -> Any:
        """Complete values by group with those of the groups' rows in other partitions.

        Values that go into work on rows must `settle`, and `guess` is then that of `settled`.
        """
        if not self.shared:
            return values
        values = pooled(values, merge)
        return settled(values, guess) if settle else values

    @cached_property
    def n_groups(self) -> int:
        """The number of groups in all partitions."""
        return int(over_groups(self, self.size))

    @cached_property
    def counts(self) -> Ints:
        if self.codes.size < MIN_ROWS:
            return np.bincount(self.codes, None, self.size)
        counts = np.zeros(self.size, dtype=np.intp)
        if self.is_sorted:
            ends = np.append(np.flatnonzero(self.codes[1:] != self.codes[:-1]), self.codes.size - 1)
            counts[self.codes[ends]] = np.diff(ends, prepend=-1)
            return counts
        for rows in row_blocks(self.codes.size, max(8 * self.size, 15_000)):
            counts += np.bincount(self.codes[rows], None, self.size)  # It copies read-only codes.
        return counts

    @cached_property
    def is_sorted(self) -> bool:
        return all((part[1:] >= part[:-1]).all() for part in (self.codes[:1000], self.codes))

    @cached_property
    def bounds(self) -> Ints:
        """Where each group starts, and the last ends, once the rows are sorted by group."""
        return np.concatenate([[0], np.cumsum(self.counts)])

    def scaled(self, values: Floats | None) -> Floats | None:
        """Multiply by each row's entry in its group's column of a design, which here is one."""
        return values

    def spread(self, effects: Floats, rows: Any = slice(None), out: Any = None) -> Floats:
        """Return some rows of the groups' columns times `effects`."""
        return effects.take(self.codes[rows], axis=0, out=out, mode="clip")

    def totals(self, weights: Floats | None) -> Floats:
        """Return each group's weight."""
        if weights is None:
            return self.counts.astype(float)
        if weights.size < MIN_ROWS:
            return self.sums(weights)
        # The steps of a large fit ask again and again, with the same weights.
        known, totals = vars(self).get("_last_totals", (None, None))
        if known is not weights:
            totals = self.sums(weights)
            vars(self)["_last_totals"] = weights, totals
        return totals.copy()

    def sums(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Sum a vector, or each column of a matrix, within the groups."""
        add_up = self.adder(weights)
        if values.ndim == 1:
            return add_up(values)
        return self.by_column(lambda j: add_up(values[:, j]), values.shape[1])

    def by_column(self, compute: Callable[[int], Floats], n_columns: int) -> Floats:
        """Fill an array of shape (size, n_columns), one column at a time."""
        out = np.empty((self.size, n_columns), order="F")
        each(lambda j: np.copyto(out[:, j], compute(j)), range(n_columns), self.codes.size)
        return out

    def adder(self, weights: Floats | None) -> Callable[[Floats], Floats]:
        """Return the fastest way to take weighted sums of one column after another."""
        n_rows = self.codes.size
        if n_rows < MIN_ROWS:
            return lambda column: np.bincount(
                self.codes, weighted(column, weights), self.size
            ).astype(float, copy=False)
        if self.is_sorted:
            return self.matrix(weights).dot
        matrix = copy(self._scatter)  # To make one anew would check all the codes again.
        matrix.data = self._ones if weights is None else weights.astype(float, copy=False)
        return lambda column: np.reshape(matrix @ column, self.size)

    @cached_property
    def _scatter(self) -> Any:
        """The groups' dummies, transposed, in the sparse format that has the tightest loop."""
        layout = np.broadcast_to(1.0, self.codes.shape), (self.codes, self._positions[:-1])
        return sparse.coo_array(layout, shape=(self.size, self.codes.size))

    def matrix(self, weights: Floats | None) -> Any:
        """Return the sparse matrix whose product with a column gives its weighted sums."""
        data = self._ones if weights is None else weights
        shape = (self.size, self.codes.size)
        if self.is_sorted:
            return sparse.csr_array((data, self._positions[:-1], self.bounds), shape=shape)
        return sparse.csc_array((data, self.codes, self._positions), shape=shape)

    @cached_property
    def _ones(self) -> Floats:
        return _constant(np.ones, self.codes.size)

    @cached_property
    def _positions(self) -> Ints:
        return _constant(np.arange, self.codes.size + 1)

    def means(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Average within the groups. A group without weight gets zero."""
        return (self.sums(values, weights).T * reciprocal(self.totals(weights))).T

    def pick(self, values: Any) -> Any:
        """Return one row's value for each group."""
        if self.shared:
            return self._picks(values).values
        if self.codes.size >= MIN_ROWS and self.is_sorted and self.counts.all():
            return values[self.bounds[1:] - 1]
        out = np.zeros(self.size, dtype=values.dtype)
        out[self.codes] = values
        return out

    def _picks(self, values: Any) -> _Picks:
        own = Groups(self.codes, self.size)
        found = _Picks(own.pick(values), self.counts > 0, own._is_constant_here(values))
        return pooled(found, _Picks.merge)

    def is_constant(self, values: Any, usually: bool = True) -> bool:
        """Say whether `values` never varies within a group."""
        if self.shared:
            return settled(self._picks(values).constant, usually)
        return once(lambda: not anywhere(not self._is_constant_here(values), not usually))

    def _is_constant_here(self, values: Any) -> bool:
        head = slice(1000)  # Most columns that vary already do so here.
        return all(
            np.array_equal(Groups(self.codes[rows], self.size).pick(part)[self.codes[rows]], part)
            for rows, part in ((head, values[head]), (slice(None), values))
        )

    def nests_in(self, other: Groups) -> bool:
        """Say whether each group lies within one group of `other`."""
        if self.codes is other.codes:
            return True
        if other not in self._nesting:
            self._nesting[other] = self._nests_in(other)
        return self._nesting[other]

    def _nests_in(self, other: Groups) -> bool:
        if not is_partitioned():
            is_coarser = self.size < other.size and other.counts.all()
            return not is_coarser and self.is_constant(other.codes)
        nests = self.is_constant(other.codes, not self.shared)
        if nests and self.shared and not other.shared:  # Those codes mean nothing elsewhere.
            nests = settled(bool(pooled(1 * (self.counts > 0)).max() < 2))
        return nests

    @cached_property
    def _nesting(self) -> dict[Groups, bool]:
        return {}

    def cross(self, other: Groups) -> Groups:
        """Return the non-empty intersections, ordered by this partition and then the other."""
        keys = self.codes * other.size + other.codes
        return (partition_alike if self.shared and other.shared else partition)(keys)[0]

    def table(self, other: Groups, values: Floats | None) -> Any:
        """Sum `values` by pairs of groups: an array if that is small, else a sparse one."""
        shape = (self.size, other.size)
        values = other.scaled(self.scaled(values))
        small = self.size * other.size <= DENSE_CELLS * self.codes.size
        if small and self.codes.size < MIN_ROWS:
            cells = np.bincount(self.codes * other.size + other.codes, values, shape[0] * shape[1])
            return cells.astype(float, copy=False).reshape(shape)
        data = self._ones if values is None else values
        if not self.is_sorted:
            table = sparse.coo_array((data, (self.codes, other.codes)), shape=shape)
            return table.toarray() if small else table.tocsr()
        if small:
            return sparse.csr_array((data, other.codes, self.bounds), shape=shape).toarray()
        # The rows are in place already. Only runs are merged, so an entry may appear in parts.
        new = np.append(True, other.codes[1:] != other.codes[:-1])
        new[self.bounds[:-1][self.counts > 0]] = True
        if np.count_nonzero(new) > 0.8 * new.size:
            return sparse.csr_array(
                (data.copy(), other.codes.copy(), self.bounds.copy()), shape=shape
            )
        starts = np.flatnonzero(new)
        layout = (
            np.add.reduceat(data, starts),
            other.codes[starts],
            np.searchsorted(starts, self.bounds),
        )
        return sparse.csr_array(layout, shape=shape)

    def sums_of_effects(self, other: Groups, effects: Floats, weights: Floats | None) -> Floats:
        """Sum `effects[other.codes]` within the groups, without forming it if it is wide."""
        if effects.shape[1] > 2:
            return self.table(other, weights) @ effects
        return self.sums(other.spread(effects), weights)


class _Picks(NamedTuple):
    """One value for each group that has rows, and whether all its rows have that value."""

    values: Any
    present: Bools
    constant: bool

    def merge(self, other: _Picks) -> _Picks:
        both = self.present & other.present
        same = np.array_equal(self.values[both], other.values[both])
        values = np.where(self.present, self.values, other.values)
        return _Picks(values, self.present | other.present, self.constant & other.constant & same)


def over_groups(groups: Groups | None, summary: Any, merge: Merge = np.add) -> Any:
    """Complete a summary of the groups at hand with that of the other partitions' groups.

    It must be made from values that `Groups.pool` completed. None stands for single rows.
    """
    return summary if groups is not None and groups.shared else pooled(summary, merge)


def summarised(groups: Groups | None, sums: Any, summary: Callable[[Any], Any]) -> Any:
    """Summarise sums by group, or values by row, over all partitions."""
    return over_groups(groups, summary(groups.pool(sums) if groups else sums))


def stacked(first: Any, second: Any) -> Any:
    return np.concatenate([first, second])


def _constant(make: Callable[[int], Any], length: int) -> Any:
    """Make a constant array once, for as long as any partition holds it."""
    array = _in_use.get((make, length))
    if array is None:
        array = _in_use[make, length] = make(length)
    return array


def partition(keys: Any) -> tuple[Groups, Any]:
    """Number the distinct integers in rising order. Return the groups and their keys."""
    low, high = (int(keys.min()), int(keys.max())) if keys.size else (0, 2**63)
    # Counting is quicker than sorting, unless the keys are spread thinly.
    if high - low > DENSE_CELLS * keys.size or high >= 2**63:
        distinct, codes = np.unique(keys, return_inverse=True)
        return Groups(codes, distinct.size), distinct
    if low == 0 and keys.dtype == np.intp and keys.flags.c_contiguous:
        offsets = np.broadcast_to(keys, keys.shape)  # A read-only view.
    else:
        offsets = np.subtract(keys, low, dtype=np.intp, casting="unsafe")
    groups = Groups(offsets, high - low + 1)
    counts = groups.counts
    present = counts > 0
    if not present.all():
        groups = Groups((np.cumsum(present) - 1)[groups.codes], int(np.count_nonzero(present)))
        vars(groups).update(counts=counts[present])
    return groups, np.flatnonzero(present) + low


def partition_alike(keys: Any) -> tuple[Groups, Any]:
    """Number the distinct integers in the same way in every partition of a frame."""
    return numbered_alike(*partition(keys))


def numbered_alike(groups: Groups, own: Any, guess: Any = None) -> tuple[Groups, Any]:
    """Renumber one partition's groups, whose keys are `own`, by the keys of all partitions."""
    if not is_partitioned():
        return groups, own
    distinct = settled(pooled(own, np.union1d), guess)
    if own.size == distinct.size:
        return groups.same(shared=True), distinct
    codes = np.searchsorted(distinct, own)[groups.codes]
    return Groups(codes, distinct.size, shared=True), distinct


def encode(keys: Any) -> tuple[Ints, Any]:
    """Return the codes and the keys of `partition`."""
    groups, distinct = partition(keys)
    return groups.codes, distinct


def weighted(values: Floats, weights: Floats | None) -> Floats:
    """Multiply each row by its weight."""
    return values if weights is None else (values.T * weights).T


def reciprocal(values: Floats) -> Floats:
    """Return 1 / values where they are positive, and zero elsewhere."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


def dense(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
