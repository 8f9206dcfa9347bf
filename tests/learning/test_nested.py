"""Cross-fitting where the levels of a covariate or an instrument lie within the clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import skdid
from skdid import TSLS, DifferenceInDifferences, DoublyRobustATE, NonlinearGMM
from skdid.exceptions import DataWarning, IdentificationError, InferenceWarning, ParameterError
from tests.cases import linear_residual

pytestmark = pytest.mark.filterwarnings("ignore::skdid.exceptions.OverlapWarning")


def make_states(seed=0, n_states=20, size=80):
    """The effect is one, and each school confounds it. A state has two schools."""
    rng, school = np.random.default_rng(seed), np.arange(n_states * size) // (size // 2)
    state, n = school // 2, school.size
    level = rng.uniform(-1, 1, n_states)[state]
    x, post = rng.normal(size=n), rng.integers(2, size=n)
    treated = 1 * (level + rng.logistic(size=n) > 0)
    data = pd.DataFrame({"state": state, "x0": x, "d": treated, "post": post, "level": level})
    data = data.assign(name=pd.Categorical(state), school=pd.Categorical(school))
    return data, treated + 3 * level + x + rng.normal(size=n)


def encoding(column):
    encoder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    return make_pipeline(
        ColumnTransformer([("ids", encoder, [column])], remainder="passthrough"), Ridge(1e-3)
    )


def adjusting(column, **options):
    model = DoublyRobustATE(treatment="d", covariates=["x0", column], cluster="state", cv=5)
    return model.set_params(random_state=0, **options)


@pytest.mark.parametrize(
    "form", ["name", "school", "state", "dummies", "pipeline", "rotated", "movers"]
)
def test_the_adjustment_is_kept_however_the_levels_are_written(form):
    data, y = make_states()
    dummies = pd.get_dummies(data["name"], prefix="s", drop_first=True)
    model = adjusting(form)
    if form == "state":
        model.set_params(outcome_model=encoding("state"))
    elif form == "dummies":
        data = data.join(dummies)
        model.set_params(covariates=["x0", *dummies])
    elif form == "rotated":
        mixed = dummies @ np.random.default_rng(0).normal(size=(19, 19))
        data = data.join(mixed.add_prefix("pc"))
        model.set_params(covariates=["x0", *data.filter(like="pc")])
    elif form == "movers":
        data["movers"] = pd.Categorical(np.roll(data["state"], 1))
    elif form == "pipeline":
        model = skdid.covariate_pipeline(encoding("name")[0], adjusting("name"))
        model.set_params(prepare__covariates__ids__drop="first")
    with pytest.warns(InferenceWarning, match=r"within the clusters of 'state'.*folds divide"):
        model.fit(data, y)
    levels = np.eye(20)[data.get("movers", data["state"])]
    right = np.linalg.lstsq(np.c_[data[["d", "x0"]], levels], y, rcond=None)[0]
    assert skdid.compare([model]).iloc[0, 0] == pytest.approx(right[0], abs=0.06)


@pytest.mark.filterwarnings("ignore:The levels of")
def test_folds_spread_each_level_and_arm_whatever_the_row_order():
    data, y = make_states()
    model = adjusting("school").fit(data, y)
    counts = pd.crosstab([data["school"], data["d"]], model.folds_[:, 0])
    assert (counts.max(axis=1) - counts.min(axis=1)).max() == 1
    assert adjusting("school").fit(data[::-1], y[::-1]).effect_ == pytest.approx(model.effect_)


@pytest.mark.filterwarnings("ignore:The levels of")
def test_only_the_clusters_with_levels_of_their_own_are_divided():
    data, y = make_states()
    data["some"] = pd.Categorical(data["state"].clip(upper=5))
    folds = pd.Series(adjusting("some").fit(data, y).folds_[:, 0])
    assert list(folds.groupby(data["state"]).nunique()) == [5] * 5 + [1] * 15


def test_a_quantity_that_is_constant_in_clusters_keeps_them_whole():
    data, y = make_states()
    folds = pd.Series(adjusting("level", outcome_model=Ridge()).fit(data, y).folds_[:, 0])
    assert (folds.groupby(data["state"]).nunique() == 1).all()


@pytest.mark.parametrize("write", [lambda s: s, lambda s: 1000.0 * s**2, lambda s: (s - 3) / 7])
def test_numbers_that_may_be_ids_get_both_readings(write):
    data, y = make_states()
    ids = write(data["school"].astype(int))
    with pytest.warns(DataWarning, match=r"'school'.*quantity.*astype\('category'\)"):
        adjusting("school", outcome_model=Ridge()).fit(data.assign(school=ids), y)


@pytest.mark.filterwarnings("ignore:The levels of")
def test_a_splitter_must_divide_the_clusters_too():
    data, y = make_states()
    with pytest.raises(ParameterError, match="Give cv a number of folds"):
        adjusting("name", cv=GroupKFold(5)).fit(data, y)
    model = adjusting("name", cv=KFold(5, shuffle=True)).fit(data, y)
    assert model.effect_ == pytest.approx(1, abs=0.15)


def test_levels_that_hold_one_arm_are_refused():
    data, y = make_states()
    data["d"] = data["state"] % 2
    did = DifferenceInDifferences(group="d", post="post", method="dr", cluster="state", cv=5)
    for model in (adjusting("name"), did.set_params(covariates="name")):
        with pytest.raises(IdentificationError, match=r"'name' lie within.*Leave such columns out"):
            model.fit(data, y)


def test_difference_in_differences_keeps_the_adjustment():
    data, y = make_states(size=200)
    model = DifferenceInDifferences(group="d", post="post", method="dr", cluster="state", cv=5)
    with pytest.warns(InferenceWarning, match="folds divide"):
        model.set_params(covariates="name", random_state=0).fit(data, y * data["post"])
    assert model.effect_ == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.CollinearityWarning")
def test_rare_levels_that_no_model_saw_are_counted():
    data, y = make_states()
    data["rare"] = pd.Categorical(np.minimum(np.arange(len(data)), 50))
    with pytest.warns(InferenceWarning, match="50 rows have a level of 'rare' that lies in one"):
        adjusting("rare", cluster=None).fit(data, y)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.InferenceWarning")
def test_bootstrap_copies_of_a_row_share_a_fold():
    class Watchful(LinearRegression):
        def fit(self, X, y):
            self.seen_ = set(X["x0"])
            return super().fit(X[["x0"]], y)

        def predict(self, X):
            assert self.seen_.isdisjoint(X["x0"])
            return super().predict(X[["x0"]])

    data, y = make_states(n_states=8)
    model = adjusting("name", outcome_model=Watchful(), cv=2)
    for each in (model, make_pipeline("passthrough", model)):
        assert skdid.bootstrap(each, data, y, n_bootstrap=3).n_failed == 0


@pytest.mark.parametrize("options", [{"cv": 5}, {"first_stage_model": encoding("school")}])
def test_nested_instruments_are_refused_with_a_mend_that_works(options):
    data, y = make_states()
    roles = {"endog": "d", "instruments": "school", "covariates": "x0", "cluster": "state"}
    gmm = {"residual": linear_residual, "start": [0, 0, 0], "steps": 1}
    for model in (TSLS(**roles, cov_type="none"), NonlinearGMM(**roles, **gmm)):
        assert np.isfinite(model.fit(data, y).coef_).all()
        with pytest.raises(IdentificationError, match=r"'school' lie within.*at their defaults"):
            model.set_params(**options).fit(data, y)


@pytest.mark.filterwarnings("ignore:Inference on")
def test_two_stage_least_squares_adjusts_for_nested_covariates_itself():
    data, y = make_states()
    z, v = np.random.default_rng(1).normal(size=(2, len(data)))
    data = data.assign(z=z + data["level"], w=z + v + 2 * data["level"])
    model = TSLS(endog="w", instruments="z", covariates="name", cluster="state", random_state=0)
    y = y - data["d"] + data["w"] + v
    expected = model.fit(data, y).effect_
    assert_allclose(model.set_params(cv=5).fit(data, y).effect_, expected, atol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The levels of")
def test_intervals_cover_with_divided_clusters():
    covered = []
    for seed in range(400):
        data, y = make_states(seed, n_states=40)
        y += np.random.default_rng(seed + 999).normal(0, 0.5, 40)[data["state"]] * data["d"]
        low, high = adjusting("name").fit(data, y).conf_int().iloc[0]
        covered.append(low < 1 < high)
    assert 0.925 < np.mean(covered) < 0.975
