"""evaluate_targeting: its influence functions, its guards, and the size of its tests."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.tree import DecisionTreeRegressor

from skdid import (
    DoublyRobustATE,
    EffectLearner,
    NeweyWest,
    PartiallyLinear,
    effect_projection,
    effect_scores,
    evaluate_targeting,
)
from skdid.exceptions import (
    DroppedRowsWarning,
    FewClustersWarning,
    InferenceWarning,
    LearnerWarning,
    SkdidError,
)
from skdid.reporting import TargetingDisplay
from tests import dense_targeting

IN_SAMPLE = "learnt from the outcomes that now judge them"


def simulate(seed, n=1500, n_clusters=None, slope=0.0, by_cluster=False, dose=False):
    """The effect is 1 + slope * x1. With clusters, they share x0 and a part of their noise."""
    rng = np.random.default_rng(seed)
    group = np.arange(n) % (n_clusters or n)
    x0, shock = rng.normal(size=(2, n))[:, group]
    x1, noise = rng.normal(size=(2, n))
    coin = rng.random(n)[group if by_cluster else slice(None)]
    d = 0.4 * x0 + rng.normal(size=n) if dose else 1 * (coin < expit(0.4 * x0))
    y = x0 + d * (1 + slope * x1) + noise + 0.7 * shock
    return pd.DataFrame({"x0": x0, "x1": x1, "d": d, "group": group, "y": y})


def ate(**options):
    return DoublyRobustATE(**{"treatment": "d", "covariates": ["x0", "x1"]} | options)


@pytest.fixture(scope="module")
def data():
    return simulate(0, slope=1)


def test_without_ties_the_areas_errors_are_the_jackknife_s(data):
    few = data[:400]
    scores = effect_scores(ate(), few, "y")
    expected = dense_targeting.summary(scores, few["x1"].to_numpy(), np.ones(400), few.index, 0)
    found = evaluate_targeting(ate(cov_type="HC0"), few, "y", "x1").summary()
    assert_allclose(found["estimate"], expected["estimate"])
    # Leaving out a row changes the AUTOC by its influence times n / (n - 1), and by a constant of
    # the order 1 / n².
    assert_allclose(found["std_error"].iloc[0] * 400 / 399, expected["std_error"].iloc[0], 1e-5)
    assert_allclose(found["std_error"].iloc[1], expected["std_error"].iloc[1], 3 / 400)


@pytest.mark.parametrize("kind", [DoublyRobustATE, PartiallyLinear])
def test_the_calibration_is_the_projection_on_the_priority(data, kind):
    model = kind(treatment="d", covariates=["x0", "x1"], cluster="group", cv=2, random_state=0)
    clustered = data.assign(group=data.index // 5)
    found = evaluate_targeting(model, clustered, "y", "x1").summary(0.1).loc["calibration"]
    assert_allclose(found, effect_projection(model, clustered, "y", "x1").summary(0.1).loc["x1"])


def test_the_curve_is_a_difference_of_means(data):
    scores = effect_scores(ate(), data, "y")
    curve = evaluate_targeting(ate(cov_type="HC0"), data, "y", "x1").curve
    for share in (0.05, 0.4):
        first = (data["x1"].rank(ascending=False) <= share * len(data)).to_numpy()
        design = np.column_stack([np.ones(len(data)), first])
        gap = dense_targeting.regression(design, scores, np.ones(len(data)), data.index)
        assert_allclose(curve.loc[share, "estimate"], (1 - share) * gap[0])
        terms = first * (scores - scores[first].mean()) / share - (scores - scores.mean())
        assert_allclose(curve.loc[share, "std_error"], np.linalg.norm(terms) / len(data))


def test_only_the_order_matters_to_the_areas_and_rounding_breaks_no_tie(data):
    coarse = data["x1"].round()
    jittered = coarse * (1 + 1e-15 * (data.index % 3))
    found = [evaluate_targeting(ate(), data, "y", x) for x in (coarse, np.exp(coarse), jittered)]
    for other in found[1:]:
        assert_allclose(other.summary()[:2], found[0].summary()[:2])
        assert_allclose(other.groups["n_obs"], found[0].groups["n_obs"])


def test_cross_fitting_ranks_each_fold_by_the_earlier_ones(data):
    seen = []

    class Recording(DecisionTreeRegressor):
        def fit(self, X, y):
            seen.append(set(X["group"]))
            return super().fit(X, y)

        def predict(self, X):
            seen.append(set(X["group"]))
            return super().predict(X)

    clustered = data.assign(group=data.index // 10)
    learner = EffectLearner(ate(), Recording(max_depth=2), on=["x1", "group"])
    result = evaluate_targeting(ate(cluster="group"), clustered, "y", learner)
    taught, judged = seen[::2], seen[1::2]
    assert [len(groups) for groups in taught] == [30, 60, 90, 120]
    assert not any(first & second for first, second in zip(taught, judged, strict=True))
    assert result.n_obs == result.groups["n_obs"].sum() == 1200
    assert result.summary().loc["qini", "statistic"] > 5
    assert not hasattr(learner, "estimator_")


def test_a_search_round_the_learner_is_cross_fitted_too(data):
    search = GridSearchCV(EffectLearner(ate()), {"on": ["x0", "x1"]}, cv=2)
    found, expected = (
        evaluate_targeting(ate(random_state=0), data, "y", priority).summary()
        for priority in (search, EffectLearner(ate(), on="x1"))
    )
    assert_allclose(found, expected)


def test_in_sample_rankings_are_flagged():
    flat = simulate(1)
    model = ate(outcome_model=DecisionTreeRegressor(min_samples_leaf=5), random_state=0)
    with warnings.catch_warnings(action="ignore"):
        model.fit(flat, "y")
    ranked = flat.assign(s=model.predict_effect(flat)).sample(frac=1, random_state=0)
    for rows, priority in ((ranked, "s"), (flat, effect_scores(model, flat)), (flat, "y")):
        with pytest.warns(LearnerWarning, match=IN_SAMPLE):
            result = evaluate_targeting(ate(), rows, "y", priority)
        assert IN_SAMPLE in repr(result)
    fresh = simulate(2)
    evaluate_targeting(ate(), fresh, "y", model.predict_effect(fresh))


def test_a_binary_outcome_is_recognised_whole_and_its_like_is_not(data):
    binary = data.assign(y=data["y"].rank() > 750)
    learner = EffectLearner(ate()).fit(binary, "y")
    with pytest.warns(LearnerWarning, match=IN_SAMPLE):
        evaluate_targeting(learner, binary, "y", learner)
    other = simulate(5)
    evaluate_targeting(learner, other.assign(y=other["y"].rank() > 750), "y", learner)


def test_a_ranking_that_says_nothing(data):
    for priority in (np.zeros(len(data)), EffectLearner(ate(), DummyRegressor())):
        with pytest.warns(InferenceWarning, match="ranks no row above another"):
            result = evaluate_targeting(ate(), data, "y", priority, cost=10)
        assert_allclose(result.summary()["estimate"], [0, 0, np.nan, 0])
        assert result.summary()["p_value"].isna().all()
        assert "nobody is treated" in str(result.notes)
        assert len(result.groups) == 1


def test_a_group_in_one_arm_has_no_effect(data):
    with pytest.warns(InferenceWarning, match="'group 1'.*'group 4' all lie in one arm"):
        result = evaluate_targeting(ate(), data, "y", data["x1"] + 100 * data["d"])
    assert result.groups["estimate"].iloc[[0, 3]].isna().all()


def test_few_treated_clusters_are_flagged_and_the_advice_works():
    data = simulate(0, n_clusters=60)
    data = data.assign(d=1 * (data["group"] < 5))
    model = ate(covariates=[], cluster="group")
    with pytest.warns(FewClustersWarning) as seen:
        evaluate_targeting(model, data, "y", "x1")
    assert any("'autoc'" in str(w.message) and "jackknife_df" in str(w.message) for w in seen)
    assert not any("wild" in str(w.message) and "'autoc'" in str(w.message) for w in seen)
    mended = evaluate_targeting(model.set_params(cov_type="jackknife_df"), data, "y", "x1")
    assert "Few effective" not in str(mended.notes)
    assert (mended.summary()["df"] < 10).all()


def test_missing_priorities_are_counted(data):
    with pytest.warns(DroppedRowsWarning, match="leaves out 9 rows without a priority"):
        result = evaluate_targeting(ate(), data, "y", data["x1"].mask(data.index < 9))
    assert result.n_obs == len(data) - 9


def test_several_arms_need_a_term(data):
    arms = data.assign(d=np.where(data["d"], "b", np.where(data.index % 2, "a", "c")))
    model = ate(control="a", random_state=0)
    with pytest.raises(SkdidError, match="Name one in term: 'd=b', 'd=c'"):
        evaluate_targeting(model, arms, "y", "x1")
    with pytest.raises(SkdidError, match="the same treatment and control"):
        evaluate_targeting(model, arms, "y", EffectLearner(ate(control="c")), term="d=b")
    for term, is_real in (("d=b", True), ("d=c", False), ({"d=c": 1, "d=b": -1}, True)):
        table = evaluate_targeting(model, arms, "y", EffectLearner(model), term=term).summary()
        assert (table.loc["qini", "statistic"] > 3) == is_real


def test_the_autoc_s_error_sees_a_cluster_that_fills_the_first_ranks():
    """The first cluster is an outlier. Row by row, the error would be a quarter too small."""
    data = simulate(0, n_clusters=50)
    data = data.assign(d=data.index // 50 % 2)
    data["y"] += 10 * data["d"] * (data["x0"] == data["x0"].max())
    model = ate(covariates=[], cluster="group")
    with warnings.catch_warnings(action="ignore"):
        found, expected = (
            evaluate_targeting(model.set_params(cov_type=kind), data, "y", "x0").summary()
            for kind in ("CR1", "jackknife")
        )
    assert_allclose(found["std_error"].iloc[0], expected["std_error"].iloc[0], 0.05)


def test_refusals(data):
    kernel = ate(cov_type=NeweyWest("group", lags=2))
    for model, priority, options, message in (
        (ate(), ate().fit(data, "y"), {}, "whose predict may not be an effect"),
        (ate(), "x9", {}, "priority needs the column 'x9'"),
        (ate(), [1, 2], {}, "priority has 2 rows"),
        (ate(), np.full(len(data), np.nan), {}, "missing in every row"),
        (ate(), "x1", {"cost": "high"}, "cost must be a number"),
        (ate(), "x1", {"n_groups": 0}, "n_groups must be an integer"),
        (ate(), "x1", {"term": "untreated mean"}, "term must be an effect"),
        (kernel, EffectLearner(ate()), {}, "Folds cannot keep apart"),
        (ate(), EffectLearner(ate(cv=400)), {}, "fitted to 1 of 5 folds.*cv=400"),
    ):
        with pytest.raises(SkdidError, match=message):
            evaluate_targeting(model, data, "y", priority, **options)


def test_the_picture(data):
    result = evaluate_targeting(ate(), data, "y", "x1", n_groups=5)
    display = TargetingDisplay.from_estimator(ate(), data, "y", "x1", n_groups=5)
    assert_allclose(display.ax_.lines[-1].get_ydata(), [*result.curve["estimate"], 0])
    assert_allclose(display.groups_ax_.lines[-1].get_ydata(), result.groups["estimate"])
    plt.close(display.figure_)
    with pytest.raises(SkdidError, match="what evaluate_targeting returns, not a DataFrame"):
        TargetingDisplay(result.summary())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
@pytest.mark.parametrize("is_learnt", [False, True])
@pytest.mark.parametrize("clusters", [{}, {"n_clusters": 200, "by_cluster": True}])
def test_a_constant_effect_is_rejected_in_a_twentieth_of_the_samples(clusters, is_learnt):
    """Ordinary cross-fitting rejects about twice as often as this allows."""
    model = ate(cluster="group" if clusters else None)
    priority = EffectLearner(model) if is_learnt else "x0"
    tables = [
        evaluate_targeting(model, simulate(seed, 1000, **clusters), "y", priority).summary()
        for seed in range(500)
    ]
    rates = np.mean([table["p_value"][:3] < 0.05 for table in tables], axis=0)
    # The simulation's own error is 0.01.
    assert ((rates > 0.02) & (rates < 0.085)).all(), rates


@pytest.mark.slow
def test_the_intervals_cover_a_real_pattern():
    """With the effect 1 + x1 and a normal x1, these are the integrals."""
    truth = [0.9032, 1 / (2 * np.sqrt(np.pi)), 1, 1 / np.sqrt(2 * np.pi)]
    covered = []
    for seed in range(500):
        data = simulate(seed, slope=1)
        table = evaluate_targeting(ate(), data, "y", 1 + data["x1"], cost=1).summary()
        covered.append((table["ci_low"] < truth) & (truth < table["ci_high"]))
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.03)
