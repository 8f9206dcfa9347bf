"""Instruments from learners: expected regressors, scaled by the expected squared error."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skdid._core.bases.tuning import errors_net_of_effects, fault_net_of_effects
from skdid._core.regression.effects import drop_singletons
from skdid._core.regression.identification import redundant_columns
from skdid._data.columns import Numeric, content_key
from skdid._data.designs.encoding import Encoding, narrow
from skdid._data.sample import Sample
from skdid._interface import HeldOutLoss
from skdid._learning.builtin import OLS, Features, is_builtin
from skdid._learning.crossfit import Task, average_prediction, cross_fit
from skdid._learning.folds import assign_folds, resolve_cv, rows_by_content
from skdid._learning.judging import Verdict, warn_of_faults
from skdid._learning.learners import check_learner, check_target, predict_mean, refuse_shared_frozen
from skdid._learning.losses import by_fold, mean_loss
from skdid._learning.nested import Nesting
from skdid._learning.parts import is_frozen
from skdid._learning.refits import unfitted
from skdid._linalg.groups import weighted
from skdid._utils.messages import listing
from skdid._utils.typing import Data, Floats, Learner
from skdid.exceptions import IdentificationError, ParameterError
from skdid.inference._fit import Fit
from skdid.iv._base import Instrumented
from skdid.iv._losses import VARIANCE_FLOOR, linear_first_stage_loss, variance_loss

_CONSEQUENCES = {
    "first_stage_model": "The estimate stays consistent, but its instrument may be far weaker.",
    "variance_model": "The estimate stays consistent, but the weights may add to its variance.",
}
_EXOGENOUS = ("instruments", "covariates")
#: How many rows lend their instruments to the average that leaves the covariates' part.
_REFERENCE_ROWS = 10


class LearnsInstruments(Instrumented):
    """The parameters and steps that TSLS and NonlinearGMM share."""

    first_stage_model: Learner
    variance_model: Learner
    cv: Any
    n_jobs: int | None
    first_stage_models_: dict[str, list[Any]]
    variance_models_: list[Any]
    _scored_learners = ()

    @abstractmethod
    def _first_stage_targets(self, sample: Sample, fitting: bool) -> dict[str, Floats]:
        """Return what the first stage predicts, in the rows of a fit or in new ones."""

    @abstractmethod
    def _residuals(self, sample: Sample, fit: Fit | None) -> Floats:
        """Return the residuals of a fit in its own rows; for None, this fit's in new rows."""

    @property
    def _learns(self) -> bool:
        return self._first_stage is not None or self.variance_model is not None

    @property
    def _first_stage(self) -> Any:
        """The learner; with folds but no learner at all, least squares."""
        has_no_learner = self.first_stage_model is None and self.variance_model is None
        if has_no_learner and resolve_cv(self.cv, False) is not None:
            return OLS()
        return self.first_stage_model

    def _check_learners(self) -> None:
        check_learner("first_stage_model", self.first_stage_model)
        check_learner("variance_model", self.variance_model)
        resolve_cv(self.cv, False)

    def _with_folds(self, sample: Sample, replaced: Sequence[str]) -> Sample:
        """Assign the folds.

        `replaced` names the roles that enter the moments only through the first stage.
        """
        cv = resolve_cv(self.cv, self._learns)
        model = self._first_stage
        nesting = None
        if not (cv is None or model is None or is_frozen(model)):
            nesting = Nesting.of(sample, replaced, not is_builtin(model))
            nesting.refuse(
                "Dividing the clusters would let their shared errors into the instrument. Leave "
                "first_stage_model and cv at their defaults, so that the columns are used as they "
                "are; with many levels, LIML has less bias than TSLS."
            )
        sample = assign_folds(sample, cv, nesting=nesting)
        if len(sample.columns("folds")) > 1:
            raise ParameterError("cv must split the rows once, without repeats.")
        return sample

    def _cross_predict(
        self, sample: Sample, name: str, model: Learner, targets: dict[str, Floats]
    ) -> tuple[list[Floats], list[Any]]:
        """Predict targets from the exogenous columns, out of fold.

        Return, for each target, the predictions and the fitted model of each fold.
        """
        advice = f"Put its prediction in X, among the instruments, and leave {name} at None."
        refuse_shared_frozen(name, model, targets, advice)
        for target in targets.values():
            check_target(name, model, target)
        features = Features(sample, _EXOGENOUS).for_model(model)
        tasks = [Task(name, model, features, target) for target in targets.values()]
        results = cross_fit(sample, tasks, self.n_jobs)
        predictions = [result.predictions[0] for result in results]
        if name == "variance_model" and is_frozen(model):
            predictions = [_with_unit_mean(predictions[0])]
        if not is_builtin(model):
            faults = [
                fault_net_of_effects(sample, label, target, predicted)
                for (label, target), predicted in zip(targets.items(), predictions, strict=True)
            ]
            # One target of several may have nothing to learn, as an intercept's derivative has.
            n_faulty = sum(1 for fault in faults if fault)
            if n_faulty > len(faults) / 2:
                warn_of_faults(sample, Verdict(name, faults, _CONSEQUENCES[name]))
        return predictions, [result.models[0] for result in results]

    def _instrumented(
        self, sample: Sample, targets: dict[str, Floats], *, net: bool
    ) -> tuple[Sample, dict[str, Any]]:
        """Replace the instruments by the targets' expectations; with `net`, by their own part."""
        if net and not is_builtin(self._first_stage):
            _require_own_variation(sample)
        predictions, models = self._cross_predict(
            sample, "first_stage_model", self._first_stage, targets
        )
        if net and sample.has("covariates") and not is_builtin(self._first_stage):
            predictions = [
                predicted - _covariates_part(sample, fold_models)
                for predicted, fold_models in zip(predictions, models, strict=True)
            ]
        columns = [
            Numeric(f"predicted {name}", predicted)
            for name, predicted in zip(targets, predictions, strict=True)
        ]
        fitted = {"first_stage_models_": dict(zip(targets, models, strict=True))}
        return sample.assign("instruments", *columns), fitted

    def _reweighted(self, sample: Sample, residuals: Floats) -> tuple[Sample, dict[str, Any]]:
        """Divide the weights, and so every instrument, by the fitted error variance."""
        if not residuals.any():
            raise IdentificationError(
                "The residuals are all zero, so there is no variance to model."
            )
        (variance,), (models,) = self._cross_predict(
            sample, "variance_model", self.variance_model, _squares(residuals)
        )
        weights = weighted(1 / np.maximum(variance, VARIANCE_FLOOR), sample.weights)
        column = Numeric("sample_weight", weights / weights.mean())
        return sample.assign("sample_weight", column), {"variance_models_": models}

    def _learner_names(self) -> tuple[str, ...]:
        return ("first_stage_model", "variance_model")

    def _losses(self) -> dict[str, HeldOutLoss]:
        return super()._losses() | {
            "first_stage_model": self._first_stage_loss,
            "variance_model": self._variance_loss,
        }

    def _first_stage_loss(self, X: Data, y: Data, sample_weight: Data) -> float:
        rows = self._read_new(X, self._score_roles(), y, sample_weight)
        by_name = self._first_stage_targets(rows, fitting=False)
        if self.first_stage_model is None:
            return linear_first_stage_loss(rows, list(by_name.values()), self.n_obs_)
        features = rows.features(*_EXOGENOUS)
        targets = [by_name[name] for name in self.first_stage_models_]
        predicted = [
            average_prediction([models], features) for models in self.first_stage_models_.values()
        ]
        return mean_loss(rows, errors_net_of_effects(rows, targets, predicted))

    def _variance_loss(self, X: Data, y: Data, sample_weight: Data) -> float:
        if self.variance_model is None:
            return 1.0
        rows = self._read_new(X, self._score_roles(), y, sample_weight)
        variances = average_prediction([self.variance_models_], rows.features(*_EXOGENOUS))
        if is_frozen(self.variance_model):
            variances = _with_unit_mean(variances)
        return variance_loss(np.square(self._residuals(rows, None)), variances, rows.weights)

    def _out_of_fold_losses(self, name: str, sample: Sample) -> Floats:
        sample = drop_singletons(sample)
        if name == "variance_model":
            return self._out_of_fold_variance_losses(sample)
        targets = self._first_stage_targets(sample, fitting=True)
        model = OLS() if self.first_stage_model is None else self.first_stage_model
        predicted = self._cross_predict(sample, name, model, targets)[0]
        return by_fold(sample, errors_net_of_effects(sample, list(targets.values()), predicted))

    def _out_of_fold_variance_losses(self, sample: Sample) -> Floats:
        folds = sample.values("folds")
        if self.variance_model is None:
            return np.ones(np.unique(folds).size)
        unweighted = unfitted(self, {"variance_model": None})._estimate(sample)
        residuals = self._residuals(sample, unweighted)
        targets = _squares(residuals)
        (variances,), _ = self._cross_predict(
            sample, "variance_model", self.variance_model, targets
        )
        weights = weighted(np.ones(sample.n_rows), sample.weights)
        losses = []
        for fold in np.unique(folds):
            fold_weights = weights * (folds == fold)
            losses.append(variance_loss(residuals**2, variances, fold_weights))
        return np.array(losses)


def _squares(residuals: Floats) -> dict[str, Floats]:
    """Return the variance model's target, which has a mean of one."""
    return {"squared residual": np.square(residuals) / np.mean(np.square(residuals))}


def _with_unit_mean(variances: Floats) -> Floats:
    """Scale to a mean of one, since a frozen model predicts in the units of its own training."""
    return variances / np.abs(variances).mean()


def _require_own_variation(sample: Sample) -> None:
    """Refuse instruments that the covariates determine. A learner would find only their curves."""
    columns = sample.columns("instruments")
    if len(narrow(columns)) < len(columns):
        return
    instruments = Encoding.learn(columns).expand(columns)
    if redundant_columns(sample, "covariates", instruments).size == len(instruments):
        raise IdentificationError(
            f"The instruments {listing(column.name for column in columns)} are constant or "
            "collinear with the covariates and any effects, so nothing is identified. Use other "
            "instruments, or fewer covariates."
        )


def _covariates_part(sample: Sample, models: list[Any]) -> Floats:
    """Return what each row's own fold predicts from its covariates, with typical instruments.

    A learner can predict a regressor from curves in the covariates. Left in the instrument, those
    would identify the effect by the assumption that the outcome has no such curves.
    """
    # The rows are sorted by their content, so that the order of X does not matter. The typical ones
    # lie at the middles of equal parts of that order.
    order = np.argsort(rows_by_content(sample, _EXOGENOUS).codes)
    key = content_key(sample.columns("instruments"), sample.n_rows)
    order = order[np.argsort(key[order], kind="stable")]
    odd_numbers = 2 * np.arange(_REFERENCE_ROWS) + 1
    typical = order[odd_numbers * order.size // (2 * _REFERENCE_ROWS)]
    folds = sample.values("folds") if sample.has("folds") else np.zeros(sample.n_rows)
    total = np.zeros(sample.n_rows)
    for fold, model in zip(np.unique(folds), models, strict=True):
        rows = np.flatnonzero(folds == fold)
        in_fold = sample.take(rows)
        for row in typical:
            donor = np.full(rows.size, row)
            instruments = tuple(column.take(donor) for column in sample.raw["instruments"])
            mixed = replace(in_fold, raw={**in_fold.raw, "instruments": instruments})
            total[rows] += predict_mean(model, mixed.features(*_EXOGENOUS))
    return total / _REFERENCE_ROWS
