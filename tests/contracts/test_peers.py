"""Agreement with other packages, whose results reference/make_references.py stored."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression, Ridge

import skdid
from tests.samples import NHEFS, WAGE, load_card, load_nhefs, load_wages, nhefs_folds

PEERS = json.loads((Path(__file__).parents[1] / "reference" / "peers.json").read_text())
TWO_WAY = {"absorb": ["nr", "year"], "covariates": WAGE}
PANEL = {"unit": "nr", "time": "year"}
IV = {
    "endog": "educ",
    "instruments": ["nearc4", "nearc2", "momdad14"],
    "covariates": ["exper", "black"],
}


def check(name, model, *more, at=0, rtol=1e-7):
    assert_allclose([model.coef_[at], model.stderr_[at], *more], PEERS[name], rtol=rtol)


@pytest.fixture(scope="module")
def wages():
    return load_wages()


def test_two_way_clusters(wages):
    model = skdid.WithinFE(**TWO_WAY, cluster=["nr", "occupation"])
    check("two-way clusters", model.fit(wages, wages["lwage"], wages["hours"]))


@pytest.mark.filterwarnings("ignore:The errors of lwage are too skewed")
def test_weighted_leverage_corrections(wages):
    few = wages.query("nr < 1000")
    for cov_type in ("HC2", "HC3"):
        check(
            cov_type,
            skdid.WithinFE(**TWO_WAY, cov_type=cov_type).fit(few, few["lwage"], few["hours"]),
        )
    model = skdid.WithinFE(**TWO_WAY, cov_type="CR2", cluster="year").fit(
        few, few["lwage"], few["hours"]
    )
    check("CR2 across units", model, model.df_[0])


@pytest.mark.parametrize(
    ("name", "model"),
    [
        (
            "first differences",
            skdid.FirstDifference(**PANEL, covariates=WAGE, fit_intercept=False, cov_type="CR0"),
        ),
        ("random effects", skdid.RandomEffects(unit="nr", covariates=WAGE, cov_type="CR0")),
        (
            "one-step difference GMM",
            skdid.ArellanoBond(**PANEL, covariates="union", steps=1, max_lag=4, collapse=True),
        ),
        ("two-stage", skdid.TwoStageDiD(**PANEL, cohort="cohort", covariates="expersq")),
    ],
)
def test_unbalanced_panels(wages, name, model):
    data = wages.query("cohort != 1980") if name == "two-stage" else wages
    check(name, model.fit(data, data["lwage"]))


def test_the_clustered_conditional_logit(wages):
    best = wages["lwage"] == wages.groupby("nr")["lwage"].transform("max")
    model = skdid.ConditionalLogit(
        group="nr", covariates=["union", "married"], cluster="educ", cov_type="CR0"
    )
    check("clustered conditional logit", model.fit(wages, best))


def test_liml_and_gmm():
    card = load_card()
    check("Fuller", skdid.LIML(**IV, fuller=1, cov_type="HC0").fit(card, card["lwage"]))
    for name, options in (
        ("iterated GMM", {"steps": "iterate", "cov_type": "HC0"}),
        ("clustered GMM", {"cluster": "age", "cov_type": "CR0"}),
    ):
        model = skdid.IVGMM(**IV, **options).fit(card, card["lwage"])
        check(name, model, model.overid_test_.statistic)

    def residual(y, X, theta):
        return np.exp(y - 6 - theta[0] - theta[1] * (X["educ"] - 13)) - 1

    model = skdid.NonlinearGMM(
        residual=residual, start=[0, 0], instruments="nearc4", covariates=[], cov_type="HC0"
    )
    check("nonlinear GMM", model.fit(card, card["lwage"]), at=1)


@pytest.mark.parametrize(("estimand", "name"), [("ate", "IRM ATE"), ("att", "IRM ATTE")])
def test_doubleml_with_the_same_folds_and_learners(estimand, name):
    data = load_nhefs()
    model = skdid.DoublyRobustATE(
        treatment="qsmk",
        covariates=NHEFS,
        propensity_model=LogisticRegression(solver="newton-cholesky", tol=1e-10),
        outcome_model=Ridge(),
        estimand=estimand,
        cv=nhefs_folds(),
        cov_type="HC0",
    )
    check(name, model.fit(data, data["wt82_71"]))
