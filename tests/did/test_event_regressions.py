"""TwoWayEventStudy, SunAbraham, and the imputation variance."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone

from skdid import (
    DriscollKraay,
    NeweyWest,
    SunAbraham,
    TwoStageDiD,
    TwoWayEventStudy,
    WithinFE,
    placebo_size,
    pretrend_test,
    wild_cluster_test,
)
from skdid.datasets import make_staggered_panel
from skdid.exceptions import (
    DroppedRowsWarning,
    FewClustersWarning,
    IdentificationError,
    ParameterError,
)
from tests.samples import CASTLE, COUNTIES, TIMING, load_castle, load_counties, make_panel

EVENTS = {"aggregate": "event_study"}
IMPUTATION = {"cov_type": "imputation"}


@pytest.mark.parametrize(
    ("model", "estimates", "errors"),
    [
        (
            SunAbraham(**COUNTIES, **EVENTS),
            [
                0.003306357,
                0.025021830,
                0.024458745,
                -0.019931817,
                -0.050957367,
                -0.137258739,
                -0.100811363,
            ],
            [
                0.024555096,
                0.018154344,
                0.014266792,
                0.011857539,
                0.016870678,
                0.036589476,
                0.034504272,
            ],
        ),
        (
            TwoWayEventStudy(**COUNTIES),
            [
                0.003549327,
                0.024623502,
                0.023354815,
                -0.018143927,
                -0.043472373,
                -0.131794858,
                -0.092246794,
            ],
            [
                0.022828581,
                0.017679371,
                0.013436699,
                0.010982218,
                0.017576947,
                0.028837407,
                0.032336193,
            ],
        ),
        (
            TwoWayEventStudy(**COUNTIES, horizon=(-3, 2)),
            [0.015708326, 0.021970897, -0.019957940, -0.047185955, -0.114224325],
            [0.018436725, 0.013441795, 0.010995331, 0.017769536, 0.027327371],
        ),
    ],
)
def test_the_event_studies_of_fixest(model, estimates, errors):
    model.fit(load_counties(), "lemp")
    assert_allclose([model.coef_, model.stderr_], [estimates, errors], atol=1e-8)


@pytest.mark.filterwarnings("ignore:Dropped 20 singleton")
def test_the_event_study_of_didimputation():
    data, model = load_counties(), TwoStageDiD(**COUNTIES, **EVENTS, **IMPUTATION)
    errors = model.fit(data, "lemp").stderr_[model.event_times_ >= 0]
    assert_allclose(errors, [0.013577250, 0.018812427, 0.035341972, 0.033765853], atol=1e-8)
    lags = [-0.031066927, -0.052234857, -0.136078114, -0.104707472]
    assert_allclose(model.coef_[model.event_times_ >= 0], lags, atol=1e-8)
    leads = pretrend_test(model, data).leads
    assert_allclose(leads["estimate"], [0.025236351, 0.023077625, 0.001395350], atol=1e-8)
    # didimputation keeps the 20 counties that have one untreated row, and counts them in N and G.
    ours, theirs = (g / (g - 1) * (n - 1) / (n - 8) for n, g in [(2189, 480), (2209, 500)])
    errors = leads["std_error"] * np.sqrt(theirs / ours)
    assert_allclose(errors, [0.014783358, 0.019310169, 0.023196501], atol=1e-8)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize(
    ("kind", "data", "options", "weights", "expected"),
    [
        (SunAbraham, "all", {}, None, (-0.039951275, 0.011796277)),
        (SunAbraham, "gaps", {}, None, (-0.033485998, 0.013335139)),
        (SunAbraham, "all", {}, "w", (-0.018412580, 0.010153183)),
        (SunAbraham, "castle", {}, None, (0.019402808, 0.036589393)),
        (SunAbraham, "castle", {"covariates": "poverty"}, None, (0.015222620, 0.036336825)),
        (TwoStageDiD, "all", {}, None, (-0.047709918, 0.013222489)),
        (TwoStageDiD, "gaps", {}, None, (-0.042923213, 0.013939895)),
        (TwoStageDiD, "all", {}, "w", (-0.015852240, 0.015246517)),  # From did-imputation.
        (TwoStageDiD, "all", {"cluster": "state"}, None, (-0.047709918, 0.018661682)),
        (TwoStageDiD, "castle", {}, None, (0.066899838, 0.056693551)),
        (TwoStageDiD, "castle", {"covariates": "poverty"}, None, (0.072723149, 0.055818603)),
    ],
)
def test_the_overall_effects_of_fixest_and_didimputation(kind, data, options, weights, expected):
    roles, y = (CASTLE, "l_homicide") if data == "castle" else (COUNTIES, "lemp")
    model = kind(**roles | options | (IMPUTATION if kind is TwoStageDiD else {}))
    model.fit(load_castle() if data == "castle" else load_counties(data), y, weights)
    assert_allclose([model.effect_, model.effect_stderr_], expected, atol=1e-8)


def by_hand(data, pooled, references=(-1,)):
    """Return the data with a dummy for each cell, and each event time's weights on those."""
    events = (data["time"] - data["cohort"]).where(data["cohort"] > 0)
    inside = events.notna() & ~events.isin(references)
    labels = events.astype(str) + ("" if pooled else "/" + data["cohort"].astype(str))
    dummies = pd.get_dummies(labels.where(inside), dtype=float)
    sizes = dummies.mul(data["w"], axis=0).groupby(events.where(inside)).sum()
    return pd.concat([data, dummies], axis=1), sizes.div(sizes.sum(axis=1), axis=0)


CLUSTERED = ["CR0", "CR1", "CR2", "CR3", "moulton"]
COVARIANCES = [*CLUSTERED, "iid", "HC1", "HC2", "HC3", NeweyWest("time", "unit", 1)]


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore::skdid.exceptions.InferenceWarning")
@pytest.mark.parametrize("cov_type", COVARIANCES, ids=str)
@pytest.mark.parametrize("kind", [TwoWayEventStudy, SunAbraham])
@pytest.mark.parametrize(
    ("cluster", "weighted"), [("state", True), ("state", False), ("firm", True)]
)
def test_absorbed_cells_equal_dummies(kind, cov_type, cluster, weighted):
    if cov_type == "moulton":  # Across units, it fits absorbed effects anew, but not covariates.
        cluster = "state"
    data = make_panel(0, 120)
    data, shares = by_hand(data if weighted else data.assign(w=1.0), kind is TwoWayEventStudy)
    shared = {"cov_type": cov_type, "cluster": cluster if cov_type in CLUSTERED else None}
    weights = "w" if weighted else None
    model = kind(**TIMING | {"covariates": ["x0", "kind"]}, **EVENTS, **shared)
    dense = WithinFE(absorb=["unit", "time"], covariates=[*shares, "x0", "kind"], **shared)
    expected = dense.fit(data, "y", weights).lincom(shares.to_dict("records"))
    found = model.fit(data, "y", weights).summary()
    known = found["df"].notna().to_numpy() & expected["df"].notna().to_numpy()
    assert known.sum() > 5
    assert_allclose(found[known], expected[known], rtol=1e-7, atol=1e-12)
    assert_allclose(model.predict(data), dense.predict(data))
    assert_allclose(model.covariate_coef_, dense.coef_[-3:])


@settings(max_examples=8)
@given(seed=st.integers(0, 1000), kind=st.sampled_from([TwoWayEventStudy, SunAbraham]))
def test_trends_with_two_references_equal_dummies(seed, kind):
    data, shares = by_hand(make_panel(seed, 90, missing_share=0), kind is not SunAbraham, (-1, -2))
    shared = {"absorb": ["unit", ("region", "time")], "absorb_slopes": {"unit": "time"}}
    model = kind(**TIMING, **EVENTS, **shared, reference=[-1, -2]).fit(data, "y", "w")
    dense = WithinFE(covariates=list(shares), cluster="unit", **shared).fit(data, "y", "w")
    assert_allclose(model.vcov_, shares @ dense.vcov_ @ shares.to_numpy().T, atol=1e-10)
    assert_allclose(model.coef_, shares @ dense.coef_, atol=1e-9)
    with pytest.raises(IdentificationError, match=r"unit trends.*reference=\[-2, -1\]"):
        model.set_params(reference=-1).fit(data, "y")


@pytest.mark.parametrize("kind", [TwoWayEventStudy, SunAbraham])
def test_the_wild_test_and_placebos_equal_those_of_dummies(kind):
    data, shares = by_hand(make_panel(0, 90), kind is TwoWayEventStudy)
    model = kind(**TIMING, **EVENTS, cluster="state")
    dense = WithinFE(absorb=["unit", "time"], covariates=list(shares), cluster="state")
    options = {"sample_weight": "w", "random_state": 0}
    pairs = [(model, "event_time=1"), (dense, shares.loc[1].to_dict())]
    first, second = (
        wild_cluster_test(m, data, "y", t, 1, n_bootstrap=199, **options) for m, t in pairs
    )
    assert_allclose([first.p_value, first.ci_low], [second.p_value, second.ci_low], rtol=1e-6)
    first, second = (
        placebo_size(m, data, "y", t, n_draws=99, alpha=0.4, **options) for m, t in pairs
    )
    assert_allclose(first, second)


def test_without_never_treated_units():
    data = make_panel(0, 90, missing_share=0).query("cohort > 0")
    with pytest.raises(IdentificationError, match=r"never treated.*reference=\[-2, -1\]"):
        TwoWayEventStudy(**TIMING).fit(data, "y")
    assert np.isfinite(TwoWayEventStudy(**TIMING, reference=[-2, -1]).fit(data, "y").stderr_).all()
    with pytest.warns(DroppedRowsWarning, match="last cohort, of 6, is the control"):
        model = SunAbraham(**TIMING).fit(data, "y")
    expected = SunAbraham(**TIMING).fit(data.query("time < 6"), "y")
    assert_allclose(model.summary(), expected.summary())


def test_a_cohort_without_its_reference_is_named_and_left_out():
    data = make_panel(0, 90, missing_share=0)
    with pytest.warns(DroppedRowsWarning, match="'cohort=5:time=1'.*terms 'cohort=5', 'treated'"):
        model = SunAbraham(**TIMING, aggregate="cohort").fit(
            data.query("cohort != 5 or time != 4"), "y"
        )
    expected = SunAbraham(**TIMING).fit(data.query("cohort != 5"), "y")
    assert np.isnan(model.coef_[1])
    assert model.effect_ == pytest.approx(expected.effect_)


def test_references_that_cannot_be_used():
    data = make_panel()
    with pytest.raises(ParameterError, match="-2 lies within anticipation=2"):
        SunAbraham(**TIMING, reference=-2, anticipation=2).fit(data, "y")
    with pytest.raises(ParameterError, match="DriscollKraay cannot see"):
        SunAbraham(**TIMING, cov_type=DriscollKraay("time")).fit(data, "y")
    with pytest.raises(IdentificationError, match=r"reference=-9.*are: -1, -2"):
        TwoWayEventStudy(**TIMING, reference=-9).fit(data, "y")


@pytest.mark.parametrize("model", [SunAbraham(**CASTLE), TwoStageDiD(**CASTLE, **IMPUTATION)])
def test_variances_that_centre_small_cohorts_warn(model):
    with pytest.warns(FewClustersWarning, match=r"leaves out about \d\d% of the treated"):
        model.fit(load_castle(), "l_homicide")
    assert not model.set_params(cov_type="jackknife_df").fit(load_castle(), "l_homicide").notes_


def test_the_wild_test_of_small_cohorts_warns():
    with pytest.warns(FewClustersWarning, match="the wild bootstrap leaves out"):
        wild_cluster_test(SunAbraham(**CASTLE), load_castle(), "l_homicide", n_bootstrap=99)


@pytest.mark.filterwarnings("ignore:The period before the first treated row")
def test_a_placebo_study_takes_the_imputation_variance_where_a_fit_does(panel):
    model = TwoStageDiD(unit="unit", time="time", treatment="treated", covariates="x0")
    options = {"n_draws": 12, "alpha": 0.5, "random_state": 0}
    found = placebo_size(model, panel, "y", cov_types=["imputation"], **options)
    assert found.equals(placebo_size(clone(model).set_params(**IMPUTATION), panel, "y", **options))
    with pytest.raises(ParameterError, match="needs first_stage='untreated'"):
        placebo_size(model.set_params(first_stage="all"), panel, "y", cov_types=["imputation"])


@pytest.mark.parametrize("kind", [SunAbraham, TwoStageDiD])
def test_a_stored_model_whose_cells_are_complex_numbers_predicts_the_same(kind):
    data = make_staggered_panel(n_units=100, random_state=0)
    model = kind(unit="unit", time="time", cohort="cohort", covariates=[], aggregate="cells")
    expected = model.fit(data, "y").predict(data)
    cells = model._treated.keys
    vars(model._treated)["keys"] = cells.cohort + 1j * cells.period
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(data), expected)
