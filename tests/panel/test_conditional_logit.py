import tracemalloc
from itertools import combinations
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, logsumexp, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, PredefinedSplit

from skdid import ConditionalLogit
from skdid._linalg.groups import Groups
from skdid.datasets import make_binary_panel
from skdid.exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    DroppedRowsWarning,
    IdentificationError,
    InputError,
)
from skdid.panel._conditional_logit import likelihood as _exact_likelihood
from skdid.panel._conditional_logit.likelihood import ConditionalLikelihood
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore:Left out")
X = ["x0", "x1"]


def clogit(**options):
    return ConditionalLogit(**{"group": "unit", "covariates": X} | options)


@pytest.fixture
def data():
    data = make_binary_panel(90, 7, coef=[0.8, -0.5], random_state=0).sample(
        frac=0.7, random_state=0
    )
    data = data[data.groupby("unit")["y"].transform("nunique") == 2]
    return data.assign(w=1.5 + np.sin(data["unit"]), state=data["unit"] % 15)


def enumerate_group(x, y, coef):
    """Return one group's log-likelihood, score and information, from all its subsets."""
    sums = np.array(
        [x[list(rows)].sum(axis=0) for rows in combinations(range(len(y)), int(y.sum()))]
    )
    chances = softmax(sums @ coef)
    mean = chances @ sums
    information = (sums - mean).T * chances @ (sums - mean)
    return y @ x @ coef - logsumexp(sums @ coef), y @ x - mean, information


def enumerate_all(data, coef):
    parts = [
        enumerate_group(g[X].to_numpy(), g["y"].to_numpy(), coef) for _, g in data.groupby("unit")
    ]
    return map(np.array, zip(*parts, strict=True))


def test_wagepan_matches_survival(wagepan):
    model = ConditionalLogit(group="nr", covariates=["married", "lwage", "exper"])
    with pytest.warns(DroppedRowsWarning, match="299 groups"):
        model.fit(wagepan, wagepan["union"])
    assert_allclose(model.coef_, [0.2192492691, 0.6773081109, -0.08330760677], rtol=1e-6)
    assert_allclose(model.stderr_, [0.1702537674, 0.1656385797, 0.02655884319], rtol=1e-6)
    assert model.log_likelihood_ == pytest.approx(-729.5589383, rel=1e-6)
    assert (model.n_groups_, model.n_groups_dropped_, model.n_obs_) == (246, 299, 246 * 8)


@pytest.mark.parametrize("most_for_recursion", [48, 0], ids=["recursion", "Fourier"])
@given(st.integers(0, 1000), st.sampled_from([0, 0.1, 3, 200]), st.sampled_from([3, 60]))
def test_the_likelihood_equals_enumeration(most_for_recursion, seed, scale, n_groups):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 11, n_groups)
    y = np.concatenate([rng.permutation(n) < rng.integers(1, n) for n in sizes]).astype(float)
    data = pd.DataFrame(rng.normal(size=(y.size, 2)), columns=X).assign(
        y=y, unit=np.repeat(range(n_groups), sizes)
    )
    data, coef, w = (
        data.sample(frac=1, random_state=seed),
        scale * rng.normal(size=2),
        rng.random(n_groups),
    )
    groups = Groups(data["unit"].to_numpy(), n_groups)
    with mock.patch.object(_exact_likelihood, "MAX_RECURSION_ROWS", most_for_recursion):
        likelihood = ConditionalLikelihood(
            data[X].to_numpy().T, np.eye(2), data["y"].to_numpy(), groups
        )
        terms = likelihood.evaluate(coef, w)
    values, scores, information = enumerate_all(data, coef)
    assert_allclose(terms.values, values, atol=1e-9)
    assert_allclose(terms.scores, scores, atol=1e-9)
    assert_allclose(terms.information, np.tensordot(w, information, 1), atol=1e-9)


@pytest.mark.parametrize("alpha", [0, 5])
@pytest.mark.parametrize("weighted", [False, True])
def test_every_covariance_equals_its_formula(data, weighted, alpha):
    units = data.groupby("unit").first()
    w = dense.weights_of(units, weighted)
    w = w / w.mean()

    def fit(**options):
        return clogit(alpha=alpha, **options).fit(data, data["y"], data["w"] if weighted else None)

    model = fit()
    values, scores, information = enumerate_all(data, model.coef_)
    assert_allclose(w @ scores, alpha * model.coef_, atol=1e-7)
    assert model.log_likelihood_ == pytest.approx(w @ values)
    assert model.score(data, data["y"], data["w"] if weighted else None) == pytest.approx(
        w @ values / w.size
    )
    bread = np.linalg.inv(np.tensordot(w, information, 1) + alpha * np.eye(2))
    assert_allclose(model.vcov_, bread @ np.tensordot(w**2, information, 1) @ bread)
    influence, n = bread @ scores.T * w, len(data)
    assert_allclose(fit(cov_type="HC0").vcov_, influence @ influence.T)
    clustered = influence @ dense.same_cluster(units, ["state"]) @ influence.T
    assert_allclose(fit(cluster="state").vcov_, clustered * 15 / 14 * (n - 1) / (n - 2))
    assert (model.lr_test_ is None) == bool(weighted or alpha)


def test_resampling_draws_whole_groups(data):
    expected = dense.leave_one_out(data, "unit", lambda d: clogit().fit(d, d["y"]).coef_)
    # Newton's method stops 1e-8 standard errors from each maximum. A replicate lies only about a
    # tenth of one from the estimate, so its square is good to a few parts in 1e7.
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    found = clogit(cov_type="jackknife").fit(data, data["y"]).vcov_
    assert_allclose(found / scale, expected / scale, rtol=0, atol=5e-7)
    model = clogit(cov_type="bootstrap", n_bootstrap=150, random_state=0).fit(data, data["y"])
    assert_allclose(model.stderr_, np.sqrt(np.diag(expected)), rtol=0.25)


def test_odds_ratios_and_the_likelihood_ratio(data):
    model = clogit().fit(data, data["y"])
    margin = stats.norm.ppf(0.95) * model.stderr_
    expected = np.exp([model.coef_, model.coef_ - margin, model.coef_ + margin]).T
    assert_allclose(model.odds_ratios(0.1).iloc[:, :3], expected)
    null = next(enumerate_all(data, np.zeros(2))).sum()
    assert (model.lr_test_.statistic, model.lr_test_.df) == (
        pytest.approx(2 * (model.log_likelihood_ - null)),
        2,
    )


def test_two_periods_are_a_logit_on_differences_and_dummies_double_the_slope():
    data = make_binary_panel(1500, 2, coef=[1.0], random_state=0)
    data = data[data.groupby("unit")["y"].transform("sum") == 1]
    model = clogit(covariates="x0").fit(data, data["y"])
    logit = LogisticRegression(C=1e12, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    differences = logit.fit(np.diff(data["x0"])[::2, None], data["y"][1::2]).coef_[0, 0]
    assert model.coef_[0] == pytest.approx(differences)
    assert abs(model.coef_[0] - 1) < 2 * model.stderr_[0]
    with_dummies = logit.fit(dense.full_design(data, ["x0"], ["unit"]), data["y"]).coef_[0, 0]
    assert with_dummies == pytest.approx(2 * differences, rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"cluster": "unit"}])
@pytest.mark.slow
def test_intervals_cover(options):
    panels = (make_binary_panel(150, 4, random_state=seed) for seed in range(300))
    tests = [clogit(covariates="x0", **options).fit(d, d["y"]).lincom("x0", 1) for d in panels]
    assert 0.92 < np.mean([test["p_value"] > 0.05 for test in tests]) < 0.985


def test_groups_of_thousands_of_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"unit": np.arange(6000) % 2, "x0": rng.normal(size=6000) * 3})
    y = rng.random(6000) < expit(data["x0"])
    tracemalloc.start()
    model = clogit(covariates="x0").fit(data, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    unconditional = LogisticRegression(C=1e12).fit(data[["x0", "unit"]], y).coef_[0, 0]
    assert model.coef_[0] == pytest.approx(unconditional, rel=2e-3)
    assert 0.02 < model.stderr_[0] < 0.03
    assert peak < 2**28


@pytest.mark.parametrize("labels", [("no", "yes"), (-1, 7), (False, True), (0.5, 1.5)])
def test_any_two_labels_and_the_predictions(data, labels):
    expected, y = clogit().fit(data, data["y"]), np.array(labels)[data["y"]]
    model = clogit().fit(data, y)
    assert_allclose(model.coef_, expected.coef_)
    assert_array_equal(model.classes_, labels)
    assert model.score(data, y) == expected.score(data, data["y"])
    index = data[X] @ model.coef_
    assert_allclose(model.decision_function(data[X]), index)
    assert_allclose(model.predict_proba(data)[:, 1], index.groupby(data["unit"]).transform(softmax))
    assert_array_equal(
        model.predict(data) == labels[1], index == index.groupby(data["unit"]).transform("max")
    )


def test_a_covariate_constant_in_every_group_is_omitted(data):
    with pytest.warns(CollinearityWarning, match="'state': absorbed"):
        model = clogit(covariates=["state", *X]).fit(data, data["y"])
    assert_allclose(model.summary()[1:], clogit().fit(data, data["y"]).summary())
    assert model.summary().loc["state"].isna().all()


@pytest.mark.parametrize("complete", [True, False])
def test_separation_is_named_and_a_penalty_mends_it(data, complete):
    data["z"] = data["y"] * (3 + np.abs(data["x0"]) if complete else data["unit"] < 9)
    with pytest.raises(
        IdentificationError,
        match=r"Perfect separation: .*'z'" if complete else "separation: 'z' predicts",
    ):
        clogit(covariates=[*X, "z"]).fit(data, data["y"])
    assert np.isfinite(clogit(covariates=[*X, "z"], alpha=1).fit(data, data["y"]).stderr_).all()


def test_a_search_finds_a_penalty_among_noise_columns():
    data = make_binary_panel(60, 4, coef=[2.0] + [0.0] * 15, random_state=0)
    # GroupKFold's order of equal groups depends on the processor in some versions.
    folds = PredefinedSplit(data["unit"] % 3)
    search = GridSearchCV(ConditionalLogit(group="unit"), {"alpha": [0.001, 5, 1e4]}, cv=folds)
    assert search.fit(data.drop(columns="y"), data["y"]).best_params_ == {"alpha": 5}


def test_too_few_steps(data):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert np.isnan(clogit(max_iter=1).fit(data, data["y"]).stderr_).all()


def test_refusals(data):
    with pytest.raises(InputError, match="weights whole groups"):
        clogit().fit(data, data["y"], data["time"])
    with pytest.raises(InputError, match="one cluster"):
        clogit(cluster="time").fit(data, data["y"])
    with pytest.raises(InputError, match="Only binary"):
        clogit().fit(data, data["time"])
    with pytest.raises(IdentificationError, match="both classes"):
        clogit().fit(data, data["unit"] % 2)
    with pytest.raises(InputError, match="the classes are 0, 1"):
        clogit().fit(data, data["y"]).score(data, data["y"] + 1)


@pytest.mark.parametrize("share", [0.004, 0.1, 0.5])
@pytest.mark.parametrize("slope", [0.0, 1.0, 30.0])
def test_the_fourier_sum_equals_the_recursion_on_large_groups(share, slope, monkeypatch):
    rng = np.random.default_rng(0)
    x, y, groups = (
        rng.normal(size=(2, 2100)),
        1.0 * (rng.random(2100) < share),
        Groups(np.arange(2100) % 3, 3),
    )
    y[:6] = 1

    def evaluate():
        return ConditionalLikelihood(x, np.eye(2), y, groups).evaluate(
            np.array([slope, 0]), np.ones(3)
        )

    found = evaluate()
    monkeypatch.setattr(_exact_likelihood, "MAX_RECURSION_ROWS", 700)
    for part, expected in zip(found, evaluate(), strict=True):
        # The recursion rounds second moments of up to 700² in each of its 700 steps.
        assert_allclose(part, expected, rtol=1e-9, atol=700**3 * np.finfo(float).eps)


@pytest.mark.parametrize("gap", [1e-5, 1e-6, 3e-7])
def test_a_penalty_splits_the_slope_of_nearly_equal_columns(data, gap):
    twins = clogit(alpha=100).fit(data.assign(x1=data["x0"] + gap * data["x1"]), data["y"])
    single = clogit(alpha=50, covariates="x0").fit(data, data["y"])
    assert twins.n_iter_ < 8
    assert_allclose(twins.coef_, single.coef_[0] / 2, rtol=1e-4)
    assert_allclose(twins.stderr_, single.stderr_[0] / 2, rtol=1e-4)


@pytest.mark.parametrize("far", [99999, 1e7])
@pytest.mark.parametrize("separated", [False, True])
def test_far_outliers_are_not_separation(far, separated):
    rng = np.random.default_rng(0)
    price, quality = rng.uniform(1, 5, (300, 4)), rng.normal(size=(300, 4))
    price[:90, 3] = 60
    utility = quality - price + rng.gumbel(size=price.shape) * (not separated)
    y = (utility == utility.max(axis=1, keepdims=True)).ravel()
    near = pd.DataFrame({"unit": np.arange(1200) // 4, "x0": price.ravel(), "x1": quality.ravel()})
    model = ConditionalLogit(group="unit")
    if separated:
        with pytest.raises(IdentificationError, match="Perfect separation"):
            model.fit(near.replace({"x0": {60: far}}), y)
    else:
        expected = model.fit(near, y).summary()
        assert_allclose(
            model.fit(near.replace({"x0": {60: far}}), y).summary(), expected, rtol=1e-6
        )


def test_more_columns_than_a_group_has_rows():
    rng, k = np.random.default_rng(0), 9
    sizes = rng.integers(4, 7, 40)
    codes = np.repeat(range(40), sizes)
    y = np.concatenate([rng.permutation(n) < rng.integers(1, n) for n in sizes]).astype(float)
    x, points, w = rng.normal(size=(y.size, k)), rng.normal(size=(3, k)), rng.random((3, 40))
    likelihood = ConditionalLikelihood(x.T, np.eye(k), y, Groups(codes, 40))
    together = likelihood.evaluate_each(points, w)
    for j, coef in enumerate(points):
        parts = [enumerate_group(x[codes == g], y[codes == g], coef) for g in range(40)]
        values, scores, information = map(np.array, zip(*parts, strict=True))
        expected = values, scores, np.tensordot(w[j], information, 1)
        for own, batched, right in zip(
            likelihood.evaluate(coef, w[j]), together, expected, strict=True
        ):
            assert_allclose([own, batched[j]], [right, right], atol=1e-9)
