"""Finding the skdid estimator inside a Pipeline, a search or another wrapper."""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skdid._data.frames.containers import own_copy
from skdid._interface import Fitted, Specification
from skdid._learning.parts import is_effect_learner, is_frozen, is_ours
from skdid._utils.messages import saying_once
from skdid._utils.typing import Data
from skdid.exceptions import ParameterError

Function = TypeVar("Function", bound=Callable[..., Any])


def is_search(estimator: BaseEstimator) -> bool:
    names = ("estimator", "cv", "refit")
    return not is_frozen(estimator) and all(hasattr(estimator, name) for name in names)


def layers(estimator: BaseEstimator) -> list[Any]:
    """List the wrappers from the outside in, and last the skdid estimator: as fitted, if it is."""
    if is_ours(estimator):
        return [estimator]
    if is_frozen(estimator):
        inner = estimator.estimator
    elif isinstance(estimator, Pipeline):
        inner = estimator[-1]
    elif isinstance(estimator, TransformedTargetRegressor):
        inner = getattr(estimator, "regressor_", estimator.regressor)
    elif is_effect_learner(estimator):
        inner = getattr(estimator, "estimator_", estimator.estimator)
    elif is_search(estimator):
        if hasattr(estimator, "cv_results_") and not hasattr(estimator, "best_estimator_"):
            raise NotFittedError("The search has no best_estimator_. Fit it with refit=True.")
        inner = getattr(estimator, "best_estimator_", estimator.estimator)
    else:
        raise ParameterError(
            "Expected a skdid estimator, or a Pipeline, search or TransformedTargetRegressor that "
            f"ends in one; got {_kind_of(estimator)}."
        )
    return [estimator, *layers(inner)]


def final_estimator(estimator: BaseEstimator) -> Specification:
    return layers(estimator)[-1]


def fitted_estimator(estimator: BaseEstimator) -> Fitted:
    """Return the final skdid estimator, which must be fitted."""
    final = layers(estimator)[-1]
    check_is_fitted(final)
    return final


def fitted_or_none(estimator: BaseEstimator) -> Fitted | None:
    final = layers(estimator)[-1]
    return final if hasattr(final, "coef_") else None


def without_repeats(function: Function) -> Function:
    """Keep a function of an estimator from repeating itself, or the estimator's fit."""

    @wraps(function)
    def once(estimator: BaseEstimator, *args: Any, **kwargs: Any) -> Any:
        with saying_once(getattr(final_estimator(estimator), "notes_", ())):
            return function(estimator, *args, **kwargs)

    return cast(Function, once)


def inner_name(layer: BaseEstimator) -> str:
    """Name the parameter in which a wrapper holds the next layer."""
    if isinstance(layer, Pipeline):
        return layer.steps[-1][0]
    return "regressor" if isinstance(layer, TransformedTargetRegressor) else "estimator"


def own_key(estimator: BaseEstimator, key: str) -> str | None:
    """Return a grid's key as the final estimator names it, or None if it is another part's."""
    for layer in layers(estimator)[:-1]:
        prefix = f"{inner_name(layer)}__"
        if not key.startswith(prefix):
            return None
        key = key.removeprefix(prefix)
    return key


def views(fitted: BaseEstimator, X: Data, y: Data = None) -> Iterator[tuple[Any, Data, Data]]:
    """Yield each layer, with new rows as the fitted layers outside it transform them."""
    for layer in layers(fitted):
        yield layer, X, y
        if is_frozen(layer):
            continue
        if isinstance(layer, Pipeline):
            X = own_copy(X)
            for _, step in layer.steps[:-1]:
                if step not in (None, "passthrough"):
                    X = step.transform(X)
        elif isinstance(layer, TransformedTargetRegressor) and y is not None:
            y = transformed_target(layer, y)


def unwrap(fitted: BaseEstimator, X: Data, y: Data = None) -> tuple[Fitted, Data, Data]:
    """Return the final skdid estimator, with new rows as it gets them."""
    return list(views(fitted, X, y))[-1]


def transformed_target(fitted: BaseEstimator, y: Data) -> Data:
    values = np.ravel(fitted.transformer_.transform(np.array(y, dtype=float).reshape(-1, 1)))
    return pd.Series(values, y.index) if isinstance(y, pd.Series) else values


def _kind_of(given: Any) -> str:
    if isinstance(given, type):
        return f"the class {given.__name__}, and not an instance such as {given.__name__}(...)"
    return type(given).__name__
