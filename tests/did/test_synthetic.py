"""SyntheticDiD. The outside numbers are from R's synthdid 0.0.9, whose solver stops early."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.base import clone

from skdid import SyntheticDiD, TwoStageDiD, WithinFE
from skdid._linalg.simplex import simplex_weights
from skdid.datasets import make_staggered_panel
from skdid.exceptions import (
    FailedReplicatesWarning,
    IdentificationError,
    InferenceWarning,
    InputError,
    ParameterError,
)
from skdid.reporting import SyntheticDisplay
from tests.samples import CASTLE, TIMING, load_castle, make_panel, replication


@pytest.mark.parametrize(
    ("method", "optimum", "stderr", "largest"),
    [
        ("sdid", -15.605398, 9.370998653, {"Nevada": 0.12448923, "New Hampshire": 0.10504758}),
        ("sc", -19.513630, 10.615296744, {"Utah": 0.39610401, "Montana": 0.23227270}),
    ],
)
def test_proposition_99(method, optimum, stderr, largest):
    """The optimum is cvxpy's."""
    model = SyntheticDiD(unit="State", time="Year", treatment="treated", method=method)
    model.fit(replication("prop99.csv"), "PacksPerCapita")
    assert model.effect_ == pytest.approx(optimum, abs=1e-6)
    assert (model.cov_type_, model.effect_stderr_) == ("placebo", pytest.approx(stderr, rel=2e-3))
    assert model.unit_weights_.nlargest(2).to_dict() == pytest.approx(largest, abs=3e-3)
    if method == "sdid":
        assert_allclose(model.time_weights_[-3:], [0.36647063, 0.20645305, 0.42707632], atol=1e-6)
    display = SyntheticDisplay.from_estimator(model)
    treated, synthetic = (line.get_ydata() for line in display.ax_.lines[:2])
    assert np.mean((treated - synthetic)[-12:]) == pytest.approx(model.effect_)
    assert display.weights_ax_.get_yticklabels()[0].get_text() == next(iter(largest))
    plt.close("all")


@pytest.mark.parametrize(
    ("cov_type", "stderr", "rtol"),
    [("jackknife", 0.040482949, 1e-4), ("bootstrap", 0.0432, 0.1), ("placebo", 0.0492, 0.1)],
)
def test_the_variances_of_r(cov_type, stderr, rtol):
    data = load_castle()
    data = data[data.groupby("sid")["post"].transform("sum").isin([0, 4])]
    model = SyntheticDiD(**CASTLE, cov_type=cov_type, n_bootstrap=300, random_state=0)
    assert model.fit(data, "l_homicide").effect_ == pytest.approx(0.020791518, abs=1e-6)
    assert model.effect_stderr_ == pytest.approx(stderr, rel=rtol)


def test_the_cohorts_of_synthdid_py():
    with pytest.warns(FailedReplicatesWarning, match=r"'cohort=2006.*single cluster"):
        model = SyntheticDiD(**CASTLE, aggregate="cohort").fit(load_castle(), "l_homicide")
    expected = [0.20072288, 0.02079152, 0.14434243, 0.09129628, -0.21779555, 0.053571244]
    assert_allclose([*model.coef_, model.effect_], expected, atol=1e-3)
    assert_allclose(model.unit_weights_.groupby("cohort").sum(), 1)
    with pytest.raises(ParameterError, match="Set cohort to one of 2006"):
        SyntheticDisplay.from_estimator(model)


@settings(max_examples=40)
@given(
    seed=st.integers(0, 1000),
    shape=st.sampled_from([(3, 40), (8, 12), (30, 5), (1, 4)]),
    ridge=st.sampled_from([1e-6, 1e-2, 10]),
    shift=st.sampled_from([0, 3]),
)
def test_the_weights_are_those_of_one_dense_problem(seed, shape, ridge, shift):
    rng = np.random.default_rng(seed)
    gaps, prior = rng.normal(size=shape) + shift, rng.uniform(0.5, 2, shape[1])
    matrix = np.vstack([gaps, np.diag(np.sqrt(ridge / prior)), np.ones(shape[1])])
    expected = optimize.nnls(matrix, np.eye(len(matrix))[-1], maxiter=9999)[0]
    assert_allclose(simplex_weights(gaps, ridge, prior), expected / expected.sum(), atol=1e-6)


@pytest.mark.parametrize("shift", [0, 2])
def test_equally_good_fits_share_the_weight(shift):
    gaps = np.tile(np.random.default_rng(0).normal(size=(3, 20)) + shift, 2)
    weights = simplex_weights(gaps, 1e-12, np.ones(40))
    assert_allclose(weights[:20], weights[20:], atol=1e-6)
    assert_allclose(weights, simplex_weights(gaps, 1e-7, np.ones(40)), atol=1e-4)


def test_the_jackknife_leaves_out_clusters_with_the_weights_fixed():
    data = make_panel(0, 60, missing_share=0).eval("w = 1 + unit % 3")
    options = {"aggregate": "event_study", "horizon": (-1, 1), "cluster": "state"}
    model = SyntheticDiD(**TIMING, **options, cov_type="jackknife").fit(data, "y", "w")
    y, units = data.pivot(index="unit", columns="time", values="y"), data.groupby("unit").first()

    def estimate(kept):
        sums = []
        for cohort in (3, 5, 6):
            changes = y.sub(y.loc[:, : cohort - 1] @ model.time_weights_[cohort], axis=0)[cohort]
            treated = units["w"] * (kept & (units["cohort"] == cohort))
            controls = (model.unit_weights_[cohort] * kept).fillna(0)
            gap = np.average(changes, weights=treated) - np.average(changes, weights=controls)
            sums.append([gap, treated.sum()])
        return np.average(np.array(sums)[:, 0], weights=np.array(sums)[:, 1])

    replicates = [estimate(units["state"] != state) for state in range(20)]
    expected = [estimate(units["state"] >= 0), np.sqrt(19 * np.var(replicates))]
    assert_allclose([model.coef_[1], model.stderr_[1]], expected)


def test_covariates_are_taken_out_with_the_untreated_rows_slopes():
    data = make_panel(0, 60, missing_share=0)
    options = TIMING | {"covariates": ["x0", "x1"], "cov_type": "none"}
    slopes = TwoStageDiD(**options).fit(data, "y").first_stage_coef_
    expected = SyntheticDiD(**TIMING).fit(data, data["y"] - data[["x0", "x1"]] @ slopes)
    assert SyntheticDiD(**options).fit(data, "y").effect_ == pytest.approx(expected.effect_)


def factor_model(seed, n_treated, selected=True):
    rng = np.random.default_rng(seed)
    loadings, unit = rng.normal(size=(50, 1)), np.arange(50)[:, None]
    loadings[:n_treated] += 1.0 * selected
    time, cohort = np.arange(1, 21), 16 * (unit < n_treated)
    y = loadings * time / 5 + rng.normal(size=(50, 1)) + rng.normal(size=(50, 20)) / 2
    columns = {"unit": unit, "time": time, "cohort": cohort, "y": y}
    data = pd.DataFrame({k: np.broadcast_to(v, y.shape).ravel() for k, v in columns.items()})
    return data.eval("treated = 1 * (cohort > 0 and time > 15)")


def test_it_is_nearly_unbiased_under_a_factor_model():
    plain = WithinFE(absorb=["unit", "time"], covariates="treated", cov_type="none")
    models = [SyntheticDiD(**TIMING, cov_type="none"), plain]
    found = [[m.fit(factor_model(seed, 8), "y").coef_[0] for m in models] for seed in range(30)]
    synthetic, plain = np.mean(found, axis=0)
    assert abs(synthetic) < 0.12 * plain > 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_treated", "cov_type"), [(1, "placebo"), (5, "placebo"), (22, "jackknife")]
)
@pytest.mark.filterwarnings("ignore:Before treatment, the treated stray")
def test_the_default_interval_covers(n_treated, cov_type):
    model, p_values = SyntheticDiD(**TIMING, n_bootstrap=60, random_state=0), []
    for seed in range(300):
        p_values.append(
            model.fit(factor_model(seed, n_treated, False), "y").lincom(None)["p_value"]
        )
    assert model.cov_type_ == cov_type
    # The jackknife is known to err on the safe side (Arkhangelsky et al., 2021, theorem 2).
    assert 0.015 * (cov_type == "placebo") < np.mean(np.array(p_values) < 0.05) < 0.08


@pytest.mark.slow
def test_workers_do_not_change_the_placebos():
    data = make_staggered_panel(30, cohorts=[5, 7], never_treated=0.8, random_state=0)
    model = SyntheticDiD(**TIMING, aggregate="cohort", n_bootstrap=20, random_state=0).fit(
        data, "y"
    )
    assert model.cov_type_ == "placebo"
    assert_allclose(clone(model).set_params(n_jobs=2).fit(data, "y").vcov_, model.vcov_)


def test_what_is_refused():
    data, model = make_panel(missing_share=0), SyntheticDiD(**TIMING)
    with pytest.raises(InputError, match=r"2 units differ: 0 lacks 2, 3; 1 lacks 1\. Fill"):
        model.fit(data.drop(index=[1, 2, 7]), "y")
    with pytest.raises(InputError, match="one weight"):
        model.fit(data, "y", "w")
    with pytest.raises(IdentificationError, match="more controls than treated"):
        model.set_params(cov_type="placebo").fit(data, "y")
    with pytest.raises(ParameterError, match="not valid for synthetic control"):
        model.set_params(cov_type="jackknife", method="sc").fit(data, "y")


def test_placebos_that_are_unlike_the_treated_or_too_few_warn():
    data, model = factor_model(0, 1, False), SyntheticDiD(**TIMING)
    with pytest.warns(InferenceWarning, match="times as far from their synthetic path"):
        model.fit(data, data["y"] * np.where(data["cohort"] > 0, 9, 1))
    with pytest.warns(InferenceWarning, match="only 3 placebos"):
        model.fit(data.query("unit < 4"), "y")
