"""The data sets of the benchmarks. All are seeded."""

import numpy as np
import pandas as pd

from skdid.datasets import make_binary_panel, make_confounded, make_staggered_panel

COVARIATES = [f"x{j}" for j in range(5)]


def staggered_panel(n_units=50_000, n_periods=20, n_covariates=5, seed=0):
    """A tenth of the rows are absent, units nest in 50 states, and `w` is endogenous in `y_iv`."""
    data = make_staggered_panel(
        n_units, n_periods, n_covariates=n_covariates, missing_share=0.095, random_state=seed
    ).drop(columns="effect")
    z0, z1, shock = np.random.default_rng(1).normal(size=(3, len(data)))
    w = 0.5 * z0 + 0.3 * z1 + shock
    return data.assign(state=data["unit"] % 50, z0=z0, z1=z1, w=w, y_iv=data["y"] + w + shock / 2)


def as_collected(panel):
    """The panel shuffled, with text ids, uncentred columns, 2% missing, and a `weight`."""
    rng = np.random.default_rng(2)
    data = panel.sample(frac=1, random_state=2, ignore_index=True)
    data[COVARIATES] = (data[COVARIATES] + 5) * 10.0 ** np.arange(5)
    data["x1"] = data["x1"].mask(rng.random(len(data)) < 0.02)
    ids = {name: name[0] + data[name].astype(str) for name in ("unit", "state")}
    return data.assign(**ids, weight=rng.lognormal(size=len(data)))


def count_outcome(panel):
    """An overdispersed count, which is always zero in some units."""
    rng, unit = np.random.default_rng(3), panel["unit"].to_numpy()
    levels = rng.normal(-0.5, 1, unit.max() + 1)[unit]
    slopes = panel["time"] / 50 + panel["treated"] / 5 + panel[COVARIATES].sum(axis=1) / 10
    return rng.negative_binomial(2, 2 / (2 + np.exp(levels + slopes)))


def places(n=500_000):
    """Points on a square of 20 degrees. About a hundred lie within 17.7 km of each."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 6)), columns=["y", *COVARIATES])
    return data.assign(lat=rng.uniform(-10, 10, n), lon=rng.uniform(0, 20, n))


def worker_firm(n_workers=100_000, n_periods=10, *, sparse):
    """Twenty workers to a firm. If `sparse`, they seldom move, and then only to a near one."""
    rng, n_firms = np.random.default_rng(0), n_workers // 20
    worker, year = np.divmod(np.arange(n_workers * n_periods), n_periods)
    data = pd.DataFrame(rng.normal(size=(worker.size, 5)), columns=COVARIATES)
    firm = pd.Series(rng.integers(n_firms, size=worker.size))
    if sparse:
        steps = rng.integers(-5, 6, worker.size) * rng.binomial(1, 0.05, worker.size)
        firm = firm.where(year == 0, steps).groupby(worker).cumsum() % n_firms
    y = (
        np.sin(worker)
        + np.cos(firm)
        + year / 10
        + 0.3 * data.sum(axis=1)
        + rng.normal(size=worker.size)
    )
    return data.assign(worker=worker, firm=firm, year=year, y=y)


def binary_panel(n_units=50_000, n_periods=10):
    return make_binary_panel(
        n_units, n_periods, coef=[0.3] * 5, effect_correlation=0.2, random_state=0
    )


def confounded(n=500_000, k=20):
    data = make_confounded(n, n_covariates=k, random_state=0)
    return data.drop(columns=["cluster", "propensity", "effect"]).rename(columns={"treated": "d"})
