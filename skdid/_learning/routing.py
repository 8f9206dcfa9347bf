"""Bringing the weights and the clusters to every part of a learner that takes them.

scikit-learn's metadata routing does the carrying, because each meta-estimator knows best which rows
go to which of its members. But routing needs every part to have asked for what it gets, and some
parts cannot ask: a stack for its own splitter, or AdaBoost for anything. So while a meta-estimator
is fitted, each of its members stands behind a `_Relay`, which asks on its behalf. The fitted
learner holds no trace of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from inspect import Parameter, signature
from typing import Any, NamedTuple, Self

from sklearn import config_context
from sklearn.base import BaseEstimator, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import BaseEnsemble, StackingClassifier, StackingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeCV
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest, MetadataRouter
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from skdid._learning.parts import declared_kind, is_estimator, is_frozen, parts, uses_groups
from skdid._learning.wrappers import is_search
from skdid._utils.messages import warn
from skdid._utils.typing import Data, Floats, Ints, Learner
from skdid.exceptions import DataWarning, ParameterError

#: The metadata travels under names of its own, so that only a relay ever receives it.
_WEIGHTS = "skdid_weights"
_GROUPS = "skdid_groups"
#: Members that scikit-learn creates during `fit` if they are None, too late to get a relay.
_IMPLICIT = (
    (StackingRegressor, "final_estimator", RidgeCV),
    (StackingClassifier, "final_estimator", LogisticRegression),
    (TransformedTargetRegressor, "regressor", LinearRegression),
)


class UnweightedLearnerError(ParameterError):
    """A part of a learner, which `part` names, must be weighted and takes no weights."""

    part = ""


def fit_routed(
    model: Learner, X: Data, y: Data, weights: Floats | None, groups: Ints | None
) -> Any:
    """Fit `model` itself, whether the user has metadata routing on or off."""
    if weights is not None and any(hasattr(part, "fit_resample") for part in parts(model)):
        raise ParameterError(
            "A step of this learner resamples its rows, and the weights cannot follow them. Take "
            "that step out, since it also distorts the probabilities."
        )
    if weights is None and groups is None:
        with config_context(enable_metadata_routing=False):  # A bagger's result depends on it.
            model.fit(X, y)
    else:
        _Relay(model, predicts=True).fit(X, y, weights, groups)
    return model


def weight_request(part: Any, method: str = "fit") -> bool | str | None:
    """Return what the user told `set_fit_request`, or its like, about `sample_weight`."""
    routing = None
    if not isinstance(part, BaseEstimator):
        routing = _routing(part)
    elif hasattr(part, method) and "sample_weight" in signature(getattr(part, method)).parameters:
        routing = BaseEstimator.get_metadata_routing(part)  # Its own, without its members'.
    if not isinstance(routing, MetadataRequest):
        return None
    request = getattr(routing, method).requests.get("sample_weight")
    # scikit-learn's own markers, such as "$WARN$", are neither a choice nor an alias.
    is_alias = isinstance(request, str) and request.isidentifier()
    return request if isinstance(request, bool) or is_alias else None


def _routing(part: Any) -> Any:
    try:
        return part.get_metadata_routing() if hasattr(part, "get_metadata_routing") else None
    except NotImplementedError:
        return None


class _StandIn:
    """Takes the place of `part` during one fit."""

    def __init__(self, part: Any) -> None:
        self.part = part

    def get_metadata_routing(self) -> Any:
        request = MetadataRequest(owner=type(self).__name__)
        request.fit.add_request(param=_WEIGHTS, alias=True).add_request(param=_GROUPS, alias=True)
        request.score.add_request(param="sample_weight", alias=_WEIGHTS)
        return request


class _Relay(_StandIn):
    """Acts as the estimator `part` does, and gives it the metadata that it can take.

    A part that `predicts` for the learner must take the weights. Other parts, such as a scaler,
    get them only on the user's request.
    """

    def __init__(self, part: Any, predicts: bool) -> None:
        self.part = part
        self.predicts = predicts

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        """A selector takes its threshold from the class of its model, for example."""
        return type(self.part)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Relay, (self.part, self.predicts)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.part, name)

    def __getitem__(self, key: Any) -> Any:
        return self.part[key]

    def __sklearn_clone__(self) -> _Relay:
        return _Relay(clone(self.part), self.predicts)

    def __sklearn_is_fitted__(self) -> bool:
        check_is_fitted(self.part)
        return True

    def set_params(self, **params: Any) -> Self:
        if params:
            self.part.set_params(**params)
        return self

    def fit(
        self, X: Data, y: Data = None, skdid_weights: Any = None, skdid_groups: Any = None
    ) -> Self:
        self._call("fit", X, y, skdid_weights, skdid_groups)
        return self

    @available_if(lambda self: hasattr(self.part, "fit_transform"))
    def fit_transform(
        self, X: Data, y: Data = None, skdid_weights: Any = None, skdid_groups: Any = None
    ) -> Any:
        return self._call("fit_transform", X, y, skdid_weights, skdid_groups)

    def score(self, X: Data, y: Data, sample_weight: Any = None) -> Any:
        declined = any(weight_request(part, "score") is False for part in parts(self.part))
        return _score(self.part.score, (X, y), None if declined else sample_weight)

    def _call(self, method: str, X: Data, y: Data, weights: Any, groups: Any) -> Any:
        """Fit the part: by routing if its members need that, and else by plain arguments."""
        part = self.part
        if is_frozen(part):
            return part.fit(X, y)
        params = part.get_params(deep=False)
        splitters = {name: _Splitter(x, groups) for name, x in params.items() if uses_groups(x)}
        inner_parts = parts([value for name, value in params.items() if name not in splitters])
        needs = _Needs.of(part, list(inner_parts), self.predicts, weights, groups)
        try:
            if splitters:
                part.set_params(**splitters)
            router = None
            if needs.routing:
                router = self._put_behind_relays(params, needs.own_weights is not None)
            if router is None:
                metadata = _direct(part, needs.own_weights, needs.inner_groups is not None)
            else:
                metadata = _routed(part, method, router, weights, needs)
            with config_context(enable_metadata_routing=router is not None):
                return getattr(part, method)(X, y, **metadata)
        finally:
            if needs.routing or splitters:
                _release(part)

    def _put_behind_relays(self, params: dict[str, Any], weighted: bool) -> MetadataRouter | None:
        """Give the members and scorers stand-ins. If the part cannot route, undo that."""
        part = self.part
        members = list(_members(list(params.values())))
        last_step = part.steps[-1][1] if isinstance(part, Pipeline) else None

        def relayed(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(relayed, value))
            if not is_estimator(value):
                return value
            predicts = _is_predictor(value) if last_step is None else value is last_step
            return _Relay(value, weighted and predicts)

        changes = {name: relayed(value) for name, value in params.items() if list(_members(value))}
        for kind, name, default in _IMPLICIT:
            if isinstance(part, kind) and params[name] is None:
                members.append(default())
                changes[name] = relayed(members[-1])
        if weighted and "scoring" in params:
            changes["scoring"] = _Scorer.of(params["scoring"])
        vars(part).update(changes)
        router = _routing(part) if members else None
        if isinstance(router, MetadataRouter):
            return router
        vars(part).update({name: params[name] for name in changes})
        return None


class _Needs(NamedTuple):
    """What one part, and the parts inside it, must be given."""

    #: The weights, if the part itself is to be weighted.
    own_weights: Floats | None
    #: The groups, if a splitter further inside wants them.
    inner_groups: Ints | None
    #: Whether plain arguments of the part's `fit` cannot deliver all that.
    routing: bool

    @classmethod
    def of(
        cls,
        part: Any,
        inner_parts: list[Any],
        predicts: bool,
        weights: Floats | None,
        groups: Ints | None,
    ) -> _Needs:
        inner_groups = groups if any(map(uses_groups, inner_parts)) else None
        if weights is None:
            return cls(None, inner_groups, routing=inner_groups is not None)
        request = weight_request(part)
        is_weighted = predicts if request is None else bool(request)
        routing = (
            inner_groups is not None
            or any(weight_request(inner) is not None for inner in inner_parts)
            or (is_weighted and not _passes_weights_on(part))
        )
        return cls(weights if is_weighted else None, inner_groups, routing)


def _routed(
    part: Any, method: str, router: MetadataRouter, weights: Floats | None, needs: _Needs
) -> dict[str, Any]:
    """Return the arguments for a part that routes them to its members' relays."""
    given = {_WEIGHTS: weights, _GROUPS: needs.inner_groups}
    wanted = router.consumes("fit", given) | router.consumes(method, given)
    metadata = {name: x for name, x in given.items() if x is not None and name in wanted}
    # A router may use weights itself, besides handing them on.
    consumes_itself = "$self_request" in dict(router) and has_fit_parameter(part, "sample_weight")
    if needs.own_weights is not None and consumes_itself:
        metadata["sample_weight"] = needs.own_weights
    return metadata


class _Splitter:
    """A group splitter that knows the groups of the rows that it will be given."""

    def __init__(self, part: Any, groups: Ints) -> None:
        self.part = part
        self.groups = groups

    def split(self, X: Data, y: Data = None, groups: Any = None) -> Any:
        return self.part.split(X, y, self.groups)

    def get_n_splits(self, X: Data = None, y: Data = None, groups: Any = None) -> int:
        return int(self.part.get_n_splits(X, y, self.groups))


class _Scorer(_StandIn):
    """A scorer that is given the weights, unless the user declined them for it."""

    @classmethod
    def of(cls, scoring: Any) -> Any:
        if isinstance(scoring, list | tuple | set):
            scoring = {name: name for name in scoring}
        if isinstance(scoring, dict):
            return {name: cls(scorer) for name, scorer in scoring.items()}
        return cls(scoring)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "part" not in vars(self):
            raise AttributeError(name)
        return getattr(get_scorer(self.part), name)

    def __call__(
        self, estimator: BaseEstimator, X: Data, y: Data, sample_weight: Any = None
    ) -> Any:
        if self.part is None:
            relay = estimator if type(estimator) is _Relay else _Relay(estimator, predicts=True)
            return relay.score(X, y, sample_weight)
        scorer = get_scorer(self.part)
        weights = None if weight_request(scorer, "score") is False else sample_weight
        return _score(scorer, (getattr(estimator, "part", estimator), X, y), weights)


def _score(scorer: Any, arguments: tuple[Any, ...], weights: Floats | None) -> Any:
    with config_context(enable_metadata_routing=False):
        if weights is None:
            return scorer(*arguments)
        try:
            signature(scorer).bind(*arguments, sample_weight=weights)
            return scorer(*arguments, sample_weight=weights)
        except (TypeError, ValueError) as error:
            # scikit-learn's scorers take the argument, and only their metric may then refuse it.
            # No type of error tells that from any other failure.
            if "sample_weight" not in str(error):
                raise
        warn(
            f"The scorer {scorer!r} in a learner takes no sample_weight, so it judges the "
            "candidates unweighted. Give it that argument, or choose another.",
            DataWarning,
        )
        return scorer(*arguments)


def _members(value: Any) -> Iterator[Any]:
    """Yield the estimators that some parameters hold directly. A grid's candidates are not."""
    if type(value) in (list, tuple):
        for item in value:
            yield from _members(item)
    elif is_estimator(value):
        yield value


def _is_predictor(part: Any) -> bool:
    return not hasattr(part, "transform") or declared_kind(part) in ("classifier", "regressor")


def _passes_weights_on(part: Any) -> bool:
    """Say whether `fit(X, y, sample_weight)` serves all members. A bagger resamples by them."""
    members = _members(list(part.get_params(deep=False).values()))
    return has_fit_parameter(part, "sample_weight") and (
        isinstance(part, BaseEnsemble) or all(map(_passes_weights_on, members))
    )


def _direct(part: Any, weights: Floats | None, grouped: bool) -> dict[str, Any]:
    """Return the arguments for a part that is fitted without routing."""
    name = type(part).__name__
    if grouped:
        raise ParameterError(
            f"{name} holds a group splitter, but has no metadata routing to bring the clusters to "
            "it. Use a splitter that needs no groups there."
        )
    if weights is not None and _forwards_weights(part):
        warn(
            f"{name} hands the weights to its estimator but not to its scorer, so it judges the "
            "candidates unweighted. One of scikit-learn's searches would weight them.",
            DataWarning,
        )
    elif weights is not None and not has_fit_parameter(part, "sample_weight"):
        error = UnweightedLearnerError(
            f"{name} does not accept sample_weight by name, so the weights cannot reach it. Choose "
            "a learner that does, or fit without sample_weight and without method='wls'."
        )
        error.part = name
        raise error
    return {} if weights is None else {"sample_weight": weights}


def _forwards_weights(part: Any) -> bool:
    """Say whether this is another library's search, whose further arguments go to its estimator."""
    if not is_search(part) or has_fit_parameter(part, "sample_weight"):
        return False
    kinds = [parameter.kind for parameter in signature(part.fit).parameters.values()]
    return Parameter.VAR_KEYWORD in kinds and has_fit_parameter(part.estimator, "sample_weight")


def _release(part: Any) -> None:
    """Put each stand-in's own part in its place, among the parameters and the fitted state."""
    seen = {id(part)}

    def released(value: Any) -> Any:
        if isinstance(value, _StandIn | _Splitter):
            return value.part
        if type(value) in (list, tuple):
            return type(value)(map(released, value))
        # scikit-learn also keeps members in helper objects, such as a calibrated classifier's.
        is_helper = type(value).__module__.startswith("sklearn") and not is_estimator(value)
        if (isinstance(value, dict) or is_helper) and id(value) not in seen:
            seen.add(id(value))
            state = value if isinstance(value, dict) else getattr(value, "__dict__", {})
            state.update({key: released(item) for key, item in state.items()})
        return value

    released(vars(part))
