"""The fixed-length interval under a bound on second differences (Rambachan and Roth, 2023)."""

import numpy as np
from scipy import optimize, special

from skdid._linalg.groups import reciprocal
from skdid._utils.typing import Floats
from skdid.did._honest.study import EventStudy
from skdid.exceptions import InputError
from skdid.inference._estimates import critical_value

#: An interval that needs less widening than this misses in under 6% of samples as it is.
_SLIGHT = 1.04
#: Correlations whose smallest eigenvalue is below this are singular but for rounding.
_SINGULAR = 1e-10


def with_noisy_weights(study: EventStudy, df: float, alpha: float) -> EventStudy:
    """Allow for the noise of the covariance, to which the weights of the leads are fitted.

    Choosing p weights is a regression of the target on p contrasts of the leads, with `df`
    observations. Its residual variance is too small by (df - p) / df, and its slopes add
    p / (df - p - 1) to the true one (Rao, 1967). Beyond a third of `df`, further leads would add
    more noise than they remove, so the earliest are left out. The restriction holds for the rest.
    """
    _refuse_singular(study)
    n_free = study.reference - 1  # One lead is used up to remove a linear trend.
    p = int(min(n_free, max(df, 0) / 3))
    widening = 1.0
    if p and np.isfinite(df):
        widening = np.sqrt(df / (df - p) * (df - 1) / (df - p - 1))
        widening *= critical_value(df - p, alpha) / critical_value(df, alpha)
    if p == n_free and widening < _SLIGHT:
        return study
    kept = slice(n_free - p, None)
    vcov = study.vcov[kept, kept] * widening**2
    return EventStudy(path=study.path[kept], vcov=vcov, reference=p + 1, target=study.target[kept])


def _refuse_singular(study: EventStudy) -> None:
    """Some weights on the leads would then cancel all of the target's noise, or seem to."""
    rows = np.vstack([np.eye(study.path.size)[: study.reference], study.target])
    vcov = rows @ study.vcov @ rows.T
    scale = np.sqrt(reciprocal(np.diag(vcov)))
    if np.linalg.eigvalsh(vcov * np.outer(scale, scale))[0] < _SINGULAR:
        raise InputError(
            f"The covariance of the {study.reference} leads and the target is singular, as it is "
            "with more leads than clusters, so no weights can be fitted to it. Keep fewer leads, "
            "with horizon; or use restriction='relative_magnitudes'."
        )


def smooth_interval(
    path: Floats, vcov: Floats, reference: int, target: Floats, bound: float, alpha: float
) -> tuple[float, float]:
    """Find the shortest interval around a linear estimator that allows for its largest bias.

    That bias is finite only if the estimator ignores linear trends, and so is a sum of second
    differences with some weights u. It is then the bound times the sum of |u|. The target fixes the
    weights from the reference on, and the earlier ones are chosen.
    """
    second_differences = np.diff(np.eye(path.size), 2, axis=0)
    early = second_differences[: reference - 1]
    late = second_differences[reference - 1 :]
    fixed = np.linalg.solve(late[:, reference + 1 :].T, target[reference + 1 :])
    base = fixed @ late
    # The search is in units of the target's standard error, so its tolerances suit any outcome.
    scale = np.sqrt(target @ vcov @ target)
    vcov = vcov / scale**2
    bound = bound / scale
    signed = np.vstack([early, -early])

    def length(parts: Floats) -> tuple[float, Floats]:
        """Return half the interval's length, and its gradient.

        `parts` holds the positive and the negative parts of the chosen weights, in which the sum
        of |u| is smooth.
        """
        weights = base + parts @ signed
        spread = np.sqrt(weights @ vcov @ weights)
        bias = bound * (parts.sum() + np.abs(fixed).sum())
        half = spread * _folded_quantile(bias / spread, alpha)
        # The derivatives of `half`, from differentiating the equation that defines the quantile.
        by_bias = np.tanh(half * bias / spread**2)
        by_spread = (half - bias * by_bias) / spread
        return half, bound * by_bias + by_spread * (signed @ vcov @ weights) / spread

    parts = np.zeros(len(signed))
    if parts.size:
        options = {"ftol": 1e-15, "gtol": 1e-11, "maxcor": 50, "maxiter": 10_000}
        limits = optimize.Bounds(0, np.inf)
        parts = optimize.minimize(
            length, parts, method="L-BFGS-B", jac=True, bounds=limits, options=options
        ).x
    centre = (base + parts @ signed) @ path
    half = scale * length(parts)[0]
    return float(centre - half), float(centre + half)


def _folded_quantile(mean: float, alpha: float) -> float:
    """Return the value that |N(mean, 1)| exceeds with the chance alpha."""

    def excess(gap: float) -> float:
        return special.ndtr(-gap) + special.ndtr(-gap - 2 * mean) - alpha

    # The root lies between the one-sided and the two-sided normal quantile, or at one of them.
    ends = -special.ndtri([alpha, alpha / 2]) + [-1e-6, 1e-6]
    return mean + optimize.brentq(excess, *ends, xtol=1e-14)
