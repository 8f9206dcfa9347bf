"""`CallawaySantAnna`, which plans the cells, has each one estimated, and averages them."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from skdid._core.adjustment.diagnostics import warn_of_unmatched
from skdid._core.adjustment.means import Method
from skdid._core.bases.adjusted import Adjusted
from skdid._data.panel import require_nested
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._interface import HeldOutLoss
from skdid._learning.learners import refuse_shared_frozen
from skdid._linalg.precision import rounding_of_changes
from skdid._utils.messages import check_memory, counted, note
from skdid._utils.parallel import run
from skdid._utils.params import check_flag, check_option
from skdid._utils.threads import each
from skdid._utils.typing import Columns, Data, Floats, Learner, Seed
from skdid.did._callaway.averages import Averages
from skdid.did._callaway.cells import Cell, Comparer, Estimate, plan
from skdid.did._callaway.faults import warn_of_models
from skdid.did._callaway.fit import CallawayFit
from skdid.did._callaway.losses import CellModels, held_out_loss, out_of_fold_losses
from skdid.did._callaway.related import compare_related
from skdid.did._staggered import timing
from skdid.did._staggered.aggregation import Aggregation, CellFit
from skdid.did._staggered.base import Staggered
from skdid.did._staggered.cell_keys import CellKeys
from skdid.did._staggered.controls import choices_of, context_of_controls, with_controls
from skdid.did._staggered.fixed_cohorts import check_fixed_cohorts, with_fixed_cohorts
from skdid.exceptions import ParameterError
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import SANDWICHES
from skdid.inference._fit import Context

#: The aggregates whose terms are followed by their average.
_AVERAGED = ("event_study", "cohort", "calendar")


class CallawaySantAnna(Staggered, Adjusted):
    """The effects by cohort and period of Callaway and Sant'Anna (2021), and their averages.

    Each cell, a cohort in a period, is a `DifferenceInDifferences` against units that are untreated
    in both of its periods. With covariates, trends need be parallel only given those. The terms
    weight the cells by their treated units, and the variance includes the noise of those sizes.

    Parameters
    ----------
    %(timing)s
    %(covariates)s
    %(aggregate)s
    control : {"never", "not_yet"}, default="never"
        The units that are never treated; or also those treated after both periods of a cell.
        If none is never treated, the last cohort takes their place until it is treated.
    base_period : {"universal", "varying"}, default="universal"
        Whether a period before treatment is compared with the last one before treatment, as the
        treated periods are, or with the period before itself.
    method : {"dr", "ipw", "regression"}, default="dr"
        How covariates enter, as in `DifferenceInDifferences`. "regression" models only the
        controls. With a learner, only "dr" has a standard error.
    panel : bool, default=True
        Whether a cell uses the changes of the units that are seen in both of its periods, with the
        covariates and weights of the earlier one. Otherwise it uses all rows of the two periods, as
        repeated cross-sections.
    %(horizon)s
    %(window)s
    %(fixed_cohorts)s
    %(anticipation)s
    %(nuisance_models)s
    %(nuisance_cv)s
    clip : float, default=0.01
        Propensities are kept this far from 1.
    %(trim)s
    %(unit_cluster)s
    cov_type : str or Conley, default="auto"
        "CR0", "CR1", "HC0", "HC1", "jackknife", "jackknife_df", "bootstrap" or "none". "auto" is
        "CR0", which has no factor. In a panel, a unit is never divided.
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    %(staggered_attributes)s
    n_trimmed_ : int
        How many units, or without a panel rows, were trimmed in some cell. Only with `trim`.

    Notes
    -----
    ``lincom("average")`` gives the plain mean of the terms of the treated event times or periods,
    or the mean of the cohorts' terms by their sizes. `predict` adds a treated cell's effect to a
    linear fit of the untreated outcome on unit effects, period effects and covariates. It does not
    use the learners, so tune those with `skdid.model_selection.NuisanceSearchCV`.

    References
    ----------
    Callaway, B. and Sant'Anna, P. H. C. (2021). Difference-in-differences with multiple time
    periods. Journal of Econometrics, 225(2), 200-230.

    Sant'Anna, P. H. C. and Zhao, J. (2020). Doubly robust difference-in-differences estimators.
    Journal of Econometrics, 219(1), 101-122.

    Examples
    --------
    >>> from skdid import CallawaySantAnna
    >>> from skdid.datasets import make_staggered_panel
    >>> data = make_staggered_panel(n_units=500, random_state=0)
    >>> model = CallawaySantAnna(unit="unit", time="time", cohort="cohort", covariates=[])
    >>> truth = data["effect"][data["treated"] == 1].mean()
    >>> print(f"{model.fit(data, 'y').effect_:.2f} ({model.effect_stderr_:.2f}), truth {truth:.2f}")
    1.96 (0.09), truth 1.86
    """

    _scored_learners = ()
    _cell_models: tuple[CellModels, ...] = ()

    def __init__(
        self,
        *,
        unit: Columns = None,
        time: Columns = None,
        treatment: Columns = None,
        cohort: Columns = None,
        covariates: Columns = None,
        aggregate: str = "static",
        control: str = "never",
        base_period: str = "universal",
        method: str = "dr",
        panel: bool = True,
        horizon: int | tuple[int | None, int | None] | None = None,
        window: int | tuple[int | None, int | None] | None = None,
        fixed_cohorts: bool = False,
        anticipation: int = 0,
        propensity_model: Learner = None,
        outcome_model: Learner = None,
        cv: Any = "auto",
        clip: float = 0.01,
        trim: float | None = None,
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
        self.aggregate = aggregate
        self.control = control
        self.base_period = base_period
        self.method = method
        self.panel = panel
        self.horizon = horizon
        self.window = window
        self.fixed_cohorts = fixed_cohorts
        self.anticipation = anticipation
        self.propensity_model = propensity_model
        self.outcome_model = outcome_model
        self.cv = cv
        self.clip = clip
        self.trim = trim
        super().__init__(
            cluster=cluster,
            cov_type=cov_type,
            n_bootstrap=n_bootstrap,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
            missing=missing,
        )

    def _cov_types(self) -> tuple[str, ...]:
        return SANDWICHES

    def _default_cov_type(self, clustered: bool) -> str:
        return "CR0" if clustered else "HC0"

    def _covariance_remark(self) -> str:
        return "Includes the noise of the cohorts' sizes." if self.cov_type_ != "none" else ""

    def _roles(self) -> dict[str, Role]:
        check_option("control", self.control, ("never", "not_yet"))
        check_option("base_period", self.base_period, ("universal", "varying"))
        check_option("method", self.method, ("dr", "ipw", "regression"))
        check_flag("panel", self.panel)
        self._check_trim(on_treated=True)
        check_fixed_cohorts(self.fixed_cohorts, self.horizon)
        return super()._roles() | {"covariates": self._covariates_role()}

    def _prepare(self, sample: Sample) -> Sample:
        if self.panel:
            require_nested(sample.factor("unit"), sample.factors("cluster"))
            sample = sample.keeping_whole("unit")
        if self.cv == "auto" and not self._has_learner:
            return sample
        # The folds are stratified by cohort. An odd stratum is a treated one.
        cohorts = sample.values("cohort")
        strata = 2 * np.unique(cohorts, return_inverse=True)[1] + (cohorts < np.inf)
        return self._with_folds(sample, strata)

    def _estimate(self, sample: Sample) -> CellFit:
        self._check_timing(sample, "CallawaySantAnna")
        sample = with_controls(sample, self.anticipation)
        timing.warn_of_undated_onsets(sample)

        cells = self._plan(sample)
        bases = self._references(sample, cells)
        if self.aggregate not in ("event_study", "cells"):  # The others have no leads.
            cells = _treated_cells(sample, cells)
        periods = sample.factor("time").levels.to_numpy()
        keys = CellKeys.of_pairs((cell.cohort, periods[cell.period]) for cell in cells)
        aggregation = Aggregation.of(keys, self.aggregate, self.horizon, self._reported)

        known: dict[int, Estimate] = {}
        why_lost: dict[int, str] = {}
        for number, result in enumerate(self._compare(sample, cells)):
            if isinstance(result, str):
                why_lost[number] = result
            else:
                known[number] = result
        if self.fixed_cohorts and aggregation.treated[list(known)].any():
            sample = with_fixed_cohorts(sample, keys[list(known)], bases, self.horizon)
            kept = choices_of(sample).fixed_cohorts
            aggregation = Aggregation.of(keys, self.aggregate, self.horizon, self._reported, kept)
        aggregation.report_lost(sample, why_lost)

        averages = Averages(sample, self.panel, aggregation, cells, known)
        warn_of_models(averages, self.method)
        params, scores = averages.params_and_scores
        names = aggregation.names(sample)
        rounding = rounding_of_changes(sample.y)
        # The units that are not yet treated are the same, whether or not the last cohort stands in.
        context = context_of_controls(sample) if self.control == "never" else Context()
        return CallawayFit(
            sample=sample,
            names=(*names, "average") if self.aggregate in _AVERAGED else names,
            n_coef=aggregation.keys.size,
            params=params,
            contexts=(context,) * params.size,
            scores=scores,
            headline=len(names) - 1,
            has_analytic_variance=self.method == "dr" or not self._uses_learner,
            why_no_bootstrap=self._why_no_bootstrap,
            fits_exactly=bool(scores.independent_variances().max() <= rounding**2),
            aggregation=aggregation,
            effects=averages.effects,
            references=np.unique(bases.event_time).astype(np.int64),
            known=known,
            panel=self.panel,
            cell_models=tuple(
                CellModels.of(sample, cells[number], estimate.models)
                for number, estimate in known.items()
                if estimate.models and aggregation.treated[number]
            ),
        )

    def _references(self, sample: Sample, cells: list[Cell]) -> CellKeys:
        """Return each cohort in its base period. A varying base is no reference."""
        if self.base_period != "universal":
            return CellKeys.of_pairs([])
        periods = sample.factor("time").levels.to_numpy()
        return CellKeys.of_pairs(sorted({(cell.cohort, periods[cell.base]) for cell in cells}))

    @property
    def _uses_learner(self) -> bool:
        return any(getattr(self, name) is not None for name in self._learner_names())

    def _learner_names(self) -> tuple[str, ...]:
        if self.method == "ipw":
            return ("propensity_model",)
        if self.method == "regression":
            return ("outcome_model",)
        return super()._learner_names()

    def _plan(self, sample: Sample) -> list[Cell]:
        universal = self.base_period == "universal"
        return plan(sample, self.anticipation, universal, self.control == "not_yet")

    def _comparer(self, sample: Sample) -> Comparer:
        method = Method(
            "aipw" if self.method == "dr" else self.method,
            normalize=True,
            models_treated=self.method == "dr",
        )
        return Comparer(
            sample=sample,
            panel=self.panel,
            propensity_model=self.propensity_model,
            outcome_model=self.outcome_model,
            method=method,
            clip=self.clip,
            trim=self.trim,
        )

    def _refuse_shared_frozen(self, sample: Sample, cells: list[Cell]) -> None:
        """A cell's propensity is that of its cohort, and its outcome that of its two periods."""
        label = sample.period_label
        periods = sample.factor("time").levels
        cohorts = {}
        changes = {}
        for cell in cells:
            cohorts[cell.cohort, cell.clean] = f"cohort {label(cell.cohort)}"
            span = f"{label(periods[cell.base])} to {label(periods[cell.period])}"
            changes[cell.base, cell.period] = span
        targets = {
            "propensity_model": list(cohorts.values()),
            "outcome_model": list(changes.values()),
        }
        for name in self._learner_names():
            mend = "Give a learner that is not frozen."
            refuse_shared_frozen(name, getattr(self, name), targets[name], mend)

    def _compare(self, sample: Sample, cells: list[Cell]) -> list[Estimate | str]:
        """Return each cell's estimate, or why it has none."""
        check_memory(
            3.0 * len(cells) * sample.n_rows / sample.factor("time").size,
            f"The influence values of {len(cells):,} cohorts and periods",
            "Use coarser periods, or TwoStageDiD.",
        )
        comparer = self._comparer(sample).prepared()
        if self._has_learner:
            self._refuse_shared_frozen(sample, cells)
            return run(comparer, cells, self.n_jobs)
        if comparer.has_closed_form:
            return compare_related(comparer, cells)
        return each(comparer, cells, sample.n_rows)

    def _keep(self, fit: CallawayFit) -> None:
        self._keep_cells(fit)
        self._cell_models = fit.cell_models
        if self._uses_learner:
            self._warn_of_overfitting(fit.sample)
        if self.trim is not None:
            trimmed = np.concatenate([estimate.trimmed for estimate in fit.known.values()])
            self.n_trimmed_ = np.unique(trimmed).size
            if self.n_trimmed_:
                controls = counted(self.n_trimmed_, "control")
                note(f"Trimmed {controls} with a propensity above 1 - trim, in at least one cell.")
            warn_of_unmatched(max(estimate.n_unmatched for estimate in fit.known.values()))

    def _losses(self) -> dict[str, HeldOutLoss]:
        return {name: partial(self._held_out_loss, name) for name in self._learner_names()}

    def _held_out_loss(self, name: str, X: Data, y: Data, sample_weight: Data) -> float:
        if not self._cell_models:
            raise ParameterError(
                "This fit keeps no models of its cells. Name some covariates, and fit it again."
            )
        roles = ("unit", "time", "treatment", "cohort", "covariates")
        rows = self._with_timing(self._read_new(X, roles, y, sample_weight))
        return held_out_loss(name, self._comparer(rows), self._cell_models)

    def _out_of_fold_losses(self, name: str, sample: Sample) -> Floats:
        sample = with_controls(sample, self.anticipation)
        cells = _treated_cells(sample, self._plan(sample))
        return out_of_fold_losses(name, self._comparer(sample), cells)


def _treated_cells(sample: Sample, cells: list[Cell]) -> list[Cell]:
    periods = sample.factor("time").levels
    return [cell for cell in cells if periods[cell.period] >= cell.cohort]
