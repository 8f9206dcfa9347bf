"""
Four event studies
==================

Four event studies of castle-doctrine laws. The data is from Cheng and Hoekstra (2013).
"""

from causaldata import castle

import skdid
from skdid.reporting import EventStudyDisplay

data = castle.load_pandas().data
design = {"unit": "sid", "time": "year", "treatment": "post", "covariates": []}
options = {"aggregate": "event_study", "horizon": (-5, 3), "cov_type": "jackknife_df"}
kinds = {
    "Two-way": skdid.TwoWayEventStudy,
    "Two-stage": skdid.TwoStageDiD,
    "Sun-Abraham": skdid.SunAbraham,
    "Callaway-Sant'Anna": skdid.CallawaySantAnna,
}
models = {name: kind(**design, **options).fit(data, "l_homicide") for name, kind in kinds.items()}
for name, model in models.items():
    print(f"{name:20} {model.effect_:.3f} ({model.effect_stderr_:.3f})")

display = EventStudyDisplay.from_estimator(models, simultaneous=False)
display.ax_.set(
    xlabel="Years since the law's first full year", ylabel="Effect on log homicide rate"
)
display.figure_.savefig("four_event_studies.png", dpi=150)
print("Saved four_event_studies.png")
