"""Coverage of 95% intervals: python -m tests.benchmarks.calibration [--draws N]

Every design has six periods, errors that are serially correlated both within units and within
clusters, and treatment effects that differ by cluster about a mean of one. The conditional logit's
errors are correlated across the units of a cluster only, and its slope is common, since anything
else would change what it estimates.
"""

import argparse
import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import skdid
from skdid.exceptions import FewClustersWarning, SkdidError
from skdid.inference._covariances.sandwich import UNCLUSTERED
from skdid.inference._estimates import critical_value

PERIODS, MEAN_UNITS, CHUNK = 6, 4, 50
LOW, HIGH = 93.5, 96.5
DESIGNS = list(product([10, 25, 100], ["equal", "unequal"], ["many", "few"]))
EFFECTS = ["unit", "time"]
#: Each estimator, and its outcome.
CASES = [
    (skdid.WithinFE(absorb=EFFECTS, covariates=["treated", "x"]), "y"),
    (skdid.TwoStageDiD(unit="unit", time="time", treatment="treated", covariates="x"), "y"),
    (skdid.TSLS(endog="w", instruments="treated", covariates="x", absorb=EFFECTS), "y_iv"),
    (skdid.ConditionalLogit(group="unit", covariates=["treated", "x"]), "choice"),
    (skdid.DoublyRobustATE(treatment="ever", covariates="x"), "y_ever"),
]


def autoregressive(rng, n):
    series = rng.normal(size=(n, PERIODS))
    for t in range(1, PERIODS):
        series[:, t] = 0.7 * series[:, t - 1] + np.sqrt(1 - 0.7**2) * series[:, t]
    return series


def simulate(rng, n_clusters, sizes, treated):
    """Unequal sizes are lognormal quantiles. Few is a tenth of the clusters, or at least three."""
    shares = np.exp(
        (sizes == "unequal") * 1.2 * special.ndtri((np.arange(n_clusters) + 0.5) / n_clusters)
    )
    cluster = np.repeat(
        np.arange(n_clusters), np.ceil(MEAN_UNITS * shares / shares.mean()).astype(int)
    )
    n_treated = n_clusters // 2 if treated == "many" else max(n_clusters // 10, 3)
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
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model._estimate(model._read(data, data[outcome], None)[1])
        found = {"default": model._infer(fit)[0]}
    covered = {"default warns": any(w.category is FewClustersWarning for w in caught)}
    for cov_type in (*model._cov_types(), "bootstrap", "jackknife_df"):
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


def run_chunk(design, draws):
    warnings.simplefilter("ignore")
    rows = []
    for draw in draws:
        data = simulate(np.random.default_rng([DESIGNS.index(design), draw]), *design)
        for model, outcome in CASES:
            model.set_params(cluster="cluster", cov_type="auto", n_bootstrap=99, random_state=draw)
            try:
                row = cover(model, data, outcome)
            except SkdidError:
                row = {}
            row["no interval"] = np.isnan(row.get("default", np.nan))
            rows.append({"estimator": type(model).__name__, "design": DESIGNS.index(design), **row})
    return rows


def tabulate(name, table):
    """Write a Markdown table that names, for each design, the options that cover."""
    last = ["default warns", "no interval"]
    options = table.columns.drop(last)
    table = table[[*options, *last]].round(1)
    lines = [
        f"\n### {name}\n\n| Clusters | Sizes | Treated | Covers | {' | '.join(table)} |",
        "|--:|---|---|---|" + "--:|" * table.shape[1],
    ]
    for design, (_, row) in zip(DESIGNS, table.iterrows(), strict=True):
        good = [f"({key})" if row[key] > HIGH else key for key in options if row[key] >= LOW]
        covers = "default" if "default" in good else ", ".join(good) or "**none**"
        cells = [*map(str, design), covers, *(f"{value:.1f}" for value in row)]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2000)
    arguments = parser.parse_args()
    chunks = [
        range(arguments.draws)[start : start + CHUNK] for start in range(0, arguments.draws, CHUNK)
    ]
    tasks = (delayed(run_chunk)(design, chunk) for chunk in chunks for design in DESIGNS)
    results = pd.DataFrame([row for rows in Parallel(-1, verbose=1)(tasks) for row in rows])
    for name, rows in results.groupby("estimator", sort=False):
        table = 100 * rows.drop(columns="estimator").astype(float).groupby("design").mean().dropna(
            axis=1, how="all"
        )
        print(tabulate(name, table))


if __name__ == "__main__":
    main()
