"""The influence of each unit or row on averages of the cells' effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skdid._linalg.groups import Groups
from skdid._utils.messages import check_memory
from skdid._utils.typing import Floats
from skdid.did._callaway.cells import Cell, Estimate
from skdid.inference._covariances.scores import Scores


@dataclass(frozen=True, eq=False)
class CellScores(Scores):
    """The error of `shares @ effects`: that of the cells, and that of their sizes.

    Its rows are the cells' sources: the units of a panel, or else the sample's rows.
    """

    cells: Sequence[Cell]
    estimates: Sequence[Estimate]
    shares: Floats
    #: Each parameter's derivative in the size of each cell.
    slopes: Floats
    n_sources: int
    panel: bool

    @property
    def n_obs(self) -> int:
        return self.n_sources

    @property
    def n_estimates(self) -> int:
        return len(self.shares)

    def n_parameters(self, clusters: Sequence[Groups] = ()) -> int:
        return 1

    def totals(self, groups: Groups | None) -> Floats:
        k, size = len(self.shares), groups.size if groups else self.n_obs
        check_memory(3.0 * k * size, f"The scores of {k:,} terms", "Bin event times with horizon.")
        out = np.empty((size, k), order="F")
        for j, (shares, slopes) in enumerate(zip(self.shares, self.slopes, strict=True)):
            total = np.zeros(self.n_obs)
            for c in np.flatnonzero(shares).tolist():
                own = self.estimates[c]
                np.add.at(total, own.sources, shares[c] * own.influence)
                np.add.at(total, own.members, slopes[c] * own.masses)
            out[:, j] = groups.sums(total) if groups else total
        return out

    def independent_variances(self) -> Floats:
        return np.square(self.shares) @ [own.influence @ own.influence for own in self.estimates]

    def leverage(self, groups: Groups | None, contrasts: Floats) -> Floats:
        found = np.column_stack(list(map(self._squared_loadings, contrasts.T @ self.shares)))
        return groups.sums(found) if groups else found

    def _squared_loadings(self, shares: Floats) -> Floats:
        """A change has an error in each of its two periods, which other cells may share."""
        by_period: dict[int, list[tuple[int, float]]] = {}
        for c in np.flatnonzero(shares).tolist():
            ends = {self.cells[c].period: 1, self.cells[c].base: -1} if self.panel else {0: 1}
            for period, sign in ends.items():
                by_period.setdefault(period, []).append((c, sign * shares[c]))
        squares = np.zeros(self.n_obs)
        for parts in by_period.values():
            loadings = np.zeros(self.n_obs)
            for c, share in parts:
                np.add.at(loadings, self.estimates[c].sources, share * self.estimates[c].loadings)
            squares += np.square(loadings)
        return squares
