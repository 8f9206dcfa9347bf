"""Scorers for the parts of an estimator that held-out data can judge.

Each is called as ``scorer(estimator, X, y, sample_weight=None)`` on a fitted estimator, Pipeline
or search, and is passed to scikit-learn as ``scoring=scorer``. Higher is better. With metadata
routing on, each requests `sample_weight`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from skdid._interface import Fitted, HeldOutLoss
from skdid._learning.scorers import Score, Scorer
from skdid._utils.typing import Data
from skdid.exceptions import ParameterError

__all__ = [
    "neg_covariate_imbalance",
    "neg_first_stage_mse",
    "neg_instrument_mse",
    "neg_moment_criterion",
    "neg_nuisance_loss",
    "neg_outcome_mse",
    "neg_propensity_log_loss",
    "neg_treatment_mse",
    "neg_untreated_mse",
]


def _scorer(judges: tuple[str, ...] | None) -> Callable[[Score], Scorer]:
    """Make a function a scorer that can judge the named learners. None means all of them."""
    return partial(Scorer, judges=judges)


@_scorer(judges=None)
def neg_nuisance_loss(estimator: Fitted, X: Data, y: Data, sample_weight: Data = None) -> float:
    """Minus the sum of the logs of the losses of all the estimator's learners.

    The logs make each learner count by its relative gain, whatever its units. A built-in model
    counts too, so a grid may list None among the learners. For an effect on the treated, only the
    controls' outcome model counts.
    """
    names = estimator._learner_names()
    if not names:
        raise ParameterError(
            f"neg_nuisance_loss needs an estimator that fits learners; got {estimator!r}. To "
            "compare specifications, use skdid.specification_curve."
        )
    declared = estimator._losses()
    losses = [declared[name](X, y, sample_weight) for name in names]
    # A target that is known, such as treatment under full compliance, has no loss at all.
    return -np.log(np.maximum(losses, np.finfo(float).tiny)).sum()


@_scorer(judges=("outcome_model",))
def neg_untreated_mse(estimator: Fitted, X: Data, y: Data, sample_weight: Data = None) -> float:
    """Minus the mean squared error of `TwoStageDiD`'s first stage, on the untreated rows."""
    return -_loss(estimator, "untreated", "a TwoStageDiD")(X, y, sample_weight)


@_scorer(judges=("propensity_model",))
def neg_propensity_log_loss(
    estimator: Fitted, X: Data, y: Data, sample_weight: Data = None
) -> float:
    """Minus the log loss of the propensities, clipped as the estimator uses them.

    With several arms, it is the mean over their models.
    """
    return -_loss(estimator, "propensity_model", "a propensity model")(X, y, sample_weight)


@_scorer(judges=("outcome_model",))
def neg_outcome_mse(estimator: Fitted, X: Data, y: Data, sample_weight: Data = None) -> float:
    """Minus the mean squared error of the outcome models, each on the rows of its own arm."""
    # For an effect on the treated, the loss "outcome_model" would cover only the controls.
    name = "all outcomes" if "all outcomes" in estimator._losses() else "outcome_model"
    return -_loss(estimator, name, "an outcome model")(X, y, sample_weight)


@_scorer(judges=("treatment_model",))
def neg_treatment_mse(estimator: Fitted, X: Data, y: Data, sample_weight: Data = None) -> float:
    """Minus the mean squared error of `treatment_model`.

    With several treatments, each error is a share of that treatment's variance.
    """
    return -_loss(estimator, "treatment_model", "a treatment_model")(X, y, sample_weight)


@_scorer(judges=("instrument_model",))
def neg_instrument_mse(estimator: Fitted, X: Data, y: Data, sample_weight: Data = None) -> float:
    """Minus the mean squared error of `instrument_model`, scaled as in `neg_treatment_mse`."""
    return -_loss(estimator, "instrument_model", "an instrument_model")(X, y, sample_weight)


@_scorer(judges=("first_stage_model",))
def neg_first_stage_mse(estimator: Fitted, X: Data, y: Data, sample_weight: Data = None) -> float:
    """Minus the mean squared error of `first_stage_model`, scaled as in `neg_treatment_mse`."""
    return -_loss(estimator, "first_stage_model", "a first_stage_model")(X, y, sample_weight)


@_scorer(judges=("propensity_model",))
def neg_covariate_imbalance(
    estimator: Fitted, X: Data, y: Data, sample_weight: Data = None
) -> float:
    """Minus the covariates' mean absolute standardised difference after weighting.

    It compares propensity models for one set of covariates, not different sets.
    """
    needed = "a binary treatment with one propensity model"
    return -_loss(estimator, "imbalance", needed)(X, y, sample_weight)


@_scorer(judges=())
def neg_moment_criterion(estimator: Fitted, X: Data, y: Data, sample_weight: Data = None) -> float:
    """Minus the GMM criterion of an instrumental-variables estimator, which is also its `score`."""
    return -_loss(estimator, "moments", "instruments")(X, y, sample_weight)


def _loss(estimator: Fitted, name: str, needed: str) -> HeldOutLoss:
    """Find one of the estimator's losses. `needed` tells the user which estimators have it."""
    declared = estimator._losses()
    if name not in declared:
        mend = " For its learners, use neg_nuisance_loss." if estimator._learner_names() else ""
        raise ParameterError(f"This scorer needs {needed}; got {estimator!r}.{mend}")
    return declared[name]
