"""Limited-information maximum likelihood."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._utils.params import check_number
from skdid._utils.typing import Columns, Seed, Slopes
from skdid.exceptions import IdentificationError
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import SANDWICHES
from skdid.iv._base import LinearIV
from skdid.iv._fit import IVFit
from skdid.iv._system import PERFECT_CORRELATION, System
from skdid.iv._wild import Method


class LIML(LinearIV):
    """Limited-information maximum likelihood (Anderson and Rubin, 1949; Fuller, 1977).

    With many or weak instruments it is less biased than two-stage least squares.

    Parameters
    ----------
    %(iv_roles)s
    %(absorb)s
    %(absorb_slopes)s
    fuller : float, default=0.0
        Fuller's constant. It lowers kappa by ``fuller / (N - L)``, where L counts all instruments
        and effects. 1 makes the estimate nearly unbiased, and gives it finite moments.
    %(fit_intercept)s
    %(cluster)s
    %(sandwich_cov_type)s
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    %(iv_attributes)s
    kappa_ : float
        The k of the k-class estimator: 0 is least squares, and 1 is two-stage least squares.

    Notes
    -----
    `predict` and `score` are those of `TSLS`. The standard errors hold for a fixed number of
    instruments, and are too small with very many weak ones.

    References
    ----------
    Anderson, T. W. and Rubin, H. (1949). Estimation of the parameters of a single equation in a
    complete system of stochastic equations. Annals of Mathematical Statistics, 20(1), 46-63.

    Fuller, W. A. (1977). Some properties of a modification of the limited information estimator.
    Econometrica, 45(4), 939-953.

    Examples
    --------
    >>> from skdid import LIML
    >>> from skdid.datasets import make_iv
    >>> data = make_iv(2000, effect=1.0, random_state=0)
    >>> model = LIML(endog="w", instruments=["z0", "z1"], covariates="x0", fuller=1)
    >>> round(model.fit(data, data["y"]).effect_, 2)
    1.04
    """

    def __init__(
        self,
        *,
        endog: Columns = None,
        instruments: Columns = None,
        covariates: Columns = None,
        absorb: Columns = None,
        absorb_slopes: Slopes = None,
        fuller: float = 0.0,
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
        self.fuller = fuller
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
        return ("iid", *SANDWICHES)

    def _roles(self) -> dict[str, Role]:
        check_number("fuller", self.fuller, 0, ends="[)")
        return super()._roles()

    def _estimate(self, sample: Sample) -> IVFit:
        """Solve X'(I - kappa M) (y - X b) = 0, in coordinates in which X'P X is the identity."""
        system = System.of(sample, intercept=self.fit_intercept)
        two_stage = system.minimise()
        kappa, fuller = self._kappa(system)
        # M times each column: what the instruments leave of it.
        unexplained = system.triangle - system.basis @ system.projected
        regressors = unexplained[:, system.ols.kept] @ two_stage.response
        errors = unexplained @ system.residual(two_stage.coef)
        # X'(I - kappa M) X is X'P X less (kappa - 1) X'M X.
        normal_matrix = np.eye(regressors.shape[1]) - (kappa - 1) * regressors.T @ regressors
        inverse = np.linalg.inv(normal_matrix)
        response = two_stage.response @ inverse
        shift = (kappa - 1) * regressors.T @ errors
        coef = two_stage.coef - response @ shift
        parts = system.parts(two_stage._replace(coef=coef, response=response))
        # Under iid errors the covariance is the inverse of the normal matrix, not a sandwich.
        transform = parts["scores"].transform
        iid_covariance = transform @ np.linalg.solve(inverse, transform.T)
        parts["scores"] = replace(parts["scores"], model=iid_covariance)
        method = Method(fuller=fuller)
        return IVFit(**parts, method=method, overfits=False, attributes={"kappa_": kappa})

    def _kappa(self, system: System) -> tuple[float, float]:
        """Return kappa, and what Fuller's constant took off it.

        Without that, it is 1 / (1 - r²), for the least canonical correlation r of [endog, y] and Z.
        """
        equation = system.equation
        df = equation.sample.n_rows - system.reduced.kept.size - equation.absorber.rank
        basis = np.linalg.qr(system.net[:, [*equation.endogenous, -1]])[0]
        correlations = np.linalg.svd(system.basis[:, system.n_exogenous :].T @ basis)[1]
        least = correlations[-1] if system.n_overidentifying else 0.0
        if df <= 0 or least > PERFECT_CORRELATION:
            raise IdentificationError(
                "The instruments fit the outcome and the regressors exactly, so kappa is "
                "undefined. Use fewer instruments."
            )
        reduction = self.fuller / df
        return float(1 / (1 - least**2) - reduction), reduction
