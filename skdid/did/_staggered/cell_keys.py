"""The keys of cells. A cell is a cohort in a period."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from skdid._linalg.groups import Groups, partition_alike
from skdid._utils.typing import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class CellKeys:
    """The cohort and the period of each of some cells or rows, as positions on the calendar.

    Distinct cells are kept in order of their cohort, and then of their period.
    """

    cohort: Floats
    period: Floats

    @classmethod
    def of_pairs(cls, pairs: Iterable[tuple[float, float]]) -> CellKeys:
        """Collect pairs of a cohort and a period."""
        table = np.array(list(pairs), dtype=float).reshape(-1, 2)
        return cls(cohort=table[:, 0], period=table[:, 1])

    @property
    def size(self) -> int:
        return self.cohort.size

    @property
    def event_time(self) -> Floats:
        return self.period - self.cohort

    def __getitem__(self, which: Bools | Ints | list[int]) -> CellKeys:
        return CellKeys(self.cohort[which], self.period[which])

    def partition(self) -> tuple[Groups, CellKeys]:
        """Number the distinct cells in order, alike in every partition of a frame."""
        by_cohort, cohorts = partition_alike(self.cohort.astype(np.int64))
        by_period, periods = partition_alike(self.period.astype(np.int64))
        by_cell, pairs = partition_alike(by_cohort.codes * periods.size + by_period.codes)
        distinct = CellKeys(
            cohort=cohorts[pairs // periods.size].astype(float),
            period=periods[pairs % periods.size].astype(float),
        )
        return by_cell, distinct

    def locate(self, wanted: CellKeys) -> Ints:
        """Return the position of each wanted cell among these distinct ones, or -1."""
        cohorts, cohort_codes = np.unique(self.cohort, return_inverse=True)
        periods, period_codes = np.unique(self.period, return_inverse=True)
        # The last row and column take the cohorts and periods that are not found.
        positions = np.full((cohorts.size + 1, periods.size + 1), -1)
        positions[cohort_codes, period_codes] = np.arange(self.size)
        return positions[positions_in(cohorts, wanted.cohort), positions_in(periods, wanted.period)]


def positions_in(ordered: Floats, wanted: Floats) -> Ints:
    """Return the position of each wanted number among some rising ones, or -1."""
    positions = np.searchsorted(ordered, wanted)
    positions[ordered.take(positions, mode="clip") != wanted] = -1
    return positions
