"""CallawaySantAnna. The outside numbers are from R's did 2.5.1, or for the doubly
robust estimates on cross-sections from the csdid package.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from skdid import CallawaySantAnna, DifferenceInDifferences, pretrend_test
from skdid.datasets import make_staggered_panel
from skdid.exceptions import (
    DroppedRowsWarning,
    IdentificationError,
    InferenceWarning,
    InputError,
    OverlapWarning,
)
from tests.samples import CASTLE, COUNTIES, ROOT, TIMING, load_castle, load_counties, make_panel

dropping = pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
X, ROWS = {"covariates": "lpop"}, {"panel": False, "cov_type": "HC0"}
# fmt: off
#: The data, the options, and the simple, dynamic, group and calendar summaries with their errors.
SUMMARIES = [
    ("all", {}, [
        -0.039951275, 0.012034013, -0.077239821, 0.019964989,
        -0.031018282, 0.012446059, -0.041700432, 0.015971852]),
    ("all", {"control": "not_yet"}, [
        -0.039763626, 0.012052425, -0.077399314, 0.019560177,
        -0.030462228, 0.012575120, -0.044267083, 0.015570904]),
    ("all", X, [
        -0.041751772, 0.011502838, -0.080353950, 0.018957557,
        -0.032819597, 0.011898179, -0.044177358, 0.015038175]),
    ("all", X | {"method": "ipw"}, [
        -0.041777082, 0.011499719, -0.080376887, 0.018954250,
        -0.032875369, 0.011893200, -0.044170101, 0.015035224]),
    ("all", X | {"method": "regression"}, [
        -0.041968612, 0.011444830, -0.080781745, 0.018745855,
        -0.032929240, 0.011860309, -0.044532331, 0.014885028]),
    ("all", X | {"control": "not_yet"}, [
        -0.041351629, 0.011427839, -0.079992621, 0.018494002,
        -0.032264039, 0.011983413, -0.045664633, 0.014698257]),
    ("all", {"w": "w"}, [
        -0.018412580, 0.013671308, -0.030922095, 0.018326098,
        -0.025876740, 0.012384779, -0.010417753, 0.012550193]),
    ("all", X | {"w": "w"}, [
        -0.018132711, 0.014049987, -0.030257749, 0.019505794,
        -0.025857891, 0.012773670, -0.009606428, 0.013069273]),
    ("all", {"anticipation": 1}, [
        -0.045205541, 0.016683131, -0.044734304, 0.018611708,
        -0.049777513, 0.017385061, -0.030703567, 0.017020651]),
    ("all", {"cluster": "state"}, [
        -0.039951275, 0.015159459, -0.077239821, 0.014776686,
        -0.031018282, 0.011843529, -0.041700432, 0.013999042]),
    ("treated", {"control": "not_yet"}, [
        -0.041790715, 0.020454315, -0.073559194, 0.024969636,
        -0.011442614, 0.017978048, -0.051658446, 0.020913368]),
    ("all", ROWS, [
        -0.039951275, 0.162099950, -0.077239821, 0.252113690,
        -0.031018282, 0.167884407, -0.041700432, 0.247653400]),
    ("all", ROWS | X, [
        -0.041751772, 0.046046198, -0.080353950, 0.051394920,
        -0.032819597, 0.057150851, -0.044177358, 0.049029812]),
    ("all", ROWS | X | {"method": "ipw"}, [
        -0.041777082, 0.167226232, -0.080376887, 0.256598602,
        -0.032875369, 0.174172808, -0.044170101, 0.250623701]),
    ("all", ROWS | X | {"method": "regression"}, [
        -0.041968612, 0.149762155, -0.080781745, 0.243286707,
        -0.032929240, 0.147153610, -0.044532331, 0.242022168]),
    ("gaps", {"panel": False}, [
        -0.030182039, 0.064370775, -0.087739659, 0.064402383,
        -0.016136182, 0.082155601, -0.010668239, 0.068008250]),
    ("gaps", X | {"panel": False}, [
        -0.035305321, 0.023169420, -0.066576353, 0.023821990,
        -0.024319099, 0.029195859, -0.046175336, 0.022287920]),
    ("complete", {}, [
        -0.011491963, 0.024254156, -0.081844778, 0.026940271,
        0.009826224, 0.026934795, -0.037075657, 0.023734070]),
    ("castle", {}, [
        0.019402808, 0.038388647, 0.059054172, 0.034329368,
        0.011527818, 0.039618386, 0.058993115, 0.029138994]),
    ("castle", {"covariates": "poverty"}, [
        -0.029618378, 0.066544580, 0.021450708, 0.058778868,
        -0.030534950, 0.061880125, 0.017634284, 0.051774880]),
    ("castle", {"w": "popwt"}, [
        0.078542994, 0.051269987, 0.107358887, 0.043558984,
        0.063230707, 0.043568729, 0.110175986, 0.038725925]),
]
# fmt: on


@dropping
@pytest.mark.parametrize(("data", "options", "expected"), SUMMARIES)
def test_the_summaries_of_r(data, options, expected):
    options, found = dict(options), []
    roles, y = (CASTLE, "l_homicide") if data == "castle" else (COUNTIES, "lemp")
    data, weights = (
        load_castle() if data == "castle" else load_counties(data),
        options.pop("w", None),
    )
    for aggregate in ("static", "event_study", "cohort", "calendar"):
        model = CallawaySantAnna(**roles | options, aggregate=aggregate).fit(data, y, weights)
        row = model.lincom(model.coef_names_[0] if aggregate == "static" else "average")
        found += [row["estimate"], row["std_error"]]
        assert_allclose([model.effect_, model.effect_stderr_], expected[:2], atol=1e-8)
    assert_allclose(found, expected, atol=1e-8)


VARYING, EVENTS = {"base_period": "varying"}, {"aggregate": "event_study"}
FITS = {
    "cells": {"aggregate": "cells", **VARYING},
    "cells with a covariate": {"aggregate": "cells", **VARYING, **X},
    "cells against the not yet treated": {"aggregate": "cells", "control": "not_yet"},
    "events": EVENTS,
    "events with a varying base": EVENTS | VARYING,
    "events of fixed cohorts": EVENTS | VARYING | {"horizon": (None, 1), "fixed_cohorts": True},
    "cohorts": {"aggregate": "cohort"},
    "years": {"aggregate": "calendar"},
}


@pytest.mark.parametrize("fit", FITS)
def test_the_terms_of_r(fit):
    expected = pd.read_csv(ROOT / "tests/reference/did_terms.csv", index_col=[0, 1]).loc[fit]
    table = CallawaySantAnna(**COUNTIES | FITS[fit]).fit(load_counties(), "lemp").summary()
    assert list(table.index) == list(expected.index)
    assert_allclose(table[list(expected)], expected, atol=1e-8)


@pytest.mark.parametrize("base_period", ["varying", "universal"])
def test_the_pretrend_statistic_of_r(base_period):
    model = CallawaySantAnna(**COUNTIES, base_period=base_period)
    test = pretrend_test(model, load_counties(), "lemp")
    assert (test.df, 5 * test.statistic) == (5, pytest.approx(7.7912366272))


def test_an_unbalanced_panel_has_the_estimate_of_diff_diff():
    model = CallawaySantAnna(**COUNTIES).fit(load_counties("gaps"), "lemp")
    assert model.effect_ == pytest.approx(-0.02933366, abs=1e-8)


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore::skdid.exceptions.OverlapWarning")
@pytest.mark.parametrize("panel", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "options",
    [
        {"covariates": [], "aggregate": "event_study", "base_period": "varying", "horizon": 2},
        {"method": "dr", "aggregate": "cohort", "control": "not_yet"},
        {"method": "ipw", "aggregate": "calendar"},
        {"method": "regression", "anticipation": 1},
    ],
)
def test_the_variance_is_that_of_the_derivatives_in_the_weights(options, panel):
    """A panel's units are its sources of noise, and otherwise the rows are."""
    data = make_panel(1, 45 if panel else 30, 6, 0.05)
    data = data if panel else data[data["cohort"] != 6].reset_index(drop=True)
    model = CallawaySantAnna(**TIMING | {"covariates": "x0"} | options, panel=panel, cov_type="HC0")
    sources = data["unit"] if panel else data.index
    light, slopes = clone(model).set_params(cov_type="none"), []
    for source in np.unique(sources):
        moved = light.fit(data, "y", data["w"] * (1 + 1e-6 * (sources == source)))
        slopes.append(moved._estimates.params)
    found = model.fit(data, "y", "w")._estimates
    slopes = (np.array(slopes) - found.params) / 1e-6
    known = ~np.isnan(found.stderr)
    assert known.sum() > known.size / 2
    assert_allclose((slopes.T @ slopes)[known][:, known], found.vcov[known][:, known], 1e-4, 1e-7)


@pytest.mark.sampled
@pytest.mark.parametrize("learners", [False, True])
@pytest.mark.parametrize("panel", [True, False])
def test_a_cell_is_a_difference_in_differences(panel, learners):
    data = make_panel(0, 200, missing_share=0).eval("w = 1 + unit % 3")
    options = {"covariates": ["x0", "x1"], "method": "dr", "cov_type": "CR0", "cluster": "unit"}
    rows = data[data["cohort"].isin([0, 5]) & data["time"].isin([4, 6])]
    if learners:
        options |= {"outcome_model": LinearRegression(), "propensity_model": LogisticRegression()}

    def folds(frame):
        odd = frame["unit"].to_numpy() % 2 == 1
        pairs = [(np.flatnonzero(side), np.flatnonzero(~side)) for side in (odd, ~odd)]
        return pairs if learners else None

    model = CallawaySantAnna(**TIMING | options, aggregate="cells", panel=panel, cv=folds(data))
    found = model.set_params(n_jobs=2 if learners else None).fit(data, "y", "w").summary()
    rows = rows.assign(group=rows["cohort"] == 5, post=rows["time"] == 6)
    unit = "unit" if panel else None
    cell = DifferenceInDifferences(group="group", post="post", unit=unit, **options, cv=folds(rows))
    cell.fit(rows, "y", "w")
    assert_allclose(found.loc["cohort=5:time=6"][:2], [cell.effect_, cell.effect_stderr_], 1e-6)


def test_a_flexible_learner_removes_the_bias_of_a_linear_model():
    rng, n = np.random.default_rng(0), 3000
    x = rng.uniform(-2, 2, n)
    cohort = np.where(rng.random(n) < 0.15 + 0.15 * x**2, rng.choice([2, 3], n), 0)
    data = pd.DataFrame({"unit": range(n), "x": x, "cohort": cohort}).merge(
        pd.Series([1, 2, 3], name="time"), how="cross"
    )
    treated = (data["cohort"] > 0) & (data["time"] >= data["cohort"])
    data["y"] = data["time"] * data["x"] ** 2 + treated + rng.normal(size=3 * n)
    model = CallawaySantAnna(**TIMING | {"covariates": "x"}, random_state=0)
    assert model.fit(data, "y").effect_ > 1 + 8 * model.effect_stderr_
    small = {"max_iter": 25, "max_depth": 3, "learning_rate": 0.25}
    model.set_params(
        cv=2,
        outcome_model=HistGradientBoostingRegressor(**small),
        propensity_model=HistGradientBoostingClassifier(**small | {"max_iter": 10}),
    )
    assert abs(model.fit(data, "y").effect_ - 1) < 2.5 * model.effect_stderr_ < 0.2
    with pytest.warns(InferenceWarning, match="no valid standard error"):
        assert np.isnan(model.set_params(method="regression").fit(data, "y").effect_stderr_)


def test_a_cell_without_an_estimate_is_named_and_left_out():
    data = make_panel(0, 80, missing_share=0)
    model = CallawaySantAnna(**TIMING, aggregate="cohort")
    cells = clone(model).set_params(aggregate="cells").fit(data, "y").summary()["estimate"]
    with pytest.warns(DroppedRowsWarning, match=r"'cohort=5:time=6' .no treated.*terms 'cohort=5'"):
        model.fit(data.query("not (cohort == 5 and time == 6)"), "y")
    expected = cells[["cohort=5:time=5", "cohort=5:time=7"]].mean()
    assert model.summary().loc["cohort=5", "estimate"] == pytest.approx(expected)
    with pytest.raises(IdentificationError, match=r"No treated cell.*covariates tell"):
        model.set_params(covariates="ever").fit(data.eval("ever = (cohort > 0) + x0 / 99"), "y")


def test_poor_overlap_and_repeated_rows():
    data = make_staggered_panel(400, 3, cohorts=[3], random_state=0)
    data["x"] = 3.5 * (data["cohort"] > 0) + np.random.default_rng(0).normal(size=400)[data["unit"]]
    model = CallawaySantAnna(**TIMING)
    with pytest.warns(OverlapWarning, match=r"1 cell \('cohort=3:time=3'\)"):
        clone(model).set_params(covariates="x").fit(data, "y")
    twice = pd.concat([data, data], ignore_index=True)
    with pytest.raises(InputError, match=r"several rows.*panel=False"):
        model.fit(twice, "y")
    assert clone(model).set_params(panel=False).fit(twice, "y").effect_ == pytest.approx(
        model.fit(data, "y").effect_
    )
