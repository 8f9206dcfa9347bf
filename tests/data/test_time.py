"""Every way to write periods and cohorts gives the same event study."""

import datetime
from itertools import permutations

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skdid import TwoStageDiD, WithinFE
from skdid.exceptions import DataWarning, DroppedRowsWarning, InputError
from tests.cases import make_case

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
    "half-years as text": ["2003H2", "2004h1", "2004H2", "2005H1", "2005H2", "2006H1", "2006H2"],
    "weeks as text": ["2019w49", "2019w50", "2019w51", "2019w52", "2020w1", "2020w2", "2020w3"],
    "ISO weeks as text": [f"2020-W{n}" for n in range(50, 54)] + [f"2021-W0{n}" for n in (1, 2, 3)],
    "school years": [f"{year}-{(year + 1) % 100:02d}" for year in range(2008, 2015)],
    "school years that could be months": [f"200{n}-0{n + 1}" for n in range(1, 8)],
    "long school years": [f"{year}/{year + 1}" for year in range(1996, 2003)],
    "fiscal years": [f"FY{year}" for year in range(2008, 2015)],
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


@pytest.mark.parametrize(
    "never", [np.nan, np.inf, -np.inf, 8, 9999, None, pd.NA, "Never treated", "control"]
)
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
        (np.linspace(-1.3, 1.4, 7), "whole numbers.*Number the periods"),
        (["2001", "2002", "2003", "2004Q1", "2005", "2006", "2007"], "mixes"),
    ],
)
def test_unreadable_periods(panel, periods, message):
    with pytest.raises(InputError, match=message):
        event_study(relabel(panel, periods))


def test_cohort_and_time_must_be_of_one_kind(panel):
    with pytest.raises(InputError, match="'cohort' holds numbers, but the periods are dates"):
        event_study(relabel(panel, PERIODS["weeks"]).assign(cohort=panel["cohort"]))


@pytest.mark.parametrize("frequency", ["D", "B", "W", "MS", "ME", "QS", "YS", "YE"])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_treatment_starts_in_the_first_period_dated_at_or_after_it(panel, frequency, share):
    dates = pd.date_range("2004-01-05", periods=7, freq=frequency)
    data = relabel(panel, dates)
    data["cohort"] -= share * (
        data["cohort"] - relabel(panel, dates.insert(0, dates[0])[:7])["cohort"]
    )
    with pytest.warns(DataWarning, match="'cohort' has starts between two periods"):
        assert_allclose(event_study(data).coef_, event_study(panel).coef_)


def test_the_same_rule_holds_for_numbers(panel):
    with pytest.warns(DataWarning, match=r"such as 2\.5.*here 3"):
        model = event_study(panel.assign(cohort=(panel["cohort"] - 0.5).clip(0)))
    assert_allclose(model.coef_, event_study(panel).coef_)


def test_a_month_stands_for_its_period_however_that_is_dated(panel):
    data = relabel(panel, PERIODS["month ends"])
    data["cohort"] = data["cohort"].dt.strftime("%Y-%m")
    assert_allclose(event_study(data).coef_, event_study(panel).coef_)


PACKED = {
    "quarters": [20103, 20104, 20111, 20112, 20113, 20114, 20121],
    "half-years": [20102, 20111, 20112, 20121, 20122, 20131, 20132],
    "two-digit quarters": [201003, 201004, 201101, 201102, 201103, 201104, 201201],
    "months": [200409, 200410, 200411, 200412, 200501, 200502, 200503],
    "weeks": [202049, 202050, 202051, 202052, 202101, 202102, 202103],
    "ISO weeks": [202050, 202051, 202052, 202053, 202101, 202102, 202103],
    "days": [20040226, 20040227, 20040228, 20040229, 20040301, 20040302, 20040303],
}


@pytest.mark.parametrize("kind", PACKED)
@pytest.mark.parametrize("name", ["TwoStageDiD", "FirstDifference", "ArellanoBond"])
@pytest.mark.parametrize("write", [int, float, str])
def test_packed_periods_get_their_true_distances_and_a_warning(name, kind, write):
    model, X, y = make_case(name)
    model = model.set_params(anticipation=1) if name == "TwoStageDiD" else model
    expected, data = clone(model).fit(X, y), relabel(X, list(map(write, PACKED[kind])))
    with pytest.warns(DataWarning, match=f"'time' has numbers such as 20.*years and {kind}"):
        assert_allclose(model.fit(data, y).summary(), expected.summary())
    late = X["time"] > 5
    assert_allclose(model.predict(data[late]), expected.predict(X[late]))


def test_numbers_that_fit_no_packing_get_both_readings(panel):
    with pytest.warns(DataWarning, match="taken as they are"):
        event_study(relabel(panel, [201950, 201951, 201952, 202000, 202001, 202002, 202003]))


@pytest.mark.parametrize("gap", [False, True])
def test_ordered_waves(panel, gap):
    waves = ["Start", "Spring", "Summer", "Fall", "Winter", "Late", "End"]
    panel = panel[panel["time"] != 4] if gap else panel
    data = relabel(panel, waves).fillna({"cohort": "Never treated"})
    data["time"] = pd.Categorical(data["time"], waves, ordered=True)
    model, expected = event_study(data), event_study(panel)
    pd.testing.assert_frame_equal(model.summary(), expected.summary())
    assert_allclose(model.predict(data[::4].astype({"time": str})), expected.predict(panel[::4]))
    with pytest.raises(InputError, match=r"'cohort' has 3.*the periods are waves \('Start'"):
        event_study(data.assign(cohort=panel["cohort"]))


@pytest.mark.parametrize(
    ("periods", "code"),
    [(range(2001, 2008), code) for code in (-1, -99, 999, 1, 98)]
    + [(range(1, 8), -1), (range(7), -1), (range(1, 8), -999)]
    + [(PERIODS["quarters as text"], -1), (PERIODS["school years"], 9999)],
)
def test_codes_for_never_treated_are_shown(panel, periods, code):
    data = relabel(panel, periods)
    data["cohort"] = data["cohort"].astype(object).where(panel["cohort"] > 0, code)
    with pytest.warns(DataWarning, match=f"'cohort' has {code}, which is taken as a code"):
        assert_allclose(event_study(data).summary(), event_study(panel).summary())


def test_a_non_answer_is_no_wave(panel):
    waves = pd.Categorical.from_codes(panel["time"] - 1, ["Missing", *"ABCDEF"], ordered=True)
    with pytest.raises(InputError, match=r"'Missing', which is no period.*remove_categories"):
        event_study(panel.assign(time=waves))


def test_an_early_date_is_shown_too(panel):
    data = relabel(panel, PERIODS["month ends"])
    data.loc[data["unit"] == 0, "cohort"] = pd.Timestamp("1960-01-01")
    with pytest.warns(DroppedRowsWarning, match="first period .'1960-01';"):
        event_study(data)


def test_any_other_early_cohort_is_shown_where_its_rows_are_dropped(panel):
    data = relabel(panel, range(2001, 2008))
    with pytest.warns(DroppedRowsWarning, match=r"'cohort' lies before the first period \(1900;"):
        event_study(data.assign(cohort=data["cohort"].mask(data["unit"] == 0, 1900)))


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_a_cohort_in_another_zone_is_the_same_instant(panel, convert):
    data = relabel(panel, pd.date_range("2004-01-01", periods=7, freq="MS", tz="Europe/Paris"))
    data["cohort"] = data["cohort"].dt.tz_convert("UTC")
    assert_allclose(event_study(convert(data)).coef_, event_study(panel).coef_)


def test_no_periods_at_all(panel):
    with pytest.raises(InputError, match="'time' has no values"):
        event_study(panel.assign(time=pd.NaT))


def written_panel(write, dates):
    data = pd.DataFrame([(u, t) for u in range(12) for t in dates], columns=["unit", "time"])
    data["cohort"] = pd.Series(dates[3], data.index).where(data["unit"] < 6)
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    data = data.assign(**{name: write(data[name]) for name in ("time", "cohort")})
    model = TwoStageDiD(unit="unit", time="time", cohort="cohort", aggregate="event_study")
    return model.fit(data, "y"), data


@pytest.mark.parametrize(
    "form",
    [
        *("%d %b %Y", "%d%b%Y", "%B %d, %Y", "%b %Y", "%B-%Y", "%Y-%b-%d", "%m/%Y", "%Y.%m.%d"),
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%Y %I:%M %p", "%d%b%Y %H:%M:%S"),
    ],
)
def test_dates_that_have_one_reading_across_the_column(form):
    """The first days are ambiguous by themselves, and June is missing."""
    dates = pd.to_datetime([f"2020-{month}-{10 + month // 2}" for month in (1, 2, 3, 4, 5, 7)])
    expected, plain = written_panel(lambda column: column, dates)
    found, data = written_panel(lambda column: column.dt.strftime(form), dates)
    assert list(found.event_times_) == list(expected.event_times_) == [-3, -2, -1, 0, 1, 3]
    assert_allclose(found.summary(), expected.summary())
    assert_allclose(found.predict(data[:3]), expected.predict(plain[:3]))


SPELLINGS = ("%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%d%b%Y", "%Y-%m-%d", None)
#: With day and month swapped, the first two are each other.
SWAPPABLE = pd.to_datetime(["2020-01-02", "2020-02-01", "2020-02-20", "2020-03-04", "2020-04-03"])


def spelled(column, form):
    return column.dt.strftime(form) if form else column


@pytest.mark.parametrize("absorb", ["time", ("half", "time")])
@pytest.mark.parametrize("fitted", SPELLINGS)
def test_predictions_do_not_depend_on_how_either_side_writes_its_dates(fitted, absorb):
    data = written_panel(lambda column: column, SWAPPABLE)[1].assign(half=lambda x: x["unit"] % 2)
    model = WithinFE(absorb=[absorb], covariates="unit")
    expected = model.fit(data, "y").predict(data)
    model.fit(data.assign(time=spelled(data["time"], fitted)), "y")
    for form in SPELLINGS:
        if {form, fitted} != {"%d/%m/%Y", "%m/%d/%Y"}:  # The fit's order of day and month holds.
            assert_allclose(model.predict(data.assign(time=spelled(data["time"], form))), expected)


@pytest.mark.parametrize("forms", list(permutations(["%b %Y", "%Y-%m", "%Ym%m", None], 2)), ids=str)
def test_predictions_match_months_however_they_are_written(forms):
    dates = pd.date_range("2019-11-01", periods=5, freq="MS")
    fitted, data = written_panel(lambda column: spelled(column, forms[0]), dates)
    other = written_panel(lambda column: spelled(column, forms[1]), dates)[1]
    assert_allclose(fitted.predict(other), fitted.predict(data))


def test_ordered_dates_with_two_readings_keep_only_an_order_that_can_be_right():
    dates = pd.date_range("2019-10-01", periods=5, freq="MS")
    labels = dates.strftime("%d/%m/%Y")

    def fit(order):
        dtype = pd.CategoricalDtype(order, ordered=True)
        return written_panel(lambda column: spelled(column, "%d/%m/%Y").astype(dtype), dates)[0]

    assert_allclose(fit(labels).summary(), written_panel(lambda x: x, dates)[0].summary())
    with pytest.raises(InputError, match="no day above 12"):
        fit(sorted(labels))


@pytest.mark.parametrize(
    "forms", [("%d %b %Y", "%d%b%Y"), ("%Y-%m-%d", "%Y/%m/%d"), ("%b %Y", None)]
)
def test_two_spellings_of_a_period_get_one_effect(forms):
    def write(column):
        one, other = (spelled(column, form).astype(object) for form in forms)
        return one.where(column.index < 15, other)

    dates = pd.date_range("2020-01-01", periods=5, freq="MS")
    expected, plain = written_panel(lambda column: column, dates)
    found, data = written_panel(write, dates)
    assert_allclose(found.summary(), expected.summary())
    for rows in (slice(15), slice(15, None)):
        assert_allclose(found.predict(data[rows]), expected.predict(plain[rows]))


@pytest.mark.parametrize("form", ["%m%d%Y", "%d%m%Y", "%m%Y", "%y%m%d"])
@pytest.mark.parametrize("kind", [str, int])
def test_packed_dates_in_other_orders_are_not_taken_in_silence(form, kind):
    dates = pd.date_range("2019-10-01", periods=5, freq="MS") + pd.Timedelta(days=14)
    data = written_panel(lambda column: column, dates)[1]
    data = data.assign(treated=data["time"] >= data.pop("cohort"))
    data["time"] = data["time"].dt.strftime(form).astype(kind)
    with pytest.warns(DataWarning, match="which are taken as they are"):
        TwoStageDiD(unit="unit", time="time", treatment="treated").fit(data, "y")


def test_dates_with_two_readings_name_both():
    dates = pd.date_range("2020-01-02", periods=6)
    with pytest.raises(InputError, match=r"is 2020-01-02 or 2020-02-01.*dayfirst=True"):
        written_panel(lambda column: column.dt.strftime("%d/%m/%Y"), dates)
    with pytest.raises(InputError, match="'02-Jan-20', which does not read"):
        written_panel(lambda column: column.dt.strftime("%d-%b-%y"), dates)
