"""Some training rows of a model, which their features identify in any later frame.

If the outcomes of these rows are still in the same order there, then they are the outcomes that the
model learnt from, in whatever units, and whichever other rows have come or gone. Other rows can
pass for them only if they have the same features, and these all but determine the outcome.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from skdid._data.columns import Column, Numeric, content_key
from skdid._data.resample import evenly_spaced_rows
from skdid._data.sample import Sample
from skdid._utils.typing import Floats, Ints

#: This many rows are enough to recognise a sample by.
N_PROBES = 256


@dataclass(frozen=True, eq=False)
class Witnesses:
    #: One number for the features of each row. They all differ.
    keys: Floats
    #: The ranks of their outcomes.
    ranks: Floats

    @classmethod
    def of(cls, y: Floats, columns: Sequence[Column]) -> Witnesses:
        rows = evenly_spaced_rows(y.size, N_PROBES)
        features = [column.take(rows) for column in _numeric(columns)]
        keys, first = np.unique(content_key(features, rows.size), return_index=True)
        return cls(keys, stats.rankdata(y[rows[first]]))

    def find(self, sample: Sample, columns: Sequence[Column]) -> Sighting:
        """Locate the witnesses whose features occur in exactly one row."""
        witness = pd.Index(self.keys).get_indexer(content_key(_numeric(columns), sample.n_rows))
        rows = np.flatnonzero(witness >= 0)
        rows = rows[np.bincount(witness[rows])[witness[rows]] == 1]
        return Sighting(sample.rows[rows], self.ranks[witness[rows]])


class Sighting(NamedTuple):
    #: The positions of the witnesses in a frame, and the ranks of their outcomes in training.
    rows: Ints
    ranks: Floats

    def chance_of_order(self, sample: Sample) -> float:
        """Return how likely unrelated outcomes are to keep the order, or 1 if these do not."""
        positions = pd.Index(self.rows).get_indexer(sample.rows)
        ranks = self.ranks[positions[positions >= 0]]
        y = sample.y[positions >= 0]
        if not (_never_falls(y, ranks) or _never_falls(-y, ranks)):
            return 1.0
        # Given the ties on each side, one table of pairs keeps the order. Its probability is
        # hypergeometric, as in Fisher's exact test.
        pairs = np.column_stack([ranks, y])
        ways_to_keep = _log_swaps(ranks) + _log_swaps(y) - _log_swaps(pairs)
        return float(np.exp(ways_to_keep - special.gammaln(y.size + 1)))


def _numeric(columns: Sequence[Column]) -> list[Numeric]:
    """Leave out the categories, whose codes depend on the other rows."""
    return [column for column in columns if isinstance(column, Numeric)]


def _never_falls(y: Floats, ranks: Floats) -> bool:
    return bool((np.diff(y[np.lexsort((y, ranks))]) >= 0).all())


def _log_swaps(values: Floats) -> float:
    """Return the log of the number of permutations that only swap equal values."""
    counts = np.unique(values, axis=0, return_counts=True)[1]
    return float(special.gammaln(counts + 1).sum())
