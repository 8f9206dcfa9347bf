"""The held-out loss of the model of the untreated outcome."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from skdid._core.regression.effects import LinearModel, absorber_of
from skdid._data.columns import Numeric
from skdid._data.sample import Sample
from skdid._learning.losses import mean_loss
from skdid._utils.messages import quiet
from skdid._utils.typing import Floats, Learner
from skdid.did._two_stage.first_stage import FirstStage
from skdid.did._two_stage.learned_stage import LearnedModel, backfit
from skdid.exceptions import ParameterError

#: The fold of the rows that no split holds out.
_NO_FOLD = -1


def untreated_loss(model: LinearModel | LearnedModel, rows: Sample) -> float:
    """Return the mean squared error on untreated rows, without the effects that are unknown.

    A new unit's effect would drown the errors of the covariates' part. So if most rows have such a
    level, they get effects of their own; and otherwise those rows are left out.
    """
    fixed = model.fixed if isinstance(model, LearnedModel) else model
    pairs = zip(rows.factors("absorb"), fixed.effects, strict=True)
    is_known = np.all([factor.lookup(effect.index) >= 0 for factor, effect in pairs], axis=0)
    mostly_new = is_known.mean() < 0.5
    if not mostly_new:
        rows = rows.drop(~is_known)
    with quiet():
        residuals = (rows.y - model.predict(rows))[:, None]
        if mostly_new:
            absorber_of(rows, rows.weights).sweep(residuals)
    return mean_loss(rows, np.square(residuals[:, 0]))


def out_of_fold_losses(untreated: Sample, outcome_model: Learner) -> Floats:
    """Fit the first stage without each fold of the untreated rows, and return that fold's loss."""
    folds = untreated.values("folds")
    losses = []
    for fold in np.unique(folds[folds != _NO_FOLD]):
        training = untreated.drop(folds == fold)
        stage = FirstStage(training, anticipation=0, all_rows=False, with_singletons=training)
        model = stage.model() if outcome_model is None else backfit(stage, outcome_model)
        losses.append(untreated_loss(model, untreated.drop(folds != fold)))
    return np.array(losses)


def with_held_out_rows(sample: Sample, splits: Iterable[Any]) -> Sample:
    """Read splits of the rows of X as folds. Some rows may always train, as in UntreatedKFold."""
    folds = np.full(sample.n_input, _NO_FOLD)
    for fold, (train, test) in enumerate(splits):
        if len(train) + len(test) != sample.n_input or (folds[test] != _NO_FOLD).any():
            raise ParameterError(
                "cv must test no row twice, and train on all the others. Give a number of folds, "
                "or an UntreatedKFold."
            )
        folds[test] = fold
    return sample.assign("folds", Numeric("fold", folds[sample.rows]))
