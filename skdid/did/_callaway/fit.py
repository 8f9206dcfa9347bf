"""The fit, which knows the units behind each cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skdid._linalg.groups import Groups
from skdid._utils.caching import cached_property
from skdid._utils.typing import Bools, Floats, Ints
from skdid.did._callaway.averages import sizes_of
from skdid.did._callaway.cells import Estimate
from skdid.did._callaway.losses import CellModels
from skdid.did._staggered.aggregation import CellFit

#: Takes the place of a cluster's code where a cell's controls lie in more than one.
_SEVERAL = -1


@dataclass(frozen=True, eq=False, kw_only=True)
class CallawayFit(CellFit):
    #: The cells that have an estimate, by their numbers.
    known: dict[int, Estimate]
    #: Whether their sources are units, and not rows.
    panel: bool
    #: The models of the treated cells, if there are covariates.
    cell_models: tuple[CellModels, ...]

    def cell_sizes(self) -> Floats:
        return sizes_of(self.known, self.effects.size)

    def lone_terms(self, cluster: Groups | None) -> Bools:
        """Flag also the terms whose controls all lie in one cluster, as late cells' may."""
        lone = super().lone_terms(cluster)
        if not self.headline:  # The overall effect is the only term.
            return lone
        sole = self._sole_controls(cluster or Groups.of_rows(self.sample.n_rows))
        terms = self.aggregation.terms.codes[list(self.known)]
        for term in np.unique(terms[(sole != _SEVERAL) & (terms < self.n_coef)]):
            lone[term] |= np.unique(sole[terms == term]).size == 1
        return lone

    def _sole_controls(self, cluster: Groups) -> Ints:
        """Return, for each known cell, the one cluster that holds its controls, or `_SEVERAL`."""
        sole = np.full(len(self.known), _SEVERAL)
        largest = cluster.counts.max()
        for position, (cell, estimate) in enumerate(self.known.items()):
            if estimate.n_controls <= largest:  # More controls cannot lie in one cluster.
                rows = self._rows_of(estimate.sources)
                is_control = (
                    self.sample.values("cohort")[rows] != self.aggregation.cells.cohort[cell]
                )
                clusters = cluster.codes[rows[is_control]]
                sole[position] = _SEVERAL if np.ptp(clusters) else clusters[0]
        return sole

    def _rows_of(self, sources: Ints) -> Ints:
        return self._row_of_unit[sources] if self.panel else sources

    @cached_property
    def _row_of_unit(self) -> Ints:
        return self.sample.factor("unit").pick(np.arange(self.sample.n_rows))
