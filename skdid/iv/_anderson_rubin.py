"""Inference on endogenous regressors that holds however weak the instruments are."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator

from skdid._learning.wrappers import without_repeats
from skdid._utils.messages import counted, quiet, warn
from skdid._utils.params import check_number
from skdid._utils.typing import Data, Floats
from skdid.exceptions import FewClustersWarning, ParameterError
from skdid.inference._engine import check_clusters
from skdid.inference._estimates import null_values
from skdid.inference._refit import Refitted
from skdid.inference._testing.hypothesis import HypothesisTest, f_test
from skdid.inference._testing.wald import TOLERATED_RATE
from skdid.iv._auxiliary import Auxiliary
from skdid.iv._fit import IVFit
from skdid.iv._inversion import Interval, rescaled, where_definite
from skdid.iv._jive.anderson_rubin import JackknifeTest
from skdid.iv._jive.fit import JackknifeFit
from skdid.iv._strength import MANY_INSTRUMENTS


@dataclass(frozen=True)
class AndersonRubinTest(HypothesisTest):
    """The result of `anderson_rubin_test`: a `HypothesisTest`, with a confidence set.

    Attributes
    ----------
    confidence_set : tuple of (float, float), or None
        The values that the test does not reject, as intervals in rising order. They are unbounded
        if the instruments may be irrelevant, and there are none if the data reject every value.
        None with several endogenous regressors, multiway clusters or Moulton's covariance.
    """

    confidence_set: tuple[tuple[float, float], ...] | None


@without_repeats
def anderson_rubin_test(
    estimator: BaseEstimator,
    X: Data,
    y: Data = None,
    value: Any = 0,
    *,
    alpha: float = 0.05,
    sample_weight: Data = None,
) -> AndersonRubinTest:
    """Test the endogenous regressors' coefficients, robustly to weak instruments.

    This is the F test of the excluded instruments in the regression of ``y - endog @ value`` on
    all instruments (Anderson and Rubin, 1949), under the estimator's covariance; under its default
    one if that is the bootstrap, or a multiway jackknife. The ends of the confidence set are exact
    roots, not points of a grid. It uses the instruments as given, never a learned first stage.

    That test rejects too often if the instruments are many for the rows or clusters, and then
    warns. For `JIVE`, this is the jackknife test of Mikusheva and Sun (2022), which does not.

    For `DoublyRobustLATE`, it tests that the instrument's effect on y is `value` times its effect
    on treatment.

    Parameters
    ----------
    estimator : TSLS, LIML, IVGMM, JIVE or DoublyRobustLATE, or a Pipeline or search ending in one
        The specification. It need not be fitted, and is not changed.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    y : array-like of shape (n_samples,) or str, default=None
        The outcome, or its column. None means the column that `fit` was told.
    value : float or array-like of shape (n_endog,), default=0
        The coefficients under the null.
    alpha : float, default=0.05
        One minus the level of the confidence set.
    sample_weight : array-like of shape (n_samples,) or str, default=None
        The weights, or their column. Required if `fit` was given their values.

    Returns
    -------
    test : AndersonRubinTest
        The test, and the set that inverts it.

    References
    ----------
    Anderson, T. W. and Rubin, H. (1949). Estimation of the parameters of a single equation in a
    complete system of stochastic equations. Annals of Mathematical Statistics, 20(1), 46-63.

    Mikusheva, A. and Sun, L. (2022). Inference with many weak instruments. Review of Economic
    Studies, 89(5), 2663-2686.

    Examples
    --------
    >>> import numpy as np
    >>> from skdid import TSLS, anderson_rubin_test
    >>> from skdid.datasets import make_iv
    >>> data = make_iv(500, strength=0.0, random_state=0)
    >>> model = TSLS(endog="w", instruments=["z0", "z1"], covariates="x0")
    >>> np.round(anderson_rubin_test(model, data, data["y"]).confidence_set, 2)
    array([[-inf,  inf]])
    """
    check_number("alpha", alpha, 0, 1)
    model = Refitted.of(estimator, X, y, sample_weight)
    if "instrument" in model.estimator.get_params(deep=False):  # DoublyRobustLATE.
        return _of_a_ratio(model, value, alpha)
    # The test uses the instruments as given, so any learners are switched off.
    model = model.changed(first_stage_model=None, variance_model=None, cv="auto")
    fit = model.fit
    if isinstance(fit, JackknifeFit):
        return _by_jackknife(fit, value, alpha)
    if not isinstance(fit, IVFit):
        raise ParameterError(
            "anderson_rubin_test needs TSLS, LIML, IVGMM, JIVE or DoublyRobustLATE."
        )
    return _by_regression(Auxiliary.of(fit, model.estimator), value, alpha)


def _with_set(
    test: HypothesisTest, confidence_set: tuple[Interval, ...] | None
) -> AndersonRubinTest:
    return AndersonRubinTest(
        test.name, test.statistic, test.df, test.df_denom, test.p_value, confidence_set
    )


def _by_regression(aux: Auxiliary, value: Any, alpha: float) -> AndersonRubinTest:
    """Regress the errors under the null on the instruments."""
    fit = aux.fit
    clusters = fit.sample.factors("cluster")
    check_clusters(aux.cov_type, clusters)
    endogenous = fit.equation.endogenous
    null = null_values(value, fit.equation.names_of(endogenous))
    errors = fit.system.combination([*endogenous, -1], [*-null, 1])  # y - endog @ null.
    test = aux.test("Anderson-Rubin F", *aux.on_instruments(errors), is_requested=True)
    _warn_of_size(aux, test)
    if aux.cov_type == "CR2":
        aux.warn_of_short_cr2()
    confidence_set = None
    # The exact set needs a covariance that is quadratic in the null.
    is_quadratic = len(clusters) < 2 and aux.cov_type not in ("moulton", "Conley")
    if endogenous.size == 1 and is_quadratic and not np.isnan(test.p_value):
        with quiet():
            confidence_set = _confidence_set(aux, alpha)
    return _with_set(test, confidence_set)


def _warn_of_size(aux: Auxiliary, test: HypothesisTest) -> None:
    if np.isnan(test.p_value):
        return
    rate = aux.actual_size(test)
    if rate <= TOLERATED_RATE:
        return
    n_dimensions = len(aux.fit.sample.factors("cluster"))
    advice = "Fit with cov_type='jackknife_df'"
    if n_dimensions > 1:
        advice += " and one column in cluster"
    elif test.df > MANY_INSTRUMENTS:
        advice = "Test with skdid.JIVE, whose test is made for many instruments"
    warn(
        f"With {counted(int(test.df), 'instrument')} and so few effective "
        f"{'clusters' if n_dimensions else 'rows'}, this test rejects too often: about "
        f"{rate:.0%} of true nulls at the 5% level. {advice}.",
        FewClustersWarning,
    )


def _by_jackknife(fit: JackknifeFit, value: Any, alpha: float) -> AndersonRubinTest:
    names = fit.equation.names_of(fit.equation.endogenous)
    tests = JackknifeTest.of(fit)
    test = tests.at(null_values(value, names))
    confidence_set = None
    if len(names) == 1 and not np.isnan(test.p_value):
        confidence_set = tests.confidence_set(alpha)
    return _with_set(test, confidence_set)


def _of_a_ratio(model: Refitted, value: Any, alpha: float) -> AndersonRubinTest:
    """Test that the numerator is `value` times the denominator.

    The fit's parameters are the ratio, its numerator and its denominator.
    """
    fit = model.fit
    estimator = model.estimator
    cov_type = estimator._covariances.for_tests_of(fit)
    estimates = estimator._covariances.infer_related(fit, estimator._estimate, cov_type)
    (null,) = null_values(value, fit.names[:1])
    df = estimates.df[1:].min()
    parts = estimates.params[1:]
    vcov = estimates.vcov[1:, 1:]
    contrast = np.array([1, -null])
    statistic = (contrast @ parts) ** 2 / (contrast @ vcov @ contrast)
    confidence_set = None
    if np.isfinite(statistic * df):
        critical = special.fdtri(1, df, 1 - alpha)
        confidence_set = _fieller_set(fit.params[0], parts, vcov, critical)
    test = f_test(f"Anderson-Rubin F ({estimates.cov_type})", statistic, 1, df)
    return _with_set(test, confidence_set)


def _fieller_set(
    ratio: float, parts: Floats, vcov: Floats, critical: float
) -> tuple[Interval, ...]:
    """Return Fieller's (1954) confidence set for the ratio of two estimates, `parts`.

    A null b is accepted if c' form c >= 0, for c = (1, -b). With c = `at_estimate` + t `step`,
    that is a quadratic in t, whose unit is about one standard error.
    """
    form = critical * vcov - np.outer(parts, parts)
    at_estimate = np.array([1, -ratio])
    step = np.array([0, -np.sqrt(vcov[0, 0]) / parts[1]])
    constant = at_estimate @ form @ at_estimate
    linear = 2 * at_estimate @ form @ step
    quadratic = step @ form @ step
    in_steps = where_definite(*np.reshape([constant, linear, quadratic], (3, 1, 1)))
    intervals = ratio - step[1] * np.array(in_steps)
    # A negative denominator reverses the order of the ends.
    return tuple(sorted((float(min(ends)), float(max(ends))) for ends in intervals))


def _confidence_set(aux: Auxiliary, alpha: float) -> tuple[Interval, ...]:
    """Solve p(t)' V(t)^-1 p(t) <= c, where t is the null's distance from the estimate.

    p is linear in t and V quadratic, so the ends are the real roots of det(c V - p p').
    """
    fit = aux.fit
    system = aux.system
    column = fit.equation.endogenous[0]
    error = system.residual(fit.solution.coef)
    unit = np.linalg.norm(system.net @ error) / np.linalg.norm(system.net[:, column])
    step = system.combination([column], -unit)
    # Three points determine the quadratic.
    regressions = [aux.on_instruments(error + t * step) for t in (-1, 0, 1)]
    _, covariance = regressions[1]
    # The F statistic is proportional to the Wald statistic, whose critical value c is needed.
    per_wald = aux.refer(1.0, covariance)
    critical_f = special.fdtri(system.excluded.size, per_wald.df_denom, 1 - alpha)
    critical = critical_f / per_wald.statistic
    below, at, above = (critical * v.matrix - np.outer(p, p) for p, v in regressions)
    linear = (above - below) / 2
    quadratic = (above + below) / 2 - at
    return rescaled(where_definite(at, linear, quadratic), fit.params[0], float(unit))
