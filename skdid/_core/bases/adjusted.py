"""The base class of estimators with a propensity model and an outcome model, and their fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, cast

import numpy as np

from skdid._core.adjustment.balance import balance_table
from skdid._core.adjustment.diagnostics import describe, describe_trimming
from skdid._core.adjustment.known import as_learned, known_model, known_roles
from skdid._core.adjustment.losses import (
    out_of_fold_errors,
    out_of_fold_log_losses,
    own_cell_errors,
)
from skdid._core.adjustment.means import Adjustment, Method, adjust, estimate
from skdid._core.adjustment.nuisance import ROLES, Comparison, roles_of
from skdid._core.adjustment.reweighting import batch_refit
from skdid._core.bases.crossfitted import CrossFitted
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._interface import HeldOutLoss
from skdid._learning.folds import assign_folds
from skdid._learning.losses import by_fold, log_losses, mean_loss
from skdid._learning.nested import Nesting
from skdid._linalg.groups import Groups
from skdid._linalg.tall import dot
from skdid._utils.params import check_number
from skdid._utils.pooling import pooled
from skdid._utils.typing import Data, Floats, Learner
from skdid.exceptions import ParameterError
from skdid.inference._covariances.sandwich import SANDWICHES
from skdid.inference._fit import BatchRefit, Fit

DEFAULT_CLIP = 0.01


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
        sample = adjustments[0].sample
        matrix = np.array(list(contrasts.values()), dtype=float)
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
            has_analytic_variance=all(x.is_orthogonal or not x.uses_learner for x in adjustments),
            fits_exactly=bool(scores.independent_variances()[0] <= rounding**2),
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


class Adjusted(CrossFitted):
    """An estimator with a propensity model and an outcome model."""

    propensity_model: Learner
    outcome_model: Learner
    _models: Any
    method: str
    clip: float
    trim: float | None = None
    #: The known probability of treatment, for the estimators that take one.
    propensity: Any = None

    def _comparison(self, sample: Sample) -> Comparison:
        """Divide the rows into the cells that are compared."""
        raise NotImplementedError

    def _models_by_name(self) -> dict[str, Any]:
        fitted = {"propensity_model": self.propensity_model} if self.propensity is None else {}
        return fitted | {"outcome_model": self.outcome_model}

    @property
    def _clip(self) -> float:
        """A known propensity has no error for clipping to contain."""
        return self.clip if self.propensity is None else 0.0

    def _known_roles(self) -> dict[str, Role]:
        """Check a known propensity, and say how to read its columns."""
        if self.propensity is None:
            return {}
        estimates = getattr(self, "propensity_covariates", None) is not None
        if estimates or self.propensity_model is not None or self.clip not in (0, DEFAULT_CLIP):
            raise ParameterError(
                "A known propensity is neither estimated nor clipped. Leave propensity at None, or "
                "else propensity_model, its covariates and clip at their defaults."
            )
        roles: dict[str, Role] = {}
        for name, propensity in self._known_by_name().items():
            roles |= known_roles(name, propensity)
        return roles

    def _known_by_name(self) -> dict[str, Any]:
        return {"propensity": self.propensity}

    def _check_trim(self, *, on_treated: bool) -> None:
        if self.trim is None:
            return
        if isinstance(self.trim, float) and 0.5 < self.trim < 1:
            raise ParameterError(
                f"trim is a distance from the bounds, as clip is. For propensities above "
                f"{self.trim:g}, set trim={1 - self.trim:g}."
            )
        check_number("trim", self.trim, 0, 0.5, "[)")
        if on_treated and self.method == "regression":
            raise ParameterError(
                "trim takes away the weights of controls, and method='regression' gives them none. "
                "Set trim=None, or use another method."
            )

    @property
    def _why_no_bootstrap(self) -> str:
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
        cv = self._resolved_cv(sample)
        nesting = None
        if cv is not None and len(sample.factors("cluster")) < 2 and not self._is_frozen:
            roles = list(dict.fromkeys(roles_of(sample)))
            nesting = Nesting.of(sample, roles, self._has_learner).dividing(sample, cells % 2)
        return assign_folds(sample, cv, n_repeats, cells, nesting)

    def _adjustment(self, sample: Sample, method: Method) -> Adjustment:
        """Fit the propensity model, and the outcome model of each cell."""
        comparison = self._comparison(sample)
        propensity = self.propensity_model
        if self.propensity is not None:
            propensity = as_learned(sample, known_model("propensity", self.propensity))
        outcomes = self._outcome_models(comparison)
        return adjust(sample, comparison, method, propensity, outcomes, self.trim, self.n_jobs)

    def _outcome_models(self, comparison: Comparison) -> list[Any]:
        return [self.outcome_model] * comparison.cells.size

    def _losses(self) -> dict[str, HeldOutLoss]:
        names = self._learner_names()
        losses: dict[str, HeldOutLoss] = {}
        if "propensity_model" in names:
            losses |= {"propensity_model": self._propensity_loss, "imbalance": self._imbalance}
        if "outcome_model" in names:
            losses["outcome_model"] = partial(self._outcome_loss, all_cells=False)
            losses["all outcomes"] = partial(self._outcome_loss, all_cells=True)
        return losses

    def _held_out(self, X: Data, y: Data, sample_weight: Data) -> Sample:
        return self._reshape(self._read_new(X, self._predict_roles(), y, sample_weight))

    def _propensity_loss(self, X: Data, y: Data, sample_weight: Data) -> float:
        rows = self._held_out(X, y, sample_weight)
        predicted = self._models.predict_propensity(rows)
        return mean_loss(rows, log_losses(self._comparison(rows).treated, predicted))

    def _outcome_loss(self, X: Data, y: Data, sample_weight: Data, all_cells: bool) -> float:
        rows = self._held_out(X, y, sample_weight)
        comparison = self._comparison(rows)
        cells = comparison.cells.codes
        errors = own_cell_errors(rows.y, self._models.predict_outcomes(rows), cells)
        counts = np.isin(cells, comparison.predicted_cells) | all_cells
        return mean_loss(rows, errors, counts)

    def _imbalance(self, X: Data, y: Data, sample_weight: Data) -> float:
        rows = self._held_out(X, y, sample_weight)
        comparison = self._comparison(rows)
        comparison.require_every_cell()
        balance = comparison.balancing(self._models.predict_propensity(rows))[0]
        table = balance_table(rows, comparison.treated, balance, comparison.on_treated)
        # No weights can move a covariate that the arm determines.
        gaps = table["weighted_std_difference"].abs().replace(np.inf, 0)
        return float(gaps.mean()) if len(table) else 0.0

    def _out_of_fold_losses(self, name: str, sample: Sample) -> Floats:
        comparison = self._comparison(sample)
        if name == "propensity_model":
            losses = out_of_fold_log_losses(sample, comparison, self.propensity_model)
            return by_fold(sample, losses)
        cells = comparison.predicted_cells
        models = self._outcome_models(comparison)
        errors = out_of_fold_errors(sample, comparison, {cell: models[cell] for cell in cells})
        return by_fold(sample, errors, np.isin(comparison.cells.codes, cells))

    def _covariance_remark(self) -> str:
        if self.cov_type_ not in SANDWICHES or not hasattr(self, "propensity_"):
            return ""
        source = "the stacked moments of all models" if self._stacked else "the influence function"
        known = "" if self.propensity is None else " The propensity is known."
        return f"From {source}.{known}"

    def _reshape(self, sample: Sample) -> Sample:
        """Turn complete rows into those that the nuisance models see."""
        return sample

    def _keep_adjustment(self, fit: AdjustedFit) -> None:
        adjustment = fit.adjustments[0]
        comparison = fit.adjustments[0].comparison
        needed = {cell: comparison.names[cell] for cell in adjustment.modelled_cells}
        adjustment.nuisance.warn_of_omitted(needed)
        self._keep_variance_kind(fit)
        self._models = adjustment.nuisance.models(comparison)
        for name, value in (describe(adjustment) | describe_trimming(adjustment)).items():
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
