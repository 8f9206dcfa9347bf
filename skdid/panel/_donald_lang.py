"""The two-step estimator for few, large groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._core.bases.regressor import Regressor
from skdid._core.regression.effects import LinearModel
from skdid._core.regression.linear import LinearFit, least_squares, warn_of_omitted
from skdid._data.columns import Numeric
from skdid._data.designs.encoding import Encoding
from skdid._data.panel import require_constant_within
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._linalg.absorb import Absorber
from skdid._linalg.least_squares import partial_out
from skdid._utils.typing import Columns, Floats, Seed
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import SANDWICHES
from skdid.inference._covariances.scores import GroupScores
from skdid.inference._fit import Fit


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoStepFit(Fit):
    #: The slopes of the row-level covariates.
    first_step: LinearModel
    #: The regression of the groups' effects on their terms.
    second_step: LinearFit


class DonaldLang(Regressor):
    """Group-level regressors, when the groups are few and large (Donald and Lang, 2007).

    The first step estimates an effect for each group, given the row-level covariates. The second
    regresses those G effects on the K group-level terms, with t inference on G - K degrees of
    freedom. That is exact if the group errors are normal and the groups large.

    Parameters
    ----------
    group : column, default=None
        The group.
    group_covariates : column or list of columns, default=None
        The regressors of interest, which are constant within each group.
    covariates : column or list of columns, default=None
        The row-level controls. None means every column without a role, and [] means none.
    cluster : column or list of columns, default=None
        Clusters of groups, for the second step.
    cov_type : str, default="auto"
        The second step's: "iid", "HC0", "HC1", "CR0", "CR1", "jackknife", "jackknife_df",
        "bootstrap" or "none". "auto" is "CR1" with `cluster`, else "iid".
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    intercept_ : float
        The second step's intercept.
    first_stage_coef_ : Series
        The slopes of the row-level covariates. `coef_` holds those of `group_covariates`.
    group_effects_ : Series
        The first step's effects.

    Notes
    -----
    Weights enter the first step; the groups count equally in the second. `predict` uses both sets
    of slopes and no group effect, so it serves new groups too.

    References
    ----------
    Donald, S. G. and Lang, K. (2007). Inference with difference-in-differences and other panel
    data. Review of Economics and Statistics, 89(2), 221-233.

    Examples
    --------
    >>> from skdid import DonaldLang
    >>> from skdid.datasets import make_linear_panel
    >>> data = make_linear_panel(n_units=8, n_periods=200, random_state=0)
    >>> model = DonaldLang(group="unit", group_covariates="z", covariates="x0")
    >>> model.fit(data, data["y"]).df_
    array([6.])
    """

    def __init__(
        self,
        *,
        group: Columns = None,
        group_covariates: Columns = None,
        covariates: Columns = None,
        cluster: Columns = None,
        cov_type: str | Kernel = "auto",
        n_bootstrap: int = 999,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        missing: str = "drop",
    ) -> None:
        self.group = group
        self.group_covariates = group_covariates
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
        return ("iid", *SANDWICHES)

    def _default_cov_type(self, clustered: bool) -> str:
        return "CR1" if clustered else "iid"

    def _roles(self) -> dict[str, Role]:
        return {
            "group": Role("id", self.group, required=True, kept_whole=True),
            "group_covariates": Role("terms", self.group_covariates, required=True),
            "covariates": Role("terms", self.covariates),
        }

    def _prepare(self, sample: Sample) -> Sample:
        group = sample.factor("group")
        for column in sample.columns("group_covariates"):
            require_constant_within(group, column, "Name it in covariates instead.")
        return sample

    def _estimate(self, sample: Sample) -> TwoStepFit:
        group = sample.factor("group")
        columns = sample.columns("covariates")
        encoding = Encoding.learn(columns)
        k = len(encoding.names)
        absorber = Absorber([group], sample.weights)
        within = partial_out([*encoding.expand(columns), sample.y], absorber)
        solution = within.regress(np.arange(k), k)
        omitted = [encoding.names[j] for j in solution.omitted]
        warn_of_omitted(omitted, within.vanishes(solution.omitted), sample.assign("absorb", group))
        slopes = solution.slopes(k)
        # A group's effect is its mean of y - x'b.
        group_means = within.effects[0] + within.centres
        effects = group_means @ solution.residual_weights(k, k + 1)

        first_rows = group.pick(np.arange(sample.n_rows))
        terms = tuple(column.take(first_rows) for column in sample.columns("group_covariates"))
        by_group = {"y": (Numeric("y", effects),), "covariates": terms}
        second = least_squares(Sample(by_group, group.size, group.size))
        return TwoStepFit(
            sample=sample,
            names=second.names,
            n_coef=second.n_coef,
            params=second.params,
            contexts=second.contexts,
            fits_exactly=second.fits_exactly,
            scores=GroupScores(second.scores, group, group.size),
            first_step=LinearModel(("covariates",), encoding, slopes, 0.0),
            second_step=second,
            attributes={
                "first_stage_coef_": pd.Series(slopes, encoding.names, dtype=float),
                "group_effects_": pd.Series(effects, group.levels, name=group.name),
            },
        )

    def _keep(self, fit: TwoStepFit) -> None:
        second = fit.second_step.model()
        self.intercept_ = second.intercept
        self._model = LinearModel(
            ("group_covariates", "covariates"),
            second.encoding + fit.first_step.encoding,
            np.concatenate([second.slopes, fit.first_step.slopes]),
            second.intercept,
        )

    def _predict_roles(self) -> tuple[str, ...]:
        return ("group_covariates", "covariates")

    def _predict(self, sample: Sample) -> Floats:
        return self._model.predict(sample)
