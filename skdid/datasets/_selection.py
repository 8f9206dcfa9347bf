"""Data in which treatment depends on the covariates."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from skdid._utils.params import as_generator, check_integer, check_number
from skdid._utils.typing import Seed
from skdid.datasets._noise import check_shape, clustered_normals


def make_confounded(
    n_samples: int = 1000,
    *,
    effect: float = 1.0,
    heterogeneity: float = 0.5,
    n_covariates: int = 3,
    propensity_curvature: float = 0.0,
    outcome_curvature: float = 0.0,
    n_clusters: int = 50,
    cluster_correlation: float = 0.0,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Simulate a cross-section in which `x0` and `x1` drive both treatment and outcome.

    The log odds of treatment are ``0.5 x0 - 0.3 x1``, and the untreated outcome has the mean
    ``x0 - 0.6 x1``. Either can be bent by a multiple of ``tanh(x0)**2 - 0.4``, which makes the
    built-in model of it wrong.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of rows.
    effect : float, default=1.0
        The average effect in the population.
    heterogeneity : float, default=0.5
        A row's effect is ``effect + heterogeneity * x2``.
    n_covariates : int, default=3
        The number of covariates, at least three. They are standard normal.
    propensity_curvature : float, default=0.0
        The bend in the log odds.
    outcome_curvature : float, default=0.0
        The bend in the outcome.
    n_clusters : int, default=50
        The number of clusters, which have equal sizes.
    cluster_correlation : float, default=0.0
        The correlation within a cluster of the outcome's error, and of the latent error that
        decides treatment.
    random_state : int, Generator or RandomState, default=None
        The seed.

    Returns
    -------
    data : DataFrame
        The columns `cluster`, `treated`, `x0`, `x1`, ..., `y`, and the true `propensity` and
        `effect` of each row.
    """
    check_integer("n_samples", n_samples, 1)
    check_integer("n_covariates", n_covariates, 3)
    check_shape(n_samples, n_covariates + 5)
    rng = as_generator(random_state)
    cluster, draw = clustered_normals(rng, n_samples, n_clusters, cluster_correlation)
    x = {f"x{j}": rng.normal(size=n_samples) for j in range(n_covariates)}
    index = 0.5 * x["x0"] - 0.3 * x["x1"]
    bend = np.tanh(x["x0"]) ** 2 - 0.4  # Its mean is about zero.
    propensity = expit(index + propensity_curvature * bend)
    # The normal's distribution function makes uniform draws that are correlated within clusters.
    treated = (ndtr(draw()) < propensity).astype(np.int64)
    effects = effect + heterogeneity * x["x2"]
    y = 2 * index + outcome_curvature * bend + treated * effects + draw()
    columns = {"cluster": cluster, "treated": treated, **x, "y": y}
    return pd.DataFrame(columns | {"propensity": propensity, "effect": effects})


def make_two_periods(
    n_units: int = 1000,
    *,
    effect: float = 1.0,
    trend_confounding: float = 1.0,
    panel: bool = True,
    eligible_share: float = 1.0,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Simulate two groups in two periods, whose trends are parallel only given `x0`.

    Parameters
    ----------
    n_units : int, default=1000
        The number of units.
    effect : float, default=1.0
        The effect on the eligible units of the treated group, in the second period.
    trend_confounding : float, default=1.0
        How much `x0`, which raises the chance of being in the treated group, adds to the trend.
    panel : bool, default=True
        Whether each unit is seen in both periods, or in a random one.
    eligible_share : float, default=1.0
        The chance that a unit is eligible.
    random_state : int, Generator or RandomState, default=None
        The seed.

    Returns
    -------
    data : DataFrame
        The columns `unit`, `group`, `post`, `eligible`, `x0`, `x1` and `y`.
    """
    check_integer("n_units", n_units, 1)
    check_shape(2 * int(n_units) if panel else n_units, 7)
    check_number("eligible_share", eligible_share, 0, 1, "[]")
    rng = as_generator(random_state)
    x0, x1, level = rng.normal(size=(3, n_units))
    group = rng.random(n_units) < expit(0.6 * x0 - 0.3 * x1 - 0.3)
    eligible = rng.random(n_units) < eligible_share
    if panel:
        unit = np.repeat(np.arange(n_units), 2)
        post = np.arange(unit.size) % 2
    else:
        unit = np.arange(n_units)
        post = rng.integers(2, size=n_units)
    baseline = level + group + x0 + x1
    change = 0.5 + trend_confounding * x0 + effect * (group & eligible)
    y = baseline[unit] + post * change[unit] + rng.normal(size=unit.size)
    flags = {"group": group[unit], "post": post, "eligible": eligible[unit]}
    columns = {name: flag.astype(np.int64) for name, flag in flags.items()}
    return pd.DataFrame({"unit": unit, **columns, "x0": x0[unit], "x1": x1[unit], "y": y})
