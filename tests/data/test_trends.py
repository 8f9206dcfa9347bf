"""A time column has the same distances in a trend as in event time and in lags."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skdid import DriscollKraay, NeweyWest, TwoStageDiD, WithinFE
from skdid.exceptions import DataWarning, InferenceWarning

MONTHS = pd.period_range("2010-09", periods=9, freq="M")
PACKED = MONTHS.strftime("%Y%m").astype(int)
DESIGN = {"unit": "unit", "time": "time", "treatment": "treated", "covariates": []}
TRENDS = {"absorb_slopes": {"unit": "time"}}


@pytest.fixture
def data():
    unit, time = np.divmod(np.arange(270), 9)
    treated = (unit % 2 == 0) & (time > 5)
    y = treated + unit * time / 10 + np.random.default_rng(0).normal(size=270)
    return pd.DataFrame({"unit": unit, "time": time, "treated": treated, "y": y})


def written(data, periods):
    return data.assign(time=periods[data["time"]])


@pytest.mark.filterwarnings("ignore:Column 'time' has numbers such as")
@pytest.mark.parametrize(
    "periods",
    [
        PACKED,
        MONTHS.to_timestamp(),
        pd.bdate_range("2020-01-01", periods=9),
        pd.Categorical(list("IHGFEDCBA"), list("IHGFEDCBA"), ordered=True),
    ],
)
def test_a_trend_counts_periods_also_in_predictions(data, periods):
    expected = TwoStageDiD(**DESIGN, **TRENDS).fit(data, "y")
    model = TwoStageDiD(**DESIGN, **TRENDS).fit(written(data, periods), "y")
    assert_allclose(model.summary(), expected.summary(), rtol=1e-6)
    assert_allclose(model.fixed_effects_["unit[time]"], expected.fixed_effects_["unit[time]"])
    one_period = data.query("time == 7")
    assert_allclose(model.predict(written(one_period, periods)), expected.predict(one_period))


@pytest.mark.parametrize(
    "params",
    [
        TRENDS | {"covariates": "treated"},
        {"covariates": ["treated", "time"], "cov_type": NeweyWest("time", "unit")},
        {"covariates": [("treated", "half"), "time"], "cov_type": DriscollKraay("time")},
    ],
)
def test_packed_months_are_announced_and_counted(data, params):
    data["half"] = data["unit"] // 15
    expected = WithinFE(absorb="unit", **params).fit(data, "y").summary()
    with pytest.warns(DataWarning, match="read as years and months"):
        model = WithinFE(absorb="unit", **params).fit(written(data, PACKED), "y")
    assert_allclose(model.summary(), expected, rtol=1e-6)


def test_a_quantity_in_the_range_of_packed_periods_is_left_alone(data):
    model = WithinFE(absorb="unit", covariates="treated", **TRENDS)
    expected = model.fit(data, "y").coef_
    assert_allclose(model.fit(data.eval("time = 201_000 + 60 * time"), "y").coef_, expected)


def test_a_stored_fit_without_calendars_goes_on_counting_days(data):
    dated = written(data, MONTHS.to_timestamp())
    model = WithinFE(absorb="unit", covariates="treated", **TRENDS).fit(dated, "y")
    expected = model.predict(dated)
    del vars(model._schema)["trend_calendars"]
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(dated), expected)


def test_the_advice_on_lags_that_pair_no_rows_works(data):
    days = (MONTHS.to_timestamp() - pd.Timestamp("1970-01-01")).days
    model = WithinFE(absorb="unit", covariates="treated", cov_type=NeweyWest("time", "unit", 2))
    expected = model.fit(data, "y").stderr_
    with pytest.warns(InferenceWarning, match=r"'time' are 28 steps apart.*convert it to dates"):
        model.fit(written(data, days), "y")
    assert_allclose(model.fit(written(data, pd.to_datetime(days, unit="D")), "y").stderr_, expected)
    with pytest.warns(InferenceWarning, match="no unit is seen in two periods"):
        model.set_params(cov_type__unit="row").fit(data.assign(row=range(270)), "y")
