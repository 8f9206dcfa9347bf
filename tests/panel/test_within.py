import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skdid import WithinFE
from skdid.datasets import make_staggered_panel
from skdid.exceptions import (
    CollinearityWarning,
    DroppedRowsWarning,
    IdentificationError,
    ParameterError,
    UnseenLevelWarning,
)
from tests import dense
from tests.samples import make_panel, replication

X = ["x0", "x1", "treated"]


@pytest.mark.parametrize(
    ("options", "stderr"),
    [({"cov_type": "iid"}, 0.01931030683), ({}, 0.0195053147), ({"cluster": "nr"}, 0.0227431000)],
)
def test_wagepan_matches_fixest(wagepan, options, stderr):
    model = WithinFE(absorb=["nr", "year"], covariates=["union", "married", "expersq"], **options)
    model.fit(wagepan, wagepan["lwage"])
    assert_allclose([model.coef_[0], model.stderr_[0]], [0.08000185535, stderr], rtol=1e-7)


def test_mlda_matches_fixest():
    data = replication("mlda.csv").dropna()
    model = WithinFE(absorb=["state", "year"], covariates=["legal", "beertaxa"], cluster="state")
    model.fit(data, data["mrate"])
    assert_allclose([model.coef_[0], model.stderr_[0]], [7.587707623, 2.467899193], rtol=1e-7)
    assert model.df_[0] == model.n_clusters_ - 1 == 49


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "absorb", [[], ["unit"], ["unit", "time"], ["unit", ("region", "time"), "firm"]], ids=str
)
@pytest.mark.parametrize(
    ("cov_type", "cluster"),
    [
        ("iid", []),
        ("HC0", []),
        ("HC1", []),
        ("CR0", ["unit"]),
        ("CR1", ["state"]),
        ("CR1", ["firm"]),
    ],
)
def test_equals_the_regression_on_dummies(panel, absorb, cov_type, cluster, weighted):
    model = WithinFE(absorb=absorb, covariates=X, cluster=cluster, cov_type=cov_type)
    model.fit(panel, panel["y"], panel["w"] if weighted else None)
    coef, vcov = dense.ols(panel, X, absorb, cluster, cov_type, weighted)
    assert_allclose(model.coef_, coef[:3], rtol=1e-9)
    assert_allclose(model.vcov_, vcov[:3, :3], rtol=1e-8)
    design = np.hstack([panel[X], dense.dummies(panel, absorb)])
    assert_allclose(model.predict(panel), design @ coef, atol=1e-9)
    if not absorb:
        row = model.summary().loc["Intercept", ["estimate", "std_error"]]
        assert_allclose(row, [coef[3], np.sqrt(vcov[3, 3])], rtol=1e-8)
        assert model.intercept_ == pytest.approx(coef[3])


@pytest.mark.parametrize("cluster", [["unit", "time"], ["unit", "time", "firm"]])
def test_multiway_clustering_counts_each_pair_of_rows_once(cluster):
    data = make_panel(n_units=60, n_periods=14)
    model = WithinFE(absorb="region", covariates=["x0", "treated"], cluster=cluster)
    model.fit(data, data["y"])
    _, vcov = dense.ols(data, ["x0", "treated"], ["region"], cluster, "CR1")
    assert_allclose(model.vcov_, vcov[:2, :2], rtol=1e-8)
    assert model.df_[0] == data[cluster].nunique().min() - 1


@given(st.integers(0, 10_000), st.booleans())
def test_absorbed_equals_categorical_covariates(seed, weighted):
    data = make_panel(seed, n_units=12, missing_share=0)
    w = data["w"] if weighted else None
    absorbed = WithinFE(absorb=["unit", "time"], covariates=X).fit(data, data["y"], w)
    data = data.astype({"unit": "category", "time": "category"})
    explicit = WithinFE(covariates=[*X, "unit", "time"]).fit(data, data["y"], w)
    assert_allclose(absorbed.summary(), explicit.summary()[:3], rtol=1e-7, atol=1e-12)


@pytest.mark.slow
def test_clustered_intervals_cover_and_iid_ones_do_not():
    covered = []
    for seed in range(400):
        data = make_staggered_panel(
            60, growth=0, cohort_gap=0, autocorrelation=0.8, random_state=seed
        )
        model = WithinFE(absorb=["unit", "time"], covariates="treated")
        covered.append(
            [
                model.set_params(**options).fit(data, data["y"]).lincom([1], 1)["p_value"] > 0.05
                for options in ({"cov_type": "iid"}, {"cov_type": "CR1", "cluster": "unit"})
            ]
        )
    iid, clustered = np.mean(covered, axis=0)
    assert iid < 0.88
    assert 0.92 < clustered < 0.98


def test_without_an_intercept(panel):
    model = WithinFE(covariates=["x0", "kind"], fit_intercept=False).fit(panel, panel["y"])
    design = np.column_stack([panel["x0"], pd.get_dummies(panel["kind"])])
    assert_allclose(model.coef_, np.linalg.lstsq(design, panel["y"], rcond=None)[0])
    assert list(model.summary().index) == ["x0", "kind=a", "kind=b", "kind=c"]
    assert model.intercept_ == 0
    with pytest.raises(ParameterError, match="contain a constant"):
        model.set_params(absorb="unit").fit(panel, panel["y"])


def test_recovered_effects_rebuild_the_fit(panel):
    model = WithinFE(absorb=["unit", ("region", "time")], covariates=X).fit(panel, panel["y"])
    units, cells = model.fixed_effects_["unit"], model.fixed_effects_["region:time"]
    by_row = cells.loc[list(zip(panel["region"], panel["time"], strict=True))].to_numpy()
    assert_allclose(
        panel[X] @ model.coef_ + panel["unit"].map(units) + by_row, model.predict(panel)
    )
    assert by_row.mean() == pytest.approx(0, abs=1e-12)


def test_effects_alone(panel):
    model = WithinFE(absorb="unit", covariates=[]).fit(panel, panel["y"])
    assert model.vcov_.shape == (0, 0)
    assert_allclose(model.fixed_effects_["unit"], panel.groupby("unit")["y"].mean())


def test_singletons_do_not_count_but_are_predicted(panel):
    extra = panel[:3].assign(unit=[100, 100, 101], time=[1, 50, 2], state=[70, 70, 71])
    data = pd.concat([panel, extra], ignore_index=True)
    model = WithinFE(absorb=["unit", "time"], covariates=X, cluster="state")
    expected = model.fit(panel, panel["y"]).summary()
    with pytest.warns(DroppedRowsWarning, match="3 singleton rows"):
        model.fit(data, data["y"])
    assert_allclose(model.summary(), expected)
    assert (model.n_obs_, model.n_clusters_) == (len(panel), 12)
    assert not model.sample_mask_[-3:].any()
    assert_allclose(model.predict(extra), extra["y"])


def test_only_singletons_is_an_error(panel):
    with pytest.raises(IdentificationError, match="fit every row exactly"):
        WithinFE(absorb=[("unit", "time")], covariates=X).fit(panel, panel["y"])


@pytest.mark.parametrize("source", ["unit", "time", "firm", "all"])
def test_a_regressor_that_the_effects_absorb_is_omitted_by_name(panel, source):
    ids = panel[["unit", "time", "firm"]]
    panel["z"] = np.sqrt(ids).sum(axis=1) if source == "all" else np.sqrt(panel[source])
    model = WithinFE(absorb=["unit", "time", "firm"], covariates=["x0"], cluster="unit")
    expected = model.fit(panel, panel["y"]).summary()
    with pytest.warns(CollinearityWarning, match="'z': absorbed"):
        model.set_params(covariates=["z", "x0"]).fit(panel, panel["y"])
    assert np.isnan([model.coef_[0], *model.vcov_[0], *model.vcov_[:, 0]]).all()
    assert_allclose(model.summary()[1:], expected)
    assert np.isfinite(model.predict(panel)).all()


def test_the_last_of_a_collinear_set_is_omitted(panel):
    panel = panel.assign(total=1e9 * panel["x0"] - panel["x1"] * 1e8, flat=0.1)
    with pytest.warns(CollinearityWarning) as caught:
        model = WithinFE(covariates=["x0", "x1", "total", "flat", "treated"]).fit(panel, panel["y"])
    assert ["'flat': constant" in str(caught[0].message), "'total'" in str(caught[1].message)] == [
        1,
        1,
    ]
    assert_allclose(model.coef_[[0, 1, 4]], dense.ols(panel, X)[0][:3])


@pytest.mark.parametrize("absorb", [None, ["unit", "time"]])
@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9), (1, -(2**40))])
def test_scale_and_location_cost_no_accuracy(panel, absorb, scale, shift):
    panel["x0"] = (panel["x0"] * 8).round()
    model = WithinFE(absorb=absorb, covariates=X, cluster="unit")
    expected = model.fit(panel, panel["y"]).summary()[:3]
    model.fit(panel.assign(x0=panel["x0"] * scale + shift), panel["y"])
    assert_allclose(model.coef_ * [scale, 1, 1], expected["estimate"], rtol=1e-10)
    assert_allclose(model.stderr_ * [scale, 1, 1], expected["std_error"], rtol=1e-10)


@pytest.mark.parametrize("absorb", [None, "unit"])
def test_a_year_and_its_square_in_small_integers(panel, absorb):
    year, y = (panel["time"] + 2000).astype("int16"), (panel["y"] * 10).astype("int8")
    raw = panel.assign(a=year, b=year.astype("int32") ** 2)
    centred = panel.assign(a=year - 2004.0, b=(year - 2004.0) ** 2)
    model = WithinFE(absorb=absorb, covariates=["a", "b", "x0"], cluster="unit")
    expected = model.fit(centred, y.astype(float)).summary()[1:3]
    assert_allclose(model.fit(raw, y).summary()[1:3], expected, rtol=1e-8)


def test_an_unseen_level_gets_the_mean_effect(panel):
    model = WithinFE(absorb=["unit", "time"], covariates=[]).fit(panel, panel["y"], panel["w"])
    with pytest.warns(UnseenLevelWarning, match="-7"):
        predicted = model.predict(pd.DataFrame({"unit": [-7], "time": [-7]}))
    assert predicted == pytest.approx(np.average(panel["y"], weights=panel["w"]))


def test_an_unseen_category_gets_the_mean_effect(panel):
    model = WithinFE(covariates="kind").fit(panel, panel["y"])
    with pytest.warns(UnseenLevelWarning, match="'z'"):
        assert model.predict(pd.DataFrame({"kind": ["z"]})) == pytest.approx(panel["y"].mean())
