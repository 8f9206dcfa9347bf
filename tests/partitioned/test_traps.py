"""Awkward data gives the warnings and errors on a Dask frame that it gives in memory."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skdid import TSLS, ConditionalLogit, DoublyRobustATE, TwoStageDiD, WithinFE
from skdid.exceptions import InputError, SkdidError
from tests.partitioned.frames import assert_same_fit, split

pytestmark = pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")

FE = WithinFE(absorb=["unit", "time"], covariates=["treated", "x0"], cluster="unit")
DID = TwoStageDiD(unit="unit", time="time", cohort="cohort", covariates="x0")
ONSET = clone(DID).set_params(cohort=None, treatment="treated", aggregate="event_study")
LOGIT = ConditionalLogit(group="unit", covariates=["x0", "z0"])


def but(model, **params):
    return clone(model).set_params(**params)


def only(rows):
    return lambda d: d.assign(treated=1 * (rows(d) & (d["time"] > 3)))


def dated(d):
    start = pd.Timestamp("2020-01-06")
    weeks = {
        x: (start + pd.to_timedelta(7 * d[x], "D")).where(d[x] > 0) for x in ("time", "cohort")
    }
    return d.assign(**weeks)


def labelled(d):
    labels = pd.Categorical.from_codes(d["treated"], ["none", "dose"], ordered=True)
    return d.assign(treated=labels, time=pd.Categorical("w" + d["time"].astype(str), ordered=True))


FITS = {
    "one treated unit": (FE, only(lambda d: d["unit"] == 60)),
    "one treated state": (but(FE, cluster="state"), only(lambda d: d["state"] == "s3")),
    "one treated unit, two stages": (ONSET, only(lambda d: d["unit"] == 60)),
    "always treated": (DID, lambda d: d.assign(cohort=d["cohort"].mask(d["unit"] % 40 == 1, -1.0))),
    "all treated at last": (
        DID,
        lambda d: d.assign(cohort=d["cohort"].clip(upper=7).replace(0, 7)),
    ),
    "varies if treated": (DID, lambda d: d.assign(x0=d["treated"] * (d["unit"] > 70))),
    "a period with one row": (FE, lambda d: d.assign(time=d["time"].mask(d.index == 1, 99))),
    "a period that goes": (FE, lambda d: d.assign(y=d["y"].mask(d["time"] == 1))),
    "a partition that goes": (FE, lambda d: d.assign(y=d["y"].mask(d["unit"] < 31))),
    "missing ids": (FE, lambda d: d.assign(time=d["time"].mask(d.index % 50 == 0))),
    "exact": (FE, lambda d: d.assign(y=d["x0"] + d["unit"] + d["time"] ** 2)),
    "dates": (but(DID, aggregate="event_study"), dated),
    "labels": (ONSET, labelled),
    "single precision": (
        but(FE, covariates=["x0", "z0", "z1"]),
        lambda d: d.assign(z1=d["x0"] + d["z0"] / 3).astype(dict.fromkeys(["x0", "z0", "z1"], "f")),
    ),
    "units of all sizes": (FE, lambda d: d.assign(x0=d["x0"] * 1e-12, y=d["y"] * 1e12)),
    "by partition": (WithinFE(covariates=["x0", "z0"]), lambda d: d.assign(x0=d["unit"] // 31)),
    "alike ids": (
        but(FE, absorb="name"),
        lambda d: d.assign(name=d["name"].mask(d["unit"] == 75, "U0004")),
    ),
    "default covariates": (
        but(FE, covariates=None),
        lambda d: d[["unit", "time", "x0", "region", "y"]],
    ),
    "source of the outcome": (
        but(FE, covariates=None),
        lambda d: d[["unit", "time", "x0", "y"]].assign(level=np.exp(d["y"])),
    ),
}
ERRORS = {
    "no column": (but(FE, covariates="absent"), lambda d: d),
    "all missing": (FE, lambda d: d.assign(x0=np.nan)),
    "missing": (but(FE, covariates="x1", missing="raise"), lambda d: d),
    "one cluster": (but(FE, cluster="state"), lambda d: d.assign(state="s")),
    "outcome as term": (FE, lambda d: d.assign(x0=d["y"])),
    "numbers as text": (FE, lambda d: d.assign(x0=d["time"].astype(str))),
    "nobody treated": (DID, lambda d: d.assign(cohort=np.nan)),
    "two cohorts": (DID, lambda d: d.assign(cohort=d["cohort"].mask(d.index == 400, 2))),
    "switching off": (ONSET, lambda d: d.assign(treated=d["treated"] * (d["time"] < 7))),
    "separation": (LOGIT, lambda d: d.assign(y=1 * (d["x0"] > 0))),
    "group in two clusters": (but(LOGIT, cluster="time"), lambda d: d.assign(y=d["d"])),
    "one arm": (DoublyRobustATE(treatment="d", covariates="x0"), lambda d: d.assign(d=1)),
    "no instrument": (
        TSLS(endog="w", instruments="time", covariates=[], absorb="time"),
        lambda d: d,
    ),
}
SPLITS = ["unit", *(pytest.param(how, marks=pytest.mark.slow) for how in ("random", "cut"))]


@pytest.mark.sampled
@pytest.mark.parametrize("how", SPLITS)
@pytest.mark.parametrize("name", FITS)
def test_the_same_numbers_and_warnings(data, name, how):
    model, change = FITS[name]
    assert_same_fit(model, change(data), split(data, how, change(data)))


@pytest.mark.sampled
@pytest.mark.parametrize("how", SPLITS)
@pytest.mark.parametrize("name", ERRORS)
def test_the_same_errors(data, name, how):
    model, change = ERRORS[name]
    with pytest.raises(SkdidError) as expected:
        clone(model).fit(change(data), "y")
    with pytest.raises(expected.type, match=f"^{re.escape(str(expected.value))}$"):
        clone(model).fit(split(data, how, change(data)), "y")


def test_a_row_of_leverage_one_withholds_its_term(data):
    data = data.assign(z0=1.0 * (data.index == 300))
    model = WithinFE(covariates=["x0", "z0"])
    large = assert_same_fit(model, data, split(data, "random"), reworded=["leverage one"])[1]
    assert np.isnan(large.stderr_).tolist() == [False, True]


@pytest.mark.parametrize(("column", "value"), [("x0", np.inf), ("weight", -1.0)])
def test_a_bad_value_is_named_with_its_partition(data, column, value):
    data = data.assign(**{column: data[column].mask(data["unit"] == 80, value)})
    with pytest.raises(InputError, match=f"In partition 4: .*{column}"):
        clone(FE).fit(split(data, "unit"), "y", sample_weight="weight")


def test_a_frame_that_changes_between_passes_is_noticed(data):
    frame = split(data, "unit").map_partitions(
        lambda d: d.sample(frac=0.9, random_state=np.random.default_rng()), meta=data
    )
    with pytest.raises(InputError, match="other rows on each pass"):
        clone(FE).fit(frame, "y")
