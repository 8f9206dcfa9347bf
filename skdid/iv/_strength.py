"""Whether the instruments are strong enough, for their number, for the usual interval."""

import numpy as np
import pandas as pd
from scipy import special

from skdid._linalg.groups import reciprocal
from skdid._utils.messages import counted, warn
from skdid.exceptions import WeakInstrumentWarning
from skdid.inference._testing.hypothesis import HypothesisTest
from skdid.inference._testing.wald import TOLERATED_RATE, WEAK_F
from skdid.iv._fit import IVFit

#: With more instruments than this, the jackknife estimator and its test are advised.
MANY_INSTRUMENTS = 10
#: Mikusheva and Sun's (2022) bar for the signal of many instruments, over its standard deviation.
_LEAST_SIGNAL = 4.14


def least_f(n_instruments: int) -> float:
    """Return the F that an estimator needs if many instruments do not bias it."""
    return 1 + max(_LEAST_SIGNAL * np.sqrt(2 / n_instruments), (WEAK_F - 1) / n_instruments)


def warn_if_weak(fit: IVFit, strength: pd.DataFrame, rank: HypothesisTest) -> None:
    """Warn if F is below its bar, or else if the usual test would reject too often."""
    if len(strength) == 1:
        label = "effective F"
        value = strength["effective_f"].iloc[0]
    else:
        label = "rank F"
        value = rank.statistic
    n_instruments = fit.system.excluded.size
    is_robust = not fit.overfits and n_instruments > MANY_INSTRUMENTS
    bar = least_f(n_instruments) if is_robust else WEAK_F
    if value < bar:
        advice = "Use skdid.anderson_rubin_test."
        if n_instruments > MANY_INSTRUMENTS:
            advice = f"With {n_instruments:,} of them, use skdid.JIVE, and its anderson_rubin_test."
        warn(
            f"The instruments are weak: the {label} is {value:.2f}, below {bar:.3g}. The estimate "
            f"may be biased and its interval too narrow. {advice}",
            WeakInstrumentWarning,
        )
        return
    rate = _rejection_rate(fit, value)
    if rate > TOLERATED_RATE:
        cause = "are not strong enough for so endogenous a regressor"
        advice = "Use skdid.anderson_rubin_test."
        if fit.overfits and n_instruments > MANY_INSTRUMENTS:
            cause = "are many for their strength, so the first stage fits noise"
            advice = "Use skdid.JIVE or skdid.LIML."
        warn(
            f"The instruments {cause}. The {label} of {counted(n_instruments, 'instrument')} is "
            f"{value:.2f}, and a 5% test rejects about {rate:.0%} of true nulls. {advice}",
            WeakInstrumentWarning,
        )


def _rejection_rate(fit: IVFit, strength: float) -> float:
    """Return how often the 5% test rejects a true null, to first order in 1 / sqrt(K F).

    Let rho be the correlation of the two equations' errors. Two-stage least squares is off by
    rho (K - 1) / sqrt(K F) of its true standard errors. And an estimate that errs that way, by z of
    them, shrinks the residuals' variance by the factor 1 - 2 rho z / sqrt(K F) + z² / (K F).
    """
    n_spare = fit.system.n_overidentifying
    rho = _endogeneity(fit)
    signal = np.sqrt((n_spare + 1) * strength)
    bias = rho * n_spare / signal if fit.overfits else 0.0
    # The test rejects if z lies outside the roots of a quadratic.
    critical = special.ndtri(0.975)
    curvature = 1 / critical**2 - 1 / signal**2
    slope = rho / signal
    spread = np.sqrt(slope**2 + curvature)
    low = (-spread - slope) / curvature
    high = (spread - slope) / curvature
    return float(special.ndtr(low - bias) + special.ndtr(bias - high))


def _endogeneity(fit: IVFit) -> float:
    """Return the largest correlation of the equation's errors with those of a first stage."""
    system = fit.system
    errors = system.net @ system.residual(fit.solution.coef)
    unexplained = (system.triangle - system.basis @ system.projected)[:, system.equation.endogenous]
    norms = np.linalg.norm(errors) * np.linalg.norm(unexplained, axis=0)
    return float(np.abs(errors @ unexplained * reciprocal(norms)).max())
