"""Degrees of freedom for CR2: Satterthwaite's, and those of the HTZ test.

For contrasts s and t, the entry (s, t) of CR2 is the sum over clusters of (p_gs'e)(p_gt'e), for
vectors p_gs that are never formed. Under independent errors its mean and variance follow from
the G x G matrix of their inner products, which is a diagonal minus a product of thin matrices.
See Pustejovsky and Tipton (2018).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from skdid._utils.typing import Floats, Ints

_FEW_CLUSTERS = 1000


@dataclass(frozen=True, eq=False)
class Projections:
    """For each of k parameters, a matrix with a row for each cluster and some sparse columns."""

    dense: Floats
    cells: tuple[Ints, Ints] | None = None
    cell_values: Floats | None = None

    def of(self, contrast: Floats) -> Any:
        used = np.flatnonzero(contrast)
        matrix = self.dense[..., used] @ contrast[used]
        if self.cells is None or self.cell_values is None:
            return matrix
        return _beside([matrix, sparse.csr_array((self.cell_values @ contrast, self.cells))])


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """Cluster-level summaries: p_gs'p_ht = own[g, s, t] if g = h, minus (left_s right_t')[g, h].

    With one projection, it is both left and right. With two, left is both side by side, and right
    is the same in reverse order.
    """

    own: Floats
    projections: list[Projections]

    def mean(self, contrasts: Floats) -> Floats:
        """Return the expected covariance of the contrasts, if errors have variance one."""
        return _mean(*self._parts(contrasts))

    def df(self, contrasts: Floats) -> float:
        """Return the degrees of freedom of the Wishart that matches the contrasts' covariance."""
        q = len(contrasts)
        own, left, right = self._parts(contrasts)
        mean = _mean(own, left, right)
        scale = np.sqrt(np.abs(np.diag(mean)))
        if not scale.all():
            return np.nan
        values, vectors = np.linalg.eigh(mean / np.outer(scale, scale))
        if values[0] <= 1e-12:
            return np.nan
        if q == 1:
            return float(mean[0, 0] ** 2 / _trace_of_square(own[:, 0, 0], left[0], right[0]))
        # Combine the contrasts so that their expected covariance is the identity.
        whitener = (vectors / np.sqrt(values)).T / scale
        own, left, right = self._parts(whitener @ contrasts)
        variance = _trace_of_square(np.einsum("gss->g", own), _beside(left), _beside(right))
        for s, t in combinations_with_replacement(range(q), 2):
            n_entries = 1 if s == t else 2
            variance += n_entries * _trace_of_square(own[:, s, t], left[s], right[t])
        return q * (q + 1) / variance

    def _parts(self, contrasts: Floats) -> tuple[Floats, list[Any], list[Any]]:
        used = np.flatnonzero(contrasts.any(axis=0))
        own = contrasts[:, used] @ self.own[:, used[:, None], used] @ contrasts[:, used].T
        sides = [[side.of(contrast) for side in self.projections] for contrast in contrasts]
        return own, [_beside(pair) for pair in sides], [_beside(pair[::-1]) for pair in sides]


def _mean(own: Floats, left: list[Any], right: list[Any]) -> Floats:
    return own.sum(axis=0) - [[(a * b).sum() for b in right] for a in left]


def _trace_of_square(diagonal: Floats, left: Any, right: Any) -> float:
    """Return tr((D - L R')²), through L R' or R'L, whichever is smaller."""
    n_clusters, width = left.shape
    outer = n_clusters <= (_FEW_CLUSTERS if sparse.issparse(left) else width)
    product = left @ right.T if outer else right.T @ left
    mixed = diagonal @ np.asarray((left * right).sum(axis=1))
    return float(diagonal @ diagonal - 2 * mixed + (product * product.T).sum())


def _beside(blocks: Sequence[Any]) -> Any:
    if any(map(sparse.issparse, blocks)):
        return sparse.hstack(list(map(sparse.csr_array, blocks)), format="csr")
    return np.hstack(blocks)
