"""A Pipeline or search, prepared for fits on resampled rows of its data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import check_cv
from sklearn.pipeline import Pipeline

from skdid._interface import Fitted
from skdid._learning.parts import is_frozen, seeded, uses_groups
from skdid._learning.refits import finds_own_groups, fit_wrapper, with_final
from skdid._learning.wrappers import (
    fitted_estimator,
    inner_name,
    is_search,
    layers,
    transformed_target,
    views,
)
from skdid._utils.typing import Data, Ints
from skdid.exceptions import InputError, ParameterError

#: The positions of the training rows, and of the test rows.
Split = tuple[Ints, Ints]


@dataclass(frozen=True, eq=False)
class Template:
    """An unfitted copy of the model, with what each of its refits must keep to."""

    model: BaseEstimator
    #: The folds of each search on the original rows, by its depth among the layers.
    folds: dict[int, list[Split]]
    #: What the columns of the final estimator's X were, if they have no names.
    layout: Any

    @classmethod
    def of(
        cls, fitted: BaseEstimator, X: Data, y: Data, groups: Data, seed: int, **params: Any
    ) -> Template:
        """`params` are set on the final estimator."""
        # The copy has no frozen layers, so those do not count in the depth.
        thawed = [(layer, rows) for layer, rows, _ in views(fitted, X, y) if not is_frozen(layer)]
        folds = {
            depth: _splits_of(layer, rows, y, groups, seed)
            for depth, (layer, rows) in enumerate(thawed)
            if is_search(layer) and not finds_own_groups(layer)
        }
        model = _keeping_index_of_y(with_final(fitted, seed, **params))
        return cls(model, folds, _layout(fitted))

    def fit(self, rows: Ints, X: Data, y: Data, weights: Data) -> Fitted:
        """Fit on data that was drawn from the original `rows`, and return the final estimator.

        Every copy of a row stays in that row's folds.
        """
        model = clone(self.model)
        for depth, splits in self.folds.items():
            layers(model)[depth].cv = [
                (np.flatnonzero(np.isin(rows, train)), np.flatnonzero(np.isin(rows, test)))
                for train, test in splits
            ]
        fit_wrapper(model, X, y, weights)
        if _layout(model) != self.layout:
            raise InputError(
                "The steps gave other columns than on all rows, and an array has no names to match "
                "them by. Use set_output(transform='pandas')."
            )
        return fitted_estimator(model)


def _splits_of(search: BaseEstimator, X: Data, y: Data, groups: Data, seed: int) -> list[Split]:
    asks_for_groups = uses_groups(search.cv) and hasattr(search.cv, "get_metadata_routing")
    if asks_for_groups and groups is None:
        raise ParameterError("The search's splitter needs groups. Pass them here too.")
    cv = check_cv(seeded(search.cv, seed), y, classifier=is_classifier(search))
    return list(cv.split(X, y, groups))


def _keeping_index_of_y(model: BaseEstimator) -> BaseEstimator:
    """Replace each TransformedTargetRegressor among an unfitted model's layers."""
    *outer, inner = layers(model)
    for layer in reversed(outer):
        if type(layer) is TransformedTargetRegressor:
            replacement = _IndexKeeping()
            for name, value in vars(layer).items():  # Its parameters, and its routing requests.
                setattr(replacement, name, value)
            layer = replacement
        inner = layer.set_params(**{inner_name(layer): inner})
    return inner


class _IndexKeeping(TransformedTargetRegressor):
    """Hands on the index of y, which tells the copies of a cluster apart."""

    regressor: Any

    def fit(self, X: Data, y: Data, **params: Any) -> Self:
        # scikit-learn fits the transformer, and a dummy on the bare array that it makes of y.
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
