"""The base class of estimators that take a propensity model and an outcome model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from skdid._core.adjustment.diagnostics import describe
from skdid._core.adjustment.means import Adjustment, Method
from skdid._core.adjustment.nuisance import ROLES, Comparison, Nuisance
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
from skdid._utils.typing import Columns, Floats
from skdid.exceptions import InferenceWarning, ParameterError
from skdid.inference._covariances.sandwich import SANDWICHES
from skdid.inference._fit import BatchRefit, Fit


@dataclass(frozen=True, eq=False, kw_only=True)
class AdjustedFit(Fit):
    adjustment: Adjustment
    #: The weights of the cells' means in each parameter. The first row is the effect.
    contrasts: Floats

    def batch_refit(self, cluster: Groups) -> BatchRefit | None:
        return batch_refit(self.adjustment, self.contrasts, cluster)


class Adjusted(Regressor):
    covariates: Columns
    propensity_model: Any
    outcome_model: Any
    method: str
    cv: Any
    clip: float

    @property
    def _has_learner(self) -> bool:
        return self.propensity_model is not None or self.outcome_model is not None

    @property
    def _is_frozen(self) -> bool:
        """Whether nothing at all is fitted."""
        return is_frozen(self.propensity_model) and is_frozen(self.outcome_model)

    @property
    def _bias(self) -> str:
        return (
            f"method={self.method!r} with a learner has no valid standard error, because the "
            "learner's bias passes into the estimate, so inference is NaN. Use the doubly robust "
            "method; or cov_type='bootstrap' if the learner is a parametric model."
        )

    def _warn_of_overfitting(self, sample: Sample) -> None:
        models = self.propensity_model, self.outcome_model
        learns = any(model is not None and not is_frozen(model) for model in models)
        if learns and not sample.has("folds") and np.isfinite(self.effect_stderr_):
            warn(
                "With cv=None the learners predict the rows that they were fitted on. If they can "
                "overfit, the standard error is too small. Leave cv='auto'.",
                InferenceWarning,
            )

    def _covariates_role(self) -> Role:
        check_learner("propensity_model", self.propensity_model, probabilities=True)
        check_learner("outcome_model", self.outcome_model)
        check_number("clip", self.clip, 0, 0.5, "[)")
        resolve_cv(self.cv, False)
        return Role("terms", self.covariates, raw=self._has_learner)

    def _with_folds(self, sample: Sample, cells: Floats, n_repeats: int = 1) -> Sample:
        if self._has_learner and not sample.has("covariates"):
            raise ParameterError(
                "A learner needs covariates. Name some, or leave both models None."
            )
        cv, nesting = resolve_cv(self.cv, self._has_learner), None
        if cv is not None and len(sample.factors("cluster")) < 2 and not self._is_frozen:
            nesting = Nesting.of(sample, ROLES, self._has_learner).dividing(sample, cells % 2)
        return assign_folds(sample, cv, n_repeats, cells, nesting)

    def _adjust(
        self,
        sample: Sample,
        comparison: Comparison,
        method: Method,
        contrasts: dict[str, list[int]],
    ) -> AdjustedFit:
        """Fit the models, and estimate contrasts of the cells' means. The first is the effect."""
        models = self.propensity_model, self.outcome_model
        nuisance = Nuisance.fit(
            sample, comparison, models, reweight=method.kind == "wls", n_jobs=self.n_jobs
        )
        adjustment = Adjustment(sample, comparison, nuisance, method)
        matrix = np.array(list(contrasts.values()), dtype=float)
        params, scores = adjustment.estimate(matrix)
        loadings = cast(Floats, scores.loadings)[:, 0]
        rounding = 1e-13 * max(sample.y.max(), -sample.y.min()) * np.sqrt(dot(loadings, loadings))
        return AdjustedFit(
            sample=sample,
            names=tuple(contrasts),
            n_coef=1,
            params=params,
            scores=scores,
            headline=0,
            analytic=adjustment.is_orthogonal or not adjustment.uses_learner,
            bias=self._bias,
            exact=bool(scores.independent_variances()[0] <= rounding**2),
            adjustment=adjustment,
            contrasts=matrix,
        )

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
        adjustment, comparison = fit.adjustment, fit.adjustment.comparison
        needed = {} if adjustment.method.kind == "ipw" else dict(enumerate(comparison.names))
        if comparison.on_treated and len(needed) == 2:
            del needed[1]
        adjustment.nuisance.warn_of_omitted(needed)
        if adjustment.uses_learner:
            self._warn_of_overfitting(fit.sample)
        self._stacked = adjustment.is_stacked
        self._models = adjustment.nuisance.models(comparison)
        for name, value in describe(adjustment).items():
            setattr(self, name, value)


def refuse_as_covariates(sample: Sample, *roles: str) -> None:
    names = {column.name for column in sample.columns("covariates")}
    for role in roles:
        if sample.name(role) in names:
            raise ParameterError(
                f"{sample.name(role)!r} is the {role}. Leave it out of covariates."
            )
