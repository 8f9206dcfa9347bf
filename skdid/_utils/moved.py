"""The names under which released pickles refer to classes that have since moved.

A pickle names each class by its module. `restore_old_names` makes those modules importable again,
as empty shells that hold only the classes below. To move a stored class, add a line to a table.
"""

import sys
from importlib import import_module
from types import ModuleType

#: From a module of a release, to the module that now has its stored classes, and their names.
MOVED = {
    "_adjustment.nuisance": ("_core.adjustment.nuisance", "NuisanceModels"),
    "_builtin_models": ("_learning.builtin", "Logit", "OLS"),
    "_effects": ("_core.regression.effects", "LinearModel"),
    "_pipeline": ("_learning.pipeline", "_Others"),
    "did._classic": ("did._classic.double", "DifferenceInDifferences"),
    "did._learned_stage": ("did._two_stage.learned_stage", "LearnedModel"),
    "did._second_stage": ("did._two_stage.second_stage", "ColumnModel", "IndicatorModel"),
    "did._triple": ("did._classic.triple", "TripleDifference"),
    "did._two_periods": ("did._classic.two_periods", "Baseline"),
    "did._two_stage": ("did._two_stage.estimator", "TwoStageDiD"),
    "inference._bootstrap_result": ("inference._resampling.result", "BootstrapResult"),
    "inference._design_based": ("inference._testing.design_based", "DesignVariance"),
    "inference._diagnostics": ("inference._testing.clusters", "ClusterDiagnostics"),
    "inference._hypothesis": ("inference._testing.hypothesis", "HypothesisTest"),
    "inference._satterthwaite": (
        "inference._covariances.satterthwaite",
        "Projections",
        "Satterthwaite",
    ),
    "inference._wild": ("inference._testing.wild", "WildClusterTest"),
    "iv._nonlinear": ("iv._nonlinear.estimator", "NonlinearGMM"),
    "panel._arellano_bond": ("panel._arellano_bond.estimator", "ArellanoBond"),
    "panel._conditional_logit": ("panel._conditional_logit.estimator", "ConditionalLogit"),
    "panel._dynamic_model": ("panel._arellano_bond.model", "DynamicModel"),
    "panel._poisson.estimator": ("panel._glm.poisson", "PoissonFE"),
}
#: Modules that have moved with all their classes.
RENAMED = {
    "_core.effects": "_core.regression.effects",
    "_data.design": "_data.designs.encoding",
    "_data.formula": "_data.designs.formula",
    "_data.periods": "_data.values.periods",
    "_data.table": "_data.frames.table",
    "_data.terms": "_data.designs.terms",
    "_data.time": "_data.values.time",
}


def restore_old_names() -> None:
    for old, new in RENAMED.items():
        sys.modules[f"skdid.{old}"] = import_module(f"skdid.{new}")
    for old, (new, *names) in MOVED.items():
        source = import_module(f"skdid.{new}")
        shell = _shell(f"skdid.{old}")
        for name in names:
            setattr(shell, name, getattr(source, name))


def _shell(name: str) -> ModuleType:
    """Return the module of that name; if there is none, register an empty one and its parents."""
    if name not in sys.modules:
        _shell(name.rpartition(".")[0])
        sys.modules[name] = ModuleType(name)
    return sys.modules[name]
