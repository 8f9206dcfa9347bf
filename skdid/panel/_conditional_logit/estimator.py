"""The conditional logit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from skdid._core.bases.estimator import Estimator
from skdid._core.bases.partitioned import predict_partitions
from skdid._data.columns import sort_order
from skdid._data.frames.containers import is_dask
from skdid._data.frames.vectors import require_y
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._utils.messages import counted, warn
from skdid._utils.params import check_integer, check_number
from skdid._utils.typing import Columns, Data, Floats, Seed
from skdid.exceptions import DroppedRowsWarning
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import SANDWICHES
from skdid.panel._conditional_logit.fit import LogitFit, fit_logit, group_weights, uninformative
from skdid.panel._conditional_logit.likelihood import ConditionalLikelihood

#: The roles that it takes to compare the rows of a group.
_COMPARED = ("group", "covariates")


class ConditionalLogit(ClassifierMixin, Estimator):
    """A logit with an effect for each group, which conditioning removes (Chamberlain, 1980).

    The likelihood is exact, for groups of any size with any number of positives. So this serves
    fixed-effects panels, matched case-control studies and choice sets. Groups whose outcome never
    varies carry no information, and are left out.

    Parameters
    ----------
    group : column, default=None
        The unit, matched set or choice set. Weights must be constant within it.
    %(covariates)s
    alpha : float, default=0.0
        An L2 penalty: ``alpha / 2`` times the squared coefficients is taken off the log-likelihood.
        It shrinks the estimates. Their standard errors then measure noise only, so that intervals
        are centred on the shrunken values and do not cover the true ones at their nominal rate.
    max_iter : int, default=100
        The most Newton steps.
    %(cluster)s
    cov_type : str, default="auto"
        "iid" is the inverse information; with weights or a penalty, the sandwich that the model
        implies. "HC0" and "HC1" are robust to dependence within a group. Also "CR0", "CR1",
        "jackknife", "jackknife_df", "bootstrap" and "none". "auto" is "CR1" with `cluster`, else
        "iid".
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    classes_ : ndarray of shape (2,)
        The two labels, sorted, as scikit-learn's metrics expect.
    event_ : label
        The one whose odds the coefficients describe: a word such as "yes" or "case", else the
        second of two ordered categories, else the one that sorts last.
    log_likelihood_ : float
        The conditional log-likelihood, without the penalty, and with weights of mean one.
    lr_test_ : HypothesisTest or None
        The likelihood-ratio test that all coefficients are zero. It assumes independent groups.
        None with weights or a penalty, under which it is not chi-squared.
    n_groups_, n_groups_dropped_ : int
        The groups that were used, and those left out because their outcome never varies.
    n_iter_ : int
        The number of Newton steps.

    References
    ----------
    Chamberlain, G. (1980). Analysis of covariance with qualitative data. Review of Economic
    Studies, 47(1), 225-238.

    Examples
    --------
    >>> from skdid import ConditionalLogit
    >>> from skdid.datasets import make_binary_panel
    >>> data = make_binary_panel(2000, n_periods=4, coef=[0.5, -1.0], random_state=0)
    >>> data = data[data.groupby("unit")["y"].transform("nunique") == 2]
    >>> model = ConditionalLogit(group="unit", covariates=["x0", "x1"]).fit(data, data["y"])
    >>> model.coef_.round(2)
    array([ 0.53, -0.96])
    """

    _effect_roles = ("group",)

    _ratio_name = "Odds ratios"

    _on_dask = "sandwiches"

    def __init__(
        self,
        *,
        group: Columns = None,
        covariates: Columns = None,
        alpha: float = 0.0,
        max_iter: int = 100,
        cluster: Columns = None,
        cov_type: str | Kernel = "auto",
        n_bootstrap: int = 999,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        missing: str = "drop",
    ) -> None:
        self.group = group
        self.covariates = covariates
        self.alpha = alpha
        self.max_iter = max_iter
        super().__init__(
            cluster=cluster,
            cov_type=cov_type,
            n_bootstrap=n_bootstrap,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
            missing=missing,
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    @property
    def event_(self) -> Any:
        return self._schema.classes[1]

    def decision_function(self, X: Data) -> Floats:
        """Return the index whose differences within a group are log odds ratios of `classes_[1]`.

        That is x'b, or minus x'b if the event is `classes_[0]`.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            A frame needs only the covariates.

        Returns
        -------
        index : ndarray of shape (n_samples,)
            NaN for a row with a missing value.
        """
        check_is_fitted(self)
        sign = 1 if self.event_ == self.classes_[1] else -1
        return sign * self._by_row(X, ["covariates"], self._index)

    def predict_proba(self, X: Data) -> Floats:
        """Return the chance that each row is the event, if its group has exactly one.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            Whole groups: a row's probability depends on the others of its group.

        Returns
        -------
        probabilities : ndarray of shape (n_samples, 2)
            A column for each of `classes_`. That of `event_` sums to one in each group.
        """
        check_is_fitted(self)

        def softmax(sample: Sample) -> Floats:
            odds = np.exp(self._gap_to_best(sample))
            group = sample.factor("group")
            return odds / group.sums(odds)[group.codes]

        if is_dask(X):
            return predict_partitions(self, X, _COMPARED, self.predict_proba, np.empty((0, 2)))
        positive = self._by_row(X, _COMPARED, softmax)
        columns = [positive if label == self.event_ else 1 - positive for label in self.classes_]
        return np.column_stack(columns)

    def predict(self, X: Data) -> Any:
        """Give the event's label to the likeliest row of each group, and to any that tie with it.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            Whole groups.

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            A row with a missing value cannot be chosen; a warning counts such rows.
        """
        check_is_fitted(self)
        if is_dask(X):
            return predict_partitions(self, X, _COMPARED, self.predict, self.classes_[:0])
        gaps = self._by_row(X, _COMPARED, self._gap_to_best)
        n_missing = int(np.isnan(gaps).sum())
        if n_missing:
            warn(
                f"{counted(n_missing, 'row')} with missing values got the non-event label.",
                DroppedRowsWarning,
            )
        return self._schema.classes[(gaps == 0).astype(int)]

    def score(self, X: Data, y: Data, sample_weight: Data = None) -> float:
        """Return the mean conditional log-likelihood of the groups whose outcome varies.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            Whole groups, which need not have been seen in `fit`.
        y : array-like of shape (n_samples,)
            Their labels.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights.

        Returns
        -------
        score : float
            Higher is better.
        """
        check_is_fitted(self)
        require_y(self, y)
        sample = self._read_new(X, _COMPARED, y, sample_weight)
        sample = sample.drop(uninformative(sample))
        weights = group_weights(sample)
        group = sample.factor("group")
        # The index is the only covariate, and its coefficient is one.
        likelihood = ConditionalLikelihood([self._index(sample)], np.ones((1, 1)), sample.y, group)
        by_group = likelihood.evaluate(np.ones(1), weights).values
        return float(by_group @ weights / weights.sum())

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the exponentials of the coefficients and of their intervals.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the level of the intervals.

        Returns
        -------
        table : DataFrame
            The columns `odds_ratio`, `ci_low`, `ci_high` and `p_value`.
        """
        table = self.summary(alpha).rename(columns={"estimate": "odds_ratio"})
        with np.errstate(over="ignore"):
            return np.exp(table[["odds_ratio", "ci_low", "ci_high"]]).join(table["p_value"])

    def _index(self, sample: Sample) -> Floats:
        return self._encoding.combine(sample.columns("covariates"), self.coef_, sample.n_rows)

    def _gap_to_best(self, sample: Sample) -> Floats:
        """Return each row's index less the highest of its group, which exp cannot overflow on."""
        index = self._index(sample)
        group = sample.factor("group")
        best = np.full(group.size, -np.inf)
        np.maximum.at(best, group.codes, index)
        return index - best[group.codes]

    def _cov_types(self) -> tuple[str, ...]:
        return ("iid", *SANDWICHES)

    def _default_cov_type(self, clustered: bool) -> str:
        return "CR1" if clustered else "iid"

    def _roles(self) -> dict[str, Role]:
        check_number("alpha", self.alpha, 0, ends="[)")
        check_integer("max_iter", self.max_iter, 1)
        return {
            "group": Role("id", self.group, required=True, kept_whole=True),
            "covariates": Role("terms", self.covariates),
        }

    def _estimate(self, sample: Sample) -> LogitFit:
        return fit_logit(sample, self.alpha, self.max_iter)

    def _keep(self, fit: LogitFit) -> None:
        self._encoding = fit.encoding
        self.classes_ = self._schema.classes[sort_order(pd.Index(self._schema.classes))]
