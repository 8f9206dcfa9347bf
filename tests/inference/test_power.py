"""power_curve, against plain loops over every assignment."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge

import skdid
from skdid import power_curve
from skdid.exceptions import DataWarning, InferenceWarning, SkdidError
from skdid.reporting import PowerCurveDisplay

N_UNITS = 8
EFFECTS = [0.5, 1, 2, 8]
TIMING = {"unit": "unit", "time": "time", "cohort": "cohort", "covariates": []}
TWO_WAY = {"absorb": ["unit", "time"], "covariates": "d", "cluster": "unit"}


def assigned(data, units):
    ever = data["unit"].isin(units)
    return data.assign(ever=ever, cohort=np.where(ever, 3, np.nan), d=ever * data["late"])


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"unit": np.repeat(range(N_UNITS), 6), "time": np.tile(range(6), N_UNITS)})
    x, noise = rng.normal(size=(2, len(data)))
    data = data.assign(late=1 * (data["time"] >= 3), x=x, y=x / 2 + noise, w=1.0 + data["unit"] % 2)
    return assigned(data, [0, 1, 2]).sample(frac=1, random_state=0)


def by_a_plain_loop(model, data, dose, effect, weights):
    rejected = []
    for units in combinations(range(N_UNITS), 3):
        placebo = assigned(data, units)
        fitted = clone(model).fit(placebo, placebo["y"] + effect * placebo[dose], weights)
        rejected.append(fitted.lincom(None)["p_value"] < 0.05)
    return np.mean(rejected)


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore::skdid.exceptions.InferenceWarning")
@pytest.mark.parametrize(
    ("model", "dose", "weights"),
    [
        (skdid.WithinFE(**TWO_WAY), "d", "w"),
        (skdid.WithinFE(**TWO_WAY, cov_type="CR2"), "d", None),
        (skdid.TwoStageDiD(**TIMING), "d", None),
        (skdid.CallawaySantAnna(**TIMING), "d", None),
        (
            skdid.DifferenceInDifferences(group="ever", post="late", covariates=[], cluster="unit"),
            "d",
            None,
        ),
        (skdid.DoublyRobustATE(treatment="ever", covariates="x", cluster="unit"), "ever", "w"),
        (
            skdid.PartiallyLinear(
                treatment="ever", covariates="x", cluster="unit", outcome_model=Ridge(50), cv=None
            ),
            "ever",
            None,
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_it_equals_a_plain_loop(data, model, dose, weights):
    curve = power_curve(model, data, "y", EFFECTS, sample_weight=weights)
    assert list(curve.table["effect"]) == EFFECTS
    assert set(curve.table["n_draws"]) == {56}
    expected = [by_a_plain_loop(model, data, dose, effect, weights) for effect in (0, 1)]
    assert_allclose([curve.size, curve.table["power"][1]], expected)
    reached = curve.table["power"] >= 0.8
    assert list(reached) == list(curve.table["effect"] >= curve.minimum_detectable)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_minimum_detectable_effect_is_where_the_power_reaches_its_target(data, sign):
    model = skdid.WithinFE(**TWO_WAY, cov_type="CR2")
    least = power_curve(model, data, "y", sign * 0.1, power=0.9).minimum_detectable
    assert sign * least > 0.1
    below, above = power_curve(model, data, "y", least * np.array([0.999, 1.001])).table["power"]
    assert below < 0.9 <= above


def experiment(n=1000):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"d": np.arange(n) % 2, "x": rng.normal(size=n), "y": rng.normal(size=n)})


def test_an_experiment_has_the_textbook_power_on_any_number_of_workers():
    data = experiment()
    model = skdid.WithinFE(covariates="d")
    curve = power_curve(model, data, "y", [0.1, 0.2], n_draws=400, random_state=0)
    stderr = 2 * data["y"].std() / np.sqrt(1000)
    expected = stats.norm.cdf(curve.table["effect"] / stderr - 1.96)
    assert (np.abs(curve.table["power"] - expected) < 3 * curve.table["simulation_error"]).all()
    assert_allclose(curve.minimum_detectable, 2.8 * stderr, 0.08)
    one, two = (
        power_curve(model, data, "y", [0.1], n_draws=20, random_state=0, n_jobs=n) for n in (1, 2)
    )
    assert one.minimum_detectable == two.minimum_detectable


def test_an_estimator_that_is_refitted_needs_effects_that_reach_the_power():
    model = skdid.PartiallyLinear(treatment="d", covariates="x", outcome_model=Ridge(), cv=2)
    with pytest.warns(InferenceWarning, match="None of the effects reaches.*larger"):
        curve = power_curve(model, experiment(), "y", 0.01, n_draws=5)
    assert np.isnan(curve.minimum_detectable)


def test_chances_that_vary_need_strata():
    data = experiment().eval("e = 0.5 - 0.25 * (x > 0)")
    data["d"] = np.random.default_rng(1).random(1000) < data["e"]
    model = skdid.DoublyRobustATE(treatment="d", covariates="x", propensity="e")
    with pytest.raises(SkdidError, match=r"'e' varies.*Name it in strata"):
        power_curve(model, data, "y", 1, n_draws=5)
    assert power_curve(model, data, "y", 1, strata="e", n_draws=5).table["power"].item() == 1


def test_few_assignments_are_flagged(data):
    model = skdid.WithinFE(**TWO_WAY, cov_type="CR2")
    with pytest.warns(InferenceWarning, match="only 4 possible assignments"):
        power_curve(model, data.eval("half = unit < 4"), "y", 1, strata="half")


def test_an_effect_in_the_data_is_flagged():
    data = experiment().eval("y = y + d")
    with pytest.warns(DataWarning, match="seems to hold an effect"):
        power_curve(skdid.WithinFE(covariates="d"), data, "y", 1, n_draws=5)


def test_a_test_that_rejects_too_often_is_flagged_and_the_advice_works():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(20), 5)
    data = pd.DataFrame({"g": group, "d": group < 2, "y": rng.normal(size=20)[group]})
    model = skdid.WithinFE(covariates="d", cluster="g")
    with pytest.warns(InferenceWarning, match="power is overstated.*jackknife_df"):
        assert power_curve(model, data, "y", 1).size > 0.15
    assert power_curve(model.set_params(cov_type="jackknife_df"), data, "y", 1).size < 0.075


@pytest.mark.filterwarnings("ignore::skdid.exceptions.InferenceWarning")
def test_refusals(data):
    linear = skdid.WithinFE(**TWO_WAY)
    classifier = skdid.DoublyRobustATE(
        treatment="ever", covariates="x", outcome_model=LogisticRegression(), cv=2
    )
    events = skdid.TwoWayEventStudy(**TIMING)
    for model, rows, options, message in (
        (linear, data, {"effects": []}, "effects is empty"),
        (linear, data, {"effects": [1, np.nan]}, "Each of effects must be a number"),
        (linear, data, {"power": 1}, "power must be a number"),
        (linear, data, {"strata": "ever"}, "no other assignment"),
        (classifier, data.eval("y = y > 0"), {}, "no longer binary.*Use a regressor"),
        (linear, assigned(data, [0]), {}, "has no p-value"),
        (events, data, {"term": "event_time=-2"}, "does not move 'event_time=-2'"),
        (skdid.PoissonFE(**TWO_WAY), data.eval("y = abs(y)"), {}, "linear in the treatment"),
        (skdid.TSLS(endog="x", instruments="ever", covariates=[]), data, {}, "take up treatment"),
    ):
        with pytest.raises(SkdidError, match=message):
            power_curve(model, rows, "y", **{"effects": 1} | options)


def test_the_picture(data):
    model = skdid.WithinFE(**TWO_WAY, cov_type="CR2")
    display = PowerCurveDisplay.from_estimator(model, data, "y", [2, 1], n_draws=9, random_state=0)
    _, line, point = display.ax_.lines
    result = display.result
    points = [[0, result.size], *result.table[["effect", "power"]].to_numpy()[::-1]]
    assert_allclose(line.get_xydata(), points)
    assert_allclose(point.get_xydata(), [[result.minimum_detectable, 0.8]])
    plt.close(display.figure_)
