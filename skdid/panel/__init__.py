"""Estimators for panels and grouped data."""

from skdid.panel._arellano_bond.estimator import ArellanoBond
from skdid.panel._conditional_logit.estimator import ConditionalLogit
from skdid.panel._donald_lang import DonaldLang
from skdid.panel._first_difference import FirstDifference
from skdid.panel._glm.binary import LogitFE, ProbitFE
from skdid.panel._glm.poisson import PoissonFE
from skdid.panel._hausman import hausman_test
from skdid.panel._lags import add_lags
from skdid.panel._marginal.effects import MarginalEffects, marginal_effects
from skdid.panel._random_effects import RandomEffects
from skdid.panel._within import WithinFE

__all__ = [
    "ArellanoBond",
    "ConditionalLogit",
    "DonaldLang",
    "FirstDifference",
    "LogitFE",
    "MarginalEffects",
    "PoissonFE",
    "ProbitFE",
    "RandomEffects",
    "WithinFE",
    "add_lags",
    "hausman_test",
    "marginal_effects",
]
