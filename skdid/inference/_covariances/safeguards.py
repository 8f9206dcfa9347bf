"""Variances that are zero or too small by construction."""

from typing import cast

import numpy as np

from skdid._linalg.groups import summarised
from skdid._utils.messages import warn
from skdid._utils.typing import Bools, Floats
from skdid.exceptions import FewClustersWarning, InferenceWarning
from skdid.inference._covariances.adjusted import cr2_shortfall, has_uneven_weights
from skdid.inference._covariances.doubts import doubt, names_of
from skdid.inference._covariances.satterthwaite import Satterthwaite
from skdid.inference._covariances.scores import LinearScores
from skdid.inference._fit import Fit

#: A variance is rounding error if it is this share of what independent rows would give.
_ROUNDING = 1e-16
#: If the residuals are rounding error too, the standard error is below this share of the estimate.
_LAST_DIGITS = 1e-13
#: CR2 is flagged if its standard error is expected to be below this share of the truth.
_SHORT_CR2 = 0.98
#: A multiway standard error is flagged if it is below this share of a one-way one.
_SHORT_MULTIWAY = 0.85


def vanishing(fit: Fit, variances: Floats, known: Bools) -> Bools:
    """Flag variances that are rounding error, and warn of those not `known` to be undefined."""
    if fit.fits_exactly:
        name = fit.sample.name("y")
        warn(
            f"The model fits {name} exactly, so there is no noise to infer from.", InferenceWarning
        )
        return fit.estimated
    floors = _ROUNDING * fit.scores.independent_variances()
    last_digits = np.square(_LAST_DIGITS * fit.params[fit.estimated])
    # An intercept may lie far from zero, and a first stage may be exactly one.
    is_exact = (np.abs(variances) <= last_digits) & fit.reported[fit.estimated]
    zero = np.zeros(fit.params.size, dtype=bool)
    zero[fit.estimated] = (variances < floors) | is_exact
    cause = (
        "the clusters are the cells that the model fits, and you should cluster at a finer level"
    )
    if fit.sample.kernel is not None:
        cause = fit.sample.kernel._too_wide

    def describe(terms: Bools) -> str:
        return (
            f"The variance of {names_of(fit, terms)} is zero by construction, so inference is NaN. "
            f"Either {cause}, or the design fixes the estimate or fits its rows exactly."
        )

    doubt(fit, zero & ~known, describe, InferenceWarning)
    return zero


def warn_of_short_cr2(fit: Fit, satterthwaite: Satterthwaite, shown: Bools) -> Bools:
    """Flag the terms whose CR2 uneven weights make too small, and say so."""
    scores = cast(LinearScores, fit.scores)
    shares = np.ones(fit.params.size)
    if has_uneven_weights(scores, fit.sample.factor("cluster")):
        shares[fit.estimated] = cr2_shortfall(scores, satterthwaite)

    def describe(terms: Bools) -> str:
        return (
            "The weights vary within absorbed units, so CR2's standard errors are too small "
            f"however many clusters there are: down to {shares[terms].min():.2f} of the truth, for "
            f"{names_of(fit, terms, 4)}. Use cov_type='jackknife_df'."
        )

    short = (shares < _SHORT_CR2) & shown
    doubt(fit, short, describe, InferenceWarning)
    return short


def one_way_variances(fit: Fit) -> Floats:
    """Return a row for each dimension of the clusters, with each parameter's plain sandwich."""
    clusters = fit.sample.factors("cluster")
    variances = np.zeros((len(clusters), fit.params.size))
    variances[:, fit.estimated] = [summarised(c, fit.scores.totals(c), _squares) for c in clusters]
    return variances


def short_multiway(fit: Fit, variances: Floats) -> Bools:
    """Flag the terms whose standard error a further correlation has made much smaller."""
    return variances < _SHORT_MULTIWAY**2 * one_way_variances(fit).max(axis=0)


def warn_of_short_multiway(fit: Fit, short: Bools) -> None:
    def describe(terms: Bools) -> str:
        return (
            f"The multiway standard error of {names_of(fit, terms)} is below {_SHORT_MULTIWAY} of "
            "a one-way one, so it is likely too small. Cluster one way, or use "
            "cov_type='jackknife_df', which never falls below that."
        )

    doubt(fit, short & fit.reported, describe, FewClustersWarning)


def _squares(totals: Floats) -> Floats:
    return np.square(totals).sum(axis=0)
