"""What a paper's table has beside the estimates."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from skdid import (
    DifferenceInDifferences,
    PoissonFE,
    TripleDifference,
    WithinFE,
    compare,
    make_table,
)
from skdid.exceptions import ParameterError
from tests.cases import make_case
from tests.samples import make_panel


def cells(latex, label):
    (row,) = [line for line in latex.splitlines() if line.strip().startswith(f"{label} &")]
    return [cell.strip(" \\") for cell in row.split("&")[1:]]


@pytest.mark.parametrize("weights", [None, "w"])
def test_r2_is_that_of_the_regression_on_dummies(weights):
    data = make_panel()
    w = data["w"] if weights else np.ones(len(data))
    model = WithinFE(absorb=["unit", "time"], absorb_slopes={"state": "time"}, covariates="x0")
    model.fit(data, "y", weights)
    trends = " + ".join(f"I(time * (state == {state}))" for state in range(1, 12))
    effects = f"y ~ C(unit) + C(time) + {trends}"
    full, bare = (smf.wls(text, data, weights=w).fit() for text in (f"{effects} + x0", effects))
    found = [model.r2_, model.r2_adjusted_, model.r2_within_, model.outcome_mean_]
    expected = [full.rsquared, full.rsquared_adj, 1 - full.ssr / bare.ssr]
    assert_allclose(found, [*expected, np.average(data["y"], weights=w)], rtol=1e-9)


@pytest.mark.parametrize("intercept", [True, False])
def test_r2_without_effects(intercept):
    data = make_panel()
    model = WithinFE(covariates="x0", fit_intercept=intercept).fit(data, "y")
    other = smf.ols(f"y ~ {int(intercept)} + x0", data).fit()
    assert_allclose([model.r2_, model.r2_adjusted_], [other.rsquared, other.rsquared_adj])
    assert not hasattr(model, "r2_within_")


def test_rows_for_the_fit_the_effects_and_the_weights():
    data = make_panel()
    plain = WithinFE(covariates="x0").fit(data, "y")
    rich = WithinFE(absorb="unit", absorb_slopes={"unit": "time"}, covariates="x0")
    latex = make_table([plain, rich.fit(data, "y", "w")])
    assert cells(latex, "Weights") == ["-", "w"]
    assert cells(latex, "unit{[}time{]}") == cells(latex, "unit") == ["-", "x"]
    for label, name in [("Mean of outcome", "outcome_mean_"), ("$R^2$", "r2_")]:
        expected = [getattr(model, name) for model in (plain, rich)]
        assert_allclose(list(map(float, cells(latex, label))), expected, atol=5e-4)
    assert f"{rich.r2_within_:.3f}" in latex
    assert latex.index("Weights") < latex.index("Observations")
    assert "p $<$ 0.05" in latex


def test_the_factors_of_a_product_take_their_labels():
    model = WithinFE(covariates="~ treated * center(x0)").fit(make_panel(), "y")
    assert r"Law $\times$ center(x0)" in make_table(
        [model], "latex", {"labels": {"treated": "Law"}}
    )


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize(("name", "scale"), [("PoissonFE", "Rate"), ("ConditionalLogit", "Odds")])
def test_ratios(name, scale):
    model, X, y = make_case(name)
    linear = WithinFE(covariates="x0").fit(X, y)
    models, statistics = [model.fit(X, y), linear], ["estimate", "std_error", "p_value", "ci_low"]
    logs, ratios = (compare(models, statistics, exponentiate=flag) for flag in (False, True))
    b, se, p, low = logs.loc["x0", name]
    assert_allclose(ratios.loc["x0", name], [np.exp(b), se * np.exp(b), p, np.exp(low)])
    pd.testing.assert_series_equal(ratios["WithinFE"], logs["WithinFE"])
    latex = make_table(models, exponentiate=True)
    assert f"{np.exp(b):.3f}" in latex
    assert cells(latex, "Shown as") == [f"{scale} ratios", "-"]
    with pytest.raises(ParameterError, match="needs a PoissonFE"):
        compare([linear], exponentiate=True)


def test_another_package_stands_beside_ours():
    data = make_panel().rename(columns={"x0": "log_x"}).assign(count=lambda d: d["y"].abs())
    theirs = smf.ols("y ~ log_x", data).fit()
    models = {"ours": PoissonFE(covariates="log_x").fit(data, "count"), "theirs": theirs}
    latex = make_table(models)
    (row,) = [line for line in latex.splitlines() if r"log\_x" in line]
    assert f"{theirs.params['log_x']:.3f}" in row
    assert f"{models['ours'].coef_[0]:.3f}" in row
    assert not re.search(r"(?<!\\)_", latex)
    with pytest.raises(ParameterError, match="A str is neither"):
        make_table([models["ours"], "theirs"])


@pytest.mark.parametrize("cov_type", ["CR1", "CR2", "jackknife"])
@pytest.mark.parametrize("name", ["DifferenceInDifferences", "TripleDifference"])
def test_classic_differences_with_absorbed_effects(name, cov_type):
    _, X, y = make_case(name)
    shared = {"absorb": ["state", "time"], "cluster": "state", "cov_type": cov_type}
    roles = {"group": "side", "post": "late", "covariates": "x0"}
    if name == "TripleDifference":
        model = TripleDifference(**roles, eligible="coin", **shared)
        terms = "~ side:late:coin + side:late + side:coin + late:coin + coin + x0"
    else:
        model, terms = DifferenceInDifferences(**roles, **shared), "~ side:late + x0"
    expected = WithinFE(covariates=terms, **shared).fit(X, y)
    model.fit(X, y)
    assert_allclose(
        [model.effect_, model.effect_stderr_], [expected.coef_[-1], expected.stderr_[-1]]
    )
    assert_allclose(model.predict(X), expected.predict(X))
