"""Clustering as sampling and assignment."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from skdid import WithinFE, causal_cluster_variance, design_variance
from skdid.exceptions import InputError, ParameterError


def population(n_clusters=100, size=400):
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(n_clusters), size)
    y0 = 0.3 * rng.normal(size=n_clusters)[cluster] + rng.normal(size=cluster.size)
    return y0, y0 + np.where(cluster % 2, 1.0, -0.5), cluster


def draw(y0, y1, cluster, rng, cluster_share, unit_share, assignment_variance):
    g = cluster.max() + 1
    rows = (rng.random(g) < cluster_share)[cluster] & (rng.random(cluster.size) < unit_share)
    chance = 0.5 + np.sqrt(assignment_variance) * rng.choice([-1, 1], g)
    d = rng.random(rows.sum()) < chance[cluster[rows]]
    return pd.DataFrame({"d": d, "g": cluster[rows]}), np.where(d, y1[rows], y0[rows])


def test_the_variance_is_exact_over_every_possible_sample():
    y0, y1, cluster = np.array([1.0, 4, 0, 2]), np.array([3.0, 1, 7, 2]), np.array([0, 0, 0, 1])
    pc, pu, sigma = 0.7, 0.6, 0.3
    residuals, second_moment = np.array([y0 - y0.mean(), y1 - y1.mean()]), 0
    for bits in product([0, 1], repeat=12):
        sampled, high, kept, d = np.split(np.array(bits), [2, 4, 8])
        chance = 0.5 + sigma * (2 * high - 1)[cluster]
        parts = [(sampled, pc), (high, 0.5), (kept, pu), (d, chance)]
        probability = np.prod([np.where(bit, p, 1 - p).prod() for bit, p in parts])
        error = 2 * (sampled[cluster] * kept * (2 * d - 1)) @ residuals[d, range(4)] / (4 * pc * pu)
        second_moment += probability * error**2
    found = design_variance(
        y0, y1, cluster, cluster_share=pc, unit_share=pu, assignment_variance=sigma**2
    )
    assert found.variance == pytest.approx(second_moment)


@pytest.mark.parametrize("design", [(1, 0.2, 0), (0.5, 0.5, 0), (1, 1, 0.04), (0.6, 0.3, 0.25)])
@pytest.mark.slow
def test_the_variance_and_both_limits_match_those_over_draws(design):
    people, rng, rows = population(200, 30), np.random.default_rng(1), []
    for _ in range(1500):
        X, y = draw(*people, rng, *design)
        d = X["d"].to_numpy()
        scores = np.where(d, (y - y[d].mean()) / d.sum(), (y[~d].mean() - y) / (~d).sum())
        clustered = np.square(np.bincount(X["g"], scores)).sum()
        rows.append([y[d].mean() - y[~d].mean(), scores @ scores, clustered])
    names = ("cluster_share", "unit_share", "assignment_variance")
    found = design_variance(*people, **dict(zip(names, design, strict=True)))
    estimates, robust, clustered = np.transpose(rows)
    assert estimates.var() == pytest.approx(found.variance, rel=0.11)
    assert robust.mean() == pytest.approx(found.robust_variance, rel=0.03)
    assert clustered.mean() == pytest.approx(found.cluster_variance, rel=0.05)


@pytest.mark.slow
def test_with_all_clusters_sampled_robust_covers_and_clustered_is_too_wide():
    people, rng, covered = population(), np.random.default_rng(2), []
    for _ in range(300):
        X, y = draw(*people, rng, 1, 0.1, 0)
        models = WithinFE(covariates="d"), WithinFE(cluster="g")
        covered.append([m.fit(X, y).lincom("d", 0.25)["p_value"] > 0.05 for m in models])
    robust, clustered = np.mean(covered, axis=0)
    assert 0.92 < robust < 0.98
    assert clustered > 0.995


@pytest.mark.parametrize("absorb", [None, "g"])
@pytest.mark.parametrize("cluster_share", [1, 0.5])
@pytest.mark.slow
def test_the_causal_cluster_variance_matches_the_variance_over_draws(cluster_share, absorb):
    people, rng, rows = population(), np.random.default_rng(3), []
    for _ in range(300):
        X, y = draw(*people, rng, cluster_share, 0.2, 0.01 if absorb else 0.04)
        options = {"cluster_share": cluster_share, "unit_share": 0.2, "n_splits": 2}
        found = causal_cluster_variance(
            WithinFE(cluster="g", absorb=absorb), X, y, **options, random_state=0
        )
        rows.append([found.estimate, found.variance, found.robust_variance, found.cluster_variance])
    estimates, causal, robust, clustered = np.transpose(rows)
    # Without fixed effects, the noise in half a sample's cluster effects adds twice the robust.
    excess = 0 if absorb else 2 * cluster_share * robust.mean()
    assert causal.mean() - excess == pytest.approx(estimates.var(), rel=0.25)
    assert clustered.mean() > 1.3 * causal.mean()


def test_the_formula_for_fixed_effects():
    X, y = draw(*population(30, 40), np.random.default_rng(0), 1, 1, 0.09)
    model = WithinFE(absorb="g", covariates="d")
    robust = model.set_params(cov_type="HC0").fit(X, y).vcov_[0, 0]
    clustered = model.set_params(cov_type="CR0", cluster="g").fit(X, y).vcov_[0, 0]
    spread = X.groupby("g")["d"].var(ddof=0)
    weight = 1 - 0.8 * spread.mean() ** 2 / (spread**2).mean()
    found = causal_cluster_variance(model, X, y, cluster_share=0.8, unit_share=1)
    assert found.variance == pytest.approx(weight * clustered + (1 - weight) * robust)
    assert list(found.summary()["std_error"]) == pytest.approx(
        np.sqrt([found.variance, robust, clustered])
    )


def test_refusals(panel):
    shares = {"cluster_share": 1, "unit_share": 1}
    for options in ({"covariates": "x0"}, {"covariates": "treated", "absorb": "time"}):
        with pytest.raises(ParameterError, match="one binary covariate"):
            causal_cluster_variance(
                WithinFE(cluster="unit", **options), panel, panel["y"], **shares
            )
    with pytest.raises(InputError, match="'y1'"):
        design_variance([1, 2], [1, np.nan], [0, 1], **shares)
    with pytest.raises(ParameterError, match="cluster_share"):
        design_variance([1, 2], [1, 2], [0, 1], cluster_share=0, unit_share=1)
