"""Fits of every kind, and what a user can get from them. It runs under any release of skdid.

`python stored_fits.py save FILE` pickles the fits beside their output. `check FILE` opens the file
in a process that has not imported skdid, and compares.
"""

import pickle
import sys
import warnings

import numpy as np
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

VARIANTS = [
    ("WithinFE", {"cov_type": "CR2"}),
    ("WithinFE", {"cov_type": "jackknife_df"}),
    ("WithinFE", {"cov_type": "bootstrap", "n_bootstrap": 5, "covariates": "kind"}),
    ("TwoStageDiD", {"second_stage": ["treated"]}),
    ("TwoStageDiD", {"second_stage": "cohort", "time": "date", "cohort": "start"}),
    ("TwoStageDiD", {"second_stage": "event_study", "outcome_model": Ridge(), "cov_type": "none"}),
    ("TSLS", {"first_stage_model": Ridge(), "variance_model": Ridge()}),
    ("DoublyRobustATE", {"propensity_model": LogisticRegression(), "random_state": 0}),
    ("DifferenceInDifferences", {"unit": "pair", "post": "second"}),
]


def later_variants(skdid):
    """Variants that the first release lacks."""
    if not hasattr(skdid, "PoissonFE"):
        return []
    return [
        ("WithinFE", {"covariates": "~ kind * center(x0)", "absorb_slopes": {"unit": "time"}}),
        ("WithinFE", {"cluster": None, "cov_type": skdid.NeweyWest("time", "unit")}),
        ("DoublyRobustATE", {"treatment": "region", "control": 0, "outcome_covariates": "x0"}),
        ("DoublyRobustLATE", {"treatment": "coin"}),
    ]


def tuning_variants(skdid):
    """Variants that the first two releases lack."""
    if not hasattr(skdid.model_selection, "NuisanceSearchCV"):
        return []
    return [
        ("DoublyRobustATE", {"propensity": 0.5, "trim": 0.1}),
        ("CallawaySantAnna", {"covariates": ["x0"], "trim": 0.005}),
    ]


def make_fits():
    """Return triples of a fitted model, X and y; and some results of functions."""
    import skdid
    from skdid.metrics import neg_untreated_mse
    from skdid.model_selection import UntreatedKFold
    from tests.cases import SPECIFICATIONS, make_case

    fits = []
    for name, options in [
        *((name, {}) for name in SPECIFICATIONS),
        *VARIANTS,
        *later_variants(skdid),
        *tuning_variants(skdid),
    ]:
        model, X, y = make_case(name)
        month = np.datetime64("2020-01")
        X = X.assign(
            kind=X["coin"].astype("category"),
            pair=X["unit"] * 9 + X["time"] // 2,
            second=X["time"] % 2,
            date=(month + X["time"].to_numpy()).astype("M8[s]"),
            start=(month + X["cohort"].replace(0, 99).to_numpy(int)).astype("M8[s]"),
        )
        fits.append((model.set_params(**options).fit(X, y), X, y))
    model, X, y = make_case("TwoStageDiD")
    roles = {"unit": "unit", "time": "time", "cohort": "cohort"}
    narrow = X[[*roles, "x0"]]
    pipeline = skdid.covariate_pipeline(StandardScaler(), skdid.TwoStageDiD(**roles))
    cv = UntreatedKFold(2, **roles, random_state=0)
    search = GridSearchCV(pipeline, {"model__anticipation": [0]}, cv=cv, scoring=neg_untreated_mse)
    fits.append((search.fit(narrow, y), narrow, y))
    if tuning_variants(skdid):
        ate, X_ate, y_ate = make_case("DoublyRobustATE")
        search = skdid.model_selection.NuisanceSearchCV(ate, {"outcome_model": [None]})
        fits.append((search.fit(X_ate, y_ate), X_ate, y_ate))
    results = [
        skdid.wild_cluster_test(model, X, y, n_bootstrap=99),
        skdid.cluster_diagnostics(model, X, y),
        skdid.pretrend_test(model, X, y),
        skdid.anderson_rubin_test(*make_case("TSLS")),
        skdid.design_variance(y, y + 1, X["unit"], cluster_share=1, unit_share=0.5),
    ]
    if hasattr(skdid, "EffectLearner"):
        ate, X_ate, y_ate = make_case("DoublyRobustATE")
        for final_model in (None, Ridge()):
            fits.append((skdid.EffectLearner(ate, final_model).fit(X_ate, y_ate), X_ate, y_ate))
        results.append(skdid.evaluate_targeting(ate, X_ate, y_ate, "x0"))
        results.append(skdid.power_curve(model, X, y, [1], n_draws=3, random_state=0))
    if hasattr(skdid, "marginal_effects"):
        linear, X, y = make_case("WithinFE")
        results.append(skdid.marginal_effects(linear.set_params(cov_type="CR2"), X, y))
        results.append(skdid.balance_table(X, "coin", ["x0", "x1"]))
    return fits, results


def output(model, X, y):
    import skdid

    statistics = ["estimate", "std_error", "df", "p_value", "ci_low", "ci_high"]
    return [skdid.compare([model], statistics).to_numpy(), model.predict(X), model.score(X, y)]


def save(path):
    fits, results = make_fits()
    with open(path, "wb") as file:
        pickle.dump((fits, [output(*fit) for fit in fits], results, repr(results)), file)


def check(path):
    with open(path, "rb") as file:
        fits, expected, results, text = pickle.load(file)
    import skdid

    assert repr(results) == text
    for (model, X, y), stored in zip(fits, expected, strict=True):
        for now, then in zip(output(model, X, y), stored, strict=True):
            np.testing.assert_allclose(now, then, rtol=1e-9)
        final = getattr(model, "best_estimator_", getattr(model, "estimator_", model))
        final = final[-1] if isinstance(final, Pipeline) else final
        assert type(final).__name__ in skdid.report(model)
        assert "tabular" in skdid.make_table([model])
        terms = final.coef_names_[:2]
        assert np.isnan(final.wald_test(terms).p_value) == np.isnan(final.df_[:2]).any()
        if isinstance(final.cov_type, str):  # A fit with a kernel has no bootstrap.
            again = skdid.bootstrap(model, X, y, n_bootstrap=2).estimates
            np.testing.assert_allclose(again.iloc[: len(final.coef_)], final.coef_, rtol=1e-7)
        assert model.fit(X, y) is model
    print(f"{len(fits)} fits opened")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"save": save, "check": check}[sys.argv[1]](sys.argv[2])
