"""What held-out predictions say against the learner of the untreated outcome."""

from __future__ import annotations

import numpy as np

from skdid._core.bases.tuning import errors_net_of_effects, fault_net_of_effects
from skdid._learning.crossfit import Task, cross_fit
from skdid._learning.folds import assign_folds
from skdid._learning.judging import NO_SECOND_MODEL, TUNE, Fault, Verdict, warn_of_faults
from skdid._learning.losses import mean_loss
from skdid._utils.messages import note
from skdid._utils.typing import Learner
from skdid.did._two_stage.first_stage import FirstStage
from skdid.did._two_stage.gardner import TwoStageScores
from skdid.did._two_stage.learned_stage import LearnedModel
from skdid.did._two_stage.second_stage import Overall

#: A gap of this many of the linear model's standard errors is worth a warning.
_HARMFUL = 1.0
#: A gap below this share of the effect is rounding, even where the standard error is zero.
_ROUNDING = 1e-6


def judge(
    first: FirstStage,
    outcome_model: Learner,
    fitted: LearnedModel,
    effect: float,
    n_jobs: int | None,
) -> None:
    """Warn of the learner's faults, which show when it predicts the untreated rows of other units.

    The fit itself holds no rows out, so this fits the learner again on each half of the units.
    """
    untreated = first.sample.drop(first.exposed)
    target = untreated.y - fitted.fixed.predict(untreated)
    task = Task("outcome_model", outcome_model, untreated.features("covariates"), target)
    try:
        halved = assign_folds(untreated.keeping_whole("unit"), cv=2)
        (learned,) = cross_fit(halved, [task], n_jobs)
    except Exception as error:  # Half the rows may be too few for it, or lack a category.
        note(f"The learner was not judged, since it failed on half the units: {error}")
        return
    predicted = learned.predictions[0]
    fault = fault_net_of_effects(halved, untreated.name("y"), target, predicted)
    if fault is None:
        loss = mean_loss(untreated, errors_net_of_effects(untreated, [target], [predicted]))
        linear_loss = mean_loss(untreated, np.square(first.residuals[~first.exposed]))
        fault = _moves_the_effect(first, effect) if loss > linear_loss else None
    warn_of_faults(untreated, Verdict("outcome_model", [fault], NO_SECOND_MODEL, stands_alone=True))


def _moves_the_effect(first: FirstStage, effect: float) -> Fault | None:
    """Compare the effect with that of the linear model, which predicts better."""
    linear = Overall(first.sample, first.adjusted)
    stderr = np.linalg.norm(TwoStageScores(first, (linear,)).totals(first.sample.blocks))
    gap = abs(effect - linear.params[0])
    if gap <= max(_HARMFUL * stderr, _ROUNDING * abs(effect)):
        return None
    return Fault(
        "predicts the untreated rows no better than the built-in linear model, with which the "
        f"effect would be {linear.params[0]:.3g}, not {effect:.3g}.",
        TUNE,
    )
