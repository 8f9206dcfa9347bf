"""Least squares with absorbed fixed effects."""

from skdid._core.bases.regressor import Regressor
from skdid._core.regression.linear import LinearFit, effect_roles, least_squares
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._utils.typing import Columns, Floats, Seed, Slopes
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import LINEAR


class WithinFE(Regressor):
    """Linear regression with any number of absorbed fixed effects.

    The slopes and their covariance equal those of the regression on explicit dummies, which are
    never formed. With no `absorb`, this is ordinary least squares.

    Parameters
    ----------
    %(absorb)s
    %(absorb_slopes)s
    %(covariates)s
    %(fit_intercept)s
    %(cluster)s
    %(linear_cov_type)s
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    %(r2)s
    intercept_ : float
        The intercept. Zero if effects are absorbed.
    fixed_effects_ : dict of Series
        The effects, by name and level. The first contains the constant; the others average zero.
        Absorbed slopes follow, under names such as ``state[year]``.

    References
    ----------
    Correia, S. (2016). A feasible estimator for linear models with multi-way fixed effects.
    Working paper, Duke University.

    Wooldridge, J. M. (2010). Econometric Analysis of Cross Section and Panel Data, second edition,
    chapter 10. MIT Press.

    Examples
    --------
    >>> from skdid import WithinFE
    >>> from skdid.datasets import make_staggered_panel
    >>> data = make_staggered_panel(n_units=200, n_covariates=1, random_state=0)
    >>> model = WithinFE(absorb=["unit", "time"], covariates=["treated", "x0"], cluster="unit")
    >>> model.fit(data, data["y"]).summary().round(2)[["estimate", "std_error"]]
             estimate  std_error
    term
    treated      1.59       0.09
    x0           0.48       0.02
    """

    absorb_slopes: Slopes = None

    _on_dask = "resampling"
    _has_linear_mean = True

    def __init__(
        self,
        *,
        absorb: Columns = None,
        absorb_slopes: Slopes = None,
        covariates: Columns = None,
        fit_intercept: bool = True,
        cluster: Columns = None,
        cov_type: str | Kernel = "auto",
        n_bootstrap: int = 999,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        missing: str = "drop",
    ) -> None:
        self.absorb = absorb
        self.absorb_slopes = absorb_slopes
        self.covariates = covariates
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
        return LINEAR

    def _roles(self) -> dict[str, Role]:
        effects = effect_roles(self.absorb, self.absorb_slopes, self.fit_intercept)
        return effects | {"covariates": Role("terms", self.covariates)}

    def _estimate(self, sample: Sample) -> LinearFit:
        return least_squares(sample, intercept=self.fit_intercept)

    def _keep(self, fit: LinearFit) -> None:
        self._model = fit.model()
        self.__dict__.update(fit.shares_explained())
        self.intercept_ = self._model.intercept
        self.fixed_effects_ = self._model.effects_by_name

    def _predict_roles(self) -> tuple[str, ...]:
        return ("absorb", "absorb_slopes", "covariates")

    def _predict(self, sample: Sample) -> Floats:
        return self._model.predict(sample)
