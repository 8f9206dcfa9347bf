"""Rows that a fixed effect fits exactly."""

from collections.abc import Sequence

import numpy as np

from skdid._linalg.groups import Groups
from skdid._utils.pooling import is_partitioned, pooled, settled
from skdid._utils.typing import Ints


def find_singletons(factors: Sequence[Groups]) -> list[tuple[int, Ints]]:
    """Find the rows that are alone in a group, or become so as others leave (Correia, 2015).

    Returns batches `(position of the factor, rows alone in it)` in the order of their removal.
    """
    if is_partitioned():
        return _across_partitions(factors)
    if not any((factor.counts == 1).any() for factor in factors):
        return []
    counts = [factor.counts.copy() for factor in factors]
    # Once a group is down to one row, the sum of its row numbers is that row.
    row_sums = [np.zeros(factor.size, dtype=np.intp) for factor in factors]
    for factor, total in zip(factors, row_sums, strict=True):
        np.add.at(total, factor.codes, np.arange(factor.codes.size))
    pending = [[np.flatnonzero(count == 1)] for count in counts]
    batches: list[tuple[int, Ints]] = []
    while any(pending):
        position = next(f for f, levels in enumerate(pending) if levels)
        levels = np.unique(np.concatenate(pending[position]))
        pending[position] = []
        rows = row_sums[position][levels[counts[position][levels] == 1]]
        if rows.size:
            batches.append((position, rows))
            for f, factor in enumerate(factors):
                np.subtract.at(counts[f], factor.codes[rows], 1)
                np.subtract.at(row_sums[f], factor.codes[rows], rows)
                pending[f].append(factor.codes[rows])
    return batches


def _across_partitions(factors: Sequence[Groups]) -> list[tuple[int, Ints]]:
    """Count again after each batch, since a shared group may lose rows in another partition."""
    counts = [factor.counts for factor in factors]
    batches = list[tuple[int, Ints]]()
    left = np.ones(factors[0].codes.size if factors else 0, dtype=bool)
    position = 0
    while position < len(factors):
        factor = factors[position]
        single = factor.pool(counts[position]) == 1
        if factor.shared:
            single = settled(single, np.zeros_like(single))
        rows = np.flatnonzero(left & single[factor.codes]) if single.any() else np.arange(0)
        left[rows] = False
        counts = [
            n - np.bincount(f.codes[rows], None, f.size)
            for f, n in zip(factors, counts, strict=True)
        ]
        batches.append((position, rows))
        # Start again if a factor that was tried before may now have new singletons.
        if factor.shared:
            starts_again = bool(single.any())
        else:
            starts_again = position > 0 and settled(bool(pooled(rows.size)), False)
        position = 0 if starts_again else position + 1
    sizes = pooled([rows.size for _, rows in batches])
    return [batch for batch, size in zip(batches, sizes, strict=True) if size]
