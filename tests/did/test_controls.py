"""Who the controls are, in a fit and in everything that refits it.

The generated tests cover the estimates. These cover the messages, and the functions of a fit.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skdid
from skdid import CallawaySantAnna, SunAbraham, SyntheticDiD, TwoStageDiD, TwoWayEventStudy
from skdid.exceptions import (
    DataWarning,
    DroppedRowsWarning,
    IdentificationError,
    InputError,
    UnseenLevelWarning,
)
from tests import dense
from tests.samples import TIMING

EVENTS = TIMING | {"aggregate": "event_study"}
ignore_warnings = pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")


def make_cohorts(sizes, periods=range(1, 8), noise=1.0):
    """A balanced panel with an effect of one. `sizes` counts the units by their start."""
    starts = np.repeat(list(sizes), list(sizes.values()))
    data = pd.MultiIndex.from_product([range(starts.size), periods], names=["unit", "time"])
    data = data.to_frame(index=False)
    data["cohort"] = starts[data["unit"]]
    data["treated"] = 1 * (data["time"] >= data["cohort"])
    return data.assign(y=data["treated"] + noise * np.random.default_rng(0).normal(size=len(data)))


@ignore_warnings
@pytest.mark.parametrize("control", ["never", "not_yet"])
@pytest.mark.parametrize("last", [7, np.inf])
def test_a_draw_without_the_controls_finds_no_others_in_a_pipeline_either(control, last):
    data = make_cohorts({3: 6, 5: 6, last: 1})
    model = CallawaySantAnna(**TIMING, control=control, aggregate="cells")
    direct, wrapped = (
        skdid.bootstrap(own, data, data["y"], n_bootstrap=12, random_state=0).replicates
        for own in (model, make_pipeline(FunctionTransformer(), model))
    )
    assert_allclose(wrapped, direct, atol=1e-12)
    assert 0 < direct["cohort=3:time=5"].isna().sum() < 12
    assert direct["cohort=3:time=3"].isna().any() == (control == "never")


@ignore_warnings
def test_a_cell_whose_controls_are_one_unit_gets_no_p_value():
    data = make_cohorts({3: 8, 5: 8, np.inf: 1})
    model = CallawaySantAnna(**TIMING, control="not_yet", aggregate="cells").fit(data, "y")
    has_p_value = model.summary()["p_value"].notna()
    assert list(has_p_value.index[has_p_value]) == [f"cohort=3:time={at}" for at in (1, 3, 4)]


@ignore_warnings
def test_a_subgroup_chooses_its_own_controls():
    data = make_cohorts({3: 8, 5: 8, np.inf: 4}).eval("part = unit % 2 == 0 and cohort < 9")
    model = CallawaySantAnna(**TIMING)
    found = skdid.subgroup_effects(model, data, "y", by="part").loc[True]
    model.fit(data[data["part"]], "y")
    assert_allclose(found[["estimate", "std_error"]], [model.effect_, model.effect_stderr_])


@ignore_warnings
@pytest.mark.parametrize("kind", [CallawaySantAnna, SunAbraham])
def test_a_refit_keeps_the_fixed_cohorts(kind):
    """One unit alone takes the first cohort to the horizon's end, and leaving it out drops none."""
    data = make_cohorts({3: 4, 4: 4, 7: 3, np.inf: 5}).query("cohort != 3 or unit == 0 or time < 5")
    model = kind(**EVENTS, horizon=(-2, 2), fixed_cohorts=True, cov_type="jackknife").fit(data, "y")
    assert "leave out the cohorts of 7" in str(model.notes_)
    plain = kind(**EVENTS, cov_type="none")

    def first_effect(rows):
        return plain.fit(rows, "y").summary().loc[["event_time=0"], "estimate"].to_numpy()

    # The last cohort's three units change nothing, but count among the sixteen.
    variance = dense.leave_one_out(data.query("cohort != 7"), "unit", first_effect) * 13 / 12
    assert model.lincom("event_time=0")["std_error"] ** 2 == pytest.approx(
        variance.item() * 15 / 16
    )


def test_fixed_cohorts_whose_event_times_alternate_get_a_warning():
    data = make_cohorts({2004: 30, 2007: 30, np.inf: 30}, range(2000, 2014, 2))
    model = CallawaySantAnna(**EVENTS, horizon=(-2, 2), fixed_cohorts=True)
    with pytest.warns(DataWarning, match="cohorts of 2007 start between two periods"):
        model.fit(data, "y")
    assert list(model.fit(data.replace({"cohort": {2007: 2008}}), "y").event_times_) == [0, 2]


def test_anticipation_that_leaves_no_controls_is_named():
    data = make_cohorts({4: 5, 5: 5})
    with pytest.raises(IdentificationError, match=r"have no controls\. Lower anticipation"):
        CallawaySantAnna(**TIMING, anticipation=1).fit(data, "y")


def test_synthetic_control_has_no_use_for_a_cohort_that_only_anticipates():
    data = make_cohorts({4: 2, 8: 2, np.inf: 6})
    model = SyntheticDiD(**TIMING, anticipation=1, cov_type="none")
    with pytest.warns(DroppedRowsWarning, match="2 units whose treatment starts after the last"):
        model.fit(data, "y")
    assert list(model.unit_weights_.index) == list(range(4, 10))


@pytest.mark.parametrize("timing", [{}, {"cohort": None, "treatment": "treated"}])
def test_an_unknown_start_is_not_invented(timing):
    data = make_cohorts({-5: 3, 4: 10, np.inf: 10})
    data["cohort"] = data["cohort"].astype(object).replace(-5, "Always treated")
    model = TwoWayEventStudy(**TIMING | timing)
    with pytest.warns(DroppedRowsWarning, match=r"3 always treated units \('unit' 0, 1, 2\)"):
        model.fit(data, "y")
    assert model.event_times_.max() == 3
    with pytest.warns(UnseenLevelWarning):
        predicted = model.predict(data.query("unit == 0"))
    assert_allclose(np.diff(predicted), np.diff(model.fixed_effects_["time"]), atol=1e-12)


def test_coarse_effects_keep_the_always_treated_where_no_start_is_needed():
    data = make_cohorts({-5: 3, 4: 10, np.inf: 10}).eval("side = cohort < 9")
    design = TIMING | {"cohort": None, "treatment": "treated", "absorb": ["side", "time"]}
    with pytest.warns(DataWarning, match="absorb has no effects of 'unit'"):
        assert TwoStageDiD(**design).fit(data, "y").n_obs_ == len(data)
    with pytest.warns(DroppedRowsWarning, match="3 always treated"):
        assert TwoStageDiD(**design, aggregate="cohort").fit(data, "y").n_obs_ == len(data) - 21


@pytest.mark.parametrize(
    "effects",
    [
        {"absorb": ["state", "time"]},
        {"absorb": ["unit", ("half", "time")]},
        {"absorb": "unit", "covariates": "~ C(time)"},
    ],
)
def test_other_effects_may_hold_those_of_units_and_periods(effects):
    data = make_cohorts({3: 24, 5: 24, np.inf: 24}).eval("state = unit // 4\nhalf = unit % 2")
    assert "absorb" not in str(TwoStageDiD(**TIMING | effects).fit(data, "y").notes_)


def test_the_advice_on_unlike_references_gives_honest_intervals():
    data = make_cohorts({2010: 60, 2013: 60, np.inf: 60}, range(2000, 2020, 2))
    model = CallawaySantAnna(**EVENTS)
    with pytest.raises(InputError, match=r"event times -2, -1\. Some cohort starts between"):
        skdid.honest_intervals(model.fit(data, "y"))
    numbered = data.assign(**{x: np.ceil((data[x] - 1998) / 2) for x in ("time", "cohort")})
    interval = skdid.honest_intervals(model.fit(numbered, "y"), bounds=0).table.iloc[0]
    assert interval["ci_low"] < 1 < interval["ci_high"]
