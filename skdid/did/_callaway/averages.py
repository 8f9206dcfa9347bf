"""The reported terms, which are averages of the cells' effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skdid._data.sample import Sample
from skdid._linalg.groups import reciprocal
from skdid._utils.typing import Floats
from skdid.did._callaway.cells import Cell, Estimate
from skdid.did._callaway.scores import CellScores
from skdid.did._staggered.aggregation import Aggregation
from skdid.inference._covariances.scores import GroupScores, Scores


@dataclass(frozen=True, eq=False)
class Averages:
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
        effects[list(self.known)] = [own.effect for own in self.known.values()]
        return effects

    def estimate(self) -> tuple[Floats, Scores]:
        """Weight the cells by their sizes, and return the parameters with their scores."""
        aggregation = self.aggregation
        effects = np.nan_to_num(self.effects)
        sizes = np.zeros(effects.size)
        sizes[list(self.known)] = [own.masses.sum() for own in self.known.values()]
        shares = aggregation.shares(sizes)
        if aggregation.mode == "cohort":  # A cohort's size is the mean of its cells' sizes.
            cohorts = aggregation.terms
            weights = sizes * reciprocal(cohorts.sums(1.0 * (sizes > 0)))[cohorts.codes]
            shares = np.vstack([shares, weights / weights.sum()])
        params = shares @ effects
        slopes = shares * (effects - params[:, None]) * reciprocal(sizes)
        if aggregation.mode in ("event_study", "calendar"):
            post = np.flatnonzero((np.nan_to_num(shares[:-1]) @ aggregation.treated) > 0)
            shares, slopes = (np.vstack([x, _mean_row(x[post])]) for x in (shares, slopes))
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
