"""
A specification curve
=====================

Report every defensible specification, not the best-looking one. Castle-doctrine data.
"""

from causaldata import castle

from skdid import TwoStageDiD, specification_curve
from skdid.reporting import SpecificationCurveDisplay

data = castle.load_pandas().data
in_2000 = data.filter(regex=r"^r2000\d$").groupby(data["sid"]).transform("max")
data["region"] = in_2000.idxmax(axis=1)

grid = {
    "covariates": [[], ["unemployrt", "poverty"], ["unemployrt", "poverty", "l_police"]],
    "absorb": [["sid", "year"], ["sid", ("region", "year")]],
    "anticipation": [0, 1],
}
model = TwoStageDiD(unit="sid", time="year", treatment="post")
curve = specification_curve(model, grid, data, data["l_homicide"], same_sample=True)
print(curve[["estimate", "ci_low", "ci_high", "n_obs"]].describe().round(3))

SpecificationCurveDisplay(curve).plot().figure_.savefig("specification_curve.png", dpi=150)
print("Saved specification_curve.png")
