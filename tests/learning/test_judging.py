"""Learners are judged by what they predict, and identification by the raw columns."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import BaseEstimator, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from sklearn.utils.validation import check_is_fitted

import skdid
from skdid import DoublyRobustATE, PartiallyLinear
from skdid._core.adjustment.avoidable import corrected
from skdid.exceptions import (
    DataWarning,
    DroppedRowsWarning,
    IdentificationError,
    LearnerWarning,
    ParameterError,
)
from skdid.inference._refit import Refitted
from tests.generated.design import effects_of
from tests.generated.learner_checks import MOST_ERRORS, is_flagged
from tests.generated.learning import HardLabels, Untagged, bad_regressor, good_regressor

pytestmark = pytest.mark.filterwarnings("ignore::skdid.exceptions.OverlapWarning")

X = ["x0", "x1"]


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1500, 4)), columns=[*X, "z", "error"])
    data["d"] = 1 * (rng.random(1500) < expit(data["x0"] - 1.5))
    data["arm"] = data["d"] * rng.integers(1, 3, 1500)
    return data.eval("y = 3 + x0 + d + error")


def effect_model(kind=DoublyRobustATE, **options):
    return kind(**{"treatment": "d", "covariates": X, "cv": 2, "random_state": 0} | options)


BALANCED = LogisticRegression(class_weight="balanced")


@pytest.mark.parametrize(
    ("name", "learner", "finding", "mended"),
    [
        ("propensity_model", BALANCED, "off on average", CalibratedClassifierCV(BALANCED)),
        ("propensity_model", HardLabels(), "far too certain", LogisticRegression()),
        ("propensity_model", KNeighborsClassifier(), "far too certain", LogisticRegression()),
        ("propensity_model", LogisticRegression(C=1e-5), "shrunk too far", LogisticRegression()),
        ("outcome_model", LinearRegression(fit_intercept=False), "off on average", Ridge()),
        ("outcome_model", Ridge(1e6), "shrunk too far", Ridge()),
        ("outcome_model", Lasso(10), "learnt nothing", Lasso(0.01)),
        ("propensity_model", DummyClassifier(), "learnt nothing", LogisticRegression()),
    ],
)
def test_each_finding_and_its_mend(data, name, learner, finding, mended):
    with pytest.warns(LearnerWarning, match=f"^{name} (is|has) {finding}") as caught:
        fitted = effect_model(**{name: learner}).fit(data, "y")
    assert sum(issubclass(own.category, LearnerWarning) for own in caught) == 1
    assert not fitted.set_params(clip=0.001, **{name: mended}).fit(data, "y").notes_


def test_flat_learners_are_flagged_together_but_not_alone(data):
    flat = {"propensity_model": LogisticRegression(C=0.005), "outcome_model": Ridge(800)}
    with pytest.warns(LearnerWarning, match="shrunk too far|does not make up for") as caught:
        effect_model(estimand="att", **flat).fit(data, "y")
    assert len(caught) == 2
    for name, learner in flat.items():
        effect_model(estimand="att", **{name: learner}).fit(data, "y")


@pytest.mark.parametrize(
    ("method", "flat"),
    [
        ("ipw", {"propensity_model": LogisticRegression(C=0.005)}),
        ("regression", {"outcome_model": Ridge(800)}),
    ],
)
def test_a_flat_learner_is_flagged_if_no_other_model_makes_up_for_it(data, method, flat):
    with pytest.warns(LearnerWarning, match="shrunk too far"):
        effect_model(estimand="att", method=method, cov_type="none", **flat).fit(data, "y")


def test_a_constant_propensity_suits_an_experiment(data):
    data = data.assign(d=1 * (data["z"] > 0))
    assert not effect_model(propensity_model=DummyClassifier()).fit(data, "y").notes_


def weakly_confounded(seed, n_rows=500):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=[*X, "error"])
    data["d"] = 1 * (rng.random(n_rows) < expit(0.7 * data["x0"]))
    return data.eval("y = 2 * d + x0 - x1 / 2 + error")


def test_noise_in_the_treatment_s_learner_is_flagged_with_what_it_does():
    data = weakly_confounded(0)
    forest = RandomForestRegressor(15, min_samples_leaf=4)
    model = effect_model(PartiallyLinear, treatment_model=forest)
    with pytest.warns(LearnerWarning, match="^treatment_model has an error that matters") as caught:
        model.fit(data, "y")
    predicted = model.treatment_predictions_["d"]
    design = np.column_stack([np.ones(len(data)), data[X], predicted])
    residual = data["d"] - design @ np.linalg.lstsq(design, data["d"])[0]
    improved = residual @ (data["y"] - model.outcome_predictions_["y"]) / (residual @ residual)
    assert f"would be {improved:.3g}, not {model.effect_:.3g}" in str(caught[0].message)
    assert not model.set_params(treatment_model__min_samples_leaf=50).fit(data, "y").notes_


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skdid.exceptions.LearnerWarning")
@pytest.mark.parametrize("leaf", [1, 5, 40])
def test_a_forest_for_the_treatment_covers_or_is_flagged(leaf):
    forest = RandomForestRegressor(15, min_samples_leaf=leaf)
    model = effect_model(PartiallyLinear, treatment_model=forest)
    fits = [clone(model).fit(weakly_confounded(seed), "y") for seed in range(100)]
    misled = [abs(x.effect_ - 2) > 1.96 * x.effect_stderr_ and not x.notes_ for x in fits]
    assert np.mean(misled) < 0.12  # Three standard errors above 5%.


@pytest.mark.slow
@pytest.mark.parametrize(
    "roles", [{"treatment": "d"}, {"treatment": ["d", "z"]}, {"treatment": "d", "instruments": "z"}]
)
@pytest.mark.filterwarnings("ignore::skdid.exceptions.LearnerWarning")
def test_the_harmless_noise_of_many_slopes_is_rarely_flagged(roles):
    names = ["outcome_model", "treatment_model", "instrument_model"][: len(roles) + 1]
    model = PartiallyLinear(**roles, **dict.fromkeys(names, Ridge()), random_state=0)
    flagged = []
    for rng in map(np.random.default_rng, range(60)):
        data = pd.DataFrame(rng.normal(size=(600, 15))).add_prefix("x")
        confounder = data.sum(axis=1) / 4
        data["z"] = confounder + rng.normal(size=600)
        data["d"] = confounder + data["z"] + rng.normal(size=600)
        data["y"] = confounder + data["d"] + rng.normal(size=600)
        flagged.append(is_flagged(model.set_params(covariates=list(data)[:15]).fit(data, "y")))
    assert np.mean(flagged) <= 0.05


def test_the_shift_that_two_slow_learners_leave_is_their_bias():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(4000, 2)), columns=X)
    data["d"] = rng.random(4000) < expit(data["x0"])
    data["y"] = data["d"] + 4 * data["x0"] + rng.normal(size=4000)
    flat = {"propensity_model": LogisticRegression(C=0.01), "outcome_model": Ridge(250)}
    with pytest.warns(LearnerWarning, match="^outcome_model has an error that the prop") as caught:
        fitted = effect_model(**flat).fit(data, "y")
    shift = float(re.search(r"the estimate by (\d\.\d+)", str(caught[0].message))[1])
    assert abs(fitted.effect_ - 1) > 3 * fitted.effect_stderr_
    assert abs(fitted.effect_ - shift - 1) < 3 * fitted.effect_stderr_


def small_cohorts(rng):
    """The covariates set both the chance of treatment and the trend. The effect is 1."""
    units = pd.DataFrame(rng.normal(size=(600, 4))).add_prefix("x")
    index = units.sum(axis=1) / 2
    is_treated = rng.random(600) < expit(0.6 * index)
    units = units.assign(unit=units.index, trend=0.3 * index)
    units["cohort"] = np.where(is_treated, rng.integers(1, 5, 600), np.nan)
    data = units.merge(pd.DataFrame({"time": range(5)}), how="cross")
    effect = data["time"] >= data["cohort"]
    return data.assign(y=effect + data["time"] * data["trend"] + rng.normal(size=len(data)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
def test_learners_are_judged_by_the_average_of_many_small_cells():
    model = skdid.CallawaySantAnna(
        unit="unit", time="time", cohort="cohort", covariates=[*X, "x2", "x3"], cv=2, random_state=0
    )
    good = clone(model).set_params(propensity_model=LogisticRegression(), outcome_model=Ridge())
    stumps = clone(model).set_params(
        propensity_model=DecisionTreeClassifier(max_depth=1, min_samples_leaf=40),
        outcome_model=DecisionTreeRegressor(max_depth=1),
    )
    false_alarms, misses = [], []
    for data in map(small_cohorts, map(np.random.default_rng, range(40))):
        false_alarms.append(is_flagged(good.fit(data, "y")))
        if abs(stumps.fit(data, "y").effect_ - 1) > 2 * stumps.effect_stderr_:
            misses.append(is_flagged(stumps))
    assert np.mean(false_alarms) <= 0.05
    assert len(misses) > 8
    assert np.mean(misses) > 2 / 3


def test_a_constant_is_flagged_where_the_confounding_is_a_curve(data):
    data = data.eval("d = x0**2 + z").eval("y = d + x0**2 + error")
    with pytest.warns(LearnerWarning, match="a parabola in 'x0' alone explains"):
        effect_model(PartiallyLinear, outcome_model=Lasso(10)).fit(data, "y")


def test_the_built_in_model_is_offered_with_what_it_needs(data):
    data = data.assign(x1=data["x1"].mask(data["z"] > 2))
    learners = {"outcome_model": Ridge(1e6), "propensity_model": LogisticRegression()}
    learners = {name: make_pipeline(SimpleImputer(), own) for name, own in learners.items()}
    model = effect_model(missing="pass", **learners)
    with pytest.warns(LearnerWarning, match="built-in model, and set missing='drop'"):
        model.fit(data, "y")
    with pytest.warns(DroppedRowsWarning):
        assert not is_flagged(model.set_params(outcome_model=None, missing="drop").fit(data, "y"))


def confounded_rollout(rng):
    """The treated units' covariate drifts, and the effect is 2."""
    data = skdid.datasets.make_staggered_panel(300, 6, random_state=int(rng.integers(2**31)))
    drift = data["time"] * (data.groupby("unit")["treated"].transform("max")) / 3
    data["x"] = rng.normal(size=len(data)) + drift
    noise = rng.normal(size=len(data))
    return data.assign(y=2 * data["treated"] + data["x"] + effects_of(rng, data["unit"]) + noise)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(j, marks=pytest.mark.slow) for j in range(1, 30))]
)
def test_the_learner_of_untreated_outcomes_gives_the_effect_or_is_flagged(seed):
    rng = np.random.default_rng(seed)
    data = confounded_rollout(rng)
    model = skdid.TwoStageDiD(unit="unit", time="time", cohort="cohort", covariates="x")
    stderr = model.fit(data, "y").effect_stderr_
    model.set_params(cov_type="none", random_state=0)
    stumps = HistGradientBoostingRegressor(max_iter=12, max_depth=2)
    for learner in (Lasso(10), Ridge(2000), stumps, bad_regressor(rng), good_regressor(rng)):
        model.set_params(outcome_model=learner).fit(data, "y")
        assert is_flagged(model) or abs(model.effect_ - 2) < MOST_ERRORS * stderr, learner
    assert not is_flagged(model)


def test_a_step_that_resamples_cannot_take_weights(data):
    class Sampler(FunctionTransformer):
        fit_resample = None

    model = effect_model(propensity_model=make_pipeline(Sampler(), LogisticRegression()))
    with pytest.raises(ParameterError, match="the weights cannot follow"):
        model.fit(data, "y", np.exp(data["z"]))


def test_a_learner_that_loses_to_a_constant(data):
    with pytest.warns(LearnerWarning, match="outcome_model loses to a constant"):
        effect_model(PartiallyLinear, outcome_model=DecisionTreeRegressor()).fit(data, "error")


def test_a_model_that_does_not_move_the_effect_is_not_judged(data):
    learners = {0: Ridge(), 1: LinearRegression(fit_intercept=False)}
    assert not effect_model(outcome_model=learners, estimand="att").fit(data, "y").notes_


def test_chance_is_that_of_the_clusters(data):
    """A frozen model is right in the population, and ten clusters have effects of their own."""
    data["site"] = np.arange(1500) % 10
    known = FrozenEstimator(LinearRegression().fit(data[X], data["y"]))
    data["y"] += np.linspace(-2, 2.8, 10)[data["site"]]
    model = effect_model(PartiallyLinear, outcome_model=known)
    with pytest.warns(LearnerWarning, match="off on average"):
        model.fit(data, "y")
    assert "outcome_model" not in str(model.set_params(cluster="site").fit(data, "y").notes_)


class LateProbabilities(BaseEstimator):
    """Another library's search. It has no tags, and has `predict_proba` only once it is fitted."""

    cv = refit = None

    def __init__(self, estimator):
        self.estimator = estimator

    def fit(self, X, y, **params):
        self.best_ = clone(self.estimator).fit(X, y, **params)
        return self

    def predict(self, X):
        return self.best_.predict(X)

    @property
    def predict_proba(self):
        check_is_fitted(self)
        return self.best_.predict_proba


@pytest.mark.parametrize("wrap", [Untagged, LateProbabilities])
@pytest.mark.parametrize(
    ("kind", "name"), [(DoublyRobustATE, "propensity_model"), (PartiallyLinear, "treatment_model")]
)
def test_a_wrapper_without_tags_is_used_by_what_it_can_do(data, wrap, kind, name):
    def fit(learner):
        return effect_model(kind, **{name: learner}).fit(data[data["x0"] > -2], "y").summary()

    assert_allclose(fit(wrap(LogisticRegression())), fit(LogisticRegression()))
    with pytest.raises(ParameterError, match="must be a classifier"):
        effect_model(propensity_model=LateProbabilities(Ridge())).fit(data, "y")
    effect_model(outcome_model=LateProbabilities(Ridge()), clip=0.001).fit(data, "y")


def test_another_librarys_search_gets_the_weights(data):
    weights = np.exp(data["z"])
    expected = effect_model(outcome_model=Ridge()).fit(data, "y", weights)
    with pytest.warns(DataWarning, match="judges the candidates unweighted"):
        fitted = effect_model(outcome_model=LateProbabilities(Ridge())).fit(data, "y", weights)
    assert_allclose(fitted.summary(), expected.summary())


def test_one_frozen_model_never_predicts_two_things(data):
    logit = FrozenEstimator(LogisticRegression().fit(data[X], data["d"]))
    line = FrozenEstimator(LinearRegression().fit(data[X], data["y"]))
    panel = skdid.datasets.make_staggered_panel(n_covariates=2, random_state=0)
    staggered = {"unit": "unit", "time": "time", "cohort": "cohort", "covariates": X}
    inside = make_pipeline(FunctionTransformer(), TransformedTargetRegressor(line))
    voting = VotingRegressor([("line", line)])
    for model, rows in [
        (effect_model(treatment="arm", control=0, propensity_model=logit), data),
        (effect_model(outcome_model=line, method="regression"), data),
        (effect_model(PartiallyLinear, treatment=["d", "z"], treatment_model=inside), data),
        (effect_model(PartiallyLinear, treatment=["d", "z"], treatment_model=voting), data),
        (effect_model(PartiallyLinear, treatment_model=line, outcome_model=line), data),
        (skdid.CallawaySantAnna(propensity_model=logit, **staggered), panel),
        (skdid.CallawaySantAnna(outcome_model=line, **staggered), panel),
    ]:
        with pytest.raises(ParameterError, match="frozen"):
            model.fit(rows, "y")
    for shared in (line, {0: line, 1: line}):
        with pytest.warns(LearnerWarning) as caught:
            effect_model(outcome_model=shared, clip=0.001).fit(data, "y")
        assert "stands for each of 'untreated', 'treated'" in str(caught[0].message)


@pytest.mark.parametrize(
    "model",
    [
        effect_model(PartiallyLinear, treatment=["d", "not_d"]),
        effect_model(PartiallyLinear, treatment="sum"),
        effect_model(PartiallyLinear, treatment="by_site", covariates=["x0", "site"]),
        effect_model(PartiallyLinear, instruments="sum"),
        effect_model(covariates=[*X, "not_d"], propensity_model=LogisticRegression(C=0.001)),
        skdid.TSLS(endog="d", instruments="sum", covariates=X, first_stage_model=Ridge(100)),
    ],
)
def test_a_learners_errors_identify_nothing(data, model):
    site = np.arange(1500) % 60
    data = data.eval("not_d = 1 - d\nsum = x0 + x1")
    data = data.assign(site=pd.Categorical(site), by_site=np.sin(site))
    if isinstance(model, PartiallyLinear):
        learner = make_pipeline(StandardScaler(), Ridge(100))
        names = ["treatment_model", "instrument_model"][: 1 + bool(model.instruments)]
        model = clone(model).set_params(**dict.fromkeys(names, learner))
    with pytest.raises(IdentificationError):
        model.fit(data, "y")


@pytest.mark.filterwarnings("ignore::skdid.exceptions.LearnerWarning")
@pytest.mark.parametrize("share", [0.002, 0.5])
def test_missing_covariates_hide_no_collinearity_and_feign_none(data, share):
    lacks = np.random.default_rng(0).random(len(data)) < share
    data = data.assign(sum=data["x0"] + data["x1"], x0=data["x0"].mask(lacks), rare=1 * lacks)
    learner = make_pipeline(SimpleImputer(), Ridge())
    model = effect_model(
        PartiallyLinear, missing="pass", outcome_model=learner, treatment_model=learner
    )
    with pytest.raises(IdentificationError, match="'sum' is not identified"):
        model.set_params(treatment="sum").fit(data, "y")
    assert np.isfinite(model.set_params(treatment=["d", "rare"]).fit(data, "y").coef_).all()


def test_more_covariates_than_rows_are_left_to_the_learner():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(100, 150))).add_prefix("x")
    data["d"] = data["x0"] + rng.normal(size=100)
    model = PartiallyLinear(treatment="d", outcome_model=Lasso(0.3), treatment_model=Lasso(0.3))
    model.fit(data, data["d"] + rng.normal(size=100))
    assert abs(model.effect_ - 1) < 4 * model.effect_stderr_


@pytest.mark.parametrize("absorb", [None, "g"])
@pytest.mark.parametrize("covariates", [[], ["a", "b"]])
@pytest.mark.parametrize("novelty", [0, 1e-4, 1])
def test_a_corrected_prediction_is_that_of_one_regression(absorb, covariates, novelty):
    """With no novelty, the prediction is collinear with the covariates."""
    rng = np.random.default_rng(0)
    a, b, news, noise = rng.normal(size=(4, 300))
    data = pd.DataFrame({"a": a, "b": b, "g": np.arange(300) % 7, "w": 1 + rng.random(300)})
    model = skdid.WithinFE(covariates=covariates or "a", absorb=absorb)
    sample = Refitted.of(model, data, a + news + noise, "w").fit.sample
    sample = sample if covariates else sample.assign("covariates")
    predicted = 50 + a + novelty * news
    constants = np.eye(7)[data["g"]] if absorb else np.ones((300, 1))
    design = np.column_stack([constants, data[covariates], predicted - 50])
    roots = np.sqrt(data["w"].to_numpy())
    coef = np.linalg.lstsq(design * roots[:, None], sample.y * roots, rcond=1e-10)[0]
    assert np.abs(corrected(sample, sample.y, [predicted]) - design @ coef).max() < 1e-8
