import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import r2_score

from skdid import TwoStageDiD, WithinFE, pretrend_test
from skdid.datasets import make_staggered_panel
from skdid.exceptions import (
    CollinearityWarning,
    DataWarning,
    DroppedRowsWarning,
    FewClustersWarning,
    IdentificationError,
    InferenceWarning,
    InputError,
    ParameterError,
)
from tests import dense
from tests.samples import make_panel, replication

DEMOGRAPHICS = ["blackm_15_24", "whitem_15_24", "blackm_25_44", "whitem_25_44"]


def did(**options):
    timing = {} if "treatment" in options else {"cohort": "cohort"}
    return TwoStageDiD(**{"unit": "unit", "time": "time", "covariates": []} | timing | options)


def second_design(data, mode, horizon=np.inf):
    treated = data["treated"] == 1
    if isinstance(mode, list):
        return data[mode].to_numpy(float)
    keys = {
        "static": data["treated"].where(treated),
        "event_study": (data["time"] - data["cohort"])
        .where(data["cohort"] > 0)
        .clip(-horizon, horizon),
        "cohort": data["cohort"].where(treated),
        "calendar": data["time"].where(treated),
    }[mode]
    return pd.get_dummies(keys).to_numpy(float)


@pytest.mark.parametrize(
    ("weighted", "covariates", "expected"),
    [
        (False, [], [0.0668998431, 0.0570144810]),
        (True, [], [0.0751416490, 0.0353795076]),
        (True, DEMOGRAPHICS, [0.0760161372, 0.0324715081]),
    ],
)
def test_castle_matches_did2s(castle, weighted, covariates, expected):
    model = TwoStageDiD(unit="sid", time="year", treatment="post", covariates=covariates)
    model.fit(castle, castle["l_homicide"], castle["popwt"] if weighted else None)
    assert_allclose([model.effect_, model.stderr_[0]], expected, rtol=1e-7)


def test_castle_event_study(castle):
    model = did(unit="sid", time="year", treatment="post", second_stage="event_study")
    with pytest.warns(FewClustersWarning, match="'event_time=-10', 'event_time=4' lie in a single"):
        model.fit(castle, castle["l_homicide"])
    assert_array_equal(model.event_times_, range(-10, 5))
    assert_array_equal(np.flatnonzero(model.summary()["p_value"].isna()), [0, 14])
    at = [9, 10, 14]
    assert_allclose(model.coef_[at], [0.0519529820, 0.0726678762, 0.1133487448], rtol=1e-7)
    assert_allclose(model.stderr_[at], [0.0398453802, 0.0628783642, 0.0440323570], rtol=1e-7)


def test_autor_with_always_treated_states_and_a_repeal():
    data = replication("autor.csv")
    with pytest.warns(DroppedRowsWarning, match="119 treated rows.*7 levels of 'state'"):
        model = did(unit="state", time="year", treatment="mico").fit(data, data["lnths"])
    assert_allclose([model.effect_, model.stderr_[0]], [0.0915027077, 0.1574534451], rtol=1e-7)
    assert model.n_obs_ == 731


@pytest.mark.sampled
@pytest.mark.parametrize("anticipation", [0, 1])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("first_stage", ["untreated", "all"])
@pytest.mark.parametrize(
    "mode", ["static", "event_study", "cohort", "calendar", ["treated", "dose"]], ids=str
)
def test_equals_the_stacked_moments(panel, mode, first_stage, weighted, anticipation):
    panel["dose"] = panel["treated"] * panel["x0"]
    model = did(
        covariates=["x0", "x1"],
        second_stage=mode,
        first_stage=first_stage,
        anticipation=anticipation,
    ).fit(panel, panel["y"], panel["w"] if weighted else None)
    rest = (["x0", "x1"], ["unit", "time"], ["unit"], weighted, first_stage == "all", anticipation)
    coef, vcov = dense.two_stage(panel, second_design(panel, mode), *rest)
    assert_allclose(model.coef_, coef, rtol=1e-8, atol=1e-12)
    assert_allclose(model.vcov_, vcov, rtol=1e-7, atol=1e-12)
    coef, vcov = dense.two_stage(panel, second_design(panel, "static"), *rest)
    assert_allclose([model.effect_, model.effect_stderr_**2], [coef[0], vcov[0, 0]], rtol=1e-7)


@pytest.mark.parametrize("first_stage", ["untreated", "all"])
@pytest.mark.parametrize("cluster", [[], ["state"], ["firm"], ["unit", "firm"]], ids=str)
@pytest.mark.parametrize(
    "absorb", [["cohort", "time"], ["unit", ("region", "time"), "kind"]], ids=str
)
def test_other_effects_and_clusters(absorb, cluster, first_stage):
    data = make_panel(n_units=60)
    options = {"cluster": cluster} if cluster else {"cov_type": "HC0"}
    model = did(covariates="x0", absorb=absorb, first_stage=first_stage, **options)
    model.fit(data, data["y"], data["w"])
    second = second_design(data, "static")
    coef, vcov = dense.two_stage(data, second, ["x0"], absorb, cluster, True, first_stage == "all")
    assert_allclose([model.effect_, model.vcov_[0, 0]], [coef[0], vcov[0, 0]], rtol=1e-7)


def test_cr1_and_hc1_count_both_stages(panel):
    def variance(cov_type):
        return did(covariates="x0", cov_type=cov_type).fit(panel, panel["y"]).vcov_[0, 0]

    n = len(panel)
    factor = dense.cr1_factor(panel, ["unit", "time"], ["unit"], 2)
    assert variance("CR1") / variance("CR0") == pytest.approx(factor)
    assert variance("HC1") / variance("HC0") == pytest.approx(n / (n - 2 - 36 - 6))


def test_repeated_cross_sections():
    data = pd.concat(
        [make_panel(0).assign(y=lambda d, s=s: d["y"] + np.sin(d.index * s)) for s in (1, 2, 3)]
    )
    model = did(second_stage="event_study", horizon=2).fit(data, data["y"])
    second = second_design(data, "event_study", 2)
    coef, vcov = dense.two_stage(data, second, [], ["unit", "time"], ["unit"], False, False)
    assert_allclose(model.coef_, coef)
    assert_allclose(model.vcov_, vcov)
    assert list(model.coef_names_[[0, 1, -1]]) == [
        "event_time<=-2",
        "event_time=-1",
        "event_time>=2",
    ]


@pytest.mark.parametrize("mode", ["static", "event_study", "cohort", "calendar"])
def test_treatment_and_cohort_agree_and_predict_the_fit(mode):
    data = make_panel(missing_share=0)
    by_cohort = did(second_stage=mode, covariates="x0").fit(data, data["y"])
    model = did(second_stage=mode, covariates="x0", treatment="treated").fit(data, data["y"])
    assert_allclose(model.summary(), by_cohort.summary())
    untreated = data[data["treated"] == 0]
    first = WithinFE(absorb=["unit", "time"], covariates="x0").fit(untreated, untreated["y"])
    assert_allclose(model.predict_untreated(data[["x0", "time", "unit"]]), first.predict(data))
    fitted = first.predict(data) + second_design(data, mode) @ model.coef_
    assert_allclose(by_cohort.predict(data), fitted)
    assert_allclose(model.predict(data[::5]), fitted[::5])
    assert model.score(data, data["y"]) == pytest.approx(
        r2_score(untreated["y"], first.predict(untreated))
    )
    assert model.lincom("treated")["std_error"] == pytest.approx(model.effect_stderr_)


@pytest.mark.slow
def test_unbiased_with_covering_intervals_where_two_way_effects_are_not():
    rows = []
    for seed in range(400):
        data = make_staggered_panel(80, growth=0.5, autocorrelation=0.5, random_state=seed)
        truth = data["effect"][data["treated"] == 1].mean()
        model = did().fit(data, data["y"])
        two_way = WithinFE(absorb=["unit", "time"], covariates="treated").fit(data, data["y"])
        rows.append([model.effect_ - truth, model.stderr_[0], two_way.coef_[0] - truth])
    error, stderr, two_way_error = np.transpose(rows)
    assert abs(error.mean()) < 3 * error.std() / 20
    assert two_way_error.mean() < -0.5
    assert 0.92 < np.mean(np.abs(error) < 1.99 * stderr) < 0.98


@pytest.mark.parametrize("first_stage", ["untreated", "all"])
def test_always_treated_units_and_fully_treated_periods_are_dropped(first_stage):
    data = make_staggered_panel(40, 8, cohorts=[1, 3, 5, 7], never_treated=0, random_state=0)
    model, kept = did(first_stage=first_stage), (data["cohort"] > 1) & (data["time"] < 7)
    expected = model.fit(data[kept], data["y"][kept]).summary()
    message = rf"{(~kept).sum()} treated rows.*10 levels of 'unit'.*2 levels of 'time' \(7, 8\)"
    with pytest.warns(DroppedRowsWarning, match=message):
        model.fit(data, data["y"])
    assert_allclose(model.summary(), expected)
    assert_array_equal(model.sample_mask_, kept)


def test_a_counterfactual_across_separate_components_is_dropped():
    early, late = make_panel(0, missing_share=0), make_panel(1, missing_share=0)
    late = late.assign(unit=late["unit"] + 100, time=late["time"] + 10)
    late["cohort"] += 10 * (late["cohort"] > 0)
    both = pd.concat([early, late], ignore_index=True)
    expected = did().fit(both, both["y"]).summary()  # Separate components alone are harmless.
    stray = early[early["cohort"] == 3][:1].assign(time=12)
    data = pd.concat([both, stray], ignore_index=True)
    with pytest.warns(
        DroppedRowsWarning, match=f"1 treated row.*connects 'unit' {stray['unit'].item()}"
    ):
        assert_allclose(did().fit(data, data["y"]).summary(), expected)


@pytest.mark.parametrize("first_stage", ["untreated", "all"])
def test_a_covariate_collinear_only_among_the_untreated(panel, first_stage):
    model = did(covariates=["x0", "z"], first_stage=first_stage)
    with pytest.raises(
        IdentificationError, match="'z' is constant or collinear among the untreated"
    ):
        model.fit(panel.assign(z=2 * panel["x0"] + panel["treated"]), panel["y"])
    odd = (panel["cohort"] == 3) & (panel["time"] == 7)
    with pytest.warns(CollinearityWarning), pytest.warns(DroppedRowsWarning, match="'z'"):
        model.fit(panel.assign(z=2 * panel["x0"] + odd), panel["y"])
    assert_array_equal(model.sample_mask_, ~odd)


def test_harmless_redundancy_is_accepted(panel):
    expected = did(covariates="x0").fit(panel, panel["y"]).summary()
    panel["z"] = 3 * panel["x0"] + np.sqrt(panel["unit"]) + panel["time"] ** 2
    with pytest.warns(CollinearityWarning, match="'z'"):
        model = did(covariates=["x0", "z"], absorb=["unit", "time", "state"]).fit(panel, panel["y"])
    assert_allclose(model.summary(), expected)


def test_treatment_that_switches_off(panel):
    panel.loc[(panel["cohort"] == 3) & (panel["time"] > 5), "treated"] = 0
    untreated, treated = panel[panel["treated"] == 0], panel[panel["treated"] == 1]
    first = WithinFE(absorb=["unit", "time"], covariates=[]).fit(untreated, untreated["y"])
    model = did(treatment="treated").fit(panel, panel["y"])
    assert model.effect_ == pytest.approx((treated["y"] - first.predict(treated)).mean())
    with pytest.raises(IdentificationError, match=r"event study .* switches off in 'unit'"):
        model.set_params(second_stage="event_study").fit(panel, panel["y"])


def test_a_missing_outcome_does_not_misdate_treatment():
    data = make_panel(missing_share=0)
    onset = (data["time"] == data["cohort"]) & (data["unit"] < 10)
    expected = did(second_stage="event_study").fit(data[~onset], data["y"][~onset])
    model = did(second_stage="event_study", treatment="treated")
    with pytest.warns(DroppedRowsWarning):
        model.fit(data, data["y"].mask(onset))
    assert_allclose(model.coef_, expected.coef_)
    with pytest.warns(DataWarning, match="may have begun earlier"):
        model.fit(data[~onset], data["y"][~onset])


@pytest.mark.parametrize("lonely", ["treated", "control"])
def test_a_single_cluster_on_one_side_gives_no_inference(lonely):
    share = 0.95 if lonely == "treated" else 0.05
    data = make_staggered_panel(20, cohorts=[5], never_treated=share, random_state=0)
    with pytest.warns(InferenceWarning, match="single cluster"):
        model = did().fit(data, data["y"])
    assert np.isfinite(model.effect_)
    assert model.summary()[["std_error", "p_value"]].isna().all(axis=None)


def test_a_lead_that_is_zero_by_construction_gets_no_p_value():
    data = make_staggered_panel(50, 2, random_state=0)
    with pytest.warns(InferenceWarning, match="'event_time=-1' is zero by construction"):
        model = did(second_stage="event_study").fit(data, data["y"])
    assert_array_equal(np.isnan(model.stderr_), [True, False])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"treatment": "treated", "cohort": "cohort"}, ParameterError, "exactly one"),
        ({"cohort": None}, ParameterError, "exactly one"),
        ({"unit": None}, ParameterError, "unit is required"),
        ({"horizon": 2}, ParameterError, "aggregate='event_study'"),
        ({"horizon": (2, 3), "second_stage": "event_study"}, ParameterError, "pair"),
        ({"anticipation": -1}, ParameterError, "anticipation"),
        ({"first_stage": "some"}, ParameterError, "'untreated', 'all'"),
        ({"second_stage": "dynamic"}, InputError, "'event_study'"),
        ({"cov_type": "iid"}, ParameterError, "'CR0', 'CR1'"),
        ({"cohort": "firm"}, InputError, "varies within"),
        ({"covariates": "treated"}, IdentificationError, "'treated'"),
    ],
)
def test_refusals(panel, options, error, message):
    with pytest.raises(error, match=message):
        did(**options).fit(panel, panel["y"])


@pytest.mark.parametrize(("value", "message"), [(0, "is treated"), (1, "is untreated")])
def test_one_arm_only(panel, value, message):
    with pytest.raises(IdentificationError, match=message):
        did(treatment="treated").fit(panel.assign(treated=value), panel["y"])


@pytest.mark.parametrize("anticipation", [0, 1])
def test_the_pretrend_test_is_a_regression_on_untreated_rows(anticipation):
    data = make_panel(missing_share=0).query("cohort != 3")
    model = did(treatment="treated", covariates="x0", anticipation=anticipation)
    test = pretrend_test(model, data, data["y"], n_leads=2, sample_weight=data["w"])
    event = (data["time"] - data["cohort"]).where(data["cohort"] > 0, -99) + anticipation
    rows = data.assign(a=event == -2, b=event == -1)[event < 0]
    coef, vcov = dense.ols(rows, ["a", "b", "x0"], ["unit", "time"], ["unit"], "CR1", True)
    assert_allclose(test.leads["estimate"], coef[:2])
    assert test.statistic == pytest.approx(coef[:2] @ np.linalg.solve(vcov[:2, :2], coef[:2]) / 2)
    assert (test.df, test.df_denom) == (2, rows["unit"].nunique() - 1)


@pytest.mark.slow
def test_the_pretrend_test_has_its_size_and_power():
    def rejections(pretrend, draws):
        panels = (
            make_staggered_panel(100, pretrend=pretrend, random_state=s) for s in range(draws)
        )
        return np.mean([pretrend_test(did(), data, data["y"]).p_value < 0.05 for data in panels])

    assert 0.02 < rejections(0, 300) < 0.09
    assert rejections(0.4, 20) > 0.8


def test_the_pretrend_test_needs_a_reference_period(panel):
    with pytest.raises(IdentificationError, match="reference"):
        pretrend_test(did(), panel, panel["y"], n_leads=5)


def test_a_column_of_one_treated_cluster_gets_no_p_value(panel):
    first = panel["unit"] == panel["unit"][panel["treated"] == 1].iloc[0]
    data = panel.assign(a=panel["treated"] * first, b=panel["treated"] * ~first)
    with pytest.warns(FewClustersWarning, match="'a' lie in a single cluster"):
        model = did(second_stage=["a", "b"]).fit(data, data["y"])
    assert list(model.summary()["ci_low"].isna()) == [True, False]


def test_a_period_that_no_unit_has_leaves_the_onset_in_doubt():
    data = make_panel(missing_share=0).query("time != 5")
    with pytest.warns(DataWarning, match="may have begun earlier"):
        did(treatment="treated", second_stage="cohort").fit(data, data["y"])


def test_anticipation_that_covers_no_row(panel):
    with pytest.warns(DataWarning, match="covers no row"):
        did(anticipation=1).fit(
            panel.assign(time=2 * panel["time"], cohort=2 * panel["cohort"]), panel["y"]
        )


@pytest.mark.parametrize("model", [did(), WithinFE(absorb=["unit", "time"], covariates="treated")])
def test_an_exact_fit_gives_no_p_value_from_rounding_error(panel, model):
    with pytest.warns(InferenceWarning, match="fits y exactly"):
        model.fit(panel, np.sqrt(panel["unit"]) + np.log(panel["time"]))
    assert np.isnan(model.stderr_).all()
