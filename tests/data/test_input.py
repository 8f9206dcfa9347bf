"""The input rules that need no more than one estimator. test_contract.py has the others."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skdid import TwoStageDiD, WithinFE
from skdid.exceptions import (
    DataWarning,
    DroppedRowsWarning,
    InputError,
    ParameterError,
    TooLargeError,
)


def fit(data, y=None, weights=None, **options):
    model = WithinFE(**{"absorb": "unit", "covariates": ["x0"], "cluster": "unit"} | options)
    return model.fit(data, data["y"] if y is None else y, weights)


IDS = {
    "negative": lambda ids: -ids * 1000,
    "huge": lambda ids: ids + 2**62,
    "unsigned": lambda ids: ids.astype("uint64") + np.uint64(2**63),
    "beyond 64 bits": lambda ids: ids.astype(object) + 10**30,
    "small type": lambda ids: (ids * 7 - 125).astype("int8"),
    "text": lambda ids: "u" + ids.astype(str),
    "floats": lambda ids: ids / 3,
    "tuples": lambda ids: ids.map(lambda i: (i % 2, str(i))),
    "mixed": lambda ids: ids.map(lambda i: f"u{i}" if i % 2 else i),
    "dates": lambda ids: pd.to_datetime(ids, unit="D"),
    "unused categories": lambda ids: pd.Categorical(ids, categories=range(99, -9, -1)),
}


@pytest.mark.parametrize("kind", IDS)
def test_ids_of_any_type(panel, kind):
    data = panel.assign(unit=IDS[kind](panel["unit"]))
    model, expected = fit(data), fit(panel)
    assert_allclose(model.summary(), expected.summary())
    assert_allclose(model.predict(data[::7]), expected.predict(panel[::7]))
    assert model.n_clusters_ == 36


@pytest.mark.parametrize("convert", [lambda d: d, pl.from_pandas, pa.Table.from_pandas])
def test_huge_ids_stay_distinct_beside_a_missing_one(panel, convert):
    data = panel.assign(unit=(panel["unit"] + 2**62).astype("Int64"))
    data.loc[0, "unit"] = pd.NA
    with pytest.warns(DroppedRowsWarning, match=r"1 row .*'unit'"):
        model = fit(convert(data))
    assert_allclose(model.summary(), fit(panel[1:]).summary())


def test_ids_that_floats_may_have_merged_get_a_warning(panel):
    with pytest.warns(DataWarning, match="too large to be exact"):
        fit(panel.assign(unit=panel["unit"] + 2.0**53))


@pytest.mark.parametrize("twin", ["U0", " u0", "u0 "])
def test_ids_that_differ_in_case_or_spaces_get_a_warning(panel, twin):
    ids = ("u" + panel["unit"].astype(str)).mask(panel["unit"] == 1, twin)
    with pytest.warns(DataWarning, match="differ only in case"):
        assert fit(panel.assign(unit=ids)).n_clusters_ == 36


def test_a_blank_id_is_missing(panel):
    with pytest.warns(DroppedRowsWarning, match="1 row"):
        fit(panel.assign(unit=panel["unit"].astype(str).mask(panel.index == 0, " ")))


@pytest.mark.sampled
@pytest.mark.parametrize(
    "words", [(False, True), ("no", "Yes"), ("FALSE", "true "), ("Control", "Treated"), ("0", "1")]
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_binary_roles(panel, words, dtype):
    model = TwoStageDiD(unit="unit", time="time", treatment="treated", covariates=[])
    expected = model.fit(panel, panel["y"]).effect_
    data = panel.assign(treated=panel["treated"].map(dict(enumerate(words))).astype(dtype))
    assert model.fit(data, panel["y"]).effect_ == expected


@pytest.mark.parametrize("pair", [(1, 2), (-1.05, 0.95), ("north", "south")])
def test_other_pairs_are_shown_in_the_error(panel, pair):
    model = TwoStageDiD(unit="unit", time="time", treatment="treated", covariates=[])
    with pytest.raises(InputError, match=f"'treated' must be binary.*{pair[0]!r}, {pair[1]!r}"):
        model.fit(panel.assign(treated=panel["treated"].map(dict(enumerate(pair)))), panel["y"])


@pytest.mark.parametrize("value", ["1,234", "3,5", ".", "12%", "n/a", "$5"])
@pytest.mark.parametrize("column", ["x0", "y"])
def test_text_that_looks_like_numbers(panel, column, value):
    panel[column] = panel[column].astype(str).mask(panel.index == 9, value)
    with pytest.raises(InputError, match=f"'{column}' is text that looks like numbers") as caught:
        fit(panel)
    assert repr(value) in str(caught.value)


def test_numbers_held_as_objects(panel):
    values = [Decimal(repr(x)) if i % 2 else x for i, x in enumerate(panel["x0"])]
    assert_allclose(fit(panel.assign(x0=values)).summary(), fit(panel).summary())


def test_categories_become_dummies_of_the_rows_that_remain(panel):
    panel["kind"] = pd.Categorical(panel["kind"], categories=["unused", "c", "gone", "a", "b"])
    panel.loc[0, ["kind", "x0"]] = "gone", np.nan
    with pytest.warns(DroppedRowsWarning):
        model = fit(panel, covariates=["x0", "kind"])
    assert list(model.coef_names_) == ["x0", "kind=a", "kind=b"]
    explicit = panel.assign(a=panel["kind"] == "a", b=panel["kind"] == "b")[1:]
    assert_allclose(model.summary(), fit(explicit, covariates=["x0", "a", "b"]).summary())


def test_covariates_default_to_the_columns_without_a_role(panel):
    model = fit(panel[["state", "x1", "unit", "x0"]], panel["y"], covariates=None, cluster="state")
    assert list(model.coef_names_) == ["x1", "x0"]


def test_a_tuple_that_is_a_label_is_not_an_interaction(panel):
    data = panel[["unit", "x0"]].set_axis(
        pd.MultiIndex.from_tuples([("a", "id"), ("b", 1)]), axis=1
    )
    model = fit(data, panel["y"], absorb=[("a", "id")], cluster=("a", "id"), covariates=None)
    assert_allclose(model.summary(), fit(panel).summary())


def test_predict_needs_only_its_columns_and_marks_missing_rows(panel):
    model = fit(panel, cluster="state")
    new = panel[["x0", "unit"]].copy()
    new.loc[1, "x0"] = np.nan
    expected = np.where(new.index == 1, np.nan, model.predict(panel))
    assert_allclose(model.predict(new), expected)
    with pytest.warns(DroppedRowsWarning, match="score leaves out 1 row"):
        assert model.score(new, panel["y"]) == model.score(new.drop(1), panel["y"].drop(1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"absorb": "Unit"}, "Did you mean 'unit'"),
        (lambda d: {"data": d.rename(columns={"unit": "remainder__unit"})}, "renamed it"),
        (
            lambda d: {"data": d.assign(unit=(d.unit - d.unit.mean()) / d.unit.std(ddof=0))},
            "scaled",
        ),
        (lambda d: {"data": d.rename(columns={"x1": "x0"})}, "several columns"),
        (lambda d: {"data": d[["unit", "x0"]].to_numpy(), "y": d["y"]}, "Give a position"),
        (lambda d: {"data": sparse.eye(len(d)), "y": d["y"]}, "sparse"),
        (lambda d: {"data": d[:0]}, "no rows"),
        (lambda d: {"data": d.assign(x0=np.nan)}, "No row is left.*'x0'"),
        (lambda d: {"data": d.assign(x0=pd.Timestamp("2020"))}, "'x0' holds dates"),
        (lambda d: {"data": d.assign(x0=[[1]] * len(d))}, "containers"),
        (lambda d: {"cluster": d["state"]}, "not values"),
        (lambda d: {"y": "why"}, "y needs the column 'why'"),
        (lambda d: {"y": d["y"][1:]}, "rows and X has"),
        (lambda d: {"y": d[["y", "x1"]]}, "1d array"),
        (lambda d: {"y": d["kind"]}, "must hold numbers"),
        (lambda d: {"weights": d["w"][::-1]}, "index of sample_weight"),
        (lambda d: {"weights": -d["w"]}, "negative"),
        (lambda d: {"weights": 0 * d["w"]}, "zero"),
    ],
)
def test_bad_input_names_its_cause(panel, change, message):
    with pytest.raises(InputError, match=message):
        fit(**{"data": panel} | change(panel))


def test_a_column_named_twice_is_refused(panel):
    with pytest.raises(ParameterError, match="twice"):
        fit(panel, covariates=["x0", "x0"])


def test_too_many_dummies_are_refused():
    data = pd.DataFrame({"name": [f"n{i}" for i in range(50_000)], "y": np.arange(50_000)})
    with pytest.raises(TooLargeError, match=r"50,000 levels of 'name'.*GiB.*absorb"):
        WithinFE(covariates="name").fit(data, data["y"])


def test_a_warning_points_at_the_caller(panel):
    with pytest.warns(DroppedRowsWarning) as caught:
        fit(panel, panel["y"].mask(panel.index == 0))
    assert caught[0].filename == __file__


def test_ids_in_an_arrow_type_that_cannot_be_indexed(panel):
    model, text = WithinFE(absorb="unit", covariates="x0"), "u" + panel["unit"].astype(str)
    views = pd.arrays.ArrowExtensionArray(pa.array(list(text), pa.string_view()))
    expected = model.fit(panel.assign(unit=text), "y").vcov_
    assert_allclose(model.fit(panel.assign(unit=views), "y").vcov_, expected)
