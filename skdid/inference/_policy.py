"""Which covariance an estimator's settings stand for, and computing it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from skdid._utils.messages import warn
from skdid._utils.params import check_integer, check_jobs, check_option
from skdid.exceptions import ConvergenceWarning, InferenceWarning, ParameterError
from skdid.inference._covariances.correlated import KERNELS
from skdid.inference._covariances.kernels import Kernel
from skdid.inference._covariances.skewness import with_skewed_terms
from skdid.inference._engine import GENERIC, RESAMPLING, UNCHECKED, infer, infer_by_resampling
from skdid.inference._estimates import Estimates
from skdid.inference._fit import Fit, Refit
from skdid.inference._resampling.replicates import Replicator
from skdid.inference._resampling.result import BootstrapResult


@dataclass(frozen=True, kw_only=True)
class CovariancePolicy:
    """What an estimator offers, and what its user chose."""

    #: The estimator's name, for messages.
    owner: str
    #: The analytic covariances on offer. Every estimator also has the `GENERIC` ones.
    analytic: tuple[str, ...]
    #: From whether there are clusters, to the analytic covariance that "auto" stands for.
    default: Callable[[bool], str]
    cov_type: str | Kernel
    n_bootstrap: int
    n_jobs: int | None
    verbose: int

    @property
    def kernel(self) -> Kernel | None:
        return self.cov_type if isinstance(self.cov_type, Kernel) else None

    def check(self) -> None:
        """Refuse settings that no data could support."""
        if self.cov_type in KERNELS:
            raise ParameterError(
                f"{self.cov_type} needs columns, so it is an object: skdid.{self.cov_type}(...)."
            )
        offered = ("auto", *self.analytic, *GENERIC)
        if "CR1" in offered:
            offered += (UNCHECKED,)
        if not self.kernel:
            check_option(f"{self.owner}'s cov_type", self.cov_type, offered)
        check_integer("n_bootstrap", self.n_bootstrap, 2)
        check_jobs(self.n_jobs, self.verbose)

    def analytic_for(self, fit: Fit) -> str:
        """Name the analytic covariance that was chosen, or else the default one."""
        if not fit.has_analytic_variance:
            raise ParameterError(
                f"With these learners, {self.owner} has no valid analytic variance. Use "
                "cov_type='bootstrap' with percentile, basic or BCa intervals, or cov_type='none'."
            )
        if isinstance(self.cov_type, Kernel):
            return type(self.cov_type).__name__
        if self.cov_type == UNCHECKED:
            return "CR1"
        if self.cov_type in ("auto", *GENERIC):
            return self.default(fit.sample.has("cluster"))
        return self.cov_type

    def for_tests_of(self, fit: Fit) -> str:
        """Name the covariance that was chosen; for "auto" and "none", the default analytic one."""
        return str(self.cov_type) if self.cov_type in RESAMPLING else self.analytic_for(fit)

    def for_estimates_of(self, fit: Fit) -> str:
        """Name the covariance of the fit itself. If that must be "none", say why."""
        cov_type = self.analytic_for(fit) if self.kernel else str(self.cov_type)
        if cov_type == "auto" and not fit.has_analytic_variance:
            cov_type = _in_place_of_analytic(fit)
        if fit.why_not_converged:
            warn(
                f"{self.owner} did not converge, so inference is NaN. {fit.why_not_converged}",
                ConvergenceWarning,
            )
            return "none"
        return cov_type if cov_type in GENERIC else self.analytic_for(fit)

    def infer(
        self, fit: Fit, refit: Refit, cov_type: str, screened: bool
    ) -> tuple[Estimates, BootstrapResult | None]:
        """Compute a covariance. Unless `screened`, skip the checks that only flag terms."""
        if cov_type == "none":
            return infer(fit, "none"), None
        if cov_type in RESAMPLING:
            estimates, replicates = self.resample(fit, refit, cov_type)
        else:
            withhold = self.cov_type != UNCHECKED
            estimates = infer(fit, cov_type, refit if screened else None, withhold)
            replicates = None
        if screened:
            estimates = with_skewed_terms(fit, estimates)
        return estimates, replicates

    def infer_related(self, fit: Fit, refit: Refit, cov_type: str) -> Estimates:
        """Infer on a fit that is not the estimator's own, such as the regression of a test."""
        if cov_type in RESAMPLING:
            return self.resample(fit, refit, cov_type)[0]
        return infer(fit, cov_type, refit)

    def resample(
        self, fit: Fit, refit: Refit, cov_type: str
    ) -> tuple[Estimates, BootstrapResult | None]:
        replicator = Replicator(fit, refit, self.n_jobs, self.verbose)
        return infer_by_resampling(replicator, cov_type, self.n_bootstrap)


def _in_place_of_analytic(fit: Fit) -> str:
    if fit.why_no_bootstrap:
        warn(fit.why_no_bootstrap, InferenceWarning)
        return "none"
    if len(fit.sample.factors("cluster")) > 1:
        raise ParameterError(
            "With these learners the default covariance is the bootstrap, which takes one "
            "cluster column. Cluster one way, or set cov_type='jackknife_df'."
        )
    return "bootstrap"
