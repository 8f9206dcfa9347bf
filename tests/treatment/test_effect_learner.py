"""EffectLearner among scikit-learn's tools, its guards, and the lift."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, StackingRegressor
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    PredefinedSplit,
    cross_val_predict,
)
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.tree import DecisionTreeRegressor

import skdid
from skdid import (
    DoublyRobustATE,
    EffectLearner,
    PartiallyLinear,
    covariate_pipeline,
    effect_scores,
)
from skdid.datasets import make_confounded
from skdid.exceptions import (
    CollinearityWarning,
    DataWarning,
    DroppedRowsWarning,
    InferenceWarning,
    LearnerWarning,
    SkdidError,
)
from skdid.model_selection import NuisanceSearchCV

X = ["x0", "x1", "x2"]
ROLES = {"treatment": "treated", "covariates": X, "random_state": 0}


@pytest.fixture(scope="module")
def data():
    data = make_confounded(2000, n_covariates=3, heterogeneity=1, random_state=0)
    arms = np.where(data["treated"], "b", np.where(data.index % 2, "a", "c"))
    return data.assign(group=data.index // 10, w=1.0 + data.index % 3, arm=arms)


def ate(**options):
    return DoublyRobustATE(**ROLES | options)


def recording(fits):
    """Make a ridge that records the last column of each X that it is fitted on."""

    class Recording(Ridge):
        def fit(self, X, y, sample_weight=None):
            fits.append(np.asarray(X)[:, -1])
            return super().fit(X, y, sample_weight)

    return Recording()


@pytest.mark.parametrize("cv", [None, 3, GroupKFold(3)])
@pytest.mark.parametrize("kind", [DoublyRobustATE, PartiallyLinear])
@pytest.mark.parametrize("nested", [False, True])
def test_a_search_inside_fits_the_nuisances_once_and_keeps_clusters_whole(data, kind, cv, nested):
    nuisance_fits, final_fits = [], []
    model = kind(**ROLES, outcome_model=recording(nuisance_fits), cv=2, cluster="group")
    search = GridSearchCV(recording(final_fits), {"alpha": [1, 10]}, cv=cv)
    final = make_pipeline(FunctionTransformer(), search) if nested else search
    shuffled = data.sample(frac=1, random_state=0)
    EffectLearner(model, final, on=["x2", "group"]).fit(shuffled, "y")
    assert len(nuisance_fits) == (4 if kind is DoublyRobustATE else 2)
    assert len(final_fits) == 2 * (3 if cv else 5) + 1
    assert all(set(np.unique(groups, return_counts=True)[1]) == {10} for groups in final_fits)
    assert search.cv is cv


@pytest.mark.parametrize("final", [LassoCV(), StackingRegressor([("ridge", Ridge())])])
def test_other_models_with_folds_get_whole_clusters_too(data, final):
    learner = EffectLearner(ate(cluster="group"), final).fit(data, "y", "w")
    assert isinstance(learner.final_model_.cv, GroupKFold)
    assert np.std(learner.predict(data) - data["effect"]) < 0.2


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: covariate_pipeline(StandardScaler(), x)])
def test_candidates_are_scored_on_the_same_nuisances_without_a_seed(data, wrap):
    model = wrap(ate(outcome_model=Ridge(), random_state=None))
    constants = [DummyRegressor(strategy="constant", constant=1)] * 2
    grid = {"final_model": [*constants, LinearRegression()]}
    search = GridSearchCV(EffectLearner(model), grid, cv=2).fit(data, data["y"])
    first, second, best = search.cv_results_["mean_test_score"]
    assert first == second < 0 < best


def test_a_search_over_the_nuisances_is_told_and_its_advice_works(data):
    learner = EffectLearner(ate(outcome_model=Ridge(), cv=2))
    pipeline = Pipeline([("learner", learner)])
    GridSearchCV(pipeline, {"learner__on": ["x1", "x2"]}, cv=2).fit(data, data["y"])
    grid = {"learner__estimator__outcome_model__alpha": [1, 2]}
    with pytest.warns(LearnerWarning, match="varies 'learner__estimator__.*NuisanceSearchCV"):
        GridSearchCV(pipeline, grid, cv=2).fit(data, data["y"])
    tuned = NuisanceSearchCV(learner.estimator, {"outcome_model__alpha": [1e9, 1]})
    found = EffectLearner(tuned).fit(data, "y")
    assert found.estimator_.best_params_ == {"outcome_model__alpha": 1}
    assert_allclose(found.predict(data), learner.fit(data, "y").predict(data))


def test_inspection(data):
    learner = EffectLearner(ate()).fit(data, data["y"])
    curve = partial_dependence(learner, data, ["x2"], grid_resolution=3)
    slopes = np.diff(curve["average"][0]) / np.diff(curve["grid_values"][0])
    assert_allclose(slopes, learner.final_model_.coef_[2])
    scores = effect_scores(learner, data, data["y"])
    found = permutation_importance(learner, data[X], scores, scoring="r2", random_state=0)
    assert found.importances_mean[2] > 20 * np.abs(found.importances_mean[:2]).max()
    narrow = data[[*X, "treated"]]
    by_score = permutation_importance(learner, narrow, data["y"], n_repeats=1, random_state=0)
    assert by_score.importances_mean[:3].argmax() == 2


def test_cross_val_predict(data):
    found = cross_val_predict(EffectLearner(ate()), data, data["y"], cv=2)
    assert_allclose(found[:1000], EffectLearner(ate()).fit(data[1000:], "y").predict(data[:1000]))


def test_pipelines_on_either_side_and_routed_weights(data):
    expected = EffectLearner(ate()).fit(data, "y", "w").predict(data)
    inside = EffectLearner(covariate_pipeline(StandardScaler(), ate())).fit(data, "y", "w")
    outside = covariate_pipeline(StandardScaler(), EffectLearner(ate()))
    outside.fit(data, "y", model__sample_weight="w")
    with config_context(enable_metadata_routing=True):
        routed = make_pipeline(EffectLearner(ate()).set_fit_request(sample_weight=True))
        routed.fit(data, data["y"], sample_weight=data["w"])
    for model in (inside, outside, routed, pickle.loads(pickle.dumps(inside))):
        assert_allclose(model.predict(data[X]), expected, atol=1e-7)
    assert_allclose(outside.score(data, "y", "w"), inside.score(data, "y", "w"))


def test_the_steps_of_a_pipeline_are_checked(data):
    model = PartiallyLinear(treatment="x0")
    pipeline = make_pipeline(StandardScaler(), EffectLearner(model)).set_output(transform="pandas")
    with pytest.warns(DataWarning, match="changed the values of 'x0'"):
        pipeline.fit(2 * data[X], data["y"])


def test_functions_of_an_estimator_see_the_one_inside(data):
    learner = EffectLearner(ate(cluster="group")).fit(data, "y")
    assert skdid.compare([learner]).iloc[0, 0] == learner.estimator_.effect_
    options = {"n_bootstrap": 3, "random_state": 0}
    draws = [skdid.bootstrap(x, data, "y", **options) for x in (learner, learner.estimator_)]
    assert_allclose(draws[0].replicates, draws[1].replicates)


def test_several_arms(data):
    learner = EffectLearner(ate(treatment="arm", control="a"), on="x2").fit(data, "y")
    assert list(learner.effect_names_) == list(learner.final_model_) == ["arm=b", "arm=c"]
    assert_allclose(learner.predict(pd.DataFrame({"x2": [0, 1]})), [[1, 0], [2, 0]], atol=0.25)
    scores = effect_scores(learner, data)
    assert_allclose(scores.mean(axis=0), learner.estimator_.coef_)
    loss = np.square(scores - learner.predict(data)).mean() / scores.var(axis=0).mean()
    assert_allclose(learner.score(data, "y"), 1 - loss)


@pytest.mark.parametrize("kind", [DoublyRobustATE, PartiallyLinear])
def test_repetitions_are_averaged(data, kind):
    model = kind(**ROLES, cv=2, n_repeats=3)
    learner = EffectLearner(model, DummyRegressor()).fit(data, "y")
    # The estimator averages three ratios, and the learner takes the ratio of their sums.
    gap = learner.predict(data[:1]) - learner.estimator_.effect_
    assert abs(gap) < 1e-3 * learner.estimator_.effect_stderr_


def test_fixed_effects(data):
    rng = np.random.default_rng(0)
    size, level = rng.normal(size=(2, 200))[:, data["group"]]
    dose = level + rng.normal(size=2000)
    panel = data.assign(size=size, dose=dose, y=3 * level + dose * (1 + size) + data["x0"])
    model = PartiallyLinear(treatment="dose", covariates="x0", absorb="group", cluster="group")
    line = EffectLearner(model, on="size").fit(panel, "y").final_model_
    assert_allclose([line.intercept_, *line.coef_], [1, 1], atol=0.01)
    with pytest.raises(SkdidError, match="'x0' varies within the absorbed effects of 'group'"):
        EffectLearner(model).fit(panel, "y")


def test_missing_values_in_on(data):
    holed = data.assign(z=data["x2"].mask(data.index < 7))
    with pytest.warns(DroppedRowsWarning, match="final model leaves out 7 rows.*'z'"):
        learner = EffectLearner(ate(), on="z").fit(holed, "y")
    assert "leaves out 7 rows" in str(learner.notes_)
    assert_array_equal(np.isnan(learner.predict(holed)), data.index < 7)
    with pytest.warns(DroppedRowsWarning, match="score leaves out 7 rows"):
        assert learner.score(holed, "y") > 0
    booster = HistGradientBoostingRegressor(max_iter=20, max_depth=2)
    passing = ate(covariates=[], propensity=0.5, outcome_covariates=[], missing="pass")
    assert np.isfinite(EffectLearner(passing, booster, "z").fit(holed, "y").predict(holed)).all()


def test_arrays_formulas_and_default_covariates(data):
    expected = EffectLearner(ate()).fit(data, "y")
    array = data[["treated", *X]].to_numpy()
    by_position = EffectLearner(DoublyRobustATE(treatment=0)).fit(array, data["y"])
    assert_allclose(by_position.predict(array), expected.predict(data))
    narrow = data[["treated", *X, "y"]]
    by_default = EffectLearner(DoublyRobustATE(treatment="treated")).fit(narrow, "y")
    assert_allclose(by_default.score(data, data["y"]), expected.score(data, "y"))
    spline = EffectLearner(ate(), on="~ bs(x2, df=4)").fit(data, "y")
    assert_allclose(spline.predict(data[:3]), spline.predict(data)[:3])
    with pytest.warns(CollinearityWarning, match="final model omits 'twice'"):
        EffectLearner(ate(), on=["x2", "twice"]).fit(data.eval("twice = 2 * x2"), "y")


@pytest.mark.parametrize("cv", [PredefinedSplit(np.arange(2000) % 3), "list"])
def test_folds_that_list_rows_do_not_stop_a_score_on_others(data, cv):
    cv = list(KFold(3).split(data)) if cv == "list" else cv
    learner = EffectLearner(ate(cv=cv)).fit(data, "y")
    assert learner.score(data[:900], "y") > 0


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (EffectLearner(ate(estimand="att")), "Set estimand='ate'"),
        (EffectLearner(ate(method="ipw")), "Set method='aipw'"),
        (EffectLearner(ate(covariates=[])), "Name some in on"),
        (EffectLearner(ate(), on=["x0", "treated"]), "'treated' is the treatment"),
        (EffectLearner(ate(), on="y"), "'y'"),
        (EffectLearner(ate(), LogisticRegression()), "must be a regressor"),
        (EffectLearner(ate(), "forest"), "final_model must be None or"),
        (EffectLearner(Ridge()), "Expected a skdid estimator"),
        (EffectLearner(skdid.WithinFE(covariates=X)), "need DoublyRobustATE or PartiallyLinear"),
        (EffectLearner(PartiallyLinear(treatment="arm", covariates=X)), "with control"),
        (EffectLearner(PartiallyLinear(**ROLES, instruments="propensity")), "effect_projection"),
        (EffectLearner(PartiallyLinear(**ROLES), KNeighborsRegressor()), "a final_model that does"),
        (
            EffectLearner(ate(cluster="group"), LassoCV(cv=KFold())),
            "may split a cluster of 'group'",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
def test_refusals(data, learner, message):
    with pytest.raises(SkdidError, match=message):
        learner.fit(data, "y")
    assert not learner.__sklearn_is_fitted__()


def test_scores_follow_the_rows_and_the_fit(data):
    holed = data.assign(y=data["y"].mask(data.index == 3)).sample(frac=1, random_state=0)
    with pytest.warns(DroppedRowsWarning):
        model = ate(cv=3, trim=0.2, random_state=None).fit(holed, "y", "w")
    scores = effect_scores(model, holed)
    kept = ~np.isnan(scores)
    assert (~kept).sum() == model.n_trimmed_ + 1 > 1
    assert_allclose(np.average(scores[kept], weights=holed["w"][kept]), model.effect_)
    with pytest.raises(SkdidError, match="no doubly robust score"):
        effect_scores(PartiallyLinear(**ROLES), data, "y")


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [None, "group"])
@pytest.mark.parametrize("kind", [DoublyRobustATE, PartiallyLinear])
def test_a_search_picks_a_final_model_near_the_best(kind, cluster):
    """Under clusters, the effect's columns tell them apart, so split clusters would overfit."""
    leaves = [3, 20, 100, 400, 2000, 4000]  # The last makes a constant.
    regrets = []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        group = np.arange(6000) // (10 if cluster else 1)
        x0, x1, shock, coin = rng.normal(size=(4, 6000))[:, group]
        data = pd.DataFrame({"x0": x0, "x1": x1, "treated": coin > 0, "group": group})
        data["y"] = x0 + data["treated"] * 2 * (x1 > 0) + shock + rng.normal(size=6000)
        new = pd.DataFrame(rng.normal(size=(2000, 2)), columns=["x0", "x1"])
        model = kind(treatment="treated", covariates=["x0", "x1"], cluster=cluster, random_state=0)
        search = GridSearchCV(DecisionTreeRegressor(), {"min_samples_leaf": leaves})
        finals = [search, *(DecisionTreeRegressor(min_samples_leaf=leaf) for leaf in leaves)]
        predictions = [EffectLearner(model, final).fit(data, "y").predict(new) for final in finals]
        chosen, *errors = np.square(predictions - 2 * (new["x1"] > 0).to_numpy()).mean(axis=1)
        regrets.append(chosen - min(errors))
    # A constant has the error one. One search in fifty takes the second best, and loses 0.3.
    assert np.mean(regrets) < 0.05


def test_the_lift_is_the_delta_method_on_the_arms_means(data):
    """In an experiment without covariates, those means are independent."""
    shifted = data.assign(y=data["y"] + 5)
    model = ate(covariates=[], cov_type="HC0").fit(shifted, "y")
    by_arm = shifted.groupby("treated")["y"]
    means, variances = by_arm.mean(), by_arm.var(ddof=0) / by_arm.size()
    ratio = means[1] / means[0]
    lift = model.relative_effect(alpha=0.1)
    assert list(lift.index) == list(model.summary().columns)
    assert_allclose(lift["estimate"], ratio - 1)
    assert_allclose(lift["std_error"], ratio * np.sqrt((variances / means**2).sum()))
    assert_allclose(lift["ci_high"] - lift["estimate"], 1.645 * lift["std_error"], 1e-3)


@pytest.mark.parametrize("options", [{}, {"estimand": "att"}, {"treatment": "arm", "control": "a"}])
def test_the_lift_s_error_is_that_of_a_jackknife_of_the_ratio(data, options):
    shifted = data.assign(y=data["y"] + 5, group=data.index % 50)
    model = ate(cluster="group", cov_type="jackknife", **options).fit(shifted, "y")
    lift = (
        pd.DataFrame([model.relative_effect()])
        if len(model.coef_) == 1
        else model.relative_effect()
    )
    plain = clone(model).set_params(cov_type="none")
    fits = [clone(plain).fit(shifted[shifted["group"] != left], "y") for left in range(50)]
    ratios = np.array([fit.coef_ / fit.potential_outcomes_["estimate"].iloc[0] for fit in fits])
    # The two differ by the square of a replicate's relative change in the untreated mean.
    expected = np.linalg.norm(ratios - lift["estimate"].to_numpy(), axis=0) * np.sqrt(49 / 50)
    assert_allclose(lift["std_error"], expected, 2e-3)


def test_a_lift_over_a_mean_near_zero_is_flagged(data):
    with pytest.warns(InferenceWarning, match="standard errors from zero"):
        ate().fit(data, "y").relative_effect()
    with pytest.warns(DataWarning, match="untreated mean is negative"):
        ate().fit(data.eval("y = y - 5"), "y").relative_effect()


@pytest.mark.slow
def test_the_lift_s_interval_covers():
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(1000):
        treated = rng.random(4000) < 0.5
        y = rng.random(4000) < np.where(treated, 0.075, 0.05)
        model = DoublyRobustATE(treatment=0, covariates=[], propensity=0.5)
        lift = model.fit(treated[:, None], y).relative_effect()
        covered.append(lift["ci_low"] < 0.5 < lift["ci_high"])
    assert 0.925 < np.mean(covered) < 0.97
