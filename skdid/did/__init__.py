"""Difference-in-differences."""

from skdid.did._classic.double import DifferenceInDifferences
from skdid.did._classic.triple import TripleDifference
from skdid.did._pretrend import PretrendTest, pretrend_test
from skdid.did._two_stage.estimator import TwoStageDiD

__all__ = [
    "DifferenceInDifferences",
    "PretrendTest",
    "TripleDifference",
    "TwoStageDiD",
    "pretrend_test",
]
