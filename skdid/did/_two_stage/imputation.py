"""The variance of the imputation estimator (Borusyak, Jaravel and Spiess, 2024, theorem 3)."""

from copy import copy
from dataclasses import replace

import numpy as np

from skdid._linalg.groups import reciprocal, weighted
from skdid.did._staggered.small_cohorts import warn_of_small_cohorts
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
    sample = first.sample
    # A static fit that was made for another covariance has not dated its rows. A placebo study
    # puts several covariances on one such fit, so the cohorts are worked out here.
    if not sample.has("cohort"):
        sample = complete_timing(sample)
    treated = sample.values("treatment") == 1
    cohorts = cohort_numbers(sample)
    rows, keys = keys_of("cells", UNBOUNDED, treated, cohorts, sample.times())
    is_treated = treated[rows]
    cells, _ = numbered(rows[is_treated], keys[is_treated], sample.n_rows)

    # Each row counts with its weight times that of its unit in its period.
    unit_periods = sample.factor("unit").cross(sample.factor("time"))
    weights = weighted(unit_periods.totals(sample.weights)[unit_periods.codes], sample.weights)
    means = cells.sums(first.adjusted, weights) * reciprocal(cells.totals(weights))
    centred = first.adjusted - means[cells.codes]

    stages = [copy(stage) for stage in scores.seconds]
    for stage in stages:
        stage.residuals = np.where(treated, centred, stage.residuals)
    warn_of_small_cohorts(sample, cells, "the imputation variance", corrected=False)
    return replace(scores, seconds=tuple(stages))
