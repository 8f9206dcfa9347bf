"""Write peers.json: results of other packages, which the tests compare with.

Needs the `bench` and `test` extras, and R with clubSandwich, estimatr, gmm, jsonlite, plm and
survival. Run it from the repository's root: python -m tests.reference.make_references
"""

import json
import subprocess
import tempfile
from importlib.metadata import version
from pathlib import Path

import doubleml
import pyfixest
from diff_diff import TwoStageDiD
from linearmodels import IVGMM, IVLIML, FirstDifferenceOLS
from sklearn.linear_model import LogisticRegression, Ridge

from tests.samples import NHEFS, WAGE, load_card, load_nhefs, load_wages, nhefs_folds

HERE = Path(__file__).parent
wages, card, nhefs = load_wages(), load_card(), load_nhefs()
found = {}

formula = f"lwage ~ {' + '.join(WAGE)} | nr + year"
fit = pyfixest.feols(formula, wages, vcov={"CRV1": "nr + occupation"}, weights="hours")
found["two-way clusters"] = [fit.coef()["union"], fit.se()["union"]]

panel = wages.set_index(["nr", "year"])
fit = FirstDifferenceOLS(panel["lwage"], panel[WAGE]).fit(
    cov_type="clustered", cluster_entity=True, debiased=False
)
found["first differences"] = [fit.params["union"], fit.std_errors["union"]]

parts = (
    card["lwage"],
    card[["exper", "black"]].assign(one=1),
    card["educ"],
    card[["nearc4", "nearc2", "momdad14"]],
)
fit = IVLIML(*parts, fuller=1).fit(cov_type="robust", debiased=False)
found["Fuller"] = [fit.params["educ"], fit.std_errors["educ"]]
fit = IVGMM(*parts).fit(iter_limit=100, tol=1e-16, cov_type="robust")
found["iterated GMM"] = [fit.params["educ"], fit.std_errors["educ"], fit.j_stat.stat]
fit = IVGMM(*parts, weight_type="clustered", clusters=card["age"]).fit(
    cov_type="clustered", clusters=card["age"]
)
found["clustered GMM"] = [fit.params["educ"], fit.std_errors["educ"], fit.j_stat.stat]

data = doubleml.DoubleMLData(nhefs, "wt82_71", "qsmk", NHEFS)
for score in ("ATE", "ATTE"):
    learners = Ridge(), LogisticRegression(solver="newton-cholesky", tol=1e-10)
    model = doubleml.DoubleMLIRM(data, *learners, score=score, draw_sample_splitting=False)
    model.set_sample_splitting(nhefs_folds()).fit()
    found[f"IRM {score}"] = [model.coef[0], model.se[0]]

fit = TwoStageDiD().fit(
    wages.query("cohort != 1980"), "lwage", "nr", "year", "cohort", covariates=["expersq"]
)
found["two-stage"] = [fit.overall_att, fit.overall_se]

with tempfile.TemporaryDirectory() as folder:
    wages.to_csv(f"{folder}/wages.csv", index=False)
    card.to_csv(f"{folder}/card.csv", index=False)
    output = subprocess.run(
        ["Rscript", HERE / "make_references.R", folder], capture_output=True, text=True, check=True
    )
from_r = json.loads(output.stdout)
versions = from_r.pop("versions")
versions |= {name: version(name) for name in ("diff-diff", "doubleml", "linearmodels", "pyfixest")}
found = {name: list(map(float, values)) for name, values in (found | from_r).items()}
(HERE / "peers.json").write_text(json.dumps(found | {"versions": versions}, indent=1) + "\n")
