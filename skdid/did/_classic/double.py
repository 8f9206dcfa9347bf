"""Difference-in-differences with two groups and two periods."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from skdid._core.adjustment.faults import check_frozen_outcomes, judge
from skdid._core.adjustment.means import Method
from skdid._core.adjustment.nuisance import Comparison
from skdid._core.bases.adjusted import DEFAULT_CLIP, Adjusted, AdjustedFit, refuse_as_covariates
from skdid._core.regression.effects import LinearModel
from skdid._core.regression.linear import LinearFit
from skdid._data.roles import Role, flatten
from skdid._data.sample import Sample
from skdid._utils.params import check_flag, check_option
from skdid._utils.typing import Columns, Floats, Learner, Seed
from skdid.did._classic.cells import (
    cell_codes,
    cells_of,
    difference_table,
    regress_on_cells,
    with_interactions,
)
from skdid.did._classic.two_periods import (
    Baseline,
    as_changes,
    with_first_period_covariates,
    with_lagged_outcome,
)
from skdid.exceptions import ParameterError
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import CLUSTERED, LINEAR, SANDWICHES
from skdid.inference._engine import UNCHECKED

_CELL_NAMES = ("control pre", "treated pre", "control post", "treated post")


class DifferenceInDifferences(Adjusted):
    """The effect on the treated from two groups and two periods, in a panel or cross-sections.

    Without covariates, every method is the difference of the groups' mean changes. With them,
    trends need be parallel only given the covariates.

    Parameters
    ----------
    group : column, default=None
        Whether the row belongs to the group that gets treated.
    post : column, default=None
        Whether it is from the period after treatment.
    unit : column, default=None
        The unit, for a panel: the estimate then uses each unit's change, with the covariates and
        weight of its first period. None means repeated cross-sections.
    %(covariates)s
    %(absorb)s
    method : {"ols", "regression", "ipw", "dr"}, default="ols"
        "ols" adds the covariates to one regression. "regression" fits the outcome in each group and
        period, and averages over the treated. "ipw" reweights the controls (Abadie, 2005), with
        weights that sum to one. "dr" is the locally efficient doubly robust estimator of Sant'Anna
        and Zhao (2020). With a learner, "regression" and "ipw" have no standard error.
    lagged_outcome : bool, default=False
        Whether a panel also conditions on the first-period outcome.
    %(nuisance_models)s
    %(nuisance_cv)s
    clip : float, default=0.01
        Propensities are kept this far from 1.
    %(trim)s
    %(cluster)s
    cov_type : str, DriscollKraay, NeweyWest or Conley, default="auto"
        "HC0", "HC1", "CR0", "CR1", "jackknife", "jackknife_df", "bootstrap" or "none"; for "ols"
        also "iid", "HC2", "HC3", "CR2", "CR3" and "moulton". "auto" is "CR1" with `cluster`, else
        "HC1". In a panel, clusters default to the units.
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    effect_, effect_stderr_ : float
        The effect, which is ``coef_[0]``, and its standard error.
    cell_means_ : DataFrame
        The mean outcome by group and period, with their differences, without any adjustment.
    %(r2)s
    fixed_effects_ : dict of Series
        The effects, by name and level. The group or period is NaN in `coef_` if they absorb it.
    intercept_ : float
        The intercept. It, the effects and R² are only for "ols", and in a panel describe the
        changes. The attributes below are only for the other methods.
    %(nuisance_attributes)s

    Notes
    -----
    In a panel the outcome models are of the change, and `predict` adds it to a linear fit of the
    first-period outcome. For cross-sections, "ipw" and "dr" assume that the covariates and group
    shares have the same distribution in both periods.

    References
    ----------
    Abadie, A. (2005). Semiparametric difference-in-differences estimators. Review of Economic
    Studies, 72(1), 1-19.

    Heckman, J. J., Ichimura, H. and Todd, P. E. (1997). Matching as an econometric evaluation
    estimator: evidence from evaluating a job training programme. Review of Economic Studies,
    64(4), 605-654.

    Sant'Anna, P. H. C. and Zhao, J. (2020). Doubly robust difference-in-differences estimators.
    Journal of Econometrics, 219(1), 101-122.

    Examples
    --------
    >>> from skdid import DifferenceInDifferences
    >>> from skdid.datasets import make_two_periods
    >>> data = make_two_periods(2000, effect=1.0, random_state=0)
    >>> model = DifferenceInDifferences(
    ...     group="group", post="post", unit="unit", covariates=["x0", "x1"], method="dr"
    ... ).fit(data, data["y"])
    >>> print(f"{model.effect_:.2f}, unadjusted {model.cell_means_.iloc[-1, -1]:.2f}")
    0.96, unadjusted 1.46
    """

    absorb: Columns = None
    #: The model of "ols". The other methods have their outcome models instead.
    _regression: LinearModel | None

    def __init__(
        self,
        *,
        group: Columns = None,
        post: Columns = None,
        unit: Columns = None,
        covariates: Columns = None,
        absorb: Columns = None,
        method: str = "ols",
        lagged_outcome: bool = False,
        propensity_model: Learner = None,
        outcome_model: Learner = None,
        cv: Any = "auto",
        clip: float = DEFAULT_CLIP,
        trim: float | None = None,
        cluster: Columns = None,
        cov_type: str | Kernel = "auto",
        n_bootstrap: int = 999,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        missing: str = "drop",
    ) -> None:
        self.group = group
        self.post = post
        self.unit = unit
        self.covariates = covariates
        self.absorb = absorb
        self.method = method
        self.lagged_outcome = lagged_outcome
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
        return LINEAR if self.method == "ols" else SANDWICHES

    def _learner_names(self) -> tuple[str, ...]:
        return () if self.method == "ols" else super()._learner_names()

    def _roles(self) -> dict[str, Role]:
        check_option("method", self.method, ("ols", "regression", "ipw", "dr"))
        check_flag("lagged_outcome", self.lagged_outcome)
        covariates = self._covariates_role()
        if self.lagged_outcome and self.unit is None:
            raise ParameterError("lagged_outcome needs a panel. Name a column in unit.")
        tuned = self._has_learner or self.cv not in ("auto", None) or self.clip != DEFAULT_CLIP
        if self.method == "ols" and (tuned or self.trim is not None):
            raise ParameterError(
                "method='ols' uses no propensity_model, outcome_model, cv or clip, and no trim. "
                "Set method='dr'."
            )
        self._check_trim(on_treated=True)
        if list(flatten(self.absorb)) and (self.method != "ols" or self.unit is not None):
            raise ParameterError(
                "absorb needs method='ols' and unit=None. For a panel, name the unit in absorb and "
                "cluster; for the other methods, name the categories in covariates."
            )
        by_unit = self.cluster is None and self.cov_type in (*CLUSTERED, UNCHECKED)
        return {
            "group": Role("binary", self.group, required=True, marks_cell=True),
            "post": Role("binary", self.post, required=True, marks_cell=True),
            "unit": Role("id", self.unit),
            "cluster": Role("ids", self.unit if by_unit else self.cluster),
            "covariates": covariates,
            "absorb": Role("ids", self.absorb),
        }

    def _derive(self, sample: Sample, fitting: bool) -> Sample:
        return with_first_period_covariates(sample) if sample.has("unit") else sample

    def _reshape(self, sample: Sample) -> Sample:
        if sample.has("unit"):
            sample = as_changes(sample)
        if self.lagged_outcome:
            sample = with_lagged_outcome(sample, sample.values("baseline"))
        return sample

    def _prepare(self, sample: Sample) -> Sample:
        refuse_as_covariates(sample, "group", "post")
        sample = self._reshape(sample)
        return self._with_folds(sample, cells_of(sample, _cell_roles(sample)).codes)

    def _comparison(self, sample: Sample) -> Comparison:
        names = ("control", "treated") if sample.has("unit") else _CELL_NAMES
        return Comparison(cells_of(sample, _cell_roles(sample)), names, True, self.clip)

    def _estimate(self, sample: Sample) -> LinearFit | AdjustedFit:
        name = f"{sample.name('group')}:{sample.name('post')}"
        if self.method == "ols":
            fit = regress_on_cells(sample, _cell_roles(sample))
            return replace(fit, names=(name, *fit.names[1:]))
        # The effect is the sum of the cells' adjusted means with these signs.
        signs = [-1, 1] if sample.has("unit") else [1, -1, -1, 1]
        method = Method("aipw" if self.method == "dr" else self.method, normalize=True)
        adjustment = self._adjustment(sample, method)
        mend = "Give a learner that is not frozen."
        check_frozen_outcomes([adjustment], "outcome_model", self.outcome_model, mend)
        adjusted = AdjustedFit.of(
            [adjustment], {name: signs}, why_no_bootstrap=self._why_no_bootstrap
        )
        judge([adjustment])
        return adjusted

    def _keep(self, fit: LinearFit | AdjustedFit) -> None:
        sample = fit.sample
        if isinstance(fit, LinearFit):
            regression = fit.model()
            self.intercept_ = regression.intercept
            self.fixed_effects_ = regression.effects_by_name
            self.__dict__.update(fit.shares_explained())
            self._regression = regression
        else:
            self._regression = None
            self._keep_adjustment(fit)
        cells = cells_of(sample, _cell_roles(sample))
        means = cells.means(sample.y, sample.weights)
        if sample.has("unit"):
            self._baseline = Baseline.fit(sample, self.lagged_outcome)
            # Here y is each unit's change. The means are reported in levels, over both periods.
            before = cells.means(sample.values("baseline"), sample.weights)
            start = np.average(sample.values("baseline"), weights=sample.weights)
            self.outcome_mean_ = float(start + np.average(sample.y, weights=sample.weights) / 2)
            means = np.concatenate([before, before + means])
        self.cell_means_ = difference_table(pre=means[:2], post=means[2:])

    def _predict_roles(self) -> tuple[str, ...]:
        return ("group", "post", "unit", "absorb", "covariates")

    def _predict(self, sample: Sample) -> Floats:
        if not sample.has("unit"):
            return self._predict_cell(sample)
        baseline = self._baseline.predict(sample)
        if self._baseline.is_covariate:
            sample = with_lagged_outcome(sample, baseline)
        return baseline + sample.values("post") * self._predict_cell(sample)

    def _predict_cell(self, sample: Sample) -> Floats:
        """Predict the outcome, or in a panel its change."""
        if self._regression is not None:
            return self._regression.predict(with_interactions(sample, _cell_roles(sample)))
        cells = cell_codes(sample, _cell_roles(sample))
        return np.choose(cells, self._models.predict_outcomes(sample))


def _cell_roles(sample: Sample) -> tuple[str, ...]:
    """Name the roles that define the cells. In a panel of changes, the period is gone."""
    return ("group",) if sample.has("unit") else ("group", "post")
