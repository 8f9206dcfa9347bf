"""One specification of each public estimator, on one data set."""

import numpy as np
import pytest

import skdid
from tests.samples import make_panel


def linear_residual(y, X, theta):
    """Find the regressors under any of the labels that the tests give them."""
    if not hasattr(X, "columns"):
        return y - theta[0] - X[:, :2].astype(float) @ theta[1:]
    return y - theta[0] - X[["d", "x0"] if "d" in X else X.columns[:2]].to_numpy(float) @ theta[1:]


IV = {"endog": "d", "instruments": ["z0", "z1"], "covariates": ["x0"], "cluster": "unit"}
PANEL = {"unit": "unit", "time": "time", "covariates": ["x0", "x1"]}
TIMING = PANEL | {"cohort": "cohort"}
CELLS = {"group": "side", "post": "late", "covariates": ["x0", "x1"], "cluster": "unit"}

BINARY = {"absorb": "time", "covariates": ["x0", "x1"], "cluster": "unit"}
CLASSIFIERS = ("ConditionalLogit", "LogitFE", "ProbitFE")

#: Each uses the ids in unit, and x0: as a covariate, if it takes any.
SPECIFICATIONS = {
    "WithinFE": {"absorb": ["unit", "time"], "covariates": ["x0", "treated"], "cluster": "state"},
    "TwoStageDiD": TIMING,
    "TwoWayEventStudy": TIMING | {"horizon": 2},
    "SunAbraham": TIMING | {"aggregate": "calendar"},
    "CallawaySantAnna": TIMING | {"control": "not_yet", "clip": 0},
    "SyntheticDiD": TIMING | {"cov_type": "jackknife"},
    "SwitchingDiD": {"unit": "unit", "time": "time", "treatment": "x0", "horizon": 2},
    "LocalProjectionDiD": PANEL | {"treatment": "treated", "horizon": 2},
    "TSLS": IV | {"absorb": ["unit", "time"]},
    "LIML": IV | {"fuller": 1},
    "IVGMM": IV,
    "JIVE": IV | {"absorb": "time"},
    "NonlinearGMM": IV | {"residual": linear_residual, "start": [0, 0, 0]},
    "DoublyRobustATE": {"treatment": "coin", "covariates": ["x0", "x1"], "cluster": "unit"},
    "DoublyRobustLATE": {
        "treatment": "took",
        "instrument": "coin",
        "covariates": ["x0", "x1"],
        "cluster": "unit",
    },
    "PartiallyLinear": {
        "treatment": "d",
        "covariates": ["x0", "x1"],
        "absorb": "unit",
        "cluster": "unit",
    },
    "DifferenceInDifferences": CELLS | {"method": "dr"},
    "TripleDifference": CELLS | {"eligible": "coin"},
    "ConditionalLogit": {"group": "unit", "covariates": ["x0", "x1"]},
    "PoissonFE": {"absorb": ["unit", "time"], "covariates": ["x0", "treated"], "cluster": "state"},
    "LogitFE": BINARY,
    "ProbitFE": BINARY | {"bias_correction": True},
    "FirstDifference": PANEL,
    "RandomEffects": {"unit": "unit", "covariates": ["x0", "x1"]},
    "DonaldLang": {"group": "unit", "group_covariates": "side", "covariates": ["x0", "x1"]},
    "ArellanoBond": PANEL | {"max_lag": 3, "collapse": True},
}


def make_case(name, seed=0):
    """Return the estimator, X and y. All numbers are exact in single precision."""
    data = make_panel(seed, n_units=48, missing_share=0).drop(columns="kind")
    z0, z1, v = np.random.default_rng(seed + 1).normal(size=(3, len(data)))
    data = data.assign(z0=z0, z1=z1, d=z0 + z1 + v, y=data["y"] + v)
    data = data.assign(
        coin=1 * (z0 + data["x0"] / 3 > 0), side=data["state"] % 2, late=1 * (data["time"] > 4)
    )
    if name == "DoublyRobustLATE":
        data["took"] = 1 * (2 * data["coin"] + v > 1)
    if name == "SwitchingDiD":
        data["x0"] = data["treated"] * (1.3 + data["unit"] % 2)
    data = data[["d", "x0", *data.columns.drop(["d", "x0"])]]
    floats = data.select_dtypes(float).columns
    data[floats] = data[floats].astype(np.float32).astype(float)
    y = data.pop("y")
    if name in CLASSIFIERS:
        y = 1 * (y > y.groupby(data["unit"]).transform("mean"))
    if name == "PoissonFE":
        y = np.exp(y / 4).astype(np.float32).astype(float)
    return getattr(skdid, name)(**SPECIFICATIONS[name]), data, y


def with_labels(estimator, labels):
    """Rewrite the estimator's roles for renamed columns."""

    def rename(value):
        if isinstance(value, list):
            return list(map(rename, value))
        return labels.get(value, value) if isinstance(value, str) else value

    return type(estimator)(**{k: rename(v) for k, v in estimator.get_params(deep=False).items()})


def require_covariates(name):
    if "covariates" not in SPECIFICATIONS[name]:
        pytest.skip(f"{name} takes no covariates.")
