"""
A doubly robust effect
======================

How much weight do people gain by quitting smoking? NHEFS data, from Hernán and Robins (2020).
"""

from causaldata import nhefs_complete
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from skdid import DoublyRobustATE, subgroup_effects
from skdid.reporting import BalanceDisplay

data = nhefs_complete.load_pandas().data
covariates = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "wt71"]
X, y = data[["qsmk", *covariates]], data["wt82_71"]

boosting = {"max_depth": 2, "max_iter": 60, "learning_rate": 0.08}
model = DoublyRobustATE(
    treatment="qsmk",
    propensity_model=HistGradientBoostingClassifier(**boosting),
    outcome_model=HistGradientBoostingRegressor(**boosting),
    n_repeats=2,
    random_state=0,
).fit(X, y)

shown = ["estimate", "std_error", "ci_low", "ci_high"]
print("Effect in kg\n", model.summary()[shown].round(2), sep="")
print("\nMean gain\n", model.potential_outcomes_[shown].round(2), sep="")
print("\nOut-of-fold losses\n", model.losses_.round(3).to_string(), sep="")
print("\nBalance\n", model.balance_[["std_difference", "weighted_std_difference"]].round(2), sep="")
print("\nBy sex\n", subgroup_effects(model, X, y, "sex")[shown].round(2), sep="")

BalanceDisplay.from_estimator(model).figure_.savefig("smoking_and_weight.png", dpi=150)
print("Saved smoking_and_weight.png")
