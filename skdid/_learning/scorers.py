"""Turning a function of a fitted estimator into a scorer that scikit-learn can use."""

from __future__ import annotations

from collections.abc import Callable
from functools import update_wrapper
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest

from skdid._data.frames.vectors import by_value, require_y
from skdid._interface import Fitted
from skdid._learning.wrappers import fitted_estimator, unwrap
from skdid._utils.typing import Data

Score = Callable[[Fitted, Data, Data, Data], float]


class Scorer:
    """Applies a function to the final estimator, and to X as that sees it."""

    __name__: str

    def __init__(self, function: Score, judges: tuple[str, ...] | None) -> None:
        self._function = function
        #: The learners that it can choose. None is all.
        self._judges = judges
        update_wrapper(self, function)

    def __call__(
        self, estimator: BaseEstimator, X: Data, y: Data, sample_weight: Data = None
    ) -> float:
        require_y(fitted_estimator(estimator), y)
        y, sample_weight = (by_value(x, X) for x in (y, sample_weight))
        return float(self._function(*unwrap(estimator, X, y), sample_weight))

    def __repr__(self) -> str:
        return self.__name__

    def __reduce__(self) -> str:
        return self.__name__

    def can_judge(self, learner: str) -> bool:
        return self._judges is None or learner in self._judges

    def _accept_sample_weight(self) -> bool:
        """scikit-learn asks this of each scorer in a dict."""
        return True

    def get_metadata_routing(self) -> Any:
        request = MetadataRequest(owner=self.__name__)
        request.score.add_request(param="sample_weight", alias=True)
        return request
