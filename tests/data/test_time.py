"""Every way to write periods and cohorts gives the same event study."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skdid import TwoStageDiD
from skdid.exceptions import DataWarning, InputError

PERIODS = {
    "years as text": [str(year) for year in range(2001, 2008)],
    "text that sorts wrongly": [str(n) for n in range(7, 14)],
    "floats": np.arange(2001.0, 2008),
    "quarters as text": ["2003Q4", "2004Q1", "2004q2", "2004-Q3", "2004Q4", "2005Q1", "2005Q2"],
    "months as text": ["2004-8", "2004-9", "2004-10", "2004-11", "2004-12", "2005-01", "2005m2"],
    "days as text": [f"2004-02-{day}" for day in range(22, 29)],
    "days with slashes": [f"2004/02/{day}" for day in range(22, 29)],
    "month ends": pd.date_range("2004-01-31", periods=7, freq="ME"),
    "working month ends": pd.date_range("2004-01-01", periods=7, freq="BME"),
    "every other year": pd.date_range("2004-01-01", periods=7, freq="2YS"),
    "weeks": pd.date_range("2004-01-04", periods=7, freq="W"),
    "working days": pd.bdate_range("2004-01-01", periods=7),
    "zoned days": pd.date_range("2004-03-25", periods=7, tz="Europe/Paris"),
    "periods": pd.period_range("2004Q1", periods=7, freq="Q"),
    "date objects": [datetime.date(2004, month, 15) for month in range(1, 8)],
}


def event_study(data):
    model = TwoStageDiD(
        unit="unit", time="time", cohort="cohort", covariates=[], second_stage="event_study"
    )
    return model.fit(data, data["y"])


def relabel(data, periods):
    labels = dict(zip(range(1, 8), periods, strict=True))
    return data.assign(time=data["time"].map(labels), cohort=data["cohort"].map(labels))


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("kind", PERIODS)
def test_periods(panel, kind, gap):
    panel = panel[panel["time"] != 4] if gap else panel
    expected, data = event_study(panel), relabel(panel, PERIODS[kind])
    model = event_study(data)
    assert_array_equal(model.event_times_, expected.event_times_)
    assert_allclose(model.summary(), expected.summary())
    assert_allclose(model.predict(data[::4]), expected.predict(panel[::4]))


def test_irregular_dates_count_in_order(panel):
    waves = pd.Timestamp("2001-01-01") + pd.to_timedelta([0, 100, 170, 400, 431, 800, 990], "D")
    assert_allclose(event_study(relabel(panel, waves)).coef_, event_study(panel).coef_)


def test_event_time_is_a_difference_for_numbers(panel):
    model = event_study(relabel(panel, range(2000, 2014, 2)))
    assert_array_equal(model.event_times_, 2 * event_study(panel).event_times_)


@pytest.mark.parametrize("never", [np.nan, np.inf, -np.inf, 8, 9999, None, pd.NA])
def test_never_treated(panel, never):
    data = panel.assign(cohort=[value or never for value in panel["cohort"]])
    assert_allclose(event_study(data).summary(), event_study(panel).summary())


def test_zero_means_never_beside_dates(panel):
    data = relabel(panel, PERIODS["quarters as text"])
    data["cohort"] = data["cohort"].fillna("0")
    assert_allclose(event_study(data).coef_, event_study(panel).coef_)


def test_zero_is_refused_where_it_could_be_a_period(panel):
    with pytest.raises(InputError, match=r"cohort 0.*numpy\.inf"):
        event_study(panel.assign(time=panel["time"] - 1))


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        ([f"0{month}/01/2004" for month in range(1, 8)], "'01/01/2004'.*exactly one way"),
        (list("abcdefg"), "'a'"),
        (np.linspace(-1.3, 1.4, 7), "whole numbers.*Pipeline"),
        (["2001", "2002", "2003", "2004Q1", "2005", "2006", "2007"], "mixes"),
    ],
)
def test_unreadable_periods(panel, periods, message):
    with pytest.raises(InputError, match=message):
        event_study(relabel(panel, periods))


def test_cohort_and_time_must_be_of_one_kind(panel):
    with pytest.raises(InputError, match="'cohort' holds numbers, but the periods are dates"):
        event_study(relabel(panel, PERIODS["weeks"]).assign(cohort=panel["cohort"]))


def test_a_cohort_between_dates_starts_in_the_next_period(panel):
    data = relabel(panel, PERIODS["weeks"])
    data["cohort"] -= pd.Timedelta(days=2)
    with pytest.warns(DataWarning, match="between two periods"):
        assert_allclose(event_study(data).coef_, event_study(panel).coef_)


def test_numbers_that_look_like_dates_get_a_warning(panel):
    with pytest.warns(DataWarning, match="%Y%m"):
        event_study(relabel(panel, [200409, 200410, 200411, 200412, 200501, 200502, 200503]))


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_a_cohort_in_another_zone_is_the_same_instant(panel, convert):
    data = relabel(panel, pd.date_range("2004-01-01", periods=7, freq="MS", tz="Europe/Paris"))
    data["cohort"] = data["cohort"].dt.tz_convert("UTC")
    assert_allclose(event_study(convert(data)).coef_, event_study(panel).coef_)


def test_no_periods_at_all(panel):
    with pytest.raises(InputError, match="'time' has no values"):
        event_study(panel.assign(time=pd.NaT))
