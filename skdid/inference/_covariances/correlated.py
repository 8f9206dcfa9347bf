"""The sandwich under a kernel, and the choice between that and the other covariances."""

from typing import cast

import numpy as np

from skdid._data.sample import Sample
from skdid._linalg.groups import reciprocal
from skdid._linalg.tall import cross
from skdid._utils.typing import Floats
from skdid.exceptions import ParameterError
from skdid.inference._covariances.kernels import Kernel, Neighbourhood
from skdid.inference._covariances.sandwich import Covariance, covariance, moment_covariance, repair
from skdid.inference._covariances.scores import Scores

KERNELS = ("DriscollKraay", "NeweyWest", "Conley")
_INDEFINITE = (
    "Conley's covariance is not positive semi-definite. Its negative eigenvalues were set to zero, "
    "and any variance that was negative was raised to its value without neighbours. This happens "
    "if the cutoff is large beside the area: lower it, or use kernel='bartlett'."
)


def neighbourhood(scores: Scores, sample: Sample) -> Neighbourhood:
    found = cast(Kernel, sample.kernel)._neighbourhood(sample)
    if not scores.can_be_summed_by(found.cells):
        raise ParameterError(
            f"{type(sample.kernel).__name__} needs a score for each period or place, and this "
            "estimator has only one for each group of rows. Cluster instead."
        )
    return found


def covariance_in(sample: Sample, scores: Scores, cov_type: str) -> Covariance:
    """Return any analytic covariance, with the sample's clusters or kernel."""
    if cov_type not in KERNELS:
        return covariance(scores, cov_type, sample.factors("cluster"))
    return kernel_covariance(scores, sample, neighbourhood(scores, sample))[0]


def spread_of_moments(sample: Sample, scores: Scores) -> Floats:
    """Return the plain sandwich, with the sample's clusters or kernel."""
    if sample.kernel is None:
        return moment_covariance(scores, sample.factors("cluster"))
    return _sandwich(scores, neighbourhood(scores, sample))[0]


def kernel_covariance(
    scores: Scores, sample: Sample, near: Neighbourhood
) -> tuple[Covariance, Floats]:
    """Return the covariance, and how many independent clusters each term is worth."""
    matrix, counts = _sandwich(scores, near)
    n = scores.n_obs
    k = scores.n_parameters(near.dimensions)
    t = near.n_periods
    if n <= k:
        return covariance(scores, "HC0", ()), counts
    factor = (n - 1) / (n - k) * (t / (t - 1) if t else 1)
    df = t - 1 if t else n - k
    if not cast(Kernel, sample.kernel).small_sample:
        return Covariance(matrix + scores.extra_covariance(), np.inf), counts
    return Covariance(factor * matrix + scores.extra_covariance(), df, factor=factor), counts


def _sandwich(scores: Scores, near: Neighbourhood) -> tuple[Floats, Floats]:
    """Return S'K S, for the cells' scores S.

    If cell i would add v_i to a variance under independent errors, the estimate of that variance is
    as noisy as if it came from (sum v)² / sum K_ij² v_i v_j equal clusters. That count is
    returned too.
    """
    totals = scores.totals(near.cells)
    leverage = scores.leverage(near.cells, np.eye(totals.shape[1]))
    smoothed, spread = near.smooth(totals, leverage)
    counts = np.square(leverage.sum(axis=0)) * reciprocal(np.einsum("ij,ij->j", leverage, spread))
    matrix = cross(totals, smoothed)
    if matrix.size:
        own = np.einsum("ij,ij->j", totals, totals)
        matrix = repair((matrix + matrix.T) / 2, own, _INDEFINITE)
    return matrix, counts
