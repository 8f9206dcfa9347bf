"""Pipelines, splitters, scorers and specification curves."""

import pickle

import numpy as np
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.tree import DecisionTreeRegressor

from skdid import (
    TSLS,
    DifferenceInDifferences,
    DoublyRobustATE,
    TwoStageDiD,
    WithinFE,
    covariate_pipeline,
    metrics,
    specification_curve,
)
from skdid.datasets import make_confounded, make_iv, make_staggered_panel, make_two_periods
from skdid.exceptions import FailedReplicatesWarning, ParameterError
from skdid.model_selection import ForwardSplit, UntreatedKFold
from tests import dense
from tests.samples import make_panel

ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}
X = ["x0", "x1", "x2"]


@pytest.mark.parametrize("listed", [True, False])
def test_a_covariate_pipeline_transforms_only_the_covariates(panel, listed):
    model = WithinFE(
        absorb=["unit", ("region", "time")], covariates=["x0"] if listed else None, cluster="state"
    )
    data = panel if listed else panel[["x0", "time", "unit", "state", "region"]]
    pipeline = covariate_pipeline(PolynomialFeatures(include_bias=False), model)
    pipeline = pickle.loads(pickle.dumps(clone(pipeline).fit(data, panel["y"])))
    model.set_params(covariates=["x0", "square"]).fit(
        panel.assign(square=panel["x0"] ** 2), panel["y"]
    )
    assert_allclose(pipeline[-1].summary(), model.summary())
    with pytest.raises(ParameterError, match="named by text"):
        covariate_pipeline(StandardScaler(), WithinFE(absorb=0))


@given(st.integers(0, 1000), st.sampled_from([None, ["unit", ("region", "time")], "unit"]))
def test_held_out_rows_are_untreated_and_stay_identified(seed, absorb):
    data = make_panel(seed, n_units=14, missing_share=0.35).sample(frac=1, random_state=seed)
    design = dense.dummies(
        data, ["unit", "time"] if absorb is None else np.atleast_1d(np.array(absorb, object))
    )
    untreated = ((data["cohort"] == 0) | (data["time"] < data["cohort"] - 1)).to_numpy()
    cv = UntreatedKFold(2, **ROLES, absorb=absorb, anticipation=1, random_state=seed)
    tested, rank = [], np.linalg.matrix_rank(design[untreated])
    for train, test in cv.split(data):
        assert untreated[test].all()
        assert_array_equal(np.sort([*train, *test]), range(len(data)))
        assert np.linalg.matrix_rank(design[train[untreated[train]]]) == rank
        tested += list(test)
    assert len(set(tested)) == len(tested) == untreated.sum() - rank


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize("learner", [None, LinearRegression()])
def test_a_unit_with_one_training_row_is_still_predicted(learner):
    data = make_staggered_panel(40, 2, n_covariates=1, never_treated=0.6, random_state=0)
    model = TwoStageDiD(**ROLES, covariates="x0", outcome_model=learner, cov_type="none")
    train, test = next(UntreatedKFold(2, **ROLES, random_state=0).split(data))
    assert model.fit(data.iloc[train], data["y"].iloc[train]).n_obs_ < len(train)
    untreated = data.iloc[train].query("treated == 0")
    expected = WithinFE(absorb=["unit", "time"], covariates="x0").fit(untreated, untreated["y"])
    assert_allclose(model.predict_untreated(data.iloc[test]), expected.predict(data.iloc[test]))


def test_forward_splits_keep_periods_whole_and_in_order(panel):
    data = panel.sample(frac=1, random_state=0).assign(
        month=lambda d: "2004-" + (d["time"] + 5).astype(str)
    )
    splits = ForwardSplit(2, time="month", test_periods=2, gap=1).split(data)
    periods = [[sorted(set(data["time"].iloc[rows])) for rows in split] for split in splits]
    assert periods == [[[1, 2], [4, 5]], [[1, 2, 3, 4], [6, 7]]]
    with pytest.raises(ParameterError, match="none to train on"):
        list(ForwardSplit(7, time="time").split(data))


@pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
def test_a_search_finds_the_right_untreated_model():
    right = {"absorb": ["unit", "time"], "covariates": ["x0", "x0^2"]}
    for seed in range(3):
        data = make_staggered_panel(150, n_covariates=1, random_state=seed).eval(
            "region = unit % 10"
        )
        y = data["y"] + 0.4 * data["x0"] ** 2 + 5 * data["treated"] * data["x0"] ** 3
        powers = {f"x0^{k}": data["x0"] ** k for k in range(2, 10)}
        data, rich = data.assign(**powers), ["unit", ("region", "time")]
        grid = {
            "absorb": [["cohort", "time"], ["unit", "time"], rich],
            "covariates": [["x0"], ["x0", "x0^2"], ["x0", *powers]],
        }
        cv = UntreatedKFold(3, **ROLES, absorb=rich, random_state=0)
        search = GridSearchCV(TwoStageDiD(**ROLES), grid, cv=cv, scoring=metrics.neg_untreated_mse)
        assert search.fit(data, y).best_params_ == right


@pytest.mark.filterwarnings("ignore::skdid.exceptions.LearnerWarning")
def test_the_nuisance_scorers_find_the_better_learners():
    data = make_confounded(3000, propensity_curvature=4, outcome_curvature=3, random_state=0)
    curved = [
        make_pipeline(PolynomialFeatures(4), StandardScaler(), m)
        for m in (LogisticRegression(), LinearRegression())
    ]
    model = DoublyRobustATE(treatment="treated", covariates=["x0", "x1"], cv=2, random_state=0)
    grid = {
        "propensity_model": [None, curved[0]],
        "outcome_model": [None, curved[1], DecisionTreeRegressor()],
    }
    scoring = {"propensity": metrics.neg_propensity_log_loss, "outcome": metrics.neg_outcome_mse}
    with pytest.warns(UserWarning, match="overlap"):
        results = (
            GridSearchCV(model, grid, scoring=scoring, refit=False, cv=2)
            .fit(data, data["y"])
            .cv_results_
        )
    best = results["params"][
        np.argmax(results["mean_test_propensity"] + results["mean_test_outcome"])
    ]
    assert best == {"propensity_model": curved[0], "outcome_model": curved[1]}
    grid = {"propensity_model": [LogisticRegression(C=1e-6), LogisticRegression()]}
    search = GridSearchCV(model, grid, scoring=metrics.neg_covariate_imbalance, cv=2)
    assert search.fit(data, data["y"]).best_params_["propensity_model"].C == 1


def test_the_scorers_equal_their_definitions(panel):
    data = make_confounded(400, random_state=0)
    w, y = np.exp(data["x2"] / 3), data["y"]
    pipeline = covariate_pipeline(
        StandardScaler(), DoublyRobustATE(treatment="treated", covariates=X)
    )
    model = pipeline.fit(data, y, model__sample_weight=w)[-1]
    assert metrics.neg_propensity_log_loss(pipeline, data, y, w) == pytest.approx(
        -log_loss(data["treated"], model.propensity_, sample_weight=w)
    )
    assert metrics.neg_outcome_mse(pipeline, data, y, w) == pytest.approx(
        -np.average((y - pipeline.predict(data)) ** 2, weights=w)
    )
    assert metrics.neg_covariate_imbalance(pipeline, data, y, w) == pytest.approx(
        -model.balance_["weighted_std_difference"].abs().mean()
    )
    with pytest.raises(ParameterError, match="needs a TwoStageDiD"):
        metrics.neg_untreated_mse(pipeline, data, y)

    data = make_two_periods(300, random_state=0)
    model = DifferenceInDifferences(
        group="group", post="post", unit="unit", covariates="x0", method="dr"
    )
    losses = model.fit(data, data["y"]).losses_
    assert metrics.neg_propensity_log_loss(model, data, data["y"]) == pytest.approx(-losses.iloc[0])

    model, rows = (
        TwoStageDiD(**ROLES, covariates="x0").fit(panel, panel["y"]),
        panel.query("treated == 0"),
    )
    assert metrics.neg_untreated_mse(model, panel, panel["y"]) == pytest.approx(
        -np.mean((rows["y"] - model.predict(rows)) ** 2)
    )


def test_a_scorer_pickles_and_gets_routed_weights():
    data = make_iv(200, random_state=0)
    model, w = TSLS(endog="w", instruments=["z0", "z1"], covariates="x0"), np.exp(data["z0"])
    scorer = pickle.loads(pickle.dumps(metrics.neg_moment_criterion))
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(sample_weight=False)
        scores = cross_val_score(
            model, data, data["y"], scoring=scorer, cv=KFold(2), params={"sample_weight": w}
        )
    expected = model.fit(data[100:], data["y"][100:]).score(data[:100], data["y"][:100], w[:100])
    assert scores[0] == pytest.approx(expected)


def test_a_curve_reports_every_point(panel):
    model, grid = (
        TwoStageDiD(**ROLES),
        [{"covariates": [[], ["x0"], ["nothing"]]}, {"covariates": [["x1"]], "anticipation": [1]}],
    )
    with pytest.warns(FailedReplicatesWarning, match="1 of 4"):
        curve = specification_curve(
            model, grid, panel, panel["y"], alpha=0.1, sample_weight=panel["w"], n_jobs=2
        )
    assert list(curve["anticipation"]) == [0, 0, 0, 1]
    assert "'nothing'" in curve["error"][2]
    expected = (
        clone(model).set_params(covariates="x0").fit(panel, panel["y"], panel["w"]).summary(0.1)
    )
    columns = ["estimate", "std_error", "ci_low", "ci_high"]
    assert_allclose(curve.loc[[1], columns], expected[columns])
    assert list(curve["n_obs"].isna()) == [False, False, True, False]
    with pytest.raises(ParameterError, match="colour"):
        specification_curve(model, {"colour": [1]}, panel, panel["y"])


def test_a_curve_can_hold_the_sample_fixed(panel):
    panel["x0"] = panel["x0"].mask(panel["unit"] < 3)
    panel["x1"] = panel["x1"].mask((panel["unit"] == 9) & (panel["time"] > 1))
    model, grid = (
        WithinFE(covariates="treated"),
        {"covariates": [["treated", "x0"], ["treated", "x1"]], "absorb": [None, "unit"]},
    )
    free = specification_curve(model, grid, panel, panel["y"], "treated")
    fixed = specification_curve(model, grid, panel, panel["y"], "treated", same_sample=True)
    common = panel.query("unit >= 3 and unit != 9")
    assert free["n_obs"].nunique() == 3
    assert "missing values" in free["notes"][0]
    assert set(fixed["n_obs"]) == {len(common)}
    assert fixed["estimate"][0] == pytest.approx(dense.ols(common, ["treated", "x0"])[0][0])


def test_a_curve_never_mixes_coefficients(panel):
    grid = {"covariates": [["x0"], ["x1"]]}
    with pytest.raises(ParameterError, match="different coefficients: 'x0', 'x1'"):
        specification_curve(WithinFE(absorb="unit"), grid, panel, panel["y"])
