"""Products and formulas."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import StandardScaler

import skdid
from skdid import TSLS, DoublyRobustATE, TwoStageDiD, WithinFE
from skdid._data.designs import formula_size
from skdid.exceptions import (
    DataWarning,
    DroppedRowsWarning,
    InputError,
    ParameterError,
    TooLargeError,
    UnseenLevelWarning,
)
from tests.cases import SPECIFICATIONS, make_case, require_covariates
from tests.samples import make_panel


def by_hand(data):
    """Give every term that the tests write a column, under the name that skdid should give it."""
    columns = {"x0:x1": data["x0"] * data["x1"], "x0:x0": data["x0"] ** 2}
    columns |= {"log(w)": np.log(data["w"]), "x0:log(w)": data["x0"] * np.log(data["w"])}
    columns |= {"I(x0 ** 2)": data["x0"] ** 2, "I(x0 > 0)": data["x0"] > 0}
    for kind in "abc":
        columns[f"kind={kind}"] = data["kind"] == kind
        columns[f"x0:kind={kind}"] = data["x0"] * (data["kind"] == kind)
        for region in (0, 1):
            columns[f"region={region}"] = data["region"] == region
            columns[f"kind={kind}:region={region}"] = data.eval(
                "(kind == @kind) & (region == @region)"
            )
    return data.assign(**columns)


CELLS = [f"kind={kind}:region={region}" for kind in "abc" for region in (0, 1)]


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        (["x0", ("x0", "x1"), ("x0", "x0")], ["x0", "x0:x1", "x0:x0"]),
        ([("x0", "kind")], ["x0:kind=a", "x0:kind=b", "x0:kind=c"]),
        (["x0", ("x0", "kind")], ["x0", "x0:kind=b", "x0:kind=c"]),
        ("~ x0 * log(w)", ["x0", "log(w)", "x0:log(w)"]),
        ("~ x0 + I(x0**2) + I(x0>0)", ["x0", "I(x0 ** 2)", "I(x0 > 0)"]),
        ("~ x0 * C(kind, reference='b')", ["x0", "kind=a", "kind=c", "x0:kind=a", "x0:kind=c"]),
        ("~ C(kind, Treatment('c'))", ["kind=a", "kind=b"]),
        ("~ C(region, contr.treatment(base=1))", ["region=0"]),
        ("~ kind * C(region)", ["kind=b", "kind=c", "region=1", CELLS[3], CELLS[5]]),
        ("~ kind / C(region)", ["kind=b", "kind=c", *CELLS[1::2]]),
        ("~ kind:C(region)", CELLS[1:]),
        ("~ 1", []),
    ],
    ids=str,
)
def test_terms_equal_columns_made_by_hand(panel, terms, names):
    found = WithinFE(covariates=terms, cluster="unit").fit(panel, "y", "w")
    expected = WithinFE(covariates=names, cluster="unit").fit(by_hand(panel), "y", "w")
    pd.testing.assert_frame_equal(found.summary(), expected.summary())
    some = panel[(panel["kind"] == "c") & (panel["region"] == 1)]
    assert_allclose(
        pickle.loads(pickle.dumps(found)).predict(some), expected.predict(by_hand(some))
    )


@pytest.mark.parametrize("name", SPECIFICATIONS)
def test_every_estimator_takes_a_formula(name):
    require_covariates(name)
    model, X, y = make_case(name)
    X["kind"] = np.random.default_rng(0).choice(list("abc"), len(X))
    names = ["x0", "log(w)", "x0:kind=b", "x0:kind=c"]
    expected = model.set_params(covariates=names).fit(by_hand(X), y)
    summary, predicted = expected.summary(), expected.predict(by_hand(X))
    model.set_params(covariates="~ x0 + log(w) + x0:kind").fit(X, y)
    pd.testing.assert_frame_equal(model.summary(), summary)
    assert_allclose(model.predict(X), predicted)
    assert "x0, log(w), x0:kind" in skdid.report(model)


def test_a_level_is_left_out_where_other_roles_span_it(panel):
    panel["d"] = panel["x1"] + panel["x0"] * (panel["kind"] == "b") + np.sin(panel.index)
    model = TSLS(endog="~ I(2*d)", instruments=[("x0", "kind")], covariates="x0").fit(panel, "y")
    assert list(model.first_stage_coef_.loc["I(2 * d)"].index) == ["x0:kind=b", "x0:kind=c"]
    model = WithinFE(absorb=["unit", "time"], covariates="~ C(region):time").fit(panel, "y")
    assert list(model.coef_names_) == ["region=1:time"]
    model = WithinFE(covariates="~ kind:C(region)", fit_intercept=False).fit(panel, "y")
    assert_allclose(model.coef_, panel.groupby(["kind", "region"])["y"].mean())


def test_a_second_stage_has_an_effect_for_each_level(panel):
    model = TwoStageDiD(unit="unit", time="time", treatment="treated", covariates=[])
    found = model.set_params(second_stage="~ treated:kind").fit(panel, "y").coef_
    gaps = (panel["y"] - model.predict_untreated(panel))[panel["treated"] == 1]
    assert_allclose(found, gaps.groupby(panel["kind"]).mean())


@pytest.mark.parametrize(
    "term",
    [
        "center(x0)",
        "scale(x0)",
        "poly(x0, 3)",
        "bs(x0, df=5)",
        "cr(x0, df=3, constraints='center')",
    ],
)
def test_transforms_learn_from_the_training_rows(panel, term):
    model = WithinFE(covariates=f"~ x1 * {term}").fit(panel, "y")
    fitted = model.predict(panel)
    assert abs((panel["y"] - fitted) @ panel["x0"]) < 1e-9
    stored = pickle.dumps(model)
    assert b"formulaic" not in stored
    assert_allclose(pickle.loads(stored).predict(panel[5:8]), fitted[5:8])
    assert np.isfinite(model.predict(panel.assign(x0=9.0))).all()
    assert model.wald_test(f"x1:{term}").df == (len(model.coef_) - 1) / 2


def test_a_name_stands_for_all_its_terms(panel):
    model = WithinFE(covariates="~ kind * x0 + I(x1**2)").fit(panel, "y")
    assert model.wald_test("kind") == model.wald_test(["kind=b", "kind=c"])
    assert model.wald_test(["kind:x0", "I(x1**2)"]).df == 3
    assert WithinFE(covariates=["x0", "kind"]).fit(panel, "y").wald_test("kind").df == 2


def test_missing_values_and_unseen_levels(panel):
    panel.loc[:2, "x0"], panel.loc[:2, "kind"], panel.loc[3, "kind"] = np.nan, "A0", None
    model = WithinFE(covariates="~ I(x0 > 0) + center(x0) * kind")
    with pytest.warns(DroppedRowsWarning, match=r"4 rows.*'center\(x0\):kind' \(4\)"):
        model.fit(panel, "y")
    whole = WithinFE(covariates="~ I(x0 > 0) + x0 * kind").fit(panel[4:], "y")
    assert_allclose(model.predict(panel[4:]), whole.predict(panel[4:]))
    assert list(model.coef_names_[2:4]) == ["kind=b", "kind=c"]
    with pytest.warns(UnseenLevelWarning, match="'A0'"):
        predicted = model.predict(panel[:5].fillna({"x0": 1}))
    assert list(np.isnan(predicted)) == [False, False, False, True, False]
    assert WithinFE(covariates="~ x0.fillna(0) + x0.isna()").fit(panel, "y").n_obs_ == len(panel)


@given(st.sampled_from(["int8", "Int8", "float32", "bool", "category"]), st.integers(0, 9))
def test_storage_and_row_order_do_not_matter(dtype, seed):
    data = make_panel().assign(a=lambda d: d["region"], b=lambda d: 1 * (d["x1"] > 0))
    product = "C(a):x0" if dtype == "category" else "I((100*a + 100*b)**2) + C(a + b):x0"
    model = WithinFE(covariates=f"~ {product}")
    expected = model.fit(data, "y").summary()
    stored = data.astype({"a": dtype, "b": dtype}).sample(frac=1, random_state=seed)
    pd.testing.assert_frame_equal(model.fit(stored, "y").summary(), expected)


def test_labels_are_never_code(panel):
    odd = {"x0": "~ x1", "x1": "1/0", "w": "exp", "firm": ("a", "b")}
    data, expected = panel.rename(columns=odd), WithinFE(covariates="x0").fit(panel, "y").coef_
    assert_allclose(WithinFE(covariates="~ x1").fit(data, "y").coef_, expected)
    assert list(WithinFE(covariates=[("a", "b")]).fit(data, "y").coef_names_) == ["('a', 'b')"]
    found = WithinFE(covariates="~ `1/0` + I(`1/0`**2) + exp + exp(exp)").fit(data, "y")
    expected = WithinFE(covariates="~ x1 + I(x1**2) + w + exp(w)").fit(panel, "y")
    assert_allclose(found.coef_, expected.coef_)


def test_a_formula_is_a_parameter_like_any_other(panel):
    panel["y"] += 3 * panel["x0"] ** 2
    grid = {"covariates": ["~ treated + x0", "~ treated + poly(x0, 2)", ["treated", ("x0", "x1")]]}
    search = GridSearchCV(WithinFE(), grid, error_score="raise").fit(panel, panel["y"])
    assert search.best_index_ == 1
    curve = skdid.specification_curve(WithinFE(), grid, panel, "y", "treated")
    assert curve["estimate"][1] == pytest.approx(search.best_estimator_.coef_[0])
    lazy = pl.from_pandas(panel).lazy().with_columns(bad=pl.col("kind").cast(int))
    assert_allclose(
        WithinFE(**search.best_params_).fit(lazy, "y").coef_, search.best_estimator_.coef_
    )
    on_array = WithinFE(covariates="~ x0 + poly(x1, 2)").fit(
        panel[["treated", "x0"]].to_numpy(), panel["y"]
    )
    assert_allclose(on_array.coef_, search.best_estimator_.coef_)


@pytest.mark.filterwarnings("ignore:With cv=None")
def test_learners_and_transformers_get_the_terms_as_numbers(panel):
    model = DoublyRobustATE(treatment="treated", covariates="~ x0 * kind + log(w)", cv=None)
    expected = model.fit(panel, "y").effect_
    assert model.set_params(outcome_model=LinearRegression()).fit(
        panel, "y"
    ).effect_ == pytest.approx(expected)
    model.set_params(outcome_model=LGBMRegressor(n_estimators=3, verbose=-1), cv=2).fit(panel, "y")
    names = ["x0", "kind=b", "kind=c", "log_w", "x0_kind=b", "x0_kind=c"]
    assert model.outcome_models_["treated"][0].feature_name_ == names
    for terms in ("~ x0 * kind", ["x1", ("x0", "kind")]):
        model = TSLS(endog="~ I(2*treated)", instruments="~ C(time)", covariates=terms)
        pipeline = skdid.covariate_pipeline(StandardScaler(), model).fit(panel, "y")
        assert_allclose(pipeline.predict(panel[4:6]), model.fit(panel, "y").predict(panel[4:6]))


@pytest.mark.parametrize("term", ["I(x0 - x0.mean())", "np.cumsum(x0)", "pd.qcut(x0, 3)"])
def test_a_term_that_depends_on_other_rows_gets_a_warning(panel, term):
    with pytest.warns(DataWarning, match="depends on the other rows"):
        WithinFE(covariates=f"~ {term}").fit(panel, "y")


@pytest.mark.parametrize(
    ("params", "error", "message"),
    [
        ({"absorb": "region^time"}, InputError, r"absorb=\[\('region', 'time'\)\]"),
        ({"absorb": "i.region#i.time"}, InputError, r"absorb=\[\('region', 'time'\)\]"),
        ({"absorb": "unit[time]"}, InputError, "absorb_slopes={'unit': 'time'}"),
        ({"absorb": "i.unit#c.time"}, InputError, "absorb_slopes={'unit': 'time'}"),
        ({"absorb": "unit + time"}, InputError, "takes a list"),
        ({"covariates": ["x0", "i.time"]}, InputError, r"'~ C\(time\)'"),
        ({"covariates": "~ i.time"}, InputError, r"'~ C\(time\)'"),
        ({"covariates": "y ~ x0"}, InputError, "has no outcome"),
        ({"covariates": "~ x9"}, InputError, "needs the column 'x9'"),
        ({"covariates": "~ x0 | unit"}, ParameterError, "in absorb"),
        ({"covariates": "~ x0 + x0^2"}, ParameterError, r"I\(x\*\*2\)"),
        ({"covariates": "~ I(time^2)"}, ParameterError, r"I\(x\*\*2\)"),
        ({"covariates": "~ c.x0#c.x1"}, ParameterError, "a:b"),
        ({"covariates": "~ lag(x0)"}, ParameterError, "no units"),
        ({"covariates": "~ x0 - 1"}, ParameterError, "fit_intercept=False"),
        ({"covariates": "~ x0 +* (x1"}, ParameterError, "not a valid formula"),
        ({"covariates": "~ C(kind, Sum)"}, ParameterError, "at most its base level"),
        ({"covariates": "~ C(kind, 'z')"}, InputError, "'z' is not a level of 'kind'"),
        ({"covariates": "~ log(kind)"}, InputError, r"cannot compute 'log\(kind\)'"),
        ({"covariates": "~ log(region)"}, InputError, r"'log\(region\)' holds infinity"),
        ({"covariates": [("x0", "x1"), ("x1", "x0")]}, ParameterError, "twice"),
        ({"covariates": "~ C(x0):C(x1)"}, TooLargeError, "terms"),
    ],
    ids=str,
)
def test_errors_show_the_form(panel, params, error, message):
    with pytest.raises(error, match=message):
        WithinFE(**{"covariates": "x0"} | params).fit(panel, "y")


def test_a_named_reference_never_gets_a_term():
    data = make_panel().eval("ever = 1 * (cohort > 0)")
    model = WithinFE(absorb=["unit", "time"], covariates="~ ever:C(time, reference=2)").fit(
        data, "y"
    )
    assert list(model.coef_names_) == [f"ever:time={at}" for at in (1, 3, 4, 5, 6, 7)]
    assert model.wald_test("ever:C(time, reference=2)").df == 6


def test_conditions_add_up_as_numbers():
    data = make_panel()
    count = 1 * (data["x0"] > 0) + ((data["x1"] > 0) & (data["time"] > 3))
    model = WithinFE(covariates="~ I((x0 > 0) + ((x1 > 0) & (time > 3)))").fit(data, "y")
    assert_allclose(model.coef_, WithinFE().fit(count.to_frame(), data["y"]).coef_)


def test_a_minus_sign_is_never_lost():
    data = make_panel().eval("y = y**2").eval("gap = x1 / 9 - log(w)")
    with pytest.raises(ParameterError, match=r"removes a term that is not there.*I\(a - b\)"):
        WithinFE(covariates="~ x0 - x1").fit(data, "y")
    assert list(WithinFE(covariates="~ x0*x1 - x1").fit(data, "y").coef_names_) == ["x0", "x0:x1"]
    first, second = (
        skdid.PoissonFE(covariates="x0", offset=offset).fit(data, "y").coef_
        for offset in ("~ x1 / 9 - log(w)", "gap")
    )
    assert_allclose(first, second)


@pytest.mark.parametrize(
    "label", ["yield", "class", "1", "0", "2020", "m\u00b2", "\u00b5g", "np", "a + b", "it's", "x)"]
)
def test_any_label_goes_in_backticks(label):
    rng = np.random.default_rng(0)
    plain = pd.DataFrame(rng.uniform(1, 2, (50, 3)), columns=["v", "w", "y"])
    expected = WithinFE(covariates="~ v + log(v) + v:w + I(v * np.sqrt(w))").fit(plain, "y")
    formula = "~ {0} + log({0}) + {0}:w + I({0} * np.sqrt(w))".format(f"`{label}`")
    found = WithinFE(covariates=formula).fit(plain.rename(columns={"v": label}), "y")
    assert_allclose(found.coef_, expected.coef_)
    assert list(found.coef_names_) == [name.replace("v", label) for name in expected.coef_names_]


@pytest.mark.parametrize(
    "formula",
    ["a*b*c + d", "(a + b + c)**2 - a:b", "a/(b + c) + log(a + (b * c)):d", "(a + b):(c*d)"],
)
def test_the_count_of_a_formulas_terms_is_a_close_bound(monkeypatch, formula):
    data = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (50, 5)), columns=list("abcdy"))
    model = WithinFE(covariates=f"~ {formula}")
    n_terms = model.fit(data, "y").coef_.size
    monkeypatch.setattr(formula_size, "MAX_TERMS", n_terms + 2)
    model.fit(data, "y")
    monkeypatch.setattr(formula_size, "MAX_TERMS", n_terms - 1)
    with pytest.raises(TooLargeError, match="would expand"):
        model.fit(data, "y")


def test_a_polynomial_that_overflows_is_not_blamed_on_missing_values():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(1600, 2)), columns=["x", "y"])
    with pytest.raises(InputError, match="Lower the degree"):
        WithinFE(covariates="~ poly(1e3 * x, 150)").fit(data, "y")


@pytest.mark.parametrize("label", [2020, 1.5, 1])
def test_a_label_that_is_a_number_goes_in_backticks(label):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)), columns=[label, "y"])
    expected = WithinFE(covariates=[label]).fit(data, "y").coef_
    assert_allclose(WithinFE(covariates=f"~ `{label}`").fit(data, "y").coef_, expected)
    assert_allclose(WithinFE(covariates=f"~ I(2 * `{label}`)").fit(data, "y").coef_, expected / 2)
