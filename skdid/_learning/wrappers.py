"""Finding the skdid estimator inside a Pipeline or a search."""

from collections.abc import Iterator
from typing import Any

from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skdid._utils.typing import Data
from skdid.exceptions import ParameterError


def is_search(estimator: Any) -> bool:
    return all(hasattr(estimator, name) for name in ("estimator", "cv", "refit"))


def layers(estimator: Any, X: Data = None) -> Iterator[tuple[Any, Data]]:
    """Walk from the outside to the skdid estimator, with X (if given) as each layer sees it."""
    while True:
        yield estimator, X
        if hasattr(estimator, "_estimate"):
            return
        if isinstance(estimator, Pipeline):
            for _, step in estimator.steps[:-1]:
                if X is not None and step not in (None, "passthrough"):
                    X = step.transform(X)
            estimator = estimator[-1]
        elif is_search(estimator):
            if hasattr(estimator, "cv_results_") and not hasattr(estimator, "best_estimator_"):
                raise NotFittedError("The search has no best_estimator_. Fit it with refit=True.")
            estimator = getattr(estimator, "best_estimator_", estimator.estimator)
        else:
            raise ParameterError(
                "Expected a skdid estimator, or a Pipeline or search that ends in one; got "
                f"{type(estimator).__name__}."
            )


def unwrap(estimator: Any, X: Data = None) -> tuple[Any, Data]:
    """Return the final skdid estimator, and X (if given) as the steps before it transform it."""
    return list(layers(estimator, X))[-1]


def fitted_estimator(estimator: Any) -> Any:
    """Return the final skdid estimator, which must be fitted."""
    final, _ = unwrap(estimator)
    check_is_fitted(final)
    return final


def with_final(estimator: Any, **params: Any) -> Any:
    """Clone, and set parameters of the final estimator."""
    copy = clone(estimator)
    unwrap(copy)[0].set_params(**params)
    return copy
