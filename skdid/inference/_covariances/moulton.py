"""The error-components covariance (Moulton, 1986)."""

import numpy as np

from skdid._linalg.absorb import Absorber
from skdid._linalg.groups import Groups
from skdid._linalg.least_squares import partial_out
from skdid._linalg.tall import gram, times
from skdid._utils.messages import warn
from skdid._utils.typing import Floats
from skdid.exceptions import IdentificationError, InferenceWarning
from skdid.inference._covariances.scores import LinearScores


def variance_within(scores: LinearScores, cluster: Groups) -> float:
    """Return the variance of the residuals about their cluster means."""
    absorber = Absorber([cluster, *scores.absorber.factors], scores.weights)
    within = partial_out([*times(scores.design, scores.root).T, scores.residuals], absorber)
    k = scores.root.shape[1]
    varying = within.regress(np.arange(k), k).kept.size
    df = scores.n_obs - absorber.rank - varying
    if len(absorber.plain) < len(absorber.factors):  # Like covariates, slopes are not fitted anew.
        within = partial_out([scores.residuals], Absorber(absorber.plain, scores.weights))
    if df <= 0:
        raise IdentificationError(
            "The clusters have too few rows to tell shared errors from a row's own. Use "
            "cov_type='CR1'."
        )
    return float(np.square(within.triangle[:, -1]).sum()) / df


def moulton(scores: LinearScores, cluster: Groups) -> Floats:
    """Return the covariance if each error is a row's own part plus one that its cluster shares.

    The shared variance is what the own leaves of the residual variance, and at least zero. With
    weights, a row's own variance is inversely proportional to its weight.
    """
    if any(factor.nests_in(cluster) for factor in scores.absorber.plain):
        warn(
            "The fixed effects absorb the error that a cluster shares, so cov_type='moulton' is "
            "just 'iid' here, and ignores serial correlation. Use 'CR1' or 'CR2'.",
            InferenceWarning,
        )
    own = variance_within(scores, cluster)
    total = scores.residual_sum_of_squares / (scores.n_obs - scores.n_parameters())
    mean_weight = 1 if scores.weights is None else scores.weights.mean()
    shared = max(total - own, 0) / mean_weight
    return own * scores.unit_covariance + shared * gram(scores.sums(cluster, scores.weights))
