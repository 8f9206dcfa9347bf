"""The base class of estimators that predict an outcome."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection

from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from skdid._core.bases.estimator import Estimator
from skdid._data.frames.vectors import require_y
from skdid._data.sample import Sample
from skdid._utils.typing import Data, Floats


class Regressor(RegressorMixin, Estimator):
    """An estimator whose `predict` is a fitted outcome."""

    @abstractmethod
    def _predict_roles(self) -> Collection[str]:
        """Name the roles that `_predict` reads."""

    @abstractmethod
    def _predict(self, sample: Sample) -> Floats: ...

    def _score_roles(self) -> Collection[str]:
        return self._predict_roles()

    def _score(self, sample: Sample) -> float:
        return float(r2_score(sample.y, self._predict(sample), sample_weight=sample.weights))

    def predict(self, X: Data) -> Floats:
        """Return the fitted outcome.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            A frame needs only the columns that the prediction uses.

        Returns
        -------
        y : ndarray of shape (n_samples,)
            NaN for a row with a missing value.
        """
        check_is_fitted(self)
        return self._by_row(X, self._predict_roles(), self._predict)

    def score(self, X: Data, y: Data, sample_weight: Data = None) -> float:
        """Score the fit on the given rows: R², unless the estimator's notes say otherwise.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            The rows.
        y : array-like of shape (n_samples,)
            Their outcomes.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights.

        Returns
        -------
        score : float
            Higher is better.
        """
        check_is_fitted(self)
        require_y(self, y)
        self._warn_of_unscored_learners()
        return self._score(self._read_new(X, self._score_roles(), y, sample_weight))
