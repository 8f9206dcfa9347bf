"""The effective number of clusters, of one term or of several restrictions at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skdid._linalg.groups import Groups, over_groups, reciprocal, stacked
from skdid._linalg.hat import batches, transposed
from skdid._utils.typing import Floats
from skdid.inference._covariances.scores import LinearScores, Scores

#: Above this many effective clusters, it hardly matters how they are counted for a joint test.
_AMPLE = 200
_MAX_TERMS = 40
_MAX_FLOATS = 2**20


def effective_clusters(leverage: Floats) -> Floats:
    """Return Carter, Schnepel and Steigerwald's (2017) count, for independent errors."""
    return leverage.sum(axis=0) ** 2 * reciprocal(np.einsum("ij,ij->j", leverage, leverage))


@dataclass(frozen=True, eq=False)
class EffectiveClusters:
    """Degrees of freedom for the jackknife. With several dimensions of clusters, the least."""

    counts: Floats
    #: For each dimension, what each cluster adds to the covariance if errors are independent.
    #: Empty if that would be large; the counts then stand in.
    shares: tuple[Floats, ...]
    #: One less than the fewest clusters in any dimension.
    most: float

    @classmethod
    def of(cls, scores: Scores, clusters: Sequence[Groups | None], k: int) -> EffectiveClusters:
        identity = np.eye(k)
        sizes = [c.n_groups if c else scores.n_obs for c in clusters]
        leverages = [_of_all(c, scores.leverage(c, identity)) for c in clusters]
        counts = np.min(list(map(effective_clusters, leverages)), axis=0)
        is_useful = k > 1 and counts.min() < _AMPLE
        is_small = k <= _MAX_TERMS and sum(sizes) * k**2 <= _MAX_FLOATS
        shares: tuple[Floats, ...] = ()
        if is_useful and is_small:
            shares = tuple(_of_all(c, scores.leverage_matrices(c, identity)) for c in clusters)
        return cls(counts, shares, min(map(len, leverages)) - 1)

    @property
    def lacks_shares(self) -> bool:
        """Whether the counts stand in for shares that would matter to a joint test."""
        return self.counts.size > 1 and not self.shares and self.counts.min() < _AMPLE

    def df(self, contrasts: Floats) -> float:
        """Match the contrasts' covariance to a Wishart matrix (Nel and van der Merwe, 1986).

        For one contrast, that is its effective number of clusters.
        """
        used = np.flatnonzero(contrasts.any(axis=0))
        found = self.counts[used].min()
        if used.size > 1 and self.shares:
            found = min(_wishart_df(contrasts @ shares @ contrasts.T) for shares in self.shares)
        return float(np.clip(found, 1, max(self.most, 1)))


def joint_df(scores: LinearScores, cluster: Groups | None) -> float:
    """Return the Wishart degrees of freedom of all estimates at once, however many they are.

    Their loadings must be orthonormal. No matrix is kept for each cluster.
    """
    q = scores.n_estimates
    spread = 0.0
    cluster = cluster or Groups.of_rows(scores.n_obs)
    for batch in batches(cluster, q):
        block = scores.loadings_at(batch.rows) * np.sqrt(batch.pad(scores.weights))[..., None]
        # A cluster's share is B'B, which has the eigenvalues of B B'. Form the smaller one.
        block = block if block.shape[1] < q else transposed(block)
        shares = block @ transposed(block)
        spread += np.square(np.einsum("gii->g", shares)).sum() + np.square(shares).sum()
    return float(min(q * (q + 1) / spread, cluster.size - 1))


def _of_all(cluster: Groups | None, values: Floats) -> Floats:
    """Gather values by cluster from all partitions."""
    return over_groups(cluster, cluster.pool(values), stacked) if cluster else values


def _wishart_df(shares: Floats) -> float:
    total = shares.sum(axis=0)
    q = shares.shape[1]
    scale = np.sqrt(reciprocal(np.diag(total)))
    values, vectors = np.linalg.eigh(total * np.outer(scale, scale))
    if values[0] < 1e-12:
        return 1.0
    root = scale[:, None] * vectors / np.sqrt(values)
    shares = root.T @ shares @ root
    return q * (q + 1) / (np.square(np.einsum("gii->g", shares)).sum() + np.square(shares).sum())
