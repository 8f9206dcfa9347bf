"""What every public estimator promises."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import skdid
from skdid._data import reader
from skdid._learning import builtin
from skdid._linalg import absorb, groups, least_squares, tall
from skdid._utils import threads
from skdid.exceptions import CollinearityWarning, DroppedRowsWarning, InputError, ParameterError
from skdid.panel._glm import fit as glm_fit
from tests.cases import SPECIFICATIONS, make_case, require_covariates, with_labels

pytestmark = pytest.mark.parametrize("name", SPECIFICATIONS)
COLUMNS = ["estimate", "std_error", "statistic", "df", "p_value", "ci_low", "ci_high"]


def assert_same_fit(model, expected):
    assert_allclose(model.coef_, expected.coef_, rtol=1e-7, atol=1e-10)
    assert_allclose(model.vcov_, expected.vcov_, rtol=1e-6, atol=1e-12)
    assert_allclose(model.df_, expected.df_)
    assert (model.n_obs_, model.n_clusters_) == (expected.n_obs_, expected.n_clusters_)


def test_shared_attributes(name):
    model, X, y = make_case(name)
    for method in (model.summary, lambda: model.predict(X)):
        with pytest.raises(NotFittedError):
            method()
    assert model.fit(X, y) is model
    k = len(model.coef_)
    assert model.coef_names_.shape == model.stderr_.shape == model.df_.shape == (k,)
    assert_allclose(np.diag(model.vcov_), model.stderr_**2)
    assert_array_equal(model.vcov_, model.vcov_.T)
    assert model.sample_mask_.shape == (len(X),)
    assert 0 < model.n_obs_ <= model.sample_mask_.sum()
    table = model.summary()
    assert list(table) == COLUMNS
    assert list(table.index[:k]) == list(model.coef_names_)
    assert np.isfinite(table.drop(columns="df")).all(axis=None)
    assert_allclose(model.lincom(np.eye(k)[0]), table.iloc[0])
    assert model.wald_test(model.coef_names_[:1]).p_value == pytest.approx(table["p_value"].iloc[0])
    assert_allclose(model.conf_int(0.1), model.summary(0.1)[["ci_low", "ci_high"]])
    assert model.predict(X).shape == (len(X),)
    assert np.isfinite(model.score(X, y))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
@pytest.mark.parametrize("cov_type", ["auto", "bootstrap"])
def test_workers_change_nothing(name, cov_type):
    model, X, y = make_case(name)
    model.set_params(cov_type=cov_type, n_bootstrap=4, random_state=0)
    assert_same_fit(clone(model).set_params(n_jobs=2).fit(X, y), model.fit(X, y))


@pytest.mark.parametrize("order", ["sorted", "shuffled"])
def test_the_blocks_and_threads_of_large_data_change_nothing(name, order, monkeypatch):
    model, X, y = make_case(name)
    X = X if order == "sorted" else X.sample(frac=1, random_state=0)
    y, weights = y[X.index], 1 + X["unit"] % 3
    expected = clone(model).fit(X, y, weights)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    for module in (absorb, groups, least_squares, reader, threads, glm_fit):
        monkeypatch.setattr(module, "MIN_ROWS", 0)
    sizes = {"_SERIAL_PRODUCTS": 800, "_SERIAL_DOT": 50, "_MIN_BLOCK": 2, "_MIN_PASS": 50}
    for constant, size in sizes.items():
        monkeypatch.setattr(tall, constant, size)
    assert_same_fit(model.fit(X, y, weights), expected)
    assert_allclose(model.predict(X), expected.predict(X), atol=1e-7)
    for table in {"balance_", "losses_", "first_stage_"} & set(vars(model)):
        assert_allclose(getattr(model, table), getattr(expected, table), atol=1e-9)


def test_the_paths_for_many_columns_change_nothing(name, monkeypatch):
    model, X, y = make_case(name)
    weights = 1 + X["unit"] % 3
    expected = clone(model).fit(X, y, weights)
    for module in (absorb, builtin):
        monkeypatch.setattr(module, "WIDE", 0)
    assert_same_fit(model.fit(X, y, weights), expected)


def test_clone_and_pickle(name):
    model, X, y = make_case(name)
    model.fit(X, y)
    for copy in (pickle.loads(pickle.dumps(model)), clone(model).fit(X, y)):
        assert_array_equal(copy.summary(), model.summary())
        assert_array_equal(copy.predict(X), model.predict(X))


def test_a_fit_keeps_no_training_rows(name):
    model, X, y = make_case(name)
    stored = pickle.dumps(model.fit(X, y))
    assert X["x0"].to_numpy()[40:41].tobytes() not in stored
    assert y.to_numpy(float)[40:44].tobytes() not in stored


CONTAINERS = {
    "odd index": lambda d: d.set_axis([f"r{i % 9}" for i in range(len(d))]),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda d: d.astype(object),
    "float32": lambda d: d.astype(np.float32),
    "categorical ids": lambda d: d.astype(dict.fromkeys(["unit", "time", "state"], "category")),
    "polars": pl.from_pandas,
    "pyarrow": pa.Table.from_pandas,
}


@pytest.mark.sampled
@pytest.mark.parametrize("container", CONTAINERS)
def test_any_container(name, container):
    model, X, y = make_case(name)
    expected = clone(model).fit(X, y)
    data = CONTAINERS[container](X.assign(y=y))
    assert_same_fit(model.fit(data, data["y"]), expected)
    assert_allclose(model.predict(data), expected.predict(X), atol=1e-8)
    assert_allclose(model.predict(X[X.columns[::-1]]), expected.predict(X), atol=1e-8)


@pytest.mark.parametrize("convert", [np.asarray, lambda X: X.to_numpy().tolist()])
def test_arrays_by_position(name, convert):
    model, X, y = make_case(name)
    by_position = with_labels(model, {label: j for j, label in enumerate(X)})
    assert_same_fit(by_position.fit(convert(X), list(y)), model.fit(X, y))
    assert_allclose(by_position.predict(convert(X)), model.predict(X), atol=1e-8)


@pytest.mark.sampled
@settings(max_examples=5)
@given(seed=st.integers(0, 1000), scale=st.floats(1e-9, 1e9))
def test_row_order_names_and_weight_scale_do_not_matter(name, seed, scale):
    model, X, y = make_case(name, seed)
    weights = X.groupby("unit")["w"].transform("first")
    expected = clone(model).fit(X, y, weights)
    order = np.random.default_rng(seed).permutation(len(X))
    labels = {label: f"{j} <odd> name" if j % 2 else -j for j, label in enumerate(X)}
    X = X.assign(unit=X["unit"] * 7 - 100).rename(columns=labels)
    model = with_labels(model, labels).fit(
        X.iloc[order], y.iloc[order], scale * weights.iloc[order]
    )
    assert_same_fit(model, expected)


def test_inputs_are_not_changed(name):
    model, X, y = make_case(name)
    array, outcome, weights = X.to_numpy(float), y.to_numpy(copy=True), np.full(len(X), 2.0)
    model = with_labels(model, {label: j for j, label in enumerate(X)})
    model.fit(array := np.asfortranarray(array), outcome, weights).predict(array)
    assert_array_equal(array, X)
    assert_array_equal(outcome, y)
    assert_array_equal(weights, 2)


def test_missing_values_and_zero_weights_drop_rows_from_everything(name):
    model, X, y = make_case(name)
    gone = X["unit"].isin([3, 4, 5])
    expected = clone(model).fit(X[~gone], y[~gone])
    assert_same_fit(model.fit(X, y, 1.0 * ~gone), expected)
    X = X.assign(
        x0=X["x0"].mask(X["unit"] == 3), unit=X["unit"].mask(X["unit"] == 4), unused=np.nan
    )
    y = y.mask(X["unit"] == 5)
    with pytest.warns(DroppedRowsWarning) as caught:
        assert_same_fit(model.fit(X, y), expected)
    (message,) = [str(w.message) for w in caught if "missing" in str(w.message)]
    assert all(part in message for part in ("21 rows", "'x0'", "'unit'", "'y'"))
    assert not model.sample_mask_[gone].any()
    with pytest.raises(InputError, match="21 rows"):
        model.set_params(missing="raise").fit(X, y)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, y: (X.assign(x0=X["x0"].mask(X.index == 3, np.inf)), y), "'x0' holds infinity"),
        (lambda X, y: (X.assign(x0=y), y), "'x0'.*equal to y"),
        (lambda X, y: (X.assign(x0="1,234"), y), "'x0' is text.*'1,234'"),
        (lambda X, y: (X, y[::-1]), "index of y"),
        (lambda X, y: (X.drop(columns="unit"), y), "'unit'"),
    ],
)
def test_bad_input(name, spoil, message):
    if "equal to y" in message:
        require_covariates(name)
    model, X, y = make_case(name)
    with pytest.raises(InputError, match=message):
        model.fit(*spoil(X, y))


def test_a_collinear_covariate_is_named_and_changes_nothing(name):
    require_covariates(name)
    model, X, y = make_case(name)
    expected = clone(model).fit(X, y).summary()
    model.set_params(covariates=[*model.covariates, "twin"])
    with pytest.warns(CollinearityWarning, match="'twin'"):
        model.fit(X.assign(twin=-3 * X["x0"]), y)
    assert_allclose(model.summary().loc[expected.index], expected, rtol=1e-6, atol=1e-10)


def test_nearly_collinear_covariates_cost_the_other_terms_no_accuracy(name):
    require_covariates(name)
    model, X, y = make_case(name)
    model.set_params(covariates=list(dict.fromkeys(["x0", "x1", *model.covariates])))
    expected = clone(model).fit(X, y).summary()[["estimate", "std_error"]]
    found = model.fit(X.assign(x1=X["x0"] + 1e-6 * X["x1"]), y).summary()[list(expected)]
    found.loc[found.index == "x1"] *= 1e-6
    gaps = (found - expected).div(expected["std_error"], axis=0).drop("x0", errors="ignore")
    # The condition number of 1e6 magnifies the rounding of a sum over the rows. Normal equations
    # would square it, and miss this bound by a factor of a thousand.
    assert_allclose(gaps, 0, atol=1e6 * len(X) * np.finfo(float).eps)


def test_no_parameter_takes_nonsense(name):
    model, X, y = make_case(name)
    for parameter in model.get_params(deep=False):
        with pytest.raises((InputError, ParameterError), match=f"{parameter}|nonsense"):
            clone(model).set_params(**{parameter: "nonsense"}).fit(X, y)


def scaled(model):
    scaler = ColumnTransformer(
        [("scale", StandardScaler(), ["x0"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    return make_pipeline(scaler.set_output(transform="pandas"), model)


@pytest.mark.slow
@pytest.mark.parametrize("routing", [False, True])
def test_pipeline_search_and_cross_validation(name, routing):
    model, X, y = make_case(name)
    w, cv = X.groupby("unit")["w"].transform("first"), list(GroupKFold(2).split(X, y, X["unit"]))
    expected = clone(model).fit(X, y, w)
    step, key = name.lower(), "sample_weight"
    with sklearn.config_context(enable_metadata_routing=routing), warnings.catch_warnings():
        warnings.simplefilter("ignore", skdid.exceptions.SkdidWarning)
        pipeline = scaled(model)
        if routing:
            model.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
            pipeline[0].transformers[0][1].set_fit_request(sample_weight=False)
            pipeline.set_score_request(sample_weight=True)  # scikit-learn 1.6 asks for this too.
        params = {key if routing else f"{step}__{key}": w}
        grid = {f"{step}__covariates": [model.covariates, model.covariates[1:]]}
        if not model.covariates:
            grid = {f"{step}__horizon": [2, 1]}
        search = GridSearchCV(pipeline, grid, cv=cv, error_score="raise").fit(X, y, **params)
        fitted = clone(pipeline).fit(X, y, **params)
        predicted = cross_val_predict(model, X, y, cv=cv, params={key: w})
        train, test = cv[0]
        by_hand = (
            clone(model).fit(X.iloc[train], y.iloc[train], w.iloc[train]).predict(X.iloc[test])
        )
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert len(set(search.cv_results_["mean_test_score"])) == 2
    assert_allclose(fitted.predict(X), expected.predict(X), atol=1e-6)
    assert_allclose(predicted[test], by_hand)


def test_a_role_that_a_pipeline_lost_shows_the_mend(name):
    model, X, y = make_case(name)
    for scaler in (StandardScaler(), StandardScaler().set_output(transform="pandas")):
        with pytest.raises(InputError, match="passthrough"):
            make_pipeline(scaler, model).fit(X, pd.Series(y))


@pytest.mark.slow
def test_reports_and_resampling_take_a_pipeline_or_a_search(name):
    model, X, y = make_case(name)
    cv = list(GroupKFold(2).split(X, y, X["unit"]))
    pipeline = Pipeline([("prepare", FunctionTransformer()), ("model", model)])
    if model.covariates:
        pipeline = skdid.covariate_pipeline(FunctionTransformer(), model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skdid.exceptions.SkdidWarning)
        search = GridSearchCV(pipeline, {"model__missing": ["drop"]}, cv=cv, error_score="raise")
        models = [model.fit(X, y), pipeline.fit(X, y), search.fit(X, y)]
        term, seed = model.coef_names_[-1], {"random_state": 0}
        results = [
            [
                *skdid.bootstrap(each, X, y, n_bootstrap=3, **seed).replicates[term],
                skdid.placebo_size(each, X, y, term, n_draws=5, alpha=0.5, **seed).iloc[0, 0],
                skdid.specification_curve(each, {}, X, y, term)["std_error"].item(),
            ]
            for each in models
        ]
    assert np.isfinite(results).all()
    assert_allclose(results[1:], [results[0]] * 2, rtol=1e-6)
    assert skdid.compare(models).round(9).nunique(axis=1).max() == 1
    plain, of_pipeline, of_search = map(skdid.report, models)
    assert plain == of_pipeline == re.sub(r"(?s)\n\nSearch: .*?(?=\n\n|\Z)", "", of_search)
    assert "\n\nSearch: " in of_search


@pytest.mark.slow
def test_every_estimator_has_the_cluster_tools(name):
    if name == "SyntheticDiD":
        pytest.skip("it has no scores, and a jackknife of its own; test_synthetic.py covers those")
    model, X, y = make_case(name)
    stderr = model.set_params(cluster="state").fit(X, y).stderr_[0]
    term, estimate = model.coef_names_[0], model.coef_[0]
    test = skdid.wild_cluster_test(model, X, y, term, n_bootstrap=499, random_state=0)
    assert test.ci_low < estimate < test.ci_high
    assert 2.5 * stderr < test.ci_high - test.ci_low < 9 * stderr
    influence = skdid.cluster_diagnostics(model, X, y, term).clusters["influence"]
    jackknife = model.set_params(cov_type="jackknife").fit(X, y).stderr_[0]
    assert jackknife == pytest.approx(np.sqrt(15 / 16 * np.square(influence).sum()))
    assert 0.6 * stderr < jackknife < 1.8 * stderr
    model.set_params(cov_type="bootstrap", n_bootstrap=40, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skdid.exceptions.FailedReplicatesWarning)
        assert 0.5 * stderr < model.fit(X, y).stderr_[0] < 2.5 * stderr
    assert np.isnan(model.set_params(cov_type="none").fit(X, y).stderr_).all()
