"""A first stage whose covariate part is any regressor."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdid._core.regression.effects import LinearModel
from skdid._data.columns import Numeric
from skdid._data.designs.encoding import Encoding
from skdid._data.sample import Sample
from skdid._learning.learners import fit_learner, groups_for, predict_mean
from skdid._utils.messages import warn
from skdid._utils.typing import Floats, Learner
from skdid.did._two_stage.first_stage import FirstStage
from skdid.exceptions import ConvergenceWarning

_MAX_ROUNDS = 50
#: The rounds end once the effects change by less than this share of the outcome's spread.
_TOLERANCE = 1e-9
#: A round stalls if its change is above this share of the smallest so far.
_PROGRESS = 0.9
#: The rounds end also after so many stalls in a row.
_MAX_STALLS = 2
#: The extrapolation mixes the latest round with at most so many earlier ones.
_MEMORY = 10


class _Round(NamedTuple):
    """Each has an entry for each untreated row."""

    #: The sum of the effects that the round fitted.
    update: Floats
    #: That, less the guess from which the round started.
    change: Floats


@dataclass(frozen=True, eq=False)
class LearnedModel:
    """The untreated outcome as fixed effects plus a learner's prediction."""

    learner: Learner
    fixed: LinearModel

    def predict(self, sample: Sample) -> Floats:
        effects = self.fixed.predict(sample)
        return effects + predict_mean(self.learner, sample.features("covariates"))


def backfit(first: FirstStage, outcome_model: Learner) -> LearnedModel:
    """Fit y = effects + f(covariates) on the untreated rows, each part in turn given the other.

    The effects start from the linear model, which a linear regression therefore reproduces at
    once. Anderson's (1965) extrapolation speeds up smooth learners. Trees never settle exactly, so
    the rounds also end when the effects' change stops shrinking.
    """
    sample = first.sample
    absorber = first.absorber
    rows = np.flatnonzero(~first.exposed)
    untreated = sample.take(rows)
    features = untreated.features("covariates")
    y = untreated.y
    # The guess is of each untreated row's sum of effects.
    guess: Floats = y - first.residuals[rows] - first.covariate_part()[rows]
    groups = groups_for(outcome_model, untreated)
    history: list[_Round] = []
    smallest = np.inf
    stalls = 0
    for _ in range(_MAX_ROUNDS):
        learner = fit_learner(
            "outcome_model",
            outcome_model,
            features,
            y - guess,
            untreated.weights,
            groups,
            sample.seed,
        )
        rest = np.zeros((sample.n_rows, 1))
        rest[rows, 0] = y - predict_mean(learner, features)
        effects = [effect[:, 0] for effect in absorber.fit(rest)]
        update = absorber.expand(effects)[rows]
        change = float(np.std(update - guess))
        stalls = stalls + 1 if change > _PROGRESS * smallest else 0
        if change < smallest:
            smallest = change
            best_learner = learner
            best_effects = effects
        if change <= _TOLERANCE * np.std(y) or stalls == _MAX_STALLS:
            break
        history = [*history[-_MEMORY:], _Round(update, change=update - guess)]
        guess = _extrapolate(history)
    else:
        warn(
            f"The fixed effects and outcome_model were still changing after {_MAX_ROUNDS} rounds. "
            "Regularise the learner, or drop covariates that the effects nearly absorb.",
            ConvergenceWarning,
        )
    empty = LinearModel((), Encoding.learn([]), np.empty(0), 0.0)
    fixed = empty.with_effects(sample, best_effects, absorber)
    whole = first.with_singletons
    if whole.n_rows > sample.n_rows:  # A singleton's effect is what the learner leaves of its y.
        rest = whole.y - predict_mean(best_learner, whole.features("covariates"))
        fixed = fixed.with_singletons(whole.assign("y", Numeric("y", rest)))
    return LearnedModel(best_learner, fixed)


def _extrapolate(history: list[_Round]) -> Floats:
    """Mix the recent updates so that the same mix of their changes is smallest."""
    updates = np.column_stack([past.update for past in history])
    changes = np.column_stack([past.change for past in history])
    weights = np.linalg.lstsq(np.diff(changes), changes[:, -1], rcond=1e-10)[0]
    return updates[:, -1] - np.diff(updates) @ weights
