"""Instruments from learners: expected regressors, scaled by the expected squared error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skdid._data.columns import Numeric
from skdid._data.sample import Sample
from skdid._learning.builtin import OLS, Features, is_builtin
from skdid._learning.crossfit import Task, cross_fit
from skdid._learning.folds import assign_folds, content_key, resolve_cv, rows_by_content
from skdid._learning.learners import check_learner, check_target, predict_mean
from skdid._learning.nested import Nesting
from skdid._learning.parts import is_frozen
from skdid._linalg.groups import weighted
from skdid._utils.messages import listing
from skdid._utils.typing import Floats
from skdid.exceptions import IdentificationError, ParameterError

#: No row's fitted variance is taken to be below this share of the mean.
_VARIANCE_FLOOR = 0.05
_EXOGENOUS = ("instruments", "covariates")
_REFERENCE_ROWS = 10


class LearnsInstruments:
    """The parameters and steps that TSLS and NonlinearGMM share."""

    first_stage_model: Any
    variance_model: Any
    cv: Any
    n_jobs: int | None

    @property
    def _learns(self) -> bool:
        return self._first_stage is not None or self.variance_model is not None

    @property
    def _first_stage(self) -> Any:
        """The learner; with folds but no learner at all, least squares."""
        unused = self.first_stage_model is None and self.variance_model is None
        return (
            OLS() if unused and resolve_cv(self.cv, False) is not None else self.first_stage_model
        )

    def _check_learners(self) -> None:
        check_learner("first_stage_model", self.first_stage_model)
        check_learner("variance_model", self.variance_model)
        resolve_cv(self.cv, False)

    def _with_folds(self, sample: Sample, replaced: Sequence[str]) -> Sample:
        """`replaced` names the roles that enter the moments only through the first stage."""
        cv, model, nesting = resolve_cv(self.cv, self._learns), self._first_stage, None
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

    def _expect(
        self, sample: Sample, name: str, model: Any, targets: Sequence[Floats]
    ) -> tuple[list[Floats], list[Any]]:
        """Predict targets from the exogenous columns, out of fold."""
        for target in targets:
            check_target(name, model, target)
        features = Features(sample, _EXOGENOUS).for_model(model)
        found = cross_fit(sample, [Task(name, model, features, y) for y in targets], self.n_jobs)
        return [each.predictions[0] for each in found], [each.models[0] for each in found]

    def _instrumented(
        self, sample: Sample, targets: dict[str, Floats], *, net: bool
    ) -> tuple[Sample, dict[str, Any]]:
        """Replace the instruments by the targets' expectations; with `net`, by their own part."""
        if len(targets) > 1 and is_frozen(self.first_stage_model):
            raise ParameterError(
                f"A frozen first_stage_model predicts one thing, but {len(targets)} are needed: "
                f"one for each of {listing(targets)}. Put its prediction in X, among the "
                "instruments, and leave first_stage_model at None."
            )
        predictions, models = self._expect(
            sample, "first_stage_model", self._first_stage, list(targets.values())
        )
        if net and sample.has("covariates") and not is_builtin(self._first_stage):
            predictions = [
                p - _covariates_part(sample, m) for p, m in zip(predictions, models, strict=True)
            ]
        columns = map(Numeric, (f"predicted {name}" for name in targets), predictions)
        fitted = {"first_stage_models_": dict(zip(targets, models, strict=True))}
        return sample.assign("instruments", *columns), fitted

    def _reweighted(self, sample: Sample, residuals: Floats) -> tuple[Sample, dict[str, Any]]:
        """Divide the weights, and so every instrument, by the fitted error variance."""
        if not residuals.any():
            raise IdentificationError(
                "The residuals are all zero, so there is no variance to model."
            )
        squares = np.square(residuals) / np.mean(np.square(residuals))
        (variance,), (models,) = self._expect(
            sample, "variance_model", self.variance_model, [squares]
        )
        if is_frozen(self.variance_model):  # It predicts in the units of its own training.
            variance = variance / np.abs(variance).mean()
        weights = weighted(1 / np.maximum(variance, _VARIANCE_FLOOR), sample.weights)
        column = Numeric("sample_weight", weights / weights.mean())
        return sample.assign("sample_weight", column), {"variance_models_": models}


def _covariates_part(sample: Sample, models: list[Any]) -> Floats:
    """Return what each row's own fold predicts from its covariates, with typical instruments.

    A learner can predict a regressor from curves in the covariates. Left in the instrument, those
    would identify the effect by the assumption that the outcome has no such curves.
    """
    order = np.argsort(rows_by_content(sample, _EXOGENOUS).codes)
    order = order[np.argsort(content_key(sample, ("instruments",))[order], kind="stable")]
    typical = order[(2 * np.arange(_REFERENCE_ROWS) + 1) * order.size // (2 * _REFERENCE_ROWS)]
    folds = sample.values("folds") if sample.has("folds") else np.zeros(sample.n_rows)
    total = np.zeros(sample.n_rows)
    for fold, model in zip(np.unique(folds), models, strict=True):
        rows = np.flatnonzero(folds == fold)
        own = sample.take(rows)
        for row in typical:
            donor = np.full(rows.size, row)
            instruments = tuple(column.take(donor) for column in sample.raw["instruments"])
            mixed = replace(own, raw={**own.raw, "instruments": instruments})
            total[rows] += predict_mean(model, mixed.features(*_EXOGENOUS))
    return total / _REFERENCE_ROWS
