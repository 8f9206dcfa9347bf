"""Marginal effects of awkward terms. test_binary.py has the outside numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import skdid
from skdid import LogitFE, PoissonFE, WithinFE, marginal_effects
from skdid.exceptions import DataWarning, InferenceWarning, ParameterError
from skdid.reporting import CoefficientDisplay
from tests.cases import make_case

pytestmark = pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
LINEAR = ["WithinFE", "TSLS", "LIML", "IVGMM", "JIVE", "FirstDifference", "RandomEffects"]


@pytest.mark.parametrize("name", [*LINEAR, "ArellanoBond"])
def test_a_linear_model_s_effect_is_a_combination_of_its_slopes(name):
    model, X, y = make_case(name)
    w = 1 + X["unit"] % 3
    model.set_params(covariates=["x0", "x1", ("x0", "x1")], cov_type="jackknife_df").fit(X, y, w)
    found = marginal_effects(model, X, y, "x0", sample_weight=w)
    mean = np.average(X["x1"][model.sample_mask_], weights=w[model.sample_mask_])
    assert_allclose(found.summary().loc["x0"], model.lincom({"x0": 1, "x0:x1": mean}), rtol=1e-7)
    assert_allclose(found.lincom("x0"), found.summary().loc["x0"])


@pytest.mark.parametrize(
    "covariates",
    [
        "~ bs(x0, df=4) + kind",
        "~ poly(x0, 3):kind + C(kind, reference='b')",
        "~ scale(x0) * kind",
        "~ I(x0 * (kind == 'a')) + x0",
        ["kind", ("x0", "x0"), "x0"],
    ],
    ids=str,
)
def test_effects_are_the_changes_in_the_predictions(panel, covariates):
    data = panel.assign(y=np.exp(panel["y"] / 5), size=1 + panel["x0"] ** 2)
    model = PoissonFE(absorb="time", covariates=covariates, offset="~ x0 / 7").fit(data, "y")
    found = marginal_effects(model, data).summary()["estimate"]
    above, below = (model.predict(data.assign(x0=data["x0"] + step)) for step in (1e-5, -1e-5))
    assert_allclose(found["x0"], np.mean(above - below) / 2e-5, rtol=1e-6)
    means = {x: model.predict(data.assign(kind=x)).mean() for x in data["kind"].unique()}
    base = "b" if "reference" in str(covariates) else "a"
    expected = {f"kind={x}": mean - means[base] for x, mean in means.items() if x != base}
    assert found.drop("x0").to_dict() == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_the_units_of_a_logged_column_do_not_matter(panel, scale):
    data = panel.assign(size=scale * np.exp(4 * panel["x0"]))
    model = WithinFE(covariates="~ log(size)").fit(data, "y")
    assert_allclose(marginal_effects(model, data).coef_, model.coef_ * np.mean(1 / data["size"]))


@pytest.mark.parametrize(
    ("covariates", "column", "reason"),
    [
        ("~ x1 + I(x0 > 0)", "x0", "jumps"),
        ("~ x1 + I(x0 - x0.mean())", "x0", "depends on the other rows"),
        ("~ x1 + sqrt(time - 1)", "time", "too steep"),
        ("~ x1 + x1:C(unit)", "unit", "in the fixed effects too"),
        ("~ x1 * state", "state", "the fit omitted"),
    ],
)
def test_an_effect_that_is_not_defined_is_nan_with_its_reason(panel, covariates, column, reason):
    data = panel.assign(time=panel["time"] - panel["time"].min() + 1)
    with pytest.warns(InferenceWarning, match=f"effect of '{column}' is NaN: .*{reason}"):
        found = marginal_effects(WithinFE(absorb="unit", covariates=covariates), data, "y")
    assert found.summary()["estimate"].isna().to_dict() == {"x1": False, column: True}


def test_they_go_into_tables_and_pictures_like_a_fit():
    model, X, y = make_case("LogitFE")
    effects = marginal_effects(model.fit(X, y), X, y)
    linear = WithinFE(**{k: getattr(model, k) for k in ("absorb", "covariates", "cluster")})
    models = {"Linear": linear.fit(X, y), "Logit": effects}
    assert skdid.compare(models).loc[("x0", "std_error"), "Logit"] == effects.stderr_[0]
    latex = skdid.make_table(models)
    assert f"{effects.coef_[0]:.3f}" in latex
    assert "Marginal" in latex
    assert_allclose(CoefficientDisplay.from_estimator(models).tables["Logit"], effects.summary())


def test_wrong_calls(panel):
    model, X, y = make_case("LogitFE")
    with pytest.raises(ParameterError, match=r"no column 'z0' in the model. Its columns are 'x0'"):
        marginal_effects(model, X, y, "z0")
    with pytest.raises(ParameterError, match="got ConditionalLogit"):
        marginal_effects(*make_case("ConditionalLogit"))
    with pytest.warns(DataWarning, match="fitted anew"):
        marginal_effects(clone(model).fit(X, y), X[:200], y[:200])
    assert np.isnan(marginal_effects(LogitFE(covariates="x0", cov_type="none"), X, y).stderr_)
