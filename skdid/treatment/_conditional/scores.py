"""Each row's noisy measure of its own effect."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.model_selection import PredefinedSplit

from skdid._interface import Specification
from skdid._learning.parts import is_effect_learner
from skdid._learning.wrappers import final_estimator, fitted_estimator, layers, without_repeats
from skdid._utils.messages import note
from skdid._utils.typing import Data, Floats
from skdid.exceptions import ParameterError
from skdid.inference._engine import RESAMPLING
from skdid.inference._fit import Fit
from skdid.inference._refit import Refitted
from skdid.treatment._conditional.provenance import SeenRows
from skdid.treatment._conditional.witnesses import Witnesses
from skdid.treatment._moments import pseudo_outcomes


@without_repeats
def effect_scores(
    estimator: BaseEstimator, X: Data, y: Data = None, *, sample_weight: Data = None
) -> Floats:
    """Return each row's doubly robust score: a noisy, unbiased measure of its effect.

    The score is the difference between the outcome models, plus the row's residual over the chance
    of its arm (Robins, Rotnitzky and Zhao, 1994). So it can stand in for the effect as the target
    of a model or of a metric. It is out of fold if the estimator cross-fits, as it does with any
    learner. A fitted estimator's folds are used again, and without `normalize` the scores then
    average to its `effect_`.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        A `DoublyRobustATE` of the effect on everyone, or an `EffectLearner` round one. It need not
        be fitted, and is not changed. Its models are fitted to these rows.
    X : frame or array of shape (n_samples, n_columns)
        The data, as for `fit`.
    y : array-like of shape (n_samples,) or str, default=None
        The outcome, or its column. None means the column that `fit` was told.
    sample_weight : array-like of shape (n_samples,) or str, default=None
        The weights, or their column. Required if `fit` was given their values.

    Returns
    -------
    scores : ndarray of shape (n_samples,)
        In the order of X, with NaN for a row that was dropped or trimmed. With more than two arms,
        there is a column for each but the control.

    Examples
    --------
    >>> from skdid import DoublyRobustATE, effect_scores
    >>> from skdid.datasets import make_confounded
    >>> data = make_confounded(2000, random_state=0)
    >>> model = DoublyRobustATE(treatment="treated", covariates=["x0", "x1", "x2"], cv=5)
    >>> print(f"{effect_scores(model, data, 'y').mean():.1f}")
    1.0
    """
    _, fit = fit_nuisances(estimator, X, y, sample_weight)
    pseudo = pseudo_outcomes(fit)
    if pseudo.emphasis is not None:
        raise ParameterError(
            "PartiallyLinear has no doubly robust score for each row. For a binary treatment or "
            "for arms, use DoublyRobustATE. For a dose, EffectLearner and evaluate_targeting take "
            "this estimator as it is."
        )
    seen = SeenRows.of(fit.sample.y, [], Witnesses.of(fit.sample.y, []))
    seen.remember(pseudo.values.T, pseudo.sample, [])
    return one_or_columns(pseudo.sample.by_input_row(pseudo.values.T))


def fit_nuisances(
    estimator: BaseEstimator, X: Data, y: Data, sample_weight: Data
) -> tuple[Refitted, Fit]:
    """Fit the final estimator to these rows, with its warnings about overlap and learners."""
    if is_effect_learner(estimator):
        estimator = layers(estimator)[1]
    model = Refitted.of(estimator, X, y, sample_weight)
    # The overall effect is not reported, so it needs no replicates.
    copy = model.changed(cov_type="none") if model.estimator.cov_type in RESAMPLING else model
    fit = copy.estimator._fit(model.X, model.y, model.sample_weight, model.seed)
    for message in fitted_estimator(copy.estimator).notes_:
        note(message)
    return model, fit


def one_or_columns(values: Floats) -> Floats:
    """Turn a matrix with a column for each effect into a vector, if there is just one."""
    return np.array(values[:, 0] if values.shape[1] == 1 else values)


def folds_for_other_rows(estimator: BaseEstimator) -> dict[str, Any]:
    """Return the setting that replaces folds which list particular rows, by their number."""
    final: Specification = final_estimator(estimator)
    cv = final.get_params(deep=False).get("cv")
    if isinstance(cv, PredefinedSplit):
        return {"cv": cv.get_n_splits()}
    return {"cv": len(cv)} if isinstance(cv, list | tuple) else {}
