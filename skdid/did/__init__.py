"""Difference-in-differences."""

from skdid.did._callaway.estimator import CallawaySantAnna
from skdid.did._classic.double import DifferenceInDifferences
from skdid.did._classic.triple import TripleDifference
from skdid.did._decompositions import TwoWayWeights, bacon_decomposition, twfe_weights
from skdid.did._pretrend import PretrendTest, pretrend_test
from skdid.did._regressions.estimators import SunAbraham, TwoWayEventStudy
from skdid.did._two_stage.estimator import TwoStageDiD

__all__ = [
    "CallawaySantAnna",
    "DifferenceInDifferences",
    "PretrendTest",
    "SunAbraham",
    "TripleDifference",
    "TwoStageDiD",
    "TwoWayEventStudy",
    "TwoWayWeights",
    "bacon_decomposition",
    "pretrend_test",
    "twfe_weights",
]
