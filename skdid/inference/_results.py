"""The tables and tests that a fitted estimator offers, and so does anything derived from one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skdid.inference._estimates import Estimates
from skdid.inference._testing.delta import delta_method
from skdid.inference._testing.hypothesis import HypothesisTest


class Results:
    """Gives the public methods to a class that has `_estimates`, or gets them from its `fit`."""

    _estimates: Estimates

    def _fitted_estimates(self) -> Estimates:
        if hasattr(self, "fit"):
            check_is_fitted(self)
        return self._estimates

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the level of the intervals.

        Returns
        -------
        table : DataFrame
            A row for each term, with the columns `estimate`, `std_error`, `statistic`, `df`,
            `p_value`, `ci_low` and `ci_high`. An intercept comes last.
        """
        return self._fitted_estimates().summary(alpha)

    def conf_int(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus their level.
        simultaneous : bool, default=False
            Whether to return a sup-t band, which covers all coefficients at once.

        Returns
        -------
        intervals : DataFrame
            The columns `ci_low` and `ci_high` of `summary`.
        """
        table = self._fitted_estimates().band(alpha) if simultaneous else self.summary(alpha)
        return table[["ci_low", "ci_high"]]

    def lincom(self, weights: Any, value: Any = 0, alpha: float = 0.05) -> Any:
        """Estimate and test a linear combination of the coefficients.

        Parameters
        ----------
        weights : str, dict or array-like of shape (k,); or a list of these
            A term, weights by term, or a weight for each entry of `coef_`.
        value : float or array-like, default=0
            The combination's value under the null.
        alpha : float, default=0.05
            One minus the level of the interval.

        Returns
        -------
        result : Series or DataFrame
            A row like those of `summary`; for a list of combinations, a table.
        """
        table = self._fitted_estimates().lincom(weights, value, alpha)
        return table.iloc[0] if _is_one_combination(weights) else table

    def nlcom(self, function: Callable[[pd.Series], Any], alpha: float = 0.05) -> Any:
        """Estimate a function of the coefficients, with the delta method's standard error.

        It warns if the function bends too much over its interval for that to hold, as a ratio does
        whose denominator is noisy.

        Parameters
        ----------
        function : callable
            It takes a Series of the estimates by term, and returns a number or a Series. For
            example, ``lambda b: b["x"] / (1 - b["y_lag1"])``.
        alpha : float, default=0.05
            One minus the level of the interval.

        Returns
        -------
        result : Series or DataFrame
            A row like those of `summary`, whose test is of zero; for a Series, a table.
        """
        return delta_method(self._fitted_estimates(), function, alpha)

    def wald_test(self, terms: Any, value: Any = 0) -> HypothesisTest:
        """Test several linear restrictions at once.

        Parameters
        ----------
        terms : str, list of str or of dict, or array-like of shape (q, k)
            The terms to test, weights by term, or a matrix R with a column for each entry of
            `coef_`. The name of a category, a product or a spline stands for all its terms.
        value : float or array-like of shape (q,), default=0
            Their values under the null.

        Returns
        -------
        test : HypothesisTest
            An F test with the degrees of freedom of the covariance; a chi-squared test where
            those are infinite; Hotelling's test under CR2 and "jackknife_df".
        """
        return self._fitted_estimates().wald_test(terms, value)


def _is_one_combination(weights: Any) -> bool:
    if isinstance(weights, str | Mapping) or not np.iterable(weights):
        return True
    array = np.asarray(weights)
    return array.dtype.kind in "biuf" and array.ndim == 1
