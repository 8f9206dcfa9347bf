"""The warning for a variance that cannot see the noise of small cohorts."""

from __future__ import annotations

import numpy as np

from skdid._data.sample import Sample
from skdid._linalg.groups import Groups
from skdid._utils.messages import warn
from skdid.exceptions import FewClustersWarning

#: With more than this share of the treated rows' noise left out, intervals cover less than 93%.
_TOLERATED_LOSS = 0.15


def warn_of_small_cohorts(sample: Sample, cells: Groups, what: str, *, corrected: bool) -> None:
    """Warn where residuals about the cells' own means hide much of the treated rows' noise.

    They hide the share 1 / n of it in a cell with n clusters. A variance that is `corrected` for
    leverage gets that back, unless n is one. `what` names the variance.
    """
    treated_weights = sample.values("treatment") * (1 if sample.weights is None else sample.weights)
    # A row adds to the variance of the overall effect with the square of its weight.
    noise = cells.sums(treated_weights, treated_weights)
    clusters_by_cell = cells.cross(sample.blocks or Groups.of_rows(sample.n_rows))
    n_clusters = np.bincount(clusters_by_cell.pick(cells.codes), minlength=cells.size)
    hidden_shares = n_clusters == 1 if corrected else 1 / np.maximum(n_clusters, 1)
    lost = noise @ hidden_shares / noise.sum()
    if lost > _TOLERATED_LOSS:
        warn(
            f"The cohorts have so few clusters that {what} leaves out about {lost:.0%} of the "
            "treated rows' noise, so its intervals are likely too narrow. Use "
            "cov_type='jackknife_df'.",
            FewClustersWarning,
        )
