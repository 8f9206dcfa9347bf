import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from causaldata import nhefs_complete
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import StackingClassifier, VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import log_loss
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    RepeatedStratifiedKFold,
    StratifiedKFold,
    cross_val_predict,
)
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from skdid import DoublyRobustATE, bootstrap, subgroup_effects
from skdid.datasets import make_confounded
from skdid.exceptions import (
    CollinearityWarning,
    IdentificationError,
    InferenceWarning,
    InputError,
    OverlapWarning,
    ParameterError,
)
from tests import dense

X = ["x0", "x1", "x2"]
LEARNERS = {"propensity_model": LogisticRegression(), "outcome_model": Ridge()}


def dr(**options):
    return DoublyRobustATE(**{"treatment": "treated", "covariates": X, "random_state": 0} | options)


@pytest.fixture
def data():
    data = make_confounded(300, outcome_curvature=1, n_clusters=30, random_state=0)
    return data.assign(w=np.random.default_rng(1).uniform(0.3, 3, 300))


@pytest.mark.parametrize(
    ("options", "effect", "stderr"),
    [
        ({"method": "regression"}, 3.447382279, 0.49814),
        ({"method": "ipw"}, 3.375464249, 0.50054),
        ({}, 3.394261755, 0.50376),
        ({"method": "wls"}, 3.374555513, None),
        ({"method": "ipw", "normalize": False}, 3.367924414, None),
    ],
)
def test_nhefs(options, effect, stderr):
    covariates = ["sex", "race", "age", "smokeintensity", "smokeyrs", "wt71"]
    data = nhefs_complete.load_pandas().data[[*covariates, "qsmk", "wt82_71"]].astype(float)
    model = DoublyRobustATE(treatment="qsmk", covariates=covariates, **options).fit(
        data, data["wt82_71"]
    )
    assert model.effect_ == pytest.approx(effect, rel=1e-7)
    assert stderr is None or model.stderr_[0] == pytest.approx(stderr, rel=1e-3)


def moments(theta, data, method, estimand, normalize, clip, rows=1):
    """All stages' estimating equations: three models, two scales, two means."""
    x, d, y = dense.full_design(data, X, []), data["treated"].to_numpy(), data["y"].to_numpy()
    raw, att = expit(x @ theta[:4]), estimand == "att"
    p, target = np.clip(raw, 0 if att else clip, 1 - clip), d if att else np.ones(len(d))
    arms, balance = [1 - d, d], [p / (1 - p), 1] if att else [1 / (1 - p), 1 / p]
    columns = [x * (d - raw)[:, None]]
    for arm in (0, 1):
        fitted, a = x @ theta[4 + 4 * arm : 8 + 4 * arm], arms[arm] * balance[arm]
        scale, mean = theta[12 + arm], theta[14 + arm]
        columns.append(x * ((a if method == "wls" else arms[arm]) * (y - fitted))[:, None])
        columns.append(rows * (a * scale - target) if normalize else np.full(len(d), scale - 1))
        if method == "ipw":
            columns.append(rows * (a * scale * y - target * mean))
        else:
            correction = a * scale * (y - fitted) if method == "aipw" else 0
            columns.append(rows * (target * (fitted - mean) + correction))
    return np.column_stack(columns) * data[["w"]].to_numpy()


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore::skdid.exceptions.OverlapWarning")
@pytest.mark.parametrize("clip", [pytest.param(0, marks=pytest.mark.slow), 0.3])
@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize(
    ("method", "normalize"),
    [
        ("aipw", False),
        ("aipw", True),
        ("ipw", False),
        ("ipw", True),
        ("wls", "auto"),
        ("regression", "auto"),
    ],
)
def test_equals_the_stacked_moments(data, method, normalize, estimand, clip):
    options = {"method": method, "estimand": estimand, "normalize": normalize, "clip": clip}
    model = dr(**options, cluster="cluster", cov_type="CR0").fit(data, data["y"], data["w"])
    options["normalize"] = normalize is True
    theta, vcov = dense.m_estimate(
        lambda t: moments(t, data, **options), np.r_[np.zeros(12), 1, 1, 0, 0], data, ["cluster"]
    )
    assert_allclose(model.potential_outcomes_["estimate"], theta[14:], rtol=1e-7)
    assert_allclose(model.potential_outcomes_["std_error"] ** 2, np.diag(vcov)[14:], rtol=1e-6)
    assert model.vcov_[0, 0] == pytest.approx([-1, 1] @ vcov[14:, 14:] @ [-1, 1], rel=1e-6)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
@pytest.mark.parametrize("method", ["aipw", "ipw", "wls", "regression"])
def test_rotating_the_sums_of_many_columns_changes_nothing(data, method, monkeypatch):
    data = data.assign(x0=1e9 * (data["x0"] + 50), x1=1e-9 * data["x1"], twin=data["x2"])
    data["among_treated"] = data["treated"] * (data["w"] - 1.5)
    columns = [*X, "twin", "among_treated"]
    model = dr(method=method, covariates=columns, propensity_covariates=X[:2], cluster="cluster")
    expected = clone(model).fit(data, "y", "w")
    monkeypatch.setattr("skdid._learning.builtin.WIDE", 0)
    assert_allclose(model.fit(data, "y", "w").vcov_, expected.vcov_, rtol=1e-9)


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_subgroups_equal_the_stacked_moments(data, estimand):
    data["high"] = data["x2"] > 0
    table = subgroup_effects(
        dr(estimand=estimand, cov_type="HC0"), data, data["y"], "high", sample_weight=data["w"]
    )
    options = "aipw", estimand, False, 0.01, data["high"].to_numpy()
    theta, vcov = dense.m_estimate(
        lambda t: moments(t, data, *options), np.r_[np.zeros(12), 1, 1, 0, 0], data, []
    )
    expected = [
        theta[15] - theta[14],
        np.sqrt([-1, 1] @ vcov[14:, 14:] @ [-1, 1]),
        data["high"].sum(),
    ]
    assert_allclose(table.loc[True, ["estimate", "std_error", "n_obs"]], expected, rtol=1e-6)


def test_subgroups_use_a_fitted_estimators_folds(data):
    model = dr(**LEARNERS, random_state=None).fit(data, data["y"])
    table = subgroup_effects(
        model, data.assign(a=data["x0"] > 0, b=data["x1"] > 0), data["y"], ["a", "b"]
    )
    assert table.index.names == ["a", "b"]
    assert np.average(table["estimate"], weights=table["n_obs"]) == pytest.approx(model.effect_)
    with pytest.warns(InferenceWarning, match="each arm"):
        assert subgroup_effects(model, data, data["y"], "treated")["estimate"].isna().all()


def test_cross_fitting_equals_the_influence_function_by_hand(data):
    cv, d, y = StratifiedKFold(3), data["treated"].to_numpy(), data["y"].to_numpy()
    p = cross_val_predict(LogisticRegression(), data[X], d, cv=cv, method="predict_proba")[:, 1]
    fitted = np.empty((2, len(data)))
    for train, test in cv.split(data, d):
        for arm in (0, 1):
            rows = train[d[train] == arm]
            fitted[arm, test] = Ridge().fit(data[X].iloc[rows], y[rows]).predict(data[X].iloc[test])
    psi = fitted[1] - fitted[0] + d * (y - fitted[1]) / p - (1 - d) * (y - fitted[0]) / (1 - p)
    model = dr(**LEARNERS, cv=cv).fit(data, y)
    assert_allclose([model.effect_, model.stderr_[0]], [psi.mean(), psi.std(ddof=1) / np.sqrt(300)])
    assert_allclose(model.propensity_, p)
    assert_allclose(model.outcome_predictions_[["untreated", "treated"]].T, fitted)
    errors = [np.mean((y - fitted[arm])[d == arm] ** 2) for arm in (0, 1)]
    assert_allclose(model.losses_, [log_loss(d, p), *errors])
    assert model.effective_sample_size_["treated"] == pytest.approx(
        (d / p).sum() ** 2 / (d / p**2).sum()
    )
    spread = np.sqrt(data.groupby("treated")["x0"].var(ddof=0).mean())
    means = [np.average(data["x0"], weights=w) for w in (d, 1 - d, d / p, (1 - d) / (1 - p))]
    gaps = model.balance_.loc["x0", ["std_difference", "weighted_std_difference"]]
    assert_allclose(gaps * spread, [means[0] - means[1], means[2] - means[3]])
    by_model = np.mean([m.predict(data[X]) for m in model.outcome_models_["treated"]], axis=0)
    assert_allclose(model.predict(data.assign(treated=1)), by_model)
    assert_allclose(model.predict_effect(data[X]), by_model - model.predict(data.assign(treated=0)))


def test_repeats_average_and_add_their_spread(data):
    splits = list(
        RepeatedStratifiedKFold(n_splits=3, n_repeats=2, random_state=0).split(
            data, data["treated"]
        )
    )
    single = [dr(**LEARNERS, cv=part).fit(data, data["y"]) for part in (splits[:3], splits[3:])]
    model = dr(**LEARNERS, cv=splits).fit(data, data["y"])
    effects = [fit.effect_ for fit in single]
    assert model.effect_ == pytest.approx(np.mean(effects))
    assert model.vcov_[0, 0] - np.var(effects) == pytest.approx(
        np.mean([fit.vcov_ for fit in single]), rel=0.03
    )
    serial = dr(**LEARNERS, n_repeats=3).fit(data, data["y"])
    assert (serial.folds_.shape, len(serial.propensity_models_)) == ((300, 3), 15)
    assert_allclose(
        clone(serial).set_params(n_jobs=2).fit(data, data["y"]).summary(), serial.summary()
    )


@pytest.mark.parametrize("method", ["aipw", "wls"])
@pytest.mark.parametrize(("propensity", "outcome"), [(2, 0), (0, 3), (2, 3)])
@pytest.mark.slow
def test_double_robustness(method, propensity, outcome):
    rows = []
    for seed in range(200):
        data = make_confounded(
            1000, propensity_curvature=propensity, outcome_curvature=outcome, random_state=seed
        )
        model = dr(method=method).fit(data, data["y"])
        rows.append([model.effect_ - 1, model.stderr_[0]])
    error, stderr = np.transpose(rows)
    if propensity and outcome:
        assert error.mean() > 0.3
    else:
        assert abs(error.mean()) < 3 * error.std() / np.sqrt(200)
        assert 0.915 < np.mean(np.abs(error) < 1.96 * stderr) < 0.985


@pytest.mark.slow
def test_cross_fitted_clustered_intervals_cover():
    covered = []
    for seed in range(200):
        data = make_confounded(600, n_clusters=100, cluster_correlation=0.6, random_state=seed)
        covered.append(
            dr(cv=3, cluster="cluster").fit(data, data["y"]).lincom("treated", 1)["p_value"] > 0.05
        )
    assert 0.91 < np.mean(covered) < 0.99


def test_folds_are_stratified_and_keep_clusters_whole(data):
    rare = data.assign(treated=data.index % 60 == 0)
    folds = dr(cv=5, covariates=[], clip=0).fit(rare, data["y"]).folds_[:, 0]
    assert_array_equal(np.bincount(folds.astype(int), rare["treated"]), 1)
    folds = dr(cv=5, covariates=[], clip=0, cluster="cluster").fit(rare, data["y"]).folds_[:, 0]
    assert_array_equal(np.bincount(folds.astype(int), rare["treated"]), 1)
    assert (pd.Series(folds).groupby(data["cluster"]).nunique() == 1).all()


class NeverSeesItsRows(DummyRegressor):
    def fit(self, X, y):
        self.seen_ = set(X["x0"])
        return super().fit(X, y)

    def predict(self, X):
        assert not self.seen_ & set(X["x0"])
        return super().predict(X)


@pytest.mark.parametrize("cluster", [None, "cluster"])
@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: make_pipeline(FunctionTransformer(), m)])
@pytest.mark.filterwarnings("ignore::skdid.exceptions.LearnerWarning")
def test_bootstrap_copies_share_a_fold(data, cluster, wrap):
    model = wrap(dr(outcome_model=NeverSeesItsRows(), cluster=cluster, clip=0))
    assert bootstrap(model, data, data["y"], n_bootstrap=4).replicates["treated"].nunique() == 4


def test_the_jackknife_and_bootstrap_agree_with_the_formula(data):
    expected = dr(cv=3, cluster="cluster").fit(data, data["y"]).stderr_
    for cov_type in ("jackknife", "bootstrap"):
        model = dr(cv=3, cluster="cluster", cov_type=cov_type, n_bootstrap=100)
        assert_allclose(model.fit(data, data["y"]).stderr_, expected, rtol=0.25)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda m: m,
        lambda m: make_pipeline(FunctionTransformer(), m),
        lambda m: GridSearchCV(make_pipeline(FunctionTransformer(), m), {}, cv=GroupKFold(2)),
    ],
    ids=["bare", "pipeline", "search"],
)
def test_weights_reach_the_learners(data, wrap, routing):
    learners = {
        "propensity_model": wrap(DummyClassifier()),
        "outcome_model": wrap(LinearRegression()),
    }
    with sklearn.config_context(enable_metadata_routing=routing), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The scoring")
        model = dr(**learners, cv=2, cluster="cluster").fit(data, data["y"], data["w"])
    builtin = dr(cv=2, cluster="cluster").fit(data, data["y"], data["w"])
    assert_allclose(model.outcome_predictions_, builtin.outcome_predictions_)
    train = model.folds_[:, 0] == 1
    assert_allclose(
        model.propensity_[~train], np.average(data["treated"][train], weights=data["w"][train])
    )


def test_learners_get_text_columns_and_a_binary_outcome_gets_probabilities(data):
    data["kind"], y = np.where(data["x1"] > 0, "a", "b"), data["y"] > 0.5
    encode = make_column_transformer((OneHotEncoder(), ["kind"]), remainder="passthrough")
    model = dr(
        covariates=["x0", "kind"],
        propensity_model=CalibratedClassifierCV(make_pipeline(encode, LinearSVC()), cv=2),
        outcome_model=make_pipeline(encode, LogisticRegression()),
    ).fit(data, y)
    assert ((model.outcome_predictions_ > 0) & (model.outcome_predictions_ < 1)).all(axis=None)
    assert list(model.balance_.index) == ["x0", "kind=a", "kind=b"]
    assert 0.1 < model.effect_ < 0.4


@pytest.mark.filterwarnings("ignore::skdid.exceptions.OverlapWarning")
@pytest.mark.filterwarnings("ignore::skdid.exceptions.LearnerWarning")
def test_a_search_over_the_learners(data):
    model = dr(propensity_model=LogisticRegression(), outcome_model=DecisionTreeRegressor(), cv=2)
    grid = {"propensity_model__C": [0.01, 1], "outcome_model__max_depth": [3, None]}
    search = GridSearchCV(model, grid, cv=2).fit(data, data["y"])
    assert search.best_params_["outcome_model__max_depth"] == 3
    assert search.best_estimator_.outcome_models_["treated"][0].get_depth() == 3


@pytest.mark.parametrize(
    ("method", "used"), [("ipw", "propensity_model"), ("regression", "outcome_model")]
)
def test_a_single_learner_alone_gets_no_interval(data, method, used):
    model = dr(method=method, **{used: LEARNERS[used]})
    with pytest.warns(InferenceWarning, match="no valid standard error"):
        assert model.fit(data, data["y"]).summary().drop(columns="estimate").isna().all(axis=None)
    with pytest.raises(ParameterError, match="no valid analytic variance"):
        model.set_params(cov_type="HC1").fit(data, data["y"])
    others = {name: learner for name, learner in LEARNERS.items() if name != used}
    assert dr(method=method, **others).fit(data, data["y"]).stderr_[0] > 0


def test_learners_without_cross_fitting_get_a_warning(data):
    with pytest.warns(InferenceWarning, match="cv=None"):
        dr(**LEARNERS, cv=None).fit(data, data["y"])


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_no_overlap(data, estimand):
    data["treated"] = np.where(data["x0"].abs() > 1, data["x0"] > 0, data["treated"])
    data["x1"] = np.sign(data["x0"]) * (data["x0"].abs() > 1)
    high, low = (data["x0"] > 1).sum(), (data["x0"] < -1).sum() * (estimand == "ate")
    with pytest.warns(OverlapWarning, match=f"{high} have a propensity above 0.95"):
        model = dr(clip=0.05, estimand=estimand).fit(data, data["y"])
    assert model.n_clipped_ == high + low
    assert model.propensity_.max() == 0.95
    assert model.propensity_.min() == pytest.approx(0.05 if low else 0, abs=1e-9)
    assert_allclose(model.predict_propensity(data), model.propensity_)


def test_a_covariate_that_is_constant_in_one_arm(data):
    with pytest.warns(CollinearityWarning, match="'z'.*among the untreated"):
        dr(covariates=["x0", "z"]).fit(data.assign(z=data["x1"] * data["treated"]), data["y"])


def test_a_single_treated_cluster(data):
    data["treated"] = data["cluster"] == 0
    with pytest.warns(InferenceWarning, match="single cluster"):
        assert np.isnan(dr(covariates=[], cluster="cluster").fit(data, data["y"]).stderr_[0])
    with pytest.raises(IdentificationError, match="training fold has no rows"):
        dr(cluster="cluster", cv=3).fit(data, data["y"])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"propensity_model": Ridge()}, ParameterError, "must be a classifier"),
        ({"propensity_model": KNeighborsClassifier()}, ParameterError, "weights cannot reach"),
        ({"outcome_model": LogisticRegression()}, InputError, "not binary"),
        (
            {"propensity_model": DecisionTreeClassifier(), "clip": 0},
            IdentificationError,
            "Set clip",
        ),
        ({"covariates": ["x0", "treated"]}, ParameterError, "is the treatment"),
        ({"covariates": [], **LEARNERS}, ParameterError, "needs covariates"),
        ({"n_repeats": 2}, ParameterError, "n_repeats needs"),
        ({"method": "wls", "normalize": True}, ParameterError, "normalize"),
        ({"clip": 0.5}, ParameterError, "clip"),
        ({"cov_type": "CR2"}, ParameterError, "'HC0'"),
        ({"treatment": "none"}, IdentificationError, "is treated"),
    ],
)
def test_refusals(data, options, error, message):
    with pytest.raises(error, match=message):
        dr(**options).fit(data.assign(none=0), data["y"], data["w"])


def test_stacks_and_votes_take_weights(data):
    stack = StackingClassifier([("logit", LogisticRegression())], cv=2)
    vote = VotingRegressor([("a", LinearRegression()), ("b", LinearRegression())])
    model = dr(propensity_model=stack, outcome_model=vote, cv=2).fit(data, data["y"], data["w"])
    assert_allclose(
        model.outcome_predictions_, dr(cv=2).fit(data, data["y"], data["w"]).outcome_predictions_
    )
    with pytest.raises(ParameterError, match="CalibratedClassifierCV"):
        dr(propensity_model=LinearSVC()).fit(data, data["y"])


@pytest.mark.filterwarnings("ignore::skdid.exceptions.LearnerWarning")
def test_a_splitter_is_seeded_and_survives_a_pipelines_bootstrap(data):
    model = dr(outcome_model=NeverSeesItsRows(), cv=StratifiedKFold(3, shuffle=True), clip=0)
    assert model.fit(data, data["y"]).effect_ == clone(model).fit(data, data["y"]).effect_
    assert (
        bootstrap(
            make_pipeline(FunctionTransformer(), model), data, data["y"], n_bootstrap=3
        ).n_failed
        == 0
    )
    for cv in ([0, 1] * 150, GroupKFold(3)):
        with pytest.raises(ParameterError, match="cv"):
            dr(cv=cv).fit(data, data["y"])


@pytest.mark.parametrize("kind", ["sex", "word"])
def test_a_learner_that_cannot_read_categories_names_them(kind):
    data = nhefs_complete.load_pandas().data.assign(
        word=lambda d: np.where(d["ht"] > 170, "a", "b")
    )
    model = DoublyRobustATE(treatment="qsmk", covariates=[kind, "age"], outcome_model=Ridge())
    with pytest.raises(InputError, match=f"categories: '{kind}'.*OneHotEncoder"):
        model.fit(data, data["wt82_71"])


@pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
@pytest.mark.parametrize("seed", range(12))
def test_balance_of_covariates_that_an_arm_fixes(seed):
    x, y, noise = np.random.default_rng(seed).normal(size=(3, 200))
    d = noise > 0
    data = pd.DataFrame({"d": d, "half": np.where(d, 0.3, x), "both": d / 3 + 0.1, "none": 0.7})
    model = DoublyRobustATE(treatment="d", estimand="att").fit(data, y)
    pooled = (0.3 - x[~d].mean()) / np.sqrt(x[~d].var() / 2)
    assert_allclose(model.balance_["std_difference"], [pooled, np.inf, 0])
