"""Efficient GMM for a linear equation."""

from __future__ import annotations

import numpy as np

from skdid._core.regression.gmm import count_steps, has_settled, whitener_of
from skdid._data.roles import Role
from skdid._data.sample import Sample
from skdid._utils.typing import Columns, Seed, Slopes
from skdid.inference._covariances.correlated import spread_of_moments
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.sandwich import SANDWICHES
from skdid.iv._base import LinearIV
from skdid.iv._fit import IVFit
from skdid.iv._system import System
from skdid.iv._wild import Method

UNSETTLED = "The GMM steps did not settle. Use steps=2."


class IVGMM(LinearIV):
    """Two-step or iterated GMM for a linear equation (Hansen, 1982).

    The first step is two-stage least squares. Each further step weights the moments by the inverse
    of their uncentred covariance at the last estimate: robust, or as `cluster` or a kernel says.
    Under iid errors, efficient GMM is `TSLS`.

    Parameters
    ----------
    %(iv_roles)s
    %(absorb)s
    %(absorb_slopes)s
    %(steps)s
    %(fit_intercept)s
    %(cluster)s
    %(robust_cov_type)s
    %(shared_parameters)s

    Attributes
    ----------
    %(shared_attributes)s
    %(iv_attributes)s
    n_iter_ : int
        The number of steps taken.

    Notes
    -----
    `predict` and `score` are those of `TSLS`. The sandwich takes the weights as known, so it is too
    small when the instruments are many for the clusters. The fit then warns; the jackknife holds.

    References
    ----------
    Hansen, L. P. (1982). Large sample properties of generalized method of moments estimators.
    Econometrica, 50(4), 1029-1054.

    Examples
    --------
    >>> from skdid import IVGMM
    >>> from skdid.datasets import make_iv
    >>> data = make_iv(2000, effect=1.0, heteroskedasticity=1.0, random_state=0)
    >>> model = IVGMM(endog="w", instruments=["z0", "z1"], covariates="x0").fit(data, data["y"])
    >>> round(model.effect_, 2)
    1.05
    """

    def __init__(
        self,
        *,
        endog: Columns = None,
        instruments: Columns = None,
        covariates: Columns = None,
        absorb: Columns = None,
        absorb_slopes: Slopes = None,
        steps: int | str = 2,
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
        self.steps = steps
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
        return SANDWICHES

    def _roles(self) -> dict[str, Role]:
        count_steps(self.steps)
        return super()._roles()

    def _estimate(self, sample: Sample) -> IVFit:
        system = System.of(sample, intercept=self.fit_intercept)
        sample = system.equation.sample
        identity = np.eye(len(system.slopes))
        estimate = system.minimise()
        step = 1
        settled = not system.n_overidentifying
        while step < count_steps(self.steps) and not settled:
            moments = system.scores(system.residual(estimate.coef), identity)
            whitener = whitener_of(spread_of_moments(sample, moments))
            previous = estimate
            estimate = system.minimise(whitener)
            step += 1
            settled = has_settled(estimate.coef, previous.coef, system.slopes, whitener)
        is_reweighted = step > 1
        return IVFit(
            **system.parts(estimate),
            method=Method(steps=step),
            n_spare_moments=system.n_overidentifying if is_reweighted else 0,
            criterion=estimate.criterion if is_reweighted else None,
            why_not_converged=UNSETTLED if self.steps == "iterate" and not settled else "",
            attributes={"n_iter_": step},
        )
