"""Panels with staggered treatment."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from skdid._utils.params import as_generator, check_integer, check_number
from skdid._utils.typing import Seed
from skdid.datasets._noise import check_shape
from skdid.exceptions import ParameterError


def make_staggered_panel(
    n_units: int = 100,
    n_periods: int = 10,
    *,
    cohorts: Sequence[int] | None = None,
    never_treated: float = 0.25,
    effect: float = 1.0,
    growth: float = 0.2,
    cohort_gap: float = 0.5,
    pretrend: float = 0.0,
    n_covariates: int = 0,
    noise: float = 1.0,
    autocorrelation: float = 0.0,
    missing_share: float = 0.0,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Simulate a panel whose treatment effects differ by cohort and grow over time.

    A unit of the j-th cohort (from 0), e periods after its treatment began, has the effect
    ``effect + cohort_gap * j + growth * e``. Treated units have higher unit effects, and
    covariates drift upwards in them, with a slope of 0.5 each on the outcome.

    Parameters
    ----------
    n_units : int, default=100
        The number of units.
    n_periods : int, default=10
        The number of periods, which are numbered from 1.
    cohorts : sequence of int, default=None
        The first treated periods. None means the quartiles of the time span.
    never_treated : float, default=0.25
        The share of units that are never treated. The others are split evenly among the cohorts.
    effect : float, default=1.0
        The effect on the first cohort in its first period.
    growth : float, default=0.2
        What each further period adds.
    cohort_gap : float, default=0.5
        What each later cohort adds.
    pretrend : float, default=0.0
        A trend per period in units that are ever treated, which breaks parallel trends.
    n_covariates : int, default=0
        The number of covariates.
    noise : float, default=1.0
        The standard deviation of the errors.
    autocorrelation : float, default=0.0
        The AR(1) coefficient of the errors within a unit.
    missing_share : float, default=0.0
        The chance that a row after the first period is absent.
    random_state : int, Generator or RandomState, default=None
        The seed.

    Returns
    -------
    data : DataFrame
        The columns `unit`, `time`, `cohort` (0 for never), `treated`, `x0`, `x1`, ..., `y`, and
        `effect`, which is the row's true treatment effect.

    Examples
    --------
    >>> from skdid.datasets import make_staggered_panel
    >>> list(make_staggered_panel(n_covariates=1))
    ['unit', 'time', 'cohort', 'treated', 'x0', 'y', 'effect']
    """
    check_integer("n_units", n_units, 1)
    check_integer("n_periods", n_periods, 2)
    check_integer("n_covariates", n_covariates, 0)
    check_shape(int(n_units) * int(n_periods), n_covariates + 6)
    check_number("never_treated", never_treated, 0, 1, "[]")
    check_number("missing_share", missing_share, 0, 1, "[)")
    check_number("autocorrelation", autocorrelation, -1, 1)
    check_number("noise", noise, 0, ends="[)")
    # By default no cohort starts in the first period, so each is seen untreated.
    quartiles = np.maximum(np.arange(1, 4) * n_periods // 4 + 1, 2)
    starts = np.unique(quartiles if cohorts is None else cohorts)
    if not (starts.size and np.isin(starts, np.arange(1, n_periods + 1)).all()):
        raise ParameterError(f"cohorts must be periods from 1 to {n_periods}; got {cohorts!r}.")

    rng = as_generator(random_state)
    shape = (n_units, n_periods)
    time = np.arange(1, n_periods + 1)
    # What is constant within a unit is a column, which broadcasts against the periods.
    order = rng.permutation(n_units)[:, None]
    cohort_number = order % starts.size
    ever_treated = order >= round(never_treated * n_units)
    cohort = np.where(ever_treated, starts[cohort_number], 0)
    treated = ever_treated & (time >= cohort)
    effects = np.where(treated, effect + cohort_gap * cohort_number + growth * (time - cohort), 0.0)
    covariates = {
        f"x{j}": rng.normal(size=shape) + ever_treated * time / n_periods
        for j in range(n_covariates)
    }
    errors = rng.normal(size=shape)
    for t in range(1, n_periods):  # This AR(1) has the variance one in every period.
        errors[:, t] *= np.sqrt(1 - autocorrelation**2)
        errors[:, t] += autocorrelation * errors[:, t - 1]
    unit_effects = rng.normal(size=(n_units, 1)) + ever_treated
    time_effects = rng.normal(size=n_periods).cumsum() / 2
    y = (
        unit_effects
        + time_effects
        + pretrend * ever_treated * time
        + 0.5 * sum(covariates.values())
        + effects
        + noise * errors
    )
    columns = {
        "unit": np.arange(n_units)[:, None],
        "time": time,
        "cohort": cohort,
        "treated": treated.astype(np.int64),
        **covariates,
        "y": y,
        "effect": effects,
    }
    present = (rng.random(shape) >= missing_share) | (time == 1)
    return pd.DataFrame(
        {name: np.broadcast_to(values, shape)[present] for name, values in columns.items()}
    )
