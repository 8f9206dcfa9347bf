"""Fitting the user's scikit-learn models: seeds, weights, and the right kind of prediction."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
    VotingRegressor,
)
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from skdid._learning.wrappers import is_search
from skdid._utils.messages import listing
from skdid._utils.typing import Data, Floats, Ints
from skdid.exceptions import InputError, ParameterError, SkdidError

_ENSEMBLES = (StackingClassifier, StackingRegressor, VotingClassifier, VotingRegressor)


def check_learner(name: str, model: Any, *, probabilities: bool = False) -> None:
    """Require None or an estimator; with `probabilities`, a classifier that gives them."""
    if model is None:
        return
    if isinstance(model, type) or not (hasattr(model, "fit") and hasattr(model, "get_params")):
        raise ParameterError(f"{name} must be None or a scikit-learn estimator; got {model!r}.")
    if probabilities and not is_classifier(model):
        raise ParameterError(
            f"{name} must be a classifier, such as LogisticRegression; got {type(model).__name__}."
        )


def check_target(name: str, model: Any, target: Floats) -> None:
    if model is not None and is_classifier(model) and not np.isin(target, (0, 1)).all():
        raise InputError(
            f"{name} is a classifier, but what it must predict is not binary (0/1). Use a "
            "regressor."
        )


def seeded(model: Any, seed: int) -> Any:
    """Clone, and fill every `random_state` that the user left open."""
    model = clone(model)
    params = model.get_params()
    unset = [k for k in params if k.split("__")[-1] == "random_state" and params[k] is None]
    return model.set_params(**dict.fromkeys(unset, seed))


def fit_weighted(model: Any, X: Data, y: Data, weights: Data, **params: Any) -> Any:
    """Fit so that the weights reach the final estimator, whether metadata routing is on or off."""
    if weights is None and not params:
        return model.fit(X, y)
    if weights is not None:
        params |= dict.fromkeys(_weight_keys(model), weights)
    with config_context(enable_metadata_routing=False):
        return model.fit(X, y, **params)


def fit_learner(
    model: Any, X: Data, y: Floats, weights: Floats | None, seed: int, groups: Ints | None = None
) -> Any:
    """Fit a copy. `groups` goes to a search whose splitter asks for it."""
    target = y.astype(int) if is_classifier(model) else y
    params = {} if groups is None else dict.fromkeys(_group_keys(model), groups)
    with _blaming_text(model, X):
        return fit_weighted(seeded(model, seed), X, target, weights, **params)


@contextmanager
def _blaming_text(model: Any, X: Data) -> Iterator[None]:
    """If a learner fails on a frame that holds text or categories, name those columns."""
    try:
        yield
    except (TypeError, ValueError) as error:
        dtypes = X.dtypes.items() if isinstance(X, pd.DataFrame) else ()
        text = [name for name, dtype in dtypes if not is_numeric_dtype(dtype)]
        if isinstance(error, SkdidError) or not text:
            raise
        raise InputError(
            f"{type(model).__name__} failed: {error}\nA learner gets the covariates unchanged, and "
            f"these are text or categories: {listing(text)}. If it needs numbers, convert them, or "
            "put it in a Pipeline after a ColumnTransformer with a OneHotEncoder."
        ) from error


def _group_keys(model: Any) -> list[str]:
    if isinstance(model, Pipeline):
        return [f"{model.steps[-1][0]}__{key}" for key in _group_keys(model[-1])]
    return ["groups"] if is_search(model) and uses_groups(model.cv) else []


def uses_groups(splitter: Any) -> bool:
    routing = getattr(splitter, "get_metadata_routing", None)
    return bool(routing().consumes("split", ["groups"])) if routing else hasattr(splitter, "split")


def predict_mean(model: Any, X: Data) -> Floats:
    """Return the expected target: for a classifier, the probability of a one."""
    method = "predict_proba" if is_classifier(model) else "predict"
    if not hasattr(model, method):  # A stack knows which it has only once it is fitted.
        mend = " Wrap it in CalibratedClassifierCV." * is_classifier(model)
        raise ParameterError(f"A learner needs {method}, which {type(model).__name__} lacks.{mend}")
    with _blaming_text(model, X):
        predicted = np.asarray(getattr(model, method)(X), dtype=float)
    if is_classifier(model):
        predicted = predicted @ np.asarray(model.classes_, dtype=float)
    if not np.isfinite(predicted).all():
        raise InputError(f"{type(model).__name__} predicted NaN or infinity. Check its inputs.")
    return predicted.reshape(-1)


def _weight_keys(model: Any) -> list[str]:
    """Name the arguments of `fit` through which weights reach the final estimator."""
    if isinstance(model, Pipeline):
        return [f"{model.steps[-1][0]}__{key}" for key in _weight_keys(model[-1])]
    if is_search(model):
        return _weight_keys(model.estimator)
    if isinstance(model, TransformedTargetRegressor):
        return ["sample_weight"] if model.regressor is None else _weight_keys(model.regressor)
    if isinstance(model, CalibratedClassifierCV) and model.estimator is not None:
        return list(dict.fromkeys(["sample_weight", *_weight_keys(model.estimator)]))
    if isinstance(model, _ENSEMBLES):
        members = [member for _, member in model.estimators if member != "drop"]
        accepted = all(_weight_keys(member) == ["sample_weight"] for member in members)
    else:
        accepted = has_fit_parameter(model, "sample_weight")
    if not accepted:
        raise ParameterError(
            f"{type(model).__name__} does not accept sample_weight, so the weights cannot reach "
            "it. Choose a learner that does, or fit without weights."
        )
    return ["sample_weight"]
