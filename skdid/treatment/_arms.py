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
from skdid._utils.typing import Floats, Ints, Learner
from skdid.exceptions import IdentificationError, InputError, ParameterError, TooLargeError

MAX_ARMS = 50
#: Thirds that are written as 0.33 miss one by less than this.
_ROUNDING = 0.015
#: The cell of an arm's comparison that holds the arm itself. Cell 0 holds all the others.
_ARM = 1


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


def models_by_arm(models: Any, arms: Sequence[Any], binary: bool = False) -> list[Learner]:
    """Give each arm its model. Those of a binary treatment may be named by words."""
    if not isinstance(models, Mapping):
        return [models] * len(arms)
    by_arm = {meaning(arm) if binary else arm: model for arm, model in models.items()}
    names_an_arm_twice = len(by_arm) < len(models)
    if set(by_arm) != set(arms) or names_an_arm_twice:
        raise ParameterError(
            f"outcome_model must have one learner for each of the arms {listing(arms)}; got the "
            f"keys {listing(models)}."
        )
    return [by_arm[arm] for arm in arms]


def _comparisons(sample: Sample, arms: pd.Index, clip: float) -> list[Comparison]:
    """Compare each arm with all the others."""
    codes = sample.factor("treatment").lookup(arms)
    return [
        Comparison(
            cells=Groups((codes == j).astype(np.intp), 2),
            names=("other arms'", str(arm)),
            on_treated=False,
            clip=clip,
        )
        for j, arm in enumerate(arms)
    ]


def _known_propensities(sample: Sample, arms: pd.Index, given: Any) -> list[Learned]:
    if isinstance(given, Mapping) and set(given) == set(arms):
        by_arm = {arm: known_model(f"propensity[{arm!r}]", known) for arm, known in given.items()}
        models = [by_arm[arm] for arm in arms]
    elif arms.size == 2 and not isinstance(given, Mapping):
        control = known_model("propensity", given, complement=True)
        models = [control, known_model("propensity", given, complement=False)]
    else:
        raise ParameterError(
            f"propensity must be a dict with a probability for each of the arms {listing(arms)}."
        )
    known = [as_learned(sample, model) for model in models]
    totals = np.sum([learned.predictions[0] for learned in known], axis=0)
    if n_off := count(np.abs(totals - 1) > _ROUNDING):
        raise InputError(
            f"The arms' known propensities do not sum to one in {counted(n_off, 'row')}. If other "
            "arms were left out of X, divide each by their sum."
        )
    return known


def adjust_arms(
    estimator: Adjusted, sample: Sample, method: Method, clip: float
) -> list[Adjustment]:
    """Fit each arm's propensity and outcome models. The control's come first."""
    arms = arms_in_order(sample, estimator.control)
    comparisons = _comparisons(sample, arms, clip)
    outcomes = models_by_arm(estimator.outcome_model, list(arms))
    trim = estimator.trim
    n_jobs = estimator.n_jobs
    if estimator.propensity is None:
        model = estimator.propensity_model
        mend = "Put its predictions in X, and name them in a dict in propensity."
        refuse_shared_frozen("propensity_model", model, arms, mend)
        propensities = [
            learn_propensity(sample, comparison, model, n_jobs) for comparison in comparisons
        ]
    else:
        propensities = _known_propensities(sample, arms, estimator.propensity)
    if trim is not None:  # All arms' means must be those of one population.
        pairs = zip(comparisons, propensities, strict=True)
        within = (comparison.is_within(propensity, trim) for comparison, propensity in pairs)
        kept = np.all(list(within), axis=0)
        comparisons = [comparison.trimmed(trim, kept) for comparison in comparisons]
    # The other arms' outcome enters no estimate, so a constant stands in for its model.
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
        by_arm = [out_of_fold_log_losses(sample, comparison, model) for comparison in comparisons]
        return np.mean(by_arm, axis=0)
    models = models_by_arm(estimator.outcome_model, list(arms))
    by_arm = [
        out_of_fold_errors(sample, comparison, {_ARM: model})
        for comparison, model in zip(comparisons, models, strict=True)
    ]
    return np.sum(by_arm, axis=0)


def contrast_arms(
    arms: pd.Index, adjustments: Sequence[Adjustment], why_no_bootstrap: str
) -> AdjustedFit:
    """Estimate each arm's effect against the control, and then each arm's mean."""
    # Each adjustment has two cells. Row j picks the mean of arm j from all of them.
    means = np.eye(2 * arms.size)[_ARM::2]
    names = [f"{arms.name}={arm}" for arm in arms]
    contrasts = dict(zip(names[1:], means[1:] - means[0], strict=True))
    contrasts |= {f"mean of {name}": row for name, row in zip(names, means, strict=True)}
    return AdjustedFit.of(
        adjustments,
        contrasts,
        n_coef=arms.size - 1,
        headline=0 if arms.size == 2 else None,
        why_no_bootstrap=why_no_bootstrap,
    )


def describe_arms(arms: pd.Index, fit: AdjustedFit) -> dict[str, Any]:
    """Return the fitted attributes, and warn of each arm's omitted columns and poor overlap."""
    described = {}
    for arm, adjustment in zip(arms, fit.adjustments, strict=True):
        with about(f"For the arm {listing([arm])}"):
            modelled_cells = {} if adjustment.method.kind == "ipw" else {_ARM: str(arm)}
            adjustment.nuisance.warn_of_omitted(modelled_cells)
            described[arm] = describe(adjustment)
    of_control = described[arms[0]]

    def by_arm(attribute: str) -> dict[Any, Any]:
        return {arm: attributes[attribute] for arm, attributes in described.items()}

    def by_arm_alone(attribute: str) -> dict[Any, Any]:
        """Of an attribute with an entry for the arm and one for the rest, take the arm's."""
        return {arm: entries[str(arm)] for arm, entries in by_arm(attribute).items()}

    # After a fit on a Dask frame, the attributes with a value for each row are None.
    propensity = None
    if of_control["propensity_"] is not None:
        propensity = pd.DataFrame(by_arm("propensity_"))
    predictions = None
    if of_control["outcome_predictions_"] is not None:
        predictions = pd.DataFrame(by_arm_alone("outcome_predictions_"))
    # A comparison's losses are those of the propensity, of the other arms, and of the arm itself.
    arm_losses = by_arm("losses_")
    losses = {f"{arm} propensity log loss": series.iloc[0] for arm, series in arm_losses.items()}
    losses |= {series.index[2]: series.iloc[2] for series in arm_losses.values()}
    return {
        "propensity_models_": by_arm("propensity_models_"),
        "outcome_models_": by_arm_alone("outcome_models_"),
        "propensity_": propensity,
        "outcome_predictions_": predictions,
        "folds_": of_control["folds_"],
        "losses_": pd.Series(losses),
        "n_clipped_": sum(by_arm("n_clipped_").values()),
        "effective_sample_size_": pd.Series(by_arm_alone("effective_sample_size_")),
        "balance_": pd.concat(by_arm("balance_"), names=[arms.name]),
        **describe_trimming(fit.adjustments[0]),
    }


@dataclass(frozen=True, eq=False)
class ArmModels:
    """What predicts new rows: for each arm, its propensity model and its outcome model."""

    arms: pd.Index
    models: tuple[NuisanceModels, ...]

    @classmethod
    def of(cls, arms: pd.Index, fit: AdjustedFit) -> ArmModels:
        models = []
        for adjustment in fit.adjustments:
            of_both_cells = adjustment.nuisance.models(adjustment.comparison)
            models.append(replace(of_both_cells, outcomes=of_both_cells.outcomes[_ARM:]))
        return cls(arms, tuple(models))

    @property
    def propensity_shape(self) -> tuple[int, ...]:
        return (self.arms.size,)

    @property
    def effect_shape(self) -> tuple[int, ...]:
        return (self.arms.size - 1,)

    def arm_of(self, sample: Sample) -> Ints:
        treatment = sample.factor("treatment")
        codes = treatment.lookup(self.arms)
        if (codes < 0).any():
            raise InputError(
                f"{treatment.name!r} has arms that the fit did not see: "
                f"{listing(treatment.levels_of(codes < 0))}. Leave out those rows."
            )
        return codes

    def predict_outcomes(self, sample: Sample) -> Floats:
        return np.vstack([models.predict_outcomes(sample) for models in self.models])

    def predict_propensity(self, sample: Sample) -> Floats:
        return np.column_stack([models.predict_propensity(sample) for models in self.models])

    def predict_effects(self, sample: Sample) -> Floats:
        control, *others = self.predict_outcomes(sample)
        return (others - control).T

    def predict_in_own_arm(self, sample: Sample) -> Floats:
        outcomes = self.predict_outcomes(sample)
        return outcomes[self.arm_of(sample), np.arange(sample.n_rows)]

    def losses(self, name: str, sample: Sample) -> Floats:
        """Return each row's mean log loss over the arms, or its own arm's squared error."""
        arms = self.arm_of(sample)
        if name == "outcome_model":
            return own_cell_errors(sample.y, self.predict_outcomes(sample), arms)
        is_own = arms[:, None] == np.arange(self.arms.size)
        return log_losses(is_own, self.predict_propensity(sample)).mean(axis=1)


@dataclass(frozen=True, eq=False)
class BinaryModels:
    """The predictions of `ArmModels` for a binary treatment, where each is one number a row."""

    models: NuisanceModels
    propensity_shape = ()
    effect_shape = ()

    def predict_propensity(self, sample: Sample) -> Floats:
        return self.models.predict_propensity(sample)

    def predict_effects(self, sample: Sample) -> Floats:
        untreated, treated = self.models.predict_outcomes(sample)
        return treated - untreated

    def predict_in_own_arm(self, sample: Sample) -> Floats:
        untreated, treated = self.models.predict_outcomes(sample)
        return np.where(sample.values("treatment") == 1, treated, untreated)
