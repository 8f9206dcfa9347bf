"""One data set, stored in many ways, gives the clean result or a message that names the column."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone

from skdid.exceptions import CollinearityWarning, InputError
from tests import files
from tests.cases import CLASSIFIERS, SPECIFICATIONS, make_case, require_covariates

pytestmark = pytest.mark.parametrize("name", SPECIFICATIONS)

WAVES = ["Start", "Spring", "Summer", "Fall", "Winter", "Late", "End"]
PERIODS = {
    "numbers": list(range(1, 8)),
    "from zero": list(range(7)),
    "years": list(range(2001, 2008)),
    "packed quarters": [20103, 20104, 20111, 20112, 20113, 20114, 20121],
    "packed weeks": [201950, 201951, 201952, 202001, 202002, 202003, 202004],
    "school years": [f"{year}-{year % 100 + 1}" for year in range(2009, 2016)],
    "dates": list(pd.date_range("2004-01-31", periods=7, freq="ME")),
    "waves": WAVES,
}
NEVER = [np.nan, 0, -1, -99, 999, "Never treated"]
BINARY = {
    "numbers": lambda v: v,
    "booleans": lambda v: v == 1,
    "one and two": lambda v: 2 - v,
    "words": lambda v: np.array(["Not treated", "Treated"])[v],
    "order": lambda v: pd.Categorical.from_codes(v, ["Stayed", "Moved"], ordered=True),
    "reversed": lambda v: pd.Categorical.from_codes(1 - v, ["Yes", "No"], ordered=True),
}
IDS = {"numbers": lambda v: v, "floats": lambda v: v / 1, "text": lambda v: "u" + v.astype(str)}
FILES = [None, files.through_stata, files.through_parquet, files.through_csv]
CONTAINERS = {
    "pandas": lambda d: d,
    "nullable": lambda d: d.convert_dtypes(),
    "index": lambda d: d.set_index(["unit", "time"]),
    "lazy": lambda d: pl.from_pandas(d).lazy(),
    "pyarrow": pa.table,
}


def choice(options):
    return st.sampled_from(list(options))


def store(data, periods, never, binary, ids, dtype):
    labels = dict(enumerate(PERIODS[periods], 1))
    data = data.assign(time=data["time"].map(labels), cohort=data["cohort"].map(labels))
    if periods == "waves":
        data["time"] = pd.Categorical(data["time"], WAVES, ordered=True)
    if periods != "dates" and not pd.isna(never):
        cohort = data["cohort"].astype(object).where(data["cohort"].notna(), never)
        data["cohort"] = cohort.astype(
            str if isinstance(never, str) or isinstance(labels[1], str) else float
        )
    for column in ("coin", "late", "treated", *["y"] * (data["y"].nunique() == 2)):
        data[column] = BINARY[binary](data[column])
    return data.assign(unit=IDS[ids](data["unit"])).astype({"x1": dtype, "z0": dtype})


def check_one_way(name, periods, never, binary, ids, dtype, file, container, power):
    model, X, y = make_case(name)
    if name == "TwoStageDiD":
        model.set_params(anticipation=1)
    if name in (
        "WithinFE",
        "PoissonFE",
    ):  # As a covariate, a labelled treatment is named by its level.
        model.set_params(covariates=["x0", "x1"])
    expected = clone(model).fit(X, y).summary()["statistic"]
    data = store(X.assign(y=y, x0=X["x0"] * 10.0**power), periods, never, binary, ids, dtype)
    with tempfile.TemporaryDirectory() as folder:
        data = file(data, Path(folder)) if file else data
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = model.fit(CONTAINERS[container](data), "y").summary()["statistic"]
        except InputError as error:
            said, found = str(error), None
        else:
            said = " ".join(
                str(warning.message)
                for warning in caught
                if warning.category.__name__ == "DataWarning"
            )
    lost_order = file is files.through_csv or container == "lazy"  # polars.from_pandas drops it.
    doubtful = {
        "'time'": periods == "waves" and lost_order,
        "'cohort'": (periods, never) == ("from zero", 0),
        **dict.fromkeys(
            ["'coin'", "'late'", "'treated'", "'y'"],
            binary == "one and two" or (binary == "order" and lost_order),
        ),
    }
    if found is None or not np.allclose(found, expected, rtol=1e-6):
        assert any(column in said for column, unclear in doubtful.items() if unclear), said


WAYS = {
    "periods": choice(PERIODS),
    "never": choice(NEVER),
    "binary": choice(BINARY),
    "ids": choice(IDS),
    "dtype": choice(["float64", "float32"]),
    "file": choice(FILES),
    "container": choice(CONTAINERS),
    "power": st.integers(-15, 15),
}


@pytest.mark.slow
@settings(max_examples=6)
@given(way=st.fixed_dictionaries(WAYS))
def test_some_ways_to_store_the_data(name, way):
    check_one_way(name, **way)


@pytest.mark.slow
@settings(max_examples=30)
@given(way=st.fixed_dictionaries(WAYS))
def test_many_ways_to_store_the_data(name, way):
    check_one_way(name, **way)


@pytest.mark.sampled
@pytest.mark.parametrize("factor", [1e-15, 1e15])
@pytest.mark.parametrize("column", ["y", "x0", "z0", "d"])
@pytest.mark.parametrize("cov_type", ["auto", pytest.param("jackknife", marks=pytest.mark.slow)])
def test_units_do_not_matter(name, column, factor, cov_type):
    model, X, y = make_case(name)
    if column not in str([model.get_params(), *["y"] * (name not in CLASSIFIERS)]).split("'"):
        return
    model.set_params(cov_type=cov_type, cluster="state")
    data = X.assign(y=y)
    expected = clone(model).fit(data, "y")
    model.fit(data.assign(**{column: data[column] * factor}), "y")
    assert_allclose(model.summary()["statistic"], expected.summary()["statistic"], rtol=1e-6)
    for test in {"overid_test_", "endogeneity_test_", "rank_test_"} & set(vars(model)):
        if getattr(expected, test):
            assert getattr(model, test).statistic == pytest.approx(
                getattr(expected, test).statistic
            )


@pytest.mark.sampled
@pytest.mark.parametrize("container", [lambda d: d, lambda d: d.astype(float), pl.from_pandas])
def test_single_precision_columns_that_are_collinear(name, container):
    require_covariates(name)
    model, X, y = make_case(name)
    rng = np.random.default_rng(7)
    gdp, people = rng.normal([[25], [15]], 1, (2, len(X)))
    logs = pd.DataFrame({"gdp": gdp, "people": people, "ratio": gdp - people}).astype(np.float32)
    data = container(X.join(logs))
    expected = clone(model).set_params(covariates=["x0", "gdp", "people"]).fit(data, y).summary()
    with pytest.warns(CollinearityWarning, match="'ratio'"):
        model.set_params(covariates=["x0", *logs]).fit(data, y)
    assert_allclose(model.summary().loc[expected.index], expected, rtol=1e-6, atol=1e-10)


def test_a_single_precision_year_and_its_square_are_exact(name):
    require_covariates(name)
    model, X, y = make_case(name)
    year = 2000 + np.random.default_rng(7).integers(0, 3, len(X))
    exact = X.assign(year=year, square=year**2)
    expected = clone(model.set_params(covariates=["x0", "year", "square"])).fit(exact, y)
    assert np.isfinite(expected.coef_).all()
    assert_allclose(model.fit(exact.astype(np.float32), y).coef_, expected.coef_)
