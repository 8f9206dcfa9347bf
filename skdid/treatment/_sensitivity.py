"""How far an omitted confounder could move an estimate."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize
from sklearn.base import BaseEstimator

from skdid._core.regression.linear import LinearFit
from skdid._data.sample import Sample
from skdid._interface import Specification
from skdid._learning.wrappers import without_repeats
from skdid._linalg.groups import weighted
from skdid._utils.params import check_number
from skdid._utils.typing import Data, Floats
from skdid.exceptions import ParameterError
from skdid.inference._covariances.scores import InfluenceScores
from skdid.inference._estimates import critical_value
from skdid.inference._fit import Fit
from skdid.inference._refit import Refitted
from skdid.treatment._benchmarks import (
    as_strong_as,
    benchmark_sets,
    made_from,
    refit_without,
    warn_of_derived,
)
from skdid.treatment._moments import confounding, has_moments

_ALMOST_ONE = 1 - 1e-9


class _Scale(NamedTuple):
    """An estimate, the scale of its bias, and the noise of both."""

    estimate: float
    scale: float
    vcov: Floats
    critical: float
    #: The residual degrees of freedom, for least squares; else None.
    residual_df: float | None

    def bounds(self, r2_outcome: Any, r2_treatment: Any, rho: float) -> dict[str, Any]:
        factor = abs(rho) * np.sqrt(r2_outcome * r2_treatment / (1 - r2_treatment))
        found = {}
        for sign, bound, limit in ((-1, "lower", "ci_low"), (1, "upper", "ci_high")):
            (own, shared), (_, other) = self.vcov
            variance = own + 2 * sign * factor * shared + factor**2 * other
            if df := self.residual_df:  # The confounder would also change the standard error.
                variance = variance * (1 - r2_outcome) / (1 - r2_treatment) * df / (df - 1)
            found[bound] = self.estimate + sign * factor * self.scale
            found[limit] = found[bound] + sign * self.critical * np.sqrt(variance)
        return {key: found[key] for key in ("lower", "upper", "ci_low", "ci_high")}

    def robustness(self, of_interval: bool, rho: float) -> float:
        """Find the two equal shares at which the bound or its limit reaches zero."""
        key = [["upper", "lower"], ["ci_high", "ci_low"]][of_interval][int(self.estimate > 0)]

        def margin(share: float) -> float:
            return np.sign(self.estimate) * self.bounds(share, share, rho)[key]

        if np.isnan(margin(0)):
            return np.nan
        if margin(0) <= 0 or margin(_ALMOST_ONE) >= 0:
            return float(margin(0) > 0)
        return float(optimize.brentq(margin, 0, _ALMOST_ONE, xtol=1e-14))


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The result of `sensitivity`.

    Attributes
    ----------
    estimate : float
        The estimate, without any confounder.
    robustness_value : float
        The share of both residual variances that a confounder must explain to bring it to zero.
    robustness_value_alpha : float
        The share at which its interval reaches zero.
    table : DataFrame
        A row for the stated confounder, and one for each benchmark. The columns are the shares
        `r2_outcome` and `r2_treatment`, the bounds `lower` and `upper`, and their limits `ci_low`
        and `ci_high`.
    rho : float
        The correlation that was assumed.
    """

    estimate: float
    robustness_value: float
    robustness_value_alpha: float
    table: pd.DataFrame
    rho: float
    _scale: _Scale = field(repr=False)

    def bounds(self, r2_outcome: Any, r2_treatment: Any) -> pd.DataFrame:
        """Tabulate the bounds for other shares, which may be arrays."""
        return _table(self._scale, r2_outcome, r2_treatment, self.rho)


def _table(scale: _Scale, r2_outcome: Any, r2_treatment: Any, rho: float) -> pd.DataFrame:
    first, second = (x.ravel() for x in np.broadcast_arrays(r2_outcome, r2_treatment))
    for name, shares in (("r2_outcome", first), ("r2_treatment", second)):
        for share in (shares.min(), shares.max()):
            check_number(name, share, 0, 1, "[)")
    columns = {"r2_outcome": first, "r2_treatment": second, **scale.bounds(first, second, rho)}
    return pd.DataFrame(columns)


@without_repeats
def sensitivity(
    estimator: BaseEstimator,
    X: Data,
    y: Data = None,
    term: Any = None,
    benchmark: Any = None,
    *,
    r2_outcome: float = 0.03,
    r2_treatment: float = 0.03,
    multiple: float = 1,
    rho: float = 1,
    alpha: float = 0.05,
    sample_weight: Data = None,
) -> Sensitivity:
    """Bound the bias from a confounder that is not among the covariates.

    Its strength is two shares: of the outcome's unexplained variance, and of the treatment's. For
    least squares the bounds are Cinelli and Hazlett's (2020), and each limit is the end of a
    two-sided interval. For the others they are those of Chernozhukov, Cinelli, Newey, Sharma and
    Syrgkanis (2022), and each limit is one-sided. The limits use the estimator's covariance.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        `WithinFE`, `DoublyRobustATE`, `PartiallyLinear` without instruments, or an adjusted
        `DifferenceInDifferences` on a panel. It need not be fitted, and is not changed.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    y : array-like of shape (n_samples,) or str, default=None
        The outcome, or its column. None means the column that `fit` was told.
    term : str or dict, default=None
        A term, or weights by term. None means the overall effect, or the only coefficient.
    benchmark : covariate or list, default=None
        Each gets a row for a confounder as strong as itself, which takes one more fit. A list
        within the list counts as one.
    r2_outcome, r2_treatment : float, default=0.03
        The stated confounder's shares. With a propensity model, the second is its share of the
        variance of the inverse-propensity weights.
    multiple : float, default=1
        How many times as strong as each benchmark the confounder is.
    rho : float, default=1
        The correlation between what it adds to the outcome and to the treatment. One is the worst.
    alpha : float, default=0.05
        One minus the level of the limits.
    sample_weight : array-like of shape (n_samples,) or str, default=None
        The weights, or their column. Required if `fit` was given their values.

    Returns
    -------
    result : Sensitivity
        The bounds, their limits, and the robustness values.

    Examples
    --------
    >>> from skdid import DoublyRobustATE, sensitivity
    >>> from skdid.datasets import make_confounded
    >>> model = DoublyRobustATE(treatment="treated", covariates=["x0", "x1", "x2"])
    >>> result = sensitivity(model, make_confounded(2000, random_state=0), "y")
    >>> round(result.robustness_value, 2)
    0.39
    """
    check_number("multiple", multiple, 0)
    check_number("rho", rho, -1, 1, "[]")
    check_number("alpha", alpha, 0, 0.5)
    for name, share in (("r2_outcome", r2_outcome), ("r2_treatment", r2_treatment)):
        check_number(name, share, 0, 1, "[)")
    model = Refitted.of(estimator, X, y, sample_weight)
    fit = model.fit
    final = model.estimator
    linear = isinstance(fit, LinearFit) and fit.linear_in_y
    instrumented = any(map(fit.sample.has, ("endog", "instrument", "instruments")))
    if instrumented or not (linear or has_moments(fit)):
        raise ParameterError(
            "sensitivity needs WithinFE, DoublyRobustATE, PartiallyLinear without instruments, or "
            "DifferenceInDifferences. For an instrument, assess its own effect on the outcome."
        )
    measure = _Measure(final, {name: x for name, x in model.weights(term).items() if x})
    scale = measure.scale(fit, alpha)
    full = measure.variances(fit)
    shares = {"stated": (r2_outcome, r2_treatment)}
    for names in benchmark_sets(benchmark):
        gone = made_from(fit.sample, names, measure.weights)
        short = measure.variances(refit_without(fit.sample, gone, final._estimate))
        if model.wrapper is not None:
            warn_of_derived(fit.sample, names)
        gains = np.maximum([short[0] / full[0] - 1, full[1] / short[1] - 1], 0)
        label = ", ".join(names)
        if multiple != 1:
            label = f"{multiple:g} x {label}"
        shares[label] = as_strong_as(label, gains[0], gains[1], multiple, linear)
    first, second = np.transpose(list(shares.values()))
    table = _table(scale, first, second, rho).set_axis(list(shares))
    robustness = scale.robustness(False, rho), scale.robustness(True, rho)
    return Sensitivity(scale.estimate, *robustness, table, rho, scale)


@dataclass(frozen=True, eq=False)
class _Measure:
    estimator: Specification
    weights: dict[str, float]

    def _contrast(self, fit: Fit) -> Floats:
        return np.array([self.weights.get(name, 0.0) for name in fit.names])[fit.estimated]

    def variances(self, fit: Fit) -> Floats:
        """Return the two factors of the squared scale: the outcome's, and the treatment's."""
        contrast = self._contrast(fit)
        if isinstance(fit, LinearFit):
            scores = fit.scores
            return np.array(
                [scores.residual_sum_of_squares, contrast @ scores.unit_covariance @ contrast]
            )
        return np.average(confounding(fit, contrast), axis=1, weights=fit.sample.weights)

    def scale(self, fit: Fit, alpha: float) -> _Scale:
        estimator = self.estimator
        if not isinstance(fit, LinearFit):
            both = self.with_scale(fit)
            found = estimator._covariances.infer_related(
                both, self, estimator._covariances.for_tests_of(fit)
            )
            critical = float(critical_value(found.df[0], 2 * alpha))
            return _Scale(float(both.params[0]), float(both.params[1]), found.vcov, critical, None)
        found = estimator._covariances.infer_related(
            fit, estimator._estimate, estimator._covariances.for_tests_of(fit)
        )
        row = found.lincom([self.weights], 0, alpha).iloc[0]
        return _Scale(
            float(row["estimate"]),
            float(np.sqrt(self.variances(fit).prod())),
            np.diag([row["std_error"] ** 2, 0]),
            float(critical_value(row["df"], alpha)),
            max(fit.scores.n_obs - fit.scores.n_parameters(), 2),
        )

    def __call__(self, sample: Sample) -> Fit:
        return self.with_scale(self.estimator._estimate(sample))

    def with_scale(self, fit: Fit) -> Fit:
        """Make a fit of two parameters: the effect, and the scale of its bias."""
        contrast = self._contrast(fit)
        sample = fit.sample
        scores = fit.scores
        parts = np.array(confounding(fit, contrast))
        means = np.average(parts, axis=1, weights=sample.weights)
        scale = np.sqrt(means.prod())
        shares = weighted(np.ones(sample.n_rows), sample.weights)
        influence = scale / 2 * (parts.T / means - 1).sum(axis=1) * shares / shares.sum()
        loadings = np.sqrt(scores.leverage(None, contrast[:, None])[:, 0])
        extra = contrast @ (scores.extra_covariance() + np.zeros((contrast.size,) * 2)) @ contrast
        both = InfluenceScores(
            values=np.column_stack([scores.totals(None) @ contrast, influence]),
            loadings=np.column_stack([loadings, np.sqrt(shares) / shares.sum()]),
            n_fitted=scores.n_parameters(),
            extra=np.diag([extra, 0]),
        )
        params = np.array([contrast @ fit.params[fit.estimated], scale])
        names = (" + ".join(self.weights), "the scale of its bias")
        return Fit(sample=sample, names=names, n_coef=1, params=params, scores=both, headline=0)
