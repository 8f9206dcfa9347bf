"""Fitting a user's Pipeline or search again, in the way that the user fitted it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.model_selection import check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRouter

from skdid._data.frames.containers import own_copy
from skdid._learning.parts import is_frozen, seeded, uses_groups
from skdid._learning.routing import weight_request
from skdid._learning.wrappers import (
    final_estimator,
    is_search,
    layers,
    transformed_target,
    views,
)
from skdid._utils.typing import Data, Ints
from skdid.exceptions import InputError, ParameterError


def unfitted(estimator: BaseEstimator, params: Mapping[str, Any] | None = None) -> Any:
    """Copy an estimator, Pipeline or search, with parameters named as a grid names them."""
    while is_frozen(estimator):
        estimator = estimator.estimator
    copy = clone(estimator)
    if any(map(is_frozen, layers(copy))):
        raise ParameterError("This must refit the skdid estimator. Take it out of FrozenEstimator.")
    return copy.set_params(**clone(dict(params), safe=False)) if params else copy


def with_final(estimator: BaseEstimator, seed: int, **params: Any) -> Any:
    """Copy, set parameters of the final estimator, and seed the parts around it."""
    copy = unfitted(estimator)
    final_estimator(copy).set_params(**params)
    return seeded(copy, seed)


def fit_wrapper(model: BaseEstimator, X: Data, y: Data, weights: Data, groups: Data = None) -> Any:
    """Fit `model` itself, with the weights routed as the user asked, or else to its last step."""
    *outer, final = layers(model)
    if groups is not None and not any(is_search(x) and not _finds_own_groups(x) for x in outer):
        raise ParameterError("groups is for the splitter of a search. Name clusters in cluster.")
    if not outer:
        return model.fit(X, y) if weights is None else model.fit(X, y, weights)
    X = own_copy(X)
    y = own_copy(y)
    if weights is not None and weight_request(final) is not None:
        try:
            with config_context(enable_metadata_routing=True):
                params = dict.fromkeys(_weight_names(model.get_metadata_routing()), weights)
                return model.fit(X, y, **params, **({} if groups is None else {"groups": groups}))
        except UnsetMetadataPassedError:
            if get_config()["enable_metadata_routing"]:
                raise
    params = {}
    prefix = ""
    for layer in outer:
        if isinstance(layer, Pipeline):
            prefix += f"{layer.steps[-1][0]}__"
        elif _finds_own_groups(layer):  # It hands the weights on by itself.
            break
        elif is_search(layer) and groups is not None:
            params[f"{prefix}groups"] = groups
            groups = None
    if weights is not None:
        params[f"{prefix}sample_weight"] = weights
    with config_context(enable_metadata_routing=False):
        return model.fit(X, y, **params)


def _finds_own_groups(search: Any) -> bool:
    return getattr(search, "_keeps_clusters_whole", False)


def _weight_names(routing: Any) -> Iterator[str]:
    """Yield the names under which the parts and scorers ask for weights."""
    if isinstance(routing, MetadataRouter):
        for _, pair in routing:
            yield from _weight_names(pair.router)
        return
    for method in (routing.fit, routing.score):
        if request := method.requests.get("sample_weight"):
            yield "sample_weight" if request is True else request


def training_data(
    fitted: BaseEstimator, X: Data, y: Data, weights: Data
) -> Iterator[tuple[Data, ...]]:
    """Yield guesses at the X, y and weights on which the final estimator was fitted.

    The fitted steps' `transform` gives them for most steps, also for random ones. Some, such as
    TargetEncoder, give other values in `fit_transform`, which a copy of them must then repeat.
    """
    _, inner_X, inner_y = list(views(fitted, X, y))[-1]
    yield inner_X, inner_y, weights_of_final(fitted, weights)
    yield replayed(fitted, X, y, weights)


def weights_of_final(estimator: BaseEstimator, weights: Data) -> Data:
    """Return the weights, unless the user routed them past the final estimator."""
    *outer, final = layers(estimator)
    return None if outer and weight_request(final) is False else weights


def replayed(fitted: BaseEstimator, X: Data, y: Data, weights: Data) -> tuple[Data, ...]:
    """Fit copies of the steps that any search chose, and return what they hand on."""
    *outer, final = layers(fitted)
    model: BaseEstimator = _Recorder(final)
    with config_context(enable_metadata_routing=True):
        model.set_fit_request(sample_weight=weight_request(final))
    for layer in reversed(outer):
        if is_frozen(layer) or is_search(layer):
            continue
        name = layer.steps[-1][0] if isinstance(layer, Pipeline) else "regressor"
        model = clone(layer).set_params(**{name: model})
    return tuple(layers(fit_wrapper(model, X, y, weights))[-1].given_)


class _Recorder(BaseEstimator):
    """Stands where the skdid estimator does, and keeps what it is given."""

    _estimate = predict = None

    def __init__(self, final: Any) -> None:
        self.final = final

    def _all_roles(self) -> Any:
        return self.final._all_roles()

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        self.given_ = X, y, sample_weight
        return self


@dataclass(frozen=True, eq=False)
class Template:
    """A Pipeline or search, to be fitted on resampled rows of the data that it was fitted on."""

    model: BaseEstimator
    #: The folds of each search on the original rows, by depth.
    folds: dict[int, list[tuple[Ints, Ints]]]
    layout: Any

    @classmethod
    def of(
        cls, fitted: BaseEstimator, X: Data, y: Data, groups: Data, seed: int, **params: Any
    ) -> Template:
        thawed = [view for view in views(fitted, X, y) if not is_frozen(view[0])]
        folds = {}
        for depth, (layer, rows, _) in enumerate(thawed):
            if is_search(layer) and not _finds_own_groups(layer):
                if (
                    groups is None
                    and uses_groups(layer.cv)
                    and hasattr(layer.cv, "get_metadata_routing")
                ):
                    raise ParameterError("The search's splitter needs groups. Pass them here too.")
                cv = check_cv(seeded(layer.cv, seed), y, classifier=is_classifier(layer))
                folds[depth] = list(cv.split(rows, y, groups))
        return cls(with_final(fitted, seed, **params), folds, _layout(fitted))

    def fit(self, rows: Ints, X: Data, y: Data, weights: Data) -> Any:
        """Return the fitted final estimator. Every copy of a row stays in that row's folds."""
        model = clone(self.model)
        for depth, layer in enumerate(layers(model)):
            if depth in self.folds:
                layer.cv = [
                    tuple(np.flatnonzero(np.isin(rows, side)) for side in fold)
                    for fold in self.folds[depth]
                ]
            elif type(layer) is TransformedTargetRegressor:
                layer.__class__ = _IndexKeeping
        fit_wrapper(model, X, y, weights)
        if _layout(model) != self.layout:
            raise InputError(
                "The steps gave other columns than on all rows, and an array has no names to match "
                "them by. Use set_output(transform='pandas')."
            )
        return final_estimator(model)


class _IndexKeeping(TransformedTargetRegressor):
    """Hands on the index of y, which tells the copies of a cluster apart."""

    regressor: Any

    def fit(self, X: Data, y: Data, **params: Any) -> Self:
        regressor = self.regressor
        self.regressor = DummyRegressor()
        super().fit(X, y)
        self.regressor = regressor
        if get_config()["enable_metadata_routing"]:
            routed = self.get_metadata_routing().route_params(caller="fit", params=params)
            params = routed.regressor.fit
        self.regressor_ = clone(regressor).fit(X, transformed_target(self, y), **params)
        return self


def _layout(fitted: BaseEstimator) -> Any:
    """Describe what the columns of the final estimator's X are, if only their positions tell."""
    *outer, final = layers(fitted)
    if final._schema.named:
        return None
    steps = [step for layer in outer if isinstance(layer, Pipeline) for _, step in layer.steps[:-1]]
    named = [step for step in steps if hasattr(step, "get_feature_names_out")]
    return len(final._schema.labels), list(map(_names_out, named))


def _names_out(step: Any) -> list[str]:
    try:
        return list(step.get_feature_names_out())
    except AttributeError:  # A part of the step has no names to give.
        return []
