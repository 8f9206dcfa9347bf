"""The jackknife and the bootstrap."""

import sys
from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skdid import TwoStageDiD, WithinFE, bootstrap
from skdid._core.regression.linear import LinearFit
from skdid.datasets import make_staggered_panel
from skdid.did._two_stage.estimator import TwoStageFit
from skdid.exceptions import FailedReplicatesWarning, ParameterError
from skdid.inference._resampling.replicates import Draws, _Refits
from tests import dense
from tests.samples import make_panel

X = ["x0", "treated"]
ROLES = {"unit": "unit", "time": "time", "cohort": "cohort", "covariates": "x0"}
WITHIN = WithinFE(absorb=["unit", "time"], covariates=X, cluster="state")
MODELS = [
    WITHIN,
    WithinFE(covariates=[*X, "kind"], cluster="unit"),
    WithinFE(absorb="time", covariates=X),
    WithinFE(absorb=["unit", ("state", "region"), "firm"], covariates=X, cluster="state"),
    TwoStageDiD(**ROLES),
    TwoStageDiD(**ROLES, second_stage="event_study", horizon=4, anticipation=1, cluster="state"),
    TwoStageDiD(**ROLES, second_stage="calendar", first_stage="all"),
    TwoStageDiD(**ROLES, second_stage=["treated", "x1"], absorb=["unit", "time", "kind"]),
]


def draws(n_blocks, size, random_state):
    plan = Draws(n_blocks, size, int(np.random.default_rng(random_state).integers(2**31)))
    return [plan.counts(index) for index in range(size)]


def by_hand(data, counts):
    """Stack the drawn states, each copy under new ids."""
    states = np.repeat(np.arange(counts.size), counts)
    copies = (data[data["state"] == state] for state in states)
    return pd.concat(
        [d.assign(state=i, unit=d["unit"] + 1000 * i) for i, d in enumerate(copies)],
        ignore_index=True,
    )


@pytest.mark.parametrize("cov_type", ["jackknife", "bootstrap"])
@pytest.mark.parametrize("model", MODELS, ids=range(len(MODELS)))
def test_the_shortcut_equals_refitting(model, cov_type, monkeypatch):
    data = make_panel(n_units=48)
    model = clone(model).set_params(cov_type=cov_type, n_bootstrap=20, random_state=0)
    with monkeypatch.context() as patch:
        patch.setattr(_Refits, "__call__", lambda *_: pytest.fail("a replicate was refitted"))
        fast = clone(model).fit(data, data["y"], data["w"])
    for kind in (LinearFit, TwoStageFit):
        monkeypatch.setattr(kind, "shortcut", lambda *_: None)
    assert_allclose(
        fast._estimates.vcov, model.fit(data, data["y"], data["w"])._estimates.vcov, rtol=1e-8
    )


def test_the_jackknife_deletes_each_cluster(panel):
    def estimate(data):
        second = data[["treated"]].to_numpy(float)
        return dense.two_stage(data, second, ["x0"], ["unit", "time"], [], True, False)[0]

    model = TwoStageDiD(**ROLES, cluster="state", cov_type="jackknife").fit(
        panel, panel["y"], panel["w"]
    )
    assert_allclose(model.vcov_, dense.leave_one_out(panel, "state", estimate))
    assert model.df_[0] == 11


WRAPPERS = {
    "bare": lambda model: model,
    "pipeline": lambda model: make_pipeline(FunctionTransformer(lambda X: X), model),
    "search": lambda model: GridSearchCV(model, {"missing": ["drop"]}, cv=2),
}


@pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_cluster_drawn_twice_is_two_clusters(panel, wrapper, container):
    model, data = WRAPPERS[wrapper](WITHIN), container(panel)
    if wrapper == "search" and isinstance(data, pa.Table) and sklearn.__version__[:4] == "1.6.":
        pytest.skip("scikit-learn 1.6 cannot split an Arrow table")
    options = {"n_bootstrap": 5, "random_state": 1, "interval": "studentized"}
    result = bootstrap(model, data, panel["y"], sample_weight=panel["w"], **options)
    for b, counts in enumerate(draws(12, 5, 1)):
        drawn = by_hand(panel, counts)
        refit = clone(WITHIN).fit(drawn, drawn["y"], drawn["w"])
        assert_allclose(result.replicates.iloc[b], refit.coef_)
        assert_allclose(
            result.t_statistics.iloc[b], (refit.coef_ - result.estimates) / refit.stderr_
        )


@pytest.mark.parametrize("routing", [False, True])
def test_every_step_of_a_pipeline_is_refitted(panel, routing):
    columns = ["unit", "time", "state", "treated", "x0"]
    scale = ColumnTransformer([("scale", StandardScaler(), [4])], remainder="passthrough")
    pipeline = make_pipeline(scale, WithinFE(absorb=[1, 2], cluster=3))
    with sklearn.config_context(enable_metadata_routing=routing):
        options = {"n_bootstrap": 3, "random_state": 0, "sample_weight": panel["w"].to_numpy()}
        result = bootstrap(pipeline, panel[columns].to_numpy(), panel["y"], **options)
    for b, counts in enumerate(draws(12, 3, 0)):
        drawn = by_hand(panel, counts)
        slopes = clone(WITHIN).fit(drawn, drawn["y"], drawn["w"]).coef_
        assert_allclose(result.replicates.iloc[b], slopes * [drawn["x0"].std(ddof=0), 1])
    assert not hasattr(pipeline[-1], "coef_")


@pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
def test_a_search_selects_anew_and_keeps_copies_in_one_fold(panel):
    seen = []

    class Spy(WithinFE):
        def fit(self, X, y):
            self.rows = set(X["w"])
            return super().fit(X, y)

        def score(self, X, y):
            seen.append(self.rows & set(X["w"]))
            return super().score(X, y)

    grid = {"covariates": [["treated", "firm"], ["treated", "region"]]}
    search = GridSearchCV(Spy(cluster="state"), grid, cv=GroupKFold(2))
    result = bootstrap(
        search, panel, panel["y"], groups=panel["unit"], n_bootstrap=12, random_state=0
    )
    assert len(seen) == 13 * 4
    assert not any(seen)
    assert result.replicates["treated"].count() == 12
    assert 0 < result.replicates.iloc[:, 1].count() < 12


def test_cov_type_and_the_function_agree(panel):
    model = clone(WITHIN).set_params(cov_type="bootstrap", n_bootstrap=50, random_state=3)
    result = bootstrap(model, panel, panel["y"])
    assert_array_equal(model.fit(panel, panel["y"]).bootstrap_.replicates, result.replicates)
    assert_allclose(model.vcov_, result.replicates.cov())
    other = bootstrap(model, panel, panel["y"], random_state=np.random.RandomState(0))
    assert (other.replicates != result.replicates).all(axis=None)


def test_pairs_draw_rows(panel):
    model = WithinFE(covariates=X, cluster="state")
    result = bootstrap(model, panel, panel["y"], resample="pairs", n_bootstrap=3, random_state=0)
    for b, counts in enumerate(draws(len(panel), 3, 0)):
        drawn = panel.loc[panel.index.repeat(counts)]
        assert_allclose(result.replicates.iloc[b], dense.ols(drawn, X)[0])
    with pytest.raises(ParameterError, match="needs clusters"):
        bootstrap(WithinFE(covariates=X), panel, panel["y"], resample="cluster")


def test_intervals_match_scipy_and_their_definitions():
    y = np.random.default_rng(0).lognormal(size=60)
    options = {"n_bootstrap": 1999, "random_state": 0, "interval": ["bca", "studentized"]}
    result = bootstrap(WithinFE(covariates=[]), np.ones((60, 1)), y, **options)
    means = result.replicates["Intercept"].to_numpy()
    earlier = stats.bootstrap((y,), np.mean, n_resamples=9, method="basic")
    earlier = replace(earlier, bootstrap_distribution=means)
    for kind in ("percentile", "basic", "bca"):
        theirs = stats.bootstrap(
            (y,),
            np.mean,
            n_resamples=0,
            bootstrap_result=earlier,
            method=kind,
            confidence_level=0.8,
        )
        # scipy interpolates between order statistics otherwise, so compare ranks.
        ends = [result.conf_int(0.2, kind).iloc[0], theirs.confidence_interval]
        ranks = np.searchsorted(np.sort(2 * y.mean() - means if kind == "basic" else means), ends)
        assert np.abs(ranks[0] - ranks[1]).max() <= 1
    t = np.sort(result.t_statistics["Intercept"])
    expected = y.mean() - stats.sem(y) * t[[1949, 49]]
    assert_allclose(result.conf_int(interval="studentized").iloc[0], expected)
    assert_allclose(result.summary()[["ci_low", "ci_high"]], result.conf_int(interval="bca"))


def test_an_interval_that_was_not_prepared_says_how(panel):
    result = bootstrap(WITHIN, panel, panel["y"], n_bootstrap=9)
    for kind in ("bca", "studentized"):
        with pytest.raises(ParameterError, match=f"interval='{kind}'"):
            result.conf_int(interval=kind)


@pytest.mark.slow
def test_bands_cover_a_whole_event_study_where_pointwise_intervals_do_not():
    covered = []
    model = TwoStageDiD(**ROLES | {"covariates": []}, second_stage="event_study")
    for seed in range(200):
        data = make_staggered_panel(200, 6, effect=0, growth=0, cohort_gap=0, random_state=seed)
        result = bootstrap(model, data, data["y"], n_bootstrap=199, random_state=seed)
        model.fit(data, data["y"])
        bands = result.simultaneous_band(), model.conf_int(simultaneous=True), result.conf_int()
        covered.append([(band["ci_low"] * band["ci_high"] < 0).all() for band in bands])
    resampled, analytic, pointwise = np.mean(covered, axis=0)
    assert 0.9 < resampled < 0.99
    assert 0.9 < analytic < 0.99
    assert pointwise < 0.8


def test_replicates_without_an_event_time_are_counted(castle):
    model = TwoStageDiD(
        unit="sid", time="year", treatment="post", covariates=[], second_stage="event_study"
    )
    with pytest.warns(FailedReplicatesWarning, match="of 100 .*'event_time=4'"):
        result = bootstrap(model, castle, castle["l_homicide"], n_bootstrap=100, random_state=0)
    first = np.flatnonzero(castle[castle["year"] == 2006].sort_values("sid")["post"])
    lacking = [counts[first].sum() == 0 for counts in draws(50, 100, 0)]
    assert_array_equal(result.replicates["event_time=4"].isna(), lacking)
    assert result.n_failed >= sum(lacking) > 0
    assert result.conf_int().loc["event_time=4"].isna().all()
    assert result.replicates["event_time=0"].count() == 100
    assert np.linalg.eigvalsh(result.vcov.iloc[1:14, 1:14])[0] > -1e-12


def test_replicates_without_a_treated_unit_give_their_reason():
    data = make_staggered_panel(20, cohorts=[5], never_treated=0.9, random_state=0)
    model = TwoStageDiD(**ROLES | {"covariates": []})
    with pytest.warns(FailedReplicatesWarning, match="is treated"):
        result = bootstrap(model, data, data["y"], n_bootstrap=60, random_state=0)
    assert sum(result.failures.values()) == result.n_failed == result.replicates.isna().sum().item()


@pytest.mark.parametrize("wrapper", ["bare", "pipeline"])
def test_a_replicate_that_loses_the_base_category_is_not_rebased(panel, wrapper):
    panel["kind"] = np.where(panel["state"] == 0, "a", np.where(panel["firm"] < 4, "b", "c"))
    model = WRAPPERS[wrapper](WithinFE(covariates=["x0", "kind"], cluster="state"))
    with pytest.warns(UserWarning, match="bootstrap replicates failed|is NaN"):
        result = bootstrap(model, panel, panel["y"], n_bootstrap=15, random_state=0)
    lost = np.array([counts[0] == 0 for counts in draws(12, 15, 0)])
    assert_array_equal(result.replicates.isna(), np.outer(lost, [False, True, True, True]))


def slow_model():
    return make_pipeline(FunctionTransformer(lambda X: X), TwoStageDiD(**ROLES))


@pytest.mark.slow
def test_one_seed_gives_the_same_replicates_on_any_backend(panel):
    distributed = pytest.importorskip("distributed")

    def replicates(n_jobs):
        options = {"n_bootstrap": 24, "random_state": 0, "n_jobs": n_jobs}
        bare = bootstrap(WITHIN, panel, panel["y"], interval="studentized", **options)
        return np.hstack(
            [bare.t_statistics, bootstrap(slow_model(), panel, panel["y"], **options).replicates]
        )

    expected = replicates(1)
    assert_array_equal(replicates(2), expected)
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        assert_array_equal(replicates(None), expected)

        large = make_staggered_panel(3000, n_covariates=1, random_state=0)
        size = large.memory_usage().sum()
        before = client.run(received)
        bootstrap(slow_model(), large, large["y"], n_bootstrap=16, random_state=0)
        traffic = [total - before[worker] for worker, total in client.run(received).items()]
    assert max(traffic) > size
    assert max(traffic) < 2 * size


def received():
    """Count the bytes that this Dask worker reads from now on, and return the count so far."""
    import distributed.comm.tcp as tcp

    if not hasattr(tcp, "bytes_read"):
        tcp.bytes_read, original = 0, tcp.from_frames

        async def counting(frames, **options):
            tcp.bytes_read += sum(memoryview(frame).nbytes for frame in frames)
            return await original(frames, **options)

        tcp.from_frames = counting
    return tcp.bytes_read


@pytest.mark.parametrize("tqdm_installed", [True, False])
def test_progress(panel, capsys, monkeypatch, tqdm_installed):
    if not tqdm_installed:
        monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    for model in (WITHIN, slow_model()):
        bootstrap(model, panel, panel["y"], n_bootstrap=7)
        assert not capsys.readouterr().err
        bootstrap(model, panel, panel["y"], n_bootstrap=7, verbose=1)
        assert "7/7" in capsys.readouterr().err


def test_the_users_steps_see_the_original_ids(panel):
    def add_treatment(X):
        return X.assign(treated=X["time"] >= X["unit"].map(starts))

    panel["unit"] = "u" + panel["unit"].astype(str)
    starts = panel.groupby("unit")["cohort"].first().replace(0, 99)
    pipeline, options = (
        make_pipeline(FunctionTransformer(add_treatment), WITHIN),
        {"n_bootstrap": 5, "random_state": 0},
    )
    expected = bootstrap(WITHIN, panel, panel["y"], **options).replicates
    assert_allclose(
        bootstrap(pipeline, panel.drop(columns="treated"), panel["y"], **options).replicates,
        expected,
    )


@pytest.mark.parametrize("cluster", ["time", [("region", "time")]], ids=str)
def test_a_cluster_with_another_role_is_still_renewed_in_a_pipeline(panel, cluster):
    model = WithinFE(absorb="unit", covariates=["x0", "time"], cluster=cluster)
    options = {"n_bootstrap": 5, "random_state": 0, "interval": "studentized"}
    results = (
        bootstrap(WRAPPERS[kind](model), panel, panel["y"], **options)
        for kind in ("bare", "pipeline")
    )
    assert_allclose(*(result.t_statistics for result in results))


@pytest.mark.filterwarnings("ignore:The step .* learns from y")
def test_unnamed_columns_that_change_their_meaning_fail_the_replicate(panel):
    pipeline = make_pipeline(SelectKBest(f_regression, k=1), WithinFE())
    with pytest.warns(FailedReplicatesWarning, match="set_output"):
        result = bootstrap(
            pipeline, panel[["x0", "x1"]].to_numpy(), panel["y"], n_bootstrap=30, random_state=0
        )
    assert 0 < result.n_failed < 30
