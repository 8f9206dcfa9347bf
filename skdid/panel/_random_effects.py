"""Random effects by feasible GLS."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from skdid._core.bases.regressor import Regressor
from skdid._core.regression.effects import LinearModel
from skdid._core.regression.linear import LinearFit, all_bases, least_squares, with_intercept_last
from skdid._data.columns import Numeric
from skdid._data.designs.encoding import Encoding
from skdid._data.panel import require_nested
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._linalg.absorb import Absorber
from skdid._linalg.least_squares import Partialled, partial_out
from skdid._utils.messages import counted, warn
from skdid._utils.typing import Columns, Floats, Seed
from skdid.exceptions import IdentificationError, InferenceWarning
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import LINEAR
from skdid.inference._estimates import INTERCEPT
from skdid.inference._fit import Context
from skdid.panel._unit_effects import predict_with_units, with_unit_effects


class RandomEffects(Regressor):
    """Feasible GLS with a unit effect that is uncorrelated with the covariates.

    The variances are those of Swamy and Arora (1972), in the form of Baltagi and Chang (1994) for
    units of unequal size. `skdid.hausman_test` checks the assumption.

    Parameters
    ----------
    unit : column, default=None
        The unit.
    %(covariates)s
    %(unit_cluster)s
    cov_type : str, DriscollKraay, NeweyWest or Conley, default="auto"
        "iid" trusts the error model. "HC0" to "HC3" and "CR0" to "CR3" are computed on the
        quasi-demeaned regression. Also "jackknife", "jackknife_df", "bootstrap" and "none". "auto"
        is "CR1".
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    intercept_ : float
        The intercept.
    row_variance_, unit_variance_ : float
        The variances of a row's own error, at the mean weight, and of the unit effects.
    theta_ : Series
        The share of each unit's mean that GLS takes out.
    random_effects_ : Series
        The best linear unbiased predictions of the unit effects, which `predict` includes.

    Examples
    --------
    >>> from skdid import RandomEffects
    >>> from skdid.datasets import make_linear_panel
    >>> data = make_linear_panel(500, random_state=0)
    >>> model = RandomEffects(unit="unit", covariates="x0").fit(data, data["y"])
    >>> print(f"{model.coef_[0]:.2f}, unit variance {model.unit_variance_:.2f}")
    1.00, unit variance 1.20
    """

    def __init__(
        self,
        *,
        unit: Columns = None,
        covariates: Columns = None,
        cluster: Columns = None,
        cov_type: str | Kernel = "auto",
        n_bootstrap: int = 999,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        missing: str = "drop",
    ) -> None:
        self.unit = unit
        self.covariates = covariates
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
        return {
            "unit": Role("id", self.unit, required=True, kept_whole=True),
            "cluster": Role("ids", self._clusters_or(self.unit)),
            "covariates": Role("terms", self.covariates),
        }

    def _prepare(self, sample: Sample) -> Sample:
        unit = sample.factor("unit")
        clusters = sample.factors("cluster")
        if not any(map(unit.nests_in, clusters)):
            require_nested(unit, clusters)
        return sample

    def _estimate(self, sample: Sample) -> LinearFit:
        unit = sample.factor("unit")
        weights = sample.weights
        columns = sample.columns("covariates")
        encoding = Encoding.learn(columns)
        within = partial_out([*encoding.expand(columns), sample.y], Absorber([unit], weights))
        sizes = unit.totals(weights)
        means = within.effects[0]
        row, shared = _variances(sample, within, sizes)
        kept = np.sqrt(row / (row + sizes * shared)) if shared else np.ones(unit.size)
        # Within deviations plus a share of the means are the quasi-demeaned, centred columns.
        *terms, y = (
            column + (kept * mean)[unit.codes]
            for column, mean in zip(within.matrix.T, means.T, strict=True)
        )
        # Centring leaves a constant column as rounding error, which must not pass for a regressor.
        centring = 4 * np.finfo(float).eps * np.abs(within.centres)
        rounding = np.maximum(within.rounding / np.sqrt(sizes.sum()), centring)[:-1]
        regressors = map(
            Numeric.computed,
            (INTERCEPT, *encoding.names),
            (kept[unit.codes], *terms),
            (0, *rounding),
        )
        rows = sample.assign("covariates", *regressors).assign("y", Numeric(sample.name("y"), y))
        fit = with_intercept_last(least_squares(rows, intercept=False), within.centres)
        bases = [*encoding.bases(), all_bases(encoding)]
        contexts = tuple(map(Context, bases, [own.stands_for for own in fit.all_contexts]))
        row_is_noise = row * sample.n_rows <= 4 * within.noise**2
        attributes = {
            "row_variance_": row,
            "unit_variance_": shared,
            "theta_": pd.Series(1 - kept, index=unit.levels, name="theta"),
        }
        return replace(
            fit,
            sample=sample,
            contexts=contexts,
            linear_in_y=False,
            fits_exactly=fit.fits_exactly or bool(row_is_noise),
            attributes=attributes,
        )

    def _keep(self, fit: LinearFit) -> None:
        sample = fit.sample
        self.intercept_ = float(fit.params[-1])
        encoding = Encoding.learn(sample.columns("covariates"))
        model = LinearModel(("covariates",), encoding, self.coef_.copy(), self.intercept_)
        residuals = sample.factor("unit").means(
            sample.y - model.without_effects(sample), sample.weights
        )
        reliability = 1 - (1 - self.theta_.to_numpy()) ** 2
        self._model = with_unit_effects(model, sample, reliability * residuals, 0.0)
        self.random_effects_ = self._model.effects[0].copy()

    def _predict_roles(self) -> tuple[str, ...]:
        return ("unit", "covariates")

    def _predict(self, sample: Sample) -> Floats:
        return predict_with_units(self._model, sample)


def _variances(sample: Sample, within: Partialled, sizes: Floats) -> tuple[float, float]:
    """Match the residuals of the within and the between regression to their expectations."""
    k = within.centres.size - 1
    unit = sample.factor("unit")
    means = list(within.effects[0].T)
    rounding = list(within.rounding / np.sqrt(sizes.sum()))
    between = partial_out(means, Absorber([], sizes), intercept=True, rounding=rounding)
    floors = np.append(between.floors[0], within.floors)
    inner = within.regress(np.arange(k), k)
    between = replace(between, floors=np.maximum(between.floors, floors))
    outer = between.regress(np.arange(k + 1), k + 1)
    df_within = sample.n_rows - unit.size - inner.kept.size
    df_between = unit.size - outer.kept.size
    row_norm = np.linalg.norm(within.triangle @ inner.residual_weights(k, k + 1))
    if min(df_within, df_between) <= 0:
        raise IdentificationError(
            f"{counted(sample.n_rows, 'row')} in {counted(unit.size, 'unit')} cannot give both "
            "variances. That takes repeated rows, and more units than covariates."
        )
    row = max(float(row_norm), within.noise) ** 2 / df_within
    squares = np.square(between.triangle @ outer.residual_weights(k + 1, k + 2)).sum()
    leverage = sizes * np.square(between.columns(outer.kept) @ outer.inverse_root).sum(axis=1)
    shared = (squares - df_between * row) / (sizes @ (1 - leverage))
    if shared < 0:
        warn(
            "The unit variance came out negative and was set to zero, so this is pooled OLS.",
            InferenceWarning,
        )
    return float(row), float(max(shared, 0))
