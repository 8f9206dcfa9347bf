"""Regression on first differences."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from skdid._core.bases.regressor import Regressor
from skdid._core.regression.effects import LinearModel
from skdid._core.regression.linear import LinearFit, least_squares, with_intercept_last
from skdid._data.columns import Factor, Numeric
from skdid._data.designs.encoding import Encoding
from skdid._data.panel import period_numbers, previous_rows
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._utils.messages import counted, warn
from skdid._utils.params import check_flag
from skdid._utils.typing import Columns, Floats, Ints, Seed
from skdid.exceptions import DroppedRowsWarning, IdentificationError
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import LINEAR
from skdid.inference._estimates import INTERCEPT
from skdid.panel._unit_effects import predict_with_units, with_unit_effects


class FirstDifference(Regressor):
    """Regression of changes on changes, which removes the unit effects.

    No difference is taken across a gap in a unit's periods. OLS is efficient if the errors follow
    a random walk. GLS is if they are independent, and equals the within estimator.

    Parameters
    ----------
    %(unit_and_time)s
    %(covariates)s
    gls : bool, default=False
        Whether to allow for the correlation that differencing gives independent errors.
    fit_intercept : bool, default=True
        Whether the changes have a constant, which is a linear trend in the levels.
    %(unit_cluster)s
    cov_type : str, DriscollKraay, NeweyWest or Conley, default="auto"
        "iid", "HC0" to "HC3", "CR0" to "CR3", "jackknife", "jackknife_df", "bootstrap" or "none".
        "auto" is "CR1", because a unit's successive differences share an error.
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    intercept_ : float
        The trend per period.
    n_differences_ : int
        The number of differences.

    Notes
    -----
    A difference is weighted by the harmonic mean of its two rows' weights. `predict` gives levels:
    the slopes, the trend, and each unit's mean residual.

    References
    ----------
    Wooldridge, J. M. (2010). Econometric Analysis of Cross Section and Panel Data, second edition,
    chapter 10. MIT Press.

    Examples
    --------
    >>> from skdid import FirstDifference
    >>> from skdid.datasets import make_linear_panel
    >>> data = make_linear_panel(500, effect_correlation=0.7, random_state=0)
    >>> model = FirstDifference(unit="unit", time="time", covariates="x0").fit(data, data["y"])
    >>> model.coef_.round(2)
    array([1.])
    """

    _effect_roles = ("unit",)
    _has_linear_mean = True

    def __init__(
        self,
        *,
        unit: Columns = None,
        time: Columns = None,
        covariates: Columns = None,
        gls: bool = False,
        fit_intercept: bool = True,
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
        self.covariates = covariates
        self.gls = gls
        self.fit_intercept = fit_intercept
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
        return tuple(kind for kind in LINEAR if kind != "moulton")

    def _roles(self) -> dict[str, Role]:
        check_flag("gls", self.gls)
        check_flag("fit_intercept", self.fit_intercept)
        return {
            "unit": Role("id", self.unit, required=True),
            "time": Role("time", self.time, required=True),
            "cluster": Role("ids", self._clusters_or(self.unit)),
            "covariates": Role("terms", self.covariates),
        }

    def _prepare(self, sample: Sample) -> Sample:
        """Return the rows of the regression, with the levels as their parent."""
        levels = _without_isolated_rows(sample)
        previous = previous_rows(levels)
        columns = levels.columns("covariates")
        encoding = Encoding.learn(columns)
        terms = list(map(Numeric, encoding.names, encoding.expand(columns)))
        # The differences can be clustered in any way. Only without clusters do units stay whole.
        rows = replace(levels, parent=levels).keeping_whole("unit")
        if not self.gls:
            return _differences(rows.assign("covariates", *terms), previous)
        # GLS on differences is least squares with an effect for each unbroken run of periods.
        trend = [Numeric(INTERCEPT, period_numbers(levels))] if self.fit_intercept else []
        return rows.assign("covariates", *trend, *terms).assign("absorb", _runs(levels, previous))

    def _estimate(self, sample: Sample) -> LinearFit:
        if not self.gls:
            return least_squares(sample, intercept=self.fit_intercept)
        fit = least_squares(sample)
        return with_intercept_last(fit) if self.fit_intercept else fit

    def _keep(self, fit: LinearFit) -> None:
        levels = fit.sample.parent or fit.sample
        self.intercept_ = float(fit.params[-1]) if self.fit_intercept else 0.0
        self.n_differences_ = int((previous_rows(levels) >= 0).sum())
        encoding = Encoding.learn(levels.columns("covariates"))
        model = LinearModel(("covariates",), encoding, self.coef_.copy(), 0.0)
        # A unit's effect is its mean of what the slopes and the trend leave of y.
        rest = levels.y - model.without_effects(levels) - self.intercept_ * period_numbers(levels)
        effects = levels.factor("unit").means(rest, levels.weights)
        mean_effect = np.average(rest, weights=levels.weights)
        self._model = with_unit_effects(model, levels, effects, mean_effect)

    def _predict_roles(self) -> tuple[str, ...]:
        return ("unit", "covariates", "time") if self.intercept_ else ("unit", "covariates")

    def _predict(self, sample: Sample) -> Floats:
        trend = self.intercept_ * period_numbers(sample) if self.intercept_ else 0
        return predict_with_units(self._model, sample) + trend


def _without_isolated_rows(sample: Sample) -> Sample:
    """Drop the rows that enter no difference, as neither its later nor its earlier row."""
    previous = previous_rows(sample)
    isolated = previous < 0
    isolated[previous[previous >= 0]] = False
    if isolated.all():
        raise IdentificationError(
            f"No {sample.name('unit')!r} is seen in two successive periods of "
            f"{sample.name('time')!r}. If the periods are unevenly spaced, number them 1, 2, 3, ..."
        )
    if isolated.any():
        warn(
            f"Dropped {counted(int(isolated.sum()), 'row')} whose unit is not seen in the period "
            "before or after.",
            DroppedRowsWarning,
        )
    return sample.drop(isolated)


def _differences(levels: Sample, previous: Ints) -> Sample:
    """Return a row for each change from one period to the next."""
    later = np.flatnonzero(previous >= 0)
    earlier = previous[later]

    def change_in(column: Numeric) -> Numeric:
        change = column.values[later] - column.values[earlier]
        rounding = np.sqrt(2) * column.rounding  # That of two independent errors.
        return Numeric.computed(column.name, change, rounding)

    rows = levels.take(later)
    for role in ("y", "covariates"):
        rows = rows.assign(role, *map(change_in, levels.numerics(role)))
    weights = levels.weights
    if weights is not None:
        # The two rows' variances add, and a weight is the inverse of a variance.
        harmonic_means = 2 / (1 / weights[later] + 1 / weights[earlier])
        rows = rows.assign("sample_weight", Numeric("sample_weight", harmonic_means))
    return rows.with_partners(levels.rows[earlier])


def _runs(levels: Sample, previous: Ints) -> Factor:
    """Number the unbroken runs of periods. One starts at each row that has no previous row."""
    unit = levels.factor("unit")
    time = levels.factor("time")
    order = np.argsort(unit.codes * time.size + time.codes, kind="stable")
    codes = np.empty_like(previous)
    codes[order] = np.cumsum(previous[order] < 0) - 1
    return Factor.of(unit.name, codes, pd.RangeIndex(codes.max() + 1))
