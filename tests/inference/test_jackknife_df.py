"""The jackknife with the effective number of clusters as its degrees of freedom."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import skdid
from skdid import DoublyRobustATE, TwoStageDiD, WithinFE
from skdid.datasets import make_staggered_panel
from skdid.exceptions import FailedReplicatesWarning, FewClustersWarning
from tests import dense
from tests.cases import SPECIFICATIONS, make_case

ROLES = {"unit": "unit", "time": "time", "cohort": "cohort", "cov_type": "jackknife_df"}


def effective(loadings, data, cluster):
    """Carter, Schnepel and Steigerwald's G / (1 + Gamma), for errors of variance 1 / weight."""
    gamma = pd.DataFrame(loadings.T**2).div(data["w"], axis=0).groupby(data[cluster]).sum()
    return len(gamma) / (1 + gamma.var(ddof=0) / gamma.mean() ** 2)


@pytest.mark.parametrize(("n_treated", "n_control"), [(4, 7), (3, 40), (10, 10)])
def test_two_groups_get_welchs_formula_with_n_for_n_less_one(n_treated, n_control):
    sizes = np.array([n_treated, n_control])
    data = pd.DataFrame({"d": np.repeat([1, 0], sizes)})
    y = np.random.default_rng(0).normal(size=len(data))
    expected = min(np.sum(1 / sizes) ** 2 / np.sum(1 / sizes**3), len(data) - 1)
    for model in (WithinFE(), DoublyRobustATE(treatment="d")):
        assert model.set_params(cov_type="jackknife_df").fit(data, y).df_ == pytest.approx(expected)


def test_least_squares_against_dense_loadings(panel):
    X, absorb = ["treated", "x0"], ["unit", "time"]
    model = WithinFE(absorb=absorb, covariates=X, cluster="state", cov_type="jackknife_df")
    model.fit(panel, panel["y"], panel["w"])
    loadings = dense.solver(dense.full_design(panel, X, absorb), panel["w"].to_numpy())[:2]
    assert_allclose(model.df_, effective(loadings, panel, "state").clip(upper=11))
    assert model.df_.min() < 11
    row = model.summary().iloc[0]
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(abs(row["statistic"]), model.df_[0]))
    contrast = effective(np.array([[1, -20]]) @ loadings, panel, "state").item()
    assert model.lincom({"treated": 1, "x0": -20})["df"] == pytest.approx(contrast)


def test_each_event_time_against_its_response_to_each_outcome(panel):
    model = TwoStageDiD(**ROLES, covariates="x0", second_stage="event_study", horizon=2)
    plain = clone(model).set_params(cov_type="none")
    base = plain.fit(panel, panel["y"], panel["w"]).coef_
    moved = [plain.fit(panel, panel["y"] + e, panel["w"]).coef_ for e in np.eye(len(panel))]
    expected = effective((moved - base).T, panel, "unit").clip(upper=35)
    assert_allclose(model.fit(panel, panel["y"], panel["w"]).df_, expected)
    assert np.ptp(model.df_) > 1


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SPECIFICATIONS if name != "SyntheticDiD"])
def test_every_estimator_keeps_the_jackknifes_covariance(name):
    """SyntheticDiD's plain jackknife holds its weights fixed, and so is another one."""
    model, X, y = make_case(name)
    plain = clone(model).set_params(cluster="state", cov_type="jackknife").fit(X, y)
    model.set_params(cluster="state", cov_type="jackknife_df").fit(X, y)
    assert_array_equal(model.vcov_, plain.vcov_)
    assert (model.df_ >= 1).all()
    assert (model.df_ <= plain.df_).all()
    term = model.coef_names_[0]
    count = skdid.cluster_diagnostics(model, X, y, term).effective_clusters
    assert model.df_[0] == pytest.approx(min(count, 15))
    assert "effective number" in skdid.report(model)


@pytest.mark.slow
def test_it_covers_with_three_treated_clusters_where_the_jackknife_does_not():
    covered, model = [], TwoStageDiD(**ROLES, covariates=[])
    for seed in range(600):
        data = make_staggered_panel(
            30, 4, cohorts=[3], never_treated=0.9, effect=0, growth=0, random_state=seed
        )
        row = model.fit(data, data["y"]).summary().iloc[0]
        covered.append([abs(row["statistic"]) < stats.t.isf(0.025, 29), row["p_value"] > 0.05])
    plain, adjusted = np.mean(covered, axis=0)
    assert plain < 0.92
    assert 0.93 < adjusted < 0.98


@pytest.mark.filterwarnings("ignore:With cv=None")
@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("n_control", [3, 20])
def test_a_learned_regression_counts_the_clusters_of_both_arms(estimand, n_control):
    x, y = np.random.default_rng(0).normal(size=(2, 400))
    data = pd.DataFrame({"x": x, "state": np.arange(400) % 40}).eval(f"d = state >= {n_control}")
    model = DoublyRobustATE(
        treatment="d", method="regression", estimand=estimand, cluster="state", cv=None
    )
    linear = model.set_params(cov_type="jackknife_df").fit(data, y).df_
    learned = model.set_params(outcome_model=LinearRegression()).fit(data, y).df_
    assert_allclose(learned, linear, rtol=0.05)


def test_a_single_treated_cluster_still_has_no_inference():
    data = make_staggered_panel(20, cohorts=[5], never_treated=0.95, random_state=0)
    with pytest.warns(FailedReplicatesWarning):
        model = TwoStageDiD(**ROLES, covariates=[]).fit(data, data["y"])
    assert np.isnan([model.stderr_, model.df_]).all()


def test_ten_treated_clusters_of_a_hundred_are_sent_to_it():
    data = pd.DataFrame({"state": np.arange(500) // 5, "d": np.arange(500) < 50})
    y = np.random.default_rng(0).normal(size=500)
    with pytest.warns(FewClustersWarning, match=r"100 in 'state', for 'd' \(12.3\).*jackknife_df"):
        DoublyRobustATE(treatment="d", cluster="state").fit(data, y)
