"""Fits with many covariates take other paths than those with few."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from skdid import DoublyRobustATE, WithinFE
from skdid.datasets import make_staggered_panel

NAMES = [f"x{j}" for j in range(40)]


@pytest.fixture(scope="module")
def data():
    data = make_staggered_panel(100, 8, n_covariates=40, missing_share=0.1, random_state=0)
    data[NAMES] = (data[NAMES] + 3) * np.logspace(-3, 3, 40)
    rng = np.random.default_rng(0)
    return data.assign(w=rng.lognormal(size=len(data)), d=rng.integers(2, size=len(data)))


def test_absorbed_effects_and_trends_equal_dummies(data):
    model = WithinFE(absorb=["unit", "time"], absorb_slopes={"unit": "time"}, covariates=NAMES)
    units, periods = (pd.get_dummies(data[name]).to_numpy(float) for name in ("unit", "time"))
    scale, root = data[NAMES].std().to_numpy(), np.sqrt(data[["w"]].to_numpy())
    design = np.hstack([data[NAMES] / scale, units, periods, units * data[["time"]].to_numpy()])
    expected = np.linalg.lstsq(design * root, data["y"] * root[:, 0], rcond=1e-10)[0][:40]
    assert_allclose(model.fit(data, "y", "w").coef_ * scale, expected, atol=1e-9)


@pytest.mark.parametrize("gap", [1, 1e-5], ids=["well conditioned", "nearly collinear"])
def test_the_built_in_logit_equals_statsmodels(data, gap):
    rows = data.assign(x1=data["x0"] + gap * data["x1"])  # The columns span the same space.
    model = DoublyRobustATE(treatment="d", covariates=NAMES).fit(rows, "y")
    expected = sm.Logit(data["d"], sm.add_constant(data[NAMES])).fit(disp=0).predict()
    assert_allclose(model.propensity_, expected, atol=1e-8)
