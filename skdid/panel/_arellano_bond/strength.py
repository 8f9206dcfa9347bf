"""How well earlier levels of the outcome predict its lagged change."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skdid._utils.messages import counted, warn
from skdid.exceptions import WeakInstrumentWarning
from skdid.inference._testing.wald import TOLERATED_RATE, WEAK_F, rate_with_bias
from skdid.panel._arellano_bond.moments import Differenced
from skdid.panel._arellano_bond.steps import Solved


class Strength(NamedTuple):
    """The first stage of the first lag, apart from the other regressors."""

    #: The signal in its moments over their noise, as in Montiel Olea and Pflueger (2013).
    effective_f: float
    n_instruments: int
    #: The correlation of that noise with the error's moments.
    correlation: float

    @classmethod
    def of(cls, data: Differenced, first: Solved) -> Strength:
        whitener = data.first_whitener
        slopes = whitener @ data.slopes
        # The other regressors use up some directions of the moments.
        used, upper = np.linalg.qr(slopes[:, 1:])
        free = whitener - used @ (used.T @ whitener)
        # This combination of the regressors is the first lag, net of the others.
        net_lag = np.append(1, -np.linalg.solve(upper, used.T @ slopes[:, 0]))
        lag_moments = data.moments(data.regressors @ net_lag) @ free.T
        signal = np.square(lag_moments.sum(axis=0)).sum()
        lag_moments -= lag_moments.mean(axis=0)
        error_moments = data.moments(data.residuals(first.estimate.coef)) @ free.T
        noise = np.square(lag_moments).sum()
        scale = np.linalg.norm(lag_moments) * np.linalg.norm(error_moments)
        n_instruments = len(whitener) - used.shape[1]
        if not scale > 0:
            return cls(np.inf, n_instruments, 0.0)
        correlation = np.vdot(lag_moments, error_moments) / scale
        return cls(signal / noise, n_instruments, correlation)

    @property
    def bias(self) -> float:
        """In standard errors, as for two-stage least squares (Nagar, 1959)."""
        spare = max(self.n_instruments - 2, 0)
        return abs(self.correlation) * spare / np.sqrt(self.n_instruments * self.effective_f)


def warn_if_weak(data: Differenced, first: Solved) -> None:
    strength = Strength.of(data, first)
    if strength.effective_f >= WEAK_F and rate_with_bias(strength.bias) <= TOLERATED_RATE:
        return
    cause = "Earlier levels predict the outcome's changes only weakly, as they do if it persists"
    consequence = "The estimate is noisy, and its interval is only rough."
    if strength.n_instruments > 2:
        cause = "The earlier levels of the outcome are many instruments for their strength"
        consequence = (
            "The estimate is likely biased toward zero, so that its interval misses too often. Use "
            "fewer instruments, with collapse=True and max_lag=3."
        )
    warn(
        f"{cause}: the effective F of {counted(strength.n_instruments, 'instrument')} is "
        f"{strength.effective_f:.2f}. {consequence}",
        WeakInstrumentWarning,
    )
