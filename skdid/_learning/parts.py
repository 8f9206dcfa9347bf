"""The parts of a user's model: the estimators and splitters that it holds, at any depth."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from inspect import isfunction, signature
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import VotingClassifier, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import KFold
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags


def is_estimator(value: Any) -> bool:
    return not isinstance(value, type) and hasattr(value, "fit") and hasattr(value, "get_params")


def is_splitter(value: Any) -> bool:
    return not isinstance(value, type) and hasattr(value, "get_n_splits")


def is_frozen(value: Any) -> bool:
    return isinstance(value, FrozenEstimator)


def frozen_model(model: Any) -> Any:
    """Return the frozen model that makes a learner's predictions, or None if it learns them."""
    if isinstance(model, Pipeline):
        return frozen_model(model[-1])
    if isinstance(model, TransformedTargetRegressor) and model.transformer is None:
        return frozen_model(model.regressor)
    if isinstance(model, VotingClassifier | VotingRegressor):
        members = [member for _, member in model.estimators if is_estimator(member)]
        return model if all(frozen_model(member) is not None for member in members) else None
    return model.estimator if is_frozen(model) else None


def declared_kind(model: Any) -> str | None:
    """Return "classifier" or "regressor", if the model's tags say so. Other libraries lack them."""
    with suppress(AttributeError):
        if hasattr(model, "__sklearn_tags__"):
            return get_tags(model).estimator_type
    return None


def classifies(model: Any) -> bool:
    """Say whether a learner is a classifier: by its tags, or else by what it can do."""
    if kind := declared_kind(model):
        return kind == "classifier"
    if isinstance(model, Pipeline):
        return classifies(model[-1])
    if is_estimator(inner := getattr(model, "estimator", None)):
        # A search may have that method round any model, or only once it is fitted.
        offers = hasattr(type(model), "predict_proba") or hasattr(model, "predict_proba")
        return offers and classifies(inner)
    return hasattr(model, "predict_proba")


def is_ours(value: Any) -> bool:
    """Say whether this is one of skdid's estimators."""
    return hasattr(type(value), "_estimate")


def is_effect_learner(value: Any) -> bool:
    """Recognise `EffectLearner`, which holds one of skdid's estimators in `estimator`."""
    return getattr(type(value), "_predicts_effects", False)


def uses_groups(value: Any) -> bool:
    """Say whether this is a splitter that wants groups. One that cannot say so gets them."""
    if not is_splitter(value):
        return False
    routing = getattr(value, "get_metadata_routing", None)
    return routing is None or bool(routing().consumes("split", ["groups"]))


def parts(value: Any) -> Iterator[Any]:
    """Yield the estimators and splitters in a model, the candidates of its grids among them.

    A frozen model is shared with the caller, and a skdid estimator looks after its own learners,
    so neither is opened.
    """
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        for item in value:
            yield from parts(item)
    elif is_splitter(value):
        yield value
    elif is_estimator(value):
        yield value
        if not (is_frozen(value) or is_ours(value)):
            yield from parts(value.get_params(deep=False))


def seeded(model: Any, seed: int) -> Any:
    """Copy a model or a splitter, and fill every `random_state` that the user left open.

    Parts that were told to work in place get a copy instead, since the members of a stack or a
    union share their rows.
    """
    model = clone(model, safe=False)
    for part in parts(model):
        if is_splitter(part):
            if getattr(part, "random_state", 0) is None:
                part.random_state = seed
        elif not is_frozen(part):
            changes: dict[str, Any] = {}
            for name, value in part.get_params(deep=False).items():
                if name == "random_state" and value is None:
                    changes[name] = seed
                elif name == "random_state" and _shuffles_unseeded(part):
                    changes["cv"] = KFold(part.cv, shuffle=True, random_state=seed)
                elif name.split("_")[0] == "copy" and value is False:
                    changes[name] = True
                elif _draws(value):
                    changes[name] = partial(value, random_state=seed)
            if changes:
                part.set_params(**changes)
    return model


def _shuffles_unseeded(part: Any) -> bool:
    """Since scikit-learn 1.9, a TargetEncoder takes its seed only through a splitter."""
    open_seed = isinstance(part.random_state, str) and getattr(part, "shuffle", False)
    return bool(open_seed) and isinstance(getattr(part, "cv", None), int)


def _draws(value: Any) -> bool:
    """Say whether this is a function with an open seed, as `mutual_info_regression` is."""
    parameter = signature(value).parameters.get("random_state") if isfunction(value) else None
    return parameter is not None and parameter.default is None
