"""y and the weights by name, index levels as roles, and lazy frames."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skdid
from skdid import TwoStageDiD, WithinFE
from skdid.exceptions import DataWarning, DroppedRowsWarning, InputError, TooLargeError
from tests.cases import SPECIFICATIONS, make_case

FORMS = {
    "pandas": lambda d: d,
    "index": lambda d: d.set_index(["unit", "time"]),
    "index and column": lambda d: d.set_index("unit", drop=False),
    "polars": pl.from_pandas,
    "lazy": lambda d: pl.from_pandas(d).lazy(),
}


def results(model, X, y, **weights):
    term, seed = "x0" if "x0" in model_terms(model) else None, {"random_state": 0, **weights}
    term = term or model_terms(model)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skdid.exceptions.FailedReplicatesWarning)
        return [
            *skdid.bootstrap(model, X, y, n_bootstrap=2, **seed).replicates[term],
            skdid.specification_curve(model, {}, X, y, term, **weights)["std_error"].item(),
        ]


def model_terms(model):
    return list(skdid.compare([model]).index.unique("term"))


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("name", "form"),
    [  # Each estimator meets one form in the quick tests.
        pytest.param(name, form, marks=[pytest.mark.slow] * (j != i % len(FORMS)))
        for i, name in enumerate(SPECIFICATIONS)
        for j, form in enumerate(FORMS)
    ],
)
def test_names_give_what_values_give_and_are_remembered(name, form):
    model, X, y = make_case(name)
    w = 1 + X["unit"] % 3
    expected, data = clone(model).fit(X, y, w), FORMS[form](X.assign(wage=y, survey=w))
    model.fit(data, "wage", sample_weight="survey")
    pd.testing.assert_frame_equal(model.summary(), expected.summary())
    assert_allclose(model.predict(data), expected.predict(X))
    assert model.score(data, "wage", "survey") == pytest.approx(expected.score(X, y, w))
    assert_allclose(results(model, data, None), results(expected, X, y, sample_weight=w))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("wrap", ["bare", "pipeline", "covariate_pipeline"])
def test_named_columns_never_become_covariates(panel, form, wrap):
    plain = TwoStageDiD(unit="unit", time="time", cohort="cohort")
    X = panel[["unit", "time", "cohort", "x0"]]
    expected, data = (
        clone(plain).fit(X, panel["y"], panel["w"]),
        FORMS[form](X.join(panel[["y", "w"]])),
    )
    model, key = plain, "sample_weight"
    if wrap != "bare":
        model = (
            make_pipeline(plain)
            if wrap == "pipeline"
            else skdid.covariate_pipeline(StandardScaler(), plain)
        )
        key = f"{model.steps[-1][0]}__sample_weight"
    model.fit(data, "y", **{key: "w"})
    right = results(expected, X, panel["y"], sample_weight=panel["w"])
    assert_allclose(results(model, data, "y"), right)
    assert_allclose(
        results(model, data, panel["y"].to_numpy(), sample_weight=panel["w"].to_numpy()), right
    )
    assert skdid.wild_cluster_test(model, data).estimate == pytest.approx(expected.effect_)


def test_a_function_reads_names_for_a_search(panel):
    model = WithinFE(covariates="x0")
    search = GridSearchCV(model, {"fit_intercept": [True]}, cv=2)
    found = skdid.bootstrap(search, pl.from_pandas(panel), "y", sample_weight="w", n_bootstrap=2)
    assert found.n_failed == 0
    assert found.estimates["x0"] == pytest.approx(model.fit(panel, "y", "w").coef_[0])


def test_a_lazy_frame_is_collected_once_and_only_where_it_is_used(panel):
    calls = []

    def watched(series):
        calls.append(series.name)
        return series

    columns = [pl.col(name).map_batches(watched, pl.Float64) for name in ("x0", "x1")]
    lazy = pl.from_pandas(panel).lazy().with_columns(columns)
    model = WithinFE(absorb="unit", covariates="x0").fit(lazy, "y")
    model.predict(lazy)
    assert calls == ["x0", "x0"]
    with pytest.raises(InputError, match="Did you mean 'x1'"):
        model.set_params(covariates="X1").fit(lazy, "y")


def test_messages_call_the_outcome_by_its_name(panel):
    data, model = panel.rename(columns={"y": "wage"}), WithinFE(covariates="x0")
    with pytest.warns(DroppedRowsWarning, match=r"in 'wage' \(1\)"):
        model.fit(data, data["wage"].mask(data.index == 0))
    with pytest.raises(InputError, match="'wage' holds infinity"):
        model.fit(data.assign(wage=np.inf), "wage")


@pytest.mark.parametrize("role", ["absorb", "cluster"])
def test_a_bare_tuple_is_separate_columns_with_a_warning(panel, role):
    expected = WithinFE(covariates="x0", **{role: ["unit", "firm"]}).fit(panel, "y")
    with pytest.warns(DataWarning, match=r"\['unit', 'firm'\].*\[\('unit', 'firm'\)\]"):
        model = WithinFE(covariates="x0", **{role: ("unit", "firm")}).fit(panel, "y")
    assert_allclose(model.summary(), expected.summary())


def test_an_error_blames_what_the_user_wrote_and_gives_advice_that_fits(panel):
    model = TwoStageDiD(unit="id", time="time", cohort="cohort", covariates=[])
    with pytest.raises(InputError, match=r"^unit needs the column 'id'") as caught:
        model.fit(panel, "y")
    assert "Pipeline" not in str(caught.value)
    with pytest.raises(InputError, match="index of y") as caught:
        model.set_params(unit="unit").fit(panel, panel.set_index(["unit", "time"])["y"])
    assert ".loc" not in str(caught.value)


@pytest.mark.parametrize("name", ["WithinFE", "TSLS", "TwoStageDiD", "DoublyRobustATE"])
def test_the_memory_limit_counts_all_dummies_together(name, monkeypatch):
    model, X, y = make_case(name)
    X = X.assign(**{f"c{j}": pd.Categorical((X.index + j) % (20 + j)) for j in range(3)})
    monkeypatch.setattr("skdid._utils.messages.MEMORY_LIMIT", 24 * len(X) * 50)
    if name == "TSLS":
        model.set_params(instruments="c0", covariates=["c1", "c2"])
    else:
        model.set_params(covariates=["c0", "c1", "c2"])
    with pytest.raises(TooLargeError, match="63 levels of 'c2', 'c1', 'c0'"):
        model.fit(X, y)
