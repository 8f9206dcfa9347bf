"""The jackknife's covariance, for clusters in one dimension or several."""

from collections import Counter
from dataclasses import replace
from functools import reduce
from itertools import combinations

import numpy as np
import pandas as pd

from skdid._data.columns import Factor
from skdid._linalg.groups import Groups, reciprocal
from skdid._linalg.tall import gram
from skdid._utils.messages import listing, warn
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import FailedReplicatesWarning
from skdid.inference._covariances.sandwich import repair
from skdid.inference._resampling.replicates import Replicator
from skdid.inference._resampling.result import commonest

#: More cells than this are each so small that their sandwich is as good as their jackknife.
_MAX_CELLS = 2000


def jackknife_covariance(replicator: Replicator) -> tuple[Floats, Bools]:
    """Return (G - 1) / G times the squared deviations of the refits, and the terms that it lacks.

    With several dimensions, the jackknives of their intersections are taken off and added as the
    sandwiches are. That sum is noisy and can be far too small, so each standard error is raised to
    at least its largest one-way value (MacKinnon, Nielsen and Webb, 2024).
    """
    fit = replicator.fit
    failures = Counter[str]()
    clusters = fit.sample.factors("cluster")

    def leaving_out(groups: Groups | None) -> Floats:
        own = replicator
        if groups is not None:
            sets = Factor.of_groups("cell", groups, pd.RangeIndex(groups.size))
            own = replace(own, fit=replace(fit, sample=fit.sample.leaving_out(sets)))
        found = own.jackknife()
        failures.update(found.failures)
        gaps = (found.params - fit.params)[:, fit.estimated]
        return gaps.T @ gaps * (own.n_blocks - 1) / own.n_blocks

    # None leaves out the fit's own blocks.
    one_way = [leaving_out(groups) for groups in (clusters if len(clusters) > 1 else [None])]
    total = np.sum(one_way, axis=0)
    for size in range(2, len(clusters) + 1):
        for subset in combinations(clusters, size):
            cells = reduce(Groups.cross, list[Groups](subset))
            if cells.size > _MAX_CELLS and fit.has_analytic_variance:
                of_cells = gram(fit.scores.totals(cells))
            else:
                of_cells = leaving_out(cells)
            total -= (-1) ** size * of_cells
    lost = np.zeros(fit.params.size, dtype=bool)
    known = ~np.isnan(np.diag(total))
    lost[fit.estimated] = ~known
    if lost.any():
        warn(
            f"Inference on {listing(np.array(fit.names)[lost])} is NaN: leaving out a single "
            f"{'cluster' if fit.blocks else 'row'} leaves no estimate, so the jackknife is "
            f"undefined.{commonest(failures)}",
            FailedReplicatesWarning,
        )
    if len(clusters) > 1 and known.any():
        largest = np.max([np.diag(matrix)[known] for matrix in one_way], axis=0)
        matrix = repair(total[np.ix_(known, known)], largest)
        scale = np.sqrt(np.maximum(largest * reciprocal(np.diag(matrix)), 1))
        total[np.ix_(known, known)] = matrix * np.outer(scale, scale)
    return total, lost
