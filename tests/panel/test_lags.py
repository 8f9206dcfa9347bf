"""add_lags. tests/generated/papers.py compares it with a merge on random panels."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from skdid import add_lags
from skdid.exceptions import DataWarning, DroppedRowsWarning, InputError, ParameterError

DATA = pd.DataFrame(
    {
        "firm": ["b", "a", "a", "a", "b"],
        "year": [2002, 2006, 2002, 2000, 2000],
        "count": [2**60 + 1, 2, 3, 4, 2**60 + 5],
        "flag": [True, False, True, False, True],
    }
)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_any_frame_keeps_its_kind_and_its_values(convert):
    X = convert(DATA)
    found = add_lags(X, "firm", "year", ["count", "flag"], [1, -2])
    assert type(found) is type(X)
    columns = pl.DataFrame(found).to_dict(as_series=False)
    assert columns["count_lag1"] == [2**60 + 5, None, 4, None, None]
    assert columns["flag_lead2"] == [None, None, False, None, None]
    assert X.shape == DATA.shape


def test_roles_in_the_index_and_a_single_series():
    found = add_lags(DATA.set_index(["firm", "year"]), "firm", "year", "flag", 2)
    assert list(found) == ["count", "flag", "flag_lag1", "flag_lag2"]
    series = add_lags(DATA[1:4], None, "year", "count", 1)
    assert series["count_lag1"].fillna(0).tolist() == [0, 4, 0]


def test_bad_input():
    with pytest.raises(InputError, match="'firm' 'b' has several rows for one 'year'"):
        add_lags(DATA.iloc[[0, 0, 1]], "firm", "year", "count", 1)
    with pytest.raises(InputError, match="already has the columns 'count_lag1'"):
        add_lags(DATA.assign(count_lag1=0), "firm", "year", "count", 1)
    for lags in (0, [], [1.5], 10**9):
        with pytest.raises(ParameterError, match="lags must be"):
            add_lags(DATA, "firm", "year", "count", lags)
    with pytest.warns(DataWarning, match="No rows of one unit are 9 periods apart"):
        add_lags(DATA, "firm", "year", "count", [1, 9])
    with pytest.warns(DroppedRowsWarning, match="no lags of 1 row with missing"):
        add_lags(DATA.assign(year=DATA["year"].mask(DATA.index == 1)), "firm", "year", "count", 1)
