"""Whether the usual interval of the jackknife estimator holds."""

import numpy as np
import pandas as pd

from skdid._linalg.groups import reciprocal, weighted
from skdid._linalg.tall import gram, times
from skdid._utils.messages import counted, listing, warn
from skdid._utils.typing import Floats
from skdid.exceptions import InferenceWarning, WeakInstrumentWarning
from skdid.inference._testing.wald import TOLERATED_RATE, rejection_rate
from skdid.iv._jive.fit import JackknifeFit
from skdid.iv._strength import least_f


def first_stage(fit: JackknifeFit) -> pd.DataFrame:
    """Tabulate the strength of each first stage, apart from the other endogenous regressors.

    p'd estimates the signal without bias, and K times the variance of the noise is what F adds.
    """
    equation = fit.equation
    k = fit.instruments.shape[1]
    weights = fit.sample.weights
    signal = 1 / np.diag(fit.scores.mapping[-k:, :k])
    moments = _by_group(fit, fit.instruments * fit.unexplained)
    noise = fit.n_instruments * _squares(moments) / np.diag(gram(fit.instruments, weights))
    residual_squares = np.diag(gram(fit.unexplained, weights))
    triangle = equation.partialled.triangle
    basis = triangle[:, fit.controls.kept] @ fit.controls.root
    endog = triangle[:, equation.endogenous]
    total = _squares(endog - basis @ (basis.T @ endog))
    is_exact = residual_squares <= np.square(equation.partialled.floors[equation.endogenous])
    columns = {
        "partial_r2": 1 - residual_squares / total,
        "effective_f": np.where(is_exact, np.inf, 1 + signal * reciprocal(noise)),
        "df": fit.n_instruments,
    }
    return pd.DataFrame(columns, pd.Index(fit.names[:k], name="endog"))


def warn_if_weak(strength: pd.DataFrame) -> bool:
    """Say so, and return True, if the instruments are weak. The more they are, the less F needs."""
    n_instruments = strength["df"].iloc[0]
    value = strength["effective_f"].min()
    bar = least_f(n_instruments)
    if value < bar:
        warn(
            f"The instruments are weak: the effective F is {value:.2f}, below the {bar:.2f} that "
            f"JIVE needs with {counted(n_instruments, 'instrument')}. Its interval may be far off. "
            "Use skdid.anderson_rubin_test.",
            WeakInstrumentWarning,
        )
    return bool(value < bar)


def warn_of_unequal_effects(fit: JackknifeFit) -> None:
    """Warn if the noise of the instruments adds much to the variance that the sandwich gives."""
    instruments = fit.instruments
    k = fit.instruments.shape[1]
    moments = _by_group(fit, weighted(instruments, fit.scores.residuals))
    # A is nearly symmetric, so A e stands in for A'e. What the level of y adds is then missing,
    # but that is just what is left of the moments.
    predicted_errors = times(fit.predicted, np.append(-fit.params[:k], 1))
    further = _by_group(fit, weighted(fit.unexplained, predicted_errors))
    plain = _squares(moments)
    whole = _squares(moments + further) + np.square(moments.sum(axis=0))
    # The whole counts the product of two rows' noise twice, which the plain sandwich counts once.
    first_stage_moments = _by_group(fit, instruments * fit.unexplained)
    covariance = np.einsum("ij,ij->j", moments, first_stage_moments)
    counted_twice = plain * _squares(first_stage_moments) + np.square(covariance)
    instrument_squares = np.diag(gram(instruments, fit.sample.weights))
    counted_twice *= fit.n_instruments / np.square(instrument_squares)
    # The share of the true variance that the plain sandwich sees.
    seen = plain * reciprocal(np.maximum(whole - counted_twice, plain))
    short = (rejection_rate(1, np.inf, np.inf, seen) > TOLERATED_RATE) & (plain > 0)
    if short.any():
        warn(
            f"The variance of {listing(np.array(fit.names[:k])[short])} leaves out about "
            f"{1 - seen[short].min():.0%} of its noise. The effect differs between the "
            "instruments, they are many for their strength, or y is far from zero beside its "
            "spread. Use cov_type='unequal_effects'.",
            InferenceWarning,
        )


def _by_group(fit: JackknifeFit, values: Floats) -> Floats:
    """Weight the rows, and sum them by cluster."""
    weights = fit.sample.weights
    return fit.blocks.sums(values, weights) if fit.blocks else weighted(values, weights)


def _squares(values: Floats) -> Floats:
    """Return each column's sum of squares."""
    return np.einsum("ij,ij->j", values, values)
