"""Panels with unit effects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from skdid._utils.params import as_generator, check_integer, check_number
from skdid._utils.typing import Floats, Seed
from skdid.datasets._noise import check_shape

#: The periods that are simulated and thrown away, so that a persistent outcome forgets its start.
_BURN_IN = 50


def make_linear_panel(
    n_units: int = 100,
    n_periods: int = 5,
    *,
    coef: Sequence[float] = (1.0,),
    persistence: float = 0.0,
    effect_correlation: float = 0.0,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Simulate ``y = persistence * y[t-1] + x @ coef + 0.5 z + unit effect + error``.

    All inputs are standard normal, `z` is constant within a unit, and the process is stationary.

    Parameters
    ----------
    n_units : int, default=100
        The number of units.
    n_periods : int, default=5
        The number of periods, which are numbered from 1.
    coef : sequence of float, default=(1.0,)
        The slopes of `x0`, `x1`, ...
    persistence : float, default=0.0
        The coefficient of the lagged outcome.
    effect_correlation : float, default=0.0
        The correlation of each x with the unit effect. Random effects need zero.
    random_state : int, Generator or RandomState, default=None
        The seed.

    Returns
    -------
    data : DataFrame
        The columns `unit`, `time`, `x0`, `x1`, ..., `z` and `y`.
    """
    check_number("persistence", persistence, -1, 1)
    rng = as_generator(random_state)
    burn_in = _BURN_IN if persistence else 0
    check_integer("n_periods", n_periods, 1)
    x, y = _covariates_and_index(rng, n_units, n_periods + burn_in, coef, effect_correlation)
    z = rng.normal(size=(n_units, 1))
    y += 0.5 * z + rng.normal(size=y.shape)
    for t in range(1, y.shape[1]):
        y[:, t] += persistence * y[:, t - 1]
    return _long_frame(x[..., burn_in:], z=z, y=y[:, burn_in:])


def make_binary_panel(
    n_units: int = 100,
    n_periods: int = 5,
    *,
    coef: Sequence[float] = (1.0,),
    effect_correlation: float = 0.5,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Simulate a logit whose index is ``x @ coef`` plus a standard normal unit effect.

    Parameters
    ----------
    n_units : int, default=100
        The number of units.
    n_periods : int, default=5
        The number of periods, which are numbered from 1.
    coef : sequence of float, default=(1.0,)
        The slopes of `x0`, `x1`, ..., which are standard normal.
    effect_correlation : float, default=0.5
        The correlation of each x with the unit effect.
    random_state : int, Generator or RandomState, default=None
        The seed.

    Returns
    -------
    data : DataFrame
        The columns `unit`, `time`, `x0`, `x1`, ... and `y`.
    """
    rng = as_generator(random_state)
    x, index = _covariates_and_index(rng, n_units, n_periods, coef, effect_correlation)
    latent = index + rng.logistic(size=index.shape)
    return _long_frame(x, y=(latent > 0).astype(np.int64))


def _covariates_and_index(
    rng: np.random.Generator,
    n_units: int,
    n_periods: int,
    coef: Sequence[float],
    correlation: float,
) -> tuple[Floats, Floats]:
    """Return the covariates, and their index plus the unit effect."""
    check_integer("n_units", n_units, 1)
    check_integer("n_periods", n_periods, 1)
    check_shape(int(n_units) * int(n_periods), np.size(coef) + 3)
    check_number("effect_correlation", correlation, -1, 1)
    slopes = np.atleast_1d(coef)
    unit_effect = rng.normal(size=(n_units, 1))
    idiosyncratic = rng.normal(size=(slopes.size, n_units, n_periods))
    x = correlation * unit_effect + np.sqrt(1 - correlation**2) * idiosyncratic
    return x, np.tensordot(slopes, x, 1) + unit_effect


def _long_frame(x: Floats, **others: Floats) -> pd.DataFrame:
    """Turn arrays by unit and period into columns. `x` holds one such array for each covariate."""
    unit, time = np.indices(x.shape[1:])
    covariates = {f"x{j}": values for j, values in enumerate(x)}
    columns = {"unit": unit, "time": time + 1, **covariates, **others}
    return pd.DataFrame(
        {name: np.broadcast_to(values, unit.shape).ravel() for name, values in columns.items()}
    )
