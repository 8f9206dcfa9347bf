"""A first stage whose covariate part is any regressor."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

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
_TOLERANCE = 1e-9
_MEMORY = 10


@dataclass(frozen=True, eq=False)
class LearnedModel:
    """The untreated outcome as fixed effects plus a learner's prediction."""

    learner: Any
    fixed: LinearModel

    def predict(self, sample: Sample) -> Floats:
        return self.fixed.predict(sample) + predict_mean(
            self.learner, sample.features("covariates")
        )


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
    guess: Floats = y - first.residuals[rows] - first.covariate_part()[rows]
    groups = groups_for(outcome_model, untreated)
    history: list[tuple[Floats, Floats]] = []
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
        stalls = stalls + 1 if change > 0.9 * smallest else 0
        if change < smallest:
            smallest = change
            best = (learner, effects)
        if change <= _TOLERANCE * np.std(y) or stalls == 2:
            break
        history = [*history[-_MEMORY:], (update, update - guess)]
        guess = _extrapolate(history)
    else:
        warn(
            f"The fixed effects and outcome_model were still changing after {_MAX_ROUNDS} rounds. "
            "Regularise the learner, or drop covariates that the effects nearly absorb.",
            ConvergenceWarning,
        )
    empty = LinearModel((), Encoding.learn([]), np.empty(0), 0.0)
    fixed = empty.with_effects(sample, best[1], absorber)
    whole = first.with_singletons
    if whole.n_rows > sample.n_rows:
        rest = whole.y - predict_mean(best[0], whole.features("covariates"))
        fixed = fixed.with_singletons(whole.assign("y", Numeric("y", rest)))
    return LearnedModel(best[0], fixed)


def _extrapolate(history: list[tuple[Floats, Floats]]) -> Floats:
    """Mix the recent updates so that the same mix of their changes is smallest."""
    updates, changes = (np.column_stack(part) for part in zip(*history, strict=True))
    weights = np.linalg.lstsq(np.diff(changes), changes[:, -1], rcond=1e-10)[0]
    return updates[:, -1] - np.diff(updates) @ weights
