"""The influence of each unit or row on averages of the cells' effects."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from skdid._linalg.groups import Groups, reciprocal
from skdid._utils.messages import check_memory
from skdid._utils.typing import Floats
from skdid.did._callaway.cells import Cell, Estimate
from skdid.inference._covariances.moments import Moments
from skdid.inference._covariances.scores import Scores

#: So many cells of one cohort show the shape of the errors.
_CELLS_FOR_SHAPE = 8


@dataclass(frozen=True, eq=False)
class CellScores(Scores):
    """The error of `shares @ effects`: that of the cells, and that of their sizes.

    Its rows are the cells' sources: the units of a panel, or else the sample's rows.
    """

    cells: Sequence[Cell]
    estimates: Sequence[Estimate]
    #: Each parameter's weight on each cell.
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
        k = len(self.shares)
        size = groups.size if groups else self.n_obs
        check_memory(3.0 * k * size, f"The scores of {k:,} terms", "Bin event times with horizon.")
        out = np.empty((size, k), order="F")
        for j, (shares, slopes) in enumerate(zip(self.shares, self.slopes, strict=True)):
            total = np.zeros(self.n_obs)
            for c in np.flatnonzero(shares).tolist():
                estimate = self.estimates[c]
                np.add.at(total, estimate.sources, shares[c] * estimate.influence)
                np.add.at(total, estimate.members, slopes[c] * estimate.masses)
            out[:, j] = groups.sums(total) if groups else total
        return out

    def independent_variances(self) -> Floats:
        cell_variances = [estimate.influence @ estimate.influence for estimate in self.estimates]
        return np.square(self.shares) @ cell_variances

    def leverage(self, groups: Groups | None, contrasts: Floats) -> Floats:
        cell_shares = contrasts.T @ self.shares
        leverage = np.column_stack([self._squared_loadings(shares) for shares in cell_shares])
        return groups.sums(leverage) if groups else leverage

    def moments_of_errors(self) -> Moments:
        """A change is symmetric whatever its two errors are, but a sum of changes from one base
        is not. So each unit's influence on such a sum is set against what its loadings imply.
        """
        origins = [(cell.cohort, cell.base) for cell in self.cells]
        ((commonest, _),) = Counter(origins).most_common(1)
        chosen = np.flatnonzero([origin == commonest for origin in origins])[:_CELLS_FOR_SHAPE]
        shares = np.zeros(len(origins))
        influence = np.zeros(self.n_obs)
        shares[chosen] = 1
        for c in chosen:
            np.add.at(influence, self.estimates[c].sources, self.estimates[c].influence)
        squares, cubes = self._powers_of_loadings(shares)
        scales = reciprocal(np.sqrt(squares))
        errors = influence * scales
        shapes = cubes * scales * scales * scales
        if shapes @ shapes < 1:  # Not one unit's worth, as with a single cell.
            return Moments()
        second = float(errors @ errors / np.count_nonzero(scales))
        # A cubed error has the mean `third * shape`, so this is a regression through the origin.
        third = (errors * errors) @ (errors * shapes) / (shapes @ shapes)
        return Moments(second, third)

    def moments_of(self, contrast: Floats, errors: Moments) -> Moments:
        squares, cubes = self._powers_of_loadings(contrast @ self.shares)
        return Moments(errors.second * squares.sum(), errors.third * cubes.sum())

    def _squared_loadings(self, shares: Floats) -> Floats:
        return sum(map(np.square, self._loadings(shares)), np.zeros(self.n_obs))

    def _powers_of_loadings(self, shares: Floats) -> Floats:
        """Sum each source's squared and cubed loadings over the periods."""
        powers = np.zeros((2, self.n_obs))
        for loadings in self._loadings(shares):
            squares = np.square(loadings)
            powers += squares, squares * loadings
        return powers

    def _loadings(self, shares: Floats) -> Iterator[Floats]:
        """Yield them period by period, since a change has an error in each of its two periods."""
        by_period: dict[int, list[tuple[int, float]]] = {}
        for c in np.flatnonzero(shares).tolist():
            cell = self.cells[c]
            # Without a panel, each source is a row with one error, so one pass takes them all.
            signs = {cell.period: 1, cell.base: -1} if self.panel else {0: 1}
            for period, sign in signs.items():
                by_period.setdefault(period, []).append((c, sign * shares[c]))
        for parts in by_period.values():
            loadings = np.zeros(self.n_obs)
            for c, share in parts:
                np.add.at(loadings, self.estimates[c].sources, share * self.estimates[c].loadings)
            yield loadings
