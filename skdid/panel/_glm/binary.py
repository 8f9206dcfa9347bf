"""The logit and the probit, with absorbed effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from skdid._core.bases.partitioned import predict_partitions
from skdid._data.columns import sort_order
from skdid._data.frames.containers import is_dask
from skdid._data.frames.vectors import require_y
from skdid._data.roles import Role, flatten
from skdid._data.sample import Sample
from skdid._linalg.tall import average
from skdid._utils.messages import counted, warn
from skdid._utils.params import check_flag
from skdid._utils.typing import Columns, Data, Floats, Seed, Slopes
from skdid.exceptions import DataWarning, DroppedRowsWarning, InferenceWarning, ParameterError
from skdid.inference._covariances.kernels import Kernel
from skdid.panel._glm.base import INDEX_ROLES, IndexModel
from skdid.panel._glm.bias import corrected, warn_of_bias
from skdid.panel._glm.fit import LikelihoodFit
from skdid.panel._glm.likelihoods import Logit, Probit


class BinaryModel(ClassifierMixin, IndexModel):
    """A classifier whose chance of the event is a distribution function of the index."""

    def __init__(
        self,
        *,
        absorb: Columns = None,
        absorb_slopes: Slopes = None,
        covariates: Columns = None,
        offset: Columns = None,
        bias_correction: bool = False,
        fit_intercept: bool = True,
        max_iter: int = 100,
        cluster: Columns = None,
        cov_type: str | Kernel = "auto",
        n_bootstrap: int = 999,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        missing: str = "drop",
    ) -> None:
        self.absorb = absorb
        self.absorb_slopes = absorb_slopes
        self.covariates = covariates
        self.offset = offset
        self.bias_correction = bias_correction
        self.fit_intercept = fit_intercept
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
        """Return the index, whose sign is turned if the event is not `classes_[1]`.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            A frame needs only the columns that the prediction uses.

        Returns
        -------
        index : ndarray of shape (n_samples,)
            NaN for a row with a missing value, and infinite in a group that never varied.
        """
        check_is_fitted(self)
        sign = 1 if self.event_ == self.classes_[1] else -1
        return sign * self._by_row(X, INDEX_ROLES, self._index)

    def predict_proba(self, X: Data) -> Floats:
        """Return the chance of each class.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            A frame needs only the columns that the prediction uses.

        Returns
        -------
        probabilities : ndarray of shape (n_samples, 2)
            A column for each of `classes_`. NaN for a row with a missing value.
        """
        check_is_fitted(self)
        signs = np.where(self.classes_ == self.event_, 1, -1)

        def chances(sample: Sample) -> Floats:
            return self._likelihood.link.mean(self._index(sample)[:, None] * signs)

        return self._by_row(X, INDEX_ROLES, chances, shape=(2,))

    def predict(self, X: Data) -> Any:
        """Return the likelier label.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            A frame needs only the columns that the prediction uses.

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            A row with a missing value gets the label that is not the event; a warning counts them.
        """
        check_is_fitted(self)
        if is_dask(X):
            return predict_partitions(self, X, INDEX_ROLES, self.predict, self.classes_[:0])
        index = self._by_row(X, INDEX_ROLES, self._index)
        if n_missing := int(np.isnan(index).sum()):
            warn(
                f"{counted(n_missing, 'row')} with missing values got the non-event label.",
                DroppedRowsWarning,
            )
        return self._schema.classes[(index > 0).astype(int)]

    def score(self, X: Data, y: Data, sample_weight: Data = None) -> float:
        """Return the share of the complete rows that `predict` labels rightly.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            The rows.
        y : array-like of shape (n_samples,) or str
            Their labels.
        sample_weight : array-like of shape (n_samples,) or str, default=None
            Their weights.

        Returns
        -------
        score : float
            Higher is better. To judge the probabilities, search with ``scoring="neg_brier_score"``.
        """
        check_is_fitted(self)
        require_y(self, y)
        sample = self._read_new(X, INDEX_ROLES, y, sample_weight)
        is_right = (self._index(sample) > 0) == sample.y
        return average(is_right.astype(float), sample.weights)

    def _roles(self) -> dict[str, Role]:
        check_flag("bias_correction", self.bias_correction)
        if self.bias_correction and not list(flatten(self.absorb)):
            raise ParameterError(
                "bias_correction removes the bias that fixed effects cause, and there are none. "
                "Name them in absorb, or set bias_correction=False."
            )
        if self.bias_correction and self.absorb_slopes:
            raise ParameterError(
                "bias_correction has no formula for absorb_slopes. Leave those out, or set "
                "bias_correction=False."
            )
        return super()._roles()

    def _estimate(self, sample: Sample) -> LikelihoodFit:
        fit = super()._estimate(sample)
        if self.bias_correction and not fit.why_not_converged:
            return corrected(fit, self.max_iter)
        return fit

    def _keep(self, fit: LikelihoodFit) -> None:
        self._keep_model(fit, fit.working.model(), at_limit=~fit.sample.mask[fit.given.rows])
        self.classes_ = self._schema.classes[sort_order(pd.Index(self._schema.classes))]
        warn_of_bias(fit, self._estimates.stderr)
        if self.cov_type_ == "iid" and fit.sample.weights is not None:
            warn(
                "'iid' takes each row as so many independent trials as its weight, with the "
                "weights scaled to a mean of one. Use a robust covariance, such as "
                f"cov_type={'CR1' if fit.sample.has('cluster') else 'HC1'!r}.",
                InferenceWarning,
            )

    def _index(self, sample: Sample) -> Floats:
        if self._has_separated:
            warn(
                "The fit dropped separated rows, whose chances are zero or one. Predictions come "
                "from the other rows' model, so they are less certain than that for those rows "
                "and any like them. sample_mask_ marks the rows that were used.",
                DataWarning,
            )
        return super()._index(sample)


class LogitFE(BinaryModel):
    """Logistic regression, with any number of absorbed fixed effects.

    The log odds of the event are offset + x'b + effects. With no `absorb`, this is the plain logit,
    without a penalty. Groups in which y never varies and separated rows are dropped, with a warning
    that names them. `skdid.marginal_effects` turns the slopes into changes in probability.

    Parameters
    ----------
    %(binary_parameters)s

    Attributes
    ----------
    %(binary_attributes)s

    References
    ----------
    %(binary_references)s

    Examples
    --------
    >>> from skdid import LogitFE
    >>> from skdid.datasets import make_binary_panel
    >>> data = make_binary_panel(300, n_periods=30, coef=[0.5, -1.0], random_state=0)
    >>> data = data[data.groupby("unit")["y"].transform("nunique") == 2]
    >>> model = LogitFE(absorb="unit", covariates=["x0", "x1"], bias_correction=True)
    >>> model.fit(data, "y").coef_.round(1)
    array([ 0.5, -1. ])
    """

    _likelihood = Logit
    _ratio_name = "Odds ratios"


class ProbitFE(BinaryModel):
    """Probit regression, with any number of absorbed fixed effects.

    The chance of the event is the normal distribution function of offset + x'b + effects. With no
    `absorb`, this is the plain probit. Groups in which y never varies and separated rows are
    dropped, with a warning that names them. All covariances use the observed information.
    `skdid.marginal_effects` turns the slopes into changes in probability.

    Parameters
    ----------
    %(binary_parameters)s

    Attributes
    ----------
    %(binary_attributes)s

    References
    ----------
    %(binary_references)s

    Examples
    --------
    >>> import numpy as np
    >>> from skdid import ProbitFE
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 5000))
    >>> ProbitFE().fit(x[:, None], 0.5 * x + noise > 0).coef_.round(1)
    array([0.5])
    """

    _likelihood = Probit
