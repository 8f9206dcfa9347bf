"""The wild cluster bootstrap, computed from cluster scores."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skdid._learning.wrappers import without_repeats
from skdid._utils.messages import check_memory, quiet, warn
from skdid._utils.params import as_generator, check_integer, check_number, check_option
from skdid._utils.threads import row_blocks
from skdid._utils.typing import Data, Floats, Seed
from skdid.exceptions import FewClustersWarning, InferenceWarning, ParameterError
from skdid.inference._covariances.effective import effective_clusters
from skdid.inference._covariances.screening import screen
from skdid.inference._covariances.wild import Layout, wald_statistics
from skdid.inference._engine import check_clusters, infer
from skdid.inference._fit import Fit
from skdid.inference._refit import Refitted
from skdid.inference._testing.hypothesis import HypothesisTest
from skdid.inference._testing.inversion import FINE_GRID, accepted, as_extreme
from skdid.inference._testing.wald import quadratic_form

_ROOT5 = np.sqrt(5)
#: The values of each kind of weight, and their probabilities.
_WEIGHTS = {
    "rademacher": (np.array([-1.0, 1.0]), np.full(2, 1 / 2)),
    "webb": (np.outer([-1, 1], np.sqrt([0.5, 1, 1.5])).ravel(), np.full(6, 1 / 6)),
    "mammen": (np.array([1 - _ROOT5, 1 + _ROOT5]) / 2, np.array([5 + _ROOT5, 5 - _ROOT5]) / 10),
}
_BATCH_FLOATS = 2**20
#: The calibration study finds the test unreliable below this many, and one more for each term.
_FEW_CLUSTERS = 6


@dataclass(frozen=True)
class WildClusterTest(HypothesisTest):
    """The result of `wild_cluster_test`: a `HypothesisTest` whose statistic is the CR1 t or F.

    Attributes
    ----------
    estimate : float
        The estimate of the term. NaN for a joint test, which has no interval either.
    ci_low, ci_high : float
        The smallest and largest values that the test does not reject. They may be infinite.
    confidence_set : tuple of (float, float)
        All those values, as intervals. With weak instruments there may be several.
    n_bootstrap : int
        The number of weight patterns used.
    enumerated : bool
        Whether those were all there are, so that the p-value has no simulation error.
    """

    estimate: float
    ci_low: float
    ci_high: float
    confidence_set: tuple[tuple[float, float], ...]
    n_bootstrap: int
    enumerated: bool


@without_repeats
def wild_cluster_test(
    estimator: BaseEstimator,
    X: Data,
    y: Data = None,
    term: Any = None,
    value: Any = 0,
    *,
    weights: str = "rademacher",
    n_bootstrap: int = 9999,
    alpha: float | None = 0.05,
    sample_weight: Data = None,
    random_state: Seed = None,
) -> WildClusterTest:
    """Test coefficients by the wild cluster bootstrap, with the null imposed.

    For least squares this is the test of Cameron, Gelbach and Miller (2008), and for the endogenous
    regressor of TSLS, LIML or IVGMM that of Davidson and MacKinnon (2010). Both equal refitting on
    each draw, but work on cluster scores (Roodman, MacKinnon, Nielsen and Webb, 2019). All else
    gets the score bootstrap of Kline and Santos (2012). The p-value is the share of draws whose
    absolute statistic is at least the sample's; the sample counts as one draw.

    With multiway clusters, the statistic uses all dimensions, and the draws the one with fewest.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        A specification with `cluster`. It need not be fitted, and is not changed.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    y : array-like of shape (n_samples,) or str, default=None
        The outcome, or its column. None means the column that `fit` was told.
    term : str, dict or list of these, default=None
        A term, or weights by term; several for a joint test. None means the overall effect, or the
        only coefficient.
    value : float or array-like, default=0
        Their values under the null.
    weights : {"rademacher", "webb", "mammen"}, default="rademacher"
        The distribution of the clusters' multipliers. Prefer "webb" below about ten clusters.
    n_bootstrap : int, default=9999
        The number of draws. If there are no more patterns than this, each is used once instead.
    alpha : float or None, default=0.05
        One minus the level of the interval. None skips the interval, which is most of the work.
    sample_weight : array-like of shape (n_samples,) or str, default=None
        The weights, or their column. Required if `fit` was given their values.
    random_state : int, Generator or RandomState, default=None
        The seed.

    Returns
    -------
    test : WildClusterTest
        The p-value, and the interval that inverts the test.

    Examples
    --------
    >>> from skdid import WithinFE, wild_cluster_test
    >>> from skdid.datasets import make_staggered_panel
    >>> data = make_staggered_panel(n_units=12, growth=0, cohort_gap=0, random_state=0)
    >>> model = WithinFE(absorb=["unit", "time"], covariates="treated", cluster="unit")
    >>> test = wild_cluster_test(model, data, data["y"], "treated")
    >>> print(f"p = {test.p_value:.3f}, [{test.ci_low:.2f}, {test.ci_high:.2f}]", test.enumerated)
    p = 0.079, [-0.10, 1.52] True
    """
    check_option("weights", weights, _WEIGHTS)
    check_integer("n_bootstrap", n_bootstrap, 1)
    if alpha is not None:
        check_number("alpha", alpha, 0, 1)
    model = Refitted.of(estimator, X, y, sample_weight)
    fit = model.fit
    clusters = model.fit.sample.factors("cluster")
    if not clusters:
        raise ParameterError("wild_cluster_test needs an estimator with a column in cluster.")
    check_clusters("CR1", clusters)
    if not fit.has_analytic_variance:
        raise ParameterError("This model has no valid scores. Use skdid.bootstrap instead.")
    with quiet():
        estimates = infer(fit, "CR1")
    rows, null = estimates.restrictions(term, value)
    layout = Layout.of(clusters)
    contrasts = rows[:, fit.estimated].T
    draws = _Draws(*_WEIGHTS[weights], layout, n_bootstrap, as_generator(random_state))
    estimate, vcov = estimates.combine(rows)
    lost = np.isnan(estimates.df)
    for cluster in clusters:
        lost |= np.any(screen(fit, cluster, model.estimator._estimate), axis=0)
    joint = len(rows) > 1
    p_value = np.nan
    statistic = quadratic_form(estimate - null, vcov) / len(rows)
    if not joint:  # From F to t.
        statistic = np.sign(estimate - null)[0] * np.sqrt(statistic)
    pieces: tuple[tuple[float, float], ...] = ()
    if rows[:, lost].any():
        warn("The term has no clustered variance, so the test is NaN.", InferenceWarning)
        statistic = np.nan
    elif not np.isnan(statistic):
        _warn_of_size(fit, contrasts, draws, weights, alpha or 0.05)
        if joint:
            found = wald_statistics(fit.scores, layout, contrasts, estimate - null, draws.batches())
            p_value = draws.p_value(found)
        else:
            statistics = fit.wild_statistics(layout, contrasts[:, 0], draws.batches())
            p_value = draws.p_value(statistics((estimate - null)[0]))
            if alpha is not None:
                scale = np.linalg.norm(fit.scores.totals(layout.drawn) @ contrasts)
                grid = estimate + scale * FINE_GRID
                pieces = accepted(
                    lambda x: draws.p_value(statistics(estimate[0] - x)) > alpha, grid
                )
    low, high = (pieces[0][0], pieces[-1][1]) if pieces else (np.nan, np.nan)
    return WildClusterTest(
        name=f"Wild cluster bootstrap {'F' if joint else 't'} ({weights})",
        statistic=float(statistic),
        df=len(rows),
        df_denom=None,
        p_value=p_value,
        estimate=np.nan if joint else float(estimate[0]),
        ci_low=low,
        ci_high=high,
        confidence_set=pieces,
        n_bootstrap=draws.size,
        enumerated=draws.enumerated,
    )


def _warn_of_size(fit: Fit, contrasts: Floats, draws: _Draws, weights: str, alpha: float) -> None:
    """Warn where the test cannot reject at all, or where few clusters carry its terms."""
    drawn = draws.layout.drawn
    # A pattern that gives all clusters the same multiplier repeats the sample's statistic.
    repeats = float(np.sum(draws.chances**drawn.size))
    least = repeats if draws.enumerated else max(repeats, 1 / (draws.size + 1))
    if least > alpha:
        if repeats <= alpha:
            mend = "Raise n_bootstrap."
        elif 6.0 ** (1 - drawn.size) <= alpha:  # That chance, under Webb's six values.
            mend = "Use weights='webb'."
        else:
            mend = "No weights help with so few."
        warn(
            f"With {weights} weights, {drawn.size} clusters and {draws.size:,} draws, the p-value "
            f"cannot fall below about {least:.3f}, so the test never rejects at {alpha:g}. {mend}",
            InferenceWarning,
        )
    count = effective_clusters(fit.scores.leverage(drawn, contrasts)).min()
    if count < min(_FEW_CLUSTERS + contrasts.shape[1], 0.7 * drawn.size):
        warn(
            f"Only {count:.1f} of the {drawn.size:,} clusters effectively carry this test, so it "
            "may reject far too rarely, or too often. Compare with cov_type='jackknife_df'.",
            FewClustersWarning,
        )


class _Draws:
    """The clusters' multipliers: every pattern if there are few, else random ones."""

    def __init__(
        self, values: Floats, chances: Floats, layout: Layout, most: int, rng: np.random.Generator
    ) -> None:
        self.values = values
        self.chances = chances
        self.layout = layout
        self.rng = rng
        self.enumerated = layout.drawn.size < 64 and values.size**layout.drawn.size <= most
        self.size = values.size**layout.drawn.size if self.enumerated else most
        check_memory(8.0 * self.size, f"{self.size:,} draws", "Lower n_bootstrap.")
        self._mass = np.ones(self.size)

    def batches(self) -> Iterator[Floats]:
        """Yield arrays with a row for each draw, after a row of ones for the sample itself."""
        n_clusters = self.layout.drawn.size
        n_values = self.values.size
        yield np.ones((1, n_clusters))
        for part in row_blocks(self.size, max(_BATCH_FLOATS // self.layout.cells.size, 1)):
            numbers = np.arange(self.size)[part, None]
            if self.enumerated:  # A pattern is the digits of its number.
                picks = numbers // n_values ** np.arange(n_clusters) % n_values
                self._mass[part] = self.chances[picks].prod(axis=1)
            else:
                uniform = self.rng.random((numbers.size, n_clusters))
                picks = np.searchsorted(np.cumsum(self.chances)[:-1], uniform)
            yield self.values[picks]

    def p_value(self, statistics: Floats) -> float:
        """Return the share of the statistics that are as large as the first, the sample's."""
        extreme = as_extreme(statistics[1:], statistics[0], 1.0)
        if self.enumerated:
            return min(float(self._mass[extreme].sum()), 1.0)
        return float(extreme.sum() + 1) / (self.size + 1)
