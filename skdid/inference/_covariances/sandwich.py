"""The analytic covariances."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations
from typing import NamedTuple, cast

import numpy as np

from skdid._linalg.groups import Groups, reciprocal, summarised
from skdid._linalg.tall import gram
from skdid._utils.messages import warn
from skdid._utils.typing import Floats
from skdid.exceptions import InferenceWarning
from skdid.inference._covariances.adjusted import cr2, cr3, leverage_factors
from skdid.inference._covariances.effective import EffectiveClusters
from skdid.inference._covariances.moulton import moulton
from skdid.inference._covariances.satterthwaite import Satterthwaite
from skdid.inference._covariances.scores import LinearScores, Scores

UNCLUSTERED = ("iid", "HC0", "HC1", "HC2", "HC3")
CLUSTERED = ("CR0", "CR1", "CR2", "CR3", "moulton")
JACKKNIVES = ("jackknife", "jackknife_df")
#: These rest on a model of the errors, and not on the residuals of each cluster.
MODEL_BASED = ("iid", "moulton")
MULTIWAY = ("CR0", "CR1", *JACKKNIVES)
#: What linear regressions offer, and what any estimator with scores does.
LINEAR = UNCLUSTERED + CLUSTERED
SANDWICHES = ("HC0", "HC1", "CR0", "CR1")
_INDEFINITE = (
    "The multiway clustered covariance is not positive semi-definite. Its negative eigenvalues "
    "were set to zero, and any variance that was negative was raised to its largest one-way "
    "value. This happens with few clusters in one dimension: consider clustering one way."
)


class Covariance(NamedTuple):
    matrix: Floats
    df: float
    #: If present, this replaces `df` for each contrast.
    satterthwaite: Satterthwaite | EffectiveClusters | None = None
    #: The small-sample factor that the matrix includes.
    factor: float = 1.0
    #: The degrees of freedom of all estimates at once, if `satterthwaite` cannot give them.
    joint_df: float | None = None

    def df_of(self, contrasts: Floats) -> float:
        return self.df if self.satterthwaite is None else self.satterthwaite.df(contrasts)


def covariance(scores: Scores, cov_type: str, clusters: Sequence[Groups]) -> Covariance:
    """Return the covariance and its degrees of freedom.

    HC1 is White's (1980) sandwich times N / (N - K). CR1 is Liang and Zeger's (1986) times
    G / (G - 1) (N - 1) / (N - K), where K leaves out the effects nested in the clusters, and G
    counts the clusters of the dimension that has fewest.
    """
    n = scores.n_obs
    k = scores.n_parameters(clusters)
    if n <= k:
        warn(
            f"{k:,} parameters fit the {n:,} rows exactly, so there are no standard errors. "
            "Use fewer covariates or effects.",
            InferenceWarning,
        )
        return Covariance(np.full((scores.n_estimates, scores.n_estimates), np.nan), np.nan)
    linear = cast(LinearScores, scores)
    cluster = next(iter(clusters), None)
    satterthwaite: Satterthwaite | EffectiveClusters | None = None
    if cov_type == "iid":
        matrix = scores.model_based()
    elif cov_type in ("HC2", "HC3"):
        matrix = gram(scores.totals(None), leverage_factors(linear, cov_type))
    elif cov_type in JACKKNIVES:  # For least squares, CR3 and HC3 are the jackknife.
        matrix = covariance(scores, "CR3" if cluster else "HC3", clusters).matrix
        if cov_type == "jackknife_df":
            satterthwaite = EffectiveClusters.of(scores, [cluster], len(matrix))
    elif cluster and cov_type == "CR2":
        matrix, satterthwaite = cr2(linear, cluster)
    elif cluster and cov_type == "CR3":
        matrix = cr3(linear, cluster)
    elif cluster and cov_type == "moulton":
        matrix = moulton(linear, cluster)
    else:
        matrix = moment_covariance(scores, clusters)
    unclustered_df = np.inf if scores.large_sample else n - k
    df = min(cluster.n_groups for cluster in clusters) - 1 if clusters else unclustered_df
    factor = _factor(cov_type, n, k, df + 1)
    if cov_type == "CR1" and (sizes := scores.own_sizes()) is not None:
        own = [
            _factor(cov_type, *size) if size[0] > size[1] and size[2] > 1 else 0 for size in sizes
        ]
        matrix = matrix * np.sqrt(np.outer(own, own)) / factor
    return Covariance(factor * matrix + scores.extra_covariance(), df, satterthwaite, factor)


def small_sample_factor(scores: Scores, cov_type: str, clusters: Sequence[Groups]) -> float:
    g = min((cluster.n_groups for cluster in clusters), default=0)
    return _factor(cov_type, scores.n_obs, scores.n_parameters(clusters), g)


def _factor(cov_type: str, n: int, k: int, g: float) -> float:
    """Return the small-sample factor for n rows, k parameters and g clusters."""
    if cov_type == "CR1":
        return g / (g - 1) * (n - 1) / (n - k)
    if cov_type == "CR3":
        return (g - 1) / g
    if cov_type == "HC1":
        return n / (n - k)
    return 1


def moment_covariance(scores: Scores, clusters: Sequence[Groups]) -> Floats:
    """Return the plain sandwich: for multiway clusters, that of Cameron et al. (2011)."""
    if not clusters:
        return _meat(scores, None)
    one_way = [_meat(scores, cluster) for cluster in clusters]
    total = np.sum(one_way, axis=0)
    if len(clusters) == 1 or not total.size:
        return total
    for size in range(2, len(clusters) + 1):
        for subset in combinations(clusters, size):
            total -= (-1) ** size * _meat(scores, reduce(Groups.cross, subset))
    return repair(total, np.max([np.diag(matrix) for matrix in one_way], axis=0))


def _meat(scores: Scores, groups: Groups | None) -> Floats:
    return summarised(groups, scores.totals(groups), gram)


def repair(matrix: Floats, one_way: Floats, message: str = _INDEFINITE) -> Floats:
    """Zero the negative eigenvalues. A negative variance gets its largest one-way value.

    Each term is first scaled by that value's root, so that the repair does not depend on units.
    """
    scale = np.sqrt(reciprocal(one_way))
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    if values[0] > -1e-10:
        return matrix
    vectors *= np.sqrt(one_way)[:, None]
    repaired = matrix - (vectors * np.minimum(values, 0)) @ vectors.T
    shortfall = np.maximum(one_way - np.diag(repaired), 0) * (np.diag(matrix) <= 0)
    warn(message, InferenceWarning)
    return repaired + np.diag(shortfall)
