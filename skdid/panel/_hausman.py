"""Random against fixed effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator

from skdid._core.regression.linear import least_squares
from skdid._data.columns import Numeric
from skdid._data.designs.encoding import Encoding
from skdid._learning.wrappers import without_repeats
from skdid._utils.messages import quiet, warn
from skdid._utils.typing import Data, Ints
from skdid.exceptions import FewClustersWarning, IdentificationError, ParameterError
from skdid.inference._engine import infer
from skdid.inference._fit import Fit
from skdid.inference._refit import Refitted
from skdid.inference._testing.hypothesis import HypothesisTest, chi2_test
from skdid.inference._testing.wald import quadratic_form
from skdid.panel._random_effects import RandomEffects

#: Below this, the classical test rejects more than 7% of the time in the calibration study.
_FEW_UNITS = 100
#: An eigenvalue of the scaled difference of two covariances must exceed this to count as positive.
_LEAST_EIGENVALUE = 1e-10


@without_repeats
def hausman_test(
    estimator: BaseEstimator, X: Data, y: Data = None, *, sample_weight: Data = None
) -> HypothesisTest:
    """Test that the unit effects are uncorrelated with the covariates.

    The form follows the estimator's covariance. Under "iid" it is Hausman's (1978) comparison of
    the within and the GLS slopes. Otherwise it is Mundlak's (1978): the covariates' unit means join
    the regression, and are tested under that covariance. Mundlak's form also stands in where the
    difference of the two iid covariances is not positive definite.

    Parameters
    ----------
    estimator : RandomEffects, or a Pipeline or search that ends in one
        The specification. It need not be fitted, and is not changed.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    y : array-like of shape (n_samples,) or str, default=None
        The outcome, or its column. None means the column that `fit` was told.
    sample_weight : array-like of shape (n_samples,) or str, default=None
        The weights, or their column. Required if `fit` was given their values.

    Returns
    -------
    test : HypothesisTest
        Its name says which form it is. A rejection favours `WithinFE`.

    References
    ----------
    Hausman, J. A. (1978). Specification tests in econometrics. Econometrica, 46(6), 1251-1271.

    Mundlak, Y. (1978). On the pooling of time series and cross section data. Econometrica, 46(1),
    69-85.

    Examples
    --------
    >>> from skdid import RandomEffects, hausman_test
    >>> from skdid.datasets import make_linear_panel
    >>> data = make_linear_panel(500, effect_correlation=0.5, random_state=0)
    >>> test = hausman_test(RandomEffects(unit="unit", covariates="x0"), data, data["y"])
    >>> test.name, test.p_value < 0.001
    ('Mundlak F (CR1)', True)
    """
    model = Refitted.of(estimator, X, y, sample_weight)
    if not isinstance(model.estimator, RandomEffects):
        raise ParameterError("hausman_test needs a RandomEffects estimator.")
    sample = model.fit.sample
    cov_type = model.estimator._covariances.for_tests_of(model.fit)
    unit = sample.factor("unit")
    columns = sample.columns("covariates")
    encoding = Encoding.learn(columns)
    means = [
        Numeric(f"unit mean of {name}", unit.means(values, sample.weights)[unit.codes])
        for name, values in zip(encoding.names, encoding.expand(columns), strict=True)
    ]
    with quiet():
        augmented = model.estimator._estimate(sample.assign("covariates", *columns, *means))
    # The parameters are the covariates, their means, and last the intercept.
    tested = np.flatnonzero(augmented.estimated[len(means) : -1])
    if not tested.size:
        raise IdentificationError(
            "No covariate varies both within and between units, so there is nothing to compare."
        )
    if cov_type == "iid":
        classical = _classical_test(model.fit, tested)
        if classical is not None:
            return classical
    with quiet():
        estimates = model.estimator._covariances.infer_related(
            augmented, model.estimator._estimate, cov_type
        )
    estimates = replace(estimates, only_noted=estimates.few)
    test = estimates.wald_test([means[j].name for j in tested], 0)
    return replace(test, name=f"Mundlak F ({cov_type})")


def _classical_test(fit: Fit, tested: Ints) -> HypothesisTest | None:
    """Compare the within and the GLS slopes of the `tested` covariates.

    GLS is efficient under the null, so the variance of their difference is the difference of
    their variances. Return None if that is not positive definite.
    """
    unit = fit.sample.factor("unit")
    with quiet():
        within = infer(least_squares(fit.sample.assign("absorb", unit)), "iid")
        gls = infer(fit, "iid")
    block = np.ix_(tested, tested)
    covariance = within.vcov[block] - gls.vcov[block]
    scale = within.stderr[tested]
    scaled = np.nan_to_num(covariance / np.outer(scale, scale))
    is_definite = np.linalg.eigvalsh(scaled)[0] > _LEAST_EIGENVALUE
    if not is_definite:
        return None
    statistic = quadratic_form(within.params[tested] - gls.params[tested], covariance)
    if unit.size < _FEW_UNITS:
        warn(
            f"With {unit.size} units, Hausman's contrast rejects too often. Set "
            "cov_type='jackknife_df', which gives Mundlak's test.",
            FewClustersWarning,
        )
    return chi2_test("Hausman", statistic, tested.size)
