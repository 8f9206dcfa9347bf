"""Designs that are drawn at random. In each, the null that is tested is true.

A family takes a generator of random numbers and returns a design: a description, and a function
that draws a sample from it. That function yields, for each test, its name, its option, whether it
rejected at the 5% level, and whether a Python warning about inference concerned it.
"""

import warnings

import numpy as np
import pandas as pd

import skdid
from skdid.exceptions import FewClustersWarning, InferenceWarning, SkdidError
from tests.benchmarks.calibration import size
from tests.benchmarks.calibration.coverage import layout
from tests.generated.design import pick

#: Errors with a mean of zero.
SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "lognormal": lambda rng, n: rng.lognormal(size=n) - np.exp(0.5),
    "rare": lambda rng, n: (rng.random(n) < 0.05) - 0.05,
}


def caught(call, *arguments):
    """Return the result, and the warnings about inference that came with it."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", InferenceWarning)
        return call(*arguments), seen


def rejections(model, data, terms, weights=None, option="default", y="y", name=None):
    """Test each term against its truth. Warnings that come with marks concern only those terms."""
    try:
        fitted, seen = caught(model.fit, data, y, weights)
    except SkdidError:
        return
    of_all = any(
        w.category is not FewClustersWarning and "skewed" not in str(w.message) for w in seen
    )
    estimates = fitted._estimates
    for term, truth in terms.items():
        if term in estimates.names and estimates.df[estimates.position(term)] > 0:
            p_value = caught(fitted.lincom, term, truth)[0]["p_value"]
            warned = of_all or bool(estimates.doubts()[term])
            yield f"{name or type(model).__name__}: {term}", option, p_value <= 0.05, warned


def between(rng, low, high):
    """Draw a whole number whose logarithm is uniform."""
    return round(np.exp(rng.uniform(np.log(low), np.log(high))))


def described(**settings):
    return ", ".join(f"{name} {value}" for name, value in settings.items())


def autoregression(rng, shape, rho, errors="normal"):
    series = SHAPES[errors](rng, shape)
    for t in range(1, shape[1]):
        series[:, t] = rho * series[:, t - 1] + np.sqrt(1 - rho**2) * series[:, t]
    return series


def cross_sections(rng):
    """Independent rows, of which few may be treated, under regressions and AIPW."""
    n, n_covariates = between(rng, 60, 3000), pick(rng, 1, 3, 6, 12)
    n_treated = max(round(n * pick(rng, 0.02, 0.1, 0.3, 0.5)), 3)
    spread, noise, dispersion = pick(rng, 0, 0, 0.6, 1.2), pick(rng, 1, 1, 2), pick(rng, 0, 0.6, 1)
    names, shape = [f"x{j}" for j in range(n_covariates)], pick(rng, "normal", *SHAPES)

    def draw(rng):
        x, d = rng.normal(size=(n, n_covariates)), np.arange(n) < n_treated
        means = np.exp(1 + 0.8 * x[:, 0] + dispersion * rng.normal(size=n))
        data = pd.DataFrame(x, columns=names).assign(d=1 * d, count=rng.poisson(means))
        data["y"] = (shape == "normal") * x[:, 0] + np.where(d, noise, 1) * SHAPES[shape](rng, n)
        weights = np.exp(spread * rng.normal(size=n)) if spread else None
        yield from rejections(skdid.WithinFE(covariates=["d", *names]), data, {"d": 0}, weights)
        yield from rejections(skdid.PoissonFE(covariates=["d", *names]), data, {"d": 0}, y="count")
        model = skdid.PartiallyLinear(treatment="d", covariates=names)
        yield from rejections(model, data, {"d": 0}, weights)
        if n_treated > 2 * n_covariates + 4:
            model = skdid.DoublyRobustATE(treatment="d", covariates=names)
            yield from rejections(model, data, {"d": 0}, weights)

    settings = {"rows": n, "treated": n_treated, "covariates": n_covariates, "weights": spread}
    return described(**settings, errors=shape, noise=noise, dispersion=dispersion), draw


def clustered_trials(rng):
    """Treatment by cluster, with covariates of the clusters, or within matched sets of them."""
    n_clusters, sizes = between(rng, 8, 300), pick(rng, "equal", "uneven", "unequal")
    treated, shared = pick(rng, "many", "many", "some", "few"), pick(rng, 0, 0.3, 1)
    n_covariates, matched = min(pick(rng, 0, 0, 2, 8), n_clusters // 4), pick(rng, 0, 0, 0, 2, 4)
    cluster, n_treated = layout(n_clusters, sizes, treated, mean_units=8)
    names = [f"x{j}" for j in range(n_covariates)]
    model = skdid.WithinFE(covariates=["d", *names], cluster="g", absorb="set" if matched else None)

    def draw(rng):
        order = rng.permutation(n_clusters)
        d = order % 2 if matched else order < n_treated
        data = pd.DataFrame(rng.normal(size=(n_clusters, n_covariates))[cluster], columns=names)
        data = data.assign(g=cluster, d=1 * d[cluster], set=(order // max(matched, 1))[cluster])
        data["y"] = shared * rng.normal(size=n_clusters)[cluster] + rng.normal(size=cluster.size)
        yield from rejections(model, data, {"d": 0})

    settings = {"clusters": n_clusters, "sizes": sizes, "treated": treated, "shared": shared}
    return described(**settings, covariates=n_covariates, matched=matched), draw


def event_studies(rng):
    """Cohorts and never-treated units of any size. The last event time has the fewest controls."""
    counts = [between(rng, 3, 150), between(rng, 3, 150), between(rng, 2, 150)]
    rho, spread = pick(rng, 0, 0.5, 0.9), pick(rng, 0, 0, 0.8)
    kind = pick(rng, *[skdid.TwoStageDiD] * 2, skdid.CallawaySantAnna, skdid.SunAbraham)
    start, shape = np.repeat([3, 6, np.inf], counts), pick(rng, "normal", *SHAPES)
    unit, time = np.indices((start.size, 8)).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "time": time, "d": time >= start[unit]})
    model = kind(unit="unit", time="time", treatment="d", covariates=[], aggregate="event_study")
    terms = dict.fromkeys(["d", "event_time=-2", "event_time=0", "event_time=4"], 0)

    def draw(rng):
        weights = np.exp(spread * rng.normal(size=start.size))[unit] if spread else None
        y = autoregression(rng, (start.size, 8), rho, shape).ravel()
        yield from rejections(model, data.assign(y=y), terms, weights)

    settings = dict(zip(["early", "late", "never"], counts, strict=True))
    return described(**settings, rho=rho, weights=spread, errors=shape), draw


def judges(rng):
    """Many instruments of any strength, with rows that are independent or in small clusters."""
    n_judges, cases = between(rng, 4, 60), between(rng, 10, 40)
    strength, rho, rows = between(rng, 2, 100), pick(rng, 0.2, 0.5, 0.8), pick(rng, 1, 1, 3)
    n_groups, unequal = n_judges * cases // rows, pick(rng, 0, 0, 0.7)
    group = np.repeat(np.arange(n_groups), rows)
    judge = group % n_judges
    roles = {"endog": "d", "instruments": "judge", "covariates": "x"}
    roles["cluster"] = "group" if rows > 1 else None

    def draw(rng):
        v, e, x = rng.normal(size=(3, n_groups))[:, group] + rng.normal(size=(3, group.size)) / 2
        d = rng.normal(size=n_judges)[judge] * np.sqrt((strength - 1) * rows / cases) + v
        errors = (rho * v + np.sqrt(1 - rho**2) * e) * np.exp(unequal * np.sin(judge))
        data = pd.DataFrame({"judge": pd.Categorical(judge), "group": group, "d": d, "x": x})
        data["y"] = 1 + x + errors
        for kind in (skdid.TSLS, skdid.LIML, skdid.IVGMM, skdid.JIVE):
            yield from rejections(kind(**roles), data, {"d": 0})
        for kind in (skdid.TSLS, skdid.JIVE):
            test, seen = caught(skdid.anderson_rubin_test, kind(**roles), data, "y")
            name = f"anderson_rubin_test: {kind.__name__}"
            yield name, "default", test.p_value <= 0.05, bool(seen)

    settings = {"judges": n_judges, "cases": cases, "F": strength, "rho": rho}
    return described(**settings, cluster=rows, unequal=unequal), draw


def few_instruments(rng):
    """Numeric instruments that pass the usual bar of strength, for any degree of endogeneity."""
    n, n_instruments = between(rng, 200, 2000), between(rng, 1, 12)
    strength, rho = between(rng, 10, 200), pick(rng, 0.2, 0.5, 0.8, 0.95)
    names = [f"z{j}" for j in range(n_instruments)]

    def draw(rng):
        z, (v, e) = rng.normal(size=(n, n_instruments)), rng.normal(size=(2, n))
        data = pd.DataFrame(z, columns=names)
        data["d"] = z.sum(axis=1) * np.sqrt((strength - 1) / n) + v
        data["y"] = rho * v + np.sqrt(1 - rho**2) * e
        for kind in (skdid.TSLS, skdid.LIML):
            yield from rejections(kind(endog="d", instruments=names, covariates=[]), data, {"d": 0})

    return described(rows=n, instruments=n_instruments, F=strength, rho=rho), draw


def series(rng):
    """The errors and the regressor are autoregressions, in one series or in a panel."""
    n_units, rho = pick(rng, 1, 1, 5, 10, 40), pick(rng, 0, 0, 0.3, 0.7, 0.9)
    n_periods = between(rng, 15, 60) if n_units > 5 else between(rng, 40, 1000)
    lags, across = pick(rng, None, None, 12), n_units > 1 and pick(rng, False, True)
    kernel = skdid.DriscollKraay("t", lags) if across else skdid.NeweyWest("t", "unit", lags)
    unit, t = np.indices((n_units, n_periods)).reshape(2, -1)
    model = skdid.WithinFE(absorb="unit", covariates="d", cov_type=kernel)

    def draw(rng):
        d, y = (autoregression(rng, (n_units, n_periods), rho).ravel() for _ in range(2))
        data = pd.DataFrame({"unit": unit, "t": t, "d": d, "y": y})
        yield from rejections(model, data, {"d": 0}, name=type(kernel).__name__)

    return described(units=n_units, periods=n_periods, rho=rho, lags=lags), draw


def dynamic_panels(rng):
    n_units, n_periods = between(rng, 60, 800), pick(rng, 5, 7, 10)
    rho, collapse = pick(rng, 0.2, 0.5, 0.7, 0.9), pick(rng, False, True)
    unit, time = np.indices((n_units, n_periods)).reshape(2, -1)
    model = skdid.ArellanoBond(unit="unit", time="time", covariates=[], collapse=collapse)

    def draw(rng):
        y = autoregression(rng, (n_units, n_periods), rho) / np.sqrt(1 - rho**2)
        y += rng.normal(size=(n_units, 1)) / (1 - rho)
        data = pd.DataFrame({"unit": unit, "time": time, "y": y.ravel()})
        yield from rejections(model, data, {"y_lag1": rho})

    return described(units=n_units, periods=n_periods, rho=rho, collapse=collapse), draw


def feedback(rng):
    """Difference or system GMM, with a regressor that responds to the last error or this one."""
    n_units, n_periods = between(rng, 60, 800), pick(rng, 5, 7, 10)
    rho, role = pick(rng, 0.2, 0.5, 0.9), pick(rng, "predetermined", "endog")
    options = {"system": pick(rng, False, True, True), "collapse": pick(rng, False, True, True)}
    model = skdid.ArellanoBond(unit="unit", time="time", covariates=[], **{role: "x"}, **options)
    unit, time = np.indices((n_units, n_periods)).reshape(2, -1)

    def draw(rng):
        x, y = np.zeros((2, n_units, 50 + n_periods))
        errors, shocks = rng.normal(size=(2, *y.shape))
        effects = 0.5 * rng.normal(size=n_units)
        for t in range(1, y.shape[1]):
            x[:, t] = 0.6 * x[:, t - 1] + 0.5 * errors[:, t - (role != "endog")] + shocks[:, t]
            y[:, t] = rho * y[:, t - 1] + x[:, t] + effects + errors[:, t]
        columns = {"x": x[:, 50:].ravel(), "y": y[:, 50:].ravel(), "unit": unit, "time": time}
        yield from rejections(model, pd.DataFrame(columns), {"y_lag1": rho, "x": 1})

    return described(units=n_units, periods=n_periods, rho=rho, x=role, **options), draw


def switches(rng):
    """Treatments that go on and off, or up and down, rarely or often."""
    n_units, rate = between(rng, 20, 600), pick(rng, 0.03, 0.1, 0.3)
    rho, spread, shape = pick(rng, 0, 0.5, 0.9), pick(rng, 0, 0, 0.8), pick(rng, "normal", *SHAPES)
    variant = pick(rng, "binary", "doses", "first entries", "settling")
    roles = {"unit": "unit", "time": "time", "treatment": "d", "horizon": 2}
    model = skdid.SwitchingDiD(**roles)
    if variant in ("first entries", "settling"):
        settle = 1 if variant == "settling" else None
        model = skdid.LocalProjectionDiD(**roles, covariates=[], settle=settle)
    unit, time = np.indices((n_units, 8)).reshape(2, -1)
    terms = dict.fromkeys(["d", "event_time=-2", "event_time=0", "event_time=2"], 0)

    def draw(rng):
        moves = (rng.random((n_units, 8)) < rate) * rng.choice([-1, 1], (n_units, 8))
        doses = (moves.cumsum(axis=1) + (rng.random((n_units, 1)) < 0.3)) % (
            2 + 2 * (variant == "doses")
        )
        y = autoregression(rng, (n_units, 8), rho, shape)
        data = pd.DataFrame({"unit": unit, "time": time, "d": doses.ravel(), "y": y.ravel()})
        weights = np.exp(spread * rng.normal(size=n_units))[unit] if spread else None
        yield from rejections(model, data, terms, weights)

    settings = {"units": n_units, "rate": rate, "rho": rho, "weights": spread, "errors": shape}
    return described(**settings, treatment=variant), draw


def other_tests(rng):
    """Joint tests, contrasts, bands and two-way clusters, on the panels of the fixed designs."""
    sizes, treated = pick(rng, "equal", "equal", "uneven", "unequal"), pick(rng, "many", "some")
    design = between(rng, 15, 300), sizes, treated, pick(rng, False, False, True)
    tests = pick(rng, size.regression, size.staggered, size.multiway)

    def draw(rng):
        return tests(design, rng.integers(2**31), only="default")

    names = "clusters", "sizes", "treated", "weighted"
    return described(**dict(zip(names, design, strict=True))), draw
