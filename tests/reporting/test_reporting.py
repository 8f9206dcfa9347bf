"""Tables, text reports and pictures."""

import io
import re
import sys

import maketables
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.preprocessing import StandardScaler

from skdid import TwoStageDiD, WithinFE, compare, covariate_pipeline, make_table, report
from skdid.exceptions import DroppedRowsWarning, InputError, ParameterError
from skdid.reporting import (
    BalanceDisplay,
    CoefficientDisplay,
    EventStudyDisplay,
    GroupTrendsDisplay,
    OverlapDisplay,
    SpecificationCurveDisplay,
    TreatmentTimingDisplay,
)
from tests.cases import SPECIFICATIONS, make_case

MARKUP = r"_<b>a</b> & 5% $\x^{2}$ [1]"
ESCAPED = (
    r"\_\textless{}b\textgreater{}a\textless{}/b\textgreater{} \& 5\% "
    r"\$\textbackslash{}x\textasciicircum{}\{2\}\$ {[}1{]}"
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def marked(panel):
    """A fit whose covariate, effect, cluster and outcome all have markup in their names."""
    data = panel.rename(columns={"x0": f"{MARKUP}x", "unit": f"{MARKUP}u", "y": f"{MARKUP}y"})
    model = WithinFE(absorb=f"{MARKUP}u", covariates=f"{MARKUP}x", cluster=f"{MARKUP}u")
    return model.fit(data, data[f"{MARKUP}y"])


def fitted(name, **options):
    model, X, y = make_case(name)
    return model.set_params(**options).fit(X, y), X, y


def test_compare(panel):
    short = WithinFE(covariates="x0").fit(panel, panel["y"])
    long = WithinFE(absorb="unit", covariates=["x1", "x0"], cluster="state").fit(panel, panel["y"])
    table = compare({"short": short, "long": long}, ["estimate", "ci_low"], alpha=0.1)
    assert list(table.index.unique("term")) == ["x0", "x1", "Intercept", "n_obs", "n_clusters"]
    assert_allclose(table.loc["x0", "long"], long.summary(0.1).loc["x0", ["estimate", "ci_low"]])
    assert_allclose(table[-2:], [[len(panel)] * 2, [np.nan, 12]])
    assert table.loc["x1", "short"].isna().all()
    assert list(compare([short, long])) == ["WithinFE (1)", "WithinFE (2)"]
    with pytest.raises(NotFittedError):
        compare([WithinFE()])


@pytest.mark.parametrize("name", SPECIFICATIONS)
def test_maketables_and_the_report_read_every_estimator(name):
    assert not hasattr(make_case(name)[0], "__maketables_coef_table__")
    model = fitted(name)[0]
    latex = maketables.ETable([model]).make(type="tex")
    assert f"{model.coef_[0]:.3f}" in latex
    assert f"({model.stderr_[0]:.3f})" in latex
    assert f"Observations & {model.n_obs_}" in latex
    assert ("Differences &" in latex) == (name in ("FirstDifference", "ArellanoBond"))
    text = report(model)
    assert f"Rows: {model.n_obs_} used" in text
    assert f"Covariance: {model.cov_type_} (" in text
    assert f"{model.stderr_[0]:.4g}" in text
    for test in (value for key, value in vars(model).items() if key.endswith("test_") and value):
        assert f"{test.name}: {test.statistic:.4g}" in text


def test_markup_in_a_name_stays_text(marked):
    latex = make_table({MARKUP: marked})
    assert latex.count(ESCAPED) == 5
    assert "<b>" not in latex
    for html in (
        make_table({MARKUP: marked}, "html"),
        maketables.ETable([marked]).make(type="gt").as_raw_html(),
    ):
        assert "<b>" not in html
        assert "&lt;b&gt;a" in html
    cells = {cell.text for row in make_table([marked], "word").tables[0].rows for cell in row.cells}
    assert cells >= {f"{MARKUP}x", f"{MARKUP}u", f"{MARKUP}y"}
    assert r"$\beta$" in make_table(marked, options={"labels": {f"{MARKUP}x": r"$\beta$"}})
    display = CoefficientDisplay.from_estimator({MARKUP: marked, "other": marked})
    display.figure_.savefig(io.BytesIO())  # As mathematics, the name would not parse.
    assert len(display.ax_.get_legend().get_texts()) == 2


def test_the_report_says_why_rows_were_dropped(panel):
    model = WithinFE(absorb="time", covariates="x0", cluster="state", cov_type="CR2")
    with pytest.warns(DroppedRowsWarning):
        text = report(model.fit(panel, panel["y"].mask(panel.index < 3), panel.index != 9))
    parts = [
        "4 dropped",
        "3 rows with missing",
        "1 row with a weight of zero",
        "12, by state",
        "Satterthwaite",
        "effects: time",
    ]
    assert [part for part in parts if part not in text] == []


def test_the_event_study_draws_estimates_intervals_and_band():
    model, X, y = fitted("TwoStageDiD", second_stage="event_study", horizon=2)
    _, ax = plt.subplots()
    assert EventStudyDisplay.from_estimator(model, ax=ax, alpha=0.1).ax_ is ax
    band, bars = (np.array(lines.get_segments())[..., 1] for lines in ax.collections)
    assert_allclose(bars, model.conf_int(0.1))
    assert_allclose(band, model.conf_int(0.1, simultaneous=True))
    assert_allclose(ax.lines[2].get_xydata().T, [model.event_times_, model.coef_])
    assert [tick.get_text() for tick in ax.get_xticklabels()][-2:] == ["1", "≥2"]
    pipeline = covariate_pipeline(StandardScaler(), model).fit(X, y)
    both = EventStudyDisplay.from_estimator({"a": model, "b": pipeline}, simultaneous=False)
    assert [text.get_text() for text in both.ax_.get_legend().get_texts()] == [
        "a",
        "b",
        "95% pointwise",
    ]
    with pytest.raises(ParameterError, match="not an event study"):
        EventStudyDisplay.from_estimator(fitted("WithinFE")[0])


def test_the_coefficient_picture():
    model = fitted("RandomEffects")[0]
    ax = CoefficientDisplay.from_estimator(model, terms=["Intercept", "x0"]).ax_
    assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 0], model.conf_int().iloc[[2, 0]]
    )
    with pytest.raises(ParameterError, match="'x9'"):
        CoefficientDisplay.from_estimator(model, terms=["x9"])


@pytest.mark.parametrize(
    "make_axes",
    [
        lambda: None,
        lambda: plt.subplots(1, 2)[1][1],
        lambda: plt.figure().add_axes([0.2, 0.2, 0.7, 0.7]),
    ],
)
def test_the_specification_curve_picture(make_axes):
    model, X, y = make_case("TwoStageDiD")
    grid = {"covariates": [[], ["x0"], ["x0", "x1"]], "anticipation": [0, 1]}
    display = SpecificationCurveDisplay.from_estimator(model, grid, X, y, ax=make_axes())
    curve = display.curve.sort_values("estimate")
    assert_allclose(display.ax_.lines[1].get_ydata(), curve["estimate"])
    labels = [tick.get_text() for tick in display.choices_ax_.get_yticklabels()]
    x, row = display.choices_ax_.lines[0].get_data()
    assert list(x[row == labels.index("covariates: x1")]) == [
        i + 1 for i, c in enumerate(curve["covariates"]) if "x1" in c
    ]


@pytest.mark.parametrize(
    ("name", "role"), [("DoublyRobustATE", "coin"), ("DifferenceInDifferences", "side")]
)
def test_overlap_and_balance(name, role):
    model, X, _ = fitted(name)
    heights = [bar.get_height() for bar in OverlapDisplay.from_estimator(model, X).ax_.patches]
    treated = np.histogram(model.propensity_[X[role] == 1], 40, (0, 1))[0]
    assert_allclose(heights[:40], 100 * treated / treated.sum())
    assert sum(heights[40:]) == pytest.approx(-100)
    with pytest.raises(InputError, match="rows of the fit"):
        OverlapDisplay.from_estimator(model, X[:50])
    drawn = BalanceDisplay.from_estimator(model).ax_.lines[-1].get_xdata()
    assert_allclose(sorted(drawn), sorted(model.balance_["weighted_std_difference"]))


def test_timing_and_trends(panel):
    model = TwoStageDiD(unit="unit", time="time", cohort="cohort")
    shown = TreatmentTimingDisplay.from_estimator(model, panel).treated
    assert_allclose(shown.sort_index(), panel.pivot(index="unit", columns="time", values="treated"))
    assert list(panel.groupby("unit")["cohort"].first()[shown.index].unique()) == [3, 5, 6, 0]
    lines = GroupTrendsDisplay.from_estimator(model, panel, panel["y"]).ax_.lines
    means = panel.query("cohort == 3").groupby("time")["y"].mean()
    assert_allclose(lines[0].get_ydata(), means)
    assert_allclose(lines[1].get_ydata(), means.loc[3:])
    classic, X, y = fitted("DifferenceInDifferences")
    assert_allclose(
        GroupTrendsDisplay.from_estimator(classic, X, y).means, classic.cell_means_.iloc[[1, 0], :2]
    )


def test_a_missing_extra_is_named(marked, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.setitem(sys.modules, "maketables", None)
    with pytest.raises(ImportError, match=r"matplotlib.*\[plot\]"):
        CoefficientDisplay.from_estimator(marked)
    with pytest.raises(ImportError, match=r"\[tables\]"):
        make_table(marked)


@pytest.mark.parametrize("name", SPECIFICATIONS)
def test_output_names_every_column_that_entered_the_fit(name):
    model, X, y = make_case(name)
    model.fit(X.assign(survey=1 + X["unit"] % 3, y=y), "y", "survey")
    text, latex = report(model), make_table([model])
    for role in ("covariates", "instruments", "endog", "absorb"):
        for column in np.ravel(getattr(model, role, None) or []):
            assert re.search(rf"^[A-Z][\w ]+: .*\b{column}\b", text, re.MULTILINE)
            assert column in latex or (name, role) == ("NonlinearGMM", "endog")
    assert "Weights: survey" in text
    assert "Weights & survey" in latex
    removes_units = name in ("FirstDifference", "ArellanoBond", "ConditionalLogit", "TwoStageDiD")
    assert "Fixed effects: unit" in text or not removes_units


def test_covariates_that_were_taken_by_default_are_shown(panel):
    model = TwoStageDiD(unit="unit", time="time", cohort="cohort")
    model.fit(panel[["unit", "time", "cohort", "x1", "y"]], "y")
    assert "Covariates: x1\n" in report(model)
    assert "Controls & x1" in make_table([model])


@pytest.mark.parametrize("kind", ["latex", "html", "word"])
def test_colons_and_braces_stay_text(panel, kind):
    data = panel.assign(slot=panel["kind"].map({"a": "09:00", "b": "10:30", "c": "{{c}}"}))
    data = data.assign(**{"{{y}}": data["y"], "x0:x1": data["w"]})
    model = WithinFE(covariates=["x0", "x1", "x0:x1", "slot"]).fit(data, "{{y}}")
    text = make_table({"{{head}}": model, "did": fitted("DifferenceInDifferences")[0]}, kind)
    if kind == "word":
        text = " ".join(cell.text for row in text.tables[0].rows for cell in row.cells)
    text = text.replace("\\{", "{").replace("\\}", "}")
    for name in ("slot=10:30", "slot={{c}}", "x0:x1", "{{y}}", "{{head}}"):
        assert name in text
    assert "side:late" not in text


def legend_of(display):
    return [text.get_text() for text in display.ax_.get_legend().get_texts()]


def test_a_distrusted_standard_error_and_a_missing_interval_are_marked(castle):
    model = TwoStageDiD(unit="sid", time="year", treatment="post", covariates=[])
    model.set_params(second_stage="event_study").fit(castle, "l_homicide")
    marked = [line for line in make_table([model]).splitlines() if "\\dagger" in line]
    assert [line.split()[0] for line in marked[:2]] == ["event\\_time=-10", "event\\_time=4"]
    assert "(0.044)" in marked[1]
    assert "single cluster" in marked[2]
    assert "(0.044)" not in maketables.ETable([model], keep="time=4").make(type="tex")
    assert np.isnan(compare([model]).loc["event_time=4", "std_error"].item())
    assert re.search(r"event_time=4 .*one cluster", report(model))
    curve = SpecificationCurveDisplay.from_estimator(
        model, {}, castle, "l_homicide", "event_time=4"
    )
    for display in (CoefficientDisplay.from_estimator(model), curve):
        assert "No interval" in legend_of(display)
    assert {"Estimate", "No interval"} <= set(legend_of(EventStudyDisplay.from_estimator(model)))
    trends = GroupTrendsDisplay.from_estimator(model, castle, "l_homicide")
    assert {"Treated", "Untreated"} <= set(legend_of(trends))


def test_the_overlap_picture_shows_a_rare_arm():
    rng = np.random.default_rng(0)
    propensity = rng.beta(0.3, 30, 50_000)
    ax = OverlapDisplay(propensity, rng.random(50_000) < propensity).plot().ax_
    ax.figure.canvas.draw()
    heights = [bar.get_window_extent().height / ax.bbox.height for bar in ax.patches]
    assert min(max(heights[:40]), max(heights[40:])) > 0.4
    assert np.count_nonzero(heights[:40]) > 15
