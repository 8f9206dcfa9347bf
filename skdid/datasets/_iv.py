"""Data with an endogenous regressor and instruments."""

import numpy as np
import pandas as pd

from skdid._utils.params import as_generator, check_integer, check_number
from skdid._utils.typing import Seed
from skdid.datasets._noise import check_shape, clustered_normals


def make_iv(
    n_samples: int = 1000,
    *,
    effect: float = 1.0,
    n_instruments: int = 2,
    strength: float = 0.5,
    curvature: float = 0.0,
    endogeneity: float = 0.5,
    heteroskedasticity: float = 0.0,
    n_covariates: int = 1,
    n_clusters: int = 50,
    cluster_correlation: float = 0.0,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Simulate ``y = 1 + effect * w + 0.5 * sum(x) + u``, where w is correlated with u.

    The first stage is ``w = strength * sum(z) + curvature * z0**2 + 0.5 * sum(x) + v``.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of rows.
    effect : float, default=1.0
        The coefficient of the endogenous regressor.
    n_instruments : int, default=2
        The number of instruments, which are standard normal.
    strength : float, default=0.5
        The first-stage slope of each. Zero makes them irrelevant.
    curvature : float, default=0.0
        The first-stage coefficient of the first instrument's square.
    endogeneity : float, default=0.5
        The correlation of the two errors.
    heteroskedasticity : float, default=0.0
        The structural error is multiplied by ``exp(heteroskedasticity * z0 / 2)``.
    n_covariates : int, default=1
        The number of exogenous covariates.
    n_clusters : int, default=50
        The number of clusters, which have equal sizes.
    cluster_correlation : float, default=0.0
        The correlation within a cluster of each instrument, covariate and error.
    random_state : int, Generator or RandomState, default=None
        The seed.

    Returns
    -------
    data : DataFrame
        The columns `cluster`, `z0`, `z1`, ..., `x0`, ..., `w` and `y`.
    """
    check_integer("n_samples", n_samples, 1)
    check_integer("n_instruments", n_instruments, 1)
    check_integer("n_covariates", n_covariates, 0)
    check_shape(n_samples, n_instruments + n_covariates + 3)
    check_number("endogeneity", endogeneity, -1, 1, "[]")
    rng = as_generator(random_state)
    cluster, draw = clustered_normals(rng, n_samples, n_clusters, cluster_correlation)
    z = {f"z{j}": draw() for j in range(n_instruments)}
    x = {f"x{j}": draw() for j in range(n_covariates)}
    v = draw()
    covariate_part = 0.5 * sum(x.values())
    u = endogeneity * v + np.sqrt(1 - endogeneity**2) * draw()
    w = strength * sum(z.values()) + curvature * z["z0"] ** 2 + covariate_part + v
    error_scale = np.exp(heteroskedasticity * z["z0"] / 2)
    y = 1 + effect * w + covariate_part + u * error_scale
    return pd.DataFrame({"cluster": cluster, **z, **x, "w": w, "y": y})
