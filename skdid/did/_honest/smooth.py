"""The fixed-length interval under a bound on second differences (Rambachan and Roth, 2023)."""

import numpy as np
from scipy import optimize, special

from skdid._utils.typing import Floats


def smooth_interval(
    path: Floats, vcov: Floats, reference: int, target: Floats, bound: float, alpha: float
) -> tuple[float, float]:
    """Find the shortest interval around a linear estimator that allows for its largest bias.

    That bias is finite only if the estimator ignores linear trends, and so is a sum of second
    differences with some weights u. It is then the bound times the sum of |u|. The target fixes the
    weights from the reference on, and the earlier ones are chosen.
    """
    second = np.diff(np.eye(path.size), 2, axis=0)
    early, late = second[: reference - 1], second[reference - 1 :]
    fixed = np.linalg.solve(late[:, reference + 1 :].T, target[reference + 1 :])
    base, scale = fixed @ late, np.sqrt(target @ vcov @ target)
    vcov, bound, signed = vcov / scale**2, bound / scale, np.vstack([early, -early])

    def length(parts: Floats) -> tuple[float, Floats]:
        """`parts` holds the positive and the negative parts of the chosen weights."""
        weights = base + parts @ signed
        spread = np.sqrt(weights @ vcov @ weights)
        bias = bound * (parts.sum() + np.abs(fixed).sum())
        half = spread * _folded_quantile(bias / spread, alpha)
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
    centre, half = (base + parts @ signed) @ path, scale * length(parts)[0]
    return float(centre - half), float(centre + half)


def _folded_quantile(mean: float, alpha: float) -> float:
    """Return the value that |N(mean, 1)| exceeds with the chance alpha."""

    def excess(gap: float) -> float:
        return special.ndtr(-gap) + special.ndtr(-gap - 2 * mean) - alpha

    ends = -special.ndtri([alpha, alpha / 2]) + [-1e-6, 1e-6]
    return mean + optimize.brentq(excess, *ends, xtol=1e-14)
