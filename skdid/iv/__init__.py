"""Instrumental variables and the generalised method of moments."""

from skdid.iv._anderson_rubin import AndersonRubinTest, anderson_rubin_test
from skdid.iv._ivgmm import IVGMM
from skdid.iv._jive.estimator import JIVE
from skdid.iv._liml import LIML
from skdid.iv._nonlinear.estimator import NonlinearGMM
from skdid.iv._tsls import TSLS

__all__ = [
    "IVGMM",
    "JIVE",
    "LIML",
    "TSLS",
    "AndersonRubinTest",
    "NonlinearGMM",
    "anderson_rubin_test",
]
