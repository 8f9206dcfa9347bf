"""Estimates that are far from normal, because the errors are skewed and few rows carry one side.

A sample that lacks its share of the rare large errors there has both a low estimate and a small
standard error. No robust covariance mends that.
"""

from dataclasses import replace

import numpy as np

from skdid._linalg.groups import reciprocal
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import InferenceWarning
from skdid.inference._covariances.doubts import doubt, names_of
from skdid.inference._covariances.sandwich import MODEL_BASED
from skdid.inference._estimates import Estimates
from skdid.inference._fit import Fit

#: An estimate with the skewness S raises the size of a 5% test by about S² / 5, from the Edgeworth
#: expansion of its t statistic (Hall, 1992). So this much brings it to 7.5%.
TOLERATED_SKEWNESS = 0.35


def with_skewed_terms(fit: Fit, estimates: Estimates) -> Estimates:
    """Flag the skewed terms that have a p-value and no other flag, and say so."""
    judged = fit.reported & ~np.isnan(estimates.df)
    if estimates.cov_type in MODEL_BASED or not fit.estimated.any():
        return estimates
    skewness = np.zeros(fit.params.size)
    skewness[fit.estimated] = _skewness(fit, np.diag(estimates.vcov)[fit.estimated])
    skewed = judged & (skewness > TOLERATED_SKEWNESS)
    if estimates.few is not None:
        skewed &= ~estimates.few

    def describe(terms: Bools) -> str:
        return (
            f"The errors of {fit.sample.name('y')} are too skewed, as those of a rare event are, "
            f"for the few rows that carry {names_of(fit, terms, 4)}. A 5% test then rejects too "
            "often, under any robust covariance. For a treatment that was assigned at random, use "
            "skdid.randomization_test. Otherwise, choose an outcome that is less skewed."
        )

    doubt(fit, skewed, describe, InferenceWarning)
    return replace(estimates, skewed=skewed) if skewed.any() else estimates


def _skewness(fit: Fit, variances: Floats) -> Floats:
    """Noise that rows share adds to a variance, and so dilutes the skewness of their own noise."""
    own = np.abs(fit.scores.skewness(TOLERATED_SKEWNESS))
    if not own.any():
        return own
    share = fit.scores.independent_variances() * reciprocal(np.nan_to_num(variances))
    return own * np.minimum(share, 1) ** 1.5
