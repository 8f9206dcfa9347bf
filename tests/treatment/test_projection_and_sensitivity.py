"""effect_projection and sensitivity."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.preprocessing import PolynomialFeatures

from skdid import (
    DoublyRobustATE,
    DoublyRobustLATE,
    PartiallyLinear,
    WithinFE,
    covariate_pipeline,
    effect_projection,
    sensitivity,
    subgroup_effects,
)
from skdid.datasets import make_confounded
from skdid.exceptions import DataWarning, DroppedRowsWarning, ParameterError
from skdid.reporting import EffectProjectionDisplay, SensitivityDisplay
from tests.cases import make_case
from tests.samples import exact_logit, load_card

X = ["x0", "x1", "x2"]


def on_savings(kind, options):
    slot = "treatment_model" if kind is PartiallyLinear else "propensity_model"
    return kind(treatment="e401k", **{slot: exact_logit()}, **options)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (DoublyRobustATE, [[0.311389939, 0.197809181], [-3.66753528, 6.7651173]]),
        (PartiallyLinear, [[0.33826131, 0.161894286], [-5.00093264, 5.91255889]]),
    ],
)
def test_the_projections_of_doubleml(savings, kind, expected):
    table = effect_projection(on_savings(kind, savings[1]), savings[0], "nettfa", "inc").summary()
    assert_allclose(table[["estimate", "std_error"]], expected, rtol=1e-7)


@pytest.mark.parametrize(
    "model",
    [
        DoublyRobustATE(treatment="coin"),
        DoublyRobustATE(treatment="coin", estimand="att", n_repeats=2),
        DoublyRobustATE(treatment="took", control=1),
        DoublyRobustLATE(treatment="took", instrument="coin"),
        PartiallyLinear(treatment="d", instruments=["z0", "z1"], absorb="unit"),
    ],
)
@pytest.mark.parametrize("cov_type", ["CR1", "jackknife"])
def test_the_projection_on_nothing_is_the_effect(model, cov_type):
    _, data, y = make_case("DoublyRobustLATE")
    model = clone(model).set_params(covariates="x0", cluster="state", cv=2, random_state=0)
    model.set_params(cov_type=cov_type).fit(data, y, "w")
    assert_allclose(effect_projection(model, data, y, []).summary(), model.summary(), rtol=1e-7)


def test_a_category_gives_the_subgroups_effects():
    data = make_confounded(900, random_state=0)
    data["third"] = pd.qcut(data["x2"], 3, labels=["low", "middle", "high"])
    model = DoublyRobustATE(treatment="treated", covariates=X, cv=3, cov_type="HC0", random_state=0)
    expected = subgroup_effects(model, data, "y", "third")[["estimate", "std_error"]]
    display = EffectProjectionDisplay.from_estimator(model, data, "y", "third")
    assert_allclose(display.table[list(expected)], expected.loc[display.table.index])
    with pytest.warns(DroppedRowsWarning, match="leaves out 300 rows"):
        projection = effect_projection(
            model, data.assign(third=data["third"].where(data["third"] != "low")), "y", "third"
        )
    found = projection.predict(pd.DataFrame({"third": ["high", None]}, ["a", "b"]))
    assert_allclose(found["estimate"], [expected.loc["high", "estimate"], np.nan])
    assert projection.wald_test().df == 1
    plt.close("all")


@pytest.mark.parametrize("n_draws", [40, pytest.param(600, marks=pytest.mark.slow)])
def test_the_band_covers_a_curve_with_clusters(n_draws):
    model = DoublyRobustATE(treatment="d", covariates="~ x + I(x**2)", cluster="site")
    grid, covered = pd.DataFrame({"x": np.linspace(-0.9, 0.9, 30)}), []
    for seed in range(n_draws):
        rng, site = np.random.default_rng(seed), np.arange(1500) // 5
        x, d = rng.uniform(-1, 1, 300)[site], rng.binomial(1, 0.5, 300)[site]
        y = x + d * x**2 + rng.normal(size=300)[site] + rng.normal(size=1500)
        data = pd.DataFrame({"x": x, "d": d, "site": site})
        found = effect_projection(model, data, y, "~ bs(x, df=4)").predict(grid)
        inside = [
            grid["x"].pow(2).between(found[f"{k}_low"], found[f"{k}_high"]) for k in ("ci", "band")
        ]
        covered.append([inside[0].all(), inside[1].all()])
    pointwise, simultaneous = np.mean(covered, axis=0)
    assert pointwise < 0.9
    assert abs(simultaneous - 0.95) < 2.6 * np.sqrt(0.0475 / n_draws)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (
            PartiallyLinear,
            [4.96431376, 13.6284392, 2.65633997, 16.0034783, 0.0726838034, 0.0546444059],
        ),
        (
            DoublyRobustATE,
            [4.12357074, 12.9883592, 1.78337336, 15.3814625, 0.0656288921, 0.0477856691],
        ),
    ],
)
def test_the_bounds_of_a_dense_computation(savings, kind, expected):
    """DoubleML has the same bounds. Its limits differ, because it swaps their standard errors."""
    normal = 0.0500169456  # The level at which t(9274) has the normal's one-sided critical value.
    model, options = on_savings(kind, savings[1]), {"r2_outcome": 0.04, "alpha": normal}
    result = sensitivity(model, savings[0], "nettfa", **options)
    found = [*result.table.iloc[0, 2:], result.robustness_value, result.robustness_value_alpha]
    assert_allclose(found, expected, rtol=1e-6)


def test_the_average_effect_of_doubleml(savings):
    model = on_savings(DoublyRobustATE, savings[1]).fit(savings[0], "nettfa")
    assert_allclose([model.effect_, model.effect_stderr_], [8.55596498, 1.40286469], rtol=1e-7)


def test_the_bounds_of_sensemakr():
    model = WithinFE(
        covariates=["educ", "exper", "expersq", "black", "south", "smsa"], cov_type="iid"
    )
    result = sensitivity(model, load_card(), "lwage", "educ", "smsa", multiple=2)
    found = [result.robustness_value, result.robustness_value_alpha]
    assert_allclose(found, [0.318136586, 0.293709615], rtol=1e-7)
    row = result.table.loc["2 x smsa", ["r2_treatment", "r2_outcome", "lower", "ci_low"]]
    assert_allclose(row, [0.0273992381, 0.0735715556, 0.0652636584, 0.0585543765], rtol=1e-7)
    ax = SensitivityDisplay(result, "limit").plot().ax_
    assert_allclose(ax.lines[-1].get_xydata()[0], row[:2])
    plt.close("all")


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_limits_agree_with_the_jackknife(estimand):
    data = (
        make_confounded(2000, random_state=0).eval("site = index // 20").eval("w = 1 + index % 3")
    )
    model = DoublyRobustATE(treatment="treated", covariates=X, cluster="site", estimand=estimand)
    options = {"r2_outcome": 0.8, "r2_treatment": 0.8, "sample_weight": "w"}
    first, second = (
        sensitivity(model.set_params(cov_type=kind), data, "y", **options).table.iloc[0]
        for kind in ("CR1", "jackknife")
    )
    margins = [[x["lower"] - x["ci_low"], x["ci_high"] - x["upper"]] for x in (first, second)]
    assert_allclose(*margins, rtol=0.06)


@pytest.mark.parametrize(
    "model",
    [
        WithinFE(covariates=["d", "x"]),
        PartiallyLinear(treatment="d", covariates="x"),
        DoublyRobustATE(treatment="d", covariates="x"),
    ],
)
def test_a_real_confounder_of_the_stated_strength_lies_just_within_the_bounds(model):
    rng, n = np.random.default_rng(0), 40_000
    x, u, e = rng.normal(size=(3, n))
    d = 1 * ((x + u) / 2 + rng.logistic(size=n) > 0)
    y, ones = d + (x + u) / 2 + e, np.ones(n)

    def left(target, *columns):
        return np.linalg.lstsq(np.column_stack([ones, *columns]), target, rcond=None)[1][0]

    def weights(*columns):
        p = exact_logit().fit(np.transpose(columns), d).predict_proba(np.transpose(columns))
        return np.mean(1 / p.prod(axis=1))

    linear = not isinstance(model, DoublyRobustATE)
    shares = {
        "r2_outcome": 1 - left(y, d, x, u) / left(y, d, x),
        "r2_treatment": 1 - (left(d, x, u) / left(d, x) if linear else weights(x) / weights(x, u)),
    }
    result = sensitivity(model, pd.DataFrame({"x": x, "d": d}), y, "d", "x", **shares)
    stated, twin = (row for _, row in result.table.iterrows())
    assert result.estimate > 1.2 > 1 > stated["ci_low"] > 0.93
    assert twin["lower"] == pytest.approx(1, abs=0.05)  # x is about as strong as u.


def test_what_is_refused():
    model, data, y = make_case("DoublyRobustLATE")
    with pytest.raises(ParameterError, match="assess its own effect"):
        sensitivity(model, data, y)
    with pytest.raises(ParameterError, match=r"'x9' is no covariate\. Choose among 'x0'"):
        sensitivity(WithinFE(covariates=["d", "x0"]), data, y, "d", "x9")
    with pytest.raises(ParameterError, match="Lower multiple"):
        sensitivity(WithinFE(covariates=["d", "z0"]), data, y, "d", "z0", multiple=9)
    with pytest.raises(ParameterError, match="'x1' varies within the absorbed"):
        effect_projection(
            PartiallyLinear(treatment="d", covariates="x1", absorb="unit"), data, y, "x1"
        )


def test_a_benchmark_s_name_cannot_replace_the_stated_row():
    data = make_confounded(600, random_state=0)
    model = PartiallyLinear(treatment="treated", covariates=["x0", "x1"])
    expected = sensitivity(model, data, "y", benchmark="x0").table
    model.set_params(covariates=["stated", "x1"])
    table = sensitivity(model, data.rename(columns={"x0": "stated"}), "y", benchmark="stated").table
    assert list(table.index) == ["stated", "1 x stated"]
    assert_allclose(table, expected)


@pytest.mark.filterwarnings("ignore:The covariance matrix of class")
def test_a_benchmark_takes_all_its_terms_or_warns():
    data = make_confounded(600, random_state=0)
    model = PartiallyLinear(treatment="treated", covariates="~ x0 * x1")
    expected = sensitivity(model, data, "y", benchmark="x0").table.to_numpy()
    products = PolynomialFeatures(interaction_only=True, include_bias=False)
    pipeline = covariate_pipeline(products, model.set_params(covariates=["x0", "x1"]))
    with pytest.warns(DataWarning, match=r"benchmark=\[\['x0', 'x0 x1'\]\]"):
        sensitivity(pipeline, data, "y", benchmark="x0")
    assert_allclose(sensitivity(pipeline, data, "y", benchmark=[["x0", "x0 x1"]]).table, expected)
    fussy = DoublyRobustATE(
        treatment="treated",
        covariates=X,
        propensity_model=QuadraticDiscriminantAnalysis(),
        random_state=0,
    )
    assert sensitivity(fussy, data, "y", benchmark="x0").table.loc["x0", "r2_outcome"] > 0.1
