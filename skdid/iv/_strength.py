"""Whether the instruments are strong enough, for their number, for the usual interval."""

import numpy as np
import pandas as pd

from skdid._linalg.groups import reciprocal
from skdid._utils.messages import warn
from skdid.exceptions import WeakInstrumentWarning
from skdid.inference._testing.hypothesis import HypothesisTest
from skdid.inference._testing.wald import TOLERATED_RATE, rate_with_bias
from skdid.iv._fit import IVFit

WEAK_F = 10
#: With more instruments than this, the jackknife estimator and its test are the mend.
MANY_INSTRUMENTS = 10
#: Mikusheva and Sun's (2022) bar for the signal of many instruments, over its standard deviation.
_LEAST_SIGNAL = 4.14


def least_f(n_instruments: int) -> float:
    """Return the F that an estimator needs if many instruments do not bias it."""
    return 1 + max(_LEAST_SIGNAL * np.sqrt(2 / n_instruments), (WEAK_F - 1) / n_instruments)


def warn_if_weak(fit: IVFit, strength: pd.DataFrame, rank: HypothesisTest) -> None:
    if len(strength) == 1:
        label, value = "effective F", strength["effective_f"].iloc[0]
    else:
        label, value = "rank F", rank.statistic
    n_instruments = fit.system.excluded.size
    is_robust = not fit.overfits and n_instruments > MANY_INSTRUMENTS
    bar = least_f(n_instruments) if is_robust else WEAK_F
    if value < bar:
        mend = "Use skdid.anderson_rubin_test."
        if n_instruments > MANY_INSTRUMENTS:
            mend = f"With {n_instruments:,} of them, use skdid.JIVE, and its anderson_rubin_test."
        warn(
            f"The instruments are weak: the {label} is {value:.2f}, below {bar:.3g}. The estimate "
            f"may be biased and its interval too narrow. {mend}",
            WeakInstrumentWarning,
        )
    elif fit.overfits and (rate := rate_with_bias(bias := _bias(fit, value))) > TOLERATED_RATE:
        warn(
            f"The {n_instruments:,} instruments are many for the {label} of {value:.2f}, so the "
            f"first stage fits noise. That biases the estimate by about {bias:.1f} standard "
            f"errors, and a 5% test rejects about {rate:.0%} of true nulls. Use skdid.JIVE or "
            "skdid.LIML.",
            WeakInstrumentWarning,
        )


def _bias(fit: IVFit, strength: float) -> float:
    """Return the bias of two-stage least squares in standard errors (Nagar, 1959).

    With K instruments it is about rho (K - 2) / sqrt(K F), where rho is the correlation of the
    two equations' errors.
    """
    system = fit.system
    errors = system.net @ system.residual(fit.solution.coef)
    unexplained = (system.triangle - system.basis @ system.projected)[:, system.equation.endogenous]
    norms = np.linalg.norm(errors) * np.linalg.norm(unexplained, axis=0)
    rho = np.abs(errors @ unexplained * reciprocal(norms)).max()
    spare = max(system.n_overidentifying - 1, 0)
    return float(rho * spare / np.sqrt(system.excluded.size * strength))
