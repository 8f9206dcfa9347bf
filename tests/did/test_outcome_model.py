"""TwoStageDiD with a learner in its first stage."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures

from skdid import TwoStageDiD, wild_cluster_test
from skdid.datasets import make_staggered_panel
from skdid.exceptions import ParameterError


def did(**options):
    defaults = {"covariates": ["x0", "x1"], "cov_type": "none"}
    return TwoStageDiD(unit="unit", time="time", cohort="cohort", **defaults | options)


@pytest.mark.parametrize("mode", ["static", "event_study"])
def test_linear_regression_equals_the_built_in_model(panel, mode):
    options = {"second_stage": mode, "n_bootstrap": 12, "random_state": 0}
    expected = did(**options, cov_type="bootstrap").fit(panel, panel["y"], panel["w"])
    model = did(**options, cov_type="auto", outcome_model=LinearRegression())
    model.fit(panel, panel["y"], panel["w"])
    assert model.cov_type_ == "bootstrap"
    assert_allclose(model.summary(), expected.summary(), rtol=1e-7)
    assert_allclose(model.predict(panel), expected.predict(panel), atol=1e-9)
    assert_allclose(model.outcome_model_.coef_, expected.first_stage_coef_)


@pytest.mark.parametrize("routing", [False, True])
def test_a_pipeline_gets_the_frame_and_the_weights_and_converges(panel, routing):
    features = make_column_transformer(
        (OneHotEncoder(drop="first"), ["kind"]), (PolynomialFeatures(include_bias=False), ["x0"])
    )
    model = did(
        covariates=["x0", "kind"], outcome_model=make_pipeline(features, LinearRegression())
    )
    with sklearn.config_context(enable_metadata_routing=routing):
        model.fit(panel, panel["y"], panel["w"])
    expected = did(covariates=["x0", "square", "kind"])
    expected.fit(panel.assign(square=panel["x0"] ** 2), panel["y"], panel["w"])
    assert model.effect_ == pytest.approx(expected.effect_, rel=1e-7)


def test_treated_outcomes_never_reach_the_first_stage(panel):
    model = did(outcome_model=ExtraTreesRegressor(3, min_samples_leaf=9), random_state=0)
    untreated, effect = model.fit(panel, panel["y"]).predict_untreated(panel), model.effect_
    model.fit(panel, panel["y"] + 5 * panel["treated"])
    assert_array_equal(model.predict_untreated(panel), untreated)
    assert model.effect_ == pytest.approx(effect + 5)


def test_a_learner_removes_the_bias_of_a_linear_model():
    data = make_staggered_panel(800, n_covariates=2, noise=0.3, random_state=0)
    data["x0"] += data["treated"]  # Few untreated rows are as far out as the typical treated one.
    y, truth = (
        data["y"] + 2 * np.tanh(2 * data["x0"]) - 0.5 * (data["x0"] - data["treated"]),
        data["effect"][data["treated"] == 1].mean(),
    )
    learner = HistGradientBoostingRegressor(max_iter=60, max_depth=3, learning_rate=0.2)
    assert abs(did().fit(data, y).effect_ - truth) > 0.12
    assert abs(did(outcome_model=learner).fit(data, y).effect_ - truth) < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "CR0"}, "no valid analytic variance"),
        ({"first_stage": "all"}, "first_stage='untreated'"),
        ({"covariates": []}, "needs covariates"),
        ({"outcome_model": LogisticRegression()}, "must be a regressor"),
        ({"outcome_model": KNeighborsRegressor()}, "weights cannot reach"),
    ],
)
def test_refusals(panel, options, message):
    with pytest.raises(ParameterError, match=message):
        did(**{"outcome_model": LinearRegression()} | options).fit(panel, panel["y"], panel["w"])


def test_the_wild_test_is_refused(panel):
    with pytest.raises(ParameterError, match="no valid scores"):
        wild_cluster_test(did(outcome_model=LinearRegression()), panel, panel["y"])
