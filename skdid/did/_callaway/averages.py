"""The reported terms, which are averages of the cells' effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skdid._data.sample import Sample
from skdid._linalg.groups import reciprocal
from skdid._utils.caching import cached_property
from skdid._utils.typing import Floats
from skdid.did._callaway.cells import Cell, Estimate
from skdid.did._callaway.scores import CellScores
from skdid.did._staggered.aggregation import Aggregation
from skdid.inference._covariances.scores import GroupScores, Scores


def sizes_of(known: dict[int, Estimate], n_cells: int) -> Floats:
    """Return the weight of each cell's treated units, or zero if the cell has no estimate."""
    sizes = np.zeros(n_cells)
    sizes[list(known)] = [estimate.masses.sum() for estimate in known.values()]
    return sizes


@dataclass(frozen=True, eq=False)
class Averages:
    """The parameters are the terms, the overall effect, and for some modes the terms' average."""

    sample: Sample
    panel: bool
    aggregation: Aggregation
    cells: Sequence[Cell]
    #: The cells that have an estimate, by their numbers.
    known: dict[int, Estimate]

    @property
    def effects(self) -> Floats:
        """Each cell's effect, or NaN."""
        effects = np.full(len(self.cells), np.nan)
        effects[list(self.known)] = [estimate.effect for estimate in self.known.values()]
        return effects

    @cached_property
    def params_and_scores(self) -> tuple[Floats, Scores]:
        """The averages of the cells by their sizes, and their scores."""
        aggregation = self.aggregation
        effects = np.nan_to_num(self.effects)
        sizes = sizes_of(self.known, effects.size)
        shares = aggregation.shares(sizes)
        if aggregation.mode == "cohort":
            # The average weights each cohort by its size, which is the mean of its cells' sizes.
            cohorts = aggregation.terms
            n_known = cohorts.sums((sizes > 0).astype(float))
            weights = sizes * reciprocal(n_known)[cohorts.codes]
            shares = np.vstack([shares, weights / weights.sum()])
        params = shares @ effects
        # A mean of effects by sizes has the derivative share * (effect - mean) / size in each size.
        slopes = shares * (effects - params[:, None]) * reciprocal(sizes)
        if aggregation.mode in ("event_study", "calendar"):
            # The average is the plain mean of the terms that have treated cells.
            treated_shares = np.nan_to_num(shares[:-1]) @ aggregation.treated
            post = np.flatnonzero(treated_shares > 0)
            shares = np.vstack([shares, _mean_row(shares[post])])
            slopes = np.vstack([slopes, _mean_row(slopes[post])])
            params = shares @ effects
        used = np.ix_(~np.isnan(params), list(self.known))
        return params, self._scores(shares[used], slopes[used])

    def _scores(self, shares: Floats, slopes: Floats) -> Scores:
        unit = self.sample.factor("unit")
        scores = CellScores(
            cells=[self.cells[c] for c in self.known],
            estimates=list(self.known.values()),
            shares=shares,
            slopes=slopes,
            n_sources=unit.size if self.panel else self.sample.n_rows,
            panel=self.panel,
        )
        return GroupScores(scores, unit, unit.size) if self.panel else scores


def _mean_row(rows: Floats) -> Floats:
    """A refit can lack all of the fixed cohorts, and then has no terms to average."""
    return rows.mean(axis=0) if len(rows) else np.full(rows.shape[1], np.nan)
