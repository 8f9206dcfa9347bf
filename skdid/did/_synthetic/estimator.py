"""`SyntheticDiD`, which lays the sample out as a panel, and reports its weights and paths."""

from __future__ import annotations

from collections.abc import Hashable
from typing import cast

import numpy as np
import pandas as pd

from skdid._data.panel import require_constant_within, require_nested
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._learning.refits import unfitted
from skdid._linalg.groups import Groups
from skdid._utils.messages import counted, listing, warn
from skdid._utils.params import check_option
from skdid._utils.typing import Columns, Floats, Seed
from skdid.did._staggered import timing
from skdid.did._staggered.aggregation import Aggregation
from skdid.did._staggered.base import Staggered
from skdid.did._staggered.controls import context_of_controls, require_controls, with_controls
from skdid.did._synthetic.panel import SyntheticPanel
from skdid.did._synthetic.variance import SyntheticFit, fixed_weight_jackknife, placebo
from skdid.did._two_stage.first_stage import FirstStage
from skdid.exceptions import DroppedRowsWarning, ParameterError
from skdid.inference._covariances.scores import GroupScores, InfluenceScores
from skdid.inference._engine import infer_from
from skdid.inference._estimates import Estimates
from skdid.inference._fit import Fit
from skdid.inference._resampling.result import BootstrapResult


class SyntheticDiD(Staggered):
    """Synthetic difference-in-differences (Arkhangelsky et al., 2021), and synthetic control.

    The never-treated units are weighted so that their mean moved like the treated units' before
    treatment. The periods before are weighted so that, among the controls, they resemble those
    after. Each cohort gets its own weights. The panel must be balanced.

    Parameters
    ----------
    %(timing)s
    covariates : column or list of columns, default=None
        None means every column without a role, and [] means none. Their slopes come from a
        regression on the untreated rows, with unit and period effects, and their part is taken out
        of the outcome before anything is weighted (Kranz, 2022).
    %(aggregate)s
    method : {"sdid", "sc"}, default="sdid"
        "sc" is synthetic control (Abadie, Diamond and Hainmueller, 2010) on the outcome's path
        alone. It matches levels, and does not weight the periods.
    %(horizon)s
    %(window)s
    %(anticipation)s
    cluster : column, default=None
        The clusters, which keep each unit whole. None means `unit`.
    cov_type : str, default="auto"
        "placebo", "jackknife", "jackknife_df", "bootstrap" or "none". "auto" is "placebo" with
        fewer than 20 treated clusters and more controls than that; else "jackknife", or for "sc",
        "bootstrap". "jackknife" holds the weights fixed; the other three fit them anew. "placebo"
        has at most `n_bootstrap` draws, and takes treated and control units as equally noisy.
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    effect_, effect_stderr_ : float
        The average effect on the treated rows, and its standard error, for any `aggregate`.
    event_times_, reference_times_ : ndarray
        The event time of each coefficient, and no reference. Only for an event study.
    %(cells)s
    unit_weights_, time_weights_ : Series
        The weights of the controls, and of the periods before treatment. With several cohorts,
        the index starts with the cohort.
    paths_ : DataFrame
        By cohort and period: the `treated` units' mean outcome; the `synthetic` one, shifted so
        that their gap is the effect; the `time_weight`; and whether the period is `post`.

    Notes
    -----
    The weights were fitted to the leads of an event study, so small leads are no evidence of
    parallel trends. `predict` adds a treated cell's effect to a linear fit of the untreated outcome
    on unit effects, period effects and covariates.

    References
    ----------
    Arkhangelsky, D., Athey, S., Hirshberg, D. A., Imbens, G. W. and Wager, S. (2021). Synthetic
    difference-in-differences. American Economic Review, 111(12), 4088-4118.

    Abadie, A., Diamond, A. and Hainmueller, J. (2010). Synthetic control methods for comparative
    case studies: estimating the effect of California's tobacco control program. Journal of the
    American Statistical Association, 105(490), 493-505.

    Kranz, S. (2022). Synthetic difference-in-differences with time-varying covariates. Working
    paper.

    Examples
    --------
    >>> from skdid import SyntheticDiD
    >>> from skdid.datasets import make_staggered_panel
    >>> data = make_staggered_panel(40, 15, cohorts=[11], never_treated=0.9, random_state=0)
    >>> model = SyntheticDiD(unit="unit", time="time", cohort="cohort", covariates=[])
    >>> model = model.set_params(n_bootstrap=99, random_state=0).fit(data, "y")
    >>> print(f"{model.effect_:.2f} ({model.effect_stderr_:.2f}), {model.cov_type_}")
    0.89 (0.37), placebo
    """

    def __init__(
        self,
        *,
        unit: Columns = None,
        time: Columns = None,
        treatment: Columns = None,
        cohort: Columns = None,
        covariates: Columns = None,
        aggregate: str = "static",
        method: str = "sdid",
        horizon: int | tuple[int | None, int | None] | None = None,
        window: int | tuple[int | None, int | None] | None = None,
        anticipation: int = 0,
        cluster: Columns = None,
        cov_type: str = "auto",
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
        self.method = method
        self.horizon = horizon
        self.window = window
        self.anticipation = anticipation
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
        return ("placebo",)

    def _covariance_remark(self) -> str:
        fixed = "The weights are held fixed, and deviations are from the replicates' mean."
        return fixed if self.cov_type_ == "jackknife" else ""

    def _roles(self) -> dict[str, Role]:
        check_option("method", self.method, ("sdid", "sc"))
        if self._kernel:
            raise ParameterError("SyntheticDiD takes no kernel. Use cov_type='auto', and clusters.")
        return super()._roles()

    def _prepare(self, sample: Sample) -> Sample:
        unit = sample.factor("unit")
        if len(sample.factors("cluster")) > 1:
            raise ParameterError("SyntheticDiD takes one column in cluster.")
        require_nested(unit, sample.factors("cluster"))
        for weights in sample.columns("sample_weight"):
            require_constant_within(unit, weights, f"Give each {unit.name!r} one weight.")
        mend = "Fill the gaps, or drop those units or periods. TwoStageDiD takes such a panel."
        timing.require_balance(sample, "SyntheticDiD", mend)
        return sample.keeping_whole("unit")

    def _panel_of(self, sample: Sample) -> SyntheticPanel:
        """Lay the outcomes out by unit and period, net of the covariates' part."""
        unit = sample.factor("unit")
        time = sample.factor("time")
        y = sample.y
        if sample.has("covariates"):
            first = FirstStage(sample, self.anticipation, all_rows=False, with_singletons=sample)
            first.warn_of_omitted()
            part = first.covariate_part()
            y = y - (part - np.average(part, weights=sample.weights))
        outcomes = np.empty((unit.size, time.size))
        outcomes[unit.codes, time.codes] = y
        weights = unit.totals(sample.weights)
        return SyntheticPanel(
            outcomes=outcomes,
            periods=time.levels.to_numpy(),
            cohorts=unit.pick(sample.values("cohort")),
            weights=weights / weights.mean(),
            anticipation=self.anticipation,
            differenced=self.method == "sdid",
        )

    def _estimate(self, sample: Sample) -> SyntheticFit:
        self._check_timing(sample, "SyntheticDiD")
        sample = with_controls(sample, self.anticipation)
        require_controls(sample)
        sample = _without_late_cohorts(sample)
        panel = self._panel_of(sample)
        aggregation = Aggregation.of(panel.cells, self.aggregate, self.horizon, self._reported)
        shares = aggregation.shares(panel.sizes)
        names = aggregation.names(sample)
        return SyntheticFit(
            sample=sample,
            names=names,
            n_coef=aggregation.keys.size,
            params=shares @ panel.effects,
            contexts=(context_of_controls(sample),) * len(names),
            scores=_design_scores(panel, shares, sample.factor("unit")),
            headline=len(names) - 1,
            has_analytic_variance=False,
            aggregation=aggregation,
            effects=panel.effects,
            references=np.empty(0, dtype=int),
            panel=panel,
        )

    def _infer(self, fit: Fit, screened: bool = True) -> tuple[Estimates, BootstrapResult | None]:
        fit = cast(SyntheticFit, fit)
        cov_type = fit.default_cov_type() if self.cov_type == "auto" else self.cov_type
        if cov_type == "placebo":
            covariance = placebo(fit, self.n_bootstrap, self.n_jobs, self.verbose)
            return infer_from(fit, "placebo", covariance, counted=False), None
        if cov_type == "jackknife":
            return infer_from(fit, "jackknife", fixed_weight_jackknife(fit), counted=True), None
        if cov_type == "bootstrap":
            return self._covariances.resample(fit, unfitted(self)._estimate, "bootstrap")
        return super()._infer(fit, screened)

    def _keep(self, fit: SyntheticFit) -> None:
        self._keep_cells(fit)
        panel = fit.panel
        unit = fit.sample.factor("unit")
        label = fit.sample.period_label
        periods = pd.Index(list(map(label, panel.periods)), name=fit.sample.name("time"))
        units = unit.levels.rename(unit.name)
        cohorts = list(map(label, panel.starts))
        paths = []
        unit_weights = []
        time_weights = []
        for start, match in zip(panel.starts, panel.matches, strict=True):
            treated = match.treated @ panel.outcomes
            columns = {
                "treated": treated,
                "synthetic": treated - panel.effects_of(match),
                "time_weight": match.periods,
                "post": panel.periods >= start,
            }
            paths.append(pd.DataFrame(columns, periods))
            unit_weights.append(pd.Series(match.controls, units, name="weight")[panel.never])
            before = panel.periods < start - self.anticipation
            time_weights.append(pd.Series(match.periods, periods, name="weight")[before])
        self.paths_ = pd.concat(paths, keys=cohorts, names=["cohort"])
        self.unit_weights_ = _by_cohort(unit_weights, cohorts)
        self.time_weights_ = _by_cohort(time_weights, cohorts)


def _by_cohort(weights: list[pd.Series], cohorts: list[Hashable]) -> pd.Series:
    """Stack the cohorts' weights. A single cohort adds no level to the index."""
    if len(weights) == 1:
        return weights[0]
    return pd.concat(weights, keys=cohorts, names=["cohort"])


def _without_late_cohorts(sample: Sample) -> Sample:
    """Drop the units that only anticipate. They are no controls, and have no effect to match."""
    unit = sample.factor("unit")
    cohorts = sample.values("cohort")
    late = np.isfinite(cohorts) & (cohorts > sample.factor("time").levels[-1])
    if late.any():
        units = unit.levels_of(late)
        warn(
            f"Dropped {counted(len(units), 'unit')} whose treatment starts after the last period "
            f"used, but within anticipation of it: {unit.name!r} {listing(units)}.",
            DroppedRowsWarning,
        )
    return sample.drop(late)


def _design_scores(panel: SyntheticPanel, shares: Floats, unit: Groups) -> GroupScores:
    """Describe which units carry each term. With estimated weights, that gives no variance."""

    def leverage(contrasts: Floats) -> Floats:
        return panel.leverage(contrasts.T @ shares)

    noise = np.diff(panel.outcomes).std()
    spread = noise * np.sqrt(leverage(np.eye(len(shares))))
    inner = InfluenceScores(values=spread, n_fitted=1)
    return GroupScores(inner, unit, unit.size, group_leverage=leverage)
