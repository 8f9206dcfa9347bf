"""A Pipeline or a subclass never changes the model in silence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OrdinalEncoder, StandardScaler

import skdid
from skdid import PartiallyLinear, WithinFE, covariate_pipeline
from skdid.exceptions import DataWarning, InferenceWarning, InputError, ParameterError
from skdid.model_selection import NuisanceSearchCV

X = ["x0", "x1"]


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 4)), columns=[*X, "d", "y"])
    return data.eval("d = 2 * d + x0\ny = y + d + x0")


def by_hand(step, model):
    return make_pipeline(step, model).set_output(transform="pandas")


@pytest.mark.parametrize("covariates", [None, [*X, "y"]])
def test_the_outcome_is_no_covariate_of_a_covariate_pipeline(data, covariates):
    pipeline = covariate_pipeline(PCA(2), PartiallyLinear(treatment="d", covariates=covariates))
    with pytest.raises(InputError, match="'y', among the covariates, is equal to y"):
        pipeline.fit(data, data["y"].to_numpy(np.float32))


@pytest.mark.parametrize("is_array", [False, True])
def test_the_outcome_is_found_behind_any_step(data, is_array):
    step = make_column_transformer(("passthrough", [2]), (PCA(2), [0, 1, 3]))
    with pytest.warns(DataWarning, match="of X is y or its source"):
        make_pipeline(step, PartiallyLinear(treatment=0)).fit(
            data.to_numpy() if is_array else data, data["y"]
        )


def test_the_outcome_is_found_behind_a_transformed_target(data):
    model = PartiallyLinear(treatment="d")
    wrapper = TransformedTargetRegressor(model, func=np.arcsinh, inverse_func=np.sinh)
    with pytest.warns(DataWarning, match="takes the effect away"):
        wrapper.fit(data, data["y"])


@pytest.mark.parametrize("unit", ["position // 4", "position % 100"])
def test_a_lag_or_a_first_value_of_the_outcome_is_a_fair_covariate(data, unit):
    def add_history(rows):
        by_unit = rows.groupby("unit")["y"]
        return rows.assign(lag=by_unit.shift(fill_value=0), first=by_unit.transform("first"))

    model = PartiallyLinear(treatment="d", covariates=["lag", "first"])
    pipeline = make_pipeline(FunctionTransformer(add_history), model)
    data = data.assign(position=data.index, unused=data["x0"].mask(data.index == 8))
    assert not pipeline.fit(data.assign(unit=data.eval(unit)), data["y"])[-1].notes_


@pytest.mark.parametrize("off", ["passthrough", None])
@pytest.mark.parametrize("covariates", [["x0"], "~ x0 * x1"])
def test_a_step_that_is_switched_off_keeps_the_covariates(data, off, covariates):
    model = PartiallyLinear(treatment="d", covariates=covariates)
    pipeline = covariate_pipeline(StandardScaler(), model)
    data["mediator"] = data["y"] + data["x1"]
    search = GridSearchCV(pipeline, {"prepare": [off]}, cv=2).fit(data, data["y"])
    assert_allclose(search.best_estimator_[-1].summary(), model.fit(data, "y").summary())
    with pytest.warns(DataWarning, match="every column without a role"):
        pipeline.set_params(prepare=FunctionTransformer()).fit(data[[*X, "d"]], data["y"])


def test_a_role_that_a_step_changed(data):
    features = data[["d", *X]]
    scaled = by_hand(StandardScaler(), PartiallyLinear(treatment="d"))
    for call in (
        lambda: scaled.fit(features, data["y"]),
        lambda: skdid.bootstrap(clone(scaled), features, data["y"], n_bootstrap=2),
        lambda: make_pipeline(StandardScaler(), PartiallyLinear(treatment=0)).fit(
            features.to_numpy(), data["y"]
        ),
    ):
        with pytest.warns(DataWarning, match=r"changed the values of '(d|x0)' \(treatment\)"):
            call()


def test_other_codes_types_and_places_of_a_role_change_nothing(data):
    data["site"] = (data.index % 40).astype(str)
    step = make_column_transformer(
        (OrdinalEncoder(), ["site"]),
        (FunctionTransformer(lambda rows: rows.astype("float32")), ["d", *X]),
        verbose_feature_names_out=False,
    )
    pipeline = by_hand(step, PartiallyLinear(treatment="d", cluster="site"))
    assert not pipeline.fit(data, data["y"])[-1].notes_
    reversing = make_pipeline(FunctionTransformer(np.fliplr), PartiallyLinear(treatment=0))
    assert not reversing.fit(data[[*X, "d"]].to_numpy(), data["y"])[-1].notes_


class Scaler(TransformerMixin, BaseEstimator):
    """Scales by what it learns from y, if it is given y, or else at random."""

    def __init__(self, reads_y):
        self.reads_y = reads_y

    def fit(self, X, y=None):
        given = 1.0 if y is None else np.std(y)
        self.scale_ = given if self.reads_y else np.random.default_rng().uniform(1, 2)
        return self

    def transform(self, X):
        return X * self.scale_


@pytest.mark.parametrize("step", [SelectKBest(f_regression, k=1), Scaler(reads_y=True)])
def test_a_step_that_learns_from_y(data, step):
    model = PartiallyLinear(treatment="d", covariates=X)
    with pytest.warns(InferenceWarning, match=f"'{type(step).__name__}'\\) learns from y"):
        covariate_pipeline(make_pipeline(StandardScaler(), step), model).fit(data, "y")
    inside = make_pipeline(step, Ridge())
    assert not model.set_params(outcome_model=inside, treatment_model=inside).fit(data, "y").notes_


@pytest.mark.parametrize("step", [Scaler(reads_y=False), SelectKBest(f_regression, k="all")])
def test_a_random_step_does_not_nor_one_that_keeps_all(data, step):
    pipeline = covariate_pipeline(step, WithinFE(covariates=X))
    assert not pipeline.fit(data, "y")[-1].notes_


class Winsorised(PartiallyLinear):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, y.clip(-2, 2), sample_weight)


class Doubled(PartiallyLinear):
    def fit(self, X, y):
        super().fit(X, y).coef_ *= 2
        return self


class Clustered(PartiallyLinear):
    def fit(self, X, y, sample_weight=None):
        self.cluster = "site"
        return super().fit(X.assign(site=X.index % 40), y, sample_weight)


class Cautious(PartiallyLinear):
    def fit(self, X, y, sample_weight=None):
        super().fit(X, y, sample_weight).stderr_ *= 2
        return self


class Counted(PartiallyLinear):
    def fit(self, X, y):
        self.n_given = len(X)
        return super().fit(X, y)


FUNCTIONS = {
    "bootstrap": lambda model, *data: skdid.bootstrap(model, *data, n_bootstrap=2),
    "sensitivity": skdid.sensitivity,
    "in a Pipeline": lambda model, X, y: skdid.sensitivity(make_pipeline(model).fit(X, y), X, y),
    "search": lambda model, *data: NuisanceSearchCV(model, {"outcome_model": [None]}).fit(*data),
}


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_subclass_is_refused_if_its_own_fit_matters(data, function):
    options = {"treatment": "d", "covariates": X}
    FUNCTIONS[function](Counted(**options), data, data["y"])
    for kind in (Winsorised, Doubled, Clustered, Cautious):
        with pytest.raises(ParameterError, match=f"{kind.__name__} has a fit of its own"):
            FUNCTIONS[function](kind(**options), data, data["y"])


def test_a_curve_goes_through_a_subclass_s_fit(data):
    class Shifted(PartiallyLinear):
        def fit(self, X, y, sample_weight=None):
            return super().fit(X, y + X["d"], sample_weight)

    model = Shifted(treatment="d", covariates=X)
    curve = skdid.specification_curve(model, {"covariates": [X]}, data, data["y"])
    assert curve["estimate"].item() == pytest.approx(model.fit(data, data["y"]).effect_)


@pytest.mark.parametrize("transform", [np.arcsinh, np.negative, np.signbit])
@pytest.mark.parametrize("name", ["y", "other", None])
def test_the_source_of_a_transformed_outcome_is_no_silent_covariate(data, transform, name):
    model = PartiallyLinear(treatment="d")
    for estimator in (model, covariate_pipeline(PCA(2), model)):
        with pytest.warns(DataWarning, match="Adjusting for .* takes the effect away"):
            estimator.fit(data, transform(data["y"].clip(-3)).rename(name))


@pytest.mark.parametrize("n_units", [100, 600, 900])
def test_a_baseline_outcome_is_not_taken_for_its_source(n_units):
    panel = skdid.datasets.make_linear_panel(n_units, n_periods=4, random_state=0)
    X = panel[["x0"]].assign(baseline=panel.groupby("unit")["y"].transform("first"))
    assert not WithinFE().fit(X, panel["y"]).notes_


def test_a_few_rows_may_rise_together_by_chance(data):
    rows = data[:12].assign(x0=np.arange(12))
    model = WithinFE(cov_type="iid")
    assert not model.fit(rows[X], np.exp(rows["x0"] / 4).rename("growth")).notes_


def test_a_covariate_pipeline_is_scored_with_y_by_name(data):
    pipeline = covariate_pipeline(PCA(2), PartiallyLinear(treatment="d")).fit(data, "y")
    assert pipeline.score(data, "y") == pipeline.score(data, data["y"])
    scorer = skdid.metrics.neg_nuisance_loss
    assert scorer(pipeline, data, "y") == scorer(pipeline, data, data["y"])
