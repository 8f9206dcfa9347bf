"""Functions of a fitted Pipeline or search see the rows and the model of its fit."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.ensemble import RandomTreesEmbedding
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import permutation_importance
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import skdid
from skdid import DoublyRobustATE, TwoStageDiD, WithinFE, bootstrap, covariate_pipeline
from skdid.exceptions import DataWarning, InputError, ParameterError
from skdid.metrics import neg_outcome_mse, neg_propensity_log_loss
from tests.cases import make_case


class Jitter(StandardScaler):
    """Like TargetEncoder, it gives the training rows other values than `transform` would."""

    def __init__(self, random_state=None):
        super().__init__()
        self.random_state = random_state

    def fit_transform(self, X, y=None):
        noise = np.random.default_rng(self.random_state).normal(size=X.shape)
        return self.fit(X).transform(X) + noise


FUNCTIONS = {
    "WithinFE": lambda *a: [
        skdid.wild_cluster_test(*a, "x0", random_state=0, n_bootstrap=99).p_value,
        skdid.cluster_diagnostics(*a, "x0").effective_clusters,
        skdid.placebo_size(*a, "x0", n_draws=200, alpha=0.5, random_state=0).iloc[0, 0],
        bootstrap(*a, n_bootstrap=2).estimates["x0"],
    ],
    "TwoStageDiD": lambda *a: skdid.pretrend_test(*a).statistic,
    "TSLS": lambda *a: skdid.anderson_rubin_test(*a).statistic,
    "RandomEffects": lambda *a: skdid.hausman_test(*a).statistic,
    "DoublyRobustATE": lambda *a: skdid.subgroup_effects(*a, "unit").iloc[:9, 0].sum(),
}


@pytest.mark.filterwarnings("ignore::skdid.exceptions.InferenceWarning")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_see_what_fit_transform_gave(name):
    model, X, y = make_case(name)
    columns = model.covariates
    seen = X.assign(**pd.DataFrame(Jitter(0).fit_transform(X[columns]), columns=columns))
    pipeline = covariate_pipeline(Jitter(0), model).fit(X, y)
    assert_allclose(FUNCTIONS[name](pipeline, X, y), FUNCTIONS[name](model, seen, y))
    with pytest.raises(InputError, match=r"do not give the estimates.*random_state"):
        FUNCTIONS[name](covariate_pipeline(Jitter(), model).fit(X, y), X, y)
    assert np.isfinite(FUNCTIONS[name](covariate_pipeline(Jitter(), model), X, y)).all()


def test_a_random_step_keeps_its_fitted_draws():
    model, X, y = make_case("TwoStageDiD")
    pipeline = covariate_pipeline(RBFSampler(n_components=2), model).fit(X, y)
    assert skdid.wild_cluster_test(pipeline, X, y).estimate == pytest.approx(pipeline[-1].effect_)
    first, second = (bootstrap(pipeline, X, y, n_bootstrap=2, random_state=0) for _ in range(2))
    assert first.estimates.iloc[0] == pytest.approx(pipeline[-1].effect_)
    assert_allclose(first.replicates, second.replicates)


def test_other_data_is_never_taken_for_that_of_the_fit():
    model, X, y = make_case("TwoStageDiD")
    pipeline, half = covariate_pipeline(StandardScaler(), model).fit(X, y), X["unit"] < 30
    with pytest.raises(InputError, match="do not give the estimates"):
        skdid.wild_cluster_test(pipeline, X.assign(x0=X["z0"]), y)
    for rows, outcome in ((X[half], y[half]), (X, 2 * y)):
        with pytest.warns(DataWarning, match="not the rows and outcomes"):
            found = skdid.wild_cluster_test(pipeline, rows, outcome, n_bootstrap=99)
        assert found.estimate == pytest.approx(model.fit(rows, outcome).effect_)


def test_the_bootstrap_of_a_fit_keeps_its_folds():
    model, X, y = make_case("DoublyRobustATE")
    for each in (model.set_params(outcome_model=Ridge()), make_pipeline(clone(model))):
        estimate = skdid.compare([each.fit(X, y)]).iloc[0, 0]
        found = bootstrap(each, X, y, n_bootstrap=2, random_state=5)
        assert found.estimates.iloc[0] == pytest.approx(estimate)


def weights_decide():
    """The heavy rows follow x1 and the many light ones x0, so a weighted score prefers x1."""
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.normal(size=(600, 2)), columns=["x0", "x1"])
    X["d"], heavy = rng.integers(2, size=600), rng.random(600) < 0.2
    y = 3 * np.where(heavy, X["x1"], X["x0"]) + X["d"] + rng.normal(size=600)
    return X, y, np.where(heavy, 50, 1.0)


@pytest.mark.sampled
@pytest.mark.parametrize("request_", [None, True, "survey", False])
@pytest.mark.parametrize("still_on", [False, True])
def test_refits_route_the_weights_as_the_fit_did(request_, still_on):
    X, y, w = weights_decide()

    def search(grid):
        model = DoublyRobustATE(treatment="d")
        params = {"m__sample_weight": w}
        with sklearn.config_context(enable_metadata_routing=request_ is not None):
            if request_ is not None:
                model.set_fit_request(sample_weight=request_)
                params = dict.fromkeys(["sample_weight", *["survey"] * (request_ == "survey")], w)
            grid = {"m__covariates": grid}
            found = GridSearchCV(Pipeline([("m", model)]), grid, cv=2, scoring=neg_outcome_mse)
            return found.fit(X, y, **params)

    both = search([["x0"], ["x1"]])
    assert both.best_params_["m__covariates"] == ["x0" if request_ is None else "x1"]
    only = search([both.best_params_["m__covariates"]])
    with sklearn.config_context(enable_metadata_routing=still_on):
        found, expected = (
            bootstrap(each, X, y, sample_weight=w, n_bootstrap=2, random_state=0)
            for each in (both, only)
        )
        curve = skdid.specification_curve(both, {"cv": [2]}, X, y, sample_weight=w)
    assert_allclose(found.replicates, expected.replicates)
    assert_allclose([found.estimates["d"], curve["estimate"][0]], both.best_estimator_[-1].effect_)


def test_a_curve_gives_a_search_its_groups():
    model, X, y = make_case("DoublyRobustATE")
    search = GridSearchCV(model, {"clip": [0.01]}, cv=GroupKFold(2))
    curve = skdid.specification_curve(search, {}, X, y, groups=X["unit"])
    assert curve["estimate"][0] == pytest.approx(model.fit(X, y).effect_)


@pytest.mark.parametrize("routing", [False, True])
def test_scorers_in_a_dict_get_the_weights(routing):
    (X, y, w), cv = weights_decide(), KFold(2)
    scoring = {"y": neg_outcome_mse, "p": neg_propensity_log_loss}
    model, (train, test) = DoublyRobustATE(treatment="d"), next(cv.split(X))
    with sklearn.config_context(enable_metadata_routing=routing):
        model = model.set_fit_request(sample_weight=True) if routing else model
        search = GridSearchCV(model, {"clip": [0.01]}, scoring=scoring, refit="y", cv=cv)
        search.fit(X, y, sample_weight=w)
        together, alone = (
            permutation_importance(search, X, y, scoring=s, sample_weight=w, random_state=0)
            for s in (scoring, neg_outcome_mse)
        )
    assert_allclose(together["y"].importances, alone.importances)
    if routing or tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 7):
        model.fit(X.iloc[train], y.iloc[train], w[train])
        expected = neg_outcome_mse(model, X.iloc[test], y.iloc[test], w[test])
        assert search.cv_results_["split0_test_y"][0] == pytest.approx(expected)


@pytest.mark.parametrize("inside", ["bare", "pipeline", "search"])
def test_a_transformed_target_is_unwrapped(inside):
    model, X, y = make_case("TwoStageDiD")
    w, options = X["w"], {"n_bootstrap": 3, "random_state": 0, "interval": "studentized"}
    inner = covariate_pipeline(StandardScaler(), model) if inside == "pipeline" else model
    outer = TransformedTargetRegressor(inner, func=np.log, inverse_func=np.exp)
    if inside == "search":
        everything = [(np.arange(len(X)),) * 2]
        outer = GridSearchCV(outer, {}, cv=everything, scoring=skdid.metrics.neg_untreated_mse)
    outer.fit(X, np.exp(y), **{"model__" * (inside == "pipeline") + "sample_weight": w})
    model.fit(X, y, w)
    assert_allclose(skdid.compare([outer]), skdid.compare([model]))
    assert "TwoStageDiD" in skdid.report(outer)
    for function in (
        lambda *a: bootstrap(*a, sample_weight=w, **options).t_statistics,
        lambda *a: skdid.pretrend_test(*a, sample_weight=w).statistic,
        skdid.metrics.neg_untreated_mse,
    ):
        assert_allclose(function(outer, X, np.exp(y)), function(model, X, y))


def test_a_frozen_estimator_is_reported_and_never_changed():
    model, X, y = make_case("TwoStageDiD")
    frozen, before = FrozenEstimator(model.fit(X, y)), pickle.dumps(model)
    assert skdid.report(frozen) == skdid.report(model)
    assert bootstrap(frozen, X, y, n_bootstrap=2).estimates.iloc[0] == pytest.approx(model.effect_)
    with pytest.raises(ParameterError, match="out of FrozenEstimator"):
        bootstrap(make_pipeline(frozen), X, y, n_bootstrap=2)
    assert pickle.dumps(model) == before


def test_a_step_that_works_in_place_never_gets_the_callers_array():
    X, y, _ = weights_decide()
    array = 5 * X[["x0", "x1"]].to_numpy() + 3
    pipeline = make_pipeline(StandardScaler(copy=False), WithinFE()).fit(array.copy(), y)
    given = array.copy()
    bootstrap(pipeline, given, y, n_bootstrap=2)
    skdid.specification_curve(pipeline, {}, given, y, "x0")
    assert_allclose(given, array, rtol=0)


CONTAINERS = {
    "pandas": lambda d: d.set_axis(d.index[::-1] // 2),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda d: pl.from_pandas(d).with_columns(pl.col("time", "cohort").cast(pl.Date)),
    "pyarrow": pa.table,
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_dates_stay_dates_through_a_covariate_pipeline(container):
    model, X, y = make_case("TwoStageDiD")
    model.set_params(second_stage="event_study", anticipation=1, horizon=(None, 2))
    months = (np.datetime64("2020-01") + X[["time", "cohort"]].to_numpy(int)).astype("M8[s]")
    dated = X.assign(time=months[:, 0], cohort=pd.Series(months[:, 1]).where(X["cohort"] > 0))
    data, y = CONTAINERS[container](dated), y.to_numpy()
    pipeline = covariate_pipeline(StandardScaler(), model).fit(data, y)
    pd.testing.assert_frame_equal(pipeline[-1].summary(), model.fit(X, y).summary())
    assert_allclose(pipeline.predict(data), model.predict(X))


@pytest.mark.parametrize(
    "encoder",
    [
        OneHotEncoder(drop="first"),
        ColumnTransformer([("k", OneHotEncoder(drop="first"), ["kind"])], sparse_threshold=1),
        make_pipeline(OneHotEncoder(drop="first"), StandardScaler(with_mean=False)),
        FunctionTransformer(),
    ],
)
def test_sparse_encoders_work_and_stay_as_they_were(panel, encoder):
    model = TwoStageDiD(unit="unit", time="time", cohort="cohort", covariates="kind")
    before = pickle.dumps(encoder)
    pipeline = covariate_pipeline("passthrough", model).set_params(prepare__covariates=encoder)
    for each in (pipeline, covariate_pipeline(encoder, model)):
        assert_allclose(
            each.fit(panel, panel["y"]).predict(panel), model.fit(panel, panel["y"]).predict(panel)
        )
        assert list(each[0].get_feature_names_out()) == list(each[0].transform(panel))
        assert type(each[0].named_transformers_["covariates"]) is type(encoder)
    assert pickle.dumps(encoder) == before


@pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
def test_a_transformer_that_is_always_sparse_works(panel):
    model = TwoStageDiD(unit="unit", time="time", cohort="cohort", covariates="x0")
    trees = RandomTreesEmbedding(1, max_depth=1, random_state=0)
    leaf = panel.assign(x0=clone(trees).fit_transform(panel[["x0"]]).toarray()[:, 0])
    found = covariate_pipeline(trees, model).fit(panel, panel["y"])[-1].effect_
    assert found == pytest.approx(model.fit(leaf, panel["y"]).effect_)


def test_a_covariate_may_have_a_role_too(panel):
    model = WithinFE(absorb="unit", covariates=["x0", "time"], cluster="time")
    pipeline = covariate_pipeline(StandardScaler(), model).fit(panel, panel["y"])
    pipeline = pickle.loads(pickle.dumps(pipeline))
    tables = [each.summary()["statistic"] for each in (pipeline[-1], model.fit(panel, panel["y"]))]
    pd.testing.assert_series_equal(*tables)
    assert_allclose(pipeline.predict(panel), model.predict(panel))
    assert bootstrap(pipeline, panel, panel["y"], n_bootstrap=2).n_failed == 0


def test_a_covariate_pipeline_follows_a_change_of_roles(panel):
    model = WithinFE(absorb=["unit", "time"], covariates=["treated", "x0"], cluster="state")
    grid = {"absorb": [["unit"], ["unit", "firm"]], "cluster": [None, "unit"]}
    pipeline = covariate_pipeline(FunctionTransformer(), model)
    found, expected = (
        skdid.specification_curve(each, {prefix + k: v for k, v in grid.items()}, panel, "y", "x0")
        for each, prefix in ((pipeline, "model__"), (model, ""))
    )
    assert_allclose(found[["estimate", "std_error"]], expected[["estimate", "std_error"]])


def test_collinear_single_precision_columns_are_named_before_a_transformer_hides_them(panel):
    data = panel.assign(weeks=panel["w"] / 52, months=panel["w"] / 12)
    data = data.astype({"weeks": "float32", "months": "float32"})
    model = WithinFE(covariates=["treated", "weeks", "months"])
    with pytest.warns(skdid.exceptions.CollinearityWarning) as caught:
        covariate_pipeline(StandardScaler(), model).fit(data, "y")
    assert "'months': collinear" in str(caught[0].message)
