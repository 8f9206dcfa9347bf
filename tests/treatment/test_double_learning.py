"""PartiallyLinear, DoublyRobustLATE, and the further options of DoublyRobustATE."""

import numpy as np
import pandas as pd
import pytest
from causaldata import nhefs_complete
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures

import skdid
from skdid import TSLS, DoublyRobustATE, DoublyRobustLATE, PartiallyLinear, WithinFE, metrics
from skdid.exceptions import (
    DroppedRowsWarning,
    IdentificationError,
    InputError,
    ParameterError,
    WeakInstrumentWarning,
)
from tests.cases import make_case
from tests.samples import exact_logit

LINE, SQUARES = LinearRegression(), make_pipeline(PolynomialFeatures(), LinearRegression())


@pytest.mark.parametrize(
    ("roles", "expected"),
    [
        ({"treatment": "e401k", "treatment_model": LINE}, (9.27681257, 1.38012444)),
        ({"treatment": "e401k", "treatment_model": exact_logit()}, (9.2963765, 1.38947958)),
        ({"treatment": "p401k", "instruments": "e401k"}, (13.4663503, 1.99679055)),
    ],
)
def test_the_partially_linear_models_of_doubleml(savings, roles, expected):
    data, options = savings
    model = PartiallyLinear(**roles, **options, outcome_model=LINE).fit(data, "nettfa")
    assert_allclose([model.effect_, model.effect_stderr_], expected, rtol=1e-7)


def test_the_late_of_doubleml_and_its_anderson_rubin_set(savings):
    data, options = savings
    logits = {"propensity_model": exact_logit(), "treatment_model": exact_logit()}
    model = DoublyRobustLATE(treatment="p401k", instrument="e401k", **logits, **options)
    model.fit(data, "nettfa")
    assert_allclose([model.effect_, model.effect_stderr_], [12.5423267, 2.05291633], rtol=1e-7)
    assert not model.treatment_predictions_["e401k=0"].any()
    assert model.predict(data).shape == (len(data),)
    # DoubleML does not centre the scores, and uses the normal. That makes its level this for us.
    normal = 0.0499824542
    test = skdid.anderson_rubin_test(model, data, value=8.51805691, alpha=normal)
    assert_allclose(test.confidence_set, [(8.51805691, 16.5693251)], rtol=1e-6)
    assert test.p_value == pytest.approx(normal, rel=1e-5)


def test_the_arms_of_doubleml():
    covariates = ["sex", "race", "age", "smokeintensity", "smokeyrs", "wt71"]
    data = nhefs_complete.load_pandas().data[["wt82_71", "exercise", *covariates]].astype(float)
    model = DoublyRobustATE(treatment="exercise", control=0, propensity_model=exact_logit())
    model.set_params(cv=PredefinedSplit(np.arange(len(data)) % 5), cov_type="HC0").fit(
        data, "wt82_71"
    )
    expected = [[-0.191700161, 0.0685431991], [0.558848433, 0.587555739]]
    assert_allclose([model.coef_, model.stderr_], expected, rtol=1e-7)
    expected = [[2.85560168, 2.66390152, 2.92414488], [0.479213316, 0.290059574, 0.34454049]]
    assert_allclose(model.potential_outcomes_[["estimate", "std_error"]].T, expected, rtol=1e-7)
    assert model.wald_test("exercise").df == 2
    assert model.predict_effect(data).shape == (len(data), 2)
    assert model.propensity_.shape == model.predict_propensity(data).shape == (len(data), 3)
    assert "exercise=2.0" in skdid.report(model)


@pytest.mark.parametrize("cov_type", ["HC1", "CR1", "jackknife"])
@pytest.mark.parametrize("absorb", [None, ["unit", "time"]])
@pytest.mark.parametrize("instruments", [None, ["z0", "z1", "coin"]])
def test_with_built_in_models_it_is_least_squares(instruments, absorb, cov_type):
    _, X, y = make_case("TSLS")
    X = X.assign(kind=(X["firm"] % 3).astype("category"))
    shared = {
        "absorb": absorb,
        "cov_type": cov_type,
        "cluster": None if cov_type == "HC1" else "state",
    }
    treatment = ["d"] if instruments else ["d", "kind"]
    model = PartiallyLinear(
        treatment=treatment, instruments=instruments, covariates=["x0", "x1"], **shared
    )
    if instruments:
        other = TSLS(endog="d", instruments=instruments, covariates=["x0", "x1"], **shared)
    else:
        other = WithinFE(covariates=[*treatment, "x0", "x1"], **shared)
    found, expected = (each.fit(X, y, "w").summary() for each in (model, other))
    assert_allclose(found, expected.loc[found.index], rtol=1e-7)
    assert_allclose(model.predict(X), other.predict(X))


@pytest.mark.sampled
@pytest.mark.parametrize(
    "model",
    [
        DoublyRobustLATE(treatment="took", instrument="coin", covariates="x0"),
        DoublyRobustATE(treatment="arm", control=1, covariates="x0"),
        DoublyRobustATE(treatment="arm", control=0, covariates="x0", method="wls"),
        DoublyRobustATE(
            treatment="coin", propensity_covariates="x0", outcome_covariates=["x1", "d"]
        ),
        DoublyRobustATE(treatment="coin", covariates="x0", outcome_covariates="x1", method="wls"),
    ],
)
def test_the_variance_is_that_of_the_derivatives_in_the_weights(model):
    _, X, y = make_case("DoublyRobustLATE")
    X, light = X.assign(arm=X["coin"] + X["took"]), clone(model).set_params(cov_type="none")
    model = clone(model).set_params(cluster="state", cov_type="CR0").fit(X, y, "w")
    moved = [light.fit(X, y, X["w"] * (1 + 1e-6 * (X["state"] == g))).coef_ for g in range(16)]
    slopes = (np.array(moved) - model.coef_) / 1e-6
    assert_allclose(slopes.T @ slopes, model.vcov_, rtol=1e-4)


def nonlinear(seed, n=600):
    """All effects are one, and x squared confounds them. Units have effects of their own."""
    rng = np.random.default_rng(seed)
    x, u, e, v = rng.uniform(-2, 2, n), *rng.normal(size=(3, n))
    bend, unit = x**2 - 4 / 3, np.arange(n) // 4
    level = 2 * pd.Series(x).groupby(unit).transform("mean").to_numpy()
    offer = 1 * (bend / 2 + rng.logistic(size=n) > 0)
    data = pd.DataFrame({"x": x, "unit": unit, "offer": offer, "dose": bend + v, "z": bend + u})
    data = data.assign(
        took=1 * (2 * offer + e > 1), price=data["z"] + e / 2 + v, use=data["dose"] + level
    )
    data["arm"] = offer * (1 + (u > 0))
    return data, {name: data[name] + 2 * bend + e for name in data} | {
        "use": data["use"] + 2 * bend + level + e
    }


BENT = make_pipeline(PolynomialFeatures(), LogisticRegression(C=1e3))
BOTH = {"outcome_model": SQUARES, "treatment_model": SQUARES}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "learners"),
    [
        (PartiallyLinear(treatment="dose"), BOTH),
        (PartiallyLinear(treatment="price", instruments="z"), BOTH | {"instrument_model": SQUARES}),
        (PartiallyLinear(treatment="use", absorb="unit", cluster="unit"), BOTH),
        (
            DoublyRobustLATE(treatment="took", instrument="offer"),
            {"outcome_model": SQUARES, "propensity_model": BENT},
        ),
        (
            DoublyRobustATE(treatment="arm", control=0),
            {"outcome_model": SQUARES, "propensity_model": BENT},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The errors of y are too skewed")
def test_a_flexible_learner_covers_where_the_linear_model_fails(model, learners):
    n_draws = 400
    linear = clone(model).set_params(covariates="x")
    flexible, covered = clone(linear).set_params(**learners, cv=2, random_state=0), []
    for seed in range(n_draws):
        data, outcomes = nonlinear(seed)
        fits = (each.fit(data, outcomes[model.treatment].to_numpy()) for each in (flexible, linear))
        covered.append([fit.lincom(fit.coef_names_[0], 1)["p_value"] > 0.05 for fit in fits])
    flexible, linear = np.mean(covered, axis=0)
    assert abs(flexible - 0.95) < 2.6 * np.sqrt(0.0475 / n_draws)
    assert linear < 0.2


@pytest.mark.parametrize(
    ("model", "slot", "scorer"),
    [
        (
            PartiallyLinear(treatment="price", instruments="z"),
            "outcome_model",
            metrics.neg_outcome_mse,
        ),
        (
            PartiallyLinear(treatment=["dose", "price"]),
            "treatment_model",
            metrics.neg_treatment_mse,
        ),
        (
            PartiallyLinear(treatment="use", absorb="unit"),
            "treatment_model",
            metrics.neg_treatment_mse,
        ),
        (
            PartiallyLinear(treatment="price", instruments="z"),
            "instrument_model",
            metrics.neg_instrument_mse,
        ),
        (
            DoublyRobustLATE(treatment="took", instrument="offer"),
            "outcome_model",
            metrics.neg_outcome_mse,
        ),
        (
            DoublyRobustLATE(treatment="bent", instrument="offer"),
            "treatment_model",
            metrics.neg_treatment_mse,
        ),
        (
            DoublyRobustLATE(treatment="took", instrument="offer"),
            "propensity_model",
            metrics.neg_propensity_log_loss,
        ),
        (
            DoublyRobustATE(treatment="arm", control=0),
            "propensity_model",
            metrics.neg_propensity_log_loss,
        ),
        (DoublyRobustATE(treatment="arm", control=0), "outcome_model", metrics.neg_outcome_mse),
    ],
)
@pytest.mark.filterwarnings("ignore::skdid.exceptions.LearnerWarning")
def test_each_learner_is_tuned_by_its_own_scorer(model, slot, scorer):
    data, outcomes = nonlinear(0)
    data["bent"] = data["offer"] * (data["x"].abs() > 1)
    options = [LogisticRegression(), BENT] if slot == "propensity_model" else [LINE, SQUARES]
    model = clone(model).set_params(covariates="x", cv=2, random_state=0)
    search = GridSearchCV(model, {slot: options}, scoring=scorer, cv=2, error_score="raise")
    assert search.fit(data, outcomes["x"]).best_index_ == 1


@pytest.mark.filterwarnings("ignore::skdid.exceptions.LearnerWarning")
def test_each_arm_and_each_model_gets_its_own():
    data, outcomes = nonlinear(0)
    models = {"untreated": DummyRegressor(), "treated": Ridge()}
    model = DoublyRobustATE(treatment="offer", outcome_model=models, outcome_covariates="z", cv=2)
    model.fit(data[["offer", "x", "z"]], outcomes["offer"])
    kinds = {arm: type(fitted[0]) for arm, fitted in model.outcome_models_.items()}
    assert kinds == {"untreated": DummyRegressor, "treated": Ridge}
    assert list(model.outcome_models_["treated"][0].feature_names_in_) == ["z"]
    assert model.propensity_models_[0].coef_.size == len(model.balance_) == 2
    assert np.isfinite([model.predict(data), model.predict_propensity(data)]).all()
    assert "Controls & x, z" in skdid.make_table([model])
    with pytest.raises(ParameterError, match="cannot honour outcome_covariates"):
        skdid.covariate_pipeline(PolynomialFeatures(), model)
    with pytest.raises(ParameterError, match="cannot reach into a dict"):
        model.set_params(outcome_model__1__alpha=2)
    with pytest.raises(ParameterError, match="one learner for each of the arms 0, 1, 2"):
        model.set_params(treatment="arm", control=0, covariates="x").fit(data, outcomes["arm"])
    with pytest.raises(InputError, match="For several arms, name the control"):
        DoublyRobustATE(treatment="arm", covariates="x").fit(data, outcomes["arm"])


@pytest.mark.parametrize(
    "model",
    [
        DoublyRobustATE(treatment="offer"),
        DoublyRobustLATE(treatment="took", instrument="offer"),
        PartiallyLinear(treatment="dose", absorb="unit"),
    ],
)
@pytest.mark.filterwarnings("ignore::skdid.exceptions.LearnerWarning")
def test_missing_covariates_reach_the_learners(model):
    data, outcomes = nonlinear(0, 200)
    data["x"], y = data["x"].mask(data.index % 5 == 0), outcomes["offer"]
    slots = [name for name in model.get_params() if name.endswith("_model") and "instr" not in name]

    def with_learners(regressor, classifier, **options):
        learners = {name: classifier if "propensity" in name else regressor for name in slots}
        return clone(model).set_params(covariates="x", cv=2, random_state=0, **learners, **options)

    plain, fill = (LINE, LogisticRegression()), SimpleImputer(strategy="constant", fill_value=0.5)
    folds = PredefinedSplit(np.arange(200) % 2)
    passed = with_learners(*(make_pipeline(fill, x) for x in plain), missing="pass")
    expected = with_learners(*plain).set_params(cv=folds).fit(data.fillna(0.5), y)
    # With effects, the rounds start from another linear fit, and stop just short of the same one.
    tolerance = {"atol": 0.03 if hasattr(model, "absorb") else 1e-9}
    assert_allclose(passed.set_params(cv=folds).fit(data, y).coef_, expected.coef_, **tolerance)
    assert np.isfinite(passed.predict(data)).all()
    boosters = HistGradientBoostingRegressor(max_iter=3), HistGradientBoostingClassifier(max_iter=3)
    with pytest.warns(
        DroppedRowsWarning, match=r"1 row with missing values \(NaN\) in 'offer' \(1\)\.$"
    ):
        fitted = with_learners(*boosters, missing="pass").fit(data, y.mask(data.index == 1))
    assert fitted.n_obs_ == 199
    with pytest.raises(InputError, match="SimpleImputer"):
        with_learners(*plain, missing="pass").fit(data, y)
    with pytest.raises(ParameterError, match="needs a learner for"):
        clone(model).set_params(missing="pass").fit(data, y)


def test_what_is_not_identified_or_barely():
    data, outcomes = nonlinear(0)
    y, data = outcomes["dose"], data.eval("twice = 2 * x").eval("coin = unit % 2")
    with pytest.raises(IdentificationError, match="'twice' is not identified"):
        PartiallyLinear(treatment="twice", covariates="x").fit(data, y)
    with pytest.raises(IdentificationError, match="instruments do not move it"):
        PartiallyLinear(treatment=["dose", "price"], instruments="z", covariates="x").fit(data, y)
    with pytest.warns(WeakInstrumentWarning, match="weak for 'dose'"):
        PartiallyLinear(treatment="dose", instruments="coin", covariates="x").fit(data, y)
    model = DoublyRobustLATE(treatment="took", instrument="coin", covariates="x")
    with pytest.warns(WeakInstrumentWarning, match="anderson_rubin_test"):
        model.fit(data, y)
    assert np.isinf(skdid.anderson_rubin_test(model, data, y).confidence_set).any()
    nested = PartiallyLinear(treatment="dose", covariates="site", cluster="site", cv=2)
    with pytest.raises(IdentificationError, match="Name such columns in absorb"):
        nested.fit(data.assign(site=(data["unit"] // 10).astype("category")), y)


def test_missing_text_reaches_an_encoder_however_it_is_stored():
    data, outcomes = nonlinear(0, 200)
    data["kind"] = pd.Series(["a", "b", "c", None])[data["unit"] % 4].to_numpy()
    learner = make_pipeline(OneHotEncoder(), Ridge())
    model = PartiallyLinear(treatment="dose", covariates="kind", missing="pass", random_state=0)
    model.set_params(outcome_model=learner, treatment_model=learner)
    found = [
        model.fit(data.astype({"kind": kind}), outcomes["dose"]).effect_
        for kind in ("category", "string", object)
    ]
    assert_allclose(found, found[0], rtol=1e-6)
    assert model.n_obs_ == 200
