"""
Quickstart
==========

Did castle-doctrine laws raise homicide rates? The data is from Cheng and Hoekstra (2013).
"""

import pandas as pd
from causaldata import castle
from sklearn.base import clone

from skdid import TwoStageDiD, WithinFE, pretrend_test
from skdid.reporting import EventStudyDisplay

data = castle.load_pandas().data
X, y = data[["sid", "year", "post"]], data["l_homicide"]

two_way = WithinFE(absorb=["sid", "year"], cluster="sid").fit(X, y)
two_stage = TwoStageDiD(unit="sid", time="year", treatment="post").fit(X, y)

table = pd.concat([two_way.summary(), two_stage.summary()])
table.index = ["Two-way fixed effects", "Two-stage"]
print("Effect on the log homicide rate, with 95% intervals clustered by state\n")
print(table[["estimate", "std_error", "ci_low", "ci_high"]].round(4))

# Few states reach the last event times, so the default intervals would be too short there.
events = clone(two_stage).set_params(aggregate="event_study", horizon=(-6, 3))
events.set_params(cov_type="jackknife_df").fit(X, y)
print(f"\nTest of no trend before the laws: p = {pretrend_test(events, X, y).p_value:.2f}")

display = EventStudyDisplay.from_estimator(events)
display.ax_.set(
    xlabel="Years since the law's first full year", ylabel="Effect on log homicide rate"
)
display.figure_.savefig("event_study.png", dpi=150)
print("\nSaved event_study.png")
