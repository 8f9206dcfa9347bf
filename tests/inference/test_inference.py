"""Tables, contrasts, Wald tests, and the designs on which they must not be trusted."""

import dataclasses
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skdid
from skdid import WithinFE
from skdid.datasets import make_staggered_panel
from skdid.exceptions import (
    CollinearityWarning,
    FewClustersWarning,
    IdentificationError,
    InferenceWarning,
    ParameterError,
)
from tests import dense
from tests.samples import make_panel


@pytest.fixture
def model(panel):
    return WithinFE(covariates=["x0", "x1", "treated"], cluster="unit").fit(panel, panel["y"])


def test_the_table(model):
    table = model.summary(alpha=0.1)[:3]
    t = stats.t(35)
    assert_allclose(table["p_value"], 2 * t.sf(np.abs(model.coef_ / model.stderr_)))
    assert_allclose(table["ci_high"], model.coef_ + t.ppf(0.95) * model.stderr_)
    assert_allclose(table["ci_low"], model.coef_ - t.ppf(0.95) * model.stderr_)


def test_a_contrast(model):
    weights = np.array([2, -1, 0])
    row = model.lincom({"x0": 2, "x1": -1}, value=0.3)
    assert row.name == "2 x0 - x1"
    assert row["estimate"] == pytest.approx(weights @ model.coef_)
    assert row["std_error"] ** 2 == pytest.approx(weights @ model.vcov_ @ weights)
    assert_allclose(model.lincom(weights, 0.3), row)
    assert_allclose(model.lincom(pd.Series({"x1": -1, "x0": 2}), 0.3), row)
    assert model.wald_test([weights], 0.3).p_value == pytest.approx(row["p_value"])
    assert_allclose(model.lincom(["x0", "Intercept"]), model.summary().iloc[[0, 3]])


def test_a_wald_test(model):
    gap = model.coef_[:2] - [0.5, 0.4]
    statistic = gap @ np.linalg.solve(model.vcov_[:2, :2], gap) / 2
    test = model.wald_test(["x0", "x1"], [0.5, 0.4])
    assert (test.name, test.df, test.df_denom) == ("Wald F", 2, 35)
    assert_allclose([test.statistic, test.p_value], [statistic, stats.f.sf(statistic, 2, 35)])
    assert model.wald_test(["x0", "x1"], pd.Series({"x1": 0.4, "x0": 0.5})) == test
    redundant = model.wald_test([[1, 0, 0], [0, 1, 0], [1, 1, 0]], [0.5, 0.4, 0.9])
    assert (redundant.df, redundant.p_value) == (2, pytest.approx(test.p_value))
    with pytest.raises(dataclasses.FrozenInstanceError):
        test.p_value = 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.lincom({"x9": 1}), "no term 'x9'"),
        (lambda m: m.lincom([1, 2]), "each of the 3"),
        (lambda m: m.lincom([0, 0, 0]), "only zero"),
        (lambda m: m.lincom([np.nan, 0, 0]), "finite"),
        (lambda m: m.wald_test(["x0", "x0"], [0, 1]), "contradict"),
        (lambda m: m.wald_test(["x0"], [0, 1]), "one number"),
        (lambda m: m.summary(95), "alpha"),
    ],
)
def test_bad_requests(model, call, message):
    with pytest.raises(ParameterError, match=message):
        call(model)


def test_an_omitted_term_spoils_only_its_own_tests(panel):
    with pytest.warns(CollinearityWarning):
        model = WithinFE(absorb="unit", covariates=["state", "x0"]).fit(panel, panel["y"])
    assert_allclose(model.lincom([0, 1]), model.summary().loc["x0"])
    with pytest.raises(ParameterError, match="'state' was omitted"):
        model.wald_test(["state", "x0"])


def test_more_restrictions_than_clusters(panel):
    terms = ["x0", "x1", "treated"]
    model = WithinFE(covariates=terms, cluster="kind").fit(panel, panel["y"])
    with pytest.warns(InferenceWarning, match="singular"):
        assert np.isnan(model.wald_test(terms).p_value)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"cov_type": "CR1"}, "needs clusters"), ({"cov_type": "HC1", "cluster": "unit"}, "ignore")],
)
def test_cluster_and_cov_type_must_agree(panel, options, message):
    with pytest.raises(ParameterError, match=message):
        WithinFE(covariates="x0", **options).fit(panel, panel["y"])


def test_one_cluster_is_an_error(panel):
    with pytest.raises(IdentificationError, match="one cluster"):
        WithinFE(covariates="x0", cluster="state").fit(panel.assign(state=1), panel["y"])


@pytest.mark.parametrize("extra", [[], ["x0"]])
@pytest.mark.parametrize("cluster", ["group", ("group", "post")])
def test_clusters_that_are_the_cells_of_a_two_by_two(panel, cluster, extra):
    data = panel.assign(group=panel["cohort"] > 0, post=panel["time"] > 4)
    data["both"] = data["group"] & data["post"]
    with pytest.warns(InferenceWarning, match="NaN"):
        model = WithinFE(covariates=["both", "group", "post", *extra], cluster=[cluster]).fit(
            data, data["y"]
        )
    assert model.summary().loc["both"].drop("estimate").isna().all()


@pytest.mark.parametrize("weight", [1, 1000])
def test_a_single_treated_cluster(weight):
    data = make_staggered_panel(
        40, cohorts=[5], never_treated=0.975, n_covariates=1, random_state=0
    )
    model = WithinFE(absorb=["unit", "time"], covariates=["treated", "x0"], cluster="unit")
    with pytest.warns(InferenceWarning, match="'treated' is NaN.*single cluster"):
        model.fit(data, data["y"], np.where(data["cohort"] > 0, weight, 1))
    assert_array_equal(np.isnan(model.stderr_), [True, False])


def test_a_row_with_leverage_one(panel):
    with pytest.warns(InferenceWarning, match=r"leverage one \(position 5\)"):
        model = WithinFE(covariates=["z", "x0"]).fit(panel.assign(z=panel.index == 5), panel["y"])
    assert_array_equal(np.isnan(model.stderr_), [True, False])


def test_no_residual_degrees_of_freedom(panel):
    with pytest.warns(InferenceWarning, match="exactly"):
        model = WithinFE(covariates=["x0", "x1"]).fit(panel[:3], panel["y"][:3])
    assert np.isnan(model.stderr_).all()


@pytest.mark.filterwarnings("error::skdid.exceptions.FewClustersWarning")
def test_few_effective_clusters_point_to_the_remedies():
    model = WithinFE(absorb=["unit", "time"], covariates="treated", cluster="unit")
    many = make_staggered_panel(100, never_treated=0.5, random_state=0)
    model.fit(many, many["y"])
    with pytest.warns(FewClustersWarning, match="of the 61"):
        clone(model).set_params(cluster="g").fit(
            many.assign(g=np.where(many["unit"] < 42, many["unit"] % 3 - 3, many["unit"])),
            many["y"],
        )
    few = make_staggered_panel(100, never_treated=0.96, random_state=0)
    with pytest.warns(FewClustersWarning, match="of the 100.*CR2.*wild"):
        model.fit(few, few["y"])


@pytest.mark.parametrize("covariates", [["x0"], ["x0", "x1", "treated"]])
def test_two_way_clustering_is_repaired(covariates):
    k, repaired = len(covariates), 0
    for seed in range(25):
        data = make_panel(seed)
        raw = dense.ols(data, covariates, ["unit"], ["kind", "firm"], "CR1")[1][:k, :k]
        one_way = [dense.ols(data, covariates, ["unit"], [c], "CR0")[1] for c in ("kind", "firm")]
        scale = np.sqrt(np.maximum(*map(np.diag, one_way))[:k])
        values, vectors = np.linalg.eigh(raw / np.outer(scale, scale))
        vectors *= scale[:, None]
        if values[0] < 0:
            model = WithinFE(absorb="unit", covariates=covariates, cluster=["kind", "firm"])
            with pytest.warns(InferenceWarning, match="positive semi-definite"):
                model.fit(data, data["y"])
            assert np.linalg.eigvalsh(model.vcov_)[0] > -1e-12
            assert model.stderr_.min() > 1e-3
            if (np.diag(raw) > 0).all():
                assert_allclose(model.vcov_, vectors * values.clip(0) @ vectors.T, atol=1e-12)
            expected = model.stderr_
            with pytest.warns(InferenceWarning, match="positive semi-definite"):
                model.fit(data.assign(x0=data["x0"] * 1e9), data["y"])
            assert_allclose(model.stderr_ * [1e9, 1, 1][:k], expected)
            repaired += 1
    assert repaired


@pytest.mark.filterwarnings("error::skdid.exceptions.FewClustersWarning")
@pytest.mark.parametrize("second_stage", ["cohort", ["rare", "rest"]])
def test_a_second_stage_term_on_few_clusters_is_named(second_stage):
    data = make_staggered_panel(200, cohorts=[4, 7], random_state=0)
    treated = data["treated"]
    model = skdid.TwoStageDiD(
        unit="unit", time="time", cohort="cohort", covariates=[], second_stage=second_stage
    )

    def fit(rows, weights=None):
        rare = treated * (data["cohort"] == 4)
        model.fit(data.assign(rare=rare, rest=treated - rare)[rows], data["y"][rows], weights)

    everything = data["unit"] >= 0
    fit(everything)
    three = data["unit"].isin(data.query("cohort == 4")["unit"].unique()[:3])
    with pytest.warns(FewClustersWarning, match=r"for '(cohort=4|rare)' \(3\.\d\)"):
        fit(three | (data["cohort"] != 4))
    with pytest.warns(FewClustersWarning, match="'(cohort=4|rare)'"):
        fit(everything, 1 + 1000 * three)


FOLLOW_UPS = {
    "wild": skdid.wild_cluster_test,
    "pretrend": skdid.pretrend_test,
    "diagnostics": skdid.cluster_diagnostics,
    "bootstrap": partial(skdid.bootstrap, n_bootstrap=5),
    "curve": lambda model, *data, **weights: skdid.specification_curve(model, {}, *data, **weights),
}


@pytest.mark.parametrize("wrap", [lambda model: model, make_pipeline], ids=["bare", "pipeline"])
@pytest.mark.parametrize("name", FOLLOW_UPS)
def test_the_weights_of_a_fit_are_not_forgotten(panel, name, wrap):
    model = skdid.TwoStageDiD(unit="unit", time="time", cohort="cohort", covariates=[])
    model = wrap(model.fit(panel, panel["y"], panel["w"]))
    with pytest.raises(ParameterError, match="Pass the same sample_weight"):
        FOLLOW_UPS[name](model, panel, panel["y"])
    FOLLOW_UPS[name](model, panel, panel["y"], sample_weight=panel["w"])
    FOLLOW_UPS[name](clone(model), panel, panel["y"])


def test_a_test_tabulates_itself(panel):
    test = WithinFE(covariates=["x0", "x1"]).fit(panel, "y").wald_test(["x0", "x1"])
    row = {
        "statistic": test.statistic,
        "df": 2,
        "df_denom": len(panel) - 3,
        "p_value": test.p_value,
    }
    assert test.summary().to_dict("index") == {test.name: row}
