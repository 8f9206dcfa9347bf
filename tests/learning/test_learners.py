"""What the matrix does not show: the learner that is kept, frozen models, and clear failures."""

import pickle

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import AdaBoostRegressor, BaggingRegressor, StackingRegressor
from sklearn.feature_selection import RFECV, SelectFromModel, SelectKBest, mutual_info_regression
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LassoCV, LogisticRegression, RANSACRegressor, Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold, TunedThresholdClassifierCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, TargetEncoder
from xgboost import XGBClassifier

from skdid import DoublyRobustATE, TwoStageDiD, bootstrap, covariate_pipeline
from skdid.datasets import make_confounded
from skdid.exceptions import DataWarning, IdentificationError, InputError, ParameterError
from tests.learning.kinds import KINDS, Kinds

X3 = ["x0", "x1", "x2"]


@pytest.fixture
def data():
    return make_confounded(400, random_state=0).assign(
        site=np.arange(400) // 10, w=np.linspace(1, 3, 400)
    )


def effect_model(**options):
    return DoublyRobustATE(treatment="treated", covariates=X3, cv=2, random_state=0).set_params(
        **options
    )


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore:.*feature names", "ignore::skdid.exceptions.LearnerWarning")
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "without_weights"])
def test_the_users_learner_is_unchanged_and_the_fitted_one_is_plain(data, kind):
    learner = getattr(Kinds(False, 0, 3), kind)()[0]
    before, frame = pickle.dumps(learner), data.copy()
    model = effect_model(outcome_model=learner, cluster="site").fit(data, data["y"], data["w"])
    assert pickle.dumps(learner) == before
    pd.testing.assert_frame_equal(data, frame)
    kept = model.outcome_models_["treated"][0]
    assert type(kept) is type(learner)
    assert b"skdid." not in pickle.dumps(kept)
    assert_allclose(model.predict(data), model.predict(data), rtol=0)


class WatchfulFolds(GroupKFold):
    """Fails if two copies of a row get different groups."""

    def split(self, X, y=None, groups=None):
        assert (pd.Series(groups).groupby(np.asarray(X)[:, 0]).nunique() == 1).all()
        return super().split(X, y, groups)


@pytest.mark.sampled
@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("cluster", [None, "site"])
def test_an_inner_splitter_keeps_bootstrap_copies_together(data, cluster, wrapped):
    model = effect_model(outcome_model=LassoCV(cv=WatchfulFolds(2), eps=0.1), cluster=cluster)
    model = covariate_pipeline(StandardScaler(), model) if wrapped else model
    assert bootstrap(model, data, data["y"], n_bootstrap=3).n_failed == 0


def test_a_bagger_passes_on_clusters_and_weights(data):
    learner = BaggingRegressor(LassoCV(cv=GroupKFold(2), eps=0.1), n_estimators=2)
    model = effect_model(outcome_model=learner, cluster="site")
    assert model.fit(data, data["y"], data["w"]).effect_ == pytest.approx(1, abs=0.3)


def test_a_meta_estimator_that_takes_weights_itself_gets_them_as_it_would_by_hand(data):
    learner = RANSACRegressor(random_state=0)
    model = effect_model(outcome_model=learner).fit(data, data["y"], data["w"])
    rows = data[(model.folds_[:, 0] == 1) & (data["treated"] == 1)]
    by_hand = clone(learner).fit(rows[X3], rows["y"], sample_weight=rows["w"])
    assert_allclose(
        model.outcome_models_["treated"][0].predict(data[X3]), by_hand.predict(data[X3])
    )


def test_a_splitter_that_no_routing_reaches_is_refused(data):
    model = effect_model(outcome_model=AdaBoostRegressor(LassoCV(cv=GroupKFold(2))), cluster="site")
    with pytest.raises(ParameterError, match="AdaBoostRegressor holds a group splitter"):
        model.fit(data, data["y"])


@pytest.mark.parametrize("scoring", ["neg_max_error", lambda model, X, y: model.score(X, y)])
def test_a_scorer_without_weights_is_named(data, scoring):
    search = GridSearchCV(make_pipeline(Ridge()), {"ridge__alpha": [1, 9]}, cv=2, scoring=scoring)
    with pytest.warns(DataWarning, match="takes no sample_weight"):
        effect_model(outcome_model=search).fit(data, data["y"], data["w"])


def test_the_seed_reaches_a_random_score_function(data):
    data[X3] = data[X3].round()
    learner = make_pipeline(SelectKBest(mutual_info_regression, k=1), Ridge())
    first, second = (effect_model(outcome_model=learner).fit(data, data["y"]) for _ in range(2))
    assert_allclose(*(m.outcome_models_["treated"][0][0].scores_ for m in (first, second)), rtol=0)


@pytest.mark.parametrize("labels", [(0, 1), (False, True), ("control", "treated"), ("no", "yes")])
@pytest.mark.parametrize("cv", [None, 2])
def test_a_frozen_propensity_is_used_as_it_is(data, labels, cv):
    old, columns = make_confounded(300, random_state=1), ["x1", "x0"]
    known = LogisticRegression().fit(old[columns], np.array(labels)[old["treated"]])
    model = effect_model(propensity_model=FrozenEstimator(known), cv=cv, clip=0)
    model.fit(data, data["y"], data["w"])
    assert_allclose(model.propensity_, known.predict_proba(data[columns])[:, 1])


def test_a_frozen_model_with_unknown_classes_is_refused(data):
    known = FrozenEstimator(LogisticRegression().fit(data[X3], data["treated"] + 1))
    with pytest.raises(ParameterError, match=r"are 1, 2.*Train it on 0 and 1"):
        effect_model(propensity_model=known).fit(data, data["y"])


@pytest.mark.filterwarnings("ignore:Since FrozenEstimator")
def test_frozen_members_work_in_a_stack_and_a_calibrator(data):
    old = make_confounded(300, random_state=1)
    line, logit = Ridge().fit(old[X3], old["y"]), LogisticRegression().fit(old[X3], old["treated"])
    stack = StackingRegressor([("old", FrozenEstimator(line))], Ridge())
    calibrator = CalibratedClassifierCV(FrozenEstimator(logit))
    model = effect_model(outcome_model=stack, propensity_model=calibrator)
    model.fit(data, data["y"], data["w"])
    rows = data[(model.folds_[:, 0] == 1) & (data["treated"] == 1)]
    by_hand = Ridge().fit(line.predict(rows[X3])[:, None], rows["y"], rows["w"] / 2)
    assert_allclose(model.outcome_models_["treated"][0].final_estimator_.coef_, by_hand.coef_)
    assert len(model.propensity_models_[0].calibrated_classifiers_) == 1


def test_an_arm_without_events_is_predicted_to_have_none(data):
    y = 1 * ((data["treated"] == 0) & (data["x0"] > 0.5))
    model = effect_model(outcome_model=LogisticRegression()).fit(data, y)
    assert (model.outcome_predictions_["treated"] == 0).all()
    assert model.potential_outcomes_["estimate"]["treated"] == 0


def test_too_few_events_for_an_inner_split_name_the_arm(data):
    y = 1 * (data["treated"] == 0) * (data["x0"] > 0)
    y[data.index[data["treated"] == 1][:4]] = 1
    model = effect_model(outcome_model=CalibratedClassifierCV(LogisticRegression(), cv=5))
    with pytest.raises(IdentificationError, match=r"(?s)the treated outcome.*rarer class"):
        model.fit(data, y)


WITH_HOLES = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda d: d.astype(object),
    "polars": lambda d: pl.from_pandas(d.convert_dtypes()),
    "pyarrow": lambda d: pa.table(d.convert_dtypes()),
}


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize("container", WITH_HOLES)
@pytest.mark.filterwarnings("ignore::skdid.exceptions.LearnerWarning")
def test_boosters_get_numbers_from_any_column_with_holes(data, container):
    hole = data.index % 50 == 0
    data = data.assign(x1=(9 * data["x1"]).round().mask(hole), x2=(data["x2"] > 0).mask(hole))
    model = effect_model(
        outcome_model=LGBMRegressor(n_estimators=3, verbose=-1, n_jobs=1),
        propensity_model=XGBClassifier(n_estimators=2, max_depth=1, n_jobs=1),
    )
    expected, X = clone(model).fit(data.astype(float), data["y"]), WITH_HOLES[container](data)
    assert model.fit(X, data["y"]).effect_ == pytest.approx(expected.effect_)
    assert_allclose(model.predict(X), expected.predict(data.astype(float)))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing", "sequential"])
@pytest.mark.parametrize("verbose", [0, 1])
def test_every_backend_gives_the_same_replicates(panel, backend, verbose):
    search = GridSearchCV(make_pipeline(Ridge()), {"ridge__alpha": [1]}, cv=GroupKFold(2), n_jobs=2)
    model = TwoStageDiD(
        unit="unit", time="time", cohort="cohort", covariates="x0", outcome_model=search
    ).set_params(cov_type="none", random_state=0)
    options = {"n_bootstrap": 3, "sample_weight": panel["w"]}
    with joblib.parallel_config(backend="sequential"):
        expected = bootstrap(model, panel, panel["y"], **options)
    with joblib.parallel_config(backend=backend):
        found = bootstrap(model, panel, panel["y"], n_jobs=2, verbose=verbose, **options)
    assert_allclose(found.replicates, expected.replicates)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.LearnerWarning")
def test_a_frozen_booster_gets_its_columns_by_name(data):
    data = data.rename(columns={"x0": "age years"})
    known = LGBMRegressor(n_estimators=3, verbose=-1).fit(data[["x1", "age years"]], data["y"])
    model = effect_model(outcome_model=FrozenEstimator(known), covariates=["age years", "x1"])
    predicted = model.fit(data, data["y"]).outcome_predictions_["treated"]
    assert_allclose(predicted, known.predict(data[["x1", "age years"]]))
    with pytest.raises(InputError, match="trained on 'x1'"):
        model.set_params(covariates=["age years", "x2"]).fit(data, data["y"])


def test_the_seed_reaches_a_target_encoder(data):
    learner = make_pipeline(TargetEncoder(target_type="continuous"), Ridge())
    model = effect_model(outcome_model=learner)
    data[X3] = data[X3].round()
    assert model.fit(data, data["y"]).effect_ == model.fit(data, data["y"]).effect_


def selecting(cv):
    return make_pipeline(SelectFromModel(LassoCV(cv=cv)), Ridge())


@pytest.mark.parametrize(
    ("slot", "learner", "plain"),
    [
        ("outcome_model", RidgeCV(), make_pipeline(RidgeCV())),
        ("outcome_model", RFECV(Ridge(), cv=2), RFECV(Ridge(), cv=2, scoring="r2")),
        (
            "outcome_model",
            selecting(GroupKFold(2)),
            selecting(GroupKFold(2)).set_params(selectfrommodel__threshold=1e-5),
        ),
        (
            "propensity_model",
            TunedThresholdClassifierCV(LogisticRegression()),
            LogisticRegression(),
        ),
        ("propensity_model", OneVsRestClassifier(LogisticRegression()), LogisticRegression()),
    ],
)
def test_meta_estimators_that_look_at_their_members_or_scorers(data, slot, learner, plain):
    found, expected = (
        effect_model(cluster="site", **{slot: each}).fit(data, data["y"], data["w"] ** 4)
        for each in (learner, plain)
    )
    assert found.effect_ == pytest.approx(expected.effect_)
    if isinstance(learner, RFECV):
        scores = (m.outcome_models_["treated"][0].cv_results_ for m in (found, expected))
        assert_allclose(*(results["mean_test_score"] for results in scores))
