"""Fitting a user's Pipeline or search again, in the way that the user fitted it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, Self

from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRouter

from skdid._data.frames.containers import own_copy
from skdid._learning.parts import is_effect_learner, is_frozen, seeded
from skdid._learning.routing import weight_request
from skdid._learning.wrappers import (
    final_estimator,
    inner_name,
    is_search,
    layers,
    views,
)
from skdid._utils.typing import Data
from skdid.exceptions import ParameterError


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
    *outer, final = _layers_to_consumer(model)
    takes_groups = any(is_search(layer) and not finds_own_groups(layer) for layer in outer)
    if groups is not None and not takes_groups:
        raise ParameterError("groups is for the splitter of a search. Name clusters in cluster.")
    if not outer:
        return model.fit(X, y) if weights is None else model.fit(X, y, weights)
    # A step may work in place.
    X = own_copy(X)
    y = own_copy(y)
    if weights is not None and weight_request(final) is not None:
        try:
            return _fit_by_routing(model, X, y, weights, groups)
        except UnsetMetadataPassedError:
            # The user's own fit would have failed too, unless it did without routing.
            if get_config()["enable_metadata_routing"]:
                raise
    with config_context(enable_metadata_routing=False):
        return model.fit(X, y, **_prefixed_params(outer, weights, groups))


def _layers_to_consumer(model: BaseEstimator) -> list[Any]:
    """List the layers down to the one whose own `fit` takes the weights."""
    found = layers(model)
    depth = next((j for j, layer in enumerate(found) if is_effect_learner(layer)), len(found))
    return found[: depth + 1]


def _fit_by_routing(model: BaseEstimator, X: Data, y: Data, weights: Data, groups: Data) -> Any:
    with config_context(enable_metadata_routing=True):
        params = dict.fromkeys(_weight_names(model.get_metadata_routing()), weights)
        if groups is not None:
            params["groups"] = groups
        return model.fit(X, y, **params)


def _prefixed_params(outer: list[BaseEstimator], weights: Data, groups: Data) -> dict[str, Data]:
    """Address the weights to the last step, and the groups to the outermost search."""
    params = {}
    prefix = ""
    for layer in outer:
        if isinstance(layer, Pipeline):
            prefix += f"{layer.steps[-1][0]}__"
        elif finds_own_groups(layer):  # It hands the weights on by itself.
            break
        elif is_search(layer) and groups is not None:
            params[f"{prefix}groups"] = groups
            groups = None
    if weights is not None:
        params[f"{prefix}sample_weight"] = weights
    return params


def finds_own_groups(search: BaseEstimator) -> bool:
    """Recognise `NuisanceSearchCV`, whose folds come from the estimator's clusters."""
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
    *outer, final = _layers_to_consumer(estimator)
    is_declined = bool(outer) and weight_request(final) is False
    return None if is_declined else weights


def replayed(fitted: BaseEstimator, X: Data, y: Data, weights: Data) -> tuple[Data, ...]:
    """Fit copies of the steps that any search chose, and return what they hand on."""
    *outer, final = layers(fitted)
    model: BaseEstimator = _Recorder(final)
    with config_context(enable_metadata_routing=True):
        model.set_fit_request(sample_weight=weight_request(final))
    # Rebuild the wrappers from the inside out, without those that hand on their data unchanged.
    for layer in reversed(outer):
        if not (is_frozen(layer) or is_search(layer) or is_effect_learner(layer)):
            model = clone(layer).set_params(**{inner_name(layer): model})
    recorder = layers(fit_wrapper(model, X, y, weights))[-1]
    return tuple(recorder.given_)


class _Recorder(BaseEstimator):
    """Stands where the skdid estimator does, and keeps what it is given."""

    # By the first, skdid takes this for one of its own; by the second, scikit-learn for a model.
    _estimate = None
    predict = None

    def __init__(self, final: Any) -> None:
        self.final = final

    def _all_roles(self) -> Any:
        return self.final._all_roles()

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        self.given_ = X, y, sample_weight
        return self
