"""Scorers for the parts of an estimator that held-out data can judge.

Each is called as ``scorer(estimator, X, y, sample_weight=None)`` on a fitted estimator, Pipeline
or search, and is passed to scikit-learn as ``scoring=scorer``. Higher is better. With metadata
routing on, each requests `sample_weight`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import update_wrapper
from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from skdid._core.adjustment.base import Adjusted
from skdid._core.adjustment.diagnostics import balance_table, log_loss
from skdid._data.sample import Sample
from skdid._learning.wrappers import fitted_estimator, unwrap
from skdid._utils.typing import Data, Floats, Ints
from skdid.did import TwoStageDiD
from skdid.exceptions import ParameterError
from skdid.iv._base import Instrumented
from skdid.treatment import DoublyRobustLATE, PartiallyLinear
from skdid.treatment._arms import ArmModels

__all__ = [
    "neg_covariate_imbalance",
    "neg_instrument_mse",
    "neg_moment_criterion",
    "neg_outcome_mse",
    "neg_propensity_log_loss",
    "neg_treatment_mse",
    "neg_untreated_mse",
]


class _Scorer:
    """Applies a function to the final estimator, and to X as that sees it."""

    __name__: str

    def __init__(self, function: Callable[[Any, Data, Data, Data], float]) -> None:
        self._function = function
        update_wrapper(self, function)

    def __call__(self, estimator: Any, X: Data, y: Data, sample_weight: Data = None) -> float:
        fitted_estimator(estimator)._require_y(y)
        return float(self._function(*unwrap(estimator, X, y), sample_weight))

    def __repr__(self) -> str:
        return self.__name__

    def __reduce__(self) -> str:
        return self.__name__

    def _accept_sample_weight(self) -> bool:
        """scikit-learn asks this of each scorer in a dict."""
        return True

    def get_metadata_routing(self) -> Any:
        request = MetadataRequest(owner=self.__name__)
        request.score.add_request(param="sample_weight", alias=True)
        return request


@_Scorer
def neg_untreated_mse(estimator: Any, X: Data, y: Data, sample_weight: Data = None) -> float:
    """Minus the mean squared error of `TwoStageDiD`'s first stage, on the untreated rows."""
    _require(estimator, isinstance(estimator, TwoStageDiD), "a TwoStageDiD")
    rows = estimator._untreated_rows(
        estimator._read_new(X, estimator._score_roles(), y, sample_weight)
    )
    return -np.average(np.square(rows.y - estimator._untreated.predict(rows)), weights=rows.weights)


@_Scorer
def neg_propensity_log_loss(estimator: Any, X: Data, y: Data, sample_weight: Data = None) -> float:
    """Minus the log loss of the propensities, clipped as the estimator uses them.

    With several arms, it is the mean over their models.
    """
    rows, models = _held_out(estimator, X, y, sample_weight), estimator._models
    propensity = models.predict_propensity(rows)
    if isinstance(models, ArmModels):
        arms = models.arm_of(rows)
        losses = [log_loss(arms == j, p, rows.weights) for j, p in enumerate(propensity.T)]
        return -sum(losses) / len(losses)
    return -log_loss(estimator._comparison(rows).treated, propensity, rows.weights)


@_Scorer
def neg_outcome_mse(estimator: Any, X: Data, y: Data, sample_weight: Data = None) -> float:
    """Minus the mean squared error of the outcome models, each on the rows of its own arm."""
    if isinstance(estimator, PartiallyLinear):
        return -estimator._loss("y", X, y, sample_weight)
    rows, models = _held_out(estimator, X, y, sample_weight), estimator._models
    arms = (
        models.arm_of(rows)
        if isinstance(models, ArmModels)
        else estimator._comparison(rows).cells.codes
    )
    return -_arms_error(rows.y, models.predict_outcomes(rows), arms, rows)


@_Scorer
def neg_treatment_mse(estimator: Any, X: Data, y: Data, sample_weight: Data = None) -> float:
    """Minus the mean squared error of `treatment_model`.

    With several treatments, each error is a share of that treatment's variance.
    """
    if isinstance(estimator, PartiallyLinear):
        return -estimator._loss("treatment", X, y, sample_weight)
    _require(estimator, isinstance(estimator, DoublyRobustLATE), "a treatment_model")
    rows = estimator._read_new(X, ("treatment", *estimator._predict_roles()), y, sample_weight)
    predicted, arms = estimator._uptake.predict_outcomes(rows), estimator._comparison(rows).cells
    return -_arms_error(rows.values("treatment"), predicted, arms.codes, rows)


@_Scorer
def neg_instrument_mse(estimator: Any, X: Data, y: Data, sample_weight: Data = None) -> float:
    """Minus the mean squared error of `instrument_model`, scaled as in `neg_treatment_mse`."""
    _require(estimator, hasattr(estimator, "instrument_models_"), "an instrument_model")
    return -estimator._loss("instruments", X, y, sample_weight)


@_Scorer
def neg_covariate_imbalance(estimator: Any, X: Data, y: Data, sample_weight: Data = None) -> float:
    """Minus the covariates' mean absolute standardised difference after weighting.

    It compares propensity models for one set of covariates, not different sets.
    """
    rows = _held_out(estimator, X, y, sample_weight)
    _require(estimator, not isinstance(estimator._models, ArmModels), "a binary treatment")
    comparison = estimator._comparison(rows)
    comparison.require_every_cell()
    balance = comparison.balancing(estimator._models.predict_propensity(rows))[0]
    table = balance_table(rows, comparison.treated, balance, comparison.on_treated)
    gaps = table["weighted_std_difference"].abs().replace(np.inf, 0)  # No weights can move those.
    return -gaps.mean() if len(table) else 0.0


@_Scorer
def neg_moment_criterion(estimator: Any, X: Data, y: Data, sample_weight: Data = None) -> float:
    """Minus the GMM criterion of an instrumental-variables estimator, which is also its `score`."""
    _require(estimator, isinstance(estimator, Instrumented), "instruments")
    return estimator.score(X, y, sample_weight)


def _held_out(estimator: Any, X: Data, y: Data, sample_weight: Data) -> Sample:
    adjusted = isinstance(estimator, Adjusted) and hasattr(estimator, "propensity_")
    _require(estimator, adjusted, "a propensity model and an outcome model")
    return estimator._reshape(estimator._read_new(X, estimator._predict_roles(), y, sample_weight))


def _arms_error(target: Floats, predicted: Floats, arms: Ints, rows: Sample) -> float:
    own = predicted[arms, np.arange(rows.n_rows)]
    return float(np.average(np.square(target - own), weights=rows.weights))


def _require(estimator: Any, condition: bool, needed: str) -> None:
    if not condition:
        raise ParameterError(f"This scorer needs {needed}; got {estimator!r}.")
