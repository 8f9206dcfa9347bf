"""
A paper's main table
====================

A paper's main table on castle-doctrine laws. The data is from Cheng and Hoekstra (2013).
"""

from pathlib import Path

from causaldata import castle

from skdid import PoissonFE, WithinFE, compare, make_table
from skdid.reporting import CoefficientDisplay

data = castle.load_pandas().data.rename(columns={"sid": "state"})
shared = {"absorb": ["state", "year"], "cluster": "state", "cov_type": "jackknife_df"}
trends = {"absorb_slopes": {"state": "year"}, **shared}
controls = "~ post * center(poverty) + unemployrt + l_police"

models = {
    "Plain": WithinFE(covariates="post", **shared).fit(data, "l_homicide"),
    "Weighted": WithinFE(covariates="post", **shared).fit(data, "l_homicide", "popwt"),
    "Trends": WithinFE(covariates="post", **trends).fit(data, "l_homicide", "popwt"),
    "Controls": WithinFE(covariates=controls, **trends).fit(data, "l_homicide", "popwt"),
    "Poisson": PoissonFE(covariates="post", **trends).fit(data, "homicide", "popwt"),
}
print(compare(models).round(3))
labels = {"post": "Castle law", "l_homicide": "Log homicide rate", "homicide": "Rate"}
Path("table.tex").write_text(make_table(models, "latex", {"labels": labels}), encoding="utf-8")
print("Saved table.tex")

CoefficientDisplay.from_estimator(models, terms=["post"]).figure_.savefig("main_table.png", dpi=150)
print("Saved main_table.png")
