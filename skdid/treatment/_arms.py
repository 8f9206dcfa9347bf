"""Any number of arms. Each arm's mean outcome is that of a binary treatment: it, or not it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skdid._core.adjustment.base import AdjustedFit
from skdid._core.adjustment.diagnostics import describe
from skdid._core.adjustment.means import Method
from skdid._core.adjustment.nuisance import Comparison, NuisanceModels, constant
from skdid._data.labels import meaning
from skdid._data.sample import Sample
from skdid._linalg.groups import Groups
from skdid._utils.messages import about, listing
from skdid._utils.typing import Floats, Ints
from skdid.exceptions import IdentificationError, InputError, ParameterError, TooLargeError

MAX_ARMS = 50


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


def fit_arms(estimator: Any, sample: Sample, method: Method) -> AdjustedFit:
    arms = arms_in_order(sample, estimator.control)
    codes, adjustments = sample.factor("treatment").lookup(arms), []
    for j, model in enumerate(models_by_arm(estimator.outcome_model, list(arms))):
        cells = Groups((codes == j).astype(np.intp), 2)
        comparison = Comparison(cells, ("other arms'", str(arms[j])), False, estimator.clip)
        adjustments.append(
            estimator._adjustment(sample, comparison, method, [constant(sample), model])
        )
    means, names = np.eye(2 * arms.size)[1::2], [f"{arms.name}={arm}" for arm in arms]
    contrasts = dict(zip(names[1:], means[1:] - means[0], strict=True))
    contrasts |= {f"mean of {name}": row for name, row in zip(names, means, strict=True)}
    headline = 0 if arms.size == 2 else None
    return AdjustedFit.of(
        adjustments, contrasts, n_coef=arms.size - 1, headline=headline, bias=estimator._bias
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
