"""`TwoWayEventStudy` and `SunAbraham`, which are one regression with coarser or finer cells."""

from __future__ import annotations

from contextlib import suppress
from typing import cast

import numpy as np
import pandas as pd

from skdid._core.regression.effects import LinearModel, drop_singletons
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._learning.refits import unfitted
from skdid._linalg.groups import Groups
from skdid._utils.messages import listing, quiet
from skdid._utils.params import check_option, is_integer
from skdid._utils.typing import Bools, Columns, Floats, Seed, Slopes
from skdid.did._regressions.cells import CellRegression, RegressionFit
from skdid.did._staggered import timing
from skdid.did._staggered.absorbed import warn_of_missing_effects
from skdid.did._staggered.aggregation import Aggregation
from skdid.did._staggered.base import Staggered
from skdid.did._staggered.cell_keys import CellKeys
from skdid.did._staggered.controls import (
    choices_of,
    context_of_controls,
    require_controls,
    with_controls,
)
from skdid.did._staggered.fixed_cohorts import check_fixed_cohorts, with_fixed_cohorts
from skdid.did._staggered.small_cohorts import warn_of_small_cohorts
from skdid.did._staggered.terms import (
    UNBOUNDED,
    Window,
    check_terms,
    keys_of_rows,
    numbered,
    window_of,
)
from skdid.exceptions import IdentificationError, ParameterError
from skdid.inference._covariances.kernels import DriscollKraay, Kernel
from skdid.inference._covariances.sandwich import LINEAR
from skdid.inference._engine import GENERIC
from skdid.inference._estimates import Estimates
from skdid.inference._fit import Context, Fit
from skdid.inference._resampling.result import BootstrapResult


class EventRegression(Staggered):
    """A regression with an effect for each cell, measured against some event times."""

    reference: int | list[int]

    _untreated: LinearModel

    def _cov_types(self) -> tuple[str, ...]:
        return LINEAR

    def _roles(self) -> dict[str, Role]:
        roles = super()._roles()
        times = self.reference if isinstance(self.reference, list | tuple) else [self.reference]
        if not times or not all(is_integer(at) and at < 0 for at in times):
            raise ParameterError(
                f"reference must be a negative event time, or a list; got {self.reference!r}."
            )
        inside = [at for at in times if -self.anticipation <= at < -1]
        if inside:
            raise ParameterError(
                f"The reference {inside[0]} lies within anticipation={self.anticipation}. Choose "
                "an earlier one, or leave it at -1 for the last period before anticipation."
            )
        return roles

    def _in_reference(self, sample: Sample, cells: CellKeys, pooled: bool) -> Bools:
        """Flag the cells of the reference. -1 is each cohort's last period before anticipation."""
        events = cells.event_time
        wanted = np.atleast_1d(self.reference)
        explicit = wanted[wanted != -1]
        before = events[events < -self.anticipation]
        if not (before.size and np.isin(explicit, before).all()):
            seen = listing(np.unique(before)[::-1].astype(int)) or "none"
            absent = [at for at in explicit.tolist() if at not in before] or [-1]
            raise IdentificationError(
                f"No treated unit is seen at reference={absent[0]}. The event times before "
                f"treatment and anticipation are: {seen}. Choose one of them, widen any horizon, "
                "or add earlier periods."
            )
        in_reference = np.isin(events, explicit)
        if -1 not in wanted:
            return in_reference
        if pooled:
            return in_reference | self._is_last_event_time(sample, events)
        return in_reference | self._is_last_period(sample, cells)

    def _is_last_period(self, sample: Sample, cells: CellKeys) -> Bools:
        """Flag each cohort's last period before treatment and anticipation."""
        periods = sample.factor("time").levels.to_numpy()
        n_before = np.searchsorted(periods, cells.cohort - self.anticipation)
        return (n_before > 0) & (cells.period == periods[n_before - 1])

    def _is_last_event_time(self, sample: Sample, events: Floats) -> Bools:
        """Flag the event times that are last before anticipation in all cohorts that have them.

        There can be several if the periods have gaps. The latest of all is always one of them.
        """
        periods = sample.factor("time").levels.to_numpy()
        starts = np.unique(sample.factor("unit").pick(sample.values("cohort")))
        n_before = np.searchsorted(periods, starts - self.anticipation)
        not_last = [
            periods[: max(n - 1, 0)] - start for start, n in zip(starts, n_before, strict=True)
        ]
        is_before = events < -self.anticipation
        is_unbinned = events > window_of(self.horizon)[0]
        is_last_for_all = is_before & is_unbinned & ~np.isin(events, np.concatenate(not_last))
        return is_last_for_all | (events == events[is_before].max())

    def _regress(
        self, sample: Sample, pooled: Window | None, fixed_cohorts: bool = False
    ) -> RegressionFit:
        """Give each cohort and period an effect; or if `pooled`, each event time in that window."""
        sample = drop_singletons(sample)
        exposed = timing.exposed_rows(sample, self.anticipation)
        timing.require_both_kinds(sample, exposed, "the singletons")
        timing.warn_of_undated_onsets(sample)

        row_cells, cells = _cells_of_rows(sample, pooled)
        in_reference = self._in_reference(sample, cells, pooled is not None)
        measured = cells[~in_reference]
        references = np.unique(cells.event_time[in_reference]).astype(np.int64)
        aggregation = Aggregation.of(measured, self.aggregate, self.horizon, self._reported)
        check_terms(sample, aggregation.keys.size)

        regression = CellRegression.of(sample, _with_one_reference(row_cells, in_reference))
        effects = regression.effects()
        is_lost = np.isnan(effects)
        reason = "collinear with the fixed effects, or without rows at the reference"
        if regression.confounded:
            reason = f"collinear with {listing(regression.confounded)}"
        if is_lost[aggregation.treated].all():
            mend = self._mend_for(regression, cells.event_time, pooled)
            raise IdentificationError(f"The event times are {reason}. {mend}")
        if fixed_cohorts:
            sample = with_fixed_cohorts(
                sample, measured[~is_lost], cells[in_reference], self.horizon
            )
            kept = choices_of(sample).fixed_cohorts
            aggregation = Aggregation.of(
                measured, self.aggregate, self.horizon, self._reported, kept
            )
        reasons = dict.fromkeys(np.flatnonzero(is_lost).tolist(), reason)
        aggregation.report_lost(sample, reasons, pooled)

        sizes = regression.cells.totals(sample.weights)[:-1]
        shares = aggregation.shares(sizes * ~is_lost)
        params = shares @ np.nan_to_num(effects)
        names = aggregation.names(sample)
        scores = regression.scores(shares[~np.isnan(params)])
        context = Context(tuple(references.tolist())) if pooled else context_of_controls(sample)
        residual_norm = np.sqrt(scores.residual_sum_of_squares)
        return RegressionFit(
            sample=sample,
            names=names,
            n_coef=aggregation.keys.size,
            params=params,
            contexts=(context,) * len(names),
            scores=scores,
            headline=len(names) - 1,
            linear_in_y=True,
            fits_exactly=bool(residual_norm <= regression.partialled.noise),
            aggregation=aggregation,
            effects=effects,
            references=references,
            regression=regression,
            pooled=pooled,
        )

    def _mend_for(self, regression: CellRegression, events: Floats, pooled: Window | None) -> str:
        """Say how to identify some treated cell. Two references are advised only if they do."""
        if regression.confounded:
            return "Leave that out of covariates."
        last_two = np.unique(events[events < -self.anticipation])[-2:].astype(int).tolist()
        if len(last_two) == 2 and self.reference != last_two:
            with quiet(), suppress(IdentificationError):
                copy = unfitted(self, {"reference": last_two})
                copy._regress(regression.sample, pooled)  # noqa: SLF001 (It is of this class.)
                return (
                    "With unit trends, or without units that are never treated, give two "
                    f"references, such as reference={last_two}."
                )
        return (
            "A treated row needs untreated rows of other units in its own period and in the "
            "reference period. Unit trends need two references, and without never-treated units, "
            "cohorts that start several periods apart need more. Add earlier periods, or units "
            "that are never treated."
        )

    def _keep(self, fit: RegressionFit) -> None:
        if self.absorb is not None:
            warn_of_missing_effects(fit.sample)
        self._keep_cells(fit)
        self.covariate_coef_ = pd.Series(self._untreated.slopes, self._untreated.encoding.names)
        self.fixed_effects_ = self._untreated.effects_by_name


def _cells_of_rows(sample: Sample, pooled: Window | None) -> tuple[Groups, CellKeys]:
    """Return each row's cell, and the cells. The last group holds the rows that have none."""
    if pooled is None:
        row_cells, cells = numbered(*keys_of_rows(sample, "cells", UNBOUNDED), sample.n_rows)
        return row_cells, cast(CellKeys, cells)
    row_cells, events = numbered(*keys_of_rows(sample, "event_study", pooled), sample.n_rows)
    # Pooled cohorts are as one cohort that starts at zero, whose periods are the event times.
    periods = cast(Floats, events).astype(float)
    return row_cells, CellKeys(cohort=np.zeros(periods.size), period=periods)


def _with_one_reference(row_cells: Groups, in_reference: Bools) -> Groups:
    """Merge the cells of the reference into the last group, and number the others anew."""
    is_measured = ~in_reference
    last = int(is_measured.sum())
    new_codes = np.where(is_measured, np.cumsum(is_measured) - 1, last)
    return Groups(np.append(new_codes, last)[row_cells.codes], last + 1)


class TwoWayEventStudy(EventRegression):
    """The conventional regression on unit effects, period effects and indicators of event time.

    It gives each event time one coefficient for all cohorts. If their effects differ, each
    coefficient is mixed with the effects of other event times, and the leads can show a trend that
    is not there (Sun and Abraham, 2021). Report it beside an estimator that allows for that.

    Parameters
    ----------
    %(timing)s
    %(covariates)s
    %(staggered_absorb)s
    aggregate : {"event_study", "static"}, default="event_study"
        "static" reports only `effect_`. That is not the coefficient of a single treatment
        indicator, for which there is `WithinFE`.
    %(reference)s
    %(horizon)s
    %(window)s
    %(anticipation)s
    %(unit_cluster)s
    %(staggered_linear_cov_type)s
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    %(staggered_attributes)s
    %(event_regression_attributes)s

    References
    ----------
    Sun, L. and Abraham, S. (2021). Estimating dynamic treatment effects in event studies with
    heterogeneous treatment effects. Journal of Econometrics, 225(2), 175-199.

    Examples
    --------
    >>> from skdid import TwoWayEventStudy
    >>> from skdid.datasets import make_staggered_panel
    >>> data = make_staggered_panel(n_units=500, random_state=0)
    >>> model = TwoWayEventStudy(unit="unit", time="time", cohort="cohort", covariates=[])
    >>> list(model.set_params(horizon=2).fit(data, "y").coef_names_)
    ['event_time<=-2', 'event_time=0', 'event_time=1', 'event_time>=2']
    """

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
        aggregate: str = "event_study",
        reference: int | list[int] = -1,
        horizon: int | tuple[int | None, int | None] | None = None,
        window: int | tuple[int | None, int | None] | None = None,
        anticipation: int = 0,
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
        self.reference = reference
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

    def _roles(self) -> dict[str, Role]:
        check_option("TwoWayEventStudy's aggregate", self.aggregate, ("event_study", "static"))
        return super()._roles()

    def _estimate(self, sample: Sample) -> RegressionFit:
        self._check_timing(sample, "An event study")
        timing.require_both_kinds(sample, timing.exposed_rows(sample, self.anticipation))
        sample = timing.without_unknown_starts(sample, self.anticipation)
        return self._regress(sample, window_of(self.horizon))


class SunAbraham(EventRegression):
    """The interaction-weighted estimator of Sun and Abraham (2021).

    One regression gives each cohort its own effect at each event time. The terms average those,
    by the weight of their rows. The controls are the units that are never treated; without any,
    the last cohort, until it is treated. The variance takes the cohorts' shares as known.

    Parameters
    ----------
    %(timing)s
    %(covariates)s
    %(staggered_absorb)s
    %(aggregate)s
    %(reference)s
    %(horizon)s
    %(window)s
    %(fixed_cohorts)s
    %(anticipation)s
    %(unit_cluster)s
    %(staggered_linear_cov_type)s
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    %(staggered_attributes)s
    %(event_regression_attributes)s

    References
    ----------
    Sun, L. and Abraham, S. (2021). Estimating dynamic treatment effects in event studies with
    heterogeneous treatment effects. Journal of Econometrics, 225(2), 175-199.

    Examples
    --------
    >>> from skdid import SunAbraham
    >>> from skdid.datasets import make_staggered_panel
    >>> data = make_staggered_panel(n_units=500, random_state=0)
    >>> model = SunAbraham(unit="unit", time="time", cohort="cohort", covariates=[]).fit(data, "y")
    >>> truth = data["effect"][data["treated"] == 1].mean()
    >>> print(f"{model.effect_:.2f} ({model.effect_stderr_:.2f}), truth {truth:.2f}")
    1.96 (0.09), truth 1.86
    """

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
        reference: int | list[int] = -1,
        horizon: int | tuple[int | None, int | None] | None = None,
        window: int | tuple[int | None, int | None] | None = None,
        fixed_cohorts: bool = False,
        anticipation: int = 0,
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
        self.reference = reference
        self.horizon = horizon
        self.window = window
        self.fixed_cohorts = fixed_cohorts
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

    def _roles(self) -> dict[str, Role]:
        check_fixed_cohorts(self.fixed_cohorts, self.horizon)
        if isinstance(self.cov_type, DriscollKraay):
            raise ParameterError(
                "Each of SunAbraham's cells lies in one period, so DriscollKraay cannot see its "
                "noise. Cluster by unit, or use NeweyWest or Conley."
            )
        return super()._roles()

    def _estimate(self, sample: Sample) -> RegressionFit:
        self._check_timing(sample, "SunAbraham")
        sample = with_controls(sample, self.anticipation)
        require_controls(sample)
        return self._regress(sample, None, self.fixed_cohorts)

    def _infer(self, fit: Fit, screened: bool = True) -> tuple[Estimates, BootstrapResult | None]:
        estimates, replicates = super()._infer(fit, screened)
        cov_type = estimates.cov_type
        is_unflagged = estimates.df[fit.headline] > 0 and not estimates.doubts().iloc[fit.headline]
        # Resampling, and the variances that pool all rows' residuals, do not miss a small cell's.
        uses_cell_residuals = cov_type not in (*GENERIC, "iid", "moulton")
        if screened and uses_cell_residuals and is_unflagged:
            corrected = cov_type in ("HC2", "HC3", "CR2", "CR3")
            row_cells = cast(RegressionFit, fit).row_cells
            warn_of_small_cohorts(fit.sample, row_cells, cov_type, corrected=corrected)
        return estimates, replicates
