"""Known propensities, constant ones, and trimming."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.special import expit
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, Ridge

import skdid
from skdid import DoublyRobustATE, DoublyRobustLATE
from skdid.exceptions import IdentificationError, InputError, LearnerWarning, ParameterError
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::skdid.exceptions.OverlapWarning")


def experiment(seed, n=500, slope=1.5):
    """The chance of treatment is `p`. The effect is 1 + x, and a line misses the outcome."""
    rng = np.random.default_rng(seed)
    x, z, error = rng.normal(size=(3, n))
    p = expit(slope * x - 0.3)
    d = 1 * (rng.random(n) < p)
    y = x + z + z**2 + d * (1 + x) + error
    return pd.DataFrame({"x": x, "z": z, "p": p, "d": d, "y": y, "w": rng.uniform(0.5, 2, n)})


def model(**options):
    return DoublyRobustATE(**{"treatment": "d", "covariates": ["x", "z"]} | options)


def by_stacked_moments(data, method, estimand, known, trim):
    """Solve all stages' estimating equations, and differentiate them numerically."""
    x = dense.full_design(data, ["x", "z"], [])
    d, y, w = (data[column].to_numpy() for column in ("d", "y", "w"))
    logit = LogisticRegression(C=np.inf, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    start = logit.fit(x, d, sample_weight=w).coef_[0]
    p = data["p"].to_numpy() if known else expit(x @ start)
    kept = (d == 1) | (p <= 1 - trim) if estimand == "att" else np.minimum(p, 1 - p) >= trim
    target = kept * (d if estimand == "att" else 1)

    def moments(theta):
        p = data["p"].to_numpy() if known else expit(x @ theta[:3])
        columns = [x * (d - expit(x @ theta[:3]))[:, None]]
        for arm, rows in enumerate([1 - d, d]):
            balance = kept * rows * (p if estimand == "att" else 1) / (p if arm else 1 - p)
            fitted = x @ theta[3 + 3 * arm : 6 + 3 * arm]
            columns.append(x * ((balance if method == "wls" else rows) * (y - fitted))[:, None])
            mean = theta[9 + arm]
            if method == "ipw":
                columns.append(balance * (y - mean))
            else:
                residuals = 0 if method == "regression" else balance * (y - fitted)
                columns.append(target * (fitted - mean) + residuals)
        return np.column_stack(columns) * w[:, None]

    def slopes(theta):
        steps = (approx_fprime(theta, lambda t: moments(t).sum(axis=0), h) for h in (1e-5, -1e-5))
        return sum(steps) / 2

    theta = np.r_[start, np.zeros(8)]
    for _ in range(3):
        theta = theta - np.linalg.solve(slopes(theta), moments(theta).sum(axis=0))
    influence = np.linalg.solve(slopes(theta), moments(theta).T)
    return theta[10] - theta[9], np.linalg.norm(influence[10] - influence[9]), (~kept).sum()


@pytest.mark.sampled
@pytest.mark.parametrize(("known", "trim"), [(True, None), (True, 0.15), (False, 0.15)])
@pytest.mark.parametrize(
    ("method", "estimand"),
    [("regression", "ate"), *((m, e) for m in ("aipw", "wls", "ipw") for e in ("ate", "att"))],
)
def test_the_stacked_moments(method, estimand, known, trim):
    data = experiment(0)
    options = {"method": method, "estimand": estimand, "trim": trim, "cov_type": "HC0", "clip": 0}
    fitted = model(propensity="p" if known else None, **options).fit(data, "y", "w")
    effect, stderr, n_trimmed = by_stacked_moments(data, method, estimand, known, trim or 0)
    assert_allclose([fitted.effect_, fitted.effect_stderr_], [effect, stderr], rtol=1e-6)
    assert getattr(fitted, "n_trimmed_", 0) == n_trimmed
    assert (f"Trimmed {n_trimmed} " in str(fitted.notes_)) == (trim is not None)


def test_a_constant_propensity_gives_the_regressions_of_an_experiment():
    """Those are the difference of means, and Lin's (2013) regression with interactions."""
    data = experiment(1, slope=0)
    plain = skdid.WithinFE(covariates="d", cov_type="HC0").fit(data, "y")
    weighted = model(propensity=0.4, method="ipw", cov_type="HC0").fit(data, "y")
    assert_allclose([weighted.effect_, weighted.effect_stderr_], [*plain.coef_, *plain.stderr_])
    centred = data.assign(dx=data.eval("d * (x - x.mean())"), dz=data.eval("d * (z - z.mean())"))
    lin = skdid.WithinFE(covariates=["d", "x", "z", "dx", "dz"]).fit(centred, "y")
    assert model(propensity=0.4).fit(data, "y").effect_ == pytest.approx(lin.coef_[0])


@pytest.mark.parametrize(
    ("method", "unit", "effect", "stderr"),
    [
        ("dr", "unit", 0.9110133656, 0.1464896694),
        ("ipw", "unit", 1.129963318, 0.134164603),
        ("dr", None, 0.9110133656, 0.1464212045),
        ("ipw", None, 1.129963318, 0.1380087143),
    ],
)
def test_trimming_gives_the_defaults_of_drdid_and_did(method, unit, effect, stderr):
    """The numbers are those of DRDID 1.3.0. The last unit is a control that looks treated."""
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=499), 4.0]
    d = np.r_[rng.random(499) < expit(2 * x[:499]), False]
    change = np.r_[x[:499] + d[:499] + rng.normal(size=499), 9.0]
    units = pd.DataFrame({"unit": range(500), "x": x, "d": d, "cohort": 2 * d})
    data = pd.concat([units.assign(time=1, y=0.0), units.assign(time=2, y=change)])
    data = data.assign(post=data["time"] == 2)
    options = {"covariates": "x", "method": method, "clip": 0, "trim": 0.005, "cov_type": "HC0"}
    for fitted in (
        skdid.DifferenceInDifferences(group="d", post="post", unit=unit, **options),
        skdid.CallawaySantAnna(
            unit="unit", time="time", cohort="cohort", panel=bool(unit), **options
        ),
    ):
        fitted.fit(data, "y")
        assert_allclose([fitted.effect_, fitted.effect_stderr_], [effect, stderr], rtol=1e-7)
        assert fitted.n_trimmed_ == (1 if unit else 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"propensity": "p"},
        {"propensity": "p", "method": "ipw", "estimand": "att"},
        {"propensity": "p", "outcome_model": Ridge(), "cv": 2},
        {"propensity": "p", "trim": 0.2},
        {"trim": 0.2},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The errors of y are too skewed")
def test_coverage(options):
    """With trimming, the truth is the effect on those whose true propensity is within bounds."""
    population = experiment(0, 10**6, slope=1)
    trim = options.get("trim", 0)
    target = population[population["p"].between(trim, 1 - trim)]
    truth = 1 + target.query("d == 1" if "estimand" in options else "d >= 0")["x"].mean()
    fits = [model(**options).fit(experiment(seed, slope=1), "y") for seed in range(1, 601)]
    covered = np.mean([abs(x.effect_ - truth) < 1.96 * x.effect_stderr_ for x in fits])
    assert 0.92 < covered < 0.975


def test_an_outcome_learner_needs_no_propensity_model():
    data = experiment(2, slope=0)
    shared = {"outcome_model": Ridge(), "random_state": 0}
    expected = model(propensity_model=DummyClassifier(), **shared).fit(data, "y")
    constant = model(propensity_covariates=[], **shared).fit(data, "y")
    assert_allclose(constant.summary(), expected.summary())
    holes = data.assign(z=data["z"].mask(data.index < 50))
    booster = HistGradientBoostingRegressor(max_iter=10)
    for options in ({"propensity_covariates": []}, {"propensity": 0.43}):
        assert model(outcome_model=booster, missing="pass", **options).fit(holes, "y").n_obs_ == 500
    with pytest.raises(ParameterError, match="Name some in outcome_covariates"):
        model(outcome_covariates=[], **shared).fit(data, "y")


def test_a_known_column_is_no_covariate_and_is_never_clipped():
    data = experiment(3, slope=3)[["x", "p", "d", "y"]]
    fitted = pickle.loads(pickle.dumps(model(covariates=None, propensity="p").fit(data, "y")))
    assert list(fitted.balance_.index) == ["x"]
    assert_allclose(fitted.propensity_, data["p"])
    assert_allclose(fitted.predict_propensity(data[["p"]]), data["p"])
    assert_allclose(fitted.predict(data[["x", "d"]]), fitted.predict(data))
    by_position = DoublyRobustATE(treatment=2, propensity=1).fit(data.to_numpy()[:, :3], data["y"])
    assert_allclose(by_position.summary(), fitted.summary())


@pytest.mark.parametrize("options", [{"propensity": "p"}, {"propensity": 0.45}, {"trim": 0.1}])
@pytest.mark.filterwarnings("ignore::skdid.exceptions.LearnerWarning")
def test_refits_and_partitions_agree_with_plain_fits(options):
    data = experiment(4, 200).assign(site=np.arange(200) % 8)
    fitted = model(cluster="site", cov_type="jackknife", **options).fit(data, "y")
    others = [model(**options).fit(data[data["site"] != site], "y").effect_ for site in range(8)]
    assert fitted.vcov_[0, 0] == pytest.approx(
        7 * np.mean((np.array(others) - fitted.effect_) ** 2)
    )
    in_memory = model(**options).fit(data, "y")
    lazy = model(**options).fit(dd.from_pandas(data, npartitions=2), "y")
    assert_allclose(lazy.summary(), in_memory.summary(), rtol=1e-8)
    notes = [x.removesuffix(" For that, fit in memory.") for x in lazy.notes_]
    assert notes == [x for x in in_memory.notes_ if not x.startswith("The known")]


def test_functions_of_a_trimmed_fit_describe_the_rows_that_are_left():
    data = experiment(5).assign(everyone=1, high=lambda rows: rows["z"] > 0)
    fitted = model(propensity="p", trim=0.2).fit(data, "y")
    kept = data[data["p"].between(0.2, 0.8)]
    groups = skdid.subgroup_effects(fitted, data, "y", "high")["estimate"]
    assert groups @ kept["high"].value_counts(normalize=True) == pytest.approx(fitted.effect_)
    line = skdid.effect_projection(fitted, data, "y", "x").summary()["estimate"]
    assert line @ [kept["x"].mean(), 1] == pytest.approx(fitted.effect_)
    # The squared weights average 1/p + 1/(1 - p), over the share of the rows that is left.
    scale = skdid.sensitivity(fitted, data).bounds(0.5, 0.5)["upper"].item() - fitted.effect_
    errors = data["y"] - fitted.predict(data)
    squares = kept.eval("1 / p + 1 / (1 - p)").mean() * len(data) / len(kept)
    assert scale == pytest.approx(np.sqrt(0.5 * np.mean(errors**2) * squares), rel=0.1)


def test_several_arms():
    data = experiment(6, 900, slope=0).assign(arm=list("aabbbc") * 150)
    shares = {"a": 1 / 3, "b": "half", "c": 1 / 6}
    arms = model(treatment="arm", control="a", propensity=shares, method="ipw")
    means = data.groupby("arm")["y"].mean()
    assert_allclose(arms.fit(data.assign(half=0.5), "y").coef_, (means - means["a"])[1:])
    with pytest.raises(InputError, match="do not sum to one"):
        arms.fit(data.assign(half=0.3), "y")
    with pytest.raises(ParameterError, match="a dict with a probability for each"):
        arms.set_params(propensity=0.3).fit(data, "y")

    data = experiment(6)
    for options in ({"propensity": "p"}, {"trim": 0.1}):
        labelled = model(control=0, **options).fit(data, "y")
        assert_allclose(labelled.summary(), model(**options).fit(data, "y").summary(), rtol=1e-7)
    data["arm"] = data["d"] * (1 + (data["z"] + data["w"] > 1.2) * (data.index % 3 > 0))
    trimmed = model(treatment="arm", control=0, trim=0.1, clip=0).fit(data, "y")
    assert trimmed.n_trimmed_ == (trimmed.propensity_.min(axis=1) < 0.1).sum()


def test_a_known_instrument_gives_walds_ratio():
    data = experiment(7, slope=0).eval("took = d * (x > -0.5)")
    roles = {"treatment": "took", "instrument": "d", "covariates": [], "cov_type": "HC0"}
    late = DoublyRobustLATE(propensity=data["d"].mean(), **roles).fit(data, "y")
    wald = skdid.TSLS(endog="took", instruments="d", covariates=[], cov_type="HC0").fit(data, "y")
    assert_allclose([late.effect_, late.effect_stderr_], [wald.effect_, wald.effect_stderr_])

    data = experiment(7).eval("took = d * (z > -0.5)")
    options = {"propensity": "p", "trim": 0.2, "covariates": ["x", "z"]}
    late = clone(late).set_params(**options).fit(data, "y")
    parts = [model(**options).fit(data, y).effect_ for y in ("y", "took")]
    assert late.effect_ == pytest.approx(parts[0] / parts[1])


def test_treated_rows_that_lose_their_controls_get_a_warning():
    data = experiment(8)
    trimmed = model(propensity="p", estimand="att", trim=0.2).fit(data, "y")
    assert f"like {(data.eval('d * p') > 0.8).sum()} of the treated" in str(trimmed.notes_)
    assert "of the treated" not in str(trimmed.fit(data.query("d * p <= 0.8"), "y").notes_)


def test_a_known_propensity_that_the_data_contradicts():
    with pytest.warns(LearnerWarning, match="known propensity is off on average"):
        model(propensity=0.8).fit(experiment(8, slope=0), "y")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"propensity": 1.0}, ParameterError, r"number in \(0, 1\)"),
        ({"propensity": 50}, InputError, "a number between 0 and 1, or a column"),
        ({"propensity": "w"}, InputError, "'w' is a probability, but lies outside"),
        ({"propensity": np.full(500, 0.5)}, InputError, "not values"),
        ({"propensity": {0: 0.5, 1: 0.5}}, ParameterError, "Name the control arm"),
        ({"propensity": 0.5, "clip": 0.1}, ParameterError, "neither estimated nor clipped"),
        ({"propensity": 0.5, "propensity_model": DummyClassifier()}, ParameterError, "neither"),
        ({"propensity": "d"}, IdentificationError, "0 or 1 in 500 rows"),
        ({"trim": 0.995}, ParameterError, "set trim=0.005"),
        ({"trim": 0.1, "method": "regression", "estimand": "att"}, ParameterError, "trim=None"),
        ({"trim": 0.3, "propensity": 0.2}, IdentificationError, "leaves none of the untreated"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        model(**options).fit(experiment(9), "y")
