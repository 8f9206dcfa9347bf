"""HC2, HC3, CR2, CR3 and Moulton's variance."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from skdid import WithinFE, cluster_diagnostics
from skdid._linalg import hat
from skdid.datasets import make_staggered_panel
from skdid.exceptions import CollinearityWarning, InferenceWarning, ParameterError, TooLargeError
from skdid.inference._covariances import adjusted as _adjusted
from tests import dense
from tests.samples import make_panel, replication

X = ["x0", "x1", "treated"]
ABSORB = [[], ["unit", "time"], ["unit", ("state", "time")], ["unit", "time", "firm"]]


@pytest.fixture(params=["explicit", "lead", "lanczos"])
def path(request, monkeypatch):
    """Send small data down the routes that large data takes."""
    if request.param != "explicit":
        monkeypatch.setattr(hat, "MAX_EXPLICIT_LEVELS", 0)
    if request.param == "lanczos":
        monkeypatch.setattr(_adjusted, "MAX_DENSE_ROWS", 0)


def weighted_panel(kind):
    data = make_panel(n_units=30, missing_share=0.05).assign(state=lambda d: d["unit"] % 6)
    by_unit = data.groupby("unit")["w"].transform("first")
    return data.assign(w={"none": 1.0, "by unit": by_unit, "by row": data["w"]}[kind])


def test_castle_cr2_matches_clubsandwich(castle):
    model = WithinFE(absorb=["sid", "year"], covariates="post", cluster="sid", cov_type="CR2")
    row = model.fit(castle, castle["l_homicide"]).summary().iloc[0]
    expected = [0.06939843389, 0.05608996622, 36.83112377]
    assert_allclose(row[["estimate", "std_error", "df"]], expected, rtol=1e-7)


def test_mlda_matches_clubsandwich():
    data = replication("mlda.csv").dropna()
    model = WithinFE(absorb=["state", "year"], covariates=["legal", "beertaxa"], cluster="state")
    for cov_type in ("CR3", "jackknife"):
        model.set_params(cov_type=cov_type).fit(data, data["mrate"])
        assert_allclose(model.stderr_[0], 2.589802259, rtol=1e-7)
    model.set_params(cov_type="CR2").fit(data, data["mrate"])
    assert_allclose([model.stderr_[0], model.df_[0]], [2.513082166, 24.57851894], rtol=1e-7)
    test = model.wald_test(["legal", "beertaxa"])
    assert (test.name, test.df) == ("HTZ F", 2)
    expected = [5.670975034, 11.58116856, 0.01918528744]
    assert_allclose([test.statistic, test.df_denom, test.p_value], expected, rtol=1e-7)
    model.fit(data, data["mrate"], data["pop"])
    expected = [7.780054831, 2.134818339, 8.519527817]
    assert_allclose([model.coef_[0], model.stderr_[0], model.df_[0]], expected, rtol=1e-7)


def test_moulton_on_angrist_krueger():
    data = replication("angrist_krueger.csv.gz")
    data["mean"] = data.groupby("sob")["education"].transform("mean")
    model = WithinFE(covariates=["education", "mean"], cluster="sob", cov_type="moulton")
    model.fit(data, data["lwage"])
    assert_allclose(model.coef_, [0.0671044, 0.0696012], rtol=1e-3)
    assert_allclose(model.stderr_, [0.00034594, 0.0117590], rtol=1e-3)
    found = cluster_diagnostics(model, data, data["lwage"], "mean")
    assert found.residual_correlation == pytest.approx(0.005933, rel=1e-3)


@pytest.mark.sampled
@pytest.mark.usefixtures("path")
@pytest.mark.filterwarnings("ignore:The weights vary within absorbed units")
@pytest.mark.parametrize("weights", ["none", "by unit", "by row"])
@pytest.mark.parametrize("cluster", ["unit", "state", "time", "firm"])
@pytest.mark.parametrize("absorb", ABSORB, ids=str)
def test_cr2_and_cr3_equal_those_of_explicit_dummies(absorb, cluster, weights):
    data = weighted_panel(weights)
    w = None if weights == "none" else data["w"]
    design = dense.full_design(data, X, absorb)
    residuals = data["y"].to_numpy() - design @ dense.ols(data, X, absorb, weighted=True)[0]
    parts = design, residuals, data["w"].to_numpy(), data[cluster].to_numpy()
    model = WithinFE(absorb=absorb, covariates=X, cluster=cluster, cov_type="CR2")
    model.fit(data, data["y"], w)
    assert_allclose(model.vcov_, dense.cr2(*parts, np.eye(3))[0], rtol=1e-7)
    assert_allclose(model.df_[2], dense.cr2(*parts, np.eye(3)[2:])[1], rtol=1e-7)
    contrasts = np.array([[1, -2, 0], [0, 1, 1.0]])
    assert_allclose(
        model.lincom(contrasts[0])["df"], dense.cr2(*parts, contrasts[:1])[1], rtol=1e-7
    )
    assert_allclose(
        model.wald_test(contrasts).df_denom + 1, dense.cr2(*parts, contrasts)[1], rtol=1e-7
    )

    root = np.sqrt(data["w"].to_numpy())
    solve = np.linalg.pinv(design * root[:, None], rcond=1e-10)
    maker, totals = np.eye(len(data)) - design * root[:, None] @ solve, []
    for rows in data.reset_index().groupby(cluster).indices.values():
        inverse = dense.inverse_power(maker[np.ix_(rows, rows)], 1)
        totals.append(solve[:3, rows] @ inverse @ (root * residuals)[rows])
    model.set_params(cov_type="CR3").fit(data, data["y"], w)
    assert_allclose(model.vcov_, np.transpose(totals) @ totals * (1 - 1 / len(totals)), rtol=1e-7)


@pytest.mark.usefixtures("path")
@pytest.mark.parametrize("weights", ["none", "by row"])
@pytest.mark.parametrize("absorb", ABSORB, ids=str)
@pytest.mark.parametrize(("cov_type", "power"), [("HC2", 1), ("HC3", 2)])
def test_hc2_and_hc3_use_the_leverage_of_explicit_dummies(cov_type, power, absorb, weights):
    data = weighted_panel(weights)
    design = dense.full_design(data, X, absorb)
    solve = dense.solver(design, data["w"].to_numpy())
    residuals = data["y"].to_numpy() - design @ solve @ data["y"]
    scaled = residuals**2 / (1 - np.diag(design @ solve)) ** power
    model = WithinFE(absorb=absorb, covariates=X, cov_type=cov_type).fit(data, data["y"], data["w"])
    assert_allclose(model.vcov_, solve[:3] * scaled @ solve[:3].T, rtol=1e-8)


@pytest.mark.parametrize("cluster", ["state", "time"])
def test_cr3_is_the_jackknife_of_least_squares(panel, cluster):
    model = WithinFE(absorb=["unit", "time"], covariates=X, cluster=cluster, cov_type="CR3")
    expected = dense.leave_one_out(
        panel, cluster, lambda d: dense.ols(d, X, ["unit", "time"], weighted=True)[0][:3]
    )
    assert_allclose(model.fit(panel, panel["y"], panel["w"]).vcov_, expected, rtol=1e-7)


def test_clusters_of_one_row_give_hc2(panel):
    model = WithinFE(absorb="time", covariates=X, cov_type="HC2")
    expected = model.fit(panel, panel["y"]).vcov_
    model.set_params(cov_type="CR2", cluster="row").fit(panel.assign(row=panel.index), panel["y"])
    assert_allclose(model.vcov_, expected)


@given(st.integers(2, 15), st.integers(2, 15), st.integers(0, 100))
def test_cr2_in_the_two_by_two_panel_is_welch(m0, m1, seed):
    m, rng = m0 + m1, np.random.default_rng(seed)
    y = rng.normal(size=(m, 2))
    data = pd.DataFrame({"unit": np.repeat(range(m), 2), "time": np.tile([0, 1], m)})
    data["d"] = (data["unit"] >= m0) & (data["time"] == 1)
    model = WithinFE(absorb=["unit", "time"], cluster="unit", cov_type="CR2").fit(data, y.ravel())
    d = y[:, 1] - y[:, 0]
    assert model.vcov_[0, 0] == pytest.approx(d[:m0].var(ddof=1) / m0 + d[m0:].var(ddof=1) / m1)
    df = m**2 * (m0 - 1) * (m1 - 1) / (m0**2 * (m0 - 1) + m1**2 * (m1 - 1))
    assert model.df_[0] == pytest.approx(df)


def test_one_coefficient_is_tested_alike_in_table_contrast_and_htz(panel):
    model = WithinFE(covariates=["x0", "twin", "treated"], cluster="state", cov_type="CR2")
    with pytest.warns(CollinearityWarning):
        table = model.fit(panel.assign(twin=panel["x0"]), panel["y"]).summary()
    for term in ("treated", "Intercept"):
        assert_allclose(model.lincom(term), table.loc[term])
        assert model.wald_test(term).p_value == pytest.approx(table.loc[term, "p_value"])


@pytest.mark.slow
def test_cr2_covers_with_three_treated_clusters_where_cr1_does_not():
    covered = []
    for seed in range(500):
        data = make_staggered_panel(
            20, 4, cohorts=[3], never_treated=0.85, effect=0, growth=0, random_state=seed
        )
        model = WithinFE(absorb=["unit", "time"], covariates="treated", cluster="unit")
        fits = (model.set_params(cov_type=kind).fit(data, data["y"]) for kind in ("CR1", "CR2"))
        covered.append([fit.summary()["p_value"].item() > 0.05 for fit in fits])
    cr1, cr2 = np.mean(covered, axis=0)
    assert cr1 < 0.9
    assert 0.93 < cr2 < 0.99


@pytest.mark.parametrize("cov_type", ["CR2", "CR3", "jackknife", "bootstrap"])
def test_no_correction_rescues_a_single_treated_cluster(cov_type):
    data = make_staggered_panel(20, cohorts=[5], never_treated=0.95, n_covariates=1, random_state=0)
    model = WithinFE(absorb=["unit", "time"], covariates=["treated", "x0"], cluster="unit")
    with pytest.warns(InferenceWarning):
        model.set_params(cov_type=cov_type, n_bootstrap=30).fit(data, data["y"])
    assert list(np.isnan(model.stderr_)) == [True, False]


@pytest.mark.parametrize("cov_type", ["CR2", "CR3", "moulton", "bootstrap"])
def test_multiway_clustering_is_refused_where_it_is_not_defined(panel, cov_type):
    with pytest.raises(ParameterError, match="one cluster column"):
        WithinFE(covariates=X, cluster=["unit", "time"], cov_type=cov_type).fit(panel, panel["y"])


def test_too_many_crossed_effects_are_refused(panel, monkeypatch):
    monkeypatch.setattr(hat, "MAX_LEVELS", 5)
    with pytest.raises(TooLargeError, match=r"43 fixed effects.*CR1"):
        WithinFE(absorb=["unit", "time"], covariates=X, cov_type="HC2").fit(panel, panel["y"])


@pytest.mark.parametrize("weights", ["none", "by row"])
def test_moulton_equals_the_sandwich_of_its_error_components(weights):
    data, names = weighted_panel(weights), ["x0", "region"]
    data["y"] += 2 * np.sin(data["state"])
    w, design, n = data["w"].to_numpy(), dense.full_design(data, names, []), len(data)
    solve, groups = dense.solver(design, w), dense.dummies(data, ["state"])
    e = data["y"].to_numpy() - design @ solve @ data["y"]
    own = w @ (e - groups @ dense.solver(groups, w) @ e) ** 2 / (n - 6 - 1)
    shared = (w @ e**2 / (n - 3) - own) / w.mean()
    expected = solve @ (np.diag(own / w) + shared * groups @ groups.T) @ solve.T
    model = WithinFE(covariates=names, cluster="state", cov_type="moulton").fit(data, data["y"], w)
    assert_allclose(model.vcov_, expected[:2, :2])


def test_moulton_with_nested_effects_is_iid_and_says_so(panel):
    model = WithinFE(absorb="unit", covariates=X, cov_type="iid")
    expected = model.fit(panel, panel["y"]).vcov_
    with pytest.warns(InferenceWarning, match="just 'iid'"):
        model.set_params(cov_type="moulton", cluster="state").fit(panel, panel["y"])
    assert_allclose(model.vcov_, expected)


def test_moulton_covers_under_random_effects():
    rng, group, covered = np.random.default_rng(0), np.arange(600) % 30, []
    for _ in range(400):
        data = pd.DataFrame({"g": group, "x": rng.normal(size=30)[group]})
        y = rng.normal(size=30)[group] + rng.normal(size=600)
        model = WithinFE(cluster="g", cov_type="moulton").fit(data, y)
        covered.append(abs(model.coef_[0]) < stats.t.ppf(0.975, 29) * model.stderr_[0])
    assert 0.91 < np.mean(covered) < 0.98


def test_cluster_diagnostics(panel):
    model = WithinFE(absorb="time", covariates=X, cluster="state")
    found = cluster_diagnostics(model, panel, panel["y"], "treated")
    design = dense.full_design(panel, X, ["time"])
    solve, state = np.linalg.pinv(design), panel["state"].to_numpy()
    shares = np.bincount(state, solve[2] ** 2) / (solve[2] ** 2).sum()
    without = [dense.ols(panel[state != g], X, ["time"])[0][2] for g in range(12)]
    assert_allclose(found.clusters["size"], np.bincount(state))
    assert_allclose(found.clusters["leverage"], np.bincount(state, np.diag(design @ solve)))
    assert_allclose(found.clusters["partial_leverage"], shares)
    assert_allclose(found.clusters["influence"], found.estimate - np.array(without))
    assert found.effective_clusters == pytest.approx(12 / (1 + shares.var() / shares.mean() ** 2))
    pairs = (state[:, None] == state) & ~np.eye(len(state), dtype=bool)
    correlation = np.outer(solve[2], solve[2])[pairs].mean() / np.mean(solve[2] ** 2)
    assert found.regressor_correlation == pytest.approx(correlation)
    product = found.residual_correlation * correlation
    assert found.kloek_factor == pytest.approx(1 + product * (len(panel) / 12 - 1))
    size = np.bincount(state)[state].mean()
    assert found.moulton_factor == pytest.approx(1 + product * (size - 1))
