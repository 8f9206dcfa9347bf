"""Causal and panel econometrics as scikit-learn estimators."""

from skdid import datasets, exceptions, metrics, model_selection, reporting
from skdid._learning.notebook import show_results_of_wrappers
from skdid._learning.pipeline import covariate_pipeline
from skdid._utils.moved import restore_old_names
from skdid.did import (
    CallawaySantAnna,
    DifferenceInDifferences,
    SunAbraham,
    SyntheticDiD,
    TripleDifference,
    TwoStageDiD,
    TwoWayEventStudy,
    bacon_decomposition,
    honest_intervals,
    pretrend_test,
    twfe_weights,
)
from skdid.inference import (
    BootstrapResult,
    Conley,
    DriscollKraay,
    HypothesisTest,
    NeweyWest,
    bootstrap,
    causal_cluster_variance,
    cluster_diagnostics,
    design_variance,
    placebo_size,
    power_curve,
    randomization_test,
    wild_cluster_test,
)
from skdid.iv import IVGMM, JIVE, LIML, TSLS, NonlinearGMM, anderson_rubin_test
from skdid.model_selection import specification_curve
from skdid.panel import (
    ArellanoBond,
    ConditionalLogit,
    DonaldLang,
    FirstDifference,
    PoissonFE,
    RandomEffects,
    WithinFE,
    hausman_test,
)
from skdid.reporting import compare, make_table, report
from skdid.treatment import (
    DoublyRobustATE,
    DoublyRobustLATE,
    EffectLearner,
    PartiallyLinear,
    effect_projection,
    effect_scores,
    evaluate_targeting,
    sensitivity,
    subgroup_effects,
)

__version__ = "0.2.0"

restore_old_names()
show_results_of_wrappers()

__all__ = [
    "IVGMM",
    "JIVE",
    "LIML",
    "TSLS",
    "ArellanoBond",
    "BootstrapResult",
    "CallawaySantAnna",
    "ConditionalLogit",
    "Conley",
    "DifferenceInDifferences",
    "DonaldLang",
    "DoublyRobustATE",
    "DoublyRobustLATE",
    "DriscollKraay",
    "EffectLearner",
    "FirstDifference",
    "HypothesisTest",
    "NeweyWest",
    "NonlinearGMM",
    "PartiallyLinear",
    "PoissonFE",
    "RandomEffects",
    "SunAbraham",
    "SyntheticDiD",
    "TripleDifference",
    "TwoStageDiD",
    "TwoWayEventStudy",
    "WithinFE",
    "anderson_rubin_test",
    "bacon_decomposition",
    "bootstrap",
    "causal_cluster_variance",
    "cluster_diagnostics",
    "compare",
    "covariate_pipeline",
    "datasets",
    "design_variance",
    "effect_projection",
    "effect_scores",
    "evaluate_targeting",
    "exceptions",
    "hausman_test",
    "honest_intervals",
    "make_table",
    "metrics",
    "model_selection",
    "placebo_size",
    "power_curve",
    "pretrend_test",
    "randomization_test",
    "report",
    "reporting",
    "sensitivity",
    "specification_curve",
    "subgroup_effects",
    "twfe_weights",
    "wild_cluster_test",
]
