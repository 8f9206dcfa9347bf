"""Confounded designs for the estimators that take learners, and learners that suit them or not.

The effect is the same for everyone. A logit is the true model of treatment, and a line that of the
outcome, so any fault is that of the learner or of the Pipeline around it.
"""

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
)
from sklearn.linear_model import Lasso, LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import skdid
from tests.generated.design import Design, chance, effects_of, pick

EFFECT = 2.0
COVARIATES = ["x0", "x1", "x2"]
#: For each estimator, its learners of a binary column, and those of a continuous one.
SLOTS = {
    "DoublyRobustATE": (["propensity_model"], ["outcome_model"]),
    "DoublyRobustLATE": (["propensity_model", "treatment_model"], ["outcome_model"]),
    "PartiallyLinear": (["treatment_model"], ["outcome_model"]),
    "DifferenceInDifferences": (["propensity_model"], ["outcome_model"]),
    "CallawaySantAnna": (["propensity_model"], ["outcome_model"]),
    "TSLS": ([], ["first_stage_model"]),
}


def draw(name, rng, scale):
    """Draw a design whose learners are well calibrated."""
    data = draw_units(rng)
    params = {"covariates": COVARIATES, "cluster": pick(rng, None, "state")}
    params |= {"cv": pick(rng, 2, 3), "random_state": 0}
    if name in ("DifferenceInDifferences", "CallawaySantAnna"):
        roles, data = over_time(name, rng, data)
    else:
        roles, data = cross_section(name, rng, data)
    binary, continuous = SLOTS[name]
    params |= {slot: good_classifier(rng) for slot in binary}
    params |= {slot: good_regressor(rng) for slot in continuous}
    model = getattr(skdid, name)(**params, **roles)
    return Design(model, data, weights=pick(rng, None, None, "w"))


def draw_units(rng):
    n = rng.integers(800, 2500)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=COVARIATES)
    data = data.assign(unit=np.arange(n), state=np.arange(n) // pick(rng, 5, 20))
    index = pick(rng, -2, -1, 0, 1) + pick(rng, 0, 0.5, 1) * (data["x0"] - data["x1"] / 2)
    return data.assign(
        chosen=1 * (rng.random(n) < expit(index)),
        confounding=pick(rng, 0, 1, 2) * (data["x0"] + data["x2"] / 2),
        w=np.exp(effects_of(rng, data["unit"]) / 3),
    )


def cross_section(name, rng, data):
    error = rng.normal(size=len(data))
    if name == "TSLS":
        z = rng.normal(size=len(data))
        data = data.assign(z=z, d=z + data["x0"] + error / 2 + rng.normal(size=len(data)))
        roles = {"endog": "d", "instruments": "z"}
    elif name == "DoublyRobustLATE":
        data = data.assign(d=data["chosen"] * (error + rng.normal(size=len(data)) > -1))
        roles = {"treatment": "d", "instrument": "chosen"}
    else:
        data = data.assign(d=data["chosen"])
        roles = {"treatment": "d"}
    if name == "DoublyRobustATE":
        roles |= {"estimand": pick(rng, "ate", "att"), "method": pick(rng, "aipw", "aipw", "wls")}
    return roles, data.assign(y=5 + EFFECT * data["d"] + data["confounding"] + error)


def over_time(name, rng, units):
    n_periods = 2 if name == "DifferenceInDifferences" else 3
    start = rng.integers(1, n_periods, len(units))
    units = units.assign(cohort=np.where(units["chosen"], start, np.nan))
    data = units.merge(pd.DataFrame({"time": range(n_periods)}), how="cross")
    y = effects_of(rng, data["unit"]) + data["time"] * (1 + data["confounding"])
    y += EFFECT * (data["time"] >= data["cohort"]) + rng.normal(size=len(data))
    if name == "DifferenceInDifferences":
        roles = {"group": "chosen", "post": "time", "unit": "unit", "method": "dr"}
    else:
        roles = {"unit": "unit", "time": "time", "cohort": "cohort"}
        roles["control"] = pick(rng, "never", "not_yet")
    return roles, data.assign(y=y)


#: Small enough to be quick, and to learn little noise.
BOOSTING = {"max_iter": 25, "max_depth": 2, "min_samples_leaf": 40}


def good_classifier(rng):
    return pick(
        rng,
        LogisticRegression(),
        make_pipeline(StandardScaler(), LogisticRegression(C=10)),
        CalibratedClassifierCV(LogisticRegression(class_weight="balanced"), cv=2),
        Untagged(LogisticRegression()),
        HistGradientBoostingClassifier(**BOOSTING) if chance(rng, 0.3) else LogisticRegression(),
    )


def good_regressor(rng):
    return pick(
        rng,
        LinearRegression(),
        Ridge(),
        LassoCV(cv=2),
        Untagged(Ridge()),
        make_pipeline(SplineTransformer(n_knots=2, degree=2, extrapolation="linear"), Ridge(0.1)),
    )


def bad_classifier(rng):
    return pick(
        rng,
        LogisticRegression(class_weight="balanced"),
        LogisticRegression(class_weight={0: 1, 1: 5}),
        LogisticRegression(C=1e-5),
        HistGradientBoostingClassifier(class_weight="balanced", **BOOSTING),
        DecisionTreeClassifier(),
        RandomForestClassifier(15, min_samples_leaf=2),
        DummyClassifier(),
        Undersampled(),
        HardLabels(),
    )


def bad_regressor(rng):
    return pick(
        rng,
        LinearRegression(fit_intercept=False),
        Ridge(1e6),
        Lasso(10),
        DecisionTreeRegressor(),
        HistGradientBoostingRegressor(loss="quantile", quantile=0.8, max_iter=25),
        TransformedTargetRegressor(func=np.arcsinh, inverse_func=np.sinh),
    )


def shrunk_learners(rng, n_rows):
    """Return a classifier and a regressor whose slopes are shrunk by a third or more."""
    if chance(rng, 0.3):
        return DummyClassifier(), Lasso(10)
    if chance(rng, 0.3):
        slow = {"max_iter": 15, "learning_rate": 0.06, "max_depth": 3}
        return HistGradientBoostingClassifier(**slow), HistGradientBoostingRegressor(**slow)
    penalty = pick(rng, 0.3, 0.6) * n_rows
    return LogisticRegression(C=4 / penalty), Ridge(penalty)


class Untagged:
    """A wrapper from another library, which has no tags, and the same methods round any model."""

    def __init__(self, estimator):
        self.estimator = estimator

    def get_params(self, deep=True):
        return {"estimator": self.estimator}

    def set_params(self, **params):
        vars(self).update(params)
        return self

    def fit(self, X, y, sample_weight=None):
        self.estimator.fit(X, y, sample_weight=sample_weight)
        return self

    def predict(self, X):
        return self.estimator.predict(X)

    def predict_proba(self, X):
        return self.estimator.predict_proba(X)


class Undersampled(ClassifierMixin, BaseEstimator):
    """A logit on as many rows of one class as of the other."""

    def fit(self, X, y, sample_weight=None):
        size = np.bincount(y).min()
        rows = np.concatenate([np.flatnonzero(y == label)[:size] for label in (0, 1)])
        self.logit_ = LogisticRegression().fit(np.asarray(X)[rows], y[rows])
        self.classes_ = self.logit_.classes_
        return self

    def predict_proba(self, X):
        return self.logit_.predict_proba(np.asarray(X))


class HardLabels(ClassifierMixin, BaseEstimator):
    """A logit that gives all probability to its likelier class."""

    def fit(self, X, y, sample_weight=None):
        self.logit_ = LogisticRegression().fit(X, y, sample_weight=sample_weight)
        self.classes_ = self.logit_.classes_
        return self

    def predict_proba(self, X):
        return np.eye(2)[self.logit_.predict(X)]
