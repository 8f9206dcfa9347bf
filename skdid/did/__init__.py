"""Difference-in-differences."""

from skdid.did._callaway.estimator import CallawaySantAnna
from skdid.did._classic.double import DifferenceInDifferences
from skdid.did._classic.triple import TripleDifference
from skdid.did._decompositions import TwoWayWeights, bacon_decomposition, twfe_weights
from skdid.did._honest.intervals import HonestIntervals, honest_intervals
from skdid.did._pretrend import PretrendTest, pretrend_test
from skdid.did._regressions.estimators import SunAbraham, TwoWayEventStudy
from skdid.did._switching.local_projection import LocalProjectionDiD
from skdid.did._switching.switching_did import SwitchingDiD
from skdid.did._synthetic.estimator import SyntheticDiD
from skdid.did._two_stage.estimator import TwoStageDiD

__all__ = [
    "CallawaySantAnna",
    "DifferenceInDifferences",
    "HonestIntervals",
    "LocalProjectionDiD",
    "PretrendTest",
    "SunAbraham",
    "SwitchingDiD",
    "SyntheticDiD",
    "TripleDifference",
    "TwoStageDiD",
    "TwoWayEventStudy",
    "TwoWayWeights",
    "bacon_decomposition",
    "honest_intervals",
    "pretrend_test",
    "twfe_weights",
]
