"""Estimates that are far from normal, because the errors are skewed and few rows carry one side.

A sample that lacks its share of the rare large errors there has both a low estimate and a small
standard error. No robust covariance mends that.
"""

from dataclasses import replace

import numpy as np

from skdid._utils.pooling import settled
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import InferenceWarning
from skdid.inference._covariances.doubts import doubt, names_of
from skdid.inference._covariances.sandwich import MODEL_BASED
from skdid.inference._covariances.scores import Scores
from skdid.inference._estimates import Estimates
from skdid.inference._fit import Fit

#: An estimate with the skewness S raises the size of a 5% test by about S² / 5, from the Edgeworth
#: expansion of its t statistic (Hall, 1992). So this much brings it to 7.5%.
TOLERATED_SKEWNESS = 0.35
#: Errors that are less skewed than this matter only to a term that few rows carry anyway.
_MILD_SKEWNESS = 1.0


def with_skewed_terms(fit: Fit, estimates: Estimates) -> Estimates:
    """Flag the skewed terms that have a p-value and no other flag, and say so."""
    judged = fit.reported & ~np.isnan(estimates.df)
    if estimates.cov_type in MODEL_BASED or not fit.estimated.any():
        return estimates
    skewness = np.zeros(fit.params.size)
    skewness[fit.estimated] = _skewness(fit.scores, np.diag(estimates.vcov)[fit.estimated])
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
    if not skewed.any():
        return estimates
    flagged = skewed if estimates.few is None else skewed | estimates.few
    return replace(estimates, skewed=skewed, only_noted=flagged & ~fit.of_interest)


def _skewness(scores: Scores, variances: Floats) -> Floats:
    """Return the size of each estimate's skewness; or zero, if that is plainly tolerable."""
    found = np.zeros(variances.size)
    errors = scores.moments_of_errors()
    if not settled(abs(errors.skewness) > _MILD_SKEWNESS, False):
        return found
    # An estimate has at most the errors' skewness, times the root of a row's largest share.
    safe_share = settled((TOLERATED_SKEWNESS / errors.skewness) ** 2)
    for j in np.flatnonzero(scores.may_have_shares_above(None, safe_share)):
        own = scores.moments_of(np.eye(found.size)[j], errors)
        # The fit's own variance stands in. It is larger if rows share noise, which dilutes the
        # skewness. And it is smaller in just those samples that lack their large errors.
        found[j] = abs(own._replace(second=variances[j]).skewness)
    return found
