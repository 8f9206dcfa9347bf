"""How well its own past predicts each instrumented regressor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skdid._utils.messages import counted, listing, warn
from skdid.exceptions import WeakInstrumentWarning
from skdid.inference._testing.wald import TOLERATED_RATE, WEAK_F, rate_with_bias
from skdid.panel._arellano_bond.instruments import Options
from skdid.panel._arellano_bond.moments import Stacked
from skdid.panel._arellano_bond.steps import Solved


class Strength(NamedTuple):
    """The first stage of one regressor, apart from the others."""

    #: The signal in its moments over their noise, as in Montiel Olea and Pflueger (2013).
    effective_f: float
    n_instruments: int
    #: The correlation of that noise with the error's moments.
    correlation: float

    @classmethod
    def of(cls, data: Stacked, first: Solved, position: int) -> Strength:
        whitener = data.first_whitener
        slopes = whitener @ data.slopes
        # The other regressors use up some directions of the moments.
        used, upper = np.linalg.qr(np.delete(slopes, position, axis=1))
        free = whitener - used @ (used.T @ whitener)
        # This combination of the regressors is that one, net of the others.
        net = np.insert(-np.linalg.solve(upper, used.T @ slopes[:, position]), position, 1)
        own_moments = data.moments(data.regressors @ net) @ free.T
        signal = np.square(own_moments.sum(axis=0)).sum()
        own_moments -= own_moments.mean(axis=0)
        error_moments = data.moments(data.residuals(first.estimate.coef)) @ free.T
        noise = np.square(own_moments).sum()
        scale = np.linalg.norm(own_moments) * np.linalg.norm(error_moments)
        n_instruments = len(whitener) - used.shape[1]
        if not scale > 0:
            return cls(np.inf, n_instruments, 0.0)
        correlation = np.vdot(own_moments, error_moments) / scale
        return cls(signal / noise, n_instruments, correlation)

    @property
    def is_enough(self) -> bool:
        return self.effective_f >= WEAK_F and rate_with_bias(self.bias) <= TOLERATED_RATE

    @property
    def bias(self) -> float:
        """In standard errors, as for two-stage least squares (Nagar, 1959)."""
        spare = max(self.n_instruments - 2, 0)
        return abs(self.correlation) * spare / np.sqrt(self.n_instruments * self.effective_f)


def warn_if_weak(data: Stacked, first: Solved, names: Sequence[str], options: Options) -> None:
    """Judge the outcome's first lag, and the regressors that are instrumented by their past."""
    if not (strength := Strength.of(data, first, 0)).is_enough:
        _warn_of_weak_lag(strength, options)
    positions = range(options.lags, options.lags + data.n_instrumented)
    strengths = {names[data.kept[j]]: Strength.of(data, first, j) for j in positions}
    if weak := {name: own.effective_f for name, own in strengths.items() if not own.is_enough}:
        warn(
            f"The past predicts {listing(weak)} only weakly for the number of instruments: the "
            f"effective F is as low as {min(weak.values()):.2f}. The estimates are likely biased "
            "toward those of least squares, and their intervals are only rough.",
            WeakInstrumentWarning,
        )


def _warn_of_weak_lag(strength: Strength, options: Options) -> None:
    cause = "Earlier levels predict the outcome's changes only weakly, as they do if it persists"
    consequence = "The estimate is noisy, and its interval is only rough."
    has_fewest = options.collapse and options.max_lag in (2, 3)
    if strength.n_instruments > 2 and not has_fewest:
        cause = "The earlier levels of the outcome are many instruments for their strength"
        consequence = (
            "The estimate is likely biased, so that its interval misses too often. Use "
            "fewer instruments, with collapse=True and max_lag=3."
        )
    warn(
        f"{cause}: the effective F of {counted(strength.n_instruments, 'instrument')} is "
        f"{strength.effective_f:.2f}. {consequence}",
        WeakInstrumentWarning,
    )
