"""The jackknife instrumental-variables estimator."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from skdid._core.regression.effects import absorber_of
from skdid._data.columns import Column
from skdid._data.designs.encoding import Encoding
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._linalg.least_squares import partial_out
from skdid._utils.messages import listing, quiet
from skdid._utils.typing import Columns, Floats, Seed, Slopes
from skdid.exceptions import ParameterError
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import SANDWICHES
from skdid.inference._estimates import Estimates
from skdid.inference._fit import Fit
from skdid.inference._resampling.result import BootstrapResult
from skdid.iv._base import LinearIV
from skdid.iv._jive.fit import JackknifeFit, fit_jackknife, with_judges_absorbed
from skdid.iv._jive.rows import with_origins
from skdid.iv._jive.strength import first_stage, warn_if_weak, warn_of_unequal_effects

_UNEQUAL = "unequal_effects"


class JIVE(LinearIV):
    """The unbiased jackknife instrumental-variables estimator, for many instruments.

    With many instruments, such as a dummy for each judge, the first stage of `TSLS` fits each
    row's own noise, which biases it toward least squares. This estimator predicts each row from
    the other rows, or from the other clusters, and takes the controls out in the same way. A
    categorical instrument is absorbed, so it may have thousands of levels.

    Parameters
    ----------
    %(iv_roles)s
    %(absorb)s
    %(absorb_slopes)s
    %(fit_intercept)s
    cluster : column, default=None
        Rows whose errors may be correlated. A row's instrument leaves out its whole cluster, so
        each level of a categorical instrument needs several clusters.
    cov_type : str, default="auto"
        "HC0", "HC1", "CR0", "CR1", "unequal_effects", "jackknife", "jackknife_df", "bootstrap" or
        "none". "auto" is "CR1" with `cluster`, else "HC0". "unequal_effects" is the sandwich, with
        or without clusters, that also holds if the instruments identify different effects.
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    effect_, effect_stderr_ : float
        The endogenous regressor's coefficient and standard error, if there is just one.
    intercept_ : float
        The intercept. Zero if effects are absorbed.
    fixed_effects_ : dict of Series
        The absorbed effects, by name and level. Those of the instruments are not among them.
    first_stage_ : DataFrame
        For each endogenous regressor, the instruments' `partial_r2`, their `effective_f`, and in
        `df` their number. None for a fit without standard errors.

    Notes
    -----
    `predict` and `score` are those of `TSLS`. Rows that no other row can predict, such as a judge's
    only case, are dropped with a warning. Ids that are numbers count as one numeric instrument, so
    make them categories first, with ``astype("category")``. If the instruments are weak,
    `anderson_rubin_test` gives a jackknife test.

    References
    ----------
    Kolesár, M. (2013). Estimation in an instrumental variables model with treatment effect
    heterogeneity. Working paper, Princeton University.

    Mikusheva, A. and Sun, L. (2022). Inference with many weak instruments. Review of Economic
    Studies, 89(5), 2663-2686.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skdid import JIVE
    >>> rng = np.random.default_rng(1)
    >>> judge, (v, e) = np.repeat(np.arange(500), 20), rng.normal(size=(2, 10_000))
    >>> data = pd.DataFrame({"judge": pd.Categorical(judge), "d": rng.normal(size=500)[judge] + v})
    >>> model = JIVE(endog="d", instruments="judge", covariates=[]).fit(data, data["d"] + v + e)
    >>> print(f"{model.effect_:.2f} ({model.effect_stderr_:.2f})")
    1.00 (0.01)
    """

    def __init__(
        self,
        *,
        endog: Columns = None,
        instruments: Columns = None,
        covariates: Columns = None,
        absorb: Columns = None,
        absorb_slopes: Slopes = None,
        fit_intercept: bool = True,
        cluster: Columns = None,
        cov_type: str | Kernel = "auto",
        n_bootstrap: int = 999,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        missing: str = "drop",
    ) -> None:
        self.endog = endog
        self.instruments = instruments
        self.covariates = covariates
        self.absorb = absorb
        self.absorb_slopes = absorb_slopes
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
        return (*SANDWICHES, _UNEQUAL)

    def _default_cov_type(self, clustered: bool) -> str:
        return "CR1" if clustered else "HC0"

    def _roles(self) -> dict[str, Role]:
        if self._kernel:
            raise ParameterError(
                f"JIVE cannot take {type(self._kernel).__name__}: a row's instrument would share "
                "the errors of its neighbours, which biases the estimate. Cluster instead."
            )
        return super()._roles()

    def _prepare(self, sample: Sample) -> Sample:
        clusters = sample.factors("cluster")
        if len(clusters) > 1:
            raise ParameterError(
                "JIVE leaves out one cluster at a time, so it takes one cluster column; got "
                f"{listing(cluster.name for cluster in clusters)}."
            )
        return with_origins(super()._prepare(sample))

    def _estimate(self, sample: Sample) -> JackknifeFit:
        return fit_jackknife(sample, self.fit_intercept)

    def _infer(self, fit: Fit, screened: bool = True) -> tuple[Estimates, BootstrapResult | None]:
        if self.cov_type == _UNEQUAL:
            fit = cast(JackknifeFit, fit).with_unequal_effects()
        return super()._infer(fit, screened)

    def _keep(self, fit: Any) -> None:
        self._keep_equation(fit)
        self.first_stage_ = None
        if np.isfinite(self.stderr_).any():
            self.first_stage_ = first_stage(fit)
            is_weak = warn_if_weak(self.first_stage_)
            if not is_weak and self.cov_type_ in SANDWICHES:
                warn_of_unequal_effects(fit)

    def _criterion(self, sample: Sample, residuals: Floats) -> float:
        """Return what the instruments and covariates explain of the residuals, with no dummies."""
        whole = with_judges_absorbed(sample)
        before = _unexplained(residuals, sample, [], intercept=False)
        columns = whole.columns("covariates", "instruments")
        after = _unexplained(residuals, whole, columns, intercept=self.fit_intercept)
        total = sample.n_rows if sample.weights is None else sample.weights.sum()
        return float((before - after) / total)


def _unexplained(values: Floats, sample: Sample, columns: list[Column], intercept: bool) -> float:
    """Return the sum of squares that some columns and the sample's effects leave of `values`."""
    regressors = Encoding.learn(columns, has_constant=intercept).expand(columns)
    constant = intercept and not sample.has("absorb")
    with quiet():
        absorber = absorber_of(sample, sample.weights)
    data = partial_out([*regressors, values], absorber, intercept=constant)
    k = constant + len(regressors)
    solution = data.regress(np.arange(k), k)
    residual = data.triangle @ solution.residual_weights(k, k + 1)
    return float(residual @ residual)
