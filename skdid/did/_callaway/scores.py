"""The influence of each unit or row on averages of the cells' effects."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from skdid._linalg.groups import Groups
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
        """Take the more skewed of a cohort's first change, and of the mean of its first few.

        Skewed shocks that persist show in one change. Those that pass cancel there, and show only
        when several changes share their base.
        """
        cohort = next((cell.cohort for cell in self.cells if cell.period > cell.base), None)
        is_later = [cell.cohort == cohort and cell.period > cell.base for cell in self.cells]
        later = np.flatnonzero(is_later)
        candidates = []
        for n_cells in (1, _CELLS_FOR_SHAPE):
            shares = np.zeros(len(self.cells))
            shares[later[:n_cells]] = 1
            candidates.append(Moments.cautiously(self._errors_and_loadings(shares)[0]))
        return max(candidates, key=lambda moments: abs(moments.skewness))

    def moments_of(self, contrast: Floats, errors: Moments) -> Moments:
        """Each average of changes has a shape of its own, which the controls show too."""
        own_errors, loadings = self._errors_and_loadings(contrast @ self.shares)
        return Moments.cautiously(own_errors).of_sum(loadings, None)

    def _errors_and_loadings(self, shares: Floats) -> tuple[Floats, Floats]:
        """Write each source's influence on some cells as a loading times its mean residual."""
        influence, signed, sizes = np.zeros((3, self.n_obs))
        for c in np.flatnonzero(shares).tolist():
            estimate = self.estimates[c]
            loadings = shares[c] * estimate.loadings
            np.add.at(influence, estimate.sources, shares[c] * estimate.influence)
            np.add.at(signed, estimate.sources, loadings)
            np.add.at(sizes, estimate.sources, np.abs(loadings))
        is_used = sizes > 0
        if not is_used.any():
            return np.empty(0), np.empty(0)
        # A unit may be treated in some cells and a control in others. Its larger part decides.
        loadings = np.copysign(sizes, signed)[is_used]
        # A source with hardly any weight shows its influence through the models, not its residual.
        is_telling = np.abs(loadings) >= np.median(np.abs(loadings)) / 2
        return (influence[is_used] / loadings)[is_telling], loadings

    def _squared_loadings(self, shares: Floats) -> Floats:
        return sum(map(np.square, self._loadings(shares)), np.zeros(self.n_obs))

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
