"""The rule that flags a term, the cheap routes to it, and who is told."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import skdid
from skdid import WithinFE
from skdid.exceptions import FewClustersWarning, InferenceWarning, WeakInstrumentWarning
from skdid.inference._refit import Refitted
from tests.benchmarks.calibration import study
from tests.generated import staggered
from tests.generated.design import Scale, attempt, refused

EVENTS = {"unit": "u", "time": "t", "treatment": "d", "covariates": [], "aggregate": "event_study"}


def said(call, *arguments, **options):
    """Return the result of a call, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        return call(*arguments, **options), [str(w.message) for w in seen]


def rare(n_rare, n=2000):
    x, y = np.random.default_rng(0).normal(size=(2, n))
    return pd.DataFrame({"rare": 1 * (np.arange(n) < n_rare), "x": x, "y": y})


@pytest.mark.parametrize("m", [3, 6, 12, 30])
def test_m_treated_rows_imply_the_size_of_student_s_test(m):
    """Their variance is (m - 1) / m of a chi-squared variable with m - 1 degrees of freedom."""
    size = 2 * stats.t.sf(1.96 * np.sqrt((m - 1) / m), m - 1)
    model, messages = said(WithinFE(covariates="rare").fit, rare(m, 50_000), "y")
    assert len(messages) == (size > 0.075)
    assert all(f"up to {size:.0%} of true nulls" in message for message in messages)
    assert model._estimates.effective[0] == pytest.approx(m, rel=0.01)


@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_hidden_share_is_bell_and_mccaffrey_s_bias(cluster, weights):
    rng, g = np.random.default_rng(0), np.arange(60) // (3 if cluster else 1)
    x = rng.normal(size=(60, 7))[g] + 0.3 * rng.normal(size=(60, 7))
    data = pd.DataFrame(x).add_prefix("x").assign(g=g, w=1 + rng.random(60) / 5, y=rng.random(60))
    model = WithinFE(covariates=list(data)[:7], cluster=cluster)
    model.set_params(cov_type="CR0" if cluster else "HC0").fit(data, "y", weights)
    design = np.column_stack([x, np.ones(60)]) * np.sqrt(data[["w"]].to_numpy() if weights else 1)
    loadings = np.linalg.pinv(design)
    within = (np.eye(60) - design @ loadings) * (g[:, None] == g)
    expected = np.einsum("ji,ik,jk->j", loadings, within, loadings) / (loadings**2).sum(axis=1)
    # Uneven weights lower the count a little, and with it the share that is seen.
    assert_allclose(model._estimates.seen, expected, atol=0.01 if weights else 1e-10)


def test_matched_pairs_hide_half_of_the_noise_however_many_they_are():
    unit = np.arange(20_000) // 10
    data = pd.DataFrame({"unit": unit, "pair": unit // 2, "d": unit % 2})
    y = np.random.default_rng(0).normal(size=unit.size)
    model = WithinFE(absorb="pair", covariates="d", cluster="unit")
    with pytest.warns(FewClustersWarning, match="hide up to 50% of the noise of 'd'.*'CR2'"):
        short = model.fit(data, y).stderr_
    assert model.set_params(cov_type="CR2").fit(data, y).stderr_ / short == pytest.approx(
        1.38, 0.03
    )


def test_a_doubt_about_a_control_is_a_note_and_a_mark_until_it_is_tested():
    first, messages = said(WithinFE(covariates=["rare", "x"]).fit, rare(4), "y")
    assert [message[:34] for message in messages] == ["Few effective rows, of the 2,000, "]
    assert not said(first.lincom, "rare")[1]
    model, messages = said(WithinFE(covariates=["x", "rare"]).fit, rare(4), "y")
    assert not messages
    assert model.notes_ == first.notes_
    assert "few clusters" in skdid.report(model)
    assert not said(model.lincom, "x")[1]
    for test in (model.lincom, model.wald_test):
        with pytest.warns(FewClustersWarning, match="standard error of 'rare' is likely too small"):
            test("rare")


def test_all_levels_of_the_first_category_are_of_interest():
    data = rare(4).assign(kind=["c"] * 4 + ["a", "b"] * 998)
    with pytest.warns(FewClustersWarning, match="for 'kind=c'"):
        WithinFE(covariates=["kind", "x"]).fit(data, "y")


@pytest.mark.parametrize(
    "function",
    [
        lambda model, data: skdid.bootstrap(model, data, n_bootstrap=20, random_state=0),
        lambda model, data: skdid.wild_cluster_test(model, data, term="x", random_state=0),
        lambda model, data: skdid.cluster_diagnostics(model, data, term="x"),
    ],
)
def test_a_function_does_not_repeat_the_fit(function):
    data = rare(500).assign(g=np.arange(2000) % 50, twin=lambda rows: rows["x"])
    data.loc[0, "x"] = np.nan
    model, messages = said(WithinFE(covariates=["x", "twin"], cluster="g").fit, data, "y")
    assert len(messages) == 2
    assert not said(function, model, data)[1]


def test_an_unfitted_estimator_s_warnings_come_once():
    data = rare(500).assign(g=np.arange(2000) % 50, twin=lambda rows: rows["x"])
    model = WithinFE(covariates=["x", "twin"], cluster="g")
    assert len(said(skdid.wild_cluster_test, model, data, "y", "x", random_state=0)[1]) == 1


@pytest.mark.parametrize("kind", [skdid.TwoStageDiD, skdid.CallawaySantAnna, skdid.SunAbraham])
@pytest.mark.parametrize(
    ("n_controls", "doubt"), [(1, "one cluster"), (2, "few clusters"), (40, "")]
)
def test_the_controls_of_an_event_time_count_too(kind, n_controls, doubt):
    start = np.repeat([2, 5, np.inf], [60, 60, n_controls])
    u, t = np.indices((start.size, 6)).reshape(2, -1)
    data = pd.DataFrame({"u": u, "t": t, "d": t >= start[u]})
    model = kind(**EVENTS)
    if kind is skdid.CallawaySantAnna:
        model.set_params(control="not_yet")
    said(model.fit, data, np.random.default_rng(0).normal(size=u.size))
    assert np.isnan(model.summary()["p_value"]["event_time=3"]) == (n_controls == 1)
    if kind is not skdid.SunAbraham or n_controls > 1:  # Its one control leaves no error at all.
        assert model._estimates.doubts()["event_time=3"] == doubt
        assert not model._estimates.doubts()["event_time=1"] or kind is skdid.SunAbraham


@pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
@pytest.mark.parametrize("name", ["TwoStageDiD", "SunAbraham"])
def test_the_cheap_routes_agree_with_the_leverage(name):
    n_judged = 0
    for seed in range(30):
        design = staggered.draw(name, np.random.default_rng(seed), Scale())
        model = Refitted.of(design.model, design.data, "y", design.weights)
        if refused(fit := attempt(getattr, model, "fit")):
            continue
        k, cluster = fit.scores.n_estimates, fit.blocks
        exact = fit.scores.leverage(cluster, np.eye(k))
        totals = exact.sum(axis=0)
        # The covariates that the rough route leaves out have up to a tenth of a term's norm.
        rough = fit.scores.rough_leverage(cluster, np.ones(k, dtype=bool))
        plain = fit.scores._plain_variances if name == "TwoStageDiD" else totals
        slack = 0.25 if design.model.covariates else 1e-9
        assert (np.abs(rough - exact).sum(axis=0) <= slack * np.maximum(totals, plain)).all()
        if (bounds := fit.scores.largest_shares(cluster)) is not None:
            assert (exact.max(axis=0) <= bounds * plain * (1 + 1e-9)).all()
            n_judged += 1
    assert n_judged >= 10


def test_poisson_counts_its_rows_by_their_means():
    rng = np.random.default_rng(0)
    x, d, noise = rng.normal(size=(3, 600))
    data, model = pd.DataFrame({"x": x, "d": 1 * (d > 0)}), skdid.PoissonFE(covariates=["d", "x"])
    assert (
        not model.fit(data, rng.poisson(np.exp(2 + x))).notes_[:1] or "'d'" not in model.notes_[0]
    )
    with pytest.warns(FewClustersWarning, match="Few effective rows, of the 600, for 'd'"):
        model.fit(data, rng.poisson(np.exp(2 + 1.5 * x + noise)))


def test_gmm_weights_for_many_moments_are_flagged():
    rng, names = np.random.default_rng(0), [f"z{j}" for j in range(20)]
    z, (v, y) = rng.normal(size=(1000, 20)), rng.normal(size=(2, 1000))
    data = pd.DataFrame(z, columns=names).assign(g=np.arange(1000) // 20, d=z.sum(axis=1) + v)
    model = skdid.IVGMM(endog="d", instruments=names, covariates=[], cluster="g")
    with pytest.warns(FewClustersWarning, match="of the noise of 'd'.*jackknife_df"):
        model.fit(data, y)
    assert not model.set_params(steps=1).fit(data, y).notes_


@pytest.mark.parametrize(("rho", "is_weak"), [(0.3, False), (0.95, True)])
def test_arellano_bond_checks_its_first_stage(rho, is_weak):
    rng, (u, t) = np.random.default_rng(0), np.indices((300, 6)).reshape(2, -1)
    y = [rng.normal(size=300) / np.sqrt(1 - rho**2)]
    for _ in range(5):
        y.append(rho * y[-1] + rng.normal(size=300))
    y = np.column_stack(y) + rng.normal(size=(300, 1)) / (1 - rho)
    model = skdid.ArellanoBond(unit="u", time="t", covariates=[])
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        model.fit(pd.DataFrame({"u": u, "t": t}), y.ravel())
    assert [w.category for w in seen] == [WeakInstrumentWarning] * is_weak


@pytest.mark.parametrize(
    ("shape", "kernel", "mend"),
    [
        ((50, 30), skdid.NeweyWest("t", "u"), "Cluster by unit"),
        ((1, 3000), skdid.NeweyWest("t"), "lags=32"),
        ((4, 3000), skdid.DriscollKraay("t", 3), "lags=16"),
        ((1, 400), skdid.NeweyWest("t"), "eight blocks of consecutive periods"),
        ((10, 40), skdid.NeweyWest("t", "u"), "Cluster by unit, with cov_type='jackknife_df'"),
        ((50, 30), skdid.Conley("u", "u", 1, time="t"), "Cluster by unit"),
    ],
)
def test_a_kernel_says_if_the_correlation_outlasts_its_lags(shape, kernel, mend):
    rng, (u, t) = np.random.default_rng(0), np.indices(shape).reshape(2, -1)
    shocks = rng.normal(size=(2, *shape))
    series = shocks.copy()
    for period in range(1, shape[1]):
        series[..., period] += 0.9 * series[..., period - 1]
    model, data = WithinFE(covariates="x", cov_type=kernel), pd.DataFrame({"u": u, "t": t})
    with pytest.warns(InferenceWarning, match=f"stay correlated beyond.*{mend}"):
        model.fit(data.assign(x=series[0].ravel()), series[1].ravel())
    assert not model.fit(data.assign(x=shocks[0].ravel()), shocks[1].ravel()).notes_


def rare_events(n_treated, n=2000, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"d": 1 * (np.arange(n) < n_treated), "x": rng.normal(size=n)})
    return data.assign(y=1.0 * (rng.random(n) < 0.03), w=rng.uniform(0.5, 2, n))


def test_the_skewness_of_an_estimate_is_that_of_its_weighted_sum_of_errors():
    data = rare_events(60)
    fit = Refitted.of(WithinFE(covariates=["d", "x"]), data, "y", "w").fit
    roots = np.sqrt(data["w"].to_numpy())
    design = roots[:, None] * data[["d", "x"]].assign(one=1).to_numpy()
    slopes = np.linalg.pinv(design)
    errors = roots * data["y"] - design @ (slopes @ (roots * data["y"]))
    third = (slopes[0] ** 3).sum() * np.mean(errors**3)
    second = (slopes[0] ** 2).sum() * np.mean(errors**2)
    contrast = 1.0 * (np.array(fit.names) == "d")
    found = fit.scores.moments_of(contrast, fit.scores.moments_of_errors())
    assert found.skewness == pytest.approx(third / second**1.5)


@pytest.mark.parametrize(
    "model",
    [
        WithinFE(covariates=["d", "x"]),
        WithinFE(covariates=["d", "x"], cov_type="jackknife_df"),
        skdid.DoublyRobustATE(treatment="d", covariates="x"),
        skdid.PartiallyLinear(treatment="d", covariates="x"),
    ],
)
def test_a_rare_event_is_flagged_in_a_small_arm_and_not_in_even_ones(model):
    with pytest.warns(InferenceWarning, match="too skewed.*'d'.*randomization_test"):
        model.fit(rare_events(120), "y")
    assert "skewed errors" in str(skdid.report(model))
    assert not model.fit(rare_events(1000), "y").notes_


def test_a_skewed_control_gets_a_note_and_a_mark():
    model = WithinFE(covariates=["x", "d"]).fit(rare_events(60), "y")
    assert "too skewed" in str(model.notes_)
    assert "\u00a7 The errors are too skewed" in skdid.make_table([model], "html")
    with pytest.warns(InferenceWarning, match="too skewed.*'d', so this test"):
        model.lincom("d")


def skewed_panel(n_treated, n_controls):
    """Gamma errors of the shape 1/4 have the variance 1/4 and the skewness 4."""
    unit, time = np.indices((n_treated + n_controls, 8)).reshape(2, -1)
    y = np.random.default_rng(0).gamma(0.25, size=unit.size) + unit + time
    return pd.DataFrame({"unit": unit, "time": time, "d": (unit < n_treated) & (time >= 4), "y": y})


@pytest.mark.parametrize(
    ("kind", "term", "by_period"),
    [
        (skdid.TwoStageDiD, "event_time=0", [-0.25] * 4 + [1]),
        (skdid.CallawaySantAnna, "d", [-1] + [0.25] * 4),
    ],
)
def test_the_skewness_of_a_difference_in_differences(kind, term, by_period):
    model = kind(unit="unit", time="time", treatment="d", covariates=[], aggregate="event_study")
    fit = Refitted.of(model, skewed_panel(2000, 18_000), "y", None).fit
    contrast = 1.0 * (np.array(fit.names) == term)
    found = fit.scores.moments_of(contrast, fit.scores.moments_of_errors())
    slopes = np.outer(np.repeat([1 / 2000, -1 / 18_000], [2000, 18_000]), by_period)
    # The third moment of 20,000 such errors has a relative error of about 8%.
    assert found.second == pytest.approx((slopes**2).sum() / 4, rel=0.1)
    assert found.skewness == pytest.approx(
        4 * (slopes**3).sum() / (slopes**2).sum() ** 1.5, rel=0.2
    )
    with pytest.warns(InferenceWarning, match="too skewed"):
        model.fit(skewed_panel(25, 2000), "y")
    assert not model.fit(skewed_panel(500, 500), "y").notes_


def test_many_covariates_in_a_small_arm_bring_one_warning_with_an_exact_test():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 13))).add_prefix("x")
    data["d"] = np.arange(100) < 25
    with pytest.warns(FewClustersWarning, match="rarely.*randomization_test") as seen:
        skdid.DoublyRobustATE(treatment="d", covariates=list(data)[:12]).fit(data, "x12")
    assert len(seen) == 1


def test_counts_are_flagged_only_if_they_are_more_skewed_than_their_logarithm_undoes():
    rng, data = np.random.default_rng(0), rare_events(40, 4000)
    model = skdid.PoissonFE(covariates="d")
    assert not model.fit(data, rng.poisson(0.1, len(data))).notes_
    with pytest.warns(InferenceWarning, match="too skewed"):
        model.fit(data, rng.poisson(rng.lognormal(0, 1.5, len(data))))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skdid.exceptions.InferenceWarning")
def test_the_randomisation_test_holds_its_size_for_a_rare_event():
    model, rejected = WithinFE(covariates="d"), []
    for seed in range(200):
        data = rare_events(30, 600, seed)
        test = skdid.randomization_test(model, data, "y", n_draws=99, alpha=None, random_state=0)
        rejected.append([model.fit(data, "y").summary()["p_value"]["d"], test.p_value])
    usual, randomised = (np.array(rejected) <= 0.05).mean(axis=0)
    assert randomised < 0.09 < 0.25 < usual


@pytest.mark.parametrize(("rho", "is_flagged"), [(0.2, False), (0.95, True)])
def test_instruments_above_the_usual_bar_are_flagged_if_endogeneity_is_high(rho, is_flagged):
    rng, names = np.random.default_rng(0), list("abcde")
    data, (v, e) = pd.DataFrame(rng.normal(size=(500, 5)), columns=names), rng.normal(size=(2, 500))
    data = data.assign(x=0.18 * data.sum(axis=1) + v, y=rho * v + np.sqrt(1 - rho**2) * e)
    _, messages = said(skdid.TSLS(endog="x", instruments=names, covariates=[]).fit, data, "y")
    assert ["so endogenous" in message for message in messages] == [True] * is_flagged


@pytest.mark.parametrize("unit", [1, 10, 0.3, 7e-9])
def test_an_estimate_of_zero_ties_with_every_assignment(unit):
    y = unit * np.array([0.1, 0.2, 0.3, 0.7, 0.4, 0.3, 0.4, 0.2, 0.7, 0.1])
    data = pd.DataFrame({"d": [1] * 5 + [0] * 5, "g": range(10)})
    model = WithinFE(covariates="d", cluster="g")
    assert skdid.randomization_test(model, data, y, alpha=None).p_value == 1
    assert skdid.wild_cluster_test(model, data, y, alpha=None).p_value == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("part", list(study.RANDOM))
def test_random_designs_hold_their_size_or_are_flagged(part):
    """A true 9% stays below 13.5% in 400 draws, which a design that looks suspect gets."""
    table = pd.concat(study.run_design(part, number, 100, seed=7) for number in range(2))
    assert (table["silent"] < 13.5).all(), table


def test_skewed_subgroups_are_flagged():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((3000, 2)) < [0.1, 0.15], columns=["d", "group"])
    model = skdid.DoublyRobustATE(treatment="d", covariates=[])
    with pytest.warns(InferenceWarning, match="too skewed"):
        skdid.subgroup_effects(model, data, rng.lognormal(sigma=1.5, size=3000), "group")
    assert not said(skdid.subgroup_effects, model, data, rng.normal(size=3000), "group")[1]


def test_a_rough_diagnostic_gets_a_note_and_a_rough_test_a_warning():
    data = skdid.datasets.make_iv(600, n_instruments=2, n_clusters=7, random_state=0)
    model = skdid.TSLS(endog="w", instruments=["z0", "z1"], cluster="cluster", cov_type="CR2")
    assert not said(model.fit, data, "y")[1]
    assert "First-stage F, so it is rough" in str(model.notes_)
    with pytest.warns(FewClustersWarning, match="carry this test"):
        skdid.anderson_rubin_test(model, data, "y")
