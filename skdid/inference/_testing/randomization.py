"""The randomisation test."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skdid._learning.wrappers import without_repeats
from skdid._utils.messages import listing, warn
from skdid._utils.params import check_integer, check_jobs, check_number, draw_seed
from skdid._utils.typing import Columns, Data, Floats, Ints, Seed
from skdid.exceptions import FailedReplicatesWarning, InferenceWarning, ParameterError
from skdid.inference._refit import Refitted, resolved
from skdid.inference._resampling.assignments import Assignments
from skdid.inference._testing.hypothesis import HypothesisTest
from skdid.inference._testing.inversion import FINE_GRID, accepted, as_extreme
from skdid.inference._testing.reassigned import Reassigned

#: Where the interval is sought if each value needs new fits, in spreads of the draws.
_COARSE_GRID = np.array([-64, -6, 0, 6, 64])


@dataclass(frozen=True)
class RandomizationTest(HypothesisTest):
    """The result of `randomization_test`: a `HypothesisTest` of a t statistic, or of the estimate.

    Attributes
    ----------
    estimate : float
        The estimate of the term.
    ci_low, ci_high : float
        The smallest and largest constant effects that the test does not reject. They are infinite
        if it cannot reject, and NaN if adding a constant effect to y does not add it to the term.
    smallest_p_value : float
        The least p-value that the design and the number of draws allow.
    n_draws : int
        The number of assignments used.
    enumerated : bool
        Whether those were all there are, so that the p-value has no simulation error.
    """

    estimate: float
    ci_low: float
    ci_high: float
    smallest_p_value: float
    n_draws: int
    enumerated: bool


@without_repeats
def randomization_test(
    estimator: BaseEstimator,
    X: Data,
    y: Data = None,
    term: Any = None,
    *,
    treatment: Columns = None,
    time: Columns = None,
    strata: Columns = None,
    n_draws: int = 999,
    alpha: float | None = 0.05,
    sample_weight: Data = None,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> RandomizationTest:
    """Test that treatment has no effect, by handing each cluster's treatment to another cluster.

    A cluster hands on its whole path, so the number treated in each period stays. The test is exact
    if every such assignment was equally likely, however few clusters are treated. Its statistic is
    the estimate over its sandwich standard error, which helps if clusters differ in size (MacKinnon
    and Webb, 2020). Where the fit has no such standard error, it is the estimate. With an
    instrument, that is reassigned, and the statistic is of its own effect on y.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        The specification. It need not be fitted, and is not changed. Without `cluster`, its units
        are reassigned, or else single rows. Earlier steps and a search are not repeated.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    y : array-like of shape (n_samples,) or str, default=None
        The outcome, or its column. None means the column that `fit` was told.
    term : str or dict, default=None
        A term, or weights by term. None means the overall effect, or the only coefficient.
    treatment : column or list of columns, default=None
        What is reassigned. None means the estimator's instruments, cohort, treatment or group; in a
        regression, the term's column. Products and formulas follow. List any other column that you
        made from the assignment, such as event-time dummies.
    time : column, default=None
        The period, by which paths are aligned. None means the estimator's, or an absorbed effect.
        Where a cluster lacks a period, its path stays as it was.
    strata : column or list of columns, default=None
        Treatment is reassigned only among the clusters of a stratum.
    n_draws : int, default=999
        The number of assignments. If there are no more than this, each is used once instead.
    alpha : float or None, default=0.05
        One minus the level of the interval. None skips it. That saves most of the work for an
        estimator that is not linear in y, which is fitted anew for each value that is tried.
    sample_weight : array-like of shape (n_samples,) or str, default=None
        The weights, or their column. Required if `fit` was given their values.
    random_state : int, Generator or RandomState, default=None
        The seed.
    n_jobs : int, default=None
        The number of joblib workers. It never changes the result.
    verbose : int, default=0
        If positive, show progress.

    Returns
    -------
    test : RandomizationTest
        The p-value, and the interval that inverts the test.

    Examples
    --------
    >>> from skdid import WithinFE, randomization_test
    >>> from skdid.datasets import make_staggered_panel
    >>> data = make_staggered_panel(30, cohorts=[6], never_treated=0.94, random_state=0)
    >>> model = WithinFE(absorb=["unit", "time"], covariates="treated", cluster="unit")
    >>> test = randomization_test(model, data, "y")
    >>> print(f"p = {test.p_value:.3f} in {test.n_draws} assignments")
    p = 0.064 in 435 assignments
    """
    check_integer("n_draws", n_draws, 1)
    check_jobs(n_jobs, verbose)
    if alpha is not None:
        check_number("alpha", alpha, 0, 1)
    X, y, sample_weight = resolved(estimator, X, y, sample_weight, also=None)
    seed = draw_seed(random_state)
    model = Refitted.of(estimator, X, y, sample_weight).seeded(seed)
    refits = Reassigned.of(model, term, treatment, time).with_assignments(X, strata, n_draws, seed)
    refits = replace(refits, n_jobs=n_jobs, verbose=verbose)
    assignments = refits.assignments
    linear = refits.linear_draws(model.fit, with_slopes=alpha is not None)

    scale = 1.0 if refits.studentised else refits.scale

    def statistics(value: float) -> Floats:
        return refits.statistics(refits.draws_at(value) if linear is None else linear, value)

    def p_value(found: Floats) -> float:
        extreme = as_extreme(found[~np.isnan(found)], found[0], scale)
        if assignments.listed is not None:  # The real assignment is among the listed ones too.
            extreme = extreme[1:]
        return float(extreme.mean())

    found = statistics(0)
    estimate = float(model.contrast(term) @ model.fit.params[model.fit.estimated])
    if np.nanmax(np.abs(found - found[0])) <= 1e-12 * (abs(found[0]) + scale) and found.size > 3:
        raise ParameterError(
            f"Reassigning {listing(refits.labels)} changes nothing, because the estimator does not "
            "read it. Name in treatment the columns that it does read."
        )
    n_used = int((~np.isnan(found[1:])).sum())
    if n_used < assignments.size:
        warn(
            f"{assignments.size - n_used:,} of {assignments.size:,} assignments gave no estimate. "
            "The test is among the others.",
            FailedReplicatesWarning,
        )
    smallest = _smallest_p_value(assignments, refits.paths.kinds, n_used, alpha or 0.05)
    pieces: tuple[tuple[float, float], ...] = ()
    if alpha is not None and (slope := refits.per_effect(estimate)):
        grid, n_halvings = (_COARSE_GRID, 12) if linear is None else (FINE_GRID, 30)
        spread = refits.scale if refits.studentised else np.nanstd(found) or refits.scale
        grid = estimate + spread * grid
        pieces = accepted(lambda at: p_value(statistics(at / slope)) > alpha, grid, n_halvings)
    low, high = (pieces[0][0], pieces[-1][1]) if pieces else (np.nan, np.nan)
    return RandomizationTest(
        name=f"Randomisation test of the {'t statistic' if refits.studentised else 'estimate'}",
        statistic=float(found[0]),
        df=1,
        df_denom=None,
        p_value=p_value(found),
        estimate=estimate,
        ci_low=low,
        ci_high=high,
        smallest_p_value=smallest,
        n_draws=n_used,
        enumerated=assignments.listed is not None,
    )


def _smallest_p_value(assignments: Assignments, kinds: Ints, n_used: int, alpha: float) -> float:
    """If two paths split every stratum in halves, each assignment ties with its mirror image."""
    halves = np.bincount(assignments.strata, 2 * kinds - 1)
    has_mirror_images = kinds.max() == 1 and not halves.any()
    least = (2 if has_mirror_images else 1) / assignments.total
    # Beside random assignments, the real one counts as one more.
    n_counted = n_used + 1 if assignments.listed is None else n_used
    by_draws = 1 / max(n_counted, 1)
    if max(least, by_draws) > alpha:
        helps = least <= alpha and assignments.listed is None
        mend = "Raise n_draws." if helps else "More clusters, or fewer strata, are needed."
        warn(
            f"The p-value cannot fall below {max(least, by_draws):.3f}, so the test never rejects "
            f"at {alpha:g}. {mend}",
            InferenceWarning,
        )
    return max(least, by_draws)
