"""How often each test rejects a true null at the 5% level.

A design has twelve periods and about three units to a cluster. Errors and instruments are serially
correlated within units and within clusters. Weights are lognormal, differ mostly between units, and
are unrelated to the errors. Each function yields the name of a test, the option under which it ran,
whether it rejected, and whether it or its fit warned.
"""

import warnings
from contextlib import contextmanager
from itertools import product

import numpy as np
import pandas as pd
from sklearn.base import clone

import skdid
from skdid.exceptions import InferenceWarning, SkdidError, WeakInstrumentWarning
from tests.benchmarks.calibration.coverage import autoregressive, layout

PERIODS = 12
SHAPES = [
    (11, "equal", "many"),
    (18, "unequal", "many"),
    (30, "equal", "some"),
    (45, "uneven", "many"),
    (60, "equal", "few"),
    (70, "unequal", "some"),
]
#: None of these designs or seeds had a part in choosing skdid's rules.
DESIGNS = [(*shape, weighted) for shape, weighted in product(SHAPES, [False, True])]
KERNEL_DESIGNS = list(product([20, 50, 200, 800], [""], [""], [False, True]))
SEED = 20
EFFECTS = ["unit", "time"]
LAGS = ["lag0", "lag1", "lag2"]
WILD = {"weights": "webb", "n_bootstrap": 199, "alpha": None, "random_state": 0}


def simulate(design, draw):
    n_clusters, sizes, treated, weighted = design
    rng = np.random.default_rng([SEED, n_clusters, weighted, draw])
    cluster, n_treated = layout(n_clusters, sizes, treated, mean_units=3)
    ever = rng.permutation(n_clusters) < n_treated
    start = np.where(ever, rng.integers(6, 10, n_clusters), np.inf)[cluster, None]
    unit, time = np.indices((cluster.size, PERIODS))

    def errors():
        shared = autoregressive(rng, n_clusters, PERIODS)[cluster]
        return 0.5 * shared + autoregressive(rng, cluster.size, PERIODS)

    u, z0, z1, z2, x, v, v2 = (errors() for _ in range(7))
    level, since = rng.normal(size=(cluster.size, 1)), time - start
    steady = np.exp(0.6 * rng.normal(size=level.shape))
    noise = rng.normal(size=(2, *unit.shape))
    columns = {
        **{"cluster": cluster[:, None], "unit": unit, "time": time + 1, "cohort": start + 1},
        **{"lag0": since == 0, "lag1": since == 1, "lag2": since >= 2, "treated": since >= 0},
        **{"x": x, "z0": z0, "z1": z1, "z2": z2, "ever": np.isfinite(start), "half": x > 0},
        "y": level + u,
        "weak": 0.1 * (z0 + z1) + 0.8 * u + 0.6 * v,
        "strong": z0 + z1 + v,
        "twin": z0 + z1 + v2,  # The instruments do not move it apart from "strong".
        "unmoved": v2,
        "by_period": u + 0.5 * rng.normal(size=(n_clusters, 1))[cluster] * rng.normal(size=PERIODS),
        "plain": level + noise[0],
        "choice": noise[1] + level > 0,
        "steady": steady,
        "weight": steady * np.exp(0.2 * rng.normal(size=unit.shape)),
    }
    data = {name: np.broadcast_to(values, unit.shape).ravel() for name, values in columns.items()}
    return pd.DataFrame(data), "weight" if weighted else None


@contextmanager
def watching():
    """Yield a function that says whether a warning about clusters or variances has come."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", InferenceWarning)
        warnings.simplefilter("ignore", WeakInstrumentWarning)
        yield lambda: bool(caught)


def under(options, model, data, y, weights, tests, only=None):
    """Fit under each covariance, and run each test on the fit. A test returns its p-value."""
    for option in options if only is None else {only} & set(options):
        with watching() as warned:
            try:
                cov_type = {"default": "auto", "wild": "none"}.get(option, option)
                fit = clone(model).set_params(cov_type=cov_type).fit(data, y, weights)
            except SkdidError:
                continue
            fit_warned = warned()
        for name, test in tests.items():
            with watching() as warned:
                p_value = test(fit)
                rejected = np.nan if np.isnan(p_value) else p_value <= 0.05
                yield name, option, rejected, fit_warned or warned()


def wild(data, term=None):
    return lambda fit: skdid.wild_cluster_test(fit, data, term=term, **WILD).p_value


def event_tests(name, terms):
    def band(fit):
        ends = fit.conf_int(simultaneous=True).dropna()
        return float((ends["ci_low"] * ends["ci_high"] < 0).all())

    contrast = {terms[0]: 1, terms[-1]: -1}
    return {
        f"{name}: wald_test": lambda fit: fit.wald_test(terms).p_value,
        f"{name}: lincom": lambda fit: fit.lincom(contrast)["p_value"],
        f"{name}: simultaneous band": band,
    }


def regression(design, draw, only=None):
    data, w = simulate(design, draw)
    model = skdid.WithinFE(absorb=EFFECTS, covariates=LAGS, cluster="cluster")
    tests = event_tests("WithinFE", LAGS)
    yield from under(["default", "jackknife_df", "CR2"], model, data, "y", w, tests, only)
    yield from under(["wild"], model, data, "y", w, {"WithinFE: wald_test": wild(data, LAGS)}, only)


def staggered(design, draw, only=None):
    data, w = simulate(design, draw)
    model = skdid.TwoStageDiD(unit="unit", time="time", cohort="cohort", covariates=[])
    model.set_params(aggregate="event_study", horizon=(-3, 2), cluster="cluster")
    terms = ["event_time=0", "event_time=1", "event_time>=2"]
    tests = event_tests("TwoStageDiD", terms)
    tests["pretrend_test"] = lambda fit: skdid.pretrend_test(fit, data).p_value
    yield from under(["default", "jackknife_df"], model, data, "y", w, tests, only)
    yield from under(
        ["wild"], model, data, "y", w, {"TwoStageDiD: wald_test": wild(data, terms)}, only
    )


def cohorts(design, draw):
    """The jackknives of these refit the model for each cluster."""
    data, w = simulate(design, draw)
    roles = {"unit": "unit", "time": "time", "cohort": "cohort", "covariates": []}
    roles |= {"aggregate": "event_study", "horizon": (-3, 2), "cluster": "cluster"}
    for kind in (skdid.TwoWayEventStudy, skdid.SunAbraham, skdid.CallawaySantAnna):
        name, leads = kind.__name__, ["event_time<=-3", "event_time=-2"]
        tests = {
            f"{name}: effect": lambda fit: fit.wald_test("treated").p_value,
            f"{name}: two leads": lambda fit, leads=leads: fit.wald_test(leads).p_value,
        }
        yield from under(["default", "jackknife_df"], kind(**roles), data, "y", w, tests)
        yield from under(["wild"], kind(**roles), data, "y", w, {f"{name}: effect": wild(data)})
    tests = {"TwoStageDiD: effect": lambda fit: fit.wald_test("treated").p_value}
    yield from under(["imputation"], skdid.TwoStageDiD(**roles), data, "y", w, tests)


def instruments(design, draw):
    data, w = simulate(design, draw)
    roles = {"instruments": ["z0", "z1", "z2"], "covariates": [], "absorb": EFFECTS}
    model, options = skdid.TSLS(**roles, cluster="cluster"), ["default", "jackknife_df"]
    cases = [
        ("weak", {"anderson_rubin_test": lambda fit: skdid.anderson_rubin_test(fit, data).p_value}),
        ("unmoved", {"First-stage F": lambda fit: fit.first_stage_["p_value"].iloc[0]}),
        (
            "strong",
            {
                "Hansen's J": lambda fit: fit.overid_test_.p_value,
                "Wu-Hausman": lambda fit: fit.endogeneity_test_.p_value,
            },
        ),
        (
            ["strong", "twin"],
            {
                "Kleibergen-Paap": lambda fit: fit.rank_test_.p_value,
                "Sanderson-Windmeijer": lambda fit: fit.first_stage_["sw_p_value"].iloc[0],
            },
        ),
    ]
    for endog, tests in cases:
        yield from under(options, model.set_params(endog=endog), data, "y", w, tests)
    for kind in (skdid.TSLS, skdid.LIML, skdid.IVGMM):
        model, name = kind(endog="weak", **roles, cluster="cluster"), f"{kind.__name__}, weak"
        yield from under(["wild"], model, data, "y", w, {name: wild(data, "weak")})


def multiway(design, draw, only=None):
    data, w = simulate(design, draw)
    model = skdid.WithinFE(absorb="time", covariates="treated", cluster=["cluster", "time"])
    test = {"Two-way clusters": lambda fit: fit.summary()["p_value"].iloc[0]}
    yield from under(["default", "jackknife_df"], model, data, "by_period", w, test, only)
    yield from under(["wild"], model, data, "by_period", w, {"Two-way clusters": wild(data)}, only)


def kernels(design, draw):
    """A design's clusters are here the periods, or the places along the equator.

    Errors and the regressor are moving averages of three periods or places.
    """
    n, rng = design[0], np.random.default_rng([SEED, design[0], design[3], draw])
    step, unit = np.indices((n, 3))
    shocks = rng.normal(size=(2, n + 2, 3)) + rng.normal(size=(2, n + 2, 1))
    x, y = shocks[:, 2:] + shocks[:, 1:-1] + shocks[:, :-2]
    columns = {"step": step, "unit": unit, "x": x, "y": y, "lat": 0 * x, "lon": step / 10}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    w = np.exp(0.6 * rng.normal(size=len(data))) if design[3] else None
    model, test = skdid.WithinFE(covariates="x"), {"WithinFE": lambda f: f.wald_test("x").p_value}
    options = {
        "DriscollKraay": (skdid.DriscollKraay("step"), 3),
        "DriscollKraay, 10 lags": (skdid.DriscollKraay("step", 10), 3),
        "NeweyWest": (skdid.NeweyWest("step"), 1),
        "NeweyWest, 10 lags": (skdid.NeweyWest("step", lags=10), 1),
        "Conley": (skdid.Conley("lat", "lon", 25), 3),
    }
    for option, (kernel, n_units) in options.items():
        rows = (data["unit"] < n_units).to_numpy()
        for name, _, *found in under(
            [kernel], model, data[rows], "y", w if w is None else w[rows], test
        ):
            yield name, option, *found


def refitted(design, draw):
    """Their jackknives refit the model for each cluster, so they are the slowest."""
    (data, w), options = simulate(design, draw), ["default", "jackknife_df"]
    model = skdid.RandomEffects(unit="unit", covariates=["x", "z0"], cluster="cluster")
    tests = {
        "hausman_test": lambda model: skdid.hausman_test(model, data, "y", sample_weight=w).p_value
    }
    for option in (*options, "CR2"):
        yield from alone(option, model, tests)
    model = skdid.DoublyRobustATE(treatment="ever", covariates="x", cluster="cluster")

    def subgroup(model):
        return skdid.subgroup_effects(model, data, "y", "half", sample_weight=w)["p_value"].iloc[0]

    for option in options:
        yield from alone(option, model, {"subgroup_effects": subgroup})


def alone(option, model, tests):
    """Run tests that need no fit before them."""
    for name, test in tests.items():
        with watching() as warned:
            p_value = test(model.set_params(cov_type="auto" if option == "default" else option))
            yield name, option, np.nan if np.isnan(p_value) else p_value <= 0.05, warned()


def classical(design, draw):
    """These assume independent errors, and get them. Those that assume equal variances too get
    no weights.
    """
    data, w = simulate(design, draw)
    model = skdid.ArellanoBond(unit="unit", time="time", covariates=[], collapse=True, max_lag=4)
    tests = {
        "ArellanoBond: Hansen's J": lambda fit: fit.overid_test_.p_value,
        "ArellanoBond: AR(2)": lambda fit: fit.serial_correlation_tests_[2].p_value,
    }
    yield from under(["default"], model, data, "plain", w and "steady", tests)
    if w:
        return
    model = skdid.ConditionalLogit(group="unit", covariates=["x", "z0"])
    tests = {"ConditionalLogit: likelihood ratio": lambda fit: fit.lr_test_.p_value}
    yield from under(["iid"], model, data, "choice", None, tests)
    model = skdid.TSLS(endog="strong", instruments=["z0", "z1"], covariates=[], absorb="unit")
    yield from under(
        ["iid"], model, data, "plain", None, {"Sargan": lambda f: f.overid_test_.p_value}
    )
    model = skdid.RandomEffects(unit="unit", covariates=["x", "z0"])
    test = {"hausman_test": lambda model: skdid.hausman_test(model, data, "plain").p_value}
    yield from alone("iid", model, test)
