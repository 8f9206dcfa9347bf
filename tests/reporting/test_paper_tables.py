"""What a paper's table has beside the estimates."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import skdid
from skdid import (
    DifferenceInDifferences,
    PoissonFE,
    TripleDifference,
    WithinFE,
    balance_table,
    compare,
    fit_outcomes,
    make_table,
    multiple_test,
)
from skdid.exceptions import InferenceWarning, InputError, ParameterError
from skdid.reporting import BalanceDisplay, CoefficientDisplay, EventStudyDisplay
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


OUTCOMES = [
    f"has_{thing}"
    for thing in ["savings", "loan", "cattle", "shop", "phone", "roof", "radio", "cart", "well"]
]


@pytest.fixture(scope="module")
def experiment():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"village": rng.integers(200, size=2000), "age": rng.normal(40, 9, 2000)})
    data["treatment"] = np.where(data["village"] % 2, "Treatment", "Control")
    data["sex"] = rng.choice(["female", "male"], 2000)
    for name in OUTCOMES:
        data[name] = np.where(rng.random(2000) < 0.4 + 0.05 * (data["village"] % 2), "Yes", "No")
    model = WithinFE(covariates=["treatment", "age"], cluster="village")
    adjusted = multiple_test(model, data, OUTCOMES, "treatment", "holm")
    return data, fit_outcomes(model, data, OUTCOMES), adjusted


def test_nine_outcomes(experiment):
    data, models, adjusted = experiment
    options = {"keep": ["treatment"], "exact_match": True, "labels": {"treatment": "Cash"}}
    latex = make_table(models, "latex", options, adjusted=adjusted, max_columns=9)
    controls = (data.loc[data["treatment"] == "Control", OUTCOMES] == "Yes").mean()
    assert cells(latex, "Control mean") == [f"{mean:.3f}" for mean in controls]
    assert_allclose(
        list(map(float, cells(latex, "Holm p-value"))), adjusted["p_adjusted"], atol=5e-4
    )
    assert f"{models['has_loan'].coef_[0]:.3f}" in cells(latex, "Cash")[1]
    body, notes = latex.split(r"\bottomrule")
    assert body.count("loan") == 1
    assert r"Coded as one: has\_savings=Yes, has\_loan=Yes" in notes
    assert "Standard errors: clustered by village (CR1)." in notes
    assert make_table(models).count(r"\toprule") == 2
    with pytest.raises(
        ParameterError, match=r"matches no term. The terms are 'treatment=Treatment'"
    ):
        make_table(models, options={"keep": "cash"})
    other = WithinFE(covariates="treatment").fit(data[:500], "has_loan")
    with pytest.raises(ParameterError, match="no model has its estimate"):
        make_table([other], adjusted=adjusted)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_wide_tables_compile_within_the_page(experiment, tmp_path):
    data, models, adjusted = experiment
    tables = [
        make_table(models, "latex", {"caption": "Assets"}, adjusted=adjusted),
        make_table(balance_table(data, "treatment", ["age", "sex", *OUTCOMES])),
        make_table([make_case("TSLS")[0].fit(*make_case("TSLS")[1:])] * 7, stages=True),
    ]
    packages = r"\usepackage{booktabs,makecell,tabularx,threeparttable}\parindent=0pt"
    body = "\n\n".join(tables)
    source = rf"\documentclass{{article}}{packages}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "paper.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "paper.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    if ".sty' not found" in log:
        pytest.skip("LaTeX lacks a package")
    assert "Output written" in log
    assert not re.search(r"^!|Overfull \\hbox", log, re.MULTILINE), log


@pytest.mark.parametrize("cov_type", ["CR1", "CR2", "jackknife"])
def test_the_panels_of_the_stages_are_their_own_regressions(cov_type):
    model, X, y = make_case("TSLS")
    model.set_params(cov_type=cov_type).fit(X, y)
    shared = {"absorb": model.absorb, "cluster": "unit", "cov_type": cov_type}
    stage = WithinFE(covariates=["z0", "z1", "x0"], **shared)
    assert_allclose(model.reduced_form_coef_, stage.fit(X, y).summary()[:2], rtol=1e-7)
    _, first, reduced = re.split("Panel [BC]", make_table([stage, model], stages=True))
    for text, outcome in ((reduced, y), (first, X["d"])):
        stage.fit(X, outcome)
        blank, cell = cells(text, "z1")
        assert not blank
        assert re.findall(r"-?\d\.\d+", cell) == [
            f"{x[1]:.3f}" for x in (stage.coef_, stage.stderr_)
        ]
    with pytest.raises(ParameterError, match="stages needs"):
        make_table([stage], stages=True)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
@pytest.mark.parametrize(
    ("name", "params", "controls"),
    [
        ("TwoStageDiD", {}, "treated == 0"),
        ("DoublyRobustATE", {"treatment": "region", "control": 1}, "region == 1"),
        ("DoublyRobustLATE", {}, "coin == 0"),
        ("DifferenceInDifferences", {}, "side == 0"),
        ("TSLS", {"instruments": "coin"}, "coin == 0"),
        ("WithinFE", {"covariates": ["treated", "x0"]}, "treated == 0"),
        ("WithinFE", {}, None),
    ],
)
def test_the_control_group_is_where_the_assignment_is_zero(name, params, controls):
    model, X, y = make_case(name)
    model.set_params(**params).fit(X, y, X["w"])
    if controls is None:
        assert model.control_mean_ is None
    else:
        rows = X.eval(controls) & model.sample_mask_
        assert_allclose(model.control_mean_, np.average(y[rows], weights=X["w"][rows]))


def test_a_balance_table(experiment):
    data = experiment[0]
    result = balance_table(data, "treatment", ["age", "sex", "has_loan"], cluster="village")
    assert list(result.table.index) == ["age", "sex=male", "has_loan=Yes"]
    ages = data.groupby("treatment")["age"]
    expected = ages.mean().diff().iloc[1] / np.sqrt(ages.var().mean())
    assert_allclose(result.table.loc["age", "std_difference"], expected)
    latex = make_table(result, "latex", {"digits": 1, "labels": {"age": "Age"}})
    assert cells(latex, "Age")[:2] == [f"{mean:.1f}" for mean in ages.mean()]
    assert f"{result.joint_test.p_value:.3f}" in cells(latex, "Joint test, p-value")
    assert latex.count(r"\toprule") == 1
    assert "sex=male" in make_table(result, "html")
    with pytest.raises(InputError, match="Name the control arm"):
        balance_table(data, "sex", "age")
    with pytest.warns(InferenceWarning, match="'one' never varies"):
        table = balance_table(data.assign(one=1), "sex", ["age", "one"], control="male").table
    assert table["p_value"].isna().tolist() == [False, True]


def labels_of(ticks):
    return [tick.get_text() for tick in ticks]


def test_one_term_over_many_outcomes_has_the_outcomes_on_the_axis(experiment):
    models = list(experiment[1].values())
    ax = CoefficientDisplay.from_estimator(models, terms="treatment").ax_
    assert labels_of(ax.get_yticklabels()) == OUTCOMES
    assert_allclose(ax.lines[1].get_xdata(), [model.coef_[0] for model in models])
    with pytest.raises(ParameterError, match="The terms are 'treatment=Treatment', 'age'"):
        CoefficientDisplay.from_estimator(models, terms="cash")


def test_a_balance_plot_shows_a_binary_column_once(experiment):
    model = skdid.DoublyRobustATE(treatment="treatment", covariates=["sex", "has_shop"])
    ax = BalanceDisplay.from_estimator(model.fit(experiment[0], "has_loan")).ax_
    assert set(labels_of(ax.get_yticklabels())) == {"sex=male", "has_shop=Yes"}


@pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
@pytest.mark.parametrize("name", ["TwoStageDiD", "CallawaySantAnna", "SunAbraham"])
def test_cells_are_drawn_by_cohort(name):
    model, X, y = make_case(name)
    tables = EventStudyDisplay.from_estimator(model.set_params(aggregate="cells").fit(X, y)).tables
    assert list(tables) == ["Cohort 3", "Cohort 5", "Cohort 6"]
    assert tables["Cohort 5"].loc[1, "estimate"] == model.lincom("cohort=5:time=6")["estimate"]


@pytest.mark.parametrize("absorb", [["unit", "time"], ["time", "unit"], ["b", "a"]], ids=str)
def test_the_decomposition_takes_the_regression_that_it_decomposes(absorb):
    data = make_panel(missing_share=0).eval("a = unit").eval("b = time")
    regression = WithinFE(absorb=absorb, covariates="treated", cov_type="none").fit(data, "y")
    table = skdid.bacon_decomposition(regression, data)
    staggered = skdid.TwoStageDiD(unit="unit", time="time", cohort="cohort", covariates=[])
    pd.testing.assert_frame_equal(table, skdid.bacon_decomposition(staggered, data, "y"))
    assert_allclose(table["weight"] @ table["estimate"], regression.coef_)
    assert_allclose(skdid.twfe_weights(regression, data).coefficient, regression.coef_)
    with pytest.raises(ParameterError, match="just the units and the periods"):
        skdid.bacon_decomposition(WithinFE(absorb="unit", covariates="treated"), data, "y")
