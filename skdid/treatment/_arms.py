"""Any number of arms. Each arm's mean outcome is that of a binary treatment: it, or not it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skdid._core.adjustment.diagnostics import describe, describe_trimming
from skdid._core.adjustment.known import as_learned, known_model
from skdid._core.adjustment.losses import (
    out_of_fold_errors,
    out_of_fold_log_losses,
    own_cell_errors,
)
from skdid._core.adjustment.means import Adjustment, Method, adjust
from skdid._core.adjustment.nuisance import Comparison, NuisanceModels, constant, learn_propensity
from skdid._core.bases.adjusted import Adjusted, AdjustedFit
from skdid._data.sample import Sample
from skdid._data.values.labels import meaning
from skdid._learning.crossfit import Learned
from skdid._learning.learners import refuse_shared_frozen
from skdid._learning.losses import log_losses
from skdid._linalg.groups import Groups
from skdid._utils.messages import about, counted, listing
from skdid._utils.pooling import count
from skdid._utils.typing import Floats, Ints
from skdid.exceptions import IdentificationError, InputError, ParameterError, TooLargeError

MAX_ARMS = 50
#: Thirds that are written as 0.33 miss one by less than this.
_ROUNDING = 0.015


def arms_in_order(sample: Sample, control: Any) -> pd.Index:
    """Return the arms' labels, with the control's first."""
    treatment = sample.factor("treatment")
    if treatment.size > MAX_ARMS:
        raise TooLargeError(
            f"{treatment.name!r} has {treatment.size:,} values, and at most {MAX_ARMS} can be "
            "arms. For a dose, use PartiallyLinear."
        )
    is_control = np.array([np.ndim(control) == 0 and arm == control for arm in treatment.levels])
    if not is_control.any():
        raise InputError(
            f"control={control!r} is not a value of {treatment.name!r} in the rows used. Choose "
            f"one of {listing(treatment.levels)}."
        )
    if treatment.size < 2:
        raise IdentificationError(f"All rows used have the same {treatment.name!r}, {control!r}.")
    return treatment.levels[np.argsort(~is_control, kind="stable")].rename(treatment.name)


def models_by_arm(models: Any, arms: Sequence[Any], binary: bool = False) -> list[Any]:
    """Give each arm its model. Those of a binary treatment may be named by words."""
    if not isinstance(models, Mapping):
        return [models] * len(arms)
    own = {meaning(arm) if binary else arm: model for arm, model in models.items()}
    if set(own) != set(arms) or len(own) < len(models):
        raise ParameterError(
            f"outcome_model must have one learner for each of the arms {listing(arms)}; got the "
            f"keys {listing(models)}."
        )
    return [own[arm] for arm in arms]


def _comparisons(sample: Sample, arms: pd.Index, clip: float) -> list[Comparison]:
    """Compare each arm with all the others."""
    codes = sample.factor("treatment").lookup(arms)
    return [
        Comparison(Groups((codes == j).astype(np.intp), 2), ("other arms'", str(arm)), False, clip)
        for j, arm in enumerate(arms)
    ]


def _known_propensities(sample: Sample, arms: pd.Index, given: Any) -> list[Learned]:
    if isinstance(given, Mapping) and set(given) == set(arms):
        by_arm = {arm: known_model(f"propensity[{arm!r}]", known) for arm, known in given.items()}
        models = [by_arm[arm] for arm in arms]
    elif arms.size == 2 and not isinstance(given, Mapping):
        models = [known_model("propensity", given, complement=flag) for flag in (True, False)]
    else:
        raise ParameterError(
            f"propensity must be a dict with a probability for each of the arms {listing(arms)}."
        )
    known = [as_learned(sample, model) for model in models]
    totals = np.sum([own.predictions[0] for own in known], axis=0)
    if n_off := count(np.abs(totals - 1) > _ROUNDING):
        raise InputError(
            f"The arms' known propensities do not sum to one in {counted(n_off, 'row')}. If other "
            "arms were left out of X, divide each by their sum."
        )
    return known


def adjust_arms(
    estimator: Adjusted, sample: Sample, method: Method, clip: float
) -> list[Adjustment]:
    arms = arms_in_order(sample, estimator.control)
    comparisons = _comparisons(sample, arms, clip)
    outcomes = models_by_arm(estimator.outcome_model, list(arms))
    trim = estimator.trim
    n_jobs = estimator.n_jobs
    if estimator.propensity is None:
        model = estimator.propensity_model
        mend = "Put its predictions in X, and name them in a dict in propensity."
        refuse_shared_frozen("propensity_model", model, arms, mend)
        propensities = [learn_propensity(sample, own, model, n_jobs) for own in comparisons]
    else:
        propensities = _known_propensities(sample, arms, estimator.propensity)
    if trim is not None:  # All arms' means must be those of one population.
        pairs = zip(comparisons, propensities, strict=True)
        kept = np.all([own.is_within(propensity, trim) for own, propensity in pairs], axis=0)
        comparisons = [own.trimmed(trim, kept) for own in comparisons]
    return [
        adjust(sample, comparison, method, propensity, [constant(sample), outcome], None, n_jobs)
        for comparison, propensity, outcome in zip(comparisons, propensities, outcomes, strict=True)
    ]


def out_of_fold_arm_losses(estimator: Adjusted, name: str, sample: Sample) -> Floats:
    """Return the values of `ArmModels.losses`, for a learner that is cross-fitted alone."""
    arms = arms_in_order(sample, estimator.control)
    comparisons = _comparisons(sample, arms, estimator.clip)
    if name == "propensity_model":
        model = estimator.propensity_model
        return np.mean([out_of_fold_log_losses(sample, own, model) for own in comparisons], axis=0)
    pairs = zip(comparisons, models_by_arm(estimator.outcome_model, list(arms)), strict=True)
    return np.sum([out_of_fold_errors(sample, own, {1: model}) for own, model in pairs], axis=0)


def contrast_arms(arms: pd.Index, adjustments: Sequence[Adjustment], bias: str) -> AdjustedFit:
    means = np.eye(2 * arms.size)[1::2]
    names = [f"{arms.name}={arm}" for arm in arms]
    contrasts = dict(zip(names[1:], means[1:] - means[0], strict=True))
    contrasts |= {f"mean of {name}": row for name, row in zip(names, means, strict=True)}
    headline = 0 if arms.size == 2 else None
    return AdjustedFit.of(
        adjustments, contrasts, n_coef=arms.size - 1, headline=headline, why_no_bootstrap=bias
    )


def describe_arms(arms: pd.Index, fit: AdjustedFit) -> dict[str, Any]:
    """Return the fitted attributes, and warn of each arm's omitted columns and poor overlap."""
    found = {}
    for arm, adjustment in zip(arms, fit.adjustments, strict=True):
        with about(f"For the arm {listing([arm])}"):
            adjustment.nuisance.warn_of_omitted(
                {1: str(arm)} if adjustment.method.kind != "ipw" else {}
            )
            found[arm] = describe(adjustment)

    def each(name: str, own: bool = False) -> dict[Any, Any]:
        return {arm: x[name][str(arm)] if own else x[name] for arm, x in found.items()}

    def by_row(name: str, own: bool = False) -> pd.DataFrame | None:
        return None if found[arms[0]][name] is None else pd.DataFrame(each(name, own))

    losses = {f"{arm} propensity log loss": x.iloc[0] for arm, x in each("losses_").items()}
    losses |= {x.index[2]: x.iloc[2] for x in each("losses_").values()}
    return {
        "propensity_models_": each("propensity_models_"),
        "outcome_models_": each("outcome_models_", True),
        "propensity_": by_row("propensity_"),
        "outcome_predictions_": by_row("outcome_predictions_", True),
        "folds_": found[arms[0]]["folds_"],
        "losses_": pd.Series(losses),
        "n_clipped_": sum(each("n_clipped_").values()),
        "effective_sample_size_": pd.Series(each("effective_sample_size_", True)),
        "balance_": pd.concat(each("balance_"), names=[arms.name]),
        **describe_trimming(fit.adjustments[0]),
    }


@dataclass(frozen=True, eq=False)
class ArmModels:
    """What predicts new rows."""

    arms: pd.Index
    models: tuple[NuisanceModels, ...]

    @classmethod
    def of(cls, arms: pd.Index, fit: AdjustedFit) -> ArmModels:
        models = (own.nuisance.models(own.comparison) for own in fit.adjustments)
        return cls(arms, tuple(replace(own, outcomes=own.outcomes[1:]) for own in models))

    def arm_of(self, sample: Sample) -> Ints:
        treatment = sample.factor("treatment")
        if ((codes := treatment.lookup(self.arms)) < 0).any():
            raise InputError(
                f"{treatment.name!r} has arms that the fit did not see: "
                f"{listing(treatment.levels_of(codes < 0))}. Leave out those rows."
            )
        return codes

    def predict_outcomes(self, sample: Sample) -> Floats:
        return np.vstack([own.predict_outcomes(sample) for own in self.models])

    def predict_propensity(self, sample: Sample) -> Floats:
        return np.column_stack([own.predict_propensity(sample) for own in self.models])

    def losses(self, name: str, sample: Sample) -> Floats:
        """Return each row's mean log loss over the arms, or its own arm's squared error."""
        arms = self.arm_of(sample)
        if name == "outcome_model":
            return own_cell_errors(sample.y, self.predict_outcomes(sample), arms)
        is_own = arms[:, None] == np.arange(self.arms.size)
        return log_losses(is_own, self.predict_propensity(sample)).mean(axis=1)
