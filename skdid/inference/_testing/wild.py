"""The wild cluster bootstrap, computed from cluster scores."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from skdid._utils.messages import quiet, warn
from skdid._utils.params import as_generator, check_integer, check_number, check_option
from skdid._utils.threads import row_blocks
from skdid._utils.typing import Data, Floats, Seed
from skdid.exceptions import InferenceWarning, ParameterError
from skdid.inference._covariances.safeguards import screen
from skdid.inference._engine import infer
from skdid.inference._refit import Refitted
from skdid.inference._testing.hypothesis import HypothesisTest

_ROOT5 = np.sqrt(5)
#: The values of each kind of weight, and their probabilities.
_WEIGHTS = {
    "rademacher": (np.array([-1.0, 1.0]), np.full(2, 1 / 2)),
    "webb": (np.outer([-1, 1], np.sqrt([0.5, 1, 1.5])).ravel(), np.full(6, 1 / 6)),
    "mammen": (np.array([1 - _ROOT5, 1 + _ROOT5]) / 2, np.array([5 + _ROOT5, 5 - _ROOT5]) / 10),
}
_BATCH_FLOATS = 2**20
#: How far from the estimate the interval is sought, in standard errors.
_SEARCH = np.concatenate([np.arange(0, 8, 0.25), 8 * 2 ** np.arange(0, 14, 0.5)])


@dataclass(frozen=True)
class WildClusterTest(HypothesisTest):
    """The result of `wild_cluster_test`: a `HypothesisTest` whose statistic is the CR1 t.

    Attributes
    ----------
    estimate : float
        The estimate of the term.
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


def wild_cluster_test(
    estimator: Any,
    X: Data,
    y: Data = None,
    term: Any = None,
    value: float = 0,
    *,
    weights: str = "rademacher",
    n_bootstrap: int = 9999,
    alpha: float | None = 0.05,
    sample_weight: Data = None,
    random_state: Seed = None,
) -> WildClusterTest:
    """Test a coefficient by the wild cluster bootstrap, with the null imposed.

    For least squares this is the test of Cameron, Gelbach and Miller (2008), and for two-stage
    least squares that of Davidson and MacKinnon (2010). Both equal refitting on each draw, but
    work on cluster scores (Roodman, MacKinnon, Nielsen and Webb, 2019). Other estimators get the
    score bootstrap of Kline and Santos (2012). The p-value is the share of draws whose absolute t
    statistic is at least the sample's; the sample counts as one draw.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        A specification with one column in `cluster`. It need not be fitted, and is not changed.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    y : array-like of shape (n_samples,) or str, default=None
        The outcome, or its column. None means the column that `fit` was told.
    term : str or dict, default=None
        A term, or weights by term. None means the overall effect, or the only coefficient.
    value : float, default=0
        Its value under the null.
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
    check_number("value", value)
    model = Refitted.of(estimator, X, y, sample_weight)
    fit, cluster, contrast = model.fit, model.cluster("wild_cluster_test"), model.contrast(term)
    if not fit.analytic:
        raise ParameterError("This model has no valid scores. Use skdid.bootstrap instead.")
    draws = _Draws(*_WEIGHTS[weights], cluster.size, n_bootstrap, as_generator(random_state))
    estimate = float(contrast @ fit.params[fit.estimated])
    lost = screen(fit, cluster, model.estimator._estimate, count_clusters=False)
    lost |= fit.lone_terms(cluster)
    with quiet():
        stderr = infer(fit, "CR1").lincom([model.weights(term)], 0, 0.05)["std_error"].item()
    p_value = np.nan
    pieces: tuple[tuple[float, float], ...] = ()
    if np.isnan(stderr) or contrast[lost[fit.estimated]].any():
        warn("The term has no clustered variance, so the test is NaN.", InferenceWarning)
        stderr = np.nan
    else:
        scale = float(np.linalg.norm(fit.scores.totals(cluster) @ contrast))
        statistics = fit.wild_statistics(cluster, contrast, draws.batches())

        def p_of(gap: float) -> float:
            return draws.share(np.abs(statistics(gap)) >= abs(gap) / scale * (1 - 1e-9))

        p_value = p_of(estimate - value)
        if alpha is not None:
            grid = estimate + scale * np.concatenate([-_SEARCH[:0:-1], _SEARCH])
            pieces = _accepted(lambda null: p_of(estimate - null) > alpha, grid)
    name = f"Wild cluster bootstrap t ({weights})"
    statistic = float((estimate - value) / stderr)
    low, high = (pieces[0][0], pieces[-1][1]) if pieces else (np.nan, np.nan)
    return WildClusterTest(
        name, statistic, 1, None, p_value, estimate, low, high, pieces, draws.size, draws.enumerated
    )


class _Draws:
    """The clusters' multipliers: every pattern if there are few, else random ones."""

    def __init__(
        self, values: Floats, chances: Floats, n_clusters: int, most: int, rng: np.random.Generator
    ) -> None:
        self.values, self.chances, self.n_clusters, self.rng = values, chances, n_clusters, rng
        self.enumerated = n_clusters < 64 and values.size**n_clusters <= most
        self.size = values.size**n_clusters if self.enumerated else most
        self._mass = np.ones(self.size)

    def batches(self) -> Iterator[Floats]:
        """Yield arrays with a row for each draw."""
        for part in row_blocks(self.size, max(_BATCH_FLOATS // self.n_clusters, 1)):
            numbers = np.arange(self.size)[part, None]
            if self.enumerated:
                picks = numbers // self.values.size ** np.arange(self.n_clusters) % self.values.size
                self._mass[part] = self.chances[picks].prod(axis=1)
            else:
                uniform = self.rng.random((numbers.size, self.n_clusters))
                picks = np.searchsorted(np.cumsum(self.chances)[:-1], uniform)
            yield self.values[picks]

    def share(self, extreme: Any) -> float:
        if self.enumerated:
            return min(float(self._mass[extreme].sum()), 1.0)
        return float(extreme.sum() + 1) / (self.size + 1)


def _accepted(accepts: Callable[[float], bool], grid: Floats) -> tuple[tuple[float, float], ...]:
    """Return the accepted intervals. One that reaches an end of the grid is unbounded."""
    inside = np.array([accepts(value) for value in grid])
    ends = [-np.inf] * int(inside[0])
    for i in np.flatnonzero(np.diff(inside)):
        low, high = grid[i : i + 2]
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (middle, high) if accepts(middle) == inside[i] else (low, middle)
        ends.append(float(low if inside[i] else high))
    ends += [np.inf] * int(inside[-1])
    return tuple(zip(ends[::2], ends[1::2], strict=True))
