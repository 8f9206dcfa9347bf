"""The triple difference."""

from __future__ import annotations

import pandas as pd

from skdid._core.bases.adjusted import refuse_as_covariates
from skdid._core.bases.regressor import Regressor
from skdid._core.regression.linear import LinearFit
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._utils.typing import Columns, Floats, Seed
from skdid.did._classic.cells import cells_of, difference_table, regress_on_cells, with_interactions
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import LINEAR

_ROLES = ("group", "post", "eligible")


class TripleDifference(Regressor):
    """The difference-in-differences of the eligible, less that of the ineligible.

    The groups' trends may differ, as long as they differ alike for the eligible and the ineligible.
    The effect is the triple interaction in a regression on all products of the three indicators.

    Parameters
    ----------
    group : column, default=None
        Whether the row belongs to the group in which the policy starts.
    post : column, default=None
        Whether it is from the period after.
    eligible : column, default=None
        Whether it is of the kind that the policy reaches.
    %(covariates)s
    %(absorb)s
    %(cluster)s
    %(linear_cov_type)s
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    effect_, effect_stderr_ : float
        The effect, which is ``coef_[0]``, and its standard error.
    %(r2)s
    fixed_effects_ : dict of Series
        The effects, by name and level. A product of the roles that they absorb is NaN in `coef_`.
    intercept_ : float
        The intercept.
    cell_means_ : DataFrame
        The mean outcome by eligibility, group and period, with their differences, without any
        adjustment. The last entry is the triple difference.

    References
    ----------
    Gruber, J. (1994). The incidence of mandated maternity benefits. American Economic Review,
    84(3), 622-641.

    Olden, A. and Møen, J. (2022). The triple difference estimator. Econometrics Journal, 25(3),
    531-553.

    Examples
    --------
    >>> from skdid import TripleDifference
    >>> from skdid.datasets import make_two_periods
    >>> data = make_two_periods(4000, eligible_share=0.5, panel=False, random_state=0)
    >>> model = TripleDifference(group="group", post="post", eligible="eligible", covariates="x0")
    >>> round(model.fit(data, data["y"]).effect_, 1)
    0.7
    """

    absorb: Columns = None

    def __init__(
        self,
        *,
        group: Columns = None,
        post: Columns = None,
        eligible: Columns = None,
        covariates: Columns = None,
        absorb: Columns = None,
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
        self.eligible = eligible
        self.covariates = covariates
        self.absorb = absorb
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
        return LINEAR

    def _roles(self) -> dict[str, Role]:
        roles = {
            name: Role("binary", getattr(self, name), required=True, marks_cell=True)
            for name in _ROLES
        }
        return roles | {
            "absorb": Role("ids", self.absorb),
            "covariates": Role("terms", self.covariates),
        }

    def _estimate(self, sample: Sample) -> LinearFit:
        refuse_as_covariates(sample, *_ROLES)
        cells_of(sample, _ROLES)  # This refuses an empty cell.
        return regress_on_cells(sample, _ROLES)

    def _keep(self, fit: LinearFit) -> None:
        self._model = fit.model()
        self.__dict__.update(fit.shares_explained())
        self.intercept_ = self._model.intercept
        self.fixed_effects_ = self._model.effects_by_name
        means = cells_of(fit.sample, _ROLES).means(fit.sample.y, fit.sample.weights)
        means = means.reshape(2, 2, 2)  # By eligibility, period and group.
        ineligible = difference_table(pre=means[0, 0], post=means[0, 1])
        eligible = difference_table(pre=means[1, 0], post=means[1, 1])
        tables = {
            "ineligible": ineligible,
            "eligible": eligible,
            "difference": eligible - ineligible,
        }
        self.cell_means_ = pd.concat(tables)

    def _predict_roles(self) -> tuple[str, ...]:
        return (*_ROLES, "absorb", "covariates")

    def _predict(self, sample: Sample) -> Floats:
        return self._model.predict(with_interactions(sample, _ROLES))
