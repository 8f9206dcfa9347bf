"""honest_intervals."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from skdid import CallawaySantAnna, SunAbraham, TwoStageDiD, TwoWayEventStudy, honest_intervals
from skdid.datasets import make_staggered_panel
from skdid.did._honest.relative import _Test, relative_interval
from skdid.did._honest.smooth import smooth_interval
from skdid.exceptions import DataWarning, FewClustersWarning, InputError, ParameterError
from skdid.reporting import HonestDisplay
from tests.samples import TIMING, replication


def restaurants():
    data = replication("benzarti_carloni_event_study.csv")
    times = data["year"].to_numpy() - 2009
    return pd.Series(data["beta"].to_numpy(), times), pd.DataFrame(
        data.filter(like="cov").to_numpy(), times, times
    )


def test_relative_magnitudes_in_honestdid():
    result = honest_intervals(restaurants(), bounds=[1, 2])
    assert_allclose(result.table.iloc[0], [1, 0.0672110, 0.3185543], atol=1e-7)
    assert_allclose(result.table.iloc[1], [2, -0.042, 0.424], atol=1.5e-3)  # Its hybrid test.
    assert result.breakdown == pytest.approx(1.6253, abs=1e-4)
    half = honest_intervals(restaurants(), bounds=0.5).table.iloc[0]
    assert_allclose(half, [0.5, 0.1181, 0.2716], atol=5e-4)  # Its hybrid test, on a grid.
    mean = honest_intervals(restaurants(), bounds=1, target=[0, 1, 2, 3])
    assert_allclose(mean.table.iloc[0], [1, -0.0682869, 0.5052154], atol=1e-7)


def test_smoothness_in_diff_diff():
    result = honest_intervals(restaurants(), "smoothness", [0, 0.01, 0.02, 0.05])
    assert_allclose(result.table["ci_low"], [0.1314596, 0.1549681, 0.1764717, 0.1693978], atol=2e-7)
    assert_allclose(
        result.table["ci_high"], [0.2161197, 0.2704719, 0.3152441, 0.3685544], atol=2e-7
    )
    assert result.breakdown == pytest.approx(0.2193979, abs=2e-7)
    ax = HonestDisplay(result).plot().ax_
    assert_allclose(ax.collections[0].get_segments()[1][:, 1], result.table.iloc[1, 1:])
    plt.close("all")


def covariance(rng):
    """That of seven periods, against the fourth."""
    against = np.eye(7) - np.eye(7)[3]
    return against @ np.diag(rng.uniform(0.5, 2, 7)) @ against.T


@pytest.mark.parametrize("seed", range(6))
def test_the_conditional_test_is_that_of_the_linear_programme(seed):
    """The programme's value is truncated to where its dual solution stays optimal."""
    rng, steps = np.random.default_rng(seed), np.diff(np.eye(7), axis=0)
    vcov, target, theta = covariance(rng), rng.normal(size=3), 3.0 * (-1) ** seed
    path, limit = rng.multivariate_normal(np.zeros(7), vcov), 0.7 * steps[1]
    moments = np.vstack([steps[3:] - limit, -steps[3:] - limit])
    effects = np.linalg.inv(np.vstack([target, np.eye(3)[1:]]))
    loadings, sigma = moments[:, 4:] @ effects, moments @ vcov @ moments.T
    observed, design = moments @ path - loadings[:, 0] * theta, loadings[:, 1:]

    def solve(y):
        matrix = -np.column_stack([np.sqrt(np.diag(sigma)), design])
        return optimize.linprog([1, 0, 0], matrix, -y, bounds=(None, None))

    found = solve(observed)
    dual = -found.ineqlin.marginals
    variance = dual @ sigma @ dual

    def edge(far):
        near = found.fun
        for _ in range(30):
            middle = (near + far) / 2
            moved = observed + sigma @ dual / variance * (middle - found.fun)
            near, far = (middle, far) if solve(moved).fun < middle + 1e-9 else (near, middle)
        return near / np.sqrt(variance)

    expected = stats.truncnorm.sf(found.fun / np.sqrt(variance), edge(-30), edge(30))
    test = _Test.of(path, vcov, steps[3:], limit, np.cumsum(target[::-1])[::-1])
    assert test.p_values(np.array([theta])) == pytest.approx(
        expected if found.fun > 0 else 1, abs=1e-5
    )


@pytest.mark.parametrize(
    ("interval", "bound", "violation"),
    [
        (relative_interval, 1, [-20, -16, -12, 0, 12, 24, 36]),
        (smooth_interval, 2, [9, 4, 1, 0, 1, 4, 9]),
    ],
)
def test_coverage_at_the_edge_of_the_restriction(interval, bound, violation):
    rng = np.random.default_rng(0)
    vcov, target = covariance(rng), np.array([0, 0, 0, 0, 0.5, 0.5, 0])
    paths = rng.multivariate_normal(violation, vcov, 250)
    low, high = np.transpose([interval(path, vcov, 3, target, bound, 0.05) for path in paths])
    assert 0.92 < np.mean((low <= 0) & (high >= 0)) < 0.99


def test_units_and_distance_from_zero_change_nothing():
    estimates, vcov = restaurants()
    far = 1e-9 * (estimates + 50 * (estimates.index >= 0)), 1e-18 * vcov
    for restriction, bound in (("relative_magnitudes", 1), ("smoothness", 1e-9)):
        found = honest_intervals(far, restriction, 0.02 * bound).table.iloc[0, 1:]
        expected = honest_intervals((estimates, vcov), restriction, 0.02).table.iloc[0, 1:]
        assert_allclose(1e9 * found - 50, expected, atol=1e-6)


def test_a_fit_gives_its_successive_event_times():
    data = make_staggered_panel(400, 9, cohorts=[7], random_state=0)
    model = CallawaySantAnna(**TIMING, aggregate="event_study", anticipation=1).fit(data, "y")
    times = model.event_times_ + 1
    pair = pd.Series(model.coef_, times), pd.DataFrame(model.vcov_, times, times)
    expected = honest_intervals(pair, "smoothness", 0.1, {1: 1, 2: -1}).table
    assert_allclose(honest_intervals(model, "smoothness", 0.1, {0: 1, 1: -1}).table, expected)
    model.set_params(anticipation=2).fit(
        data.eval("time = 2 * time").eval("cohort = 2 * cohort"), "y"
    )
    assert_allclose(honest_intervals(model, "smoothness", 0.1, {0: 1, 2: -1}).table, expected)
    model.set_params(anticipation=0, horizon=(-4, 1)).fit(data, "y")
    with pytest.warns(DataWarning, match="'event_time<=-4' are binned"):
        honest_intervals(model, "smoothness", 0)
    with pytest.raises(ParameterError, match="needs event time 1"):
        honest_intervals(model.set_params(horizon=(None, 1)).fit(data, "y"), target=1)


def test_few_clusters_warn_or_widen():
    data = make_staggered_panel(40, 6, cohorts=[5], never_treated=0.85, random_state=0)
    model = SunAbraham(**TIMING, aggregate="event_study").fit(data, "y")
    with pytest.warns(FewClustersWarning, match="jackknife_df"):
        honest_intervals(model, "smoothness", 0)
    result = honest_intervals(model.set_params(cov_type="jackknife_df").fit(data, "y"), bounds=0)
    assert_allclose(result.table.iloc[0, 1:], model.conf_int().loc["event_time=0"], rtol=1e-6)


def test_what_is_refused():
    data = make_staggered_panel(random_state=0)
    varying = CallawaySantAnna(**TIMING, base_period="varying")
    for model in (TwoStageDiD(**TIMING), varying):
        with pytest.raises(ParameterError, match="Fit CallawaySantAnna with its universal base"):
            honest_intervals(model.set_params(aggregate="event_study").fit(data, "y"))
    with pytest.raises(InputError, match="without the reference"):
        honest_intervals((pd.Series([1.0, 2], [-1, 0]), pd.DataFrame(np.eye(2), [-1, 0], [-1, 0])))
    with pytest.raises(InputError, match="no lead"):
        honest_intervals((pd.Series([1.0, 2]), pd.DataFrame(np.eye(2))))


@pytest.mark.parametrize("kind", [CallawaySantAnna, SunAbraham, TwoWayEventStudy])
def test_the_overall_effect_is_a_target_by_name(kind):
    data = make_staggered_panel(300, cohorts=[4, 7], random_state=0)
    data = data.assign(w=1 + data["unit"] % 3).drop(index=range(0, 900, 7))
    model = kind(**TIMING, aggregate="event_study").fit(data, "y", "w")
    for name in ("overall", "treated"):
        result = honest_intervals(model, bounds=0, target=name)
        assert result.estimate == pytest.approx(model.effect_)
        # The weights count as known here, whereas Callaway and Sant'Anna allow for their noise.
        margin, rtol = 1.959964 * model.effect_stderr_, 0.01 if kind is CallawaySantAnna else 1e-6
        assert result.ci_high - result.estimate == pytest.approx(margin, rel=rtol)
    with pytest.raises(ParameterError, match="not the overall effect, which is called"):
        honest_intervals(model, target="effect")
    with pytest.raises(ParameterError, match="'event_time>=1', which is no single period"):
        honest_intervals(model.set_params(horizon=(None, 1)).fit(data, "y"), target="overall")


def many_leads(n_units, n_periods, rng):
    unit, time = np.indices((n_units, n_periods)).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "time": time, "cohort": (n_periods - 1) * (unit % 2)})
    data["cohort"] = data["cohort"].replace(0, np.inf)
    model = TwoWayEventStudy(**TIMING, aggregate="event_study")
    return model.fit(data, rng.normal(size=(n_units, n_periods)).cumsum(axis=1).ravel())


def test_a_singular_covariance_is_refused_where_weights_are_fitted_to_it():
    model = many_leads(30, 35, np.random.default_rng(0))
    with pytest.raises(InputError, match="covariance of the 33 leads and the target is singular"):
        honest_intervals(model, "smoothness")
    assert np.isfinite(honest_intervals(model, bounds=0).table).all(axis=None)


def test_the_noise_of_many_leads_widens_the_interval():
    """With no room for bias, the estimate is a regression of the target on 12 contrasts."""
    model = many_leads(50, 15, np.random.default_rng(0))
    times = model.event_times_
    pair = pd.Series(model.coef_, times), pd.DataFrame(model.vcov_, times, times)
    own, exact = (honest_intervals(x, "smoothness", 0).table.iloc[0] for x in (model, pair))
    widening = np.sqrt(49 / 37 * 48 / 36) * stats.t.isf(0.025, 37) / stats.t.isf(0.025, 49)
    ratio = (own["ci_high"] - own["ci_low"]) / (exact["ci_high"] - exact["ci_low"])
    assert ratio == pytest.approx(widening, rel=1e-6)


@pytest.mark.slow
def test_smoothness_intervals_cover_with_many_leads():
    rng = np.random.default_rng(0)
    ends = [honest_intervals(many_leads(40, 25, rng), "smoothness", 0).table for _ in range(300)]
    covered = pd.concat(ends).eval("ci_low <= 0 <= ci_high")
    assert covered.mean() == pytest.approx(0.95, abs=0.035)
