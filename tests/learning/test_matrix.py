"""Every slot for a learner, times kinds of learner, weights, clusters, routing and container."""

from inspect import signature
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose

import skdid
from skdid._utils.params import draw_seed
from skdid.exceptions import ParameterError
from tests.cases import linear_residual, with_labels
from tests.learning.kinds import KINDS, ClassifierByHand, Kinds, RegressorByHand

pytestmark = pytest.mark.filterwarnings(
    "ignore::skdid.exceptions.SkdidWarning", "ignore:.*(feature names|only be used for the calib)"
)

ADJUSTED = {"covariates": ["x0", "x1"], "cv": 2}
CELLS = ADJUSTED | {"group": "side", "post": "late", "method": "dr"}
IV = {"endog": "d", "instruments": ["z0", "z1"], "covariates": ["x0"], "cv": 2}
GMM = IV | {"residual": linear_residual, "start": [0, 0, 0]}
LATE = ADJUSTED | {"treatment": "took", "instrument": "coin"}
STAGGERED = {"unit": "unit", "time": "time", "cohort": "cohort", "covariates": ["x0", "x1"]}
SLOTS = {
    "DoublyRobustATE propensity_model": ADJUSTED | {"treatment": "coin"},
    "DoublyRobustATE outcome_model": ADJUSTED | {"treatment": "coin"},
    "DoublyRobustLATE propensity_model": LATE,
    "DoublyRobustLATE outcome_model": LATE,
    "DoublyRobustLATE treatment_model": LATE,
    "PartiallyLinear outcome_model": ADJUSTED | {"treatment": "d"},
    "PartiallyLinear treatment_model": ADJUSTED | {"treatment": ["d", "coin"]},
    "PartiallyLinear instrument_model": ADJUSTED | {"treatment": "d", "instruments": "z0"},
    "DifferenceInDifferences propensity_model": CELLS,
    "DifferenceInDifferences outcome_model": CELLS | {"unit": "pair"},
    "TwoStageDiD outcome_model": STAGGERED | {"cov_type": "none"},
    "CallawaySantAnna propensity_model": STAGGERED | {"cv": 2},
    "CallawaySantAnna outcome_model": STAGGERED | {"cv": 2, "panel": False},
    "TSLS first_stage_model": IV,
    "TSLS variance_model": IV,
    "NonlinearGMM first_stage_model": GMM,
    "NonlinearGMM variance_model": GMM,
}
SEVERAL_TARGETS = (
    "PartiallyLinear treatment_model",
    "CallawaySantAnna outcome_model",
    "NonlinearGMM first_stage_model",
)
CONTAINERS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "array": lambda d: d.to_numpy(float),
}
SETTINGS = list(product([False, True], CONTAINERS))


def make_data():
    rng, unit, time = np.random.default_rng(0), np.arange(320) // 4, np.arange(320) % 4 + 1
    x0, x1, z0, z1, v, e = rng.normal(size=(6, 320))
    data = pd.DataFrame({"d": z0 + z1 + v, "x0": x0, "x1": x1, "z0": z0, "z1": z1})
    data = data.assign(unit=unit, time=time, state=unit // 2, cohort=3 * (unit % 2), side=unit % 2)
    data = data.assign(pair=np.arange(320) // 2, late=(time + 1) % 2, coin=1 * (x0 / 2 + v > 0))
    data["took"] = 1 * (2 * data["coin"] + z0 > 1)
    return data, data["d"] + x0 + 0.3 * x1 + v + e, rng.uniform(0.2, 4, 160).repeat(2)


def run_cells(slot, kind, weighted, clustered, settings):
    (name, parameter), (data, y, weights) = slot.split(), make_data()
    weights, options = weights if weighted else None, SLOTS[slot] | {"random_state": 0}
    options["cluster"] = "state" if clustered else None
    iv, classifies = "endog" in options, parameter == "propensity_model"
    learner, recipe = getattr(Kinds(classifies, draw_seed(0), 2 + iv), kind)()

    def fit(learner, container=None):
        model, X = getattr(skdid, name)(**options), data
        if container == "array":
            model = with_labels(model, {label: j for j, label in enumerate(data)})
        X = CONTAINERS[container](data) if container else data
        return model.set_params(**{parameter: learner}).fit(X, y.to_numpy(), weights)

    refusal = None
    if kind == "without_weights" and weighted:
        refusal = r"KNeighbors\w+ does not accept sample_weight"
    elif kind == "frozen" and slot in SEVERAL_TARGETS:
        refusal = f"A frozen {parameter} predicts one thing"
    if refusal:
        for routing, container in settings:
            with (
                sklearn.config_context(enable_metadata_routing=routing),
                pytest.raises(ParameterError, match=refusal),
            ):
                fit(learner, container)
        return
    groups = data.get(options["cluster"] or options.get("unit"), data.index.to_series())
    clusters = pd.Series(groups.to_numpy(), data["z0" if iv else "x0"])
    expected = fit((ClassifierByHand if classifies else RegressorByHand)(recipe, clusters))
    for routing, container in settings:
        with sklearn.config_context(enable_metadata_routing=routing):
            model = fit(learner, container)
        # The order of sums differs between a frame and an array, and boosters work in float32.
        assert_allclose(model.coef_, expected.coef_, rtol=1e-6, err_msg=f"{routing} {container}")
        assert_allclose(model.stderr_, expected.stderr_, rtol=1e-5)


CELL_GROUPS = list(product(SLOTS, KINDS, [False, True], [False, True]))
SAMPLE = np.random.default_rng(0).choice(len(CELL_GROUPS), 45, replace=False)


@pytest.mark.sampled
@pytest.mark.parametrize("number", SAMPLE)
def test_a_sample_of_cells(number):
    run_cells(*CELL_GROUPS[number], [SETTINGS[number % len(SETTINGS)]])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_with_weights_and_clusters(kind):
    for slot in list(SLOTS)[:2]:
        run_cells(slot, kind, True, True, [SETTINGS[len(kind + slot) % len(SETTINGS)]])


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("slot", "kind"), list(product(SLOTS, KINDS)))
def test_every_kind_in_every_slot(slot, kind, weighted):
    """A pair's two cases cover clusters and none, routing off and on, and every container."""
    turn = list(SLOTS).index(slot) + len(kind)
    clustered = bool((turn + weighted) % 2)
    containers = np.roll(list(CONTAINERS), turn // 2 + 2 * weighted)
    run_cells(slot, kind, weighted, clustered, [(False, containers[0]), (True, containers[1])])


@pytest.mark.sampled
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_as_the_final_model(kind, routing):
    data, y, weights = make_data()
    # A learner gets weights with a mean of one.
    weights = None if kind == "without_weights" else weights / weights.mean()
    cluster = "state" if kind.endswith("by_group") else None
    model = skdid.DoublyRobustATE(treatment="coin", cluster=cluster, random_state=0, **ADJUSTED)
    learner, recipe = getattr(Kinds(False, draw_seed(0), 2), kind)()
    with sklearn.config_context(enable_metadata_routing=routing):
        found = skdid.EffectLearner(model, learner).fit(data, y, weights).predict(data)
    scores = np.asarray(skdid.effect_scores(model, data, y, sample_weight=weights))
    X, groups = data[["x0", "x1"]].to_numpy(), np.asarray(data.get(cluster, data.index))
    expected = recipe(X.copy(), scores, weights, groups).predict(X)
    # Boosters work in float32.
    assert_allclose(found, expected, atol=1e-6 * scores.std())


def test_every_slot_is_in_the_matrix():
    classes = [getattr(skdid, name) for name in skdid.__all__]
    slots = {
        f"{kind.__name__} {parameter}"
        for kind in classes
        if hasattr(kind, "fit")
        for parameter in signature(kind).parameters
        if parameter.endswith("_model")
    }
    assert slots == {*SLOTS, "EffectLearner final_model"}
