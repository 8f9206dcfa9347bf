"""Wald statistics, and the distributions to which they are referred."""

from typing import Any

import numpy as np
from scipy import special

from skdid._linalg.groups import reciprocal
from skdid._utils.messages import note, warn
from skdid._utils.typing import Floats
from skdid.exceptions import FewClustersWarning, InferenceWarning
from skdid.inference._testing.hypothesis import HypothesisTest, chi2_test, f_test

#: A 5% test is flagged if `rejection_rate` says that it rejects more often than this.
TOLERATED_RATE = 0.075
#: Staiger and Stock's (1997) rule of thumb: instruments are weak if their F is below this.
WEAK_F = 10
#: More degrees of freedom than this are as good as infinitely many.
_MANY_DF = 1e7
#: With fewer degrees of freedom left than this, Hotelling's approximation is far too cautious.
_FEWEST_DF = 6


def quadratic_form(gap: Floats, vcov: Floats, name: str = "") -> float:
    """Return gap' vcov^-1 gap; or NaN, with a warning, if the covariance is singular."""
    if np.isnan(vcov).any():
        return np.nan
    scale = np.sqrt(reciprocal(np.diag(vcov)))
    values, vectors = np.linalg.eigh(vcov * np.outer(scale, scale))
    if values[0] < 1e-13 * len(values):
        if name:
            consequence = f"the {name} is NaN. The estimates are not affected."
        else:
            consequence = "the test is NaN. Test fewer at once."
        warn(
            f"The covariance of these {len(gap)} restrictions is singular, as it is with more "
            f"restrictions than clusters, so {consequence}",
            InferenceWarning,
        )
        return np.nan
    return float(np.sum((vectors.T @ (gap * scale)) ** 2 / values))


def wald_result(
    wald: float, q: int, df: float, hotelling: bool, diagnostic: str = ""
) -> HypothesisTest:
    """`diagnostic` names a test that a fit makes unasked."""
    if hotelling:
        return _hotelling(wald, q, df, diagnostic)
    if np.isinf(df):
        return chi2_test("Wald chi-squared", wald, q)
    return f_test("Wald F", wald / q, q, df)


def _hotelling(wald: float, q: int, df: float, diagnostic: str) -> HypothesisTest:
    """Refer a Wald statistic to Hotelling's distribution (Pustejovsky and Tipton, 2018)."""
    is_rough = q > 1 and df - q + 1 < _FEWEST_DF
    if df <= q - 1:
        if diagnostic:
            consequence = f"the {diagnostic} is NaN. The estimates are not affected."
        else:
            consequence = "the test is NaN. Test fewer."
        warn(
            f"The clusters carry too little information to test {q} restrictions at once, so "
            f"{consequence}",
            InferenceWarning,
        )
        df = np.nan
    elif is_rough and diagnostic:
        note(f"Only {df:.1f} effective clusters carry the {diagnostic}, so it is rough.")
    elif is_rough:
        warn(
            f"Only {df:.1f} effective clusters carry this test of {q} restrictions, so it is "
            "rough, and has little power. Test fewer at once.",
            FewClustersWarning,
        )
    return f_test("HTZ F", wald * (df - q + 1) / (df * q), q, df - q + 1)


def rejection_rate(q: int, df: Any, true_df: Any, seen: Any = 1.0) -> Any:
    """Return how often a 5% F test of q restrictions, with `df`, rejects a true null.

    Its covariance is taken as a Wishart matrix with `true_df`, whose mean is the share `seen` of
    the truth. The statistic then has Hotelling's distribution.
    """
    df = np.minimum(df, _MANY_DF)
    true_df = np.clip(true_df, 0.1, df)
    left = np.maximum(true_df - q + 1, 1e-3)
    return special.fdtrc(q, left, seen * special.fdtri(q, df, 0.95) * left / true_df)


def rate_with_bias(bias: float) -> float:
    """Return how often a 5% test rejects a true null, if the bias is so many standard errors."""
    critical = special.ndtri(0.975)
    return float(special.ndtr(bias - critical) + special.ndtr(-bias - critical))
