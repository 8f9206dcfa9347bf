"""Covariances, degrees of freedom, tests and resampling."""

from skdid.inference._covariances.kernels import Conley, DriscollKraay, NeweyWest
from skdid.inference._outcomes import fit_outcomes
from skdid.inference._resampling.bootstrap import bootstrap
from skdid.inference._resampling.result import BootstrapResult
from skdid.inference._testing.clusters import ClusterDiagnostics, cluster_diagnostics
from skdid.inference._testing.design_based import (
    DesignVariance,
    causal_cluster_variance,
    design_variance,
)
from skdid.inference._testing.hypothesis import HypothesisTest
from skdid.inference._testing.multiple import multiple_test
from skdid.inference._testing.placebo import placebo_size
from skdid.inference._testing.power import PowerCurve, power_curve
from skdid.inference._testing.randomization import RandomizationTest, randomization_test
from skdid.inference._testing.wild import WildClusterTest, wild_cluster_test

__all__ = [
    "BootstrapResult",
    "ClusterDiagnostics",
    "Conley",
    "DesignVariance",
    "DriscollKraay",
    "HypothesisTest",
    "NeweyWest",
    "PowerCurve",
    "RandomizationTest",
    "WildClusterTest",
    "bootstrap",
    "causal_cluster_variance",
    "cluster_diagnostics",
    "design_variance",
    "fit_outcomes",
    "multiple_test",
    "placebo_size",
    "power_curve",
    "randomization_test",
    "wild_cluster_test",
]
