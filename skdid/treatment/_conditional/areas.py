"""The areas under a targeting curve, from one sort of the rows."""

from __future__ import annotations

import numpy as np

from skdid._linalg.groups import Groups, partition
from skdid._utils.typing import Floats, Ints

#: Priorities tie if they differ by less than this share of their size.
_SAME_PRIORITY = 1e-13


def with_exact_ties(priority: Floats) -> Floats:
    """Make equal what differs only by rounding, as a model's predictions for like rows can."""
    distinct, codes = np.unique(priority, return_inverse=True)
    scale = np.maximum(np.abs(distinct[1:]), np.median(np.abs(priority)))
    is_new = np.append(True, np.diff(distinct) > _SAME_PRIORITY * scale)
    return distinct[is_new][np.cumsum(is_new) - 1][codes]


def ties_of(priority: Floats) -> Groups:
    """Number the distinct priorities, from the highest down."""
    distinct, codes = np.unique(-priority, return_inverse=True)
    return Groups(codes, distinct.size)


def area_terms(
    ties: Groups, shares: Floats, centred: Floats, cluster: Ints | None
) -> tuple[Floats, Floats]:
    """Return the influences and the multipliers: a row for the AUTOC, and one for Qini's.

    Sort the rows, and let M_k be the mean of the centred effects G among the first k, which hold
    the share P_k. The AUTOC is the mean of M_k, and the Qini coefficient that of P_k M_k (Yadlowsky
    et al., 2025). Rows that tie are given their mean share and their mean effect.

    A row's influence is what leaving it out would change. It takes its own M_j out of the mean, and
    its G_j out of every later M_k. So the noise of the ranks is included.
    """
    ranked_shares = np.repeat(ties.means(shares), ties.counts)
    up_to = np.cumsum(ranked_shares)
    sums = np.cumsum(ranked_shares * np.repeat(ties.means(centred, shares), ties.counts))
    means = sums / up_to
    ranked_ties = Groups(np.repeat(np.arange(ties.size), ties.counts), ties.size)

    def by_row(ranked: Floats) -> Floats:
        return ranked_ties.means(ranked)[ties.codes]

    def later(ranked: Floats) -> Floats:
        """Sum over the ranks after each."""
        return np.append(np.cumsum(ranked[:0:-1])[::-1], 0)

    steps = ranked_shares / up_to
    # Without row j, a later mean has k - 1 rows. The first rank is later than none.
    ranks = np.arange(1, up_to.size + 1)
    pulls = steps * ranks / np.maximum(ranks - 1, 1)
    changes = np.array(
        [
            by_row(means - later(pulls * means)) + centred * by_row(later(pulls) - 1),
            by_row(sums) + centred * by_row(later(ranked_shares) - 1 / 2),
        ]
    )
    if cluster is not None:
        changes[0] += centred * _crowding(ties, shares, cluster)
    emphases = np.array(
        [by_row(later(steps) + steps), by_row(later(ranked_shares) + ranked_shares)]
    )
    influence = shares * (changes - (changes @ shares)[:, None])
    multipliers = shares * (emphases - (emphases @ shares)[:, None])
    return influence, multipliers


def _crowding(ties: Groups, shares: Floats, cluster: Ints) -> Floats:
    """Return how much more of the ranks before each row its cluster holds than of all ranks.

    A cluster that fills the first ranks is itself the mean M_k with which its rows are compared,
    which hides its noise. Adding this multiple of G restores that, as leaving it out whole would.
    """
    clusters = partition(cluster)[0]
    cells = clusters.cross(ties)
    of_cluster = clusters.sums(shares)
    in_earlier_clusters = (np.cumsum(of_cluster) - of_cluster)[clusters.codes]
    own = _up_to_middle(cells.sums(shares))[cells.codes] - in_earlier_clusters - shares / 2
    return own / _up_to_middle(ties.sums(shares))[ties.codes] - of_cluster[clusters.codes] + shares


def _up_to_middle(sizes: Floats) -> Floats:
    return np.cumsum(sizes) - sizes / 2
