"""A fit on a Dask frame equals the fit in memory, however the frame is split."""

import warnings

import numpy as np
import pytest

from skdid import TSLS, ConditionalLogit, DoublyRobustATE, TwoStageDiD, WithinFE
from skdid._data.partitioned import layout
from skdid.exceptions import SkdidWarning
from tests.partitioned.frames import assert_close, assert_same_fit, split

X = ["x0", "x1", "region"]
TWO_WAY = {"absorb": ["name", "time"], "covariates": ["treated", *X]}
IV = {"endog": "w", "instruments": ["z0", "z1"], "covariates": X}
DID = {"unit": "name", "time": "time", "cohort": "cohort", "covariates": X}
ONSET = DID | {"cohort": None, "treatment": "treated"}
LOGIT = {"group": "name", "covariates": X}
ATE = {"treatment": "d", "covariates": X}
DRAWS = {"cov_type": "bootstrap", "n_bootstrap": 19, "random_state": 0}

MAIN = {
    "within": WithinFE(**TWO_WAY, cluster="name"),
    "tsls": TSLS(**IV, absorb=["name", "time"], cluster="state"),
    "two-stage": TwoStageDiD(**ONSET, aggregate="event_study", horizon=3),
    "logit": ConditionalLogit(**LOGIT, cluster="state"),
    "ate": DoublyRobustATE(**ATE, cluster="name"),
}
OTHERS = {
    "ols": WithinFE(covariates=X),
    "no constant": WithinFE(covariates=X, fit_intercept=False, cov_type="iid"),
    "small effects": WithinFE(absorb=["state", "time"], covariates=X, cluster="name"),
    "nested effects": WithinFE(absorb=["time", "state", "name"], covariates=X, cov_type="HC0"),
    "interaction": WithinFE(absorb=["name", ("state", "time")], covariates=X, cluster="state"),
    "large interaction": WithinFE(absorb=[("name", "treated"), "time"], covariates=X),
    "two-way": WithinFE(**TWO_WAY, cluster=["name", "time"]),
    "three-way": WithinFE(**TWO_WAY, cluster=["state", "time", "arm"], cov_type="CR0"),
    "collinear": WithinFE(absorb=["name", "time"], covariates=["x0", "cohort", "time", "state"]),
    "formula": WithinFE(absorb="name", covariates="~ x0 * region + C(time) + log(x1 - 999990)"),
    "product": WithinFE(absorb="name", covariates=["x0", ("region", "arm")]),
    "jackknife": WithinFE(**TWO_WAY, cluster="name", cov_type="jackknife_df"),
    "coarse jackknife": WithinFE(**TWO_WAY, cluster="state", cov_type="jackknife"),
    "bootstrap": WithinFE(absorb=["name", "time"], covariates="x0", cluster="name", **DRAWS),
    "refits": WithinFE(**TWO_WAY, cluster="state", **DRAWS),
    "iv iid": TSLS(**IV, cov_type="iid"),
    "iv two": TSLS(endog=["w", "x0"], instruments=["z0", "z1", "d"], covariates=[], absorb="name"),
    "iv bootstrap": TSLS(**IV | {"covariates": []}, absorb="name", cluster="name", **DRAWS),
    "static": TwoStageDiD(**DID),
    "cohort": TwoStageDiD(**DID, aggregate="cohort", cluster="state", cov_type="CR1"),
    "calendar": TwoStageDiD(**ONSET, aggregate="calendar", cov_type="HC1"),
    "cells": TwoStageDiD(**DID, aggregate="cells", anticipation=1),
    "all rows": TwoStageDiD(**DID, first_stage="all", cluster=["name", "time"]),
    "own columns": TwoStageDiD(**DID, second_stage=[("treated", "arm")]),
    "coarse effects": TwoStageDiD(**ONSET, absorb=["cohort", "time"], aggregate="event_study"),
    "did jackknife": TwoStageDiD(**DID, aggregate="cohort", cov_type="jackknife_df"),
    "did bootstrap": TwoStageDiD(**DID | {"covariates": "x0"}, cluster="state", **DRAWS),
    "logit iid": ConditionalLogit(**LOGIT),
    "penalty": ConditionalLogit(**LOGIT, alpha=0.5, cov_type="HC1"),
    "wls": DoublyRobustATE(**ATE, method="wls", cluster=["state", "time"]),
    "ipw": DoublyRobustATE(**ATE, method="ipw", estimand="att", clip=0.3),
    "regression": DoublyRobustATE(**ATE, method="regression", outcome_covariates="x0"),
    "trim": DoublyRobustATE(**ATE, trim=0.3, estimand="att"),
    "known": DoublyRobustATE(**ATE, propensity=0.5, trim=0.1),
    "arms": DoublyRobustATE(treatment="arm", control="b", covariates=X),
}


def outcome_of(model, weighted):
    y = {TSLS: "y_iv", ConditionalLogit: "chose"}.get(type(model), "y")
    return y, ("unit_weight" if y == "chose" else "weight") if weighted else None


def compare(model, data, how, weighted):
    y, weights = outcome_of(model, weighted)
    frame = split(data, how)
    # Effects that fall into separate components have no one normalisation, but their sums do.
    loose = ["fixed_effects_"] * (model is OTHERS["interaction"])
    if model is OTHERS["known"]:  # It is wrong for this data, which only a fit in memory checks.
        loose = ["The known propensity"]
    small, large = assert_same_fit(model, data, frame, y, weights, loose)
    with warnings.catch_warnings(action="ignore", category=SkdidWarning):
        assert_close(large.predict(data), small.predict(data), "predict")
    assert np.isfinite(large.stderr_).any()


@pytest.mark.sampled
@pytest.mark.parametrize(
    "how",
    [
        "unit",
        "period",
        "random",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("hashed", "cut")),
    ],
)
@pytest.mark.parametrize("name", MAIN)
def test_any_split_gives_the_fit_in_memory(data, name, how):
    compare(MAIN[name], data, how, weighted=how in ("unit", "random"))


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_options_give_the_fit_in_memory(data, name):
    compare(OTHERS[name], data, "unit", weighted=True)


@pytest.mark.slow
@pytest.mark.parametrize("few_ids", [20, 1000])
@pytest.mark.parametrize(("how", "weighted"), [("period", True), ("random", False), ("cut", False)])
@pytest.mark.parametrize("name", OTHERS)
def test_options_on_other_splits(data, monkeypatch, name, how, weighted, few_ids):
    monkeypatch.setattr(layout, "FEW_IDS", few_ids)
    compare(OTHERS[name], data, how, weighted)
