"""The scores of adjusted means, which know how much of each arm's noise its model takes up."""

from dataclasses import dataclass

import numpy as np

from skdid._linalg.groups import Groups, reciprocal
from skdid._utils.pooling import pooled, settled
from skdid._utils.typing import Floats
from skdid.inference._covariances.scores import InfluenceScores

_NEGLIGIBLE = 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class AdjustedScores(InfluenceScores):
    cells: Groups
    #: For each cell, the slopes of its outcome model, unless that was cross-fitted.
    n_slopes: Floats

    def hidden_by_others(self, groups: Groups | None, counts: Floats, leading: int) -> Floats:
        """A model with p slopes takes the share p / n of the noise of its cell's n rows."""
        hidden = super().hidden_by_others(groups, counts, leading)
        taken = self.n_slopes * reciprocal(1.0 * pooled(self.cells.counts))
        if settled(bool(taken.max() < _NEGLIGIBLE), True):
            return hidden
        by_cell = pooled(self.cells.sums(self.leverage(None, np.eye(counts.size))))
        return hidden + taken @ by_cell * reciprocal(by_cell.sum(axis=0))
