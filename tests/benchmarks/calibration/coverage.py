"""The coverage of each covariance's 95% interval for one term.

Every design has six periods, errors that are serially correlated both within units and within
clusters, and treatment effects that differ by cluster about a mean of one. The conditional logit's
errors are correlated across the units of a cluster only, and its slope is common, since anything
else would change what it estimates.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

import skdid
from skdid.exceptions import SkdidError
from skdid.inference._covariances.sandwich import UNCLUSTERED
from skdid.inference._estimates import critical_value

PERIODS, MEAN_UNITS = 6, 4
DESIGNS = list(product([10, 25, 100], ["equal", "unequal"], ["many", "few"]))
#: The standard deviation of the log of the clusters' sizes.
SPREADS = {"equal": 0, "uneven": 0.7, "unequal": 1.2}
EFFECTS = ["unit", "time"]
#: Each estimator, and its outcome.
CASES = [
    (skdid.WithinFE(absorb=EFFECTS, covariates=["treated", "x"]), "y"),
    (skdid.TwoStageDiD(unit="unit", time="time", treatment="treated", covariates="x"), "y"),
    (skdid.TSLS(endog="w", instruments="treated", covariates="x", absorb=EFFECTS), "y_iv"),
    (skdid.ConditionalLogit(group="unit", covariates=["treated", "x"]), "choice"),
    (skdid.DoublyRobustATE(treatment="ever", covariates="x"), "y_ever"),
]


def autoregressive(rng, n, periods=PERIODS):
    series = rng.normal(size=(n, periods))
    for t in range(1, periods):
        series[:, t] = 0.7 * series[:, t - 1] + np.sqrt(1 - 0.7**2) * series[:, t]
    return series


def layout(n_clusters, sizes, treated, mean_units=MEAN_UNITS):
    """Return each unit's cluster, and how many clusters are treated. Sizes are lognormal."""
    shares = np.exp(SPREADS[sizes] * special.ndtri((np.arange(n_clusters) + 0.5) / n_clusters))
    counts = np.ceil(mean_units * shares / shares.mean()).astype(int)
    n_treated = max(n_clusters // {"many": 2, "some": 4, "few": 10}[treated], 3)
    return np.repeat(np.arange(n_clusters), counts), n_treated


def simulate(rng, n_clusters, sizes, treated):
    cluster, n_treated = layout(n_clusters, sizes, treated)
    starts = np.where(
        rng.permutation(n_clusters) < n_treated, rng.integers(2, 5, n_clusters), np.inf
    )
    unit, time = np.indices((cluster.size, PERIODS))
    d, ever = time >= starts[cluster, None], np.isfinite(starts)[cluster, None]
    x, level = rng.normal(size=unit.shape), rng.normal(size=(cluster.size, 1))

    def errors():
        return 0.5 * autoregressive(rng, n_clusters)[cluster] + autoregressive(rng, cluster.size)

    effect, u = 1 + 0.5 * rng.normal(size=n_clusters)[cluster, None], errors()
    base, w = level + 0.5 * x + u, 3 * d + 0.5 * u + 0.5 * errors()
    latent = 0.5 * rng.normal(size=(n_clusters, PERIODS))[cluster] + np.sqrt(0.75) * rng.normal(
        size=unit.shape
    )
    columns = {
        "cluster": cluster[:, None],
        "unit": unit,
        "time": time,
        "treated": d,
        "ever": ever,
        "x": x,
        "w": w,
        "y": base + time / 4 + effect * d,
        "y_iv": base + time / 4 + effect * w,
        "y_ever": base + effect * ever,
        "choice": level / 2 + d + 0.5 * x + special.logit(special.ndtr(latent)) > 0.3,
    }
    return pd.DataFrame(
        {name: np.broadcast_to(v, unit.shape).ravel() for name, v in columns.items()}
    )


def cover(model, data, outcome):
    """Say whether each interval covers the truth, 1. The estimate is computed only once."""
    fit = model._estimate(model._read(data, data[outcome], None)[1])
    found, covered = {"default": model._infer(fit)[0]}, {}
    # The imputation variance is about the sample's own mean effect, which is not 1.
    own = [kind for kind in model._cov_types() if kind != "imputation"]
    for cov_type in (*own, "bootstrap", "jackknife_df"):
        model.cov_type = cov_type
        seen = (
            replace(fit, sample=fit.sample.assign("cluster"))
            if model.cov_type in UNCLUSTERED
            else fit
        )
        found[model.cov_type] = model._infer(seen, screened=False)[0]
    # The two jackknives differ only in their degrees of freedom.
    found["jackknife"] = replace(found["jackknife_df"], df=[fit.blocks.size - 1])
    for name, estimates in found.items():
        margin = critical_value(estimates.df[0], 0.05) * estimates.stderr[0]
        covered[name] = abs(estimates.params[0] - 1) <= margin if margin > 0 else np.nan
    model.cov_type = "auto"
    options = {
        "weights": "webb",
        "n_bootstrap": 399,
        "alpha": None,
        "random_state": model.random_state,
    }
    p_value = skdid.wild_cluster_test(
        model, data, data[outcome], fit.names[0], 1, **options
    ).p_value
    return covered | {"wild": p_value > 0.05 if p_value > 0 else np.nan}


def coverage(design, draw):
    data = simulate(np.random.default_rng([DESIGNS.index(design), draw]), *design)
    for model, outcome in CASES:
        model.set_params(cluster="cluster", cov_type="auto", n_bootstrap=99, random_state=draw)
        try:
            row = cover(model, data, outcome)
        except SkdidError:
            row = {}
        row["no interval"] = np.isnan(row.get("default", np.nan))
        for option, covered in row.items():
            yield type(model).__name__, option, covered
