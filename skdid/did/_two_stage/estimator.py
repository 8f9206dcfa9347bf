"""Gardner's two-stage difference-in-differences."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from skdid._core.regression.effects import LinearModel
from skdid._data.designs.encoding import narrow
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._interface import HeldOutLoss
from skdid._learning.folds import assign_folds, resolve_cv
from skdid._learning.learners import check_learner
from skdid._learning.losses import mean_loss
from skdid._learning.parts import classifies, is_splitter, seeded, uses_groups
from skdid._linalg.groups import Groups
from skdid._linalg.tall import sum_of_squares
from skdid._utils.messages import listing
from skdid._utils.params import check_option
from skdid._utils.pooling import anywhere, is_partitioned, pooled
from skdid._utils.typing import Bools, Columns, Data, Floats, Learner, Seed, Slopes
from skdid.did._staggered import timing
from skdid.did._staggered.absorbed import warn_of_missing_effects
from skdid.did._staggered.base import UNTREATED_ROLES, Staggered
from skdid.did._staggered.terms import window_of
from skdid.did._two_stage.faults import judge
from skdid.did._two_stage.first_stage import FirstStage
from skdid.did._two_stage.gardner import TwoStageScores
from skdid.did._two_stage.imputation import for_imputation
from skdid.did._two_stage.learned_stage import LearnedModel, backfit
from skdid.did._two_stage.losses import out_of_fold_losses, untreated_loss, with_held_out_rows
from skdid.did._two_stage.reweighting import two_stage_shortcut
from skdid.did._two_stage.second_stage import (
    MODES,
    Indicators,
    Overall,
    SecondStage,
    UserColumns,
)
from skdid.exceptions import InputError, ParameterError
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import SANDWICHES
from skdid.inference._estimates import Estimates
from skdid.inference._fit import Fit, Shortcut
from skdid.inference._resampling.result import BootstrapResult

#: The second stages whose terms go by each unit's start of treatment.
_BY_START = ("event_study", "cohort", "cells")


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoStageFit(Fit):
    """The second stages' estimates, of which the last is the overall effect."""

    scores: TwoStageScores
    #: The first stage, if it has an `outcome_model`.
    learned: LearnedModel | None
    all_of_interest: bool = True

    def shortcut(self, cluster: Groups) -> Shortcut | None:
        params = self.params[self.estimated]
        return None if self.learned else two_stage_shortcut(self.scores, cluster, params)

    def lone_terms(self, cluster: Groups | None) -> Bools:
        lone = np.zeros(self.params.size, dtype=bool)
        if len(self.scores.seconds) > 1:  # There are terms before the overall effect.
            terms = np.flatnonzero(self.estimated)[:-1]
            lone[terms] = self.scores.seconds[0].count_clusters(cluster) == 1
        return lone


class TwoStageDiD(Staggered):
    """Two-stage difference-in-differences for staggered treatment (Gardner, 2022).

    The first stage fits unit effects, period effects and covariates to the untreated outcomes.
    The second regresses the outcome, less that fit, on treatment. Unlike a two-way fixed-effects
    regression, it estimates the average effect on the treated when effects differ by cohort or
    over time. The variance accounts for the first stage.

    Parameters
    ----------
    %(timing)s
    %(covariates)s
    %(staggered_absorb)s
    %(aggregate)s
    second_stage : str or list of columns, default="static"
        Your own regressors for the second stage. "event_study", "cohort" and "calendar" mean what
        they do in `aggregate`.
    first_stage : {"untreated", "all"}, default="untreated"
        Fit on the untreated rows; or on all, with an indicator for each treated cohort and period.
    %(horizon)s
    %(window)s
    %(anticipation)s
    outcome_model : regressor, default=None
        A model for the covariates' part of the untreated outcome, fitted together with the fixed
        effects on the untreated rows. None is linear.
    %(unit_cluster)s
    cov_type : str, DriscollKraay, NeweyWest or Conley, default="auto"
        "CR0", "CR1", "HC0", "HC1", "imputation", "jackknife", "jackknife_df", "bootstrap" or
        "none". "auto" is "CR0", Gardner's variance with no factor; with an `outcome_model` it is
        "bootstrap". "imputation" is the variance of Borusyak, Jaravel and Spiess (2024).
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    effect_, effect_stderr_ : float
        The average effect on the treated rows, and its standard error, for any second stage.
    event_times_ : ndarray of shape (k,)
        The event time of each coefficient. Only for an event study.
    %(cells)s
    first_stage_coef_ : Series
        The slopes of the covariates. Only without an `outcome_model`.
    outcome_model_ : regressor
        The fitted `outcome_model`, if one was given.
    fixed_effects_ : dict of Series
        The first stage's effects, by name and level.

    Notes
    -----
    `score` is the R² of the untreated model on the untreated rows.

    References
    ----------
    Gardner, J. (2022). Two-stage differences in differences. arXiv:2207.05943.

    Borusyak, K., Jaravel, X. and Spiess, J. (2024). Revisiting event-study designs: robust and
    efficient estimation. Review of Economic Studies, 91(6), 3253-3285.

    Examples
    --------
    >>> from skdid import TwoStageDiD
    >>> from skdid.datasets import make_staggered_panel
    >>> data = make_staggered_panel(n_units=500, random_state=0)
    >>> model = TwoStageDiD(unit="unit", time="time", cohort="cohort", covariates=[])
    >>> model = model.fit(data, data["y"])
    >>> truth = data["effect"][data["treated"] == 1].mean()
    >>> print(f"{model.effect_:.2f} ({model.effect_stderr_:.2f}), truth {truth:.2f}")
    1.88 (0.06), truth 1.86
    """

    _on_dask = "resampling"
    _untreated: LinearModel | LearnedModel

    def __init__(
        self,
        *,
        unit: Columns = None,
        time: Columns = None,
        treatment: Columns = None,
        cohort: Columns = None,
        covariates: Columns = None,
        absorb: Columns = None,
        absorb_slopes: Slopes = None,
        aggregate: str = "static",
        second_stage: Columns = "static",
        first_stage: str = "untreated",
        horizon: int | tuple[int | None, int | None] | None = None,
        window: int | tuple[int | None, int | None] | None = None,
        anticipation: int = 0,
        outcome_model: Learner = None,
        cluster: Columns = None,
        cov_type: str | Kernel = "auto",
        n_bootstrap: int = 999,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        missing: str = "drop",
    ) -> None:
        self.unit = unit
        self.time = time
        self.treatment = treatment
        self.cohort = cohort
        self.covariates = covariates
        self.absorb = absorb
        self.absorb_slopes = absorb_slopes
        self.aggregate = aggregate
        self.second_stage = second_stage
        self.first_stage = first_stage
        self.horizon = horizon
        self.window = window
        self.anticipation = anticipation
        self.outcome_model = outcome_model
        super().__init__(
            cluster=cluster,
            cov_type=cov_type,
            n_bootstrap=n_bootstrap,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
            missing=missing,
        )

    def predict_untreated(self, X: Data) -> Floats:
        """Return the outcome expected without treatment.

        Parameters
        ----------
        X : frame or array of shape (n_samples, n_columns)
            A frame needs only the absorbed columns and the covariates.

        Returns
        -------
        y : ndarray of shape (n_samples,)
            The first stage's fit.
        """
        check_is_fitted(self)
        return self._by_row(X, UNTREATED_ROLES, self._untreated.predict)

    @property
    def _mode(self) -> str:
        if not (isinstance(self.second_stage, str) and self.second_stage in MODES):
            return "columns"
        return self.aggregate if self.second_stage == "static" else self.second_stage

    def _cov_types(self) -> tuple[str, ...]:
        return (*SANDWICHES, "imputation")

    def _roles(self) -> dict[str, Role]:
        check_option("first_stage", self.first_stage, ("untreated", "all"))
        roles = super()._roles()
        if self.aggregate not in ("static", self._mode):
            raise ParameterError(
                f"aggregate={self.aggregate!r} and second_stage={self.second_stage!r} both say "
                "which effects to report. Set only one of them."
            )
        if self.cov_type == "imputation" and (self._mode == "columns" or self.first_stage == "all"):
            raise ParameterError(
                "cov_type='imputation' needs first_stage='untreated' and a built-in second stage. "
                "Use 'CR0'."
            )
        self._check_outcome_model()
        roles["covariates"] = Role("terms", self.covariates, raw=self.outcome_model is not None)
        if self._mode == "columns":
            hint = f"The built-in second stages are {listing(MODES)}."
            roles["second_stage"] = Role("terms", self.second_stage, required=True, hint=hint)
        return roles

    def _check_outcome_model(self) -> None:
        check_learner("outcome_model", self.outcome_model)
        if self.outcome_model is not None and classifies(self.outcome_model):
            raise ParameterError(
                "outcome_model must be a regressor: it is fitted to the outcome less the fixed "
                "effects, which is not binary."
            )
        if self.outcome_model is not None and self.first_stage == "all":
            raise ParameterError("outcome_model needs first_stage='untreated'.")

    def _prepare(self, sample: Sample) -> Sample:
        if self.outcome_model is None:
            return sample
        if not sample.has("covariates"):
            raise ParameterError("outcome_model needs covariates. Name some, or set it to None.")
        # The linear model is now only a starting point and a check of identification.
        return sample.assign("covariates", *narrow(sample.columns("covariates")))

    def _default_cov_type(self, clustered: bool) -> str:
        return "CR0" if clustered else "HC0"

    def _covariance_remark(self) -> str:
        return "Accounts for the first stage." if self.cov_type_ != "none" else ""

    @property
    def _dated(self) -> bool:
        by_cohort = self._mode in _BY_START or self.first_stage == "all"
        return by_cohort or self.anticipation > 0 or self.cov_type == "imputation"

    def _fit_first_stage(self, sample: Sample) -> FirstStage:
        all_rows = self.first_stage == "all"
        first = FirstStage.identified(sample, self.anticipation, all_rows)
        # Effects of units have lost these rows already, but coarser effects have not.
        if self._mode in _BY_START and anywhere(timing.unknown_starts(first.sample)):
            dated = timing.without_unknown_starts(first.with_singletons, self.anticipation)
            first = FirstStage.identified(dated, self.anticipation, all_rows)
        return first

    def _fit_second_stages(self, sample: Sample, adjusted: Floats) -> tuple[SecondStage, ...]:
        """Fit the terms, and the overall effect. That comes last, and may be the only stage."""
        overall = Overall(sample, adjusted)
        if self._mode == "static":
            return (overall,)
        if self._mode == "columns":
            return (UserColumns(sample, adjusted), overall)
        return (
            Indicators(sample, adjusted, self._mode, window_of(self.horizon), self._reported),
            overall,
        )

    def _estimate(self, sample: Sample) -> TwoStageFit:
        if self._mode in ("event_study", "cells"):
            purpose = "An event study"
        else:
            purpose = "anticipation" if self.anticipation else ""
        self._check_timing(sample, purpose)
        first = self._fit_first_stage(sample)
        sample = first.sample
        timing.warn_of_undated_onsets(sample)
        if self.outcome_model is None:
            first.warn_of_omitted()
            learned = None
            adjusted = first.adjusted
        else:
            learned = backfit(first, self.outcome_model)
            adjusted = sample.y - learned.predict(sample)
        seconds = self._fit_second_stages(sample, adjusted)
        overall = seconds[-1]
        names = seconds[0].names
        if len(seconds) > 1:
            # The user's columns may include the treatment, whose name is then taken.
            names += ("overall",) if overall.names[0] in names else overall.names
        scores = TwoStageScores(first, seconds)
        if is_partitioned():
            _ = scores.responses  # They are pooled in the same pass as the estimates.
        residual_squares = pooled(sum_of_squares(overall.residuals, sample.weights))
        return TwoStageFit(
            sample=sample,
            names=names,
            n_coef=len(seconds[0].names),
            params=np.concatenate([stage.params for stage in seconds]),
            contexts=tuple(context for stage in seconds for context in stage.contexts),
            has_analytic_variance=learned is None,
            learned=learned,
            scores=scores,
            headline=len(names) - 1,
            fits_exactly=residual_squares <= 4 * first.partialled.noise**2,
        )

    def _infer(self, fit: Fit, screened: bool = True) -> tuple[Estimates, BootstrapResult | None]:
        is_imputation = self.cov_type == "imputation" and fit.has_analytic_variance
        if is_imputation and isinstance(fit, TwoStageFit):
            fit = replace(fit, scores=for_imputation(fit.scores))
        return super()._infer(fit, screened)

    def _keep(self, fit: TwoStageFit) -> None:
        if self.absorb is not None:
            warn_of_missing_effects(fit.sample)
        second = fit.scores.seconds[0]
        linear = fit.learned.fixed if fit.learned else fit.scores.first.model()
        self._untreated = fit.learned or linear
        self._treated = second.model
        if fit.sample.has("cohort"):
            self._keep_cohorts(fit.sample)
        if fit.learned:
            judge(fit.scores.first, self.outcome_model, fit.learned, fit.params[-1], self.n_jobs)
            self.outcome_model_ = fit.learned.learner
        else:
            self.first_stage_coef_ = pd.Series(linear.slopes, linear.encoding.names)
        self.fixed_effects_ = linear.effects_by_name
        if isinstance(second, Indicators):
            self._keep_event_times(fit.sample, second.keys)

    def _score_roles(self) -> tuple[str, ...]:
        # To tell which rows anticipate, the score must date them as an event study does.
        mode = "event_study" if self.anticipation else "static"
        return (*UNTREATED_ROLES, *self._timing_roles(mode))

    def _untreated_rows(self, sample: Sample) -> Sample:
        exposed = timing.exposed_rows(self._with_timing(sample), self.anticipation)
        if exposed.all():
            raise InputError("The score needs untreated rows, and these are all treated.")
        return sample.drop(exposed)

    def _score(self, sample: Sample) -> float:
        rows = self._untreated_rows(sample)
        return float(r2_score(rows.y, self._untreated.predict(rows), sample_weight=rows.weights))

    def _learner_names(self) -> tuple[str, ...]:
        return ("outcome_model",)

    def _losses(self) -> dict[str, HeldOutLoss]:
        def untreated_rows(X: Data, y: Data, sample_weight: Data) -> Sample:
            return self._untreated_rows(self._read_new(X, self._score_roles(), y, sample_weight))

        def with_all_effects(X: Data, y: Data, sample_weight: Data) -> float:
            rows = untreated_rows(X, y, sample_weight)
            return mean_loss(rows, np.square(rows.y - self._untreated.predict(rows)))

        def with_known_effects(X: Data, y: Data, sample_weight: Data) -> float:
            return untreated_loss(self._untreated, untreated_rows(X, y, sample_weight))

        return {"untreated": with_all_effects, "outcome_model": with_known_effects}

    def _read_with_folds(self, X: Data, y: Data, sample_weight: Data, cv: Any) -> Sample:
        """Only the untreated rows teach the learner. Without clusters, units stay whole."""
        sample = self._read(X, y, sample_weight)[1]
        sample = sample.drop(timing.exposed_rows(sample, self.anticipation))
        if is_splitter(cv) and not uses_groups(cv):
            return with_held_out_rows(sample, seeded(cv, sample.seed).split(X))
        if isinstance(cv, list | tuple):
            return with_held_out_rows(sample, cv)
        return assign_folds(sample.keeping_whole("unit"), resolve_cv(cv, True))

    def _out_of_fold_losses(self, name: str, sample: Sample) -> Floats:
        return out_of_fold_losses(sample, self.outcome_model)
