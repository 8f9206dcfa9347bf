"""The base classes of estimators that take learners for their nuisance functions."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np

from skdid._core.adjustment.diagnostics import describe
from skdid._core.adjustment.means import Adjustment, Method, estimate
from skdid._core.adjustment.nuisance import ROLES, Comparison, Nuisance, roles_of
from skdid._core.adjustment.reweighting import batch_refit
from skdid._core.regressor import Regressor
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._learning.folds import assign_folds, resolve_cv
from skdid._learning.learners import check_learner
from skdid._learning.nested import Nesting
from skdid._learning.parts import is_frozen
from skdid._linalg.groups import Groups
from skdid._linalg.tall import dot
from skdid._utils.messages import warn
from skdid._utils.params import check_number
from skdid._utils.pooling import pooled
from skdid._utils.typing import Columns, Floats
from skdid.exceptions import InferenceWarning, ParameterError
from skdid.inference._covariances.sandwich import SANDWICHES
from skdid.inference._fit import BatchRefit, Fit


@dataclass(frozen=True, eq=False, kw_only=True)
class AdjustedFit(Fit):
    #: Several, if there are several arms or outcomes.
    adjustments: tuple[Adjustment, ...]
    #: The weights of all their cells' means in each parameter. The effects come first.
    contrasts: Floats

    @classmethod
    def of(
        cls, adjustments: Sequence[Adjustment], contrasts: Mapping[str, Any], **fields: Any
    ) -> Self:
        """Estimate the contrasts. By default the first is the one effect."""
        sample, matrix = adjustments[0].sample, np.array(list(contrasts.values()), dtype=float)
        params, scores = estimate(adjustments, matrix)
        loadings = cast(Floats, scores.loadings)[:, 0]
        largest = pooled(max(sample.y.max(initial=0), -sample.y.min(initial=0)), np.maximum)
        rounding = 1e-13 * largest * np.sqrt(pooled(dot(loadings, loadings)))
        fields = {"n_coef": 1, "headline": 0} | fields
        return cls(
            sample=sample,
            names=tuple(contrasts),
            params=params,
            scores=scores,
            analytic=all(x.is_orthogonal or not x.uses_learner for x in adjustments),
            exact=bool(scores.independent_variances()[0] <= rounding**2),
            adjustments=tuple(adjustments),
            contrasts=matrix,
            **fields,
        )

    def batch_refit(self, cluster: Groups) -> BatchRefit | None:
        alone = len(self.adjustments) == 1
        return batch_refit(self.adjustments[0], self.contrasts, cluster) if alone else None


@dataclass(frozen=True, eq=False, kw_only=True)
class RatioFit(AdjustedFit):
    """Its parameters are a ratio, its numerator, and its denominator."""


class CrossFitted(Regressor):
    """An estimator that takes learners for its nuisance functions."""

    covariates: Columns
    cv: Any
    _missing_options = ("drop", "raise", "pass")

    @abstractmethod
    def _models_by_name(self) -> dict[str, Any]:
        """Return the models that are fitted, by the name of their parameter. None is built in."""

    @property
    def _has_learner(self) -> bool:
        return any(model is not None for model in self._models_by_name().values())

    @property
    def _is_frozen(self) -> bool:
        """Whether nothing at all is fitted."""
        return all(map(is_frozen, self._models_by_name().values()))

    def _covariates_role(self) -> Role:
        """Check the models, and say how to read their columns."""
        for name, model in self._models_by_name().items():
            check_learner(name, model, probabilities=name == "propensity_model")
            if model is None and self.missing == "pass":
                raise ParameterError(
                    f"missing='pass' needs a learner for {name}, because the built-in models "
                    "cannot take missing values. Give it a booster, or a Pipeline that starts with "
                    "SimpleImputer(add_indicator=True)."
                )
        resolve_cv(self.cv, False)
        return Role("terms", self.covariates, raw=self._has_learner)

    def _resolved_cv(self, sample: Sample) -> Any:
        if self._has_learner and not all(map(sample.has, roles_of(sample))):
            raise ParameterError("A learner needs covariates. Name some, or leave the models None.")
        return resolve_cv(self.cv, self._has_learner)

    def _warn_of_overfitting(self, sample: Sample) -> None:
        models = self._models_by_name().values()
        learns = any(model is not None and not is_frozen(model) for model in models)
        if learns and not sample.has("folds") and np.isfinite(self.stderr_).any():
            warn(
                "With cv=None the learners predict the rows that they were fitted on. If they can "
                "overfit, the standard error is too small. Leave cv='auto'.",
                InferenceWarning,
            )


class Adjusted(CrossFitted):
    """An estimator with a propensity model and an outcome model."""

    propensity_model: Any
    outcome_model: Any
    method: str
    clip: float

    def _models_by_name(self) -> dict[str, Any]:
        return {"propensity_model": self.propensity_model, "outcome_model": self.outcome_model}

    @property
    def _bias(self) -> str:
        return (
            f"method={self.method!r} with a learner has no valid standard error, because the "
            "learner's bias passes into the estimate, so inference is NaN. Use the doubly robust "
            "method; or cov_type='bootstrap' if the learner is a parametric model."
        )

    def _covariates_role(self) -> Role:
        check_number("clip", self.clip, 0, 0.5, "[)")
        return super()._covariates_role()

    def _with_folds(self, sample: Sample, cells: Floats, n_repeats: int = 1) -> Sample:
        """The folds are stratified by the cells, of which the odd ones are treated."""
        cv, nesting = self._resolved_cv(sample), None
        if cv is not None and len(sample.factors("cluster")) < 2 and not self._is_frozen:
            roles = list(dict.fromkeys(roles_of(sample)))
            nesting = Nesting.of(sample, roles, self._has_learner).dividing(sample, cells % 2)
        return assign_folds(sample, cv, n_repeats, cells, nesting)

    def _adjustment(
        self, sample: Sample, comparison: Comparison, method: Method, outcomes: Sequence[Any]
    ) -> Adjustment:
        """Fit the propensity model, and the given outcome model of each cell."""
        options: Any = {"reweight": method.kind == "wls", "n_jobs": self.n_jobs}
        nuisance = Nuisance.fit(sample, comparison, self.propensity_model, outcomes, **options)
        return Adjustment(sample, comparison, nuisance, method)

    def _covariance_remark(self) -> str:
        if self.cov_type_ not in SANDWICHES or not hasattr(self, "propensity_"):
            return ""
        return (
            "From the stacked moments of all models."
            if self._stacked
            else "From the influence function."
        )

    def _reshape(self, sample: Sample) -> Sample:
        """Turn complete rows into those that the nuisance models see."""
        return sample

    def _keep_adjustment(self, fit: AdjustedFit) -> None:
        adjustment, comparison = fit.adjustments[0], fit.adjustments[0].comparison
        needed = {} if adjustment.method.kind == "ipw" else dict(enumerate(comparison.names))
        if comparison.on_treated and len(needed) == 2:
            del needed[1]
        adjustment.nuisance.warn_of_omitted(needed)
        self._keep_variance_kind(fit)
        self._models = adjustment.nuisance.models(comparison)
        for name, value in describe(adjustment).items():
            setattr(self, name, value)

    def _keep_variance_kind(self, fit: AdjustedFit) -> None:
        if any(adjustment.uses_learner for adjustment in fit.adjustments):
            self._warn_of_overfitting(fit.sample)
        self._stacked = all(adjustment.is_stacked for adjustment in fit.adjustments)


def refuse_as_covariates(sample: Sample, *roles: str) -> None:
    names = {column.name for column in sample.columns(*ROLES)}
    for role in roles:
        if sample.name(role) in names:
            raise ParameterError(
                f"{sample.name(role)!r} is the {role}. Leave it out of covariates."
            )
