"""Difference and system GMM for a panel with a lagged outcome."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skdid._core.bases.regressor import Regressor
from skdid._data.designs.encoding import Encoding
from skdid._data.panel import require_constant_within, with_outcome_only_rows
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._utils.messages import check_memory, counted, listing, warn
from skdid._utils.params import check_flag, check_integer
from skdid._utils.typing import Columns, Floats, Seed
from skdid.exceptions import DroppedRowsWarning, IdentificationError, ParameterError
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.scores import GroupScores, InfluenceScores
from skdid.inference._fit import Context, Fit
from skdid.inference._testing.hypothesis import chi2_test
from skdid.panel._arellano_bond.equations import has_difference, has_level, lag_rows, stack
from skdid.panel._arellano_bond.instruments import Options, warn_of_many_instruments
from skdid.panel._arellano_bond.model import DynamicModel
from skdid.panel._arellano_bond.moments import Stacked
from skdid.panel._arellano_bond.pasts import REGRESSORS, with_leftovers
from skdid.panel._arellano_bond.steps import (
    Solved,
    difference_in_hansen,
    one_step,
    serial_correlation,
    two_step,
)
from skdid.panel._arellano_bond.strength import warn_if_weak


@dataclass(frozen=True, eq=False, kw_only=True)
class DynamicFit(Fit):
    data: Stacked
    steps: list[Solved]


class ArellanoBond(Regressor):
    """A panel regression on lags of the outcome, by difference or system GMM.

    The within estimator is biased here unless the panel is long. This one differences out the unit
    effects, and instruments the lagged changes by earlier levels (Arellano and Bond, 1991). The
    errors must be serially uncorrelated, and `covariates` strictly exogenous: name any others in
    `endog` or `predetermined`. The lags are taken from y: do not put them in X.

    Parameters
    ----------
    %(unit_and_time)s
    lags : int, default=1
        How many lags of y are regressors. They come first in `coef_`, and are followed by `endog`,
        `predetermined` and `covariates`.
    %(covariates)s
    endog : column, list of columns or formula, default=None
        Regressors that may respond to the present error. Their lags from 2 are instruments.
    predetermined : column, list of columns or formula, default=None
        Regressors that may respond to past errors only. Their lags from 1 are instruments.
    system : bool, default=False
        Whether to add the equations in levels, with past changes as instruments (Blundell and
        Bond, 1998). That helps if y persists. But those changes, and the levels of `covariates`,
        must be unrelated to the unit effects.
    steps : {1, 2}, default=2
        One step weights the moments as independent errors would call for; two, efficiently.
    time_effects : bool, default=True
        Whether each period has an effect.
    max_lag : int, default=None
        The deepest lag of y, `endog` and `predetermined` that is an instrument. None means all.
    collapse : bool, default=False
        Whether each lag is one instrument, rather than one for each period.
    %(whole_unit_cluster)s
    cov_type : str, default="auto"
        "CR0", "CR1", "jackknife", "jackknife_df", "bootstrap" or "none". "auto" is "CR0", which for
        two steps includes Windmeijer's (2005) correction.
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    overid_test_ : HypothesisTest or None
        Hansen's J, from the second step. None if the model is just identified, or if the clusters
        are no more than the instruments.
    difference_in_hansen_ : HypothesisTest or None
        With `system`, the test of the instruments for the levels. None without it, without a J
        test, or if the other instruments do not identify the model.
    serial_correlation_tests_ : dict of HypothesisTest
        The z tests of order 1 and 2, where the panel is long enough. The first should reject, and
        the second should not.
    n_instruments_, n_differences_ : int
        The numbers of independent instruments, and of differenced rows.

    Notes
    -----
    Weights must be constant within a unit. `predict` has no y, so it runs the model forward through
    each unit's given rows, from the unit's mean outcome. `score` is the R² with the observed lags.

    References
    ----------
    Arellano, M. and Bond, S. (1991). Some tests of specification for panel data: Monte Carlo
    evidence and an application to employment equations. Review of Economic Studies, 58(2), 277-297.

    Blundell, R. and Bond, S. (1998). Initial conditions and moment restrictions in dynamic panel
    data models. Journal of Econometrics, 87(1), 115-143.

    Windmeijer, F. (2005). A finite sample correction for the variance of linear efficient two-step
    GMM estimators. Journal of Econometrics, 126(1), 25-51.

    Examples
    --------
    >>> from skdid import ArellanoBond
    >>> from skdid.datasets import make_linear_panel
    >>> data = make_linear_panel(1000, n_periods=7, persistence=0.5, random_state=0)
    >>> model = ArellanoBond(unit="unit", time="time", covariates="x0").fit(data, data["y"])
    >>> model.summary()["estimate"].round(2).to_dict()
    {'y_lag1': 0.5, 'x0': 0.98}
    """

    _has_linear_mean = True
    # A stored estimator may lack these parameters.
    endog: Columns = None
    predetermined: Columns = None
    system: bool = False

    def __init__(
        self,
        *,
        unit: Columns = None,
        time: Columns = None,
        lags: int = 1,
        covariates: Columns = None,
        endog: Columns = None,
        predetermined: Columns = None,
        system: bool = False,
        steps: int = 2,
        time_effects: bool = True,
        max_lag: int | None = None,
        collapse: bool = False,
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
        self.lags = lags
        self.covariates = covariates
        self.endog = endog
        self.predetermined = predetermined
        self.system = system
        self.steps = steps
        self.time_effects = time_effects
        self.max_lag = max_lag
        self.collapse = collapse
        super().__init__(
            cluster=cluster,
            cov_type=cov_type,
            n_bootstrap=n_bootstrap,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
            missing=missing,
        )

    @property
    def _effect_roles(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("unit", "time") if self.time_effects else ("unit",)

    def _cov_types(self) -> tuple[str, ...]:
        return ("CR0", "CR1")

    def _default_cov_type(self, clustered: bool) -> str:
        return "CR0"

    def _covariance_remark(self) -> str:
        corrected = self.steps == 2 and self.cov_type_ in self._cov_types()
        return "Includes Windmeijer's correction." if corrected else ""

    def _roles(self) -> dict[str, Role]:
        check_integer("lags", self.lags, 1)
        if self.steps not in (1, 2):
            raise ParameterError(f"steps must be 1 or 2; got {self.steps!r}.")
        if self.max_lag is not None:
            check_integer("max_lag", self.max_lag, 2)
        check_flag("time_effects", self.time_effects)
        check_flag("collapse", self.collapse)
        check_flag("system", self.system)
        if self._kernel:
            raise ParameterError(
                f"{type(self._kernel).__name__} needs a score for each row, and ArellanoBond has "
                "only one for each group of rows. Cluster instead."
            )
        return {
            "unit": Role("id", self.unit, required=True, kept_whole=True),
            "time": Role("time", self.time, required=True),
            "cluster": Role("id", self._clusters_or(self.unit), required=True),
            "endog": Role("terms", self.endog),
            "predetermined": Role("terms", self.predetermined),
            "covariates": Role("terms", self.covariates),
        }

    def _derive(self, sample: Sample, fitting: bool) -> Sample:
        if fitting and self.missing == "drop":
            sample = with_leftovers(sample)
            return with_outcome_only_rows(sample, REGRESSORS, "as a lag and an instrument")
        return sample

    def _prepare(self, sample: Sample) -> Sample:
        names = [column.name for column in sample.columns(*REGRESSORS)]
        if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
            raise ParameterError(
                f"{listing(twice)} is named twice. Put each regressor in just one of endog, "
                "predetermined and covariates."
            )
        unit = sample.factor("unit")
        for weights in sample.columns("sample_weight"):
            require_constant_within(unit, weights)
        check_memory(3.0 * self.lags * sample.n_rows, f"{self.lags:,} lags", "Use fewer lags.")
        has_equation = has_level if self.system else has_difference
        is_usable = has_equation(sample, lag_rows(sample, self.lags + 1))
        short = unit.sums(is_usable.astype(float)) == 0
        n_periods = self.lags + (1 if self.system else 2)
        needed = f"{n_periods} successive periods of {sample.name('time')!r}"
        if short.all():
            mend = "Use fewer lags." if self.lags > 1 else "Add periods."
            raise IdentificationError(f"No {unit.name!r} is seen in {needed}. {mend}")
        if short.any():
            warn(
                f"Dropped {counted(int(short.sum()), 'unit')} not seen in {needed}.",
                DroppedRowsWarning,
            )
        return sample.drop(short[unit.codes])

    @property
    def _options(self) -> Options:
        return Options(
            lags=self.lags,
            time_effects=self.time_effects,
            max_lag=self.max_lag,
            collapse=self.collapse,
            system=self.system,
        )

    def _estimate(self, sample: Sample) -> DynamicFit:
        data = stack(sample, self._options)
        steps = [one_step(data)]
        cluster = sample.factor("cluster")
        warn_of_many_instruments(steps[0].n_moments, cluster)
        if self.steps == 2:
            steps.append(two_step(data, steps[0]))
        encoding = Encoding.learn(sample.columns(*REGRESSORS))
        k = data.kept.size  # The period effects come after these, and are not reported.
        lagged = tuple(f"y_lag{lag + 1}" for lag in range(self.lags))
        names = lagged + encoding.names
        params = np.full(len(names), np.nan)
        params[data.kept] = steps[-1].estimate.coef[:k]
        influence = InfluenceScores(
            values=steps[-1].influence[:, :k], n_fitted=data.regressors.shape[1]
        )

        def leverage(contrasts: Floats) -> Floats:
            loadings = data.instruments @ (steps[0].response[:k].T @ contrasts)
            return data.clusters.sums(np.square(loadings))

        contexts = [Context() for _ in lagged] + [Context(bases) for bases in encoding.bases()]
        return DynamicFit(
            sample=sample,
            names=names,
            n_coef=len(names),
            params=params,
            contexts=tuple(contexts),
            scores=GroupScores(influence, cluster, data.y.size, group_leverage=leverage),
            outcome_terms=lagged,
            data=data,
            steps=steps,
        )

    def _keep(self, fit: DynamicFit) -> None:
        data = fit.data
        first = fit.steps[0]
        last = fit.steps[-1]
        self.n_instruments_ = first.n_moments
        self.n_differences_ = data.n_differences
        # Only then can the moments' covariance have full rank.
        has_enough_clusters = first.n_moments < data.clusters.size
        if has_enough_clusters and self.cov_type_ != "none":
            warn_if_weak(data, first, fit.names, self._options)
        tests = {order: serial_correlation(data, last, order) for order in (1, 2)}
        self.serial_correlation_tests_ = {order: test for order, test in tests.items() if test}
        self.overid_test_ = None
        self.difference_in_hansen_ = None
        df = first.n_moments - data.regressors.shape[1]
        if df and has_enough_clusters:
            efficient = last if self.steps == 2 else two_step(data, first)
            self.overid_test_ = chi2_test("Hansen J", efficient.estimate.criterion, df)
            if self.system:
                self.difference_in_hansen_ = difference_in_hansen(data, first, efficient)
        self._whole_rows = self.sample_mask_.copy()
        if fit.sample.has("complete"):
            self._whole_rows[fit.sample.rows] = fit.sample.values("complete")
        self._model = DynamicModel.of(fit.sample, data, last.estimate.coef, fit.params, self.lags)

    def _predict_roles(self) -> tuple[str, ...]:
        return ("unit", "time", *REGRESSORS)

    def _predict(self, sample: Sample) -> Floats:
        return self._model.predict(sample)
