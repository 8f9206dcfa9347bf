"""The variance of the imputation estimator (Borusyak, Jaravel and Spiess, 2024, theorem 3)."""

from copy import copy
from dataclasses import replace

import numpy as np

from skdid._linalg.groups import reciprocal, weighted
from skdid.did._staggered.aggregation import warn_of_small_cohorts
from skdid.did._staggered.terms import UNBOUNDED, keys_of, numbered
from skdid.did._staggered.timing import cohort_numbers, complete_timing
from skdid.did._two_stage.gardner import TwoStageScores


def for_imputation(scores: TwoStageScores) -> TwoStageScores:
    """Centre each treated row's effect on the mean of its cohort and period, not of its term.

    The estimate is Gardner's. This variance is about the effects of the very units in the sample,
    so it leaves out how they differ between cells. A unit counts in its cell's mean with its
    squared weight there.
    """
    first = scores.first
    sample = scores.first.sample
    if not sample.has("cohort"):  # The fit was made for another covariance.
        sample = complete_timing(sample)
    treated = sample.values("treatment") == 1
    cohorts = cohort_numbers(sample)
    rows, keys = keys_of("cells", UNBOUNDED, treated, cohorts, sample.times())
    cells, _ = numbered(rows[treated[rows]], keys[treated[rows]], sample.n_rows)
    spells = sample.factor("unit").cross(sample.factor("time"))
    emphasis = weighted(spells.totals(sample.weights)[spells.codes], sample.weights)
    means = cells.sums(first.adjusted, emphasis) * reciprocal(cells.totals(emphasis))
    centred = first.adjusted - means[cells.codes]
    stages = list(map(copy, scores.seconds))
    for stage in stages:
        stage.residuals = np.where(treated, centred, stage.residuals)
    warn_of_small_cohorts(sample, cells, False, "the imputation variance")
    return replace(scores, seconds=tuple(stages))
