"""
Bootstrap a whole Pipeline
==========================

Preprocess covariates in a Pipeline, and bootstrap all of it. Castle-doctrine data.
"""

from causaldata import castle
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skdid import TwoStageDiD, bootstrap, covariate_pipeline, report

data = castle.load_pandas().data
controls = ["unemployrt", "poverty", "l_income", "l_police", "blackm_15_24", "whitem_15_24"]
model = TwoStageDiD(unit="sid", time="year", treatment="post", covariates=controls)

# The six controls become two components. The unit, period and treatment pass through untouched.
pipeline = covariate_pipeline(make_pipeline(StandardScaler(), PCA(2)), model)
print(report(pipeline.fit(data, data["l_homicide"])), end="\n\n")

# Each replicate finds its own components, so this interval includes their noise.
result = bootstrap(pipeline, data, data["l_homicide"], n_bootstrap=199, random_state=0)
print(result.summary().round(3))

ax = result.replicates["post"].plot.hist(bins=25, xlabel="Effect in each replicate")
ax.figure.savefig("pipeline.png", dpi=150)
print("Saved pipeline.png")
